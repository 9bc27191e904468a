"""The workflow files of one run. Each is read once, so that an edit meanwhile changes nothing."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from mixloom.files.digests import digest
from mixloom.workflow.spec.document import Node, Place, parse_document, read_bytes, text_of
from mixloom.workflow.spec.own_files import OwnFiles


class _File(NamedTuple):
    text: str
    digest: str


class WorkflowFiles:
    """`root` is the file that is run. A block of replicates gets the `texts` that its run read."""

    def __init__(self, root: Path, texts: Mapping[str, str] | None = None) -> None:
        self.root, self.is_own = root.absolute(), OwnFiles(root)
        self.is_in_a_block = texts is not None
        self._read = {Path(name): _File(text, "") for name, text in (texts or {}).items()}

    def document(self, path: Path, used_at: Place | None = None) -> Node:
        return parse_document(self._file(path).text, str(path), used_at)

    def digest(self, path: Path) -> str:
        return self._file(path).digest

    def texts(self, paths: Iterable[Path]) -> dict[str, str]:
        return {str(path.absolute()): self._file(path).text for path in paths}

    def has_read(self, path: Path) -> bool:
        return path.absolute() in self._read

    def exists(self, path: Path) -> bool:
        return self.has_read(path) or os.path.isfile(path)  # noqa: PTH113 (it takes any text)

    def _file(self, path: Path) -> _File:
        if not self.has_read(path):
            data = read_bytes(path)
            self._read[path.absolute()] = _File(text_of(data, path), digest(data))
        return self._read[path.absolute()]
