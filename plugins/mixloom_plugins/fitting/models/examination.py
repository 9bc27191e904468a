"""The uncertainty of a solution. Measuring it may show that the climb must go on.

A *name* is a parameter, and its *unit* is a move that changes one observation's log-likelihood by
about 1. A *cliff* is an end of the support, past which an observation is impossible. On a *ridge*,
that end stays put while names move. An *amplitude* multiplies growth, as A does in A exp(r t).
"""

from dataclasses import replace

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.models.search.cliffs import ridge_at
from mixloom_plugins.fitting.models.search.climbing import SLIGHT, Optima
from mixloom_plugins.fitting.models.search.solution import SAME_TOTAL, Solution, made_exact
from mixloom_plugins.fitting.models.written.problem import Problem
from mixloom_plugins.fitting.uncertainty import Summit, Uncertainty, uncertainty_at

_AT_THE_VERY_TOP = 1e-11  # a gain in the total log-likelihood that is only rounding
_MOST_RESUMPTIONS = 3  # of the climb; after these, a warning says that it has not converged
_SHARES_OF_A_STEP = np.append(0, 4.0 ** -np.arange(10))  # a bent valley allows only a short one
_SHORT = 1e-3  # in units: a step along a ridge, which shows how names follow each other
_STILL = 1e-6  # a coordinate that follows by less shows only the error of solving for it
_SURELY = 50.0  # a fall in the total log-likelihood, from one sign of a name to the other


def examined(solution: Solution) -> tuple[Solution, Uncertainty]:
    """The true curvature gives a step of Newton's method, and what that would gain.

    1. At a kink that gain is not real, and the fit is at its top.
    2. If the gain is tiny, the step is taken.
    3. Otherwise the climb goes on, along the axes that the curvature has shown.
    """
    for attempt in range(_MOST_RESUMPTIONS + 1):
        problem, optimum = solution.problem, solution.optimum
        found = _uncertainty(problem, optimum.points[0], optimum.units[0])
        axes, are_all_firm = found.axes, len(found.axes.firm) == problem.free.size
        step, gain = axes.slopes[axes.is_firm] @ axes.firm, axes.gain_left * problem.total
        if found.is_by_scores and not _can_rise(problem, optimum, step):
            break
        if gain < SAME_TOTAL:
            if are_all_firm:
                points = optimum.points + step
                top = Optima(points, optimum.units, optimum.levels + axes.gain_left, np.zeros(1))
                solution = solution._replace(optimum=top)
            # On a twisted ridge, the curvature changes with the least step, and is taken again.
            if found.is_nearly_normal or not are_all_firm or gain < _AT_THE_VERY_TOP:
                break
            continue
        solution = solution._replace(
            optimum=optimum._replace(gains_left=np.array([axes.gain_left]))
        )
        if not are_all_firm or attempt == _MOST_RESUMPTIONS:
            break
        if found.is_by_scores:  # its axes are not in the order of the names
            problem = problem.straightened(optimum.points[0])
        else:
            problem = problem.along(axes.firm, problem.free)
        solution = made_exact(solution._replace(problem=problem))
    for amplitude, growth in problem.amplitudes.items():
        if (found.running * problem.is_bounded)[growth.names].any():  # the rate is as good as fixed
            return examined(with_own_coordinate(solution, amplitude))
    return solution, _with_any_ridge(solution, found)


def _with_any_ridge(solution: Solution, found: Uncertainty) -> Uncertainty:
    """Names at a cliff may yet vary along it, and the others then vary more too."""
    [point] = solution.optimum.points
    if (count := found.is_at_a_cliff.sum()) < 2:
        return found
    ridge = ridge_at(solution.problem.unsheared(), point)
    if ridge is None or ridge.following.size >= count:
        return found
    # 1. The ridge is examined like any smooth likelihood.
    along = _uncertainty(ridge, point, ridge.units_at(point))
    # 2. Its moves become moves of all the names, with those that follow.
    after, before = (ridge.solved(point + x * along.axes.moves) for x in (_SHORT, -_SHORT))
    moves = (after - before) / (2 * _SHORT)
    moves[np.abs(moves) < _STILL] = 0.0
    # 3. The cliffs are still there. What a retreat from them changes much has no standard error.
    return along._replace(
        axes=along.axes._replace(moves=moves),
        units=found.units,
        is_at_a_cliff=found.is_at_a_cliff & (along.running == 0),
        retreats=np.vstack([found.retreats, ridge.solved(point + along.retreats) - point]),
        is_nearly_normal=False,
    )


def _can_rise(problem: Problem, optimum: Optima, step: Array) -> bool:
    """At a kink, the slopes promise a gain that is not there. In a bent valley, it is."""
    levels = problem.levels(optimum.points + np.outer(_SHARES_OF_A_STEP, step))
    return bool((levels.max() - levels[0]) * problem.total > SLIGHT)


def with_own_coordinate(solution: Solution, amplitude: int) -> Solution:
    """The same optimum, where this name can be held. If its sign is sure, it is a logarithm."""
    problem, optimum = solution.problem, solution.optimum
    chart, value = problem.charts[amplitude]._replace(growth=None), solution.values[amplitude]
    opposite = optimum.with_name_at(amplitude, -optimum.points[:, amplitude])
    has_a_sure_sign = solution.falls(opposite)[0] > _SURELY
    if has_a_sure_sign or problem.is_bounded[amplitude]:
        chart = chart._replace(lower=0.0) if value > 0 else chart._replace(upper=0.0)
    else:
        chart = chart._replace(size=chart.size._replace(typical=abs(value) or 1.0))
    charts = [chart if k == amplitude else each for k, each in enumerate(problem.charts)]
    own = replace(problem, charts=charts).unsheared()
    _, units, _ = own.surveyed(points := own.point(solution.values)[None])
    return solution._replace(problem=own, optimum=optimum._replace(points=points, units=units))


def _uncertainty(problem: Problem, point: Array, units: Array) -> Uncertainty:
    first = problem.axes(units)
    if not np.array_equal(problem.shear, np.eye(point.size)):
        units = problem.unsheared().units_at(point)  # those are far too long for one name alone
    # An intercept makes up for the slope of a column that is far from 0.
    reach = np.maximum(problem.magnitudes, 1 / problem.safe_moves.min())
    around = problem.surroundings(point)
    summit = Summit(around, point, units * ~problem.is_held, problem.is_bounded, reach)
    return uncertainty_at(summit, first)
