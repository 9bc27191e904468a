"""Carrying a function on as a power of the distance from an end, where floats cannot follow."""

from typing import Any

import numpy as np

from mixloom.numerics.arrays import Array

_SMOOTH_SHARE = 2.0**-34  # of an end's own size: nearer, rounding in x shows in the sixth digit
_LEAST_SHARE = 2.0**-42  # a thousand floats from the end, where a distance has three digits
_OF_A_SPREAD = 1e-6  # this near, a power law has taken over from the bulk
NEAREST_TO_ZERO = 1e-290
"""Leaves room for a law's own scaling before its argument underflows."""


def nearest_distance(end: float, spread: float) -> float:
    """How near to an end a density is worth evaluating. A narrow law must be followed further."""
    size = abs(end)
    distance = min(_SMOOTH_SHARE * size, max(_OF_A_SPREAD * spread, _LEAST_SHARE * size))
    return max(distance, NEAREST_TO_ZERO)


def power_through(log_distances: Array, logs: Array) -> tuple[Array, Array]:
    """The exponent between the first two of three points, and how much the last two differ from it.

    The first point is the nearest to the end. The points may be rows of many.
    """
    power, further = np.diff(logs, axis=0) / np.diff(log_distances, axis=0)
    return power, np.abs(further - power)


def limit_of(last: Any, change: Any, ratio: Any) -> Any:
    """The limit of a sequence whose changes go on shrinking by this ratio (Aitken, 1926)."""
    return last + change * ratio / (1 - ratio)
