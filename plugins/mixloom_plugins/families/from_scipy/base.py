"""What the families that come from scipy.stats are built on."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from mixloom.kit import Array, ScipyFamily
from mixloom_plugins.families.special import refined

EVERYDAY = 1e4
"""Within this factor of 1, a shape costs scipy's tails at most five digits."""
BOTH_TAILS = ("cdf", "sf")


class Borrowed(ScipyFamily):
    """It is described by the opening of scipy's own help."""

    @property
    def description(self) -> str:
        opening = (getattr(scipy.stats, self.name).__doc__ or "").strip().partition("\n\n")[0]
        name = " ".join(opening.split()).rstrip(".")
        return f"{name}, as scipy.stats.{self.name}, whose help has the formula in the shapes."


class EverydayTails(Borrowed):
    """scipy's tails serve for everyday shapes only. Beyond, the density is integrated or summed."""

    def cdf(self, z: Array, *shapes: Array) -> Any:
        return if_everyday(super().cdf, z, shapes)

    def sf(self, z: Array, *shapes: Array) -> Any:
        return if_everyday(super().sf, z, shapes)


class Rewritten(EverydayTails):
    """A family with a density of its own, which holds towards every limit of its shapes."""

    def __init__(self, name: str, **options: Any) -> None:
        super().__init__(name, **options)
        self.check_density = False

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        """It may be NaN at an end of the support, where scipy knows the limit."""
        raise NotImplementedError

    def logpdf(self, z: Array, *shapes: Array) -> Any:
        logs = self._log_density(z, *shapes)
        if not (missing := np.isnan(logs)).any():
            return logs
        lower, upper = self.support(*shapes)
        at_an_end = np.isfinite(z) & ((z == lower) | (z == upper))
        return refined(logs, missing & at_an_end, super().logpdf, z, *shapes)


def is_everyday(shapes: tuple[Array, ...]) -> Array:
    sizes = np.abs(np.broadcast_arrays(*shapes))
    return np.asarray(((sizes == 0) | (sizes > 1 / EVERYDAY) & (sizes < EVERYDAY)).all(axis=0))


def if_everyday(formula: Callable[..., Array], z: Array, shapes: tuple[Array, ...]) -> Array:
    """NaN for the other members, on which some of scipy's formulas would run for hours."""
    missing = np.full(np.broadcast(z, *shapes).shape, np.nan)
    return refined(missing, is_everyday(shapes), formula, z, *shapes)


class Noncentral(Rewritten):
    """scipy's quantiles are series that grow with the shapes, as its tails are."""

    check_moments = False

    def ppf(self, p: Array, *shapes: Array) -> Any:
        return if_everyday(super().ppf, p, shapes)

    def isf(self, q: Array, *shapes: Array) -> Any:
        return if_everyday(super().isf, q, shapes)


def withdrawn(*arguments: Any, **named: Any) -> Any:
    """In place of a formula of scipy's that is slow or rough. Numerics then answer."""
    return np.nan
