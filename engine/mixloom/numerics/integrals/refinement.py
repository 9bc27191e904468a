"""Adaptive bisection: the loop that every quadrature rule here shares.

A caller says how to measure a panel and which panels are too coarse. Panels of many integrals are
measured together, so each round is one call of the integrand.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from mixloom.numerics.arrays import Array

_MOST_ROUNDS = 60  # by then, a panel's ends are neighbouring floats

Panels = TypeVar("Panels", bound=tuple[Any, ...])
"""A named tuple of arrays with a row for each panel. The first three are curve, left and right."""


def refined(
    measure: Callable[[Array, Array, Array], Panels],
    too_coarse: Callable[[Panels], Array],
    curve: Array,
    left: Array,
    right: Array,
    most_rounds: int = _MOST_ROUNDS,
) -> Panels:
    """Halve the panels that are too coarse until none is. `curve` says whose panel each one is."""
    panels = measure(curve, left, right)
    for _ in range(most_rounds - 1):
        if not (split := too_coarse(panels)).any():
            break
        curve, left, right = (column[split] for column in panels[:3])
        middle = (left + right) / 2
        halves = measure(np.tile(curve, 2), np.append(left, middle), np.append(middle, right))
        pairs = zip(panels, halves, strict=True)
        panels = type(panels)(*(np.concatenate([old[~split], new]) for old, new in pairs))
    return panels


def between_edges(edges: Array) -> tuple[Array, Array, Array]:
    """The row, left end and right end of each panel between a row's distinct, sorted edges."""
    row, panel = np.nonzero(np.diff(edges, axis=1) > 0)
    return row, edges[row, panel], edges[row, panel + 1]
