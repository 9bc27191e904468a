"""What each replicate of a study does, and all that a column of its table depends on."""

import os
import re
from collections.abc import Collection, Container, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from mixloom.expressions.functions import CONSTANTS
from mixloom.expressions.names import unknown_name
from mixloom.workflow.spec.calls import run_by
from mixloom.workflow.spec.graph import Workflow
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.written.arguments import Expression, spelling
from mixloom.workflow.written.document import Node
from mixloom.workflow.written.nesting import files_run, with_those_run
from mixloom.workflow.written.seeds import Seed

_KEPT_FACTS = ("replicate",)
"""What `keep` may name beside the workflow's own steps and params."""
_FOR_READERS = ("title", "description", "findings")


@dataclass(frozen=True)
class Design:
    workflow: Workflow
    """That of one replicate."""
    params: dict[str, Node]
    keep: dict[str, str]
    spelt: dict[str, Any]
    """The params, as the replicates' seeds depend on them."""

    @property
    def steps(self) -> list[str]:
        """Those of the workflow that `keep` names."""
        return kept_steps(self.workflow, *self.keep.values())

    @property
    def tasks(self) -> dict[str, Task]:
        """Those of the workflow that `keep` needs."""
        return self.workflow.needed_for(self.steps, or_all=False)

    def seed(self, given: int) -> Seed:
        return Seed(given).under(self.spelt)


class Recipe(NamedTuple):
    """Of one entry of `keep`. A comment, or a step that it does not need, is no part of it."""

    written: dict[str, Any]
    """Each part, under the words that `plan` uses if it changes."""
    known: list[str]
    """The tasks that every replicate shares, as far as it uses their results."""
    data: list[Path]
    workflows: list[Path]


def check_kept(workflow: Workflow, name: str, node: Node) -> None:
    if name in ("replicate", "error"):
        raise node.place.error(f"keep: the table has a column {name!r} of its own. Rename this.")
    known = [*workflow.headings, *workflow.params.nodes, *_KEPT_FACTS]
    for each in workflow.params.reached_from(workflow.params.read(node)):
        if each in workflow.headings and each not in workflow.tasks:
            raise node.place.error(f"keep: {each} is swept. Gather it with `collect` in its file.")
        if each not in known and each not in CONSTANTS:
            raise node.place.error(f"keep: in {workflow.path.name}, {unknown_name(each, known)}")


def kept_steps(workflow: Workflow, *texts: str) -> list[str]:
    expressions = (Expression.read(Node(text, workflow.place)) for text in texts)
    reached = (name for each in expressions for name in workflow.params.reached_from(each))
    return [name for name in dict.fromkeys(reached) if name in workflow.headings]


def depending_on_the_seed(tasks: Mapping[str, Task]) -> set[str]:
    """Each of the `tasks` must come after those that it needs."""
    random: set[str] = set()
    for name, task in tasks.items():
        if any(part.seed for part in task.parts) or random.intersection(task.upstream):
            random.add(name)
    return random


def _repeated_draws(needed: Mapping[str, Task], random: Collection[str]) -> list[str]:
    """Warnings of what is the same in every replicate, although it looks random."""
    fixed = dict.fromkeys(
        task.title
        for task in needed.values()
        if task.own_seed is not None
        and not any(task.needs.get(name) in random for name in task.own_seed)
    )
    if fixed:
        return [
            f"every replicate gets the same draws from {' and '.join(fixed)}, for its `seed`. "
            "Remove that. For draws that all are to share, pass them in as a param."
        ]
    if needed and not random and not any(task.deferred for task in needed.values()):
        return ["every replicate is the same, since no step that `keep` needs takes a seed."]
    return []


def advice_for(design: Design, count: int) -> list[str]:
    """Warnings for a study of so many replicates, with those of the tasks that only blocks run."""
    tasks, workflow = design.tasks, design.workflow
    random = depending_on_the_seed(tasks)
    within = (
        f"{x.title}: {advice}" for k, x in tasks.items() if k in random for advice in x.advice
    )
    kept = {name: Expression.read(Node(text, workflow.place)) for name, text in design.keep.items()}
    repeated = _repeated_draws(tasks, random) if count > 1 else []
    return list(dict.fromkeys([*repeated, *workflow.params.hidden_columns(kept), *within]))


def late_advice(task: Task, workflow: Workflow) -> list[str]:
    """For a task that only a replicate's draws bring about, and so `advice_for` could not see."""
    if task.name in workflow.tasks and not workflow.tasks[task.name].deferred:
        return []
    is_fixed = task.own_seed == []
    return [*task.advice, *["every replicate gets the same draws, for its `seed`."] * is_fixed]


def recipe_of(workflow: Workflow, text: str, known: Container[str]) -> Recipe:
    """For the expression `text` in the workflow's steps, given the tasks that are `known`."""
    steps = kept_steps(workflow, text)
    tasks = [x for name, x in workflow.needed_for(steps, or_all=False).items() if name not in known]
    used = dict.fromkeys([*steps, *(name for task in tasks for name in task.upstream)])
    templates = [workflow.templates[name] for name in dict.fromkeys(map(step_of, tasks))]
    nodes = {each.name: Node(each.written, each.place) for each in templates}
    workflows = _workflows_behind(workflow, nodes)
    written = {
        **{f"the step {name}": spelling(node) for name, node in nodes.items()},
        **{f"the plugin of {each.name}": each.step.plugin for each in templates},
        **{f"the param {name}": x for name, x in _params_behind(workflow, text, nodes).items()},
        **{f"the workflow {_seen_from(workflow, x)}": _meaning(workflow, x) for x in workflows},
        "the order of the steps": list(nodes),
    }
    data = dict.fromkeys(path for task in tasks for path in task.files)
    return Recipe(
        written,
        [name for name in used if name in known],
        [path for path in data if not workflow.params.files.has_read(path)],
        workflows,
    )


def step_of(task: Task) -> str:
    """The step of the workflow itself, for a task that may be in a file which that step runs."""
    return task.title.partition(".")[0]


def _workflows_behind(workflow: Workflow, steps: dict[str, Node]) -> list[Path]:
    files = workflow.params.files
    named = list(files_run(workflow.params.file, steps.values(), files))
    for name in steps:
        named += [each.params.file for each in run_by(workflow.templates[name])]
    return list(dict.fromkeys(x for file in named for x in with_those_run(file, files)))


def _meaning(workflow: Workflow, file: Path) -> Any:
    sections = workflow.params.files.document(file).mapping("a workflow")
    return {name: spelling(x) for name, x in sections.items() if name not in _FOR_READERS}


def _params_behind(workflow: Workflow, text: str, steps: dict[str, Node]) -> dict[str, Any]:
    """Every param whose name stands in the text, even by chance.

    Which ones a step uses may be known only from the draws, since a matrix may come from those.
    """
    found: dict[str, Any] = {}
    pending = [Node(text, workflow.place), *steps.values()]
    while pending:
        written = (x.content for x in pending.pop().scalars() if not (x.literal or x.held))
        for name in re.findall(r"\w+", " ".join(map(str, written))):
            if name not in found and (node := workflow.params.nodes.get(name)):
                folders = [x.folder and _seen_from(workflow, x.folder) for x in node.scalars()]
                found[name] = [spelling(node), folders]
                pending.append(node)
    return dict(sorted(found.items()))


def _seen_from(workflow: Workflow, path: Path) -> str:
    return Path(os.path.relpath(path, workflow.params.folder)).as_posix()
