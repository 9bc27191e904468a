"""Telling text from expressions, where no type says which a value is.

A word such as `north` is text. So are names of scenarios and groups that look like arithmetic,
such as 18-25.
"""

import ast
import math
import os
import re
from collections.abc import Container
from contextlib import suppress
from dataclasses import replace
from functools import partial

from mixloom.errors import MixloomError, WorkflowError, number_text
from mixloom.expressions.functions import CONSTANTS, FUNCTIONS
from mixloom.expressions.lists import LIST_FUNCTIONS
from mixloom.expressions.names import called_name
from mixloom.files.texts import SourcedText
from mixloom.workflow.written.arguments import Params, is_a_number, is_keyword
from mixloom.workflow.written.document import MAX_DEPTH, Node

_NAMING_FIELDS = ("name", "label", "scenario")
_RANGE = re.compile(r"(\d+(?:\.\d+)?)-(\d+(?:\.\d+)?)")
_DATE = re.compile(r"\d{4}([-/])\d\d?\1\d\d?|\d\d?([-/])\d\d?\2\d{4}|\d{4}-\d\d")


def is_a_word(node: Node, params: Params, names: Container[str]) -> bool:
    """Such as `north` or `a.csv`: no expression, and no attempt at one."""
    text = node.content
    if not isinstance(text, str) or node.is_null or node.held or {"(", "$"} & set(text):
        return False
    try:
        named = params.read(node).names
    except WorkflowError:
        return True
    known = (params.nodes, names, CONSTANTS)
    return bool(named) and not any(name in each for name in named for each in known)


def with_words_as_text(node: Node, params: Params, names: Container[str], depth: int = 0) -> Node:
    """For a value whose type is not declared. A param is replaced, since it may hold a word."""
    inner = partial(with_words_as_text, params=params, names=names, depth=depth + 1)
    if node.literal or node.held or depth > MAX_DEPTH:  # a cycle is reported when it is evaluated
        return node
    if not isinstance(node.content, str):
        return node.with_each(inner)
    if (named := params.named(node.content)) is not None:
        return inner(named)
    is_file = "." in node.content and os.path.isfile(params.folder / node.content)  # noqa: PTH113
    if is_file or "${" in node.content or is_a_word(node, params, names):
        return Node(params.fill(node), node.place, quoted=True, literal=True)
    return node


def with_inner_words_as_text(node: Node, names: Container[str], depth: int = 0) -> Node:
    """In a mapping of mappings, such as another step's options, an unknown name is text."""
    if isinstance(content := node.content, dict):
        return node.with_each(partial(with_inner_words_as_text, names=names, depth=depth + 1))
    is_word = depth > 1 and isinstance(content, str) and content.isidentifier()
    if is_word and content not in names and not is_keyword(str(content)):
        return replace(node, literal=True)
    return node


def with_ranges_as_text(node: Node) -> Node:
    """A date, or a rising range without spaces. Nobody writes -7 as 18-25."""
    if not isinstance(node.content, str):
        return node.with_each(with_ranges_as_text)
    ends = _RANGE.fullmatch(node.content)
    is_range = ends is not None and float(ends[1]) < float(ends[2])
    return node.as_text() if is_range or _DATE.fullmatch(node.content) else node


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
            cells[position][field] = Node(
                SourcedText(text, flaw=why), rows[position].place
            ).as_text()
        for position, cell in column.items():
            if is_naming and _is_a_name(cell, params, computes=computes):
                cells[position][field] = cell.as_text()
    return [replace(row, content=own) for row, own in zip(rows, cells, strict=True)]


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
                value = params.value_of(cell)
                values |= {position: value} if isinstance(value, int | float) else {}
    spellings = {str(column[position].content).replace(" ", "") for position in values}
    return list(values) if len(set(values.values())) < len(spellings) else []
