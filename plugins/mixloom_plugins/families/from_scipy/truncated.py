"""Families that are cut off, right however far out or narrow the interval is.

In most, some function of the variable is an exponential one. Every mass then comes from the hazard
that accumulates between two points, so that no probabilities are subtracted. A truncated normal's
masses are measured against its highest density, so that nothing underflows.
"""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from mixloom.kit import POSITIVE_OR_INFINITE, Array, Domain, ScipyFamily, log_complement
from mixloom_plugins.families.from_scipy.base import BOTH_TAILS, Borrowed, Rewritten
from mixloom_plugins.families.special import cdf_from_log, sf_from_log

_NEARLY_EVEN = 0.05  # if the masses fall by less than this share in all, the moments cancel
_UNITS = (
    "as in scipy, a and b count standard deviations from loc. For limits in the "
    "variable's own units, write truncate(norm(loc, scale), lower, upper)."
)
_LIMIT = Domain("a number", lambda v: ~np.isnan(v))
_IMPLAUSIBLE = 3  # standard deviations: few would keep only what lies beyond
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)  # exact if the density changes by under e


def truncated_families() -> dict[str, Borrowed]:
    return {
        "boltzmann": Boltzmann("boltzmann"),
        "loguniform": LogUniform("loguniform"),
        "reciprocal": LogUniform("reciprocal"),
        "truncexpon": CutOff("truncexpon", lambda x, y, b: y - x, lambda z, b: np.zeros(1)),
        "truncnorm": TruncatedNormal("truncnorm", BOTH_TAILS),
        "truncpareto": CutOff(
            "truncpareto",
            lambda x, y, b, c: b * _log_ratio(x, y),
            lambda z, b, c: np.log(np.abs(b)) - np.log(z),
        ),
        "truncweibull_min": CutOff(
            "truncweibull_min",
            lambda x, y, c, a, b: np.where(x < y, y**c * -np.expm1(-c * _log_ratio(x, y)), 0.0),
            lambda z, c, a, b: np.log(c) + scipy.special.xlogy(c - 1, z),
        ),
    }


def _log_ratio(x: Array, y: Array) -> Array:
    """log(y / x), for y >= x."""
    return np.where(y < 2 * x, np.log1p((y - x) / x), np.log(y) - np.log(x))


def _log_mass(hazard: Array) -> Array:
    """log |1 - exp(-hazard)|. A truncated Pareto's hazard may be negative."""
    return np.asarray(log_complement(-np.abs(hazard)) + np.maximum(-hazard, 0))


class CutOff(Rewritten):
    """`between(x, y, *shapes)` integrates the hazard. The last shape is a limit, and may be inf."""

    def __init__(
        self, name: str, between: Callable[..., Array], log_hazard: Callable[..., Array]
    ) -> None:
        super().__init__(name)
        self._between, self._log_hazard = between, log_hazard

    @cached_property
    def shapes(self) -> Mapping[str, Domain]:  # type: ignore[override]
        finite = ScipyFamily(self.name).shapes
        return {**finite, list(finite)[-1]: POSITIVE_OR_INFINITE}

    def _parts(self, z: Array, shapes: tuple[Array, ...]) -> tuple[Array, Array]:
        """The hazard before z, and the log of the mass that the cut has left."""
        lower, upper = self.support(*shapes)
        return self._between(lower, z, *shapes), _log_mass(self._between(lower, upper, *shapes))

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        before, log_total = self._parts(z, shapes)
        return np.asarray(self._log_hazard(z, *shapes) - before - log_total)

    def cdf(self, z: Array, *shapes: Array) -> Any:
        before, log_total = self._parts(z, shapes)
        return np.exp(_log_mass(before) - log_total)

    def sf(self, z: Array, *shapes: Array) -> Any:
        before, log_total = self._parts(z, shapes)
        after = self._between(z, self.support(*shapes)[1], *shapes)
        return np.exp(_log_mass(after) - before - log_total)


class LogUniform(Borrowed):
    """scipy takes the constant anew at each point, and it cancels for a narrow interval."""

    def logpdf(self, z: Array, *shapes: Array) -> Any:
        return -np.log(z) - np.log(_log_ratio(*shapes))


class Boltzmann(Rewritten):
    check_moments = False

    def logpmf(self, k: Array, *shapes: Array) -> Any:
        rate, count = shapes
        return np.log(np.expm1(-rate) / np.expm1(-rate * count)) - rate * k

    def cdf(self, z: Array, *shapes: Array) -> Any:
        rate, count = shapes
        return np.expm1(-rate * (z + 1)) / np.expm1(-rate * count)

    def sf(self, z: Array, *shapes: Array) -> Any:
        rate, count = shapes
        return np.exp(-rate * (z + 1)) * self.cdf(count - z - 2, *shapes)

    def mean_and_variance(self, *shapes: Array) -> Any:
        """A geometric count is this one plus `count` times another, independent of it."""
        rate, count = shapes
        is_flat = rate * count < _NEARLY_EVEN

        def moments(step: Array | float) -> Array:
            t = rate * step
            plain = 1 / np.expm1(t), 0.25 / np.sinh(t / 2) ** 2
            # The series leave out the poles at t = 0, which are alike for both steps.
            series = t / 12 - t**3 / 720 + t**5 / 30240 - 0.5, t**2 / 240 - t**4 / 6048 - 1 / 12
            mean, variance = (np.where(is_flat, *pair) for pair in zip(series, plain, strict=True))
            return np.array([step * mean, step * step * variance])

        return tuple(moments(1.0) - moments(count))


class TruncatedNormal(Borrowed):
    shapes = {"a": _LIMIT, "b": _LIMIT}

    @property
    def description(self) -> str:
        return f"A normal law that is cut off at both ends: {_UNITS}"

    def admits(self, *shapes: Array) -> Any:
        return shapes[0] < shapes[1]

    def support(self, *shapes: Array) -> Any:
        return shapes

    def logpdf(self, z: Array, *shapes: Array) -> Any:
        return _log_height(z, *shapes) - _log_area(*shapes)

    def logcdf(self, z: Array, *shapes: Array) -> Any:
        a, b = shapes
        return _log_height(np.clip(0, a, z), a, b) + _log_area(a, z) - _log_area(a, b)

    def logsf(self, z: Array, *shapes: Array) -> Any:
        return self.logcdf(-z, -shapes[1], -shapes[0])

    cdf, sf = cdf_from_log, sf_from_log

    def _bind(self, positional: tuple[Any, ...], named: dict[str, Any]) -> list[Array]:
        a, b, loc, _ = values = super()._bind(positional, named)
        # Limits on either side of loc, but far from 0, were hardly meant as standard deviations.
        bounded = all(value.ndim == 0 for value in values) and np.isfinite([a, b]).all()
        if bounded and a < loc < b and (a > _IMPLAUSIBLE or b < -_IMPLAUSIBLE):
            warnings.warn(f"truncnorm({a:g}, {b:g}, loc={loc:g}): {_UNITS}", stacklevel=1)
        return values


def _log_height(z: Array, a: Array, b: Array) -> Array:
    """Of the normal density at z, against its highest on [a, b]."""
    nearest = np.clip(0, a, b)
    return np.asarray(-(z - nearest) * (z + nearest) / 2)


def _log_area(a: Array, b: Array) -> Array:
    """Under the normal density on [a, b], against its highest there."""
    a, b = np.where(b < 0, -b, a), np.where(b < 0, -a, b)
    erf, erfcx, root = scipy.special.erf, scipy.special.erfcx, np.sqrt(0.5)
    fall = (b - a) * (b + a) / 2
    across_zero = erf(root * b) - erf(root * a)
    beside_zero = erfcx(root * a) - erfcx(root * b) * np.exp(-fall)
    steps = (b - a)[..., None] * (_NODES + 1) / 2
    narrow = np.exp(-steps * (a[..., None] + steps / 2)) @ _WEIGHTS * (b - a) / 2
    wide = np.sqrt(np.pi / 2) * np.where(a <= 0, across_zero, beside_zero)
    return np.asarray(np.log(np.where((a > 0) & (fall < 1), narrow, wide)))
