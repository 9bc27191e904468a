"""Polynomials for a log density, each in the logarithm of the distance from a pivot.

Beside a pole or in a heavy tail the pivot is the nearest break point, so that a power law is a
straight line. Elsewhere it lies well away, and the variable is as good as x itself.
"""

from typing import NamedTuple

import numpy as np

from mixloom.numerics.arrays import Array

DEGREE = 15
"""In powers of the variable, a much higher one would lose digits."""
_DISTANT = 8.0  # in widths: from so far, the logarithm is nearly straight, and costs three bits


def pivots(left: Array, right: Array, below: Array, above: Array) -> Array:
    """Each stretch's pivot: the break `below` or `above` it within a width, or a far point."""
    width, down, up = right - left, left - below, above - right
    nearest = np.minimum(down, up)
    is_graded = (nearest > 0) & (nearest < width)
    return np.where(is_graded, np.where(down <= up, below, above), left - _DISTANT * width)


def log_ratio(left: Array, right: Array, pivot: Array) -> Array:
    """log((right - pivot) / (left - pivot)), accurate however close or far apart the two are."""
    growth = (right - left) / (left - pivot)
    far_apart = np.log((right - pivot) / (left - pivot))
    return np.asarray(np.where(np.abs(growth) < 0.5, np.log1p(growth), far_apart))


class Pieces(NamedTuple):
    """Each array has a column for each piece."""

    left: Array
    right: Array
    pivot: Array
    middle: Array
    """The signed distance from the pivot at which the variable is 0."""
    stretch: Array
    """The variable is stretch * log((x - pivot) / middle)."""
    powers: Array
    """The coefficients of the log density in that variable, the constant first."""
    error: Array

    @classmethod
    def over(cls, left: Array, right: Array, pivot: Array) -> "Pieces":
        """Pieces whose variable runs from -1 to 1, with a density of 0 so far."""
        half = log_ratio(left, right, pivot) / 2
        powers = np.zeros((DEGREE + 1, left.size))
        powers[0] = -np.inf
        middle = (left - pivot) * np.exp(half)
        return cls(left, right, pivot, middle, 1 / half, powers, np.zeros(left.size))

    @classmethod
    def join(cls, several: list["Pieces"]) -> "Pieces":
        """All these pieces as one set, in the order of x."""
        whole = cls(*(np.concatenate(field, axis=-1) for field in zip(*several, strict=True)))
        return whole.take(np.argsort(whole.left))

    def take(self, index: Array) -> "Pieces":
        return Pieces(*(field[..., index] for field in self))

    def point(self, u: Array) -> Array:
        """The x at which each piece's variable is u."""
        return np.asarray(self.pivot + self.middle * np.exp(u / self.stretch))

    def variable(self, x: Array, index: Array | slice = slice(None)) -> Array:
        u = x - self.pivot[index]
        u /= self.middle[index]
        np.log(u, out=u)
        u *= self.stretch[index]
        return np.asarray(u)

    def logs(self, u: Array, index: Array | slice = slice(None)) -> Array:
        """The polynomial of piece `index[i]`, at each variable in column i."""
        powers = self.powers[:, index]
        total = powers[-1] * u
        for coefficients in powers[-2:0:-1]:
            total += coefficients
            total *= u
        total += powers[0]
        return np.asarray(total)
