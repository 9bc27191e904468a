"""The generalised inverse Gaussian, and the hyperbolic laws it mixes (Barndorff-Nielsen, 1977).

Each density is measured from its mode, so that the Bessel function's large part cancels on paper.
"""

from typing import Any

import numpy as np

from mixloom import compound
from mixloom.kit import Array, look_up
from mixloom_plugins.families.from_scipy.base import Borrowed, Rewritten, withdrawn
from mixloom_plugins.families.from_scipy.bessel import log_bessel_k_rest
from mixloom_plugins.families.special import LOG_SQRT_2PI, exp_excess

_NEAR = 0.5  # a relative change below this is found from a difference, and not from a ratio


def hyperbolic_families() -> dict[str, Borrowed]:
    return {
        "genhyperbolic": Hyperbolic("genhyperbolic"),
        "geninvgauss": GeneralisedInverseGaussian("geninvgauss"),
        "norminvgauss": Hyperbolic("norminvgauss"),
    }


def _sides(p: Array, b: Array) -> tuple[Array, Array]:
    """hypot(p, b) + p and hypot(p, b) - p."""
    larger = np.hypot(p, b) + np.abs(p)
    smaller = b * (b / larger)
    return np.where(p < 0, smaller, larger), np.where(p < 0, larger, smaller)


def _mode(p: Array, b: Array) -> Array:
    """Of log(W) for W ~ geninvgauss(p, b), as a value of W."""
    right, left = _sides(p, b)
    return np.where(p > 0, right / b, b / left)


def _log_density_of_log(t: Array, p: Array, b: Array) -> Array:
    """Of log(W) for W ~ geninvgauss(p, b), at the distance t from its mode."""
    right, left = _sides(p, b)
    fall = np.where(right > 0, right * exp_excess(t), 0.0) + left * exp_excess(-t)
    return np.asarray(-fall / 2 - np.log(2) - log_bessel_k_rest(p, b))


class _WithoutTails(Rewritten):
    """scipy's tails are a slow quadrature to 1e-8."""

    cdf = sf = ppf = isf = withdrawn


class GeneralisedInverseGaussian(_WithoutTails):
    def _log_density(self, z: Array, *shapes: Array) -> Array:
        p, b = shapes
        mode = _mode(p, b)
        t = np.where(np.abs(z - mode) < _NEAR * mode, np.log(z / mode), np.log(z) - np.log(mode))
        return np.asarray(_log_density_of_log(t, p, b) - np.log(z))

    def bulk(self, *shapes: Array) -> Any:
        p, b = shapes
        mode = _mode(p, b)
        return mode, mode / np.sqrt(1 + np.hypot(p, b))


class Hyperbolic(_WithoutTails):
    """Given W, it is normal with mean b W and variance W. Without a shape p, p is -1/2."""

    def _mixing(self, *shapes: Array) -> tuple[Array, Array, Array]:
        """p, g and the mode of log(W), as a value of W, where g W follows geninvgauss(p, g)."""
        *order, a, b = shapes
        p, g = order[0] if order else np.full(1, -0.5), np.sqrt(a - b) * np.sqrt(a + b)
        right, left = _sides(p, g)
        return p, g, np.where(p > 0, right / g / g, 1 / left)

    def as_compound(self, *parameters: float) -> Any:
        *shapes, loc, scale = parameters
        p, g, _ = (each.item() for each in self._mixing(*map(np.atleast_1d, shapes)))
        variances = look_up("geninvgauss")(p, g, scale=1 / g)
        text = f"norm({loc!r} + {scale * shapes[-1]!r} * w, {scale!r} * sqrt(w))"
        return compound(text, w=variances)

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        """By Bayes's rule, f(z) = f(z | w) f(w) / f(w | z) at any w: take the mode given z."""
        (p, g, mode), (a, b) = self._mixing(*shapes), shapes[-2:]
        order, size = p - 0.5, np.hypot(1, z)
        w = size / a * _mode(order, a * size)
        # Either mode solves a quadratic. One equation less the other gives w / mode - 1.
        change = ((z - b * mode) * (z / mode + b) - 1) / (a * (a * (w + mode)) - 2 * order)
        is_near = np.abs(change) < _NEAR
        t = np.where(is_near, np.log1p(change), np.log(w) - np.log(mode))
        far = np.where(z * b > 0, (g * (g * w) - 2 * order - 1 / w) / (z / w + b), z - b * w)
        residual = np.where(is_near, z - b * mode - b * mode * change, far)
        normal = -((residual / np.sqrt(w)) ** 2) / 2 - np.log(w) / 2 - LOG_SQRT_2PI
        given_z = -np.log(2) - log_bessel_k_rest(order, a * size)
        return np.asarray(normal + _log_density_of_log(t, p, g) - given_z)

    def bulk(self, *shapes: Array) -> Any:
        (p, g, mode), b = self._mixing(*shapes), shapes[-1]
        return b * mode, np.hypot(np.sqrt(mode), b * mode / np.sqrt(1 + np.hypot(p, g)))
