"""What any law can do by numerics alone, given its density and its atoms."""

import math
from functools import cache
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from mixloom.distributions.generic.expectation import expect, expect_over_atoms
from mixloom.errors import warn_accuracy
from mixloom.numerics.arrays import (
    Array,
    log_complement,
)
from mixloom.numerics.fourier import FourierIntegral
from mixloom.numerics.quadrature import TOLERANCE, between, integrate

if TYPE_CHECKING:
    from mixloom.distributions.core.base import Distribution, Kind

_transforms: "WeakKeyDictionary[Distribution, FourierIntegral]" = WeakKeyDictionary()


def moment(law: "Distribution", order: int, about: float) -> float:
    """E (X - about)**order, as the difference of two sides, either of which may diverge."""

    def log_power(side: Array, x: Array) -> Array:
        return np.asarray(order * np.log(np.maximum((1 - 2 * side[:, None]) * (x - about), 0.0)))

    logs = expect(law, log_power, 2, np.full((2, 1), about)).checked("A moment")
    return float(np.exp(logs) @ [1, (-1) ** order])


def cf(law: "Distribution", t: Array) -> Array:
    result = np.zeros(t.size, complex)
    if law.has_atoms:
        waves = expect_over_atoms(law, lambda rows, x: 1j * t[rows, None] * x, t.size)
        result += np.exp(waves.checked("The characteristic function"))
    if law.has_density:
        if law not in _transforms:
            outline = law.outline
            _transforms[law] = FourierIntegral(
                lambda x: law._at("pdf", x), outline.points, outline.spread, outline.marks
            )
        if (error := _transforms[law].error) > TOLERANCE:
            warn_accuracy(f"The characteristic function reached an error of {error:.1e}.")
        result += _transforms[law](t)
    return result


def log_tail(law: "Distribution", kind: "Kind", x: Array) -> Array:
    """logcdf or logsf of the continuous part, by integrating its density."""
    outline = law.outline
    lower, upper = (outline.lower, x) if kind == "cdf" else (x, outline.upper)
    return log_density_mass(law, lower, upper)


def log_density_mass(law: "Distribution", lower: Array | float, upper: Array | float) -> Array:
    outline = law.outline
    points = between(lower, upper, outline.points)
    mass = integrate(lambda _, x: law._at("pdf", x), points, outline.spread, marks=outline.marks)
    return mass.checked("A probability")


def log_mass(law: "Distribution", lower: Array, upper: Array) -> Array:
    """log P(lower < X <= upper), from whichever tail cancels less."""
    lower, upper = np.broadcast_arrays(lower, upper)
    up_to, beyond = law._at("cdf", upper), law._at("sf", lower)
    left = up_to <= beyond
    whole, unwanted = np.where(left, up_to, beyond), np.empty(lower.shape)
    unwanted[left], unwanted[~left] = law._at("cdf", lower[left]), law._at("sf", upper[~left])
    share = log_complement(unwanted - whole)
    result = np.where((upper > lower) & (whole > -np.inf), whole + share, -np.inf)
    cancelled = (upper > lower) & (share < np.log(1e-4 * np.maximum(-whole, 1)))
    if cancelled.any() and not law.has_atoms:
        result[cancelled] = log_density_mass(law, lower[cancelled], upper[cancelled])
    return result


def survey(law: "Distribution", per_side: int) -> Array:
    """Sorted points that cover the support: dense in the bulk, geometric towards each end."""
    outline = law.outline
    from_centre, from_end = _survey_steps(per_side)
    parts = [outline.centre + outline.spread * from_centre, outline.marks]
    for end in filter(math.isfinite, (outline.lower, *outline.kinks[:20], outline.upper)):
        parts.append(end + (outline.centre - end) * from_end)
    points = np.unique(np.concatenate([*parts, outline.kinks]))
    return np.asarray(points[(points > outline.lower) & (points < outline.upper)])


@cache
def _survey_steps(count: int) -> tuple[Array, Array]:
    outwards = np.sinh(np.append(np.linspace(0, 3, count), np.linspace(3, 35, count // 2)))
    inwards = np.exp(-np.append(np.linspace(0, 8, count // 2), np.linspace(8, 34, count // 4)))
    return np.append(-outwards, outwards), np.append(-inwards, inwards)
