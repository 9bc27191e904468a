"""The Laplace family."""

from typing import Any

import numpy as np
import scipy

from mixloom import Family
from mixloom.kit import Array, look_up, monotone
from mixloom_plugins.families import bounds, normal_scales
from mixloom_plugins.families.special import (
    excess,
)


class Laplace(Family):
    """f(x) = exp(-|x|) / 2."""

    check_quantiles = False

    def kinks(self) -> Any:
        return (0.0,)

    def logpdf(self, x: Array) -> Any:
        return -np.abs(x) - np.log(2)

    def cdf(self, x: Array) -> Any:
        tail = np.exp(-np.abs(x)) / 2
        return np.where(x < 0, tail, 1 - tail)

    def sf(self, x: Array) -> Any:
        return self.cdf(-x)

    def logcdf(self, x: Array) -> Any:
        return np.where(x < 0, x - np.log(2), np.log1p(-np.exp(-x) / 2))

    def logsf(self, x: Array) -> Any:
        return self.logcdf(-x)

    def ppf(self, p: Array) -> Any:
        return np.where(p <= 0.5, np.log(2 * p), -np.log(2 * (1 - p)))

    def isf(self, q: Array) -> Any:
        return 0.0 - self.ppf(q)

    def mean_and_variance(self) -> Any:
        return 0.0, 2.0

    def log_mgf(self, s: Array) -> Any:
        return -scipy.special.log1p(-s * s)

    def mgf_interval(self) -> Any:
        return -1.0, 1.0

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        u = np.abs(shift) / ratio
        moved = np.where(u < 1, excess(np.exp(-u), np.expm1(-u)), np.expm1(-u) + u)
        return ratio * moved + excess(ratio, ratio - 1)

    def scale_lipschitz(self) -> Any:
        return 0.5

    def derivative_bounds(self) -> Any:
        return bounds.of_normal_scales(peak=0.5)

    def as_compound(self, loc: float, scale: float) -> Any:
        variances = look_up("gamma")(1, scale=2)
        return normal_scales.over(scale * monotone.power(variances, 0.5), loc)

    def rvs(self, generator: "np.random.Generator", size: int) -> Any:
        return generator.laplace(size=size)
