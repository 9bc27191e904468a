"""Expressions that a step evaluates itself, in the columns of a table."""

import ast
from collections.abc import Container
from contextlib import suppress
from dataclasses import replace

from mixloom.errors import WorkflowError
from mixloom.expressions.functions import CONSTANTS
from mixloom.workflow.written.arguments import Expression, Params
from mixloom.workflow.written.document import Node


def in_columns(node: Node, params: Params, steps: Container[str]) -> Expression:
    """An expression that its step evaluates, paired with the params and `steps` among its names.

    A mapping of such expressions gives a mapping of such pairs.
    """
    if node.is_null:
        return Expression.read(node)
    if isinstance(node.content, dict):
        each = {key: in_columns(item, params, steps) for key, item in node.content.items()}
        tree = ast.Dict([*map(ast.Constant, each)], [x.tree for x in each.values()])
        used = dict.fromkeys(name for x in each.values() for name in x.names)
        return Expression(node, tree, tuple(used), {key: x.spelling for key, x in each.items()})
    text = params.fill(replace(node, quoted=True))
    written = Expression.read(replace(node, content=text))

    def has_a_value(name: str) -> bool:  # a word, such as a file's name, has none
        with suppress(WorkflowError):
            reached = params.reached_from(params.expression(name))
            return all(x in params.nodes or x in CONSTANTS or x in steps for x in reached)
        return False

    names = [x for x in written.names if (has_a_value(x) if x in params.nodes else x in steps)]
    values = ast.Dict([*map(ast.Constant, names)], [ast.Name(name) for name in names])
    return Expression(node, ast.List([ast.Constant(text), values]), tuple(names), text)


def steps_among_columns(node: Node, params: Params, steps: Container[str]) -> dict[str, bool]:
    """Each step that it may name, and whether it does for sure: a column has no fields."""
    if isinstance(node.content, dict):
        parts = (steps_among_columns(item, params, steps) for item in node.content.values())
        return {name: is_sure for part in parts for name, is_sure in part.items()}
    if node.is_null:
        return {}
    written = Expression.read(replace(node, content=params.fill(replace(node, quoted=True))))
    fields = (each for each in ast.walk(written.tree) if isinstance(each, ast.Attribute))
    owners = {each.value.id for each in fields if isinstance(each.value, ast.Name)}
    names = list(written.names)
    with suppress(WorkflowError):  # a param may hold a word, which is no expression
        names = list(params.reached_from(written))
    return {name: name in owners for name in names if name in steps}
