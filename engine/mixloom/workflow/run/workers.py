"""Where jobs run: in this process, in joblib's worker processes, or on a Dask cluster.

Only digests travel. Arguments and results pass through the cache folder, which all must share.
"""

import copy
import gc
import os
import sys
import threading
import time
import uuid
from collections import deque
from concurrent import futures
from contextlib import chdir, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from mixloom.cache.sources import environment, source_digest, source_parts
from mixloom.cache.store import Receipt, Store, root_of
from mixloom.errors import WorkflowError, ignoring_warnings
from mixloom.registry import Registry, active_registry
from mixloom.startup import collector_paused
from mixloom.tracking.imports import ONE_AT_A_TIME
from mixloom.workflow.failure import Failure
from mixloom.workflow.run.execution import Job, execute

Result = tuple[str, Receipt | Failure]
_PATIENCE = 20.0  # seconds without a worker; Dask restarts one that died within a few


class Workers:
    """Runs one job at a time, here."""

    are_several = False

    def __init__(self, store: Store) -> None:
        self._store = store
        self._queue: deque[tuple[str, Job]] = deque()

    def start(self) -> None:
        """Get ready: a job is about to come."""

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
    are_several = True

    def __init__(self, store: Store, room: int) -> None:
        super().__init__(store)
        self._room, self._token = room, uuid.uuid4().hex
        self._pending: dict[futures.Future[Receipt | Failure], tuple[str, Job]] = {}

    def has_room(self) -> bool:
        return len(self._pending) < self._room and not self._queue

    def submit(self, name: str, job: Job) -> None:
        registry, store = active_registry(), self._store
        assert store.folder is not None
        sources = {name: _versions(name) for name in (*environment(), *self._plugins_to_check(job))}
        setting = _Setting(
            self._token, Path.cwd(), store.folder, store.also, registry.files, sources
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
        return list(active_registry().plugins)

    def _after_loss(self, name: str, job: Job, error: BaseException) -> Result:
        cause = (
            f"the worker that ran it died ({type(error).__name__}). It may have run out of memory."
        )
        return name, Failure(cause, Failure.of(error).traceback, is_a_crash=True)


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
        registry = active_registry()
        if job.use in registry.steps:
            return [registry.steps[job.use].plugin]
        return registry.users_own  # a block of replicates may use any of the user's own

    def start(self) -> None:
        """A fork of this process has its imports, which take a new one over a second."""
        if self._pool is not None:
            return
        import multiprocessing

        from joblib.externals.loky import ProcessPoolExecutor, backend

        context, self._lifeline = copy.copy(backend.get_context()), multiprocessing.Pipe(False)
        self._pool = ProcessPoolExecutor(
            self._room,
            timeout=10,
            context=context,
            initializer=_begin_as_a_worker,
            initargs=self._lifeline,
        )
        if _may_fork():
            context.Process = multiprocessing.get_context("fork").Process
            with collector_paused():
                self._pool.submit(int)  # the first job starts them all
            del context.Process  # the pool has threads by now, so any later worker is a new process

    def _executor(self) -> Any:
        self.start()
        return self._pool

    def _after_loss(self, name: str, job: Job, error: BaseException) -> Result:
        """One death takes down the whole pool. Its jobs rerun alone, to find the one to blame."""
        self.close()
        if not self._pending:
            return super()._after_loss(name, job, error)
        self._queue += [(name, job), *self._pending.values()]
        self._pending.clear()
        return self.next_result()


def _may_fork() -> bool:
    """Not with a user's plugin: its generators and connections would be shared by all workers.

    Nor with another thread, whose locks would stay taken. Those of OpenBLAS stop for a fork.
    """
    plugins = active_registry().plugins.values()
    if sys.platform != "linux" or not all(plugin.is_lazy for plugin in plugins):
        return False
    from threadpoolctl import threadpool_info

    pools = (x for x in threadpool_info() if x["internal_api"] == "openblas")
    of_blas = (x["num_threads"] - 1 for x in pools if x.get("threading_layer") == "pthreads")
    threads = len(list(Path("/proc/self/task").glob("*")))
    return threading.active_count() == 1 and threads in (1, 1 + sum(of_blas))


def _begin_as_a_worker(lifeline: Any, other_end: Any) -> None:
    gc.freeze()  # a fork must not finalise its parent's garbage, such as a file with a full buffer
    gc.enable()
    other_end.close()
    _die_with_the_run(lifeline)


def _die_with_the_run(lifeline: Any) -> None:
    """Only the run holds the pipe's other end, and the system closes that however the run ends."""

    def wait() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


class Cluster(_Remote):
    """Dask itself runs a job again elsewhere when its worker dies, a few times."""

    def __init__(self, store: Store, scheduler: Any) -> None:
        """`scheduler` is an address, or a client, which is left open."""
        super().__init__(store, room=1000)
        self._is_ours = isinstance(scheduler, str)
        if not (self._is_ours or hasattr(scheduler, "get_executor")):
            kind = type(scheduler).__name__
            raise WorkflowError(f"scheduler must be an address or a Dask Client, not a {kind}.")
        if getattr(scheduler, "status", "running") != "running":
            raise WorkflowError(f"the Dask Client is {scheduler.status}.")
        self._address = scheduler if self._is_ours else scheduler.scheduler.address
        self._client: Any = None if self._is_ours else scheduler
        self._deserted_since: float | None = None

    def next_result(self) -> Result:
        while not self._has_waited_in_vain():
            if futures.wait(self._pending, 1, futures.FIRST_COMPLETED).done:
                return super().next_result()
        future, (name, _) = self._pending.popitem()
        future.cancel()
        return name, Failure(f"the cluster at {self._address} has no workers left.", "")

    def _has_waited_in_vain(self) -> bool:
        if any(future.done() for future in self._pending):
            return False
        with suppress(Exception):  # the scheduler itself may be gone
            if self._client.nthreads():
                self._deserted_since = None
                return False
        self._deserted_since = self._deserted_since or time.monotonic()
        return time.monotonic() - self._deserted_since > _PATIENCE

    def close(self) -> None:
        for future in self._pending:
            future.cancel()
        if self._client is not None and self._is_ours:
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
    working_folder: Path
    folder: Path
    also: Path | None
    plugin_files: tuple[Path, ...]
    sources: dict[str, dict[str, Any]]


def _versions(name: str) -> dict[str, Any]:
    """Of a library, or of each part of a plugin. Two processes may not have seen the same parts."""
    return source_parts(name) or {name: environment().get(name) or source_digest(name)}


def _execute_there(job: Job, setting: _Setting) -> Receipt | Failure:
    if not root_of(setting.folder).is_dir():
        return Failure(f"the worker cannot see the cache at {setting.folder}.", "")
    if not setting.working_folder.is_dir():
        return Failure(f"the worker cannot see the run's folder {setting.working_folder}.", "")
    with ONE_AT_A_TIME, chdir(setting.working_folder):
        try:
            registry, store = _prepared(
                setting.token, setting.folder, setting.also, setting.plugin_files
            )
        except Exception as error:
            return Failure.of(error)
        with registry.activated():
            for name, theirs in setting.sources.items():
                ours = _versions(name)
                shared = ours.keys() & theirs.keys()
                if not shared or any(ours[part] != theirs[part] for part in shared):
                    return Failure(
                        f"the worker has another version of {name}. If it was edited during the "
                        "run, run again.",
                        "",
                    )
            return execute(job, store, in_parallel=True)


@lru_cache(maxsize=1)
def _prepared(
    token: str, folder: Path, also: Path | None, files: tuple[Path, ...]
) -> tuple[Registry, Store]:
    with ignoring_warnings():  # the run has reported any broken plugin
        return Registry(files), Store(folder, also)
