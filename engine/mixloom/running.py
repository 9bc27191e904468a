"""Running a workflow file."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mixloom.cache.store import Store
from mixloom.cache.upkeep import opened
from mixloom.errors import AccuracyWarning, StorageError, WorkflowError, suggest
from mixloom.files import write_atomically
from mixloom.registry import Registry
from mixloom.workflow.results import lock
from mixloom.workflow.results.outputs import write_outputs
from mixloom.workflow.run.planning import remember
from mixloom.workflow.run.runner import Outcome, Runner
from mixloom.workflow.run.workers import Cluster, Processes, Workers
from mixloom.workflow.spec.definition import Workflow, read_workflow


class UnknownStepError(WorkflowError, KeyError):
    __str__ = WorkflowError.__str__


class Results(dict[str, Any]):
    """Each step's result by its name."""

    status: dict[str, str]
    """For each step, "ran" or "cached"."""

    def __missing__(self, name: str) -> Any:
        raise UnknownStepError(f"no result {name!r}.{suggest(name, self)}")


def run(
    file: str | Path,
    steps: Iterable[str] = (),
    *,
    params: Mapping[str, Any] | None = None,
    cache: str | Path = ".mixloom",
    out: str | Path | None = None,
    plugins: Iterable[str | Path] = (),
    force: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    report: bool = False,
) -> Results:
    """Run whatever is stale in a workflow file, and return every step's result.

    If a step fails, all that do not depend on it are finished and cached before it is raised.

    Args:
        file: The workflow.
        steps: Run only these, and what they need.
        params: Values that replace the file's params.
        cache: The cache folder.
        out: A folder to write the results and the lock file to.
        plugins: Plugin files to load.
        force: Run even the steps that are cached.
        jobs: How many steps to run at once, each in a process of its own; -1 for every core.
        scheduler: The address of a Dask scheduler to run the steps on.
        report: Whether to write report.html too. This needs `out`.
    """
    options = Options(
        Path(cache), None if out is None else Path(out), force, jobs, scheduler, report
    )
    if report and out is None:
        raise WorkflowError("a report needs `out`, the folder to write it to.")
    with Registry([plugins] if isinstance(plugins, str | Path) else plugins).activated():
        workflow = read_workflow(Path(file), params)
        with finished(workflow, [steps] if isinstance(steps, str) else steps, options) as (
            outcomes,
            store,
        ):
            if failures := [outcome.failure for outcome in outcomes.values() if outcome.failure]:
                error = WorkflowError("\n".join(failure.message for failure in failures))
                raise error from Exception(f"in the step:\n{failures[0].traceback}")
            receipts = {name: each.receipt for name, each in outcomes.items() if each.receipt}
            results = Results({name: store.get(each.result) for name, each in receipts.items()})
    results.status = {name: outcome.status for name, outcome in outcomes.items()}
    for name, receipt in receipts.items():
        for message in receipt.warnings:
            warnings.warn(f"{name}: {message}", AccuracyWarning, stacklevel=2)
    return results


@dataclass(frozen=True)
class Options:
    cache: Path
    out: Path | None
    force: bool
    jobs: int
    scheduler: str | None
    report: bool


@contextmanager
def finished(
    workflow: Workflow,
    steps: Iterable[str],
    options: Options,
    report: Callable[[Outcome], None] = lambda _: None,
) -> Iterator[tuple[dict[str, Outcome], Store]]:
    """Run, and keep the cache open while the caller reads the results."""
    tasks = workflow.needed_for(steps)
    with opened(options.cache.absolute()) as store:
        with closing(_workers(store, options)) as workers:
            outcomes = Runner(workflow, store, workers, report, force=options.force).run(tasks)
        remember(workflow, outcomes, options.cache)
        if options.out is not None:
            write_outputs(workflow, outcomes, store, options.out)
            if options.report:
                _write_report(workflow, outcomes, store, options.out)
        yield outcomes, store


def _write_report(
    workflow: Workflow, outcomes: dict[str, Outcome], store: Store, out: Path
) -> None:
    from mixloom.report.page import render  # Jinja is slow to import

    page = render(workflow, outcomes, store, lock.read(out / lock.NAME))
    try:
        write_atomically(out / "report.html", page.encode())
    except OSError as error:
        raise StorageError(f"{out}: cannot be written: {error.strerror}.") from error


def _workers(store: Store, options: Options) -> Workers:
    if options.scheduler:
        return Cluster(store, options.scheduler)
    jobs = (os.cpu_count() or 1) if options.jobs == -1 else options.jobs
    if not (isinstance(jobs, int) and 1 <= jobs <= 1024):
        raise WorkflowError(f"jobs must be from 1 to 1024, or -1 for every core, not {jobs}.")
    return Workers(store) if jobs == 1 else Processes(store, jobs)
