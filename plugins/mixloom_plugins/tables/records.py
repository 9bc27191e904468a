"""Formats whose columns need no layout: JSON, JSON Lines and .npy."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

import mixloom
from mixloom import Table
from mixloom.kit import Array, ModelError, parsed_json
from mixloom_plugins.tables.cells import cell_of
from mixloom_plugins.tables.columns import Columns, Options, without_layout
from mixloom_plugins.tables.layout import HEAD, is_numeric


def npy_columns(path: Path) -> dict[str, Any]:
    array = mixloom.load(path)
    if not array.size:
        raise ModelError(f"{path.name} is empty.")
    if array.dtype.names:
        return {name: np.atleast_1d(array[name]) for name in array.dtype.names}
    if array.ndim not in (1, 2):
        raise ModelError(f"{path.name} has {array.ndim} dimensions, and a table has 1 or 2.")
    return _numbered(array.reshape(len(array), -1).T)


def json_columns(path: Path) -> dict[str, Any]:
    """An object of columns, a list of records, a list of rows or values, or a saved table."""
    data = parsed_json(path)
    is_saved = isinstance(data, dict) and data.get("format") == "mixloom"
    if is_saved and isinstance(saved := mixloom.load(path), Table):
        return dict(saved)
    match data:  # two of the ways in which pandas writes a data frame
        case {"columns": [*names], "data": [*rows]} if _are_rows(rows, len(names)):
            labels = data.get("index", [])
            if len(set(map(str, names))) < len(names):
                raise ModelError(f"{path.name}: two columns have the same name. Rename one.")
            data = {str(name): [row[k] for row in rows] for k, name in enumerate(names)}
            if any(isinstance(label, str) for label in labels):
                data = {"row_name": labels} | data
        case {"schema": {"fields": _}, "data": [*rows]}:
            data = rows
    if isinstance(data, dict) and all(isinstance(each, list | dict) for each in data.values()):
        return _aligned(data, path.name)
    if not isinstance(data, list):
        raise ModelError(f"{path.name} must hold an object of columns, or a list of rows.")
    if all(isinstance(row, dict) for row in data):
        return {
            name: [row.get(name) for row in data]
            for name in dict.fromkeys(k for row in data for k in row)
        }
    if isinstance(data[0], list) and _are_rows(data, len(data[0])):
        return _numbered(map(list, zip(*data, strict=True)))
    return _numbered([data])


def _are_rows(rows: list[Any], width: int) -> bool:
    return all(isinstance(row, list) and len(row) == width for row in rows)


def _aligned(columns: dict[str, Any], file: str) -> dict[str, Any]:
    """Columns that are objects are paired by their keys. A list's keys are 0, 1, 2 and so on."""
    if not any(isinstance(each, dict) for each in columns.values()):
        return columns
    keyed = {
        name: each if isinstance(each, dict) else {str(k): cell for k, cell in enumerate(each)}
        for name, each in columns.items()
    }
    rows = dict.fromkeys(key for each in keyed.values() for key in each)
    if rows.keys() == (counted := dict.fromkeys(map(str, range(len(rows))))).keys():
        rows = counted
    if rows and not set(rows).intersection(*keyed.values()):
        raise ModelError(f"{file}: its columns are keyed by row, but have no key in common.")
    return {name: [each.get(key) for key in rows] for name, each in keyed.items()}


def _numbered(columns: Iterable[Any]) -> dict[str, Any]:
    return {f"column{i}": column for i, column in enumerate(columns, start=1)}


def holds_floats(array: Array) -> bool:
    """Whether every value is there, and a float can hold it."""
    if array.dtype.kind in "iu":
        return bool(np.abs(array).max(initial=0) <= 2**53)
    return array.dtype.kind == "f" and not np.isnan(array).any()


def _as_list(column: Any) -> Any:
    """Dates and durations become text, and not counts of their unit."""
    if not isinstance(column, np.ndarray):
        return column
    return (column.astype(str) if column.dtype.kind in "mM" else column).tolist()


def named_columns(data: dict[str, Any], file: str, options: Options) -> Columns:
    """Columns that need no layout. Any that is not plainly numbers goes the way of text."""
    if len({len(column) for column in data.values()}) != 1:
        raise ModelError(f"{file} must have columns, all of one length.")
    names = [name.strip() for name in data]
    if len(set(names)) < len(names):
        raise ModelError(f"{file}: two columns have the same name. Rename one.")
    are_floats = (
        isinstance(each, np.ndarray) and each.ndim == 1 and holds_floats(each)
        for each in data.values()
    )
    if all(are_floats) and not options.text:
        arrays = [each.astype(float) for each in data.values()]
        return without_layout(names, arrays, [True] * len(names), file, options)
    cells = [list(map(cell_of, _as_list(each))) for each in data.values()]
    return without_layout(names, cells, [is_numeric(x[:HEAD]) for x in cells], file, options)
