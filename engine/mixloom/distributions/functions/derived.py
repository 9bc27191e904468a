"""The operations on laws that are not sums, each by its name in the language.

A family's closed form comes first. Any other result keeps the formula that it was written as.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.algebra.scaled import Scaled, scaled
from mixloom.distributions.algebra.sums import combine
from mixloom.distributions.basic.atoms import Atoms
from mixloom.distributions.basic.stand_in import StandIn
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions import elementary
from mixloom.distributions.functions.clipped import clipped
from mixloom.distributions.functions.elementary import ELEMENTARY
from mixloom.distributions.functions.extremes import Extreme, OrderStatistic
from mixloom.distributions.functions.mapping import (
    LOGARITHMS,
    chance_below,
    known_logarithm,
    mapped,
    rounded,
    sign_of,
)
from mixloom.distributions.functions.parts import joined
from mixloom.distributions.functions.products import product
from mixloom.distributions.parametric.member import Member
from mixloom.errors import LimitError, ModelError, number_text, shorten
from mixloom.numerics.arrays import TINY, Array, as_number
from mixloom.numerics.sampling import Scores

Operand = Distribution | float

_MOST_EXPONENTS = 1000  # of a discrete exponent; each gives a law of its own
_MOST_DRAWS = 1e12  # beyond, the incomplete beta function loses digits


def derive(operation: str, *given: Any) -> Distribution:
    given = with_both_limits(*given) if operation == "clip" else given
    operands = [_operand(operation, each) for each in given]
    with np.errstate(all="ignore"):
        law = _computed(operation, *operands)
        if operation in LOGARITHMS and (logs := _sum_of_logs(operands[0], operation)) is not None:
            law = _LogOfProduct(logs, law)
    is_plain = isinstance(law, Member | Atoms) or any(law is each for each in operands)
    return law if is_plain else Derived(law, operation, operands)


def with_both_limits(law: Any, lower: Any, upper: Any) -> tuple[Any, ...]:
    """The operands of `clip`. None is numpy's way to leave a limit out."""
    return law, -np.inf if lower is None else lower, np.inf if upper is None else upper


@storable("derived")
class Derived(StandIn):
    """The law of an operation on independent laws, which is shown and stored as it was written.

    Example:
        >>> law = np.sin(ml.gamma(2))
        >>> law, law.operand_of("sin")
        (sin(gamma(2)), gamma(2))
    """

    def __init__(self, law: Distribution, operation: str, operands: list[Operand]) -> None:
        super().__init__(law)
        self._operation, self._operands = operation, operands

    def __repr__(self) -> str:
        texts = [repr(x) if isinstance(x, Distribution) else number_text(x) for x in self._operands]
        if self._operation.isidentifier():
            return shorten(f"{self._operation}({', '.join(texts)})", 400)
        return shorten(self._operation.join(map(_bracketed, texts)), 400)

    def operand_of(self, function: str) -> Distribution | None:
        """X, if this was written as function(X)."""
        first = self._operands[0]
        return first if self._operation == function and isinstance(first, Distribution) else None

    def factors(self) -> list[tuple[Operand, float]]:
        """Each with its exponent, if this was written as a product, a ratio or a fixed power."""
        match self._operation, self._operands:
            case "*" | "/", [first, second]:
                return [(first, 1.0), (second, 1.0 if self._operation == "*" else -1.0)]
            case "**", [base, float(exponent)]:
                return [(base, exponent)]
            case "sqrt", [base]:
                return [(base, 0.5)]
        return []

    def _state(self) -> dict[str, Any]:
        return {"operation": self._operation, "operands": self._operands}

    @classmethod
    def _restore(cls, operation: str, operands: list[Operand]) -> Distribution:
        return derive(operation, *operands)


class _LogOfProduct(StandIn):
    """It computes as the sum of its factors' logarithms, and draws as it was written."""

    def __init__(self, logs: Distribution, written: Distribution) -> None:
        super().__init__(logs)
        self._written = written

    def from_scores(self, scores: Scores) -> Array:
        return self._written.from_scores(scores)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return self._written.rvs(count, generator)


def _sum_of_logs(law: Operand, logarithm: str) -> Distribution | None:
    """If the law is a product of powers, and each base's family knows the law of its logarithm."""
    if not isinstance(law, Derived | Scaled):
        return None
    function = ELEMENTARY[logarithm]
    pending: list[tuple[Operand, float]] = [(law, 1.0)]
    exponents: list[float] = []
    logs: list[Any] = []
    while pending:
        factor, exponent = pending.pop()
        if isinstance(factor, Derived) and (inner := factor.factors()):
            pending += [(each, exponent * power) for each, power in inner]
        elif isinstance(factor, Scaled) and not factor.offset:
            pending += [(factor.of, exponent), (factor.factor, exponent)]
        else:
            if isinstance(factor, Distribution):
                logs.append(known_logarithm(factor, function))
            else:
                logs.append(function.forward(np.array(factor)).item() if factor > 0 else None)
            if logs[-1] is None:
                return None
            exponents.append(exponent)
    return combine(exponents, logs)


def _bracketed(text: str) -> str:
    depth, is_compound = 0, False
    for sign in text:
        depth += (sign in "([<") - (sign in ")]>")
        is_compound |= not depth and sign in "+-*/"
    return f"({text})" if is_compound else text


def _operand(operation: str, given: Any) -> Operand:
    if not isinstance(given, Distribution):
        return as_number(given, f"beside a law, an operand of {operation}")
    if given.dim > 1:
        raise ModelError(f"{given.short_text()} is vector-valued. Use it in propagate(...).")
    return given


def _computed(operation: str, *operands: Any) -> Distribution:
    known = _closed_form(operation, *operands)
    if known is None and operation == "*":
        known = _closed_form(operation, *reversed(operands))
    return known or OPERATIONS[operation](*operands)


def _closed_form(operation: str, first: Any, *others: Any) -> Distribution | None:
    """If the first operand is a member of a family that knows the result."""
    if not isinstance(first, Member):
        return None
    known: Distribution | None = first.batch.family.closed_form(operation, first.batch, *others)
    return known


def _times(first: Operand, second: Operand) -> Distribution:
    if not isinstance(first, Distribution):
        first, second = second, first
    assert isinstance(first, Distribution)
    if not isinstance(second, Distribution):
        return scaled(first, second, 0.0)
    return product(first, second)


def _over(first: Operand, second: Operand) -> Distribution:
    if not isinstance(second, Distribution):
        return _times(first, 1 / np.float64(second))
    return _computed("*", first, _computed("**", second, -1.0))


def _to_the(base: Operand, exponent: Operand) -> Distribution:
    if not isinstance(exponent, Distribution):
        assert isinstance(base, Distribution)
        if not math.isfinite(exponent):
            raise ModelError("an exponent must be finite.")
        if exponent in (0, 1):
            return base if exponent else Atoms([1.0])
        return mapped(base, elementary.power(exponent))
    if not isinstance(base, Distribution) and 0 < base < np.inf:
        if base == 1:
            return Atoms([1.0])
        if exponent.has_atoms:
            return mapped(exponent, elementary.exponential(base))
        return _computed("exp", scaled(exponent, math.log(base), 0.0))
    base = base if isinstance(base, Distribution) else Atoms([base])
    if not exponent.has_density and (atoms := exponent.list_atoms(TINY)).size <= _MOST_EXPONENTS:
        powers = zip(exponent.pmf(atoms).tolist(), atoms.tolist(), strict=True)
        return joined((weight, _computed("**", base, k)) for weight, k in powers if weight)
    if chance_below(base, 0.0) + base.pmf(0.0) > 0 and base.has_atoms:
        raise ModelError("a power with a continuous exponent needs a positive base.")
    return _computed("exp", _times(exponent, _computed("log", base)))


def _extreme(first: Operand, second: Operand, *, largest: bool) -> Distribution:
    for law, other in ((first, second), (second, first)):
        limit = other.nodes.item() if isinstance(other, Atoms) and other.nodes.size == 1 else other
        if isinstance(law, Distribution) and not isinstance(limit, Distribution):
            return _clip(law, limit, np.inf) if largest else _clip(law, -np.inf, limit)
    assert isinstance(first, Distribution) and isinstance(second, Distribution)
    return Extreme(first, second, largest=largest)


def _clip(law: Operand, lower: Operand, upper: Operand) -> Distribution:
    if isinstance(lower, Distribution) or isinstance(upper, Distribution):
        if isinstance(law, Distribution) or isinstance(lower, Distribution):
            return _extreme(_extreme(law, lower, largest=True), upper, largest=False)
        return _extreme(max(law, lower), upper, largest=False)
    if lower > upper or lower == np.inf or upper == -np.inf:
        raise ModelError(f"clip: no number lies between {lower:g} and {upper:g}.")
    assert isinstance(law, Distribution)
    return clipped(law, lower, upper)


def _order_statistic(law: Distribution, k: Operand, n: Operand) -> Distribution:
    k, n = as_number(k, "order_statistic: k"), as_number(n, "order_statistic: n")
    if not (1 <= k <= n and k % 1 == n % 1 == 0):
        raise ModelError(
            f"order_statistic needs whole numbers with 1 <= k <= n, not {k:g} and {n:g}."
        )
    if n > _MOST_DRAWS:
        raise LimitError(f"order_statistic: n may be at most {_MOST_DRAWS:g}.")
    return law if n == 1 else OrderStatistic(law, k, n)


def _square_root(law: Distribution) -> Distribution:
    return _closed_form("**", law, 0.5) or mapped(law, ELEMENTARY["sqrt"])


OPERATIONS: dict[str, Callable[..., Distribution]] = {
    **{name: partial(mapped, function=function) for name, function in ELEMENTARY.items()},
    "sqrt": _square_root,
    "floor": partial(rounded, up=False),
    "ceil": partial(rounded, up=True),
    "sign": sign_of,
    "*": _times,
    "/": _over,
    "**": _to_the,
    "minimum": partial(_extreme, largest=False),
    "maximum": partial(_extreme, largest=True),
    "clip": _clip,
    "order_statistic": _order_statistic,
}
