"""The registered steps and laws, as functions of the `mixloom` module."""

import inspect
import itertools
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from mixloom.distributions.parametric.family import Family
from mixloom.errors import ModelError, PluginError
from mixloom.expressions.arithmetic import is_foreign
from mixloom.expressions.evaluator import misfit
from mixloom.expressions.functions import ELEMENTWISE, FUNCTIONS
from mixloom.models import distribution
from mixloom.registry import active_registry
from mixloom.steps.docstrings import Docstring

_DEFAULTS = {"loc": 0.0, "scale": 1.0}
_MEANINGS = {"loc": "A shift", "scale": "A stretch"}
_PLAIN_VALUES = (2, 0.5, 1, 5, 0)
"""An example takes the first of these that a family admits."""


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
    build.__doc__ = _help_of(builder) if isinstance(builder, Family) else inspect.getdoc(builder)
    build.__signature__ = _signature(builder)  # type: ignore[attr-defined]
    return build


def _on_models(name: str) -> Callable[..., Any]:
    def function(*operands: Any) -> Any:
        if wrong := misfit(FUNCTIONS[name], len(operands)):
            raise ModelError(f"{name}: {wrong}")
        return FUNCTIONS[name](*(distribution(x) if is_foreign(x) else x for x in operands))

    function.__name__ = function.__qualname__ = name
    function.__module__ = "mixloom"
    in_its_domain = "ml.uniform(1, 2)" if name == "arccosh" else "ml.uniform(0.1, 0.8)"
    operands = ", ".join([in_its_domain, *["2"] * bool(misfit(FUNCTIONS[name], 1))])
    function.__doc__ = str(
        Docstring(
            f"{name} of laws, or of numbers, as in numpy or scipy.special.",
            {"operands": "Laws, which are taken as independent, or numbers."},
            f"    >>> law = ml.{name}({operands})",
        )
    )
    return function


def _help_of(family: Family) -> str:
    meanings = {
        name: f"{_MEANINGS.get(name, 'A shape')}, which is {domain.description}."
        for name, domain in family.parameters.items()
    }
    notes = [
        inspect.cleandoc(family.description),
        f"Condition: {family.condition}." if family.condition else "",
        "Lists of parameters give a list of laws.",
    ]
    example = ""
    if (shapes := _plain_shapes(family)) is not None:
        given = ", ".join(f"{name}={value}" for name, value in shapes.items())
        example = f"    >>> law = ml.{family.name}({given})\n    >>> tail = law.sf(1)"
    return str(Docstring("\n".join(filter(None, notes)), meanings, example))


def _plain_shapes(family: Family) -> dict[str, float] | None:
    """Values of the shapes that make a member of the family, for an example."""
    with suppress(Exception), np.errstate(all="ignore"):  # a plugin's fault shows when it is called
        allowed = [
            [value for value in _PLAIN_VALUES if domain.contains(np.array(value, float))]
            for domain in family.shapes.values()
        ]
        for values in itertools.product(*allowed):
            if family.admits(*(np.array(value, float) for value in values)):
                return dict(zip(family.shapes, values, strict=True))
    return None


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
