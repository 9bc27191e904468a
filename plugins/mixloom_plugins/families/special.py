"""Pieces of formulas that cancel badly when written as in a textbook.

Each switches to a series where it would cancel. At the switch, both forms are right to rounding.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from mixloom.kit import TINY, Array

LOG_SQRT_2PI = 0.9189385332046728
LARGE = 100.0  # past this, gammaln's rounding shows in a density's twelfth digit
_STIRLING = 15  # from here on, five terms of Stirling's series are exact
_EXCESS_SERIES, _EXPREL_SERIES, _GAP_SERIES = 0.1, 0.2, 0.005  # as far as each series is exact
_NEAR_ONE = 0.5  # within this of 1, a logarithm needs log1p
_TWO_TERMS = 0.01  # for a larger x, I_v(x) underflows only from v = 70 on
_DEBYE = (
    np.array([-5, 3]) / 24,
    np.array([385, -462, 81]) / 1152,
    np.array([-425425, 765765, -369603, 30375]) / 414720,
    np.array([185910725, -446185740, 349922430, -94121676, 4465125]) / 39813120,
)
_SCIPY_GIVES_UP, _TEMME_SDS = 1e5, 4  # for larger shapes, this far below the mean


def excess(ratio: Array, difference: Array) -> Array:
    """r - 1 - log(r), given both r and r - 1."""
    v = difference / (2 + difference)
    tail = np.polyval(1 / np.arange(17.0, 1.0, -2), v * v)
    return np.where(
        np.abs(v) < _EXCESS_SERIES, v * (difference - 2 * v * v * tail), difference - np.log(ratio)
    )


def stirling_remainder(n: Array) -> Array:
    """log(n!) minus Stirling's formula."""
    direct = scipy.special.gammaln(n + 1) - (n + 0.5) * np.log(n) + n - LOG_SQRT_2PI
    series = np.polyval([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12], n**-2.0) / n
    return np.asarray(np.where(n > _STIRLING, series, direct))


def log_poisson(k: Array, mu: Array) -> Array:
    """log(mu**k exp(-mu) / k!) for real k > -1."""
    plain = scipy.special.xlogy(k, mu) - mu - scipy.special.gammaln(k + 1)
    return _refined(plain, k > LARGE, _log_poisson_saddle, k, mu)


def _log_poisson_saddle(k: Array, mu: Array) -> Array:
    """The saddle-point form of Loader (2000), in which nothing large cancels."""
    saddle = (
        -k * excess(mu / k, (mu - k) / k) - stirling_remainder(k) - np.log(k) / 2 - LOG_SQRT_2PI
    )
    small = scipy.special.xlogy(k, mu) - mu - scipy.special.gammaln(k + 1)
    return np.asarray(np.where(k > _STIRLING, saddle, small))


def log_binomial(successes: Array, failures: Array, p: Array) -> Array:
    """The binomial log mass, for real counts above -1 whose sum is above -1."""
    special, n = scipy.special, successes + failures
    ways = special.gammaln(n + 1) - special.gammaln(successes + 1) - special.gammaln(failures + 1)
    plain = ways + special.xlogy(successes, p) + special.xlog1py(failures, -p)
    return _refined(plain, n > LARGE, _log_binomial_saddle, successes, failures, p)


def _log_binomial_saddle(successes: Array, failures: Array, p: Array) -> Array:
    n = successes + failures
    parts = _log_poisson_saddle(successes, n * p) + _log_poisson_saddle(failures, n * (1 - p))
    return np.asarray(parts - _log_poisson_saddle(n, n))


def _refined(plain: Array, wanted: Array, formula: Callable[..., Array], *given: Array) -> Array:
    """`plain`, but the formula of the `given` arrays wherever that is `wanted`."""
    if np.count_nonzero(wanted):
        plain, wanted, *operands = np.broadcast_arrays(plain, wanted, *given)
        plain = plain.copy()
        plain[wanted] = formula(*(each[wanted] for each in operands))
    return plain


def complex_log(z: Array) -> Array:
    """To an absolute accuracy, which is ten times as quick as numpy's relative one."""
    logs = np.empty(np.shape(z), complex)
    logs.real, logs.imag = np.log(np.abs(z)), np.arctan2(z.imag, z.real)
    return logs


def complex_log1p(z: Array) -> Array:
    return _refined(complex_log(1 + z), np.abs(z) < _NEAR_ONE, scipy.special.log1p, z)


def log_exprel(s: Array) -> Array:
    """log((exp(s) - 1) / s) for complex s."""
    positive = s.real > 0
    flipped = np.where(positive, -s, s)
    plain = complex_log(np.expm1(flipped) / flipped) + s * positive
    return _refined(plain, np.abs(s) < _EXPREL_SERIES, _log_exprel_series, s)


def _log_exprel_series(s: Array) -> Array:
    z = s * s
    even = 1 / 24 - z * (1 / 2880 - z * (1 / 181440 - z * (1 / 9676800 - z / 479001600)))
    return np.asarray(s / 2 + z * even)


def log_bernoulli_mgf(s: Array, p: Array) -> Array:
    """log(1 - p + p exp(s)) for complex s."""
    near = p * np.expm1(s)
    far = np.where(s.real > 0, s + np.log(p + (1 - p) * np.exp(-s)), np.log(1 - p + p * np.exp(s)))
    return np.where(np.abs(near) < _NEAR_ONE, scipy.special.log1p(near), far)


def normal_kl(shift: Array, ratio: Array) -> Array:
    return np.asarray((shift**2 + excess(ratio**2, (ratio - 1) * (ratio + 1))) / 2)


def poisson_kl(first: Array, second: Array) -> Array:
    return np.where(first == 0, second, first * excess(second / first, (second - first) / first))


def is_new_style(foreign: Any, name: str) -> bool:
    """Whether the object is one of scipy's new-style random variables of that class."""
    return isinstance(foreign, getattr(scipy.stats, name, ()))


def log_gamma_gap(a: Array, b: Array) -> Array:
    """gammaln(b) minus its tangent at a."""
    special, step = scipy.special, b - a
    direct = special.gammaln(b) - special.gammaln(a) - step * special.digamma(a)
    series = sum(special.zeta(k, a) * (-step) ** k / k for k in range(2, 8))
    return np.where(np.abs(step) < _GAP_SERIES * a, series, direct)


def log_bessel_i(v: Array, x: Array) -> Array:
    """log(I_v(x) exp(-x)) for v > -1, also where that underflows or x is huge."""
    plain = scipy.special.ive(v, x)
    return _refined(np.log(plain), ~(plain > TINY**0.9), _log_bessel_expansions, v, x)


def _log_bessel_expansions(v: Array, x: Array) -> Array:
    """Debye's (DLMF 10.41.3) if v or x is large. Otherwise x is tiny, and two terms do."""
    size = np.hypot(v, x)
    p = (v / size) ** 2
    series = sum(np.polyval(row, p) / size**k for k, row in enumerate(_DEBYE, start=1))
    exponent = v * v / (size + x) - v * np.arcsinh(v / x)
    debye = exponent - np.log(size) / 2 - LOG_SQRT_2PI + np.log1p(series)
    start = scipy.special.xlogy(v, x / 2) - scipy.special.gammaln(v + 1) - x
    return np.asarray(np.where(x > _TWO_TERMS, debye, start + np.log1p(x * x / (4 * v + 4))))


def lower_gamma(a: Array, x: Array) -> Array:
    """The regularised incomplete gamma function."""
    return _refined(scipy.special.gammainc(a, x), _series_is_cut(a, x), _lower_gamma_temme, a, x)


def upper_gamma(a: Array, x: Array) -> Array:
    plain = scipy.special.gammaincc(a, x)
    return _refined(plain, _series_is_cut(a, x), lambda a, x: 1 - _lower_gamma_temme(a, x), a, x)


def _series_is_cut(a: Array, x: Array) -> Array:
    """Here scipy sums a series, and stops before it has converged."""
    if not np.any(large := a > _SCIPY_GIVES_UP):
        return np.array(False)
    return np.asarray(large & (x < a - _TEMME_SDS * np.sqrt(a)) & (x > a / 2))


def _lower_gamma_temme(a: Array, x: Array) -> Array:
    """Temme's uniform expansion (DLMF 8.12), for large a and x below it."""
    mu = (x - a) / a
    eta = -np.sqrt(2 * excess(x / a, mu))
    series = 1 / mu - 1 / eta + (eta**-3 - mu**-3 - mu**-2 - 1 / (12 * mu) + 25 / 6048 / a) / a
    correction = np.exp(-a * eta**2 / 2 - LOG_SQRT_2PI) / np.sqrt(a) * series
    return np.asarray(scipy.special.ndtr(eta * np.sqrt(a)) - correction)
