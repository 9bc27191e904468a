"""The normal family."""

from typing import Any

import numpy as np
import scipy

from mixloom import Family
from mixloom.kit import Array, Atoms, Batch, look_up
from mixloom_plugins.families import bounds, normal_scales
from mixloom_plugins.families.quadratic import of_standard_normals
from mixloom_plugins.families.special import (
    LOG_SQRT_2PI,
    is_new_style,
    normal_kl,
)

_LARGEST_SCALE = 1e100  # its square, and that of a point, must not overflow


class Normal(Family):
    """f(x) = exp(-x**2 / 2) / sqrt(2 pi)."""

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

    def sf(self, x: Array) -> Any:
        return scipy.special.ndtr(-x)

    def logcdf(self, x: Array) -> Any:
        return scipy.special.log_ndtr(x)

    def logsf(self, x: Array) -> Any:
        return scipy.special.log_ndtr(-x)

    def ppf(self, p: Array) -> Any:
        return scipy.special.ndtri(p)

    def isf(self, q: Array) -> Any:
        return 0.0 - scipy.special.ndtri(q)

    def mean_and_variance(self) -> Any:
        return 0.0, 1.0

    def log_mgf(self, s: Array) -> Any:
        return s * s / 2

    def mgf_interval(self) -> Any:
        return -np.inf, np.inf

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        return normal_kl(shift, ratio)

    def scale_lipschitz(self) -> Any:
        return np.exp(-LOG_SQRT_2PI)

    def derivative_bounds(self) -> Any:
        return bounds.of_normal_scales(peak=np.exp(-LOG_SQRT_2PI), bend=np.exp(-LOG_SQRT_2PI))

    def as_compound(self, loc: float, scale: float) -> Any:
        return normal_scales.over(Atoms([scale]), loc)

    def rvs(self, generator: "np.random.Generator", size: int) -> Any:
        return generator.standard_normal(size)

    def adopt(self, foreign: Any) -> Any:
        return self(foreign.mu, foreign.sigma) if is_new_style(foreign, "Normal") else None
