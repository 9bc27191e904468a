"""A law on finitely many points."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom.datatypes.storage import storable
from mixloom.distributions.basic.weights import choose, normalised, weighted_bulk
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.lattices import nearest_of
from mixloom.distributions.outline import FAR_FROM_ZERO, Outline
from mixloom.distributions.routes.answers import Answer, Query
from mixloom.distributions.routes.router import Route
from mixloom.errors import ModelError, number_text
from mixloom.numerics.arrays import Array, as_numbers, running_sums
from mixloom.numerics.estimates import EXACT
from mixloom.numerics.simple_fractions import ROUNDING, tidied


@storable("atoms")
class Atoms(Distribution):
    """A law on the `nodes`, which are distinct and rising, with the probabilities `weights`."""

    has_atoms, has_density = True, False

    @staticmethod
    def at(value: float) -> "Atoms":
        """One point, which may be infinity."""
        return Never() if value == np.inf else Atoms([value])

    def __init__(self, values: ArrayLike, weights: ArrayLike | None = None) -> None:
        values = as_numbers(values, "values")
        if values.ndim != 1 or not values.size:
            raise ModelError("values must be a list of one or more numbers.")
        if not (finite := np.isfinite(values)).all():
            row = int(np.argmin(finite))
            raise ModelError(f"values must be finite, not {values[row]} (row {row + 1}).")
        nodes, back = np.unique(values, return_inverse=True)
        if weights is None:
            masses: Array = np.bincount(back)
        else:
            masses = np.bincount(back, normalised(weights, values.size))
        self.nodes, masses = nodes[masses > 0] + 0.0, masses[masses > 0]  # -0.0 becomes 0.0
        self.weights = normalised(masses, masses.size)
        below, above = running_sums(masses), running_sums(masses[::-1])  # each from its own end
        self._below = np.append(0.0, below / below[-1])
        self._above = np.append(above[::-1] / above[-1], 0.0)

    def __repr__(self) -> str:
        if self.nodes.size == 1:
            return f"point({number_text(self.nodes[0])})"
        return f"<{self.nodes.size} atoms from {self.nodes[0]:g} to {self.nodes[-1]:g}>"

    def find_outline(self) -> Outline:
        centre, spread = weighted_bulk(self.nodes, np.zeros(self.nodes.size), self.weights)
        lower, upper = float(self.nodes[0]), float(self.nodes[-1])
        return Outline(lower, upper, centre, spread or upper - lower or abs(centre) or 1.0)

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("sum of the masses", partial(self._look_up, query))

    def _look_up(self, query: Query, x: Array) -> Answer:
        passed = np.searchsorted(self.nodes, x, side="right")
        if query.kind == "pmf":
            values = np.where(self.nodes[passed - 1] == x, self.weights[passed - 1], 0.0)
        else:
            values = (self._below if query.kind == "cdf" else self._above)[passed]
        return Answer(np.log(values) if query.log else values, EXACT, query.log)

    def find_moment(self, order: int, about: float) -> float:
        return float(self.weights @ (self.nodes - about) ** order)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return np.asarray(self.nodes[choose(self.weights, generator.random(count))])

    def nearest_atom(self, x: Array) -> Array:
        return nearest_of(self.nodes, x)

    def list_atoms(self, tail: float) -> Array:
        return np.asarray(self.nodes)

    def standard_form(self) -> tuple[Distribution, float, float]:
        if self.nodes[0] == 0 or abs(self.nodes[0]) < FAR_FROM_ZERO * np.ptp(self.nodes):
            return self, 1.0, 0.0
        return Atoms(self.nodes - self.nodes[0], self.weights), 1.0, float(self.nodes[0])

    def _state(self) -> dict[str, Any]:
        return {"values": self.nodes, "weights": self.weights}


@storable("never")
class Never(Atoms):
    """All the mass is at infinity: the time of an event that does not happen."""

    def __init__(self) -> None:
        super().__init__([0.0])
        self.nodes = np.array([np.inf])

    def find_outline(self) -> Outline:
        return Outline(np.inf, np.inf, np.inf, 1.0)

    def nearest_atom(self, x: Array) -> Array:
        return np.full(np.shape(x), np.inf)

    def standard_form(self) -> tuple[Distribution, float, float]:
        return self, 1.0, 0.0

    def _state(self) -> dict[str, Any]:
        return {}


@storable("computed_atoms")
class ComputedAtoms(Atoms):
    """Atoms that come from arithmetic: values that differ by its rounding alone are one atom."""

    def __init__(self, values: Array, weights: Array) -> None:
        values = tidied(values)
        order = np.argsort(values)
        values = values[order]
        is_new = np.diff(values, prepend=-np.inf) > ROUNDING * np.abs(values)
        super().__init__(values[is_new], np.bincount(is_new.cumsum() - 1, weights[order]))

    def _look_up(self, query: Query, x: Array) -> Answer:
        atom = self.nearest_atom(x)
        is_on = np.abs(atom - x) <= ROUNDING * np.abs(atom)
        return super()._look_up(query, np.where(is_on, atom, x))
