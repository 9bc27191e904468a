"""When a component of a mixture is too narrow to be believed.

One that shrinks onto a single value makes the likelihood as large as one likes, and chance alone
puts a few values close together. Every search passes over such peaks by these rules.
"""

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.sample import Sample

CLEARLY_NARROW = 0.05
"""Beside the geometric mean of the components' widths. Such a one needs `fewest_points`."""
_FINEST = 1e-12  # of the data's range: the least floor on the line, which is well above rounding


def fewest_points(dimension: int) -> float:
    """A narrow component needs about twice the points that it takes to fix its covariance."""
    return 2 * dimension + 2.5


def usual_floor(sample: Sample) -> Array:
    """Half the least gap between exact values: what is narrower can only be fitting a tie."""
    is_on_the_line, floors = len(sample.x) == 1, []
    # In a covariance matrix, widths are squared and mixed, and so have half the digits.
    finest = _FINEST if is_on_the_line else _FINEST**0.5
    for exact, whole in zip(sample.exact, sample.x, strict=True):
        gaps = np.diff(exact if is_on_the_line else np.sort(exact))
        least = gaps[gaps > 0].min() / 2 if gaps.any() else 0.0
        floors.append(max(least, np.ptp(whole) * finest))
    return np.array(floors)
