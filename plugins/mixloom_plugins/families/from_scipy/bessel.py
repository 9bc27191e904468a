"""Modified Bessel functions in logarithms, and the masses that are made of them.

Where scipy's overflow or underflow, Debye's expansion (DLMF 10.41) or a short series takes over.
"""

import numpy as np
import scipy

from mixloom.kit import TINY, Array
from mixloom_plugins.families.special import LOG_SQRT_2PI, deviance, refined

_TWO_TERMS = 0.01  # for a larger x, I_v(x) underflows only from v = 70 on
_DEBYE = (
    np.array([-5, 3]) / 24,
    np.array([385, -462, 81]) / 1152,
    np.array([-425425, 765765, -369603, 30375]) / 414720,
    np.array([185910725, -446185740, 349922430, -94121676, 4465125]) / 39813120,
)
_DEBYE_SIZE = 500.0  # from this hypot(v, x) on, four terms of Debye's expansion are exact
_DEBYE_ORDER = 60.0  # and from this order on, whatever x is


def log_poisson_difference(k: Array, first: Array, second: Array) -> Array:
    """Skellam's log mass, for a whole k or a real one above -1."""
    roots = np.sqrt(first), np.sqrt(second)
    order, x = np.where(k > -1, k, -k), 2 * roots[0] * roots[1]
    plain = k * (np.log(roots[0]) - np.log(roots[1])) - (roots[0] - roots[1]) ** 2
    plain = plain + _log_bessel_i(order, x)
    return refined(plain, np.hypot(k, x) > _DEBYE_SIZE, _log_difference_saddle, k, first, second)


def _log_difference_saddle(k: Array, first: Array, second: Array) -> Array:
    """The large part is the deviance of the likeliest two counts that differ by k."""
    plus, minus = np.where(k < 0, second, first), np.where(k < 0, first, second)
    k, size = np.abs(k), np.hypot(k, 2 * np.sqrt(first) * np.sqrt(second))
    more = (size + k) / 2
    fewer = plus / more * minus
    surplus = np.where(k > minus, (k - plus) + minus, k - (plus - minus))
    log_tilt = np.log(more) - np.log(plus)
    large = deviance(more, -surplus * (plus / (plus + fewer)), -log_tilt)
    large += np.where(
        fewer > TINY, deviance(fewer, surplus * (minus / (minus + more)), log_tilt), minus
    )
    return np.asarray(_log_debye(k, size) - np.log(size) / 2 - LOG_SQRT_2PI - large)


def log_bessel_k_rest(v: Array, x: Array) -> Array:
    """log(K_v(x)) without its large part, v arcsinh(v / x) - hypot(v, x). x may be 0."""
    v, size = np.abs(v), np.hypot(v, x)
    debye = _log_debye(v, -size) + np.log(np.pi / 2 / size) / 2
    power = v * (np.log(v + size) - np.log(x))
    plain = np.log(scipy.special.kve(v, x)) + v * v / (size + x) - power
    # Where that overflows, x is so small that two terms of the series do.
    start = scipy.special.gammaln(v) - np.log(2) + size - v * np.log((v + size) / 2)
    start += np.where(v > 2, x * x / (4 - 4 * v), 0.0)
    is_large = (size > _DEBYE_SIZE) | (v > _DEBYE_ORDER)
    return np.where(is_large, debye, np.where(np.isfinite(plain), plain, start))


def _log_debye(v: Array, size: Array) -> Array:
    """The series in DLMF 10.41.3, or with a negative size that in 10.41.4."""
    p = (v / size) ** 2
    series = sum(np.polyval(row, p) / size**k for k, row in enumerate(_DEBYE, start=1))
    return np.asarray(np.log1p(series))


def _log_bessel_i(v: Array, x: Array) -> Array:
    """log(I_v(x) exp(-x)) for v > -1, also where that underflows or x is huge."""
    plain = scipy.special.ive(v, x)
    return refined(np.log(plain), ~(plain > TINY**0.9), _log_bessel_expansions, v, x)


def _log_bessel_expansions(v: Array, x: Array) -> Array:
    """Debye's (DLMF 10.41.3) if v or x is large. Otherwise x is tiny, and two terms do."""
    size = np.hypot(v, x)
    exponent = v * v / (size + x) - v * np.arcsinh(v / x)
    debye = exponent - np.log(size) / 2 - LOG_SQRT_2PI + _log_debye(v, size)
    start = scipy.special.xlogy(v, x / 2) - scipy.special.gammaln(v + 1) - x
    return np.asarray(np.where(x > _TWO_TERMS, debye, start + np.log1p(x * x / (4 * v + 4))))
