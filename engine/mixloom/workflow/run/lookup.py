"""Finding a task's result in the cache, or else the job that would compute it.

A result is filed under two keys. The recipe key covers the step as it is written and the digests
of its inputs, so an unchanged step is found without evaluating anything. The value key covers the
evaluated arguments, so a step that is only spelt differently, or whose input changed in a column
that it does not use, is found as well.
"""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from mixloom import storage
from mixloom.cache.keys import digest_of, file_digest
from mixloom.cache.sources import environment
from mixloom.cache.store import Receipt, Store
from mixloom.errors import StorageError
from mixloom.workflow.run.execution import Job, observed, source_digest
from mixloom.workflow.spec.arguments import Scope
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.spec.validation import fixed_arguments


class Lookup:
    """For one task, whose upstream tasks all have their `receipts`."""

    def __init__(self, task: Task, receipts: Mapping[str, Receipt], store: Store) -> None:
        self.task, self._receipts, self._store = task, receipts, store
        self._plugins: dict[str, str] = {}
        self._warnings: list[str] = []
        self.files = {}
        for name, path in task.paths.items():
            try:
                self.files[name] = path, file_digest(path)
            except OSError as error:
                raise task.places[name].error(
                    f"{path}: cannot be read: {error.strerror}."
                ) from error

    @cached_property
    def ingredients(self) -> dict[str, Any]:
        """All that the result depends on, each under the words that `plan` uses if it changes."""
        task, members = self.task, self.task.parts
        found = dict(self._common)
        for name, expression in members[0].expressions.items():
            found[f"the argument {name}"] = expression.spelling
        for name in sorted({name for each in members for name in each.used_params}):
            found[f"the param {name}"] = [
                e.params.expression(name).spelling for e in members if name in e.used_params
            ]
        for name in sorted({name for each in members for name in each.needs}):
            found[f"the result of {name}"] = [
                self._receipts[e.needs[name]].result for e in members if name in e.needs
            ]
        if task.members:
            found["the matrix"] = [each.at for each in members]
        return found | {f"the argument {name}": text for name, text in members[0].literals.items()}

    def by_recipe(self) -> Receipt | None:
        return self._current(self._recipe_key)

    def by_value(self) -> Receipt | None:
        found = self._current(self._value_key)
        return found and self._file_by_recipe(found)

    @cached_property
    def job(self) -> Job:
        with observed() as (self._plugins, self._warnings):
            if self.task.members:
                values = [self._evaluated(each) for each in self.task.members]
                places = [each.at for each in self.task.members]
                arguments = {
                    name: [[at, each[name]] for at, each in zip(places, values, strict=True)]
                    for name in values[0]
                }
            else:
                arguments = self._evaluated(self.task)
            encoded = {
                name: storage.encode(value, self._store) for name, value in arguments.items()
            }
        # Spelling out a default changes nothing. The defaults themselves are in the step's source.
        encoded = {name: data for name, data in encoded.items() if not self._is_default(name, data)}
        return Job(self.task.step.name, encoded, self.files)

    def record(self, made: Receipt) -> Receipt:
        self._store.file(self._value_key, made)
        return self._file_by_recipe(made)

    @cached_property
    def _common(self) -> dict[str, Any]:
        step = self.task.step
        return {
            "the step in use": step.name,
            f"the source of the plugin {step.plugin}": source_digest(step.plugin),
            **{f"the version of {name}": version for name, version in environment().items()},
            **{
                f"the file {path.name} ({name})": digest
                for name, (path, digest) in self.files.items()
            },
        }

    @cached_property
    def _recipe_key(self) -> str:
        return digest_of([sorted(self.ingredients.items()), self._free_order])

    @cached_property
    def _value_key(self) -> str:
        return digest_of(
            [sorted(self._common.items()), sorted(self.job.arguments.items()), self._free_order]
        )

    @property
    def _free_order(self) -> list[str]:
        """The order of the arguments matters only to a step that takes any names."""
        first = self.task.parts[0]
        return [name for name in first.places if name not in self.task.step.parameters]

    def _current(self, key: str) -> Receipt | None:
        receipt = self._store.find(key)
        if receipt and all(source_digest(name) == known for name, known in receipt.plugins.items()):
            return receipt
        return None

    def _file_by_recipe(self, made: Receipt) -> Receipt:
        """Evaluating the arguments may have consulted more plugins, and given warnings."""
        messages = list(dict.fromkeys([*self._warnings, *made.warnings]))
        receipt = dataclasses.replace(made, plugins=self._plugins | made.plugins, warnings=messages)
        self._store.file(self._recipe_key, receipt)
        return receipt

    def _evaluated(self, task: Task) -> dict[str, Any]:
        scope = Scope(
            task.params, task.needs, lambda name: self._store.get(self._receipts[name].result)
        )
        values = fixed_arguments(task)
        for name, expression in task.expressions.items():
            with task.places[name].blamed(f"{task.name}: {name}"):
                values[name] = task.step.parameter(name).convert(scope.evaluate(expression.tree))
        return values

    def _is_default(self, name: str, data: Any) -> bool:
        parameter = self.task.step.parameter(name)
        try:
            if parameter.required:
                return False
            default = storage.encode(parameter.convert(parameter.default))
            return digest_of(default) == digest_of(data)
        except (StorageError, ValueError):
            return False
