"""A step's arguments as written: literal text, or expressions over params and other steps."""

import ast
import copy
import re
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mixloom.errors import ExpressionError, WorkflowError, suggest
from mixloom.expressions.evaluator import Evaluator
from mixloom.expressions.functions import CONSTANTS
from mixloom.expressions.lists import LIST_FUNCTIONS, files_matching
from mixloom.expressions.names import called_name, free_names, look_up
from mixloom.expressions.syntax import MAX_DEPTH, parse
from mixloom.tracking.reads import unrecorded
from mixloom.workflow.spec.document import Node
from mixloom.workflow.spec.own_files import OwnFiles

_PLACEHOLDER = re.compile(r"\$\{\s*([^}]*?)\s*\}")
_WORDS = {"true": True, "false": False, ".inf": float("inf"), "-.inf": float("-inf")}
_WHOLE = re.compile(r"[-+]?\d{1,300}")


@dataclass(frozen=True)
class Expression:
    node: Node
    tree: ast.expr
    names: tuple[str, ...]
    spelling: Any
    """As written, without the layout: equal spellings have equal trees."""

    @cached_property
    def lists_files(self) -> bool:
        if "glob" not in str(self.spelling):
            return False
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return "glob" in map(called_name, calls)

    @classmethod
    def read(cls, node: Node) -> "Expression":
        tree = _tree(node)
        with node.place.blamed():
            return cls(node, tree, tuple(dict.fromkeys(free_names(tree))), spelling(node))


def _tree(node: Node) -> ast.expr:
    content = node.content
    if node.held:
        return ast.Constant(node.held.value)
    if isinstance(content, list):
        return ast.List([_tree(item) for item in content], ast.Load())
    if isinstance(content, dict):
        return ast.Dict([ast.Constant(key) for key in content], [*map(_tree, content.values())])
    if node.literal:
        return ast.Constant(content)
    if node.is_null:
        return ast.Constant(None)
    with node.place.blamed():
        return _scalar_tree(content)


def _scalar_tree(text: str) -> ast.expr:
    if text.lower() in _WORDS:
        return ast.Constant(_WORDS[text.lower()])
    if _WHOLE.fullmatch(text):
        return ast.Constant(int(text))
    if found := _PLACEHOLDER.search(text):
        raise ExpressionError(f"in an expression, write {found[1]} and not {found[0]}.")
    return parse(text)


def is_keyword(text: str) -> bool:
    """Such as true or null."""
    return text.lower() in _WORDS or text.lower() == "null"


def spelling(node: Node) -> Any:
    if node.held:
        return f"<{node.held.digest[:32]}>"
    if isinstance(node.content, list):
        return [spelling(item) for item in node.content]
    if isinstance(node.content, dict):
        return {key: spelling(item) for key, item in node.content.items()}
    if node.literal:
        return repr(node.content)
    return None if node.is_null else node.content


class Params:
    """The named values of a file. One is read as an expression only if an expression names it."""

    def __init__(self, nodes: Mapping[str, Node], file: Path, own_files: OwnFiles) -> None:
        self.nodes, self.file, self.folder, self.own_files = nodes, file, file.parent, own_files
        self._expressions: dict[Node, Expression] = {}

    def bound(self, values: dict[str, Node]) -> "Params":
        """These params, and one combination of a matrix's values."""
        params = copy.copy(self)
        params.nodes = ChainMap(values, self.nodes)  # type: ignore[arg-type]
        return params

    def named(self, text: str) -> Node | None:
        """The param of that name; or one field of it, for a name such as `row.file`."""
        name, *fields = text.split(".")
        node = self.nodes.get(name)
        for field in fields:
            node = node.content.get(field) if node and isinstance(node.content, dict) else None
        return node

    def read(self, node: Node) -> Expression:
        if node not in self._expressions:
            self._expressions[node] = Expression.read(node)
        return self._expressions[node]

    def expression(self, name: str) -> Expression:
        return self.read(self.nodes[name])

    def reached_from(self, expression: Expression) -> dict[str, Expression]:
        """Each name that the expression needs, directly or through params, and who names it."""
        found: dict[str, Expression] = {}

        def visit(user: Expression, trail: tuple[str, ...]) -> None:
            for name in user.names:
                if name in trail or len(trail) > MAX_DEPTH:
                    cycle = " -> ".join([*trail, name])
                    raise user.node.place.error(
                        f"params form a cycle, or too long a chain: {cycle}."
                    )
                if name not in found:
                    found[name] = user
                    if name in self.nodes:
                        visit(self.expression(name), (*trail, name))

        visit(expression, ())
        return found

    def fill(self, node: Node) -> Any:
        """Literal text, or a list of it, with each ${param} replaced."""
        if isinstance(node.content, list):
            return [self.fill(item) for item in node.content]

        def value(found: re.Match[str]) -> str:
            if (named := self.named(found[1])) is None:
                raise node.place.error(
                    f"unknown param {found[1]!r}.{suggest(found[1], self.nodes)}"
                )
            return named.text(f"{found[1]}, to be used in {found[0]},")

        if node.literal:
            return node.content
        return None if node.is_null else _PLACEHOLDER.sub(value, node.text("this argument"))


def in_columns(node: Node, params: Params) -> Expression:
    """An expression that its step evaluates, paired with the params among its names.

    A mapping of such expressions gives a mapping of such pairs.
    """
    if node.is_null:
        return Expression.read(node)
    if isinstance(node.content, dict):
        each = {key: in_columns(item, params) for key, item in node.content.items()}
        tree = ast.Dict([*map(ast.Constant, each)], [x.tree for x in each.values()])
        used = dict.fromkeys(name for x in each.values() for name in x.names)
        return Expression(node, tree, tuple(used), {key: x.spelling for key, x in each.items()})
    text = params.fill(replace(node, quoted=True))
    written = Expression.read(replace(node, content=text))

    def has_a_value(name: str) -> bool:  # a word, such as a file's name, has none
        with suppress(WorkflowError):
            reached = params.reached_from(params.expression(name))
            return all(each in params.nodes or each in CONSTANTS for each in reached)
        return False

    names = [name for name in written.names if name in params.nodes and has_a_value(name)]
    values = ast.Dict([*map(ast.Constant, names)], [ast.Name(name) for name in names])
    return Expression(node, ast.List([ast.Constant(text), values]), tuple(names), text)


class Scope(Mapping[str, Any]):
    """Params and other steps' results, each evaluated or loaded when it is first needed."""

    def __init__(
        self, params: Params, steps: Mapping[str, Any], load: Callable[[Any], Any]
    ) -> None:
        self._params, self._steps, self._load = params, steps, load
        self._values: dict[str, Any] = {}

    def evaluate(self, tree: ast.expr) -> Any:
        return Evaluator(self, functions=self._function)(tree)

    def _function(self, name: str) -> Callable[..., Any]:
        if (found := look_up(name)) is not LIST_FUNCTIONS["glob"]:
            return found
        # The files that it gives count by themselves, and the listing does not.
        return unrecorded()(files_matching(self._params.folder, self._params.own_files))

    def __contains__(self, name: object) -> bool:
        return name in self._params.nodes or name in self._steps

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            if name in self._steps:
                self._values[name] = self._load(self._steps[name])
            else:
                expression = self._params.expression(name)
                with expression.node.place.blamed(name):
                    self._values[name] = self.evaluate(expression.tree)
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter([*self._params.nodes, *self._steps])

    def __len__(self) -> int:
        return len(self._params.nodes) + len(self._steps)
