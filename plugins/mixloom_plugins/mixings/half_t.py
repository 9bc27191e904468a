"""The half-t family, a common prior for a scale."""

from typing import Any, cast

import numpy as np
import scipy

from mixloom import Family
from mixloom.kit import EPS, POSITIVE_OR_INFINITE, Array, look_up

_SQUARE_UNDERFLOWS = 1e-150


def _student() -> Family:
    return cast(Family, look_up("t"))


class HalfT(Family):
    """The absolute value of a Student-t variable."""

    shapes = {"df": POSITIVE_OR_INFINITE}
    cost = 8.0

    def support(self, df: Array) -> Any:
        return 0.0, np.inf

    def logpdf(self, x: Array, df: Array) -> Any:
        return _student().logpdf(x, df) + np.log(2)

    def cdf(self, x: Array, df: Array) -> Any:
        df = np.minimum(df, 1 / EPS**2)  # which is the normal law, to rounding
        near = np.where(
            x > _SQUARE_UNDERFLOWS, scipy.special.betainc(0.5, df / 2, x * x / (df + x * x)), np.nan
        )
        return np.where(x < 1, near, 1 - self.sf(x, df))

    def sf(self, x: Array, df: Array) -> Any:
        return 2 * _student().sf(x, df)

    def ppf(self, p: Array, df: Array) -> Any:
        return self.isf(1 - p, df)

    def isf(self, q: Array, df: Array) -> Any:
        return _student().isf(q / 2, df)

    def rvs(self, generator: "np.random.Generator", size: int, df: Array) -> Any:
        return np.abs(_student().rvs(generator, size, df))
