"""What a name in an expression refers to."""

import ast
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from mixloom.errors import ExpressionError, suggest
from mixloom.expressions.functions import CONSTANTS, FUNCTIONS
from mixloom.expressions.lists import LIST_FUNCTIONS
from mixloom.expressions.syntax import parse
from mixloom.registry import active_registry, reserve

_Function = TypeVar("_Function", bound=Callable[..., Any])
_BUILDERS: dict[str, Callable[..., Any]] = {}
_RESERVED = ("mixture", "compound", "truncate", "iid_sum", "affine")
"""A builder that came later gives way to a plugin's law of the same name."""
reserve(*FUNCTIONS)


def builder(function: _Function) -> _Function:
    """Make one of the engine's model builders callable in expressions."""
    _BUILDERS[function.__name__] = function
    if function.__name__ in _RESERVED:
        reserve(function.__name__)
    return function


def binds_names(function: _Function) -> _Function:
    """In expressions, pass the first argument as a `Formula` of the keywords' names."""
    setattr(function, "_binds_names", True)  # noqa: B010
    return function


def callable_names() -> list[str]:
    return [*FUNCTIONS, *LIST_FUNCTIONS, *_BUILDERS, *active_registry().laws]


def look_up(name: str) -> Callable[..., Any]:
    registry = active_registry()
    if name not in registry.laws:  # reading them first reports any name that clashes
        if found := FUNCTIONS.get(name) or _BUILDERS.get(name) or LIST_FUNCTIONS.get(name):
            return found
        advice = registry.unmet_needs() + suggest(name, callable_names())
        raise ExpressionError(f"unknown function {name!r}.{advice}")
    law: Callable[..., Any] = registry.law(name)
    return law


def bound_by(call: ast.Call, function: Callable[..., Any]) -> list[str] | None:
    """The names that a call binds in its first argument, if it is of that kind."""
    if not (getattr(function, "_binds_names", False) and call.args):
        return None
    return [keyword.arg for keyword in call.keywords if keyword.arg]


def free_names(tree: ast.AST) -> Iterator[str]:
    """The names whose values the expression needs. An unknown function is an error."""
    pending: list[tuple[ast.AST, frozenset[str]]] = [(tree, frozenset())]
    while pending:
        node, bound = pending.pop()
        if isinstance(node, ast.Name) and node.id not in bound:
            yield node.id
        elif isinstance(node, ast.Call) and called_name(node):
            names = bound_by(node, look_up(called_name(node))) or []
            pending += [(first, bound.union(names)) for first in node.args[:1]]
            pending += [(other, bound) for other in node.args[1:]]
            pending += [(each, bound | (set(names) - {each.arg})) for each in node.keywords]
        else:
            pending += [(child, bound) for child in ast.iter_child_nodes(node)]


def names_in(text: str) -> list[str]:
    """The names whose values an expression needs."""
    return sorted(set(free_names(parse(text))))


def called_name(call: ast.Call) -> str:
    """Empty if it calls a method."""
    return call.func.id if isinstance(call.func, ast.Name) else ""


def unknown_name(name: str, known: Iterable[str]) -> ExpressionError:
    if name in callable_names() and name not in LIST_FUNCTIONS:
        return ExpressionError(f"{name} needs its arguments in brackets: {name}(...).")
    return ExpressionError(f"unknown name {name!r}.{suggest(name, [*known, *CONSTANTS])}")
