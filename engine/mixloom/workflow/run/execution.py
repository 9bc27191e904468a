"""Running one step. It gets its arguments from the store and leaves its result there."""

import sys
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from mixloom import storage
from mixloom.cache.keys import digest_of, file_digest
from mixloom.cache.sources import plugin_digest
from mixloom.cache.store import Receipt, Store
from mixloom.errors import AccuracyWarning, MixloomError, StorageError
from mixloom.registry import EVERY_PLUGIN, Registry, active_registry
from mixloom.steps import find_step
from mixloom.workflow.views import view

_digests: WeakKeyDictionary[Registry, dict[str, str]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Job:
    use: str
    arguments: dict[str, Any]
    """Encoded, so that the step gets a copy which no one else holds."""
    files: dict[str, tuple[Path, str]]
    """Each path argument, with the digest that the key was made from."""


@dataclass(frozen=True)
class Failure:
    message: str
    traceback: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        message = str(error)
        if not isinstance(error, MixloomError):
            frame = traceback.extract_tb(error.__traceback__)[-1]
            message = (
                f"{type(error).__name__}: {error} ({Path(frame.filename).name}:{frame.lineno})"
            )
        return cls(message, "".join(traceback.format_exception(error)))


def source_digest(plugin: str) -> str | None:
    """Of a loaded plugin, as it stood when first asked for in this run."""
    registry = active_registry()
    if plugin == EVERY_PLUGIN:
        return digest_of(sorted(registry.modules))
    known = _digests.setdefault(registry, {})
    if plugin not in known and plugin in registry.modules:
        known[plugin] = plugin_digest(registry.modules[plugin])
    return known.get(plugin)


@contextmanager
def observed() -> Iterator[tuple[dict[str, str], list[str]]]:
    """Collect the source digests of the plugins consulted, and the warnings given."""
    plugins: dict[str, str] = {}
    messages: list[str] = []
    with active_registry().recording() as consulted, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        warnings.simplefilter("always", UserWarning)
        yield plugins, messages
    plugins.update({name: source_digest(name) or "" for name in sorted(consulted)})
    messages += dict.fromkeys(str(warning.message) for warning in caught)


@cache
def _thread_pools(loaded: tuple[bool, ...]) -> Any:
    from threadpoolctl import ThreadpoolController  # only needed once something runs

    return ThreadpoolController()


def _one_thread() -> Any:
    """BLAS rounds differently with more threads, and a result must not depend on where it ran."""
    loaded = tuple(name in sys.modules for name in ("scipy.linalg", "scipy.special"))
    return _thread_pools(loaded).limit(limits=1)


def execute(job: Job, store: Store) -> Receipt | Failure:
    started = time.perf_counter()
    try:
        with observed() as (plugins, messages), store.listing() as artifacts:
            step = find_step(job.use)
            arguments = {name: storage.decode(data, store) for name, data in job.arguments.items()}
            for name, (path, _) in job.files.items():
                arguments[name] = path
            with _one_thread():
                result = step.function(**arguments)
            digests = store.put(result), store.put(view(result))
        for path, digest in job.files.values():
            if file_digest(path) != digest:
                raise StorageError(f"{path.name} changed during the run. Run again.")
    except (Exception, SystemExit) as error:
        return Failure.of(error)
    return Receipt(
        *digests, sorted(set(artifacts)), plugins, messages, time.perf_counter() - started
    )
