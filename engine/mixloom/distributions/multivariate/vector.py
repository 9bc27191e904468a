"""Laws of vectors. A point's coordinates run along the last axis."""

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mixloom.distributions import memo
from mixloom.distributions.core import mentions
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.core.pickling import without_memo
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.routes.router import Route, follow
from mixloom.distributions.routes.supervision import supervised
from mixloom.errors import ModelError
from mixloom.numerics.arrays import Array, Complexes, Floats, as_numbers
from mixloom.numerics.estimates import EXACT, Estimate, estimate_of, report
from mixloom.numerics.sampling import SIGMAS, error_of_mean
from mixloom.numerics.work import unmetered

_ENTROPY_DRAWS = 4000  # they give a mean to a few per cent, and each may be slow
_FOR_MARGINS = (
    'Use the joint law, as in affine([[1, -1]], joint) or propagate("x[0] * x[1]", x=joint).'
)


class IndependentForm(NamedTuple):
    """offset + scale * (matrix @ terms)."""

    offset: Array
    matrix: Array
    terms: list[Distribution]
    scale: Distribution | None = None

    @property
    def laws(self) -> list[Distribution]:
        return self.terms if self.scale is None else [*self.terms, self.scale]

    def vector(self, values: Sequence[Any]) -> list[Any]:
        """Its coordinates, from a value for each of the `laws`."""
        scale = 1.0 if self.scale is None else values[-1]
        rows = (zip(row, values, strict=False) for row in self.matrix.tolist())
        sums = (sum(weight * value for weight, value in row if weight) for row in rows)
        return [
            shift + scale * total for shift, total in zip(self.offset.tolist(), sums, strict=True)
        ]


class VectorDistribution(Distribution):
    """`cdf` is P(every X_i <= x_i), and `sf` is P(every X_i > x_i); the two do not sum to 1.

    A subclass gives `_log_density`, `_log_box`, `_marginal`, `_cov`, `_cf` and `_rvs`. The first
    two may return an `Estimate`.
    """

    _route_name = "formula"

    def probability(self, lower: ArrayLike, upper: ArrayLike) -> Floats:
        """P(lower < X <= upper in every coordinate)."""
        with np.errstate(all="ignore"):
            answer = self.box_answer(self._points(lower), self._points(upper), log=False)
        return answer.checked(lambda: f"A probability of {self.short_text()}", self.rtol)[()]

    def marginal(self, index: int | list[int]) -> Distribution:
        """The law of one coordinate, counted from 0, or of several."""
        try:
            chosen = [range(self.dim)[operator.index(i)] for i in np.atleast_1d(index)]
        except (TypeError, IndexError):
            chosen = []
        if not chosen or len(set(chosen)) < len(chosen):
            raise ModelError(f"a marginal takes distinct coordinates from 0 to {self.dim - 1}.")
        law = self._marginal(chosen)
        if len(chosen) == 1 and not self._is_independent(chosen[0]):
            # Arithmetic takes laws as independent. With this note, it warns if they are not.
            law = without_memo(law)  # it may be one of this law's own terms
            joint = memo.remembered(self, "identity", object)
            mentions.mark_as_margin(law, joint, chosen[0], _FOR_MARGINS)
        return law

    def _is_independent(self, index: int) -> bool:
        """Whether that coordinate is surely independent of all the others."""
        if (form := self.independent_form()) is None or form.scale is not None:
            return False
        return not np.delete(form.matrix, index, axis=0)[:, form.matrix[index] != 0].any()

    def cov(self) -> Array:
        with np.errstate(all="ignore"):
            return self._cov()

    def cf(self, t: ArrayLike) -> Complexes:  # type: ignore[override]
        t = self._points(t)
        with np.errstate(all="ignore"):
            return self._cf(t.reshape(-1, self.dim)).reshape(t.shape[:-1])[()]

    def support(self) -> tuple[Floats, Floats]:  # type: ignore[override]
        lower, upper = np.array([law.support() for law in self._marginals()]).T
        return lower, upper

    def mean(self) -> Floats:  # type: ignore[override]
        return self.moment(1)

    def std(self) -> Floats:  # type: ignore[override]
        return np.sqrt(self.var())

    def moment(self, order: int) -> Floats:  # type: ignore[override]
        return np.array([law.moment(order) for law in self._marginals()])

    def var(self) -> Floats:  # type: ignore[override]
        return np.array([law.var() for law in self._marginals()])

    def answer(self, kind: Kind, x: Array, *, log: bool = True) -> Answer:
        x = self._points(x)
        if kind == "cdf":
            return self.box_answer(np.full(self.dim, -np.inf), x, log=log)
        if kind == "sf":
            return self.box_answer(x, np.full(self.dim, np.inf), log=log)
        possible = np.isfinite(x).all(axis=-1) & (kind == "pdf")
        return self._answer_where(possible, Query(kind, log, log), x, self._density_routes)

    def box_answer(self, lower: Array, upper: Array, *, log: bool = True) -> Answer:
        """The probability of each box, with its error."""
        lower, upper = np.broadcast_arrays(lower, upper)
        solid = (lower < upper).all(axis=-1)
        limits = np.concatenate([lower, upper], axis=-1)
        return self._answer_where(solid, Query("cdf", log, log), limits, self._box_routes)

    @classmethod
    def log_densities(cls, laws: Sequence[Any], x: Array) -> Estimate:
        """A row for each of many laws, at the same rows of x. A subclass may do its own at once."""
        parts = [np.broadcast_arrays(*law.answer("pdf", x).estimate()) for law in laws]
        return Estimate(*map(np.array, zip(*parts, strict=True)))

    def from_unit_cube(self, v: Array) -> Array:
        """Rows of independent uniforms, mapped to observations."""
        return self._map(v)

    def independent_form(self) -> "IndependentForm | None":
        """The law in terms of independent laws on the line, if it has such a form."""
        return None

    def linear_image(self, matrix: Array, offset: Array) -> Distribution | None:
        """The law of offset + matrix @ X, if that has a closed form."""
        return None

    def entropy(self) -> float:
        return float(supervised(self, "entropy", 1, operator.methodcaller("_entropy")))

    def expect(self, func: Callable[[Any], Any] | None = None, *limits: Any, **named: Any) -> Any:
        if func is None and not (limits or named):
            return self.mean()
        raise ModelError("for the mean of a function of a vector, use propagate(...).mean().")

    def _entropy(self) -> float:
        """By seeded draws, and so with a warning, unless a subclass has a formula."""
        terms = -self.logpdf(self.rvs(_ENTROPY_DRAWS, 0))
        report(float(error_of_mean(terms) / np.abs(terms).mean()), self.rtol, self.short_text)
        return float(terms.mean())

    def sampled(self) -> Distribution:
        with unmetered():
            return _Draws(self.rvs(_ENTROPY_DRAWS, 0))

    def symmetric_kl_to(self, other: Any) -> float:
        raise ModelError(f"{self!r} has no formula for its divergence.")

    def _log_density(self, x: Array) -> Array | Estimate:
        raise NotImplementedError

    def _log_box(self, lower: Array, upper: Array) -> Array | Estimate:
        raise NotImplementedError

    def _density_routes(self, query: Query, count: int) -> Iterable[Route]:
        return [Route(self._route_name, partial(estimate_of, self._log_density))]

    def _box_routes(self, query: Query, count: int) -> Iterable[Route]:
        """The methods to try, in order. Their points are boxes: lower limits, then upper ones."""

        def run(limits: Array) -> Estimate:
            return estimate_of(self._log_box, *np.split(limits, 2, axis=1))

        return [Route(self._route_name, run)]

    def _marginal(self, chosen: list[int]) -> Distribution:
        raise NotImplementedError

    def _cov(self) -> Array:
        raise NotImplementedError

    def _map(self, v: Array) -> Array:
        raise ModelError(f"{self!r} has no map from uniforms.")

    def _marginals(self) -> list[Distribution]:
        return [self._marginal([index]) for index in range(self.dim)]

    def _answer_where(
        self,
        possible: Any,
        query: Query,
        x: Array,
        routes: Callable[[Query, int], Iterable[Route]],
    ) -> Answer:
        """The answer of the `routes`, methods tried in order, where `possible`; and 0 elsewhere."""
        flat, rows = x.reshape(possible.size, x.shape[-1]), np.flatnonzero(possible)
        answer = follow(self, routes(query, rows.size), query, flat[rows])
        if rows.size < possible.size:
            values = np.where(np.isnan(flat).any(axis=1), np.nan, query.zero)
            inside = answer
            answer = Answer(values, EXACT, query.log, "support", inside.work)
            answer.patch(rows, inside)
        return answer.reshape(possible.shape)

    def _points(self, x: ArrayLike) -> Array:
        x = as_numbers(x, "a point")
        if x.shape[-1:] != (self.dim,):
            raise ModelError(
                f"a point of this law has {self.dim} coordinates, along the last axis."
            )
        return x

    def _quantile(self, q: ArrayLike, *, from_above: bool) -> Floats:
        raise ModelError("a vector has no quantiles; take a `marginal` first.")

    def find_outline(self) -> Outline:
        raise ModelError(f"{self!r} is vector-valued, but a law on the line is needed here.")


class _Draws(VectorDistribution):
    """The last resort for a vector: the share of some seeded draws that fall in a box."""

    _route_name = "simulation"

    def __init__(self, draws: Array) -> None:
        self._draws, self.dim = draws, draws.shape[1]

    def _log_density(self, x: Array) -> Estimate:
        return Estimate(np.full(len(x), np.nan), np.asarray(np.inf))

    def _log_box(self, lower: Array, upper: Array) -> Estimate:
        boxes = zip(lower, upper, strict=True)
        hits = np.array(
            [((self._draws > a) & (self._draws <= b)).all(axis=1).sum() for a, b in boxes]
        )
        return Estimate(np.log(hits / len(self._draws)), SIGMAS / np.sqrt(hits))

    def _entropy(self) -> float:
        report(np.inf, self.rtol, self.short_text)
        return np.nan
