"""The step `typeset`: a table or some numbers, as a paper quotes them."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal

import numpy as np
from annotated_types import Interval

from mixloom import Table
from mixloom.kit import (
    Array,
    LimitError,
    Markup,
    ModelError,
    column_text,
    fields_of,
    matching_name,
    suggest,
    without_pandas,
)
from mixloom_plugins.tables.typesetting import latex, markdown
from mixloom_plugins.tables.typesetting.sheet import Column, Words

_MOST_CELLS = 100_000  # hundreds of pages
_PLAIN_SIZES = 1e-4, 1e9  # beyond them, a power of ten is easier to read
_Decimals = Annotated[int, Interval(ge=0, le=15)]


def typeset(
    of: Any,
    digits: Annotated[int, Interval(ge=1, le=15)] = 3,
    format: Literal["latex", "markdown"] = "latex",
    *,
    columns: list[str] | None = None,
    headings: list[str] | None = None,
    decimals: _Decimals | dict[str, _Decimals] | None = None,
    caption: str | None = None,
    label: str | None = None,
    prefix: str = "",
    math: bool = False,
) -> Markup:
    r"""A table or named numbers, as a file of LaTeX or Markdown.

    In LaTeX a table needs the package booktabs, and a mapping becomes a macro for each of its
    values. All text is escaped, so that it prints as it is.

    Args:
        of: A table; or a mapping from names to numbers and text, such as a step's result.
        digits: Significant digits. The numbers of a column share their decimals.
        format: Of the file.
        columns: Those to show, in order. By default, all.
        headings: One for each column, in place of its name.
        decimals: In place of `digits`: for all but the counts, or for the names that it maps.
        caption: Makes the table a float, with this above it.
        label: Of that float, for `\ref`.
        prefix: Starts the name of each macro.
        math: Whether `$...$` in the headings and the caption is mathematics. Cells stay plain.

    Example:
        >>> print(ml.typeset({"risk": 0.012345}, digits=2).text.strip())
        \newcommand{\risk}{0.012}
    """
    writer = latex if format == "latex" else markdown
    if (
        hasattr(type(of), "reset_index")
        and of.index.names == [None]
        and of.index.dtype.kind in "iu"
    ):
        of = of.reset_index(drop=True)  # the numbers of the rows before sorting or filtering
    is_table = isinstance(of := without_pandas(of), Table)
    if (caption or label or headings) and not is_table:
        raise ModelError("only a table has headings, a caption and a label. `collect` makes one.")
    values = dict(of) if is_table else dict(_named_values(of, ""))
    if sum(each.size for each in values.values()) > _MOST_CELLS:
        raise LimitError(f"typeset takes at most {_MOST_CELLS:,} cells. Summarise them first.")
    names = [_found(name, values, "columns") for name in columns or values]
    if not names:
        raise ModelError("there is nothing to typeset.")
    if headings is not None and len(headings) != len(names):
        raise ModelError(f"there are {len(names)} columns, but {len(headings)} headings.")
    if isinstance(decimals, dict):
        places = {_found(name, values, "decimals"): count for name, count in decimals.items()}
    else:
        inexact = [k for k in names if not _is_a_count(values[k], is_table=is_table)]
        places = {} if decimals is None else dict.fromkeys(inexact, decimals)
    titles = [Words(x, math) for x in headings] if headings else [Words(x) for x in names]
    shown = [
        _column(title, values[name], digits, places.get(name))
        for title, name in zip(titles, names, strict=True)
    ]
    if not is_table:
        return Markup(format, writer.values(shown, prefix))
    return Markup(format, writer.table(shown, Words(caption, math) if caption else None, label))


def _named_values(value: Any, name: str) -> Iterator[tuple[str, Array]]:
    """A value inside another is named after both."""
    if hasattr(value, "cdf") and callable(value.cdf):
        raise ModelError(f"{name or 'of'} is a law. Ask it for a number, such as its .mean().")
    if not isinstance(value, Mapping) and (fields := fields_of(value)):
        value = {field: getattr(value, field) for field in fields}
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _named_values(item, f"{name}_{key}" if name else str(key))
        return
    if not name:
        raise ModelError("typeset takes a table or a mapping. Name this, as in `of: {total: ...}`.")
    try:
        cells = np.asarray(np.nan if value is None else without_pandas(value))
    except ValueError:
        cells = np.empty(0, object)
    if cells.dtype.kind not in "biufU" or cells.ndim > 1:
        raise ModelError(f"{name} is no number, text or list of them.")
    yield name, cells.reshape(-1)


def _found(name: str, values: Mapping[str, Array], where: str) -> str:
    if (found := matching_name(name, values)) is None:
        raise ModelError(f"{where}: there is no {name!r}.{suggest(name, values)}")
    return found


def _is_a_count(cells: Array, *, is_table: bool) -> bool:
    """A table keeps its counts as floats. A column of ones alone is rather a share."""
    if cells.dtype.kind != "f" or not is_table:
        return cells.dtype.kind != "f"
    finite = np.asarray(cells)[np.isfinite(cells)]
    return not (finite % 1).any() and set(finite.tolist()) not in ({0.0}, {1.0})


def _column(heading: Words, cells: Array, digits: int, decimals: int | None) -> Column:
    cells = np.asarray(cells)
    if cells.dtype.kind != "f":
        return Column(heading, column_text(cells), is_numeric=cells.dtype.kind in "iu")
    texts, sizes = np.array(column_text(cells, digits), object), np.abs(cells)
    is_finite = np.isfinite(cells)
    if decimals is not None:
        texts[is_finite] = [f"{cell:z.{decimals}f}" for cell in cells[is_finite]]
    elif any("e" in text for text in texts):  # only the extreme ones get a power of ten
        is_plain = (sizes == 0) | ((sizes >= _PLAIN_SIZES[0]) & (sizes < _PLAIN_SIZES[1]))
        texts[is_plain] = column_text(cells[is_plain], digits)
        has_power = np.array(["e" in text for text in texts])
        texts[has_power] = [f"{cell:.{digits - 1}e}" for cell in cells[has_power]]
    return Column(heading, texts.tolist(), is_numeric=True)
