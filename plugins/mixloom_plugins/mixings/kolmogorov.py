"""Kolmogorov's distribution, which mixes normal scales into the logistic."""

from typing import Any

import numpy as np

from mixloom import Family
from mixloom.kit import TINY, Array, log_complement

_K = np.arange(1.0, 6.0)  # at 1, where both series are slowest, a sixth term is below rounding
_ODD = 2 * _K - 1
_SIGNS = (-1.0) ** (_K - 1)


class Kolmogorov(Family):
    """P(X > x) = 2 sum (-1)**(k - 1) exp(-2 k**2 x**2). Below 1, its Jacobi dual is faster."""

    cost = 8.0

    def support(self) -> Any:
        return 0.0, np.inf

    def logpdf(self, x: Array) -> Any:
        u = np.pi**2 / (8 * x * x)
        terms = (2 * u[..., None] * _ODD**2 - 1) * np.exp((1 - _ODD**2) * u[..., None])
        below = np.log(np.sqrt(2 * np.pi) * terms.sum(axis=-1)) - 2 * np.log(x) - u
        return np.where(x < 1, below, np.log(8 * x) + _log_alternating(x, _K**2))

    def logcdf(self, x: Array) -> Any:
        u = np.pi**2 / (8 * x * x)
        series = 1 + np.exp((1 - _ODD[1:] ** 2) * u[..., None]).sum(axis=-1)
        below = np.log(np.sqrt(2 * np.pi) / x * series) - u
        return np.where(x < 1, below, log_complement(np.log(2) + _log_alternating(x, 1.0)))

    def logsf(self, x: Array) -> Any:
        return np.where(x < 1, log_complement(self.logcdf(x)), np.log(2) + _log_alternating(x, 1.0))

    def cdf(self, x: Array) -> Any:
        return np.exp(self.logcdf(x))

    def sf(self, x: Array) -> Any:
        return np.exp(self.logsf(x))

    def mean_and_variance(self) -> Any:
        mean = np.sqrt(np.pi / 2) * np.log(2)
        return mean, np.pi**2 / 12 - mean**2


def _log_alternating(x: Array, factors: Array | float) -> Array:
    squares = np.minimum(x * x, 1 / TINY)
    terms = _SIGNS * factors * np.exp(-2 * (_K**2 - 1) * squares[..., None])
    return np.asarray(np.log(terms.sum(axis=-1)) - 2 * squares)
