"""The normal and the log-normal families."""

from typing import Any

import numpy as np
import scipy
from numpy.polynomial import Polynomial

from mixloom import Family
from mixloom.kit import POSITIVE, TINY, Array, Atoms, Batch, Member, look_up
from mixloom_plugins.families.normal_scales import NormalScaleMixture, normals_over
from mixloom_plugins.families.quadratic import of_standard_normals
from mixloom_plugins.families.special import LOG_SQRT_2PI, excess, is_new_style

_LARGEST_SCALE = 1e100  # its square, and that of a point, must not overflow


class Normal(NormalScaleMixture):
    """The normal law with mean `loc` and standard deviation `scale`."""

    check_quantiles, is_normal = False, True

    def logpdf(self, x: Array) -> Any:
        return -0.5 * x * x - LOG_SQRT_2PI

    def mixture_pdf(self, x: Array, weights: Array, loc: Array, scale: Array) -> Array | None:
        if not (scale.min() > 1 / _LARGEST_SCALE and scale.max() < _LARGEST_SCALE):
            return None
        terms = np.subtract(x, loc[:, None], out=np.empty((weights.size, x.size)))
        terms *= terms
        terms *= (-0.5 / scale**2)[:, None]
        return np.asarray((weights / (scale * np.sqrt(2 * np.pi))) @ np.exp(terms, out=terms))

    def averaged_over(self, name: str, prior: Batch, loc: Array, scale: Array) -> Any:
        is_conjugate = name == "loc" and prior.family is self
        return Batch(self, [prior.loc, np.hypot(scale, prior.scale)]) if is_conjugate else None

    def sum_of_copies(self, count: Array) -> Batch:
        return Batch(self, [np.zeros(1), np.sqrt(count)])

    def closed_form(self, operation: str, batch: Batch, *others: Any) -> Any:
        loc, scale = batch.loc.item(), batch.scale.item()
        if operation == "exp" and abs(loc) < np.log(_LARGEST_SCALE):
            return look_up("lognorm")(scale, scale=np.exp(loc))
        if operation == "**" and others == (2,) and loc == 0 and abs(np.log10(scale)) < 100:
            return look_up("chi2")(1, scale=scale**2)
        return of_standard_normals(*others) if operation == "quadratic_form" else None

    def cdf(self, x: Array) -> Any:
        return scipy.special.ndtr(x)

    def logcdf(self, x: Array) -> Any:
        return scipy.special.log_ndtr(x)

    def logsf(self, x: Array) -> Any:
        return scipy.special.log_ndtr(-x)

    def ppf(self, p: Array) -> Any:
        return scipy.special.ndtri(p)

    def mean_and_variance(self) -> Any:
        return 0.0, 1.0

    def log_mgf(self, s: Array) -> Any:
        return s * s / 2

    def mgf_interval(self) -> Any:
        return -np.inf, np.inf

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        return _normal_kl(shift, ratio)

    def peak_and_bend(self) -> Any:
        return np.exp(-LOG_SQRT_2PI), np.exp(-LOG_SQRT_2PI)

    def as_compound(self, loc: float, scale: float) -> Any:
        return normals_over(Atoms([scale]), loc)

    def rvs(self, generator: "np.random.Generator", size: int) -> Any:
        return generator.standard_normal(size)

    def adopt(self, foreign: Any) -> Any:
        return self(foreign.mu, foreign.sigma) if is_new_style(foreign, "Normal") else None


class LogNormal(Family):
    """The log-normal law: its logarithm has the standard deviation s, and `scale` is its median."""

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
        return np.where(shift == 0, _normal_kl(np.log(ratio) / other, s / other), np.nan)

    def derivative_bounds(self, s: Array) -> Any:
        return _log_normal_bounds(s.item())

    def rvs(self, generator: "np.random.Generator", size: int, s: Array) -> Any:
        return generator.lognormal(0.0, s, size)


def _log_normal_bounds(s: float) -> dict[tuple[str, ...], Any]:
    """`derivative_bounds` by the scale.

    With w = log(z) / s + s, the density is its peak times exp(-w**2 / 2). Each derivative
    multiplies that by a polynomial in w.
    """
    w, peak = Polynomial([0.0, 1.0]), np.exp(s * s / 2) / (s * np.sqrt(2 * np.pi))

    def greatest(factor: Polynomial) -> float:
        places = (factor.deriv() - w * factor).roots().real
        return float(peak * np.max(np.abs(factor(places)) * np.exp(-(places**2) / 2)))

    first = 1 - w / s
    second = first * (first + 1) - 1 / s**2
    return {(): peak, ("scale",): greatest(first), ("scale", "scale"): greatest(second)}


def _normal_kl(shift: Array, ratio: Array) -> Array:
    return np.asarray((shift**2 + excess(ratio**2, (ratio - 1) * (ratio + 1))) / 2)
