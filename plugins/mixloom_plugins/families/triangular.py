"""The triangular family."""

from typing import Any

import numpy as np

from mixloom import Family
from mixloom.kit import PROBABILITY, Array, log_sum


class Triangular(Family):
    """f rises in a line from 0 to its mode at c, and falls in a line to 1."""

    shapes = {"c": PROBABILITY}
    check_quantiles = False

    def support(self, c: Array) -> Any:
        return 0.0, 1.0

    def kinks(self, c: Array) -> Any:
        return (c,)

    def logpdf(self, x: Array, c: Array) -> Any:
        return np.log(2 * np.fmin(x / c, (1 - x) / (1 - c)))

    def cdf(self, x: Array, c: Array) -> Any:
        return np.where(x < c, x * x / c, c + (x - c) * (2 - x - c) / (1 - c))

    def sf(self, x: Array, c: Array) -> Any:
        return np.where(x > c, (1 - x) ** 2 / (1 - c), 1 - c + (c - x) * (c + x) / c)

    def ppf(self, p: Array, c: Array) -> Any:
        falling = (p + c * (1 - p)) / (1 + np.sqrt((1 - p) * (1 - c)))
        return np.where(p < c, np.sqrt(p) * np.sqrt(c), falling)

    def isf(self, q: Array, c: Array) -> Any:
        return np.where(q < 1 - c, 1 - np.sqrt(q * (1 - c)), np.sqrt((1 - q) * c))

    def mean_and_variance(self, c: Array) -> Any:
        return (1 + c) / 3, (1 - c + c * c) / 18

    def log_mgf(self, s: Array, c: Array) -> Any:
        sides = np.log(c) + _log_ramp(c * s), np.log1p(-c) + s + _log_ramp((c - 1) * s)
        return log_sum(np.stack(sides), axis=0)

    def mgf_interval(self, c: Array) -> Any:
        return -np.inf, np.inf

    def rvs(self, generator: "np.random.Generator", size: int, c: Array) -> Any:
        return generator.triangular(0.0, c, 1.0, size)


_RAMP_SERIES = 2 / (np.cumprod(np.append(1.0, np.arange(1, 18))) * np.arange(2, 20))


def _log_ramp(s: Array) -> Array:
    """The log mgf of the density 2x on [0, 1]."""
    scaled = np.where(s.real > 0, s - 1 + np.exp(-s), (s - 1) * np.exp(s) + 1)
    logs = np.where(s.real > 0, s, 0) + np.log(2 * scaled / s) - np.log(s)
    return np.where(np.abs(s) < 1, np.log(np.polyval(_RAMP_SERIES[::-1], s)), logs)
