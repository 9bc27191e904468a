"""A workflow file as a graph of steps, with every name resolved. No step is run here."""

import graphlib
import keyword
import re
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from mixloom.errors import WorkflowError, suggest
from mixloom.expressions.functions import CONSTANTS
from mixloom.numerics.arrays import plain_array
from mixloom.registry import active_registry
from mixloom.steps.canvas.style import FIGURE_OPTIONS
from mixloom.workflow.spec.arguments import Params, spelling
from mixloom.workflow.spec.calls import Call, SubWorkflow
from mixloom.workflow.spec.document import Node, Place, Source
from mixloom.workflow.spec.files import WorkflowFiles
from mixloom.workflow.spec.given import node_as_typed
from mixloom.workflow.spec.headings import Heading, heading_of
from mixloom.workflow.spec.matrix import MAX_TASKS
from mixloom.workflow.spec.nesting import MAX_NESTING, is_workflow_file, step_count
from mixloom.workflow.spec.programs import Program, installed_program
from mixloom.workflow.spec.seeds import Seed, Seeds
from mixloom.workflow.spec.studies import Study
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.spec.templates import Context, Template

FORMAT_VERSION = 1
_SECTIONS = (
    *("version", "title", "description", "findings", "requires"),
    *("seed", "figures", "params", "steps"),
)
_LONGEST_NAME = 100


class Workflow:
    def __init__(
        self,
        path: Path,
        root: Node,
        params: Params,
        templates: dict[str, Template],
        seeds: Seeds,
        overrides: dict[str, Any],
    ) -> None:
        sections = root.mapping("a workflow")
        self.path, self.place, self.params, self.overrides = path, root.place, params, overrides
        self.seed, self.seeds = seeds.of_file.base, seeds
        self.is_reseeded = self.seed != _whole_number(sections, "seed", 0)
        self.heading = heading_of(
            {k: x for k, x in sections.items() if k in Heading._fields}, params
        )
        self.headings = {name: template.heading for name, template in templates.items()}
        needed = {name for template in templates.values() for name in template.needs}
        self._findings = _findings(sections.get("findings"), templates) or [
            name for name in templates if name not in needed
        ]
        self.templates = {name: templates[name] for name in _ordered(templates)}
        self._results: dict[str, Any] = {}
        self.tasks: dict[str, Task] = {}
        """Made by `expand`. In the order of the file, but each comes after those it needs."""

    @property
    def findings(self) -> list[str]:
        """The steps that a report leads with. Another workflow stands for its own findings."""
        found = []
        for name in self._findings:
            template = self.templates[name]
            opened = template.opened.values() if isinstance(template, SubWorkflow) else ()
            inner = next(iter(opened), None)
            found += [f"{name}.{each}" for each in inner.findings] if inner else [name]
        return found

    def heading_for(self, title: str) -> Heading:
        """Of a step here, or of one such as `pilot.fit` in a workflow that a step runs."""
        name, _, rest = title.partition(".")
        template = self.templates[name]
        if not (rest and isinstance(template, Call)):
            return template.heading
        return next(iter(template.opened.values())).heading_for(rest)

    def with_inner(self) -> Iterator["Workflow"]:
        """This one, and all that its steps are known to run."""
        yield self
        for name in self.templates:
            yield from self.run_by(name)

    def run_by(self, name: str) -> Iterator["Workflow"]:
        """All that one step is known to run, at any depth."""
        template = self.templates[name]
        for inner in template.opened.values() if isinstance(template, Call) else ():
            yield from inner.with_inner()

    @property
    def trials(self) -> list["Workflow"]:
        """Those that are replicated. Not all of their tasks are among `tasks`."""
        templates = (x for each in self.with_inner() for x in each.templates.values())
        return [trial for x in templates if isinstance(x, Study) for trial in x.opened.values()]

    @property
    def files(self) -> list[Path]:
        """The workflow files and the data that it is known to read."""
        inner = list(self.with_inner())
        tasks = [task for each in inner for task in each.tasks.values()]
        data = (path for task in tasks for path in task.files if path != installed_program(task))
        return list(dict.fromkeys([*(each.path for each in inner), *data]))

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
        wanted = _upstream(names, self.templates)
        return [name for name in self.templates if name in wanted]

    def size(self, counted: Container[str] | None = None) -> int:
        """The least number of tasks of all steps, or of some. Past the limit, it stops counting."""
        total = 0
        with suppress(WorkflowError):  # it comes again when they are made
            for name, template in self.templates.items():
                size = template.size(self.templates, self.seeds, self._results)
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
                template.expand(self.templates, self.seeds, self._results)
            except WorkflowError as error:
                if not self.has_begun:
                    raise
                template.give_up(error)
            tasks |= {task.name: task for task in template.all_tasks}
            if len(tasks) > MAX_TASKS:
                raise template.place.error(too_many)
        self.tasks = tasks


def read_workflow(
    path: Path, overrides: Mapping[str, Any] | None = None, seed: int | None = None
) -> Workflow:
    nodes = {}
    for name, value in (overrides or {}).items():
        place = Place(Source(f"the value set for {name}", ()), 0)
        with place.blamed():
            value = plain_array(value, "it").tolist() if hasattr(value, "tolist") else value
        nodes[name] = node_as_typed(value, place)
    files = WorkflowFiles(path)
    if step_count(path, files, {}) > MAX_TASKS:
        raise WorkflowError(
            f"{path}: with the files that it runs, a workflow may have at most {MAX_TASKS:,} steps."
        )
    workflow = _read(path, nodes, None if seed is None else Seed(seed), files=files)
    workflow.expand()
    return workflow


def read_trial(path: Path, params: dict[str, Node], seed: Seed, files: WorkflowFiles) -> Workflow:
    """As the step `replicate` reads it."""
    trial = _read(path, params, seed, files=files, outer=[Path()])
    trial.expand()
    return trial


def _read(
    path: Path,
    overrides: dict[str, Node],
    seed: Seed | None,
    used_at: Place | None = None,
    *,
    files: WorkflowFiles,
    outer: Sequence[Path] = (),
) -> Workflow:
    """`outer` are the files that run this one, from the outermost in."""
    trail = [*outer, path.resolve()]
    if used_at and (trail[-1] in outer or len(outer) > MAX_NESTING):
        chain = " -> ".join(each.name for each in trail if each.name)
        cause = "form a cycle" if trail[-1] in outer else f"are nested over {MAX_NESTING} deep"
        raise used_at.error(f"these workflows {cause}: {chain}.")
    root = files.document(_short(path) if used_at else path, used_at)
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
    for name in overrides:
        if name not in nodes:
            cause = f"{_short(path)}: no param {name!r} to set.{suggest(name, nodes)}"
            raise used_at.error(cause) if used_at else WorkflowError(cause)
    params = Params(nodes | overrides, path.absolute(), files)
    names = {*steps, *nodes, *CONSTANTS, *_matrix_names(steps)}
    figures = _figure_options(sections.get("figures"))
    context = Context(params, steps, names, figures, partial(_read, files=files, outer=trail))
    templates = {name: _template(name, node, context) for name, node in steps.items()}
    _let_columns_see_steps(templates)
    seeds = Seeds(seed or Seed(_whole_number(sections, "seed", 0)), replace_defaults=bool(outer))
    given = {name: spelling(node) for name, node in overrides.items()}
    return Workflow(path, root, params, templates, seeds, given)


def _short(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _template(name: str, node: Node, context: Context) -> Template:
    use = getattr(node.mapping(f"the step {name}").get("use"), "content", "")
    if isinstance(use, str) and is_workflow_file(use):
        return SubWorkflow(name, node, context)
    if use in ("replicate", "command") and active_registry().is_the_engines(use):
        return (Study if use == "replicate" else Program)(name, node, context)
    return Template(name, node, context)


def _figure_options(section: Node | None) -> dict[str, Node]:
    options = section.mapping("figures") if section else {}
    for name, node in options.items():
        if name not in FIGURE_OPTIONS:
            raise node.place.error(f"figures: no option {name!r}.{suggest(name, FIGURE_OPTIONS)}")
    return options


def _let_columns_see_steps(templates: dict[str, Template]) -> None:
    """A bare name may as well be a column's, so it must neither make a cycle nor add a sweep."""
    for template in templates.values():
        for name, is_sure in template.names_among_columns().items():
            if is_sure or (
                template.name not in _upstream([name], templates)
                and _sweeps(name, templates) <= _sweeps(template.name, templates)
            ):
                template.sees(name)
        template.sees_as_columns(_swept_before(template.name, templates))


def _upstream(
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


def _swept_before(name: str, templates: dict[str, Template]) -> Iterator[str]:
    for each in _upstream([name], templates) - {name}:
        yield from templates[each].axes


def _sweeps(name: str, templates: dict[str, Template]) -> set[str]:
    """The names of the matrices that a step follows."""
    followed = _upstream([name], templates, lambda template: not template.step.gathers)
    return {key for each in followed for key in templates[each].axes}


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
        if node.is_null or registry.has_plugin(name):
            continue
        options = f"--plugin {name} or --trust" if name.endswith(".py") else "--plugin FILE.py"
        raise node.place.error(
            f"this workflow requires the plugin {name!r}, which is not loaded. Install it, or give "
            f"{options}. `mixloom plugins` lists those that are loaded or broken."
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
