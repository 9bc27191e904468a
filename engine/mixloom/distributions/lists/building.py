"""Applying an operation to operands of which some are lists, or stand for a model's names."""

from functools import partial
from typing import Any

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.core.symbols import Recorded, Sketch, as_operand, holds_symbols, is_law
from mixloom.distributions.functions.derived import with_both_limits
from mixloom.distributions.lists.constructs import ON_NUMBERS, SINGLE, single_law
from mixloom.distributions.lists.law_list import LawList
from mixloom.distributions.parametric.broadcasting import Broadcasting
from mixloom.errors import ModelError
from mixloom.numerics.arrays import as_numbers


def applied(operation: str, *given: Any) -> Any:
    """A sketch if an operand is recorded, a list if one is a list, and otherwise a single law."""
    if operation not in ON_NUMBERS.keys() | SINGLE.keys() | {"order_statistic"}:
        raise ModelError(f"{operation} cannot be applied to a law.")
    given = with_both_limits(*given) if operation == "clip" else given
    for law in given:
        if isinstance(law, Distribution) and law.dim > 1:
            raise ModelError(
                f"{law.short_text()} is vector-valued, so it cannot be part of a list of laws."
            )
    if any(map(holds_symbols, given)):
        kept = (each if is_a_model(each) else as_operand(each) for each in given)
        return Sketch(partial(applied, operation), kept)
    operands = [_operand(operation, each) for each in given]
    if any(isinstance(each, Broadcasting | np.ndarray) for each in operands):
        return LawList(operation, operands)
    return single_law(operation, *operands)


def is_a_model(operand: Any) -> bool:
    """As a compound's conditional is: an operand that is neither numbers nor laws."""
    return hasattr(type(operand), "takes_rows")


def _operand(operation: str, given: Any) -> Any:
    if is_law(given) or is_a_model(given):
        return given
    numbers = as_numbers(given, f"beside a law, an operand of {operation}")
    if numbers.ndim > 1 or not numbers.size:
        raise ModelError(f"beside a law, a list in {operation} must be flat, and not empty.")
    return numbers.copy() if numbers.ndim else float(numbers)


def items_of(several: Any, what: str) -> list[Any]:
    """The components or the weights of a mixture, each of which may be a list by itself."""
    if isinstance(several, Recorded):
        if not several.length:
            raise ModelError(f"{what} must be a list.")
        return [several.item_at(place) for place in range(several.length)]
    if isinstance(several, Broadcasting):
        return several.members()
    if not (isinstance(several, list | tuple) or np.ndim(several)):
        raise ModelError(f"{what} must be a list.")
    return list(several)
