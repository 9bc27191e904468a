"""The files, code and params behind a locked run, each under a name that no other has."""

import os
from collections.abc import Callable, Iterator
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from mixloom.files.digests import canonical

Lock = dict[str, Any]


class Origin(NamedTuple):
    name: str
    full_name: str
    """For when others have the same name."""
    state: Any
    """Such as a file's digest."""


def told_apart(
    origins: Callable[[Lock], Iterator[Origin]], *locks: Lock
) -> Iterator[dict[str, Any]]:
    """Each lock's states by name. Where a name has several in one lock, all use the full names."""
    listed = [list(origins(lock)) for lock in locks]
    ambiguous = set()
    for found in listed:
        first: dict[str, bytes] = {}
        for name, _, state in found:
            if first.setdefault(name, canonical(state)) != canonical(state):
                ambiguous.add(name)
    for found in listed:
        yield {full if name in ambiguous else name: state for name, full, state in found}


def data_files(lock: Lock) -> Iterator[Origin]:
    yield from _of_steps(lock, "files")
    yield from _files_read(lock, "file:")


def code_files(lock: Lock) -> Iterator[Origin]:
    yield from _of_steps(lock, "plugins")
    yield from _files_read(lock, "code:")


def params(lock: Lock) -> Iterator[Origin]:
    """Not the names of a matrix, which differ from one instance to the next."""
    for step, line in lock["steps"].items():
        for name, spelling in line["params"].items():
            if f"{name}=" not in step:
                yield Origin(name, f"{name} in {step}", spelling)


def _of_steps(lock: Lock, part: str) -> Iterator[Origin]:
    for step, line in lock["steps"].items():
        for name, digest in line.get(part, {}).items():
            yield Origin(name, f"{name} in {step}", digest)


def _files_read(lock: Lock, kind: str) -> Iterator[Origin]:
    """A lock's paths start from the results folder. From the workflow's, two runs' are alike."""
    home = PurePosixPath(lock["workflow"]).parent
    for line in lock["steps"].values():
        for key, digest in line.get("reads", {}).items():
            if key.startswith(kind):
                path = PurePosixPath(key.removeprefix(kind))
                yield Origin(path.name, _seen_from(home, path), digest)


def _seen_from(folder: PurePosixPath, path: PurePosixPath) -> str:
    try:
        return os.path.relpath(path, folder).replace(os.sep, "/")
    except ValueError:  # on another drive
        return str(path)
