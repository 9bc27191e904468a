"""The logarithms of beta and gamma variables, of which likelihood-ratio statistics are sums.

The mgf of log X is E X**s, a ratio of gamma functions. Their logarithms are far larger than the
ratio's, so the subtraction is done on paper, in Stirling's formula (DLMF 5.11.1). An argument
too small for that is first raised by whole steps, by gamma(z + 1) = z gamma(z).

These families are not registered: they compute for laws that were written as `log(X)`.
"""

from typing import Any

import numpy as np
import scipy

from mixloom import Family
from mixloom.kit import POSITIVE, TINY, Array, charge
from mixloom_plugins.families.special import (
    LOG_SQRT_2PI,
    NEAR_ONE,
    STIRLING,
    STIRLING_FROM,
    complex_log,
    deviance,
    log_beta_of_logit,
    lower_gamma,
    stirling_remainder,
    stirling_series,
    upper_gamma,
)

_STEPS_UP = STIRLING_FROM  # an argument below Stirling's range is raised by so many
_NEAR_ZERO = 0.25  # within this of 0, x - log(1 + x) is taken from a series
_ARCTANH = 1 / np.arange(21.0, 1.0, -2)  # that series, as far as it matters there
_MGF_WORK = 20  # one value takes as long as so many of a simple formula
_LOG_HALF = -np.log(2)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_SHORT_STEP = 0.25  # of a: over such a step, those nodes integrate a polygamma function exactly


class LogBeta(Family):
    """log X, for X of beta(a, b)."""

    name = "log_beta"
    shapes = {"a": POSITIVE, "b": POSITIVE}
    cost = 16.0
    mgf_continues = True  # as far as the diagonals, which the contours of sums do not pass

    def support(self, a: Array, b: Array) -> Any:
        return -np.inf, 0.0

    def logpdf(self, y: Array, a: Array, b: Array) -> Any:
        x, rest, n = np.exp(y), -np.expm1(y), a + b
        log_rest = np.where(y < _LOG_HALF, np.log1p(-x), np.log(rest))
        gap = np.where(y < _LOG_HALF, n * x - a, b - n * rest)
        at_end = np.select([b < 1, b == 1], [np.inf, np.log(a)], -np.inf)
        return np.where(y < 0, log_beta_of_logit(a, b, y - log_rest, gap) - log_rest, at_end)

    def cdf(self, y: Array, a: Array, b: Array) -> Any:
        far, near = scipy.special.betainc(a, b, _exp(y)), scipy.special.betaincc(b, a, -np.expm1(y))
        return np.where(y < _LOG_HALF, far, near)

    def sf(self, y: Array, a: Array, b: Array) -> Any:
        far, near = scipy.special.betaincc(a, b, _exp(y)), scipy.special.betainc(b, a, -np.expm1(y))
        return np.where(y < _LOG_HALF, far, near)

    def mean_and_variance(self, a: Array, b: Array) -> Any:
        mean = _digamma_less_log(a) - _digamma_less_log(a + b) - np.log1p(b / a)
        variance = scipy.special.polygamma(1, a) - scipy.special.polygamma(1, a + b)
        is_short = b < _SHORT_STEP * a
        return (
            np.where(is_short, -_polygamma_integral(1, a, b), mean),
            np.where(is_short, -_polygamma_integral(2, a, b), variance),
        )

    def log_mgf(self, s: Array, a: Array, b: Array) -> Any:
        """The log of gamma(a + s) gamma(a + b) / (gamma(a) gamma(a + b + s))."""
        s, a, b = np.broadcast_arrays(s, a, b)
        charge(_MGF_WORK * s.size)
        moved, logs = a + s, np.zeros(s.shape, complex)
        low = np.minimum(a, np.abs(moved)) < _STEPS_UP
        logs[low] = _beta_steps(s[low], a[low], b[low])
        a, moved = a + _STEPS_UP * low, moved + _STEPS_UP * low
        n, both = a + b, moved + b
        share = _log(moved / both, -b / both)
        # Two groupings of the same terms. The first cancels for small s, the second near -a.
        near_pole = (moved - 0.5) * share + (a - 0.5) * np.log1p(b / a)
        usual = s * share + (a - 0.5) * _log(moved / both * (n / a), s / both * (b / a))
        logs += np.where(np.abs(moved) < a / 2, near_pole, usual) - b * _log(both / n, s / n)
        logs += stirling_series(moved) - stirling_series(both)
        return logs - (stirling_series(a) - stirling_series(n))

    def mgf_interval(self, a: Array, b: Array) -> Any:
        return -a, np.inf


class LogGamma(Family):
    """log(X / a), for X of gamma(a). So it lies around 0, however large the shape."""

    name = "log_gamma"
    shapes = {"a": POSITIVE}
    cost = 8.0

    def logpdf(self, y: Array, a: Array) -> Any:
        level = np.log(a) / 2 - LOG_SQRT_2PI - stirling_remainder(a)
        return level - deviance(a, a * np.expm1(y), y)

    def cdf(self, y: Array, a: Array) -> Any:
        return lower_gamma(a, _exp(y, a))

    def sf(self, y: Array, a: Array) -> Any:
        return upper_gamma(a, _exp(y, a))

    def mean_and_variance(self, a: Array) -> Any:
        return _digamma_less_log(a), scipy.special.polygamma(1, a)

    def log_mgf(self, s: Array, a: Array) -> Any:
        """The log of gamma(a + s) / (gamma(a) a**s)."""
        s, a = np.broadcast_arrays(s, a)
        charge(_MGF_WORK * s.size)
        moved, logs = a + s, np.zeros(s.shape, complex)
        low = np.minimum(a, np.abs(moved)) < _STEPS_UP
        logs[low] = _gamma_steps(s[low], a[low])
        a, moved = a + _STEPS_UP * low, moved + _STEPS_UP * low
        x, log_ratio = s / a, _log(moved / a, s / a)
        v = x / (2 + x)
        shortfall = v * (x - 2 * v * v * np.polyval(_ARCTANH, v * v))
        near, far = s * log_ratio - a * shortfall, moved * log_ratio - s
        logs += np.where(np.abs(x) < _NEAR_ZERO, near, far) - log_ratio / 2
        return logs + (stirling_series(moved) - stirling_series(a))

    def mgf_interval(self, a: Array) -> Any:
        return -a, np.inf


LOG_BETA, LOG_GAMMA = LogBeta(), LogGamma()


def _exp(y: Array, factor: Array | float = 1.0) -> Array:
    """factor * exp(y), or NaN where that underflows. The tail is then the density's integral."""
    x = factor * np.exp(y)
    return np.where(np.minimum(x, x / factor) > TINY, x, np.nan)


def _digamma_less_log(a: Array) -> Array:
    slope = np.polyval(STIRLING * np.arange(2 * STIRLING.size - 1, 0, -2), a**-2.0) / a**2
    return np.where(a < _STEPS_UP, scipy.special.digamma(a) - np.log(a), -0.5 / a - slope)


def _polygamma_integral(order: int, a: Array, b: Array) -> Array:
    """Its integral over a short step from a to a + b, where a difference would cancel."""
    nodes = a[..., None] + b[..., None] * (1 + _NODES) / 2
    return np.asarray(b / 2 * (scipy.special.polygamma(order, nodes) @ _WEIGHTS))


def _log(ratio: Array, difference: Array) -> Array:
    """log(r) to a relative accuracy, given both r and r - 1."""
    logs, x, y = complex_log(ratio), difference.real, difference.imag
    near = x * x + y * y < NEAR_ONE**2
    logs.real = np.where(near, np.log1p(x * (2 + x) + y * y) / 2, logs.real)
    logs.imag = np.where(near, np.arctan2(y, 1 + x), logs.imag)
    return logs


def _beta_steps(s: Array, a: Array, b: Array) -> Array:
    """What the log mgf of `LogBeta` loses when a is raised by `_STEPS_UP`."""
    ratio, difference = np.ones_like(s), np.zeros_like(s)
    for step in range(_STEPS_UP):
        moved, share = a + s + step, b / (a + step)
        scaled = ratio / (moved + b)
        ratio, difference = scaled * moved * (1 + share), difference + scaled * s * share
    return -_log(ratio, difference)


def _gamma_steps(s: Array, a: Array) -> Array:
    """What the log mgf of `LogGamma` loses when a is raised, and its divisor a with it."""
    steps = (_log((a + s + step) / (a + step), s / (a + step)) for step in range(_STEPS_UP))
    return np.asarray(s * np.log1p(_STEPS_UP / a) - sum(steps))
