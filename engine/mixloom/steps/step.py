"""A step is a plain function. Its signature and docstring give its schema and its help."""

import functools
import inspect
import typing
from collections.abc import Callable, Container
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

from mixloom.datatypes.frames import warn_of_unlike_orders
from mixloom.errors import MixloomError, ModelError, PluginError, suggest
from mixloom.numerics.lazy import computed
from mixloom.registry import active_registry
from mixloom.steps.docstrings import Docstring
from mixloom.steps.parameters import Parameter

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _marking(attribute: str, value: Any) -> Callable[[_Function], _Function]:
    def mark(function: _Function) -> _Function:
        setattr(function, attribute, value)
        return function

    return mark


def declares_fields(peek: Callable[..., list[str]]) -> Callable[[_Function], _Function]:
    """`peek` takes the step's arguments and cheaply names its result's fields, for `check`."""
    return _marking("_peek", peek)


def gathers(function: _Function) -> _Function:
    """Run once for a whole sweep. Each argument is a list of (matrix values, value) pairs."""
    return _marking("_gathers", True)(function)


def draws_only_for(*arguments: str) -> Callable[[_Function], _Function]:
    """The step's `seed` makes no difference worth having, unless one of these is given."""
    return _marking("_draws_for", arguments)


def uncounted(*arguments: str) -> Callable[[_Function], _Function]:
    """These arguments cannot change the step's result, so a change in them reruns nothing."""
    return _marking("_uncounted", arguments)


def pickled(function: _Function) -> _Function:
    """Let a step return any object, such as a fitted model. The cache keeps it as a pickle.

    Args:
        function: The step.

    Example:
        >>> @ml.pickled
        ... def labels(of: list[str]) -> set[str]:
        ...     return set(of)
    """
    return _marking("_pickled", True)(function)


class Step:
    def __init__(self, name: str, function: Callable[..., Any], plugin: str) -> None:
        self.name, self._as_written, self.plugin = name, function, plugin
        is_built_in = str(getattr(function, "__module__", "")).startswith(
            ("mixloom.", "mixloom_plugins.")
        )
        self.function = function if is_built_in else self._with_lazy_frames(function)
        self._signature = inspect.signature(function)
        try:
            hints = typing.get_type_hints(function, include_extras=True)
        except (NameError, TypeError) as error:
            raise PluginError(f"step {name}: its annotations cannot be read: {error}.") from error
        self.gathers = getattr(function, "_gathers", False)
        self.may_pickle = getattr(function, "_pickled", False)
        self.figure_options: tuple[str, ...] = getattr(function, "_figure_options", ())
        """The arguments that a workflow's section `figures` may give."""
        self.uncounted: tuple[str, ...] = getattr(function, "_uncounted", ())
        self.returns = hints.get("return", Any)
        docstring = Docstring.of(function)
        self.description = docstring.description
        self.parameters: dict[str, Parameter] = {}
        self.extra: Parameter | None = None
        for key, given in self._signature.parameters.items():
            meaning = docstring.meanings.get(key, "")
            parameter = Parameter(key, hints.get(key, Any), given.default, meaning)
            if given.kind is given.VAR_KEYWORD:
                self.extra = parameter
            elif given.kind is not given.VAR_POSITIONAL:
                self.parameters[key] = parameter

    def _with_lazy_frames(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Between steps a frame is never lazy: one that is returned is computed, just once."""

        @functools.wraps(function)
        def called(**arguments: Any) -> Any:
            for name, parameter in self.parameters.items():
                if parameter.lazy_class and name in arguments:
                    arguments[name] = parameter.convert(arguments[name])
            return computed(function(**arguments))

        return called

    @property
    def summary(self) -> str:
        return self.description.partition("\n")[0]

    def parameter(self, name: str) -> Parameter:
        if found := self.parameters.get(name, self.extra):
            return found
        raise ModelError(f"{self.name} has no argument {name!r}.{suggest(name, self.parameters)}")

    def draws_with(self, given: Container[str]) -> bool:
        """Whether its result depends on its seed, when these arguments are given."""
        needed = getattr(self.function, "_draws_for", None)
        return "seed" in self.parameters and (needed is None or any(x in given for x in needed))

    def result_fields(self, arguments: dict[str, Any] | None) -> list[str] | None:
        """The fields that the result will have, if they can be known without running."""
        if is_dataclass(self.returns):
            return [field.name for field in fields(self.returns)]
        peek = getattr(self.function, "_peek", None)
        return None if peek is None or arguments is None else list(peek(**arguments))

    def for_python(self) -> Callable[..., Any]:
        """The function, with its arguments checked as a workflow would check them."""

        @functools.wraps(self._as_written)
        def checked(*positional: Any, **named: Any) -> Any:
            given = dict(zip(self.parameters, positional, strict=False)) | named
            parameters = {name: self.parameter(name) for name in given}
            try:
                self._signature.bind(*positional, **named)
            except TypeError as error:
                raise ModelError(f"{self.name}: {error}.") from None
            warn_of_unlike_orders(given)
            for name, value in given.items():
                try:
                    given[name] = parameters[name].convert(value)
                except MixloomError as error:
                    raise type(error)(f"{self.name}: {name}: {error}") from None
            return self._as_written(**given)

        # numpy's ArrayLike alone takes hundreds of characters to print, so `help` gets no types.
        plain = [
            each.replace(annotation=each.empty) for each in self._signature.parameters.values()
        ]
        checked.__signature__ = inspect.Signature(plain)  # type: ignore[attr-defined]
        return checked


_described = functools.lru_cache(maxsize=1024)(Step)


def find_step(name: str) -> Step:
    registry = active_registry()
    if name not in registry.steps:
        advice = registry.unmet_needs() + suggest(name, registry.steps)
        raise ModelError(f"unknown step {name!r}.{advice}")
    return _described(name, registry.step(name), registry.steps[name].plugin)
