"""The Distribution interface."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from numbers import Integral
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mixloom.distributions.core import notebook
from mixloom.distributions.generic import fallbacks, quantiles, regions
from mixloom.errors import LimitError, ModelError
from mixloom.numerics.arrays import (
    LOG_HALF,
    Array,
    Function,
    as_number,
    as_numbers,
    at_distinct,
    filled,
    log_complement,
)
from mixloom.numerics.piecewise import through_table

Kind: TypeAlias = Literal["pdf", "pmf", "cdf", "sf"]
Values: TypeAlias = Any
"""A scalar for a scalar, an array for an array."""
# numpy.random is slow to import, so annotations throughout name it in quotes.
Seed: TypeAlias = "int | np.random.Generator | np.random.RandomState | None"

MAX_DRAWS = 10**8
MANY_POINTS = 500
_WORTH_A_TABLE = 300_000  # points times cost
_CHEAP_DENSITY = 4  # below this cost, no short cut beats the formula


class Outline(NamedTuple):
    """Where a law lives. Numerical methods take their bearings from it."""

    lower: float
    upper: float
    centre: float
    spread: float
    kinks: Array = np.empty(0)
    """Interior points at which the density may jump, bend or be infinite."""
    marks: Array = np.empty(0)
    """Points in and around each peak, so that none is overlooked."""

    @property
    def points(self) -> Array:
        """The ends, the centre and the kinks, as `integrate` takes them."""
        points = np.append(self.kinks, [self.lower, self.centre, self.upper])
        return np.unique(np.clip(points, self.lower, self.upper))


class Distribution:
    """A probability law, with the methods of a frozen scipy.stats distribution.

    Where a law has both atoms and a density, `pmf` is the mass at x and `pdf` the density of the
    continuous part. In `2 * A - B + 1`, each mention of a law is an independent draw.

    A subclass gives `_describe` and `_log`, and overrides whichever other hooks it has formulas
    for. Hooks take and return flat arrays without NaN.
    """

    dim = 1
    has_density = True
    has_atoms = False
    _density_anywhere = False
    """Whether the hooks give a zero density outside the support, which then need not be known."""
    point_cost = 1.0
    """The time that one point takes, in units of one closed formula."""
    table_tolerance = 1e-13
    """The relative error of `_log`: a table cannot be closer than this."""

    shown_fields: tuple[str, ...] = ("guarantee", "nodes", "weights", "bins")
    """The fields, where a law has them, that describe it in a run's results."""

    __array_ufunc__ = None  # so that numpy leaves `2.0 * law` to us

    def pdf(self, x: ArrayLike) -> Values:
        """The density of the continuous part."""
        return self._query("pdf", x, log=False)

    def logpdf(self, x: ArrayLike) -> Values:
        return self._query("pdf", x, log=True)

    def pmf(self, x: ArrayLike) -> Values:
        """P(X = x)."""
        return self._query("pmf", x, log=False)

    def logpmf(self, x: ArrayLike) -> Values:
        return self._query("pmf", x, log=True)

    def cdf(self, x: ArrayLike) -> Values:
        """P(X <= x)."""
        return self._query("cdf", x, log=False)

    def logcdf(self, x: ArrayLike) -> Values:
        return self._query("cdf", x, log=True)

    def sf(self, x: ArrayLike) -> Values:
        """P(X > x), computed as a tail and not as 1 - cdf."""
        return self._query("sf", x, log=False)

    def logsf(self, x: ArrayLike) -> Values:
        return self._query("sf", x, log=True)

    def ppf(self, q: ArrayLike) -> Values:
        """The smallest x with cdf(x) >= q; the ends of the support at 0 and 1."""
        return self._quantile(q, from_above=False)

    def isf(self, q: ArrayLike) -> Values:
        """The smallest x with sf(x) <= q; the ends of the support at 1 and 0."""
        return self._quantile(q, from_above=True)

    def interval(self, confidence: ArrayLike) -> tuple[Values, Values]:
        """The central interval that holds this much probability."""
        confidence = as_numbers(confidence, "confidence")
        if np.any((confidence < 0) | (confidence > 1)):
            raise ModelError("confidence must be between 0 and 1.")
        return self.ppf((1 - confidence) / 2), self.isf((1 - confidence) / 2)

    def shortest_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The shortest interval that holds at least this much probability."""
        with np.errstate(all="ignore"):
            return regions.shortest_interval(self, _confidence(confidence))

    def highest_density(self, confidence: float = 0.95) -> Array:
        """The smallest set that holds this much probability: a row of two ends for each piece."""
        with np.errstate(all="ignore"):
            return regions.highest_density(self, _confidence(confidence))

    def median(self) -> Values:
        return self.ppf(0.5)

    def cf(self, t: ArrayLike) -> Values:
        """The characteristic function, E exp(itX)."""
        t = as_numbers(t, "t")
        result = np.where(t == 0, 1, np.where(np.isinf(t) & (not self.has_atoms), 0j, np.nan))
        ordinary = np.isfinite(t) & (t != 0)
        if ordinary.any():
            with np.errstate(all="ignore"):
                result[ordinary] = self._cf(t[ordinary])
        return result[()]

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Values:
        """Independent draws. `random_state` is a seed or a numpy generator."""
        size = () if size is None else size
        shape = tuple(size) if isinstance(size, Iterable) else (size,)
        if not all(isinstance(n, Integral) and n >= 0 for n in shape):
            raise ModelError(f"size must be a whole number or a tuple of them, not {size!r}.")
        if (count := np.prod(shape, dtype=float)) > MAX_DRAWS:
            raise LimitError(f"{count:.3g} draws are more than the limit of {MAX_DRAWS:.0e}.")
        with np.errstate(all="ignore"):
            draws = self._rvs(int(count), _generator(random_state))
        return draws.reshape(shape + draws.shape[1:])[()]

    def support(self) -> tuple[Values, Values]:
        """The least and the greatest possible value."""
        return self.outline.lower, self.outline.upper

    def mean(self) -> Values:
        return self.moment(1)

    def var(self) -> Values:
        if not np.isfinite(mean := self.mean()):
            return abs(mean)
        with np.errstate(all="ignore"):
            return float(self._moment(2, mean))

    def std(self) -> Values:
        return np.sqrt(self.var())

    def moment(self, order: int) -> Values:
        """E X**order: inf or nan if it does not exist."""
        if not (isinstance(order, Integral | float) and order >= 0 and order % 1 == 0):
            raise ModelError(f"order must be a whole number of 0 or more, not {order!r}.")
        with np.errstate(all="ignore"):
            return float(self._moment(int(order), 0.0)) if order else 1.0

    def __add__(self, other: Any) -> "Distribution":
        return _combine([1.0, 1.0], [self, other])

    def __radd__(self, other: Any) -> "Distribution":
        return _combine([1.0, 1.0], [other, self])

    def __sub__(self, other: Any) -> "Distribution":
        return _combine([1.0, -1.0], [self, other])

    def __rsub__(self, other: Any) -> "Distribution":
        return _combine([1.0, -1.0], [other, self])

    def __neg__(self) -> "Distribution":
        return _combine([-1.0], [self])

    def __mul__(self, factor: float) -> "Distribution":
        return _combine([factor], [self])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Distribution":
        with np.errstate(all="ignore"):
            return _combine([1 / as_numbers(divisor, "a divisor")], [self])

    def _repr_html_(self) -> str:
        return notebook.as_html(self)

    # Hooks for subclasses.

    def _describe(self) -> Outline:
        raise NotImplementedError

    def _log(self, kind: Kind, x: Array) -> Array:
        """The logarithm of the pdf, pmf, cdf or sf."""
        raise NotImplementedError

    def _value(self, kind: Kind, x: Array) -> Array:
        return np.exp(self._log_of_value(kind, x))

    def _invert(self, p: Array, from_above: bool) -> Array:
        """`ppf`, or `isf` if `from_above`, for 0 < p < 1."""
        return quantiles.solve(self, p, from_above)

    def _cf(self, t: Array) -> Array:
        return fallbacks.cf(self, t)

    def _moment(self, order: int, about: float) -> float:
        return fallbacks.moment(self, order, about)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return np.asarray(self.ppf(np.maximum(generator.random(count), 2.0**-54)))

    def nearest_atom(self, x: Array) -> Array:
        """For a law with atoms, the possible atom nearest to each x."""
        raise NotImplementedError

    def list_atoms(self, tail: float) -> Array:
        """The sorted atoms, leaving out at most `tail` of the mass at either end if it can."""
        raise NotImplementedError

    def standard_form(self) -> "tuple[Distribution, float, float]":
        """Z, a and b such that this is the law of a Z + b."""
        return self, 1.0, 0.0

    def pure_parts(self) -> "list[tuple[float, Distribution]]":
        """Weighted parts that are each either discrete or continuous, where that is possible."""
        return [(1.0, self)]

    # What the hooks add up to.

    @cached_property
    def outline(self) -> Outline:
        with np.errstate(all="ignore"):
            return self._describe()

    def _query(self, kind: Kind, x: ArrayLike, *, log: bool) -> Values:
        x = as_numbers(x, "x")
        with np.errstate(all="ignore"):
            result = self._at(kind, x, log=log)
            # The logarithm of a probability near 1 is known only through the other tail.
            if log and kind in ("cdf", "sf") and (near_one := result > LOG_HALF).any():
                other = self._at("sf" if kind == "cdf" else "cdf", x[near_one])
                result[near_one] = log_complement(other) + 0.0
        return result[()]

    def _at(self, kind: Kind, x: Array, *, log: bool = True) -> Array:
        """Any query at any points, by the cheapest route."""
        flat = x.ravel()
        few = flat.size < MANY_POINTS or flat.size * self.point_cost < _WORTH_A_TABLE
        cheap = self.point_cost < (_CHEAP_DENSITY if kind in ("pdf", "pmf") else 3)
        if few or cheap or not self._has(kind):
            result = self._exactly(kind, flat, log)
        elif self.has_atoms and kind != "pdf":
            result = at_distinct(partial(self._exactly, kind, log=log), flat)
        else:
            result = self._through_table(kind, flat, log)
        return result.reshape(x.shape)

    def _has(self, kind: Kind) -> bool:
        return self.has_density if kind == "pdf" else self.has_atoms or kind != "pmf"

    def _through_table(self, kind: Kind, x: Array, log: bool) -> Array:
        outline = self.outline
        ends = np.append(outline.kinks, [outline.lower, outline.upper])
        at_nodes = partial(self._exactly, kind, log=True, hook=None if log else self._log_of_value)
        logs = through_table(
            at_nodes, x, outline.marks, ends[np.isfinite(ends)], self.table_tolerance
        )
        exactly: Function = partial(self._exactly, kind, log=log)
        if self.point_cost >= 1000:  # beside that, sorting costs nothing
            exactly = partial(at_distinct, exactly)
        return filled(from_logs(kind, logs, log), exactly, x)

    def _log_of_value(self, kind: Kind, x: Array) -> Array:
        """`_log` for a caller that takes the exponential, and so needs no digits past underflow."""
        return self._log(kind, x)

    def _exactly(
        self, kind: Kind, x: Array, log: bool, hook: Callable[[Kind, Array], Array] | None = None
    ) -> Array:
        inside = self._needs_hook(kind, x)
        hook = hook or (self._log if log else self._value)
        if x.size and inside.all():
            result = hook(kind, x)
        else:
            certain: Array | bool = False
            if kind in ("cdf", "sf"):
                certain = (x >= self.outline.upper) == (kind == "cdf")
            result = np.where(np.isnan(x), np.nan, certain)
            result = np.log(result) if log else result
            if inside.any():
                result[inside] = hook(kind, x[inside])
        return result if kind == "pdf" else np.minimum(result, 0.0 if log else 1.0)

    def _needs_hook(self, kind: Kind, x: Array) -> Array:
        """Where the support alone does not settle the answer."""
        if not self._has(kind):
            return np.zeros(x.size, bool)
        cheap = x.size < MANY_POINTS or self.point_cost < _CHEAP_DENSITY
        if kind == "pmf" or (kind == "pdf" and cheap and self._density_anywhere):
            return np.isfinite(x)
        lower, upper = self.outline[:2]
        if kind == "pdf":
            return np.isfinite(x) & (x >= lower) & (x <= upper)
        # An atom may lie a rounding error below `lower`, as 0.3 does below 3 * 0.1.
        return (x > (-np.inf if self.has_atoms else lower)) & (x < upper)

    def _quantile(self, q: ArrayLike, *, from_above: bool) -> Values:
        q = as_numbers(q, "a probability")
        first, last = self.support()[:: -1 if from_above else 1]
        result = np.where(q == 0, first, np.where(q == 1, last, np.nan))
        if (inside := (q > 0) & (q < 1)).any():
            with np.errstate(all="ignore"):
                x = self._invert(q[inside], from_above)
                result[inside] = quantiles.left_of_gaps(self, x, q[inside], from_above)
        return result[()]


def from_logs(kind: Kind, logs: Array, log: bool) -> Array:
    """A query's answer, in place of approximate logarithms that may be above 0 by rounding."""
    if kind != "pdf":
        logs.clip(-np.inf, 0.0, out=logs)
    return logs if log else np.exp(logs, out=logs)


def _combine(coefficients: list[Any], terms: list[Any]) -> Distribution:
    from mixloom.distributions.algebra.sums import combine  # it builds on this module

    return combine(coefficients, terms)


def _confidence(value: float) -> float:
    if not 0 < (value := as_number(value, "confidence")) < 1:
        raise ModelError(f"confidence must lie strictly between 0 and 1, not {value:g}.")
    return value


def _generator(seed: Seed) -> "np.random.Generator":
    if isinstance(seed, np.random.RandomState):
        return np.random.default_rng(seed.randint(2**31, size=4))
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(f"a seed must be a whole number of 0 or more, not {seed!r}.") from None
