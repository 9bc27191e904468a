"""The Poisson sum along one line Re s = theta.

Poisson's formula gives the density, folded with period 2 pi / h, as a Fourier series whose
coefficients are the cf at multiples of h. Summed for the tilted density exp(theta x) f(x), its
absolute error becomes a relative one wherever the tilt has put the bulk.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from mixloom.kit import EPS, Array, blocks

ALIASING = 36.0
"""The period leaves out a share exp(-ALIASING) of the tilted mass."""

_FIRST_FILTERED = 256


class Line(Protocol):
    """The transform being inverted, along the window's line and relative to its value at t = 0."""

    at_zero: float
    """Less than 1 if a share on atoms is left out."""
    noise: float
    most_terms: int

    def logs(self, t: Array) -> Array: ...
    def ceiling(self, t: float) -> float:
        """The modulus that the transform may reach again beyond t."""


class Bulk(NamedTuple):
    """Of the tilted law."""

    mean: float
    sd: float
    lower: float
    upper: float


def spectral_filter(fraction: Array) -> Array:
    """Weights that make a Fourier series converge quickly wherever the function is smooth."""
    return np.exp(-36.0 * fraction**8)


class Window:
    """The tilted density near its bulk. On a lattice of unit step, the series is finite and exact."""

    def __init__(self, line: Line, bulk: Bulk, least_period: float, lattice: bool) -> None:
        self._line, self._bulk = line, bulk
        self._period = max(bulk.upper - bulk.lower, least_period * bulk.sd)
        self._all_terms = math.inf
        if lattice:
            self._all_terms = math.ceil(self._period / 2) + 1
            self._period = 2.0 * self._all_terms + 1
        self._step = 2 * np.pi / self._period
        self._subtracts_normal = not lattice
        self._cf = self._deltas = self._roundings = np.empty(0)
        self._verdicts: dict[int, tuple[float, bool]] = {}

    def density(self, x: Array, target: float) -> tuple[Array, Array]:
        """Values and absolute errors, with N doubled until each is within `target`, relatively."""
        values, errors = np.zeros(x.size), np.full(x.size, np.inf)
        rows = np.flatnonzero((x >= self._bulk.lower) & (x <= self._bulk.upper))
        count, previous = 8, None
        while rows.size and count <= self._line.most_terms:
            remainder, complete = self._verdict(count)
            if complete and remainder * self._bulk.sd < target / 1e3:
                values[rows] = self._sum(x[rows], count, filtered=False)
                errors[rows] = remainder + self._rounding(count)
                break
            if count >= _FIRST_FILTERED and self._subtracts_normal:
                values[rows] = self._sum(x[rows], count, filtered=True)
                if previous is not None and complete:
                    change, rounding = np.abs(values[rows] - previous), self._rounding(count)
                    errors[rows] = change + rounding
                    rows = rows[change > np.maximum(target * values[rows], rounding)]
                previous = values[rows]
            count *= 2
        return values, errors

    def _verdict(self, count: int) -> tuple[float, bool]:
        """The size of the last half of the terms, and whether none larger are still to come."""
        if count not in self._verdicts:
            self._extend(count)
            last = np.abs(self._cf[count // 2 : count])
            if count >= self._all_terms:
                self._verdicts[count] = 0.0, True
            else:
                complete = self._line.ceiling(count * self._step) <= max(100 * last.max(), 1e-17)
                self._verdicts[count] = float(2 * last.sum() / self._period), complete
        return self._verdicts[count]

    def _extend(self, count: int) -> None:
        """Compute the coefficients up to `count`, each once, about the mean."""
        have = self._cf.size
        if count <= have:
            return
        count = max(count, 64 if self._line.most_terms > 4096 else 16)
        t = self._step * np.arange(have + 1, min(count, self._all_terms) + 1)
        logs = self._line.logs(t)
        cf = np.exp(logs - 1j * t * self._bulk.mean)
        normal = (
            np.exp(-0.5 * (t * self._bulk.sd) ** 2) * self._line.at_zero * self._subtracts_normal
        )
        rounding = (np.abs(cf) + (1 - self._line.at_zero) / (1 + t * self._bulk.sd) ** 0.5) * (
            self._line.noise + EPS * (2 + np.abs(logs) + t * self._bulk.sd)
        )
        padding = (0, count - have - t.size)
        self._cf = np.append(self._cf, np.pad(cf, padding))
        self._deltas = np.append(self._deltas, np.pad(cf - normal, padding))
        self._roundings = np.append(self._roundings, np.pad(np.nan_to_num(rounding), padding))

    def _rounding(self, count: int) -> float:
        spread = 4 * np.linalg.norm(self._roundings[:count]) + 4 * EPS
        return float(
            2 * spread / self._period
            + np.exp(-ALIASING) / max(self._bulk.sd, not self._subtracts_normal)
        )

    def _sum(self, x: Array, count: int, *, filtered: bool) -> Array:
        terms = self._deltas[:count]
        if filtered:
            terms = terms * spectral_filter(np.arange(1, count + 1) / count)
        y = x - self._bulk.mean
        # exp(-i k h y) factors over k = column + width * row, which leaves one matrix product.
        width = 1 << (count.bit_length() // 2)
        matrix, total = terms.reshape(-1, width).T, np.empty(x.size)
        for block in blocks(x.size, 2**17 // width):
            angle = -1j * self._step * y[block, None]
            inner = np.exp(angle * np.arange(1, width + 1)) @ matrix
            total[block] = (inner * np.exp(angle * np.arange(0, count, width))).real.sum(axis=1)
        if not self._subtracts_normal:
            return (1 + 2 * total) / self._period
        copies = math.ceil(9 * self._bulk.sd / self._period) + 1
        z = (y[:, None] + self._period * np.arange(-copies, copies + 1)) / self._bulk.sd
        normal = np.exp(-0.5 * z * z).sum(axis=1) / (self._bulk.sd * np.sqrt(2 * np.pi))
        return np.asarray(self._line.at_zero * normal + 2 * total / self._period)
