"""Array types, the limits of floats, checked conversion to numbers, and arithmetic on logs."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mixloom.errors import ModelError, shorten
from mixloom.files.texts import SourcedText, flaw_of
from mixloom.numerics.lazy import computed, is_lazy

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Function: TypeAlias = Callable[[Array], Array]
RowFunction: TypeAlias = Callable[[Array, Array], Array]
"""Many functions at once: `f(rows, x)` applies function number `rows[i]` to `x[i]`."""

EPS = 2.0**-52
"""The distance from 1 to the next float."""
TINY, HUGE = 1e-300, 1e300
"""The ends of the usable floats: a few more steps of arithmetic would underflow or overflow."""
LARGEST = float(np.finfo(float).max)
LAST_EXACT_INTEGER = 2.0**53
"""Beyond it, floats skip whole numbers."""
LEAST_UNIFORM = 2.0**-54
"""Stands for a uniform draw of 0, whose quantile may be infinite: half the next possible one."""
NORMAL_IQR = 1.349
"""The distance between the quartiles of the standard normal law: a spread over an sd."""
LOG_HALF = -0.6931471805599453
LOG_TINY = -690.0
"""Below this logarithm, a value computed without logarithms has started to lose digits."""
LOG_SMALLEST = -745.0
"""Below this one, it is 0."""

LOG_NEGLIGIBLE = -45.0
"""A share of 3e-20: thousands of terms this small are still lost in a sum's rounding."""
LOG_DIED_OUT = -70.0
"""A density that is 4e-31 of the bulk's. Nothing but a query out there can notice it."""
CACHE_BLOCK = 2**16
"""Floats, in half a megabyte. Blocks of this size stay in the processor's cache."""
MEMORY_BLOCK = 2**18
"""Floats. Where each call has a high fixed cost, blocks are larger, and only bound the memory."""

_MOST_EDGES_TO_COUNT = 40  # up to so many, counting them beats a binary search
_POINTS_PER_EDGE = 100  # with fewer, the calls that counting makes are the dearer part
_FLOAT = frozenset([float])
_PLAIN = frozenset([float, int, str, np.float64])
_TIMES = {
    **dict.fromkeys(["timedelta", "timedelta64"], "m"),
    **dict.fromkeys(["date", "datetime", "datetime64", "timestamp", "period"], "M"),
}


class FlawedColumn(np.ndarray[Any, Any]):
    """A column with missing or non-numeric cells. `as_numbers` refuses it, and says where."""

    flaw: str | None = None


class CategoricalColumn(np.ndarray[Any, Any]):
    """A column whose cells are labels, even if they look like numbers."""

    categories: list[Any] | None = None


def as_numbers(value: Any, what: str) -> Array:
    """The value as an array of floats, or an error that names it as `what`."""
    if type(value) is float or (type(value) is list and _FLOAT.issuperset(map(type, value))):
        return np.array(value)
    if type(value) is int and abs(value) < HUGE:
        return np.array(float(value))
    if isinstance(value, FlawedColumn) and value.flaw:
        raise ModelError(value.flaw)
    if flaw_of(value):
        return np.array(number_in(value))
    try:
        array = plain_array(value, what)
        if value is None or array.dtype.kind in "cUSV":
            raise TypeError
        return array.astype(float, copy=False)
    except ModelError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{what} must be numbers, not {_culprit(value)}.") from None


def number_in(cell: SourcedText) -> float:
    """The number in a text cell. If it has none, the error is the flaw noted for its column."""
    with suppress(ValueError):
        if not np.isnan(number := float(cell)):
            return number
    raise ModelError(cell.flaw)


def plain_array(value: Any, what: str) -> Array:
    """The value as an array, with masked entries missing. Dates and durations are refused."""
    array = unmasked(value)
    if (kind := array.dtype.kind) == "O":
        kinds = {_TIMES.get(type(each).__name__.lower()) for each in array.flat}
        kind = "m" if "m" in kinds else "M" if "M" in kinds else kind
    if kind in "mM":
        noun, length = ("durations", "x") if kind == "m" else ("dates", "(x - x.min())")
        raise ModelError(
            f"{what} must be numbers, not {noun}. Choose a unit, and divide by it: "
            f'{length} / np.timedelta64(1, "D") gives days.'
        )
    return array


def unmasked(value: Any) -> Array:
    """The value as an array, in which a masked entry is missing: NaN, or empty text."""
    if isinstance(value, np.ndarray) and hasattr(value, "mask") and np.ma.is_masked(value):
        if value.dtype.kind in "biuf":
            return np.asarray(np.ma.filled(value.astype(float), np.nan))
        return np.asarray(
            np.ma.filled(value, {"U": "", "m": "NaT", "M": "NaT"}.get(value.dtype.kind, np.nan))
        )
    if isinstance(value, list | tuple) and not _PLAIN.issuperset(map(type, value)):
        value = [unmasked(x) if isinstance(x, np.ndarray | list | tuple) else x for x in value]
    elif not isinstance(value, np.ndarray) and is_lazy(type(value)):
        value = computed(value)
    return np.asarray(value)


def _culprit(value: Any) -> str:
    """What an error shows of a value: its first cell that is no number, or else its repr."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "U" and value.ndim == 1:
        for row, cell in enumerate(value.tolist(), start=1):
            try:
                float(cell)
            except ValueError:
                return f"{shorten(cell, 40)!r} (row {row})"
    return shorten(repr(value), 60)


def as_number(value: Any, what: str) -> float:
    array = as_numbers(value, what)
    if array.ndim or np.isnan(array):
        raise ModelError(f"{what} must be one number, not {shorten(repr(value), 60)}.")
    return float(array)


def blocks(count: int, size: int) -> Iterator[slice]:
    """Slices that cover range(count), so that temporaries stay small."""
    size = max(size, 1)
    return (slice(start, start + size) for start in range(0, count, size))


def running_sums(terms: Array) -> Array:
    """Cumulative sums down the first axis, right to rounding for any number of terms of one sign.

    Each term is split into a multiple of one power of 2, and a tiny rest. The multiples add
    exactly.
    """
    unit = 2.0 ** (np.frexp(np.abs(terms).sum(axis=0))[1] - 51.0)
    whole = np.round(terms / unit) * unit
    return np.asarray(whole.cumsum(axis=0) + (terms - whole).cumsum(axis=0))


def common_shape(arrays: Iterable[Array]) -> tuple[int, ...]:
    """The shape to which they broadcast. Mostly they are alike, which numpy is slow to see."""
    shapes = {each.shape for each in arrays}
    return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)


def has_nan(values: Array) -> bool:
    """Whether any value is NaN, in one pass and with no temporary array."""
    return math.isnan(values.min(initial=0.0))


def ranks(edges: Array, x: Array) -> Array:
    """How many of the sorted `edges` are at or below each x. For NaN, none or all."""
    if edges.size > _MOST_EDGES_TO_COUNT or x.size < _POINTS_PER_EDGE * edges.size:
        return edges.searchsorted(x, side="right")
    count = np.zeros(x.shape, np.int8)  # unlike a binary search, counting has no branch to guess
    for edge in edges:
        count += (x >= edge).view(np.int8)
    return count.astype(np.intp)


def at_distinct(f: Function, x: Array) -> Array:
    """f(x), with each distinct x computed once."""
    distinct, back = np.unique(x, return_inverse=True)
    return np.asarray(f(distinct)[back])


def with_fallback(values: Array, fallback: Function, x: Array) -> Array:
    """The values at x, with any that are missing put in from the fallback, in place."""
    if has_nan(values):
        missing = np.flatnonzero(np.isnan(values))
        values[missing] = fallback(x[missing])
    return values


def log_sum(logs: Array, axis: int = -1) -> Array:
    """log(sum(exp(logs))). A complex logarithm carries a sign or a phase."""
    peak = logs.real.max(axis=axis, keepdims=True, initial=-np.inf)
    peak = np.where(np.isfinite(peak), peak, 0.0)
    return np.asarray(np.log(np.exp(logs - peak).sum(axis=axis)) + peak.squeeze(axis))


def log_sum_by(groups: Array, logs: Array, count: int) -> Array:
    """`log_sum` within each of `count` groups."""
    peak = np.full(count, -np.inf)
    np.maximum.at(peak, groups, logs.real)
    unit = np.where(np.isfinite(peak), peak, 0.0)
    total = np.zeros(count, logs.dtype)
    np.add.at(total, groups, np.exp(logs - unit[groups]))
    return np.where(peak == np.inf, np.inf, np.log(total) + unit)


def log_add(first: Array, second: Array) -> Array:
    return log_sum(np.stack(np.broadcast_arrays(first, second)), axis=0)


def log_complement(logs: Array) -> Array:
    """log(1 - exp(logs)), accurate at both ends."""
    logs = np.minimum(logs, 0.0)
    return np.where(logs > LOG_HALF, np.log(-np.expm1(logs)), np.log1p(-np.exp(logs)))


def signed_log(values: Array) -> Array:
    """The complex logarithm, whose imaginary part carries a value's sign or phase."""
    return np.asarray(np.log(np.asarray(values, complex)))


def places(groups: Array) -> Array:
    """Each item's place in its group, from 0. `groups` must be sorted."""
    return np.arange(groups.size) - np.searchsorted(groups, groups)


def as_rows(rows: Array, values: Array, count: int) -> Array:
    """A matrix with each value in its row, and -inf in the spare places. `rows` must be sorted."""
    column = places(rows)
    matrix = np.full((count, column.max(initial=-1) + 1), -np.inf)
    matrix[rows, column] = values
    return matrix
