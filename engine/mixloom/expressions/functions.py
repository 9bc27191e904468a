"""The constants and the numerical functions of the language."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from mixloom.distributions.basic.components import Components
from mixloom.distributions.core.base import Distribution
from mixloom.errors import ExpressionError, LimitError
from mixloom.numerics.arrays import Array, as_number, as_numbers

MAX_ELEMENTS = 10**7
_PLAIN_NUMBERS = (float, np.float64)

CONSTANTS = {"pi": math.pi, "inf": math.inf}


def is_traced(value: Any) -> bool:
    """Whether it stands for a name, and records what is done with it."""
    return hasattr(type(value), "is_traced")


def is_symbolic(value: Any) -> bool:
    """One law or several, or a name that is being traced: numpy's functions can take those."""
    if isinstance(value, np.ndarray):
        return bool(value.dtype.kind == "O")
    return isinstance(value, Distribution | Components) or is_traced(value)


def elementwise(name: str, function: Callable[..., Any], *operands: Any) -> Any:
    if all(type(each) in _PLAIN_NUMBERS for each in operands):
        return function(*map(np.float64, operands))
    if any(map(is_symbolic, operands)):
        if any(isinstance(each, np.ndarray) and is_symbolic(each) for each in operands):
            return np.frompyfunc(function, len(operands), 1)(*operands)
        return function(*operands)
    arrays = [as_numbers(operand, f"the operands of {name}") for operand in operands]
    if len(arrays) > 1 and all(array.ndim for array in arrays):
        check_pairing(name, arrays)
    return function(*arrays)[()]


def check_pairing(name: str, arrays: list[Array]) -> None:
    try:
        size = math.prod(np.broadcast_shapes(*(array.shape for array in arrays)))
    except ValueError:
        shapes = " and ".join(str(list(array.shape)) for array in arrays)
        raise ExpressionError(f"{name} cannot pair up lists of shapes {shapes}.") from None
    if size > max(array.size for array in arrays):
        check_size(size)


def check_size(size: float) -> None:
    if size > MAX_ELEMENTS:
        raise LimitError(
            f"an expression may build at most {MAX_ELEMENTS:,} numbers, not {size:.3g}."
        )


def _unary(name: str, library: Callable[[], Any]) -> Callable[[Any], Any]:
    return lambda x: elementwise(name, getattr(library(), name), x)


def _binary(name: str) -> Callable[[Any, Any], Any]:
    return lambda x, y: elementwise(name, getattr(np, name), x, y)


def _spaced(function: Callable[..., Array]) -> Callable[..., Array]:
    def spaced(start: Any, stop: Any, num: Any = 50) -> Array:
        name = function.__name__
        start, stop, num = (
            as_number(each, f"{name}: each argument") for each in (start, stop, num)
        )
        check_size(num)
        if num < 1 or num % 1 or not math.isfinite(stop - start):
            raise ExpressionError(f"{name} needs finite ends and a whole, positive count.")
        if function is np.geomspace and not np.sign(start) * np.sign(stop) > 0:
            raise ExpressionError("geomspace needs two ends of one sign.")
        return function(start, stop, int(num))

    return spaced


def _of_list(function: Callable[[Array], Any]) -> Callable[[Any], Any]:
    def of_list(values: Any) -> Any:
        values = as_numbers(values, f"the argument of {function.__name__}")
        if values.ndim != 1 or not values.size:
            raise ExpressionError(f"{function.__name__} needs a list of numbers.")
        return function(values)

    return of_list


_NUMPY = "abs sqrt exp expm1 log log1p log2 log10 sign floor ceil sin cos tan sinh cosh tanh"
_INVERSES = "arcsin arccos arctan arcsinh arccosh arctanh"
_SPECIAL = "erf erfc expit logit gammaln"

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _unary(name, lambda: np) for name in f"{_NUMPY} {_INVERSES}".split()},
    **{name: _unary(name, lambda: scipy.special) for name in _SPECIAL.split()},
    "minimum": _binary("minimum"),
    "maximum": _binary("maximum"),
    "linspace": _spaced(np.linspace),
    "geomspace": _spaced(np.geomspace),
    "diff": _of_list(np.diff),
}
ELEMENTWISE = f"{_NUMPY} {_INVERSES} {_SPECIAL} minimum maximum".split()
