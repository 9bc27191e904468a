"""Names of scenarios and groups that look like arithmetic, such as 18-25. They are text."""

import ast
import re
from contextlib import suppress
from dataclasses import replace

from mixloom.errors import MixloomError
from mixloom.workflow.spec.arguments import Params, Scope, is_a_number
from mixloom.workflow.spec.document import Node

_NAMING_FIELDS = ("name", "label", "scenario")
_RANGE = re.compile(r"(\d+(?:\.\d+)?)-(\d+(?:\.\d+)?)")
_DATE = re.compile(r"\d{4}-\d\d?-\d\d?|\d\d?([-/])\d\d?\1\d{4}|\d{4}-\d\d")


def with_ranges_as_text(node: Node) -> Node:
    """A date, or a rising range without spaces. Nobody writes a negative number as 18-25."""
    if isinstance(node.content, list):
        return replace(node, content=list(map(with_ranges_as_text, node.content)))
    if isinstance(node.content, dict):
        return replace(node, content={k: with_ranges_as_text(x) for k, x in node.content.items()})
    ends = _RANGE.fullmatch(node.content)
    is_range = ends is not None and float(ends[1]) < float(ends[2])
    return _as_text(node) if is_range or _DATE.fullmatch(node.content) else node


def with_names_as_text(rows: list[Node], params: Params) -> list[Node]:
    """In the rows of a matrix."""
    cells = [dict(row.mapping("a row")) for row in rows]
    for field in dict.fromkeys(field for row in cells for field in row):
        column = {position: row[field] for position, row in enumerate(cells) if field in row}
        if field.casefold() in _NAMING_FIELDS:
            names = [position for position, cell in column.items() if _is_a_name(cell, params)]
        else:
            names = _quoted_and_equal(column, params)
        for position in names:
            cells[position][field] = _as_text(column[position])
    return [replace(row, content=own) for row, own in zip(rows, cells, strict=True)]


def _as_text(node: Node) -> Node:
    return node if node.held else replace(node, quoted=True, literal=True)


def _is_a_name(cell: Node, params: Params) -> bool:
    """Anything but a bare number, a param's text, text in inner quotes, or a law such as t(3)."""
    text = cell.content
    if not isinstance(text, str) or cell.literal or cell.is_null or "${" in text:
        return False
    if is_a_number(cell) or (not cell.quoted and params.named(text) is not None):
        return False
    with suppress(MixloomError):
        tree = params.read(cell).tree
        is_in_quotes = isinstance(tree, ast.Constant) and isinstance(tree.value, str)
        return not (is_in_quotes or any(isinstance(part, ast.Call) for part in ast.walk(tree)))
    return True


def _quoted_and_equal(column: dict[int, Node], params: Params) -> list[int]:
    """The cells in quotes, if as numbers two different ones would be one: "1.1" and "1.10"."""
    values: dict[int, float] = {}
    for position, cell in column.items():
        with suppress(MixloomError):
            if cell.quoted and not cell.literal and not (read := params.read(cell)).names:
                value = Scope(params, {}, str).evaluate(read.tree)
                values |= {position: value} if isinstance(value, int | float) else {}
    spellings = {str(column[position].content).replace(" ", "") for position in values}
    return list(values) if len(set(values.values())) < len(spellings) else []
