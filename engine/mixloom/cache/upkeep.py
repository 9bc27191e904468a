"""The cache as a whole: opening it for a run, measuring it, and making room."""

import os
import re
import shutil
import tempfile
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import filelock

from mixloom.cache.store import Store, root_of

_DIGEST = re.compile(rb"[0-9a-f]{64}")
_TAG = "Signature: 8a477f597d28d172789f06886806bc55\n# A Mixloom cache; backups may skip it.\n"


class Usage(NamedTuple):
    files: int
    size: int


@contextmanager
def opened(folder: Path) -> Iterator[Store]:
    """The store for one run, which holds a lock so that `collect` knows it is live."""
    with ExitStack() as stack:
        try:
            stack.enter_context(_live(folder))
            also = None
        except OSError as error:
            warnings.warn(
                f"the cache {folder} cannot be written ({error.strerror}), so new results "
                "are not kept.",
                stacklevel=1,
            )
            folder, also = Path(stack.enter_context(tempfile.TemporaryDirectory())), folder
        yield Store(folder, also)


@contextmanager
def _live(folder: Path) -> Iterator[None]:
    path = root_of(folder) / "live" / f"{time.time():.0f}-{uuid.uuid4().hex}.lock"
    path.parent.mkdir(parents=True, exist_ok=True)
    if not (tag := root_of(folder) / "CACHEDIR.TAG").exists():
        tag.write_text(_TAG)
    try:
        with filelock.FileLock(path):
            yield
    finally:
        with suppress(OSError):
            path.unlink()


def live_runs(folder: Path) -> list[float]:
    """When each run began. The system drops the lock of a run that was killed."""
    starts = []
    for path in _owned(folder, "live", "*-*.lock"):
        began = float(path.name.partition("-")[0])
        try:
            with filelock.FileLock(path, timeout=0):
                pass
            if time.time() - began > 60:  # younger, and its run may be about to take it
                path.unlink(missing_ok=True)
        except (filelock.Timeout, PermissionError):
            starts.append(began)
    return starts


def usage(folder: Path) -> Usage:
    parts = ("artifacts", "files", "index", "history")
    files = [path for part in parts for path in _owned(folder, part, "**/*")]
    sizes = [stat.st_size for path in files if (stat := _stat(path))]
    return Usage(len(sizes), sum(sizes))


def collect(folder: Path, *, max_size: float = float("inf"), max_age: float = float("inf")) -> None:
    """Remove what has gone unused for longest, sparing all that a live run has touched."""
    spare_from = min(live_runs(folder), default=float("inf")) - 2  # file times can be coarse
    artifacts = sorted(
        (stat.st_mtime, stat.st_size, path)
        for path in _owned(folder, "artifacts", "*/*")
        if (stat := _stat(path))
    )
    receipts: dict[str, list[Path]] = {}
    for path in _owned(folder, "index", "**/output.pkl"):
        with suppress(OSError):  # the digests in a receipt can be read without unpickling it
            for name in _DIGEST.findall(path.read_bytes()):
                receipts.setdefault(name.decode(), []).append(path.parent)
    for path in _owned(folder, "files", "*/*"):  # the copies of files that were handed over
        receipts.setdefault(path.parent.name, []).append(path.parent)
    size = usage(folder).size
    for used, own_size, path in artifacts:
        if size <= max_size and used >= time.time() - max_age:
            break
        if (stat := _stat(path)) and stat.st_mtime < spare_from:
            path.unlink(missing_ok=True)
            size -= own_size + sum(map(_remove_folder, receipts.get(path.name, [])))
    if size > max_size and spare_from == float("inf"):  # only bookkeeping is left
        for part in ("index", "history") if _owned(folder, "", "CACHEDIR.TAG") else ():
            shutil.rmtree(root_of(folder) / part, ignore_errors=True)


def _owned(folder: Path, part: str, pattern: str) -> list[Path]:
    """Files of the cache: none if the folder is not marked as one, and none behind a link."""
    root = root_of(folder.resolve())
    if not (root / "CACHEDIR.TAG").is_file():
        return []
    return [
        path for path in (root / part).glob(pattern) if path.is_file() and path.resolve() == path
    ]


def _stat(path: Path) -> os.stat_result | None:
    with suppress(OSError):
        return path.stat()
    return None


def _remove_folder(folder: Path) -> int:
    size = sum(stat.st_size for path in folder.glob("*") if (stat := _stat(path)))
    shutil.rmtree(folder, ignore_errors=True)
    return size
