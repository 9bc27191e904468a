"""The moment generating function of any one law, along a vertical line in the complex plane."""

from abc import ABC, abstractmethod
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from mixloom import Distribution
from mixloom.kit import (
    EPS,
    Array,
    Batch,
    FourierIntegral,
    Member,
    Mixture,
    Scaled,
    blocks,
    fast_version,
    integrate,
    log_sum,
)

_known: "WeakKeyDictionary[Distribution, Transform]" = WeakKeyDictionary()


class Transform(ABC):
    interval: tuple[float, float]
    """The real s between which E exp(sX) is finite. An end is 0 on the side of a heavy tail."""
    cost = 1.0
    noise = 0.0
    """The absolute error of the normalised transform, beyond rounding."""

    @abstractmethod
    def along(self, theta: float, t: Array) -> Array:
        """log E exp((theta + it) X)."""

    @abstractmethod
    def real(self, theta: Array) -> Array: ...

    def envelope(self, theta: float, t: Array) -> Array:
        """The log modulus that `along` could come back to, if waves in it fell into step."""
        return self.along(theta, t).real


def transform_of(law: Distribution) -> Transform:
    if law not in _known:
        _known[law] = _build(law)
    return _known[law]


def _build(law: Distribution) -> Transform:
    if isinstance(law, Member) and has_formula(law.batch):
        return _Formulas(law.batch, np.ones(1))
    if isinstance(law, Scaled):
        return _Moved(transform_of(law.of), law.factor, law.offset)
    if isinstance(law, Mixture):
        parts: list[tuple[float, Transform]] = []
        for laws, weights in law.groups:
            if isinstance(laws, Batch) and has_formula(laws):
                parts.append((1.0, _Formulas(laws, weights)))
            else:
                parts += zip(weights, map(transform_of, laws.members()), strict=True)
        return _Blend(parts)
    if not law.has_atoms:
        return _Numerical(law)
    return _Blend([(1.0, _OnAtoms(law))] + [(1.0, _Numerical(law))] * law.has_density)


def has_formula(batch: Batch) -> bool:
    return batch.family.mgf_interval(*batch.theta) is not None


class _Formulas(Transform):
    """A weighted sum over members of one family."""

    def __init__(self, batch: Batch, weights: Array) -> None:
        self._batch, self._log_weights, self.cost = batch, np.log(weights)[:, None], len(batch)
        lower, upper = batch.family.mgf_interval(*batch.theta)
        self.interval = float(np.max(lower / batch.scale)), float(np.min(upper / batch.scale))

    def along(self, theta: float, t: Array) -> Array:
        return self._total(theta + 1j * t, modulus=False)

    def real(self, theta: Array) -> Array:
        return self._total(theta + 0j, modulus=True)

    def envelope(self, theta: float, t: Array) -> Array:
        return self._total(theta + 1j * t * self._batch.has_density, modulus=True)

    def _total(self, s: Array, *, modulus: bool) -> Array:
        batch, total = self._batch, np.empty(s.size, float if modulus else complex)
        for block in blocks(s.size, 2**16 // len(batch)):
            logs = batch.family.log_mgf(
                batch.scale[:, None] * s[block], *(v[:, None] for v in batch.theta)
            )
            logs = logs + batch.loc[:, None] * s[block] + self._log_weights
            logs = logs.real if modulus else logs
            total[block] = logs[0] if len(logs) == 1 else log_sum(logs, axis=0)
        return total


class _Moved(Transform):
    def __init__(self, inner: Transform, factor: float, offset: float) -> None:
        self._inner, self._factor, self._offset = inner, factor, offset
        lower, upper = sorted(end / factor for end in inner.interval)
        self.interval, self.cost, self.noise = (lower, upper), inner.cost, inner.noise

    def along(self, theta: float, t: Array) -> Array:
        shift = self._offset * (theta + 1j * t)
        return self._inner.along(self._factor * theta, self._factor * t) + shift

    def real(self, theta: Array) -> Array:
        return self._inner.real(self._factor * theta) + self._offset * theta

    def envelope(self, theta: float, t: Array) -> Array:
        return self._inner.envelope(self._factor * theta, self._factor * t) + self._offset * theta


class _Blend(Transform):
    def __init__(self, parts: list[tuple[float, Transform]]) -> None:
        self._log_weights = np.log([weight for weight, _ in parts])[:, None]
        self._parts = [part for _, part in parts]
        lowers, uppers = zip(*(part.interval for part in self._parts), strict=True)
        self.interval = max(lowers), min(uppers)
        self.cost = sum(part.cost for part in self._parts)
        self.noise = max(part.noise for part in self._parts)

    def along(self, theta: float, t: Array) -> Array:
        return log_sum(self._log_weights + [part.along(theta, t) for part in self._parts], axis=0)

    def real(self, theta: Array) -> Array:
        return log_sum(self._log_weights + [part.real(theta) for part in self._parts], axis=0)

    def envelope(self, theta: float, t: Array) -> Array:
        return log_sum(
            self._log_weights + [part.envelope(theta, t) for part in self._parts], axis=0
        )


class _OnAtoms(Transform):
    """Atoms out to a tail of 1e-300. A tail too long to list them has no usable transform."""

    def __init__(self, law: Distribution) -> None:
        self._atoms = law.list_atoms(1e-300)
        self._logs = law._at("pmf", self._atoms)
        first_mass = law.pmf(self._atoms[0])
        below = law.cdf(self._atoms[0]) - first_mass > 1e-9 * first_mass + 1e-299
        left_out = below or law.sf(self._atoms[-1]) > 1e-299
        heavy = left_out and not law.has_density
        self.interval = (0.0, 0.0) if heavy else (-np.inf, np.inf)
        self.cost = np.inf if heavy else self._atoms.size / 2

    def along(self, theta: float, t: Array) -> Array:
        logs = self._logs + theta * self._atoms
        matters = logs > logs.max() - 45
        weights, total = np.exp(logs[matters] - logs.max()), np.empty(t.size, complex)
        for block in blocks(t.size, 2**16 // weights.size):
            total[block] = np.exp(1j * t[block, None] * self._atoms[matters]) @ weights
        return np.asarray(np.log(total) + logs.max())

    def real(self, theta: Array) -> Array:
        return np.array([log_sum(self._logs + each * self._atoms) for each in theta])

    def envelope(self, theta: float, t: Array) -> Array:
        return np.full(t.size, self.real(np.array([theta]))[0])


class _Numerical(Transform):
    """The Fourier integral of the tilted density; at no tilt, the law's own cf."""

    noise = 3e-16

    def __init__(self, law: Distribution) -> None:
        self._law = law
        self._tilted: dict[float, tuple[float, FourierIntegral | None]] = {}
        known_cf = (
            isinstance(law, Member)
            and np.isfinite(law.batch.family.cf(np.full(1, 9.0), *law.batch.theta)).all()
        )
        self._own_cf = bool(known_cf)
        self.cost = 5.0 if known_cf else 300.0
        self.interval = -self._decay_rate(-1), self._decay_rate(1)

    @cached_property
    def _fast(self) -> Distribution:
        return fast_version(self._law)

    def along(self, theta: float, t: Array) -> Array:
        if theta == 0 and self._own_cf:
            return np.asarray(np.log(self._law.cf(t)))
        if theta not in self._tilted:
            self._tilted[theta] = self._integral(theta)
        level, integral = self._tilted[theta]
        if integral is None:
            return np.full(t.size, np.nan + 0j)
        return np.asarray(level + np.log(integral(t) / integral(np.zeros(1))))

    def real(self, theta: Array) -> Array:
        law, outline = self._fast, self._law.outline

        def log_f(rows: Array, x: Array) -> Array:
            return np.asarray(law._at("pdf", x) + theta[rows, None] * x)

        points = np.tile(outline.points, (theta.size, 1))
        return integrate(log_f, points, outline.spread, marks=outline.marks, rtol=1e-12).log_value

    def _integral(self, theta: float) -> tuple[float, FourierIntegral | None]:
        law, outline = self._fast, self._law.outline

        def log_f(x: Array) -> Array:
            return law._at("pdf", x) + theta * x

        level = float(self.real(np.array([theta]))[0])
        scale, marks, size = outline.spread, outline.marks, 1.0
        if theta:  # the tilt moves the bulk, perhaps far and into a narrow peak
            mean, sd = self._tilted_bulk(theta, level)
            if not 0 < sd < np.inf:
                return np.nan, None
            scale, marks = min(scale, sd), np.append(marks, mean + sd * np.array([-9, -3, 0, 3, 9]))
            size = abs(theta) * (abs(mean) + sd) + abs(level)
        noise = max(1e-14, 8 * EPS * size, (law is not self._law) * 1e-12)
        return level, FourierIntegral(
            lambda x: log_f(x) - level, outline.points, scale, marks, noise=noise, most_panels=500
        )

    def _tilted_bulk(self, theta: float, level: float) -> tuple[float, float]:
        outline = self._law.outline

        def moment(order: int, about: float) -> float:
            def log_f(_: Array, x: Array) -> Array:
                log_power = order * np.log(x - about + 0j)
                return np.asarray(self._fast._at("pdf", x) + theta * x + log_power)

            found = integrate(
                log_f, outline.points[None], outline.spread, marks=outline.marks, rtol=1e-6
            )
            return float(np.exp(found.log_value[0] - level).real)

        end = outline.upper if theta > 0 else outline.lower
        mean = end if np.isfinite(end) else outline.centre
        mean += moment(1, mean)
        mean += moment(1, mean)
        return mean, np.sqrt(moment(2, mean))

    def _decay_rate(self, side: int) -> float:
        """The limit of -log f(x) / |x| on one side, read from the furthest points that allow it."""
        outline = self._law.outline
        if np.isfinite(outline.upper if side > 0 else outline.lower):
            return np.inf
        start = (
            np.abs(np.append(outline.marks, outline.centre) - outline.centre).max() + outline.spread
        )
        distance, logs = np.empty(0), np.empty(0)
        for octaves in np.arange(0, 28).reshape(-1, 4):
            distance = np.append(distance, start * 2.0**octaves)
            logs = np.append(logs, self._law._at("pdf", outline.centre + side * distance[-4:]))
            if not logs[-1] > -1e5:
                break
        known = logs > -np.inf
        rates = -np.diff(logs[known]) / np.diff(distance[known])
        if rates.size < 2 or rates[-1] > 1.02 * rates[-2]:
            return np.inf
        # With a power in front of the exponential, the rates close in on their limit as 1 / x.
        if rates[-1] < 0.98 * rates[-2]:
            return 0.0
        return float(min(rates[-1], 2 * rates[-1] - rates[-2]))
