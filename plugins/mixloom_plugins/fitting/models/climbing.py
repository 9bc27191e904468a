"""Climbing a model's likelihood from many starts at once.

Far from the top, the curvature changes with every step. There it is taken afresh from the spread of
the observations' scores, which costs nothing more (Berndt, Hall, Hall and Hausman, 1974). Near the
top, the update of Broyden, Fletcher, Goldfarb and Shanno corrects it to the true one.
"""

from typing import NamedTuple

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.ascent import (
    CONVERGED,
    LONGEST_STEP,
    SHORTEST_SHARE,
    by_simplex,
    positive_inverses,
    updated_inverses,
)
from mixloom_plugins.fitting.models.surface import ModelSurface, Problem

_NEAR_THE_TOP = 1e-3  # a step that gains less, in the mean log-likelihood
_ROUNDS_PER_CURVATURE = 16  # it is also taken afresh so often, since the updates can go astray
_RIDGE = 1e-3  # in units: keeps the first steps short where the scores say nothing
_FIRST_ROUNDS = 6  # after these, only the highest starts go on
_MET = 0.1  # in units: starts that have come so near are on their way to the same top
_SHORT_STEP = 1e-4  # in units
_OUTGROWN = 10.0  # a unit that is off by this factor is set afresh
_MOST_ROUNDS, _MOST_RESTARTS = 320, 8


class Optima(NamedTuple):
    """Each field has a row for each start."""

    points: Array
    units: Array
    levels: Array
    gains_left: Array
    """What one more step is expected to gain."""

    def take(self, rows: Array | list[int]) -> "Optima":
        return Optima(*(each[rows] for each in self))

    @classmethod
    def join(cls, *several: "Optima") -> "Optima":
        return cls(*map(np.concatenate, zip(*several, strict=True)))


def climbed(problem: Problem, points: Array, units: Array, rounds: int, kept: int = 0) -> Optima:
    """The first start goes all the way. Of the others, the result has up to `kept` of the best."""
    climb = _Climb(problem, points, units)
    is_kept = np.isfinite(climb.levels) | (np.arange(len(points)) == 0)
    for done in range(rounds):
        if done == _FIRST_ROUNDS:
            is_kept[1 + np.argsort(-climb.levels[1:], kind="stable")[kept:]] = False
        is_kept[1:] &= ~climb.have_met(0)[1:]
        is_rising = (climb.gains_left() > CONVERGED / 10) & (climb.shares > SHORTEST_SHARE)
        if not (live := np.flatnonzero(is_kept & is_rising)).size:
            break
        climb.step(live, afresh=(done + 1) % _ROUNDS_PER_CURVATURE == 0)
    return Optima(climb.tops(), climb.units, climb.levels, climb.gains_left()).take(is_kept)


def finished(problem: Problem, optimum: Optima) -> Optima:
    """One fit at its optimum. At a kink or an edge slopes fail, and the simplex takes over."""
    for _ in range(_MOST_RESTARTS):
        found = climbed(problem, optimum.points, optimum.units, _MOST_ROUNDS)
        if found.gains_left[0] <= 100 * CONVERGED or not np.isfinite(found.levels[0]):
            return found
        ascent = by_simplex(surface := ModelSurface(problem, found.points, found.units))
        points = surface.moved(ascent.moves)
        optimum = Optima(points, found.units, ascent.log_likelihoods, ascent.gains_left)
        if np.abs(ascent.moves).max() < 1:  # further off, the units no longer suit
            break
    return optimum


class _Climb:
    """Each array has a row for each start. Slopes and inverse curvatures are in its units."""

    def __init__(self, problem: Problem, points: Array, units: Array) -> None:
        self._problem, self.points = problem, points.copy()
        self.levels, self.units, scores = problem.surveyed(points, units)
        self._slopes = scores @ problem.shares
        self._inverses = self._from_scores(scores, _RIDGE)
        self.shares = np.ones(len(points))
        """Of the next step. One that loses is shortened."""

    def gains_left(self) -> Array:
        gains: Array = np.vecdot(self._steps(), self._slopes) / 2
        return np.abs(gains)  # rounding can spoil an inverse

    def tops(self) -> Array:
        """Where the climb has converged, its last short step needs no check."""
        steps = self._steps()
        is_done = (self.gains_left() < CONVERGED) & (np.abs(steps).max(axis=1) < _SHORT_STEP)
        return np.where(is_done[:, None], self.points + steps * self.units, self.points)

    def have_met(self, start: int) -> Array:
        return np.asarray(
            (np.abs(self.points - self.points[start]) < _MET * self.units[start]).all(axis=1)
        )

    def step(self, live: Array, *, afresh: bool) -> None:
        problem, steps = self._problem, self._steps()[live]
        longest = np.abs(steps).max(axis=1)
        steps *= (self.shares[live] / np.maximum(longest / LONGEST_STEP, 1))[:, None]
        points = self.points[live] + steps * self.units[live]
        levels, scores = problem.scores(points, self.units[live])
        gains = levels - self.levels[live]
        has_gained = gains > 0
        self.shares[live] = np.where(
            has_gained, np.minimum(9 * self.shares[live], 1), self.shares[live] / 3
        )
        rows, steps, scores = live[has_gained], steps[has_gained], scores[has_gained]
        self.points[rows], self.levels[rows] = points[has_gained], levels[has_gained]
        changes = self._slopes[rows] - scores @ problem.shares
        factors = problem.rescaling(self.points[rows], self.units[rows], scores)
        is_far = (np.maximum(factors, 1 / factors) > _OUTGROWN).any(axis=1)
        is_far |= (gains[has_gained] > _NEAR_THE_TOP) | afresh
        if is_far.any():
            far, factors = rows[is_far], factors[is_far]
            self.units[far] *= factors
            scores[is_far] *= factors[..., None]
            steps[is_far], changes[is_far] = steps[is_far] / factors, changes[is_far] * factors
            self._inverses[far] = self._from_scores(scores[is_far], _RIDGE * (not afresh))
        self._inverses[rows] = updated_inverses(self._inverses[rows], steps, changes)
        self._slopes[rows] = scores @ problem.shares

    def _steps(self) -> Array:
        return np.asarray((self._inverses @ self._slopes[..., None])[..., 0])

    def _from_scores(self, scores: Array, ridge: float) -> Array:
        return positive_inverses(
            self._problem.information(scores) + ridge * np.eye(scores.shape[1])
        )
