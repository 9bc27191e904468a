"""The uniform family."""

from typing import Any

import numpy as np

from mixloom import Family
from mixloom.kit import EPS, Array, Batch, look_up
from mixloom_plugins.families.special import (
    is_new_style,
    log_exprel,
)


class Uniform(Family):
    """f(x) = 1 on [0, 1]. So `uniform(a, w)` runs from a to a + w."""

    check_quantiles = False

    def support(self) -> Any:
        return 0.0, 1.0

    def logpdf(self, x: Array) -> Any:
        return np.zeros_like(x)

    def closed_form(self, operation: str, batch: Batch, *others: Any) -> Any:
        if operation == "log" and not batch.loc.item():
            return np.log(batch.scale.item()) - look_up("expon")()
        return None

    def cdf(self, x: Array) -> Any:
        return x

    def sf(self, x: Array) -> Any:
        return 1 - x

    def ppf(self, p: Array) -> Any:
        return p

    def isf(self, q: Array) -> Any:
        return 1 - q

    def mean_and_variance(self) -> Any:
        return 0.5, 1 / 12

    def log_mgf(self, s: Array) -> Any:
        return log_exprel(s)

    def mgf_interval(self) -> Any:
        return -np.inf, np.inf

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        return np.where((shift >= 0) & (shift + ratio <= 1 + 4.5 * EPS), -np.log(ratio), np.inf)

    def rvs(self, generator: "np.random.Generator", size: int) -> Any:
        return generator.random(size)

    def adopt(self, foreign: Any) -> Any:
        return self(foreign.a, foreign.b - foreign.a) if is_new_style(foreign, "Uniform") else None
