"""Parquet, through polars or pyarrow: whichever is installed."""

import importlib
import json
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mixloom.kit import Array, LimitError, ModelError, shorten
from mixloom_plugins.tables.cells import Typed, cell_of
from mixloom_plugins.tables.columns import Columns, Options, without_layout
from mixloom_plugins.tables.compression import check_growth
from mixloom_plugins.tables.layout import Layout
from mixloom_plugins.tables.records import holds_floats

_PANDAS_INDEX = "__index_level_0__"
_RANGE_INDEX = re.compile(rb'"index_columns": ?\[(\{"kind": ?"range".*?"step": ?-?\d+\})')
_CELL_SIZE = 8  # bytes

_Stored = dict[str, Array | list[Any]]
"""Each column as an array if it has plain numbers only, or else as Python's values."""


def read_parquet(path: Path, options: Options) -> Columns:
    stored = _stored_columns(path)
    stored = _counting_index(path, stored) | stored
    if not stored:
        raise ModelError(f"{path.name} is empty.")
    if "row_name" not in stored:
        stored = {"row_name" if name == _PANDAS_INDEX else name: x for name, x in stored.items()}
    names = [name or f"column{i}" for i, name in enumerate(stored, start=1)]
    as_text = Layout(names, [], 0).positions_of(options.text_columns)
    cells = [_cells(column, i in as_text) for i, column in enumerate(stored.values())]
    kinds = ({*map(type, x)} - {type(None)} if isinstance(x, list) else () for x in stored.values())
    texts = [name for name, kind in zip(names, kinds, strict=True) if kind == {str}]
    options = options._replace(text=[*options.text_columns, *texts])
    return without_layout(names, cells, list(map(_are_numbers, cells)), path.name, options)


def _counting_index(path: Path, stored: _Stored) -> _Stored:
    """pandas stores an index of evenly spaced whole numbers only as a note in the file's footer."""
    with path.open("rb") as file:
        file.seek(-8, os.SEEK_END)
        file.seek(-8 - int.from_bytes(file.read(4), "little"), os.SEEK_END)
        note = _RANGE_INDEX.search(file.read())
    with suppress(ValueError, LookupError, TypeError, StopIteration):
        index = json.loads(note[1]) if note else {}
        numbers = range(index["start"], index["stop"], index["step"])
        says_more = index["name"] is not None or numbers != range(len(numbers))
        if says_more and len(numbers) == len(next(iter(stored.values()))):
            return {str(index["name"] or _PANDAS_INDEX): np.array(numbers)}
    return {}


def _cells(column: Array | list[Any], as_text: bool) -> Array | Sequence[str]:
    if isinstance(column, np.ndarray):
        if not as_text and (column.dtype.kind == "f" or holds_floats(column)):
            return column.astype(float)
        column = column.tolist()
    return [cell_of(float(cell) if isinstance(cell, Decimal) else cell) for cell in column]


def _are_numbers(cells: Array | Sequence[str]) -> bool:
    """The file knows its types, so text such as 007 stays text."""
    return isinstance(cells, np.ndarray) or any(isinstance(cell, Typed) for cell in cells)


def _stored_columns(path: Path) -> _Stored:
    for name, read in _READERS.items():
        try:
            library = importlib.import_module(name)
        except ImportError:
            continue
        # A panic in polars is no Exception.
        panic = getattr(getattr(library, "exceptions", None), "PanicException", Exception)
        try:
            with path.open("rb") as file:
                return read(library, file, lambda cells: check_growth(path, cells * _CELL_SIZE))
        except LimitError:
            raise
        except (Exception, panic) as error:
            cause = shorten(str(error).partition("\n")[0], 120).rstrip(".")
            raise ModelError(
                f"{path.name} is a Parquet file that cannot be read: {cause}."
            ) from None
    raise ModelError(f"{path.name} is a Parquet file. To read it, install polars or pyarrow.")


def _by_polars(polars: Any, file: BinaryIO, check_count: Callable[[int], None]) -> _Stored:
    lazy = polars.scan_parquet(file.read())
    check_count(lazy.select(polars.len()).collect().item() * len(lazy.collect_schema()))
    return {
        each.name: each.to_numpy()
        if each.dtype.is_float() or (each.dtype.is_integer() and not each.null_count())
        else each.to_list()
        for each in lazy.collect().get_columns()
    }


def _by_pyarrow(parquet: Any, file: BinaryIO, check_count: Callable[[int], None]) -> _Stored:
    types, opened = importlib.import_module("pyarrow.types"), parquet.ParquetFile(file)
    check_count(opened.metadata.num_rows * opened.metadata.num_columns)
    table = opened.read()
    if len(set(table.column_names)) < table.num_columns:
        raise ValueError("two columns have the same name")
    return {
        name: each.to_numpy()
        if types.is_floating(each.type) or (types.is_integer(each.type) and not each.null_count)
        else each.to_pylist()
        for name, each in zip(table.column_names, table.columns, strict=True)
    }


_READERS = {"polars": _by_polars, "pyarrow.parquet": _by_pyarrow}
