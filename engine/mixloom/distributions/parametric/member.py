"""One member of a family."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.core import operators
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.numerical_transforms import numerical_transform
from mixloom.distributions.generic.transforms import Transform
from mixloom.distributions.outline import Outline
from mixloom.distributions.parametric.batch import Batch, from_stored_form, stored_form
from mixloom.distributions.parametric.family import Family
from mixloom.distributions.parametric.quick import QuickFormulas
from mixloom.distributions.parametric.transforms import OfMembers
from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.routes.router import Route
from mixloom.errors import number_text
from mixloom.numerics.arrays import Array, with_fallback

_WHOLE = np.ones(1)
_TRIAL_FREQUENCY = 9.0  # past where a series for the cf, like the beta's, gives way to numerics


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
            default = 1 if name == "scale" else 0
            if value != default:
                arguments.append(f"{name}={number_text(value)}")
        return f"{family.name}({', '.join(arguments)})"

    @cached_property
    def quick_formulas(self) -> Any:
        return QuickFormulas.of([(self.batch, _WHOLE)])

    def find_outline(self) -> Outline:
        lower, upper, centre, spread, kinks = self.batch.outlines()
        return Outline(lower.item(), upper.item(), centre.item(), spread.item(), kinks[0])

    def as_compound(self) -> Distribution | None:
        values = (value.item() for value in self.batch.values)
        found: Distribution | None = self.batch.family.as_compound(*values)
        return found

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("formula", partial(self._by_family, query))

    def _by_family(self, query: Query, x: Array) -> Answer:
        found = self.batch.by_formulas(query.kind, x[None], log=query.log).reshape(x.shape)
        found.value = found.value.copy()  # it may be a view of a single number
        if query.is_direct and query.log:
            found.error = np.where(self._has_underflowed(query.kind, x, found), np.inf, found.error)
        return found

    def _has_underflowed(self, kind: Kind, x: Array, found: Answer) -> Array:
        """Where a logarithm is -inf only because scipy's formula underflowed: none has a gap."""
        if not (self.batch.family.check_density and self.batch.family.registered):
            return np.zeros((), bool)
        lower, upper = self.support()
        is_possible = (x > lower) & (x < upper) & ~np.isin(x, self.outline.kinks)
        if kind == "pmf":
            is_possible &= (x - self.batch.loc.item()) % 1 == 0
        return np.asarray(is_possible & (found.value == -np.inf))

    def _transform(self) -> Transform:
        batch = self.batch
        if batch.has_mgf:
            return OfMembers(batch, np.ones(1))
        trial = batch.family.cf(np.full(1, _TRIAL_FREQUENCY), *batch.theta)
        return numerical_transform(self, has_cf=bool(np.isfinite(trial).all()))

    def _invert(self, p: Array, from_above: bool) -> Array:
        search = partial(self.batch.quantile, from_above=from_above)
        if self.has_atoms and self.quick_formulas is not None:
            return with_fallback(self.quick_formulas.first_atoms(p, from_above), search, p)
        return search(p)

    def _cf(self, t: Array) -> Array:
        return np.asarray(self.batch.cf(t[None])[0])

    def find_moment(self, order: int, about: float) -> float:
        return float(self.batch.moment(order, about)[0])

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return self.batch.draw(np.zeros(count, int), generator)

    def nearest_atom(self, x: Array) -> Array:
        return np.asarray(self.batch.nearest_atom(x[None])[0])

    def standard_form(self) -> tuple[Distribution, float, float]:
        batch = self.batch
        if (batch.scale.item(), batch.loc.item()) == (1, 0):
            return self, 1.0, 0.0
        standard = batch.family(*(shape.item() for shape in batch.theta))
        return standard, batch.scale.item(), batch.loc.item()

    def __reduce__(self) -> tuple[Any, ...]:
        """With its family, which the other process may not have registered."""
        return Member, (self.batch,)

    def _state(self) -> dict[str, Any]:
        return stored_form(self.batch)

    @classmethod
    def _restore(cls, family: str, parameters: dict[str, Any]) -> "Member":
        return cls(from_stored_form(family, parameters))


def _member_or_batch(family: Family, values: list[Array]) -> Member | Batch:
    batch = Batch(family, values)
    return batch if max([value.ndim for value in values]) else Member(batch)


operators.add_general(operators.FROM_FAMILY, _member_or_batch)
