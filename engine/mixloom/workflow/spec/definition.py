"""Reading a workflow file into a graph of steps, with every name resolved. No step is run here."""

import keyword
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mixloom.errors import WorkflowError, suggest
from mixloom.expressions.functions import CONSTANTS
from mixloom.numerics.arrays import plain_array
from mixloom.registry import active_registry
from mixloom.steps.canvas.style import FIGURE_OPTIONS
from mixloom.workflow.spec.calls import Reader, SubWorkflow
from mixloom.workflow.spec.commands import Program
from mixloom.workflow.spec.graph import Workflow, upstream_of
from mixloom.workflow.spec.studies import Study
from mixloom.workflow.spec.templates import Context, Template
from mixloom.workflow.written.arguments import Params, spelling
from mixloom.workflow.written.document import Node, Place, Source
from mixloom.workflow.written.files import WorkflowFiles
from mixloom.workflow.written.given import node_as_typed
from mixloom.workflow.written.matrix import MAX_TASKS
from mixloom.workflow.written.nesting import MAX_NESTING, is_workflow_file, step_count
from mixloom.workflow.written.seeds import Seed

FORMAT_VERSION = 1
_SECTIONS = (
    *("version", "title", "description", "findings", "requires"),
    *("seed", "figures", "params", "steps"),
)
_LONGEST_NAME = 100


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


def read_replicate(
    path: Path, params: dict[str, Node], seed: Seed, files: WorkflowFiles
) -> Workflow:
    """As the step `replicate` reads it."""
    workflow = _read(path, params, seed, files=files, outer=[Path()])
    workflow.expand()
    return workflow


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
    own_seed = _whole_number(sections, "seed", 0)
    context = Context(params, steps, names, figures, seed or Seed(own_seed), is_inner=bool(outer))
    read = partial(_read, files=files, outer=trail)
    for name, node in steps.items():
        context.templates[name] = _template(name, node, context, read)
    _let_columns_see_steps(context.templates)
    given = {name: spelling(node) for name, node in overrides.items()}
    return Workflow(path, root, context, given, own_seed)


def _short(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _template(name: str, node: Node, context: Context, read: Reader) -> Template:
    use = getattr(node.mapping(f"the step {name}").get("use"), "content", "")
    if isinstance(use, str) and is_workflow_file(use):
        return SubWorkflow(name, node, context, read)
    if use == "replicate" and active_registry().is_the_engines(use):
        return Study(name, node, context, read)
    if use == "command" and active_registry().is_the_engines(use):
        return Program(name, node, context)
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
                template.name not in upstream_of([name], templates)
                and _sweeps(name, templates) <= _sweeps(template.name, templates)
            ):
                template.sees(name)
        template.sees_as_columns(_swept_before(template.name, templates))


def _swept_before(name: str, templates: dict[str, Template]) -> Iterator[str]:
    for each in upstream_of([name], templates) - {name}:
        yield from templates[each].axes


def _sweeps(name: str, templates: dict[str, Template]) -> set[str]:
    """The names of the matrices that a step follows."""
    followed = upstream_of([name], templates, lambda template: not template.step.gathers)
    return {key for each in followed for key in templates[each].axes}


def _matrix_names(steps: dict[str, Node]) -> Iterator[str]:
    for step in steps.values():
        matrix = step.content.get("matrix") if isinstance(step.content, dict) else None
        if matrix is not None and isinstance(matrix.content, dict):
            yield from matrix.content


def _check_plugins(required: Node) -> None:
    """By name only: a file cannot make Mixloom load anything."""
    registry = active_registry()
    for node in required.items:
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
