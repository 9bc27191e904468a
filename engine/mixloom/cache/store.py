"""The cache folder: artifacts stored by digest, and a joblib index from keys to receipts."""

import io
import json
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from mixloom import storage
from mixloom.cache.index import receipt_for
from mixloom.cache.keys import canonical, digest, digest_of, file_digest
from mixloom.errors import StorageError
from mixloom.files import write_atomically
from mixloom.numerics.arrays import Array

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Receipt:
    """What a finished step leaves behind."""

    result: str
    """The digest of the stored result."""
    view: str
    """The digest of the result as plain data, which can be shown without its plugins."""
    artifacts: list[str]
    """Every file that the two need."""
    plugins: dict[str, str]
    """The source digest of each plugin that was consulted."""
    warnings: list[str]
    seconds: float


class Store:
    """New results go to `folder`. Those in `also` are found too, and left as they are.

    Without a folder nothing is written, and `put` only names what it is given.
    """

    def __init__(self, folder: Path | None, also: Path | None = None) -> None:
        self.folder, self.also = folder, also
        self._roots = [root_of(each) for each in (folder, also) if each is not None]
        self._written: list[str] = []
        self._verified: dict[str, Path] = {}
        self._indexes = [
            _open_index(root)
            for root in self._roots
            if (root / "index").is_dir() or root.parent == folder
        ]

    def find(self, key: str) -> Receipt | None:
        """The receipt for a key, if it and all its artifacts are intact."""
        for index in self._indexes:
            # A miss, or an index file damaged in any way at all.
            with suppress(Exception), _quietly():
                checksum, _, body = index(key, None).partition(" ")
                if checksum == digest_of([key, body]):
                    receipt = Receipt(**json.loads(body))
                    if all(map(self._is_intact, receipt.artifacts)):
                        return receipt
        return None

    def file(self, key: str, receipt: Receipt) -> None:
        if self.folder is None:
            return
        body, index = json.dumps(vars(receipt)), self._indexes[0]
        # The index only saves time. If it cannot be written, the step will run again.
        with suppress(OSError), _quietly():
            try:
                index.check_call_in_cache(key, None)
            except (ValueError, SyntaxError):  # joblib's own record of the function is damaged
                index.clear(warn=False)
            index.call(key, f"{digest_of([key, body])} {body}")

    @contextmanager
    def listing(self) -> Iterator[list[str]]:
        """Collect the digests of what is stored meanwhile."""
        self._written = []
        yield self._written

    def put(self, value: Any) -> str:
        return self._put_bytes(canonical(storage.encode(value, self)))

    def get(self, name: str) -> Any:
        return storage.decode(self.get_encoded(name), self)

    def get_encoded(self, name: str) -> Any:
        return json.loads(self._get_bytes(name))

    def put_array(self, array: Array) -> str:
        buffer = io.BytesIO()
        np.save(buffer, array, allow_pickle=False)
        return self._put_bytes(buffer.getvalue())

    def get_array(self, digest: str) -> Array:
        array: Array = np.load(io.BytesIO(self._get_bytes(digest)), allow_pickle=False)
        return array

    def _paths(self, name: str) -> list[Path]:
        return [Path(f"{root}/artifacts/{name[:2]}/{name}") for root in self._roots]

    def _put_bytes(self, data: bytes) -> str:
        name = digest(data)
        if self.folder is not None and not self._is_intact(name):
            try:
                write_atomically(self._paths(name)[0], data)
            except OSError as error:
                raise StorageError(f"the cache cannot be written: {error.strerror}.") from error
        self._written.append(name)
        return name

    def _get_bytes(self, name: str) -> bytes:
        for path in [self._verified[name]] if name in self._verified else self._paths(name):
            with suppress(OSError):
                if digest(data := path.read_bytes()) == name:
                    return data
        self._verified.pop(name, None)
        raise StorageError("a cached result was damaged or removed while in use. Run again.")

    def _is_intact(self, name: str) -> bool:
        for path in () if name in self._verified else self._paths(name):
            if self.folder is not None:
                with suppress(OSError):  # the time of last use tells `cache gc` what to spare
                    os.utime(path)
            with suppress(OSError):
                if file_digest(path) == name:
                    self._verified[name] = path
                    break
        return name in self._verified


def root_of(folder: Path) -> Path:
    return folder / f"v{FORMAT_VERSION}"


def _open_index(root: Path) -> Any:
    try:
        with _quietly():
            return joblib.Memory(root / "index", verbose=0).cache(receipt_for, ignore=["text"])
    except OSError as error:
        raise StorageError(
            f"the cache {root.parent} cannot be opened: {error.strerror}."
        ) from error


@contextmanager
def _quietly() -> Iterator[None]:
    """joblib reports a damaged entry with a traceback; to us it is just a miss."""
    level = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(level)
