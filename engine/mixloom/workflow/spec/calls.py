"""Steps that run another workflow file: once, or as the trial of a simulation study.

Once an instance's arguments can be evaluated, the other file is read with them as its params, and
its tasks join this workflow's under names such as `pilot.fit`. So they are cached, planned and run
as any others. Of a trial, only those that do not depend on the seed join; `run/trials.py` has the
rest.
"""

import ast
import os
from collections.abc import Callable, Collection, Container, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mixloom.errors import ModelError, WorkflowError, suggest
from mixloom.expressions.functions import CONSTANTS
from mixloom.expressions.names import unknown_name
from mixloom.steps.step import Step, pickled
from mixloom.workflow.spec.arguments import Expression, Params, Scope, spelling
from mixloom.workflow.spec.document import Node, Place, read_document
from mixloom.workflow.spec.given import node_holding, with_words_as_text
from mixloom.workflow.spec.matrix import MAX_TASKS
from mixloom.workflow.spec.seeds import Seed, Seeds
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.spec.templates import Template
from mixloom.workflow.spec.validation import converted

if TYPE_CHECKING:
    from mixloom.workflow.spec.definition import Workflow

Reader = Callable[[Path, dict[str, Node], Seed, Place], "Workflow"]
"""Reads a file with these params and this seed, for the step at this place."""

KEPT_FACTS = ("replicate",)
"""What `keep` may name beside the trial's own steps and params."""


@pickled
def _results_by_name(**results: Any) -> dict[str, Any]:
    """Run another workflow. Its steps are the fields of the result."""
    return results


@cache
def step_for_file(use: str) -> Step:
    return Step(use, _results_by_name, plugin="mixloom")


class Call(Template):
    """What the two kinds share. `tasks` holds each instance as written, until it is opened."""

    def __init__(
        self,
        name: str,
        node: Node,
        params: Params,
        steps: Collection[str],
        names: Container[str],
        read: Reader,
    ) -> None:
        self._read = read
        self.opened: dict[str, Workflow] = {}
        self._expanded: list[Task] = []
        self._arguments: dict[str, dict[str, Any]] = {}
        super().__init__(name, node, params, steps, names)

    @property
    def all_tasks(self) -> list[Task]:
        return self._expanded or self.tasks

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
            if task.name not in self.opened:
                self.opened[task.name] = self._open(task, self._values(task, results), seeds)
            inner = self.opened[task.name]
            inner.learn({x: results[prefix + x] for x in inner.awaited if prefix + x in results})
        except WorkflowError as error:
            if not task.upstream:
                raise
            return [replace(waiting, problem=error)]  # the run has begun, so this one fails alone
        joining = self._joining(task, inner)
        if any(each.deferred for each in joining):
            self.awaited += [prefix + name for name in inner.awaited]
            whole = replace(waiting, after=[prefix + each.name for each in joining])
        else:
            whole = self._whole(task, inner, joining)
            whole.after = task.upstream + whole.after
        return [*(each.within(task) for each in joining), whole]

    def _values(self, task: Task, results: Mapping[str, Any]) -> dict[str, Any]:
        scope, values = Scope(task.params, task.needs, results.__getitem__), {}
        for name, expression in task.expressions.items():
            with task.places[name].blamed(f"{task.name}: {name}"):
                values[name] = converted(task, name, scope.evaluate(expression.tree))
        return task.literals | task.paths | values

    def _expressions(self, params: Params) -> dict[str, Expression]:
        found = super()._expressions(params) if self._step.extra is None else {}
        return found | {
            key: Expression.read(with_words_as_text(node, params, self._steps))
            for key, node in self._given.items()
            if self._step.extra is not None
        }

    def _open(self, task: Task, values: dict[str, Any], seeds: Seeds) -> "Workflow":
        raise NotImplementedError

    def _joining(self, task: Task, inner: "Workflow") -> list[Task]:
        raise NotImplementedError

    def _whole(self, task: Task, inner: "Workflow", joining: list[Task]) -> Task:
        raise NotImplementedError


class SubWorkflow(Call):
    def _step_in_use(self, use: str) -> Step:
        self._file = self._params.folder / use
        if not os.path.isfile(self._file):  # noqa: PTH113 (it takes any text)
            near = [each.name for each in self._params.folder.glob("*.y*ml")]
            raise ModelError(f"no workflow {use!r} beside this one.{suggest(use, near)}")
        sections = read_document(self._file, self.place).mapping("a workflow")
        self._takes = sections["params"].mapping("params") if "params" in sections else {}
        return step_for_file(use)

    def _is_argument(self, key: str) -> bool:
        return key in self._takes

    def _as_read(self, key: str, node: Node) -> Node:
        if key not in (*self._takes, "seed"):
            cause = f"{self._step.name} has no param {key!r}.{suggest(key, self._takes)}"
            raise node.place.error(cause)
        return node

    def _open(self, task: Task, values: dict[str, Any], seeds: Seeds) -> "Workflow":
        seed = seeds.of_file.under(self.name, *sorted(task.at.items()))
        if "seed" in values and "seed" not in self._takes:
            if not (isinstance(given := values.pop("seed"), int | float) and given % 1 == 0):
                raise task.places["seed"].error("seed must be a whole number.")
            seed = Seed(int(given))
        nodes = {name: node_holding(value, task.places[name]) for name, value in values.items()}
        return self._read(
            self._file, moved(nodes, task.params.folder, self._file), seed, self.place
        )

    def _joining(self, task: Task, inner: "Workflow") -> list[Task]:
        return list(inner.tasks.values())

    def _whole(self, task: Task, inner: "Workflow", joining: list[Task]) -> Task:
        names = [name for name in inner.headings if name in inner.tasks]  # not the swept ones
        whole = Task(task.name, task.title, task.step, task.place, task.params, task.at)
        whole.params, whole.fields = inner.params, names
        whole.needs = {name: f"{task.name}.{name}" for name in names}
        whole.expressions = {name: Expression.read(Node(name, task.place)) for name in names}
        whole.places = dict.fromkeys(names, task.place)
        return whole


class Study(Call):
    def _as_read(self, key: str, node: Node) -> Node:
        return node

    def _expressions(self, params: Params) -> dict[str, Expression]:
        given = dict(self._given)
        if "params" in given:
            given["params"] = with_words_as_text(given["params"], params, self._steps)
        keep = given["keep"]
        texts = {k: params.fill(replace(x, quoted=True)) for k, x in keep.mapping("keep").items()}
        given["keep"] = node_holding(texts, keep.place)
        return {key: Expression.read(node) for key, node in given.items() if key != "of"}

    def _add_seed(self, task: Task, seeds: Seeds) -> None:
        if "seed" not in self._given:  # the values of its params stand for the instance's name
            task.seed = seeds.of_file.under(self.name)
            task.literals["seed"] = task.seed.number

    def _open(self, task: Task, values: dict[str, Any], seeds: Seeds) -> "Workflow":
        file, only = values["of"], values.get("only")
        if not isinstance(file, Path):
            raise task.places["of"].error("`of` must be a workflow file's path.")
        place = task.places.get("params", task.place)
        nodes = {k: node_holding(value, place) for k, value in (values.get("params") or {}).items()}
        seed = study_seed(values["seed"], nodes)._replace(replicate=only or 0)
        trial = self._read(file, moved(nodes, task.params.folder, file), seed, self.place)
        written = self._given["keep"].mapping("keep")
        for name, text in values["keep"].items():
            kept_expression(trial, name, Node(text, written[name].place))
        task.replicates = range(values["times"]) if only is None else range(only, only + 1)
        folder = os.path.relpath(task.params.folder, file.absolute().parent)
        self._arguments[task.name] = {
            **{key: values.get(key) for key in ("params", "keep", "seed", "only")},
            "folder": folder,
        }
        task.paths["of"] = file
        return trial

    def _joining(self, task: Task, inner: "Workflow") -> list[Task]:
        arguments = self._arguments[task.name]
        needed = inner.needed_for(kept_steps(inner, arguments["keep"]), or_all=False)
        if arguments["only"] is not None:
            return list(needed.values())
        random = depending_on_the_seed(needed)
        return [each for name, each in needed.items() if name not in random]

    def _whole(self, task: Task, inner: "Workflow", joining: list[Task]) -> Task:
        whole = replace(task, step=block_step(), params=inner.params, used_params=set(), after=[])
        whole.literals = {"seed": self._arguments[task.name]["seed"]}
        whole.needs = {f"#{k}": f"{task.name}.{each.name}" for k, each in enumerate(joining)}
        whole.expressions = {
            key: Expression.read(node_holding(value, task.place))
            for key, value in self._arguments[task.name].items()
            if key not in ("seed", "only")
        }
        names = [each.name for each in joining]
        known = ast.Dict([*map(ast.Constant, names)], [ast.Name(key) for key in whole.needs])
        whole.expressions["known"] = Expression(Node("", task.place), known, (*whole.needs,), names)
        # Its data count by their content, even if a native library reads them.
        whole.paths = task.paths | {"files": [path.absolute() for path in inner.files[1:]]}
        whole.places = dict.fromkeys([*whole.expressions, "files"], task.place) | task.places
        return whole


def study_seed(seed: int, params: Mapping[str, Node]) -> Seed:
    return Seed(seed).under({name: spelling(params[name]) for name in sorted(params)})


def moved(nodes: dict[str, Node], folder: Path, file: Path) -> dict[str, Node]:
    """Arguments written in `folder`, with their paths as the workflow `file` must spell them."""

    def from_there(node: Node) -> Node:
        if isinstance(node.content, list):
            return replace(node, content=list(map(from_there, node.content)))
        if not (node.literal and os.path.isfile(path := folder / str(node.content))):  # noqa: PTH113
            return node
        return replace(node, content=Path(os.path.relpath(path, file.absolute().parent)).as_posix())

    return {name: from_there(node) for name, node in nodes.items()}


def kept_expression(trial: "Workflow", name: str, node: Node) -> Expression:
    if name in ("replicate", "error"):
        raise node.place.error(f"keep: the table has a column {name!r} of its own. Rename this.")
    expression = trial.params.read(node)
    known = [*trial.headings, *trial.params.nodes, *KEPT_FACTS]
    for each in trial.params.reached_from(expression):
        if each in trial.headings and each not in trial.tasks:
            raise node.place.error(f"keep: {each} is swept. Gather it with `collect` in the trial.")
        if each not in known and each not in CONSTANTS:
            raise node.place.error(f"keep: in {trial.path.name}, {unknown_name(each, known)}")
    return expression


def kept_steps(trial: "Workflow", keep: Mapping[str, str]) -> list[str]:
    nodes = (Node(text, trial.place) for text in keep.values())
    reached = (name for node in nodes for name in trial.params.reached_from(Expression.read(node)))
    return [name for name in dict.fromkeys(reached) if name in trial.headings]


def depending_on_the_seed(tasks: Mapping[str, Task]) -> set[str]:
    """Each of the `tasks` must come after those that it needs."""
    random: set[str] = set()
    for name, task in tasks.items():
        if any(part.seed for part in task.parts) or random.intersection(task.upstream):
            random.add(name)
    return random


def _shared_by_blocks(of: Path, files: list[Path], **arguments: Any) -> dict[str, Any]:
    """Run a workflow many times with independent seeds, and keep one table."""
    return {"of": of, "files": files, **arguments}


@cache
def block_step() -> Step:
    """It only declares a study's arguments, which the runner passes on to each of its blocks."""
    return Step("replicate", _shared_by_blocks, plugin="mixloom")
