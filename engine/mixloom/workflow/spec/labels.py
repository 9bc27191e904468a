"""Names of scenarios and groups that look like arithmetic, such as 18-25. They are text."""

import ast
import math
import re
from contextlib import suppress
from dataclasses import replace

from mixloom.errors import MixloomError, number_text
from mixloom.expressions.functions import CONSTANTS, FUNCTIONS
from mixloom.expressions.lists import LIST_FUNCTIONS
from mixloom.expressions.names import called_name
from mixloom.files.texts import SourcedText
from mixloom.workflow.spec.arguments import Params, Scope, is_a_number
from mixloom.workflow.spec.document import Node

_NAMING_FIELDS = ("name", "label", "scenario")
_RANGE = re.compile(r"(\d+(?:\.\d+)?)-(\d+(?:\.\d+)?)")
_DATE = re.compile(r"\d{4}([-/])\d\d?\1\d\d?|\d\d?([-/])\d\d?\2\d{4}|\d{4}-\d\d")


def with_ranges_as_text(node: Node) -> Node:
    """A date, or a rising range without spaces. Nobody writes -7 as 18-25."""
    if isinstance(node.content, list):
        return replace(node, content=list(map(with_ranges_as_text, node.content)))
    if isinstance(node.content, dict):
        return replace(node, content={k: with_ranges_as_text(x) for k, x in node.content.items()})
    ends = _RANGE.fullmatch(node.content)
    is_range = ends is not None and float(ends[1]) < float(ends[2])
    return _as_text(node) if is_range or _DATE.fullmatch(node.content) else node


def with_rows_named(node: Node, params: Params) -> Node:
    """For a value that goes to another file, which may use its mappings as rows.

    It may as well use them as settings, so whatever names a param or a step stays an expression.
    """
    if isinstance(node.content, dict):
        return with_names_as_text([node], params, computes=True)[0]
    if isinstance(rows := node.content, list) and all(isinstance(x.content, dict) for x in rows):
        return replace(node, content=with_names_as_text(rows, params, computes=True))
    return node


def with_names_as_text(rows: list[Node], params: Params, *, computes: bool = False) -> list[Node]:
    """In the rows of a matrix. If it `computes`, an expression with names in it is no name."""
    cells = [dict(row.mapping("a row")) for row in rows]
    for field in dict.fromkeys(field for row in cells for field in row):
        column = {position: row[field] for position, row in enumerate(cells) if field in row}
        is_naming = field.casefold() in _NAMING_FIELDS
        for position in _equal_as_numbers(column, params, or_bare=is_naming):
            text = str(column[position].content)
            why = f"{text!r} is text, since as a number it would equal another row's {field}."
            cells[position][field] = _as_text(
                Node(SourcedText(text, flaw=why), rows[position].place)
            )
        for position, cell in column.items():
            if is_naming and _is_a_name(cell, params, computes=computes):
                cells[position][field] = _as_text(cell)
    return [replace(row, content=own) for row, own in zip(rows, cells, strict=True)]


def _as_text(node: Node) -> Node:
    return node if node.held else replace(node, quoted=True, literal=True)


def _is_a_name(cell: Node, params: Params, *, computes: bool) -> bool:
    """Anything but a plain number, a param, an item or a field, text in inner quotes, or a law."""
    text = cell.content
    if not isinstance(text, str) or cell.literal or cell.is_null or "${" in text:
        return False
    if is_a_number(cell) or (not cell.quoted and params.named(text) is not None):
        return False
    with suppress(ValueError):
        if text == number_text(float(text)) and math.isfinite(float(text)):
            return False
    with suppress(MixloomError):
        tree, names = (read := params.read(cell)).tree, set(read.names) - set(CONSTANTS)
        if (computes and names) or isinstance(tree, ast.Attribute | ast.Subscript):
            return False
        is_in_quotes = isinstance(tree, ast.Constant) and isinstance(tree.value, str)
        called = {called_name(part) for part in ast.walk(tree) if isinstance(part, ast.Call)}
        return not is_in_quotes and called <= {*FUNCTIONS, *LIST_FUNCTIONS}
    return True


def _equal_as_numbers(column: dict[int, Node], params: Params, *, or_bare: bool) -> list[int]:
    """The cells in quotes, if as numbers two different ones would be one: "1.1" and "1.10"."""
    values: dict[int, float] = {}
    for position, cell in column.items():
        with suppress(MixloomError):
            may_be_text = (cell.quoted or or_bare) and not (cell.literal or cell.held)
            if may_be_text and re.fullmatch(r"[-+*/.\deE ]+", str(cell.content)):
                value = Scope(params, {}, str).evaluate(params.read(cell).tree)
                values |= {position: value} if isinstance(value, int | float) else {}
    spellings = {str(column[position].content).replace(" ", "") for position in values}
    return list(values) if len(set(values.values())) < len(spellings) else []
