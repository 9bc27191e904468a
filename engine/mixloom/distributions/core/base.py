"""`Distribution`: its contract with subclasses, and the methods that users call.

A subclass takes one of two ways.

1. It writes formulas under the public names: `support`, and `pdf`, `logpdf` or `pmf`. Any other
   formula, such as `cdf`, `ppf`, `mean` or `rvs`, is then used in place of numerics.
2. It is made of other laws, and so its values have errors. Then it sets `has_density` and
   `has_atoms`, and defines

       find_outline()       its ends, its bulk and its kinks
       routes_for(query)    its ways to a density, a mass or a tail, the cheapest first
       list_atoms(tail), nearest_atom(x)    if it has atoms that are not whole steps apart

Everything else has a numerical default, which a law replaces where it knows better:

    moments     find_moment           quantiles   _invert, _shortest
    draws       _rvs, from_scores     transforms  _cf, _transform
    its table   _tabulate             its form    standard_form, pure_parts, as_compound, joints

Every density, mass and tail comes from one flat list of routes, which `_plan` draws up and `answer`
follows. A public method adds checks of its arguments, a budget of work, and at most one warning.
"""

# A float is also array-like, so each pair of overloads overlaps. The first one wins.
# mypy: disable-error-code="overload-overlap"

from __future__ import annotations  # so that `help` shows ArrayLike by its name

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import chain
from numbers import Integral
from operator import methodcaller
from typing import Any, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from mixloom.datatypes.table import Table
from mixloom.distributions import memo
from mixloom.distributions.core import formulas, offered, operators, pickling, released_hooks
from mixloom.distributions.core.arguments import (
    Seed,
    as_confidence,
    as_generator,
    draws_shape,
    one_of,
    outer_shares,
)
from mixloom.distributions.core.completion import Completion
from mixloom.distributions.core.symbols import Symbol, queried
from mixloom.distributions.generic import averages, ends, fallbacks, quantiles, regions, summaries
from mixloom.distributions.generic.lattices import lattice_atoms
from mixloom.distributions.generic.numerical_transforms import numerical_transform
from mixloom.distributions.generic.score_maps import by_quantiles
from mixloom.distributions.generic.transforms import ByFormula, Transform
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes import shortcuts
from mixloom.distributions.routes.answers import Answer, DirectQuery, Kind, Query, other_tail
from mixloom.distributions.routes.router import Route, follow
from mixloom.distributions.routes.supervision import supervised
from mixloom.distributions.tables.of_laws import table_from_values, table_routes
from mixloom.distributions.tables.table import DensityTable, is_nested
from mixloom.distributions.views import explanation, normal_mixtures, notebook, scipy_export
from mixloom.errors import ModelError, one_warning, shorten
from mixloom.numerics.arrays import (
    LEAST_UNIFORM,
    LOG_HALF,
    TINY,
    Array,
    Complexes,
    Floats,
    as_numbers,
)
from mixloom.numerics.estimates import TOLERANCE
from mixloom.numerics.integrals.quadrature import NO_MARKS
from mixloom.numerics.sampling import Scores
from mixloom.numerics.work import within

_SCALARS = frozenset([float, int, np.float64, np.int64])
_SUPPORT_WORK = 1e7  # a fifth of a second: sampling can do without the support


def _operator(symbol: str, *, reflected: bool = False) -> Callable[[Any, Any], Distribution]:
    if reflected:
        return lambda law, other: operators.apply(symbol, other, law)
    return lambda law, other: operators.apply(symbol, law, other)


class Distribution:
    """A probability law, with the methods of a frozen scipy.stats distribution.

    Where a law has both atoms and a density, `pmf` is the mass at x and `pdf` the density of the
    continuous part. In `2 * A - B + 1`, each mention of a law is an independent draw.

    A subclass needs only `pdf` (or `logpdf`, or `pmf`) and `support`. Any other method that it
    defines is used in place of numerics.

    Example:
        >>> class Ramp(ml.Distribution):
        ...     support = (0, 1)
        ...     def pdf(self, x):
        ...         return 2 * x
        >>> print(f"{Ramp().cdf(0.5):.4f} {(Ramp() + ml.norm()).mean():.4f}")
        0.2500 0.6667
    """

    # What the law is.

    dim = 1
    has_density = True
    has_atoms = False
    rtol = TOLERANCE
    """The relative error above which an answer comes with a warning."""

    # Hints for the numerics. None changes what the right answer is.

    point_cost = 1.0
    """The work that one point takes, in evaluations of a simple formula. Slow laws get tables."""
    table_tolerance = 1e-13
    """How smooth its values are: a table of them cannot be closer than this."""
    least_rtol = 0.0
    """What `rtol` is known not to be below, where that is slow to find."""
    quick_formulas: Any = None
    """Its `value` and `quantile` spare a user's single point the routes, or else give None."""
    _density_anywhere = False
    """Whether its routes give a zero density outside the support, which need not then be known."""

    # What `_made_of` works out from its parts.

    node_count = 1
    """How many laws its model is made of. A query's budget of work grows with it."""
    is_sampled = False
    """Whether some part of it is known only from draws. Then the whole is sampled at once."""

    # How it is shown.

    shown_fields: tuple[str, ...] = ("guarantee", "nodes", "weights", "bins")
    """The fields, where a law has them, that describe it in a run's results."""
    advice = "Try `direct` or `compress`, or a simpler model."
    """What a warning suggests when a query has used up its budget of work."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        released_hooks.adopt(cls)
        if "answer" in vars(cls):
            cls.answer = offered.ahead_of(cls.answer)  # type: ignore[method-assign]
        if cls.routes_for is Distribution.routes_for and cls.answer is Distribution.answer:
            formulas.adopt(cls, Distribution)

    # What a subclass defines. Arrays are flat, and have no NaN.

    def find_outline(self) -> Outline:
        """Its ends, its bulk and its kinks. It is called once, and kept as `outline`."""
        return self._completion().outline()

    def routes_for(self, query: Query) -> Iterable[Route]:
        """The law's own ways to answer at points inside its support, the cheapest first."""
        return self._completion().routes(query)

    def kinks(self) -> Sequence[float] | Array:
        """Interior points at which the density jumps, bends, is infinite or has a narrow peak."""
        return () if self._is_given_by_formulas() else self.outline.kinks

    def list_atoms(self, tail: float) -> Array:
        """The sorted atoms, leaving out at most `tail` of the mass at either end if it can.

        By default, they are whole steps from the lower end of the support.
        """
        return lattice_atoms(self, tail) if self.has_atoms else np.empty(0)

    def nearest_atom(self, x: Array) -> Array:
        """For a law with atoms, the possible atom nearest to each x."""
        return self._completion().nearest_atom(x)

    # What it may replace.

    def find_moment(self, order: int, about: float) -> float:
        """E (X - about)**order, for an order of 1 or more."""
        self._check_total()
        return fallbacks.moment(self, order, about)

    def from_scores(self, scores: Scores) -> Array:
        """Draws, as a function of normal scores. A law with parts draws each of those."""
        return by_quantiles(self, scores)

    def standard_form(self) -> tuple[Distribution, float, float]:
        """Z, a and b such that this is the law of a Z + b."""
        return self, 1.0, 0.0

    def as_compound(self) -> Distribution | None:
        """The same law as a compound, if it has such a form. `direct` and `supnorm` work on it."""
        return None

    def pure_parts(self) -> list[tuple[float, Distribution]]:
        """Weighted parts that are each either discrete or continuous, where that is possible."""
        return [(1.0, self)]

    def joints(self) -> Array:
        """Points at which one part's density may end and another's begin, and both would count."""
        return NO_MARKS

    def _invert(self, p: Array, from_above: bool) -> Array:
        """`ppf`, or `isf` if `from_above`, for 0 < p < 1."""
        if self._is_given_by_formulas():
            return self._completion().invert(p, from_above)
        law = self._for_quantiles(p)
        return quantiles.solve(law, p, from_above, law._follow)  # noqa: SLF001

    def _shortest(self, confidence: float) -> tuple[float, float]:
        return regions.shortest_interval(self, confidence)

    def _rvs(self, count: int, generator: np.random.Generator) -> Array:
        return np.asarray(self.ppf(np.maximum(generator.random(count), LEAST_UNIFORM)))

    def _cf(self, t: Array) -> Array:
        own = formulas.formula(self, "cf", complex)
        values = np.full(t.size, np.nan + 0j) if own is None else own(t)
        if (missing := ~(np.abs(values) <= 1 + self.rtol)).any():
            self._check_total()
            values[missing] = fallbacks.cf(self, t[missing])
        return values

    def _transform(self) -> Transform:
        if (log_mgf := formulas.formula(self, "log_mgf", complex)) is None:
            self._check_total()
            return numerical_transform(self, has_cf=formulas.defines(type(self), "cf"))
        known = self._overrides("mgf_interval")
        lower, upper = self.mgf_interval() if known else numerical_transform(self).interval
        return ByFormula(log_mgf, (float(lower), float(upper)), atoms=self.has_atoms)

    def _tabulate(self, floor: float) -> DensityTable | None:
        """A law with slow parts builds this from their tables: see `at_floor`."""
        return table_from_values(self, floor)

    def _cost_of(self, kind: Kind) -> float:
        return self._completion().cost_of(kind) if self._is_given_by_formulas() else self.point_cost

    # What other laws and strategies read.

    @cached_property
    def outline(self) -> Outline:
        with np.errstate(all="ignore"):
            return self.find_outline()

    def answer(self, kind: Kind, x: Array, *, log: bool = True) -> Answer:
        """The pdf, pmf, cdf or sf with its errors, and with no warning: they are the caller's.

        Call it with numpy's floating-point warnings off. A law that only passes the question on to
        another law overrides this, in place of `routes_for`.
        """
        return self._by_routes(Query(kind, log, past_underflow=log), x)

    def full_answer(self, kind: Kind, x: Array, *, log: bool) -> Answer:
        """`answer` as the public methods give it, with the care that an outer law does without."""
        found = self._follow(DirectQuery(kind, log, past_underflow=log), x)
        if kind == "pdf" and (joints := self.joints()).size:
            ends.take_from_above(self, found, x, joints)
        # The logarithm of a probability near 1 has its digits from the other tail.
        is_log_tail = log and kind in ("cdf", "sf") and self.dim == 1
        if is_log_tail and (near_one := np.flatnonzero(found.value > LOG_HALF)).size:
            other = self._follow(DirectQuery(other_tail(kind), False, False), x.take(near_one))
            other.value, other.log = np.log1p(-other.value) + 0.0, True
            found.patch(near_one, other)
        return found

    def moment_about(self, order: int, about: float) -> float:
        """E (X - about)**order."""
        ask = partial(summaries.kept_moment, order=order, about=about)
        return float(supervised(self, f"moment of order {order}", 1, ask))

    def mgf_transform(self) -> Transform:
        """The moment generating function, with what a series needs to know about it."""
        with np.errstate(all="ignore"):
            return memo.remembered(self, "transform", self._transform)

    def density_table(self, floor: float) -> DensityTable | None:
        """The law as a table that neglects about exp(floor) of it, or None if none fits."""

        def build() -> DensityTable | None:
            by_a_route = table_from_values(self, floor) if offered.give_density_of(self) else None
            return by_a_route or self._tabulate(floor)

        with np.errstate(all="ignore"):
            return memo.unless_under_way(self, ("table", floor), build)

    def sampled(self) -> Distribution:
        """The last resort: the same law from its draws alone, good to about 1%."""

        def build() -> Any:
            support, _ = within(_SUPPORT_WORK, self.support)
            ends = support or (-np.inf, np.inf)
            return operators.build(operators.SAMPLED, self.from_scores, ends, not self.has_density)

        return cast(Distribution, memo.remembered(self, "sampled", build))

    def short_text(self) -> str:
        """The law's name in a message."""
        nameless = type(self).__repr__ is object.__repr__
        return type(self).__name__ if nameless else shorten(repr(self))

    # What users call.

    @overload
    def pdf(self, x: float) -> float: ...
    @overload
    def pdf(self, x: ArrayLike) -> Floats: ...
    def pdf(self, x: ArrayLike) -> float | Floats:
        """The density of the continuous part, at a point x or at an array of them.

        >>> print(ml.expon(scale=2).pdf([0, 2]).round(4))
        [0.5    0.1839]
        """
        return self._query("pdf", x, log=False)

    @overload
    def logpdf(self, x: float) -> float: ...
    @overload
    def logpdf(self, x: ArrayLike) -> Floats: ...
    def logpdf(self, x: ArrayLike) -> float | Floats:
        """The log of `pdf`, which goes on where that underflows."""
        return self._query("pdf", x, log=True)

    @overload
    def pmf(self, x: float) -> float: ...
    @overload
    def pmf(self, x: ArrayLike) -> Floats: ...
    @overload
    def pmf(self, *, k: ArrayLike) -> Any: ...
    def pmf(self, x: Any = None, *, k: Any = None) -> Any:
        """P(X = x). As in scipy, the points may also be given as `k`.

        >>> print(ml.binom(2, 0.5).pmf([0, 1]))
        [0.25 0.5 ]
        """
        return self._query("pmf", one_of(x, k), log=False)

    @overload
    def logpmf(self, x: float) -> float: ...
    @overload
    def logpmf(self, x: ArrayLike) -> Floats: ...
    @overload
    def logpmf(self, *, k: ArrayLike) -> Any: ...
    def logpmf(self, x: Any = None, *, k: Any = None) -> Any:
        """The log of `pmf`."""
        return self._query("pmf", one_of(x, k), log=True)

    @overload
    def cdf(self, x: float) -> float: ...
    @overload
    def cdf(self, x: ArrayLike) -> Floats: ...
    def cdf(self, x: ArrayLike) -> float | Floats:
        """P(X <= x), at a point x or at an array of them.

        >>> print(f"{(ml.expon() + ml.expon()).cdf(1):.4f}")
        0.2642
        """
        return self._query("cdf", x, log=False)

    @overload
    def logcdf(self, x: float) -> float: ...
    @overload
    def logcdf(self, x: ArrayLike) -> Floats: ...
    def logcdf(self, x: ArrayLike) -> float | Floats:
        """The log of `cdf`."""
        return self._query("cdf", x, log=True)

    @overload
    def sf(self, x: float) -> float: ...
    @overload
    def sf(self, x: ArrayLike) -> Floats: ...
    def sf(self, x: ArrayLike) -> float | Floats:
        """P(X > x), computed as a tail and not as 1 - cdf.

        >>> print(f"{ml.norm().sf(10):.3e}")
        7.620e-24
        """
        return self._query("sf", x, log=False)

    @overload
    def logsf(self, x: float) -> float: ...
    @overload
    def logsf(self, x: ArrayLike) -> Floats: ...
    def logsf(self, x: ArrayLike) -> float | Floats:
        """The log of `sf`."""
        return self._query("sf", x, log=True)

    @overload
    def ppf(self, q: float) -> float: ...
    @overload
    def ppf(self, q: ArrayLike) -> Floats: ...
    def ppf(self, q: ArrayLike) -> float | Floats:
        """The smallest x with cdf(x) >= q; the ends of the support at 0 and 1.

        >>> print(ml.poisson(4).ppf([0.5, 0.99]))
        [4. 9.]
        """
        return self._quantile(q, from_above=False)

    @overload
    def isf(self, q: float) -> float: ...
    @overload
    def isf(self, q: ArrayLike) -> Floats: ...
    def isf(self, q: ArrayLike) -> float | Floats:
        """The smallest x with sf(x) <= q; the ends of the support at 1 and 0.

        >>> print(f"{ml.norm().isf(1e-20):.3f}")
        9.262
        """
        return self._quantile(q, from_above=True)

    @overload
    def interval(self, confidence: float) -> tuple[float, float]: ...
    @overload
    def interval(self, confidence: ArrayLike) -> tuple[Floats, Floats]: ...
    def interval(self, confidence: ArrayLike) -> tuple[float | Floats, float | Floats]:
        """The central interval that holds the probability `confidence`.

        >>> print(np.round(ml.norm().interval(0.95), 2))
        [-1.96  1.96]
        """
        share = outer_shares(confidence)
        return self.ppf(share), self.isf(share)

    def shortest_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The shortest interval that holds at least the probability `confidence`.

        >>> print(np.round(ml.expon().shortest_interval(0.95), 3))
        [0.    2.996]
        """
        ask = methodcaller("_shortest", as_confidence(confidence))
        lower, upper = supervised(self, "shortest interval", 1, ask, np.full(2, np.nan))
        return float(lower), float(upper)

    def highest_density(self, confidence: float = 0.95) -> Floats:
        """The smallest set that holds the probability `confidence`: two ends for each piece.

        >>> print(ml.mixture(ml.norm([0, 10], 1)).highest_density().round(2).tolist())
        [[-1.96, 1.96], [8.04, 11.96]]
        """
        ask = partial(regions.highest_density, confidence=as_confidence(confidence))
        return np.reshape(supervised(self, "smallest set", 1, ask, np.full(2, np.nan)), (-1, 2))

    def median(self) -> float:
        """`ppf(0.5)`."""
        return self.ppf(0.5)

    @overload
    def cf(self, t: float) -> complex: ...
    @overload
    def cf(self, t: ArrayLike) -> Complexes: ...
    def cf(self, t: ArrayLike) -> complex | Complexes:
        """The characteristic function, E exp(itX)."""
        t = as_numbers(t, "t")
        result = np.where(t == 0, 1, np.where(np.isinf(t) & (not self.has_atoms), 0j, np.nan))
        ordinary = np.isfinite(t) & (t != 0)
        if ordinary.any():
            at = t[ordinary]
            result[ordinary] = supervised(self, "cf", at.size, methodcaller("_cf", at))
        return result[()]

    @overload
    def rvs(self, size: None = None, random_state: Seed = None) -> float: ...
    @overload
    def rvs(self, size: int | tuple[int, ...], random_state: Seed = None) -> Floats: ...
    def rvs(
        self, size: int | tuple[int, ...] | None = None, random_state: Seed = None
    ) -> float | Floats:
        """Independent draws, in an array of shape `size`. `random_state` is a seed or generator.

        >>> ml.norm().rvs((2, 3), random_state=1).shape
        (2, 3)
        """
        shape, count = draws_shape(size, self.dim)
        with np.errstate(all="ignore"), one_warning():
            draws = self._rvs(count, as_generator(random_state))
        return draws.reshape(shape + draws.shape[1:])[()]

    def support(self) -> tuple[float, float]:
        """The least and the greatest possible value."""
        if not self._overrides("find_outline"):
            return -np.inf, np.inf
        return self.outline.lower, self.outline.upper

    def mean(self) -> float:
        """E X: inf or nan if it does not exist."""
        return self.moment(1)

    def var(self) -> float:
        """The variance: inf or nan if it does not exist."""
        return summaries.variance(self)

    def std(self) -> float:
        """The standard deviation."""
        return summaries.std(self)

    def moment(self, order: int) -> float:
        """E X**order: inf or nan if it does not exist."""
        if not (isinstance(order, Integral | float) and order >= 0 and order % 1 == 0):
            raise ModelError(f"order must be a whole number of 0 or more, not {order!r}.")
        return self.moment_about(int(order), 0.0) if order else 1.0

    def stats(self, moments: str = "mv") -> Any:
        """Some of the mean, variance, skewness and excess kurtosis, by the letters of "mvsk".

        >>> print(np.round(ml.expon().stats("sk"), 6))
        [2. 6.]
        """
        return summaries.stats(self, moments)

    def expect(
        self,
        func: Callable[[Any], Any] | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
    ) -> float:
        """E func(X) over lb <= X <= ub, divided by that range's probability if `conditional`.

        >>> print(f"{ml.expon().expect(lambda x: x, lb=2, conditional=True):.4f}")
        3.0000
        """
        return summaries.expect(self, func, lb, ub, conditional)

    def entropy(self) -> float:
        """In nats: Shannon's for atoms, and the differential entropy for a density."""
        return float(supervised(self, "entropy", 1, averages.entropy))

    @overload
    def expected_shortfall(self, p: float) -> float: ...
    @overload
    def expected_shortfall(self, p: ArrayLike) -> Floats: ...
    def expected_shortfall(self, p: ArrayLike) -> float | Floats:
        """The mean of the worst 1 - p: q + E max(X - q, 0) / (1 - p), for q = ppf(p).

        >>> print(f"{ml.norm().expected_shortfall(0.975):.3f}")
        2.338
        """
        return summaries.expected_shortfall(self, p)

    def explain(self, method: str, x: ArrayLike | None = None) -> Table:
        """A method's `value` `at` each point, with its relative `error` and the `route` taken.

        `method` is its name, such as "sf" or "mean", and `x` holds any points that it takes.

        >>> print(ml.norm().explain("sf", [1, 10])["route"].tolist())
        ['formula', 'formula']
        """
        return explanation.explain(self, method, x)

    def to_scipy(self) -> Any:
        """A new-style random variable of scipy.stats, for a continuous or a discrete law."""
        return scipy_export.to_scipy(self)

    def to_sklearn(self) -> Any:
        """A fitted GaussianMixture of scikit-learn, for a mixture of normals."""
        return normal_mixtures.to_sklearn(self)

    def log_mgf(self, s: ArrayLike) -> Array:
        """log E exp(sX) for real or complex s, on any branch of the logarithm."""
        s = np.asarray(s) if np.iscomplexobj(s) else as_numbers(s, "s")
        with np.errstate(all="ignore"):
            return self.mgf_transform().at(s.ravel()).reshape(s.shape)[()]

    def mgf_interval(self) -> tuple[float, float]:
        """The real s between which E exp(sX) is finite. An end is 0 beside a heavy tail."""
        return self.mgf_transform().interval

    __add__, __radd__ = _operator("+"), _operator("+", reflected=True)
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    __mul__, __rmul__ = _operator("*"), _operator("*", reflected=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", reflected=True)
    __pow__, __rpow__ = _operator("**"), _operator("**", reflected=True)

    def __neg__(self) -> Distribution:
        return cast(Distribution, operators.apply("*", -1.0, self))

    def __abs__(self) -> Distribution:
        return cast(Distribution, operators.apply("abs", self))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options or any(hasattr(type(x), "is_traced") for x in operands):
            return NotImplemented
        return operators.apply_ufunc(ufunc, operands)

    def clip(self, min: Any = None, max: Any = None, out: None = None) -> Distribution:
        """The law of X held between `min` and `max`. It is what `numpy.clip` calls."""
        return cast(Distribution, operators.apply("clip", self, min, max))

    def __getstate__(self) -> dict[str, Any]:
        return pickling.without_caches(self)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return pickling.as_stored(self) or super().__reduce_ex__(protocol)

    def _repr_html_(self) -> str:
        return notebook.as_html(self)

    # From a public method to the routes.

    def _query(self, kind: Kind, x: ArrayLike, *, log: bool) -> Floats:
        is_plain = type(x) in _SCALARS and not log and not offered.exist()
        quick = self.quick_formulas if is_plain else None
        if quick is not None and (value := quick.value(kind, x)) is not None:
            return value  # type: ignore[no-any-return]
        if isinstance(x, Symbol):
            return cast(Floats, queried(f"log{kind}" if log else kind, self, x))
        x = as_numbers(x, "x")

        def ask(law: Distribution) -> Any:
            return law.full_answer(kind, x, log=log).checked(self.short_text, law.rtol)[()]

        unknown = np.broadcast_to(np.nan, x.shape[:-1] if self.dim > 1 else x.shape)[()]
        return cast(Floats, supervised(self, kind, x.size, ask, unknown))

    def _follow(self, query: Query, x: Array, enough: float = 0.0) -> Answer:
        """`answer`, for a query that may be a user's own, or content with an error of `enough`."""
        if self._overrides("answer"):
            return self.answer(query.kind, x, log=query.log)
        return self._by_routes(query, x, enough)

    def _by_routes(self, query: Query, x: Array, enough: float = 0.0) -> Answer:
        routes = self._plan(query, x.size)
        if offered.exist():
            routes = chain(offered.routes(self, query), routes)
        found = follow(self, routes, query, x.ravel(), enough)
        return found if x.ndim == 1 else found.reshape(x.shape)

    def _plan(self, query: Query, count: int) -> Iterable[Route]:
        """Every route for a query at `count` points, in order."""
        if not self._has(query.kind):
            return [Route("support", partial(shortcuts.impossible_kind, query))]
        cost = self._cost_of(query.kind)
        # Finding the support can take longer than a few values of a density.
        quick = count < shortcuts.MANY_POINTS or cost < shortcuts.CHEAP_DENSITY
        use_ends = query.is_tail or (query.kind == "pdf" and not (quick and self._density_anywhere))

        def direct(query: Query) -> Iterator[Route]:
            yield Route("support", partial(shortcuts.outside_support, self, query, ends=use_ends))
            if is_nested(self) and query.kind != "pmf":
                yield from table_routes(self, query.kind)
            yield from self.routes_for(query)

        return shortcuts.with_shortcuts(self, direct, query, count, cost)

    def _has(self, kind: Kind) -> bool:
        return self.has_density if kind == "pdf" else self.has_atoms or kind != "pmf"

    def _quantile(self, q: ArrayLike, *, from_above: bool) -> Floats:
        quick = self.quick_formulas if type(q) in _SCALARS else None
        if quick is not None and (value := quick.quantile(q, from_above)) is not None:
            return np.float64(value)  # type: ignore[return-value]
        if isinstance(q, Symbol):
            return cast(Floats, queried("isf" if from_above else "ppf", self, q))
        q = as_numbers(q, "a probability")
        ask, unknown = methodcaller("_solved", q, from_above), np.broadcast_to(np.nan, q.shape)[()]
        return cast(Floats, supervised(self, "quantile", q.size, ask, unknown))

    def _solved(self, q: Array, from_above: bool) -> Floats:
        lower, upper = self.support()
        at_zero, at_one = (upper, lower) if from_above else (lower, upper)
        result = np.where(q == 0, at_zero, np.where(q == 1, at_one, np.nan))
        if (inside := (q > 0) & (q < 1)).any():
            p = q[inside]
            x = self._invert(p, from_above)
            result[inside] = quantiles.left_of_gaps(self._for_quantiles(p), x, p, from_above)
        return result[()]

    def _for_quantiles(self, p: Array) -> Distribution:
        """A search strays far into the tails, which must not make a nested law deepen its table."""
        if not is_nested(self):
            return self
        least_tail = np.minimum(p, 1 - p).min()
        return cast(Distribution, operators.build(operators.THROUGH_A_TABLE, self, least_tail))

    def _made_of(self, *parts: Distribution, own_nodes: int = 1) -> None:
        self.node_count = own_nodes + sum(part.node_count for part in parts)
        self.is_sampled = any(part.is_sampled for part in parts)

    # For a subclass that writes formulas.

    def _overrides(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(Distribution, name)

    def _is_given_by_formulas(self) -> bool:
        return not (self._overrides("routes_for") or self._overrides("answer"))

    def _check_total(self) -> None:
        if self._is_given_by_formulas():
            self._completion().check_total()

    def _completion(self) -> Completion:
        def build() -> Completion:
            lower, upper = self.support()
            atoms = None
            if self.has_atoms and self._overrides("list_atoms"):
                atoms = self.list_atoms(TINY)
            return Completion(self, (float(lower), float(upper)), atoms)

        return memo.remembered(self, "completion", build)


released_hooks.add_old_names(Distribution)
