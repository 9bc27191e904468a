"""Tables in delimited text."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mixloom import Table
from mixloom.kit import Array, ModelError, declares_fields, decode


def _column_names(path: Path) -> list[str]:
    return _header(path, _rows(path))


@declares_fields(_column_names)
def read_table(path: Path | str) -> Table:
    """Read a CSV file with a header row. Commas, semicolons or tabs separate the cells.

    A column of numbers becomes numbers, and any other column stays text.

    Args:
        path: The file; in a workflow, relative to the workflow file.
    """
    path = Path(path)
    rows = _rows(path)
    names = _header(path, rows)
    body = []
    for line, cells in rows:
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise ModelError(f"{path.name}:{line}: {len(cells)} cells under {len(names)} headings.")
        body.append(cells)
    if not body:
        raise ModelError(f"{path.name} has a header but no rows.")
    return Table({name: _column([row[i] for row in body]) for i, name in enumerate(names)})


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    try:
        text = decode(path.read_bytes())
    except OSError as error:
        raise ModelError(f"{path}: cannot be read: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise ModelError(f"{path.name}:{line}: not UTF-8 text. Save it as CSV UTF-8.") from None
    first = next((line for line in io.StringIO(text, newline=None) if line.strip()), "")
    delimiter = max(",;\t", key=lambda each: len(next(csv.reader([first], delimiter=each), [])))
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ModelError(f"{path.name}:{reader.line_num}: {error}.") from None


def _header(path: Path, rows: Iterator[tuple[int, list[str]]]) -> list[str]:
    line, names = next(rows, (0, []))
    if not names:
        raise ModelError(f"{path.name} is empty.")
    while not names[-1]:
        names.pop()
    if repeated := [name for i, name in enumerate(names) if name in names[:i]]:
        raise ModelError(f"{path.name}:{line}: two columns are named {repeated[0]!r}.")
    return names


def _column(cells: list[str]) -> Array:
    if any("_" in cell for cell in cells):  # Python would read 1_2 as 12
        return np.array(cells)
    try:
        return np.array([float(cell) for cell in cells])
    except ValueError:
        return np.array(cells)
