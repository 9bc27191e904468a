"""Learning a formula's graph, by calling it with objects that record what is done to them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.core.operators import UFUNCS
from mixloom.distributions.functions.elementary import ELEMENTARY
from mixloom.distributions.graphs.graph import Input, Node, constant, made, multiplied, summed
from mixloom.errors import ModelError
from mixloom.numerics.arrays import as_numbers


def _operator(ufunc: np.ufunc, *, reflected: bool = False) -> Callable[..., Any]:
    return lambda *operands: ufunc(*operands[:: -1 if reflected else 1])


class Traced:
    is_traced = True

    def __init__(self, node: Node) -> None:
        self.node = node

    def __repr__(self) -> str:
        return f"the random {', '.join(each.name for each in self.node.inputs)}"

    def __bool__(self) -> bool:
        raise TypeError("a random value is neither true nor false.")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        name, before, after = UFUNCS.get(ufunc.__name__, (ufunc.__name__, (), ()))
        if method != "__call__" or options or name not in _RULES:
            return NotImplemented

        def apply(*given: Any) -> "Traced":
            with np.errstate(all="ignore"):
                return Traced(_RULES[name](*map(as_node, (*before, *given, *after))))

        if not any(isinstance(each, np.ndarray | list) and np.ndim(each) for each in operands):
            return apply(*operands)
        return np.frompyfunc(apply, len(operands), 1)(*(np.array(x, object) for x in operands))

    def __array_function__(self, function: Any, _: Any, operands: Any, options: Any) -> Any:
        if function is np.where and len(operands) == 3:
            return Traced(made("where", map(as_node, operands)))
        if function is np.clip and len(operands) == 3:
            return np.minimum(np.maximum(*operands[:2]), operands[2])
        return NotImplemented

    def __getattr__(self, name: str) -> Callable[[], "Traced"]:
        """numpy applies exp to an array of objects by calling their method of that name."""
        if name not in ELEMENTARY:
            raise AttributeError(name)
        return lambda: Traced(made(name, [self.node]))

    __add__, __radd__ = _operator(np.add), _operator(np.add, reflected=True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, reflected=True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, reflected=True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, reflected=True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, reflected=True)
    __neg__, __pos__, __abs__ = _operator(np.negative), _operator(np.positive), _operator(np.abs)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)
    __and__, __or__ = _operator(np.logical_and), _operator(np.logical_or)
    __invert__ = _operator(np.logical_not)


def as_node(value: Any) -> Node:
    """A law that stands in the formula itself is one more input."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "O" and not value.ndim:
        value = value.item()
    if isinstance(value, Traced):
        return value.node
    if isinstance(value, Distribution) and value.dim == 1:
        return Input(value.short_text(), lambda: value)
    if isinstance(value, list) or np.ndim(value):
        raise ModelError("propagate: the formula must give one number, not a list.")
    return constant(float(as_numbers(value, "propagate: the formula's values")))


def _power(base: Node, exponent: Node) -> Node:
    if exponent.inputs:
        return made("exp", [multiplied([(1, exponent), (1, made("log", [base]))])])
    [power] = exponent.numbers
    return multiplied([(power, base)]) if power % 1 == 0 else made("power", [base], [power])


def _difference(first: Node, second: Node) -> Node:
    return summed([(1.0, first), (-1.0, second)])


def _exceeds(first: Node, second: Node) -> Node:
    return made("positive", [_difference(first, second)])


def _negated(condition: Node) -> Node:
    return summed([(-1.0, condition)], 1.0)


def _angle(y: Node, x: Node) -> Node:
    """arctan(y / x), and half a turn more or less to the left of the origin."""
    zero = constant(0.0)
    turn = multiplied([(1, _exceeds(zero, x)), (1, summed([(-2.0, _exceeds(zero, y))], 1.0))])
    return summed([(1.0, made("arctan", [multiplied([(1, y), (-1, x)])])), (np.pi, turn)])


def _plain(name: str) -> Callable[..., Node]:
    return lambda *parts: made(name, parts)


_RULES: dict[str, Callable[..., Node]] = {
    **{name: _plain(name) for name in (*ELEMENTARY, "floor", "ceil", "sign", "minimum", "maximum")},
    "+": lambda a, b: summed([(1.0, a), (1.0, b)]),
    "-": _difference,
    "*": lambda a, b: multiplied([(1, a), (1, b)]),
    "/": lambda a, b: multiplied([(1, a), (-1, b)]),
    "**": _power,
    "hypot": lambda a, b: made("sqrt", [summed([(1.0, multiplied([(2, x)])) for x in (a, b)])]),
    "arctan2": _angle,
    "greater": _exceeds,
    "less": lambda a, b: _exceeds(b, a),
    "greater_equal": lambda a, b: _negated(_exceeds(b, a)),
    "less_equal": lambda a, b: _negated(_exceeds(a, b)),
    "equal": lambda a, b: made("zero", [_difference(a, b)]),
    "not_equal": lambda a, b: _negated(made("zero", [_difference(a, b)])),
    "logical_and": lambda a, b: multiplied([(1, a), (1, b)]),
    "logical_or": lambda a, b: made("maximum", [a, b]),
    "logical_not": _negated,
}
