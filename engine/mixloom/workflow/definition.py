"""A workflow file as a graph of steps, with every name resolved. Nothing is evaluated here."""

import graphlib
import keyword
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mixloom.cache.keys import digest_of
from mixloom.errors import WorkflowError, suggest
from mixloom.expressions.functions import CONSTANTS
from mixloom.expressions.names import unknown_name
from mixloom.steps import Sort, Step, find_step
from mixloom.workflow.arguments import Expression, Params
from mixloom.workflow.document import Node, Place, Source, read_document

FORMAT_VERSION = 1
_SECTIONS = ("version", "seed", "params", "steps")
_LONGEST_NAME = 100


@dataclass
class Task:
    """One step of the file."""

    name: str
    step: Step
    place: Place
    params: Params
    expressions: dict[str, Expression] = field(default_factory=dict)
    literals: dict[str, Any] = field(default_factory=dict)
    paths: dict[str, Path] = field(default_factory=dict)
    places: dict[str, Place] = field(default_factory=dict)
    used_params: set[str] = field(default_factory=set)
    needs: dict[str, str] = field(default_factory=dict)
    """The task behind each step that the arguments name."""


@dataclass
class Workflow:
    path: Path
    tasks: dict[str, Task]
    """In the order of the file, except that each comes after those it needs."""

    def needed_for(self, names: Iterable[str]) -> dict[str, Task]:
        """The named tasks and all that they depend on."""
        wanted, pending = set(), list(names)
        while pending:
            if (name := pending.pop()) not in self.tasks:
                raise WorkflowError(f"{self.path}: no step {name!r}.{suggest(name, self.tasks)}")
            if name not in wanted:
                wanted.add(name)
                pending += self.tasks[name].needs.values()
        return {name: task for name, task in self.tasks.items() if name in wanted}


def read_workflow(path: Path, overrides: Mapping[str, Any] | None = None) -> Workflow:
    root = read_document(path)
    sections = root.mapping("a workflow")
    for name, node in sections.items():
        if name not in _SECTIONS:
            raise node.place.error(f"unknown section {name!r}.{suggest(name, _SECTIONS)}")
    if (version := _whole_number(sections, "version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise sections["version"].place.error(f"this Mixloom reads version 1, not {version}.")
    nodes = dict(sections["params"].mapping("params")) if "params" in sections else {}
    if not (steps := sections["steps"].mapping("steps") if "steps" in sections else {}):
        raise root.place.error("a workflow needs a section `steps` with at least one step.")
    _check_names(nodes, steps)
    for name, value in (overrides or {}).items():
        if name not in nodes:
            raise WorkflowError(f"{path}: no param {name!r} to set.{suggest(name, nodes)}")
        nodes[name] = _as_node(value, Place(Source(f"the value set for {name}", []), 0))
    params, seed = Params(nodes), _whole_number(sections, "seed", 0)
    tasks = {
        name: _read_task(name, node, params, path.parent, seed) for name, node in steps.items()
    }
    for task in tasks.values():
        _resolve_names(task, steps)
    return Workflow(path, {name: tasks[name] for name in _ordered(tasks)})


def _whole_number(sections: dict[str, Node], name: str, default: int) -> int:
    if name not in sections:
        return default
    if not ((text := sections[name].text(name)).isdecimal() and len(text) < 100):
        raise sections[name].place.error(f"{name} must be a whole number, not {text!r}.")
    return int(text)


def _check_names(params: dict[str, Node], steps: dict[str, Node]) -> None:
    folded: dict[str, str] = {}
    for name, node in [*params.items(), *steps.items()]:
        if not name.isidentifier() or keyword.iskeyword(name) or len(name) > _LONGEST_NAME:
            raise node.place.error(
                f"{name!r} cannot be used in expressions. A name is up to {_LONGEST_NAME} letters, "
                "digits and underscores, and no word that Python reserves."
            )
    for name, node in steps.items():
        if name in params:
            raise node.place.error(f"{name!r} is both a param and a step. Rename one.")
        # Results are files, and many file systems ignore case.
        if (other := folded.setdefault(name.casefold(), name)) != name:
            raise node.place.error(f"the steps {other!r} and {name!r} differ only in case.")


def _as_node(value: Any, place: Place) -> Node:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return Node([_as_node(item, place) for item in value], place)
    if not isinstance(value, str | int | float | Path | None):
        raise place.error(f"expected a number, text or a list, not a {type(value).__name__}.")
    return Node("null" if value is None else str(value), place)


def _read_task(name: str, node: Node, params: Params, folder: Path, seed: int) -> Task:
    given = dict(node.mapping(f"the step {name}"))
    if "use" not in given:
        raise node.place.error(
            f"the step {name} needs a line `use: ...`; `mixloom help` lists steps."
        )
    use = given.pop("use")
    with use.place.blamed():
        task = Task(name, find_step(use.text("use")), node.place, params)
    for key, value in given.items():
        with value.place.blamed():
            sort = task.step.parameter(key).sort
        task.places[key] = value.place
        if sort is Sort.PATH and not value.is_null:
            task.paths[key] = folder / params.fill(Node(value.text(key), value.place, quoted=True))
            if not task.paths[key].exists():
                raise value.place.error(_missing_file(task.paths[key]))
        elif sort in (Sort.TEXT, Sort.PATH):
            task.literals[key] = params.fill(value)
        else:
            task.expressions[key] = Expression.read(value)
    seeded = task.step.parameters.get("seed")
    if seeded and "seed" not in given and (seeded.required or seeded.default is None):
        task.literals["seed"] = int(digest_of([seed, name])[:8], 16)
    parameters = task.step.parameters.values()
    if missing := [
        p.name for p in parameters if p.required and p.name not in (*given, *task.literals)
    ]:
        raise node.place.error(f"{name}: {task.step.name} needs {' and '.join(missing)}.")
    return task


def _missing_file(path: Path) -> str:
    near = [each.name for each in path.parent.iterdir()] if path.parent.is_dir() else []
    return f"no file {str(path)!r}; paths are relative to the workflow.{suggest(path.name, near)}"


def _resolve_names(task: Task, steps: Mapping[str, Node]) -> None:
    for expression in task.expressions.values():
        for name, user in task.params.reached_from(expression).items():
            if name in steps:
                task.needs[name] = name
            elif name in task.params.nodes:
                task.used_params.add(name)
            elif name not in CONSTANTS:
                raise user.node.place.error(str(unknown_name(name, [*task.params.nodes, *steps])))


def _ordered(tasks: dict[str, Task]) -> list[str]:
    try:
        graphlib.TopologicalSorter({n: t.needs.values() for n, t in tasks.items()}).prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise tasks[cycle[0]].place.error(
            f"these steps form a cycle: {' -> '.join(cycle)}."
        ) from None
    order: dict[str, None] = {}
    pending = list(reversed(tasks))
    while pending:
        if waiting := [name for name in tasks[pending[-1]].needs.values() if name not in order]:
            pending += reversed(waiting)
        else:
            order[pending.pop()] = None
    return list(order)
