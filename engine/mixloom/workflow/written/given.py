"""Values that reach a workflow from outside its file: a table's row, or another file's argument."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from mixloom.cache.store import Store
from mixloom.datatypes import storage
from mixloom.errors import number_text, shorten
from mixloom.expressions.values import packed
from mixloom.files.digests import digest_of
from mixloom.files.texts import SourcedText, flaw_of, folder_of
from mixloom.workflow.written.arguments import Params
from mixloom.workflow.written.document import Held, Node, Place


def node_holding(value: Any, place: Place, folder: Path | None = None) -> Node:
    """It evaluates to the value, and equal values give it the same spelling.

    Any text in it that does not know where it was written is from the `folder`.
    """
    inner = partial(node_holding, place=place, folder=folder)
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str | PurePath):
        text = SourcedText(str(value), folder_of(value) or folder, flaw_of(value))
        return Node(text, place, quoted=True, literal=True)
    if value is None or isinstance(value, bool):
        return Node("null" if value is None else str(value).lower(), place)
    if isinstance(value, int) or (isinstance(value, float) and not np.isnan(value)):
        return Node(str(value) if isinstance(value, int) else number_text(value), place)
    if type(value) is dict:
        return Node({key: inner(item) for key, item in value.items()}, place)
    if isinstance(value, list | tuple) and isinstance(value := packed(list(value)), list):
        return Node(list(map(inner, value)), place)
    if type(value) is np.ndarray and value.dtype.kind in "iu":
        value = value.astype(float)
    with (names_only := Store(None)).pickling():
        digest = digest_of(storage.encode(value, names_only))
    described = shorten(" ".join(repr(value).split()), 80)
    return Node(described, place, held=Held(value, digest, folder))


def node_passing(value: Any, written: Node, params: Params, place: Place) -> Node:
    """For another file: the value of what is `written` in this one, with its paths' origins."""
    if type(value) is dict and isinstance(parts := written.content, dict):
        return Node({k: node_passing(x, parts[k], params, place) for k, x in value.items()}, place)
    is_picked = isinstance(written.content, str)  # a list's own words are from this file
    return node_holding(value, place, params.origin_of(written) if is_picked else params.folder)


def as_data(node: Node) -> Any:
    """What `node_holding` made, in a form that can be stored and sent to a worker."""
    if isinstance(node.content, list):
        return list(map(as_data, node.content))
    if isinstance(node.content, dict):
        return {key: as_data(item) for key, item in node.content.items()}
    value = node.held.value if node.held else str(node.content)
    is_spelt = not (node.held or node.literal)
    return value, is_spelt, node.folder and str(node.folder), flaw_of(node.content)


def from_data(data: Any, place: Place) -> Node:
    if isinstance(data, list):
        return Node([from_data(item, place) for item in data], place)
    if isinstance(data, dict):
        return Node({key: from_data(item, place) for key, item in data.items()}, place)
    value, is_spelt, folder, flaw = data
    if is_spelt:
        return Node(value, place)
    value = SourcedText(value, flaw=flaw) if flaw else value
    return node_holding(value, place, folder and Path(folder))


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
