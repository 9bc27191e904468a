"""Pieces of formulas that cancel badly when written as in a textbook.

Each switches to a series where it would cancel. At the switch, both forms are right to rounding.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy

from mixloom import Family
from mixloom.kit import Array

LOG_SQRT_2PI = 0.9189385332046728
LARGE = 100.0
"""Past this, gammaln's rounding shows in a density's twelfth digit."""
NEAR_ONE = 0.5
"""Within this of 1, a logarithm is taken from the difference from 1."""
STIRLING = np.array([1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12])
"""The coefficients of Stirling's series (DLMF 5.11.1), the last first."""
STIRLING_FROM = 10
"""From this size of its argument on, those are exact."""

_TABULATED = 512  # factorials; for fewer numbers than this, the table does not pay
_EXCESS_SERIES = 0.1  # as far as its series is exact
_EXPREL_SERIES = 0.2  # likewise
_GAP_SERIES = 0.005  # likewise, as a share of the shape
_EXP_SERIES = 0.01  # beyond this, expm1(u) - u has lost no more than two digits
_EXP_TERMS = 1 / np.array([5040, 720, 120, 24, 6, 2])
_NEAR_EXPECTED = 0.2  # in logarithms: nearer, a deviance needs the difference and not the ratio
_WHOLE_POWERS = 1e4  # scipy's betainc loses this many roundings if both shapes are whole
_SCIPY_GIVES_UP = 1e5  # for a larger shape, its incomplete gamma function is wrong
_TEMME_SDS = 4  # from so many standard deviations below the mean on


def excess(ratio: Array, difference: Array) -> Array:
    """r - 1 - log(r), given both r and r - 1."""
    v = difference / (2 + difference)  # log(r) = 2 (v + v**3 / 3 + v**5 / 5 + ...)
    tail = np.polyval(1 / np.arange(17.0, 1.0, -2), v * v)
    return np.where(
        np.abs(v) < _EXCESS_SERIES, v * (difference - 2 * v * v * tail), difference - np.log(ratio)
    )


def exp_excess(u: Array) -> Array:
    """exp(u) - 1 - u."""
    series = u * u * np.polyval(_EXP_TERMS, u)
    return np.where(np.abs(u) < _EXP_SERIES, series, np.expm1(u) - u)


def stirling_remainder(n: Array) -> Array:
    """log(n!) minus Stirling's formula."""
    direct = scipy.special.gammaln(n + 1) - (n + 0.5) * np.log(n) + n - LOG_SQRT_2PI
    return np.asarray(np.where(n > STIRLING_FROM, stirling_series(n), direct))


def stirling_series(z: Array) -> Array:
    """log(z!) minus Stirling's formula, for a large z, which may be complex."""
    inverse = 1 / z
    return np.asarray(np.polyval(STIRLING, inverse * inverse) * inverse)


def _log_factorial(n: Array) -> Array:
    """Many small whole numbers are looked up, which is five times as quick."""
    if np.size(n) > _TABULATED and n.min() >= 0 and n.max() < _TABULATED:
        places = n.astype(np.intp)
        if (places == n).all():
            return _log_factorials().take(places)
    return np.asarray(scipy.special.gammaln(n + 1))


@cache
def _log_factorials() -> Array:
    return np.asarray(scipy.special.gammaln(np.arange(_TABULATED) + 1.0))


def log_poisson(k: Array, mu: Array) -> Array:
    """log(mu**k exp(-mu) / k!) for real k > -1."""
    plain = scipy.special.xlogy(k, mu) - mu - _log_factorial(k)
    return refined(plain, k > LARGE, _log_poisson_saddle, k, mu)


def _log_poisson_saddle(k: Array, mu: Array) -> Array:
    """The saddle-point form of Loader (2000), in which nothing large cancels."""
    large = k * excess(mu / k, (mu - k) / k)
    saddle = -large - stirling_remainder(k) - np.log(k) / 2 - LOG_SQRT_2PI
    small = scipy.special.xlogy(k, mu) - mu - scipy.special.gammaln(k + 1)
    return np.asarray(np.where(k > STIRLING_FROM, saddle, small))


def log_binomial(successes: Array, failures: Array, p: Array) -> Array:
    """The binomial log mass, for real counts above -1 whose sum is above -1."""
    special, n = scipy.special, successes + failures
    ways = _log_factorial(n) - _log_factorial(successes) - _log_factorial(failures)
    plain = ways + special.xlogy(successes, p) + special.xlog1py(failures, -p)
    return refined(plain, n > LARGE, _log_binomial_saddle, successes, failures, p)


def _log_binomial_saddle(successes: Array, failures: Array, p: Array) -> Array:
    n = successes + failures
    parts = _log_poisson_saddle(successes, n * p) + _log_poisson_saddle(failures, n * (1 - p))
    return np.asarray(parts - _log_poisson_saddle(n, n))


def refined(plain: Array, wanted: Array, formula: Callable[..., Array], *given: Array) -> Array:
    """`plain`, but the formula of the `given` arrays wherever that is `wanted`."""
    if np.count_nonzero(wanted):
        plain, wanted, *operands = np.broadcast_arrays(plain, wanted, *given)
        plain = plain.copy()
        plain[wanted] = formula(*(each[wanted] for each in operands))
    return plain


def complex_log(z: Array) -> Array:
    """log(z) to an absolute accuracy, which is ten times as quick as numpy's relative one."""
    logs = np.empty(np.shape(z), complex)
    logs.real, logs.imag = np.log(np.abs(z)), np.arctan2(z.imag, z.real)
    return logs


def complex_log1p(z: Array) -> Array:
    return refined(complex_log(1 + z), np.abs(z) < NEAR_ONE, scipy.special.log1p, z)


def log_exprel(s: Array) -> Array:
    """log((exp(s) - 1) / s) for complex s."""
    positive = s.real > 0
    flipped = np.where(positive, -s, s)
    plain = complex_log(np.expm1(flipped) / flipped) + s * positive
    return refined(plain, np.abs(s) < _EXPREL_SERIES, _log_exprel_series, s)


def _log_exprel_series(s: Array) -> Array:
    z = s * s
    even = 1 / 24 - z * (1 / 2880 - z * (1 / 181440 - z * (1 / 9676800 - z / 479001600)))
    return np.asarray(s / 2 + z * even)


def is_new_style(foreign: Any, name: str) -> bool:
    """Whether the object is one of scipy's new-style random variables of that class."""
    return isinstance(foreign, getattr(scipy.stats, name, ()))


def log_gamma_gap(a: Array, b: Array) -> Array:
    """gammaln(b) minus its tangent at a."""
    special, step = scipy.special, b - a
    direct = special.gammaln(b) - special.gammaln(a) - step * special.digamma(a)
    return np.where(np.abs(step) < _GAP_SERIES * a, _gap_series(a, step), direct)


def _gap_series(a: Array, step: Array) -> Array:
    """gammaln(a + step) minus its tangent at a, by Taylor's series.

    The first term of each zeta function is kept apart, lest it overflow.
    """
    terms = ((-step / a) ** k + scipy.special.zeta(k, a + 1) * (-step) ** k for k in range(2, 8))
    return np.asarray(sum(term / k for k, term in enumerate(terms, start=2)))


def log_gamma_ratio(a: Array, step: Array) -> Array:
    """log(gamma(a + step) / gamma(a)), which is log E(G**step) for G ~ gamma(a)."""

    def series(a: Array, step: Array) -> Array:
        return np.asarray(step * scipy.special.digamma(a) + _gap_series(a, step))

    direct = scipy.special.gammaln(a + step) - scipy.special.gammaln(a)
    return refined(direct, np.abs(step) < _GAP_SERIES * a, series, a, step)


def moments_of_gamma_powers(log_scale: Array | float, *factors: tuple[Array, Array]) -> Any:
    """The mean and variance of a scale times independent factors G**power, with G ~ gamma(a).

    Each factor is given as (a, power).
    """
    log_mean, log_spread = np.asarray(log_scale), np.zeros(())  # the second is log(1 + cv**2)
    for a, power in factors:
        first = log_gamma_ratio(a, power)
        direct = log_gamma_ratio(a, 2 * power) - 2 * first
        series = _gap_series(a, 2 * power) - 2 * _gap_series(a, power)
        second = np.where(np.abs(2 * power) < _GAP_SERIES * a, series, direct)
        log_mean = log_mean + np.where(a + power > 0, first, np.inf)
        log_spread = log_spread + np.where(a + 2 * power > 0, second, np.inf)
    variance = np.exp(2 * log_mean + log_spread + np.log(-np.expm1(-log_spread)))
    return np.exp(log_mean), np.where(log_mean < np.inf, variance, np.nan)


def deviance(count: Array, gap: Array, log_ratio: Array) -> Array:
    """count log(count / mu) + mu - count, given both mu - count and log(mu / count).

    This is the large part of a Poisson log mass, and it cancels nothing (Loader, 2000).
    """
    near = excess(1 + gap / count, gap / count)
    is_near = np.abs(log_ratio) < _NEAR_EXPECTED
    return np.asarray(count * np.where(is_near, near, np.expm1(log_ratio) - log_ratio))


def log_beta_of_logit(a: Array, b: Array, logit: Array, gap: Array) -> Array:
    """The log density of logit(p) for p ~ beta(a, b). `gap` is (a + b) p - a."""
    log_p, log_q = scipy.special.log_expit(logit), scipy.special.log_expit(-logit)
    plain = a * log_p + b * log_q - scipy.special.betaln(a, b)
    return refined(plain, a + b > LARGE, _log_beta_saddle, a, b, log_p, log_q, gap)


def _log_beta_saddle(a: Array, b: Array, log_p: Array, log_q: Array, gap: Array) -> Array:
    over_a, over_b = np.log1p(b / a), np.log1p(a / b)
    large = deviance(a, gap, log_p + over_a) + deviance(b, -gap, log_q + over_b)
    rest = stirling_remainder(a + b) - stirling_remainder(a) - stirling_remainder(b)
    return np.asarray(rest + (np.log(a) - over_b) / 2 - LOG_SQRT_2PI - large)


def not_whole(shape: Array) -> Array:
    """One float further on if it is large, so that scipy's betainc takes a sounder route."""
    return np.where(shape > _WHOLE_POWERS, np.nextafter(shape, np.inf), shape)


def lower_gamma(a: Array, x: Array) -> Array:
    """The regularised incomplete gamma function."""
    return refined(scipy.special.gammainc(a, x), _series_is_cut(a, x), _lower_gamma_temme, a, x)


def upper_gamma(a: Array, x: Array) -> Array:
    plain = scipy.special.gammaincc(a, x)
    return refined(plain, _series_is_cut(a, x), lambda a, x: 1 - _lower_gamma_temme(a, x), a, x)


def _series_is_cut(a: Array, x: Array) -> Array:
    """Here scipy sums a series, and stops before it has converged."""
    if not np.count_nonzero(large := a > _SCIPY_GIVES_UP):
        return np.array(False)
    return np.asarray(large & (x < a - _TEMME_SDS * np.sqrt(a)) & (x > a / 2))


def _lower_gamma_temme(a: Array, x: Array) -> Array:
    """Temme's uniform expansion (DLMF 8.12), for large a and x below it."""
    mu = (x - a) / a
    eta = -np.sqrt(2 * excess(x / a, mu))
    series = 1 / mu - 1 / eta + (eta**-3 - mu**-3 - mu**-2 - 1 / (12 * mu) + 25 / 6048 / a) / a
    correction = np.exp(-a * eta**2 / 2 - LOG_SQRT_2PI) / np.sqrt(a) * series
    return np.asarray(scipy.special.ndtr(eta * np.sqrt(a)) - correction)


def cdf_from_log(family: Family, z: Array, *shapes: Array) -> Any:
    """The `cdf` of a family whose formula is for `logcdf`."""
    return np.exp(family.logcdf(z, *shapes))


def sf_from_log(family: Family, z: Array, *shapes: Array) -> Any:
    return np.exp(family.logsf(z, *shapes))
