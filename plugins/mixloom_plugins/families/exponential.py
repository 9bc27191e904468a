"""The exponential family."""

from typing import Any

import numpy as np
import scipy

from mixloom import Family
from mixloom.kit import Array, look_up
from mixloom_plugins.families.gamma import gamma_power_bounds
from mixloom_plugins.families.logarithms import LOG_GAMMA
from mixloom_plugins.families.special import excess


class Exponential(Family):
    """The exponential law, f(x) = exp(-x) for x >= 0. Its rate is 1 / scale."""

    check_quantiles = False
    mgf_continues = True

    def support(self) -> Any:
        return 0.0, np.inf

    def logpdf(self, x: Array) -> Any:
        return -x

    def cdf(self, x: Array) -> Any:
        return -np.expm1(-x)

    def sf(self, x: Array) -> Any:
        return np.exp(-x)

    def logsf(self, x: Array) -> Any:
        return -x

    def ppf(self, p: Array) -> Any:
        return -np.log1p(-p)

    def isf(self, q: Array) -> Any:
        return -np.log(q)

    def sum_of_copies(self, count: Array) -> Any:
        return look_up("gamma")(count)

    def mean_and_variance(self) -> Any:
        return 1.0, 1.0

    def log_mgf(self, s: Array) -> Any:
        return -scipy.special.log1p(-s)

    def mgf_interval(self) -> Any:
        return -np.inf, 1.0

    def _as_gamma(self) -> Any:
        return 1.0, 0.0, 1.0

    def law_of_log(self) -> Any:
        return LOG_GAMMA(1.0)

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        return np.where(shift >= 0, excess(ratio, ratio - 1) + shift, np.inf)

    def derivative_bounds(self) -> Any:
        return gamma_power_bounds(1.0, 1.0)

    def rvs(self, generator: "np.random.Generator", size: int) -> Any:
        return generator.standard_exponential(size)
