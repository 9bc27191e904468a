"""Laws on given points."""

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution
from mixloom.kit import Atoms, as_number


def point(value: float) -> Distribution:
    """All the mass at one value.

    Args:
        value: Where it lies. In a mixture, `point(inf)` is an event that never happens.

    Example:
        >>> print(ml.mixture([ml.point(0), ml.expon()], weights=[3, 1]).pmf(0))
        0.75
    """
    if isinstance(value, Distribution) or hasattr(value, "node"):
        return value  # type: ignore[return-value]  # a point at a random place
    if hasattr(type(value), "is_traced") or np.ndim(value):  # a list of points
        return Atoms([0.0]) + value
    return Atoms.at(as_number(value, "point: the value"))


def empirical(values: ArrayLike, weights: ArrayLike | None = None) -> Distribution:
    """Mass at each of the values.

    Args:
        values: The atoms, such as a column of data. Those that are equal are merged.
        weights: Their masses, up to a factor. By default they are equal.

    Example:
        >>> print(ml.empirical([1, 2, 2, 5]).cdf(2))
        0.75
    """
    return Atoms(values, weights)
