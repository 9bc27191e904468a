"""What sums, products, random sums and compounds share: each is an average over an outer law.

Each point of each row is one average. It is a sum over the outer law's atoms, and an integral over
its density by `zooming`. That rule needs *bearings*: the integrand's limits, kinks and peaks. It
also gives each value u `mirrored`: as its distance from a chosen point, with all its digits.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixloom.distributions.generic.expectation import weighted
from mixloom.distributions.lists.bulk.base import (
    NOTHING,
    Bulk,
    ListedAtoms,
    Need,
    OneAtATime,
    either,
    in_full,
    side_by_side,
)
from mixloom.distributions.lists.bulk.leaves import at_a_point
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import EPS, Array, blocks
from mixloom.numerics.estimates import Estimate, total, total_along
from mixloom.numerics.integrals.zooming import (
    LOG_HOPELESS,
    TERMS_AT_ONCE,
    Bearings,
    integrate_smooth,
)

_MOST_COST = 3e6  # of one point: a single law answers sooner than that
_CELLS_AT_ONCE = 2**12  # averages; it bounds the memory
_FEWEST_ATOMS = 16  # the first try
_MOST_ATOMS = 2**13  # what needs more goes to its single law
_MOST_ATOMS_IN_A_SEARCH = 2**8  # it strays to values that are not worth more
_ATOMS_PER_WIDTH = 7  # so many of a bell-shaped count leave out 1e-6 of it
LOG_NEAR_UNDERFLOW = -600.0  # below this, the terms' own underflow may show in an average


def heaviest_atoms(laws: Bulk, size: int, count: int, need: Need) -> tuple[Array, Estimate, Array]:
    """For each of `size` laws: a row of about `count` atoms, their masses, and the log of the rest.

    A spare place is at 0, and has no mass.
    """
    places, log_rest = laws.atoms(count, need)
    is_spare = ~np.isfinite(places)
    places = in_full(np.where(is_spare, 0.0, places), (size, places.shape[1]))
    masses = either(is_spare, NOTHING, laws.estimate("pmf", places, need))
    return places, masses, in_full(log_rest, (size, 1))[:, 0]


def over_ever_more_atoms(
    sum_of_terms: Callable[[Array, int], tuple[Estimate, Array]],
    fewest: Array,
    most: int,
    tolerance: float,
    log_floor: float = -np.inf,
) -> Estimate:
    """Each average doubles its atoms, from its `fewest` on, until the rest are too light to matter.

    `sum_of_terms(some, count)` gives some of the averages over about so many atoms, and the share
    of each that the rest may have. One that is below the floor, but not 0, takes no more.
    """
    logs, errors = np.empty(fewest.size), np.empty(fewest.size)
    is_open, count = np.ones(fewest.size, bool), _FEWEST_ATOMS
    while is_open.any() and count <= most:
        live = np.flatnonzero(is_open & (fewest <= count))
        for block in blocks(live.size, TERMS_AT_ONCE // count):
            some = live[block]
            found, rest = sum_of_terms(some, count)
            logs[some], errors[some] = found.log_value, found.error + rest
            is_hopeless = (logs[some] < log_floor) & (logs[some] > -np.inf)
            is_open[some] = (rest > tolerance / 2) & ~is_hopeless
        count *= 2
    return Estimate(logs, errors)


@dataclass(eq=False)
class Average(Bulk):
    """A list of laws that are averages over `outer`. A subclass gives the inner value, `_given`."""

    outer: Bulk

    USUAL_NODES = 100
    """Of one average."""
    is_bumpy = False
    """Whether the integrand may have peaks beside those in its `_bearings`."""

    @abstractmethod
    def _given(self, kind: Kind, rows: Array, x: Array, u: Array, need: Need) -> Estimate:
        """The inner value at a column of points x, for each of the outer law's values in u."""

    def _bearings(self, kind: Kind, rows: Array, x: Array) -> Bearings:
        """For the integral over the outer law's density."""
        raise OneAtATime

    def _log_integrand(
        self, kind: Kind, rows: Array, x: Array, need: Need, u: Array, mirrored: Array | None
    ) -> Estimate:
        weight = self.outer.take(rows).estimate("pdf", u, need)
        return weighted(weight, self._given(kind, rows, x, u, need))

    def _needs_integral(self, kind: Kind) -> bool:
        """Whether the outer law's density adds to this kind of value."""
        return self.outer.has_density

    def _log_highest_density(self, rows: Array) -> Array | float:
        """A rough bound on the inner density at the outer law's atoms that are too rare to list."""
        return -np.inf

    @cached_property
    def cost(self) -> float:
        return self.USUAL_NODES * sum(part.cost for part in self.parts)

    def _estimate(self, kind: Kind, x: Array, need: Need) -> Estimate:
        if self.cost > _MOST_COST:
            raise OneAtATime
        shape = max(self.size, len(x)), x.shape[1]
        x, is_valid = in_full(x, shape), in_full(self.valid, shape)
        logs = np.where(np.isinf(x) & is_valid, at_a_point(kind, x, 0.0).log_value, np.nan)
        errors = np.zeros(shape)
        wanted = np.isfinite(x) & is_valid
        # Far tails of the parts are slow, and matter only if the whole is that small.
        for past_underflow in (False, True):
            rows, columns = np.nonzero(wanted)
            for block in blocks(rows.size, _CELLS_AT_ONCE):
                cells = rows[block], columns[block]
                asked = need._replace(past_underflow=past_underflow)
                logs[cells], errors[cells] = self._average(kind, cells[0], x[cells][:, None], asked)
            wanted &= (logs < LOG_NEAR_UNDERFLOW) & need.past_underflow & (kind in ("cdf", "sf"))
        return Estimate(logs if kind == "pdf" else np.minimum(logs, 0.0), errors)

    def _average(self, kind: Kind, rows: Array, x: Array, need: Need) -> Estimate:
        parts = [self._over_atoms(kind, rows, x, need)] if self.outer.has_atoms else []
        if self._needs_integral(kind):
            parts.append(self._over_density(kind, rows, x, need))
        return total(parts)

    def _over_density(self, kind: Kind, rows: Array, x: Array, need: Need) -> Estimate:
        def log_f(some: Array, u: Array, mirrored: Array | None) -> Estimate:
            return self._log_integrand(kind, rows[some], x[some], inner, u, mirrored)

        inner = need._replace(tolerance=need.tolerance / 4)
        bearings = self._bearings(kind, rows, x)
        logs, errors = integrate_smooth(
            log_f, bearings, need.tolerance, closely=self.is_bumpy, insists=need.insists
        )
        if kind == "pdf" and (is_zero := logs == -np.inf).any():
            # On an end, poles that meet can leave a limit which only the single law finds.
            is_on_an_end = (x == side_by_side([np.zeros((1, 1)), *self._ends(rows)])).any(axis=1)
            logs[is_zero & is_on_an_end] = np.nan
        # Far from 0, a narrow peak may fall between the floats.
        coarseness = np.abs(bearings.peaks) / np.where(bearings.widths > 0, bearings.widths, np.nan)
        return Estimate(logs, errors + EPS * np.fmax.reduce(coarseness, axis=1, initial=0.0))

    def _over_atoms(self, kind: Kind, rows: Array, x: Array, need: Need) -> Estimate:
        def sum_of_terms(some: Array, count: int) -> tuple[Estimate, Array]:
            return self._sum_of_terms(kind, rows[some], x[some], count, need)

        most = _MOST_ATOMS if need.insists else _MOST_ATOMS_IN_A_SEARCH
        fewest = np.zeros(rows.size)
        if self.outer.on_integers:
            fewest = np.fmin(_ATOMS_PER_WIDTH * self.outer.layout.take(rows).widths[:, 0], most)
        log_floor = -np.inf if need.insists else LOG_HOPELESS
        return over_ever_more_atoms(sum_of_terms, fewest, most, need.tolerance, log_floor)

    def _sum_of_terms(
        self, kind: Kind, rows: Array, x: Array, count: int, need: Need
    ) -> tuple[Estimate, Array]:
        """The averages over about `count` atoms, and the share that the other atoms may add."""
        distinct, back = np.unique(rows % self.outer.size, return_inverse=True)
        places, masses, log_rest = heaviest_atoms(
            self.outer.take(distinct), distinct.size, count, need
        )
        given = self._given(kind, rows, x, places[back], need)
        found = total_along(weighted(masses.take(back), given), axis=1)
        log_doubt = log_rest[back]
        if kind == "pdf":
            highest = np.fmax.reduce(given.log_value, axis=1)
            log_doubt = log_doubt + np.fmax(highest, self._log_highest_density(rows))
        is_certain = (log_doubt == -np.inf) | self._is_impossible(kind, rows, x, found.log_value)
        return found, np.where(is_certain, 0.0, np.exp(log_doubt - found.log_value))

    def _is_impossible(self, kind: Kind, rows: Array, x: Array, logs: Array) -> Array:
        """Which of these values are 0, and would be so with any number of atoms."""
        if not (is_zero := logs == -np.inf).any():
            return np.asarray(is_zero)
        lower, upper = self._ends(rows)
        is_outside = {
            "pdf": (x <= lower) | (x >= upper),
            "pmf": (x < lower) | (x > upper) | self._is_no_atom(rows, x),
            "cdf": x < lower if self.has_atoms else x <= lower,
            "sf": x >= upper,
        }[kind]
        return np.asarray(is_zero & is_outside[:, 0])

    def _ends(self, rows: Array) -> tuple[Array, Array]:
        return self.layout.take(rows)[:2]

    def _is_no_atom(self, rows: Array, x: Array) -> Array:
        return np.asarray((x % 1 != 0) & self.on_integers)

    def _nearest_atom(self, x: Array) -> Array:
        raise OneAtATime

    def _atoms(self, count: int, need: Need) -> ListedAtoms:
        raise OneAtATime
