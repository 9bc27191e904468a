"""Far in a heavy tail: the sum is split by whether any term makes a big jump.

A smooth step at a cut c divides each heavy term's density into a small and a big part.

- The sums with a big part have a total mass not far above the answer, because one big jump is how
  a heavy-tailed sum gets far out (Foss, Korshunov and Zachary, 2013). So the inversion integral's
  absolute accuracy is a relative one there. The step's smoothness makes their cf die away quickly.
- The sums of small parts alone have a light tail, so they can be tilted to x and inverted. Most
  often Chernoff's bound shows that they do not matter.

Nothing is approximated, and the error is that of the two integrals. The work does not grow with the
number of copies of a term. A *level* is the logarithm of a factor that is kept apart from a
transform, so that tiny masses do not underflow.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy

from mixloom import Distribution
from mixloom.kit import (
    EPS,
    TINY,
    Array,
    Estimate,
    FourierIntegral,
    Kind,
    fast_version,
    integrate,
    log_complement,
    log_sum,
)
from mixloom_plugins.poisson_sum.terms.factors import LOG_ZERO
from mixloom_plugins.poisson_sum.terms.product import Product
from mixloom_plugins.poisson_sum.terms.standard import Term
from mixloom_plugins.poisson_sum.terms.transform import SumTransform
from mixloom_plugins.poisson_sum.univariate.inversion import (
    SMOOTHEST,
    Characteristic,
    Inversion,
    origin_of,
)

NOISE = 4e-16
"""The rounding in a Fourier integral of size 1."""
MOST_PANELS = 500
"""For a term's density: more would make each frequency too slow."""

_CUTS_PER_OCTAVE = 8  # on a grid, so that nearby points share a cut
_MOST_LOSS = np.log(300)  # the big parts' mass may be this many times the answer
_LOG_ROUNDING = 40  # the step must be below exp(-this) of the cut's density at a term's bulk
_LOG_LINEAR = -400  # for a smaller x, 1 - (1 - x)**n is n x, and x must not underflow
_STEP_MARKS = np.array([-16, -12, -8, -5, -2.5, 0, 2.5, 5, 8, 12])  # in widths from the cut
_STEP_REACH = 12  # in widths, beyond which the step is complete
_TILTS = 2.0 ** np.arange(-2, 10.1, 0.5)  # in 1 / cut
_NEGLIGIBLE = 1e-12  # of the answer: sums of small parts that are bounded by less are skipped
_SMOOTHEST_TABLE = 1e-12  # how smooth a density is that is read from a table
_INTEGRAL_COST = 300.0  # of one value of a part's transform

Logs = Callable[[Array], Array]
"""From frequencies to the logarithms of a transform."""


def smoothness_of(law: Distribution) -> float:
    """How smooth the density of its `fast_version` is."""
    return (SMOOTHEST if fast_version(law) is law else _SMOOTHEST_TABLE) + 4 * law.outline.grain


class Heavy:
    """One heavy term. Its variable y is measured from its `centre`."""

    def __init__(self, term: Term) -> None:
        self.copies, self.whole = term.copies, Product([term._replace(copies=1)])
        self._law, self._factor = fast_version(term.law), term.factor
        outline = term.law.outline
        self.smoothness = smoothness_of(term.law)
        self._own_centre, self.centre = outline.centre, term.factor * outline.centre
        self.points = np.sort(term.factor * (outline.points - outline.centre))
        self.marks = term.factor * (outline.marks - outline.centre)
        self.spread = abs(term.factor) * outline.spread
        atoms = term.law.list_atoms(TINY) if term.law.has_atoms else np.empty(0)
        self.atoms, self.log_masses = term.factor * (atoms - outline.centre), term.law.logpmf(atoms)

    def density(self, y: Array) -> Estimate:
        found = self._law.answer("pdf", self._own_centre + y / self._factor)
        return found.estimate().times(-np.log(abs(self._factor)))

    def log_tail(self, y: Array) -> Array:
        """log P(Y > y) times its copies: about the chance that any of them jumps so far."""
        kind: Kind = "sf" if self._factor > 0 else "cdf"
        found = self._law.answer(kind, self._own_centre + y / self._factor)
        return np.asarray(found.value + np.log(self.copies))


class PartTransform(NamedTuple):
    """A part's transform along Re s = theta, in units of exp(level), with its absolute error."""

    level: float
    logs: Logs
    error: float


class Part:
    """The big or the small part of one term."""

    def __init__(self, term: Heavy, cut: float, width: float, *, big: bool) -> None:
        self._term, self._cut, self._width, self._sign = term, cut, width, 1 if big else -1
        self._marks = np.append(term.marks, cut + width * _STEP_MARKS)
        self._log_masses = term.log_masses + self._log_step(term.atoms)

    def log_masses(self, thetas: Array) -> Array:
        """The logarithm of its transform at each tilt, about the term's centre."""
        dense = integrate(
            lambda rows, y: self._density(y).times(thetas[rows, None] * y),
            np.tile(self._points(float(thetas.max())), (thetas.size, 1)),
            self._term.spread,
            marks=self._marks,
            rtol=1e-6,  # it only sets the units
        )
        on_atoms = log_sum(self._log_masses + thetas[:, None] * self._term.atoms)
        return np.asarray(np.logaddexp(dense.log_value, on_atoms))

    def transform(self, theta: float) -> PartTransform:
        level = float(self.log_masses(np.array([theta]))[0])
        integral = FourierIntegral(
            lambda y: self._density(y).times(theta * y - level),
            self._points(theta),
            self._term.spread,
            self._marks,
            noise=max(self._term.smoothness, 8 * EPS * (abs(level) + theta * self._cut)),
            most_panels=MOST_PANELS,
        )
        weights = np.exp(self._log_masses + theta * self._term.atoms - level)

        def logs(t: Array) -> Array:
            values = integral(t) + np.exp(1j * np.outer(t, self._term.atoms)) @ weights
            return np.asarray(np.log(values) + 1j * t * self._term.centre)

        return PartTransform(level + theta * self._term.centre, logs, integral.error)

    def _points(self, theta: float) -> Array:
        """The break points of its integrals. A small part ends past the cut, further if tilted."""
        if self._sign > 0:
            return self._term.points
        last = self._cut + self._width * (_STEP_REACH + 2 * theta * self._width)
        return np.unique(np.minimum(self._term.points, last))

    def _log_step(self, y: Array) -> Array:
        return np.asarray(scipy.special.log_ndtr(self._sign * (y - self._cut) / self._width))

    def _density(self, y: Array) -> Estimate:
        return self._term.density(y).times(self._log_step(y))


class UpperTail(ABC):
    """A sum whose upper tail is heavy. A subclass builds its transforms from those of the parts.

    Each list of parts has one for each of the `heavy` terms.
    """

    whole: SumTransform
    heavy: list[Heavy]
    most_tilt = np.inf
    """The greatest tilt that the light terms allow."""
    noise: float
    """The absolute error of the cf of the sums with a big part."""
    small_origin: float
    """The origin about which the sums of small parts are inverted."""

    @abstractmethod
    def with_a_jump(self, big: list[PartTransform]) -> tuple[float, Logs]:
        """A level; and in units of exp(level), the cf of the sums with a big part, less shift."""

    @abstractmethod
    def of_small_parts(self, theta: float, t: Array, small: list[Array]) -> Array:
        """The log transform of the other sums at theta + it, from the logs of the parts there."""

    @abstractmethod
    def cumulants(self, thetas: Array, small: list[Array]) -> Array:
        """The log transform of those other sums at real points."""

    @abstractmethod
    def inherited_error(self) -> float: ...


class FixedTail(UpperTail):
    """The upper tail of a sum of given terms, which is reflected if `side` is -1."""

    def __init__(self, product: Product, side: int) -> None:
        terms = [term._replace(factor=side * term.factor) for term in product.terms]
        self.whole = product if side > 0 else Product(terms)
        self.noise, self.small_origin = self.whole.noise, origin_of(self.whole.outline)
        limit = 2 * self.whole.interval[1]  # which is 0, unless the tail is only nearly heavy
        is_heavy = [Product([term]).interval[1] <= limit for term in terms]
        self.heavy = [Heavy(term) for term, heavy in zip(terms, is_heavy, strict=True) if heavy]
        light = [term for term, heavy in zip(terms, is_heavy, strict=True) if not heavy]
        self._light = Product(light) if light else None
        self.most_tilt = self._light.interval[1] if self._light else np.inf

    def with_a_jump(self, big: list[PartTransform]) -> tuple[float, Logs]:
        """Their share of the whole cf is 1 - the product of (1 - big / whole)**copies."""
        pairs = list(zip(self.heavy, big, strict=True))
        level = float(log_sum(np.array([np.log(term.copies) + part.level for term, part in pairs])))

        def logs(t: Array) -> Array:
            total = np.zeros(t.size, complex)
            for term, part in pairs:
                ratio = np.exp(part.logs(t) - term.whole.along(0.0, t))
                ratio = np.where(np.isfinite(ratio), ratio, 0.0)
                size = np.exp(max(part.level, _LOG_LINEAR))
                fall = -scipy.special.log1p(-size * ratio) / size
                total += term.copies * np.exp(part.level - level) * fall
            size = np.exp(max(level, _LOG_LINEAR))
            return np.asarray(self.whole.along(0.0, t) + np.log(-np.expm1(-size * total) / size))

        return level, logs

    def of_small_parts(self, theta: float, t: Array, small: list[Array]) -> Array:
        total = np.zeros(t.size, complex)
        if self._light is not None:
            total += self._light.along(theta, t) + (theta + 1j * t) * self._light.shift
        for term, logs in zip(self.heavy, small, strict=True):
            total += term.copies * np.maximum(logs.real, LOG_ZERO) + 1j * term.copies * logs.imag
        return total

    def cumulants(self, thetas: Array, small: list[Array]) -> Array:
        total = np.array([float(term.copies) for term in self.heavy]) @ np.array(small)
        if self._light is not None:
            total += self._light.real(thetas) + thetas * self._light.shift
        return np.asarray(total)

    def inherited_error(self) -> float:
        return self.whole.inherited_error()


class BigJumps:
    """The density and the tails of a sum, far out on each side where it is heavy.

    `tail_on(side)` is the sum for a side of 1, and its reflection for -1.
    """

    def __init__(self, whole: SumTransform, tail_on: Callable[[int], UpperTail]) -> None:
        self._whole, self._tail_on = whole, cache(tail_on)
        self._split_at = cache(Split)

    def estimate(self, kind: Kind, x: Array) -> Estimate:
        """Log values with their errors. Near the bulk, and on a light side, they are NaN."""
        outline = self._whole.outline
        logs, errors = np.full(x.size, np.nan), np.full(x.size, np.inf)
        for side, is_heavy in zip((-1, 1), self._whole.heavy_sides(), strict=True):
            rows = np.flatnonzero(side * (x - outline.centre) > outline.spread / 2)
            if not (is_heavy and rows.size):
                continue
            tail = self._tail_on(side)
            cuts = _cuts(tail.heavy, side * (x[rows] - outline.centre))
            for cut in np.unique(cuts).tolist():
                at_cut = rows[cuts == cut]
                outer, error = self._split_at(tail, cut).estimate(kind != "pdf", side * x[at_cut])
                if kind != "pdf" and (kind == "sf") != (side > 0):
                    outer, error = log_complement(outer), error / np.expm1(-outer)
                logs[at_cut], errors[at_cut] = outer, error
        return Estimate(logs, errors)


def _cuts(heavy: list[Heavy], distance: Array) -> Array:
    """The cut for each distance from the centre.

    It is a power of two below half of the distance, so that points share it; or higher, where the
    tail is so steep that the big parts would outweigh the answer.
    """
    octaves = np.floor(np.log2(distance / 2))[:, None]
    cuts = 2.0 ** (octaves + np.arange(2 * _CUTS_PER_OCTAVE) / _CUTS_PER_OCTAVE)
    cuts = np.maximum.accumulate(np.where(cuts < distance[:, None], cuts, 0.0), axis=1)
    y = np.column_stack([cuts, distance])
    tails = log_sum(np.array([term.log_tail(y) for term in heavy]), axis=0)
    enough = tails[:, :-1] - tails[:, -1:] <= _MOST_LOSS
    enough[:, -1] = True
    return np.asarray(cuts[np.arange(distance.size), enough.argmax(axis=1)])


class Split:
    """The two inversions for one cut."""

    def __init__(self, tail: UpperTail, cut: float) -> None:
        self._tail, self._cut = tail, cut
        log_jump = max(term.log_tail(np.array([cut]))[0] for term in tail.heavy)
        rarity = np.log(sum(term.copies for term in tail.heavy)) - log_jump
        self._width = cut / np.sqrt(2 * (rarity + _LOG_ROUNDING))
        self._small = [Part(term, cut, self._width, big=False) for term in tail.heavy]
        self._thetas = 1 / (cut / _TILTS + 1 / tail.most_tilt)
        self._tilted = cache(self._small_parts)

        big = [Part(term, cut, self._width, big=True).transform(0.0) for term in tail.heavy]
        level, logs = tail.with_a_jump(big)
        origin, noise = tail.whole.outline.centre + cut, NOISE + tail.noise
        mass, self._with_a_jump = self._inversion(logs, tail.whole.shift, origin, cut, noise, noise)
        self._log_mass, self._error = level + mass, max(part.error for part in big)

    def estimate(self, is_tail: bool, x: Array) -> Estimate:
        """The log density or upper tail at x: the sums with a big part, plus any others."""
        # Values and their absolute errors are in units of the probability of a big part.
        values, doubts = self._with_a_jump.plain("sf" if is_tail else "pdf", x)
        doubts = doubts + self._error * (1 if is_tail else 1 / self._width)
        # Chernoff's bound on the sums of small parts, at each tilt.
        exponents = self._cumulants - self._thetas * x[:, None] - self._log_mass
        if not is_tail:  # a tilted density is no higher than about 1 / the narrowest term's spread
            exponents -= np.log(min(term.spread for term in self._tail.heavy))
        exponents = np.fmin(exponents, np.inf)
        best, bounds = self._thetas[exponents.argmin(axis=1)], np.exp(exponents.min(axis=1))
        matters = ~(bounds <= _NEGLIGIBLE * values)
        doubts += np.where(matters, 0.0, bounds)
        for theta in np.unique(best[matters]).tolist():
            rows = np.flatnonzero(matters & (best == theta))
            level, inversion = self._tilted(theta, is_tail)
            more, doubt = inversion.plain("pdf", x[rows])
            unit = np.exp(level - theta * x[rows] - self._log_mass)
            values[rows] += unit * more
            doubts[rows] += unit * (doubt + EPS * np.abs(theta * x[rows] * more))
        errors = np.where(values > 0, doubts / values + self._tail.inherited_error(), np.inf)
        return Estimate(np.log(values.clip(0)) + self._log_mass, errors)

    @cached_property
    def _cumulants(self) -> Array:
        pairs = zip(self._tail.heavy, self._small, strict=True)
        small = [part.log_masses(self._thetas) + self._thetas * term.centre for term, part in pairs]
        return np.asarray(np.fmin(self._tail.cumulants(self._thetas, small), np.inf))

    def _small_parts(self, theta: float, is_tail: bool) -> tuple[float, Inversion]:
        """A level, and the inversion that gives exp(theta x - level) times the density or tail."""
        tail, parts = self._tail, [part.transform(theta) for part in self._small]

        def logs(t: Array) -> Array:
            total = tail.of_small_parts(theta, t, [part.level + part.logs(t) for part in parts])
            return np.asarray(total - is_tail * np.log(theta + 1j * t))

        pairs = zip(tail.heavy, parts, strict=True)
        noise = NOISE + sum(term.copies * (NOISE + part.error) for term, part in pairs)
        unit = max(tail.whole.outline.spread, self._cut)
        return self._inversion(logs, 0.0, tail.small_origin, unit, noise, NOISE)

    def _inversion(
        self, logs: Logs, shift: float, origin: float, unit: float, noise: float, floor: float
    ) -> tuple[float, Inversion]:
        """The log mass and the law of a measure whose transform, less `shift`, is `logs`.

        Where the cf is not well above `floor`, it is only the integrals' rounding.
        """
        level = float(logs(np.zeros(1))[0].real)

        def of_the_law(t: Array) -> Array:
            found = logs(t) - level - 1j * t * (origin - shift)
            return np.asarray(np.nan_to_num(found, nan=-np.inf, neginf=-np.inf))

        def envelope(t: Array) -> Array:
            sizes = of_the_law(t).real
            return np.where(sizes > np.log(10 * floor), sizes, -np.inf)

        cost = self._tail.whole.cost + _INTEGRAL_COST * len(self._small)
        return level, Inversion(Characteristic(of_the_law, envelope, origin, unit, noise, cost))
