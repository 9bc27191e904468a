"""Running a workflow file."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mixloom.cache.store import Store
from mixloom.cache.upkeep import opened
from mixloom.errors import AccuracyWarning, WorkflowError, suggest
from mixloom.registry import Registry
from mixloom.workflow.results.outputs import write_outputs
from mixloom.workflow.run.planning import remember
from mixloom.workflow.run.problems import errors_of, warnings_of
from mixloom.workflow.run.runner import Observer, Outcome, Runner
from mixloom.workflow.run.workers import Cluster, Processes, Workers
from mixloom.workflow.spec.commands import trusting
from mixloom.workflow.spec.definition import read_workflow
from mixloom.workflow.spec.graph import Workflow
from mixloom.workflow.written.nesting import required_files


class UnknownStepError(WorkflowError, KeyError):
    __str__ = WorkflowError.__str__


class Results(dict[str, Any]):
    """Each step's result by its name."""

    status: dict[str, str]
    """For each step, "ran" or "cached"; after a failure, also "failed" or "skipped"."""

    def __missing__(self, name: str) -> Any:
        raise UnknownStepError(f"no result {name!r}.{suggest(name, self)}")


class StepsFailedError(WorkflowError):
    results: Results
    """Of the steps that did not fail."""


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
    scheduler: Any = None,
    report: bool = False,
    seed: int | None = None,
    trust: bool = False,
) -> Results:
    """Run whatever is stale in a workflow file, and return every step's result.

    If a step fails, all that do not depend on it are finished and cached before it is raised. The
    error's `results` are then those that there are.

    Args:
        file: The workflow.
        steps: Run only these, and what they need.
        params: Values that replace the file's params.
        cache: The cache folder.
        out: A folder to write the results and the lock file to.
        plugins: Plugin files to load.
        force: Run even the steps that are cached.
        jobs: How many steps to run at once, each in a process of its own; -1 for every core.
        scheduler: A Dask `Client` to run the steps on, or the address of its scheduler.
        report: Whether to write report.html too. This needs `out`.
        seed: Replaces the file's seed.
        trust: Whether to load the plugin files that it requires, and to run its programs.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("flow.yaml").write_text("steps: {tail: {use: evaluate, of: norm(), sf: 0}}")
        >>> print(ml.run("flow.yaml")["tail"]["sf"])
        0.5
    """
    options = Options(
        Path(cache),
        None if out is None else Path(out),
        force,
        jobs,
        scheduler,
        report,
        may_share_out=True,
    )
    if report and out is None:
        raise WorkflowError("a report needs `out`, the folder to write it to.")
    files = [plugins] if isinstance(plugins, str | Path) else list(plugins)
    files += required_files(Path(file)) if trust else []
    with Registry(files).activated(), trusting(trust):
        workflow = read_workflow(Path(file), params, seed)
        names = [steps] if isinstance(steps, str) else steps
        with finished(workflow, names, options) as (outcomes, store):
            receipts = {name: each.receipt for name, each in outcomes.items() if each.receipt}
            results = Results({name: store.get(each.result) for name, each in receipts.items()})
    results.status = {name: outcome.status for name, outcome in outcomes.items()}
    if failures := [outcome.failure for outcome in outcomes.values() if outcome.failure]:
        error = StepsFailedError("\n".join(errors_of(outcomes.values())))
        error.results = results
        raise error from Exception(f"in the step:\n{failures[0].traceback}")
    for message in warnings_of(outcomes.values()):
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return results


@dataclass(frozen=True)
class Options:
    cache: Path
    out: Path | None
    force: bool
    jobs: int
    scheduler: Any
    report: bool
    may_share_out: bool = False
    """Whether a workflow of another name is expected in `out`, as when a program runs several."""


@contextmanager
def finished(
    workflow: Workflow,
    steps: Iterable[str],
    options: Options,
    observer: Observer | None = None,
) -> Iterator[tuple[dict[str, Outcome], Store]]:
    """Run, and keep the cache open while the caller reads the results."""
    workflow.needed_for(steps := list(steps))  # a misspelt name fails before the cache is made
    with opened(options.cache.absolute()) as store:
        with closing(_workers(store, options)) as workers:
            runner = Runner(workflow, store, workers, observer or Observer(), force=options.force)
            outcomes = runner.run(steps)
        remember(workflow, outcomes, options.cache)
        if options.out is not None:
            report = partial(_report, workflow, outcomes, store) if options.report else None
            other = write_outputs(workflow, outcomes, store, options.out, report)
            if other and (other.stem == workflow.path.stem or not options.may_share_out):
                warnings.warn(
                    f"{options.out} also holds the results of {other}, and any of the same name "
                    f"were replaced. Give {workflow.path} a folder of its own.",
                    stacklevel=1,
                )
        yield outcomes, store


def _report(
    workflow: Workflow, outcomes: dict[str, Outcome], store: Store, lock: dict[str, Any]
) -> str:
    from mixloom.report.page import render  # Jinja is slow to import

    return render(workflow, outcomes, store, lock)


def _workers(store: Store, options: Options) -> Workers:
    if options.scheduler:
        return Cluster(store, options.scheduler)
    jobs = (os.cpu_count() or 1) if options.jobs == -1 else options.jobs
    if not (isinstance(jobs, int) and 1 <= jobs <= 1024):
        raise WorkflowError(f"jobs must be from 1 to 1024, or -1 for every core, not {jobs}.")
    return Workers(store) if jobs == 1 else Processes(store, jobs)
