"""The cache folder: artifacts stored by digest, and an index from keys to receipts."""

import io
import json
import os
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from mixloom.cache.index import Index
from mixloom.datatypes import storage
from mixloom.errors import StorageError
from mixloom.files.access import pieces_of, without_length_limit, write_atomically
from mixloom.files.digests import (
    canonical,
    digest,
    digest_of,
    digest_of_pieces,
    digest_or_none,
    file_digest,
)
from mixloom.numerics.arrays import Array, blocks
from mixloom.registry import active_registry

FORMAT_VERSION = 1
_LARGE_FILE = 2**23  # bytes
_ITEMS_AT_ONCE = 2**15
_DAMAGED = "a cached result was damaged or removed while in use. Run again."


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
    reads: dict[str, str] = field(default_factory=dict)
    """The footprint of the step: what it loaded and read, beyond its arguments and its plugin."""
    home: str = ""
    """Where its plugin was, if the footprint holds only for that place."""


class Store:
    """New results go to `folder`. Those in `also` are found too, and left as they are.

    Without a folder nothing is written, and `put` only names what it is given.
    """

    def __init__(self, folder: Path | None, also: Path | None = None) -> None:
        self.folder, self.also = folder, also
        self.folders = [each for each in (folder, also) if each is not None]
        self._roots = list(map(root_of, self.folders))
        self._indexes = list(map(Index, self._roots))
        self._written: list[str] = []
        self.handed_over: list[Path] = []
        """The files among what was stored in the last `listing`."""
        self._verified: dict[str, Path] = {}
        self._has_warned = self._may_pickle = False
        self._unpickled: dict[int, tuple[Any, dict[str, Any]]] = {}

    def find(self, key: str) -> Receipt | None:
        """The receipt for a key, if it and all its artifacts are intact."""
        for text in (text for index in self._indexes for text in index.texts_for(key)):
            checksum, _, body = str(text).partition(" ")
            if checksum == digest_of([key, body]):
                with suppress(TypeError):  # a later release has given it further fields
                    receipt = Receipt(**json.loads(body))
                    if all(map(self._is_intact, receipt.artifacts)):
                        return receipt
        return None

    def file(self, key: str, receipt: Receipt) -> None:
        if self.folder is None:
            return
        body = json.dumps(vars(receipt))
        is_filed = self._indexes[0].put(key, f"{digest_of([key, body])} {body}")
        if not (is_filed or self._has_warned):
            self._has_warned = True
            warnings.warn(
                f"the index of the cache {self.folder} cannot be written, so steps will run again "
                "next time. Check its permissions and the free space.",
                stacklevel=1,
            )

    @contextmanager
    def listing(self) -> Iterator[list[str]]:
        """Collect the digests of what is stored meanwhile."""
        self._written, self.handed_over = [], []
        yield self._written

    @contextmanager
    def pickling(self, allowed: bool = True) -> Iterator[None]:
        """Meanwhile, what cannot be stored in any other way is pickled."""
        before, self._may_pickle = self._may_pickle, allowed
        try:
            yield
        finally:
            self._may_pickle = before
            self._unpickled.clear()

    def put(self, value: Any) -> str:
        return self.put_encoded(storage.encode(value, self))

    def put_encoded(self, encoded: Any) -> str:
        return self._put(lambda: [canonical(encoded)])

    def get(self, name: str) -> Any:
        return storage.decode(self.get_encoded(name), self)

    def get_view(self, name: str) -> Any:
        """As `get`, with the large arrays left on disk."""
        return storage.decode(self.get_encoded(name), _Mapped(self))

    def get_encoded(self, name: str) -> Any:
        return json.loads(self._get_bytes(name))

    def put_array(self, array: Array, kind: np.dtype[Any]) -> str:
        return self._put(lambda: as_npy(array, kind))

    def get_array(self, digest: str, *, mapped: bool = False) -> Array:
        path = self.path_of(digest)
        try:
            mode: Any = "r" if mapped and path.stat().st_size > _LARGE_FILE else None
            return np.asarray(np.load(path, mode, allow_pickle=False))
        except (OSError, ValueError):
            raise StorageError(_DAMAGED) from None

    def put_other(self, value: Any) -> dict[str, Any] | None:
        if isinstance(value, PurePath):
            return self._put_file(Path(value))
        if not self._may_pickle:
            return None
        if id(value) in self._unpickled:  # pickling it again might give other bytes
            return self._unpickled[id(value)][1]
        from mixloom.cache.pickles import pickle_of  # slow to import

        pickled = pickle_of(value)
        digest = self._put(lambda: [pickled])
        return {"type": "@pickle", "class": type(value).__name__, "digest": digest}

    def get_other(self, data: dict[str, Any]) -> Any:
        if data["type"] == "@file":
            return self._handed_over(data["digest"], Path(data["name"]).name)
        from mixloom.cache.pickles import unpickled  # slow to import

        value = unpickled(self._get_bytes(data["digest"]))
        active_registry().note_use_of(type(value))
        if self._may_pickle:
            self._unpickled[id(value)] = value, data
        return value

    def path_of(self, name: str) -> Path:
        """Of an artifact that is intact."""
        self._verified.pop(name, None)
        if not self._is_intact(name):
            raise StorageError(_DAMAGED)
        return self._verified[name]

    def _put_file(self, path: Path) -> dict[str, Any]:
        if not path.is_file():
            raise StorageError(f"{path} is no file, so it cannot be handed over.")
        self.handed_over.append(path)
        return {"type": "@file", "name": path.name, "digest": self._put(lambda: pieces_of(path))}

    def _handed_over(self, digest: str, name: str) -> Path:
        """A copy under its own name, which a step can open, and even spoil."""
        folder = self._scratch if self.folder is None else root_of(self.folder) / "files"
        if digest_or_none(path := folder / digest / name) != digest:
            write_atomically(path, pieces_of(self.path_of(digest)), durable=False)
        return path

    @cached_property
    def _scratch(self) -> Path:
        folder = tempfile.mkdtemp()
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return Path(folder)

    def _paths(self, name: str) -> list[Path]:
        return [Path(f"{root}/artifacts/{name[:2]}/{name}") for root in self._roots]

    def _put(self, pieces: Callable[[], Iterable[Any]]) -> str:
        name = digest_of_pieces(pieces())
        if self.folder is not None and not self._is_intact(name):
            try:
                write_atomically(self._paths(name)[0], pieces())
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
        raise StorageError(_DAMAGED)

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


class _Mapped:
    def __init__(self, store: Store) -> None:
        self.get_array, self.get_other = partial(store.get_array, mapped=True), store.get_other


def as_npy(array: Array, kind: np.dtype[Any]) -> Iterator[bytes]:
    """A .npy file in pieces, so that the array is never copied whole."""
    header = io.BytesIO()
    layout = {"descr": kind.str, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(header, layout)
    yield header.getvalue()
    flat = array.reshape(-1) if array.flags.c_contiguous else array.flat
    for block in blocks(array.size, _ITEMS_AT_ONCE):
        yield np.asarray(flat[block], kind).tobytes()


def root_of(folder: Path) -> Path:
    return without_length_limit(folder) / f"v{FORMAT_VERSION}"
