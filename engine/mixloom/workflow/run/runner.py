"""Running the stale tasks, each as soon as those that it needs are done."""

import heapq
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from mixloom.cache.store import Receipt, Store
from mixloom.errors import WorkflowError
from mixloom.workflow.failure import Failure
from mixloom.workflow.run.blocks import Block, Blocks
from mixloom.workflow.run.lookup import Lookup
from mixloom.workflow.run.study_lookup import StudyLookup, lookup_for
from mixloom.workflow.run.workers import Workers
from mixloom.workflow.spec.commands import check_trust
from mixloom.workflow.spec.graph import Workflow
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.spec.validation import validate


@dataclass(frozen=True)
class Outcome:
    task: Task
    status: Literal["ran", "cached", "failed", "skipped"]
    receipt: Receipt | None = None
    failure: Failure | None = None
    ingredients: dict[str, Any] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    """The digests of those that it names."""


class Observer:
    """Is told how a run is getting on."""

    def expects(self, tasks: Collection[Task]) -> None:
        """These tasks are next."""

    def started(self, task: Task) -> None: ...

    def advanced(self, task: Task, done: int, total: int) -> None:
        """So many of a study's replicates are there."""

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
        self._studies: dict[str, Blocks] = {}
        self._running_blocks: dict[str, tuple[str, Block]] = {}
        self._validated = False

    def run(self, names: Collection[str]) -> dict[str, Outcome]:
        """The named steps or instances and what they need; or all, if none is named."""
        outcomes: dict[str, Outcome] = {}
        for stage in self._workflow.in_stages(names, self._receipts, self._result_of):
            check_trust(self._workflow.needed_for(names).values())
            self._observer.expects(stage.values())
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
            if self._workers.has_room() and self._start_a_block():
                continue
            if ready and self._workers.has_room():
                outcome = self._start(order[heapq.heappop(ready)])
            else:
                outcome = self._finish(*self._workers.next_result())
            if outcome is not None:
                outcome = _with_advice(outcome, tasks[outcome.task.name])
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
        if task.skips_failed:
            survivors = [x for x in task.members if all(map(self._receipts.get, x.upstream))]
            task = replace(task, members=survivors or task.members)
        if task.deferred or not all(name in self._receipts for name in task.upstream):
            return Outcome(task, "skipped")
        try:
            lookup = lookup_for(task, self._receipts, self._store)
        except WorkflowError as error:
            return Outcome(task, "failed", failure=Failure.of(error))
        if not self._force and (receipt := lookup.by_recipe()):
            return _done(lookup, "cached", receipt)
        if not self._validated:  # a step that is cached has passed this before
            validate(self._workflow)
            self._validated = True
        try:
            if not self._force and (receipt := lookup.by_value()):
                return _done(lookup, "cached", receipt)
            job = lookup.job
        except WorkflowError as error:
            return Outcome(task, "failed", failure=Failure.of(error))
        except Exception as error:
            return _failed(task, Failure.of(error))
        self._running[task.name] = lookup
        self._workers.start()  # before the observer, which may start a thread
        self._observer.started(task)
        if not isinstance(lookup, StudyLookup):
            self._workers.submit(task.name, job)
            return None
        study = self._studies[task.name] = Blocks(lookup, self._store, force=self._force)
        if self._workers.are_several:
            study.end_with_small_blocks()
        return self._advance(task.name)

    def _start_a_block(self) -> bool:
        """Whether any was waiting."""
        for name, study in self._studies.items():
            if study.waiting:
                block, job = study.next_job()
                self._running_blocks[block.name] = name, block
                self._workers.submit(block.name, job)
                return True
        return False

    def _advance(self, name: str) -> Outcome | None:
        study = self._studies[name]
        self._observer.advanced(study.lookup.task, study.count_done, len(study.numbers))
        return self._finish(name, self._studies.pop(name).joined()) if study.is_over else None

    def _finish(self, name: str, result: Receipt | Failure) -> Outcome | None:
        if name in self._running_blocks:
            name, block = self._running_blocks.pop(name)
            self._studies[name].finished(block, result)
            return self._advance(name)
        lookup = self._running.pop(name)
        if isinstance(result, Failure):
            return _failed(lookup.task, result)
        return _done(lookup, "ran", lookup.record(result))


def _done(lookup: Lookup, status: Literal["ran", "cached"], receipt: Receipt) -> Outcome:
    return Outcome(lookup.task, status, receipt, None, lookup.ingredients, lookup.file_ingredients)


def _with_advice(outcome: Outcome, written: Task) -> Outcome:
    """Warnings that come from the task's place in the workflow, and so are not cached with it."""
    advice = list(written.advice)
    if lost := len(written.members) - len(outcome.task.members):
        advice.append(f"left out {lost:,} of {len(written.members):,} instances, which failed.")
    if not (advice and (receipt := outcome.receipt)):
        return outcome
    return replace(outcome, receipt=replace(receipt, warnings=[*receipt.warnings, *advice]))


def _failed(task: Task, failure: Failure) -> Outcome:
    message = task.place.describe(f"{task.name}: {failure.message}")
    return Outcome(task, "failed", failure=Failure(message, failure.traceback))
