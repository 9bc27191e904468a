"""The truncated normal family, right however far out or narrow its interval is.

Every mass is measured against the density at the point of the interval that is nearest to 0, so
nothing underflows and no large logarithms cancel.
"""

import warnings
from typing import Any

import numpy as np
import scipy

from mixloom.kit import Array, Domain, ScipyFamily

_LIMIT = Domain("a number", lambda v: ~np.isnan(v))
_IMPLAUSIBLE = 3  # standard deviations: few would keep only what lies beyond
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)  # exact if the density changes by under e


class TruncatedNormal(ScipyFamily):
    shapes = {"a": _LIMIT, "b": _LIMIT}

    def __init__(self) -> None:
        super().__init__("truncnorm", ("cdf", "sf"))

    @property
    def description(self) -> str:
        return (
            "as in scipy, a and b count standard deviations from loc. For limits in the "
            "variable's own units, write truncate(norm(loc, scale), lower, upper)."
        )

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

    def cdf(self, z: Array, *shapes: Array) -> Any:
        return np.exp(self.logcdf(z, *shapes))

    def sf(self, z: Array, *shapes: Array) -> Any:
        return np.exp(self.logsf(z, *shapes))

    def _bind(self, positional: tuple[Any, ...], named: dict[str, Any]) -> list[Array]:
        a, b, loc, _ = values = super()._bind(positional, named)
        # Limits on either side of loc, but far from 0, were hardly meant as standard deviations.
        bounded = all(value.ndim == 0 for value in values) and np.isfinite([a, b]).all()
        if bounded and a < loc < b and (a > _IMPLAUSIBLE or b < -_IMPLAUSIBLE):
            warnings.warn(f"truncnorm({a:g}, {b:g}, loc={loc:g}): {self.description}", stacklevel=1)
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
