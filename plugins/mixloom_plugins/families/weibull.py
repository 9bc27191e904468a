"""The Weibull family."""

from typing import Any

import numpy as np

from mixloom.kit import TINY, Array, ScipyFamily
from mixloom_plugins.families import bounds
from mixloom_plugins.families.special import excess


class Weibull(ScipyFamily):
    """P(X > x) = exp(-x**c). Its draws and moments are scipy's."""

    call_cost, cost = ScipyFamily.call_cost / 6, 3.0

    def __init__(self) -> None:
        super().__init__("weibull_min", ("cdf", "sf"))

    def admits(self, *shapes: Array) -> Any:
        return shapes[0] > 0

    def support(self, *shapes: Array) -> Any:
        return 0.0, np.inf

    def logpdf(self, z: Array, *shapes: Array) -> Any:
        [c] = shapes
        logs = np.log(z)
        return np.log(c) + np.where(c == 1, 0.0, (c - 1) * logs) - z**c

    def score(self, z: Array, c: Array) -> Any:
        logs = np.log(z)
        rest = -np.expm1(c * logs)
        return (c * rest - 1) / z, 1 / c + logs * rest

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        """With one shape, a power turns both into exponential laws."""
        [c], [other] = shapes, others
        change = np.expm1(c * np.log(ratio))
        return np.where((shift == 0) & (c == other), excess(ratio**c, change), np.nan)

    def derivative_bounds(self, c: Array) -> Any:
        return bounds.of_gamma_power(1.0, c.item())

    def cdf(self, z: Array, *shapes: Array) -> Any:
        return -np.expm1(-(z ** shapes[0]))

    def sf(self, z: Array, *shapes: Array) -> Any:
        return np.exp(-(z ** shapes[0]))

    def logcdf(self, z: Array, *shapes: Array) -> Any:
        """Where the power underflows, the cdf equals it."""
        below = self.cdf(z, *shapes)
        return np.where(below > TINY, np.log(below), shapes[0] * np.log(z))

    def logsf(self, z: Array, *shapes: Array) -> Any:
        return -(z ** shapes[0])

    def ppf(self, p: Array, *shapes: Array) -> Any:
        return (-np.log1p(-p)) ** (1 / shapes[0])

    def isf(self, q: Array, *shapes: Array) -> Any:
        return (-np.log(q)) ** (1 / shapes[0])
