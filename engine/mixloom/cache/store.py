"""The cache folder: artifacts stored by digest, and a joblib index from keys to receipts."""

import io
import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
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
    def __init__(self, folder: Path) -> None:
        self.root = folder / f"v{FORMAT_VERSION}"
        self._written: list[str] = []
        self._verified: set[str] = set()
        try:
            with _quietly():
                memory = joblib.Memory(self.root / "index", verbose=0)
                self._index = memory.cache(receipt_for, ignore=["text"])
        except OSError as error:
            raise StorageError(f"the cache {folder} cannot be opened: {error.strerror}.") from error

    def find(self, key: str) -> Receipt | None:
        """The receipt for a key, if it and all its artifacts are intact."""
        try:
            with _quietly():
                checksum, _, body = self._index(key, None).partition(" ")
            if checksum != digest_of([key, body]):
                return None
            receipt = Receipt(**json.loads(body))
        except Exception:  # a miss, or an index file damaged in any way at all
            return None
        return receipt if all(map(self._is_intact, receipt.artifacts)) else None

    def file(self, key: str, receipt: Receipt) -> None:
        body = json.dumps(asdict(receipt))
        with _quietly():
            try:
                self._index.check_call_in_cache(key, None)
            except (ValueError, SyntaxError):  # joblib's own record of the function is damaged
                self._index.clear(warn=False)
            self._index.call(key, f"{digest_of([key, body])} {body}")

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

    def _path(self, name: str) -> Path:
        return self.root / "artifacts" / name[:2] / name

    def _put_bytes(self, data: bytes) -> str:
        name = digest(data)
        if not self._is_intact(name):
            try:
                write_atomically(self._path(name), data)
            except OSError as error:
                raise StorageError(f"the cache cannot be written: {error.strerror}.") from error
        self._written.append(name)
        return name

    def _get_bytes(self, name: str) -> bytes:
        with suppress(OSError):
            if digest(data := self._path(name).read_bytes()) == name:
                return data
        self._verified.discard(name)
        raise StorageError("a cached result was damaged or removed while in use. Run again.")

    def _is_intact(self, name: str) -> bool:
        if name not in self._verified:
            with suppress(OSError):
                if file_digest(self._path(name)) == name:
                    self._verified.add(name)
        return name in self._verified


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
