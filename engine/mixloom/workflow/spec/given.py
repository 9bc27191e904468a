"""Values that reach a workflow from outside its file: a table's row, or another file's argument."""

import os
from collections.abc import Container, Mapping
from dataclasses import replace
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np

from mixloom.cache.store import Store
from mixloom.datatypes import storage
from mixloom.errors import WorkflowError, number_text, shorten
from mixloom.expressions.functions import CONSTANTS
from mixloom.expressions.values import packed
from mixloom.files.digests import digest_of
from mixloom.workflow.spec.arguments import Params
from mixloom.workflow.spec.document import MAX_DEPTH, Held, Node, Place


def node_holding(value: Any, place: Place) -> Node:
    """It evaluates to the value, and equal values give it the same spelling."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str | PurePath):
        return Node(str(value), place, quoted=True, literal=True)
    if value is None or isinstance(value, bool):
        return Node("null" if value is None else str(value).lower(), place)
    if isinstance(value, int) or (isinstance(value, float) and not np.isnan(value)):
        return Node(str(value) if isinstance(value, int) else number_text(value), place)
    if type(value) is dict:
        return Node({key: node_holding(item, place) for key, item in value.items()}, place)
    if isinstance(value, list | tuple) and isinstance(value := packed(list(value)), list):
        return Node([node_holding(item, place) for item in value], place)
    if type(value) is np.ndarray and value.dtype.kind in "iu":
        value = value.astype(float)
    with (names_only := Store(None)).pickling():
        digest = digest_of(storage.encode(value, names_only))
    return Node(shorten(" ".join(repr(value).split()), 80), place, held=Held(value, digest))


def node_as_typed(value: Any, place: Place) -> Node:
    """As `node_holding`, but text is read as if it stood in the file."""
    if isinstance(value, Node):
        return value
    if isinstance(value, str | PurePath):
        return Node(str(value), place)
    if isinstance(value, list | tuple):
        return Node([node_as_typed(item, place) for item in value], place)
    if isinstance(value, Mapping):
        return Node({str(key): node_as_typed(item, place) for key, item in value.items()}, place)
    if not isinstance(value, int | float | None):
        raise place.error(f"expected a number, text or a list, not a {type(value).__name__}.")
    return Node("null" if value is None else str(value), place)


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
    if isinstance(node.content, list):
        return replace(node, content=list(map(inner, node.content)))
    if isinstance(node.content, dict):
        return replace(node, content={key: inner(item) for key, item in node.content.items()})
    if (named := params.named(node.content)) is not None:
        return inner(named)
    is_file = "." in node.content and os.path.isfile(params.folder / node.content)  # noqa: PTH113
    if is_file or "${" in node.content or is_a_word(node, params, names):
        return Node(params.fill(node), node.place, quoted=True, literal=True)
    return node
