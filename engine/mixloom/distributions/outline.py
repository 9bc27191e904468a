"""Where a law lives. Numerical methods take their bearings from it."""

from typing import NamedTuple

import numpy as np

from mixloom.numerics.arrays import EPS, Array

FAR_FROM_ZERO = 100
"""In its own widths. A law further out loses two digits unless its location is kept apart."""


class Outline(NamedTuple):
    lower: float
    upper: float
    centre: float
    spread: float
    """With `centre`, a rough place and width of the bulk, such as the median and the IQR."""
    kinks: Array = np.empty(0)
    """Interior points at which the density may jump, bend or be infinite."""
    marks: Array = np.empty(0)
    """Points in and around each peak, so that none is overlooked."""

    @property
    def grain(self) -> float:
        """The share of a spread between two floats in the bulk. No density there is smoother."""
        return EPS * abs(self.centre) / self.spread

    @property
    def points(self) -> Array:
        """The ends, the centre and the kinks, as `integrate` takes them."""
        points = np.append(self.kinks, [self.lower, self.centre, self.upper])
        return np.unique(np.clip(points, self.lower, self.upper))


class Outlines(NamedTuple):
    """Of many laws. `kinks` has a row for each; a law with fewer repeats its lower end."""

    lower: Array
    upper: Array
    centre: Array
    spread: Array
    kinks: Array
