"""Climbing a model's likelihood from many starts at once.

Far from the top, the curvature changes with every step. There it is taken afresh from the spread of
the observations' scores, which costs nothing more (Berndt, Hall, Hall and Hausman, 1974). Near the
top, the update of Broyden, Fletcher, Goldfarb and Shanno corrects it to the true one.

A *level* is a mean log-likelihood, and a *unit* is as in `Problem.surveyed`. A *cliff* is an end of
the law's support, past which an observation is impossible. On a *ridge*, such an end stays put
beside its observation while the parameters move.
"""

from typing import NamedTuple

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.ascent import (
    CONVERGED,
    LONGEST_STEP,
    SAME_OPTIMUM,
    SHORTEST_SHARE,
    positive_inverses,
    updated_inverses,
    within_reach,
    without_slopes,
)
from mixloom_plugins.fitting.models.search.cliffs import TOUCHING, Ridge, ridge_at
from mixloom_plugins.fitting.models.written.problem import Problem

AGREED = 100 * SAME_OPTIMUM
"""Levels so near are one peak, since the starts of a search are not climbed to the very top."""
SLIGHT = 1e-4
"""A gain in the total log-likelihood that is not worth another attempt."""

# One step.
_NEAR_THE_TOP = 1e-3  # a step that gains less, in the level
_ROUNDS_PER_CURVATURE = 16  # it is also taken afresh so often, since the updates can go astray
_OUTGROWN = 10.0  # and when a unit is off by this factor
_RIDGE = 1e-3  # in units: keeps the first steps short where the scores say nothing
_ILL_CONDITIONED = 1e-9  # a ratio of curvatures beyond which a plain inverse is unsafe
_STRAIGHT = 0.75  # a step that gains this much of what its slope promised is too short,
_STEEP = 0.05  # as long as it adds this much to the level
_FIRST_SHARE_WITH_GROUPS = 1 / 3  # after a step too far, each group's peak must be found afresh
_SHORT_STEP = 1e-4  # in units: over this, the surface is as good as quadratic

# Starts that compete.
_ROUNDS_PER_ROLL_CALL = 3  # at which starts that have met become one
_MET = 0.1  # in units: starts that have come so near are on their way to the same top
_FIRST_ROUNDS = 6  # after these, only the highest starts go on

# The finish.
_MOST_ROUNDS = 320  # twenty fresh curvatures
_MOST_RESTARTS = 8
_NEARLY_TOUCHING = 1e-3  # of the data's range: a climb along one cliff stops so short of another
_MOST_RIDGES = 8  # in a row: each meets a further cliff, or leaves one
_OVERSHOT = 5.0  # in a logarithm: so far from its natural size, a name may be on its bound
_RETURNS = np.arange(-6.0, 16)  # likewise, from that size towards the bound: where it is tried


class Optima(NamedTuple):
    """Each field has a row for each start."""

    points: Array
    units: Array
    levels: Array
    gains_left: Array
    """What one more step is expected to gain."""

    def take(self, rows: Array | list[int]) -> "Optima":
        return Optima(*(each[rows] for each in self))

    def put(self, rows: Array | list[int], others: "Optima") -> None:
        for whole, own in zip(self, others, strict=True):
            whole[rows] = own

    def highest(self) -> "Optima":
        return self.take([int(self.levels.argmax())])

    def with_name_at(self, name: int, places: Array) -> Array:
        """For one optimum: its point, with this name at each of these places."""
        return with_name_at(self.points[0], name, places)

    @classmethod
    def join(cls, *several: "Optima") -> "Optima":
        return cls(*map(np.concatenate, zip(*several, strict=True)))


def with_name_at(point: Array, name: int, places: Array) -> Array:
    trials = np.tile(point, (places.size, 1))
    trials[:, name] = places
    return trials


def climbed(
    problem: Problem,
    points: Array,
    units: Array | None,
    rounds: int,
    *,
    kept: int | None = None,
    enough: float = CONVERGED / 10,
) -> Optima:
    """Until the next step would gain less than `enough`, in the mean log-likelihood.

    With `kept`, the starts compete: the first goes on, and only so many of the best of the others.
    """
    climb = _Climb(problem, points, units)
    is_kept = np.isfinite(climb.levels) | (np.arange(len(points)) == 0) | (kept is None)
    for done in range(rounds):
        if kept is not None and done and done % _ROUNDS_PER_ROLL_CALL == 0:
            is_kept &= ~climb.have_met_an_earlier(is_kept)
            if done == _FIRST_ROUNDS:
                levels = np.where(is_kept, climb.levels, -np.inf)
                is_kept[1 + np.argsort(-levels[1:], kind="stable")[kept:]] = False
        is_rising = (climb.gains_left() > enough) & (climb.shares > SHORTEST_SHARE)
        if not (live := np.flatnonzero(is_kept & is_rising)).size:
            break
        climb.step(live, afresh=(done + 1) % _ROUNDS_PER_CURVATURE == 0)
    return Optima(climb.tops(), climb.units, climb.levels, climb.gains_left()).take(is_kept)


def finished(problem: Problem, optimum: Optima, enough: float = CONVERGED / 10) -> Optima:
    """One fit at its optimum.

    1. It climbs by slopes, and then along any cliffs that have stopped it.
    2. If it has not arrived, as at a kink, a cloud of moves goes on without slopes.
    3. That cloud may stop short, at a cliff or after a long way. Then all is done again.
    """
    arrived = max(100 * CONVERGED, enough)
    for _ in range(_MOST_RESTARTS):
        by_slopes = climbed(problem, optimum.points, optimum.units, _MOST_ROUNDS, enough=enough)
        if not np.isfinite(by_slopes.levels[0]):
            return by_slopes
        if not by_slopes.gains_left[0] <= arrived:
            by_slopes = _along_cliffs(problem, by_slopes, enough)
        if by_slopes.gains_left[0] <= arrived:
            return by_slopes
        by_cloud, has_gone_far = _by_a_cloud(problem, by_slopes)
        optimum = _along_cliffs(problem, by_cloud, enough)
        gain = optimum.levels - (by_slopes if has_gone_far else by_cloud).levels
        if not gain * problem.total >= SLIGHT:
            return optimum._replace(gains_left=np.minimum(optimum.gains_left, by_cloud.gains_left))
    return optimum


def _by_a_cloud(problem: Problem, start: Optima) -> tuple[Optima, bool]:
    """A climb without slopes, and whether it has gone so far that the units no longer suit."""
    precision = max(CONVERGED, SLIGHT / problem.total) if problem.is_dear else CONVERGED
    axes = problem.axes(start.units[0])
    ascent = without_slopes(lambda x: problem.levels(start.points + x @ axes), len(axes), precision)
    points = start.points + ascent.moves @ axes
    found = Optima(points, start.units, ascent.levels, ascent.gains_left)
    return found, bool(np.abs(ascent.moves).max() >= 1)


def _along_cliffs(problem: Problem, optimum: Optima, enough: float) -> Optima:
    """From ridge to ridge, until every end that touches holds the climb back. Any other is let go.

    If no end touches, the optimum stays as it was.
    """
    for attempt in range(_MOST_RIDGES):
        ridge = ridge_at(problem, optimum.points[0], _NEARLY_TOUCHING if attempt else TOUCHING)
        top = _top_of(ridge, optimum, enough)
        if ridge is None or top is optimum:
            if attempt:
                break
        elif (is_slack := ridge.slack_ends(top.points[0])).any():
            wider = ridge.without(int(is_slack.argmax()), top.points[0])
            optimum = _top_of(wider, top, enough)._replace(gains_left=np.array([np.inf]))
        elif (optimum := top).gains_left[0] <= enough:
            break
    return optimum


def _top_of(ridge: Ridge | None, start: Optima, enough: float) -> Optima:
    """The start itself, unless the ridge leads higher."""
    if ridge is None:
        return start
    if ridge.free.size:
        top = climbed(ridge, start.points, None, _MOST_ROUNDS, enough=enough)
    else:  # a corner
        top = start._replace(levels=ridge.levels(start.points), gains_left=np.zeros(1))
    if not top.levels > start.levels:
        return start
    return top._replace(points=ridge.solved(top.points), units=start.units)


def has_overshot(problem: Problem, optimum: Optima) -> Array:
    """For each name, whether it has gone so near its bound that it no longer matters."""
    is_far = np.abs(optimum.points[0] - problem.sized_start) >= _OVERSHOT
    return np.asarray(problem.is_bounded & ~problem.is_held & is_far & (optimum.units[0] >= 1))


def released(problem: Problem, optimum: Optima) -> Optima:
    """A name that has overshot to its bound feels no slope there. It may yet do better inside."""
    start = problem.sized_start
    for k in np.flatnonzero(has_overshot(problem, optimum)).tolist():
        way = np.sign(optimum.points[0, k] - start[k])
        trials = optimum.with_name_at(k, start[k] + way * _RETURNS)
        if (levels := problem.levels(trials)).max() > optimum.levels[0] + 100 * CONVERGED:
            optimum = climbed(problem, trials[[levels.argmax()]], None, _MOST_ROUNDS // 4)
    return optimum


class _Climb:
    """Each array has a row for each start. Slopes and inverse curvatures are in its units."""

    def __init__(self, problem: Problem, points: Array, units: Array | None) -> None:
        self._problem, self.points = problem, points.copy()
        self.levels, self.units, scores = problem.surveyed(points, units)
        every = np.arange(len(points))
        self._slopes = problem.slopes(scores, every)
        self._ridge = min(_RIDGE, 1 / problem.total)  # or it would outweigh a few rare events
        self._inverses = self._from_scores(scores, every, self._ridge)
        # With few terms, their spread is a poor guide, and the updates take over sooner.
        self._near_the_top = max(_NEAR_THE_TOP, points.shape[1] / problem.counts.size / 10)
        first_share = 1.0 if problem.sample.groups is None else _FIRST_SHARE_WITH_GROUPS
        self.shares = np.full(len(points), first_share)
        """Of the next step. It shrinks after a loss, and grows on a straight slope."""

    def gains_left(self) -> Array:
        gains: Array = np.vecdot(self._steps(), self._slopes) / 2
        return np.abs(gains)  # rounding can spoil an inverse

    def tops(self) -> Array:
        """Where the climb has converged, its last short step needs no check."""
        steps = self._steps()
        is_done = (self.gains_left() < CONVERGED) & (np.abs(steps).max(axis=1) < _SHORT_STEP)
        return self._problem.moved(self.points, np.where(is_done[:, None], steps * self.units, 0))

    def have_met_an_earlier(self, among: Array) -> Array:
        moves = self._problem.moves_to(self.points)
        is_near = (np.abs(moves[:, None] - moves) < _MET * self.units).all(axis=2)
        return np.asarray((np.tril(is_near, -1) & among).any(axis=1))

    def step(self, live: Array, *, afresh: bool) -> None:
        """One for each of these starts. With `afresh`, their curvatures are then taken anew."""
        # 1. Try it. A share above 1 may not take a logarithm further than the longest step.
        problem, steps = self._problem, within_reach(self._steps()[live])
        moves = (steps * self.units[live]) @ problem.shear
        room = LONGEST_STEP / np.abs(moves * problem.is_bounded).max(axis=1)
        shares = np.minimum(self.shares[live], np.maximum(room, 1))
        points, steps = self.points[live] + shares[:, None] * moves, shares[:, None] * steps
        levels, scores = problem.scores(points, self.units[live], live)
        gains = levels - self.levels[live]

        # 2. The next is shorter after a loss, longer on a straight slope, and else nearer a whole.
        promised = np.vecdot(steps, self._slopes[live])
        is_straight, has_gained = gains > np.maximum(_STRAIGHT * promised, _STEEP), gains > 0
        after_a_gain = np.where(is_straight, 3 * shares, np.clip(1, shares / 3, 9 * shares))
        self.shares[live] = np.where(has_gained, after_a_gain, shares / 3)

        # 3. Those that have gained move there.
        rows, steps, scores = live[has_gained], steps[has_gained], scores[has_gained]
        self.points[rows], self.levels[rows] = points[has_gained], levels[has_gained]
        changes = self._slopes[rows] - problem.slopes(scores, rows)

        # 4. Far from the top, they take new units and curvatures. Then all get the update.
        factors = problem.rescaling(self.points[rows], self.units[rows], scores, rows)
        is_far = (np.maximum(factors, 1 / factors) > _OUTGROWN).any(axis=1)
        is_far |= (gains[has_gained] > self._near_the_top) | afresh
        if is_far.any():
            far, factors = rows[is_far], factors[is_far]
            self.units[far] *= factors
            scores[is_far] *= factors[..., None]
            steps[is_far], changes[is_far] = steps[is_far] / factors, changes[is_far] * factors
            self._inverses[far] = self._from_scores(scores[is_far], far, self._ridge * (not afresh))
        self._inverses[rows] = updated_inverses(self._inverses[rows], steps, changes)
        self._slopes[rows] = problem.slopes(scores, rows)

    def _steps(self) -> Array:
        steps: Array = (self._inverses @ self._slopes[..., None])[..., 0]
        return steps * ~self._problem.is_held

    def _from_scores(self, scores: Array, starts: Array, ridge: float) -> Array:
        information = self._problem.information(scores, starts) + ridge * np.eye(scores.shape[1])
        is_tame = ridge and np.abs(information).max() < ridge / _ILL_CONDITIONED
        return np.asarray(np.linalg.inv(information)) if is_tame else positive_inverses(information)
