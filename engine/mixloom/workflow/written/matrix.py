"""The values that a step is swept over: listed in the file, computed, or drawn from a result."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mixloom.datatypes.frames import as_plain, as_table, library_of
from mixloom.datatypes.table import Table, row_count
from mixloom.errors import MixloomError, number_text
from mixloom.expressions.selection import is_text
from mixloom.files.texts import SourcedText, flaw_of
from mixloom.numerics.arrays import Array, FlawedColumn, as_numbers, number_in
from mixloom.workflow.written.arguments import Params, Scope
from mixloom.workflow.written.document import Node
from mixloom.workflow.written.given import node_holding
from mixloom.workflow.written.seeds import as_seen_from
from mixloom.workflow.written.words import (
    is_a_word,
    with_names_as_text,
    with_ranges_as_text,
    with_words_as_text,
)

MAX_TASKS = 100_000

Axes = dict[str, dict[str, Node]]
"""For each name of a matrix, its values by their labels."""


class Matrix:
    def __init__(self, node: Node | None, params: Params, steps: Collection[str]) -> None:
        self._params, self._steps = params, steps
        self._given = node.mapping("matrix") if node else {}
        self._names = {*steps, *self._given} if self._given else set()
        self.from_results: dict[str, Node] = {}
        """The axes that can be known only once the steps in `sources` have run."""
        self.sources: list[str] = []
        self._known: Axes = {}
        for key, given in self._given.items():
            if not key.isidentifier() or key in steps:
                raise given.place.error(
                    f"{key!r} cannot name a matrix: it must be a name, and not a step's."
                )
            if sources := self._sources_of(given):
                self.from_results[key] = given
                self.sources += sources
            else:
                self._known[key] = self._axis(key, {})

    def axes(self, results: Mapping[str, Any] | None) -> Axes:
        """Without the `results`, one value stands for all that will come from them."""
        later = {
            key: {"?": Node("0", given.place)} if results is None else self._axis(key, results)
            for key, given in self.from_results.items()
        }
        return {key: self._known.get(key) or later[key] for key in self._given}

    def _followed(self, given: Node) -> Node:
        """The param that it names, if it names one."""
        is_name = isinstance(given.content, str)
        return self._params.nodes.get(str(given.content), given) if is_name else given

    def _sources_of(self, given: Node) -> list[str]:
        if not isinstance((node := self._followed(given)).content, str) or node.is_null:
            return []
        reached = self._params.reached_from(self._params.read(node))
        return [name for name in reached if name in self._steps]

    def _axis(self, key: str, results: Mapping[str, Any]) -> dict[str, Node]:
        place, node = self._given[key].place, self._followed(self._given[key])
        values = node.content
        named = None
        if isinstance(values, str) and not node.is_null:
            scope = Scope(self._params, {name: name for name in results}, results.__getitem__)
            with place.blamed(key):
                found = as_plain(scope.evaluate(self._params.read(node).tree))
                values = self._computed(key, found)
        elif isinstance(values, list) and all(map(self._is_a_word, values)):
            values = [Node(each.content, each.place, quoted=True, literal=True) for each in values]
        elif isinstance(values, list) and all(isinstance(each.content, dict) for each in values):
            with_words = partial(with_words_as_text, params=self._params, names=self._names)
            named = list(map(with_words, with_names_as_text(values, self._params)))
            values = list(map(with_words, values))
        if not (isinstance(values, list) and values):
            raise place.error(f"the matrix's {key} must be a list of one or more values.")
        # A seed keeps its draws, so it goes by the labels that the values had in earlier releases.
        seen = [as_seen_from(self._params.folder, each) for each in values]
        for_seeds = _labels(values if self._params.source_of(node).held else seen)
        values = list(map(with_ranges_as_text, named or values))
        labelled: dict[str, Node] = {}
        for label, for_seed, value in zip(_labels(values), for_seeds, values, strict=True):
            if label in labelled:
                hint = " unique(...) gives each once." * (key in self.from_results)
                raise place.error(f"the matrix's {key} has a value twice: {label}.{hint}")
            labelled[label] = value if for_seed == label else replace(value, seed_label=for_seed)
        return labelled

    def _computed(self, key: str, found: Any) -> list[Node]:
        place = self._given[key].place
        if library_of(type(found)):
            found = as_table(found)
        if isinstance(found, Table):
            rows = range(min(row_count(found), MAX_TASKS + 1))
            columns = {name: _cells(column) for name, column in found.items()}
            found = [{name: column[row] for name, column in columns.items()} for row in rows]
        if not isinstance(found, list | np.ndarray) or np.ndim(found) != 1:
            return []
        if not len(found):
            raise place.error(f"the matrix's {key} has no values: its expression selects nothing.")
        if len(found) > MAX_TASKS:
            raise place.error(f"the matrix's {key} has over {MAX_TASKS:,} values.")
        if is_text(found) or isinstance(found[0], dict):
            folder = self._params.origin_of(self._given[key])
            cells = _cells(found) if isinstance(found, np.ndarray) else found
            return [node_holding(each, place, folder) for each in cells]
        if np.asarray(found).dtype == bool:
            return [Node(str(each).lower(), place) for each in found]
        numbers = as_numbers(found, "its values").tolist()
        # A value from a result keeps every digit, so that it still equals the one in its column.
        spell = number_text if key in self.from_results else "{:.15g}".format
        return [Node(spell(each), place) for each in numbers]

    def _is_a_word(self, node: Node) -> bool:
        return is_a_word(node, self._params, self._names)


def _cells(column: Array) -> Any:
    """One word in a column of numbers is the fault of its own row alone."""
    if isinstance(column, FlawedColumn) and column.dtype.kind == "U":
        return [SourcedText(cell, flaw=column.flaw) for cell in column.tolist()]
    return np.asarray(column)


def _labels(values: list[Node]) -> list[str]:
    are_rows = all(isinstance(each.content, dict) for each in values)
    return _row_labels(values) if are_rows else list(map(_label, values))


def _row_labels(rows: list[Node]) -> list[str]:
    """Each row's first text field; or all its fields, if that does not tell the rows apart."""
    cells = [list(row.mapping("a row").values()) for row in rows]
    firsts = [next((_label(cell) for cell in row if cell.literal), "") for row in cells]
    if all(firsts) and len(set(firsts)) == len(rows):
        return firsts
    return [";".join(map(_label, row)) for row in cells]


def places_of(instances: Sequence[tuple[Mapping[str, str], Params]]) -> list[dict[str, Any]]:
    """What a step that gathers is told of each instance: its labels, and its rows' fields."""
    places = [{**at, **_fields_of_rows(at, params)} for at, params in instances]
    for key in {key for place in places for key, cell in place.items() if flaw_of(cell)}:
        cells: list[Any] = [place.get(key) for place in places]
        with suppress(MixloomError):  # a column's only word may be in a row that was left out
            numbers = [number_in(cell) if flaw_of(cell) else cell for cell in cells]
            if len(set(numbers)) == len(set(cells)):
                for place, number in zip(places, numbers, strict=True):
                    place.update({key: number} if key in place else {})
    return places


def _fields_of_rows(at: Mapping[str, str], params: Params) -> dict[str, Any]:
    """The number or the text in each field of an instance's rows, under a name such as `s.tau`."""
    found: dict[str, Any] = {}
    for key in at:
        row = params.nodes[key].content
        for name, cell in row.items() if isinstance(row, dict) else ():
            value = None
            with suppress(MixloomError):  # it needs a step's result
                value = params.value_of(cell)
            found[f"{key}.{name}"] = value if isinstance(value, int | float | str) else _label(cell)
    return found


def _label(node: Node) -> str:
    if isinstance(node.content, list):
        return f"[{', '.join(map(_label, node.content))}]"
    if isinstance(node.content, dict):
        return ";".join(map(_label, node.content.values()))
    return " ".join(node.text("a matrix's value").split()) or "null"
