"""The hooks through which everything is registered, built-in or not."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import pluggy

PROJECT = "mixloom"

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


class Hooks(Protocol):
    """A plugin is a module that implements any of these."""

    @hookspec
    def mixloom_families(self) -> Mapping[str, Any]:
        """Names to call in a model: each a `Family`, or a function that returns a distribution."""

    @hookspec
    def mixloom_mixings(self) -> Mapping[str, Any]:
        """The same, for laws that exist mainly to be mixed over."""

    @hookspec
    def mixloom_strategies(self) -> Mapping[str, Callable[..., Any]]:
        """Steps that take a model or a sample as `of`, and return a law with a `guarantee`."""

    @hookspec
    def mixloom_steps(self) -> Mapping[str, Callable[..., Any]]:
        """Any other typed function that a workflow may `use`."""

    @hookspec
    def mixloom_routes(self) -> Mapping[str, Callable[..., Any]]:
        """Functions of (law, kind, x) that give a law's values, or None to leave it to others."""

    @hookspec
    def mixloom_needs(self) -> Sequence[str]:
        """The other plugins whose laws or steps this one uses, as a workflow would require them."""
