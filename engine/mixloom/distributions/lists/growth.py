"""Growth and decay in a model's sketch: the `exp(r * t)` that multiplies A in `A * exp(r * t)`.

Where t is a calendar year, the least change of r changes that factor many times over, and A must
make up for it. The same holds for `A * x**c`, unless x is near 1. A fit has to know of such pairs.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mixloom.distributions.core.symbols import Recorded, Sketch, Symbol

_PRODUCTS = (np.multiply, np.divide, np.negative)
_SUMS = (np.add, np.subtract, np.negative)


def growth_factors(
    sketch: Sketch, names: Sequence[Symbol], columns: Sequence[Symbol]
) -> dict[int, Recorded]:
    """For the place of each name that is only used to multiply growth or decay: that factor."""
    terms = _Terms(names, columns)
    found: dict[int, Any] = {}
    uses = Counter(id(x) for step in sketch.steps for x in step.operands)
    lone_names = {id(name): k for k, name in enumerate(names) if uses[id(name)] == 1}
    for product in _outermost_products(sketch):
        factors = list(_factors_of(product))
        amplitudes = [
            lone_names[id(x)] for x, power in factors if id(x) in lone_names and power > 0
        ]
        varying = [(x, power) for x, power in factors if terms.has_a_column(x)]
        fitted = [x for x, _ in varying if terms.is_mixed(x)]
        if amplitudes and fitted and all(map(terms.is_growth, fitted)):
            found[amplitudes[0]] = math.prod(x**power for x, power in varying)
    # An amplitude inside another's factor would make their values depend on each other.
    inside = {id(x) for factor in found.values() for x in factor.inputs}
    return {k: factor for k, factor in found.items() if id(names[k]) not in inside}


def _outermost_products(sketch: Sketch) -> list[Recorded]:
    products = [step for step in sketch.steps if step.function in _PRODUCTS]
    inner = {id(x) for step in products for x in step.operands}
    return [step for step in products if id(step) not in inner]


def _factors_of(step: Any, power: int = 1) -> Iterator[tuple[Any, int]]:
    """Each with the power 1, or with -1 if it divides."""
    if isinstance(step, Recorded) and step.function in _PRODUCTS:
        for place, operand in enumerate(step.operands):
            divides = step.function is np.divide and place == 1
            yield from _factors_of(operand, -power if divides else power)
    else:
        yield step, power


class _Terms:
    """A term is mixed if it has both a name and a column in it."""

    def __init__(self, names: Sequence[Symbol], columns: Sequence[Symbol]) -> None:
        self._names, self._columns = set(map(id, names)), set(map(id, columns))

    def has_a_column(self, term: Any) -> bool:
        return isinstance(term, Recorded) and any(id(x) in self._columns for x in term.inputs)

    def is_mixed(self, term: Any) -> bool:
        return self.has_a_column(term) and any(id(x) in self._names for x in term.inputs)

    def is_growth(self, term: Recorded) -> bool:
        """A bump such as `exp(-(t - k)**2)` is not: no fixed set of rows would show its size."""
        if term.length:  # it has a list inside
            return False
        if term.function is np.exp:
            return self._is_a_sum_of_products(term.operands[0])
        return term.function is np.power and self._is_a_product(term)

    def _is_a_sum_of_products(self, term: Any) -> bool:
        if self.is_mixed(term) and term.function in _SUMS:
            return all(map(self._is_a_sum_of_products, term.operands))
        return self._is_a_product(term)

    def _is_a_product(self, term: Any) -> bool:
        """Or a power, of parts that are not mixed."""
        if not self.is_mixed(term):
            return True
        is_joined = term.function in (*_PRODUCTS, np.power)
        return is_joined and all(map(self._is_a_product, term.operands))
