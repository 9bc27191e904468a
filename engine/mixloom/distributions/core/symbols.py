"""Stand-ins for a model's names, which record what the model does with them.

A model is called once with a `Symbol` for each name. Arithmetic on symbols gives symbols, and a
law with a symbol in it is a `Sketch`. The record can then be replayed with whole arrays.

To the model, a symbol is one number. So `norm([a, b], 1)` is still two laws, however many values a
and b later take. A list inside a record is kept as its item at the symbol `PLACE`.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from itertools import repeat
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mixloom.distributions.core.operators import apply_ufunc
from mixloom.errors import ModelError
from mixloom.numerics.arrays import Array, as_numbers, common_shape

_ITEM_BY_ITEM = {np.where: 3, np.clip: 3, np.round: 1}
"""Functions of numpy that are no ufuncs, and with how many operands each works like one."""

QUERIES = {
    *("pdf", "logpdf", "pmf", "logpmf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf"),
    *("mean", "median", "var", "std"),
}
"""The methods of a law that can be recorded."""


class Recorded(NDArrayOperatorsMixin):
    """function(*operands), left for later. An input has no function."""

    is_traced = True
    _is_several = True

    def __init__(
        self, function: Callable[..., Any] | None = None, operands: Iterable[Any] = ()
    ) -> None:
        self.function, self.operands = function, tuple(operands)
        self.length: int = paired_length(x.length for x in self.operands if isinstance(x, Recorded))
        """Of the lists inside it; 0 if there are none."""

    def __repr__(self) -> str:
        return "<a name of the model>"

    def __bool__(self) -> bool:
        raise TypeError("a name that takes many values is neither true nor false.")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.signature or ufunc.nout > 1:
            return NotImplemented
        if any(map(is_law, operands)):
            return apply_ufunc(ufunc, operands)
        return Symbol(ufunc, map(as_operand, operands))

    def __array_function__(self, function: Any, _: Any, operands: Any, options: Any) -> Any:
        if options or len(operands) != _ITEM_BY_ITEM.get(function):
            return NotImplemented
        if function is np.clip:
            return self.clip(*operands[1:]) if self is operands[0] else NotImplemented
        if any(map(is_law, operands)):
            return NotImplemented
        return Symbol(function, map(as_operand, operands))

    # Python falls back on these for `x += 1`, where the mixin's would ask numpy to overwrite x.
    __iadd__, __isub__ = NDArrayOperatorsMixin.__add__, NDArrayOperatorsMixin.__sub__
    __imul__, __itruediv__ = NDArrayOperatorsMixin.__mul__, NDArrayOperatorsMixin.__truediv__

    def clip(self, min: Any = None, max: Any = None) -> Any:
        above: Any = self
        above = above if min is None else np.maximum(above, min)
        return above if max is None else np.minimum(above, max)

    def item_at(self, place: Any) -> Any:
        """What it is for one item of the lists inside it."""
        return self.replayed([PLACE], [place])

    @cached_property
    def steps(self) -> "list[Recorded]":
        """Each part once, after its own parts."""
        done: dict[int, Recorded] = {}
        pending: list[Recorded] = [self]
        while pending:
            parts = (x for x in pending[-1].operands if isinstance(x, Recorded))
            if waiting := [part for part in parts if id(part) not in done]:
                pending += waiting
            else:
                done[id(pending[-1])] = pending[-1]
                pending.pop()
        return list(done.values())

    @property
    def inputs(self) -> "list[Recorded]":
        return [step for step in self.steps if step.function is None]

    def replayed(self, inputs: "Sequence[Recorded]", values: Sequence[Any]) -> Any:
        """With these values for some inputs. Arrays broadcast, and give a flat list of laws."""
        known = {id(symbol): value for symbol, value in zip(inputs, values, strict=True)}
        shape = common_shape(x for x in values if isinstance(x, np.ndarray))
        for step in self.steps:
            if step.function is None:
                known.setdefault(id(step), step)
                continue
            operands = [known[id(x)] if isinstance(x, Recorded) else x for x in step.operands]
            if isinstance(step, Sketch | Queried):
                operands = [_flat(each, shape) for each in operands]
            value = known[id(step)] = step.function(*operands)
            if isinstance(step, Queried) and isinstance(value, np.ndarray) and value.size > 1:
                known[id(step)] = value.reshape(shape)
        return known[id(self)]


class Symbol(Recorded):
    """Stands for a number."""


class Queried(Symbol):
    """A number that a law gives, as in `norm(m, s).cdf(x)`."""


class Sketch(Recorded):
    """Stands for a law."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in QUERIES:
            raise AttributeError(name)
        return partial(queried, name, self)


def queried(method: str, law: Any, *points: Any) -> Any:
    """law.method(*points), or a record of it if either holds a symbol. Invalid laws give NaN."""
    if any(map(holds_symbols, (law, *points))):
        return Queried(partial(queried, method), map(as_operand, (law, *points)))
    if not hasattr(type(law), "member") or (valid := law.valid()).all():
        return getattr(law, method)(*points)
    valid, *columns = np.broadcast_arrays(valid, *points)
    values = np.full(valid.size, np.nan)
    if (rows := np.flatnonzero(valid)).size:
        values[rows] = getattr(law.take(rows), method)(*(column[rows] for column in columns))
    return values


def _flat(value: Any, shape: tuple[int, ...]) -> Any:
    if not (isinstance(value, np.ndarray) and value.ndim):
        return value
    is_ready = value.size == 1 or value.shape == shape
    return (value if is_ready else np.broadcast_to(value, shape)).ravel()


def paired_length(lengths: Iterable[int]) -> int:
    """The length of lists that pair up item by item. A list of one pairs with any."""
    distinct = sorted(set(lengths) - {0})
    if len(longer := [length for length in distinct if length > 1]) > 1:
        raise ModelError(f"lists of {longer[0]} and of {longer[1]} items do not pair up.")
    return max(distinct, default=0)


PLACE = Symbol()
"""The position in a list, counted from 0."""


def is_law(value: Any) -> bool:
    """One law or a list of them, of any library, or the sketch of one."""
    return isinstance(value, Sketch) or hasattr(type(value), "cdf")


def holds_symbols(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "O" and any(isinstance(x, Recorded) for x in value.flat)
    if isinstance(value, list | tuple):
        return any(map(isinstance, value, repeat(Recorded)))
    return isinstance(value, Recorded)


def as_operand(value: Any) -> Any:
    """The value as it goes into a record: a number, one law, or a recorded one of either."""
    if isinstance(value, Recorded | float | int | np.generic):
        return value
    if is_law(value):
        is_a_list = hasattr(type(value), "member")
        return _at_place(Sketch, _Items(value), len(value)) if is_a_list else value
    if holds_symbols(value):
        items = [as_operand(item) for item in np.atleast_1d(np.array(value, object))]
        if any(getattr(item, "length", 0) for item in items):
            raise ModelError("a list of parameters must be flat.")
        return _at_place(Symbol, _chosen, len(items), items)
    if (numbers := np.asarray(value)).dtype != bool:
        numbers = as_numbers(value, "a model's parameters")
    if numbers.ndim > 1 or not numbers.size:
        raise ModelError("a list of parameters must be flat, and not empty.")
    return _at_place(Symbol, _Items(numbers), numbers.size) if numbers.ndim else numbers[()]


def _at_place(
    kind: type[Recorded], function: Callable[..., Any], length: int, items: Iterable[Any] = ()
) -> Recorded:
    """The record of a list of this length: its item at `PLACE`, as `function` picks it."""
    item = kind(function, [PLACE, *items])
    item.length = length
    return item


class _Items:
    """Numbers or laws, as a function of the place among them."""

    def __init__(self, items: Any) -> None:
        self._items = items

    def __call__(self, place: Any) -> Any:
        if place is PLACE:
            return as_operand(self._items)
        if isinstance(place, Recorded):
            return (Sketch if is_law(self._items) else Symbol)(self, [place])
        return self._items[_as_index(place, len(self._items))]


def _chosen(place: Any, *items: Any) -> Any:
    """The item at this place, of a list that holds symbols."""
    if place is PLACE:
        return as_operand(list(items))
    if isinstance(place, Recorded):
        return Symbol(_chosen, [place, *items])
    index = _as_index(place, len(items))
    if not index.ndim:
        return items[index]
    return np.select([index == k for k in range(len(items))], items)


def _as_index(place: Any, length: int) -> Array:
    return np.asarray(np.minimum(place, length - 1), np.intp)  # a list of one serves every place
