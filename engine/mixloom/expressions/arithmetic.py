"""The engine's own rules in the table of operators: sums and multiples, and all else last."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mixloom.distributions.algebra.sums import combine
from mixloom.distributions.basic.components import Components
from mixloom.distributions.core import operators
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.derived import OPERATIONS, derive
from mixloom.distributions.lists.building import applied
from mixloom.numerics.arrays import as_numbers


def add_rules(as_law: Callable[[Any], Distribution]) -> None:
    """`as_law` turns text and scipy's objects into laws."""
    for symbol in operators.SYMBOLS:
        operators.add_built_in(symbol, partial(_converted, as_law, symbol))
    operators.add_built_in("+", lambda left, right: combine([1.0, 1.0], [left, right]))
    operators.add_built_in("-", lambda left, right: combine([1.0, -1.0], [left, right]))
    operators.add_built_in("*", _multiple)
    operators.add_built_in("/", _fraction)
    operators.add_general(operators.FOR_LISTS, partial(_for_lists, as_law))
    for name in OPERATIONS:
        operators.add_general(name, partial(_derived, as_law, name))


def _derived(as_law: Callable[[Any], Distribution], name: str, *operands: Any) -> Distribution:
    return (
        _converted(as_law, name, *operands)
        if any(map(is_foreign, operands))
        else derive(name, *operands)
    )


def _for_lists(as_law: Callable[[Any], Distribution], name: str, *operands: Any) -> Any:
    return applied(name, *(as_law(each) if is_foreign(each) else each for each in operands))


def _converted(as_law: Callable[[Any], Distribution], symbol: str, *operands: Any) -> Any:
    if not any(map(is_foreign, operands)):
        return NotImplemented
    return operators.apply(symbol, *(as_law(x) if is_foreign(x) else x for x in operands))


def is_foreign(operand: Any) -> bool:
    is_model = isinstance(operand, str) or hasattr(type(operand), "cdf")
    return is_model and not isinstance(operand, Distribution | Components)


def _multiple(left: Any, right: Any) -> Any:
    law, factor = (left, right) if isinstance(left, Distribution) else (right, left)
    return NotImplemented if isinstance(factor, Distribution) else combine([factor], [law])


def _fraction(left: Any, right: Any) -> Any:
    if isinstance(right, Distribution):
        return NotImplemented
    with np.errstate(all="ignore"):
        return combine([1 / as_numbers(right, "a divisor")], [left])
