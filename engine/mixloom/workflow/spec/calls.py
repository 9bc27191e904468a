"""Steps that run another workflow file.

Once an instance's arguments can be evaluated, the other file is read with them as its params, and
its tasks join this workflow's under names such as `pilot.fit`. So they are cached, planned and run
as any others. `studies.py` has the step that runs a file many times.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

from mixloom.errors import ModelError, WorkflowError, suggest
from mixloom.steps.step import Step, pickled
from mixloom.workflow.spec.arguments import Expression, Params, Scope
from mixloom.workflow.spec.document import Node
from mixloom.workflow.spec.given import node_passing, with_words_as_text
from mixloom.workflow.spec.labels import with_ranges_as_text, with_rows_named
from mixloom.workflow.spec.matrix import MAX_TASKS
from mixloom.workflow.spec.seeds import Seed, Seeds
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.spec.templates import Context, Template
from mixloom.workflow.spec.validation import converted

if TYPE_CHECKING:
    from mixloom.workflow.spec.definition import Workflow


@pickled
def _results_by_name(**results: Any) -> dict[str, Any]:
    """Run another workflow. Its steps are the fields of the result."""
    return results


@cache
def step_for_file(use: str) -> Step:
    return Step(use, _results_by_name, plugin="mixloom")


class Call(Template):
    """What the two kinds share. `tasks` holds each instance as written, until it is opened."""

    def __init__(self, name: str, node: Node, context: Context) -> None:
        self.opened: dict[str, Workflow] = {}
        self._expanded: list[Task] = []
        super().__init__(name, node, context)

    @property
    def all_tasks(self) -> list[Task]:
        return self._expanded or self.tasks

    def size(
        self, templates: Mapping[str, Template], seeds: Seeds, results: Mapping[str, Any]
    ) -> int:
        self._settle_axes(templates, results)
        if self.is_deferred:
            return 1
        super().expand(templates, seeds, results)
        total = len(self.tasks)
        for task in self.tasks:
            if total <= MAX_TASKS and all(name in results for name in task.needs.values()):
                with suppress(WorkflowError):  # `expand` reports it
                    total += self._count_joining(task, self._inner(task, seeds, results))
        return total

    def expand(
        self, templates: Mapping[str, Template], seeds: Seeds, results: Mapping[str, Any]
    ) -> None:
        super().expand(templates, seeds, results)
        if self.is_deferred:
            return
        self.awaited, expanded = [], []
        for task in self.tasks:
            expanded += self._tasks_of(task, seeds, results)
            if len(expanded) > MAX_TASKS:
                raise self.place.error(f"{self.name} would have over {MAX_TASKS:,} instances.")
        self._expanded = expanded

    def _tasks_of(self, task: Task, seeds: Seeds, results: Mapping[str, Any]) -> list[Task]:
        waiting = replace(task, deferred=True)
        if missing := [name for name in task.needs.values() if name not in results]:
            self.awaited += missing
            return [waiting]
        prefix = f"{task.name}."
        try:
            inner = self._inner(task, seeds, results)
            if not inner.tasks:
                inner.expand()
            inner.learn({x: results[prefix + x] for x in inner.awaited if prefix + x in results})
            joining = self._joining(task, inner)
        except WorkflowError as error:
            if task.name in self.opened and not self.opened[task.name].tasks:
                del self.opened[task.name]
            if not task.upstream:
                raise
            return [replace(waiting, problem=error)]  # the run has begun, so this one fails alone
        if any(each.deferred for each in joining):
            self.awaited += [prefix + name for name in inner.awaited]
            whole = replace(waiting, after=[prefix + each.name for each in joining])
        else:
            whole = self._whole(task, inner, joining)
            whole.after = task.upstream + whole.after
        return [*(each.within(task) for each in joining), whole]

    def _inner(self, task: Task, seeds: Seeds, results: Mapping[str, Any]) -> "Workflow":
        if task.name not in self.opened:
            self.opened[task.name] = self._open(task, self._values(task, results), seeds)
        return self.opened[task.name]

    def _values(self, task: Task, results: Mapping[str, Any]) -> dict[str, Any]:
        scope, values = Scope(task.params, task.needs, results.__getitem__), {}
        for name, expression in task.expressions.items():
            with task.places[name].blamed(f"{task.name}: {name}"):
                values[name] = converted(task, name, scope.evaluate(expression.tree))
        return task.literals | task.paths | values

    def _expressions(self, params: Params) -> dict[str, Expression]:
        return {key: Expression.read(self._passed(x, params)) for key, x in self._given.items()}

    def _passed(self, node: Node, params: Params) -> Node:
        """What is handed to the other file, whose params declare no types."""
        node = with_words_as_text(node, params, self._steps)
        return with_ranges_as_text(with_rows_named(node, params))

    def _open(self, task: Task, values: dict[str, Any], seeds: Seeds) -> "Workflow":
        raise NotImplementedError

    def _joining(self, task: Task, inner: "Workflow") -> list[Task]:
        raise NotImplementedError

    def _count_joining(self, task: Task, inner: "Workflow") -> int:
        """At least, and without making them."""
        raise NotImplementedError

    def _whole(self, task: Task, inner: "Workflow", joining: list[Task]) -> Task:
        raise NotImplementedError


class SubWorkflow(Call):
    def _step_in_use(self, use: str) -> Step:
        self._file = self._params.folder / use
        if not self._params.files.exists(self._file):
            near = [each.name for each in self._params.folder.glob("*.y*ml")]
            raise ModelError(f"no workflow {use!r} beside this one.{suggest(use, near)}")
        sections = self._params.files.document(self._file, self.place).mapping("a workflow")
        self._takes = sections["params"].mapping("params") if "params" in sections else {}
        return step_for_file(use)

    def _is_argument(self, key: str) -> bool:
        return key in self._takes

    def _as_read(self, key: str, node: Node) -> Node:
        if key not in (*self._takes, "seed"):
            cause = f"{self.step.name} has no param {key!r}.{suggest(key, self._takes)}"
            raise node.place.error(cause)
        return node

    def _open(self, task: Task, values: dict[str, Any], seeds: Seeds) -> "Workflow":
        seed = self._seed_of(task, seeds)
        if "seed" in values and "seed" not in self._takes:
            if not (isinstance(given := values.pop("seed"), int | float) and given % 1 == 0):
                raise task.places["seed"].error("seed must be a whole number.")
            seed = Seed(int(given))
        nodes = {
            name: node_passing(value, task.expressions[name].node, task.params, task.places[name])
            for name, value in values.items()
        }
        return self._context.read(self._file, nodes, seed, self.place)

    def _joining(self, task: Task, inner: "Workflow") -> list[Task]:
        return list(inner.tasks.values())

    def _count_joining(self, task: Task, inner: "Workflow") -> int:
        return inner.size()

    def _whole(self, task: Task, inner: "Workflow", joining: list[Task]) -> Task:
        names = [name for name in inner.headings if name in inner.tasks]  # not the swept ones
        whole = Task(task.name, task.title, task.step, task.place, task.params, task.at)
        whole.params, whole.fields = inner.params, names
        whole.needs = {name: f"{task.name}.{name}" for name in names}
        whole.expressions = {name: Expression.read(Node(name, task.place)) for name in names}
        whole.places = dict.fromkeys(names, task.place)
        return whole
