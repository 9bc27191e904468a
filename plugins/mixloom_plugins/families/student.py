"""Student's t family."""

from typing import Any

import numpy as np
import scipy

from mixloom import Family
from mixloom.kit import POSITIVE_OR_INFINITE, Array
from mixloom_plugins.families import bounds, normal_scales
from mixloom_plugins.families.special import (
    LOG_SQRT_2PI,
    stirling_remainder,
)

AS_NORMAL = 1e30
"""So many degrees of freedom give the normal law to rounding, and stand for any more."""
_SQUARE_OVERFLOWS = 1e150
_CF_UNDERFLOWS = 1000  # it falls at least as fast as exp(-t)


class Student(Family):
    """f(x) is proportional to (1 + x**2 / df) ** (-(df + 1) / 2)."""

    shapes = {"df": POSITIVE_OR_INFINITE}
    cost = 8.0

    def logpdf(self, x: Array, df: Array) -> Any:
        df = np.minimum(df, AS_NORMAL)
        half = df / 2
        # log(gamma(half + 1/2) / gamma(half) / sqrt(half)), without its large parts
        ratio = stirling_remainder(half + 0.5) - stirling_remainder(half)
        ratio = ratio + half * np.log1p(1 / df) - 0.5
        u = np.abs(x) / np.sqrt(df)
        logs = np.log1p(u * u)
        if np.isinf(logs).any():
            logs = np.where(u > _SQUARE_OVERFLOWS, 2 * np.log(u), logs)
        return ratio - LOG_SQRT_2PI - (half + 0.5) * logs

    def cdf(self, x: Array, df: Array) -> Any:
        cdf = np.where(x > -_SQUARE_OVERFLOWS, scipy.special.stdtr(df, x), np.nan)
        # Near 0, scipy's formula for one degree of freedom loses half its digits.
        return np.where(df == 1, np.arctan2(1.0, -x) / np.pi, cdf) if np.any(df == 1) else cdf

    def sf(self, x: Array, df: Array) -> Any:
        return self.cdf(-x, df)

    def ppf(self, p: Array, df: Array) -> Any:
        return np.where(p == 0.5, 0.0, scipy.special.stdtrit(df, p))

    def isf(self, q: Array, df: Array) -> Any:
        return 0.0 - self.ppf(q, df)

    def mean_and_variance(self, df: Array) -> Any:
        variance = np.where(df > 2, 1 + 2 / (df - 2), np.where(df > 1, np.inf, np.nan))
        return np.where(df > 1, 0.0, np.inf), variance

    def cf(self, t: Array, df: Array) -> Any:
        half, u = df / 2, np.sqrt(df) * np.abs(t)
        value = 2 * scipy.special.kve(half, u) * (u / 2) ** half / scipy.special.gamma(half)
        # For many degrees of freedom the factors overflow, and numerics take over.
        value = np.where((value > 0) & (value < np.inf), value * np.exp(-u), np.nan)
        value = np.where(df < AS_NORMAL, value, np.exp(-t * t / 2))
        return np.where(np.abs(t) * np.sqrt(np.minimum(df, 1)) > _CF_UNDERFLOWS, 0.0, value)

    def scale_lipschitz(self, df: Array) -> Any:
        return self.pdf(np.zeros(()), df)

    def derivative_bounds(self, df: Array) -> Any:
        peak = self.pdf(np.zeros(()), df)
        return bounds.of_normal_scales(peak, bend=peak * (1 + 1 / df))

    def as_compound(self, df: float, loc: float, scale: float) -> Any:
        return normal_scales.over(scale * normal_scales.of_student(df), loc)

    def rvs(self, generator: "np.random.Generator", size: int, df: Array) -> Any:
        return generator.standard_t(np.minimum(df, AS_NORMAL), size)
