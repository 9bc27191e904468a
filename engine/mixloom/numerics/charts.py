"""Unconstrained coordinates for a parameter that lies in an interval.

An optimiser moves freely on the line. The maps are the usual links: the logarithm of the distance
from one end, the logit between two ends, and a change of units where there is no end.
"""

from typing import NamedTuple

import numpy as np
import scipy

from mixloom.numerics.arrays import TINY, Array


class Chart(NamedTuple):
    """A map from an interval to the whole line, on which a step of 1 is a large one."""

    lower: float
    upper: float
    centre: float = 0.0
    unit: float = 1.0
    """`centre` and `unit` are used only if both ends are infinite."""

    def to_line(self, value: Array) -> Array:
        if np.isinf([self.lower, self.upper]).all():
            return np.asarray((value - self.centre) / self.unit)
        coordinate = np.zeros(np.shape(value))
        if np.isfinite(self.lower):
            coordinate += np.log(np.maximum(value - self.lower, TINY))
        if np.isfinite(self.upper):
            coordinate -= np.log(np.maximum(self.upper - value, TINY))
        return coordinate

    def from_line(self, u: Array) -> Array:
        match bool(np.isfinite(self.lower)), bool(np.isfinite(self.upper)):
            case True, True:
                return np.asarray(self.lower + (self.upper - self.lower) * scipy.special.expit(u))
            case True, False:
                return np.asarray(self.lower + np.exp(u))
            case False, True:
                return np.asarray(self.upper - np.exp(-u))
        return self.centre + self.unit * u
