"""Far in a heavy tail: the sum is split by whether any term makes a big jump.

A smooth step at a cut c divides each heavy term's density into a small and a big part.

- The sums with a big part have a total mass not far above the answer, because one big jump is how
  a heavy-tailed sum gets far out (Foss, Korshunov and Zachary, 2013). So the inversion integral's
  absolute accuracy is a relative one there. The step's smoothness makes their cf die away quickly.
- The sums of small parts alone have a light tail, so they can be tilted to x and inverted. Most
  often Chernoff's bound shows that they do not matter.

Nothing is approximated, and the error is that of the two integrals. The work does not grow with the
number of copies of a term.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy

from mixloom.kit import (
    EPS,
    TINY,
    Array,
    Estimate,
    FourierIntegral,
    Kind,
    fast_version,
    integrate,
    log_sum,
)
from mixloom_plugins.poisson_sum.terms.product import Product
from mixloom_plugins.poisson_sum.terms.standard import Term
from mixloom_plugins.poisson_sum.univariate.inversion import Characteristic, Inversion, origin_of

_CUTS_PER_OCTAVE = 8
_MOST_LOSS = np.log(300)  # the big parts' mass may be this many times the answer
_LOG_ROUNDING = 40  # the step must be below exp(-this) of the cut's density at a term's bulk
_STEP_MARKS = np.array([-16, -12, -8, -5, -2.5, 0, 2.5, 5, 8, 12])  # in widths from the cut
_STEP_REACH = 12  # in widths, beyond which the step is complete
_TILTS = 2.0 ** np.arange(-2, 10.1, 0.5)  # in 1 / cut
_NEGLIGIBLE = 1e-12  # of the answer
NOISE = 4e-16  # the rounding in a Fourier integral of size 1
_SMOOTH, _SMOOTH_FROM_TABLES = 1e-14, 1e-12
_INTEGRAL_COST, _MOST_PANELS = 300.0, 500


class BigJumps:
    """The density and the tail of a sum far out on one `side`, 1 or -1, where it is heavy."""

    def __init__(self, whole: Product, side: int) -> None:
        terms = [term._replace(factor=side * term.factor) for term in whole.terms]
        self._side, self._product = side, whole if side > 0 else Product(terms)
        limit = 2 * self._product.interval[1]  # which is 0, unless the tail is only nearly heavy
        is_heavy = [Product([term]).interval[1] <= limit for term in terms]
        self._heavy = [Heavy(t) for t, heavy in zip(terms, is_heavy, strict=True) if heavy]
        light = [term for term, heavy in zip(terms, is_heavy, strict=True) if not heavy]
        self._light = Product(light) if light else None
        self._splits: dict[float, Split] = {}

    def estimate(self, kind: Kind, x: Array) -> Estimate:
        """`kind` is "pdf", or the tail on this side. It has no value near the bulk."""
        x, own = self._side * x, "pdf" if kind == "pdf" else "sf"
        outline = self._product.outline
        logs, errors = np.full(x.size, np.nan), np.full(x.size, np.inf)
        rows = np.flatnonzero(x - outline.centre > outline.spread / 2)
        cuts = self._cuts(x[rows] - outline.centre)
        for cut in np.unique(cuts).tolist():
            if cut not in self._splits:
                self._splits[cut] = self._split(cut)
            chosen = rows[cuts == cut]
            logs[chosen], errors[chosen] = self._splits[cut].estimate(own == "sf", x[chosen])
        return Estimate(logs, errors)

    def _split(self, cut: float) -> "Split":
        return Split(self._product, self._heavy, self._light, cut)

    def _cuts(self, distance: Array) -> Array:
        """A power of two below half of each distance, so that points share it; or a higher cut
        where the tail is so steep that the big parts would outweigh the answer."""
        octaves = np.floor(np.log2(distance / 2))[:, None]
        cuts = 2.0 ** (octaves + np.arange(2 * _CUTS_PER_OCTAVE) / _CUTS_PER_OCTAVE)
        cuts = np.where(cuts < distance[:, None], cuts, 0.0)
        cuts = np.maximum.accumulate(cuts, axis=1)
        y = np.column_stack([cuts, distance])
        tails = log_sum(np.array([term.log_tail(y) for term in self._heavy]), axis=0)
        enough = tails[:, :-1] - tails[:, -1:] <= _MOST_LOSS
        enough[:, -1] = True
        return np.asarray(cuts[np.arange(distance.size), enough.argmax(axis=1)])


class Heavy:
    """One heavy term. Its variable y is measured from its `centre`."""

    def __init__(self, term: Term) -> None:
        self.copies, self.whole = term.copies, Product([term._replace(copies=1)])
        self._law, self._factor = fast_version(term.law), term.factor
        own = term.law.outline
        self.smoothness = (
            _SMOOTH if self._law is term.law else _SMOOTH_FROM_TABLES
        ) + 4 * own.grain
        self._own_centre, self.centre = own.centre, term.factor * own.centre
        self.points = np.sort(term.factor * (own.points - own.centre))
        self.marks = term.factor * (own.marks - own.centre)
        self.spread = abs(term.factor) * own.spread
        atoms = term.law.list_atoms(TINY) if term.law.has_atoms else np.empty(0)
        self.atoms, self.log_masses = term.factor * (atoms - own.centre), term.law.logpmf(atoms)

    def density(self, y: Array) -> Estimate:
        found = self._law.answer("pdf", self._own_centre + y / self._factor)
        return found.estimate().times(-np.log(abs(self._factor)))

    def log_tail(self, y: Array) -> Array:
        """Of all its copies together."""
        kind: Kind = "sf" if self._factor > 0 else "cdf"
        found = self._law.answer(kind, self._own_centre + y / self._factor)
        return np.asarray(found.value + np.log(self.copies))


class Part:
    """The big or the small part of one term, tilted by exp(theta y) and then normalised."""

    def __init__(self, term: Heavy, cut: float, width: float, *, big: bool) -> None:
        self._term, self._cut, self._width, self._sign = term, cut, width, 1 if big else -1
        self._marks = np.append(term.marks, cut + width * _STEP_MARKS)

    def log_masses(self, thetas: Array) -> Array:
        """The logarithm of its transform at each tilt."""
        dense = integrate(
            lambda rows, y: self._density(y).times(thetas[rows, None] * y),
            np.tile(self._points(float(thetas.max())), (thetas.size, 1)),
            self._term.spread,
            marks=self._marks,
            rtol=1e-6,  # it only sets the units
        )
        on_atoms = log_sum(self._log_masses + thetas[:, None] * self._term.atoms)
        return np.asarray(np.logaddexp(dense.log_value, on_atoms))

    def transform(self, theta: float) -> tuple[float, Callable[[Array], Array], float]:
        """A level; t -> its transform at theta + it, in units of exp(level); and the error."""
        level = float(self.log_masses(np.array([theta]))[0])
        integral = FourierIntegral(
            lambda y: self._density(y).times(theta * y - level),
            self._points(theta),
            self._term.spread,
            self._marks,
            noise=max(self._term.smoothness, 8 * EPS * (abs(level) + theta * self._cut)),
            most_panels=_MOST_PANELS,
        )
        weights = np.exp(self._log_masses + theta * self._term.atoms - level)

        def values(t: Array) -> Array:
            return np.asarray(integral(t) + np.exp(1j * np.outer(t, self._term.atoms)) @ weights)

        return level, values, integral.error

    def _points(self, theta: float) -> Array:
        if self._sign > 0:
            return self._term.points
        last = self._cut + self._width * (_STEP_REACH + 2 * theta * self._width)
        return np.unique(np.minimum(self._term.points, last))

    def _log_step(self, y: Array) -> Array:
        return np.asarray(scipy.special.log_ndtr(self._sign * (y - self._cut) / self._width))

    def _density(self, y: Array) -> Estimate:
        return self._term.density(y).times(self._log_step(y))

    @cached_property
    def _log_masses(self) -> Array:
        return np.asarray(self._term.log_masses + self._log_step(self._term.atoms))


class Split:
    """The two inversions for one cut."""

    def __init__(
        self, whole: Product, heavy: list[Heavy], light: Product | None, cut: float
    ) -> None:
        self._whole, self._heavy, self._light, self._cut = whole, heavy, light, cut
        log_jump = max(term.log_tail(np.array([cut]))[0] for term in heavy)
        rarity = np.log(sum(term.copies for term in heavy)) - log_jump
        self._width = cut / np.sqrt(2 * (rarity + _LOG_ROUNDING))
        self._small = [Part(term, cut, self._width, big=False) for term in heavy]
        self._tilted: dict[tuple[int, bool], tuple[float, Inversion]] = {}
        self._log_mass, self._with_a_jump, self._error = self._big_parts()

    def estimate(self, tail: bool, x: Array) -> Estimate:
        values, doubts = self._with_a_jump.plain("sf" if tail else "pdf", x)
        doubts = doubts + self._error * (1 if tail else 1 / self._width)
        exponents = self._cumulants - self._thetas * x[:, None] - self._log_mass
        if not tail:  # a tilted density is no higher than about 1 / the narrowest term's spread
            exponents -= np.log(min(term.spread for term in self._heavy))
        exponents = np.fmin(exponents, np.inf)
        best, bounds = exponents.argmin(axis=1), np.exp(exponents.min(axis=1))
        matters = ~(bounds <= _NEGLIGIBLE * values)
        doubts += np.where(matters, 0.0, bounds)
        for place in np.unique(best[matters]).tolist():
            rows = np.flatnonzero(matters & (best == place))
            if (place, tail) not in self._tilted:
                self._tilted[place, tail] = self._small_parts(self._thetas[place], tail)
            level, inversion = self._tilted[place, tail]
            more, doubt = inversion.plain("pdf", x[rows])
            exponent = self._thetas[place] * x[rows]
            unit = np.exp(level - exponent - self._log_mass)
            values[rows] += unit * more
            doubts[rows] += unit * (doubt + EPS * np.abs(exponent * more))
        errors = np.where(values > 0, doubts / values + self._inherited_error(), np.inf)
        return Estimate(np.log(values.clip(0)) + self._log_mass, errors)

    def _inherited_error(self) -> float:
        return self._whole.inherited_error()

    def _big_parts(self) -> tuple[float, Inversion, float]:
        """The log probability of a big part, the law of the sum given one, and that law's error."""
        parts = [
            Part(term, self._cut, self._width, big=True).transform(0.0) for term in self._heavy
        ]
        pairs = list(zip(self._heavy, parts, strict=True))
        level = float(log_sum(np.array([np.log(term.copies) + part[0] for term, part in pairs])))
        origin = self._whole.outline.centre + self._cut

        def share(t: Array) -> Array:
            """1 - prod (1 - big / whole) ** copies, in units of exp(level)."""
            total = np.zeros(t.size, complex)
            for term, (own_level, big, _) in pairs:
                ratio = big(t) * np.exp(1j * t * term.centre - term.whole.along(0.0, t))
                ratio = np.where(np.isfinite(ratio), ratio, 0.0)
                size = np.exp(max(own_level, -_LOG_ROUNDING * 10))  # any smaller, and it is linear
                scaled = -scipy.special.log1p(-size * ratio) / size
                total += term.copies * np.exp(own_level - level) * scaled
            size = np.exp(max(level, -_LOG_ROUNDING * 10))
            return np.asarray(-np.expm1(-size * total) / size)

        mass = float(share(np.zeros(1))[0].real)

        def logs(t: Array) -> Array:
            whole = self._whole.along(0.0, t) - 1j * t * (origin - self._whole.shift)
            return np.asarray(
                np.nan_to_num(whole + np.log(share(t) / mass), nan=-np.inf, neginf=-np.inf)
            )

        noise = NOISE + self._whole.noise
        cf = Characteristic(logs, above_noise(logs, noise), origin, self._cut, noise, self._cost)
        return level + np.log(mass), Inversion(cf), max(part[2] for part in parts)

    def _small_parts(self, theta: float, tail: bool) -> tuple[float, Inversion]:
        """A level, and the inversion that gives exp(theta x - level) times the density or tail."""
        parts = [part.transform(theta) for part in self._small]
        origin = origin_of(self._whole.outline)

        def unscaled(t: Array) -> Array:
            total = self._of_light(theta, t) - 1j * t * origin - tail * np.log(theta + 1j * t)
            for term, (level, values, _) in zip(self._heavy, parts, strict=True):
                own = np.log(values(t)) + level + (theta + 1j * t) * term.centre
                total += (
                    term.copies * np.maximum(own.real, -1 / TINY**0.5) + 1j * term.copies * own.imag
                )
            return np.asarray(total)

        level = float(unscaled(np.zeros(1))[0].real)
        noise = NOISE + sum(
            t.copies * (NOISE + p[2]) for t, p in zip(self._heavy, parts, strict=True)
        )

        def logs(t: Array) -> Array:
            return np.asarray(unscaled(t) - level)

        unit = max(self._whole.outline.spread, self._cut)
        cf = Characteristic(logs, above_noise(logs, NOISE), origin, unit, noise, self._cost)
        return level, Inversion(cf)

    def _of_light(self, theta: float, t: Array) -> Array:
        if self._light is None:
            return np.zeros(t.size, complex)
        return self._light.along(theta, t) + (theta + 1j * t) * self._light.shift

    @property
    def _cost(self) -> float:
        return self._whole.cost + _INTEGRAL_COST * len(self._heavy)

    @cached_property
    def _thetas(self) -> Array:
        limit = np.inf if self._light is None else self._light.interval[1]
        return np.asarray(1 / (self._cut / _TILTS + 1 / limit))

    @cached_property
    def _cumulants(self) -> Array:
        """Of the sum of small parts, at each tilt."""
        total = np.zeros(self._thetas.size)
        if self._light is not None:
            total += self._light.real(self._thetas) + self._thetas * self._light.shift
        for term, part in zip(self._heavy, self._small, strict=True):
            total += term.copies * (part.log_masses(self._thetas) + self._thetas * term.centre)
        return np.asarray(np.fmin(total, np.inf))


def above_noise(logs: Callable[[Array], Array], noise: float) -> Callable[[Array], Array]:
    """The log modulus, with what is only the integrals' rounding taken for 0."""

    def envelope(t: Array) -> Array:
        sizes = logs(t).real
        return np.where(sizes > np.log(10 * noise), sizes, -np.inf)

    return envelope
