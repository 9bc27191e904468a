"""The title and the description of a workflow or a step: for readers, and in no cache key."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from mixloom.workflow.written.arguments import Params
from mixloom.workflow.written.document import Node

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
