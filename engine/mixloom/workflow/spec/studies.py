"""The step `replicate` in a workflow file.

Of its trial, only the tasks that do not depend on the seed join the workflow. The others run in
blocks of replicates: see `run/blocks.py`.
"""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mixloom.steps.step import Step
from mixloom.workflow.spec.arguments import Expression, Params
from mixloom.workflow.spec.calls import Call
from mixloom.workflow.spec.designs import (
    Design,
    advice_for,
    check_kept,
    depending_on_the_seed,
)
from mixloom.workflow.spec.document import Node
from mixloom.workflow.spec.given import node_holding, node_passing, with_words_as_text
from mixloom.workflow.spec.seeds import Seed, Seeds, spelt_for_seeds
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.spec.templates import Context

if TYPE_CHECKING:
    from mixloom.workflow.spec.definition import Workflow


class Study(Call):
    def __init__(self, name: str, node: Node, context: Context) -> None:
        self._values_of: dict[str, dict[str, Any]] = {}
        self._first_with: dict[Seed, str] = {}
        super().__init__(name, node, context)

    def is_given_a_seed(self, seeds: Seeds) -> bool:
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
                each = {name: self._passed(x, params) for name, x in passed.content.items()}
                passed = replace(passed, content=each)
            given["params"] = passed
        keep = given["keep"]
        texts = {k: params.fill(replace(x, quoted=True)) for k, x in keep.mapping("keep").items()}
        given["keep"] = node_holding(texts, keep.place)
        return {key: Expression.read(node) for key, node in given.items() if key != "of"}

    def _seed_of(self, task: Task, seeds: Seeds) -> Seed:
        """The values of its params stand for the instance's name."""
        return seeds.of_file.under(self.name)

    def _open(self, task: Task, values: dict[str, Any], seeds: Seeds) -> "Workflow":
        file, only = values["of"], values.get("only")
        if not isinstance(file, Path):
            raise task.places["of"].error("`of` must be a workflow file's path.")
        nodes: dict[str, Node] = {}
        if values.get("params"):
            written, place = task.expressions["params"].node, task.places["params"]
            nodes = node_passing(values["params"], written, task.params, place).mapping("params")
        spelt = spelt_for_seeds(nodes, task.params.folder)
        seed = Seed(values["seed"]).under(spelt)._replace(replicate=only or 0)
        trial = self._context.read(file, nodes, seed, self.place)
        task.design = Design(trial, nodes, values["keep"], spelt)
        task.replicates = range(values["times"]) if only is None else range(only, only + 1)
        task.paths["of"] = file
        self._values_of[task.name] = values
        if (first := self._first_with.setdefault(seed, task.name)) != task.name:
            task.advice += (
                f"it gets the same draws as {first}, since their `params` are equal. If the "
                "scenarios should differ, pass the matrix's values there.",
            )
        return trial

    def _joining(self, task: Task, inner: "Workflow") -> list[Task]:
        assert task.design
        for name, node in self._given["keep"].mapping("keep").items():
            check_kept(inner, name, Node(task.design.keep[name], node.place))
        needed = task.design.tasks
        if self._values_of[task.name].get("only") is not None:
            return list(needed.values())
        random = depending_on_the_seed(needed)
        return [each for name, each in needed.items() if name not in random]

    def _count_joining(self, task: Task, inner: "Workflow") -> int:
        assert task.design
        steps = inner.steps_behind(task.design.steps)
        random: set[str] = set()
        for template in map(inner.templates.__getitem__, steps):
            may_draw = isinstance(template, Call) or template.is_given_a_seed(inner.seeds)
            if may_draw or random.intersection(template.needs):
                random.add(template.name)
        return inner.size({*steps} - random)

    def _whole(self, task: Task, inner: "Workflow", joining: list[Task]) -> Task:
        values = self._values_of[task.name]
        whole = replace(task, step=_study_step(), used_params=set(), after=[])
        whole.literals = {"seed": values["seed"]}
        whole.needs = {each.name: f"{task.name}.{each.name}" for each in joining}
        whole.expressions = {
            key: Expression.read(node_holding(values.get(key), task.place))
            for key in ("params", "keep")
        }
        whole.places = dict.fromkeys([*whole.expressions, "files"], task.place) | task.places
        whole.paths = task.paths | {"files": [path.absolute() for path in inner.files[1:]]}
        assert task.design and task.replicates
        whole.advice += tuple(advice_for(task.design, len(task.replicates)))
        return whole


def _declared(of: Path, files: list[Path], **arguments: Any) -> None:
    """Run a workflow many times with independent seeds, and keep one table."""


@cache
def _study_step() -> Step:
    """It only declares a study's arguments. The runner makes blocks of the study."""
    return Step("replicate", _declared, plugin="mixloom")
