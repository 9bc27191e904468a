"""The keys of a simulation study: one for each entry of `keep`, from just what that entry needs."""

import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from mixloom.cache.store import Receipt, Store
from mixloom.datatypes import storage
from mixloom.errors import StorageError
from mixloom.files.digests import digest_of
from mixloom.workflow.replicates.block_step import BLOCK
from mixloom.workflow.run.execution import Job
from mixloom.workflow.run.lookup import Lookup
from mixloom.workflow.spec.calls import with_inner
from mixloom.workflow.spec.commands import is_trusted
from mixloom.workflow.spec.designs import Recipe, recipe_of
from mixloom.workflow.spec.studies import StudyTask
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.written.document import Node
from mixloom.workflow.written.given import as_data

_MOST_GROUPS = 1000  # that are remembered for one seed; each edit of a file adds one


class Group(NamedTuple):
    """Entries that were computed together."""

    name: str
    """Drawn at random, so that no block of a group that was dropped is ever found again."""
    entries: tuple[str, ...]


def lookup_for(task: Task, receipts: Mapping[str, Receipt], store: Store) -> Lookup:
    if isinstance(task, StudyTask):
        return StudyLookup(task, receipts, store)
    return Lookup(task, receipts, store)


class StudyLookup(Lookup):
    def __init__(self, task: StudyTask, receipts: Mapping[str, Receipt], store: Store) -> None:
        super().__init__(task, receipts, store)
        assert task.replicates is not None
        self.design, self.numbers = task.design, task.replicates
        self.is_settled = True
        """Whether no replicate is left for the next run. Only then is the table kept."""
        self._seed = self.design.seed(task.literals["seed"]).base
        self._recipes = {
            text: recipe_of(self.design.workflow, text, task.needs)
            for text in self.design.keep.values()
        }
        self._parts = {text: self._parts_of(recipe) for text, recipe in self._recipes.items()}
        keys = {
            text: digest_of([sorted(self._code.items()), self._seed, text, sorted(parts.items())])
            for text, parts in self._parts.items()
        }
        self.entries = {key: text for text, key in keys.items()}
        """The text of each entry, by its key."""
        self.entry_of = {name: keys[text] for name, text in self.design.keep.items()}

    @property
    def ingredients(self) -> dict[str, Any]:
        found = self._code | {
            label: x for each in self._parts.values() for label, x in each.items()
        }
        return found | {
            "the argument keep": self.design.keep,
            "the argument params, or the seed,": self._seed,
            "the argument times": [self.numbers.start, self.numbers.stop],
        }

    def by_recipe(self) -> Receipt | None:
        return self._current(self._table_key)

    def by_value(self) -> Receipt | None:
        return self.by_recipe()

    def record(self, made: Receipt) -> Receipt:
        if self.is_settled:
            self._store.file(self._table_key, made)
        return made

    def groups(self) -> list[Group]:
        """Those that have been computed with any of its entries, the latest first."""
        return [group for group in self._all_groups() if self.entries.keys() & group.entries]

    def drop_groups(self) -> None:
        dropped = self.groups()
        self._list_groups([group for group in self._all_groups() if group not in dropped])

    def new_group(self, entries: Iterable[str]) -> Group:
        group = Group(uuid.uuid4().hex, tuple(entries))
        self._list_groups([group, *self._all_groups()][:_MOST_GROUPS])
        return group

    def block(self, group: Group, cell: int, link: int) -> Receipt | None:
        return self._current(digest_of([group.name, cell, link]))

    def record_block(self, group: Group, cell: int, link: int, made: Receipt) -> None:
        self._store.file(digest_of([group.name, cell, link]), made)

    def _all_groups(self) -> list[Group]:
        found = self._store.find(self._groups_key)
        return [Group(*each) for each in self._store.get(found.result)] if found else []

    def _list_groups(self, groups: list[Group]) -> None:
        with suppress(StorageError):
            name = self._store.put(groups)
            self._store.file(self._groups_key, Receipt(name, name, [name], {}, [], 0.0))

    @property
    def _groups_key(self) -> str:
        return digest_of(["the groups of", sorted(self._code.items()), self._seed])

    def job_for(self, entries: list[str]) -> Job:
        """It lacks only which replicates to run."""
        recipes = [self._recipes[self.entries[entry]] for entry in entries]
        arguments = self.job.arguments | {
            "keep": storage.encode({x: self.entries[x] for x in entries})
        }
        digests = {path: self._digest(path) for recipe in recipes for path in recipe.data}
        return Job(BLOCK.name, arguments, {}, digests, self._home)

    @cached_property
    def job(self) -> Job:
        """What all its blocks share."""
        inner, files = self.design.workflow, self.design.workflow.params.files
        workflows = [each.params.file for each in with_inner(inner)]
        workflows += [path for recipe in self._recipes.values() for path in recipe.workflows]
        known = {name: self._receipts[outer].result for name, outer in self.task.needs.items()}
        arguments = {
            "root": str(files.root),
            "file": str(inner.params.file),
            "texts": files.texts(workflows),
            "is_trusted": is_trusted(),
            "params": as_data(Node(self.design.params, self.task.place)),
            "seed": self._seed,
        }
        with self._store.pickling():
            encoded = {name: storage.encode(x, self._store) for name, x in arguments.items()}
        results = {name: self._store.get_encoded(result) for name, result in known.items()}
        return Job(BLOCK.name, encoded | {"known": {"type": "dict", "items": results}}, {}, {})

    @property
    def _table_key(self) -> str:
        """The order of the steps decides which error a replicate shows."""
        steps = self.design.workflow.steps_behind(self.design.steps)
        return digest_of(
            [list(self.entry_of.items()), steps, self.numbers.start, self.numbers.stop]
        )

    @property
    def _home(self) -> str:
        return str(self.design.workflow.params.folder)

    def _digest(self, path: Path) -> str:
        """A workflow counts by the bytes that were read, whatever has become of its file."""
        if (files := self.task.params.files).has_read(path):
            self._digests[path] = files.digest(path)
        return super()._digest(path)

    def _parts_of(self, recipe: Recipe) -> dict[str, Any]:
        parts = {f"in each replicate, {label}": x for label, x in recipe.written.items()}
        for name in recipe.known:
            parts[f"the result of {name}"] = [self._receipts[self.task.needs[name]].result]
        parts |= {f"the file {self._label(x)}": self._digest(x) for x in recipe.data}
        return parts
