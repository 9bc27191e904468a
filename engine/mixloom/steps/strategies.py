"""The registered strategies, and what their signatures say of how to call them."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from mixloom.errors import ModelError, PluginError, suggest
from mixloom.registry import active_registry
from mixloom.steps.step import Step, find_step

_Function = TypeVar("_Function", bound=Callable[..., Any])
_USUAL_NAMES = ("tolerance", "tol", "delta", "epsilon", "eps", "atol", "rtol")
"""Of a tolerance. `delta` is before `epsilon`, which beside it is a mass that is left out."""


def tolerance_is(argument: str) -> Callable[[_Function], _Function]:
    """Say which argument of a strategy is its tolerance, for `compare` and `approximate`."""

    def mark(strategy: _Function) -> _Function:
        if argument not in (own := list(inspect.signature(strategy).parameters)[1:]):
            raise PluginError(
                f"{strategy.__name__} has no argument {argument!r} to be its tolerance."
                f"{suggest(str(argument), own)}"
            )
        setattr(strategy, "_tolerance", argument)  # noqa: B010
        return strategy

    if not isinstance(argument, str):
        raise PluginError('tolerance_is takes an argument\'s name: @tolerance_is("delta").')
    return mark


def strategies(names: Iterable[str] | None = None) -> dict[str, Callable[..., Any]]:
    """Those of these names, or else all. A cached step then depends on just those plugins.

    Each function has `tolerance_argument`, a name or None; and `needs_a_sample`, which is true
    if its first argument cannot be a model.
    """
    registry = active_registry()
    known = sorted(name for name, entry in registry.steps.items() if entry.kind == "strategies")
    if names is None:
        registry.note_use_of_all()
    found = {}
    for name in known if names is None else names:
        if name not in known:
            raise ModelError(f"no strategy {name!r}.{registry.unmet_needs()}{suggest(name, known)}")
        found[name] = _as_function(find_step(name))
    return found


def _as_function(step: Step) -> Callable[..., Any]:
    function: Any = step.for_python()
    usual = next((name for name in _USUAL_NAMES if name in step.parameters), None)
    function.tolerance_argument = getattr(function, "_tolerance", usual)
    first = next(iter(step.parameters.values()), None)
    function.needs_a_sample = first is not None and first.takes_only_data
    return function  # type: ignore[no-any-return]
