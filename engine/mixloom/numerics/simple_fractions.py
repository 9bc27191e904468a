"""One float for each simple number, however it was computed: 3 * 0.1 becomes 0.3.

Atoms are compared for equality, with each other and with the limits that users type. So a computed
atom is moved to the short decimal or the simple fraction that it misses by rounding alone.
Fractions are the convergents of the continued fraction, which are the best approximations.
"""

import numpy as np

from mixloom.numerics.arrays import EPS, Array

ROUNDING = 16 * EPS
"""The error of a few operations, relative to the size of their operands."""

_DIGITS = 11  # with more, too many other numbers would lie that near a decimal by chance
_MOST_PLACES = 22  # higher powers of ten are not floats
_CHANCE = 1e-4  # of lying that near a fraction by chance; it limits the denominators


def tidied(x: Array, size: Array | float = 0.0) -> Array:
    """x, with each near miss of a simple number made exact. `size` is that of the operands."""
    with np.errstate(all="ignore"):
        if not (x % 1 > 0).any():
            return x
        flat, size = x.ravel(), np.maximum(np.abs(x), size).ravel()
        places = np.minimum(_DIGITS - np.ceil(np.log10(size)), _MOST_PLACES)
        power = 10.0 ** np.maximum(places, 0)
        decimal = np.round(flat * power) / power + 0.0
        is_decimal = np.abs(decimal - flat) <= ROUNDING * size
        result = np.where(is_decimal & (places > 0), decimal, flat)
        rest = np.flatnonzero(~is_decimal & (places > 0))
        result[rest] = _as_fractions(flat[rest], ROUNDING * size[rest])
        return result.reshape(x.shape)


def _as_fractions(x: Array, slack: Array) -> Array:
    """Each x, or its first convergent that is within `slack` and too simple to be so by chance."""
    result, rows, remainder = x.copy(), np.arange(x.size), x
    # Denominators grow at least as Fibonacci's numbers do, so the loop is short.
    previous, denominator = np.zeros(x.size), np.ones(x.size)
    while rows.size:
        remainder = 1 / (remainder % 1)
        previous, denominator = denominator, np.floor(remainder) * denominator + previous
        fraction = np.round(x[rows] * denominator) / denominator
        is_simple = denominator**2 * slack[rows] < _CHANCE
        is_hit = is_simple & (np.abs(fraction - x[rows]) <= slack[rows])
        result[rows[is_hit]] = fraction[is_hit]
        going = is_simple & ~is_hit
        rows, remainder, previous, denominator = (
            each[going] for each in (rows, remainder, previous, denominator)
        )
    return result
