"""The values that a step is swept over: listed in the file, computed, or drawn from a result."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from mixloom.errors import WorkflowError, number_text
from mixloom.expressions.functions import CONSTANTS
from mixloom.expressions.selection import is_text
from mixloom.frames import as_plain
from mixloom.numerics.arrays import as_numbers
from mixloom.workflow.spec.arguments import Params, Scope
from mixloom.workflow.spec.document import Node

MAX_TASKS = 100_000

Axes = dict[str, dict[str, Node]]
"""For each name of a matrix, its values by their labels."""


class Matrix:
    def __init__(self, node: Node | None, params: Params, steps: Container[str]) -> None:
        self._params, self._steps = params, steps
        self._given = node.mapping("matrix") if node else {}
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
        if isinstance(values, str) and not node.is_null:
            scope = Scope(self._params, {name: name for name in results}, results.__getitem__)
            with place.blamed(key):
                found = as_plain(scope.evaluate(self._params.read(node).tree))
                values = self._computed(key, found)
        elif isinstance(values, list) and all(map(self._is_a_word, values)):
            values = [Node(each.content, each.place, quoted=True, literal=True) for each in values]
        if not (isinstance(values, list) and values):
            raise place.error(f"the matrix's {key} must be a list of one or more values.")
        labelled: dict[str, Node] = {}
        for value in values:
            if (label := _label(value)) in labelled:
                hint = " unique(...) gives each once." * (key in self.from_results)
                raise place.error(f"the matrix's {key} has a value twice: {label}.{hint}")
            labelled[label] = value
        return labelled

    def _computed(self, key: str, found: Any) -> list[Node]:
        place = self._given[key].place
        if not isinstance(found, list | np.ndarray) or np.ndim(found) != 1:
            return []
        if not len(found):
            raise place.error(f"the matrix's {key} has no values: its expression selects nothing.")
        if len(found) > MAX_TASKS:
            raise place.error(f"the matrix's {key} has over {MAX_TASKS:,} values.")
        if is_text(found):
            return [Node(str(each), place, quoted=True, literal=True) for each in found]
        if np.asarray(found).dtype == bool:
            return [Node(str(each).lower(), place) for each in found]
        numbers = as_numbers(found, "its values").tolist()
        # A value from a result keeps every digit, so that it still equals the one in its column.
        spell = number_text if key in self.from_results else "{:.15g}".format
        return [Node(spell(each), place) for each in numbers]

    def _is_a_word(self, node: Node) -> bool:
        """Such as `north` or `a.csv`: no expression, and no attempt at one."""
        if not isinstance(node.content, str) or node.is_null or {"(", "$"} & set(node.content):
            return False
        try:
            names = self._params.read(node).names
        except WorkflowError:
            return True
        known = (self._params.nodes, self._steps, self._given, CONSTANTS)
        return bool(names) and not any(name in each for name in names for each in known)


def _label(node: Node) -> str:
    if isinstance(node.content, list):
        return f"[{', '.join(map(_label, node.content))}]"
    return " ".join(node.text("a matrix's value").split()) or "null"
