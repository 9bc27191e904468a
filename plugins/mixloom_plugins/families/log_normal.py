"""The log-normal family."""

from typing import Any

import numpy as np
import scipy

from mixloom import Family
from mixloom.kit import POSITIVE, TINY, Array, Batch, Member, look_up
from mixloom_plugins.families import bounds
from mixloom_plugins.families.special import (
    LOG_SQRT_2PI,
    normal_kl,
)


class LogNormal(Family):
    """exp(s Z) for a standard normal Z. So `scale` is the median."""

    shapes = {"s": POSITIVE}
    check_quantiles = False

    def support(self, s: Array) -> Any:
        return 0.0, np.inf

    def logpdf(self, x: Array, s: Array) -> Any:
        logs = np.log(x)
        return -0.5 * (logs / s) ** 2 - logs - np.log(s) - LOG_SQRT_2PI

    def score(self, x: Array, s: Array) -> Any:
        z = np.log(x) / s
        return -(z / s + 1) / x, (z * z - 1) / s

    def cdf(self, x: Array, s: Array) -> Any:
        return scipy.special.ndtr(np.log(x) / s)

    def sf(self, x: Array, s: Array) -> Any:
        return scipy.special.ndtr(-np.log(x) / s)

    def logcdf(self, x: Array, s: Array) -> Any:
        return scipy.special.log_ndtr(np.log(x) / s)

    def logsf(self, x: Array, s: Array) -> Any:
        return scipy.special.log_ndtr(-np.log(x) / s)

    def ppf(self, p: Array, s: Array) -> Any:
        return np.exp(s * scipy.special.ndtri(p))

    def isf(self, q: Array, s: Array) -> Any:
        return np.exp(-s * scipy.special.ndtri(q))

    def mean_and_variance(self, s: Array) -> Any:
        return np.exp(s * s / 2), np.exp(s * s) * np.expm1(s * s)

    def closed_form(self, operation: str, batch: Batch, *others: Any) -> Any:
        if batch.loc.item():
            return None
        s, log_median = batch.theta[0].item(), np.log(batch.scale.item())
        match operation, others:
            case "log", []:
                return look_up("norm")(log_median, s)
            case "**", [float(power)]:
                s, log_median = abs(power) * s, power * log_median
            case "*", [Member(batch=other)] if other.family is self and not other.loc.item():
                s = np.hypot(s, other.theta[0].item())
                log_median += np.log(other.scale.item())
            case _:
                return None
        return self(s, scale=np.exp(log_median)) if abs(log_median) < -np.log(TINY) else None

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        [s], [other] = shapes, others
        return np.where(shift == 0, normal_kl(np.log(ratio) / other, s / other), np.nan)

    def derivative_bounds(self, s: Array) -> Any:
        return bounds.of_log_normal(s.item())

    def rvs(self, generator: "np.random.Generator", size: int, s: Array) -> Any:
        return generator.lognormal(0.0, s, size)
