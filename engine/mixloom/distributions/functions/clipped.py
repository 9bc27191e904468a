"""A law held between two limits. What lies beyond each becomes an atom on it."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from mixloom.distributions.algebra.truncated import truncate
from mixloom.distributions.basic.atoms import Atoms
from mixloom.distributions.basic.tabulated import at_floor
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.parts import OfLaws, Parts, joined, split
from mixloom.distributions.generic.averages import excess, tail_integral
from mixloom.distributions.generic.lattices import distinct_atoms, just_below
from mixloom.distributions.generic.quantiles import quantile
from mixloom.distributions.generic.tails import mass_between
from mixloom.distributions.generic.transforms import Transform, WeightedSum
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.routes.router import Route
from mixloom.distributions.tables.of_laws import table_from_values
from mixloom.distributions.tables.table import DensityTable, is_slow
from mixloom.numerics.arrays import TINY, Array
from mixloom.numerics.estimates import EXACT, Estimate, report
from mixloom.numerics.sampling import Scores


def clipped(law: Distribution, lower: float, upper: float) -> Distribution:
    least, most = law.support()
    if lower <= least and upper >= most:
        return law
    if isinstance(law, Atoms):
        return Atoms(law.nodes.clip(lower, upper), law.weights)
    if lower >= min(most, upper) or upper <= least:
        return Atoms([np.clip(least, lower, upper)])
    inside = Clipped(law, max(lower, least), min(upper, most))
    return inside if inside.has_density or not law.has_density else inside.on_atoms()


class Clipped(OfLaws):
    has_atoms = True

    def __init__(self, of: Distribution, lower: float, upper: float) -> None:
        super().__init__(of)
        self._of, self._lower, self._upper = of, lower, upper
        self._limits = np.array(
            [end for end, own in zip((lower, upper), of.support(), strict=True) if end != own]
        )
        self.point_cost = of.point_cost
        self.has_density = of.has_density and (is_slow(of) or any(self._dense_parts()))

    def __repr__(self) -> str:
        return f"clip({self._of!r}, {self._lower:g}, {self._upper:g})"

    def _dense_parts(self) -> Iterator[tuple[float, Distribution, Estimate]]:
        """Each continuous part with mass between the limits: its weight, its law and that mass."""
        ends = np.array([self._lower]), np.array([self._upper])
        for weight, part in split(self._of):
            if part.has_density and (mass := mass_between(part, *ends)).log_value[0] > -np.inf:
                yield weight, part, mass

    def support(self) -> tuple[float, float]:
        return self._lower, self._upper

    def find_outline(self) -> Outline:
        if self.has_density and not is_slow(self._of):
            inner = self.pure_parts()[-1][1].outline
        else:
            inner = self._of.outline
        lower, upper = self.support()
        kinks, marks = (each[(each > lower) & (each < upper)] for each in inner[4:])
        centre = float(np.clip(inner.centre, lower, upper))
        return Outline(lower, upper, centre, min(inner.spread, upper - lower), kinks, marks)

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("clipping", partial(self._from_whole, query))

    def _tabulate(self, floor: float) -> DensityTable | None:
        return table_from_values(Clipped(at_floor(self._of, floor), *self.support()), floor)

    def _from_whole(self, query: Query, x: Array) -> Answer:
        found = self._of.answer(query.kind, x, log=query.log)
        beyond = query.one if query.kind == "sf" else query.zero
        if (outside := np.flatnonzero((x < self._lower) | (x > self._upper))).size:
            values = np.full(outside.size, beyond)
            found.patch(outside, Answer(values, EXACT, query.log, "support"))
        for limit in self._limits if query.kind == "pmf" else ():
            if (rows := np.flatnonzero(x == limit)).size:  # it has the whole tail beyond it
                kind: Kind = "cdf" if limit == self._lower else "sf"
                at = x[rows] if kind == "cdf" else just_below(self._of, x[rows])
                found.patch(rows, self._of.answer(kind, at, log=query.log))
        return found

    def _invert(self, p: Array, from_above: bool) -> Array:
        return np.asarray(quantile(self._of, p, from_above).clip(self._lower, self._upper))

    def nearest_atom(self, x: Array) -> Array:
        candidates = [np.full(x.size, limit) for limit in self._limits]
        if self._of.has_atoms:
            candidates.append(self._of.nearest_atom(x).clip(self._lower, self._upper))
        return np.asarray(np.choose(np.abs(np.array(candidates) - x).argmin(axis=0), candidates))

    def list_atoms(self, tail: float) -> Array:
        inside = self._of.list_atoms(tail).clip(self._lower, self._upper)
        return distinct_atoms(self, np.union1d(inside, self._limits))

    def on_atoms(self) -> Atoms:
        atoms = self.list_atoms(TINY)
        return Atoms(atoms, np.maximum(self.pmf(atoms), TINY))

    def pure_parts(self) -> Parts:
        return self._parts if self.has_density else [(1.0, self)]

    @cached_property
    def _parts(self) -> Parts:
        dense: Parts = []
        with np.errstate(all="ignore"):
            for weight, part, mass in self._dense_parts():
                [inside] = np.exp(mass.checked("A probability", self.rtol))
                dense.append((max(weight * inside, TINY), truncate(part, *self.support())))
        share = max(float(self.pmf(self.list_atoms(TINY)).sum()), TINY)
        return [(share, self.on_atoms()), (sum(weight for weight, _ in dense), joined(dense))]

    def find_moment(self, order: int, about: float) -> float:
        is_dear = is_slow(self._of) or not self.has_density
        if order == 1 and is_dear and about <= self._lower and np.isfinite(self._lower):
            if self._upper == np.inf:
                return self._lower - about + excess(self._of, self._lower, self._lower - about)
            above, error = tail_integral(self._of, self._lower, self._upper)
            report(error, self.rtol, self.short_text)
            return self._lower - about + above
        if not self.has_density:
            return super().find_moment(order, about)
        return float(sum(weight * part.moment_about(order, about) for weight, part in self._parts))

    def _cf(self, t: Array) -> Array:
        if not self.has_density:
            return super()._cf(t)
        return np.asarray(sum(weight * part.cf(t) for weight, part in self._parts))

    def _transform(self) -> Transform:
        if not self.has_density:
            return super()._transform()
        return WeightedSum([(weight, part.mgf_transform()) for weight, part in self._parts])

    def from_scores(self, scores: Scores) -> Array:
        return np.asarray(self._of.from_scores(scores).clip(self._lower, self._upper))

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return np.asarray(self._of.rvs(count, generator).clip(self._lower, self._upper))
