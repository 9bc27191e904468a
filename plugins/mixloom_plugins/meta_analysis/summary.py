"""The tables of a fit: its summary, with a row for each posterior, and its bins of tau."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution, Table
from mixloom.kit import Array, survey, zoom_maximum

IntervalKind = Literal["central", "shortest"]

LEVEL = 0.95
"""Of every interval."""
MEDIAN_AND_ENDS = (0.5, 0.025, 0.975)
"""They are written out, since 1 - 0.95 is not 0.05 in floating point."""

_ATOM_TAIL = 1e-12  # the heaviest atom is not in so light a tail
_MODE_POINTS = 64  # on each side of the centre; they need only bracket the peak
_FLAT = 1e-13  # a peak at tau = 0 is flat, so log densities this close count as tied


def summary_table(names: list[str], rows: Sequence[ArrayLike]) -> Table:
    columns = ("mode", "median", "mean", "sd", "lower", "upper")
    return Table({"parameter": names} | dict(zip(columns, np.vstack(rows).T, strict=True)))


def summary_row(law: Distribution, mean: float, sd: float, interval: IntervalKind) -> list[float]:
    if interval == "shortest":
        median, (lower, upper) = law.median(), law.shortest_interval(LEVEL)
    else:
        median, lower, upper = law.ppf(MEDIAN_AND_ENDS)
    return [_mode_of(law), median, mean, sd, lower, upper]


def bins_around(nodes: Array, weights: Array) -> dict[str, Array]:
    """A rule's sorted nodes in the form of DIRECT's table, with margins half way between them."""
    margins = np.concatenate([nodes[:1], (nodes[:-1] + nodes[1:]) / 2, nodes[-1:]])
    return {"lower": margins[:-1], "node": nodes, "upper": margins[1:], "weight": weights}


def _mode_of(law: Distribution) -> float:
    """The heaviest atom if there are any, or else the peak of the density."""
    if law.has_atoms:
        atoms = law.list_atoms(_ATOM_TAIL)
        return float(atoms[law.pmf(atoms).argmax()])
    grid = np.append(law.support()[0], survey(law, _MODE_POINTS))
    logs = law.answer("pdf", grid).value
    highest = logs >= np.nanmax(logs) - _FLAT
    best = int(highest.argmax())  # the first of them
    if best == 0:
        return float(grid[0])
    lower, upper = grid[best - 1], grid[min(best + 1, grid.size - 1)]
    places, _ = zoom_maximum(
        lambda _, x: law.answer("pdf", x).value, np.array([lower]), np.array([upper])
    )
    return float(places[0])
