"""The table of operators: what `A + B`, `A * B` and the rest mean when an operand is a law.

A rule takes the operands, and returns a law, or NotImplemented to pass them on. The engine's rules
for sums and multiples come first, and then those that plugins have registered.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from mixloom.errors import ModelError, PluginError
from mixloom.registry import active_registry

if TYPE_CHECKING:
    from mixloom.distributions.core.base import Distribution

SYMBOLS = ("+", "-", "*", "/", "**")

_Rule = TypeVar("_Rule", bound=Callable[..., Any])
_built_in: dict[str, list[Callable[..., Any]]] = {symbol: [] for symbol in SYMBOLS}


def operator(symbol: str) -> Callable[[_Rule], _Rule]:
    """Mark a function of two operands as a rule for `symbol`. Register it as a family."""
    if symbol not in SYMBOLS:
        raise PluginError(f"there is no operator {symbol!r}. Choose from: {' '.join(SYMBOLS)}.")

    def mark(rule: _Rule) -> _Rule:
        setattr(rule, "_operators", (*getattr(rule, "_operators", ()), symbol))  # noqa: B010
        return rule

    return mark


def add_built_in(symbol: str, rule: Callable[..., Any]) -> None:
    _built_in[symbol].append(rule)


def apply(symbol: str, left: Any, right: Any) -> "Distribution":
    for rule in _rules(symbol):
        law: Distribution = rule(left, right)
        if law is not NotImplemented:
            return law
    raise ModelError(f"a distribution can be scaled by a number, but not used in this {symbol}.")


def _rules(symbol: str) -> Iterator[Callable[..., Any]]:
    yield from _built_in[symbol]
    registry = active_registry()
    registry.note_use_of_all()  # a plugin that is added later may have a rule
    for name in sorted(registry.laws):
        if symbol in getattr(registry.laws[name].thing, "_operators", ()):
            yield registry.law(name)
