"""The optimum of a model's likelihood on all the data.

The search runs on a stand-in for the data, to a rough tolerance. Its best peak then climbs on all
of them, to a fine one. Last, the general method checks the likelihood there.

A *name* is a parameter. A *level* is a mean log-likelihood, and a *total* the sum. A *unit* is a
move that changes one observation's log-likelihood by about 1.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting import sample as samples
from mixloom_plugins.fitting.ascent import CONVERGED
from mixloom_plugins.fitting.models.search.climbing import Optima, climbed, finished, released
from mixloom_plugins.fitting.models.search.collapse import collapsed
from mixloom_plugins.fitting.models.search.jumps import scanned
from mixloom_plugins.fitting.models.search.stages import search_for
from mixloom_plugins.fitting.models.written.problem import Problem
from mixloom_plugins.fitting.sample import RIVALS, Sample

_FINISHING_TOLERANCE = 1e-5  # smooth enough for second differences
SAME_TOTAL = 1e-5  # a log-likelihood that is off by less has not moved its optimum
_NEAR_ENOUGH = 3e-7  # in the total: from there, one step with the true curvature reaches the top
_BESIDE = 0.01  # in units: where a further atom is looked for
_FEW_POINTS = 60  # distinct observations, which no stand-in would make fewer
_RIVAL_ROUNDS = 24  # on all the data, for peaks that a stand-in cannot rank
_REFIT_ROUNDS = 32  # after these, a refit goes on only if it has not collapsed


class Solution(NamedTuple):
    problem: Problem
    optimum: Optima
    jumping: list[int]
    """The names at which the likelihood jumps. The problem holds them."""
    lower_peaks: Array
    """The names' values at each other local maximum: values outlast a change of coordinates."""
    lower_levels: Array
    error: float = 0.0
    """The numerical error of the total log-likelihood."""

    @property
    def values(self) -> Array:
        return np.asarray(self.problem.values(self.optimum.points)[0])

    @property
    def total(self) -> float:
        return float(self.optimum.levels[0] * self.problem.total)

    def falls(self, points: Array) -> Array:
        """How far the total log-likelihood at each point lies below the optimum's."""
        return np.asarray((self.optimum.levels - self.problem.levels(points)) * self.problem.total)

    def collapse(self) -> str | None:
        return collapsed(self.problem, self.optimum.points[0])

    def for_sample(self, sample: Sample) -> "Solution":
        """The optimum for other data. It climbs from this one, and so keeps its labels."""
        problem = self.problem.for_sample(sample)
        optimum = climbed(problem, self.optimum.points, self.optimum.units, _REFIT_ROUNDS)
        has_arrived = optimum.gains_left[0] < CONVERGED
        if not (has_arrived or collapsed(problem, optimum.points[0])):
            optimum = finished(problem, optimum)
        if self.jumping:
            optimum = finished(problem, scanned(problem, self.jumping, optimum))
        return self._replace(problem=problem, optimum=optimum)


def searched(whole: Problem, generator: "np.random.Generator") -> Solution:
    """The highest peak that is found, to the tolerance of a search."""
    model, sample = whole.model, whole.sample
    solution = _searched(whole, generator)
    # It may have stopped just where an atom would begin.
    axes = _BESIDE * np.diag(solution.optimum.units[0])[~whole.is_held]
    nearby = solution.optimum.points + np.vstack([0 * axes[:1], axes, -axes])
    if (other := model.with_further_atoms(whole.values(nearby), sample)) is not None:
        return _searched(Problem.of(other, whole.charts, sample), generator)
    return solution


def _searched(whole: Problem, generator: "np.random.Generator") -> Solution:
    if whole.is_held.all():
        point = whole.point(whole.model.start)[None]
        optimum = Optima(point, np.ones(point.shape), whole.levels(point), np.zeros(1))
        return Solution(whole, optimum, [], np.empty((0, point.size)), np.empty(0))
    small = _summarised(whole, generator)
    search = search_for(small, generator)
    peaks = search.peaks()
    problem = replace(whole, is_held=search.problem.is_held, shear=search.problem.shear)
    if small is not whole and search.jumping:
        peaks = scanned(problem, search.jumping, finished(problem, peaks))
    elif small is not whole and peaks.levels.size > 1:
        peaks = _ranked_on_all(problem, peaks, overrating=len(whole.charts) / small.counts.size)
    elif small is not whole:
        peaks = peaks._replace(gains_left=np.array([np.inf]))
    lower = problem.values(peaks.points[1:]), peaks.levels[1:]
    return Solution(problem, peaks.take([0]), search.jumping, *lower)


def _summarised(problem: Problem, generator: "np.random.Generator") -> Problem:
    """The problem on a stand-in for the data, in which a few points stand for many."""
    sample, model = problem.sample, problem.model
    if sample.size <= _FEW_POINTS:
        return problem
    may_move = not model.first_law.has_atoms
    small = samples.reduced(
        sample, generator, discrete=False, may_move=may_move, coarsely=problem.is_dear
    )
    return problem if small is sample else problem.for_sample(small)


def _ranked_on_all(problem: Problem, peaks: Optima, overrating: float) -> Optima:
    """The stand-in's peaks, in the order of their levels on all the data.

    Those within `overrating` of the best climb on. The best stays first unless it is passed.
    """
    is_close = peaks.levels >= peaks.levels[0] - overrating
    is_close[1 + RIVALS :] = False
    close, rest = peaks.take(is_close), peaks.take(~is_close)
    close = climbed(problem, close.points, close.units, _RIVAL_ROUNDS)
    both = Optima.join(close, rest._replace(levels=problem.levels(rest.points)))
    head_start = SAME_TOTAL / problem.total * (np.arange(both.levels.size) == 0)
    return both.take(np.argsort(-both.levels - head_start, kind="stable"))


def made_exact(solution: Solution) -> Solution:
    """The solution at the fine tolerance, with the error of its likelihood.

    The climb takes what is quick to compute. If the general method disagrees, it climbs again and
    `insists` on accuracy.
    """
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
        if not abs(total - optimum.levels[0] * problem.total) > SAME_TOTAL:
            break
    if np.isfinite(total):
        optimum = optimum._replace(levels=np.array([total / problem.total]))
    return solution._replace(problem=problem, optimum=optimum, error=float(errors @ problem.counts))
