"""Running a workflow file from Python."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from mixloom.cache.store import Store
from mixloom.errors import AccuracyWarning, WorkflowError, suggest
from mixloom.registry import Registry
from mixloom.workflow.definition import read_workflow
from mixloom.workflow.outputs import write_outputs
from mixloom.workflow.runner import Outcome, Runner


class UnknownStepError(WorkflowError, KeyError):
    __str__ = WorkflowError.__str__


class Results(Mapping[str, Any]):
    """Each step's result by its name, loaded from the cache when it is first asked for."""

    def __init__(self, outcomes: dict[str, Outcome], store: Store, registry: Registry) -> None:
        self._outcomes, self._store, self._registry = outcomes, store, registry
        self._loaded: dict[str, Any] = {}

    @property
    def status(self) -> dict[str, str]:
        """For each step, "ran" or "cached"."""
        return {name: outcome.status for name, outcome in self._outcomes.items()}

    def __getitem__(self, name: str) -> Any:
        if name not in self._loaded:
            if name not in self._outcomes or not (receipt := self._outcomes[name].receipt):
                raise UnknownStepError(f"no result {name!r}.{suggest(name, self._outcomes)}")
            with self._registry.activated():
                self._loaded[name] = self._store.get(receipt.result)
        return self._loaded[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._outcomes)

    def __len__(self) -> int:
        return len(self._outcomes)

    def __repr__(self) -> str:
        return f"<results of {', '.join(self)}>"


def run(
    file: str | Path,
    steps: Iterable[str] = (),
    *,
    params: Mapping[str, Any] | None = None,
    cache: str | Path = ".mixloom",
    out: str | Path | None = None,
    plugins: Iterable[str | Path] = (),
    force: bool = False,
) -> Results:
    """Run whatever is stale in a workflow file, and return every step's result.

    If a step fails, all that do not depend on it are finished and cached before it is raised.

    Args:
        file: The workflow.
        steps: Run only these, and what they need.
        params: Values that replace the file's params.
        cache: The cache folder.
        out: A folder to write the results to as JSON and CSV.
        plugins: Plugin files to load.
        force: Run even the steps that are cached.
    """
    registry = Registry([plugins] if isinstance(plugins, str | Path) else plugins)
    steps = [steps] if isinstance(steps, str) else list(steps)
    outcomes, store = run_file(
        Path(file), steps, params, Path(cache), registry, force, lambda _: None
    )
    if out is not None:
        write_outputs(outcomes, store, Path(out))
    if failures := [outcome.failure for outcome in outcomes.values() if outcome.failure]:
        error = WorkflowError("\n".join(failure.message for failure in failures))
        error.__cause__ = Exception(f"in the step:\n{failures[0].traceback}")
        raise error
    for name, outcome in outcomes.items():
        for message in outcome.receipt.warnings if outcome.receipt else ():
            warnings.warn(f"{name}: {message}", AccuracyWarning, stacklevel=2)
    return Results(outcomes, store, registry)


def run_file(
    file: Path,
    steps: list[str],
    params: Mapping[str, Any] | None,
    cache: Path,
    registry: Registry,
    force: bool,
    report: Callable[[Outcome], None],
) -> tuple[dict[str, Outcome], Store]:
    with registry.activated():
        workflow = read_workflow(file, params)
        tasks = workflow.needed_for(steps or workflow.tasks)
        store = Store(cache.absolute())
        return Runner(workflow, store, force=force).run(tasks, report), store
