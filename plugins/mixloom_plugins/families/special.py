"""Pieces of formulas that cancel badly when written as in a textbook.

Each switches to a series where it would cancel. At the switch, both forms are right to rounding.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy

from mixloom.kit import TINY, Array

LOG_SQRT_2PI = 0.9189385332046728
_TABULATED = 512  # factorials; for fewer numbers than this, the table does not pay
LARGE = 100.0  # past this, gammaln's rounding shows in a density's twelfth digit
_LARGE_TABLE = 500.0  # likewise for a table's total, whose sounder form is five times as slow
_STIRLING = 15  # from here on, five terms of Stirling's series are exact
_EXCESS_SERIES, _EXPREL_SERIES, _GAP_SERIES = 0.1, 0.2, 0.005  # as far as each series is exact
_EXP_SERIES = 0.01  # beyond this, expm1(u) - u has lost no more than two digits
_EXP_TERMS = 1 / np.array([5040, 720, 120, 24, 6, 2])
_NEAR_ONE = 0.5  # within this of 1, a logarithm needs log1p
_TWO_TERMS = 0.01  # for a larger x, I_v(x) underflows only from v = 70 on
_DEBYE = (
    np.array([-5, 3]) / 24,
    np.array([385, -462, 81]) / 1152,
    np.array([-425425, 765765, -369603, 30375]) / 414720,
    np.array([185910725, -446185740, 349922430, -94121676, 4465125]) / 39813120,
)
_DEBYE_SIZE = 500.0  # from this hypot(v, x) on, four terms of Debye's expansion are exact
_DEBYE_ORDER = 60.0  # and from this order on, whatever x is
_NEAR_EXPECTED = 0.2  # in logarithms: nearer, a deviance needs the difference and not the ratio
_WHOLE_POWERS = 1e4  # scipy's betainc loses this many roundings if both shapes are whole
_BOTH_HUGE = 1e8  # with two larger shapes, scipy's betainc can lose most of its digits
_SCIPY_GIVES_UP, _TEMME_SDS = 1e5, 4  # for larger shapes, this far below the mean


def excess(ratio: Array, difference: Array) -> Array:
    """r - 1 - log(r), given both r and r - 1."""
    v = difference / (2 + difference)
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
    series = np.polyval([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12], n**-2.0) / n
    return np.asarray(np.where(n > _STIRLING, series, direct))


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
    saddle = (
        -k * excess(mu / k, (mu - k) / k) - stirling_remainder(k) - np.log(k) / 2 - LOG_SQRT_2PI
    )
    small = scipy.special.xlogy(k, mu) - mu - scipy.special.gammaln(k + 1)
    return np.asarray(np.where(k > _STIRLING, saddle, small))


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
    """To an absolute accuracy, which is ten times as quick as numpy's relative one."""
    logs = np.empty(np.shape(z), complex)
    logs.real, logs.imag = np.log(np.abs(z)), np.arctan2(z.imag, z.real)
    return logs


def complex_log1p(z: Array) -> Array:
    return refined(complex_log(1 + z), np.abs(z) < _NEAR_ONE, scipy.special.log1p, z)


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
    return np.where(np.abs(step) < _GAP_SERIES * a, _gap_series(a, step), direct)


def _gap_series(a: Array, step: Array) -> Array:
    """Taylor's, with the first term of each zeta function apart, lest it overflow."""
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


def beta_below_odds(a: Array, b: Array, odds: Array) -> Array:
    """P(p / (1 - p) <= odds) for p ~ beta(a, b), or NaN where scipy's is not to be trusted."""
    a, b, odds = np.broadcast_arrays(not_whole(a), not_whole(b), odds)
    share, found = 1 / (1 + np.maximum(odds, 1 / odds)), np.full(odds.shape, np.nan)
    usable = (share > TINY) & (np.minimum(a, b) < _BOTH_HUGE)
    found = refined(found, usable & (odds < 1), scipy.special.betainc, a, b, share)
    found = refined(found, usable & (odds >= 1), scipy.special.betaincc, b, a, share)
    return np.where(found > 0, found, np.nan)


def log_table(w: Array, x: Array, y: Array, z: Array) -> Array:
    """Fisher's log probability of the table [[w, x], [y, z]] given its margins, for real cells."""
    plain = _over_the_table(lambda n: scipy.special.gammaln(n + 1), w, x, y, z)
    return refined(plain, w + x + y + z > _LARGE_TABLE, _log_table_saddle, w, x, y, z)


def _over_the_table(log_factorial: Callable[[Array], Array], *cells: Array) -> Array:
    w, x, y, z = cells
    margins = sum(map(log_factorial, (w + x, y + z, w + y, x + z)))
    return np.asarray(margins - sum(map(log_factorial, (w + x + y + z, *cells))))


def _log_table_saddle(w: Array, x: Array, y: Array, z: Array) -> Array:
    """The factorials' large parts add up to the cells' deviances from independence."""

    def small_part(n: Array) -> Array:
        return np.where(n > 0, stirling_remainder(n) + np.log(n) / 2 + LOG_SQRT_2PI, 0.0)

    def over_total(first: Array, second: Array) -> Array:
        return np.asarray(np.maximum(first, second) / (w + x + y + z) * np.minimum(first, second))

    cells, gap = np.stack([w, x, y, z]), over_total(x, y) - over_total(w, z)
    rows, columns = np.stack([w + x, w + x, y + z, y + z]), np.stack([w + y, x + z] * 2)
    expected = over_total(rows, columns)
    large = cells * excess(expected / cells, np.stack([gap, -gap, -gap, gap]) / cells)
    large = np.where(cells > 0, large, expected).sum(axis=0)
    return np.asarray(_over_the_table(small_part, w, x, y, z) - large)


def log_tilted_normal(z: Array, rate: Array) -> Array:
    """The log density of a standard normal plus an exponential of this rate, less log(rate)."""
    by_mills = np.log(scipy.special.erfcx((rate - z) / np.sqrt(2)) / 2) - z * z / 2
    plain = rate * (rate / 2 - z) + scipy.special.log_ndtr(z - rate)
    return np.asarray(np.where(z < rate, by_mills, plain))


def log_poisson_difference(k: Array, first: Array, second: Array) -> Array:
    """Skellam's log mass, for a whole k or a real one above -1."""
    roots = np.sqrt(first), np.sqrt(second)
    order, x = np.where(k > -1, k, -k), 2 * roots[0] * roots[1]
    plain = k * (np.log(roots[0]) - np.log(roots[1])) - (roots[0] - roots[1]) ** 2
    plain = plain + log_bessel_i(order, x)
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


def log_bessel_i(v: Array, x: Array) -> Array:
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
