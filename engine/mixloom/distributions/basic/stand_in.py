"""A law that keeps the name and the stored form that it was written in, while another computes."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.quantiles import quantile
from mixloom.distributions.generic.transforms import Transform
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Answer, Kind
from mixloom.distributions.tables.table import DensityTable
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import TOLERANCE, report, with_inner_error
from mixloom.numerics.sampling import Scores

_MOST_KEPT = 100  # quantiles: more are a grid, which no shortfall follows


class _Quantiles(NamedTuple):
    question: tuple[bytes, bool]
    values: Array
    error: float


class StandIn(Distribution):
    least_rtol = TOLERANCE
    _last_quantiles: _Quantiles | None = None

    def __init__(self, law: Distribution) -> None:
        self._law = law
        self.has_atoms, self.has_density = law.has_atoms, law.has_density
        self._made_of(law, own_nodes=0)
        self.point_cost, self.table_tolerance = law.point_cost, law.table_tolerance

    @cached_property
    def rtol(self) -> float:  # type: ignore[override]
        return self._law.rtol

    def support(self) -> tuple[float, float]:
        return self._law.support()

    def answer(self, kind: Kind, x: Array, *, log: bool = True) -> Answer:
        return self._law.answer(kind, x, log=log)

    def nearest_atom(self, x: Array) -> Array:
        return self._law.nearest_atom(x)

    def list_atoms(self, tail: float) -> Array:
        return self._law.list_atoms(tail)

    def standard_form(self) -> tuple[Distribution, float, float]:
        return self._law.standard_form()

    def pure_parts(self) -> list[tuple[float, Distribution]]:
        return self._law.pure_parts()

    def _tabulate(self, floor: float) -> DensityTable | None:
        return self._law.density_table(floor)

    def joints(self) -> Array:
        return self._law.joints()

    def find_outline(self) -> Outline:
        return self._law.outline

    def _invert(self, p: Array, from_above: bool) -> Array:
        """The last answer is kept, since a shortfall mostly follows its own quantile."""
        question, last = (p.tobytes(), from_above), self._last_quantiles
        if last is None or last.question != question:
            values, error = with_inner_error(lambda: quantile(self._law, p, from_above))
            last = _Quantiles(question, values, error)
            if error <= TOLERANCE and p.size <= _MOST_KEPT:
                self._last_quantiles = last
        report(last.error, self.rtol, self.short_text)
        return last.values.copy()

    def _cf(self, t: Array) -> Array:
        return self._law.cf(t)

    def _transform(self) -> Transform:
        return self._law.mgf_transform()

    def find_moment(self, order: int, about: float) -> float:
        return self._law.moment_about(order, about)

    def from_scores(self, scores: Scores) -> Array:
        return self._law.from_scores(scores)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return self._law.rvs(count, generator)
