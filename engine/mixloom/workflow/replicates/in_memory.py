"""Replicates, run in memory: no step of theirs is stored, and only a row is kept."""

import copy
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mixloom.datatypes.table import Table
from mixloom.distributions.core.base import Distribution
from mixloom.errors import AccuracyWarning, WorkflowError
from mixloom.registry import active_registry
from mixloom.tracking.reads import note_read, note_unsettled
from mixloom.workflow.failure import Failure, is_of_the_machine
from mixloom.workflow.replicates.rows import Note, Rows, cells_of
from mixloom.workflow.replicates.tabulation import Share, Tabulation
from mixloom.workflow.spec.calls import all_templates
from mixloom.workflow.spec.commands import check_trust, trusting
from mixloom.workflow.spec.definition import read_replicate
from mixloom.workflow.spec.designs import (
    Design,
    advice_for,
    check_kept,
    depending_on_the_seed,
    kept_steps,
    late_advice,
    step_of,
)
from mixloom.workflow.spec.studies import StudyTask
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.written.arguments import Expression, Scope
from mixloom.workflow.written.document import Node, Place, PlacedError, Source
from mixloom.workflow.written.files import WorkflowFiles
from mixloom.workflow.written.given import node_holding
from mixloom.workflow.written.matrix import places_of
from mixloom.workflow.written.seeds import Seed, spelt_for_seeds

OUTSIDE = Place(Source("replicate", ()), 0)
_Caught = list[warnings.WarningMessage]


def study(
    file: Path,
    params: Mapping[str, Any],
    keep: dict[str, str],
    seed: int,
    numbers: range,
    *,
    trust: bool,
) -> Table:
    """A whole one, here and without a cache. Paths in `params` start in the working folder."""
    nodes = {name: node_holding(value, OUTSIDE, Path.cwd()) for name, value in params.items()}
    workflow = read_replicate(file, nodes, Seed(0), WorkflowFiles(file))
    for name, text in keep.items():
        check_kept(workflow, name, Node(text, OUTSIDE))
    design = Design(workflow, nodes, keep, spelt_for_seeds(nodes, Path.cwd()))
    with trusting(trust):
        check_trust(design.tasks.values())
        tabulation = Replicator.of(design, seed).tabulation(numbers)
    if tabulation.unsettled:
        note_unsettled("some replicates")  # in case a plugin's step has called this
    for advice in advice_for(design, len(numbers)):
        warnings.warn(advice, stacklevel=1)
    return tabulation.table()


class Replicator:
    """`keep` has the text of each entry, and `known` the results that every replicate shares."""

    def __init__(
        self,
        path: Path,
        params: dict[str, Node],
        files: WorkflowFiles,
        seed: Seed,
        keep: Mapping[str, str],
        known: dict[str, Any] | None = None,
    ) -> None:
        self._read = partial(read_replicate, path, params, files=files)
        self._seed, self.workflow = seed, self._read(seed)
        self._kept = {k: Expression.read(Node(x, self.workflow.place)) for k, x in keep.items()}
        self._steps = {entry: kept_steps(self.workflow, text) for entry, text in keep.items()}
        self._known = self._results_without_a_seed() if known is None else known
        while ready := self.workflow.awaited & self._known.keys():
            self.workflow.learn({name: self._known[name] for name in ready})
            if ready <= self.workflow.awaited:
                break
        prepared = {name: _Prepared(x, self._known) for name, x in self.workflow.tasks.items()}
        self._may_skip = any(each.skips_failed for each in all_templates(self.workflow))
        self._tasks: dict[str, list[_Prepared]] = {}
        """Of each entry for which they are the same in every replicate."""
        for entry, steps in self._steps.items():
            tasks = self.workflow.needed_for(steps, or_all=False)
            if not any(task.deferred for task in tasks.values()):
                self._tasks[entry] = [prepared[name] for name in tasks if name not in self._known]

    @classmethod
    def of(cls, design: Design, seed: int, known: dict[str, Any] | None = None) -> "Replicator":
        path, files = design.workflow.path, design.workflow.params.files
        return cls(path, design.params, files, design.seed(seed), design.keep, known)

    def rows(self, wanted: Iterable[tuple[int, Iterable[str]]]) -> dict[str, Any]:
        """For each replicate's number, the entries to compute."""
        rows = Rows(self._kept)
        with _catching() as caught:
            for number, entries in wanted:
                replicate = _Replicate(number, self._known, caught)
                for entry in entries:
                    rows.add(entry, number, *self._outcome(entry, replicate))
        return rows.stored()

    def tabulation(self, numbers: range) -> Tabulation:
        block = self.rows((number, self._kept) for number in numbers)
        kept = {entry: [Share(block, entry, np.array(numbers))] for entry in self._kept}
        return Tabulation(numbers, kept, list(self.workflow.templates))

    def _results_without_a_seed(self) -> dict[str, Any]:
        known: dict[str, Any] = {}
        steps = [name for each in self._steps.values() for name in each]
        for stage in self.workflow.in_stages(steps, known, known.__getitem__) if steps else ():
            random = depending_on_the_seed(self.workflow.tasks)
            for name, task in stage.items():
                try:
                    if name not in random:
                        known[name] = _Prepared(task, {}).result(known, 0, [])
                except (Exception, SystemExit) as error:
                    raise WorkflowError(f"{name}: {Failure.of(error).message}") from error
        return known

    def _outcome(self, entry: str, replicate: "_Replicate") -> tuple[Any, Note | None]:
        """Its cells or its first error, and its first warning."""
        warning = None
        tasks = self._tasks[entry] if entry in self._tasks else self._unfolded(entry, replicate)
        for prepared in tasks:
            error, warned = replicate.notes_of(prepared)
            warning = warning or warned
            if error and (error.is_of_the_machine or not self._may_skip):
                return error, warning
        if error := replicate.first_error(self._steps[entry]):
            return error, warning
        params, results = self.workflow.params, replicate.results
        names = {name: name for name in self._steps[entry]}
        if "replicate" not in params.nodes and "replicate" not in self.workflow.headings:
            names["replicate"], results["replicate"] = "replicate", replicate.number
        try:
            cells: Any = cells_of(
                Scope(params, names, results.get).evaluate(self._kept[entry].tree)
            )
        except Exception as failure:
            cells = Note("", _cause(failure), is_of_the_machine(failure))
        warned = replicate.take_warning("")
        return cells, warning or warned

    def _unfolded(self, entry: str, replicate: "_Replicate") -> Iterator["_Prepared"]:
        """Which tasks there are depends on the draws, so the file is read afresh."""
        steps, results = self._steps[entry], replicate.results
        if (tasks := replicate.unfolded.get(tuple(steps))) is not None:
            yield from tasks
            return
        tasks = replicate.unfolded[tuple(steps)] = []
        workflow = self._read(self._seed._replace(replicate=replicate.number))
        for stage in workflow.in_stages(steps, results, results.__getitem__):
            for name, task in stage.items():
                if name not in self._known:
                    tasks.append(_Prepared(task, {}, late_advice(task, self.workflow)))
                    yield tasks[-1]


class _Replicate:
    """Each of its tasks runs once, when an entry first needs it."""

    def __init__(self, number: int, known: Mapping[str, Any], caught: _Caught) -> None:
        self.number, self.results, self._caught = number, dict(known), caught
        self.unfolded: dict[tuple[str, ...], list[_Prepared]] = {}
        self._notes: dict[str, tuple[Note | None, Note | None]] = {}
        self._has_failures = False

    def notes_of(self, prepared: "_Prepared") -> tuple[Note | None, Note | None]:
        """Its error and its first warning."""
        task = prepared.task
        if task.name not in self._notes:
            try:
                if not (error := self._inherited_error(task)):
                    found = prepared.result(self.results, self.number, self._caught)
                    self.results[task.name] = found
            except (Exception, SystemExit) as failure:
                message = f"{task.name}: {_cause(failure)}"
                error = Note(step_of(task), message, is_of_the_machine(failure))
            self._has_failures = self._has_failures or error is not None
            self._notes[task.name] = error, self.take_warning(step_of(task))
        return self._notes[task.name]

    def first_error(self, names: Iterable[str]) -> Note | None:
        errors = (self._notes[name][0] for name in names if name in self._notes)
        return next(filter(None, errors), None) if self._has_failures else None

    def _inherited_error(self, task: Task) -> Note | None:
        """A step that skips failed instances fails only if all of them have."""
        if not self._has_failures:
            return None
        errors = [self.first_error(part.upstream) for part in task.parts]
        return None if task.skips_failed and not all(errors) else next(filter(None, errors), None)

    def take_warning(self, step: str) -> Note | None:
        if not self._caught:
            return None
        note = Note(step, str(self._caught[0].message))
        self._caught.clear()
        return note


@contextmanager
def _catching() -> Iterator[_Caught]:
    with warnings.catch_warnings(record=True) as caught:
        for category in (AccuracyWarning, UserWarning, RuntimeWarning):
            warnings.simplefilter("always", category)
        yield caught


def _cause(error: BaseException) -> str:
    return error.cause if isinstance(error, PlacedError) else Failure.of(error).message


class _Prepared:
    """A task, with those arguments evaluated that are the same in every replicate."""

    def __init__(self, task: Task, known: Mapping[str, Any], advice: Iterable[str] = ()) -> None:
        self.task, self._known, self._advice = task, known, advice
        self._fixed: dict[int, tuple[dict[str, Any], _Caught]] = {}
        self._may_change_arguments = not active_registry().is_built_in(task.step.name)

    def result(self, results: Mapping[str, Any], number: int, caught: _Caught) -> Any:
        task = self.task
        if task.problem:
            raise task.problem
        check_trust([task])
        for advice in self._advice:
            warnings.warn(f"{task.title}: {advice}", stacklevel=1)
        if isinstance(task, StudyTask):
            return _inner_study(task, results, number)
        parts = task.parts
        if task.skips_failed:
            parts = [x for x in parts if all(name in results for name in x.upstream)]
            if lost := len(task.members) - len(parts):
                warnings.warn(
                    f"{task.name} left out {lost:,} instances, which failed.", stacklevel=1
                )
        values = [self._arguments(each, results, number, caught) for each in parts]
        if not task.members:
            return task.step.function(**values[0], **task.unkeyed)
        places = places_of([(each.at, each.params) for each in parts])
        pairs = {k: list(zip(places, (x[k] for x in values), strict=True)) for k in values[0]}
        return task.step.function(**pairs)

    def _is_constant(self, part: Task, expression: Expression) -> bool:
        reached = part.params.reached_from(expression)
        return all(part.needs[name] in self._known for name in reached if name in part.needs)

    def _arguments(
        self, part: Task, results: Mapping[str, Any], number: int, caught: _Caught
    ) -> dict[str, Any]:
        scope = Scope(part.params, part.needs, results.__getitem__)

        def evaluated(name: str) -> Any:
            return _noted(part.computed(name, scope))

        if id(part) in self._fixed:
            caught += self._fixed[id(part)][1]  # so that no replicate differs by being the first
        else:
            before = len(caught)
            fixed = part.fixed_arguments() | {k: _noted(x) for k, x in part.paths.items()}
            constant = (k for k, x in part.expressions.items() if self._is_constant(part, x))
            self._fixed[id(part)] = fixed | {k: evaluated(k) for k in constant}, caught[before:]
        values = dict(self._fixed[id(part)][0])
        if part.seed:
            values["seed"] = part.seed._replace(replicate=number).number
        values |= {name: evaluated(name) for name in part.expressions if name not in values}
        values = part.without_hidden_steps(values)
        return _copied(values) if self._may_change_arguments else values


def _inner_study(task: StudyTask, results: Mapping[str, Any], number: int) -> Table:
    assert task.replicates
    seed = task.seed._replace(replicate=number).number if task.seed else task.literals["seed"]
    known = {name: results[outer] for name, outer in task.needs.items()}
    tabulation = Replicator.of(task.design, seed, known).tabulation(task.replicates)
    for inner, note in tabulation.unsettled.items():
        raise OSError(f"in replicate {inner}, {note.message}")
    return tabulation.table()


def _noted(value: Any) -> Any:
    """A file counts even if a native library or another program reads it."""
    if isinstance(value, Path):
        note_read(value)
    elif type(value) is list and value and isinstance(value[0], Path):
        for path in value:
            note_read(path)
    return value


def _copied(value: Any) -> Any:
    """As from the cache, a step gets arguments that no one else holds. Laws never change."""
    if isinstance(value, Table):
        return copy.deepcopy(value)
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    if type(value) is list:
        return [_copied(item) for item in value]
    if isinstance(value, int | float | str | np.generic | Distribution | Path | None):
        return value
    return copy.deepcopy(value)
