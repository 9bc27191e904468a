"""Comparisons, the masks that they give, and picking items by masks and lists."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from mixloom.datatypes.frames import as_plain, library_of
from mixloom.datatypes.table import Table, row_count
from mixloom.datatypes.truths import matches_text
from mixloom.distributions.basic.components import Components
from mixloom.distributions.core.symbols import Sketch, Symbol
from mixloom.errors import ExpressionError
from mixloom.expressions.functions import check_pairing, is_symbolic, is_traced
from mixloom.expressions.values import describe, field, whole_number
from mixloom.numerics.arrays import Array, FlawedColumn, as_numbers

COMPARISONS: dict[type, tuple[str, Callable[[Array, Array], Any]]] = {
    ast.Eq: ("==", np.equal),
    ast.NotEq: ("!=", np.not_equal),
    ast.Lt: ("<", np.less),
    ast.LtE: ("<=", np.less_equal),
    ast.Gt: (">", np.greater),
    ast.GtE: (">=", np.greater_equal),
}


def is_text(value: Any) -> bool:
    if isinstance(value := as_plain(value), list):
        return bool(value) and all(isinstance(item, str) for item in value)
    return isinstance(value, str) or (isinstance(value, np.ndarray) and value.dtype.kind == "U")


def alike(name: str, first: Any, second: Any) -> list[Array]:
    """Two operands as arrays that pair up: both of text, or else both of numbers."""
    if is_text(first) and is_text(second):
        arrays = [np.asarray(first, str), np.asarray(second, str)]
    else:
        what = f"unless both are text, the two sides of {name}"
        arrays = [as_numbers(first, what), as_numbers(second, what)]
    check_pairing(name, arrays)
    return arrays


def compared(operator: ast.cmpop, left: Any, right: Any) -> Any:
    name, compare = COMPARISONS[type(operator)]
    if hasattr(type(left), "cdf") or hasattr(type(right), "cdf"):
        raise ExpressionError(f"{name} cannot compare a law. For a probability, ask for sf or cdf.")
    if is_symbolic(left) or is_symbolic(right):
        return compare(left, right)
    if name in ("==", "!=") and is_text(left) != is_text(right):
        text, column = map(as_plain, (left, right) if is_text(left) else (right, left))
        if isinstance(column, np.ndarray):
            check_pairing(name, [column, np.asarray(text)])
        if (matches := matches_text(column, text)) is not None:
            return (matches if name == "==" else ~matches)[()]
    return compare(*alike(name, left, right))


def as_mask(name: str, value: Any) -> Any:
    if is_traced(value):
        return value
    if (mask := np.asarray(value)).dtype != bool:
        raise ExpressionError(
            f"{name} takes conditions, not {describe(value)}. Put each comparison in brackets, "
            "as in (x > 0) & (x < 9)."
        )
    return mask


def joined(name: str, left: Any, right: Any) -> Any:
    """By & or |."""
    masks = [as_mask(name, left), as_mask(name, right)]
    if not any(map(is_symbolic, masks)):
        check_pairing(name, masks)
    return masks[0] & masks[1] if name == "&" else masks[0] | masks[1]


def length(value: Any) -> int:
    """Of a list; or the rows of a table."""
    if isinstance(value, Table):
        return row_count(value)
    is_array = isinstance(as_plain(value), np.ndarray) and np.ndim(value)
    if not (is_array or isinstance(value, list | tuple | Components) or library_of(type(value))):
        raise ExpressionError(f"{describe(value)} is not a list or a table, so it has no items.")
    return len(value)


def selected(owner: Any, index: Any) -> Any:
    """owner[index], for a name, names, a position, positions, a slice or a mask."""
    if isinstance(owner, Sketch):
        return _item_of_a_sketch(owner, index)
    if isinstance(index, str) and hasattr(type(owner), "loc") and not library_of(type(owner)):
        return field(owner.to_dict(), index)  # a series of pandas, by its labels
    if isinstance(index, str) and hasattr(type(owner), "by_label"):
        return owner.by_label(index)
    owner, index = as_plain(owner), as_plain(index)
    if isinstance(index, str):
        return field(owner, index)
    if is_text(index) and library_of(type(owner)) and set(index) <= set(owner.columns):
        return owner[list(index)]
    if is_text(index):
        return Table({name: field(owner, name) for name in index})
    rows = _positions(index, length(owner))
    if isinstance(owner, Table):
        columns = {name: selected(column, index) for name, column in owner.items()}
        return columns if isinstance(rows, int) else Table(columns)
    if library := library_of(type(owner)):
        rows = np.atleast_1d(np.arange(len(owner))[rows])
        return owner.iloc[rows] if library == "pandas" else owner[rows]
    if isinstance(owner, FlawedColumn):
        return _part_of_flawed(owner, rows)
    if isinstance(rows, np.ndarray) and not isinstance(owner, np.ndarray | Components):
        return [owner[row] for row in rows.tolist()]
    return owner[rows]


def _item_of_a_sketch(laws: Sketch, index: Any) -> Any:
    if not laws.length:
        raise ExpressionError("a single law has no items.")
    if isinstance(index, Symbol):
        return laws.item_at(index)
    return laws.item_at(_within(whole_number(index), laws.length) % laws.length)


def _positions(index: Any, count: int) -> int | slice | Array:
    if isinstance(index, slice):
        if index.step == 0:
            raise ExpressionError("a slice cannot go in steps of 0.")
        return index
    if not isinstance(index, list | np.ndarray) or np.ndim(index) == 0:
        return _within(whole_number(index), count)
    if np.ndim(index) > 1:
        raise ExpressionError("an index must be a flat list.")
    if np.asarray(index).dtype == bool:
        if len(index) != count:
            raise ExpressionError(f"a mask of {len(index)} cannot pick from {count} items.")
        return np.flatnonzero(index)
    rows = as_numbers(index, "the positions in an index")
    if rows.size == count > 2 and np.isin(rows, (0, 1)).all():
        raise ExpressionError("an index of 0s and 1s counts as positions. For a mask, add == 1.")
    for suspect in (*rows[rows != np.round(rows)][:1], *np.sort(rows)[[0, -1] * bool(rows.size)]):
        _within(whole_number(suspect), count)
    return rows.astype(int)


def _within(position: int, count: int) -> int:
    if not -count <= position < count:
        raise ExpressionError(f"no item {position} in a list of {count}; count from 0.")
    return position


def _part_of_flawed(column: FlawedColumn, rows: int | slice | Array) -> Any:
    """It is sound if the bad cells are not among those picked."""
    part = np.asarray(np.asarray(column)[rows])
    has_labels = part.dtype.kind == "U"
    if not (part.ndim if has_labels else np.isnan(part).any()):
        return part[()]
    flawed = part.view(FlawedColumn)
    flawed.flaw = column.flaw
    return flawed
