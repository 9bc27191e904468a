"""One member of a family."""

from typing import Any

import numpy as np

from mixloom.distributions.core.base import Distribution, Kind, Outline
from mixloom.distributions.parametric.batch import Batch
from mixloom.numerics.arrays import Array, blocks
from mixloom.storage import storable

MAX_ATOMS = 2**21


@storable("member")
class Member(Distribution):
    _density_anywhere = True

    def __init__(self, batch: Batch) -> None:
        batch.check()
        self.batch = batch
        self.has_atoms, self.has_density = batch.has_atoms, batch.has_density
        self.point_cost = batch.family.cost

    def __repr__(self) -> str:
        family = self.batch.family
        values = dict(zip(family.parameters, (v.item() for v in self.batch.values), strict=True))
        arguments = [number_text(values.pop(name)) for name in family.shapes]
        for name, value in values.items():
            if value != (name == "scale"):
                arguments.append(f"{name}={number_text(value)}")
        return f"{family.name}({', '.join(arguments)})"

    def _describe(self) -> Outline:
        lower, upper, centre, spread, kinks = self.batch.outlines()
        return Outline(lower.item(), upper.item(), centre.item(), spread.item(), kinks[0])

    def _log(self, kind: Kind, x: Array) -> Array:
        return np.array(self.batch.evaluate(kind, x[None])[0])

    def _value(self, kind: Kind, x: Array) -> Array:
        return np.array(self.batch.evaluate(kind, x[None], log=False)[0])

    def _invert(self, p: Array, from_above: bool) -> Array:
        return self.batch.quantile(p, from_above)

    def _cf(self, t: Array) -> Array:
        return np.asarray(self.batch.cf(t[None])[0])

    def _moment(self, order: int, about: float) -> float:
        return float(self.batch.moment(order, about)[0])

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return self.batch.draw(np.zeros(count, int), generator)

    def nearest_atom(self, x: Array) -> Array:
        return np.asarray(self.batch.nearest_atom(x[None])[0])

    def list_atoms(self, tail: float) -> Array:
        return lattice_atoms(self, tail)

    def standard_form(self) -> tuple[Distribution, float, float]:
        batch = self.batch
        if (batch.scale.item(), batch.loc.item()) == (1, 0):
            return self, 1.0, 0.0
        standard = batch.family(*(shape.item() for shape in batch.theta))
        return standard, batch.scale.item(), batch.loc.item()

    def _state(self) -> dict[str, Any]:
        return self.batch._state()

    @classmethod
    def _restore(cls, family: str, parameters: dict[str, Any]) -> "Member":
        return cls(Batch._restore(family, parameters))


def lattice_atoms(law: Distribution, tail: float, step: float = 1.0) -> Array:
    """The atoms of a law on a lattice, outwards from its centre until they are negligible."""
    outline = law.outline
    centre = law.nearest_atom(np.array([outline.centre]))[0]
    most = min(MAX_ATOMS, 1e8 / law.point_cost) // 2
    steps = np.unique(np.round(np.geomspace(1, most, 60)))
    counts = []
    sides: list[tuple[Kind, float]] = [
        ("cdf", outline.lower - centre),
        ("sf", outline.upper - centre),
    ]
    for kind, room in sides:
        count = min(abs(room) / step, most)
        for block in blocks(int(np.searchsorted(steps, count)), 6):
            trial = steps[block]
            beyond = law._at(kind, centre + np.sign(room) * step * trial, log=False)
            if (beyond < tail).any():
                count = min(count, trial[np.argmax(beyond < tail)])
                break
        counts.append(count)
    return np.asarray(centre + step * np.arange(-round(counts[0]), round(counts[1]) + 1))


def number_text(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(value)).removesuffix(".0")
