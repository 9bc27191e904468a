"""The gamma family."""

from typing import Any

import numpy as np
import scipy

from mixloom import Family
from mixloom.kit import POSITIVE, Array
from mixloom_plugins.families import bounds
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
    """f(x) = x**(a - 1) exp(-x) / gamma(a) for x >= 0."""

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
        return bounds.of_gamma_power(a.item(), 1.0)

    def rvs(self, generator: "np.random.Generator", size: int, a: Array) -> Any:
        return generator.standard_gamma(a, size)
