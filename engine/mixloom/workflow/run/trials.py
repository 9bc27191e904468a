"""Replicates of a trial, run in memory: no step of theirs is stored, and only a row is kept."""

import copy
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mixloom.datatypes.table import Table
from mixloom.distributions.core.base import Distribution
from mixloom.errors import AccuracyWarning, WorkflowError
from mixloom.registry import active_registry
from mixloom.steps.step import Step, pickled
from mixloom.workflow.run.failure import Failure
from mixloom.workflow.run.rows import Rows, columns_of
from mixloom.workflow.spec.arguments import Expression, Scope
from mixloom.workflow.spec.calls import (
    depending_on_the_seed,
    kept_expression,
    kept_steps,
    moved,
    study_seed,
)
from mixloom.workflow.spec.definition import read_trial
from mixloom.workflow.spec.document import Node, Place, Source
from mixloom.workflow.spec.given import node_holding
from mixloom.workflow.spec.matrix import fields_of_rows
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.spec.validation import converted, fixed_arguments

_OUTSIDE = Place(Source("replicate", ()), 0)


class Trial:
    """`folder` is where the paths among the `params` start from."""

    def __init__(
        self,
        file: Path,
        params: Mapping[str, Any],
        keep: Mapping[str, str],
        seed: int,
        folder: Path,
    ) -> None:
        nodes = {name: node_holding(value, _OUTSIDE) for name, value in params.items()}
        self._file, self._seed = file, study_seed(seed, nodes)
        self._nodes = moved(nodes, folder, file)
        self.workflow = read_trial(file, self._nodes, self._seed)
        self._kept = {
            name: kept_expression(self.workflow, name, Node(text, _OUTSIDE))
            for name, text in keep.items()
        }
        self._steps = kept_steps(self.workflow, keep)

    def results_without_a_seed(self) -> dict[str, Any]:
        known: dict[str, Any] = {}
        for stage in self.workflow.in_stages(self._steps, known, known.__getitem__):
            random = depending_on_the_seed(self.workflow.tasks)
            for name, task in stage.items():
                if name not in random and self._steps:
                    known[name] = _Prepared(task, {}).result(known, 0)
        return known

    def rows(self, numbers: range, known: dict[str, Any]) -> Rows:
        """`known` are the results of the tasks that every replicate shares."""
        while ready := self.workflow.awaited & known.keys():
            self.workflow.learn({name: known[name] for name in ready})
            if ready <= self.workflow.awaited:
                break
        tasks = self.workflow.needed_for(self._steps, or_all=False)
        has_one_shape = not any(task.deferred for task in tasks.values())
        prepared = [
            _Prepared(task, known) for k, task in tasks.items() if has_one_shape and k not in known
        ]
        rows = Rows(numbers)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("always", RuntimeWarning)
            for number in numbers:
                results = dict(known)
                try:
                    for each in prepared:
                        results[each.task.name] = each.result(results, number)
                    if not has_one_shape:
                        self._unfold(results, number)
                    rows.add(number, self._row(results, number))
                except _StepFailedError as error:
                    rows.errors[number] = str(error)
                if caught:
                    rows.warnings[number] = str(caught[0].message)
                    caught.clear()
        return rows

    def _unfold(self, results: dict[str, Any], number: int) -> None:
        """Which tasks there are depends on the draws, so the file is read afresh."""
        workflow = read_trial(self._file, self._nodes, self._seed._replace(replicate=number))
        for stage in workflow.in_stages(self._steps, results, results.__getitem__):
            for name, task in stage.items():
                if name not in results:
                    results[name] = _Prepared(task, {}).result(results, number)

    def _row(self, results: dict[str, Any], number: int) -> dict[str, Any]:
        params, names = self.workflow.params, {name: name for name in self._steps}
        if "replicate" not in params.nodes and "replicate" not in results:
            names["replicate"], results["replicate"] = "replicate", number
        scope, row = Scope(params, names, results.__getitem__), dict[str, Any]()
        for name, expression in self._kept.items():
            try:
                row |= columns_of(name, scope.evaluate(expression.tree))
            except Exception as error:
                raise _StepFailedError(f"keep {name}: {Failure.of(error).message}") from error
        return row


class _StepFailedError(WorkflowError):
    """One replicate cannot go on."""


class _Prepared:
    """A task, with those arguments evaluated that are the same in every replicate."""

    def __init__(self, task: Task, known: Mapping[str, Any]) -> None:
        self.task, self._known = task, known
        self._fixed: dict[int, dict[str, Any]] = {}
        self._may_change_arguments = not active_registry().is_built_in(task.step.name)

    def result(self, results: Mapping[str, Any], number: int) -> Any:
        task = self.task
        try:
            if task.problem:
                raise task.problem
            if task.replicates is not None:
                return self._inner_study(task.replicates, self._arguments(task, results, number))
            if not task.members:
                return task.step.function(**self._arguments(task, results, number))
            values = [self._arguments(each, results, number) for each in task.members]
            places = [each.at | fields_of_rows(each.at, each.params) for each in task.members]
            pairs = {k: list(zip(places, (x[k] for x in values), strict=True)) for k in values[0]}
            return task.step.function(**pairs)
        except (Exception, SystemExit) as error:
            raise _StepFailedError(f"{task.name}: {Failure.of(error).message}") from error

    def _is_constant(self, part: Task, expression: Expression) -> bool:
        reached = part.params.reached_from(expression)
        return all(part.needs[name] in self._known for name in reached if name in part.needs)

    def _inner_study(self, numbers: range, arguments: dict[str, Any]) -> Table:
        return Rows.of(run_block(**arguments, start=numbers.start, stop=numbers.stop)).table()

    def _arguments(self, part: Task, results: Mapping[str, Any], number: int) -> dict[str, Any]:
        scope = Scope(part.params, part.needs, results.__getitem__)
        if id(part) not in self._fixed:
            self._fixed[id(part)] = (
                fixed_arguments(part)
                | part.paths
                | {
                    name: converted(part, name, scope.evaluate(expression.tree))
                    for name, expression in part.expressions.items()
                    if self._is_constant(part, expression)
                }
            )
        values = dict(self._fixed[id(part)])
        if part.seed:
            values["seed"] = part.seed._replace(replicate=number).number
        for name, expression in part.expressions.items():
            if name not in values:
                values[name] = converted(part, name, scope.evaluate(expression.tree))
        return _copied(values) if self._may_change_arguments else values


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


@pickled
def run_block(
    of: Path,
    params: Any,
    keep: Any,
    seed: int,
    folder: Any,
    known: Any,
    start: int,
    stop: int,
    files: Any,
) -> Any:
    """The `files` that the trial reads are there for the cache's key alone."""
    trial = Trial(of, params or {}, keep, seed, of.absolute().parent / folder)
    return trial.rows(range(start, stop), known).stored()


BLOCK = Step("a block of replicates", run_block, plugin="mixloom")
