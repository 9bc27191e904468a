"""What to make of a density's formula where it gives NaN."""

import numpy as np

from mixloom.numerics.arrays import LOG_TINY, Array, RowFunction

# Shares of the way from the bulk to the point, in the logarithm of the distance.
_PROBES = np.array([0.001, 0.003, 0.01, 0.02, 0.04, 0.08, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])
_LOG_DIED_OUT = LOG_TINY / 2  # a formula fails when a factor overflows, with the product near this


def zero_where_died_out(
    log_f: RowFunction, x: Array, lower: Array, upper: Array, centre: Array, spread: Array
) -> Array:
    """Whether the density at each x is 0, although its formula has met inf - inf or 0 * inf.

    It is, on an end of the support; and out in a tail, if the density has died out on the way
    there. Anywhere else the formula has simply failed.
    """
    on_end = (x == lower) | (x == upper)
    if not (rows := np.flatnonzero(~on_end & ~np.isnan(x))).size:
        return np.asarray(on_end)
    end = np.where(x > centre, upper, lower)[rows]
    bounded = np.isfinite(end)
    pivot = np.where(bounded, end, centre[rows])
    distance = np.abs(x[rows] - pivot)
    start = np.where(bounded, np.abs(centre[rows] - end), np.minimum(spread[rows], distance))
    steps = np.exp(np.log(start)[:, None] * (1 - _PROBES) + np.log(distance)[:, None] * _PROBES)
    logs = log_f(rows, pivot[:, None] + np.sign(x[rows] - pivot)[:, None] * steps)
    on_end[rows] = (logs + np.log(spread[rows, None]) < _LOG_DIED_OUT).any(axis=1)
    return np.asarray(on_end)
