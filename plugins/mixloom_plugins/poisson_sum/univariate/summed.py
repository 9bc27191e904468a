"""What the laws of fixed and of random sums share: their atoms, and the points that need no sum."""

import numpy as np

from mixloom import Distribution
from mixloom.kit import FLOORS, Array, Estimate, Kind, Outline, is_nested, lattice_atoms
from mixloom_plugins.poisson_sum.terms.transform import SumTransform

LOG_FAINT = -40.0
"""Atoms of less weight are lost in the inversion integral's rounding."""


class Summed(Distribution):
    """A sum with a density, or on the integers. A subclass lists its routes, and sets these."""

    on_lattice: bool
    product: SumTransform
    discrete_part: tuple[float, Distribution]
    """Beside a density: the log probability that every term is on an atom, and the sum if so."""

    def find_outline(self) -> Outline:
        if is_nested(self) and (table := self.density_table(FLOORS[0])) is not None:
            return table.outline
        return self.product.outline

    def nearest_atom(self, x: Array) -> Array:
        if self.on_lattice:
            return np.clip(np.round(x), self.outline.lower, self.outline.upper)
        return self.discrete_part[1].nearest_atom(x)

    def list_atoms(self, tail: float) -> Array:
        if self.on_lattice:
            return lattice_atoms(self, tail)
        return self.discrete_part[1].list_atoms(tail) if self.has_atoms else np.empty(0)

    def _on_atoms(self, kind: Kind, x: Array) -> Estimate:
        """The share of a mass or a tail for which every term lands on an atom."""
        log_share, law = self.discrete_part
        return law.answer(kind, x).estimate().times(log_share)

    def _off_the_atoms(self, kind: Kind, x: Array) -> Estimate | None:
        """The tails below the first atom, and the mass between the points of a lattice."""
        logs = np.full(x.size, np.nan)
        if kind != "pmf":
            logs[x < self.outline.lower] = 0.0 if kind == "sf" else -np.inf
        elif self.on_lattice:
            logs[self.nearest_atom(x) != x] = -np.inf
        return None if np.isnan(logs).all() else Estimate(logs, np.zeros(x.size))
