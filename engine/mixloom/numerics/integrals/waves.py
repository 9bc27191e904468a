"""The integral over [-1, 1] of a Legendre series times exp(i w u), at any frequency w.

Low frequencies take a Taylor series about the nearest even number. At high ones, integration by
parts ends after as many steps as the series has terms. Each way is right to rounding.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from mixloom.numerics.arrays import Array

ORDER = 24
"""The number of terms in a series. The last must be negligible beside the first."""
POWERS = np.arange(19)
"""Of the Taylor series of exp(i x) for x up to 1: the next term, 1 / 19!, is 8e-18."""
TAYLOR = 1j**POWERS / np.cumprod(np.maximum(POWERS, 1))
_CENTRES = np.arange(-20, 21, 2)  # beyond them, the terms by parts grow less than the series falls
_MIDDLE = _CENTRES.size // 2
# The frequencies at which the way changes: from Taylor's series to all the integrations by parts,
# and then to a few of them. Further ones would add 1e-9 of the last coefficient.
_LIMITS = (_CENTRES[-1] + 1, 500)
_PARTS = (ORDER, 8)
_FEW = 200  # values, for which the calls in Horner's rule take longer than its arithmetic
_GAUSS_NODES = 48  # enough for a Legendre polynomial times the fastest of those waves


@cache
def _to_taylor() -> Array:
    """From a series to the coefficients about each centre, by power."""
    nodes, _ = legendre.leggauss(_GAUSS_NODES)
    values = legendre.legvander(nodes, _GAUSS_NODES - 1)
    weights = 2 * np.linalg.inv(values)[0]  # a digit closer than numpy's own
    waves = np.exp(1j * np.outer(nodes, _CENTRES)) * weights[:, None]
    terms = (nodes ** POWERS[:, None] * TAYLOR[:, None])[:, :, None] * waves
    return np.asarray(values[:, :ORDER].T @ terms)


@cache
def _to_derivatives() -> Array:
    """From a series to i**j times its j-th derivative, at 1 and at -1."""
    j, k = np.ogrid[1:ORDER, :ORDER]
    at_one = np.cumprod(np.vstack([np.ones(ORDER), 1j * (k + j) * (k - j + 1) / (2 * j)]), axis=0)
    signs = (-1.0) ** np.add.outer(np.arange(ORDER), np.arange(ORDER))
    return np.stack([at_one, at_one * signs])


class Waves:
    """The integrals of many Legendre series, one in each row, ready for any frequency."""

    def __init__(self, series: Array) -> None:
        # A row for each power, and a column for each series at each centre.
        self._taylor = (series @ _to_taylor()).reshape(POWERS.size, -1)
        self._at_ends = _to_derivatives() @ series.T
        self.at_zero = self._taylor[0, _MIDDLE :: _CENTRES.size]

    def __call__(self, rows: Array, frequency: Array, *, less_at_zero: bool = False) -> Array:
        """The integral of series `rows[i]` at `frequency[i]`.

        With `less_at_zero`, the value at 0 is taken off, so that a small change keeps its digits.
        """
        result = np.empty(frequency.size, complex)
        taken_off = self.at_zero[rows] * less_at_zero
        ways = np.searchsorted(_LIMITS, np.abs(frequency), "right")
        if (low := np.flatnonzero(ways == 0)).size:
            steps = np.rint(frequency[low] / 2)
            columns = rows[low] * _CENTRES.size + _MIDDLE + steps.astype(int)
            offset = frequency[low] - 2 * steps
            rise = offset * _polynomials(self._taylor[1:], columns, offset)
            result[low] = (self._taylor[0].take(columns) - taken_off[low]) + rise
        for way, parts in enumerate(_PARTS, 1):
            if (high := np.flatnonzero(ways == way)).size:
                inverse, wave = 1 / frequency[high], np.exp(1j * frequency[high])
                upper, lower = (
                    _polynomials(end[:parts], rows[high], inverse) for end in self._at_ends
                )
                result[high] = (
                    -1j * inverse * (upper * wave - lower * wave.conj()) - taken_off[high]
                )
        return result


def _polynomials(coefficients: Array, columns: Array, x: Array) -> Array:
    """At each x, the polynomial in its column, whose powers rise down the rows."""
    if x.size < _FEW:
        powers = np.vander(x, len(coefficients), increasing=True)
        return np.asarray(np.einsum("ji,ij->i", coefficients.take(columns, axis=1), powers))
    x, total = x + 0j, coefficients[-1].take(columns)
    for row in coefficients[-2::-1]:
        total *= x
        total += row.take(columns)
    return np.asarray(total)
