"""The optimum of a model's likelihood on all the data, checked, with its uncertainty."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting import sample as samples
from mixloom_plugins.fitting.ascent import CONVERGED
from mixloom_plugins.fitting.models.cliffs import ridge_at
from mixloom_plugins.fitting.models.climbing import SLIGHT, Optima, climbed, finished, released
from mixloom_plugins.fitting.models.collapse import collapsed, floor_for
from mixloom_plugins.fitting.models.search import Search, scanned
from mixloom_plugins.fitting.models.surface import Problem
from mixloom_plugins.fitting.sample import Sample
from mixloom_plugins.fitting.uncertainty import Summit, Uncertainty, uncertainty_at

_FINISHING_TOLERANCE = 1e-5  # smooth enough for second differences
_SAME_TOTAL = 1e-5  # a log-likelihood that is off by less has not moved its optimum
_NEAR_ENOUGH = 3e-7  # in the total: from there, one step with the true curvature reaches the top
_AT_THE_VERY_TOP = 1e-11
_BESIDE = 0.01  # in units
_FEW_POINTS = 60  # distinct observations, which no summary would make fewer
_RIVALS, _RIVAL_ROUNDS = 2, 24  # further peaks climb on all the data, if a summary cannot rank them
_REFIT_ROUNDS = 32  # after these, a refit goes on only if it has not collapsed
_MOST_RESUMPTIONS = 3
_SHARES_OF_A_STEP = np.append(0, 4.0 ** -np.arange(10))  # a bent valley allows only a short one
_SHORT = 1e-3  # in units: a step along a ridge, which shows how names follow each other
_STILL = 1e-6  # a coordinate that follows by less shows only the error of solving for it
_SURELY = 50.0  # a fall in the total log-likelihood, from one sign of a name to the other


class Solution(NamedTuple):
    problem: Problem
    optimum: Optima
    jumping: list[int]
    """The names at which the likelihood jumps. The problem holds them."""
    floor: float
    lower_peaks: Array
    """A row of values for each. They outlast any change of the problem's coordinates."""
    lower_levels: Array
    error: float = 0.0
    """Of the total log-likelihood."""

    @property
    def values(self) -> Array:
        return np.asarray(self.problem.values(self.optimum.points)[0])

    @property
    def total(self) -> float:
        return float(self.optimum.levels[0] * self.problem.total)

    def collapse(self) -> str | None:
        return collapsed(self.problem, self.optimum.points[0], self.floor)

    def for_sample(self, sample: Sample) -> "Solution":
        """It climbs from this one, and so keeps its labels."""
        problem = self.problem.for_sample(sample)
        optimum = climbed(problem, self.optimum.points, self.optimum.units, _REFIT_ROUNDS)
        has_arrived = optimum.gains_left[0] < CONVERGED
        if not (has_arrived or collapsed(problem, optimum.points[0], self.floor)):
            optimum = finished(problem, optimum)
        if self.jumping:
            optimum = finished(problem, scanned(problem, self.jumping, optimum, self.floor))
        return self._replace(problem=problem, optimum=optimum)


def searched(whole: Problem, generator: "np.random.Generator") -> Solution:
    """The highest peak that is found, to the tolerance of a search."""
    floor, model, sample = floor_for(whole.sample), whole.model, whole.sample
    solution = _searched(whole, floor, generator)
    # It may have stopped just where an atom would begin.
    axes = _BESIDE * np.diag(solution.optimum.units[0])[~whole.is_held]
    nearby = solution.optimum.points + np.vstack([0 * axes[:1], axes, -axes])
    if (other := model.with_further_atoms(whole.values(nearby), sample)) is not None:
        return _searched(Problem.of(other, whole.charts, sample), floor, generator)
    return solution


def _searched(whole: Problem, floor: float, generator: "np.random.Generator") -> Solution:
    if whole.is_held.all():
        point = whole.point(whole.model.start)[None]
        optimum = Optima(point, np.ones(point.shape), whole.levels(point), np.zeros(1))
        return Solution(whole, optimum, [], floor, np.empty((0, point.size)), np.empty(0))
    small = _summarised(whole, generator)
    search = Search(small, floor, generator)
    peaks = search.peaks()
    problem = replace(whole, is_held=search.problem.is_held, shear=search.problem.shear)
    if small is not whole and search.jumping:
        peaks = scanned(problem, search.jumping, finished(problem, peaks), floor)
    elif small is not whole and peaks.levels.size > 1:
        peaks = _ranked_on_all(problem, peaks, overrating=len(whole.charts) / small.counts.size)
    elif small is not whole:
        peaks = peaks._replace(gains_left=np.array([np.inf]))
    lower = problem.values(peaks.points[1:]), peaks.levels[1:]
    return Solution(problem, peaks.take([0]), search.jumping, floor, *lower)


def _summarised(problem: Problem, generator: "np.random.Generator") -> Problem:
    """For the search, a few points stand for many."""
    sample, model = problem.sample, problem.model
    if sample.size <= _FEW_POINTS:
        return problem
    may_move = not model.first_law.has_atoms
    small = samples.reduced(
        sample, generator, discrete=False, may_move=may_move, coarsely=problem.is_dear
    )
    return problem if small is sample else problem.for_sample(small)


def _ranked_on_all(problem: Problem, peaks: Optima, overrating: float) -> Optima:
    is_close = peaks.levels >= peaks.levels[0] - overrating
    is_close[1 + _RIVALS :] = False
    close, rest = peaks.take(is_close), peaks.take(~is_close)
    close = climbed(problem, close.points, close.units, _RIVAL_ROUNDS)
    both = Optima.join(close, rest._replace(levels=problem.levels(rest.points)))
    head_start = _SAME_TOTAL / problem.total * (np.arange(both.levels.size) == 0)
    return both.take(np.argsort(-both.levels - head_start, kind="stable"))


def made_exact(solution: Solution) -> Solution:
    """The climb takes what is quick to compute. If the general method disagrees, it goes on."""
    problem, optimum = solution.problem, released(solution.problem, solution.optimum)
    problem = replace(problem, tolerance=_FINISHING_TOLERANCE)
    above_rounding = CONVERGED / 10 * min(abs(optimum.levels[0]), 1.0)
    enough = max(_NEAR_ENOUGH / problem.total, above_rounding)
    for insists in (False, True):
        problem = replace(problem, insists=insists)
        if insists or not optimum.gains_left[0] <= enough:
            optimum = finished(problem, optimum, enough)
        else:  # the search itself has come near enough
            optimum = optimum._replace(levels=problem.levels(optimum.points))
        [logs], [errors] = problem.likelihood(problem.values(optimum.points))
        total = logs @ problem.counts
        if not abs(total - optimum.levels[0] * problem.total) > _SAME_TOTAL:
            break
    if np.isfinite(total):
        optimum = optimum._replace(levels=np.array([total / problem.total]))
    return solution._replace(problem=problem, optimum=optimum, error=float(errors @ problem.counts))


def examined(solution: Solution) -> tuple[Solution, Uncertainty]:
    """The true curvature gives the last step, or the axes along which the climb must go on."""
    for attempt in range(_MOST_RESUMPTIONS + 1):
        problem, optimum = solution.problem, solution.optimum
        first = np.diag(optimum.units[0])[~problem.is_held] @ problem.shear
        found = uncertainty_at(_summit(problem, optimum), first)
        axes, is_whole = found.axes, len(found.axes.firm) == len(first)
        if found.is_by_scores and not _can_rise(
            problem, optimum, axes.slopes[axes.is_firm] @ axes.firm
        ):
            break
        if (gain := axes.gain_left * problem.total) < _SAME_TOTAL:
            if is_whole:
                points = optimum.points + axes.slopes @ axes.firm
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
    count, plain = found.is_at_a_cliff.sum(), replace(solution.problem, shear=np.eye(point.size))
    ridge = ridge_at(plain, point) if count > 1 else None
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
