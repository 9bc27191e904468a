"""Taking turns at a file or a folder, among the steps and runs that share a cache."""

import os
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from pathlib import Path

import filelock

from mixloom.cache.store import Store, root_of
from mixloom.errors import StorageError
from mixloom.files.digests import digest_of


class Turns(ExitStack):
    """Only the first turn is waited for, so two holders can never wait for each other."""

    def __init__(self, store: Store) -> None:
        super().__init__()
        self._store = store
        self._held: set[str] = set()
        self._contested: set[str] = set()

    def take(self, real_path: str) -> None:
        if real_path in self._held:
            return
        folder = root_of(self._store.folders[0]) / "turns"
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / digest_of(real_path)[:16], thread_local=False)
        self._contested.add(real_path)
        with suppress(filelock.Timeout):
            self.enter_context(lock.acquire(timeout=0 if self._held else -1))
            self._held.add(real_path)
            self._contested.remove(real_path)

    def check(self, paths: Iterable[Path]) -> None:
        for path in paths:
            if os.path.realpath(path) in self._contested:
                raise StorageError(
                    f"another step wrote {path} at the same time. Give each file its own name."
                )
