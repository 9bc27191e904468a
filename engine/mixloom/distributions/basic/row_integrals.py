"""Moments of many continuous laws at once, by one quadrature with a row for each."""

import numpy as np

from mixloom.distributions.basic.components import Components
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.integrals.quadrature import between, integrate


def moment_sides(laws: Components, order: int, about: Array) -> Estimate:
    """E |X - about|**order above `about`, and below it: two rows. The laws must be valid."""
    lower, upper, centre, spread, kinks = laws.outlines()
    split, inner = np.clip(about, lower, upper), np.column_stack([centre, kinks])
    points = np.vstack([between(split, upper, inner), between(lower, split, inner)])

    def log_f(rows: Array, x: Array) -> Estimate:
        rows = rows % len(laws)
        density = laws.take(rows).answer("pdf", x).estimate()
        logs, errors = density.times(order * np.log(np.abs(x - about[rows, None])))
        return Estimate(np.where(x == about[rows, None], -np.inf, logs), errors)

    return integrate(log_f, points, np.tile(spread, 2)).reshape((2, len(laws)))


def moments_of(laws: Components, order: int, about: Array) -> Array:
    """E (X - about)**order for each law; NaN for one that is invalid."""
    result, rows = np.full(len(laws), np.nan), np.flatnonzero(laws.valid())
    if rows.size:
        sides = moment_sides(laws.take(rows), order, about[rows])
        result[rows] = [1, (-1) ** order] @ np.exp(sides.checked("A moment", laws.rtol))
    return result
