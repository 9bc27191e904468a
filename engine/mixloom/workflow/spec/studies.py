"""The step `replicate` in a workflow file.

Of the workflow that it repeats, only the tasks that do not depend on the seed join this one. The
others run in blocks of replicates: see `run/blocks.py`.
"""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from mixloom.steps.step import Step
from mixloom.workflow.spec.calls import Call, Reader, all_templates, files_of
from mixloom.workflow.spec.designs import (
    Design,
    advice_for,
    check_kept,
    depending_on_the_seed,
)
from mixloom.workflow.spec.graph import Workflow
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.spec.templates import Context
from mixloom.workflow.written.arguments import Expression, Params
from mixloom.workflow.written.document import Node
from mixloom.workflow.written.given import node_holding, node_passing
from mixloom.workflow.written.seeds import Seed, spelt_for_seeds
from mixloom.workflow.written.words import with_words_as_text


@dataclass(kw_only=True)
class StudyTask(Task):
    design: Design


class Study(Call):
    def __init__(self, name: str, node: Node, context: Context, read: Reader) -> None:
        self._values_of: dict[str, dict[str, Any]] = {}
        self._designs: dict[str, Design] = {}
        self._first_with: dict[Seed, str] = {}
        super().__init__(name, node, context, read)

    def is_given_a_seed(self) -> bool:
        return "seed" not in self._given

    def _as_read(self, key: str, node: Node) -> Node:
        if key == "trust":
            raise node.place.error("a workflow cannot trust itself. Run it with --trust.")
        return node

    def _expressions(self, params: Params) -> dict[str, Expression]:
        given = dict(self._given)
        if "params" in given:
            passed = with_words_as_text(given["params"], params, self._steps)
            if isinstance(passed.content, dict):
                passed = passed.with_each(lambda value: self._passed(value, params))
            given["params"] = passed
        keep = given["keep"]
        texts = {k: params.fill(replace(x, quoted=True)) for k, x in keep.mapping("keep").items()}
        given["keep"] = node_holding(texts, keep.place)
        return {key: Expression.read(node) for key, node in given.items() if key != "of"}

    def _seed_of(self, task: Task) -> Seed:
        """The values of its params stand for the instance's name."""
        return self._context.seed.under(self.name)

    def _open(self, task: Task, values: dict[str, Any]) -> Workflow:
        file, only = values["of"], values.get("only")
        if not isinstance(file, Path):
            raise task.places["of"].error("`of` must be a workflow file's path.")
        nodes: dict[str, Node] = {}
        if values.get("params"):
            written, place = task.expressions["params"].node, task.places["params"]
            nodes = node_passing(values["params"], written, task.params, place).mapping("params")
        spelt = spelt_for_seeds(nodes, task.params.folder)
        seed = Seed(values["seed"]).under(spelt)._replace(replicate=only or 0)
        inner = self._read(file, nodes, seed, self.place)
        self._designs[task.name] = Design(inner, nodes, values["keep"], spelt)
        task.replicates = range(values["times"]) if only is None else range(only, only + 1)
        task.paths["of"] = file
        self._values_of[task.name] = values
        if (first := self._first_with.setdefault(seed, task.name)) != task.name:
            task.advice += (
                f"it gets the same draws as {first}, since their `params` are equal. If the "
                "scenarios should differ, pass the matrix's values there.",
            )
        return inner

    def _as_opened(self, task: Task) -> StudyTask:
        return StudyTask(**vars(task), design=self._designs[task.name])

    def _joining(self, task: Task, inner: Workflow) -> list[Task]:
        design = self._designs[task.name]
        for name, node in self._given["keep"].mapping("keep").items():
            check_kept(inner, name, Node(design.keep[name], node.place))
        needed = design.tasks
        if self._values_of[task.name].get("only") is not None:
            return list(needed.values())
        random = depending_on_the_seed(needed)
        return [each for name, each in needed.items() if name not in random]

    def _count_joining(self, task: Task, inner: Workflow) -> int:
        steps = inner.steps_behind(self._designs[task.name].steps)
        random: set[str] = set()
        for template in map(inner.templates.__getitem__, steps):
            may_draw = isinstance(template, Call) or template.is_given_a_seed()
            if may_draw or random.intersection(template.needs):
                random.add(template.name)
        return inner.size({*steps} - random)

    def _whole(self, task: Task, inner: Workflow, joining: list[Task]) -> Task:
        values = self._values_of[task.name]
        whole = replace(self._as_opened(task), step=_study_step(), used_params=set(), after=[])
        whole.literals = {"seed": values["seed"]}
        whole.needs = {each.name: f"{task.name}.{each.name}" for each in joining}
        whole.expressions = {
            key: Expression.read(node_holding(values.get(key), task.place))
            for key in ("params", "keep")
        }
        whole.places = dict.fromkeys([*whole.expressions, "files"], task.place) | task.places
        whole.paths = task.paths | {"files": [path.absolute() for path in files_of(inner)[1:]]}
        whole.advice += tuple(advice_for(whole.design, len(task.replicates or ())))
        return whole


def replicated_in(workflow: Workflow) -> list[Workflow]:
    """Those that its studies repeat. Not all of their tasks are among its own."""
    studies = (each for each in all_templates(workflow) if isinstance(each, Study))
    return [inner for study in studies for inner in study.opened.values()]


def _declared(of: Path, files: list[Path], **arguments: Any) -> None:
    """Run a workflow many times with independent seeds, and keep one table."""


@cache
def _study_step() -> Step:
    """It only declares a study's arguments. The runner makes blocks of the study."""
    return Step("replicate", _declared, plugin="mixloom")
