"""Finding a task's result in the cache, or else the job that would compute it.

A result is filed under two keys. The recipe key covers the step as it is written and the digests
of its inputs, so an unchanged step is found without evaluating anything. The value key covers the
evaluated arguments, so a step that is only spelt differently, or whose input changed in a column
that it does not use, is found as well.
"""

import dataclasses
import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from mixloom.cache.sources import environment, source_digest
from mixloom.cache.store import Receipt, Store
from mixloom.datatypes import storage
from mixloom.errors import StorageError
from mixloom.files.digests import digest_of
from mixloom.registry import active_registry
from mixloom.steps.parameters import Sort
from mixloom.tracking.imports import watched
from mixloom.tracking.reads import (
    Footprint,
    Surroundings,
    in_words,
    is_absolute,
    is_current,
    steady_digest,
)
from mixloom.workflow.run.execution import Job, observed
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.written.matrix import places_of
from mixloom.workflow.written.paths import each_path


class Lookup:
    """For one task, whose upstream tasks all have their `receipts`."""

    def __init__(self, task: Task, receipts: Mapping[str, Receipt], store: Store) -> None:
        self.task, self._receipts, self._store = task, receipts, store
        self._plugins: dict[str, str] = {}
        self._warnings: list[str] = []
        self._reads: Footprint = {}
        self.paths = dict(task.paths)
        self._digests: dict[Path, str] = {}
        self._add_digests()

    @cached_property
    def _written(self) -> dict[str, Any]:
        task, members = self.task, self.task.parts
        found: dict[str, Any] = {}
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
            found["the matrix"] = self._places
        return found | {f"the argument {name}": text for name, text in members[0].literals.items()}

    @cached_property
    def _places(self) -> list[dict[str, Any]]:
        return places_of([(each.at, each.params) for each in self.task.members])

    @property
    def ingredients(self) -> dict[str, Any]:
        """All that the result depends on, each under the words that `plan` uses if it changes."""
        return self._common | self._written

    def by_recipe(self) -> Receipt | None:
        return self._current(self._recipe_key) if self.recipe_suffices else None

    def by_value(self) -> Receipt | None:
        found = self._current(self._value_key)
        return found and self._file_by_recipe(found)

    @cached_property
    def job(self) -> Job:
        cache = Surroundings([os.path.realpath(folder) for folder in self._store.folders])
        with (
            observed() as (self._plugins, self._warnings),
            self._store.pickling(),
            watched(cache) as self._reads,
        ):
            if self.task.members:
                values = [self._evaluated(each) for each in self.task.members]
                arguments = {
                    name: [[at, each[name]] for at, each in zip(self._places, values, strict=True)]
                    for name in values[0]
                }
            else:
                arguments = self._without_paths(self._evaluated(self.task))
            encoded = {
                name: storage.encode(value, self._store) for name, value in arguments.items()
            }
        # Spelling out a default changes nothing. The defaults themselves are in the step's source.
        encoded = {name: data for name, data in encoded.items() if not self._is_default(name, data)}
        paths = self.paths | self.task.unkeyed
        return Job(self.task.step.name, encoded, paths, self._digests, self._home)

    def record(self, made: Receipt) -> Receipt:
        self._store.file(self._value_key, made)
        return self._file_by_recipe(made)

    @property
    def file_ingredients(self) -> dict[str, str]:
        found = {}
        for name, paths in self.paths.items():
            if not isinstance(paths, list):
                found[f"the file {paths.name} ({name})"] = self._digests[paths]
                continue
            labels = [self._label(path) for path in paths]
            for label, path in zip(labels, paths, strict=True):
                found[f"the file {label} ({name})"] = self._digests[path]
            found[f"the file list ({name})"] = digest_of(labels)
        return found

    def _label(self, path: Path) -> str:
        """What tells it from the others in a list, and stays the same if the project moves."""
        if path.parent.name == self._digest(path):  # a step handed it over
            return f"{self._digests[path][:8]}/{path.name}"
        folder, root = self.task.params.folder, self.task.params.files.root.parent
        if path.is_relative_to(folder):
            return path.relative_to(folder).as_posix()
        return Path(os.path.relpath(path, folder) if path.is_relative_to(root) else path).as_posix()

    def _add_digests(self) -> None:
        for name, paths in self.paths.items():
            with self.task.places[name].blamed():
                for path in each_path(paths):
                    self._digest(path)

    def _digest(self, path: Path) -> str:
        if path not in self._digests:
            try:
                self._digests[path] = steady_digest(path)
            except OSError as error:
                raise StorageError(f"{path}: cannot be read: {error.strerror}.") from error
        return self._digests[path]

    def _without_paths(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Those that an expression gave count as any other path does: by their content."""
        for name in list(arguments):
            is_path = self.task.step.parameter(name).sort is Sort.PATH
            if is_path and isinstance(arguments[name], Path | list):
                self.paths[name] = arguments.pop(name)
        self._add_digests()
        return arguments

    @cached_property
    def recipe_suffices(self) -> bool:
        """Not if only evaluating the arguments tells which files they depend on."""
        for part in self.task.parts:
            used = [*part.expressions.values(), *map(part.params.expression, part.used_params)]
            sorts = [part.step.parameter(name).sort for name in part.expressions]
            if Sort.PATH in sorts or any(each.lists_files for each in used):
                return False
        return True

    @property
    def _common(self) -> dict[str, Any]:
        root = self.task.params.files.root.parent
        return {
            **self._code,
            **self.file_ingredients,
            **{
                f"the folder of the file ({name})": self._label(paths).rpartition("/")[0]
                for name, paths in self.paths.items()
                if not isinstance(paths, list)
            },
            **{f"its {k}": os.path.relpath(str(x), root) for k, x in self.task.unkeyed.items()},
        }

    @cached_property
    def _code(self) -> dict[str, Any]:
        step = self.task.step
        return {
            "the step in use": step.name,
            f"the source of the plugin {step.plugin}": source_digest(step.plugin),
            **{f"the version of {name}": version for name, version in environment().items()},
            **{
                f"the routes of the plugin {entry.plugin}": source_digest(entry.plugin)
                for entry in active_registry().offers
            },
        }

    @cached_property
    def _recipe_key(self) -> str:
        return digest_of([sorted(self.ingredients.items()), self._free_order])

    @cached_property
    def _value_key(self) -> str:
        given = self.job.arguments.items()  # first, since it may add paths
        arguments = sorted(pair for pair in given if pair[0] not in self.task.step.uncounted)
        # An argument may be stored as a plugin's family and its parameters, whatever that has read.
        reads = sorted((in_words(key, short=True), state) for key, state in self._reads.items())
        return digest_of([sorted(self._common.items()), arguments, self._free_order, reads])

    @property
    def _free_order(self) -> list[str]:
        """The order of the arguments matters only to a step that takes any names."""
        first = self.task.parts[0]
        return [name for name in first.places if name not in self.task.step.parameters]

    @property
    def _home(self) -> str:
        """Where its plugin and its files are. Copies of those have other files beside them."""
        folders = {str(path.parent) for each in self.paths.values() for path in each_path(each)}
        return os.pathsep.join([active_registry().home_of(self.task.step.plugin), *sorted(folders)])

    def _current(self, key: str) -> Receipt | None:
        receipt = self._store.find(key)
        if receipt is None or receipt.home not in ("", self._home):
            return None
        same_code = all(source_digest(name) == known for name, known in receipt.plugins.items())
        return receipt if same_code and is_current(receipt.reads) else None

    def _file_by_recipe(self, made: Receipt) -> Receipt:
        """Evaluating the arguments may have consulted more plugins, read files and warned."""
        messages = list(dict.fromkeys([*self._warnings, *made.warnings]))
        reads = self._reads | made.reads
        receipt = dataclasses.replace(
            made,
            plugins=self._plugins | made.plugins,
            warnings=messages,
            reads=reads,
            home=self._home if any(map(is_absolute, reads)) else "",
        )
        if self.recipe_suffices:
            self._store.file(self._recipe_key, receipt)
        return receipt

    def _evaluated(self, task: Task) -> dict[str, Any]:
        fixed = task.fixed_arguments()
        computed = task.computed_arguments(
            lambda name: self._store.get(self._receipts[name].result)
        )
        return task.without_hidden_steps(fixed | computed)

    def _is_default(self, name: str, data: Any) -> bool:
        parameter = self.task.step.parameter(name)
        try:
            if parameter.required:
                return False
            default = storage.encode(parameter.convert(parameter.default))
            return digest_of(default) == digest_of(data)
        except (StorageError, ValueError):
            return False
