"""Running the stale tasks, each as soon as those that it needs are done."""

import heapq
from collections.abc import Callable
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


class Runner:
    def __init__(
        self,
        workflow: Workflow,
        store: Store,
        workers: Workers,
        report: Callable[[Outcome], None],
        *,
        force: bool = False,
    ) -> None:
        self._workflow, self._store, self._workers = workflow, store, workers
        self._report, self._force = report, force
        self._receipts: dict[str, Receipt] = {}
        self._running: dict[str, Lookup] = {}
        self._validated = False

    def run(self, tasks: dict[str, Task]) -> dict[str, Outcome]:
        order = list(tasks.values())
        waiting = [len(task.upstream) for task in order]
        followers: dict[str, list[int]] = {name: [] for name in tasks}
        for position, task in enumerate(order):
            for name in task.upstream:
                followers[name].append(position)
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
                self._report(outcome)
                for position in followers[outcome.task.name]:
                    waiting[position] -= 1
                    if not waiting[position]:
                        heapq.heappush(ready, position)
        return {name: outcomes[name] for name in tasks}

    def _start(self, task: Task) -> Outcome | None:
        """The outcome, unless the task has gone to the workers."""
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
