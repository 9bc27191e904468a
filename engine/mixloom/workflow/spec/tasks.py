"""The unit of work in a run."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mixloom.errors import WorkflowError
from mixloom.steps.parameters import Sort
from mixloom.steps.step import Step
from mixloom.workflow.written.arguments import Expression, Params, Scope
from mixloom.workflow.written.document import Place
from mixloom.workflow.written.paths import Paths, as_paths, each_path, is_plain_text
from mixloom.workflow.written.seeds import Seed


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
    paths: dict[str, Paths] = field(default_factory=dict)
    unkeyed: dict[str, Paths] = field(default_factory=dict)
    """Arguments that tell where it runs. A project that moves keeps its cache."""
    places: dict[str, Place] = field(default_factory=dict)
    used_params: set[str] = field(default_factory=set)
    needs: dict[str, str] = field(default_factory=dict)
    """The task behind each step that the arguments name."""
    beside_columns: set[str] = field(default_factory=set)
    """Those steps that its expressions in a table's columns may name."""
    members: "list[Task]" = field(default_factory=list)
    """If the step gathers a sweep: its arguments at each combination."""
    after: list[str] = field(default_factory=list)
    """The tasks that decide which instances there are."""
    deferred: bool = False
    """Whether it only stands for instances that are not known yet."""
    problem: WorkflowError | None = None
    """Why they never will be."""
    seed: Seed | None = None
    """If it draws at random, and has no seed of its own."""
    own_seed: list[str] | None = None
    """If it draws with a seed that was written for it: the names that this depends on."""
    advice: tuple[str, ...] = ()
    """Warnings that come from its place in the workflow, and so are not cached with its result."""
    skips_failed: bool = False
    """Whether it gathers just those members whose inputs are there."""
    fields: list[str] | None = None
    """If it stands for another workflow: the steps of that."""
    replicates: range | None = None
    """If it is a simulation study: the numbers of its replicates."""
    installed_program: Path | None = None
    """If it runs one that was found on the PATH, and so is no file of the project."""

    @property
    def parts(self) -> "list[Task]":
        """The tasks that hold this one's arguments: its members, or else itself."""
        return self.members or [self]

    @property
    def files(self) -> list[Path]:
        return [
            path for part in self.parts for each in part.paths.values() for path in each_path(each)
        ]

    @property
    def upstream(self) -> list[str]:
        needed = (name for each in self.parts for name in (*each.needs.values(), *each.after))
        return list(dict.fromkeys(needed))

    def blamed(self, name: str) -> AbstractContextManager[None]:
        """An error meanwhile is given the place of this argument."""
        return self.places.get(name, self.place).blamed(f"{self.name}: {name}")

    def fixed_arguments(self) -> dict[str, Any]:
        """Those that are text, converted as the step expects them."""
        arguments = {}
        for name, value in self.literals.items():
            with self.blamed(name):
                arguments[name] = self.step.parameter(name).convert(value)
        return arguments

    def computed_arguments(self, result_of: Callable[[str], Any]) -> dict[str, Any]:
        """Those that are expressions. `result_of` takes the name of a task that it needs."""
        scope, arguments = Scope(self.params, self.needs, result_of), {}
        for name in self.expressions:
            with self.blamed(name):
                arguments[name] = self.computed(name, scope)
        return arguments

    def computed(self, name: str, scope: Scope) -> Any:
        """One expression's value, as the step expects it."""
        expression, parameter = self.expressions[name], self.step.parameter(name)
        value = scope.evaluate(expression.tree)
        if parameter.sort is Sort.PATH and value is not None:
            folder = self.params.origin_of(expression.node)
            if not is_plain_text(value, parameter, folder):
                return as_paths(value, parameter, folder)
        return parameter.convert(value)

    def without_hidden_steps(self, values: dict[str, Any]) -> dict[str, Any]:
        """Columns are often named after steps. Such a name means the column, and is no clash."""
        if not self.beside_columns:
            return values
        paired = [key for key in values if self.step.parameter(key).is_in_columns]
        tables = [x for key, x in values.items() if key not in paired]
        headers = [list(x) if isinstance(x, Mapping) else getattr(x, "columns", ()) for x in tables]
        hidden = {x for x in self.beside_columns if any(x in own for own in headers)}

        def without(pair: Any) -> Any:
            if isinstance(pair, dict):
                return {key: without(item) for key, item in pair.items()}
            return pair and [
                pair[0],
                {name: x for name, x in pair[1].items() if name not in hidden},
            ]

        return values | {key: without(values[key]) for key in paired}

    def within(self, outer: "Task") -> "Task":
        """This task of one workflow, under its name in the workflow whose step `outer` runs it."""
        inner = self._renamed(f"{outer.name}.")
        inner.title, inner.at = f"{outer.title}.{self.title}", outer.at | self.at
        return inner

    def _renamed(self, prefix: str) -> "Task":
        return replace(
            self,
            name=prefix + self.name,
            needs={step: prefix + name for step, name in self.needs.items()},
            after=[prefix + name for name in self.after],
            members=[each._renamed(prefix) for each in self.members],  # noqa: SLF001
        )
