"""The step `command` in a workflow file: what its key covers, and the trust that it needs."""

import ast
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

from mixloom.errors import MixloomError, WorkflowError, number_text
from mixloom.files.texts import folder_of
from mixloom.workflow.programs import (
    ProgramError,
    is_a_path,
    placeholders_in,
    program_named,
    program_step,
)
from mixloom.workflow.spec.calls import all_templates
from mixloom.workflow.spec.graph import Workflow
from mixloom.workflow.spec.studies import StudyTask
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.spec.templates import Template
from mixloom.workflow.written.arguments import Params
from mixloom.workflow.written.document import Node
from mixloom.workflow.written.paths import looks_like_a_path

_OPTION = re.compile(r"[-\w.]+=|-\w(?=\$\{)")
_is_trusted = ContextVar("is_trusted", default=False)


@contextmanager
def trusting(is_trusted: bool) -> Iterator[None]:
    token = _is_trusted.set(is_trusted)
    try:
        yield
    finally:
        _is_trusted.reset(token)


def is_trusted() -> bool:
    return _is_trusted.get()


def check_trust(tasks: Iterable[Task]) -> None:
    """Also for the replicates of those that are studies."""
    for task in () if is_trusted() else tasks:
        if isinstance(task, StudyTask):
            check_trust(task.design.tasks.values())
        if task.step is program_step():
            cause = f"{task.title} runs a program. If you trust this workflow, give --trust"
            raise ProgramError(task.place.describe(f"{cause}, or trust=True from Python."))


def runs_programs(workflow: Workflow) -> bool:
    """As far as can be told before it runs."""
    return any(isinstance(template, Program) for template in all_templates(workflow))


class Program(Template):
    """Its task also gets the `program` and the `files` that it names, which count by content."""

    @property
    def _takes_a_seed(self) -> bool:
        return "seed" in placeholders_in([str(item.content) for item in self._items])

    @property
    def _items(self) -> list[Node]:
        return [replace(item, quoted=True) for item in self._given["run"].items]

    @property
    def has_a_seed_of_its_own(self) -> bool:
        return "seed" in self._given and self._takes_a_seed

    def is_given_a_seed(self) -> bool:
        return "seed" not in self._given and self._takes_a_seed

    def _add_seed(self, task: Task) -> None:
        if self._takes_a_seed:
            super()._add_seed(task)
        elif "seed" in self._given:
            raise task.places["seed"].error('the program gets its seed only if run has "{seed}".')

    def _as_read(self, key: str, node: Node) -> Node:
        if key == "run" and not (isinstance(node.content, list) and node.content):
            raise node.place.error(
                'run must be a list, such as [Rscript, fit.R, "{input}"]. No shell splits it.'
            )
        for item in node.items if key == "run" else ():
            if not isinstance(item.content, str):
                raise item.place.error('each item of run is text. Put quotes around "{input}".')
        return super()._as_read(key, node)

    def _text(self, key: str, params: Params) -> Any:
        if key != "run":
            return super()._text(key, params)
        return [self._argument(item, params) for item in self._items]

    def _argument(self, item: Node, params: Params) -> str:
        """The program runs in this folder, and a path may have been written in another."""
        option, value = _split_option(str(item.content))
        if (number := _computed(value, params)) is not None:
            return option + number_text(number)
        filled = params.fill(replace(item, content=value), _as_an_argument)
        origin, here = folder_of(filled) or params.folder, params.folder
        first = value.partition("/")[0]
        is_declared = any(str(x.content).partition("/")[0] == first for x in self._patterns)
        top = re.split(r"[/\\]", filled)[0]  # the rest may be a pattern, or a file's stem
        is_there = any(os.path.lexists(folder / top) for folder in (origin, here))
        if origin != here and (is_declared or (is_there and looks_like_a_path(filled))):
            return option + os.path.join(os.path.relpath(origin, here), filled)  # noqa: PTH118
        if origin != here and is_there:
            self._doubts.add(
                f"run: {value} is passed as the word {filled}. If it is a path, list it in `reads`."
            )
        return f"{option}{filled}"

    @property
    def _patterns(self) -> list[Node]:
        return list(self._given["reads"].scalars()) if "reads" in self._given else []

    def _task(self, *arguments: Any) -> Task:
        self._doubts: set[str] = set()
        task = super()._task(*arguments)
        run, folder = task.literals["run"], task.params.folder
        try:
            with task.places["run"].blamed(task.name):
                task.paths["program"] = program = program_named(run[0], folder)
        except WorkflowError as error:  # the file can still be listed, copied and drawn
            task.problem = ProgramError(str(error))
        else:
            task.installed_program = None if is_a_path(run[0]) else program
        named = [x for item in run[1:] for x in (item, _split_option(item)[1]) if x]
        files = [folder / x for x in named if os.path.isfile(folder / x)]  # noqa: PTH113
        patterns = task.literals.pop("reads", None) or []
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            with task.places["reads"].blamed(f"{task.name}: reads"):
                files += [(folder_of(x) or folder) / x for x in task.params.glob(pattern)]
        self._doubts.update(
            f"run names the folder {name}, whose files the cache does not see. List it in `reads`."
            for name in named
            if re.search(r"\w", name)  # not the . of --decimal=.
            and os.path.isdir(folder / name)  # noqa: PTH112
            and not any(x.resolve().is_relative_to((folder / name).resolve()) for x in files)
        )
        task.paths["files"] = list(dict.fromkeys(files))
        task.places |= dict.fromkeys(("program", "files"), task.places["run"])
        task.step, task.unkeyed = program_step(), {"folder": folder}
        task.advice += tuple(sorted(self._doubts))
        return task


def _split_option(item: str) -> tuple[str, str]:
    """--data= and x.csv, or nothing and the whole."""
    found = _OPTION.match(item)
    return (found[0], item[found.end() :]) if found else ("", item)


def _computed(text: str, params: Params) -> float | None:
    """If the text is just a ${param} that works out a number from names or functions.

    One word, or digits alone, may as well be a column's name or a label.
    """
    node = params.named(text[2:-1].strip()) if text.startswith("${") else None
    if node is None or node.held or not re.search(r"[^\W\d]", str(node.content)):
        return None
    with suppress(MixloomError):
        if isinstance(params.read(node).tree, ast.BinOp | ast.Call):
            number = params.value_of(node)
            return float(number) if isinstance(number, int | float) else None
    return None


def _as_an_argument(value: Node) -> str:
    """Braces in a value are no placeholders."""
    if value.held and not isinstance(value.held.value, float):
        raise value.place.error(
            "only a number or a text fits in an argument. Give this as `input`."
        )
    return re.sub(r"\{(input|output|seed)\}", r"{\g<0>}", str(value.content))
