"""A short cut for far tails, where the integrand is nearly exponential in the log of a distance."""

import numpy as np
from numpy.polynomial import laguerre

from mixloom.numerics.arrays import Array, RowFunction, log_sum

_RULES = [laguerre.laggauss(order) for order in (6, 10)]


def steep_tail(log_f: RowFunction, start: Array, pivot: Array, outwards: Array) -> Array:
    """The log integral from `start` away from `pivot`, or in to it. NaN if two rules differ."""
    rows, offset = np.arange(start.size), (start - pivot)[:, None]
    sign = np.where(outwards, 1.0, -1.0)[:, None]

    def logs(t: Array) -> Array:
        x = start[:, None] + offset * np.expm1(sign * t)
        x = np.where(t > 1, pivot[:, None] + offset * np.exp(sign * t), x)
        return np.asarray(log_f(rows, x) + sign * t + np.log(np.abs(offset)))

    first = logs(np.zeros_like(offset))
    length = np.full_like(offset, 1e-4)
    for _ in range(2):
        length = np.maximum(length, 1e-9) / (first - logs(np.maximum(length, 1e-9)))
    rough, fine = (
        log_sum(logs(length * nodes) + nodes + np.log(weights * length))
        for nodes, weights in _RULES
    )
    # Past underflow only the logarithm matters, and in the end the integrand alone gives that.
    agree = np.abs(rough - fine) < np.where(fine < -800, 1e-12, 1e-14) * np.abs(fine)
    return np.where(first[:, 0] < -1e14, first[:, 0], np.where(agree, fine, np.nan))
