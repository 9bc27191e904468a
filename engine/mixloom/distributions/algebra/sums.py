"""Affine combinations of independent laws on the line."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from math import comb
from typing import Any, TypeVar

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.algebra.gamma_sums import gamma_sum
from mixloom.distributions.algebra.scaled import Scaled, scaled, sum_text
from mixloom.distributions.algebra.two_terms import two_terms
from mixloom.distributions.basic.stand_in import StandIn
from mixloom.distributions.core import offered
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.score_maps import by_quantiles
from mixloom.distributions.memo import remembered
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.tables.table import NESTED_LAW, is_slow
from mixloom.errors import MixloomError, ModelError
from mixloom.numerics.arrays import LEAST_UNIFORM, Array, as_number
from mixloom.numerics.sampling import Scores
from mixloom.numerics.simple_fractions import tidied
from mixloom.numerics.work import CALL, charge
from mixloom.registry import active_registry

MOST_SCORED = 32
"""Copies of a term that each get a normal score of their own."""

_MOST_SPELT_OUT = 12  # terms; more make a long sum, which is not handled term by term
_MOST_SEPARATE_DRAWS = 1000  # for more copies, inverting the sum's cdf is quicker

_Strategy = TypeVar("_Strategy", bound=Callable[..., Any])


def evaluates_sums(strategy: _Strategy) -> _Strategy:
    """Mark a strategy for sums. The first one loaded evaluates them, and later ones are routes."""
    setattr(strategy, "_evaluates_sums", True)  # noqa: B010
    return strategy


def evaluated(model: Distribution) -> Distribution:
    """By the first strategy for sums that does not decline it."""
    registry, refusal = active_registry(), None
    for entry in registry.sum_strategies:
        try:
            result = offered.result_of(registry.step(entry.name), model)
        except MixloomError as error:
            refusal = refusal or error
        else:
            if result is not None:
                return result if _states_its_errors(result) else _Guaranteed(result, entry.name)
    raise refusal or ModelError(
        f"no loaded strategy evaluates the sum {model.short_text()}. Install the plugin "
        "poisson_sum; or, for two terms, use `direct`."
    )


def _states_its_errors(result: Distribution) -> bool:
    """Whether its answers' errors are those from the sum itself."""
    if getattr(result, "states_its_errors", False):  # which spares finding its guarantee
        return True
    if not (guarantee := getattr(result, "guarantee", None)):
        return True
    is_relative = guarantee.metric == "relative_error"
    return bool(guarantee.bound <= (result.rtol if is_relative else 0.0))


class _Guaranteed(StandIn):
    """An approximation that stands for a sum: each answer has its guarantee as a further error."""

    def __init__(self, result: Distribution, strategy: str) -> None:
        if result.dim > 1:
            raise ModelError(f"{strategy} only approximates a sum of vectors. Call it by name.")
        super().__init__(result)

    def __repr__(self) -> str:
        return f"<approximation of a sum by {self._law.short_text()}>"

    def answer(self, kind: Kind, x: Array, *, log: bool = True) -> Answer:
        return Query(kind, log, log).answer(offered.within_guarantee(self._law, kind, x))

    def pure_parts(self) -> list[tuple[float, Distribution]]:
        return [(1.0, self)]

    def _tabulate(self, floor: float) -> None:
        """A table would lose those errors, as its parts would."""

    def _invert(self, p: Array, from_above: bool) -> Array:
        x = super()._invert(p, from_above)
        self.answer("sf" if from_above else "cdf", x).checked(self.short_text, self.rtol)
        return x


def combine(coefficients: Sequence[Any], operands: Sequence[Any]) -> Distribution:
    """The sum of coefficient times operand, where an operand is a law or a number."""
    terms: list[Distribution] = []
    factors: list[Any] = [[]]  # in runs, one for each operand
    counts: list[int] = []
    parts: list[Distribution] = []
    offset = 0.0
    for given, operand in zip(coefficients, operands, strict=True):
        if isinstance(given, Distribution | Batch):
            raise ModelError("a distribution can be multiplied by a number only.")
        factor = as_number(given, "a distribution's coefficient")
        if not isinstance(operand, Distribution):
            offset += factor * as_number(operand, "what is added to a distribution")
            continue
        if operand.dim > 1:
            raise ModelError(f"{operand!r} is vector-valued; only laws on the line can be added.")
        parts += [operand] if factor else []
        if isinstance(operand, Sum):
            terms += operand.terms
            factors.append(factor * operand.coefficients)
            counts += operand.counts
            offset += factor * operand.offset
        elif isinstance(operand, Scaled):
            terms.append(operand.of)
            counts.append(1)
            factors.append([factor * operand.factor])
            offset += factor * operand.offset
        else:
            terms.append(operand)
            factors.append([factor])
            counts.append(1)
    weights = np.concatenate(factors)
    if not (np.isfinite(weights).all() and np.isfinite(offset)):
        raise ModelError("the coefficients of a sum must be finite.")
    if counts == [1]:
        return scaled(terms[0], float(weights[0]), offset)
    return Sum(terms, weights, counts, offset, parts=parts if weights.all() else None)


@storable("sum")
class Sum(StandIn):
    """offset + the sum of `counts[i]` independent copies of `coefficients[i] * terms[i]`.

    Moments, draws and the characteristic function come from the terms. Everything else goes to
    the registered strategy for sums.
    """

    point_cost = 2000.0  # a series of a few hundred terms
    advice = "Try `poisson_sum` with a larger `tol`."
    table_tolerance = 1e-11  # what that strategy aims for by default

    def __init__(
        self,
        terms: list[Distribution],
        coefficients: Array,
        counts: list[int],
        offset: float,
        *,
        parts: list[Distribution] | None = None,
        batch: Batch | None = None,
    ) -> None:
        """`parts` are any fewer laws that it is the sum of, so that a long sum grows quickly.

        The continuous members of a `batch` are further terms, in front of the others. They are
        built on demand, since a quadratic form has thousands and may need none.
        """
        self._batch, self._laws = batch, terms
        self.coefficients, self.counts, self.offset = coefficients, counts, offset
        repeats = 0
        if parts is None:  # one law may be there a thousand times
            first = len(counts) - len(terms)
            triples = zip(terms, coefficients[first:].tolist(), counts[first:], strict=True)
            active = [law for law, factor, count in triples if factor and count]
            parts = list({id(law): law for law in active}.values())
            repeats = first + len(active) - len(parts)
        self._made_of(*parts, own_nodes=repeats + (not any(isinstance(x, Sum) for x in parts)))
        self.has_atoms = batch is None and all(law.has_atoms for law in parts)
        self.has_density = batch is not None or any(law.has_density for law in parts)
        self.has_slow_term: bool = any(
            law.has_slow_term if isinstance(law, Sum) else is_slow(law) for law in parts
        )
        if self.has_density and (self.has_slow_term or has_derived_terms(terms, counts)):
            self.point_cost = NESTED_LAW

    @cached_property
    def terms(self) -> list[Distribution]:
        if self._batch is None:
            return self._laws
        return [*map(self._batch.member, range(len(self._batch))), *self._laws]

    @property
    def _given(self) -> list[Distribution | Batch]:
        return [*self._laws] if self._batch is None else [self._batch, *self._laws]

    def __repr__(self) -> str:
        if len(self.counts) > _MOST_SPELT_OUT:
            return f"<sum of {len(self.counts)} terms>"
        return sum_text(self.terms, self.coefficients.tolist(), self.counts, self.offset)

    def support(self) -> tuple[float, float]:
        return self._support

    @cached_property
    def _support(self) -> tuple[float, float]:
        # The strategy rounds the ends as it does the atoms, and takes many terms in one pass.
        if self.has_atoms or len(self.terms) > _MOST_SPELT_OUT:
            return self._law.support()
        ends = [n * np.sort(np.multiply(a, law.support())) for a, law, n in self._active()]
        lower, upper = self.offset + np.sum([*ends, (0, 0)], axis=0)
        return float(lower), float(upper)

    @cached_property
    def _law(self) -> Distribution:  # type: ignore[override]
        return evaluated(self)

    @cached_property
    def quick_formulas(self) -> Any:
        if len(self.counts) > 2:
            return gamma_sum(self._given, self.coefficients, self.counts, self.offset)
        if self.counts != [1, 1]:
            return None
        return two_terms(self.terms, self.coefficients.tolist(), self.offset)

    def _active(self) -> list[tuple[float, Distribution, int]]:
        triples = zip(self.coefficients.tolist(), self.terms, self.counts, strict=True)
        return [(factor, law, count) for factor, law, count in triples if factor and count]

    def standard_form(self) -> tuple[Distribution, float, float]:
        return self, 1.0, 0.0

    def pure_parts(self) -> list[tuple[float, Distribution]]:
        return [(1.0, self)]

    def _cf(self, t: Array) -> Array:
        product = np.exp(1j * self.offset * t)
        for factor, law, count in self._active():
            product *= law.cf(factor * t) ** count
        return np.asarray(product)

    def find_moment(self, order: int, about: float) -> float:
        """Cumulants add up."""
        cumulants, means = np.zeros(order + 1), [self.offset, -about]
        for factor, law, count in self._active():
            own = count * factor ** np.arange(order + 1) * cumulants_of(law, order)
            cumulants += own
            means.append(own[1])
        cumulants[1] = math.fsum(means) if np.isfinite(means).all() else sum(means)
        return moment_from(cumulants)

    def from_scores(self, scores: Scores) -> Array:
        total = np.full(scores.count, self.offset)
        for factor, law, copies in self._active():
            if copies > MOST_SCORED:
                alone = partial(Sum, [law], np.ones(1), [copies], 0.0)
                total += factor * by_quantiles(remembered(law, ("copies", copies), alone), scores)
            else:
                total += factor * sum(law.from_scores(scores) for _ in range(copies))
        return tidied(total, abs(self.offset)) if self.has_atoms else total

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        total, size = np.full(count, self.offset), np.full(count, abs(self.offset))
        for factor, law, copies in self._active():
            if copies > _MOST_SEPARATE_DRAWS:
                summed = Sum([law], np.ones(1), [copies], 0.0)
                total += factor * summed.ppf(np.maximum(generator.random(count), LEAST_UNIFORM))
            else:
                charge(copies * (count + CALL))
                total += factor * sum(law.rvs(count, generator) for _ in range(copies))
            if self.has_atoms:
                size = np.maximum(size, np.abs(total))
        return tidied(total, size) if self.has_atoms else total

    def _state(self) -> dict[str, Any]:
        return {
            "terms": self.terms,
            "coefficients": self.coefficients,
            "counts": self.counts,
            "offset": self.offset,
        }


def has_derived_terms(terms: Sequence[Distribution], counts: Sequence[int]) -> bool:
    """Whether so many are functions of other laws that tables are quicker than their transforms."""
    if len(counts) > _MOST_SPELT_OUT:
        return False
    return 2 < sum(counts) <= 1 + sum(law.node_count > 1 for law in terms)


def moment_from(cumulants: Array) -> float:
    """The moment of the highest order that the cumulants give."""
    if not np.isfinite(cumulants[-1]):
        return float(cumulants[-1])
    moments = [1.0]
    for n in range(1, cumulants.size):
        moments.append(
            sum(comb(n - 1, k) * cumulants[k + 1] * moments[n - 1 - k] for k in range(n))
        )
    return moments[-1]


def cumulants_of(law: Distribution, order: int) -> Array:
    """From order 0 on. They are taken about the mean, so that nothing cancels.

    If the highest moment does not exist, the last is that infinity or NaN.
    """
    mean = law.moment_about(1, 0.0)
    about = mean if np.isfinite(mean) else 0.0
    moments = [1.0, 0.0, *(law.moment_about(k, about) for k in range(2, order + 1))]
    cumulants = np.zeros(order + 1)
    for n in range(2, order + 1):
        lower = sum(comb(n - 1, k) * cumulants[k + 1] * moments[n - 1 - k] for k in range(n - 1))
        cumulants[n] = moments[n] - lower if np.isfinite(moments[n]) else moments[n]
    cumulants[1] = mean
    return cumulants
