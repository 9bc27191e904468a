"""Running the stale tasks, each as soon as those that it needs are done."""

import heapq
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, Literal

from mixloom.cache.store import Receipt, Store
from mixloom.errors import WorkflowError
from mixloom.workflow.run.execution import Failure
from mixloom.workflow.run.lookup import Lookup
from mixloom.workflow.run.workers import Workers
from mixloom.workflow.spec.definition import Workflow
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.spec.validation import validate


@dataclass(frozen=True)
class Outcome:
    task: Task
    status: Literal["ran", "cached", "failed", "skipped"]
    receipt: Receipt | None = None
    failure: Failure | None = None
    ingredients: dict[str, Any] = field(default_factory=dict)


class Observer:
    """Is told how a run is getting on."""

    def expects(self, count: int) -> None:
        """So many tasks are known by now."""

    def started(self, task: Task) -> None: ...
    def finished(self, outcome: Outcome) -> None: ...


class Runner:
    def __init__(
        self,
        workflow: Workflow,
        store: Store,
        workers: Workers,
        observer: Observer,
        *,
        force: bool = False,
    ) -> None:
        self._workflow, self._store, self._workers = workflow, store, workers
        self._observer, self._force = observer, force
        self._receipts: dict[str, Receipt] = {}
        self._running: dict[str, Lookup] = {}
        self._validated = False

    def run(self, names: Collection[str]) -> dict[str, Outcome]:
        """The named steps or instances and what they need; or all, if none is named."""
        outcomes: dict[str, Outcome] = {}
        for stage in self._workflow.in_stages(names, self._receipts, self._result_of):
            self._observer.expects(len(outcomes) + len(stage))
            outcomes |= self._run_stage(stage)
        return {name: outcomes[name] for name in self._workflow.tasks if name in outcomes}

    def _result_of(self, name: str) -> Any:
        return self._store.get(self._receipts[name].result)

    def _run_stage(self, tasks: dict[str, Task]) -> dict[str, Outcome]:
        order, waiting = list(tasks.values()), [0] * len(tasks)
        followers: dict[str, list[int]] = {name: [] for name in tasks}
        for position, task in enumerate(order):
            for name in filter(tasks.__contains__, task.upstream):
                followers[name].append(position)
                waiting[position] += 1
        ready = [position for position, count in enumerate(waiting) if not count]
        outcomes: dict[str, Outcome] = {}
        while ready or self._running:
            if ready and self._workers.has_room():
                outcome = self._start(order[heapq.heappop(ready)])
            else:
                outcome = self._finish(*self._workers.next_result())
            if outcome is not None:
                outcomes[outcome.task.name] = outcome
                if outcome.receipt:
                    self._receipts[outcome.task.name] = outcome.receipt
                self._observer.finished(outcome)
                for position in followers[outcome.task.name]:
                    waiting[position] -= 1
                    if not waiting[position]:
                        heapq.heappush(ready, position)
        return outcomes

    def _start(self, task: Task) -> Outcome | None:
        """The outcome, unless the task has gone to the workers."""
        if task.problem:
            return Outcome(task, "failed", failure=Failure.of(task.problem))
        if not all(name in self._receipts for name in task.upstream):
            return Outcome(task, "skipped")
        try:
            lookup = Lookup(task, self._receipts, self._store)
        except WorkflowError as error:
            return Outcome(task, "failed", failure=Failure.of(error))
        if not self._force and (receipt := lookup.by_recipe()):
            return Outcome(task, "cached", receipt, ingredients=lookup.ingredients)
        if not self._validated:  # a step that is cached has passed this before
            validate(self._workflow)
            self._validated = True
        try:
            if not self._force and (receipt := lookup.by_value()):
                return Outcome(task, "cached", receipt, ingredients=lookup.ingredients)
            job = lookup.job
        except WorkflowError as error:
            return Outcome(task, "failed", failure=Failure.of(error))
        except Exception as error:
            return _failed(task, Failure.of(error))
        self._running[task.name] = lookup
        self._observer.started(task)
        self._workers.submit(task.name, job)
        return None

    def _finish(self, name: str, result: Receipt | Failure) -> Outcome:
        lookup = self._running.pop(name)
        if isinstance(result, Failure):
            return _failed(lookup.task, result)
        return Outcome(lookup.task, "ran", lookup.record(result), ingredients=lookup.ingredients)


def _failed(task: Task, failure: Failure) -> Outcome:
    message = task.place.describe(f"{task.name}: {failure.message}")
    return Outcome(task, "failed", failure=Failure(message, failure.traceback))
