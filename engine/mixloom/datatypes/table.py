"""Named columns of equal length."""

import html
import importlib
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NoReturn

import numpy as np

from mixloom.datatypes.digits import USUAL_DIGITS, column_text
from mixloom.datatypes.storage import storable
from mixloom.datatypes.truths import FlawedTruthColumn, TruthColumn, holds_truths
from mixloom.errors import ModelError, suggest
from mixloom.numerics.arrays import Array, CategoricalColumn, FlawedColumn, unmasked
from mixloom.numerics.lazy import computed


class MissingColumnError(ModelError, KeyError, AttributeError):
    def __str__(self) -> str:
        return str(self.args[0])


@storable("table")
class Table(dict[str, Array]):
    """A dict from column names to arrays, which cannot be changed. `table.se` is `table["se"]`.

    Letter case and spaces in a name matter only if they tell two columns apart.

    Args:
        columns: Lists of one length by name, or a data frame.
        flaws: For any column that cannot be used as numbers, the reason.

    Example:
        >>> table = ml.Table({"Study": ["A", "B"], "se": [0.1, 0.3]})
        >>> table.study[table.se < 0.2].tolist()
        ['A']
    """

    def __init__(self, columns: Mapping[str, Any], flaws: Mapping[str, str] | None = None) -> None:
        columns = _by_name(computed(columns))
        self._columns = {str(name): _plain(column) for name, column in columns.items()}
        flawed = {str(k): v.flaw for k, v in columns.items() if isinstance(v, FlawedColumn)}
        self._flaws = {name: flaw for name, flaw in flawed.items() if flaw} | dict(flaws or {})
        shapes = {column.shape for column in self._columns.values()}
        if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes):
            raise ModelError("a table's columns must be lists of one length.")
        marked = {k: _marked(v, self._flaws.get(k)) for k, v in self._columns.items()}
        marked |= {str(k): v for k, v in columns.items() if isinstance(v, CategoricalColumn)}
        super().__init__(marked)

    def __getitem__(self, name: str) -> Array:
        if (found := matching_name(name, self._columns)) is None:
            raise MissingColumnError(f"no column {name!r}.{suggest(str(name), self._columns)}")
        return super().__getitem__(found)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and matching_name(name, self._columns) is not None

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def _refuse(self, *_: Any) -> NoReturn:
        raise TypeError(
            "a table cannot be changed. Make a new one: Table({**table, name: column})."
        )

    __setitem__ = __delitem__ = __ior__ = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._columns, self._flaws)

    def to_pandas(self) -> Any:
        """The same columns as a data frame of pandas."""
        return importlib.import_module("pandas").DataFrame(self._columns)

    def to_polars(self) -> Any:
        """The same columns as a data frame of polars."""
        return importlib.import_module("polars").DataFrame(self._columns)

    def _repr_html_(self) -> str:
        rows = [("th", list(self)), *(("td", row) for row in readable(self, 30))]
        sides = ["right" if is_numeric(column) else "left" for column in self.values()]
        lines = (
            "".join(
                f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            for tag, row in rows
        )
        return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, Table) and list(self) == list(other)):
            return False
        return all(
            np.array_equal(column, other[name], equal_nan=column.dtype.kind == "f")
            for name, column in self.items()
        )

    def __repr__(self) -> str:
        lines = [list(self), *preview(self, 20)]
        widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)

    def _state(self) -> dict[str, Any]:
        return {"columns": self._columns, **({"flaws": self._flaws} if self._flaws else {})}


def _by_name(columns: Any) -> Any:
    if hasattr(columns, "get_columns"):  # a frame of polars
        return {column.name: column for column in columns.get_columns()}
    if not hasattr(columns, "items"):
        raise ModelError(f"a table needs columns by name, not a {type(columns).__name__}.")
    return columns


def _column_named(name: str) -> property:
    return property(lambda table: table[name])


for _name in ("clear", "copy", "fromkeys", "pop", "popitem", "setdefault", "update"):
    setattr(Table, _name, _column_named(_name))  # `table.pop` is a column, and no dict's method


def _marked(column: Array, flaw: str | None) -> Array:
    if flaw is None:
        return column.view(TruthColumn) if column.dtype == bool else column
    marked = column.view(FlawedTruthColumn if holds_truths(column) else FlawedColumn)
    marked.flaw = flaw
    return marked


def _plain(column: Any) -> Array:
    array = unmasked(column)
    return np.array(array.tolist()) if array.dtype.kind in "OT" else array


def matching_name(name: str, known: Collection[str]) -> str | None:
    """The name itself, or the only one that differs from it just in case, spaces or a first #."""
    if name in known:
        return name
    found = [each for each in known if _folded(str(each)) == _folded(str(name))]
    return found[0] if len(found) == 1 else None


def _folded(name: str) -> list[str]:
    return name.casefold().lstrip("#").replace("_", " ").split()


def side_by_side(
    columns: Iterable[tuple[str, Array]], taken: Mapping[str, Any], whose: str
) -> dict[str, Array]:
    """Columns whose names may clash, with each other or with those `taken`. None is lost.

    A taken name stays with its column, `whose` it is, and any other with the last that has it.
    One that gives way is renamed. Unless the two are equal, a warning says so.
    """
    found: dict[str, Array] = {}
    for name, column in columns:
        if name not in taken and name not in found:
            found[name] = column
            continue
        holder = taken.get(name, column)
        if name not in taken:
            column, found[name] = found[name], column
        other = f"{name}_value"
        while other in found or other in taken:
            other += "_"
        found[other] = column
        if not are_alike(column, holder):
            first = f"the one {whose}" if name in taken else "the later one"
            warnings.warn(
                f"two columns are called {name}. That name now means {first}, and the other is "
                f"{other}. Rename one.",
                stacklevel=1,
            )
    return found


def are_alike(first: Any, second: Any) -> bool:
    """Whether two columns, or a column and one value for all its rows, are equal."""
    try:
        one, other = np.broadcast_arrays(first, second)
        return bool(np.all((one == other) | ((one != one) & (other != other))))
    except (ValueError, TypeError):
        return False


def row_count(table: Table) -> int:
    return len(next(iter(table.values()), ()))


def preview(table: Table, most: int) -> list[list[str]]:
    """The first rows as text, and a row of dots if there are more."""
    columns = [[cell_text(cell) for cell in column[:most].tolist()] for column in table.values()]
    rows = [list(row) for row in zip(*columns, strict=True)]
    return rows if row_count(table) <= most else [*rows, ["..."] * len(table)]


def is_numeric(column: Array) -> bool:
    return column.dtype.kind in "iufc"


def readable(table: Table, most: int, digits: int = USUAL_DIGITS) -> list[list[str]]:
    """As `preview`, but the numbers of a column, and of an interval, share their decimals."""
    columns = {name: column[:most] for name, column in table.items()}
    texts = {name: column_text(column, digits) for name, column in columns.items()}
    for names in _estimates_and_intervals(table):
        joined = np.concatenate([columns[name] for name in names])
        width = np.abs(columns[names[-1]] - columns[names[-2]])
        parts = np.split(np.array(column_text(joined, digits, width), object), len(names))
        texts |= {name: part.tolist() for name, part in zip(names, parts, strict=True)}
    rows = [list(row) for row in zip(*texts.values(), strict=True)]
    return rows if row_count(table) <= most else [*rows, ["..."] * len(table)]


def _estimates_and_intervals(table: Table) -> Iterator[list[str]]:
    """Columns such as mu_median, mu_lower and mu_upper. The interval's ends come last."""
    floats = [name for name, column in table.items() if column.dtype.kind == "f"]
    for prefix in (name.removesuffix("lower") for name in floats if name.endswith("lower")):
        ends = ("mode", "median", "mean", "sd", "lower", "upper")
        names = [prefix + end for end in ends if prefix + end in floats]
        if len(names) > 2 and names[-1] == prefix + "upper":
            yield names


def cell_text(cell: object) -> str:
    return f"{cell:.6g}" if isinstance(cell, float | complex) else str(cell)
