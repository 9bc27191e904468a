"""A sheet of a workbook, as rows of cells."""

import posixpath
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mixloom.kit import ModelError, suggest
from mixloom_plugins.tables.cells import Unknown, cell_of
from mixloom_plugins.tables.columns import Columns, Options
from mixloom_plugins.tables.layout import HEAD, Row, find_layout

_ERROR_OR_FORMULA = re.compile(rb"""t=["']e["']|<(\w+:)?f[\s>/]""")
_NEVER_COMPUTED = Unknown("its formula has no saved result; open the workbook and save it")


def read_workbook(path: Path, options: Options) -> Columns:
    sheet, grid = _grid(path, options.sheet)
    cells = {
        (line, place): cell_of(value)
        for line, row in enumerate(grid, start=1)
        for place, value in enumerate(row)
        if value != ""
    }
    unknown = _unknown_cells(path, sheet)
    cells |= unknown or {}
    width = max((place + 1 for _, place in cells), default=0)
    lines = sorted({line for (line, _), cell in cells.items() if cell})
    rows = [(line, [cells.get((line, place), "") for place in range(width)]) for line in lines]
    columns = Columns(find_layout(rows[:HEAD], path.name, options.header), path.name, options)
    body = [row for row in rows if row[0] > columns.layout.last_header_line]
    if unknown is None:
        _warn_of_gaps(body, len(grid), path.name)
    columns.add_rows(body)
    return columns


def _grid(path: Path, sheet: str | None) -> tuple[str, list[list[Any]]]:
    import python_calamine as calamine

    # From 0.12 on, calamine warns unless it is told whether merged cells are wanted.
    is_recent = hasattr(calamine, "MergedCellsNotLoaded")
    options: dict[str, Any] = {"load_merged_cells": False} if is_recent else {}
    try:
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)

        def opened(name: str) -> calamine.CalamineSheet:
            return book.get_sheet_by_name(name, **options)

        filled = [name for name in book.sheet_names if sheet or opened(name).height]
        if sheet is None and len(filled) > 1:
            raise ModelError(
                f"{path.name} has the sheets {', '.join(filled)}. Give the option `sheet`."
            )
        if sheet is not None and sheet not in filled:
            raise ModelError(f"{path.name} has no sheet {sheet!r}.{suggest(sheet, filled)}")
        if not filled:
            raise ModelError(f"{path.name} is empty.")
        sheet = sheet or filled[0]
        return sheet, opened(sheet).to_python(skip_empty_area=False)
    except calamine.CalamineError as error:
        raise ModelError(f"{path.name} is not a workbook that can be read: {error}.") from None


def _unknown_cells(path: Path, sheet: str) -> dict[tuple[int, int], str] | None:
    """Errors and uncomputed formulas, which calamine gives as empty. None unless it is .xlsx."""
    try:
        with zipfile.ZipFile(path) as book:
            xml = book.read(_part_name(book, sheet))
        return dict(_unknown_in(xml)) if _ERROR_OR_FORMULA.search(xml) else {}
    except (zipfile.BadZipFile, KeyError, ElementTree.ParseError):
        return None


def _part_name(book: zipfile.ZipFile, sheet: str) -> str:
    """Of the sheet's XML, as ECMA-376 lays out the archive."""
    sheets = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    attributes = {each.get("name"): each.attrib for each in sheets}[sheet]
    link = {key.rpartition("}")[2]: value for key, value in attributes.items()}["id"]
    links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
    target = {each.get("Id"): each.attrib["Target"] for each in links}[link]
    return posixpath.normpath(posixpath.join("/xl", target))[1:]


def _unknown_in(xml: bytes) -> Iterator[tuple[tuple[int, int], str]]:
    line = 0
    for row in ElementTree.fromstring(xml).iterfind("{*}sheetData/{*}row"):
        line, place = int(row.get("r", line + 1)), -1
        for cell in row.iterfind("{*}c"):
            place = _column_number(cell.attrib["r"]) if "r" in cell.attrib else place + 1
            value, kind = cell.findtext("{*}v"), cell.get("t")
            is_empty_text = kind == "inlineStr" or (kind == "str" and value is not None)
            if kind == "e":
                yield (line, place), Unknown(f"the cell shows {value or 'an error'}")
            elif cell.find("{*}f") is not None and not value and not is_empty_text:
                yield (line, place), _NEVER_COMPUTED


def _column_number(reference: str) -> int:
    """0 for A1, and 26 for AA1."""
    letters = reference.upper().rstrip("0123456789")[::-1]
    return int(sum((ord(letter) - ord("@")) * 26**k for k, letter in enumerate(letters)) - 1)


def _warn_of_gaps(body: list[Row], height: int, file: str) -> None:
    lines = {line for line, _ in body}
    if gaps := sorted(set(range(min(lines, default=height), height + 1)) - lines):
        warnings.warn(
            f"{file}:{gaps[0]}: this row was left out. In this format, a row of error cells "
            "looks like an empty one; save the workbook as .xlsx to tell them apart.",
            stacklevel=1,
        )
