"""Polynomials on equal cells, where a point's cell is found by arithmetic and not by a search."""

import numpy as np

from mixloom.numerics.arrays import Array, blocks
from mixloom.numerics.interpolation import polynomials

POINTS_AT_ONCE = 2**15
"""Few enough that Horner's temporaries stay in the processor's cache."""


class EvenCells:
    """Column k of `powers` is the polynomial in x / width - (first + k), on the cell where that is
    within a half. The first and the last column serve everything beyond them."""

    def __init__(self, powers: Array, width: float, first: float) -> None:
        self._powers, self._width, self._first = powers, width, first

    def __call__(self, x: Array) -> Array:
        if x.size <= POINTS_AT_ONCE:
            return self._at(x)
        result = np.empty(x.size, self._powers.dtype)
        for block in blocks(x.size, POINTS_AT_ONCE):
            self._at(x[block], out=result[block])
        return result

    def _at(self, x: Array, out: Array | None = None) -> Array:
        u = x * (1 / self._width)
        cell = np.rint(u)
        u -= cell
        cell -= self._first
        return polynomials.evaluate(self._powers, cell.astype(np.intp), u, out)
