"""A workflow file as a graph of steps, with every name resolved. Nothing is evaluated here."""

import graphlib
import keyword
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from mixloom.errors import WorkflowError, suggest
from mixloom.expressions.functions import CONSTANTS
from mixloom.numerics.arrays import plain_array
from mixloom.registry import active_registry, plain_name
from mixloom.workflow.spec.arguments import Params, spelling
from mixloom.workflow.spec.document import Node, Place, Source, read_document
from mixloom.workflow.spec.headings import Heading, heading_of
from mixloom.workflow.spec.matrix import MAX_TASKS
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.spec.templates import Template

FORMAT_VERSION = 1
_SECTIONS = ("version", "title", "description", "findings", "requires", "seed", "params", "steps")
_LONGEST_NAME = 100


class Workflow:
    def __init__(
        self,
        path: Path,
        templates: dict[str, Template],
        seed: int,
        overrides: dict[str, Any],
        heading: Heading,
        findings: list[str],
    ) -> None:
        self.path, self.seed, self.overrides, self.heading = path, seed, overrides, heading
        self.headings = {name: template.heading for name, template in templates.items()}
        needed = {name for template in templates.values() for name in template.needs}
        self.findings = findings or [name for name in templates if name not in needed]
        """The steps that a report leads with."""
        self._templates = {name: templates[name] for name in _ordered(templates)}
        self._results: dict[str, Any] = {}
        self.tasks = self._expanded()
        """In the order of the file, except that each comes after those it needs."""

    def needed_for(self, names: Iterable[str]) -> dict[str, Task]:
        """The named steps or instances, and all that they depend on; all if none is named."""
        wanted: set[str] = set()
        pending = [found for name in names for found in self._tasks_named(name)]
        while pending:
            if (name := pending.pop()) not in wanted:
                wanted.add(name)
                pending += self.tasks[name].upstream
        return {name: task for name, task in self.tasks.items() if name in wanted or not wanted}

    def in_stages(
        self, names: Collection[str], done: Container[str], result_of: Callable[[str], Any]
    ) -> Iterator[dict[str, Task]]:
        """The tasks needed for `names`, each once. Between stages, `done` grows.

        A matrix that is drawn from a result becomes known once that is done. The last stage has
        the stand-ins for those that never did.
        """
        given: set[str] = set()
        while True:
            tasks = self.needed_for(names)
            stand_ins = {name: task for name, task in tasks.items() if task.deferred}
            yield {k: task for k, task in tasks.items() if k not in given and not task.deferred}
            given |= tasks.keys() - stand_ins.keys()
            awaited = (each for name in stand_ins for each in self._templates[name].matrix.sources)
            if not (ready := {each for each in awaited if each in done} - self._results.keys()):
                yield stand_ins
                return
            self._results |= {name: result_of(name) for name in ready}
            self.tasks = self._expanded()

    def _tasks_named(self, name: str) -> list[str]:
        if name in self.tasks:
            return [name]
        template = self._templates.get(name.partition("[")[0])
        if template and (name == template.name or template.tasks[0].deferred):
            return [task.name for task in template.tasks]
        raise WorkflowError(f"{self.path}: no step {name!r}.{suggest(name, self.tasks)}")

    def _expanded(self) -> dict[str, Task]:
        tasks: dict[str, Task] = {}
        for template in self._templates.values():
            try:
                if not template.tasks or template.tasks[0].deferred:
                    template.expand(self._templates, self.seed, self._results)
            except WorkflowError as error:
                if not template.tasks:
                    raise
                template.tasks[0].problem = error  # the run has begun, so this step fails alone
            tasks |= {task.name: task for task in template.tasks}
            if len(tasks) > MAX_TASKS:
                raise template.place.error(
                    f"a workflow may have at most {MAX_TASKS:,} instances of steps."
                )
        return tasks


def read_workflow(path: Path, overrides: Mapping[str, Any] | None = None) -> Workflow:
    root = read_document(path)
    sections = root.mapping("a workflow")
    for name, node in sections.items():
        if name not in _SECTIONS:
            raise node.place.error(f"unknown section {name!r}.{suggest(name, _SECTIONS)}")
    if (version := _whole_number(sections, "version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise sections["version"].place.error(f"this Mixloom reads version 1, not {version}.")
    if "requires" in sections:
        _check_plugins(sections["requires"])
    nodes = dict(sections["params"].mapping("params")) if "params" in sections else {}
    if not (steps := sections["steps"].mapping("steps") if "steps" in sections else {}):
        raise root.place.error("a workflow needs a section `steps` with at least one step.")
    _check_names(nodes, steps)
    for name, value in (overrides or {}).items():
        if name not in nodes:
            raise WorkflowError(f"{path}: no param {name!r} to set.{suggest(name, nodes)}")
        nodes[name] = _as_node(value, Place(Source(f"the value set for {name}", []), 0))
    params, seed = Params(nodes, path.absolute()), _whole_number(sections, "seed", 0)
    names = {*steps, *nodes, *CONSTANTS, *_matrix_names(steps)}
    templates = {name: Template(name, node, params, steps, names) for name, node in steps.items()}
    given = {name: spelling(nodes[name]) for name in overrides or {}}
    heading = heading_of({k: node for k, node in sections.items() if k in Heading._fields}, params)
    return Workflow(
        path, templates, seed, given, heading, _findings(sections.get("findings"), steps)
    )


def _matrix_names(steps: dict[str, Node]) -> Iterator[str]:
    for step in steps.values():
        matrix = step.content.get("matrix") if isinstance(step.content, dict) else None
        if matrix is not None and isinstance(matrix.content, dict):
            yield from matrix.content


def _findings(listed: Node | None, steps: Collection[str]) -> list[str]:
    if listed is None or listed.is_null:
        return []
    nodes = listed.content if isinstance(listed.content, list) else [listed]
    for node in nodes:
        if (name := node.text("each item of `findings`")) not in steps:
            raise node.place.error(f"findings: no step {name!r}.{suggest(name, steps)}")
    return list(dict.fromkeys(node.text("a finding") for node in nodes))


def _check_plugins(required: Node) -> None:
    """By name only: a file cannot make Mixloom load anything."""
    registry = active_registry()
    for node in required.content if isinstance(required.content, list) else [required]:
        name = node.text("each item of `requires`")
        if node.is_null or {plain_name(name), plain_name(Path(name).name)} & registry.known_as:
            continue
        file = name if name.endswith(".py") else "FILE.py"
        raise node.place.error(
            f"this workflow requires the plugin {name!r}, which is not loaded. Install it, or give "
            f"--plugin {file}. `mixloom plugins` lists those that are loaded or broken."
        )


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
    with place.blamed():
        value = plain_array(value, "it").tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return Node([_as_node(item, place) for item in value], place)
    if not isinstance(value, str | int | float | Path | None):
        raise place.error(f"expected a number, text or a list, not a {type(value).__name__}.")
    return Node("null" if value is None else str(value), place)


def _ordered(templates: dict[str, Template]) -> list[str]:
    try:
        graphlib.TopologicalSorter({name: each.needs for name, each in templates.items()}).prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise templates[cycle[0]].place.error(
            f"these steps form a cycle: {' -> '.join(cycle)}."
        ) from None
    order: dict[str, None] = {}
    pending = list(reversed(templates))
    while pending:
        if waiting := [name for name in templates[pending[-1]].needs if name not in order]:
            pending += reversed(waiting)
        else:
            order[pending.pop()] = None
    return list(order)
