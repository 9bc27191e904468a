"""The discrete uniform family."""

from typing import Any

import numpy as np

from mixloom import Family
from mixloom.kit import INTEGER, Array
from mixloom_plugins.families.special import (
    log_exprel,
)


class DiscreteUniform(Family):
    """Equal mass on low, low + 1, ..., high - 1. So a die is `randint(1, 7)`."""

    shapes = {"low": INTEGER, "high": INTEGER}
    discrete = True
    condition = "high must exceed low"

    def admits(self, low: Array, high: Array) -> Any:
        return high > low

    def support(self, low: Array, high: Array) -> Any:
        return low, high - 1

    def logpmf(self, k: Array, low: Array, high: Array) -> Any:
        return -np.log(high - low)

    def pmf(self, k: Array, low: Array, high: Array) -> Any:
        return 1 / (high - low)

    def cdf(self, k: Array, low: Array, high: Array) -> Any:
        return (k - low + 1) / (high - low)

    def sf(self, k: Array, low: Array, high: Array) -> Any:
        return (high - 1 - k) / (high - low)

    def mean_and_variance(self, low: Array, high: Array) -> Any:
        return (low + high - 1) / 2, ((high - low) ** 2 - 1) / 12

    def log_mgf(self, s: Array, low: Array, high: Array) -> Any:
        # It is periodic, and the formula is 0 / 0 at every period but the first.
        s = s - 2j * np.pi * np.round(s.imag / (2 * np.pi))
        return low * s + log_exprel((high - low) * s) - log_exprel(s)

    def mgf_interval(self, low: Array, high: Array) -> Any:
        return -np.inf, np.inf

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        (low, high), (first, stop) = shapes, others
        inside = (shift % 1 == 0) & (low + shift >= first) & (high + shift <= stop)
        return np.where(inside, np.log((stop - first) / (high - low)), np.inf)

    def rvs(self, generator: "np.random.Generator", size: int, low: Array, high: Array) -> Any:
        return generator.integers(low.astype(np.int64), high.astype(np.int64), size)
