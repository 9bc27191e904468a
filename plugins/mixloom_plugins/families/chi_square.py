"""The chi-square family."""

from typing import Any

import numpy as np

from mixloom import Family
from mixloom.kit import POSITIVE, Array
from mixloom_plugins.families.gamma import Gamma
from mixloom_plugins.families.logarithms import LOG_GAMMA

_GAMMA = Gamma()


class ChiSquare(Family):
    """Twice a gamma variable of shape df / 2."""

    shapes = {"df": POSITIVE}
    cost = 4.0
    mgf_continues = True

    def support(self, df: Array) -> Any:
        return 0.0, np.inf

    def logpdf(self, x: Array, df: Array) -> Any:
        return _GAMMA.logpdf(x / 2, df / 2) - np.log(2)

    def cdf(self, x: Array, df: Array) -> Any:
        return _GAMMA.cdf(x / 2, df / 2)

    def sf(self, x: Array, df: Array) -> Any:
        return _GAMMA.sf(x / 2, df / 2)

    def ppf(self, p: Array, df: Array) -> Any:
        return 2 * _GAMMA.ppf(p, df / 2)

    def isf(self, q: Array, df: Array) -> Any:
        return 2 * _GAMMA.isf(q, df / 2)

    def sum_of_copies(self, count: Array, df: Array) -> Any:
        return self(count * df)

    def mean_and_variance(self, df: Array) -> Any:
        return df, 2 * df

    def log_mgf(self, s: Array, df: Array) -> Any:
        return _GAMMA.log_mgf(2 * s, df / 2)

    def mgf_interval(self, df: Array) -> Any:
        return -np.inf, 0.5

    def _as_gamma(self, df: Array) -> Any:
        return df / 2, 0.0, 2.0

    def law_of_log(self, df: float) -> Any:
        return LOG_GAMMA(df / 2, loc=np.log(df))

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        return _GAMMA.kl(shift, ratio, [shapes[0] / 2], [others[0] / 2])

    def derivative_bounds(self, df: Array) -> Any:
        return {names: bound / 2 for names, bound in _GAMMA.derivative_bounds(df / 2).items()}

    def rvs(self, generator: "np.random.Generator", size: int, df: Array) -> Any:
        return generator.chisquare(df, size)
