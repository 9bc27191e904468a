"""A law conditioned on an interval. Each probability is a ratio of two of the whole law's."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.basic.atoms import Atoms, Never
from mixloom.distributions.basic.tabulated import at_floor
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.lattices import FUZZ, MAX_ATOMS, lattice_atoms, nearest_of
from mixloom.distributions.generic.tails import mass_between
from mixloom.distributions.mixtures.mixture import Mixture, leaves
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Kind, Query
from mixloom.distributions.routes.router import Route
from mixloom.distributions.routes.supervision import supervised
from mixloom.distributions.tables.of_laws import table_from_values
from mixloom.distributions.tables.table import FLOORS, DensityTable
from mixloom.errors import ModelError, number_text
from mixloom.numerics.arrays import EPS, HUGE, LOG_TINY, TINY, Array, as_number, log_sum
from mixloom.numerics.estimates import Estimate, total, with_inner_error
from mixloom.numerics.roots import first_crossing

_MASSES_PER_POINT = 4  # a tail takes this many of the whole law's
_TABLE_TOLERANCE = 2e-12  # a difference of two tails may have lost four digits
_LOG_FAR_OUT = -30.0  # an interval with less mass may lie beyond the atoms that the law lists
_SPARE_DEPTH = 5.0  # a table neglects so many e-folds less than its floor says
_LEAST_ACCEPTANCE = 0.05  # below this, inversion is quicker than rejecting draws
_MOST_DRAWS_AT_ONCE = 2**22  # bounds the memory


def truncate(law: Distribution, lower: float, upper: float) -> Distribution:
    """`law` given lower <= X <= upper."""
    lower, upper = as_number(lower, "truncate: lower"), as_number(upper, "truncate: upper")
    if lower > upper:
        raise ModelError(f"truncate: lower ({lower:g}) must not exceed upper ({upper:g}).")
    with np.errstate(all="ignore"):
        if isinstance(law, Never) and upper == np.inf:
            return law
        if isinstance(law, Atoms):
            if (inside := (law.nodes >= lower) & (law.nodes <= upper)).any():
                return Atoms(law.nodes[inside], law.weights[inside])
        elif isinstance(law, Mixture) and _has_steps(law):
            # By parts, so that atoms and gaps keep the exact treatment that a mixture gives them.
            weights, parts = zip(*leaves(law), strict=True)
            logs = np.log(weights) + [_log_mass(part, lower, upper) for part in parts]
            if (kept := np.flatnonzero(logs > -np.inf)).size:
                cut = [truncate(parts[index], lower, upper) for index in kept]
                return Mixture(cut, np.exp(logs[kept] - log_sum(logs)))
        elif isinstance(law, Truncated):
            if max(lower, law.lower) <= min(upper, law.upper):
                return truncate(law.of, max(lower, law.lower), min(upper, law.upper))
        elif (whole := Truncated(law, lower, upper)).log_mass != -np.inf:
            return whole
    raise ModelError(f"truncate: {law!r} has no probability between {lower:g} and {upper:g}.")


def _has_steps(law: Mixture) -> bool:
    """Whether it has atoms, or parts that end or bend inside it."""
    return law.has_atoms or bool(law.outline.kinks.size)


def _mass(law: Distribution, lower: float, upper: Array) -> Estimate:
    """P(lower <= X <= upper)."""
    start = np.array([lower])
    inside = mass_between(law, start, upper)
    return total([inside, law.answer("pmf", start).estimate()]) if law.has_atoms else inside


def _whole_mass(law: Distribution, lower: float, upper: float) -> Estimate:
    """Within a budget of work. Its error passes into every answer of the truncated law."""

    def ask(law: Distribution) -> Array:
        return _mass(law, lower, np.array([upper])).checked("A probability", law.rtol)

    logs, error = with_inner_error(lambda: supervised(law, "mass", 1, ask, np.full(1, np.nan)))
    return Estimate(logs, np.asarray(error))


def _log_mass(law: Distribution, lower: float, upper: float) -> float:
    found = _whole_mass(law, lower, upper)
    return float(found.checked("A probability", law.rtol if found.error else 0.0)[0])


@storable("truncated")
class Truncated(Distribution):
    def __init__(self, of: Distribution, lower: float, upper: float) -> None:
        self.of, self.lower, self.upper = of, lower, upper
        self.has_atoms, self.has_density = of.has_atoms, of.has_density
        if of.has_atoms and of.has_density:
            with np.errstate(all="ignore"):
                self.has_atoms = bool(self._inside(of.list_atoms(TINY)).size)
        self.point_cost = _MASSES_PER_POINT * of.point_cost
        self._made_of(of)
        self.table_tolerance = max(of.table_tolerance, _TABLE_TOLERANCE)
        self._total = _whole_mass(of, lower, upper)
        self.log_mass = float(self._total.log_value[0])

    @cached_property
    def rtol(self) -> float:  # type: ignore[override]
        return self.of.rtol

    def __repr__(self) -> str:
        return f"truncate({self.of!r}, {number_text(self.lower)}, {number_text(self.upper)})"

    @cached_property
    def _limits(self) -> tuple[float, float]:
        """Wide enough to take in any atom that a limit misses by rounding alone."""
        limits = np.array([self.lower, self.upper])
        atoms = limits.copy()
        if self.of.has_atoms:
            with np.errstate(all="ignore"):
                is_on = self.of.answer("pmf", limits).value > -np.inf
                atoms[is_on] = self.of.nearest_atom(limits[is_on])
        return min(self.lower, atoms[0]), max(self.upper, atoms[1])

    def _inside(self, x: Array) -> Array:
        return np.asarray(x[(x >= self._limits[0]) & (x <= self._limits[1])])

    def find_outline(self) -> Outline:
        whole = self.of.outline
        lower, upper = max(whole.lower, self._limits[0]), min(whole.upper, self._limits[1])
        if not self.has_density:
            lower, upper = self._atom_inside(lower, upper), self._atom_inside(upper, lower)
        spread = min(whole.spread, (upper - lower) / 2) or whole.spread
        centre = float(np.clip(whole.centre, lower, upper))
        if centre in (lower, upper) and self.has_density:
            # Far in a tail, the density falls off over a length of its own.
            decay = np.exp(self.log_mass - self.of.answer("pdf", np.array([centre])).value[0])
            spread = min(float(decay), (upper - lower) / 2) if 0 < decay < np.inf else spread
            centre += spread if centre == lower else -spread
        places = whole.kinks, whole.marks
        kinks, marks = (each[(each > lower) & (each < upper)] for each in places)
        return Outline(lower, upper, centre, spread, kinks, marks)

    def _atom_inside(self, end: float, other: float) -> float:
        """The first atom met on the way from one end of the interval to the other."""
        if np.isinf(end):
            return end
        sign = 1.0 if other >= end else -1.0

        def found(_: Array, distance: Array) -> Array:
            gap = sign * (self.of.nearest_atom(end + sign * distance) - end)
            return np.where(gap >= -FUZZ * abs(end), np.inf, -np.inf)

        reach = np.array([min(abs(other - end), HUGE)])
        distance = first_crossing(found, np.zeros(1), reach) * (found(reach, np.zeros(1)) < 0)
        return float(self.of.nearest_atom(end + sign * distance)[0])

    def routes_for(self, query: Query) -> Iterator[Route]:
        # A ratio of two tiny masses keeps the rounding of their large logarithms.
        error = self._total.error.max() + 4 * EPS * max(-self.log_mass + LOG_TINY, 0)
        share = Estimate(np.asarray(-self.log_mass), np.asarray(error))
        yield Route("ratio of masses", lambda x: self._unnormalised(query.kind, x).times(share))

    def _tabulate(self, floor: float) -> DensityTable | None:
        """The whole law's table must reach further down, by the share that is cut away."""
        deep_enough = (each for each in FLOORS if each <= floor + self.log_mass + _SPARE_DEPTH)
        whole = at_floor(self.of, next(deep_enough, FLOORS[-1]))
        return table_from_values(Truncated(whole, self.lower, self.upper), floor)

    def _unnormalised(self, kind: Kind, x: Array) -> Estimate:
        first, last = self._limits
        below = x < first
        if kind == "sf":
            logs, errors = mass_between(self.of, x, np.array([self.upper]))
            return Estimate(np.where(below, self.log_mass, logs), errors)
        if kind == "cdf":
            (logs, errors), outside = _mass(self.of, self.lower, x), below
        else:
            (logs, errors), outside = self.of.answer(kind, x).estimate(), below | (x > last)
        errors = np.where(outside, 0.0, errors) if errors.ndim else errors
        return Estimate(np.where(outside, -np.inf, logs), errors)

    def nearest_atom(self, x: Array) -> Array:
        atoms = self.of.nearest_atom(x.clip(*self._limits))
        if not self.has_density:  # then its ends are atoms
            return np.asarray(np.clip(atoms, *self.outline[:2]))
        if (outside := (atoms < self._limits[0]) | (atoms > self._limits[1])).any():
            atoms[outside] = nearest_of(self.list_atoms(TINY), x[outside])
        return atoms

    def list_atoms(self, tail: float) -> Array:
        if not self.has_atoms:
            return np.empty(0)
        atoms = self.of.list_atoms(max(tail * np.exp(self.log_mass), TINY))
        gaps = np.diff(atoms)
        may_be_short = self.log_mass < _LOG_FAR_OUT or atoms.size > MAX_ATOMS / 4
        if may_be_short and np.allclose(gaps, gaps[0]):
            return lattice_atoms(self, tail, gaps[0])
        return self._inside(atoms)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        if self.log_mass < np.log(_LEAST_ACCEPTANCE):
            return super()._rvs(count, generator)
        kept = np.empty(0)
        at_once = min(int(count / np.exp(self.log_mass)) + 16, _MOST_DRAWS_AT_ONCE)
        while kept.size < count:
            kept = np.append(kept, self._inside(self.of.rvs(at_once, generator)))
        return kept[:count]

    def standard_form(self) -> tuple[Distribution, float, float]:
        base, factor, offset = self.of.standard_form()
        if base is self.of or self.of.has_atoms:
            return self, 1.0, 0.0
        ends = sorted((end - offset) / factor for end in (self.lower, self.upper))
        return Truncated(base, ends[0], ends[1]), factor, offset

    def _state(self) -> dict[str, Any]:
        return {"of": self.of, "lower": self.lower, "upper": self.upper}
