"""Deciding which steps are stale, and running those.

A result is filed under two keys. The recipe key covers the step as it is written and the digests
of its inputs, so an unchanged step is found without evaluating anything. The value key covers the
evaluated arguments, so a step that is only spelt differently, or whose input changed in a column
that it does not use, is found as well.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from mixloom import storage
from mixloom.cache.keys import digest_of, file_digest
from mixloom.cache.sources import environment
from mixloom.cache.store import Receipt, Store
from mixloom.errors import StorageError, WorkflowError
from mixloom.workflow.arguments import Scope
from mixloom.workflow.definition import Task, Workflow
from mixloom.workflow.execution import Failure, Job, execute, observed, source_digest
from mixloom.workflow.validation import fixed_arguments, validate


@dataclass(frozen=True)
class Outcome:
    task: Task
    status: Literal["ran", "cached", "failed", "skipped"]
    receipt: Receipt | None = None
    failure: Failure | None = None


class Runner:
    def __init__(self, workflow: Workflow, store: Store, *, force: bool = False) -> None:
        self._workflow, self._store, self._force = workflow, store, force
        self._receipts: dict[str, Receipt] = {}
        self._validated = False

    def run(self, tasks: dict[str, Task], report: Callable[[Outcome], None]) -> dict[str, Outcome]:
        outcomes = {}
        for name, task in tasks.items():
            outcome = outcomes[name] = self._settle(task)
            if outcome.receipt:
                self._receipts[name] = outcome.receipt
            report(outcome)
        return outcomes

    def _settle(self, task: Task) -> Outcome:
        if not all(name in self._receipts for name in task.needs.values()):
            return Outcome(task, "skipped")
        files = {}
        for name, path in task.paths.items():
            try:
                files[name] = path, file_digest(path)
            except OSError as error:
                raise task.places[name].error(
                    f"{path}: cannot be read: {error.strerror}."
                ) from error
        recipe_key = _key(task, files, self._recipe(task))
        if receipt := self._find(recipe_key):
            return Outcome(task, "cached", receipt)
        if not self._validated:  # a step that is cached has passed this before
            validate(self._workflow)
            self._validated = True
        try:
            with observed() as (plugins, messages):
                job = Job(task.step.name, self._encoded_arguments(task), files)
            value_key = _key(task, files, {"values": job.arguments})
            found = self._find(value_key)
            if isinstance(made := found or execute(job, self._store), Failure):
                message = task.place.describe(f"{task.name}: {made.message}")
                return Outcome(task, "failed", failure=Failure(message, made.traceback))
            receipt = dataclasses.replace(
                made,
                plugins=plugins | made.plugins,
                warnings=list(dict.fromkeys([*messages, *made.warnings])),
            )
            with task.place.blamed(task.name):
                if not found:
                    self._store.file(value_key, made)
                self._store.file(recipe_key, receipt)
        except Exception as error:
            failure = Failure.of(error)
            if not isinstance(error, WorkflowError):
                message = task.place.describe(f"{task.name}: {failure.message}")
                failure = Failure(message, failure.traceback)
            return Outcome(task, "failed", failure=failure)
        return Outcome(task, "cached" if found else "ran", receipt)

    def _find(self, key: str) -> Receipt | None:
        receipt = None if self._force else self._store.find(key)
        if receipt and all(source_digest(name) == known for name, known in receipt.plugins.items()):
            return receipt
        return None

    def _recipe(self, task: Task) -> dict[str, Any]:
        params = {name: task.params.expression(name).spelling for name in sorted(task.used_params)}
        return {
            "expressions": {name: each.spelling for name, each in sorted(task.expressions.items())},
            "literals": sorted(task.literals.items()),
            "params": params,
            "inputs": {
                name: self._receipts[other].result for name, other in sorted(task.needs.items())
            },
        }

    def _encoded_arguments(self, task: Task) -> dict[str, Any]:
        scope = Scope(
            task.params, task.needs, lambda name: self._store.get(self._receipts[name].result)
        )
        encoded = {name: storage.encode(value) for name, value in fixed_arguments(task).items()}
        for name, expression in task.expressions.items():
            with task.places[name].blamed(f"{task.name}: {name}"):
                value = task.step.parameter(name).convert(scope.evaluate(expression.tree))
                encoded[name] = storage.encode(value, self._store)
        # Spelling out a default changes nothing. The defaults themselves are in the step's source.
        return {
            name: data
            for name, data in sorted(encoded.items())
            if not _is_default(task, name, data)
        }


def _is_default(task: Task, name: str, data: Any) -> bool:
    parameter = task.step.parameter(name)
    try:
        default = storage.encode(parameter.convert(parameter.default))
    except (StorageError, ValueError):
        return False
    return not parameter.required and digest_of(default) == digest_of(data)


def _key(task: Task, files: dict[str, Any], arguments: dict[str, Any]) -> str:
    contents = {name: [path.name, digest] for name, (path, digest) in sorted(files.items())}
    source = source_digest(task.step.plugin)
    return digest_of([task.step.name, source, environment(), contents, arguments])
