"""A workflow as a graph: its steps in order, and the tasks that they have made so far."""

import graphlib
import re
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mixloom.errors import WorkflowError, suggest
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.spec.templates import Context, Template
from mixloom.workflow.written.document import Node
from mixloom.workflow.written.headings import Heading, heading_of
from mixloom.workflow.written.matrix import MAX_TASKS


class Workflow:
    def __init__(
        self, path: Path, root: Node, context: Context, overrides: dict[str, Any], own_seed: int
    ) -> None:
        """`overrides` are the spellings of the params that were set from outside."""
        sections, templates = root.mapping("a workflow"), context.templates
        self.path, self.place, self.overrides = path, root.place, overrides
        self.params, self._results = context.params, context.results
        self.seed = context.seed.base
        self.is_reseeded = self.seed != own_seed
        about = {key: node for key, node in sections.items() if key in Heading._fields}
        self.heading = heading_of(about, self.params)
        self.headings = {name: template.heading for name, template in templates.items()}
        needed = {name for template in templates.values() for name in template.needs}
        last = [name for name in templates if name not in needed]
        self._findings = _findings(sections.get("findings"), templates) or last
        self.templates = {name: templates[name] for name in _ordered(templates)}
        self.tasks: dict[str, Task] = {}
        """Made by `expand`. In the order of the file, but each comes after those it needs."""

    @property
    def findings(self) -> list[str]:
        """The steps that a report leads with. Another workflow stands for its own findings."""
        return [each for name in self._findings for each in self.templates[name].findings]

    def heading_for(self, title: str) -> Heading:
        """Of a step here, or of one such as `pilot.fit` in a workflow that a step runs."""
        name, _, rest = title.partition(".")
        return self.templates[name].heading_for(rest)

    @property
    def awaited(self) -> set[str]:
        """The tasks whose results would tell which other tasks there are."""
        return {name for template in self.templates.values() for name in template.awaited}

    @property
    def has_begun(self) -> bool:
        return bool(self._results)

    def learn(self, results: Mapping[str, Any]) -> None:
        if results:
            self._results |= results
            self.expand()

    def needed_for(self, names: Iterable[str], *, or_all: bool = True) -> dict[str, Task]:
        """The named steps or instances, and all that they depend on; all if none is named."""
        wanted: set[str] = set()
        pending = [found for name in names for found in self._tasks_named(name)]
        while pending:
            if (name := pending.pop()) not in wanted:
                wanted.add(name)
                pending += self.tasks[name].upstream
        is_all = or_all and not wanted
        return {name: task for name, task in self.tasks.items() if is_all or name in wanted}

    def in_stages(
        self, names: Collection[str], done: Container[str], result_of: Callable[[str], Any]
    ) -> Iterator[dict[str, Task]]:
        """The tasks needed for `names`, each once. Between stages, `done` grows.

        A matrix that is drawn from a result becomes known once that is done, and so does another
        workflow that takes one as an argument. The last stage has the tasks that never did.
        """
        given: set[str] = set()
        while True:
            tasks, held = self.needed_for(names), dict[str, Task]()
            for name, task in tasks.items():
                if task.deferred or (held and any(other in held for other in task.upstream)):
                    held[name] = task
            yield {k: task for k, task in tasks.items() if k not in given and k not in held}
            given |= tasks.keys() - held.keys()
            ready = {name for name in self.awaited if name in done} - self._results.keys()
            if not (held and ready):
                yield held
                return
            self.learn({name: result_of(name) for name in ready})

    def _tasks_named(self, name: str) -> list[str]:
        template = self.templates.get(re.split(r"[\[.]", name)[0])
        if template and name == template.name:
            return [task.name for task in template.all_tasks]
        if name in self.tasks:
            return [name]
        if found := [task.name for task in self.tasks.values() if task.title == name]:
            return found
        if template and (waiting := [task.name for task in template.all_tasks if task.deferred]):
            return waiting
        raise WorkflowError(f"{self.path}: no step {name!r}.{suggest(name, self.tasks)}")

    def steps_behind(self, names: Iterable[str]) -> list[str]:
        """The named steps and all that they need, in order."""
        wanted = upstream_of(names, self.templates)
        return [name for name in self.templates if name in wanted]

    def size(self, counted: Container[str] | None = None) -> int:
        """The least number of tasks of all steps, or of some. Past the limit, it stops counting."""
        total = 0
        with suppress(WorkflowError):  # it comes again when they are made
            for name, template in self.templates.items():
                size = template.size()
                if (total := total + size * (counted is None or name in counted)) > MAX_TASKS:
                    break
        return total

    def expand(self) -> None:
        too_many = f"a workflow may have at most {MAX_TASKS:,} instances of steps."
        if self.size() > MAX_TASKS:
            raise self.place.error(f"with its sweeps and the files that it runs, {too_many}")
        tasks: dict[str, Task] = {}
        for template in self.templates.values():
            try:
                template.expand()
            except WorkflowError as error:
                if not self.has_begun:
                    raise
                template.give_up(error)
            tasks |= {task.name: task for task in template.all_tasks}
            if len(tasks) > MAX_TASKS:
                raise template.place.error(too_many)
        self.tasks = tasks


def upstream_of(
    names: Iterable[str],
    templates: dict[str, Template],
    goes_past: Callable[[Template], bool] = lambda template: True,
) -> set[str]:
    """With the named steps themselves."""
    found, pending = set[str](), list(names)
    while pending:
        if (name := pending.pop()) not in found and goes_past(templates[name]):
            found.add(name)
            pending += templates[name].needs
    return found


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


def _findings(listed: Node | None, steps: Collection[str]) -> list[str]:
    if listed is None or listed.is_null:
        return []
    for node in listed.items:
        if (name := node.text("each item of `findings`")) not in steps:
            raise node.place.error(f"findings: no step {name!r}.{suggest(name, steps)}")
    return list(dict.fromkeys(node.text("a finding") for node in listed.items))
