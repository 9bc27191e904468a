"""The workflow files of one run. Each is read once, so that an edit meanwhile changes nothing."""

import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mixloom.files.digests import digest
from mixloom.workflow.written.document import Node, Place, parse_document, read_bytes, text_of


class _File(NamedTuple):
    text: str
    digest: str


class WorkflowFiles:
    """`root` is the file that is run. A block of replicates gets the `texts` that its run read."""

    def __init__(self, root: Path, texts: Mapping[str, str] | None = None) -> None:
        self.root, self.is_own = root.absolute(), _OwnFiles(root)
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


class _OwnFiles:
    """What a workflow's own runs have written, which its `glob` must not take for data.

    That is its results, as the lock files beside them tell; and the content of any cache.
    """

    def __init__(self, workflow: Path) -> None:
        self._workflow = workflow.resolve()
        self._listed: dict[Path, set[str]] = {}
        self._is_cache: dict[Path, bool] = {}

    def __call__(self, path: Path) -> bool:
        if (folder := path.parent) not in self._listed:
            locks = folder.glob("mixloom*.lock")
            self._listed[folder] = {name for lock in locks for name in self._listed_in(lock)}
            roots = (each for each in (folder, *folder.parents) if each.name == "v1")
            self._is_cache[folder] = any((each / "CACHEDIR.TAG").is_file() for each in roots)
        return self._is_cache[folder] or path.name in self._listed[folder]

    def _listed_in(self, lock: Path) -> list[str]:
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            found = json.loads(lock.read_bytes())
            if (lock.parent / found["workflow"]).resolve() == self._workflow:
                parts = [found, *found["steps"].values()]
                return [lock.name, *(name for each in parts for name in each.get("outputs", ()))]
        return []
