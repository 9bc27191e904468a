"""The data frames of pandas and polars: as tables, and stored with their types and no pickle."""

import datetime
import importlib
import io
import itertools
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from mixloom.datatypes.storage import stands_in, storable
from mixloom.datatypes.table import Table
from mixloom.errors import ModelError, StorageError, warn_accuracy
from mixloom.numerics.arrays import CategoricalColumn
from mixloom.numerics.lazy import LAZY_CLASSES, computed

_LIBRARIES = ("pandas", "polars")
_MIDNIGHT = " 00:00:00"


def library_of(cls: Any) -> str | None:
    """Of a data frame's class."""
    for each in getattr(cls, "__mro__", ()):
        if each.__name__ == "DataFrame" and (top := each.__module__.split(".")[0]) in _LIBRARIES:
            return str(top)
    return None


def is_frame_or_series(annotation: Any) -> bool:
    """Whether it is the data frame or the series of one of the libraries."""
    if not isinstance(annotation, type) or annotation.__name__ not in ("DataFrame", "Series"):
        return False
    return annotation.__module__.split(".")[0] in _LIBRARIES


def as_frame_or_series(value: Any, kind: type) -> Any:
    if isinstance(value, kind):
        return value
    if kind.__name__ == "Series":
        return kind(np.asarray(as_plain(value)))
    library = library_of(kind)
    table = as_table(value) if library_of(type(value)) else value
    if not isinstance(table, Table | dict):
        raise ModelError(f"expected a table, not a {type(value).__name__}.")
    table = table if isinstance(table, Table) else Table(table)
    return table.to_pandas() if library == "pandas" else table.to_polars()


def as_lazy(value: Any, kind: type) -> Any:
    """A table or a column, as this lazy class of polars or Dask."""
    if isinstance(value, kind):
        return value
    value = computed(value)
    if kind.__name__ == "LazyFrame":
        return as_frame_or_series(value, _imported("polars").DataFrame).lazy()
    if kind.__name__ == "Array":
        return importlib.import_module("dask.array").from_array(np.asarray(value))
    pandas = _imported("pandas")
    eager = as_frame_or_series(
        value, pandas.DataFrame if kind.__name__ == "DataFrame" else pandas.Series
    )
    return importlib.import_module("dask.dataframe").from_pandas(eager, npartitions=1, sort=False)


def as_table(frame: Any) -> Table:
    """An index of labels becomes the first columns. Dates and other objects become text."""
    if library_of(type(frame)) == "polars":
        return Table({column.name: _as_array(column) for column in frame.get_columns()})
    index, columns = frame.index, {}
    counts_rows = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    if any(name is not None for name in index.names) or not counts_rows:
        for level, name in enumerate(index.names):
            label = f"index{level or ''}" if name is None else _label(name)
            label += "_index" * (label in map(_label, frame.columns))
            columns[label] = index.get_level_values(level)
    expected = len(columns) + frame.shape[1]
    columns |= {_label(name): column for name, column in frame.items()}
    if len(columns) < expected:
        raise ModelError("two columns of this data frame have the same name.")
    return Table({name: _as_array(column) for name, column in columns.items()})


def column_of(frame: Any, name: str) -> Any:
    """One that has missing values is refused where numbers are needed, as a table's is."""
    if name in frame.columns and re.search("date|time|categ|enum", str(frame[name].dtype), re.I):
        return frame[name]  # as text, it would lose its type
    table = as_table(frame[[name]] if name in frame.columns else frame)
    column = table[name]
    if column.dtype.kind != "f" or not (gaps := np.flatnonzero(np.isnan(column))).size:
        return column
    flaw = f"in row {gaps[0] + 1} of the column {name!r}, the value is missing."
    return Table({name: column}, {name: flaw})[name]


def as_plain(value: Any) -> Any:
    """A series as an array, and anything else as it is."""
    return (
        _as_array(value)
        if is_frame_or_series(type(value)) and not library_of(type(value))
        else value
    )


def with_categories(column: Any) -> Any:
    """A categorical column of either library as an array that knows it; anything else as it is."""
    kind = getattr(column, "dtype", None)
    if type(kind).__name__ not in ("CategoricalDtype", "Categorical", "Enum"):
        return column
    marked = _as_array(column).view(CategoricalColumn)
    is_listed = hasattr(listed := getattr(kind, "categories", None), "to_list")
    marked.categories = listed.to_list() if is_listed else []  # type: ignore[union-attr]
    return marked


def warn_of_unlike_orders(arguments: Mapping[str, Any]) -> None:
    """pandas pairs rows by their index, so its users may not expect them to pair by position."""
    named: dict[str, Any] = {}
    for name, value in arguments.items():
        if type(value) is dict:
            named |= {f"`{key}` in `{name}`": column for key, column in value.items()}
        else:
            named["the data" if name == "of" else f"`{name}`"] = value
    indexed = [
        (name, value.index)
        for name, value in named.items()
        if is_frame_or_series(type(value)) and hasattr(value, "index")
    ]
    for (name, index), (other, its_index) in itertools.pairwise(indexed):
        is_reordered = len(index) == len(its_index) and not index.equals(its_index)
        if is_reordered and index.isin(its_index).all():
            warn_accuracy(
                f"The rows of {name} and {other} have the same index in another order. "
                "They are paired by position, so sort them alike if the index should count."
            )


def without_pandas(value: Any) -> Any:
    """A frame of either library as a table, a series as an array, and anything else as it is."""
    value = computed(value)
    return as_table(value) if library_of(type(value)) else as_plain(value)


def _label(name: Any) -> str:
    return " ".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name)


@stands_in("pandas", "Index")
def _as_array(column: Any) -> Any:
    array = np.asarray(column.to_numpy())
    if array.dtype.kind in "biufc":
        return array
    missing = np.asarray(column.isna() if hasattr(column, "isna") else column.is_null())
    listed = column.to_list() if hasattr(column, "to_list") else list(column)
    cells = [None if gap else cell for cell, gap in zip(listed, missing, strict=True)]
    if all(isinstance(cell, int | float | np.number | None) for cell in cells):
        return np.array(cells, float)
    texts = ["" if cell is None else str(cell) for cell in cells]
    if array.dtype.kind == "M" and all(text.endswith(_MIDNIGHT) for text in texts if text):
        texts = [text.removesuffix(_MIDNIGHT) for text in texts]
    return np.array(texts, str)


@storable("series")
class _Series:
    """As a data frame of one column."""

    def __init__(self, series: Any) -> None:
        self._series = series

    def _state(self) -> dict[str, Any]:
        return {"frame": self._series.to_frame(), "name": self._series.name}

    @classmethod
    def _restore(cls, frame: Any, name: Any) -> Any:
        series = frame[frame.columns[0]]
        return series.rename(name) if library_of(type(frame)) == "pandas" else series


@storable("polars_frame")
class _PolarsFrame:
    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def _state(self) -> dict[str, Any]:
        if objects := [name for name, kind in self._frame.schema.items() if kind.is_object()]:
            raise StorageError(f"the column {objects[0]!r} holds objects, which cannot be stored.")
        written = io.BytesIO()
        self._frame.rechunk().write_ipc(written, compression="uncompressed")
        padded = written.getvalue() + bytes(-written.tell() % 8)
        return {"arrow": np.frombuffer(padded, "<i8"), "size": written.tell()}

    @classmethod
    def _restore(cls, arrow: Any, size: int) -> Any:
        data = np.asarray(arrow, "<i8").tobytes()[:size]
        return _imported("polars").read_ipc(io.BytesIO(data))


@storable("pandas_frame")
class _PandasFrame:
    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def _state(self) -> dict[str, Any]:
        frame = self._frame
        columns = [_packed(column, name) for name, column in frame.items()]
        return {
            "index": _packed_index(frame.index),
            "labels": _packed_index(frame.columns),
            "columns": columns,
        }

    @classmethod
    def _restore(cls, index: Any, labels: Any, columns: list[Any]) -> Any:
        rows = _unpacked_index(index)
        frame = _imported("pandas").DataFrame(
            dict(enumerate(map(_unpacked, columns))), range(len(rows))
        )
        frame.index, frame.columns = rows, _unpacked_index(labels)
        return frame


stands_in("pandas", "DataFrame")(_PandasFrame)
stands_in("polars", "DataFrame")(_PolarsFrame)
stands_in("pandas", "Series")(_Series)
stands_in("polars", "Series")(_Series)
for _library, _name in LAZY_CLASSES:
    stands_in(_library, _name)(computed)


def _imported(library: str) -> Any:
    try:
        return importlib.import_module(library)
    except ImportError:
        raise StorageError(f"this is a data frame of {library}, which is not installed.") from None


def _packed(column: Any, name: Any) -> dict[str, Any]:
    """Its type's name, and its values as arrays."""
    pandas = _imported("pandas")
    column, kind = pandas.Series(column.array, dtype=column.dtype), column.dtype
    if isinstance(kind, pandas.CategoricalDtype):
        levels, codes = _packed(kind.categories, name), column.cat.codes.to_numpy()
        return {"levels": levels, "values": codes, "ordered": bool(kind.ordered)}
    if isinstance(kind, pandas.IntervalDtype):
        ends = [_packed(end, name) for end in (column.array.left, column.array.right)]
        return {"ends": ends, "closed": kind.closed}
    if isinstance(kind, pandas.SparseDtype):
        return {"dense": _packed(column.sparse.to_dense(), name), "fill": kind.fill_value}
    if getattr(kind, "tz", None) is not None:
        utc = _packed(column.dt.tz_convert("UTC").dt.tz_localize(None), name)
        return {"utc": utc, "zone": _zone_name(column, name)}
    if type(kind).__name__ == "ArrowDtype" and kind.kind in "mM":
        raise StorageError(f"the column {name!r} has Arrow's times. Convert it with `astype`.")
    if isinstance(kind, pandas.PeriodDtype) or kind.kind in "mM":
        return {"dtype": str(kind), "ticks": column.array.asi8}
    if isinstance(kind, np.dtype) and kind.kind != "O":
        return {"dtype": str(kind), "values": column.to_numpy()}
    missing = column.isna().to_numpy()
    present = column[~missing].tolist()
    if present and all(type(cell).__name__ == "date" for cell in present):
        return {"dtype": "date", "values": np.array(present, str), "missing": missing}
    if not all(isinstance(cell, str | int | float | list | tuple | np.generic) for cell in present):
        raise StorageError(f"the column {name!r} holds objects, which cannot be stored.")
    alike = len(set(map(type, present))) == 1 and isinstance(present[0], str | float)
    return {
        "dtype": str(kind),
        "values": np.array(present) if alike else present,
        "missing": missing,
    }


def _zone_name(column: Any, name: Any) -> str:
    """A name that pandas reads back as a zone in which the column shows the same times."""
    zone = column.dtype.tz
    file = re.sub(r".*zoneinfo[/\\]", "", str(getattr(zone, "_filename", "")))
    offset = zone.utcoffset(None)
    fixed = "" if offset is None else datetime.timezone(offset).tzname(None)
    for spelt in filter(None, [f"dateutil/{file}" * bool(file), str(zone), fixed]):
        with suppress(Exception):  # each library of zones has errors of its own
            if column.dt.tz_convert(spelt).dt.tz_localize(None).equals(column.dt.tz_localize(None)):
                return spelt
    raise StorageError(f"the time zone of the column {name!r} has no name. Convert it to UTC.")


def _unpacked(packed: dict[str, Any]) -> Any:
    pandas = _imported("pandas")
    if "dense" in packed:
        dense = _unpacked(packed["dense"])
        return dense.astype(pandas.SparseDtype(dense.dtype, packed["fill"]))
    if "utc" in packed:
        return _unpacked(packed["utc"]).dt.tz_localize("UTC").dt.tz_convert(packed["zone"])
    if "levels" in packed:
        levels = pandas.Index(_unpacked(packed["levels"]))
        return pandas.Series(
            pandas.Categorical.from_codes(packed["values"], levels, packed["ordered"])
        )
    if "ends" in packed:
        ends = map(_unpacked, packed["ends"])
        return pandas.Series(pandas.arrays.IntervalArray.from_arrays(*ends, packed["closed"]))
    if "ticks" in packed:
        kind = pandas.api.types.pandas_dtype(packed["dtype"])
        if isinstance(kind, pandas.PeriodDtype):
            return pandas.Series(pandas.arrays.PeriodArray(packed["ticks"], dtype=kind))
        times = pandas.Series(packed["ticks"].view(getattr(kind, "base", kind)))
        return times.dt.tz_localize("UTC").dt.tz_convert(kind.tz) if hasattr(kind, "tz") else times
    if "missing" not in packed:
        return pandas.Series(packed["values"], dtype=packed["dtype"])
    is_date, values = packed["dtype"] == "date", packed["values"]
    if isinstance(values, np.ndarray):
        values = (values.astype("datetime64[D]") if is_date else values).tolist()
    present = iter(values)
    cells = [None if gap else next(present) for gap in packed["missing"]]
    return pandas.Series(cells, dtype=object if is_date else packed["dtype"])


def _packed_index(index: Any) -> dict[str, Any]:
    if isinstance(index, _imported("pandas").RangeIndex):
        return {"names": list(index.names), "range": [index.start, index.stop, index.step]}
    levels = [_packed(index.get_level_values(k), "of the index") for k in range(index.nlevels)]
    packed = {"names": list(index.names), "levels": levels}
    if getattr(index, "freq", None) is not None and index.dtype.kind in "mM":
        with suppress(ValueError):  # a calendar of the user's own has no name
            if _imported("pandas").tseries.frequencies.to_offset(index.freqstr) == index.freq:
                packed["freq"] = index.freqstr
    return packed


def _unpacked_index(packed: dict[str, Any]) -> Any:
    pandas, names = _imported("pandas"), packed["names"]
    if "range" in packed:
        return pandas.RangeIndex(*packed["range"], name=names[0])
    levels = [_unpacked(level) for level in packed["levels"]]
    if len(levels) > 1:
        return pandas.MultiIndex.from_arrays(levels, names=names)
    index = pandas.Index(levels[0], name=names[0], dtype=levels[0].dtype)
    return type(index)(index, freq=packed["freq"]) if "freq" in packed else index
