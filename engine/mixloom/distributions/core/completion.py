"""Everything that a user's subclass leaves out, from the density or the masses that it gives.

Its bulk is found by a search (see `survey`). Tails are integrals of the density and sums of the
masses. The total must come to 1, which catches both a wrong formula and a peak that the search has
missed.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from mixloom.distributions.core.formulas import formula
from mixloom.distributions.generic import quantiles
from mixloom.distributions.generic.densities import where_died_out
from mixloom.distributions.generic.lattices import FUZZ, MAX_ATOMS, nearest_of, snap
from mixloom.distributions.generic.survey import bulk_on_grid, every_scale, outline_of_density
from mixloom.distributions.generic.tails import DensityTails, density_mass, integrated_tail
from mixloom.distributions.generic.whole_law import WholeLaw
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.routes.router import Route, by_formula
from mixloom.errors import NotFoundError, PluginError, warn_accuracy
from mixloom.numerics.arrays import (
    LAST_EXACT_INTEGER,
    Array,
    Function,
    log_complement,
    with_fallback,
)
from mixloom.numerics.estimates import EXACT, Estimate, total
from mixloom.numerics.integrals.series import sum_outwards
from mixloom.numerics.work import charge

_INTEGRAL_COST = 1000.0  # about the values of the density that one tail takes
_MARGIN = 4096  # atoms listed beyond the outermost peaks; past them, the masses only fall
_LOG_IRRELEVANT_PEAK = -100.0  # beside the highest
_ROUND_TRIP = 1e-11  # a quantile must give its tail back to a hundredth of the tolerance
_SMALLEST_FROM_SUBTRACTION = 1e-3  # below this, a tail that is 1 - something has lost three digits


class Completion:
    """`limits` is the support, and `atoms` are the law's own if it lists them."""

    def __init__(self, law: WholeLaw, limits: tuple[float, float], atoms: Array | None):
        self._law, self._limits, self._own_atoms = law, limits, atoms
        self._density, self._mass = (self._log_formula(kind) for kind in ("pdf", "pmf"))
        if not limits[0] <= limits[1]:
            raise PluginError(f"{type(law).__name__}.support must give the lower end first.")
        # Unless it lists its atoms, they are whole steps from the lower end.
        self._origin = limits[0] if np.isfinite(limits[0]) else 0.0
        self._checking = False

    def cost_of(self, kind: Kind) -> float:
        known = formula(self._law, kind) or formula(self._law, f"log{kind}")
        return self._law.point_cost * (1.0 if known else _INTEGRAL_COST)

    def routes(self, query: Query) -> Iterator[Route]:
        if not query.is_tail and "outline" in vars(self._law):  # numerics are at work on it
            self.check_total()
        for gives_log in (query.log, not query.log):
            name = f"log{query.kind}" if gives_log else query.kind
            if (given := formula(self._law, name)) is not None:
                yield Route("formula", partial(self._by_formula, given, gives_log, query))
        if not query.is_tail:
            self._require_a_formula()
            return
        self.check_total()
        if self._law.has_atoms:
            yield Route("sum of the masses", partial(self._with_atoms, query.kind))
        else:
            yield from self._density_tails.routes(query.kind)

    def outline(self) -> Outline:
        lower, upper = self._limits
        if self._density is None and self._mass is None:
            return Outline(lower, upper, float(np.clip(0, lower, upper)), 1.0)
        if self._density is None:
            centre, spread = bulk_on_grid(*self._scanned_atoms)
            return Outline(lower, upper, centre, spread)
        given = self._law.kinks
        kinks = np.array(given() if callable(given) else given, float, ndmin=1)
        grid = np.append(every_scale(lower, upper), kinks)
        return outline_of_density(self._density, self._limits, grid, kinks, self._law.short_text)

    def nearest_atom(self, x: Array) -> Array:
        if self._own_atoms is not None:
            return nearest_of(self._own_atoms, x)
        return np.asarray(self._origin + np.round(x - self._origin).clip(*self._step_limits))

    @cached_property
    def _step_limits(self) -> tuple[float, float]:
        """The support, in whole steps from the origin."""
        lower, upper = (end - self._origin for end in self._limits)
        return lower, np.floor(upper + FUZZ * (abs(self._origin) + abs(upper)))

    def invert(self, p: Array, from_above: bool) -> Array:
        """Quantiles by the law's formula, or by a search where that is missing or fails a check."""
        solve = partial(quantiles.solve, self._law, from_above=from_above)
        if (inverse := formula(self._law, "isf" if from_above else "ppf")) is None:
            return solve(p)
        x = inverse(p)
        x[~((x >= self._limits[0]) & (x <= self._limits[1]) & np.isfinite(x))] = np.nan
        if self._density is not None or self._mass is not None:
            tails: tuple[tuple[Kind, Array], ...] = (
                ("cdf", 1 - p if from_above else p),
                ("sf", p if from_above else 1 - p),
            )
            for kind, tail in tails:
                far = np.flatnonzero((tail < _SMALLEST_FROM_SUBTRACTION) & ~np.isnan(x))
                back = self._law.answer(kind, x[far], log=False).value
                x[far[~(np.abs(back / tail[far] - 1) < _ROUND_TRIP)]] = np.nan
        return with_fallback(x, solve, p)

    def check_total(self) -> None:
        """Warn unless the probabilities add up to 1. Adding them asks the law, which comes here."""
        self._require_a_formula()
        if self._checking:
            return
        self._checking = True
        try:
            mass = self._total
        finally:
            self._checking = False
        if abs(mass - 1) > self._law.rtol:
            warn_accuracy(
                f"The probabilities of {self._law.short_text()} add up to {mass:.10g}, not "
                "1. Check its formulas and its `support`, and list narrow peaks in `kinks`."
            )

    def _require_a_formula(self) -> None:
        if self._density is None and self._mass is None:
            raise PluginError(f"{type(self._law).__name__} must define pdf, logpdf or pmf.")

    def _log_formula(self, kind: Kind) -> Function | None:
        if (plain := formula(self._law, kind)) is None:
            return formula(self._law, f"log{kind}")
        return formula(self._law, f"log{kind}") or (lambda x: np.log(plain(x)))

    def _by_formula(self, given: Function, gives_log: bool, query: Query, x: Array) -> Answer:
        """The user's formula, which a discrete law is asked at its atoms only."""
        charge(x.size * self._law.point_cost)
        on_atom = None
        if query.kind == "pmf":
            on_atom = snap(self._law, x, abs(self._origin)) == self.nearest_atom(x)
        is_step_function = query.is_tail and not self._law.has_density

        def values() -> Array:
            if query.kind == "pmf":
                y = np.full(x.size, -np.inf if gives_log else 0.0)
                y[on_atom] = given(self.nearest_atom(x[on_atom]))
            else:
                y = given(self._atom_at_or_below(x) if is_step_function else x)
            if query.is_tail and not gives_log:
                y[self._has_lost_digits(y)] = np.nan
            if gives_log != query.log:
                y = np.log(y) if query.log else np.exp(y)
            return y

        found = by_formula(values, log=query.log)
        if not query.is_tail:
            self._settle(found, query, x)
        return found

    def _has_lost_digits(self, tails: Array) -> Array:
        """A small tail that is a multiple of 2**-53 came from a subtraction, or has underflowed."""
        if self._density is None and self._mass is None:
            return np.zeros(tails.size, bool)
        return np.asarray((tails < _SMALLEST_FROM_SUBTRACTION) & (tails * 2.0**54 % 1 == 0))

    def _settle(self, found: Answer, query: Query, x: Array) -> None:
        """Put 0 where the formula has overflowed after dying out."""
        log_f = self._density if query.kind == "pdf" else self._mass
        if log_f is None or not (odd := ~(found.value < np.inf)).any():
            return
        outline = self._law.outline  # at one of its points, an infinity may be a true pole
        rows = np.flatnonzero(odd & (np.isnan(found.value) | ~np.isin(x, outline.points)))
        bearings = outline.lower, outline.upper, outline.centre, outline.spread

        def probe(_: Array, points: Array) -> Array:
            flat = points.ravel() if query.kind == "pdf" else self.nearest_atom(points.ravel())
            return log_f(flat).reshape(points.shape)

        died_out, errors = where_died_out(probe, *np.broadcast_arrays(x[rows], *bearings))
        found.route = "formula"
        zeros = np.full(died_out.sum(), query.zero)
        found.patch(rows[died_out], Answer(zeros, errors[died_out], query.log, "formula"))

    def _atom_at_or_below(self, x: Array) -> Array:
        """Each x rounded down to the lattice. A law that lists its atoms has none, and x stays."""
        if self._own_atoms is not None:
            return x
        return np.asarray(
            np.floor(x - self._origin + FUZZ * (np.abs(x) + abs(self._origin))) + self._origin
        )

    @cached_property
    def _density_tails(self) -> DensityTails:
        return DensityTails(self._law)

    @cached_property
    def _total(self) -> float:
        """The whole probability, which counts as 1 if it is within its own error of that."""
        parts = []
        if self._law.has_atoms:
            _, below, above = self._listed
            parts.append(Estimate(np.logaddexp(below[:1], above[:1]), EXACT))
        if self._law.has_density:
            parts.append(density_mass(self._law, *self._limits))
        logs, error = total(parts)
        return 1.0 if abs(logs[0]) <= error.max() < 1 else float(np.exp(logs[0]))

    @cached_property
    def _scanned_atoms(self) -> tuple[Array, Array]:
        """Atoms at every scale, and their log masses."""
        assert self._mass is not None
        atoms = self._own_atoms
        if atoms is None:
            grid = every_scale(*self._limits)
            atoms = np.unique(self.nearest_atom(grid[np.abs(grid) < LAST_EXACT_INTEGER]))
        logs = self._mass(atoms)
        logs[~(logs < 1)] = -np.inf
        if not np.isfinite(logs).any():
            raise NotFoundError(f"{self._law.short_text()} has no mass at any atom that was tried.")
        return atoms, logs

    @cached_property
    def _listed(self) -> tuple[Array, Array, Array]:
        """Every atom across the peaks, and the log cdf and sf once 0, 1, 2, ... are passed."""
        atoms, logs = self._scanned_atoms
        outside = np.full(2, -np.inf)
        if self._own_atoms is None:
            padded = np.pad(np.where(logs < np.inf, logs, -np.inf), 1, constant_values=-np.inf)
            before, here, after = padded[:-2], padded[1:-1], padded[2:]
            is_peak = (here >= before) & (here >= after)
            peaks = np.flatnonzero(is_peak & (here > padded.max() + _LOG_IRRELEVANT_PEAK))
            beside = atoms.take([peaks[0] - 1, peaks[-1] + 1], mode="clip")
            first, last = self.nearest_atom(beside + np.array([-_MARGIN, _MARGIN]))
            if last - first > MAX_ATOMS:
                raise NotFoundError(
                    f"the peaks of {self._law.short_text()} span over {MAX_ATOMS:,} atoms. "
                    "Give it a `cdf` and an `sf`."
                )
            atoms = self.nearest_atom(first + np.arange(round(last - first) + 1))
            outside = self._beyond(np.array([first, last]), np.array([-1.0, 1.0])).log_value
        logs = self._law.answer("pmf", atoms).value
        below = np.logaddexp.accumulate(np.append(outside[0], logs))
        return atoms, below, np.logaddexp.accumulate(np.append(outside[1], logs[::-1]))[::-1]

    def _beyond(self, atoms: Array, step: Array) -> Estimate:
        """The mass past each atom, in the direction of its step."""
        first, last = self._step_limits
        place = np.round(atoms - self._origin)
        room = np.where(step > 0, last - place, place - first)
        return sum_outwards(lambda _, x: self._law.answer("pmf", x).value, atoms + step, step, room)

    def _atom_tail(self, kind: Kind, x: Array) -> Estimate:
        """The atoms' part of the cdf or sf: from the list, and beyond it by summing a series."""
        atoms, below, above = self._listed
        passed = np.searchsorted(atoms, snap(self._law, x, abs(self._origin)), side="right")
        found = Estimate((below if kind == "cdf" else above)[passed], np.zeros(x.size))
        if self._own_atoms is not None:
            return found
        whole = np.logaddexp(below[0], above[0])
        for step, far in ((-1.0, x < atoms[0]), (1.0, x > atoms[-1])):
            rows = np.flatnonzero(far)
            start = self._atom_at_or_below(x[rows]) + (1 if step < 0 else 0)
            outer = self._beyond(start, np.full(rows.size, step))
            if (step > 0) == (kind == "sf"):
                found.log_value[rows], found.error[rows] = outer
            else:
                found.log_value[rows] = whole + log_complement(outer.log_value - whole)
        return found

    def _with_atoms(self, kind: Kind, x: Array) -> Estimate:
        parts = [self._atom_tail(kind, x)]
        if self._law.has_density:
            parts.append(integrated_tail(self._law, kind, x.clip(*self._limits)))
        return total(parts)
