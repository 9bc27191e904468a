"""A step as it is written, and the tasks that its matrix and those upstream make of it."""

import itertools
import math
from collections.abc import Collection, Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mixloom.errors import MixloomError, WorkflowError
from mixloom.expressions.functions import CONSTANTS
from mixloom.expressions.names import unknown_name
from mixloom.steps.parameters import Sort
from mixloom.steps.step import Step, find_step
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.written import paths
from mixloom.workflow.written.arguments import Expression, Params, is_a_number
from mixloom.workflow.written.columns import in_columns, steps_among_columns
from mixloom.workflow.written.document import Node
from mixloom.workflow.written.headings import KEYS, Heading, heading_of
from mixloom.workflow.written.matrix import MAX_TASKS, Axes, Matrix
from mixloom.workflow.written.seeds import Seed
from mixloom.workflow.written.words import with_inner_words_as_text


@dataclass(frozen=True)
class Context:
    """What the steps of one file share."""

    params: Params
    steps: Collection[str]
    names: Container[str]
    """All that an expression might refer to, in any step of the file."""
    figures: Mapping[str, Node]
    seed: Seed
    is_inner: bool
    """Whether another file runs this one. Then even a step with a default seed gets one."""
    templates: "dict[str, Template]" = field(default_factory=dict)
    results: dict[str, Any] = field(default_factory=dict)
    """Those that have been learnt, since they tell which tasks there are."""


class Template:
    def __init__(self, name: str, node: Node, context: Context) -> None:
        self.name, self.place, self._context = name, node.place, context
        self._params, self._steps, self._names = context.params, context.steps, context.names
        self._other_steps = _Without(self._steps, name)
        self._given = dict(node.mapping(f"the step {name}"))
        if "use" not in self._given:
            raise node.place.error(
                f"the step {name} needs a line `use: ...`; `mixloom help` lists steps."
            )
        use, matrix = self._given.pop("use"), self._given.pop("matrix", None)
        with use.place.blamed():
            self.step = self._step_in_use(use.text("use"))
        may_skip = self.step.gathers and "skip_failed" not in self.step.parameters
        skip = self._given.pop("skip_failed", None) if may_skip else None
        self.skips_failed = _is_true(skip)
        self.matrix = Matrix(matrix, self._params, self._steps)
        self.axes: Axes = self.matrix.axes(None)
        about = {
            key: self._given.pop(key)
            for key in KEYS
            if key in self._given and not self._is_argument(key)
        }
        self.heading = heading_of(about, self._params)
        for key in filter(context.figures.__contains__, self.step.figure_options):
            self._given.setdefault(key, context.figures[key])
        self.written = {k: x for k, x in self._given.items() if k not in self.step.uncounted}
        """All of its text that can change its result."""
        own = {"use": use, "matrix": matrix, "skip_failed": skip}
        self.written |= {k: x for k, x in own.items() if x}
        self._given = {key: self._as_read(key, node) for key, node in self._given.items()}
        self._sorts: dict[str, Sort] = {}
        for key, value in self._given.items():
            with value.place.blamed():
                self._sorts[key] = self.step.parameter(key).sort
        required = (each.name for each in self.step.parameters.values() if each.required)
        if missing := [key for key in required if key not in (*self._given, "seed")]:
            raise node.place.error(f"{name}: {self.step.name} needs {' and '.join(missing)}.")
        self._beside_columns: set[str] = set()
        self.needs = list(dict.fromkeys([*self.matrix.sources, *self._steps_named()]))
        self.tasks: list[Task] = []
        self.awaited: list[str] = []
        """The tasks whose results would let it expand further."""
        self.is_deferred = True
        """Whether even the names of its instances are unknown."""

    def _step_in_use(self, use: str) -> Step:
        return find_step(use)

    def _as_read(self, key: str, node: Node) -> Node:
        return with_inner_words_as_text(node, self._names)

    def _is_argument(self, key: str) -> bool:
        """Of a key such as `title`. A step that takes any name gets it if it is an expression."""
        if key in self.step.parameters or self.step.extra is None:
            return key in self.step.parameters
        try:
            return all(name in self._names for name in self._params.read(self._given[key]).names)
        except MixloomError:
            return False

    @property
    def findings(self) -> list[str]:
        """The steps that stand for it, if a report leads with it."""
        return [self.name]

    def heading_for(self, inner: str) -> Heading:
        """Its own; or that of an `inner` step, if it runs another workflow."""
        return self.heading

    @property
    def all_tasks(self) -> list[Task]:
        """With those of any other workflow that it runs."""
        return self.tasks

    @property
    def _is_expanded(self) -> bool:
        return bool(self.tasks) and not self.tasks[0].deferred

    @property
    def has_a_seed_of_its_own(self) -> bool:
        return "seed" in self._given and self.step.draws_with(self._given)

    def names_among_columns(self) -> dict[str, bool]:
        """The steps whose names stand in expressions in a table's columns.

        With each, whether it is sure to be the step and no column, since a field is taken from it.
        """
        found: dict[str, bool] = {}
        own = {*self._given} - {*self.step.parameters}  # the columns that it makes, or is given
        own.update(
            k for x in self._given.values() if isinstance(x.content, dict) for k in x.content
        )
        nodes = [x for key, x in self._given.items() if self.step.parameter(key).is_in_columns]
        params = self._params.bound({key: next(iter(x.values())) for key, x in self.axes.items()})
        for node in nodes:
            found |= steps_among_columns(node, params, self._other_steps)
        return {name: is_sure for name, is_sure in found.items() if is_sure or name not in own}

    def sees(self, name: str) -> None:
        """Let its expressions in a table's columns use that step's result."""
        self._beside_columns.add(name)
        self.needs = list(dict.fromkeys([*self.needs, name]))

    def sees_as_columns(self, swept: Iterable[str]) -> None:
        """A param that a matrix upstream has replaced may have become a column, and is no clash."""
        if any(self.step.parameter(key).is_in_columns for key in self._given):
            self._beside_columns.update(name for name in swept if name in self._params.nodes)

    def size(self) -> int:
        """The least number of tasks that `expand` would make. It is far quicker."""
        if self._is_expanded:
            return len(self.all_tasks)
        self._settle_axes()
        return _combinations_of(self.axes)

    def expand(self) -> None:
        """Make `tasks`. The templates that this one needs must have been expanded first."""
        if self._is_expanded:
            return
        axes = self._settle_axes()
        if self.is_deferred:
            self.tasks = [self._stand_in(axes)]
        else:
            self.tasks = self._instances(axes)

    def give_up(self, problem: WorkflowError) -> None:
        """The run has begun, so this step fails alone."""
        self.tasks[0].problem, self.is_deferred = problem, self.tasks[0].deferred

    def _settle_axes(self) -> Axes:
        """Its own and those upstream. `axes` has none of them if the step gathers them."""
        templates, results = self._context.templates, self._context.results
        needed = [templates[name] for name in self.needs]
        for name in self.matrix.sources:
            if templates[name].axes:
                raise self.place.error(
                    f"{self.name} draws its matrix from {name}, which is swept itself. "
                    "Gather that with `collect` first."
                )
        self.awaited = [name for name in self.matrix.sources if name not in results]
        is_known = not self.awaited and not any(each.is_deferred for each in needed)
        axes: Axes = {}
        own = self.matrix.axes(results if is_known else None)
        for source in [*(each.axes for each in needed), own]:
            for key, values in source.items():
                if set(axes.setdefault(key, values)) != set(values) and is_known:
                    raise self.place.error(
                        f"{self.name} meets two matrices that give {key} different values."
                    )
        if is_known:
            self._check_count(_combinations_of(axes))
        self.axes = {} if self.step.gathers else axes
        self.is_deferred = not is_known
        return axes

    def _check_count(self, count: int) -> None:
        if count > MAX_TASKS:
            raise self.place.error(f"{self.name} would have over {MAX_TASKS:,} instances.")

    def name_at(self, at: Mapping[str, str], axes: Axes) -> str:
        return f"{self.name}[{','.join(f'{key}={at[key]}' for key in axes)}]" if axes else self.name

    def _instances(self, axes: Axes) -> list[Task]:
        combinations = (
            dict(zip(axes, labels, strict=True)) for labels in itertools.product(*axes.values())
        )
        tasks = [self._task(at, axes) for at in combinations]
        for task in tasks:
            self._add_seed(task)
        if not self.step.gathers:
            return tasks
        whole = Task(self.name, self.name, self.step, self.place, self._params, members=tasks)
        whole.skips_failed = self.skips_failed
        if self.step.extra is not None:
            whole.advice = tuple(tasks[0].params.hidden_columns(tasks[0].expressions))
        return [whole]

    def is_given_a_seed(self) -> bool:
        parameter = self.step.parameters.get("seed")
        if parameter is None or "seed" in self._given:
            return False
        replaces = self._context.is_inner and self.step.draws_with(self._given)
        return parameter.required or parameter.default is None or replaces

    def _add_seed(self, task: Task) -> None:
        if self.has_a_seed_of_its_own and not self._given["seed"].is_null:
            written = task.expressions.get("seed")
            task.own_seed = list(task.params.reached_from(written)) if written else []
        elif self.is_given_a_seed():
            task.seed = self._seed_of(task)
            task.literals["seed"] = task.seed.number
        elif task.at and "seed" not in self._given and self.step.draws_with(self._given):
            task.advice += (
                "every instance draws with the same default seed, so their draws are alike. Give "
                "`seed` a value that differs among them, or use the step `sample` or `replicate`.",
            )

    def _seed_of(self, task: Task) -> Seed:
        labels = {key: task.params.nodes[key].seed_label or x for key, x in task.at.items()}
        return self._context.seed.under(self.name, *sorted(labels.items()))

    def _stand_in(self, axes: Axes) -> Task:
        """It has the expressions, the matrix's too, so that they are checked before a run."""
        at = {key: next(iter(values)) for key, values in axes.items()}
        params = self._params.bound({key: axes[key][at[key]] for key in at})
        expressions = self._expressions(params)
        for key, node in self.matrix.from_results.items():
            expressions[f"the matrix's {key}"] = params.read(node)
        task = Task(
            self.name, self.name, self.step, self.place, params, at, expressions, deferred=True
        )
        task.places = {key: each.node.place for key, each in expressions.items()}
        task.after = [
            each.name for name in self.needs for each in self._context.templates[name].tasks
        ]
        self._add_names(task)
        return task

    def _expressions(self, params: Params) -> dict[str, Expression]:
        found = {}
        for key, value in self._given.items():
            if self._sorts[key] is Sort.PATH:
                if paths.is_expression(value, params, self._other_steps):
                    found[key] = params.read(paths.as_expression(value, params, self._other_steps))
            elif self.step.parameter(key).is_in_columns:
                found[key] = in_columns(value, params, self._beside_columns)
            elif self._sorts[key] is not Sort.TEXT and not self._word(key, params):
                found[key] = params.read(value)
        return found

    def _word(self, key: str, params: Params) -> str | None:
        """A keyword such as a prior's name, written as the argument or in the param it names."""
        text = self._given[key].content
        if not isinstance(text, str) or text in self._steps:
            return None
        text = named.content if (named := params.named(text)) else text
        return self.step.parameter(key).word(text) if isinstance(text, str) else None

    def _steps_named(self) -> list[str]:
        """In the arguments, or in any value of the matrix that they use."""
        named: dict[str, None] = {}
        self._check_count(_combinations_of(self.axes))
        lists = {key: list(axis.values()) for key, axis in self.axes.items()}
        for row in range(max(map(len, lists.values()), default=1)):
            if row and all(is_a_number(each[row % len(each)]) for each in lists.values()):
                continue  # it names nothing
            params = self._params.bound({key: each[row % len(each)] for key, each in lists.items()})
            for expression in self._expressions(params).values():
                named |= {
                    name: None for name in params.reached_from(expression) if name in self._steps
                }
        return list(named)

    def _task(self, at: dict[str, str], axes: Axes) -> Task:
        params = self._params.bound({key: axes[key][at[key]] for key in at}) if at else self._params
        name, expressions = self.name_at(at, axes), self._expressions(params)
        task = Task(name, self.name, self.step, self.place, params, at, expressions)
        task.after, task.beside_columns = self.matrix.sources, self._beside_columns
        for key, value in self._given.items():
            task.places[key] = value.place
            if self._sorts[key] is Sort.PATH and not value.is_null:
                with value.place.blamed():
                    self._add_paths(task, key)
            elif key not in expressions:
                is_text = self._sorts[key] in (Sort.TEXT, Sort.PATH)
                task.literals[key] = self._text(key, params) if is_text else self._word(key, params)
        self._add_names(task)
        return task

    def _text(self, key: str, params: Params) -> Any:
        """Where a label may hold mathematics, what data put into it stays plain."""
        flag = self._given.get("math")
        flag = flag and (params.named(str(flag.content)) or flag)
        if flag and str(flag.content).lower() == "true" and "math" in self.step.figure_options:
            return params.fill(self._given[key], _without_mathematics)
        return params.fill(self._given[key])

    def _add_paths(self, task: Task, key: str) -> None:
        """Unless they come from another step's result, and so are not known yet."""
        params, parameter = task.params, self.step.parameter(key)
        if (expression := task.expressions.get(key)) is None:
            given = paths.written(self._given[key], params)
            if name := paths.hidden_name(self._given[key], params, self._other_steps):
                task.advice += (
                    f"{key}: {name} is both a file and a name in the workflow, and the file is "
                    f"read. Write ./{name} for the file, or rename one.",
                )
        elif any(name in self._steps for name in params.reached_from(expression)):
            return
        else:
            given = params.value_of(expression.node)
            if paths.is_plain_text(given, parameter, params.folder):
                return
            del task.expressions[key]
        folder = params.origin_of(expression.node) if expression else params.folder
        task.paths[key] = paths.as_paths(given, parameter, folder, self._other_steps)

    def _add_names(self, task: Task) -> None:
        """The steps and the params that its expressions reach."""
        params = task.params
        for expression in task.expressions.values():
            for name, user in params.reached_from(expression).items():
                place = user.node.place
                if name in self.needs:
                    other = self._context.templates[name]
                    task.needs[name] = (
                        other.tasks[0].name if task.deferred else other.name_at(task.at, other.axes)
                    )
                elif name in params.nodes:
                    task.used_params.add(name)
                elif name in self._steps:
                    raise place.error(
                        f"{self.name} reaches the step {name} through another step's "
                        "matrix; repeat that matrix here."
                    )
                elif name not in CONSTANTS:
                    error = str(unknown_name(name, [*params.nodes, *self._steps]))
                    is_bare = user.spelling == name and user is not expression
                    raise place.error(error + f""" For text, write '"{name}"'.""" * is_bare)


class _Without(Container[str]):
    """A step cannot mean its own result, so in `data: {path: data}` the path is a file's."""

    def __init__(self, names: Container[str], own: str) -> None:
        self._names, self._own = names, own

    def __contains__(self, name: object) -> bool:
        return name != self._own and name in self._names


def _combinations_of(axes: Axes) -> int:
    return math.prod(map(len, axes.values()))


def _without_mathematics(value: Node) -> str:
    return str(value.content).replace("$", r"\$") if value.literal else str(value.content)


def _is_true(flag: Node | None) -> bool:
    if flag is not None and flag.text("skip_failed").lower() not in ("true", "false"):
        raise flag.place.error("skip_failed must be true or false.")
    return flag is not None and flag.text("skip_failed").lower() == "true"
