"""The unit of work in a run."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mixloom.errors import WorkflowError
from mixloom.steps.step import Step
from mixloom.workflow.spec.arguments import Expression, Params
from mixloom.workflow.spec.document import Place
from mixloom.workflow.spec.paths import Paths, each_path
from mixloom.workflow.spec.seeds import Seed

if TYPE_CHECKING:
    from mixloom.workflow.spec.designs import Design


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
    design: "Design | None" = None
    """And what each of them does."""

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
