"""The Poisson sum along one line Re s = theta.

Poisson's formula gives the density, folded with period 2 pi / h, as a Fourier series whose
coefficients are the cf at multiples of h. Summed for the tilted density exp(theta x) f(x), its
absolute error becomes a relative one wherever the tilt has put the bulk.

The error has three parts. Chernoff's bound sets the period, and so bounds what is folded in. The
terms left out are estimated by the last half of those taken. Where a kink makes them die slowly, an
exponential filter (Vandeven, 1991) is applied, and the error is the change from half as many terms.
That change is taken with the conjugate series, since the real part alone can vanish by chance.
"""

import math
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from mixloom.kit import EPS, Array, blocks, charge

ALIASING = 36.0
"""The period leaves out a share exp(-ALIASING) of the tilted mass."""

_FIRST_COUNT, _FIRST_FILTERED = 8, 256  # a smooth law needs no more than the second
_FILTER_ORDER = 8
_MOST_EXACT_TERMS = 2**16  # a lattice with fewer is summed in full, and needs no filter
_REMAINDER_SHARE = 1e-3  # of the target, since the density may be that far below its peak
_RECURRENCE, _NEGLIGIBLE = 100, 1e-17  # later terms may be this much larger than the last, or tiny
_WAVES_AT_ONCE = 2**17  # bounds the memory
_TERM_WORK = 20  # beside that of the transform
_NORMAL_REACH = 9  # in standard deviations, beyond which its density is below rounding


class Line(Protocol):
    """The transform being inverted, along the window's line and relative to its value at t = 0."""

    at_zero: float
    """Less than 1 if a share on atoms is left out."""
    noise: float
    fewest_terms: int
    """So many cost hardly more than one."""
    most_terms: int

    def logs(self, t: Array) -> Array: ...
    def least_frequency(self) -> float:
        """Below it, the series has not yet seen the kinks that a term's atoms make."""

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
    return np.asarray(np.exp(-ALIASING * fraction**_FILTER_ORDER))


@lru_cache(maxsize=8)
def _filter_of(count: int) -> Array:
    return spectral_filter(np.arange(1, count + 1) / count)


def _waves(angle: Array, count: int) -> Array:
    """exp(i k angle) for k below `count`. A running product is ten times as quick as exp."""
    waves = np.empty((angle.size, count), complex)
    waves[:, 0], waves[:, 1:] = 1.0, np.exp(1j * angle)[:, None]
    return np.asarray(np.multiply.accumulate(waves, axis=1, out=waves))


class Window:
    """The tilted density near its bulk. On a unit lattice, the series is finite and exact."""

    def __init__(self, line: Line, bulk: Bulk, least_period: float, lattice: bool) -> None:
        self._line, self._bulk = line, bulk
        self._period = max(bulk.upper - bulk.lower, least_period * bulk.sd)
        self._all_terms = math.inf
        if lattice:
            self._all_terms = math.ceil((bulk.upper - bulk.lower) / 2) + 1
            self._period = 2.0 * self._all_terms + 1
        self._step = 2 * np.pi / self._period
        self._subtracts_normal = not lattice
        self._sizes = self._deltas = self._roundings = np.empty(0)
        self._complete: dict[int, bool] = {}
        self._enough = 0  # terms, once they are known to need no filter

    def density(self, x: Array, target: float) -> tuple[Array, Array]:
        """Values and absolute errors, with N doubled until each is within `target`, relatively."""
        values, errors = np.zeros(x.size), np.full(x.size, np.inf)
        rows = np.flatnonzero((x >= self._bulk.lower) & (x <= self._bulk.upper))
        count, previous = self._enough or _FIRST_COUNT, None
        while rows.size and count <= self._line.most_terms:
            remainder = self._remainder(count)
            if np.isnan(remainder):
                break
            if remainder * self._bulk.sd < target * _REMAINDER_SHARE and self._is_complete(count):
                values[rows] = self._sum(x[rows], count, filtered=False).real
                errors[rows], self._enough = remainder + self._rounding(count), count
                break
            if self._can_filter(count):
                sums = self._sum(x[rows], count, filtered=True)
                values[rows] = sums.real
                # The filter would hide a peak among the last terms, so the first half must do too.
                if previous is not None and all(map(self._is_complete, (count // 2, count))):
                    change, rounding = np.abs(sums - previous), self._rounding(count)
                    errors[rows] = change + rounding
                    is_open = change > np.maximum(target * sums.real, rounding)
                    rows, sums = rows[is_open], sums[is_open]
                previous = sums
            count *= 2
        return values, errors

    def _can_filter(self, count: int) -> bool:
        """With fewer terms, two filtered sums would agree on a law that is smoother than this."""
        if count < _FIRST_FILTERED or self._all_terms <= _MOST_EXACT_TERMS:
            return False
        return count * self._step > max(_NORMAL_REACH / self._bulk.sd, self._line.least_frequency())

    def _remainder(self, count: int) -> float:
        """The size of the last half of the terms, which stands for all that follow."""
        self._extend(count)
        last = self._sizes[count // 2 : count].sum()
        return 0.0 if count >= self._all_terms else float(2 * last / self._period)

    def _is_complete(self, count: int) -> bool:
        """Whether no terms much larger than the last are still to come."""
        if count not in self._complete:
            last = self._sizes[count // 2 : count].max()
            ceiling = 0.0 if count >= self._all_terms else self._line.ceiling(count * self._step)
            self._complete[count] = ceiling <= max(_RECURRENCE * last, _NEGLIGIBLE)
        return self._complete[count]

    def _extend(self, count: int) -> None:
        """Compute the coefficients up to `count`, each once, about the mean."""
        have = self._sizes.size
        if count <= have:
            return
        count = max(count, self._line.fewest_terms)
        t = self._step * np.arange(have + 1, min(count, self._all_terms) + 1)
        charge(_TERM_WORK * t.size)
        logs = self._line.logs(t)
        cf = np.exp(logs - 1j * t * self._bulk.mean)
        u, at_zero = t * self._bulk.sd, self._line.at_zero
        normal = np.exp(-0.5 * u * u) * (at_zero * self._subtracts_normal)
        modulus = np.abs(cf)
        size = modulus + (1 - at_zero) / np.sqrt(1 + u)
        rounding = size * (self._line.noise + EPS * (2 + np.abs(logs) + u))
        padding = np.zeros(count - have - t.size)
        self._sizes = np.concatenate([self._sizes, modulus, padding])
        self._deltas = np.concatenate([self._deltas, cf - normal, padding])
        self._roundings = np.concatenate([self._roundings, np.fmax(rounding, 0.0), padding])

    def _rounding(self, count: int) -> float:
        spread = 4 * np.linalg.norm(self._roundings[:count]) + 4 * EPS
        folded_in = np.exp(-ALIASING) / max(self._bulk.sd, not self._subtracts_normal)
        return float(2 * spread / self._period + folded_in)

    def _sum(self, x: Array, count: int, *, filtered: bool) -> Array:
        """The density is the real part, and the conjugate series the imaginary one."""
        charge(x.size * count / 10)  # a matrix product is far quicker than a formula
        terms = self._deltas[:count]
        if filtered:
            terms = terms * _filter_of(count)
        y = x - self._bulk.mean
        # exp(-i k h y) factors over k = column + width * row, which leaves one matrix product.
        width = 1 << (count.bit_length() // 2)
        matrix, total = terms.reshape(-1, width).T, np.empty(x.size, complex)
        for block in blocks(x.size, _WAVES_AT_ONCE // width):
            angle = -self._step * y[block]
            inner = _waves(angle, width + 1)[:, 1:] @ matrix
            total[block] = np.einsum("ij,ij->i", inner, _waves(angle * width, count // width))
        if not self._subtracts_normal:
            return np.asarray((1 + 2 * total) / self._period)
        copies = math.ceil(_NORMAL_REACH * self._bulk.sd / self._period) + 1
        z = (y[:, None] + self._period * np.arange(-copies, copies + 1)) / self._bulk.sd
        normal = np.exp(-0.5 * z * z).sum(axis=1) / (self._bulk.sd * np.sqrt(2 * np.pi))
        return np.asarray(self._line.at_zero * normal + 2 * total / self._period)
