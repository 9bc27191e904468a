"""The gamma and the chi-square families."""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy
from numpy.polynomial import Polynomial

from mixloom import Family
from mixloom.kit import POSITIVE, Array
from mixloom_plugins.families.logarithms import LOG_GAMMA
from mixloom_plugins.families.special import (
    complex_log1p,
    excess,
    log_gamma_gap,
    log_poisson,
    lower_gamma,
    upper_gamma,
)

_SMALL_SHAPE = 1e-3  # below this, a - 1 has lost three of the shape's digits


class Gamma(Family):
    """The gamma law of shape a, f(x) = x**(a - 1) exp(-x) / gamma(a). Its rate is 1 / scale."""

    shapes = {"a": POSITIVE}
    cost = 4.0
    mgf_continues = True

    def support(self, a: Array) -> Any:
        return 0.0, np.inf

    def logpdf(self, x: Array, a: Array) -> Any:
        if not np.count_nonzero(a <= _SMALL_SHAPE):
            return log_poisson(a - 1, x)
        return np.where(
            a > _SMALL_SHAPE, log_poisson(a - 1, x), log_poisson(a, x) + np.log(a) - np.log(x)
        )

    def score(self, x: Array, a: Array) -> Any:
        return (a - 1) / x - 1, np.log(x) - scipy.special.digamma(a)

    def cdf(self, x: Array, a: Array) -> Any:
        return lower_gamma(a, x)

    def sf(self, x: Array, a: Array) -> Any:
        return upper_gamma(a, x)

    def ppf(self, p: Array, a: Array) -> Any:
        return scipy.special.gammaincinv(a, p)

    def isf(self, q: Array, a: Array) -> Any:
        return scipy.special.gammainccinv(a, q)

    def sum_of_copies(self, count: Array, a: Array) -> Any:
        return self(count * a)

    def mean_and_variance(self, a: Array) -> Any:
        return a, a

    def log_mgf(self, s: Array, a: Array) -> Any:
        return -a * complex_log1p(-s)

    def mgf_interval(self, a: Array) -> Any:
        return -np.inf, 1.0

    def _as_gamma(self, a: Array) -> Any:
        return a, 0.0, 1.0

    def law_of_log(self, a: float) -> Any:
        return LOG_GAMMA(a, loc=np.log(a))

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        [a], [b] = shapes, others
        closed = log_gamma_gap(a, b) + b * excess(ratio, ratio - 1) + (a - b) * (ratio - 1)
        return np.where(shift == 0, closed, np.nan)

    def derivative_bounds(self, a: Array) -> Any:
        return gamma_power_bounds(a.item(), 1.0)

    def rvs(self, generator: "np.random.Generator", size: int, a: Array) -> Any:
        return generator.standard_gamma(a, size)


_GAMMA = Gamma()


class ChiSquare(Family):
    """The chi-square law with df degrees of freedom: twice a gamma variable of shape df / 2."""

    shapes = {"df": POSITIVE}
    cost = 4.0
    mgf_continues = True

    def support(self, df: Array) -> Any:
        return 0.0, np.inf

    def logpdf(self, x: Array, df: Array) -> Any:
        return _GAMMA.logpdf(x / 2, df / 2) - np.log(2)

    def cdf(self, x: Array, df: Array) -> Any:
        return _GAMMA.cdf(x / 2, df / 2)

    def sf(self, x: Array, df: Array) -> Any:
        return _GAMMA.sf(x / 2, df / 2)

    def ppf(self, p: Array, df: Array) -> Any:
        return 2 * _GAMMA.ppf(p, df / 2)

    def isf(self, q: Array, df: Array) -> Any:
        return 2 * _GAMMA.isf(q, df / 2)

    def sum_of_copies(self, count: Array, df: Array) -> Any:
        return self(count * df)

    def mean_and_variance(self, df: Array) -> Any:
        return df, 2 * df

    def log_mgf(self, s: Array, df: Array) -> Any:
        return _GAMMA.log_mgf(2 * s, df / 2)

    def mgf_interval(self, df: Array) -> Any:
        return -np.inf, 0.5

    def _as_gamma(self, df: Array) -> Any:
        return df / 2, 0.0, 2.0

    def law_of_log(self, df: float) -> Any:
        return LOG_GAMMA(df / 2, loc=np.log(df))

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        return _GAMMA.kl(shift, ratio, [shapes[0] / 2], [others[0] / 2])

    def derivative_bounds(self, df: Array) -> Any:
        return {names: bound / 2 for names, bound in _GAMMA.derivative_bounds(df / 2).items()}

    def rvs(self, generator: "np.random.Generator", size: int, df: Array) -> Any:
        return generator.chisquare(df, size)


@lru_cache
def gamma_power_bounds(a: float, c: float) -> dict[tuple[str, ...], Any]:
    """`derivative_bounds` by the scale, for a variable whose power c > 0 is gamma(a).

    With u = z**c, the density is c u**(a - 1/c) exp(-u) / gamma(a). Each derivative multiplies
    that by a polynomial in u, so it is greatest at 0 or at a root of another polynomial.
    """
    if (power := a - 1 / c) < 0:
        return {(): np.inf}
    u = Polynomial([0.0, 1.0])

    def greatest(factor: Polynomial) -> float:
        # In steps from the mode, since the coefficients in u cancel for a large shape.
        turning = (u * factor.deriv() + (power - u) * factor)(u + power)
        places = np.append((turning.roots().real + power).clip(0), 0.0)
        logs = scipy.special.xlogy(power, places) - places - scipy.special.gammaln(a)
        return float(c * np.max(np.abs(factor(places)) * np.exp(logs)))

    first = c * (a - u)
    second = first * (first + 1) - c * c * u
    return {(): greatest(u**0), ("scale",): greatest(first), ("scale", "scale"): greatest(second)}
