"""A law conditioned on an interval."""

from typing import Any

import numpy as np

from mixloom.distributions.core.atoms import Atoms
from mixloom.distributions.core.base import Distribution, Kind, Outline
from mixloom.distributions.generic import fallbacks
from mixloom.distributions.mixtures.mixture import Mixture
from mixloom.distributions.parametric.member import MAX_ATOMS, lattice_atoms, number_text
from mixloom.errors import ModelError
from mixloom.numerics.arrays import Array, as_number, log_sum
from mixloom.numerics.roots import first_crossing
from mixloom.storage import storable


def truncate(law: Distribution, lower: float, upper: float) -> Distribution:
    """`law` given lower <= X <= upper."""
    lower, upper = as_number(lower, "truncate: lower"), as_number(upper, "truncate: upper")
    if lower > upper:
        raise ModelError(f"truncate: lower ({lower:g}) must not exceed upper ({upper:g}).")
    with np.errstate(all="ignore"):
        if isinstance(law, Atoms):
            if (inside := (law.nodes >= lower) & (law.nodes <= upper)).any():
                return Atoms(law.nodes[inside], law.weights[inside])
        elif isinstance(law, Mixture) and (law.has_atoms or law.outline.kinks.size):
            # By parts, so that atoms and gaps keep the exact treatment that a mixture gives them.
            logs = np.log(law.weights) + [_log_mass(c, lower, upper) for c in law.components]
            if (kept := np.flatnonzero(logs > -np.inf)).size:
                parts = [truncate(law.components[index], lower, upper) for index in kept]
                return Mixture(parts, np.exp(logs[kept] - log_sum(logs)))
        elif _log_mass(law, lower, upper) > -np.inf:
            return Truncated(law, lower, upper)
    raise ModelError(f"truncate: {law!r} has no probability between {lower:g} and {upper:g}.")


def _log_mass(law: Distribution, lower: float, upper: float) -> float:
    ends = np.array([lower]), np.array([upper])
    return float(np.logaddexp(fallbacks.log_mass(law, *ends), law._at("pmf", ends[0]))[0])


@storable("truncated")
class Truncated(Distribution):
    def __init__(self, of: Distribution, lower: float, upper: float) -> None:
        self._of, self._lower, self._upper = of, lower, upper
        self.has_atoms, self.has_density = of.has_atoms, of.has_density
        self.point_cost, self.table_tolerance = 4 * of.point_cost, max(of.table_tolerance, 2e-12)
        with np.errstate(all="ignore"):
            self.log_total = _log_mass(of, lower, upper)

    def __repr__(self) -> str:
        return f"truncate({self._of!r}, {number_text(self._lower)}, {number_text(self._upper)})"

    def _describe(self) -> Outline:
        whole = self._of.outline
        lower, upper = max(whole.lower, self._lower), min(whole.upper, self._upper)
        if not self.has_density:
            lower, upper = self._atom_inside(lower, upper), self._atom_inside(upper, lower)
        spread = min(whole.spread, (upper - lower) / 2) or whole.spread
        centre = float(np.clip(whole.centre, lower, upper))
        if centre in (lower, upper) and self.has_density:
            # Far in a tail, the density falls off over a length of its own.
            decay = np.exp(self.log_total - self._of._at("pdf", np.array([centre]))[0])
            spread = min(float(decay), (upper - lower) / 2) if 0 < decay < np.inf else spread
            centre += spread if centre == lower else -spread
        kinks, marks = (each[(each > lower) & (each < upper)] for each in whole[4:])
        return Outline(lower, upper, centre, spread, kinks, marks)

    def _atom_inside(self, end: float, other: float) -> float:
        """The first atom met on the way from one end of the interval to the other."""
        if np.isinf(end):
            return end
        sign = 1.0 if other >= end else -1.0

        def found(_: Array, distance: Array) -> Array:
            gap = sign * (self._of.nearest_atom(end + sign * distance) - end)
            return np.where(gap >= -1e-15 * abs(end), np.inf, -np.inf)

        reach = np.array([min(abs(other - end), 1e300)])
        distance = first_crossing(found, np.zeros(1), reach) * (found(reach, np.zeros(1)) < 0)
        return float(self._of.nearest_atom(end + sign * distance)[0])

    def _log(self, kind: Kind, x: Array) -> Array:
        lower, upper = np.array([self._lower]), np.array([self._upper])
        if kind in ("pdf", "pmf"):
            logs = np.where((x >= lower) & (x <= upper), self._of._at(kind, x), -np.inf)
        elif kind == "sf":
            logs = np.where(x < lower, self.log_total, fallbacks.log_mass(self._of, x, upper))
        else:
            logs = np.logaddexp(fallbacks.log_mass(self._of, lower, x), self._of._at("pmf", lower))
            logs[x < lower] = -np.inf
        return logs - self.log_total

    def nearest_atom(self, x: Array) -> Array:
        return np.asarray(np.clip(self._of.nearest_atom(x), *self.outline[:2]))

    def list_atoms(self, tail: float) -> Array:
        atoms = self._of.list_atoms(max(tail * np.exp(self.log_total), 1e-300))
        inside = atoms[(atoms >= self._lower) & (atoms <= self._upper)]
        gaps = np.diff(atoms)
        if (self.log_total < -30 or atoms.size > MAX_ATOMS / 4) and np.allclose(gaps, gaps[0]):
            return lattice_atoms(self, tail, gaps[0])
        return np.asarray(inside)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        if self.log_total < np.log(0.05):
            return super()._rvs(count, generator)
        kept = np.empty(0)
        while kept.size < count:
            draws = self._of._rvs(min(int(count / np.exp(self.log_total)) + 16, 2**22), generator)
            kept = np.append(kept, draws[(draws >= self._lower) & (draws <= self._upper)])
        return kept[:count]

    def standard_form(self) -> tuple[Distribution, float, float]:
        base, factor, offset = self._of.standard_form()
        if base is self._of or self.has_atoms:
            return self, 1.0, 0.0
        ends = sorted((end - offset) / factor for end in (self._lower, self._upper))
        return Truncated(base, ends[0], ends[1]), factor, offset

    def _state(self) -> dict[str, Any]:
        return {"of": self._of, "lower": self._lower, "upper": self._upper}
