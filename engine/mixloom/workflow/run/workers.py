"""Where jobs run: in this process, in joblib's worker processes, or on a Dask cluster.

Only digests travel. Arguments and results pass through the cache folder, which all must share.
"""

import threading
import uuid
import warnings
from collections import deque
from concurrent import futures
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from mixloom.cache.sources import environment
from mixloom.cache.store import Receipt, Store, root_of
from mixloom.errors import WorkflowError
from mixloom.registry import Registry, active_registry
from mixloom.workflow.run.execution import Failure, Job, execute, source_digest

Result = tuple[str, Receipt | Failure]


class Workers:
    """Runs one job at a time, here."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._queue: deque[tuple[str, Job]] = deque()

    def has_room(self) -> bool:
        return not self._queue

    def submit(self, name: str, job: Job) -> None:
        self._queue.append((name, job))

    def next_result(self) -> Result:
        name, job = self._queue.popleft()
        return name, execute(job, self._store)

    def close(self) -> None:
        """Stop whatever is still running."""


class _Remote(Workers):
    def __init__(self, store: Store, room: int) -> None:
        super().__init__(store)
        self._room, self._token = room, uuid.uuid4().hex
        self._pending: dict[futures.Future[Receipt | Failure], tuple[str, Job]] = {}

    def has_room(self) -> bool:
        return len(self._pending) < self._room and not self._queue

    def submit(self, name: str, job: Job) -> None:
        registry, store = active_registry(), self._store
        assert store.folder is not None
        sources = {plugin: source_digest(plugin) for plugin in self._plugins_to_check(job)}
        setting = _Setting(
            self._token, store.folder, store.also, registry.files, environment() | sources
        )
        self._pending[self._executor().submit(_execute_there, job, setting)] = name, job

    def next_result(self) -> Result:
        done, _ = futures.wait(self._pending, return_when=futures.FIRST_COMPLETED)
        name, job = self._pending.pop(future := done.pop())
        try:
            return name, future.result()
        except (Exception, futures.CancelledError) as error:
            return self._after_loss(name, job, error)

    def _executor(self) -> Any:
        raise NotImplementedError

    def _plugins_to_check(self, job: Job) -> list[str]:
        return list(active_registry().modules)

    def _after_loss(self, name: str, job: Job, error: BaseException) -> Result:
        cause = (
            f"the worker that ran it died ({type(error).__name__}). It may have run out of memory."
        )
        return name, Failure(cause, Failure.of(error).traceback)


class Processes(_Remote):
    """joblib's own pool, fed as tasks become ready; `Parallel` would want them all at once."""

    _pool: Any = None

    def next_result(self) -> Result:
        if self._queue and not self._pending:
            self.submit(*self._queue.popleft())
        return super().next_result()

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None

    def submit(self, name: str, job: Job) -> None:
        try:
            super().submit(name, job)
        except futures.BrokenExecutor:  # it broke a moment ago, which `next_result` will find
            if self._pending:
                self._queue.append((name, job))
            else:
                self.close()
                super().submit(name, job)

    def _plugins_to_check(self, job: Job) -> list[str]:
        """These workers read the same files as this process, and digesting them all is slow."""
        return [active_registry().steps[job.use].plugin]

    def _executor(self) -> Any:
        from joblib.externals.loky import ProcessPoolExecutor

        self._pool = self._pool or ProcessPoolExecutor(self._room, timeout=10)
        return self._pool

    def _after_loss(self, name: str, job: Job, error: BaseException) -> Result:
        """One death takes down the whole pool. Its jobs rerun alone, to find the one to blame."""
        self.close()
        if not self._pending:
            return super()._after_loss(name, job, error)
        self._queue += [(name, job), *self._pending.values()]
        self._pending.clear()
        return self.next_result()


class Cluster(_Remote):
    """Dask itself runs a job again elsewhere when its worker dies, a few times."""

    def __init__(self, store: Store, address: str) -> None:
        super().__init__(store, room=1000)
        self._address = address
        self._client: Any = None

    def close(self) -> None:
        if self._client is not None:
            self._client.close()

    def _executor(self) -> Any:
        if self._client is None:
            try:
                import distributed
            except ImportError:
                raise WorkflowError(
                    "--scheduler needs Dask: install Mixloom's extra `dask`."
                ) from None
            try:
                connect: Any = distributed.Client
                self._client = connect(self._address, timeout=10, set_as_default=False)
                self._client.wait_for_workers(1, timeout=60)
            except (OSError, ValueError) as error:
                raise WorkflowError(
                    f"no Dask scheduler with workers at {self._address}: {error}"
                ) from error
        return self._client.get_executor(pure=False)


@dataclass(frozen=True)
class _Setting:
    """What a worker must share with the run that sent the job."""

    token: str
    folder: Path
    also: Path | None
    plugin_files: tuple[Path, ...]
    sources: dict[str, str | None]


_one_at_a_time = threading.Lock()  # warnings and plugin imports are global to a process


def _execute_there(job: Job, setting: _Setting) -> Receipt | Failure:
    if not root_of(setting.folder).is_dir():
        return Failure(f"the worker cannot see the cache at {setting.folder}.", "")
    with _one_at_a_time:
        try:
            registry, store = _prepared(
                setting.token, setting.folder, setting.also, setting.plugin_files
            )
        except Exception as error:
            return Failure.of(error)
        with registry.activated():
            for name, theirs in setting.sources.items():
                if (environment().get(name) or source_digest(name)) != theirs:
                    return Failure(f"the worker has another version of {name}.", "")
            return execute(job, store)


@lru_cache(maxsize=1)
def _prepared(
    token: str, folder: Path, also: Path | None, files: tuple[Path, ...]
) -> tuple[Registry, Store]:
    with warnings.catch_warnings(action="ignore"):  # the run has reported any broken plugin
        return Registry(files), Store(folder, also)
