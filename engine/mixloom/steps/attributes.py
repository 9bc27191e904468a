"""The registered steps and laws, as functions of the `mixloom` module."""

import inspect
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from mixloom.distributions.parametric.family import Family
from mixloom.errors import ModelError, PluginError
from mixloom.expressions.arithmetic import is_foreign
from mixloom.expressions.evaluator import misfit
from mixloom.expressions.functions import ELEMENTWISE, FUNCTIONS
from mixloom.models import distribution
from mixloom.registry import active_registry

_DEFAULTS = {"loc": 0.0, "scale": 1.0}


class _NotLoadedError(PluginError, AttributeError):
    """An attribute that may be missing for want of a plugin. `hasattr` still works."""


def names() -> list[str]:
    registry = active_registry()
    return [*registry.steps, *registry.laws, *ELEMENTWISE]


def function_named(name: str) -> Callable[..., Any] | None:
    registry = active_registry()
    if name in registry.steps:
        from mixloom.steps.step import find_step  # a program that only builds laws never needs it

        return find_step(name).for_python()
    if name in ELEMENTWISE:
        return _on_models(name)
    if name in registry.laws:
        return _builder_function(name, registry.law(name))
    if unmet := registry.unmet_needs():
        raise _NotLoadedError(f"mixloom has no {name!r}.{unmet}")
    return None


@lru_cache(maxsize=1000)
def _builder_function(name: str, builder: Callable[..., Any]) -> Callable[..., Any]:
    def build(*positional: Any, **named: Any) -> Any:
        if not isinstance(builder, Family) and (wrong := misfit(builder, len(positional), *named)):
            raise ModelError(f"{name}: {wrong}")
        return builder(*positional, **named)

    build.__name__ = build.__qualname__ = name
    build.__module__ = "mixloom"
    build.__doc__ = builder.description if isinstance(builder, Family) else inspect.getdoc(builder)
    build.__signature__ = _signature(builder)  # type: ignore[attr-defined]
    return build


def _on_models(name: str) -> Callable[..., Any]:
    def function(*operands: Any) -> Any:
        if wrong := misfit(FUNCTIONS[name], len(operands)):
            raise ModelError(f"{name}: {wrong}")
        return FUNCTIONS[name](*(distribution(x) if is_foreign(x) else x for x in operands))

    function.__name__ = function.__qualname__ = name
    function.__module__, function.__doc__ = "mixloom", f"{name} of laws, or of numbers."
    return function


def _signature(builder: Callable[..., Any]) -> inspect.Signature:
    if not isinstance(builder, Family):
        given = inspect.signature(builder).parameters.values()
        return inspect.Signature([each.replace(annotation=each.empty) for each in given])
    parameters = [
        inspect.Parameter(
            name,
            inspect.Parameter.POSITIONAL_OR_KEYWORD,
            default=_DEFAULTS.get(name, inspect.Parameter.empty),
        )
        for name in builder.parameters
    ]
    return inspect.Signature(parameters)
