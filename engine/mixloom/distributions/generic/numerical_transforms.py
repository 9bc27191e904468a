"""The transform of a law that has no formula for it: a sum over atoms, or a Fourier integral.

The integral is of the tilted density, normalised, so its absolute error is near rounding at every
frequency. The interval on which it exists is read from how fast the log density falls far out.
"""

from functools import cached_property

import numpy as np
import scipy

from mixloom.distributions.generic.transforms import Transform, WeightedSum
from mixloom.distributions.generic.whole_law import WholeLaw
from mixloom.distributions.tables.table import TABLE_FLOOR, is_slow
from mixloom.numerics.arrays import CACHE_BLOCK, EPS, LOG_NEGLIGIBLE, TINY, Array, blocks, log_sum
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.integrals.fourier import FourierIntegral
from mixloom.numerics.integrals.quadrature import integrate
from mixloom.numerics.work import CALL, charge

_WORTH_AN_FFT = 50_000  # atoms times frequencies: a plain sum of fewer takes a millisecond
_WHOLE = 1e-7  # the rounding that a whole count of turns may have
_MASS_ROUNDING = 1e-9  # a cdf that passes the first atom's mass by more has other atoms below it

_FORMULA_COST = 5.0  # of a complex formula, in units of a real one
_INTEGRAL_COST = 300.0  # of a Fourier integral of a few dozen panels
_FINEST = 1e-14  # how smooth a formula's values are
_FINEST_FROM_TABLES = 1e-12  # and those of a table
_NOISE = 3e-16  # the rounding in a Fourier integral of size 1; far from 0, its phase has more
_MOST_PANELS = 500  # in one round: a density that needs more is noisy
_PEAK_MARKS = np.array([-9, -3, 0, 3, 9])  # in standard deviations of the tilted law
_ROUGH_RTOL = 1e-6  # for that law's mean and variance, which only place the marks
_OCTAVES = np.arange(0, 28).reshape(-1, 4)  # how far out to read the decay, four points at a time
_LOG_FAR_ENOUGH = -1e5  # by then, the decay's character is plain
_FAR = 1e50  # in spreads
_SAME_RATE = 0.02  # rates that differ by less, an octave apart, are those of an exponential tail


def numerical_transform(law: WholeLaw, *, has_cf: bool = False) -> Transform:
    """The law's mgf by numerics. `has_cf` says that its `cf` is a formula, and so quicker."""
    if not law.has_atoms:
        return _OfDensity(law, has_cf)
    parts: list[tuple[float, Transform]] = [(1.0, _OfAtoms(law))]
    if law.has_density:
        parts.append((1.0, _OfDensity(law, has_cf=False)))
    return WeightedSum(parts)


class _OfAtoms(Transform):
    """Atoms out to a tail of 1e-300. A tail too long to list them has no usable transform."""

    def __init__(self, law: WholeLaw) -> None:
        self._atoms = law.list_atoms(TINY)
        self._law, self._inherited = law, 0.0
        first, last = self._atoms[:1], self._atoms[-1:]
        first_mass = law.answer("pmf", first, log=False).value[0]
        # The mass that the list leaves out on either side.
        below = law.answer("cdf", first, log=False).value[0] - first_mass * (1 + _MASS_ROUNDING)
        above = law.answer("sf", last, log=False).value[0]
        heavy = max(below, above) > 10 * TINY and not law.has_density
        self.interval = (0.0, 0.0) if heavy else (-np.inf, np.inf)
        self.cost = np.inf if heavy else self._atoms.size / 2

    @cached_property
    def _masses(self) -> Estimate:
        return self._law.answer("pmf", self._atoms).estimate()

    def along(self, theta: float, t: Array) -> Array:
        logs = self._masses.log_value + theta * self._atoms
        matters = ~(logs <= logs.max() + LOG_NEGLIGIBLE)
        weights, total = np.exp(logs[matters] - logs.max()), np.empty(t.size, complex)
        if self._masses.error.any():
            errors = np.broadcast_to(self._masses.error, logs.shape)[matters]
            self._inherited = max(self._inherited, float(weights @ errors / weights.sum()))
        if (by_fft := _by_fft(self._atoms[matters], weights, t)) is not None:
            return np.asarray(np.log(by_fft) + logs.max())
        charge(CALL + 2 * t.size * weights.size)
        for block in blocks(t.size, CACHE_BLOCK // max(weights.size, 1)):
            total[block] = np.exp(1j * t[block, None] * self._atoms[matters]) @ weights
        return np.asarray(np.log(total) + logs.max())

    def real(self, theta: Array) -> Array:
        charge(theta.size * self._atoms.size)
        return np.array([log_sum(self._masses.log_value + tilt * self._atoms) for tilt in theta])

    def envelope(self, theta: float, t: Array) -> Array:
        return np.full(t.size, self.real(np.array([theta]))[0])

    def inherited_error(self) -> float:
        return self._inherited


def _by_fft(atoms: Array, weights: Array, t: Array) -> Array | None:
    """The sums of weights * exp(i t atoms) by one FFT, or None if that does not apply or pay.

    It applies if the atoms are whole numbers, and each t is a multiple of 2 pi / a whole period.
    """
    if t.size * atoms.size < _WORTH_AN_FFT or t.size < 2 or t[1] <= t[0] or (atoms % 1).any():
        return None
    period = round(2 * np.pi * (t.size - 1) / (t[-1] - t[0]))
    turns = t * period / (2 * np.pi)
    is_shorter = 0 < period < t.size * atoms.size / 10
    if not (is_shorter and np.abs(turns - turns.round()).max() < _WHOLE):
        return None
    charge(atoms.size + 4 * period)
    folded = np.bincount((atoms % period).astype(int), weights, period)
    return np.asarray(scipy.fft.fft(folded).conj()[turns.round().astype(int) % period])


class _OfDensity(Transform):
    """For each theta, a Fourier integral of the density tilted by exp(theta x), which is kept."""

    def __init__(self, law: WholeLaw, has_cf: bool) -> None:
        self._law, self._has_cf, self._is_slow = law, has_cf, is_slow(law)
        self._tilted: dict[float, tuple[float, FourierIntegral | None]] = {}
        self._last: tuple[object, Array] = None, np.empty(0)
        self.cost = _FORMULA_COST if has_cf else _INTEGRAL_COST
        self.noise = _NOISE + law.outline.grain / 4
        rate_below, first = self._decay(-1)
        rate_above, last = self._decay(1)
        self.interval = -rate_below, rate_above
        self._points = np.unique(law.outline.points.clip(first, last))

    def along(self, theta: float, t: Array) -> Array:
        if theta == 0 and self._has_cf:
            return np.asarray(np.log(self._law.cf(t)))
        if theta not in self._tilted:
            self._tilted[theta] = self._integral(theta)
        level, integral = self._tilted[theta]
        if integral is None:
            return np.full(t.size, np.nan + 0j)
        key = theta, t.tobytes()
        if self._last[0] != key:  # a random sum asks twice
            self._last = key, np.asarray(level + np.log(integral(t) / integral(np.zeros(1))))
        return self._last[1].copy()

    def real(self, theta: Array) -> Array:
        outline = self._law.outline
        return integrate(
            lambda rows, x: self._density(x).times(theta[rows, None] * x),
            np.tile(self._points, (theta.size, 1)),
            outline.spread,
            marks=outline.marks,
            rtol=_FINEST_FROM_TABLES,
        ).log_value

    def inherited_error(self) -> float:
        integrals = (integral for _, integral in self._tilted.values() if integral is not None)
        return max((integral.error_of_density for integral in integrals), default=0.0)

    def _density(self, x: Array) -> Estimate:
        if self._is_slow and (table := self._law.density_table(TABLE_FLOOR)) is not None:
            logs, errors = table.above_floor("pdf", x)
            return Estimate(np.where(logs < TABLE_FLOOR, -np.inf, logs), errors)
        return self._law.answer("pdf", x).estimate()

    def _integral(self, theta: float) -> tuple[float, FourierIntegral | None]:
        """The cumulant function at theta, and the integral of the density tilted by it."""
        outline = self._law.outline
        level = float(self.real(np.array([theta]))[0])
        scale, marks, size_of_exponent = outline.spread, outline.marks, 1.0
        if theta:  # the tilt moves the bulk, perhaps far and into a narrow peak
            mean, sd = self._tilted_bulk(theta, level)
            if not 0 < sd < np.inf:
                return np.nan, None
            scale, marks = min(scale, sd), np.append(marks, mean + sd * _PEAK_MARKS)
            size_of_exponent = abs(theta) * (abs(mean) + sd) + abs(level)
        return level, FourierIntegral(
            lambda x: self._density(x).times(theta * x).times(-level),
            self._points,
            scale,
            marks,
            noise=max(_FINEST_FROM_TABLES if self._is_slow else _FINEST, 8 * EPS * size_of_exponent)
            + 4 * outline.grain,
            most_panels=_MOST_PANELS,
        )

    def _tilted_bulk(self, theta: float, level: float) -> tuple[float, float]:
        """The tilted law's mean and standard deviation. `level` is the log of its total."""
        outline = self._law.outline

        def moment(order: int, about: float) -> float:
            def log_f(_: Array, x: Array) -> Estimate:
                return self._density(x).times(theta * x).times(order * np.log(x - about + 0j))

            points = self._points[None]
            integral = integrate(
                log_f, points, outline.spread, marks=outline.marks, rtol=_ROUGH_RTOL
            )
            return float(np.exp(integral.log_value[0] - level).real)

        end = outline.upper if theta > 0 else outline.lower
        mean = end if np.isfinite(end) else outline.centre
        for _ in range(2):  # the second step removes the first one's error
            mean += moment(1, mean)
        return mean, np.sqrt(moment(2, mean))

    def _decay(self, side: int) -> tuple[float, float]:
        """The rate at which the density falls on one side, and where to end the integrals there.

        The rate is the limit of -log f(x) / |x|, read at distances that double. It is infinite if
        it is still growing at the furthest, and 0 if it is still shrinking, as in a heavy tail.
        """
        outline = self._law.outline
        if np.isfinite(outline.upper if side > 0 else outline.lower):
            return np.inf, side * np.inf
        start = np.abs(outline.marks - outline.centre).max(initial=0.0) + outline.spread
        distance, logs = np.empty(0), np.empty(0)
        for octaves in _OCTAVES:
            new = start * 2.0**octaves
            distance = np.append(distance, new)
            logs = np.append(logs, self._law.answer("pdf", outline.centre + side * new).value)
            if not logs[-1] > _LOG_FAR_ENOUGH:
                break
        known = logs > -np.inf
        rates = -np.diff(logs[known]) / np.diff(distance[known])
        if rates.size < 2:
            return np.inf, side * np.inf
        if rates[-1] > (1 + _SAME_RATE) * rates[-2]:
            # A narrow log-normal turns heavy only where no answer can tell. It is cut before that.
            far = self._law.answer("pdf", np.array([outline.centre + side * start * _FAR])).value[0]
            if -far < rates[-1] * start * _FAR:
                return float(rates[-1] / 4), float(outline.centre + side * distance[known][-1])
            return np.inf, side * np.inf
        if rates[-1] < (1 - _SAME_RATE) * rates[-2]:
            return 0.0, side * np.inf
        # With a power in front of the exponential, the rates close in on their limit as 1 / x.
        return float(min(rates[-1], 2 * rates[-1] - rates[-2])), side * np.inf
