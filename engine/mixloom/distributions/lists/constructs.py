"""Each operation of the language: on numbers, on single laws, and as a `Bulk` for a whole list."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mixloom.distributions.algebra.truncated import truncate
from mixloom.distributions.core import operators
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions import elementary
from mixloom.distributions.functions.elementary import ELEMENTARY
from mixloom.distributions.lists.bulk.base import Bulk, OneAtATime
from mixloom.distributions.lists.bulk.choices import Extreme, Mixed, Truncated
from mixloom.distributions.lists.bulk.images import Image, Rounded, Scaled
from mixloom.distributions.lists.bulk.leaves import Members, Points
from mixloom.distributions.lists.bulk.pairs import Product, Sum
from mixloom.distributions.lists.bulk.random_sums import RandomSum, sums_of_copies
from mixloom.distributions.mixtures.mixture import Mixture
from mixloom.numerics.arrays import Array

Operand = Bulk | Array
"""Laws, or a column of numbers."""

_ZERO, _ONE = np.zeros((1, 1)), np.ones((1, 1))


ON_NUMBERS: dict[str, Callable[..., Any]] = {
    **{name: function.forward for name, function in ELEMENTARY.items()},
    **{name: getattr(np, name) for name in ("minimum", "maximum", "clip", "floor", "ceil", "sign")},
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
}
"""The operations whose result is a function of one draw of each operand."""


def components_and_weights(operands: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """The operands of a mixture are its components, and then as many weights."""
    count = len(operands) // 2
    return list(operands[:count]), list(operands[count:])


def chosen(uniforms: Array, *operands: Any) -> Array:
    """A mixture's draws, from one of each component and then their weights."""
    draws, weights = np.split(np.array(np.broadcast_arrays(uniforms, *operands)[1:]), 2)
    passed = np.cumsum(weights, axis=0)
    component = (passed[:-1] <= uniforms * passed[-1]).sum(axis=0)
    return np.asarray(draws[component, np.arange(uniforms.size)])


def _single_mixture(*operands: Any) -> Distribution:
    return Mixture(*components_and_weights(operands))


SINGLE: dict[str, Callable[..., Distribution]] = {"mixture": _single_mixture, "truncate": truncate}
"""The operations that are not in the table of operators. `models` adds those of higher layers."""


def single_law(operation: str, *operands: Any) -> Distribution:
    build: Callable[..., Distribution] = SINGLE.get(operation, partial(operators.apply, operation))
    return build(*operands)


def bulk_of(operation: str, *operands: Any) -> Bulk:
    """The operation on whole lists. It raises `OneAtATime` if each law must be built alone."""
    function = ELEMENTARY.get(operation)
    if function and function.turns in ((), (0.0,)) and not function.period:
        return Image(operands[0], function)
    if operation not in _RULES:
        raise OneAtATime
    return _RULES[operation](*operands)


def _scaled(law: Bulk, factor: Array, offset: Array) -> Bulk:
    if isinstance(law, Scaled):
        return _scaled(law.of, factor * law.factor, factor * law.offset + offset)
    if isinstance(law, Points):
        return Points(factor * law.places + offset)
    if isinstance(law, Members) and ((factor > 0) if law.has_density else (factor == 1)).all():
        return Members(law.batch.transformed(factor[:, 0], offset[:, 0]))
    return law if (factor == 1).all() and not offset.any() else Scaled(law, factor, offset)


def _plus(first: Operand, second: Operand) -> Bulk:
    if not isinstance(first, Bulk):
        first, second = second, first
    assert isinstance(first, Bulk)
    if isinstance(first, Points) and isinstance(second, Bulk):
        return _scaled(second, _ONE, first.places)
    if isinstance(second, Points):
        return _scaled(first, _ONE, second.places)
    if not isinstance(second, Bulk):
        return _scaled(first, _ONE, second)
    (first, one_shift), (second, other_shift) = first.without_shift(), second.without_shift()
    unshifted = _closed_sum(first, second) or Sum.of(first, second)
    return _scaled(unshifted, _ONE, one_shift + other_shift)


def _closed_sum(first: Bulk, second: Bulk) -> Bulk | None:
    """A sum is the first law, averaged over a location that follows the second."""
    if not (isinstance(first, Members) and isinstance(second, Members) and second.has_density):
        return None
    found = first.batch.family.averaged_over("loc", second.batch, *first.batch.values)
    if found is None or not (first.valid.all() and second.valid.all()):
        return None
    return Members(found)


def _minus(first: Operand, second: Operand) -> Bulk:
    return _plus(first, _scaled(second, -_ONE, _ZERO) if isinstance(second, Bulk) else -second)


def _times(first: Operand, second: Operand) -> Bulk:
    if not isinstance(first, Bulk):
        first, second = second, first
    assert isinstance(first, Bulk)
    return Product.of(first, second) if isinstance(second, Bulk) else _scaled(first, second, _ZERO)


def _over(first: Operand, second: Operand) -> Bulk:
    return _times(first, _to_the(second, -_ONE) if isinstance(second, Bulk) else 1 / second)


def _to_the(base: Operand, exponent: Operand) -> Bulk:
    if not isinstance(base, Bulk):
        if not ((base > 0) & (base < np.inf)).all():
            raise OneAtATime
        return Image(_times(exponent, np.log(base)), ELEMENTARY["exp"])
    if not isinstance(exponent, Bulk) and np.ptp(exponent) == 0 and exponent.all():
        return Image(base, elementary.power(float(exponent[0, 0])))
    if base.has_atoms or (base.layout.lower < 0).any():
        raise OneAtATime
    return Image(_times(Image(base, ELEMENTARY["log"]), exponent), ELEMENTARY["exp"])


def _extreme(first: Operand, second: Operand, *, largest: bool) -> Bulk:
    for law, limit in ((first, second), (second, first)):
        if not isinstance(limit, Bulk) and (limit == (-np.inf if largest else np.inf)).all():
            return _as_laws(law)
    return Extreme(_as_laws(first), _as_laws(second), largest)


def _as_laws(operand: Operand) -> Bulk:
    return operand if isinstance(operand, Bulk) else Points(operand)


def _clip(law: Operand, lower: Operand, upper: Operand) -> Bulk:
    if not (isinstance(lower, Bulk) or isinstance(upper, Bulk)):
        upper = np.where(lower > upper, np.nan, upper) if (lower > upper).any() else upper
    return _extreme(_extreme(law, lower, largest=True), upper, largest=False)


def _iid_sum(term: Bulk, count: Operand) -> Bulk:
    if not (isinstance(term, Members) and (count := _as_laws(count)).on_integers):
        raise OneAtATime
    sums_of_copies(term.batch, np.ones(1))  # it raises now if there is no closed form
    return RandomSum(count, term)


_RULES: dict[str, Callable[..., Bulk]] = {
    "+": _plus,
    "-": _minus,
    "*": _times,
    "/": _over,
    "**": _to_the,
    "minimum": partial(_extreme, largest=False),
    "maximum": partial(_extreme, largest=True),
    "clip": _clip,
    "floor": partial(Rounded, up=False),
    "ceil": partial(Rounded, up=True),
    "mixture": lambda *operands: Mixed(*components_and_weights(operands)),
    "truncate": Truncated,
    "iid_sum": _iid_sum,
    "compound": lambda model, *operands: model.bulk(*operands),
}
