"""A slow law behind its tables, as a law in its own right."""

from collections.abc import Iterator
from functools import partial

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.lazy_tables import SLOW_LAW, tables_of
from mixloom.distributions.generic.memo import remembered
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Query
from mixloom.distributions.routes.router import Route
from mixloom.numerics.arrays import Array


def fast_version(law: Distribution, *, always: bool = False, tails: bool = True) -> Distribution:
    """The law itself if it is quick, and otherwise the same law through tables.

    Without `tails`, values too small to matter to an absolute error may come out as 0.
    """
    if (law.point_cost < SLOW_LAW and not always) or not law.has_density:
        return law
    return remembered(law, ("fast version", tails), lambda: _Tabulated(law, tails))


class _Tabulated(Distribution):
    def __init__(self, law: Distribution, tails: bool) -> None:
        self._law, self._tables = law, tables_of(law, tails=tails)
        self.has_atoms, self.rtol = law.has_atoms, law.rtol

    def __repr__(self) -> str:
        return repr(self._law)

    def list_atoms(self, tail: float) -> Array:
        return self._law.list_atoms(tail)

    def nearest_atom(self, x: Array) -> Array:
        return self._law.nearest_atom(x)

    def _moment(self, order: int, about: float) -> float:
        return self._law.moment_about(order, about)

    def _describe(self) -> Outline:
        return self._law.outline

    def _routes(self, query: Query) -> Iterator[Route]:
        if self.has_atoms and query.kind != "pdf":
            yield Route("", partial(self._law.answer, query.kind, log=query.log))
        else:
            yield Route("table", partial(self._tables, query.kind))
