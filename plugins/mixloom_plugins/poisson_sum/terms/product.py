"""The product of the terms' transforms, and what else a series needs to know about their sum.

The logarithms add, so the rounding in one term is multiplied by its count of copies; `noise` keeps
track of that. For very many copies, a Taylor series about the mean avoids it where it would matter.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from mixloom import Distribution
from mixloom.kit import (
    EPS,
    Array,
    Batch,
    Member,
    Outline,
    Transform,
    blocks,
    charge,
    rule_for,
)
from mixloom_plugins.poisson_sum.terms.octaves import interpolated
from mixloom_plugins.poisson_sum.terms.standard import Term, has_no_pole

_MANY_COPIES = 1000  # from here on, a term's rounding reaches the twelfth digit
_MANY_TERMS = 32  # from here on, their values cost more than interpolation
_FEW_COPIES = 8  # a sum of more is smooth, and its bulk is not where its terms' bulks add up to
_SMOOTHING_COPIES = 4  # so many bounded densities give two continuous derivatives
_MOST_KINKS, _MOST_SUMS = 64, 2560  # beyond these, kinks become marks, and marks are thinned out
_LIGHTEST_KINK = 1e-17  # a lighter atom leaves no trace in the density
_BULK_OF_ATOMS = 0.01  # the share at either end that is left out when their spacing is judged
_OCTAVES = np.arange(-70, 30)  # frequencies at which the bulk is sought, around a first guess
_NEARLY_HEAVY = 0.01  # a tail that falls by less in a spread needs a period of thousands of them
_APART = 2  # in spreads: a peak so far from every corner needs a mark of its own
_LOG_HALVED = -0.7
_LOG_ZERO = -1e280  # stands for -inf, which a count of copies may multiply without overflow
_TERMS_AT_ONCE = 2**15  # few enough to stay in the processor's cache
_TAYLOR_ORDER, _TAYLOR_AGREEMENT = 30, 100  # the second in roundings
_TAYLOR_REACH, _TAYLOR_SHARE = 0.2, 1 / 8  # in 1 / sd, and of the interval: (1/8)**30 is nothing


class Product(Transform):
    """The transform of the sum less `shift`. The shift centres terms that have very many copies."""

    continues = False
    """Whether it has a formula that holds beyond its interval, away from the real axis."""
    shift_error = 0.0
    """How far the rounding in the centred terms' means may have moved the sum."""

    def __init__(self, terms: list[Term], lattice: bool = False, *, centred: bool = True) -> None:
        self.terms = terms
        families: dict[Any, list[Term]] = {}
        self._parts: list[Transform] = []
        means = []
        for term in terms:
            law = term.law
            needs_centring = centred and term.copies > _MANY_COPIES
            if isinstance(law, Member) and not needs_centring and law.batch.has_mgf:
                families.setdefault(law.batch.family, []).append(term)
            else:
                self._parts.append(single := Copies(term))
                means.append(single.mean * term.factor * term.copies)
                if not lattice and float(np.float32(single.mean)) != single.mean:  # 0.5 is exact
                    self.shift_error += 2 * EPS * abs(means[-1])
        self._families = [_OneFamily(own) for own in families.values()]
        self.continues = not self._parts and all(map(has_continuation, terms))
        self._parts += self._families
        total = math.fsum(means)
        self.shift = float(round(total)) if lattice else total
        self._drift = total - self.shift
        lowers, uppers = zip(*(part.interval for part in self._parts), strict=True)
        self.interval = max(lowers), min(uppers)
        self.cost = sum(part.cost for part in self._parts)
        self.may_recur = any(part.may_recur for part in self._parts)
        self.noise = sum(part.noise for part in self._parts) + EPS * math.sqrt(len(terms))

    def along(self, theta: float, t: Array) -> Array:
        drift = self._drift * (theta + 1j * t)
        return sum((part.along(theta, t) for part in self._parts), drift)

    def real(self, theta: Array) -> Array:
        return sum((part.real(theta) for part in self._parts), self._drift * theta)

    def envelope(self, theta: float, t: Array) -> Array:
        drift = np.full(t.size, self._drift * theta)
        return sum((part.envelope(theta, t) for part in self._parts), drift)

    def continued(self, s: Array) -> Array:
        """At complex points, if it `continues`."""
        return sum((family.total(s) for family in self._families), np.zeros_like(s))

    def cancelled(self, theta: float) -> float:
        """How much of the terms' log transforms cancels in their sum, and leaves its rounding."""
        if not self.continues or len({term.factor > 0 for term in self.terms}) == 1:
            return 0.0
        logs = np.concatenate([family.each(theta) for family in self._families])
        return float(np.abs(logs).sum() - abs(logs.sum()))

    def heavy_sides(self) -> list[bool]:
        """Below and above: whether the tail is heavy, or turns light too far out for a series."""
        least = 0.0 if all(term.law.has_atoms for term in self.terms) else _NEARLY_HEAVY
        return [bool(abs(end) * self.outline.spread <= least) for end in self.interval]

    def inherited_error(self) -> float:
        return sum(part.inherited_error() for part in self._parts)

    @cached_property
    def frequency_of_atoms(self) -> float:
        """Where evenly spaced atoms first fall into step again, for the finest such term."""
        laws = [(law, abs(factor)) for law, factor, _ in self.terms if law.has_atoms]
        gaps = [np.diff(law.list_atoms(_BULK_OF_ATOMS)) * factor for law, factor in laws]
        return max((2 * np.pi / float(np.median(each)) for each in gaps if each.size), default=0.0)

    @cached_property
    def outline(self) -> Outline:
        """Of the sum itself, without the shift."""
        factors = np.array([term.factor for term in self.terms])
        copies = np.array([float(term.copies) for term in self.terms])
        outlines = _outlines([term.law for term in self.terms])
        ends = np.sort(outlines[:, :2] * (factors * copies)[:, None], axis=1)
        lower, upper = (math.fsum(side) for side in ends.T)
        centre = float(factors * copies @ outlines[:, 2])
        spread = math.hypot(*(factors * np.sqrt(copies) * outlines[:, 3]))
        if copies.sum() > _FEW_COPIES:
            centre, spread = self._bulk_from_cf(spread)
        kinks, marks = (
            self._features() if copies.sum() <= _FEW_COPIES else (np.empty(0), np.empty(0))
        )
        kinks, marks = (each[(each > lower) & (each < upper)] for each in (kinks, marks))
        return Outline(lower, upper, float(np.clip(centre, lower, upper)), spread, kinks, marks)

    def _bulk_from_cf(self, guess: float) -> tuple[float, float]:
        """The width from where the cf has fallen to a half, and the centre from its phase."""
        if self.cost == np.inf:
            return float(sum(t.factor * t.copies * t.law.outline.centre for t in self.terms)), guess
        t = 2.0**_OCTAVES / guess
        logs = self.along(0.0, t)
        halved = logs.real < _LOG_HALVED
        half = int(np.argmax(halved if halved.any() else _OCTAVES == 0))
        # Doubling the frequency about doubles the phase, which settles its whole turns.
        phase = np.angle(np.exp(logs[0]))
        for each in logs[1:half]:
            phase = 2 * phase + np.angle(np.exp(1j * (each.imag - 2 * phase)))
        return float(self.shift + phase / t[max(half - 1, 0)]), float(2 / t[half])

    def _features(self) -> tuple[Array, Array]:
        """A kink needs one from every term. With a smooth term, it is only a place to look."""
        corners, places = [], []
        for law, factor, copies in self.terms:
            outline = law.outline
            own = np.append(outline.kinks, [end for end in outline[:2] if math.isfinite(end)])
            if law.has_atoms:
                own = np.union1d(own, law.list_atoms(_LIGHTEST_KINK))
            corners += [factor * own] * copies
            if law.has_density and (np.abs(own - outline.centre) > _APART * outline.spread).all():
                own = np.append(own, outline.centre)
            places += [factor * np.append(own, outline.marks)] * copies
        kinks, marks = sums_of(corners), sums_of(places)
        if not 0 < kinks.size <= _MOST_KINKS or self._has_faint_kinks():
            return np.empty(0), marks
        return kinks, np.setdiff1d(marks, kinks)

    def _has_faint_kinks(self) -> bool:
        """Whether the sum is so smooth, and free of gaps, that marks suffice for its kinks."""
        is_few = sum(term.copies for term in self.terms) < _SMOOTHING_COPIES
        if is_few or any(law.has_atoms or law.outline.kinks.size > 1 for law, _, _ in self.terms):
            return False
        return sum(term.copies for term in self.terms if has_no_pole(term.law)) >= _SMOOTHING_COPIES


def has_continuation(term: Term) -> bool:
    return isinstance(term.law, Member) and term.law.batch.family.mgf_continues


def _outlines(laws: list[Distribution]) -> Array:
    """A row of the ends, the centre and the spread for each. A family's are found together."""
    rows: dict[Any, list[int]] = {}
    found = np.empty((len(laws), 4))
    for row, law in enumerate(laws):
        if isinstance(law, Member) and len(laws) > _FEW_COPIES:
            rows.setdefault(law.batch.family, []).append(row)
        else:
            found[row] = law.outline[:4]
    for own in rows.values():
        batch = Batch.join([laws[row].batch for row in own])  # type: ignore[attr-defined]
        found[own] = np.column_stack(batch.outlines()[:4])
    return found


def sums_of(choices: list[Array]) -> Array:
    """The distinct sums of one number from each array, thinned out if they are very many."""
    sums = np.zeros(1)
    for each in choices:
        sums = np.add.outer(sums, each[:: each.size // _MOST_SUMS + 1]).ravel()
        if sums.size > 1:
            sums.sort()
            is_new = sums[1:] - sums[:-1] > 8 * EPS * max(-sums[0], sums[-1])
            sums = np.concatenate([sums[:1], sums[1:][is_new]])
            sums = sums[:: sums.size // _MOST_SUMS + 1]
    return sums


class _OneFamily(Transform):
    """All the terms of one family at once."""

    def __init__(self, terms: list[Term]) -> None:
        batch = Batch.join([term.law.batch for term in terms])  # type: ignore[attr-defined]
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
        return interpolated(lambda t: self.total(theta + 1j * t), t)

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
            total.real[block] = self._added(np.maximum(logs.real, _LOG_ZERO))
            total.imag[block] = self._added(logs.imag)
        return total

    def _added(self, logs: Array) -> Array:
        """numpy sums a row pairwise. A long running sum is too noisy to interpolate."""
        if self.cost < _MANY_TERMS:
            return np.asarray(self._copies @ logs)
        return np.asarray(np.multiply(logs.T, self._copies, order="C").sum(axis=1))


class Copies(Transform):
    """One term, less `mean`. Many copies magnify rounding, so near 0 their formula avoids it."""

    def __init__(self, term: Term) -> None:
        self._law, self._factor, self._copies = term
        self._inner = term.law.mgf_transform()
        lower, upper = sorted(end / term.factor for end in self._inner.interval)
        self.interval, self.cost = (lower, upper), self._inner.cost
        self.may_recur = self._inner.may_recur
        self._near, self.mean = 0.0, 0.0
        self._weight_beyond = 0.0  # the most that a value beyond the series' reach has counted
        if term.copies > _MANY_COPIES and lower < 0 < upper:
            self.mean = term.law.mean()
            self._near = min(
                _TAYLOR_REACH / term.law.std(),
                *(abs(end) * _TAYLOR_SHARE for end in self._inner.interval),
            )
            if not self._series_agrees():
                self._near = 0.0
        self.noise = (self._inner.noise + EPS) * (
            min(term.copies, _MANY_COPIES) if self._near else term.copies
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
        log_modulus = np.maximum(logs.real, _LOG_ZERO)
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
