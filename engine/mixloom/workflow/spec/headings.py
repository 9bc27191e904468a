"""The title and the description of a workflow or a step: for readers, and in no cache key."""

import re
from collections.abc import Container, Mapping
from typing import NamedTuple

from mixloom.errors import MixloomError
from mixloom.steps.step import Step
from mixloom.workflow.spec.arguments import Params
from mixloom.workflow.spec.document import Node

KEYS = ("title", "heading", "description")
"""`heading` is the title of a step whose `title` is an argument, as a plot's is."""


class Heading(NamedTuple):
    title: str = ""
    description: str = ""


def heading_of(nodes: Mapping[str, Node], params: Params) -> Heading:
    """${name} is replaced if it names a param that is plain text. Any other text stays as it is."""

    def value(found: re.Match[str]) -> str:
        content = getattr(params.named(found[1]), "content", None)
        return content if isinstance(content, str) else found[0]

    texts = {key: "" if node.is_null else node.text(f"a {key}") for key, node in nodes.items()}
    if "heading" in texts:
        texts["title"] = texts.pop("heading")
    return Heading(**{key: re.sub(r"\$\{([\w.]+)\}", value, text) for key, text in texts.items()})


def is_argument(key: str, node: Node, step: Step, params: Params, names: Container[str]) -> bool:
    """A step's own argument of that name comes first. One that takes any name gets expressions."""
    if key in step.parameters or step.extra is None:
        return key in step.parameters
    try:
        return all(name in names for name in params.read(node).names)
    except MixloomError:
        return False
