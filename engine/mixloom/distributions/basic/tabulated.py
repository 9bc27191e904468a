"""The one policy for inner laws: a quick law is asked directly, and a slow one through its table.

A table is a piecewise polynomial of the log density that neglects about exp(floor) of the mass. A
law's own table is built from the tables of its parts, so a model costs the sum over its nodes.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from mixloom.distributions.core import operators
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.lattices import nearest_of
from mixloom.distributions.memo import remembered
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.routes.router import Route
from mixloom.distributions.tables.table import FLOORS, TABLE_FLOOR, DensityTable, is_slow
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import TOLERANCE, Estimate
from mixloom.numerics.sampling import Scores

_LOOKUP_COST = 5.0  # a search and a polynomial, in units of a simple formula


def at_floor(law: Distribution, floor: float) -> Distribution:
    """A part as a law that builds a table with this floor reads it: through its own, if slow."""
    if is_slow(law) and law.has_density and (table := law.density_table(floor)) is not None:
        return _AtFloor(law, table)
    return law


def reaching(law: Distribution, probability: float) -> Distribution:
    """The law through the first table that is accurate for a tail this small, or else itself."""
    for floor in FLOORS:
        if np.log(probability * TOLERANCE / 10) > floor:
            table = law.density_table(floor)
            is_sound = table and table.floor == floor and table.total.error < law.rtol
            return _AtFloor(law, table) if table and is_sound else law
    return law


def fast_version(law: Distribution, *, always: bool = False, tails: bool = True) -> Distribution:
    """The law itself if it is quick, and otherwise the same law through tables.

    Without `tails`, values too small to matter to an absolute error are only rough.
    """
    if not ((is_slow(law) or always) and law.has_density):
        return law
    floors = FLOORS if tails else FLOORS[:1]
    return remembered(law, ("fast version", tails), lambda: _Deepening(law, floors))


class _Tabulated(Distribution):
    """A law that is read through tables. Its moments and draws are still the law's own."""

    point_cost = _LOOKUP_COST
    table_tolerance = 2e-11

    def __init__(self, law: Distribution) -> None:
        self._law, self.has_atoms = law, law.has_atoms

    @property
    def tabulated_law(self) -> Distribution:
        """What a plugin's routes are shown in its place."""
        return self._law

    def __repr__(self) -> str:
        return repr(self._law)

    def find_moment(self, order: int, about: float) -> float:
        return self._law.moment_about(order, about)

    def from_scores(self, scores: Scores) -> Array:
        return self._law.from_scores(scores)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return self._law.rvs(count, generator)


class _AtFloor(_Tabulated):
    """A law from one table. Its errors leave out the neglected mass, as its reader's table does."""

    def __init__(self, law: Distribution, table: DensityTable) -> None:
        super().__init__(law)
        self._table, self.has_atoms = table, bool(table.atoms.size)

    @cached_property
    def rtol(self) -> float:  # type: ignore[override]
        return self._law.rtol

    def answer(self, kind: Kind, x: Array, *, log: bool = True) -> Answer:
        found = Query(kind, log, past_underflow=True).answer(self._table.above_floor(kind, x))
        found.route = "table"
        return found

    def list_atoms(self, tail: float) -> Array:
        return self._table.atoms

    def nearest_atom(self, x: Array) -> Array:
        return nearest_of(self._table.atoms, x)

    def find_outline(self) -> Outline:
        return self._table.outline

    def _tabulate(self, floor: float) -> DensityTable | None:
        return self._law.density_table(floor)


class _Deepening(_Tabulated):
    """Each point comes from the first table that reaches it. Past the last, there is nothing."""

    def __init__(self, law: Distribution, floors: tuple[float, ...]) -> None:
        super().__init__(law)
        self._floors, self.rtol = floors, law.rtol

    def list_atoms(self, tail: float) -> Array:
        return self._law.list_atoms(tail)

    def nearest_atom(self, x: Array) -> Array:
        return self._law.nearest_atom(x)

    def find_outline(self) -> Outline:
        return self._law.outline

    def _tabulate(self, floor: float) -> DensityTable | None:
        return self._law.density_table(floor)

    def routes_for(self, query: Query) -> Iterator[Route]:
        if query.kind != "pmf":
            for floor in self._floors:
                yield Route("table", partial(self._from_table, query.kind, floor), final=True)
        yield Route("the law itself", partial(self._law.answer, query.kind, log=query.log))

    def _from_table(self, kind: Kind, floor: float, x: Array) -> Estimate | None:
        if (table := self._law.density_table(floor)) is None:
            return None
        logs, errors = table.above_floor(kind, x)
        neglected = table.neglected(kind, x, logs)
        needs_another = (neglected > TOLERANCE / 100) & (floor != self._floors[-1])
        needs_another |= table.is_singular_at(x) & (kind == "pdf")
        logs[logs < TABLE_FLOOR] = -np.inf
        errors = np.where(logs > -np.inf, errors + neglected, 0.0)
        return Estimate(np.where(needs_another, np.nan, logs), errors)


operators.add_general(operators.THROUGH_A_TABLE, reaching)
