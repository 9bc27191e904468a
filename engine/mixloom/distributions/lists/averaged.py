"""A list of compounds: each conditional is averaged over its latents, one inside another.

The integrand peaks where the conditional's own peak passes the point x, and bends where one of its
edges does, or where its formula has a corner. A coarse grid of latents brackets those places, and a
root search finds them.

The *known* values are the numbers of each row of the list, and then the latents taken so far. A
*name* is a place among those. `OneAtATime` is raised where each compound must be built alone.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mixloom.distributions.core.symbols import Recorded
from mixloom.distributions.functions.parts import NEGLIGIBLE
from mixloom.distributions.lists.bulk.averages import Average
from mixloom.distributions.lists.bulk.base import (
    Bulk,
    Layout,
    Need,
    OneAtATime,
    in_full,
    side_by_side,
)
from mixloom.distributions.lists.bulk.leaves import Members
from mixloom.distributions.lists.law_list import as_bulk
from mixloom.distributions.lists.template import Template
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import TINY, Array, as_rows
from mixloom.numerics.crossings import crossings
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.integrals.zooming import Bearings, spread_over
from mixloom.numerics.roots import first_crossing

_NARROW = 4.0  # a peak that moves by fewer widths between two of the grid cannot be stepped over
_SLOPE_STEP = 1 / 64  # of a cell of the grid, for the speed at which a peak moves
_FEW_ATOMS = 24  # of a discrete latent, at which the conditional is looked at
_OFF_THE_ATOMS = 0.3183  # any place that is no simple number
_ROUGHLY = Need(1e-3, past_underflow=False)  # enough to tell where the mixing mass lies


class Part(NamedTuple):
    """The conditional, or the law of a latent that depends on others."""

    template: Template
    picks: list[int]
    """Which of the values known so far the template takes."""

    def at(self, known: list[Array]) -> Bulk:
        """A law for each item of the known values, which broadcast."""
        if not self.template.is_vectorised:
            raise OneAtATime
        bulk: Bulk = as_bulk(self.template.at(*(known[k] for k in self.picks)))
        return bulk

    def has_saturated(self, known: list[Array]) -> Array:
        """Whether a parameter of each of those laws has overflowed, or has underflowed to 0."""
        values = self.template.at(*(known[k] for k in self.picks)).parameters()
        varied = values[(values != values[:, :1]).any(axis=1)]
        return np.asarray(((varied == 0) | ~np.isfinite(varied)).any(axis=0))

    def is_monotone(self, name: int, limits: tuple[float, float]) -> bool:
        structure = self.template.structure
        return name not in self.picks or structure.is_monotone(self.picks.index(name), limits)

    def may_change_its_kind(self, name: int) -> bool:
        """Whether it may have atoms along some stretch of that name, and none along another."""
        structure = self.template.structure
        return name in self.picks and structure.may_shrink_to_a_point(self.picks.index(name))

    def switches(self, name: int) -> list[Recorded]:
        """Numbers that pass 0 where the formula has a corner in that name."""
        return (
            self.template.structure.switches(self.picks.index(name)) if name in self.picks else []
        )

    def value_of(self, switch: Recorded, known: list[Array]) -> Array:
        return np.asarray(switch.replayed(self.template.symbols, [known[k] for k in self.picks]))

    def keeps_its_place(self) -> bool:
        """Whether it is surely one family, whose `loc` no name moves."""
        moved = map(self.template.structure.moved_by, range(len(self.picks)))
        return all(each is not None and "loc" not in each for each in moved)


class _Grid(NamedTuple):
    """A row of latents for each of these rows of the list, and the conditional at all of them."""

    rows: Array
    latents: Array
    laws: Bulk


class _Passes(NamedTuple):
    """The cells of a grid in which a sharp peak or an edge of the conditional passes a point."""

    point: Array
    row: Array
    x: Array
    feature: Array
    """Which peak or edge it is, of `feature_count`."""
    feature_count: int
    brackets: Array
    gaps: Array
    """Two rows each: the latents at the cell's ends, and the feature's distance from x there."""
    width: Array


@dataclass(eq=False)
class Averaged(Average):
    """The outer law is that of the next latent."""

    known: list[Array]
    """The numbers that the parts need: those of the rows, and then the latents before this one."""
    later: "list[Bulk | Part]"
    """The laws of the latents after this one."""
    conditional: Part

    def __post_init__(self) -> None:
        self._last_grid: _Grid | None = None
        # Otherwise the conditional at one latent shows what it is at almost all.
        if any(part.may_change_its_kind(len(self.known)) for part in self._formulas):
            raise OneAtATime

    @property
    def _formulas(self) -> list[Part]:
        return [self.conditional, *(each for each in self.later if not isinstance(each, Bulk))]

    def _at(self, rows: Array, latents: Array) -> Bulk:
        """A law for each of the latents, which have a row for each of `rows`."""
        known = self._known(rows, latents)
        if not self.later:
            return self.conditional.at(known)
        known = [in_full(each, latents.shape).reshape(-1, 1) for each in known]
        repeated = rows.repeat(latents.shape[1])
        first, *rest = (x.take(repeated) if isinstance(x, Bulk) else x for x in self.later)
        return Averaged(
            first if isinstance(first, Bulk) else first.at(known), known, rest, self.conditional
        )

    def _known(self, rows: Array, latents: Array) -> list[Array]:
        return [*(each[rows] if len(each) > 1 else each for each in self.known), latents]

    def _given(self, kind: Kind, rows: Array, x: Array, u: Array, need: Need) -> Estimate:
        return self._at(rows, u).estimate(kind, x.repeat(u.shape[1], axis=0), need).reshape(u.shape)

    def _grid(self, rows: Array) -> _Grid:
        mixing = self.outer.take(rows)
        if mixing.has_density:
            lower, upper, _, peaks, widths = self.outer.layout.take(rows)
            main = np.arange(rows.size), np.nanargmax(np.nan_to_num(widths), axis=1)
            latents = spread_over(
                lower[:, 0], upper[:, 0], peaks[main], widths[main], closely=self.is_bumpy
            )
        else:
            places = mixing.atoms(_FEW_ATOMS, _ROUGHLY).places
            latents = in_full(
                np.where(np.isnan(places), places[:, :1], places), (rows.size, places.shape[1])
            )
        return _Grid(rows, latents, self._at(rows, latents))

    @cached_property
    def _typical(self) -> Bulk:
        """The conditional on the mixing law's main peak, or on a few of its atoms."""
        rows = np.arange(self.size)
        if not self.outer.has_density:
            return self._grid(rows).laws
        _, upper, _, peaks, widths = self.outer.layout.take(rows)
        # A little aside, since norm(0, abs(z)) does not exist on the peak itself.
        aside = np.minimum(widths[:, :1], upper - peaks[:, :1]) * _OFF_THE_ATOMS / 4
        return self._at(rows, peaks[:, :1] + aside)

    @cached_property
    def has_density(self) -> bool:
        return self._typical.has_density

    @cached_property
    def has_atoms(self) -> bool:
        """Where the conditional does not exist on an atom of the latent, it may be a point."""
        if not self.outer.has_atoms:
            return self._typical.has_atoms
        return self.outer.has_density or self._typical.has_atoms or not self._typical.valid.all()

    @cached_property
    def on_integers(self) -> bool:
        laws = self._typical
        return isinstance(laws, Members) and laws.on_integers and self.conditional.keeps_its_place()

    @cached_property
    def valid(self) -> Array:
        exists = in_full(self._typical.valid, (self._typical.size, 1))
        by_row = exists.reshape(min(len(exists), self.size), -1)
        return np.asarray(self._valid_parts() & by_row.any(axis=1, keepdims=True))

    @cached_property
    def cost(self) -> float:
        return self.USUAL_NODES * (self.outer.cost + self._typical.cost)

    @cached_property
    def is_bumpy(self) -> bool:  # type: ignore[override]
        """Unless the formulas prove that no parameter turns back as the latent rises."""
        layout, name = self.outer.layout, len(self.known)
        limits = float(np.nanmin(layout.lower)), float(np.nanmax(layout.upper))
        return not all(part.is_monotone(name, limits) for part in self._formulas)

    def _over_density(self, kind: Kind, rows: Array, x: Array, need: Need) -> Estimate:
        logs, errors = super()._over_density(kind, rows, x, need)
        distinct, back = np.unique(rows, return_inverse=True)
        errors[self._is_often_undefined(distinct)[back]] = 1.0
        if not self.has_density and (is_zero := logs == -np.inf).any():
            # A discrete law's ends are not followed, so it may have mass where no node lies.
            logs[is_zero & ~self._is_impossible(kind, rows, x, logs)] = np.nan
        return Estimate(logs, errors)

    def _is_often_undefined(self, rows: Array) -> Array:
        """Then the single law says what is wrong with the model."""
        _, latents, laws = self._kept_grid(rows)
        if laws.valid.all():
            return np.zeros(rows.size, bool)
        densities = self.outer.take(rows).estimate("pdf", latents, _ROUGHLY).log_value
        is_missing = ~in_full(laws.valid, (latents.size, 1)).reshape(latents.shape)
        is_missing &= densities + np.log(np.gradient(latents, axis=1)) > np.log(NEGLIGIBLE)
        if is_missing.any() and not self.later:
            has_saturated = self.conditional.has_saturated(self._known(rows, latents))
            is_missing &= ~has_saturated.reshape(latents.shape)
        return np.asarray(is_missing.any(axis=1))

    def _kept_grid(self, rows: Array) -> _Grid:
        """The last one is kept, since each block of points asks for it several times."""
        if self._last_grid is None or not np.array_equal(self._last_grid.rows, rows):
            self._last_grid = self._grid(rows)
        return self._last_grid

    def _bearings(self, kind: Kind, rows: Array, x: Array) -> Bearings:
        passes = self._passes(rows, x)
        found = self._located(passes) if passes.point.size else (np.empty(0), np.empty(0))
        places, spans = (as_rows(passes.point, each, rows.size) for each in found)
        places, spans = (np.where(np.isfinite(each), each, np.nan) for each in (places, spans))
        mixing = self.outer.layout.take(rows)
        edges = side_by_side(
            [mixing.edges, self._corners(rows), np.where(spans > 0, np.nan, places)]
        )
        return Bearings(
            np.fmin(np.fmax(edges, mixing.lower), mixing.upper),
            side_by_side([mixing.peaks, places]),
            side_by_side([mixing.widths, spans]),
        )

    def _corners(self, rows: Array) -> Array:
        """The latents at which the conditional's formula has a corner or a step."""
        distinct, back = np.unique(rows, return_inverse=True)

        def value(switch: Recorded, some: Array, latents: Array) -> Array:
            known = self._known(distinct[some.ravel()], latents.reshape(some.size, -1))
            return self.conditional.value_of(switch, known).reshape(latents.shape)

        found = [np.empty((distinct.size, 0))]
        for switch in [] if self.later else self.conditional.switches(len(self.known)):
            passes = crossings(partial(value, switch), self._kept_grid(distinct).latents)
            found.append(as_rows(*passes, distinct.size))
        return np.hstack(found)[back]

    def _passes(self, rows: Array, x: Array) -> _Passes:
        distinct, back = np.unique(rows, return_inverse=True)
        _, latents, laws = self._kept_grid(distinct)
        self._check_that_atoms_stay(latents, laws)
        # These have an axis for the distinct rows, one for the grid, and one for the features.
        places, widths = (y.reshape(*latents.shape, -1) for y in self._features(laws, latents.size))
        narrowest = np.fmin(widths[:, 1:], widths[:, :-1])  # 0 for an edge
        is_sharp = np.abs(np.diff(places, axis=1)) > _NARROW * narrowest
        moving = np.flatnonzero(is_sharp.any(axis=(0, 1)))
        has_passed = places[..., moving][back] >= x[..., None]
        crosses = (has_passed[:, 1:] != has_passed[:, :-1]) & is_sharp[..., moving][back]
        point, cell, feature = np.nonzero(crosses)
        own, feature, sides = back[point], moving[feature], np.array([cell, cell + 1])
        return _Passes(
            point=point,
            row=rows[point],
            x=x[point, 0],
            feature=feature,
            feature_count=places.shape[2],
            brackets=latents[own, sides],
            gaps=places[own, sides, feature] - x[point, 0],
            width=narrowest[own, cell, feature],
        )

    def _located(self, passes: _Passes) -> tuple[Array, Array]:
        """The latent of each pass, and the width of the peak that it gives the integrand."""

        def gap_and_width(which: Array, latents: Array) -> tuple[Array, Array]:
            laws = self._at(passes.row[which], latents[:, None])
            places, widths = self._features(laws, which.size)
            if places.shape[1] != passes.feature_count:
                raise OneAtATime
            own = np.arange(which.size), passes.feature[which]
            return places[own] - passes.x[which], widths[own]

        (lower, upper), (before, after) = passes.brackets, passes.gaps
        sign = np.sign(after - before)
        latents = first_crossing(
            lambda which, at: sign[which] * gap_and_width(which, at)[0],
            lower,
            upper,
            values=(sign * before, sign * after),
            ftol=np.maximum(passes.width / 2, TINY),
        )
        size = np.abs(latents) + self.outer.layout.take(passes.row).widths[:, 0]
        step = _SLOPE_STEP * np.minimum(upper - lower, size)
        moved, width = gap_and_width(np.arange(latents.size), latents + step)
        return latents, width * step / np.abs(moved)

    def _features(self, laws: Bulk, count: int) -> tuple[Array, Array]:
        """A row for each law with its peaks and its edges, and one with their widths."""
        layout = laws.layout.take(np.arange(count))
        edges = layout.edges if laws.has_density else layout.edges[:, :0]
        features = np.where(laws.valid, np.hstack([layout.peaks, edges]), np.nan)
        return features, np.hstack([layout.widths, np.zeros(edges.shape)])

    def _check_that_atoms_stay(self, latents: Array, laws: Bulk) -> None:
        """Atoms that move with a continuous latent become a density, which no average shows."""
        if laws.has_atoms and not (
            isinstance(laws, Members) and self.conditional.keeps_its_place()
        ):
            probes = np.array([[-1e6, 1.0, 1e6]]) * _OFF_THE_ATOMS
            atoms = in_full(laws.nearest_atom(probes), (latents.size, probes.size))
            atoms = np.where(laws.valid, atoms % 1, np.nan).reshape(*latents.shape, -1)
            if (np.fmax.reduce(atoms, axis=1) > np.fmin.reduce(atoms, axis=1)).any():
                raise OneAtATime

    def _ends(self, rows: Array) -> tuple[Array, Array]:
        """An end that moves at all counts as having no limit."""
        if self.outer.has_atoms:
            return np.full((rows.size, 1), -np.inf), np.full((rows.size, 1), np.inf)
        distinct, back = np.unique(rows, return_inverse=True)
        _, latents, laws = self._kept_grid(distinct)
        layout = laws.layout.take(np.arange(latents.size))
        lower, upper = (np.where(laws.valid, x, np.nan).reshape(latents.shape) for x in layout[:2])
        return -self._fixed_upper_end(-lower)[back], self._fixed_upper_end(upper)[back]

    def _fixed_upper_end(self, ends: Array) -> Array:
        """A few on the grid may fall short of it, where a parameter has rounded onto a limit."""
        end = np.fmax.reduce(ends, axis=1, keepdims=True)
        stays = (ends == end).mean(axis=1, keepdims=True) > 0.5
        stays &= ends[:, [ends.shape[1] // 2]] == end
        return np.where(stays & (not self.is_bumpy), end, np.inf)

    @cached_property
    def layout(self) -> Layout:
        if self.outer.has_atoms and self.has_density:
            raise OneAtATime  # each atom gives a peak of its own
        rows = np.arange(self.size)
        lower, upper, _, peaks, widths = self.outer.layout.take(rows)
        step = np.minimum(widths, np.minimum(peaks - lower, upper - peaks)) / 2

        def layout_at(latents: Array) -> Layout:
            laws = self._at(rows, latents if self.outer.has_density else np.round(latents))
            return laws.layout.take(np.arange(peaks.size))

        # Each peak of the mixing law gives one, whose width includes how far the conditional moves.
        first, second = layout_at(peaks - step), layout_at(peaks + step)
        centres = (first.peaks + second.peaks) / 2
        spreads = np.hypot(np.maximum(first.widths, second.widths), second.peaks - first.peaks)
        kinks = np.where(first.edges == second.edges, first.edges, np.nan)
        return Layout(
            *self._ends(rows), *(each.reshape(self.size, -1) for each in (kinks, centres, spreads))
        )

    def _nearest_atom(self, x: Array) -> Array:
        if self.outer.has_atoms:
            raise OneAtATime
        return self._typical.nearest_atom(x)
