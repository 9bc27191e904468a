"""From a rough start to the peaks of a model's likelihood.

1. Further starts are taken from the data if the model is a mixture, and are otherwise scattered
   around the user's own. All climb a little, and only the highest go on.
2. Unless that has settled it, more starts go around the best so far, for as long as that gains.
3. A name that has run to its bound is tried inside, and one that the data hardly fix far out.
   An end of a truncation is tried beside the data.
4. Each name at which the likelihood has hinges or jumps is tried across the data.
"""

import copy
import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.ascent import SAME_OPTIMUM, positive_inverses
from mixloom_plugins.fitting.models.search import partitions
from mixloom_plugins.fitting.models.search.climbing import Optima, climbed, has_overshot
from mixloom_plugins.fitting.models.search.collapse import collapsed
from mixloom_plugins.fitting.models.search.jumps import (
    Scan,
    moved_in_step,
    names_that_move_edges,
    names_with_jumps,
    placed_together,
)
from mixloom_plugins.fitting.models.search.placing import (
    has_typical_sizes,
    is_near,
    leapt,
    placed,
    with_latents_sized,
)
from mixloom_plugins.fitting.models.search.screening import screened
from mixloom_plugins.fitting.models.written.problem import Problem
from mixloom_plugins.fitting.sample import Sample

_MANY_STARTS = 12  # beside the user's own; a third of them climb to the top
_FEW_STARTS = 3  # likewise, for a model that is dear or monotone
_WORK_OF_A_ROUND = 1e6  # in evaluations: what one step from all the starts should take at most
_MOST_PARTITIONS = 48  # starts of a mixture, whose highest peak may draw only a few of them
_WORK_FOR_MORE = 8e4  # in evaluations: it gets over 12 only while a step from all takes less
_PARTITIONS_AGAIN = 21  # for each of the many samples of a bootstrap test
_NEAR_ENOUGH_AGAIN = 5e-4  # in their total log-likelihood
_WITH_SEVERAL_PEAKS = {"mixture", "sin", "cos", "tan", "where", "absolute", "floor", "ceil"}
_SCATTER = (1.0, 2.0, 0.5)  # in units, for one start after another
_LOOSE = 0.5  # a standard error, beside the estimate
_FAR_OUT = np.array([-6.0, -3.0, 3.0, 6.0])  # logarithms of the factors by which such a name moves
_INSIDE = np.array([-1.5, 0.0, 1.0])  # likewise, from the natural start of a name on its bound
_BESIDE = 1e-7  # of the data's range
_ROUNDS = 48
_MIXTURE_ROUNDS = 24  # a start that needs more is mostly collapsing
_MOST_PEAKS = 10  # that are listed
_MOST_SWEEPS = 4  # over several names with jumps
_MOST_RESUMED = 4  # leaders that are still rising, and climb on to show if they collapse
# These are still to be gained, in the mean log-likelihood.
_ROUGHLY_THERE, _FAR_FROM_THE_TOP = 1e-3, 1e-4
_AGREED = 100 * SAME_OPTIMUM  # the further starts are not climbed to the very top


class _Effort(NamedTuple):
    first_starts: int
    """Beside the user's own."""
    later_starts: int
    generations: int = 3
    shaping_rounds: int = 2
    """Of a climb that fits a mixture's components to their shares of the data."""
    enough: float = SAME_OPTIMUM / 30


class Search:
    """`problem` ends up with the moves that suited it, and holds any name at which it jumps."""

    def __init__(self, problem: Problem, floor: float, generator: "np.random.Generator") -> None:
        self._floor, self._generator = floor, generator
        self._start = problem.point(problem.model.start)
        self._is_mixture = len(problem.groups.components) > 1
        self._verdicts: dict[bytes, bool] = {}
        self.jumping = names_with_jumps(problem, problem.central_start)
        self._start[self.jumping] = problem.central_start[self.jumping]
        self.problem = problem.holding(self.jumping)
        self._effort = _effort_for(self.problem)
        self._pooled = self._fitted_together() if self._is_mixture else self._start
        """The point at which each component fits all the data."""

    def on(self, sample: Sample) -> "Search":
        """A shorter one, for data of the same kind."""
        other, problem = copy.copy(self), self.problem.for_sample(sample)
        most = _PARTITIONS_AGAIN if self._is_mixture else _FEW_STARTS * _is_risky(problem)
        effort = _Effort(
            min(self._effort.first_starts, most), 0, 0, 0, _NEAR_ENOUGH_AGAIN / problem.total
        )
        vars(other).update(problem=problem, _verdicts={}, _effort=effort)
        return other

    def highest(self) -> tuple[Optima, Optima]:
        """The highest sound optimum, or else the highest; and all that were found."""
        is_grouped = self.problem.sample.groups is not None
        if self._is_mixture:
            first = self._from_the_data()
        elif is_grouped:
            first = self._from_a_fit_without_latents()
        else:
            first = self._from_the_start()
        if self.jumping:  # those were amid the data, but the user may know better
            as_given = self.problem.point(self.problem.model.start)
            first = Optima.join(self._climbed(as_given[None]), first)
        best, found = self._settled(first)
        is_cheap = self._effort.later_starts >= _MANY_STARTS
        is_agreed = (np.abs(found.levels - best.levels[0]) < _AGREED).all()
        is_done = self.jumping or (is_agreed and not (self._is_mixture and is_cheap))
        for _ in range(0 if is_done else self._effort.generations):
            before = best
            best, found = self._settled(Optima.join(found, self._next_generation(best.points[0])))
            if not best.levels[0] > before.levels[0] + _AGREED:
                break
        if is_cheap and len(self.problem.sample.x) > 1:
            best, found = self._across_hinges(best, found)
        best, found = self._at_the_extremes(best, found)
        if not self._is_mixture:
            best, found = self._off_the_bounds(best, found)
        if not self._is_mixture and self._effort.later_starts and not is_grouped:
            best, found = self._towards_limits(best, found)
        if self.jumping[1:]:
            tried = placed_together(self.problem, self.jumping, best, self._generator)
            best = tried.take([self._best_of(tried)])
        if self.jumping:
            best = found = scanned(self.problem, self.jumping, best, self._floor)
        return best, found

    def peaks(self) -> Optima:
        """The distinct sound ones, the highest first."""
        peaks, found = self.highest()
        has_arrived = (found.gains_left < _AGREED / 10) & np.isfinite(found.levels)
        for k in np.argsort(-found.levels, kind="stable"):
            is_new = (
                found.levels[k] < peaks.levels[-1] - _AGREED and peaks.levels.size < _MOST_PEAKS
            )
            if has_arrived[k] and is_new and self.is_sound(found.points[k]):
                peaks = Optima.join(peaks, found.take([k]))
        return peaks

    def is_sound(self, point: Array) -> bool:
        if (key := point.tobytes()) not in self._verdicts:
            self._verdicts[key] = collapsed(self.problem, point, self._floor) is None
        return self._verdicts[key]

    def _from_the_start(self) -> Optima:
        count = self._effort.first_starts
        centre, *others = self._first_points(self.problem)
        self.problem = self.problem.straightened(centre)
        found = self._around(centre, count)
        if others:
            found = Optima.join(self._climbed(np.array(others), kept=_FEW_STARTS), found)
        best = found.levels.argmax()
        if np.isfinite(found.levels[best]) and found.gains_left[best] < _FAR_FROM_THE_TOP:
            return found
        leap = leapt(self.problem, placed(self.problem, centre))
        self.problem = self.problem.straightened(leap)
        return Optima.join(found, self._around(leap, count))

    def _from_a_fit_without_latents(self) -> Optima:
        """That is far quicker, and comes near."""
        rough = self._roughly_fitted(_without_spread(self.problem))
        found = self._around(with_latents_sized(self.problem, rough), self._effort.first_starts)
        if np.isfinite(found.levels).any():
            return found
        return self._around(leapt(self.problem, rough), self._effort.first_starts)

    def _first_points(self, problem: Problem) -> Array:
        """The most promising; and then any others, of which the user's start comes first."""
        points = list(screened(problem, self._generator))
        is_usable = is_near(problem, self._start)
        if not (is_usable and has_typical_sizes(problem, self._start)):
            points.append(placed(problem, self._start))
        if len(points) > 1:
            points = [points[k] for k in np.argsort(-problem.levels(np.array(points)))]
        if is_usable:
            points.insert(1, self._start)
        return np.array(points)

    def _from_the_data(self) -> Optima:
        count = self._effort.first_starts
        shares = partitions.partitions(self.problem, self._pooled, count, self._generator)
        points = partitions.fitted_to(
            self.problem, shares, self._pooled, self._effort.shaping_rounds
        )
        return self._climbed(np.vstack([self._start, points]), kept=-(-count // 3))

    def _fitted_together(self) -> Array:
        together, apart = (
            partitions.assigned(self.problem, share(self.problem), self._start)
            for share in (partitions.evenly, partitions.in_turn)
        )
        return self._roughly_fitted(together, apart)

    def _roughly_fitted(self, simpler: Problem, telling: Problem | None = None) -> Array:
        """The optimum of a simpler problem. The moves that suit it, or `telling`, are kept."""
        points = self._first_points(simpler)
        shear = (telling or simpler).straightened(points[0]).shear
        simpler, self.problem = (replace(each, shear=shear) for each in (simpler, self.problem))
        found = climbed(simpler, points, None, _MIXTURE_ROUNDS, kept=1, enough=_ROUGHLY_THERE)
        found = found.take([int(found.levels.argmax())])
        if not (np.isfinite(found.levels[0]) and found.gains_left[0] < _ROUGHLY_THERE):
            leap = leapt(simpler, found.points[0])[None]
            found = climbed(simpler, leap, None, _ROUNDS, enough=_ROUGHLY_THERE)
        return np.asarray(found.points[0])

    def _next_generation(self, best: Array) -> Optima:
        if not self._is_mixture:
            return self._around(best, self._effort.later_starts)
        shares = partitions.rearrangements(self.problem, best)
        points = partitions.fitted_to(self.problem, shares, best, self._effort.shaping_rounds)
        return Optima.join(
            self._climbed(points), self._around(best, self._effort.later_starts // 2)
        )

    def _across_hinges(self, best: Optima, found: Optima) -> tuple[Optima, Optima]:
        """A hinge can have a peak between any two rows, so it is scanned like a jump."""
        model = self.problem.model
        for k in np.flatnonzero(~self.problem.is_held).tolist():
            if any(map(model.template.structure.switches, model.arguments_of(k))):
                held = scanned(self.problem.holding([k]), [k], best, self._floor)
                best, found = self._settled(Optima.join(found, self._climbed(held.points)))
        return best, found

    def _at_the_extremes(self, best: Optima, found: Optima) -> tuple[Optima, Optima]:
        """Far from the data, an end of a truncation feels no pull. It does best beside them."""
        problem, x = self.problem, self.problem.sample.x[0]
        if "truncate" in problem.model.template.structure.operations:
            extremes = np.array([x.min(), x.max()]) + _BESIDE * np.ptp(x) * np.array([-1, 1])
            for k in names_that_move_edges(problem, best.points[0]):
                places = problem.charts[k].to_line(extremes)
                if np.isfinite(places).any():
                    best, found = self._held_at(k, places[np.isfinite(places)], best, found)
        return best, found

    def _off_the_bounds(self, best: Optima, found: Optima) -> tuple[Optima, Optima]:
        """A bound can hold a climb although it is no peak, if leaving it takes several names.

        A frontier without inefficiency is such a trap (Waldman, 1982, J. Econometrics 18:275).
        """
        for k in np.flatnonzero(has_overshot(self.problem, best)).tolist():
            places = self.problem.sized_start[k] + _INSIDE
            best, found = self._held_at(k, places, best, found)
        return best, found

    def _towards_limits(self, best: Optima, found: Optima) -> tuple[Optima, Optima]:
        """A name that the data hardly fix may do better far out, beyond a shallow valley."""
        [point] = best.points
        for k in _loose_names(self.problem, best):
            outwards = np.sign(_FAR_OUT) * np.exp(np.abs(_FAR_OUT)) * max(abs(point[k]), 1)
            places = point[k] + _FAR_OUT if self.problem.is_bounded[k] else outwards
            best, found = self._held_at(k, places, best, found)
        return best, found

    def _held_at(self, k: int, places: Array, best: Optima, found: Optima) -> tuple[Optima, Optima]:
        """The others climb with this name at each place. If that gains, all climb on from there."""
        trials = np.tile(best.points, (places.size, 1))
        trials[:, k] = places
        held = climbed(self.problem.holding([k]), trials, None, _ROUNDS, enough=_FAR_FROM_THE_TOP)
        if (top := held.take([int(held.levels.argmax())])).levels > best.levels:
            return self._settled(Optima.join(found, self._climbed(top.points)))
        return best, found

    def _around(self, centre: Array, count: int) -> Optima:
        if not count:
            return self._climbed(centre[None])
        problem = self.problem
        _, units, _ = problem.surveyed(centre[None])
        spreads = np.resize(_SCATTER, count)[:, None] * np.where(problem.is_bounded, 1.0, units)
        moves = spreads * self._generator.standard_normal((count, centre.size)) * ~problem.is_held
        return self._climbed(
            np.vstack([centre, problem.moved(centre, moves)]), units, -(-count // 3)
        )

    def _climbed(
        self, points: Array, units: Array | None = None, kept: int | None = None
    ) -> Optima:
        rounds = _MIXTURE_ROUNDS if self._is_mixture else _ROUNDS
        return climbed(self.problem, points, units, rounds, kept=kept, enough=self._effort.enough)

    def _settled(self, found: Optima) -> tuple[Optima, Optima]:
        """The best of these optima, and they. One that is still rising may yet collapse."""
        for _ in range(_MOST_RESUMED * self._is_mixture):
            if found.gains_left[best := self._best_of(found)] < _FAR_FROM_THE_TOP:
                break
            found.put([best], self._climbed(found.points[[best]]))
        return found.take([self._best_of(found)]), found

    def _best_of(self, optima: Optima) -> int:
        """Among equal optima, the one most like the user's start wins, and keeps their labels."""
        levels, order = optima.levels, np.argsort(-optima.levels, kind="stable")
        possible = order[np.isfinite(levels[order])]
        best = next((k for k in possible if self.is_sound(optima.points[k])), order[0])
        equals = np.flatnonzero((levels <= levels[best]) & (levels >= levels[best] - SAME_OPTIMUM))
        if equals.size < 2 or equals[0] == 0:  # the first climbed from that start
            return int(equals[0] if equals.size else best)
        values, start = self.problem.values(optima.points[equals]), self.problem.model.start
        is_in_order = np.sign(values[:, :, None] - values[:, None]) == np.sign(
            start[:, None] - start
        )
        return int(equals[is_in_order.sum(axis=(1, 2)).argmax()])


def scanned(problem: Problem, names: list[int], best: Optima, floor: float) -> Optima:
    """Along each of these held names in turn, until none gains."""

    def is_sound(point: Array) -> bool:
        return collapsed(problem, point, floor) is None

    for _ in range(_MOST_SWEEPS if names[1:] else 1):
        before = best
        for name in names:
            best = Scan(problem, name, best).best(is_sound)
        for pair in itertools.combinations(names, 2):
            best = moved_in_step(problem, pair, best, is_sound)
        if not best.levels[0] > before.levels[0] + _AGREED:
            break
    return best


def _without_spread(problem: Problem) -> Problem:
    """The latents are at their medians, so the rows share nothing."""
    alone = problem.sample._replace(groups=None)
    return replace(problem, sample=alone, rows=problem.groups.without_spread())


def _loose_names(problem: Problem, best: Optima) -> list[int]:
    """Shapes and scales of a density, whose standard errors are about as large as they."""
    is_wanted = ~(problem.is_held | problem.has_a_dimension) | problem.is_a_scale
    is_wanted &= ~has_overshot(problem, best)
    if not (is_wanted.any() and problem.model.first_law.has_density):
        return []
    first, [point], [units] = np.zeros(1, np.intp), best.points, best.units
    _, scores = problem.scores(best.points, best.units, first)
    [inverse] = positive_inverses(problem.information(scores, first))
    errors = units * np.sqrt(np.diag(inverse) / problem.total)
    sizes = np.where(problem.is_bounded, 1.0, np.maximum(np.abs(point), 1.0))
    loose: list[int] = np.flatnonzero(is_wanted & (errors > _LOOSE * sizes)).tolist()
    return loose


def _is_risky(problem: Problem) -> bool:
    """Whether anything in the model's form suggests several peaks."""
    structure = problem.model.template.structure
    return not structure.is_known or bool(structure.operations & _WITH_SEVERAL_PEAKS)


def _effort_for(problem: Problem) -> _Effort:
    """A model that is dear gets fewer starts, and none unless it is risky."""
    model, is_risky = problem.model, _is_risky(problem)
    work = problem.likelihood.cost(model.start) * (len(problem.charts) + 1)
    most = int(np.clip(_WORK_OF_A_ROUND / work, _FEW_STARTS * is_risky, _MANY_STARTS))
    if problem.groups.components and problem.is_dear:
        return _Effort(_FEW_STARTS + 1, _FEW_STARTS)
    if problem.groups.components:
        return _Effort(int(np.clip(_WORK_FOR_MORE / work, most, _MOST_PARTITIONS)), most)
    if is_risky:
        return _Effort(most, most)
    if problem.sample.groups is not None:
        return _Effort(0, most)
    is_monotone = most > _FEW_STARTS and all(map(problem.is_monotone, range(len(model.names))))
    return _Effort(_FEW_STARTS if is_monotone else most, most)
