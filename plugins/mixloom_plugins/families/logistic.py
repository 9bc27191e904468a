"""The logistic family."""

from typing import Any

import numpy as np
import scipy

from mixloom import Family
from mixloom.kit import Array, look_up
from mixloom_plugins.families import bounds, normal_scales
from mixloom_plugins.families.special import (
    is_new_style,
    log_exprel,
)

_SERIES_REACH = 0.03  # for a smaller shift, the KL's formula cancels and its series is exact


class Logistic(Family):
    """F(x) = 1 / (1 + exp(-x))."""

    check_quantiles = False

    def logpdf(self, x: Array) -> Any:
        return -np.abs(x) - 2 * np.log1p(np.exp(-np.abs(x)))

    def cdf(self, x: Array) -> Any:
        return scipy.special.expit(x)

    def sf(self, x: Array) -> Any:
        return scipy.special.expit(-x)

    def logcdf(self, x: Array) -> Any:
        return scipy.special.log_expit(x)

    def logsf(self, x: Array) -> Any:
        return scipy.special.log_expit(-x)

    def ppf(self, p: Array) -> Any:
        return scipy.special.logit(p)

    def isf(self, q: Array) -> Any:
        return 0.0 - scipy.special.logit(q)

    def mean_and_variance(self) -> Any:
        return 0.0, np.pi**2 / 3

    def log_mgf(self, s: Array) -> Any:
        """log(pi s / sin(pi s))."""
        angle = 1j * np.pi * np.where(s.imag < 0, -s, s)
        return angle - log_exprel(2 * angle)

    def mgf_interval(self) -> Any:
        return -1.0, 1.0

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        series = shift**2 * (1 / 6 - shift**2 * (1 / 360 - shift**2 / 15120))
        closed = np.where(np.abs(shift) < _SERIES_REACH, series, shift / np.tanh(shift / 2) - 2)
        return np.where(ratio == 1, closed, np.nan)

    def scale_lipschitz(self) -> Any:
        return 0.25

    def derivative_bounds(self) -> Any:
        return bounds.of_normal_scales(peak=0.25, bend=0.125)

    def as_compound(self, loc: float, scale: float) -> Any:
        return normal_scales.over(look_up("kolmogorov")(scale=2 * scale), loc)

    def rvs(self, generator: "np.random.Generator", size: int) -> Any:
        return generator.logistic(size=size)

    def adopt(self, foreign: Any) -> Any:
        return self() if is_new_style(foreign, "Logistic") else None
