"""The beta family."""

from typing import Any

import numpy as np
import scipy

from mixloom import Family
from mixloom.kit import POSITIVE, Array
from mixloom_plugins.families.logarithms import LOG_BETA
from mixloom_plugins.families.special import (
    LARGE,
    log_beta_of_logit,
    log_gamma_gap,
    not_whole,
    refined,
)

_SERIES_REACH = 5  # Kummer's series loses a factor exp(t) to cancellation


class Beta(Family):
    """f(x) = x**(a - 1) (1 - x)**(b - 1) / B(a, b) on [0, 1]."""

    shapes = {"a": POSITIVE, "b": POSITIVE}
    cost = 8.0

    def support(self, a: Array, b: Array) -> Any:
        return 0.0, 1.0

    def logpdf(self, x: Array, a: Array, b: Array) -> Any:
        special = scipy.special
        plain = special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b)
        return refined(plain, (a + b > LARGE) & (x > 0) & (x < 1), _with_large_shapes, x, a, b)

    def score(self, x: Array, a: Array, b: Array) -> Any:
        of_a, of_b, of_both = (scipy.special.digamma(each) for each in (a, b, a + b))
        return (
            (a - 1) / x - (b - 1) / (1 - x),
            np.log(x) - of_a + of_both,
            np.log1p(-x) - of_b + of_both,
        )

    def cdf(self, x: Array, a: Array, b: Array) -> Any:
        return scipy.special.betainc(not_whole(a), not_whole(b), x)

    def sf(self, x: Array, a: Array, b: Array) -> Any:
        return scipy.special.betaincc(not_whole(a), not_whole(b), x)

    def ppf(self, p: Array, a: Array, b: Array) -> Any:
        return scipy.special.betaincinv(a, b, p)

    def isf(self, q: Array, a: Array, b: Array) -> Any:
        return scipy.special.betainccinv(a, b, q)

    def mean_and_variance(self, a: Array, b: Array) -> Any:
        return a / (a + b), a / (a + b) * (b / (a + b)) / (a + b + 1)

    def cf(self, t: Array, a: Array, b: Array) -> Any:
        """Kummer's 1F1(a; a + b; it). Its series cancels for large t, where numerics take over."""
        small = np.abs(t) < _SERIES_REACH
        return np.where(small, scipy.special.hyp1f1(a, a + b, 1j * t * small), np.nan)

    def law_of_log(self, a: float, b: float) -> Any:
        return LOG_BETA(a, b)

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        (a, b), (c, d) = shapes, others
        closed = log_gamma_gap(a, c) + log_gamma_gap(b, d) - log_gamma_gap(a + b, c + d)
        return np.where((shift == 0) & (ratio == 1), closed, np.nan)

    def rvs(self, generator: "np.random.Generator", size: int, a: Array, b: Array) -> Any:
        return generator.beta(a, b, size)


def _with_large_shapes(x: Array, a: Array, b: Array) -> Array:
    log_x, log_rest = np.log(x), np.log1p(-x)
    of_logit = log_beta_of_logit(a, b, log_x - log_rest, b * x - a * (1 - x))
    return np.asarray(of_logit - log_x - log_rest)
