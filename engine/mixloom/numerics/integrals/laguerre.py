"""A short cut for far tails, where the integrand is nearly exponential in the log of a distance.

Gauss-Laguerre quadrature is exact for an exponential times a polynomial. It is run with 6 and with
10 nodes, on the integrand's own decay length, and gives a value only if the two agree to rounding.
"""

import numpy as np
from numpy.polynomial import laguerre

from mixloom.numerics.arrays import Array, RowFunction, log_sum

_RULES = [laguerre.laggauss(order) for order in (6, 10)]
_FIRST_STEP = 1e-4  # from which the decay length is measured, and then measured again
_SHORTEST_STEP = 1e-9  # over a shorter one, the change would be rounding
_AGREEMENT = 1e-14  # relative to the logarithm
_LOG_FAR_PAST_UNDERFLOW = -800.0  # there only the logarithm can be asked for
_AGREEMENT_THERE = 1e-12  # still a thousandth of a query's tolerance
_LOG_INTEGRAND_SUFFICES = -1e14  # the decay length no longer shows in the logarithm's digits


def steep_tail(log_f: RowFunction, start: Array, pivot: Array, outwards: Array) -> Array:
    """The log integral from `start` away from `pivot`, or in to it. NaN if the rules differ."""
    rows, offset = np.arange(start.size), (start - pivot)[:, None]
    sign = np.where(outwards, 1.0, -1.0)[:, None]

    def logs(t: Array) -> Array:
        """The log integrand in t, the e-folds of distance from the pivot, since `start`."""
        x = start[:, None] + offset * np.expm1(sign * t)
        x = np.where(t > 1, pivot[:, None] + offset * np.exp(sign * t), x)
        return np.asarray(log_f(rows, x) + sign * t + np.log(np.abs(offset)))

    first = logs(np.zeros_like(offset))
    length = np.full_like(offset, _FIRST_STEP)
    for _ in range(2):
        step = np.maximum(length, _SHORTEST_STEP)
        length = step / (first - logs(step))
    rough, fine = (
        log_sum(logs(length * nodes) + nodes + np.log(weights * length))
        for nodes, weights in _RULES
    )
    allowed = np.where(fine < _LOG_FAR_PAST_UNDERFLOW, _AGREEMENT_THERE, _AGREEMENT)
    checked = np.where(np.abs(rough - fine) < allowed * np.abs(fine), fine, np.nan)
    return np.where(first[:, 0] < _LOG_INTEGRAND_SUFFICES, first[:, 0], checked)
