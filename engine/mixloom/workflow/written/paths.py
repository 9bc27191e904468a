"""Arguments that name files: as literal text, by `glob`, or through another step's result."""

import os
import re
from collections.abc import Container
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from mixloom.errors import ModelError, suggest
from mixloom.files.texts import folder_of
from mixloom.steps.parameters import Parameter
from mixloom.tracking.reads import note_read
from mixloom.workflow.written.arguments import Params
from mixloom.workflow.written.document import Node

Paths = Path | list[Path]


def each_path(paths: Paths) -> list[Path]:
    return paths if isinstance(paths, list) else [paths]


def is_expression(node: Node, params: Params, steps: Container[str]) -> bool:
    """A file that exists comes first, so that a step may share its name with a folder."""
    node = _followed(node, params)
    if isinstance(node.content, list):
        return any(is_expression(item, params, steps) for item in node.content)
    if not isinstance(text := node.content, str) or node.literal or _exists(params.folder, text):
        return False
    first = re.split(r"[\[(]", text)[0]
    return (
        first in steps
        or text.startswith(("glob(", '"', "'"))
        or (first != text and first in params.nodes)
    )


def as_expression(node: Node, params: Params, steps: Container[str]) -> Node:
    """The same argument, with any literal paths in it marked as text."""
    node = _followed(node, params)
    if isinstance(node.content, list):
        return Node([as_expression(item, params, steps) for item in node.content], node.place)
    if is_expression(node, params, steps):
        return node
    return Node(written(node, params), node.place, quoted=True, literal=True)


def written(node: Node, params: Params) -> Any:
    """The text of a literal path, or a list of such."""
    node = _followed(node, params)
    if isinstance(node.content, list):
        return [written(item, params) for item in node.content]
    return params.fill(Node(node.text("a path"), node.place, quoted=True, literal=node.literal))


def as_paths(value: Any, parameter: Parameter, folder: Path, steps: Container[str] = ()) -> Paths:
    paths = [_existing(each, folder, steps) for each in _flattened(value)]
    if parameter.takes_many_paths:
        return paths
    if len(paths) != 1:
        raise ModelError(
            f"expected one path, not {len(paths)}. A matrix runs a step once for each file."
        )
    return paths[0]


def is_plain_text(value: Any, parameter: Parameter, folder: Path) -> bool:
    """Computed text that names no file, for a parameter that takes text as well as paths.

    Nor may it name one in the working folder, which the step would then read in its place.
    """
    if not (isinstance(value, str) and parameter.takes_text):
        return False
    return not (_exists(folder_of(value) or folder, value) or _exists(Path(), value))


def looks_like_a_path(text: str) -> bool:
    """Where nothing says what a text is. A plain word does not, whatever files there are."""
    return bool({".", "/", "\\"} & set(text))


def hidden_name(node: Node, params: Params, steps: Container[str]) -> str | None:
    """A param or a step that the argument would mean, but for a file of that name."""
    text = node.content
    if not isinstance(text, str) or node.literal or not _exists(params.folder, text):
        return None
    named = params.named(text)
    return text if text in steps or (named is not None and named.content != text) else None


def _followed(node: Node, params: Params) -> Node:
    """The param that it names, if it names one and no file."""
    text = node.content
    if isinstance(text, str) and not node.literal and not _exists(params.folder, text):
        return params.named(text) or node
    return node


def _flattened(value: Any) -> list[Any]:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return [each for item in value for each in _flattened(item)]
    return [value]


def _exists(folder: Path, text: str | PurePath) -> bool:
    return os.path.exists(folder / text)  # noqa: PTH110 (it takes any text)


def _existing(text: Any, folder: Path, steps: Container[str]) -> Path:
    if not isinstance(text, str | PurePath):
        raise ModelError(f"expected a path, not a {type(text).__name__}.")
    folder = folder_of(text) or folder
    path = folder / text
    if _exists(folder, text):
        return path
    note_read(path)  # a replicate's failure is cached, and must not outlast its cause
    near = [each.name for each in path.parent.iterdir()] if os.path.isdir(path.parent) else []  # noqa: PTH112
    hint = suggest(path.name, near)
    owner, _, field = str(text).partition(".")
    if "*" in str(text):
        hint = f' For all that match, write glob("{text}").'
    elif owner in steps and field.isidentifier() and not hint.startswith(" Did"):
        hint += f' For a file that the step {owner} gives, write {owner}["{field}"].'
    raise ModelError(
        f"no file {str(path)!r}; paths are relative to the workflow that names them.{hint}"
    )
