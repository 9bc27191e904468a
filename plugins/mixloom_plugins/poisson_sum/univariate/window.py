"""The Poisson sum along one line Re s = theta.

Poisson's formula gives the density, folded with period 2 pi / h, as a Fourier series whose
coefficients are the cf at multiples of h. Summed for the tilted density exp(theta x) f(x), its
absolute error becomes a relative one wherever the tilt has put the bulk. As in the OpenTURNS
manual, the matching normal is subtracted, and the number of terms doubles until it is enough.

The error has three parts. Chernoff's bound sets the period, and so bounds what is folded in. The
terms left out are estimated by the last half of those taken. Where a kink makes them die slowly, an
exponential filter (Vandeven, 1991) is applied, and the error is the change from half as many terms.
That change is taken with the conjugate series, since the real part alone can vanish by chance.
"""

import math
from functools import cached_property, lru_cache

import numpy as np

from mixloom.kit import EPS, Array, blocks, charge
from mixloom_plugins.poisson_sum.terms.transform import FAINT
from mixloom_plugins.poisson_sum.univariate.integrand import Integrand
from mixloom_plugins.poisson_sum.univariate.saddles import ALIASING, Tilt

_FIRST_COUNT = 8  # as in the OpenTURNS manual
_FIRST_FILTERED = 256  # terms; a smooth law needs no more
_CHEAP_BATCH = 256  # so many terms of a cheap transform cost hardly more than one
_BATCH = 16  # likewise for any other
_FILTER_ORDER = 8  # a higher one converges faster far from a kink, and slower beside it
_MOST_EXACT_TERMS = 2**16  # a lattice with fewer is summed in full, and needs no filter
_REMAINDER_SHARE = 1e-3  # of the target, since the density may be that far below its peak
_RECURRENCE = 100  # the terms still to come may be this much larger than the last
_WAVES_AT_ONCE = 2**17  # bounds the memory
_TERM_WORK = 20  # beside that of the transform
_NORMAL_REACH = 9  # in standard deviations, beyond which its density is below rounding
_SMALL_TURN = 1e-2  # before it, only the recurrences at simple fractions of a turn lie ahead
_SIMPLE_ORDERS = range(2, 33)  # the denominators of those fractions, beside the terms' strides
_LARGEST_STRIDE = 10**5  # each brings half as many fractions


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
    """The tilted density near its bulk. On a unit lattice, the series is finite and exact.

    The `tilt` has theta; the `level`, which is the log of the normalising constant; the tilted
    law's mean and sd; and the range from `lower` to `upper` that must fit in a period.
    """

    def __init__(
        self, integrand: Integrand, tilt: Tilt, least_period: float, most_terms: int
    ) -> None:
        self._integrand, self._tilt, self._most_terms = integrand, tilt, most_terms
        self._on_lattice = integrand.whole.on_lattice
        self._period = max(tilt.upper - tilt.lower, least_period * tilt.sd)
        self._all_terms = math.inf
        if self._on_lattice:
            self._all_terms = math.ceil((tilt.upper - tilt.lower) / 2) + 1
            self._period = 2.0 * self._all_terms + 1
        self._step = 2 * np.pi / self._period
        self._noise = integrand.noise_at(tilt.theta, tilt.level)
        self._mass = float(np.exp(self._logs(np.zeros(1))[0]).real) if integrand.left_out else 1.0
        # Of each term so far: its modulus, its excess over the normal's, and its rounding.
        self._sizes = self._deltas = self._roundings = np.empty(0)
        self._complete: dict[int, bool] = {}
        self._enough = 0  # terms, once they are known to need no filter

    def density(self, x: Array, target: float) -> tuple[Array, Array]:
        """Values and absolute errors, with N doubled until each is within `target`, relatively."""
        values, errors = np.zeros(x.size), np.full(x.size, np.inf)
        rows = np.flatnonzero((x >= self._tilt.lower) & (x <= self._tilt.upper))
        count, previous = self._enough or _FIRST_COUNT, None
        while rows.size and count <= self._most_terms:
            remainder = self._remainder(count)
            if np.isnan(remainder):
                break
            if remainder * self._tilt.sd < target * _REMAINDER_SHARE and self._is_complete(count):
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
        # Below the frequency of a term's atoms, the series has not yet seen the kinks they make.
        of_atoms = 0.0 if self._on_lattice else self._integrand.whole.frequency_of_atoms
        return count * self._step > max(_NORMAL_REACH / self._tilt.sd, of_atoms)

    def _remainder(self, count: int) -> float:
        """The size of the last half of the terms, which stands for all that follow."""
        self._extend(count)
        last = self._sizes[count // 2 : count].sum()
        return 0.0 if count >= self._all_terms else float(2 * last / self._period)

    def _is_complete(self, count: int) -> bool:
        """Whether no terms much larger than the last are still to come."""
        if count not in self._complete:
            last = self._sizes[count // 2 : count].max()
            ceiling = 0.0 if count >= self._all_terms else self._ceiling(count * self._step)
            self._complete[count] = ceiling <= max(_RECURRENCE * last, FAINT)
        return self._complete[count]

    def _ceiling(self, t: float) -> float:
        """The modulus that the transform may reach again beyond t."""
        if self._on_lattice:
            turns, sizes = self._recurrences
            return float(sizes[turns > t].max(initial=0.0)) if t < _SMALL_TURN else 1.0
        if not self._integrand.whole.may_recur:
            return 0.0
        [logs] = self._integrand.envelope(self._tilt.theta, np.array([t]))
        return float(np.exp(logs - self._tilt.level))

    @cached_property
    def _recurrences(self) -> tuple[Array, Array]:
        """A lattice law's cf comes back only near simple fractions of a turn."""
        strides = (each for each in self._integrand.whole.strides if 1 < each < _LARGEST_STRIDE)
        fractions = [np.arange(1, order // 2 + 1) / order for order in {*_SIMPLE_ORDERS, *strides}]
        turns = 2 * np.pi * np.unique(np.concatenate(fractions))
        return turns, np.exp(self._logs(turns).real)

    def _logs(self, t: Array) -> Array:
        """Of the tilted law's cf."""
        return self._integrand.along(self._tilt.theta, t, self._tilt.level)

    def _extend(self, count: int) -> None:
        """Compute the coefficients up to `count`, each once, about the mean."""
        have = self._sizes.size
        if count <= have:
            return
        count = max(count, _CHEAP_BATCH if self._integrand.is_cheap else _BATCH)
        t = self._step * np.arange(have + 1, min(count, self._all_terms) + 1)
        charge(_TERM_WORK * t.size)
        logs = self._logs(t)
        cf = np.exp(logs - 1j * t * self._tilt.mean)
        u = t * self._tilt.sd
        normal = 0.0 if self._on_lattice else self._mass * np.exp(-0.5 * u * u)
        modulus = np.abs(cf)
        size = modulus + (1 - self._mass) / np.sqrt(1 + u)  # what is left out leaves rounding
        rounding = size * (self._noise + EPS * (2 + np.abs(logs) + u))
        padding = np.zeros(count - have - t.size)
        self._sizes = np.concatenate([self._sizes, modulus, padding])
        self._deltas = np.concatenate([self._deltas, cf - normal, padding])
        self._roundings = np.concatenate([self._roundings, np.fmax(rounding, 0.0), padding])

    def _rounding(self, count: int) -> float:
        """The absolute error of so many terms from rounding, and from what is folded in."""
        spread = 4 * np.linalg.norm(self._roundings[:count]) + 4 * EPS
        folded_in = np.exp(-ALIASING) / max(self._tilt.sd, self._on_lattice)
        return float(2 * spread / self._period + folded_in)

    def _sum(self, x: Array, count: int, *, filtered: bool) -> Array:
        """The series at x. The density is its real part, and the conjugate series the other."""
        charge(x.size * count / 10)  # a matrix product is far quicker than a formula
        terms = self._deltas[:count]
        if filtered:
            terms = terms * _filter_of(count)
        y = x - self._tilt.mean
        # exp(-i k h y) factors over k = column + width * row, which leaves one matrix product.
        width = 1 << (count.bit_length() // 2)
        matrix, total = terms.reshape(-1, width).T, np.empty(x.size, complex)
        for block in blocks(x.size, _WAVES_AT_ONCE // width):
            angle = -self._step * y[block]
            inner = _waves(angle, width + 1)[:, 1:] @ matrix
            total[block] = np.einsum("ij,ij->i", inner, _waves(angle * width, count // width))
        if self._on_lattice:
            return np.asarray((1 + 2 * total) / self._period)
        copies = math.ceil(_NORMAL_REACH * self._tilt.sd / self._period) + 1
        z = (y[:, None] + self._period * np.arange(-copies, copies + 1)) / self._tilt.sd
        normal = np.exp(-0.5 * z * z).sum(axis=1) / (self._tilt.sd * np.sqrt(2 * np.pi))
        return np.asarray(self._mass * normal + 2 * total / self._period)
