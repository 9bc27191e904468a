"""A step as it is written, and the tasks that its matrix and those upstream make of it."""

import itertools
import math
import os
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mixloom.cache.keys import digest_of
from mixloom.errors import suggest
from mixloom.expressions.functions import CONSTANTS
from mixloom.expressions.names import unknown_name
from mixloom.parameters import Sort
from mixloom.steps import Step, find_step
from mixloom.workflow.spec.arguments import Expression, Params, Scope
from mixloom.workflow.spec.document import Node, Place

MAX_TASKS = 100_000

Axes = dict[str, dict[str, Node]]
"""For each name of a matrix, its values by their labels."""


@dataclass
class Task:
    """One step, at one combination of the values that it is swept over."""

    name: str
    title: str
    """The step's name, without the combination."""
    step: Step
    place: Place
    params: Params
    at: dict[str, str] = field(default_factory=dict)
    expressions: dict[str, Expression] = field(default_factory=dict)
    literals: dict[str, Any] = field(default_factory=dict)
    paths: dict[str, Path] = field(default_factory=dict)
    places: dict[str, Place] = field(default_factory=dict)
    used_params: set[str] = field(default_factory=set)
    needs: dict[str, str] = field(default_factory=dict)
    """The task behind each step that the arguments name."""
    members: "list[Task]" = field(default_factory=list)
    """If the step gathers a sweep: its arguments at each combination."""

    @property
    def parts(self) -> "list[Task]":
        """The tasks that hold this one's arguments: its members, or else itself."""
        return self.members or [self]

    @property
    def upstream(self) -> list[str]:
        return list(dict.fromkeys(name for each in self.parts for name in each.needs.values()))


class Template:
    def __init__(self, name: str, node: Node, params: Params, steps: Container[str]) -> None:
        self.name, self.place, self._params, self._steps = name, node.place, params, steps
        self._given = dict(node.mapping(f"the step {name}"))
        if "use" not in self._given:
            raise node.place.error(
                f"the step {name} needs a line `use: ...`; `mixloom help` lists steps."
            )
        use, matrix = self._given.pop("use"), self._given.pop("matrix", None)
        with use.place.blamed():
            self._step = find_step(use.text("use"))
        self._sorts: dict[str, Sort] = {}
        for key, value in self._given.items():
            with value.place.blamed():
                self._sorts[key] = self._step.parameter(key).sort
        required = (each.name for each in self._step.parameters.values() if each.required)
        if missing := [key for key in required if key not in (*self._given, "seed")]:
            raise node.place.error(f"{name}: {self._step.name} needs {' and '.join(missing)}.")
        self.axes: Axes = {
            key: self._axis(key, v)
            for key, v in (matrix.mapping("matrix") if matrix else {}).items()
        }
        self.needs = self._steps_named()

    def instances(self, templates: Mapping[str, "Template"], folder: Path, seed: int) -> list[Task]:
        """The templates that this one needs must have been asked first."""
        axes: Axes = {}
        for source in [*(templates[name] for name in self.needs), self]:
            for key, values in source.axes.items():
                if set(axes.setdefault(key, values)) != set(values):
                    raise self.place.error(
                        f"{self.name} meets two matrices that give {key} different values."
                    )
        if math.prod(map(len, axes.values())) > MAX_TASKS:
            raise self.place.error(f"{self.name} would have over {MAX_TASKS:,} instances.")
        combinations = (
            dict(zip(axes, labels, strict=True)) for labels in itertools.product(*axes.values())
        )
        tasks = [self._task(at, axes, templates, folder, seed) for at in combinations]
        self.axes = {} if self._step.gathers else axes
        if self._step.gathers:
            return [Task(self.name, self.name, self._step, self.place, self._params, members=tasks)]
        return tasks

    def name_at(self, at: Mapping[str, str], axes: Axes) -> str:
        return f"{self.name}[{','.join(f'{key}={at[key]}' for key in axes)}]" if axes else self.name

    def _axis(self, key: str, node: Node) -> dict[str, Node]:
        if not key.isidentifier() or key in self._steps:
            raise node.place.error(
                f"{key!r} cannot name a matrix: it must be a name, and not a step's."
            )
        place = node.place
        if isinstance(node.content, str):
            node = self._params.nodes.get(node.content, node)
        values = node.content
        if isinstance(values, str) and not node.is_null:
            with place.blamed(key):
                found = Scope(self._params, {}, str).evaluate(self._params.read(node).tree)
            if isinstance(found, np.ndarray) and found.ndim == 1 and found.size <= MAX_TASKS:
                values = [Node(f"{each:.15g}", place) for each in found.tolist()]
        if not (isinstance(values, list) and values):
            raise place.error(f"the matrix's {key} must be a list of one or more values.")
        if len(labelled := {_label(value): value for value in values}) < len(values):
            raise place.error(f"the matrix's {key} has a value twice.")
        return labelled

    def _expressions(self, params: Params) -> dict[str, Expression]:
        return {
            key: params.read(value)
            for key, value in self._given.items()
            if self._sorts[key] not in (Sort.TEXT, Sort.PATH) and not self._word(key, params)
        }

    def _word(self, key: str, params: Params) -> str | None:
        """A keyword such as a prior's name, written as the argument or in the param it names."""
        text = self._given[key].content
        if not isinstance(text, str) or text in self._steps:
            return None
        text = params.nodes[text].content if text in params.nodes else text
        return self._step.parameter(key).word(text) if isinstance(text, str) else None

    def _steps_named(self) -> list[str]:
        """In the arguments, or in any value of the matrix that they use."""
        named: dict[str, None] = {}
        lists = {key: list(axis.values()) for key, axis in self.axes.items()}
        for row in range(max(map(len, lists.values()), default=1)):
            params = self._params.bound({key: each[row % len(each)] for key, each in lists.items()})
            for expression in self._expressions(params).values():
                named |= {
                    name: None for name in params.reached_from(expression) if name in self._steps
                }
        return list(named)

    def _task(
        self,
        at: dict[str, str],
        axes: Axes,
        templates: Mapping[str, "Template"],
        folder: Path,
        seed: int,
    ) -> Task:
        params = self._params.bound({key: axes[key][at[key]] for key in at}) if at else self._params
        name, expressions = self.name_at(at, axes), self._expressions(params)
        task = Task(name, self.name, self._step, self.place, params, at, expressions)
        self._add_text(task, folder)
        self._add_names(task, templates)
        seeded = self._step.parameters.get("seed")
        if seeded and "seed" not in self._given and (seeded.required or seeded.default is None):
            # From the name alone, so that neither the order of the file nor of the run matters.
            task.literals["seed"] = int(digest_of([seed, self.name, *sorted(at.items())])[:8], 16)
        return task

    def _add_text(self, task: Task, folder: Path) -> None:
        """The arguments that are no expressions: paths, literal text and keywords."""
        params = task.params
        for key, value in self._given.items():
            task.places[key] = value.place
            if self._sorts[key] is Sort.PATH and not value.is_null:
                text = params.fill(Node(value.text(key), value.place, quoted=True))
                task.paths[key] = folder.absolute() / text
                if not os.path.exists(task.paths[key]):  # noqa: PTH110 (it takes any text)
                    raise value.place.error(_missing_file(task.paths[key]))
            elif key not in task.expressions:
                is_text = self._sorts[key] in (Sort.TEXT, Sort.PATH)
                task.literals[key] = params.fill(value) if is_text else self._word(key, params)

    def _add_names(self, task: Task, templates: Mapping[str, "Template"]) -> None:
        """The steps and the params that its expressions reach."""
        params = task.params
        for expression in task.expressions.values():
            for name, user in params.reached_from(expression).items():
                place = user.node.place
                if name in self.needs:
                    task.needs[name] = templates[name].name_at(task.at, templates[name].axes)
                elif name in params.nodes:
                    task.used_params.add(name)
                elif name in self._steps:
                    raise place.error(
                        f"{self.name} reaches the step {name} through another step's "
                        "matrix; repeat that matrix here."
                    )
                elif name not in CONSTANTS:
                    raise place.error(str(unknown_name(name, [*params.nodes, *templates])))


def _label(node: Node) -> str:
    if isinstance(node.content, list):
        return f"[{', '.join(map(_label, node.content))}]"
    return " ".join(node.text("a matrix's value").split()) or "null"


def _missing_file(path: Path) -> str:
    near = [each.name for each in path.parent.iterdir()] if os.path.isdir(path.parent) else []  # noqa: PTH112
    return f"no file {str(path)!r}; paths are relative to the workflow.{suggest(path.name, near)}"
