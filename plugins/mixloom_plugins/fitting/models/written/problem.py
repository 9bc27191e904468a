"""A model's likelihood as a surface to climb, with slopes by differences.

- A *point* has a coordinate on the line for each name: its value in multiples of its typical size,
  or a logarithm or a logit if it is bounded. A *name*, or parameter, is given by its place.
- The *terms* are the log-likelihoods of the observations, or of the groups if there are any. Their
  mean is the *level*, and their slopes are the *scores*.
- A *unit* is a move of one name that changes a term by about 1.

Most methods take many points at once. Their `starts` number the climb that each belongs to.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Self, TypeVar

import numpy as np

from mixloom.kit import Array, GroupLikelihood, RowLikelihood
from mixloom_plugins.fitting.information import Surroundings, by_scores, independent_axes, shortened
from mixloom_plugins.fitting.models.written.coordinates import SizedChart
from mixloom_plugins.fitting.models.written.growth import Growth
from mixloom_plugins.fitting.models.written.model import ROUGHLY, Model, by_group
from mixloom_plugins.fitting.narrowness import usual_floor
from mixloom_plugins.fitting.sample import Sample, distinct

FIRST = np.zeros(1, np.intp)
"""As `starts`: every point belongs to the first climb."""

_DEAR = 50.0  # evaluations of a simple formula: an integral takes about so many nodes, or more
_FURTHEST = 700.0  # in the logarithm of a distance from an end: exp() overflows just above 709
_ABOUT_A_CURVE = 1e-3  # of the usual floor: noise about a curve may be far below the values' gaps
_NEARLY_DEPENDENT = 0.01  # an eigenvalue of the scores' correlations; a climb copes with more

# Differences, in units.
_CENTRAL_STEP = 1e-4  # small for the curvature, and large beside a law's own error
_FORWARD_STEP = 1e-6  # the top of such slopes is as near the true one
_OVERSHOT = 0.1  # a bend in a term, which a good step makes only 1e-8

# Finding the units.
_FIRST_UNIT = 0.1  # of a modest move
_MOST_GROWTH = 1e3  # of a unit in one round, since scores in a unit that is far off are rough
_UNIT_ROUNDS = 8  # so the first guess may be off by 1e24
_LEAST_UNIT = 1e-9  # of a coordinate itself: a difference must not be lost in its rounding

_Kind = TypeVar("_Kind", bound="Problem")


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its data, and the names that are held. A subclass may have other `terms`."""

    model: Model
    charts: list[SizedChart]
    sample: Sample
    rows: RowLikelihood
    is_held: Array
    shear: Array
    """Row k is the direction of a move in name k. It may take along the names that go with it."""
    floor: float
    """The least width of a component. A stand-in or a resample keeps that of the data."""
    tolerance: float = ROUGHLY
    insists: bool = False
    """Whether a value that misses the tolerance goes on to the general method, which is slow."""

    @classmethod
    def of(cls, model: Model, charts: list[SizedChart], sample: Sample) -> "Problem":
        [floor] = usual_floor(distinct(sample._replace(x=sample.x[:1], groups=None)))
        floor *= _ABOUT_A_CURVE if len(sample.x) > 1 else 1.0
        rows = model.likelihood(sample)
        return cls(model, charts, sample, rows, model.is_fixed, np.eye(len(charts)), float(floor))

    def for_sample(self, sample: Sample) -> Self:
        return replace(self, sample=sample, rows=self.model.likelihood(sample))

    def as_kind(self, kind: "type[_Kind]", **more: Any) -> "_Kind":
        """The same model and data, with the terms of a subclass."""
        return kind(**{each.name: getattr(self, each.name) for each in fields(Problem)}, **more)

    def holding(self, names: Array | list[int]) -> Self:
        is_held = self.is_held.copy()
        is_held[names] = True
        shear = np.where(is_held, np.eye(is_held.size), self.shear)  # no move takes them along
        return replace(self, is_held=is_held, shear=shear)

    def unsheared(self) -> Self:
        """With moves that change one name each."""
        return replace(self, shear=np.eye(len(self.charts)))

    @property
    def has_columns(self) -> bool:
        return len(self.sample.x) > 1

    @cached_property
    def free(self) -> Array:
        """The names that are not held."""
        return np.flatnonzero(~self.is_held)

    @cached_property
    def unbounded(self) -> Array:
        """The free names whose range is the whole line."""
        return np.flatnonzero(~(self.is_bounded | self.is_held))

    @cached_property
    def is_bounded(self) -> Array:
        """For each name, whether its range has an end."""
        return np.array([np.isfinite(chart[:2]).any() for chart in self.charts])

    @cached_property
    def groups(self) -> GroupLikelihood:
        return by_group(self.sample, self.rows)

    @property
    def likelihood(self) -> RowLikelihood | GroupLikelihood:
        return self.rows if self.sample.groups is None else self.groups

    @cached_property
    def cost(self) -> float:
        """The work of the terms at one point, in evaluations of a simple formula."""
        return self.likelihood.cost(self.model.start)

    @cached_property
    def is_dear(self) -> bool:
        """Whether an observation takes an integral, or as long."""
        return bool(self.rows.cost(self.model.start) > _DEAR * self.sample.size)

    @cached_property
    def counts(self) -> Array:
        """How often each term counts."""
        groups = self.sample.groups
        return self.sample.counts if groups is None else np.ones(groups.max() + 1)

    @cached_property
    def total(self) -> float:
        """The number of independent observations or groups."""
        return float(self.counts.sum())

    @cached_property
    def typical(self) -> Array:
        """The size of each name."""
        return np.array([chart.size.typical for chart in self.charts])

    @cached_property
    def has_a_dimension(self) -> Array:
        return np.array([chart.size.powers.any() for chart in self.charts])

    @cached_property
    def is_a_scale(self) -> Array:
        """Whether each name is like a scale: free, with a bound and a dimension."""
        return np.asarray(self.is_bounded & self.has_a_dimension & ~self.is_held)

    @cached_property
    def safe_moves(self) -> Array:
        """For each name without bounds, a move from 0 that cannot overflow the model."""
        return np.array([chart.size.safe_share for chart in self.charts])

    @cached_property
    def magnitudes(self) -> Array:
        """The largest observation, as a coordinate of each name."""
        return np.asarray(self.sample.magnitude / self.typical)

    @cached_property
    def _widest_unit(self) -> Array:
        """The largest unit for a name that has no slope, as the end of a uniform law has none."""
        columns = np.abs(self.sample.x[1:]).max(axis=1)
        return np.asarray(np.maximum(self.magnitudes / columns[columns > 0].min(initial=1.0), 1.0))

    @cached_property
    def amplitudes(self) -> dict[int, Growth]:
        """The coordinate of each is that of its product with its growth."""
        return {k: chart.growth for k, chart in enumerate(self.charts) if chart.growth is not None}

    @cached_property
    def sized_start(self) -> Array:
        """The user's start, with each name that has a dimension or is an amplitude at its size.

        A name that is 0 or has two bounds stays as it is. A held one is amid the data.
        """
        return np.where(self.is_held, self.central_start, self._start_at_typical_sizes)

    @cached_property
    def central_start(self) -> Array:
        """As `sized_start`, but each name that can be a place is amid the data."""
        point, middles = self._start_at_typical_sizes.copy(), np.median(self.sample.x, axis=1)
        for k in np.flatnonzero(~(self.model.is_fixed | self.is_bounded)):
            if (size := self.charts[k].size).same_unit_as is not None:
                point[k] = size.factor * middles[size.same_unit_as] / size.typical
        return point

    @cached_property
    def _start_at_typical_sizes(self) -> Array:
        point = self.point(self.model.start)
        for k in np.flatnonzero(~self.model.is_fixed):
            lower, upper, size, growth = self.charts[k]
            if (size.powers.any() or growth) and np.inf in (-lower, upper):
                point[k] = 0.0 if self.is_bounded[k] else np.sign(point[k])
        return point

    def is_monotone(self, name: int) -> bool:
        """Whether each number that goes into one of the model's laws surely is."""
        structure, limits = self.rows.template.structure, self.charts[name][:2]
        return all(structure.is_monotone(each, limits) for each in self.model.arguments_of(name))

    def modest_moves(self, points: Array) -> Array:
        """For names without bounds: about their values, but no more than their typical sizes."""
        most = np.where(self.has_a_dimension, 1.0, np.inf)
        return np.where(points == 0, self.safe_moves, np.minimum(np.abs(points), most))

    def values(self, points: Array) -> Array:
        values = points * self.typical
        for k in np.flatnonzero(self.is_bounded).tolist():
            values[:, k] = self.charts[k].from_line(points[:, k].clip(-_FURTHEST, _FURTHEST))
        for k, growth in self.amplitudes.items():
            values[:, k] /= growth.size(values)
        return values

    def point(self, values: Array) -> Array:
        values = values.copy()
        for k, growth in self.amplitudes.items():
            values[k] *= growth.size(values[None])[0]
        return np.array([chart.to_line(x) for chart, x in zip(self.charts, values, strict=True)])

    def gaps_to_edges(self, points: Array, rows: Array) -> Array:
        """From these observations to the ends and kinks of their laws: by point, row and edge."""
        shape = len(points), rows.size
        operands = self.rows.operands(self.values(points)[:, None], rows[None])
        operands = [np.broadcast_to(each, shape) for each in operands]
        gaps = self.rows.gaps_to_edges(operands, np.tile(rows, len(points)))
        return gaps.reshape(*shape, gaps.shape[1])

    def moved(self, points: Array, moves: Array) -> Array:
        return np.asarray(points + moves @ self.shear)

    def axes(self, units: Array) -> Array:
        """A row for each free name, with its move of one unit."""
        return np.asarray(np.diag(units)[self.free] @ self.shear)

    def moves_to(self, points: Array) -> Array:
        """The moves that lead from the origin to these points."""
        return np.asarray(np.linalg.solve(self.shear.T, points.T).T)

    def terms(self, values: Array, starts: Array) -> Array:
        return self.likelihood(values, self.tolerance, insists=self.insists).log_value

    def by_component(self, values: Array) -> Array:
        """Of a mixture: each term jointly with each component, on the last axis."""
        return self.groups.by_component(values, self.tolerance, insists=False).log_value

    def shares(self, starts: Array) -> Array:
        """The terms' weights in the level: a row for each start, or one for all."""
        return np.asarray(self.counts[None] / self.total)

    def logs(self, points: Array, starts: Array = FIRST) -> Array:
        """The terms at each point. One that is NaN or infinite counts as impossible."""
        logs = self.terms(self.values(points), starts)
        return np.where(logs < np.inf, logs, -np.inf)

    def levels(self, points: Array, starts: Array = FIRST) -> Array:
        return np.asarray(np.vecdot(self.logs(points, starts), self.shares(starts)))

    def scores(self, points: Array, units: Array, starts: Array = FIRST) -> tuple[Array, Array]:
        """The levels; and the scores in units, with axes for the point, the name and the term.

        A search makes do with forward differences. At the edge of the possible, they turn round.
        """
        axes, is_central = np.eye(points.shape[1])[self.free], self.tolerance < ROUGHLY
        size = len(axes)
        step = shortened(_CENTRAL_STEP if is_central else _FORWARD_STEP, self.total)

        def around(ways: Array) -> Array:
            """The terms, a step away from each point in each of these ways."""
            moved = self.moved(points[:, None], step * ways * units[:, None])
            logs = self.logs(
                moved.reshape(-1, points.shape[1]),
                starts.repeat(len(ways)) if starts.size > 1 else starts,
            )
            return logs.reshape(len(points), len(ways), -1)

        ways = [axes, -axes] if is_central else [axes]
        logs = around(np.vstack([np.zeros(points.shape[1]), *ways]))
        here, after, before = logs[:, :1], logs[:, 1 : 1 + size], logs[:, 1 + size :]
        slopes = after - here
        if is_central:  # a step far too long may look level, unless it is seen from one side
            slopes = np.where(2 * here - after - before > _OVERSHOT, slopes, (after - before) / 2)
        if not (is_finite := np.isfinite(slopes)).all():
            if not is_central:
                is_at_an_edge = (~is_finite & np.isfinite(here)).any()
                before = around(-axes) if is_at_an_edge else after
            one_sided = np.where(np.isfinite(after), after - here, here - before)
            slopes = np.nan_to_num(np.where(is_finite, slopes, one_sided), posinf=0, neginf=0)
        scores = axes.T @ slopes if self.is_held.any() else slopes
        return np.vecdot(here[:, 0], self.shares(starts)), scores / step

    def slopes(self, scores: Array, starts: Array) -> Array:
        return np.asarray(np.vecdot(scores, self.shares(starts)[:, None]))

    def information(self, scores: Array, starts: Array = FIRST) -> Array:
        """The scores' mean outer product: a stand-in for the curvature that costs nothing more."""
        return np.asarray(scores * self.shares(starts)[:, None] @ scores.mT)

    def surveyed(self, points: Array, guess: Array | None = None) -> tuple[Array, Array, Array]:
        """The levels, the units, and the scores in those. Each point is a start of its own.

        A guess of the units gives scores, whose spread corrects it, until it is about right.
        """
        if guess is None:
            guess = np.where(self.is_bounded, 1.0, _FIRST_UNIT * self.modest_moves(points))
        units, live = np.array(np.broadcast_to(guess, points.shape)), np.arange(len(points))
        levels, scores = self.scores(points, units, live)
        for round_ in range(_UNIT_ROUNDS):
            if round_:
                levels[live], scores[live] = self.scores(points[live], units[live], live)
            factors = self.rescaling(points[live], units[live], scores[live], live)
            units[live] *= factors
            scores[live] *= factors[..., None]
            is_far_off = ~(np.abs(np.log(factors)) < np.log(_MOST_GROWTH) / 2).all(axis=1)
            if not (live := live[is_far_off & np.isfinite(levels[live])]).size:
                break
        return levels, units, scores

    def units_at(self, point: Array) -> Array:
        return np.asarray(self.surveyed(point[None])[1][0])

    def rescaling(self, points: Array, units: Array, scores: Array, starts: Array) -> Array:
        """The factors by which the units must change, to suit these scores."""
        mean, square = self.slopes(scores, starts), self.slopes(scores**2, starts)
        # Far from the optimum, the mean score is large and says nothing of the scale.
        spread = np.sqrt(np.where(square > 1.0001 * mean**2, square - mean**2, square))
        factors = np.fmin(1 / spread, _MOST_GROWTH).clip(1 / _MOST_GROWTH)
        # A unit has three limits: where there is no slope, rounding, and 1 in a logarithm.
        factors = np.where(spread > 0, factors, np.minimum(factors, self._widest_unit / units))
        factors = np.maximum(factors, _LEAST_UNIT * np.abs(points) / units)
        factors = np.where(self.is_bounded, np.minimum(factors, 1 / units), factors)
        return np.where(self.is_held, 1.0, factors)

    def surroundings(self, point: Array) -> Surroundings:
        counts = self.total * self.shares(FIRST)[0]
        return Surroundings(lambda moves: self.logs(point + moves), counts, self.total)

    def straightened(self, point: Array) -> Self:
        """With moves that part the names that go together, as a year's slope and intercept do.

        Far from the optimum any names may seem to, so it is only for a regression's unbounded ones.
        """
        if self.unbounded.size < 2 or not self.has_columns:
            return self
        names, plain = self.unbounded, self.unsheared()
        _, [units], scores = plain.surveyed(point[None])
        [information] = plain.information(scores[:, names])
        sizes = np.sqrt(np.diag(information))
        correlations = np.nan_to_num(information / np.outer(sizes, sizes), posinf=0, neginf=0)
        if np.linalg.eigvalsh(correlations)[0] > _NEARLY_DEPENDENT:
            return plain
        measure = partial(by_scores, plain.surroundings(point), _CENTRAL_STEP)
        axes = independent_axes(measure, np.diag(units)[names])
        return plain.along(axes.firm, names[axes.is_firm])

    def along(self, axes: Array, names: Array) -> Self:
        """With these directions for these names. Each may take along only the names before it."""
        shear = np.eye(len(self.charts))
        shear[names] = axes / axes[np.arange(names.size), names][:, None]
        return replace(self, shear=shear)
