"""Steps that run another workflow file.

Once an instance's arguments can be evaluated, the other file is read with them as its params, and
its tasks join this workflow's under names such as `pilot.fit`. So they are cached, planned and run
as any others. `studies.py` has the step that runs a file many times.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from mixloom.errors import ModelError, WorkflowError, suggest
from mixloom.steps.step import Step, pickled
from mixloom.workflow.spec.graph import Workflow
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.spec.templates import Context, Template
from mixloom.workflow.written.arguments import Expression, Params
from mixloom.workflow.written.document import Node, Place
from mixloom.workflow.written.given import node_passing
from mixloom.workflow.written.headings import Heading
from mixloom.workflow.written.matrix import MAX_TASKS
from mixloom.workflow.written.seeds import Seed
from mixloom.workflow.written.words import with_ranges_as_text, with_rows_named, with_words_as_text

Reader = Callable[[Path, dict[str, Node], Seed, Place], Workflow]
"""Reads another file with these params and this seed, for the step at this place."""


@pickled
def _results_by_name(**results: Any) -> dict[str, Any]:
    """Run another workflow. Its steps are the fields of the result."""
    return results


@cache
def step_for_file(use: str) -> Step:
    return Step(use, _results_by_name, plugin="mixloom")


class Call(Template):
    """What the two kinds share. `tasks` holds each instance as written, until it is opened."""

    def __init__(self, name: str, node: Node, context: Context, read: Reader) -> None:
        self.opened: dict[str, Workflow] = {}
        self._read, self._results = read, context.results
        self._expanded: list[Task] = []
        super().__init__(name, node, context)

    @property
    def all_tasks(self) -> list[Task]:
        return self._expanded or self.tasks

    def heading_for(self, inner: str) -> Heading:
        return next(iter(self.opened.values())).heading_for(inner) if inner else self.heading

    def size(self) -> int:
        self._settle_axes()
        if self.is_deferred:
            return 1
        super().expand()
        total = len(self.tasks)
        for task in self.tasks:
            if total <= MAX_TASKS and not self._missing_for(task):
                with suppress(WorkflowError):  # `expand` reports it
                    total += self._count_joining(task, self._inner(task))
        return total

    def expand(self) -> None:
        super().expand()
        if self.is_deferred:
            return
        self.awaited, expanded = [], []
        for task in self.tasks:
            expanded += self._tasks_of(task)
            self._check_count(len(expanded))
        self._expanded = expanded

    def _missing_for(self, task: Task) -> list[str]:
        return [name for name in task.needs.values() if name not in self._results]

    def _tasks_of(self, task: Task) -> list[Task]:
        if missing := self._missing_for(task):
            self.awaited += missing
            return [replace(task, deferred=True)]
        prefix, results = f"{task.name}.", self._results
        try:
            inner = self._inner(task)
            if not inner.tasks:
                inner.expand()
            inner.learn({x: results[prefix + x] for x in inner.awaited if prefix + x in results})
            joining = self._joining(task, inner)
        except WorkflowError as error:
            if task.name in self.opened and not self.opened[task.name].tasks:
                del self.opened[task.name]
            if not task.upstream:
                raise
            # The run has begun, so this one fails alone.
            return [replace(task, deferred=True, problem=error)]
        if any(each.deferred for each in joining):
            self.awaited += [prefix + name for name in inner.awaited]
            after = [prefix + each.name for each in joining]
            whole = replace(self._as_opened(task), deferred=True, after=after)
        else:
            whole = self._whole(task, inner, joining)
            whole.after = task.upstream + whole.after
        return [*(each.within(task) for each in joining), whole]

    def _inner(self, task: Task) -> Workflow:
        if task.name not in self.opened:
            values = task.computed_arguments(self._results.__getitem__)
            self.opened[task.name] = self._open(task, task.literals | task.paths | values)
        return self.opened[task.name]

    def _as_opened(self, task: Task) -> Task:
        """With whatever the other file has told of it."""
        return task

    def _expressions(self, params: Params) -> dict[str, Expression]:
        return {key: Expression.read(self._passed(x, params)) for key, x in self._given.items()}

    def _passed(self, node: Node, params: Params) -> Node:
        """What is handed to the other file, whose params declare no types."""
        node = with_words_as_text(node, params, self._steps)
        return with_ranges_as_text(with_rows_named(node, params))

    def _open(self, task: Task, values: dict[str, Any]) -> Workflow:
        """The other file, read with the values of the task's arguments."""
        raise NotImplementedError

    def _joining(self, task: Task, inner: Workflow) -> list[Task]:
        """Those of its tasks that join this workflow's."""
        raise NotImplementedError

    def _count_joining(self, task: Task, inner: Workflow) -> int:
        """At least, and without making them."""
        raise NotImplementedError

    def _whole(self, task: Task, inner: Workflow, joining: list[Task]) -> Task:
        """The task that follows those, and gives the step's own result."""
        raise NotImplementedError


class SubWorkflow(Call):
    @property
    def findings(self) -> list[str]:
        inner = next(iter(self.opened.values()), None)
        return [f"{self.name}.{each}" for each in inner.findings] if inner else [self.name]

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

    def _open(self, task: Task, values: dict[str, Any]) -> Workflow:
        seed = self._seed_of(task)
        if "seed" in values and "seed" not in self._takes:
            if not (isinstance(given := values.pop("seed"), int | float) and given % 1 == 0):
                raise task.places["seed"].error("seed must be a whole number.")
            seed = Seed(int(given))
        nodes = {
            name: node_passing(value, task.expressions[name].node, task.params, task.places[name])
            for name, value in values.items()
        }
        return self._read(self._file, nodes, seed, self.place)

    def _joining(self, task: Task, inner: Workflow) -> list[Task]:
        return list(inner.tasks.values())

    def _count_joining(self, task: Task, inner: Workflow) -> int:
        return inner.size()

    def _whole(self, task: Task, inner: Workflow, joining: list[Task]) -> Task:
        names = [name for name in inner.headings if name in inner.tasks]  # not the swept ones
        whole = Task(task.name, task.title, task.step, task.place, task.params, task.at)
        whole.params, whole.fields = inner.params, names
        whole.needs = {name: f"{task.name}.{name}" for name in names}
        whole.expressions = {name: Expression.read(Node(name, task.place)) for name in names}
        whole.places = dict.fromkeys(names, task.place)
        return whole


def run_by(template: Template) -> Iterator[Workflow]:
    """All that one step is known to run, at any depth."""
    for inner in template.opened.values() if isinstance(template, Call) else ():
        yield from with_inner(inner)


def with_inner(workflow: Workflow) -> Iterator[Workflow]:
    """A workflow, and all that its steps are known to run."""
    yield workflow
    for template in workflow.templates.values():
        yield from run_by(template)


def all_templates(workflow: Workflow) -> Iterator[Template]:
    """Its steps, and those of all that it is known to run."""
    for each in with_inner(workflow):
        yield from each.templates.values()


def files_of(workflow: Workflow) -> list[Path]:
    """The workflow files and the data that it is known to read."""
    inner = list(with_inner(workflow))
    tasks = (task for each in inner for task in each.tasks.values())
    data = (path for task in tasks for path in task.files if path != task.installed_program)
    return list(dict.fromkeys([*(each.path for each in inner), *data]))
