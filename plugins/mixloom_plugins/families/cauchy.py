"""The Cauchy family."""

from typing import Any

import numpy as np

from mixloom import Family
from mixloom.kit import Array
from mixloom_plugins.families import bounds, normal_scales


class Cauchy(Family):
    """f(x) = 1 / (pi (1 + x**2))."""

    check_quantiles = False

    def logpdf(self, x: Array) -> Any:
        return -2 * np.log(np.hypot(1.0, x)) - np.log(np.pi)

    def pdf(self, x: Array) -> Any:
        return 1 / (np.pi * (1 + x * x))

    def sum_of_copies(self, count: Array) -> Any:
        return self(scale=count)

    def cdf(self, x: Array) -> Any:
        return np.arctan2(1.0, -x) / np.pi

    def sf(self, x: Array) -> Any:
        return self.cdf(-x)

    def ppf(self, p: Array) -> Any:
        tail = np.sign(p - 0.5) / np.tan(np.pi * np.minimum(p, 1 - p))
        return np.where(np.abs(p - 0.5) < 0.25, np.tan(np.pi * (p - 0.5)), tail)

    def isf(self, q: Array) -> Any:
        return 0.0 - self.ppf(q)

    def mean_and_variance(self) -> Any:
        return np.nan, np.nan

    def cf(self, t: Array) -> Any:
        return np.exp(-np.abs(t))

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        return np.log1p(((ratio - 1) ** 2 + shift**2) / (4 * ratio))

    def scale_lipschitz(self) -> Any:
        return 1 / np.pi

    def derivative_bounds(self) -> Any:
        return bounds.of_normal_scales(peak=1 / np.pi, bend=2 / np.pi)

    def as_compound(self, loc: float, scale: float) -> Any:
        return normal_scales.over(scale * normal_scales.of_student(1), loc)

    def rvs(self, generator: "np.random.Generator", size: int) -> Any:
        return generator.standard_cauchy(size)
