"""Families for a scale or a variance. Each mixes normals into a known law, or is a usual prior."""

from typing import Any, cast

import numpy as np
import scipy

from mixloom import Distribution, Family
from mixloom.kit import (
    EPS,
    POSITIVE,
    POSITIVE_OR_INFINITE,
    TINY,
    Array,
    ModelError,
    as_number,
    log_complement,
    look_up,
)

_SQUARE_UNDERFLOWS = 1e-150
_POWER_LAW = 1e100  # beyond this, the density's power law is exact
_SQUARE_OVERFLOWS = 1e150
_K = np.arange(1.0, 6.0)  # at 1, where both series are slowest, a sixth term is below rounding
_ODD = 2 * _K - 1
_SIGNS = (-1.0) ** (_K - 1)


def _family(name: str) -> Family:
    return cast(Family, look_up(name))


class HalfT(Family):
    """The absolute value of Student's t with df degrees of freedom, a usual prior for a scale."""

    shapes = {"df": POSITIVE_OR_INFINITE}
    cost = 8.0

    def support(self, df: Array) -> Any:
        return 0.0, np.inf

    def logpdf(self, x: Array, df: Array) -> Any:
        return _family("t").logpdf(x, df) + np.log(2)

    def cdf(self, x: Array, df: Array) -> Any:
        df = np.minimum(df, 1 / EPS**2)  # which is the normal law, to rounding
        near = scipy.special.betainc(0.5, df / 2, x * x / (df + x * x))
        return np.where(x < 1, np.where(x > _SQUARE_UNDERFLOWS, near, np.nan), 1 - self.sf(x, df))

    def sf(self, x: Array, df: Array) -> Any:
        return 2 * _family("t").sf(x, df)

    def ppf(self, p: Array, df: Array) -> Any:
        return self.isf(1 - p, df)

    def isf(self, q: Array, df: Array) -> Any:
        return _family("t").isf(q / 2, df)

    def rvs(self, generator: "np.random.Generator", size: int, df: Array) -> Any:
        return np.abs(_family("t").rvs(generator, size, df))


class InverseChi(Family):
    """The inverse chi law with df degrees of freedom, that of 1 / sqrt(chi2(df)).

    A normal whose scale is `invchi(df, scale=sqrt(df))` is t(df).
    """

    shapes = {"df": POSITIVE}
    cost = 4.0

    def support(self, df: Array) -> Any:
        return 0.0, np.inf

    def logpdf(self, x: Array, df: Array) -> Any:
        near = np.minimum(x, _POWER_LAW)
        logs = _family("chi2").logpdf(near**-2.0, df) + np.log(2) - 3 * np.log(near)
        return logs - (df + 1) * np.log(x / near)

    def cdf(self, x: Array, df: Array) -> Any:
        return _family("chi2").sf(x**-2.0, df)

    def sf(self, x: Array, df: Array) -> Any:
        return np.where(x < _SQUARE_OVERFLOWS, _family("chi2").cdf(x**-2.0, df), np.nan)

    def ppf(self, p: Array, df: Array) -> Any:
        return _family("chi2").isf(p, df) ** -0.5

    def isf(self, q: Array, df: Array) -> Any:
        return _family("chi2").ppf(q, df) ** -0.5

    def rvs(self, generator: "np.random.Generator", size: int, df: Array) -> Any:
        return generator.chisquare(df, size) ** -0.5


class Kolmogorov(Family):
    """Kolmogorov's law. A normal whose scale is twice this is logistic.

    P(X > x) = 2 sum (-1)**(k - 1) exp(-2 k**2 x**2). Below 1, its Jacobi dual is faster.
    """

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


def positive_stable(alpha: float, scale: float = 1) -> Distribution:
    """The stable law on (0, inf), with E exp(-sX) = exp(-(scale * s)**alpha).

    Args:
        alpha: Its index, between 0 and 1. As a normal's variance, it gives the index 2 alpha.
        scale: A stretch.

    Example:
        >>> print(f"{ml.positive_stable(0.5).cdf(1):.4f}")
        0.4795
    """
    if not 0 < (alpha := as_number(alpha, "positive_stable: alpha")) < 1:
        raise ModelError(f"positive_stable: alpha must lie between 0 and 1, not {alpha:g}.")
    width = as_number(scale, "positive_stable: scale") * np.cos(np.pi * alpha / 2) ** (1 / alpha)
    law: Distribution = look_up("levy_stable")(alpha, 1, scale=width)
    return law
