"""What to make of a density's formula where it gives NaN.

Far out, a formula such as exp(x) / (1 + exp(x))**2 overflows although its value is all but 0. So
the density is read along the way from the bulk to the point, to see whether it died out first.
"""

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
    """Which of the points x, where the formula gave NaN, have a density of 0; and that 0's error.

    Those on an end of the support have, and those out in a tail if the density has died out on the
    way there. Anywhere else the formula has simply failed. Each argument has an entry for each x.
    """
    lowest_log = np.where((x == lower) | (x == upper), -np.inf, np.inf)
    if (rows := np.flatnonzero((lowest_log > 0) & ~np.isnan(x))).size:
        end = np.where(x > centre, upper, lower)[rows]
        bounded = np.isfinite(end)
        pivot = np.where(bounded, end, centre[rows])
        distance = np.abs(x[rows] - pivot)
        start = np.where(bounded, np.abs(centre[rows] - end), np.minimum(spread[rows], distance))

        def logs_at(chosen: Array, shares: Array) -> Array:
            steps = start[chosen, None] ** (1 - shares) * distance[chosen, None] ** shares
            points = pivot[chosen, None] + np.sign(x[rows] - pivot)[chosen, None] * steps
            return np.asarray(log_f(rows[chosen], points) + np.log(spread[rows[chosen], None]))

        logs = logs_at(np.arange(rows.size), _SHARES)
        lowest_log[rows] = np.fmin.reduce(logs, axis=1, initial=np.inf)
        chosen = np.flatnonzero(lowest_log[rows] > _LOG_ALL_BUT_ZERO)
        if chosen.size:  # look closer at the step in which the formula began to fail
            failed = np.maximum((~(logs[chosen] < np.inf)).argmax(axis=1), 1)[:, None]
            closer = _SHARES[failed - 1] * (1 - _CLOSER) + _SHARES[failed] * _CLOSER
            lowest_log[rows[chosen]] = np.fmin.reduce(
                logs_at(chosen, closer), axis=1, initial=np.inf
            )
    return lowest_log < LOG_DIED_OUT, np.where(lowest_log < _LOG_ALL_BUT_ZERO, 0.0, UNKNOWN)
