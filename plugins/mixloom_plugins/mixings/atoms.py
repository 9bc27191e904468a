"""Laws on given points."""

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution
from mixloom.kit import Atoms, as_number


def point(value: float) -> Distribution:
    """All the mass at one value. In a mixture, `point(inf)` is an event that never happens."""
    if isinstance(value, Distribution) or hasattr(value, "node"):
        return value  # type: ignore[return-value]  # a point at a random place
    if hasattr(type(value), "is_traced") or np.ndim(value):  # a list of points
        return Atoms([0.0]) + value
    return Atoms.at(as_number(value, "point: the value"))


def empirical(values: ArrayLike, weights: ArrayLike | None = None) -> Distribution:
    """Mass at each of the values: equal, or in proportion to `weights`."""
    return Atoms(values, weights)
