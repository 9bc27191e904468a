"""Text or a Python function, as a function of plain numbers.

`a[period]` becomes one more of its arguments, whose value is picked afresh for each row. A column
of text becomes the numbers of its labels.

The *names* are the parameters to fit. A *slot* is one way in which the model uses a name: plain, as
`a`; by a column, as `a[period]`; or by one label, as `a["winter"]`. Each slot is one argument.
"""

import ast
import copy
import inspect
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mixloom import MixloomError
from mixloom.kit import (
    Formula,
    ModelError,
    ignoring_warnings,
    law_or_batch,
    matching_name,
    names_in,
    suggest,
)
from mixloom_plugins.fitting.models.written.columns import Column, label_of, matching_label
from mixloom_plugins.fitting.models.written.names import Slot


class Reading(NamedTuple):
    build: Callable[..., Any]
    """It takes a value for each slot, and then for each column."""
    slots: list[Slot]
    columns: list[str]


def with_scope(given: Any) -> tuple[Any, dict[str, Any]]:
    """A workflow pairs an expression with the values of the params that it names."""
    is_paired = isinstance(given, list) and len(given) == 2
    return (given[0], dict(given[1])) if is_paired else (given, {})


def names_used(model: Any, known: list[str]) -> list[str]:
    if isinstance(model, str):
        return names_in(model)
    if not callable(model):
        raise ModelError('model must be text, such as "gamma(a, scale=s)", or a function.')
    parameters = inspect.signature(model).parameters
    if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        return known
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and matching_name(name, known) is None:
            raise ModelError(f"the model takes {name!r}, which is in neither start nor given.")
    return list(parameters)


def read_text(
    text: str,
    names: list[str],
    columns: Mapping[str, Column],
    levels: Mapping[str, list[str]],
    scope: Mapping[str, Any],
) -> Reading:
    """`levels` has the labels of each column of text."""
    rewriter = _Rewriter(text, names, columns, levels, scope)
    tree = ast.fix_missing_locations(rewriter.visit(copy.deepcopy(rewriter.tree)))
    slots = rewriter.variables()
    kept = [name for name in columns if name in names_in(ast.unparse(tree))]
    try:
        formula = Formula(tree, [*slots, *kept], scope)
    except MixloomError as error:
        if not str(error).startswith("unknown name"):
            raise
        raise type(error)(f"{error} A model's own names belong in `start` or `given`.") from None
    return Reading(formula, list(slots.values()), kept)


class _Rewriter(ast.NodeTransformer):
    """It gives each slot a variable of its own, and each label in a comparison its number."""

    def __init__(
        self,
        text: str,
        names: list[str],
        columns: Mapping[str, Column],
        levels: Mapping[str, list[str]],
        scope: Mapping[str, Any],
    ) -> None:
        self._taken = names_in(text)
        self.tree = Formula(text, self._taken, {}).tree
        self._names, self._columns, self._levels, self._scope = names, columns, levels, scope
        self._variables: dict[Slot, str] = {}

    def variables(self) -> dict[str, Slot]:
        """In the order of their names."""
        ordered = sorted(self._variables, key=lambda slot: self._names.index(slot.name))
        return {self._variables[slot]: slot for slot in ordered}

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._levels:
            example = self._levels[node.id][0]
            raise ModelError(
                f"given: {node.id} is text. Write a[{node.id}] for a number for each of its "
                f'labels, or compare it, as in ({node.id} == "{example}").'
            )
        if node.id in self._names:
            self._variables[Slot(node.id)] = node.id
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        if not (isinstance(node.value, ast.Name) and (name := node.value.id) in self._names):
            return self.generic_visit(node)
        if isinstance(node.slice, ast.Name) and node.slice.id in self._columns:
            slot = Slot(name, column=node.slice.id)
        else:
            slot = Slot(name, label=self._label(name, node.slice))
        if slot not in self._variables:
            variable = f"{name}_{slot.column or len(self._variables)}"
            while variable in self._taken:
                variable += "_"
            self._taken.append(variable)
            self._variables[slot] = variable
        return ast.Name(self._variables[slot], ast.Load())

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = node.left, node.comparators[0]
        for column, other in (sides, sides[::-1]):
            if isinstance(column, ast.Name) and column.id in self._levels:
                if len(node.ops) > 1 or not isinstance(node.ops[0], ast.Eq | ast.NotEq):
                    raise ModelError(f"given: {column.id} is text, so only == and != compare it.")
                code = _code(column.id, self._label(column.id, other), self._levels[column.id])
                return ast.Compare(column, node.ops, [ast.Constant(code)])
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if getattr(node.func, "id", "") == "where" and node.args:
            node.args[0] = self._as_condition(node.args[0])
        function, node.func = node.func, ast.Constant(None)  # a function's name is no variable
        self.generic_visit(node)
        node.func = function if isinstance(function, ast.Name) else self.visit(function)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left, node.right = self._as_condition(node.left), self._as_condition(node.right)
        return self.generic_visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Invert):
            node.operand = self._as_condition(node.operand)
        return self.generic_visit(node)

    def _as_condition(self, node: ast.expr) -> ast.expr:
        """A column of true and false arrives as ones and zeros."""
        column = self._columns.get(node.id) if isinstance(node, ast.Name) else None
        if column is None or column.cells.dtype != bool:
            return node
        return ast.Compare(node, [ast.Eq()], [ast.Constant(1)])

    def _label(self, owner: str, node: ast.expr) -> str:
        if isinstance(node, ast.Name) and node.id not in (*self._names, *self._columns):
            return label_of(self._scope.get(node.id, node.id))
        try:
            return label_of(ast.literal_eval(node))
        except ValueError:
            raise ModelError(
                f"beside {owner}, {ast.unparse(node)} is neither a label nor the name of a given "
                "column. Make it a column of its own."
            ) from None


def _code(column: str, label: Any, levels: list[str]) -> int:
    if (found := matching_label(label, levels)) is None:
        raise ModelError(f"no row has {column} = {label!r}.{suggest(str(label), levels)}")
    return levels.index(found)


def read_function(
    function: Callable[..., Any],
    names: list[str],
    columns: Mapping[str, Column],
    levels: Mapping[str, list[str]],
) -> Reading:
    indexed = _indexed_in(function, names, columns, levels) if columns else []
    slots = []
    for name in names:
        slots += [slot for slot in indexed if slot.name == name] or [Slot(name)]
    return Reading(partial(_called, function, slots, list(columns), levels), slots, list(columns))


def _indexed_in(
    function: Callable[..., Any],
    names: list[str],
    columns: Collection[str],
    levels: Mapping[str, list[str]],
) -> list[Slot]:
    """The function is tried with numbers that note what they are indexed by."""
    found: dict[Slot, None] = {}
    cells = {
        name: _Text(name, 0.0, levels[name]) if name in levels else np.float64(1)
        for name in columns
    }

    class Noting(float):
        name: str

        def __getitem__(self, key: Any) -> float:
            found[_slot_for(self.name, key, cells)] = None
            return float(self)

    numbers = {name: Noting(0.5) for name in names}
    for name, number in numbers.items():
        number.name = name
    with suppress(Exception), ignoring_warnings():  # a user's function may do anything with these
        function(**numbers, **cells)
    return list(found)


def _called(
    function: Callable[..., Any],
    slots: list[Slot],
    columns: list[str],
    levels: Mapping[str, list[str]],
    *values: Any,
) -> Any:
    estimates = dict(zip(slots, values, strict=False))
    cells = {
        name: _Text(name, value, levels[name]) if name in levels else value
        for name, value in zip(columns, values[len(slots) :], strict=True)
    }
    named = {
        slot.name: value if slot.is_plain else _ByLabel(slot.name, estimates, cells)
        for slot, value in estimates.items()
    }
    return law_or_batch(function(**named, **cells))


def _slot_for(name: str, key: Any, cells: Mapping[str, Any]) -> Slot:
    column = next((column for column, cell in cells.items() if cell is key), None)
    return Slot(name, column) if column else Slot(name, label=label_of(key))


class _ByLabel:
    """What a Python function gets for a name that it indexes."""

    def __init__(self, name: str, estimates: dict[Slot, Any], cells: Mapping[str, Any]) -> None:
        self._name, self._estimates, self._cells = name, estimates, cells

    def __getitem__(self, key: Any) -> Any:
        if (slot := _slot_for(self._name, key, self._cells)) not in self._estimates:
            raise ModelError(f"index {self._name} with a given column itself, or with a label.")
        return self._estimates[slot]


class _Text:
    """What a Python function gets for a column of text: it can be compared, or be an index."""

    def __init__(self, name: str, code: Any, levels: list[str]) -> None:
        self._name, self._code, self._levels = name, code, levels

    def __eq__(self, label: object) -> Any:
        return self._code == _code(self._name, label, self._levels)

    def __ne__(self, label: object) -> Any:
        return self._code != _code(self._name, label, self._levels)

    def __repr__(self) -> str:
        return f"<the labels of {self._name}>"

    __hash__ = None  # type: ignore[assignment]
