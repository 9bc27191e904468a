"""Members of one family, held as arrays of parameters.

A member is loc + scale * Z. The shapes `theta` fix the standard law Z, whose values come from
`standard`; this module shifts and scales them.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from math import comb
from typing import Any

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.basic.components import Components, Stack, has_offered_route
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic import fallbacks
from mixloom.distributions.outline import Outlines
from mixloom.distributions.parametric import audits, moments, standard
from mixloom.distributions.parametric.broadcasting import Broadcasting
from mixloom.distributions.parametric.domains import plainly_contains
from mixloom.distributions.parametric.family import Family
from mixloom.distributions.routes.answers import Answer, Kind
from mixloom.errors import ModelError
from mixloom.numerics.arrays import EPS, LEAST_UNIFORM, Array
from mixloom.numerics.estimates import EXACT
from mixloom.numerics.simple_fractions import tidied
from mixloom.numerics.work import charge
from mixloom.registry import active_registry

_ONE = np.ones(1)


@storable("batch")
class Batch(Broadcasting):
    """`values` follow `family.parameters`. One that all members share stays a single number."""

    def __init__(self, family: Family, values: Sequence[Array]) -> None:
        self.family = family
        self.values = [np.array(value, copy=None, ndmin=1) for value in values]
        sizes = {value.size for value in self.values} - {1}
        if len(sizes) > 1 or any(value.ndim > 1 for value in self.values):
            raise ModelError(f"{family.name}: parameters must be numbers or lists of one length.")
        self._size = sizes.pop() if sizes else 1
        self.theta = self.values[: len(family.shapes)]
        self.loc = self.values[len(family.shapes)]
        self.scale = _ONE if family.discrete else self.values[-1]
        self.has_atoms, self.has_density = family.discrete, not family.discrete
        self.cost = self._size * family.cost

    def __len__(self) -> int:
        return self._size

    def __repr__(self) -> str:
        return f"<{len(self)} members of {self.family.name}>"

    @classmethod
    def join(cls, batches: Sequence["Batch"]) -> "Batch":
        if len(batches) == 1 and len(batches[0]) == 1:
            return batches[0]
        columns = zip(*(each.columns() for each in batches), strict=True)
        values = [np.concatenate(column) for column in columns]
        return cls(batches[0].family, [v[:1] if (v == v[0]).all() else v for v in values])

    def columns(self) -> list[Array]:
        """`values`, with a number for every member in each."""
        return self.values if self._size == 1 else [self._full(value) for value in self.values]

    def parameters(self) -> Array:
        return np.array(self.columns())

    def take(self, index: Array) -> "Batch":
        if all(value.size == 1 for value in self.values):
            loc = np.broadcast_to(self.loc, index.shape)
            return self._with(loc, self.scale)
        return Batch(self.family, _take(self.values, index))

    def member(self, index: int) -> Distribution:
        member: Distribution = self.family(*(self._full(value)[index] for value in self.values))
        return member

    def transformed(self, factor: Array, offset: Array) -> "Batch":
        """The laws of `factor * X + offset`. The factor must be positive, and 1 if discrete."""
        return self._with(self.loc * factor + offset, self.scale * factor)

    def standard_members(self) -> "Batch":
        return self._with(np.zeros(1), np.ones(1))

    def valid(self) -> Array:
        return self._full(self._valid)

    def check(self) -> None:
        """Raise an error that names the first parameter out of its domain."""
        if self._all_valid:
            return
        first = int(np.argmin(self.valid()))
        where = f" (component {first + 1})" if len(self) > 1 else ""
        given = [self._full(value)[first] for value in self.values]
        with np.errstate(all="ignore"):
            for (name, domain), value in zip(self.family.parameters.items(), given, strict=True):
                if not domain.contains(value):
                    problem = f"{name} must be {domain.description}, not {value:g}"
                    raise ModelError(f"{self.family.name}: {problem}{where}.")
        listed = ", ".join(f"{n}={v:g}" for n, v in zip(self.family.shapes, given, strict=False))
        problem = self.family.condition or "the parameters must be in the family's domain"
        raise ModelError(f"{self.family.name}: {problem}, but {listed}{where}.")

    def centres(self) -> Array:
        """A point in each member's bulk: the mean, if it has a formula and no shape is below 1."""
        moments = None if self.family.check_moments else self.family.mean_and_variance(*self.theta)
        if moments is not None and all(shape.min() >= 1 for shape in self.theta):
            return self._placed(moments[0])
        return self._placed(standard.bulk(self.family, self.theta)[0])

    def spreads(self) -> Array:
        return self._full(standard.bulk(self.family, self.theta)[1] * self.scale)

    def extent(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The least and the greatest of the lower ends, and of the upper ends."""
        ranges = []
        for end in self.family.support(*self.theta):
            is_infinite = type(end) is float and math.isinf(end)
            ends = [end] if is_infinite else (self.loc + self.scale * end).tolist()
            ranges.append((min(ends), max(ends)))
        return ranges[0], ranges[1]

    def supports(self) -> Array:
        return np.array([self._placed(end) for end in self.family.support(*self.theta)])

    def outlines(self) -> Outlines:
        charge(4 * self.family.call_cost + 10 * self.cost)
        lower, upper = self.family.support(*self.theta)
        centre, spread = standard.bulk(self.family, self.theta)
        kinks = [self._placed(kink) for kink in self.family.kinks(*self.theta)]
        return Outlines(
            self._placed(lower),
            self._placed(upper),
            self._placed(centre),
            self._full(spread * self.scale),
            np.stack(kinks, axis=1) if kinks else np.empty((len(self), 0)),
        )

    shapes = Components.shapes

    def evaluate(self, kind: Kind, x: Array, *, log: bool = True) -> Array:
        found = self.answer(kind, x, log=log)
        return found.checked(lambda: f"The {kind} of {self.family.name}", self.rtol)

    def answer(self, kind: Kind, x: Array, *, log: bool = True) -> Answer:
        if not has_offered_route(self, kind, x):
            return self.by_formulas(kind, x, log=log)
        members = [self.member(row) if valid else None for row, valid in enumerate(self.valid())]
        return Stack(members).answer(kind, x, log=log)

    def by_formulas(self, kind: Kind, x: Array, *, log: bool) -> Answer:
        """`answer` from the family's own formulas, whatever a plugin offers in their place."""
        if kind == ("pdf" if self.has_atoms else "pmf"):
            return Answer(np.full((len(self), x.shape[1]), -np.inf if log else 0.0), EXACT, log)
        if not self._all_valid:
            return self._answer_where_valid(kind, x, log)
        charge(self.family.call_cost + self.cost * x.shape[1])
        found = standard.answer(self.family, kind, self._standardised(x), self.theta, log)
        if self.family.check_density and self._defect:
            found.error = found.error + self._defect
        if kind == "pdf":
            scale = self.scale[:, None]
            found.value = found.value - np.log(scale) if log else found.value / scale
        return found

    def weighted_sum(self, kind: Kind, x: Array, weights: Array) -> Array:
        total = self.family.mixture_pdf(x, weights, *self.values) if kind == "pdf" else None
        if total is None or has_offered_route(self, kind, x):
            return super().weighted_sum(kind, x, weights)
        charge(self.cost * x.size)
        return np.asarray(total)

    @property
    def has_mgf(self) -> bool:
        """Whether the family has a formula for the moment generating function."""
        return self.family.mgf_interval(*self.theta) is not None

    def cf(self, t: Any) -> Array:
        """A matrix of frequencies has a row for each law, or one for all. Others broadcast."""
        if np.ndim(t) != 2 or not isinstance(t, np.ndarray) or len(t) not in (1, len(self)):
            return self._paired(t, lambda laws, t: laws.cf(t[:, None])[:, 0])
        charge(self.family.call_cost + 4 * self.cost * t.shape[1])
        scaled = np.broadcast_to(t * self.scale[:, None], (len(self), t.shape[1]))
        theta = [value[:, None] for value in self.theta]
        result = np.array(np.broadcast_to(self.family.cf(scaled, *theta), scaled.shape), complex)
        result[scaled == 0] = 1
        missing = np.isnan(result) & self.valid()[:, None]
        incomplete = np.flatnonzero(missing.any(axis=1))
        for law, rows in standard.distinct_members(self.family, self.theta, incomplete):
            cells = np.nonzero(missing[rows])
            result[rows[cells[0]], cells[1]] = fallbacks.cf(law, scaled[rows][cells])
        return np.asarray(result * np.exp(1j * t * self.loc[:, None]))

    def var(self) -> Array:
        self.check()
        with np.errstate(all="ignore"):
            _, variance = moments.mean_and_variance(self.family, self.theta, with_variance=True)
            return np.array(self._full(variance * self.scale**2))

    def moment(self, order: int, about: float = 0.0) -> Array:
        """E (X - about)**order, by the binomial theorem from the central moments."""
        family, theta = self.family, self.theta
        mean, variance = moments.mean_and_variance(family, theta, with_variance=order > 1)
        offset = (self.loc - about) + self.scale * mean
        central: list[Any] = [1.0, 0.0, variance]
        central += [moments.central_moment(family, theta, k, mean) for k in range(3, order + 1)]
        highest = central[order] * self.scale**order
        terms = (
            comb(order, k) * central[k] * self.scale**k * offset ** (order - k)
            for k in range(order + 1)
        )
        result = np.where(np.isfinite(highest), sum(terms), highest)
        return self._full(np.where(self._valid, result, np.nan))

    def nearest_atom(self, x: Array) -> Array:
        lower, upper = self.family.support(*(value[:, None] for value in self.theta))
        loc = self.loc[:, None]
        return tidied(np.clip(np.round(x - loc), lower, upper) + loc, np.abs(loc))

    def draw(self, index: Array, generator: "np.random.Generator") -> Array:
        loc, scale, *theta = _take([self.loc, self.scale, *self.theta], index)
        charge(self.family.call_cost + 2 * index.size)
        draws = self.family.rvs(generator, index.size, *theta)
        if draws is None:
            uniforms = np.maximum(generator.random(index.size), LEAST_UNIFORM)
            return self.take(index).quantile(uniforms, False)
        draws = scale * draws
        draws += loc
        return self._as_atoms(draws, loc)

    def quantile(self, p: Array, from_above: bool) -> Array:
        p = np.broadcast_to(p, np.broadcast_shapes(p.shape, (len(self),)))
        x = self.loc + self.scale * standard.quantile(self.family, self.theta, p, from_above)
        return self._as_atoms(x, self.loc)

    def closed_form_kl(self, other: Components) -> Array:
        if not (isinstance(other, Batch) and other.family is self.family):
            return super().closed_form_kl(other)
        shift, ratio = (self.loc - other.loc) / other.scale, self.scale / other.scale
        return self._full(np.maximum(self.family.kl(shift, ratio, self.theta, other.theta), 0.0))

    def _answer_where_valid(self, kind: Kind, x: Array, log: bool) -> Answer:
        rows = np.flatnonzero(self.valid())
        values, errors = np.full((len(self), x.shape[1]), np.nan), EXACT
        if rows.size:
            found = self.take(rows).answer(kind, _take([x], rows)[0], log=log)
            values[rows] = found.value
            if found.error.any():
                errors = np.zeros(values.shape)
                errors[rows] = found.error
        return Answer(values, errors, log)

    @cached_property
    def _defect(self) -> float:
        """The error that an audit finds in the density. It is slow, so only for shared shapes."""
        if any(value.size > 1 for value in self.theta):
            return 0.0
        return audits.density_defect(self.family, *(value.item() for value in self.theta))

    @cached_property
    def _all_valid(self) -> bool:
        domains = zip(self.family.parameters.values(), self.values, strict=True)
        has_no_condition = not (self.family.defines("admits") or "admits" in vars(self.family))
        if has_no_condition and all(plainly_contains(domain, x) for domain, x in domains):
            return True
        return bool(np.count_nonzero(self._valid) == self._valid.size)  # quicker than `all`

    @cached_property
    def _valid(self) -> Array:
        domains = self.family.parameters.values()
        with np.errstate(all="ignore"):
            tests = [d.contains(value) for d, value in zip(domains, self.values, strict=True)]
            if (admitted := self.family.admits(*self.theta)) is not True:
                tests.append(admitted)
            return np.asarray(reduce(np.logical_and, tests))

    def _standardised(self, x: Array) -> Array:
        """(x - loc) / scale. For a discrete family, it is whole just where x is an atom."""
        loc = self.loc[:, None]
        if self.has_density:
            return np.asarray((x - loc) / self.scale[:, None])
        if not loc.any():
            return np.asarray(x - loc)
        z = x - loc
        if not (loc % 1).any():
            is_whole_by_rounding = (z % 1 == 0) & (x % 1 != 0)
            return np.asarray(np.where(is_whole_by_rounding, np.floor(x) - loc + 0.5, z))
        whole = np.round(z)  # 1.1 - 0.1 is not quite 1
        near = np.abs(z - whole) <= 2 * EPS * (np.abs(x) + np.abs(loc))
        near |= self._as_atoms(whole + loc, loc) == x
        return np.asarray(np.where(near, whole, z))

    def _as_atoms(self, x: Array, loc: Array) -> Array:
        return x if self.has_density else tidied(x, np.abs(loc))

    def _with(self, loc: Array, scale: Array) -> "Batch":
        return Batch(self.family, [*self.theta, loc, scale][: len(self.values)])

    def _placed(self, z: Array | float) -> Array:
        """loc + scale * z for every member, or NaN for one that is invalid."""
        placed = self._as_atoms(self.loc + self.scale * z, self.loc)
        return self._full(placed if self._all_valid else np.where(self._valid, placed, np.nan))

    def _full(self, value: Any) -> Array:
        value = np.asarray(value)
        return value if value.shape == (self._size,) else np.broadcast_to(value, (self._size,))

    def _state(self) -> dict[str, Any]:
        return stored_form(self)

    @classmethod
    def _restore(cls, family: str, parameters: dict[str, Any]) -> "Batch":
        return from_stored_form(family, parameters)


def stored_form(batch: Batch) -> dict[str, Any]:
    values = [value.item() if value.size == 1 else value for value in batch.values]
    parameters = dict(zip(batch.family.parameters, values, strict=True))
    return {"family": batch.family.stored_name(), "parameters": parameters}


def from_stored_form(family: str, parameters: dict[str, Any]) -> Batch:
    if family not in (registry := active_registry()).laws:
        raise ModelError(f"no loaded plugin defines the family {family!r}.")
    registered: Family = registry.law(family)
    return Batch(
        registered, [np.asarray(parameters[name], float) for name in registered.parameters]
    )


def _take(arrays: Sequence[Array], index: Array) -> list[Array]:
    return [array if len(array) == 1 else array.take(index, axis=0) for array in arrays]
