"""What to make of a density's formula where it gives NaN."""

import numpy as np

from mixloom.numerics.arrays import LOG_DIED_OUT, LOG_TINY, Array, RowFunction

# Shares of the way from the bulk to the point, in the logarithm of the distance.
_SHARES = np.array([0, 0.001, 0.003, 0.01, 0.02, 0.04, 0.08, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 1])
_CLOSER = np.linspace(0, 1, 18)[:-1]  # shares of the one step in which the formula began to fail
_LOG_ALL_BUT_ZERO = LOG_TINY / 2  # a formula fails when a factor overflows, with the product below
UNKNOWN = 2.0
"""The relative error of a 0 that stands for a tiny number."""


def where_died_out(
    log_f: RowFunction, x: Array, lower: Array, upper: Array, centre: Array, spread: Array
) -> tuple[Array, Array]:
    """Where the density is 0, although its formula has met inf - inf or 0 * inf; and the errors.

    It is, on an end of the support; and out in a tail, if the density has died out on the way
    there. Anywhere else the formula has simply failed.
    """
    level = np.where((x == lower) | (x == upper), -np.inf, np.inf)
    if (rows := np.flatnonzero((level > 0) & ~np.isnan(x))).size:
        end = np.where(x > centre, upper, lower)[rows]
        bounded = np.isfinite(end)
        pivot = np.where(bounded, end, centre[rows])
        distance = np.abs(x[rows] - pivot)
        start = np.where(bounded, np.abs(centre[rows] - end), np.minimum(spread[rows], distance))

        def logs_at(some: Array, shares: Array) -> Array:
            steps = start[some, None] ** (1 - shares) * distance[some, None] ** shares
            points = pivot[some, None] + np.sign(x[rows] - pivot)[some, None] * steps
            return np.asarray(log_f(rows[some], points) + np.log(spread[rows[some], None]))

        logs = logs_at(np.arange(rows.size), _SHARES)
        level[rows] = np.fmin.reduce(logs, axis=1, initial=np.inf)
        if (some := np.flatnonzero(level[rows] > _LOG_ALL_BUT_ZERO)).size:  # look at the last step
            failed = np.maximum((~(logs[some] < np.inf)).argmax(axis=1), 1)[:, None]
            closer = _SHARES[failed - 1] * (1 - _CLOSER) + _SHARES[failed] * _CLOSER
            level[rows[some]] = np.fmin.reduce(logs_at(some, closer), axis=1, initial=np.inf)
    return level < LOG_DIED_OUT, np.where(level < _LOG_ALL_BUT_ZERO, 0.0, UNKNOWN)
