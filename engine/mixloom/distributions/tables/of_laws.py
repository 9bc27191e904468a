"""Making the table of any law from its own values, and answering from ever deeper tables.

A table neglects a probability of exp(`floor`), so one with a lower floor is deeper, and dearer.
"""

from collections.abc import Iterator
from functools import partial
from typing import Protocol

import numpy as np

from mixloom.distributions.routes.answers import Kind
from mixloom.distributions.routes.law import Law
from mixloom.distributions.routes.router import Route
from mixloom.distributions.tables.fitting import fitted_table
from mixloom.distributions.tables.table import FLOORS, SMOOTH_ORDER, Breaks, DensityTable, is_nested
from mixloom.numerics.arrays import TINY, Array
from mixloom.numerics.estimates import TOLERANCE, Estimate

_MOST_ATOMS = 20_000  # each is a term in every value of an outer law's density
_UNBROKEN = 1e-8  # a log density that changes less across a break point does not jump there


class TabledLaw(Law, Protocol):
    def density_table(self, floor: float) -> DensityTable | None: ...


def table_from_values(law: Law, floor: float) -> DensityTable | None:
    """A table fitted to the law's own values; None if it cannot have one.

    The law should be quick, or read its parts through their tables.
    """
    if is_nested(law):  # a part has no table
        return None
    atoms, log_masses = np.empty(0), np.empty(0)
    if law.has_atoms:
        if (atoms := law.list_atoms(max(np.exp(floor), TINY))).size > _MOST_ATOMS:
            return None
        log_masses = law.answer("pmf", atoms).value
        if not law.has_density:
            return _of_atoms(law, atoms, log_masses, floor)
    outline = law.outline
    points = np.union1d(
        outline.kinks, [end for end in (outline.lower, outline.upper) if np.isfinite(end)]
    )
    table = fitted_table(
        lambda x: law.answer("pdf", x).estimate(),
        outline,
        Breaks(points, np.ones(points.size)),
        (atoms, log_masses),
        floor,
    )
    if table is not None:
        table.breaks = Breaks(points, _orders_of(table, points))
    return table


def _of_atoms(law: Law, atoms: Array, log_masses: Array, floor: float) -> DensityTable | None:
    """The table of a discrete law. A tail that is too long to list raises its floor."""
    lower, upper = law.support()
    unlisted = [
        law.answer("cdf", atoms[:1]).value[0] if atoms[0] > lower else -np.inf,
        law.answer("sf", atoms[-1:]).value[0] if atoms[-1] < upper else -np.inf,
    ]
    if np.isnan(log_masses).any() or not max(unlisted) < FLOORS[0] / 2:
        return None
    return DensityTable.of_atoms(atoms, log_masses, max(floor, *unlisted))


def _orders_of(table: DensityTable, points: Array) -> Array:
    """The order of each break point: see `Breaks`.

    A side that ends in a power law shows it. Otherwise the density jumps, or at the least it bends.
    """
    pieces, last = table.pieces, table.is_cap.size - 1
    after = table.edges.searchsorted(points)
    beside = np.array([after - 1, after])  # the pieces on either side of each point
    exists = (beside >= 0) & (beside <= last)
    beside = beside.clip(0, last)
    is_cap = table.is_cap[beside]
    levels = np.array(
        [pieces.logs(np.full(points.size, u), i) for u, i in zip((1.0, -1.0), beside, strict=True)]
    )
    powers = np.where(is_cap, np.abs(pieces.stretch[beside]), 1.0)
    powers = np.where(exists & (levels > -np.inf), powers, SMOOTH_ORDER)
    only_bends = (exists & ~is_cap).all(axis=0) & (np.abs(levels[0] - levels[1]) < _UNBROKEN)
    return np.where(only_bends, 2.0, powers.min(axis=0))


def table_routes(law: TabledLaw, kind: Kind) -> Iterator[Route]:
    """A way to answer from each depth of table. A deeper one is built only if points need it."""
    for depth in range(len(FLOORS)):
        yield Route("table", partial(_from_table, law, kind, depth))


def _from_table(law: TabledLaw, kind: Kind, depth: int, x: Array) -> Estimate | None:
    if depth:
        if (shallower := law.density_table(FLOORS[depth - 1])) is None:
            return None
        is_deeper = (
            shallower.neglected(kind, x, shallower.above_floor(kind, x).log_value) > TOLERANCE / 10
        )
        if (
            shallower.floor > FLOORS[depth - 1]
            or not (is_deeper & ~shallower.is_singular_at(x)).any()
        ):
            return None
    if (table := law.density_table(FLOORS[depth])) is None:
        return None
    logs, errors = table.estimate(kind, x)
    return Estimate(np.where(errors < 1, logs, np.nan), errors)
