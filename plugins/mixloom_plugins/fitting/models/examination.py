"""The uncertainty of a solution. Measuring it may show that the climb must go on."""

from dataclasses import replace

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.models.search.cliffs import ridge_at
from mixloom_plugins.fitting.models.search.climbing import SLIGHT, Optima
from mixloom_plugins.fitting.models.search.solution import SAME_TOTAL, Solution, made_exact
from mixloom_plugins.fitting.models.written.problem import Problem
from mixloom_plugins.fitting.uncertainty import Summit, Uncertainty, uncertainty_at

_AT_THE_VERY_TOP = 1e-11
_MOST_RESUMPTIONS = 3
_SHARES_OF_A_STEP = np.append(0, 4.0 ** -np.arange(10))  # a bent valley allows only a short one
_SHORT = 1e-3  # in units: a step along a ridge, which shows how names follow each other
_STILL = 1e-6  # a coordinate that follows by less shows only the error of solving for it
_SURELY = 50.0  # a fall in the total log-likelihood, from one sign of a name to the other


def examined(solution: Solution) -> tuple[Solution, Uncertainty]:
    """The true curvature gives the last step, or the axes along which the climb must go on."""
    for attempt in range(_MOST_RESUMPTIONS + 1):
        problem, optimum = solution.problem, solution.optimum
        first = np.diag(optimum.units[0])[~problem.is_held] @ problem.shear
        found = uncertainty_at(_summit(problem, optimum), first)
        axes, is_whole = found.axes, len(found.axes.firm) == len(first)
        step = axes.slopes[axes.is_firm] @ axes.firm
        if found.is_by_scores and not _can_rise(problem, optimum, step):
            break
        if (gain := axes.gain_left * problem.total) < SAME_TOTAL:
            if is_whole:
                points = optimum.points + step
                top = Optima(points, optimum.units, optimum.levels + axes.gain_left, np.zeros(1))
                solution = solution._replace(optimum=top)
            # On a twisted ridge, the curvature changes with the least step.
            if found.is_nearly_normal or not is_whole or gain < _AT_THE_VERY_TOP:
                break
            continue
        optimum = optimum._replace(gains_left=np.array([axes.gain_left]))
        solution = solution._replace(optimum=optimum)
        if not is_whole or attempt == _MOST_RESUMPTIONS:
            break
        if found.is_by_scores:  # its axes are not in the order of the names
            problem = problem.straightened(optimum.points[0])
        else:
            problem = problem.along(axes.firm, np.flatnonzero(~problem.is_held))
        solution = made_exact(solution._replace(problem=problem))
    for amplitude, growth in problem.amplitudes.items():
        if (found.running * problem.is_bounded)[growth.names].any():  # the rate is as good as fixed
            return examined(with_own_coordinate(solution, amplitude))
    return solution, _with_any_ridge(solution, found)


def _with_any_ridge(solution: Solution, found: Uncertainty) -> Uncertainty:
    """Names at a cliff may yet vary along it, and the others then vary more too."""
    [point] = points = solution.optimum.points
    if (count := found.is_at_a_cliff.sum()) < 2:
        return found
    ridge = ridge_at(replace(solution.problem, shear=np.eye(point.size)), point)
    if ridge is None or ridge.following.size >= count:
        return found
    # 1. The ridge is examined like any smooth likelihood.
    _, units, _ = ridge.surveyed(points)
    summit = _summit(ridge, solution.optimum._replace(units=units))
    along = uncertainty_at(summit, np.diag(units[0])[~ridge.is_held])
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
    opposite = np.where(np.arange(len(problem.charts)) == amplitude, -1, 1) * optimum.points
    has_a_sure_sign = problem.levels(opposite)[0] * problem.total < solution.total - _SURELY
    if has_a_sure_sign or problem.is_bounded[amplitude]:
        chart = chart._replace(lower=0.0) if value > 0 else chart._replace(upper=0.0)
    else:
        chart = chart._replace(size=chart.size._replace(typical=abs(value) or 1.0))
    charts = [chart if k == amplitude else each for k, each in enumerate(problem.charts)]
    own = replace(problem, charts=charts, shear=np.eye(len(charts)))
    _, units, _ = own.surveyed(points := own.point(solution.values)[None])
    return solution._replace(problem=own, optimum=optimum._replace(points=points, units=units))


def _summit(problem: Problem, optimum: Optima) -> Summit:
    [point], [units], plain = optimum.points, optimum.units, np.eye(len(problem.charts))
    if not np.array_equal(problem.shear, plain):  # such a unit is far too long for one name alone
        _, [units], _ = replace(problem, shear=plain).surveyed(point[None])
    # An intercept makes up for the slope of a column that is far from 0.
    reach = np.maximum(problem.magnitudes, 1 / problem.safe_moves.min())
    around = problem.surroundings(point)
    return Summit(around, point, units * ~problem.is_held, problem.is_bounded, reach)
