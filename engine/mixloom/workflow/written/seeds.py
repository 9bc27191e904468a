"""Where a step's seed comes from: its name, so that no order of writing or running matters."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mixloom.files.digests import digest_of
from mixloom.files.texts import folder_of
from mixloom.workflow.written.arguments import spelling
from mixloom.workflow.written.document import Node
from mixloom.workflow.written.paths import looks_like_a_path

_RANGE = 2**32  # what every library's generator takes
_STRIDE = 0x9E3779B9  # odd, so that no two replicates give one step the same seed


class Seed(NamedTuple):
    base: int
    replicate: int = 0

    def under(self, *names: Any) -> "Seed":
        """That of one part of the run."""
        return Seed(int(digest_of([self.base, *names])[:8], 16), self.replicate)

    @property
    def number(self) -> int:
        return (self.base + self.replicate * _STRIDE) % _RANGE


def spelt_for_seeds(params: Mapping[str, Node], folder: Path) -> dict[str, Any]:
    """The params of a study that is written in `folder`, as its seed depends on them."""
    return {name: spelling(as_seen_from(folder, params[name])) for name in sorted(params)}


def as_seen_from(folder: Path, node: Node) -> Node:
    """For seeds, a file that another workflow named counts by its path from this one's folder.

    Released seeds were made so, and a seed keeps its draws.
    """
    if isinstance(content := node.content, list):
        return node.with_each(partial(as_seen_from, folder))
    origin, text = folder_of(content) or folder, str(content)
    if origin == folder or not (looks_like_a_path(text) and os.path.isfile(origin / text)):  # noqa: PTH113
        return node
    return replace(node, content=Path(os.path.relpath(origin / text, folder)).as_posix())
