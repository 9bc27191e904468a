"""Everything that can be found wrong with a workflow before any step runs."""

import ast
from collections.abc import Iterator, Mapping
from contextlib import nullcontext, suppress
from typing import Any

from mixloom.datatypes.storage import WHAT_CAN_BE_STORED
from mixloom.datatypes.table import matching_name
from mixloom.errors import ExpressionError, WorkflowError, ignoring_warnings, suggest
from mixloom.expressions.functions import CONSTANTS
from mixloom.expressions.names import bound_by, called_name, free_names, look_up
from mixloom.expressions.syntax import is_sum, summands
from mixloom.models import distribution
from mixloom.tracking.imports import watched
from mixloom.workflow.spec.graph import Workflow
from mixloom.workflow.spec.returns import unstorable_part
from mixloom.workflow.spec.studies import replicated_in
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.written.arguments import Scope


def validate(workflow: Workflow) -> None:
    """Evaluate whatever needs no result, and check the fields that are taken from results."""
    # Once a run has begun, or if a sweep may lose some instances, a bad one fails alone.
    is_lenient = workflow.has_begun or any(task.skips_failed for task in workflow.tasks.values())
    # The same warnings come again, and are kept, when a step runs.
    with ignoring_warnings(), watched():  # so that a helper's footprint is known from its import on
        for each in (workflow, *([] if is_lenient else replicated_in(workflow))):
            models: dict[str, Any] = {}
            fields: dict[str, list[str] | None] = {}
            for task in each.tasks.values():
                with suppress(WorkflowError) if is_lenient and task.at else nullcontext():
                    _validate_task(task, models, fields)


def _validate_task(task: Task, models: dict[str, Any], fields: dict[str, list[str] | None]) -> None:
    """It adds the task's law and its fields, if they are known without running it."""
    _check_result_type(task)
    if task.problem and not task.deferred:
        raise task.problem
    if task.step.gathers and not task.deferred:
        for member in task.members[: 0 if task.skips_failed else None]:
            _Checker(member, models, fields).known_arguments()
        return
    arguments = _Checker(task, models, fields).known_arguments()
    with next(iter(task.places.values()), task.place).blamed(task.name):
        fields[task.name] = task.fields or task.step.result_fields(arguments)
    if arguments is not None and task.step.function is distribution:
        models[task.name] = arguments["of"]


def _check_result_type(task: Task) -> None:
    if not task.step.may_pickle and (part := unstorable_part(task.step.returns)):
        raise task.place.error(
            f"{task.title}: {task.step.name} returns a {part}, which cannot be stored. "
            f"{WHAT_CAN_BE_STORED}"
        )


class _Checker:
    def __init__(
        self, task: Task, models: Mapping[str, Any], fields: Mapping[str, list[str] | None]
    ) -> None:
        self._task, self._fields = task, fields
        known = {name: other for name, other in task.needs.items() if other in models}
        self._scope = Scope(task.params, known, models.__getitem__)
        self._unknown = set(task.needs) - set(known) | set(task.at if task.deferred else ())
        for name in task.used_params:
            if self._unknown.intersection(task.params.reached_from(task.params.expression(name))):
                self._unknown.add(name)

    def known_arguments(self) -> dict[str, Any] | None:
        """All the arguments, if none of them waits for a result."""
        task = self._task
        arguments = task.fixed_arguments() | task.paths
        for name, expression in task.expressions.items():
            with task.blamed(name):
                if self._unknown.isdisjoint(expression.names) and not task.deferred:
                    arguments[name] = task.computed(name, self._scope)
                else:
                    self._check(expression.tree)
        return arguments if set(task.expressions) <= set(arguments) and not task.deferred else None

    def _check(self, node: ast.AST, bound: frozenset[str] = frozenset()) -> None:
        names = set(free_names(node)) - set(CONSTANTS)
        if isinstance(node, ast.Call | ast.BinOp) and names.isdisjoint(self._unknown | bound):
            self._scope.evaluate(node)
            return
        match node:
            case (
                ast.Attribute(value=ast.Name(id=owner), attr=name)
                | ast.Subscript(value=ast.Name(id=owner), slice=ast.Constant(value=str() as name))
            ) if owner not in bound:
                known = self._fields.get(self._task.needs.get(owner, ""))
                if known is not None and matching_name(name, known) is None:
                    raise ExpressionError(
                        f"{owner} has no column or field {name!r}.{suggest(name, known)}"
                    )
            case ast.Call(func=ast.Name()):
                bound = bound.union(bound_by(node, look_up(called_name(node))) or [])
        for child in _operands(node):
            self._check(child, bound)


def _operands(node: ast.AST) -> Iterator[ast.AST]:
    if isinstance(node, ast.BinOp) and is_sum(node):
        return (term for _, term in summands(node))
    return ast.iter_child_nodes(node)
