"""The integral over [-1, 1] of a Legendre series times exp(i w u), at any frequency w.

For P_k it is 2 i^k j_k(w), with the spherical Bessel function j_k. That takes a long recurrence,
which is unstable at low frequencies. So each range of w has its own way, right to rounding.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.polynomial import legendre

from mixloom.numerics.arrays import Array

ORDER = 24
"""The number of terms in a series. The last must be negligible beside the first."""
_LOW, _MIDDLE, _HIGH = 0.5, 20.0, 200.0  # the limits of the Taylor series, Gauss's rule and j_k
_POWERS = np.arange(14)  # 0.5**14 / 15! is 5e-17
_PARTS = np.arange(8)  # integrations by parts
_HALF_FINE = 20
_FINE_NODES, _FINE_WEIGHTS = legendre.leggauss(2 * _HALF_FINE)
_TO_FINE = legendre.legvander(_FINE_NODES, ORDER - 1).T * _FINE_WEIGHTS
_TO_TAYLOR = _TO_FINE @ (_FINE_NODES[:, None] ** _POWERS / np.cumprod(np.maximum(_POWERS, 1)))


@cache
def _to_derivatives() -> list[Array]:
    """At each end. They are slow to make, so that waits for their first use."""
    derivatives = [legendre.legder(np.eye(ORDER), j) for j in _PARTS]
    return [np.array([legendre.legval(end, each) for each in derivatives]).T for end in (1.0, -1.0)]


class Waves:
    """For one series in each row."""

    def __init__(self, series: Array) -> None:
        self._series, self._taylor = series, series @ _TO_TAYLOR
        self._at_ends = [series @ matrix for matrix in _to_derivatives()]
        fine = series @ _TO_FINE
        upper, lower = fine[:, _HALF_FINE:], fine[:, _HALF_FINE - 1 :: -1]
        self._even, self._odd = upper + lower, upper - lower

    @property
    def at_zero(self) -> Array:
        return self._taylor[:, :1]

    def change(self, frequency: Array) -> Array:
        """The integrals less those at 0. At low frequencies, that is the series less its start."""
        rest = self._taylor * (_POWERS > 0)
        start: Array = self.at_zero * (np.abs(frequency) > _LOW)
        return np.asarray(self._at(frequency, rest) - start)

    def __call__(self, frequency: Array) -> Array:
        """With a row of frequencies for each series."""
        return self._at(frequency, self._taylor)

    def _at(self, frequency: Array, taylor: Array) -> Array:
        result = np.empty(frequency.shape, complex)
        ranges = np.searchsorted([_LOW, _MIDDLE, _HIGH], np.abs(frequency))
        ways: tuple[Callable[[Array, Array], Array], ...] = (
            partial(_by_taylor, taylor),
            self._by_gauss,
            self._by_bessel,
            self._by_parts,
        )
        for number, way in enumerate(ways):
            if (chosen := ranges == number).any():
                result[chosen] = way(np.nonzero(chosen)[0], frequency[chosen])
        return result

    def _by_gauss(self, rows: Array, w: Array) -> Array:
        angle = w[:, None] * _FINE_NODES[_HALF_FINE:]
        even = np.einsum("ij,ij->i", self._even[rows], np.cos(angle))
        return np.asarray(even + 1j * np.einsum("ij,ij->i", self._odd[rows], np.sin(angle)))

    def _by_bessel(self, rows: Array, w: Array) -> Array:
        previous, bessel = np.cos(w) / w, np.sin(w) / w
        even_and_odd = np.zeros((2, w.size), self._series.dtype)
        for k, coefficients in enumerate(self._series.T):
            even_and_odd[k % 2] += (-1) ** (k // 2) * coefficients[rows] * bessel
            previous, bessel = bessel, (2 * k + 1) / w * bessel - previous
        return np.asarray(2 * (even_and_odd[0] + 1j * even_and_odd[1]))

    def _by_parts(self, rows: Array, w: Array) -> Array:
        """At each end, the sum of the j-th derivative times (i / w)**j."""
        inverse, wave = 1 / w, np.exp(1j * w)
        upper, lower = (_even_and_odd(each, rows, inverse) for each in self._at_ends)
        ends = (upper[0] + 1j * upper[1]) * wave - (lower[0] + 1j * lower[1]) * wave.conj()
        return np.asarray(-1j * inverse * ends)


def _by_taylor(coefficients: Array, rows: Array, w: Array) -> Array:
    even, odd = _even_and_odd(coefficients, rows, w)
    return np.asarray(even + 1j * odd)


def _even_and_odd(coefficients: Array, rows: Array, x: Array) -> tuple[Array, Array]:
    """The two parts of the polynomial in i x, the second without its factor i."""
    square, parts = -x * x, []
    for columns in (coefficients.T[-2::-2], coefficients.T[::-2]):
        total = columns[0].take(rows)
        for column in columns[1:]:
            total *= square
            total += column.take(rows)
        parts.append(total)
    return parts[0], parts[1] * x
