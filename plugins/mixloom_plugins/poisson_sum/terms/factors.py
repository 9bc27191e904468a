"""The factors of a sum's transform: all its terms of one family, or the copies of one law.

Each is kept in logarithms, so the rounding in one term is multiplied by its count of copies.
`noise` keeps track of that.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy
from numpy.polynomial import chebyshev

from mixloom.kit import EPS, Array, Batch, Transform, blocks, charge, rule_for
from mixloom_plugins.poisson_sum.terms.standard import Term

MANY_COPIES = 1000
"""From here on, a term's rounding reaches the twelfth digit."""
LOG_ZERO = -1e280
"""It stands for -inf, which a count of copies may multiply without overflow."""

_MANY_TERMS = 32  # from here on, their values cost more than interpolation
_TERMS_AT_ONCE = 2**15  # few enough to stay in the processor's cache
_OCTAVE_NODES = chebyshev.chebpts1(24)  # each gains three quarters of a digit
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_OCTAVE_NODES, _OCTAVE_NODES.size - 1))
_TAYLOR_ORDER = 30  # within the next two limits, later terms are below rounding
_TAYLOR_REACH = 0.2  # in 1 / sd
_TAYLOR_SHARE = 1 / 8  # of the mgf's interval: (1/8)**30 is nothing
_TAYLOR_AGREEMENT = 100  # in roundings


class OneFamily(Transform):
    """All the terms of one family at once. `batch` has their laws."""

    def __init__(self, batch: Batch, terms: list[Term]) -> None:
        self._family, self._shapes = batch.family, [value[:, None] for value in batch.theta]
        self._factors = np.array([term.factor for term in terms])
        self._copies = np.array([float(term.copies) for term in terms])
        first, last = (end / self._factors for end in self._family.mgf_interval(*batch.theta))
        self.interval = float(np.minimum(first, last).max()), float(np.maximum(first, last).min())
        self.cost, self.may_recur = len(terms), batch.has_atoms
        self.noise = EPS * float(self._copies.max())

    def along(self, theta: float, t: Array) -> Array:
        if self.cost < _MANY_TERMS or not t.size:
            return self.total(theta + 1j * t)
        return _interpolated(lambda t: self.total(theta + 1j * t), t)

    def real(self, theta: Array) -> Array:
        return self.total(theta + 0j).real

    def envelope(self, theta: float, t: Array) -> Array:
        return self.total(theta + 1j * t * (not self._family.discrete)).real

    def each(self, theta: float) -> Array:
        """The terms that `real` adds up."""
        logs = self._family.log_mgf(self._factors[:, None] * complex(theta), *self._shapes)
        return np.asarray(self._copies * logs.real[:, 0])

    def total(self, s: Array) -> Array:
        charge(s.size * self.cost)
        total = np.empty(s.size, complex)
        for block in blocks(s.size, _TERMS_AT_ONCE // self._factors.size):
            logs = self._family.log_mgf(self._factors[:, None] * s[block], *self._shapes)
            total.real[block] = self._added(np.maximum(logs.real, LOG_ZERO))
            total.imag[block] = self._added(logs.imag)
        return total

    def _added(self, logs: Array) -> Array:
        """numpy sums a row pairwise. A long running sum is too noisy to interpolate."""
        if self.cost < _MANY_TERMS:
            return np.asarray(self._copies @ logs)
        return np.asarray(np.multiply(logs.T, self._copies, order="C").sum(axis=1))


def _interpolated(logs: Callable[[Array], Array], t: Array) -> Array:
    """A log transform at many frequencies, from a few values in each octave.

    Its singularities mostly lie on the real axis of s, and so further from an octave than the
    octave is long. Chebyshev interpolation then converges quickly (Trefethen, 2013, chapter 8).
    Where the last coefficients are above the values' rounding, every value is computed.
    """
    values, is_known = np.empty(t.size, complex), np.zeros(t.size, bool)
    octaves = np.where(t > 0, np.floor(np.log2(np.abs(t).max() / t)), np.inf)
    for octave, count in zip(*np.unique(octaves, return_counts=True), strict=True):
        if count < 2 * _OCTAVE_NODES.size or octave == np.inf:
            continue
        rows = np.flatnonzero(octaves == octave)
        middle, half = (t[rows].max() + t[rows].min()) / 2, np.ptp(t[rows]) / 2
        at_nodes = logs(middle + half * _OCTAVE_NODES)
        coefficients = _TO_COEFFICIENTS @ (at_nodes - at_nodes[0])
        if half and np.abs(coefficients[-3:]).max() <= 4 * EPS * np.abs(at_nodes).max():
            values[rows] = at_nodes[0] + chebyshev.chebval((t[rows] - middle) / half, coefficients)
            is_known[rows] = True
    values[~is_known] = logs(t[~is_known])
    return values


class Copies(Transform):
    """The copies of one law, each less `mean`.

    Very many would magnify its rounding. So they are centred, and within `_near` of 0, where the
    sum's transform has its weight, a Taylor series takes the place of the law's own transform.
    """

    def __init__(self, term: Term) -> None:
        self._law, self._factor, self._copies = term
        self._inner = term.law.mgf_transform()
        lower, upper = sorted(end / term.factor for end in self._inner.interval)
        self.interval, self.cost = (lower, upper), self._inner.cost
        self.may_recur = self._inner.may_recur
        self._near, self.mean = 0.0, 0.0
        self._weight_beyond = 0.0  # the most that a value beyond the series' reach has counted
        if term.copies > MANY_COPIES and lower < 0 < upper:
            self.mean = term.law.mean()
            self._near = min(
                _TAYLOR_REACH / term.law.std(),
                *(abs(end) * _TAYLOR_SHARE for end in self._inner.interval),
            )
            if not self._series_agrees():
                self._near = 0.0
        self.noise = (self._inner.noise + EPS) * (
            min(term.copies, MANY_COPIES) if self._near else term.copies
        )

    def along(self, theta: float, t: Array) -> Array:
        s = self._factor * (theta + 1j * t)
        near = np.abs(s) < self._near
        logs = np.empty(t.size, complex)
        if not near.all():
            logs[~near] = (
                self._inner.along(self._factor * theta, s.imag[~near]) - self.mean * s[~near]
            )
        logs[near] = self._series(s[near])
        log_modulus = np.maximum(logs.real, LOG_ZERO)
        if self._near and not near.all():
            fall = self._copies * log_modulus[~near].max() - self.real(np.array([theta]))[0]
            self._weight_beyond = max(self._weight_beyond, math.exp(min(fall, 0.0)))
        return np.asarray(self._copies * log_modulus + 1j * self._copies * logs.imag)

    def real(self, theta: Array) -> Array:
        s = self._factor * theta
        near = np.abs(s) < self._near
        logs = np.empty(s.size)
        logs[~near] = self._inner.real(s[~near]) - self.mean * s[~near]
        logs[near] = self._series(s[near])
        return self._copies * logs

    def envelope(self, theta: float, t: Array) -> Array:
        theta *= self._factor
        return self._copies * (self._inner.envelope(theta, self._factor * t) - self.mean * theta)

    def inherited_error(self) -> float:
        rounding = self._weight_beyond * (self._inner.noise + EPS)
        return self._copies * (self._inner.inherited_error() + rounding)

    def _series_agrees(self) -> bool:
        """With the transform itself, at the edge of its range. Its moments may miss a long tail."""
        t = np.array([self._near])
        gap = np.exp(self._inner.along(0.0, t) - 1j * t * self.mean) - np.exp(self._series(1j * t))
        rounding = self._inner.noise + EPS * (1 + abs(self.mean) * self._near)
        return bool(np.abs(gap[0]) < _TAYLOR_AGREEMENT * rounding)

    def _series(self, s: Array) -> Array:
        if not s.size:
            return s
        return np.asarray(scipy.special.log1p(np.polyval(self._taylor, s / self._near)))

    @cached_property
    def _taylor(self) -> Array:
        """Of the centred transform less 1, in powers of s / near, the highest first."""
        nodes, weights = rule_for(self._law, growth=3)
        powers = np.arange(_TAYLOR_ORDER, 1, -1)
        moments = ((nodes - self.mean) * self._near) ** powers[:, None] @ weights
        moments[-1] = self._law.var() * self._near**2
        return np.append(moments / scipy.special.factorial(powers), [0.0, 0.0])
