"""A step's arguments as written: literal text, or expressions over params and other steps."""

import ast
import copy
import re
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mixloom.datatypes.table import matching_name
from mixloom.errors import ExpressionError, suggest
from mixloom.expressions.evaluator import Evaluator
from mixloom.expressions.lists import LIST_FUNCTIONS, files_matching
from mixloom.expressions.names import called_name, free_names, look_up
from mixloom.expressions.syntax import MAX_DEPTH, parse
from mixloom.files.texts import SourcedText, folder_of
from mixloom.tracking.reads import unrecorded
from mixloom.workflow.written.document import Node
from mixloom.workflow.written.files import WorkflowFiles

_PLACEHOLDER = re.compile(r"\$\{\s*([^}]*?)\s*\}")
_WORDS = {"true": True, "false": False, ".inf": float("inf"), "-.inf": float("-inf")}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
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


def _picked_from(tree: ast.expr) -> str:
    """The name t, in t.file[0] or unique(t.file)."""
    match tree:
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=owner) | ast.Subscript(value=owner):
            return _picked_from(owner)
        case ast.Call(func=ast.Name(id="unique"), args=[owner]):
            return _picked_from(owner)
    return ""


def is_a_number(node: Node) -> bool:
    """A bare one, such as -1.5e3."""
    return (
        isinstance(node.content, str) and not node.quoted and bool(_NUMBER.fullmatch(node.content))
    )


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

    def __init__(self, nodes: Mapping[str, Node], file: Path, files: WorkflowFiles) -> None:
        self.nodes, self.file, self.folder, self.files = nodes, file, file.parent, files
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
            row = node.content if node and isinstance(node.content, dict) else {}
            node = row.get(matching_name(field, row) or field)
        return node

    def source_of(self, node: Node) -> Node:
        """The value that an expression picks from, such as a table that was passed in."""
        for _ in range(MAX_DEPTH):
            if node.held or node.literal or not isinstance(node.content, str):
                break
            if (name := _picked_from(self.read(node).tree)) not in self.nodes:
                break
            node = self.nodes[name]
        return node

    def origin_of(self, node: Node) -> Path:
        """Where a path starts that the expression gives, if the path itself does not tell."""
        origins = {each.folder for each in self.source_of(node).scalars()} - {None}
        return (len(origins) == 1 and origins.pop()) or self.folder

    def hidden_columns(self, columns: Mapping[str, Expression]) -> Iterator[str]:
        """Warnings, where a column's expression seems to name an earlier one but names a param."""
        earlier: set[str] = set()
        for name, expression in columns.items():
            for clash in sorted(earlier.intersection(expression.names)):
                yield f"{name}: {clash} means the param, and not the column before it. Rename one."
            if name in self.nodes and expression.spelling != name:
                earlier.add(name)

    def read(self, node: Node) -> Expression:
        if node not in self._expressions:
            self._expressions[node] = Expression.read(node)
        return self._expressions[node]

    def value_of(self, node: Node) -> Any:
        """Of an expression that needs no step's result."""
        return Scope(self, {}, str).evaluate(self.read(node).tree)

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

    def fill(self, node: Node, spelt: Callable[[Node], str] = lambda x: str(x.content)) -> Any:
        """Literal text, or a list of it, with each ${param} replaced by that param, as `spelt`."""
        if isinstance(node.content, list):
            return [self.fill(item, spelt) for item in node.content]

        def param(found: re.Match[str]) -> Node:
            if (named := self.named(found[1])) is None:
                raise node.place.error(
                    f"unknown param {found[1]!r}.{suggest(found[1], self.nodes)}"
                )
            named.text(f"{found[1]}, to be used in {found[0]},")
            return named

        if node.literal:
            return node.content
        if node.is_null:
            return None
        text = node.text("this argument")
        filled = _PLACEHOLDER.sub(lambda found: spelt(param(found)), text)
        first = _PLACEHOLDER.match(text, len("./") * text.startswith("./"))
        if first and _starts_a_path(str(start := param(first).content), text[first.end() :]):
            return SourcedText(filled, folder_of(start))
        return filled

    def glob(self, pattern: Any) -> list[str]:
        """Its files count by themselves. In a replicate, no key would see the list."""
        folder = folder_of(pattern) or self.folder
        with nullcontext() if self.files.is_in_a_block else unrecorded():
            found = files_matching(folder, self.files.is_own)(pattern)
        return [SourcedText(name, folder) for name in found]


def _starts_a_path(start: str, rest: str) -> bool:
    """A whole file or folder does. In ${region}.csv, a label is only a part of a file's name."""
    return not rest or rest.startswith(("/", "\\")) or bool({"/", "\\"} & set(start))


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
        found = look_up(name)
        return self._params.glob if found is LIST_FUNCTIONS["glob"] else found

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
