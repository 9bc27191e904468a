"""Running one step. It gets its arguments from the store and leaves its result there."""

import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from mixloom.cache.sources import source_digest
from mixloom.cache.store import Receipt, Store
from mixloom.cache.turns import Turns
from mixloom.datatypes import storage
from mixloom.errors import AccuracyWarning
from mixloom.registry import active_registry
from mixloom.steps.step import Step, find_step
from mixloom.tracking.imports import ONE_AT_A_TIME, watched
from mixloom.tracking.reads import Footprint, Surroundings, is_absolute, stamp_of, state_of
from mixloom.workflow.failure import Failure
from mixloom.workflow.programs import program_step
from mixloom.workflow.replicates.block_step import BLOCK
from mixloom.workflow.spec.calls import step_for_file
from mixloom.workflow.views import view
from mixloom.workflow.written.nesting import is_workflow_file
from mixloom.workflow.written.paths import Paths

_MOST_ATTEMPTS = 3  # of a step whose files were saved again, unchanged, while it ran


@dataclass(frozen=True)
class Job:
    use: str
    arguments: dict[str, Any]
    """Encoded, so that the step gets a copy which no one else holds."""
    paths: dict[str, Paths]
    digests: dict[Path, str]
    """Of each of the paths, as the key was made from them."""
    home: str = ""
    """The place for which its footprint will hold, if that has absolute paths."""


@contextmanager
def observed() -> Iterator[tuple[dict[str, str], list[str]]]:
    """Collect the source digests of the plugins consulted, and the warnings given."""
    plugins: dict[str, str] = {}
    messages: list[str] = []
    with (
        ONE_AT_A_TIME,
        active_registry().recording() as consulted,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", AccuracyWarning)
        warnings.simplefilter("always", UserWarning)
        yield plugins, messages
    plugins.update({name: source_digest(name) or "" for name in sorted(consulted)})
    messages += dict.fromkeys(str(warning.message) for warning in caught)


@cache
def _thread_pools(has_linalg: bool) -> Any:
    from threadpoolctl import ThreadpoolController  # only needed once something runs

    return ThreadpoolController()


def _one_thread() -> Any:
    """BLAS rounds differently with more threads, and a result must not depend on where it ran."""
    import scipy.special  # noqa: F401 (scipy's BLAS must be loaded before it can be limited)

    return _thread_pools("scipy.linalg" in sys.modules).limit(limits=1)


def execute(job: Job, store: Store, *, in_parallel: bool = False) -> Receipt | Failure:
    """If a file is touched while it runs, it may have read other bytes than those in its key."""
    for _ in range(_MOST_ATTEMPTS):
        stamps = {path: stamp_of(path) for path in job.digests}
        if changed := [path for path, x in job.digests.items() if state_of(f"file:{path}") != x]:
            break
        result = _attempt(job, store, in_parallel=in_parallel)
        if not (changed := [path for path, stamp in stamps.items() if stamp_of(path) != stamp]):
            return result
    return Failure(f"{changed[0].name} changed during the run. Run again.", "")


def _attempt(job: Job, store: Store, *, in_parallel: bool) -> Receipt | Failure:
    started, began_at = time.perf_counter(), time.time()
    around = Surroundings([os.path.realpath(path) for path in (*job.digests, *store.folders)])
    try:
        with observed() as (plugins, messages), store.listing() as artifacts, Turns(store) as turns:
            step = _step_for(job.use)
            defaults = _default_files(step, job, store)
            if in_parallel:
                around.before_writing = turns.take
            with _one_thread(), watched(around) as reads:
                arguments = {k: storage.decode(data, store) for k, data in job.arguments.items()}
                result = step.function(**arguments, **job.paths)
            with store.pickling(step.may_pickle):
                digests = store.put(result), store.put(view(result))
            turns.check(store.handed_over)
            written = {*around.known, *around.made}
            for path in store.handed_over:  # one that was there already is an input
                if os.path.realpath(path) not in written and path.stat().st_mtime < began_at:
                    reads[f"file:{path}"] = state_of(f"file:{path}")
    except (Exception, SystemExit) as error:
        return Failure.of(error)
    # A default that has changed meanwhile is where the step writes.
    reads = {key: state for key, state in defaults.items() if state_of(key) == state} | reads
    home = job.home if any(map(is_absolute, reads)) else ""
    seconds = time.perf_counter() - started
    return Receipt(*digests, sorted(set(artifacts)), plugins, messages, seconds, reads, home)


def _step_for(use: str) -> Step:
    if use == BLOCK.name:
        return BLOCK
    if use == "command" and active_registry().is_the_engines(use):
        return program_step()
    return step_for_file(use) if is_workflow_file(use) else find_step(use)


def _default_files(step: Step, job: Job, store: Store) -> Footprint:
    """These count even if a native library reads them; but not a folder around the whole run."""
    run = [Path.cwd(), *store.folders]
    left_out = step.parameters.keys() - job.arguments.keys() - job.paths.keys()
    defaults = (step.parameters[name].default_path for name in sorted(left_out))
    keys = (
        f"file:{path}"
        for path in defaults
        if path and not any(each.is_relative_to(path.resolve()) for each in run)
    )
    return {key: state_of(key) for key in keys}
