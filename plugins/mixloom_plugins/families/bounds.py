"""Bounds on the derivatives of densities, for `Family.derivative_bounds`.

For a standard density g, the derivatives by the location and the scale are, but for their signs,

    loc: g'    scale: (z g)'    loc, loc: g''    loc, scale: (z g)''    scale, scale: (z**2 g)''
"""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy
from numpy.polynomial import Polynomial

from mixloom.kit import Array

Bounds = dict[tuple[str, ...], Any]

# The greatest sizes of the normal density's first and third derivatives, over its peak.
_NORMAL_SLOPE = np.exp(-0.5)  # at z = 1
_NORMAL_THIRD = np.sqrt(6 * (3 - np.sqrt(6))) * np.exp(-(3 - np.sqrt(6)) / 2)  # z**2 = 3 - sqrt(6)
_HUGE_VARIANCE = 1e8  # beyond it, the difference of two Bessel functions is lost in rounding


def of_normal_scales(peak: Any, bend: Any = None) -> Bounds:
    """For a scale mixture of normals, from g(0) and, if it is smooth there, from -g''(0).

    Each bound is the normal's, times the mean of a power of 1 / scale. The first and third powers
    give the peak and the bend, and the second lies below their geometric mean.
    """
    bounds: Bounds = {(): peak, ("scale",): peak, ("scale", "scale"): 2 * peak}
    if bend is None:
        return bounds
    between = np.sqrt(peak * bend)
    return bounds | {
        ("loc",): _NORMAL_SLOPE * between,
        ("loc", "loc"): bend,
        ("loc", "scale"): _NORMAL_THIRD * between,
    }


@lru_cache
def of_gamma_power(a: float, c: float) -> Bounds:
    """By the scale, for a variable whose power c > 0 is gamma(a).

    With u = z**c, the density is c u**(a - 1/c) exp(-u) / gamma(a). Each derivative multiplies
    that by a polynomial in u, so it is greatest at 0 or at a root of another polynomial.
    """
    if (power := a - 1 / c) < 0:
        return {(): np.inf}
    u = Polynomial([0.0, 1.0])

    def greatest(factor: Polynomial) -> float:
        # In steps from the mode, since the coefficients in u cancel for a large shape.
        turning = (u * factor.deriv() + (power - u) * factor)(u + power)
        places = np.append((turning.roots().real + power).clip(0), 0.0)
        logs = scipy.special.xlogy(power, places) - places - scipy.special.gammaln(a)
        return float(c * np.max(np.abs(factor(places)) * np.exp(logs)))

    first = c * (a - u)
    second = first * (first + 1) - c * c * u
    return {(): greatest(u**0), ("scale",): greatest(first), ("scale", "scale"): greatest(second)}


def of_log_normal(s: float) -> Bounds:
    """By the scale. With w = log(z) / s + s, the density is its peak times exp(-w**2 / 2)."""
    w, peak = Polynomial([0.0, 1.0]), np.exp(s * s / 2) / (s * np.sqrt(2 * np.pi))

    def greatest(factor: Polynomial) -> float:
        places = (factor.deriv() - w * factor).roots().real
        return float(peak * np.max(np.abs(factor(places)) * np.exp(-(places**2) / 2)))

    first = 1 - w / s
    second = first * (first + 1) - 1 / s**2
    return {(): peak, ("scale",): greatest(first), ("scale", "scale"): greatest(second)}


def differences_of_masses(variance: Array) -> tuple[Array, Array, Array]:
    """Bounds on the masses of a Poisson or binomial law, and their first and second differences.

    The size of its cf is at most exp(-variance * (1 - cos t)), and each difference multiplies the
    cf by 1 - exp(i t). Fourier's inversion then gives Bessel functions. All three fall as the
    variance rises.
    """
    peak = scipy.special.i0e(variance)
    second = 2 * (peak - scipy.special.i1e(variance))
    far_out = 2 * peak / np.maximum(variance, _HUGE_VARIANCE)  # twice its leading term
    second = np.where(variance > _HUGE_VARIANCE, far_out, second)
    return peak, np.sqrt(peak * second), second
