"""The inverse chi family, which mixes normal scales into a Student-t."""

from typing import Any, cast

import numpy as np

from mixloom import Family
from mixloom.kit import POSITIVE, Array, look_up

_POWER_LAW = 1e100  # beyond this, the density's power law is exact
_SQUARE_OVERFLOWS = 1e150


def _chi_square() -> Family:
    return cast(Family, look_up("chi2"))


class InverseChi(Family):
    """1 / sqrt(chi2(df)). A normal whose scale is `invchi(df, scale=sqrt(df))` is t(df)."""

    shapes = {"df": POSITIVE}
    cost = 4.0

    def support(self, df: Array) -> Any:
        return 0.0, np.inf

    def logpdf(self, x: Array, df: Array) -> Any:
        near = np.minimum(x, _POWER_LAW)
        logs = _chi_square().logpdf(near**-2.0, df) + np.log(2) - 3 * np.log(near)
        return logs - (df + 1) * np.log(x / near)

    def cdf(self, x: Array, df: Array) -> Any:
        return _chi_square().sf(x**-2.0, df)

    def sf(self, x: Array, df: Array) -> Any:
        return np.where(x < _SQUARE_OVERFLOWS, _chi_square().cdf(x**-2.0, df), np.nan)

    def ppf(self, p: Array, df: Array) -> Any:
        return _chi_square().isf(p, df) ** -0.5

    def isf(self, q: Array, df: Array) -> Any:
        return _chi_square().ppf(q, df) ** -0.5

    def rvs(self, generator: "np.random.Generator", size: int, df: Array) -> Any:
        return generator.chisquare(df, size) ** -0.5
