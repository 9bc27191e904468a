"""From a rough start to the peaks of a model's likelihood.

Further starts are taken from the data if the model is a mixture, and are otherwise scattered around
the user's own. All climb a little, and only the highest go on. If they agree, that is the end. If
not, more starts go around the best optimum so far, for as long as that gains.
"""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.models import partitions
from mixloom_plugins.fitting.models.climbing import Optima, climbed
from mixloom_plugins.fitting.models.collapse import collapsed
from mixloom_plugins.fitting.models.jumps import Scan, names_with_jumps, placed_together
from mixloom_plugins.fitting.models.placing import is_near, leapt, placed
from mixloom_plugins.fitting.models.surface import Problem
from mixloom_plugins.fitting.sample import Sample
from mixloom_plugins.fitting.search import SAME_OPTIMUM

_MANY_STARTS, _FEW_STARTS = 12, 3  # beside the user's own; a third of them climb to the top
_WORK_OF_A_ROUND = 1e6  # in evaluations: what one step from all the starts should take at most
_MOST_PARTITIONS, _WORK_FOR_MORE = 48, 8e4  # a mixture gets more starts, if they are cheap
_WITH_SEVERAL_PEAKS = {"mixture", "sin", "cos", "tan", "where", "absolute", "floor", "ceil"}
_FAR_FROM_THE_TOP = 1e-4  # in the mean log-likelihood
_SCATTER = (1.0, 2.0, 0.5)  # in units, for one start after another
_PARTITIONS_AGAIN = 24  # for each of the many samples of a bootstrap test
_GENERATIONS, _ROUNDS, _MIXTURE_ROUNDS = 3, 48, 24  # a mixture that needs more is mostly collapsing
_FEW_ROUNDS = 2  # for the names that a partition has not yet placed
_ROUGHLY_THERE = 1e-3  # still to be gained by a start
_AGREED = 100 * SAME_OPTIMUM  # the further starts are not climbed to the very top
_THERE = SAME_OPTIMUM / 30
_MOST_PEAKS, _MOST_SWEEPS, _MOST_SETTLED = 10, 4, 4


class Search:
    """`problem` ends up with the moves that suited it, and holds any name at which it jumps."""

    def __init__(self, problem: Problem, floor: float, generator: "np.random.Generator") -> None:
        self._floor, self._generator = floor, generator
        self._start = problem.point(problem.model.start)
        self._is_mixture = len(problem.groups.components) > 1
        self._verdicts: dict[bytes, bool] = {}
        self.jumping = names_with_jumps(problem, self._start)
        self.problem = problem.holding(self.jumping)
        self._first_count, self._count = _start_counts(self.problem)
        self._pooled: Array | None = None
        self._generations = _GENERATIONS

    def prepared(self) -> "Search":
        """With the work done that all data of this kind can share."""
        if self._is_mixture:
            self._pooled = self._fitted_together()
        return self

    def on(self, sample: Sample) -> "Search":
        """For other data of the same kind. It takes what is known of them from this search."""
        other = copy.copy(self)
        problem, count = self.problem.for_sample(sample), min(self._count, _PARTITIONS_AGAIN)
        vars(other).update(
            problem=problem,
            _verdicts={},
            _generations=0,
            _count=count,
            _first_count=min(self._first_count, _FEW_STARTS),
        )
        return other

    def peaks(self) -> Optima:
        """The distinct sound ones, the highest first. If there are none, the best that was found."""
        first = self._from_the_data() if self._is_mixture else self._from_the_start()
        found, best = self._settled(first)
        is_agreed = (np.abs(found.levels - best.levels[0]) < _AGREED).all()
        is_settled = self.jumping or (
            is_agreed and (not self._is_mixture or self._count < _MANY_STARTS)
        )
        for _ in range(0 if is_settled else self._generations):
            before = best
            found, best = self._settled(Optima.join(found, self._next_generation(best.points[0])))
            if not best.levels[0] > before.levels[0] + _AGREED:
                break
        if self._count >= _MANY_STARTS and len(self.problem.sample.x) > 1:
            found, best = self._settled(self._across_corners(found, best))
        if self.jumping[1:]:
            placed = placed_together(self.problem, self.jumping, best, self._generator)
            best = placed.take([self._best_of(placed)])
        if self.jumping:
            found = best = scanned(self.problem, self.jumping, best, self._floor)
        return self._distinct(best, found) if self._generations else best

    def _from_the_start(self) -> Optima:
        start = self._start
        if self.problem.sample.groups is None:
            self.problem = self.problem.straightened(start)
        else:  # a fit without the latents is far quicker, and comes near
            start = self._roughly_fitted(self.problem.as_kind(_WithoutSpread))
        found = self._around(start, self._first_count)
        if np.isfinite(found.levels[0]) and found.gains_left[0] < _FAR_FROM_THE_TOP:
            return found
        leap = leapt(self.problem, placed(self.problem, start))
        self.problem = self.problem.straightened(leap)
        return Optima.join(found, self._around(leap, self._first_count))

    def _roughly_fitted(self, simpler: Problem, telling: Problem | None = None) -> Array:
        """The optimum of a simpler problem. The moves that suit `telling` are kept."""
        start = self._start if is_near(simpler, self._start) else placed(simpler, self._start)
        shear = (telling or simpler).straightened(start).shear
        simpler, self.problem = (replace(each, shear=shear) for each in (simpler, self.problem))
        found = climbed(simpler, start[None], None, _MIXTURE_ROUNDS, enough=_ROUGHLY_THERE)
        if not (np.isfinite(found.levels[0]) and found.gains_left[0] < _ROUGHLY_THERE):
            leap = leapt(simpler, found.points[0])[None]
            found = climbed(simpler, leap, None, _ROUNDS, enough=_ROUGHLY_THERE)
        return np.asarray(found.points[0])

    def _from_the_data(self) -> Optima:
        pooled = self._fitted_together() if self._pooled is None else self._pooled
        problem = self.problem
        shares = partitions.partitions(problem, pooled, self._count, self._generator)
        points = np.vstack(
            [
                self._start,
                partitions.fitted_to(
                    problem, shares, pooled, _FEW_ROUNDS * bool(self._generations)
                ),
            ]
        )
        kept = -(-self._count // 3)
        return climbed(problem, points, None, _MIXTURE_ROUNDS, kept=kept, enough=_THERE)

    def _fitted_together(self) -> Array:
        """The point at which each component fits all the data."""
        together, apart = (
            partitions.assigned(self.problem, share(self.problem), self._start)
            for share in (partitions.evenly, partitions.in_turn)
        )
        return self._roughly_fitted(together, apart)

    def _next_generation(self, best: Array) -> Optima:
        if not self._is_mixture:
            return self._around(best, self._count)
        shares = partitions.rearrangements(self.problem, best)
        points = partitions.fitted_to(self.problem, shares, best, _FEW_ROUNDS)
        rearranged = climbed(self.problem, points, None, _MIXTURE_ROUNDS, enough=_THERE)
        return Optima.join(rearranged, self._around(best, min(self._count, _MANY_STARTS) // 2))

    def _across_corners(self, found: Optima, best: Optima) -> Optima:
        """A hinge in a column has a peak between every few rows, so it is scanned like a jump."""
        model = self.problem.model
        for k in np.flatnonzero(~self.problem.is_held).tolist():
            if any(map(model.template.structure.switches, model.arguments_of(k))):
                held = scanned(self.problem.holding([k]), [k], best, self._floor)
                found = Optima.join(found, climbed(self.problem, held.points, None, _ROUNDS))
                best = found.take([self._best_of(found)])
        return found

    def _around(self, centre: Array, count: int) -> Optima:
        problem = self.problem
        if not count:
            return climbed(problem, centre[None], None, _ROUNDS, enough=_THERE)
        _, units, _ = problem.surveyed(centre[None])
        spreads = np.resize(_SCATTER, count)[:, None] * np.where(problem.is_bounded, 1.0, units)
        moves = spreads * self._generator.standard_normal((count, centre.size)) * ~problem.is_held
        points = np.vstack([centre, problem.moved(centre, moves)])
        return climbed(problem, points, units, _ROUNDS, kept=-(-count // 3), enough=_THERE)

    def _settled(self, found: Optima) -> tuple[Optima, Optima]:
        """These optima, and the best of them. One that is still rising may yet collapse."""
        for _ in range(_MOST_SETTLED * self._is_mixture):
            if (found.gains_left[best := self._best_of(found)]) < _FAR_FROM_THE_TOP:
                break
            top = climbed(self.problem, found.points[[best]], None, _MIXTURE_ROUNDS, enough=_THERE)
            for whole, own in zip(found, top, strict=True):
                whole[best] = own[0]
        return found, found.take([self._best_of(found)])

    def _best_of(self, optima: Optima) -> int:
        """Among equal optima, the one most like the user's start wins, and keeps their labels."""
        order = np.argsort(-optima.levels, kind="stable")
        possible = order[np.isfinite(optima.levels[order])]
        best = next((k for k in possible if self.is_sound(optima.points[k])), order[0])
        equals = np.union1d(
            np.flatnonzero(optima.levels > optima.levels[best] - SAME_OPTIMUM), best
        )
        equals = equals[optima.levels[equals] <= optima.levels[best]]
        if equals.size < 2 or equals[0] == 0:
            return int(equals[0] if equals.size else best)
        values, start = self.problem.values(optima.points[equals]), self.problem.model.start
        orders = np.sign(values[:, :, None] - values[:, None]) * np.sign(start[:, None] - start)
        return int(equals[orders.sum(axis=(1, 2)).argmax()])

    def is_sound(self, point: Array) -> bool:
        if (key := point.tobytes()) not in self._verdicts:
            self._verdicts[key] = collapsed(self.problem, point, self._floor) is None
        return self._verdicts[key]

    def _distinct(self, best: Optima, found: Optima) -> Optima:
        peaks, has_arrived = best, found.gains_left < _AGREED / 10
        for k in np.argsort(-found.levels, kind="stable"):
            is_new = found.levels[k] < peaks.levels[-1] - _AGREED
            is_wanted = (
                has_arrived[k] and np.isfinite(found.levels[k]) and len(peaks.levels) < _MOST_PEAKS
            )
            if is_new and is_wanted and self.is_sound(found.points[k]):
                peaks = Optima.join(peaks, found.take([k]))
        return peaks


def scanned(problem: Problem, names: list[int], best: Optima, floor: float) -> Optima:
    """Along each name at which it jumps in turn, until none gains."""

    def is_sound(point: Array) -> bool:
        return collapsed(problem, point, floor) is None

    for _ in range(_MOST_SWEEPS if names[1:] else 1):
        before = best
        for name in names:
            best = Scan(problem, name, best).best(is_sound)
        if not best.levels[0] > before.levels[0] + _AGREED:
            break
    return best


class _WithoutSpread(Problem):
    """The latents are at their medians, so each observation is a term."""

    @cached_property
    def counts(self) -> Array:
        return self.sample.counts

    def terms(self, values: Array, starts: Array) -> Array:
        return self.groups.without_spread(values, self.tolerance)


def _start_counts(problem: Problem) -> tuple[int, int]:
    """How many further starts to try at first; and how many if those disagree.

    A model that is dear gets fewer. It gets none if nothing in its form suggests several peaks.
    """
    model, structure = problem.model, problem.model.template.structure
    work = problem.likelihood.cost(model.start) * (len(problem.charts) + 1)
    is_risky = not structure.is_known or bool(structure.operations & _WITH_SEVERAL_PEAKS)
    most = int(np.clip(_WORK_OF_A_ROUND / work, _FEW_STARTS * is_risky, _MANY_STARTS))
    if problem.groups.components and problem.is_dear:
        return _FEW_STARTS, _FEW_STARTS + 1
    if problem.groups.components:
        return most, int(np.clip(_WORK_FOR_MORE / work, most, _MOST_PARTITIONS))
    if problem.sample.groups is not None and not is_risky:
        return 0, most
    is_plain = (
        most > _FEW_STARTS
        and not is_risky
        and all(
            structure.is_monotone(argument, chart[:2])
            for k, chart in enumerate(problem.charts)
            for argument in model.arguments_of(k)
        )
    )
    return _FEW_STARTS if is_plain else most, most
