"""Every zero of many functions that a grid of points brackets."""

import numpy as np

from mixloom.numerics.arrays import EPS, TINY, Array, RowFunction
from mixloom.numerics.roots import first_crossing


def crossings(f: RowFunction, grid: Array, *, exactly: bool = True) -> tuple[Array, Array]:
    """The row and the place of each change of sign of f(row, x), along that row of the grid.

    Each is found between two neighbouring floats; or unless `exactly`, to the rounding of f.
    """
    values = np.broadcast_to(f(np.arange(len(grid))[:, None], grid), grid.shape)
    row, cell = np.nonzero(np.diff(values >= 0, axis=1) & ~np.isnan(np.diff(values, axis=1)))
    sign = np.where(values[row, cell] >= 0, -1.0, 1.0)
    before, after = sign * values[row, cell], sign * values[row, cell + 1]
    return row, first_crossing(
        lambda brackets, x: sign[brackets] * f(row[brackets], x),
        grid[row, cell],
        grid[row, cell + 1],
        values=(before, after),
        ftol=0.0 if exactly else TINY + 4 * EPS * np.abs(after - before),
    )
