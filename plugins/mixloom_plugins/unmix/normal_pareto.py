"""A normal over a Pareto scale: the component that gives a fitted scale mixture its power tail."""

from typing import Any

import numpy as np
import scipy

from mixloom import Family
from mixloom.kit import POSITIVE, Array

_LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)


class NormalPareto(Family):
    """A Z, for a standard normal Z and a scale with P(A > a) = a**-index from 1 on."""

    shapes = {"index": POSITIVE}
    cost = 8.0

    def logpdf(self, x: Array, index: Array) -> Any:
        """The density is index / (2 sqrt(2 pi)) times gamma(k, y) / y**k.

        That is the lower incomplete gamma function, with k = (index + 1) / 2 and y = x**2 / 2.
        """
        size, k = np.broadcast_arrays(np.abs(x), (index + 1) / 2)
        y, logs = size * size / 2, np.empty(size.shape)
        near = y < k  # here both gamma(k, y) and y**k may underflow, and Kummer's series does not
        logs[near] = np.log(scipy.special.hyp1f1(1, k[near] + 1, y[near]) / k[near]) - y[near]
        size, k, y = size[~near], k[~near], y[~near]
        log_gamma = scipy.special.gammaln(k) + np.log(scipy.special.gammainc(k, y))
        logs[~near] = log_gamma - k * (2 * np.log(size) - np.log(2))
        return logs + np.log(index / 2) - _LOG_SQRT_2PI

    def _log_outer_tail(self, x: Array, index: Array) -> Any:
        """By parts, P(X > |x|) is the normal's tail plus |x| f(x) / index."""
        size = np.abs(x)
        from_power = np.log(size) - np.log(index) + self.logpdf(size, index)
        logs = np.logaddexp(scipy.special.log_ndtr(-size), from_power)
        return np.where(size == np.inf, -np.inf, logs)

    def logsf(self, x: Array, index: Array) -> Any:
        outer = self._log_outer_tail(x, index)
        return np.where(x >= 0, outer, np.log1p(-np.exp(outer)))

    def logcdf(self, x: Array, index: Array) -> Any:
        return self.logsf(-x, index)

    def sf(self, x: Array, index: Array) -> Any:
        return np.exp(self.logsf(x, index))

    def cdf(self, x: Array, index: Array) -> Any:
        return self.sf(-x, index)

    def bulk(self, index: Array) -> Any:
        return 0.0, 2 ** (1 / index)  # the median of the scale

    def mean_and_variance(self, index: Array) -> Any:
        variance = np.where(index > 2, index / (index - 2), np.where(index > 1, np.inf, np.nan))
        return np.where(index > 1, 0.0, np.inf), variance

    def scale_lipschitz(self, index: Array) -> Any:
        return self.pdf(np.zeros(()), index)

    def rvs(self, generator: "np.random.Generator", size: int, index: Array) -> Any:
        scales = np.exp(generator.standard_exponential(size) / index)
        return scales * generator.standard_normal(size)
