"""Finite mixtures of laws on the line.

Densities, tails and moments are weighted sums over the components. Those are gathered into groups,
such as all the members of one family, and each group is evaluated at once.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mixloom.datatypes.storage import storable
from mixloom.datatypes.table import Table
from mixloom.distributions.basic.components import Components, Stack
from mixloom.distributions.basic.tabulated import at_floor
from mixloom.distributions.basic.weights import choose, marks_around, normalised, weighted_bulk
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.lattices import distinct_atoms
from mixloom.distributions.generic.transforms import Transform, WeightedSum
from mixloom.distributions.mixtures import flat_quantiles, nearby
from mixloom.distributions.mixtures.grouping import Group, grouped, is_whole_list
from mixloom.distributions.outline import FAR_FROM_ZERO, Outline
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.parametric.broadcasting import Broadcasting
from mixloom.distributions.parametric.member import Member
from mixloom.distributions.parametric.quick import QuickFormulas
from mixloom.distributions.parametric.transforms import OfMembers
from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.routes.router import Route
from mixloom.distributions.tables.of_laws import table_from_values
from mixloom.distributions.tables.table import DensityTable, is_slow
from mixloom.errors import LimitError, ModelError, number_text, shorten
from mixloom.numerics.arrays import Array, Floats, as_numbers, blocks
from mixloom.numerics.estimates import EXACT, Estimate, total, total_along
from mixloom.numerics.sampling import Scores

MAX_COMPONENTS = 10**6
"""One value of a larger mixture would take a good part of a second."""
_DRAWS_AT_ONCE = 2**15  # which draws a seed gives depends on this
_SLOW_DRAW = 10  # from this cost on, a component is drawn from by inversion, best all at once
_LOG_NEAR_UNDERFLOW = -600.0  # below this, some terms of a plain sum may have been lost
_MOST_SPELT_OUT = 6  # components: the text of more is too long to read
_MOST_TAKEN_APART = 12  # a longer list of whole models is quicker as one group


@storable("mixture")
class Mixture(Distribution):
    """Draw component i with probability `weights[i]`, then draw from it."""

    _density_anywhere = True

    def __init__(
        self, components: Sequence[Distribution] | Components, weights: ArrayLike | None = None
    ) -> None:
        is_long = isinstance(components, Broadcasting) and len(components) > _MOST_TAKEN_APART
        if isinstance(components, Components) and not (is_long or isinstance(components, Batch)):
            components = components.members()
        self._given: Broadcasting | list[Distribution]
        self.leaf_count: int = len(components)
        if isinstance(components, Broadcasting):
            self._given = components
            components.check()
        else:
            self._given = components = list(cast(Sequence[Distribution], components))
            if strangers := [law for law in components if not isinstance(law, Distribution)]:
                raise ModelError(
                    f"the component {shorten(repr(strangers[0]), 40)} is no Distribution; "
                    "pass it through mixloom.distribution first."
                )
            self.leaf_count = sum(getattr(law, "leaf_count", 1) for law in components)
            self._made_of(*(law for law in components if not isinstance(law, Member)))
        if not self.leaf_count:
            raise ModelError("a mixture needs at least one component.")
        if self.leaf_count > MAX_COMPONENTS:
            raise LimitError(f"a mixture may have at most {MAX_COMPONENTS:,} components.")
        self.weights = normalised(weights, len(components))
        self.groups = grouped(self._given, self.weights)
        self.has_density, self.has_atoms, self.point_cost = False, False, 0.0
        for laws, _ in self.groups:
            self.has_density |= laws.has_density and _any_member(laws, "has_density")
            self.has_atoms |= laws.has_atoms and _any_member(laws, "has_atoms")
            self.point_cost += laws.cost
            for law in laws.members() if type(laws) is Stack else ():
                self.table_tolerance = max(self.table_tolerance, law.table_tolerance)

    @cached_property
    def rtol(self) -> float:  # type: ignore[override]
        return max(group.laws.rtol for group in self.groups)

    @cached_property
    def components(self) -> list[Distribution]:
        return self._given if isinstance(self._given, list) else self._given.members()

    @property
    def table(self) -> Table:
        """A row for each component: its weight, and its parameters or else its text.

        The components of a mixture inside it have rows of their own.
        """
        if isinstance(self._given, Batch):
            return Table({"weight": self.weights} | _parameters(self._given, self.weights.size))
        weights, laws = zip(*leaves(self), strict=True)
        columns = {"weight": weights, "component": [repr(law) for law in laws]}
        batches = [law.batch for law in laws if isinstance(law, Member)]
        if len(batches) == len(laws) and len({batch.family for batch in batches}) == 1:
            return Table(columns | _parameters(Batch.join(batches), len(laws)))
        return Table(columns)

    def from_uniforms(self, u: ArrayLike, v: ArrayLike) -> Floats:
        """The observation for two uniforms, for quasi-Monte Carlo.

        `u` selects the component, and the result is that component's quantile at `v`.
        """
        u, v = np.broadcast_arrays(as_uniforms(u, "u"), as_uniforms(v, "v"))
        laws = Stack(self._given) if isinstance(self._given, list) else self._given
        with np.errstate(all="ignore"):
            x = laws.take(choose(self.weights, u.ravel())).quantile(v.ravel(), False)
        return np.where(np.isnan(u), np.nan, x.reshape(u.shape))[()]

    def __repr__(self) -> str:
        if self.leaf_count > _MOST_SPELT_OUT:
            family = f" {self._given.family.name}" if isinstance(self._given, Batch) else ""
            return f"<mixture of {self.weights.size}{family} components>"
        weights = ", ".join(map(number_text, self.weights.round(12)))
        return shorten(f"mixture({self.components!r}, weights=[{weights}])", 400)

    @cached_property
    def quick_formulas(self) -> Any:
        return QuickFormulas.of(self.groups)

    def find_outline(self) -> Outline:
        outlines = [group.laws.outlines() for group in self.groups]
        lowers, uppers, centres, spreads, inner_kinks = zip(*outlines, strict=True)
        lower, upper, centre, spread = map(np.concatenate, (lowers, uppers, centres, spreads))
        weights = np.concatenate([group.weights for group in self.groups])
        kinks = np.unique(np.concatenate([lower, upper, *(rows.ravel() for rows in inner_kinks)]))
        if (is_finite := centre != np.inf).any():  # point(inf) is no part of the bulk
            centre, spread, weights = centre[is_finite], spread[is_finite], weights[is_finite]
        marks = [marks_around(centre, spread), *(group.laws.marks() for group in self.groups)]
        return Outline(
            float(lower.min()),
            float(upper.max()),
            *weighted_bulk(centre, spread, weights),
            kinks[(kinks > lower.min()) & (kinks < upper.max())],
            np.unique(np.concatenate(marks)),
        )

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("weighted sum", partial(self._plain_sum, query), final=True)
        if query.log:
            yield Route("weighted sum", partial(self._sum_of_logs, query.kind))

    def _tabulate(self, floor: float) -> DensityTable | None:
        if not isinstance(self._given, list):
            return table_from_values(self, floor)
        parts = [at_floor(law, floor) for law in self._given]
        return table_from_values(Mixture(parts, self.weights), floor)

    def joints(self) -> Array:
        return self._shared_ends

    @cached_property
    def _shared_ends(self) -> Array:
        """The points at which one component's density ends and another's begins."""
        ends = [group.laws.supports() for group in self.groups if group.laws.has_density]
        lower, upper = np.hstack([np.empty((2, 0)), *ends])
        upper = upper[np.isfinite(upper)]
        return np.intersect1d(lower, upper) if upper.size else upper

    def _plain_sum(self, query: Query, x: Array) -> Answer:
        """The sum in plain numbers. Near underflow its logarithm is NaN, for `_sum_of_logs`."""
        values = np.zeros(x.size)
        doubt: Array = EXACT  # the absolute error
        for group, block in self._terms(query.kind, x):
            part, error = group.weighted_sum(query.kind, x[None, block])
            values[block] += part
            if error is not None:
                doubt = doubt if doubt.ndim else np.zeros(x.size)
                doubt[block] += error
        errors = np.where(doubt == 0, 0.0, doubt / values) if doubt.ndim else doubt
        if query.log:
            values = np.log(values, out=values)
            values[values < _LOG_NEAR_UNDERFLOW] = np.nan
        return Answer(values, errors, query.log)

    def _sum_of_logs(self, kind: Kind, x: Array) -> Estimate:
        logs, errors = np.full(x.size, -np.inf), np.zeros(x.size)
        for (laws, weights), block in self._terms(kind, x):
            terms = laws.answer(kind, x[None, block]).estimate().times(np.log(weights)[:, None])
            so_far = Estimate(logs[block], errors[block])
            logs[block], errors[block] = total([so_far, total_along(terms, axis=0)])
        return Estimate(logs, errors)

    def _cf(self, t: Array) -> Array:
        values = np.zeros(t.size, complex)
        for (laws, weights), block in self._blocks(t.size):
            values[block] += weights @ laws.cf(t[None, block])
        return values

    def _transform(self) -> Transform:
        parts: list[tuple[float, Transform]] = []
        for laws, weights in self.groups:
            if isinstance(laws, Batch) and laws.has_mgf:
                parts.append((1.0, OfMembers(laws, weights)))
            else:
                parts += zip(weights, (law.mgf_transform() for law in laws.members()), strict=True)
        return WeightedSum(parts)

    def find_moment(self, order: int, about: float) -> float:
        return float(sum(weights @ laws.moment(order, about) for laws, weights in self.groups))

    def from_scores(self, scores: Scores) -> Array:
        if not (is_slow(self) or self.is_sampled) or not isinstance(self._given, list):
            return super().from_scores(scores)
        index = choose(self.weights, scipy.special.ndtr(scores.column()))
        draws = np.empty(scores.count)
        for k, law in enumerate(self._given):
            draws[index == k] = law.from_scores(scores)[index == k]
        return draws

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        if any(is_whole_list(group.laws) for group in self.groups):
            return _taken_apart(self).rvs(count, generator)  # which fixes what a seed gives
        weights = np.concatenate([group.weights for group in self.groups])
        draws, first = np.empty(count), 0
        if len(self.groups) == 1:
            laws = self.groups[0].laws
            at_once = _DRAWS_AT_ONCE if laws.cost < _SLOW_DRAW * len(laws) else count
            for block in blocks(count, at_once):
                index = choose(weights, generator.random(draws[block].size))
                draws[block] = laws.draw(index, generator)
            return draws
        index = choose(weights, generator.random(count))
        for laws, _ in self.groups:
            if (rows := np.flatnonzero((index >= first) & (index < first + len(laws)))).size:
                draws[rows] = laws.draw(index[rows] - first, generator)
            first += len(laws)
        return draws

    def _invert(self, p: Array, from_above: bool) -> Array:
        if self.leaf_count == 1:
            return np.array(self.groups[0].laws.take(np.zeros(p.size, int)).quantile(p, from_above))
        x = super()._invert(p, from_above)
        if not self.has_density:
            return x
        return flat_quantiles.where_flat(self, self.groups, x, p, from_above)

    def nearest_atom(self, x: Array) -> Array:
        nearest = np.full(x.size, np.inf)
        for (laws, _), block in self._blocks(x.size):
            if laws.has_atoms:
                atoms = np.vstack([nearest[block], laws.nearest_atom(x[None, block])])
                distance = np.nan_to_num(np.abs(atoms - x[block]), nan=np.inf, posinf=np.inf)
                nearest[block] = np.take_along_axis(atoms, distance.argmin(axis=0)[None], 0)[0]
        return nearest

    def list_atoms(self, tail: float) -> Array:
        atoms = np.empty(0)
        for law in (law for group in self.groups for law in group.laws.members()):
            if law.has_atoms:
                atoms = np.union1d(atoms, law.list_atoms(tail))
        return distinct_atoms(self, atoms)

    def pure_parts(self) -> list[tuple[float, Distribution]]:
        if not (self.has_atoms and self.has_density):
            return [(1.0, self)]
        sorts: dict[tuple[bool, bool], list[tuple[float, Distribution]]] = {}
        for laws, weights in self.groups:
            for law, weight in zip(laws.members(), weights, strict=True):
                for share, part in law.pure_parts():
                    sort = part.has_density, part.has_atoms
                    sorts.setdefault(sort, []).append((weight * share, part))
        return [
            (sum(w for w, _ in parts), Mixture([law for _, law in parts], [w for w, _ in parts]))
            for _, parts in sorted(sorts.items())
        ]

    def standard_form(self) -> tuple[Distribution, float, float]:
        centre, spread = self.outline.centre, self.outline.spread
        if abs(centre) < FAR_FROM_ZERO * spread or self.has_atoms:
            return self, 1.0, 0.0
        return Mixture([law - centre for law in self.components], self.weights), 1.0, centre

    def _blocks(self, count: int) -> Iterator[tuple[Group, slice]]:
        for group in self.groups:
            for block in group.blocks(count):
                yield group, block

    def _terms(self, kind: Kind, x: Array) -> Iterator[tuple[Group, slice | Array]]:
        """As `_blocks`, without the components that add nothing at a block's points."""
        for group in self.groups:
            if kind == "pdf" and nearby.pays(group, x):
                yield from nearby.terms(group, x)
            else:
                yield from ((group, block) for block in group.blocks(x.size))

    def _state(self) -> dict[str, Any]:
        return {"components": self._given, "weights": self.weights}


def _any_member(laws: Components, flag: str) -> bool:
    """Whether some member has this flag. A list of whole models knows only that one may."""
    return not is_whole_list(laws) or any(getattr(laws.member(k), flag) for k in range(len(laws)))


def _taken_apart(law: Distribution) -> Distribution:
    if not (isinstance(law, Mixture) and any(is_whole_list(group.laws) for group in law.groups)):
        return law
    return Mixture([_taken_apart(part) for part in law.components], law.weights)


def leaves(law: Distribution) -> Iterator[tuple[float, Distribution]]:
    """The weighted components of a mixture, with those of any mixture inside it."""
    if not isinstance(law, Mixture):
        yield 1.0, law
        return
    for weight, part in zip(law.weights, law.components, strict=True):
        yield from ((weight * share, leaf) for share, leaf in leaves(part))


def _parameters(batch: Batch, count: int) -> dict[str, Any]:
    named = zip(batch.family.parameters, batch.values, strict=True)
    columns = {name: np.broadcast_to(values, count) for name, values in named}
    return {"family": np.full(count, batch.family.name)} | columns


def as_uniforms(value: ArrayLike, name: str) -> Array:
    uniforms = as_numbers(value, name)
    if np.any((uniforms < 0) | (uniforms > 1)):
        raise ModelError(f"{name} must be between 0 and 1.")
    return uniforms
