"""From a rough start to the peaks of a model's likelihood.

1. The first starts are scattered around the user's own, or for a mixture taken from the data. All
   climb a little, and only the highest go on.
2. Unless they agree, more starts go around the best so far, for as long as that gains.
3. Some names can trap a climb: a hinge, an end of a truncation, a name that has run to its bound,
   and one that the data hardly fix. Each is held at other places while the rest climb.
4. A name at which the likelihood jumps has been held all along. It is now tried across the data.

A *name* is a parameter, and a *level* a mean log-likelihood. An optimum is *sound* unless some part
of the model has collapsed onto a few observations.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.ascent import SAME_OPTIMUM, positive_inverses
from mixloom_plugins.fitting.models.search import jumps, partitions, placing
from mixloom_plugins.fitting.models.search.climbing import AGREED, Optima, climbed, has_overshot
from mixloom_plugins.fitting.models.search.collapse import collapsed
from mixloom_plugins.fitting.models.search.screening import screened
from mixloom_plugins.fitting.models.written.problem import Problem
from mixloom_plugins.fitting.sample import Sample

# The number of starts, beside the user's own. A third of them climb to the top.
_MANY_STARTS = 12
_FEW_STARTS = 3  # for a model that is dear, or monotone in every name
_WORK_OF_A_ROUND = 1e6  # in evaluations: what one step from all the starts should take at most
_MOST_PARTITIONS = 48  # starts of a mixture, whose highest peak may draw only a few of them
_WORK_FOR_MORE = 8e4  # in evaluations: it gets over 12 only while a step from all takes less
_PARTITIONS_AGAIN = 21  # for each of the many samples of a bootstrap test
_WITH_SEVERAL_PEAKS = {"mixture", "sin", "cos", "tan", "where", "absolute", "floor", "ceil"}

# How far they climb.
_ROUNDS = 48  # enough to rank the peaks; only the best is then finished
_MIXTURE_ROUNDS = 24  # a start that needs more is mostly collapsing
_MOST_RESUMED = 4  # leaders that are still rising, and climb on to show if they collapse
_ROUGHLY_THERE = 1e-3  # still to be gained in the level, by a fit that only gives a start
_NEAR_THE_TOP = 1e-4  # likewise, by a climb that can be compared with another
_NEAR_ENOUGH_AGAIN = 5e-4  # still to be gained in the total, by a sample of a bootstrap test

# Where they lie.
_SCATTER = (1.0, 2.0, 0.5)  # in units, for one start after another
_BESIDE = 1e-7  # of the data's range: from an end of a truncation to the outermost value
_INSIDE = np.array([-1.5, 0.0, 1.0])  # logarithms of factors on the natural size of a name
_FAR_OUT = np.array([-6.0, -3.0, 3.0, 6.0])  # likewise, on a name that the data hardly fix
_LOOSE = 0.5  # that is, whose standard error is more than this share of it

_MOST_PEAKS = 10  # that are listed


class Effort(NamedTuple):
    first_starts: int
    later_starts: int
    """In each of the `generations`."""
    generations: int = 3
    shaping_rounds: int = 2
    """Of a climb that fits a mixture's components to their shares of the data."""
    enough: float = SAME_OPTIMUM / 30
    """A climb stops when its next step would add less to the level."""


def search_for(problem: Problem, generator: "np.random.Generator") -> "Search":
    if len(problem.groups.components) > 1:
        return _MixtureSearch(problem, generator)
    return (Search if problem.sample.groups is None else _GroupedSearch)(problem, generator)


class Search:
    """`problem` ends up with the moves that suited it, and holds any name at which it jumps."""

    _rounds = _ROUNDS
    _starts_again = _FEW_STARTS
    _found: Optima
    """All the optima so far."""
    _best: Optima

    def __init__(self, problem: Problem, generator: "np.random.Generator") -> None:
        self._generator = generator
        self.jumping = jumps.names_with_jumps(problem, problem.central_start)
        self._start = problem.point(problem.model.start)
        self._start[self.jumping] = problem.central_start[self.jumping]
        self.problem = problem.holding(self.jumping)
        self.effort = _effort_for(self.problem)

    def on(self, sample: Sample) -> Self:
        """A shorter search of the same model, for other data of the same kind."""
        other = copy.copy(self)
        other.problem = self.problem.for_sample(sample)
        starts = min(self.effort.first_starts, self._starts_again * _is_risky(self.problem))
        enough = _NEAR_ENOUGH_AGAIN / other.problem.total
        other.effort = Effort(starts, 0, generations=0, shaping_rounds=0, enough=enough)
        return other

    def peaks(self) -> Optima:
        """The distinct sound optima, the highest first."""
        peaks, found = self.highest(), self._found
        has_arrived = (found.gains_left < AGREED / 10) & np.isfinite(found.levels)
        for k in np.argsort(-found.levels, kind="stable"):
            is_new = found.levels[k] < peaks.levels[-1] - AGREED and peaks.levels.size < _MOST_PEAKS
            if has_arrived[k] and is_new and self.is_sound(found.points[k]):
                peaks = Optima.join(peaks, found.take([k]))
        return peaks

    def highest(self) -> Optima:
        """The highest sound optimum, or else the highest. The steps are those above."""
        self._verdicts: dict[bytes, bool] = {}
        # Step 1.
        self._found = self._first_optima()
        if self.jumping:  # those were amid the data, but the user may know better
            as_given = self.problem.point(self.problem.model.start)
            self._found = Optima.join(self._climbed(as_given[None]), self._found)
        self._choose_the_best()
        # Step 2.
        for _ in range(0 if self.jumping or self._is_settled() else self.effort.generations):
            before = self._best
            self._add(self._next_generation())
            if not self._best.levels[0] > before.levels[0] + AGREED:
                break
        # Step 3. A hinge can have a peak between any two rows, so it is scanned like a jump.
        for name in self._hinges():
            held = jumps.Scan(self.problem.holding([name]), name, self._best).best()
            self._add(self._climbed(held.points))
        for name, places in self._traps():
            self._try_holding(name, places)
        # Step 4.
        if len(self.jumping) > 1:
            self._found = jumps.placed_together(
                self.problem, self.jumping, self._best, self._generator
            )
            self._best = self._found.take([self._best_row()])
        if self.jumping:
            self._best = self._found = jumps.scanned(self.problem, self.jumping, self._best)
        return self._best

    def is_sound(self, point: Array) -> bool:
        if (key := point.tobytes()) not in self._verdicts:
            self._verdicts[key] = collapsed(self.problem, point) is None
        return self._verdicts[key]

    def _first_optima(self) -> Optima:
        count = self.effort.first_starts
        centre, *others = self._first_points(self.problem)
        self.problem = self.problem.straightened(centre)
        found = self._around(centre, count)
        if others:
            found = Optima.join(self._climbed(np.array(others), kept=_FEW_STARTS), found)
        best = found.highest()
        if np.isfinite(best.levels[0]) and best.gains_left[0] < _NEAR_THE_TOP:
            return found
        leap = placing.leapt(self.problem, placing.placed(self.problem, centre))
        self.problem = self.problem.straightened(leap)
        return Optima.join(found, self._around(leap, count))

    def _first_points(self, problem: Problem) -> Array:
        """The most promising; and then any others, of which the user's start comes first."""
        points = list(screened(problem, self._generator))
        is_usable = placing.is_near(problem, self._start)
        if not (is_usable and placing.has_typical_sizes(problem, self._start)):
            points.append(placing.placed(problem, self._start))
        if len(points) > 1:
            points = [points[k] for k in np.argsort(-problem.levels(np.array(points)))]
        if is_usable:
            points.insert(1, self._start)
        return np.array(points)

    def _roughly_fitted(self, simpler: Problem) -> Array:
        """The optimum of a simpler problem. The moves that suit it are kept."""
        points = self._first_points(simpler)
        simpler = simpler.straightened(points[0])
        self.problem = replace(self.problem, shear=simpler.shear)
        found = climbed(simpler, points, None, _ROUNDS, kept=1, enough=_ROUGHLY_THERE)
        return np.asarray(found.highest().points[0])

    def _is_settled(self) -> bool:
        return bool((np.abs(self._found.levels - self._best.levels[0]) < AGREED).all())

    def _next_generation(self) -> Optima:
        return self._around(self._best.points[0], self.effort.later_starts)

    def _hinges(self) -> list[int]:
        """The names at which a formula bends, as k in `maximum(x - k, 0)`; none if it is dear."""
        model, free = self.problem.model, self.problem.free.tolist()
        if self.effort.later_starts < _MANY_STARTS or not self.problem.has_columns:
            return []
        return [k for k in free if any(map(model.structure.switches, model.arguments_of(k)))]

    def _traps(self) -> Iterator[tuple[int, Array]]:
        """Names, each with the places at which it may do better."""
        yield from _ends_of_a_truncation(self.problem, self._best)
        # A bound can hold a climb although it is no peak, if leaving it takes several names. A
        # frontier without inefficiency is such a trap (Waldman, 1982, J. Econometrics 18:275).
        for name in np.flatnonzero(has_overshot(self.problem, self._best)).tolist():
            yield name, self.problem.sized_start[name] + _INSIDE
        if self.effort.later_starts and self.problem.sample.groups is None:
            yield from _loose_names(self.problem, self._best)

    def _try_holding(self, name: int, places: Array) -> None:
        """The others climb with this name at each place. If that gains, all climb on from there."""
        trials, problem = self._best.with_name_at(name, places), self.problem.holding([name])
        top = climbed(problem, trials, None, _ROUNDS, enough=_NEAR_THE_TOP).highest()
        if top.levels > self._best.levels:
            self._add(self._climbed(top.points))

    def _around(self, centre: Array, count: int) -> Optima:
        """The optima from this point, and from `count` more that are scattered around it."""
        if not count:
            return self._climbed(centre[None])
        problem = self.problem
        units = problem.units_at(centre)
        spreads = np.resize(_SCATTER, count)[:, None] * np.where(problem.is_bounded, 1.0, units)
        moves = spreads * self._generator.standard_normal((count, centre.size)) * ~problem.is_held
        points = np.vstack([centre, problem.moved(centre, moves)])
        return self._climbed(points, units, kept=math.ceil(count / 3))

    def _climbed(
        self, points: Array, units: Array | None = None, kept: int | None = None
    ) -> Optima:
        enough = self.effort.enough
        return climbed(self.problem, points, units, self._rounds, kept=kept, enough=enough)

    def _add(self, optima: Optima) -> None:
        self._found = Optima.join(self._found, optima)
        self._choose_the_best()

    def _choose_the_best(self) -> None:
        self._best = self._found.take([self._best_row()])

    def _best_row(self) -> int:
        """The highest sound optimum. Of equals, the one most like the user's start wins."""
        points, levels = self._found.points, self._found.levels
        order = np.argsort(-levels, kind="stable")
        sound = (k for k in order if np.isfinite(levels[k]) and self.is_sound(points[k]))
        best = next(sound, order[0])
        equals = np.flatnonzero((levels <= levels[best]) & (levels >= levels[best] - SAME_OPTIMUM))
        if equals.size < 2 or equals[0] == 0:  # the first climbed from that start
            return int(equals[0] if equals.size else best)
        # For each pair of names, which is the greater.
        values = np.vstack([self.problem.model.start, self.problem.values(points[equals])])
        signs = np.sign(values[:, :, None] - values[:, None])
        return int(equals[(signs[1:] == signs[0]).sum(axis=(1, 2)).argmax()])


class _GroupedSearch(Search):
    """It starts from a fit with the latents at their medians, which is far quicker."""

    def _first_optima(self) -> Optima:
        alone = self.problem.sample._replace(groups=None)
        simpler = replace(self.problem, sample=alone, rows=self.problem.groups.without_spread())
        rough = self._roughly_fitted(simpler)
        found = self._around(rough, self.effort.first_starts)
        if np.isfinite(found.levels).any():
            return found
        return self._around(placing.leapt(self.problem, rough), self.effort.first_starts)


class _MixtureSearch(Search):
    """Its starts are ways to share out the data among the components."""

    _rounds = _MIXTURE_ROUNDS
    _starts_again = _PARTITIONS_AGAIN

    def __init__(self, problem: Problem, generator: "np.random.Generator") -> None:
        super().__init__(problem, generator)
        self._pooled = self._roughly_fitted(partitions.pooled(self.problem, self._start))
        """The point at which each component fits all the data."""

    def _first_optima(self) -> Optima:
        count = self.effort.first_starts
        shares = partitions.partitions(self.problem, self._pooled, count, self._generator)
        points = self._fitted_to(shares, self._pooled)
        return self._climbed(np.vstack([self._start, points]), kept=math.ceil(count / 3))

    def _is_settled(self) -> bool:
        """All its starts may miss the highest peak, so a cheap one is rearranged in any case."""
        return self.effort.later_starts < _MANY_STARTS and super()._is_settled()

    def _next_generation(self) -> Optima:
        [best] = self._best.points
        points = self._fitted_to(partitions.rearrangements(self.problem, best), best)
        return Optima.join(self._climbed(points), self._around(best, self.effort.later_starts // 2))

    def _traps(self) -> Iterator[tuple[int, Array]]:
        return _ends_of_a_truncation(self.problem, self._best)

    def _choose_the_best(self) -> None:
        """A leader that is still rising may yet collapse, so it climbs on."""
        for _ in range(_MOST_RESUMED):
            if self._found.gains_left[best := self._best_row()] < _NEAR_THE_TOP:
                break
            self._found.put([best], self._climbed(self._found.points[[best]]))
        super()._choose_the_best()

    def _fitted_to(self, shares: Array, origin: Array) -> Array:
        return partitions.fitted_to(self.problem, shares, origin, self.effort.shaping_rounds)


def _ends_of_a_truncation(problem: Problem, best: Optima) -> Iterator[tuple[int, Array]]:
    """Each name that moves such an end, with places beside the data: far off, it feels no pull."""
    if "truncate" in problem.model.structure.operations:
        x = problem.sample.x[0]
        extremes = np.array([x.min(), x.max()]) + _BESIDE * np.ptp(x) * np.array([-1, 1])
        for name in jumps.names_that_move_edges(problem, best.points[0]):
            yield name, problem.charts[name].to_line(extremes)


def _loose_names(problem: Problem, best: Optima) -> Iterator[tuple[int, Array]]:
    """Each name that the data hardly fix, with places far out, past any shallow valley."""
    is_wanted = ~(problem.is_held | problem.has_a_dimension) | problem.is_a_scale
    is_wanted &= ~has_overshot(problem, best)
    if not (is_wanted.any() and problem.model.first_law.has_density):
        return
    _, scores = problem.scores(best.points, best.units)
    [inverse] = positive_inverses(problem.information(scores))
    [point], [errors] = best.points, best.units * np.sqrt(np.diag(inverse) / problem.total)
    sizes = np.where(problem.is_bounded, 1.0, np.maximum(np.abs(point), 1.0))
    for name in np.flatnonzero(is_wanted & (errors > _LOOSE * sizes)).tolist():
        outwards = np.sign(_FAR_OUT) * np.exp(np.abs(_FAR_OUT)) * sizes[name]
        yield name, point[name] + _FAR_OUT if problem.is_bounded[name] else outwards


def _is_risky(problem: Problem) -> bool:
    """Whether anything in the model's form suggests several peaks."""
    structure = problem.model.structure
    return not structure.is_known or bool(structure.operations & _WITH_SEVERAL_PEAKS)


def _effort_for(problem: Problem) -> Effort:
    """A model that is dear gets fewer starts, and none unless it is risky."""
    is_risky, work = _is_risky(problem), problem.cost * (len(problem.charts) + 1)
    most = int(np.clip(_WORK_OF_A_ROUND / work, _FEW_STARTS * is_risky, _MANY_STARTS))
    if problem.groups.components and problem.is_dear:
        return Effort(_FEW_STARTS + 1, _FEW_STARTS)
    if problem.groups.components:
        return Effort(int(np.clip(_WORK_FOR_MORE / work, most, _MOST_PARTITIONS)), most)
    if is_risky:
        return Effort(most, most)
    if problem.sample.groups is not None:
        return Effort(0, most)
    is_monotone = most > _FEW_STARTS and all(map(problem.is_monotone, range(len(problem.charts))))
    return Effort(_FEW_STARTS if is_monotone else most, most)
