"""Symmetric families that are scale mixtures of normals (Hamdan and Nolan, 2004, section 2).

That form also bounds the derivatives of their densities, from which `supnorm` proves its errors.
For a standard density g, the derivatives by the location and the scale are, but for their signs,

    loc: g'    scale: (z g)'    loc, loc: g''    loc, scale: (z g)''    scale, scale: (z**2 g)''
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy

from mixloom import Distribution, Family, MixloomError, compound
from mixloom.kit import POSITIVE_OR_INFINITE, Array, Atoms, look_up, monotone
from mixloom_plugins.families.special import (
    LOG_SQRT_2PI,
    excess,
    is_new_style,
    log_exprel,
    stirling_remainder,
)

_AS_NORMAL = 1e30  # so many degrees of freedom give the normal law to rounding
_SQUARE_OVERFLOWS = 1e150  # a little below the root of the largest float
_CF_UNDERFLOWS = 1000  # it falls at least as fast as exp(-t)
_SERIES_REACH = 0.03  # for a smaller shift, the KL's formula cancels and its series is exact
# The greatest sizes of the normal density's first and third derivatives, over its peak.
_NORMAL_SLOPE = np.exp(-0.5)  # at z = 1
_NORMAL_THIRD = np.sqrt(6 * (3 - np.sqrt(6))) * np.exp(-(3 - np.sqrt(6)) / 2)  # z**2 = 3 - sqrt(6)


class NormalScaleMixture(Family):
    """Its upper tail mirrors the lower one, and its bounds follow from its peak."""

    peak_and_bend: Callable[..., tuple[Any, Any]]
    """(*shapes): the density g(0); and -g''(0), or None if it has a kink there."""

    def sf(self, x: Array, *shapes: Array) -> Any:
        return self.cdf(-x, *shapes)

    def isf(self, q: Array, *shapes: Array) -> Any:
        return 0.0 - self.ppf(q, *shapes)

    def scale_lipschitz(self, *shapes: Array) -> Any:
        return self.peak_and_bend(*shapes)[0]

    def derivative_bounds(self, *shapes: Array) -> Any:
        """Each bound is the normal's, times the mean of a power of 1 / scale.

        The first and third powers give the peak and the bend, and the second lies below their
        geometric mean.
        """
        peak, bend = self.peak_and_bend(*shapes)
        bounds = {(): peak, ("scale",): peak, ("scale", "scale"): 2 * peak}
        if bend is None:
            return bounds
        between = np.sqrt(peak * bend)
        return bounds | {
            ("loc",): _NORMAL_SLOPE * between,
            ("loc", "loc"): bend,
            ("loc", "scale"): _NORMAL_THIRD * between,
        }


def normals_over(scales: Distribution, loc: float) -> Distribution:
    return compound(f"norm({loc!r}, a)", a=scales)


def student_scales(df: float) -> Distribution:
    """The scales that make Student's t."""
    if df == np.inf:
        return Atoms([1.0])
    with suppress(MixloomError):  # it is quicker, but another plugin's
        law: Distribution = look_up("invchi")(df, scale=np.sqrt(df))
        return law
    return monotone.power(look_up("chi2")(df, scale=1 / df), -0.5)


class Student(NormalScaleMixture):
    """Student's t law with df degrees of freedom.

    f(x) is proportional to (1 + x**2 / df) ** (-(df + 1) / 2).
    """

    shapes = {"df": POSITIVE_OR_INFINITE}
    cost = 8.0

    def logpdf(self, x: Array, df: Array) -> Any:
        df = np.minimum(df, _AS_NORMAL)
        half = df / 2
        # log(gamma(half + 1/2) / gamma(half) / sqrt(half)), without its large parts
        ratio = stirling_remainder(half + 0.5) - stirling_remainder(half)
        ratio = ratio + half * np.log1p(1 / df) - 0.5
        u = np.abs(x) / np.sqrt(df)
        logs = np.log1p(u * u)
        if np.isinf(logs).any():
            logs = np.where(u > _SQUARE_OVERFLOWS, 2 * np.log(u), logs)
        return ratio - LOG_SQRT_2PI - (half + 0.5) * logs

    def cdf(self, x: Array, df: Array) -> Any:
        cdf = np.where(x > -_SQUARE_OVERFLOWS, scipy.special.stdtr(df, x), np.nan)
        # Near 0, scipy's formula for one degree of freedom loses half its digits.
        return np.where(df == 1, np.arctan2(1.0, -x) / np.pi, cdf) if np.any(df == 1) else cdf

    def ppf(self, p: Array, df: Array) -> Any:
        return np.where(p == 0.5, 0.0, scipy.special.stdtrit(df, p))

    def mean_and_variance(self, df: Array) -> Any:
        variance = np.where(df > 2, 1 + 2 / (df - 2), np.where(df > 1, np.inf, np.nan))
        return np.where(df > 1, 0.0, np.inf), variance

    def cf(self, t: Array, df: Array) -> Any:
        half, u = df / 2, np.sqrt(df) * np.abs(t)
        value = 2 * scipy.special.kve(half, u) * (u / 2) ** half / scipy.special.gamma(half)
        # For many degrees of freedom the factors overflow, and numerics take over.
        value = np.where((value > 0) & (value < np.inf), value * np.exp(-u), np.nan)
        value = np.where(df < _AS_NORMAL, value, np.exp(-t * t / 2))
        return np.where(np.abs(t) * np.sqrt(np.minimum(df, 1)) > _CF_UNDERFLOWS, 0.0, value)

    def peak_and_bend(self, df: Array) -> Any:
        peak = self.pdf(np.zeros(()), df)
        return peak, peak * (1 + 1 / df)

    def as_compound(self, df: float, loc: float, scale: float) -> Any:
        return normals_over(scale * student_scales(df), loc)

    def rvs(self, generator: "np.random.Generator", size: int, df: Array) -> Any:
        return generator.standard_t(np.minimum(df, _AS_NORMAL), size)


class Cauchy(NormalScaleMixture):
    """Cauchy's law, f(x) = 1 / (pi (1 + x**2)), which has no mean."""

    check_quantiles = False

    def logpdf(self, x: Array) -> Any:
        return -2 * np.log(np.hypot(1.0, x)) - np.log(np.pi)

    def pdf(self, x: Array) -> Any:
        return 1 / (np.pi * (1 + x * x))

    def sum_of_copies(self, count: Array) -> Any:
        return self(scale=count)

    def cdf(self, x: Array) -> Any:
        return np.arctan2(1.0, -x) / np.pi

    def ppf(self, p: Array) -> Any:
        tail = np.sign(p - 0.5) / np.tan(np.pi * np.minimum(p, 1 - p))
        return np.where(np.abs(p - 0.5) < 0.25, np.tan(np.pi * (p - 0.5)), tail)

    def mean_and_variance(self) -> Any:
        return np.nan, np.nan

    def cf(self, t: Array) -> Any:
        return np.exp(-np.abs(t))

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        return np.log1p(((ratio - 1) ** 2 + shift**2) / (4 * ratio))

    def peak_and_bend(self) -> Any:
        return 1 / np.pi, 2 / np.pi

    def as_compound(self, loc: float, scale: float) -> Any:
        return normals_over(scale * student_scales(1), loc)

    def rvs(self, generator: "np.random.Generator", size: int) -> Any:
        return generator.standard_cauchy(size)


class Laplace(NormalScaleMixture):
    """Laplace's double exponential law, f(x) = exp(-|x|) / 2."""

    check_quantiles = False

    def kinks(self) -> Any:
        return (0.0,)

    def logpdf(self, x: Array) -> Any:
        return -np.abs(x) - np.log(2)

    def cdf(self, x: Array) -> Any:
        tail = np.exp(-np.abs(x)) / 2
        return np.where(x < 0, tail, 1 - tail)

    def logcdf(self, x: Array) -> Any:
        return np.where(x < 0, x - np.log(2), np.log1p(-np.exp(-x) / 2))

    def logsf(self, x: Array) -> Any:
        return self.logcdf(-x)

    def ppf(self, p: Array) -> Any:
        return np.where(p <= 0.5, np.log(2 * p), -np.log(2 * (1 - p)))

    def mean_and_variance(self) -> Any:
        return 0.0, 2.0

    def log_mgf(self, s: Array) -> Any:
        return -scipy.special.log1p(-s * s)

    def mgf_interval(self) -> Any:
        return -1.0, 1.0

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        u = np.abs(shift) / ratio
        moved = np.where(u < 1, excess(np.exp(-u), np.expm1(-u)), np.expm1(-u) + u)
        return ratio * moved + excess(ratio, ratio - 1)

    def peak_and_bend(self) -> Any:
        return 0.5, None

    def as_compound(self, loc: float, scale: float) -> Any:
        variances = look_up("gamma")(1, scale=2)
        return normals_over(scale * monotone.power(variances, 0.5), loc)

    def rvs(self, generator: "np.random.Generator", size: int) -> Any:
        return generator.laplace(size=size)


class Logistic(NormalScaleMixture):
    """The logistic law, F(x) = 1 / (1 + exp(-x))."""

    check_quantiles = False

    def logpdf(self, x: Array) -> Any:
        return -np.abs(x) - 2 * np.log1p(np.exp(-np.abs(x)))

    def cdf(self, x: Array) -> Any:
        return scipy.special.expit(x)

    def logcdf(self, x: Array) -> Any:
        return scipy.special.log_expit(x)

    def logsf(self, x: Array) -> Any:
        return scipy.special.log_expit(-x)

    def ppf(self, p: Array) -> Any:
        return scipy.special.logit(p)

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

    def peak_and_bend(self) -> Any:
        return 0.25, 0.125

    def as_compound(self, loc: float, scale: float) -> Any:
        return normals_over(look_up("kolmogorov")(scale=2 * scale), loc)

    def rvs(self, generator: "np.random.Generator", size: int) -> Any:
        return generator.logistic(size=size)

    def adopt(self, foreign: Any) -> Any:
        return self() if is_new_style(foreign, "Logistic") else None
