"""The table of operators: what `A + B`, `A * B` and the rest mean when an operand is a law.

A rule takes the operands, and returns a law, or NotImplemented to pass them on. The engine's rules
for sums and multiples come first, then those that plugins have registered, and last the engine's
general ones, for any product or function. Only a plugin's rule for a sum of two laws comes earlier.
With a list or a symbol among the operands, the result is a list of laws, or a sketch.

Each higher layer enters its own rules here, so `Distribution` imports none of its subclasses.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from mixloom.distributions.core import mentions
from mixloom.errors import ModelError, PluginError
from mixloom.registry import active_registry

SYMBOLS = ("+", "-", "*", "/", "**")

UFUNCS: dict[str, tuple[str, tuple[float, ...], tuple[float, ...]]] = {
    "add": ("+", (), ()),
    "subtract": ("-", (), ()),
    "multiply": ("*", (), ()),
    "divide": ("/", (), ()),
    "power": ("**", (), ()),
    "float_power": ("**", (), ()),
    "negative": ("*", (-1.0,), ()),
    "positive": ("*", (1.0,), ()),
    "reciprocal": ("/", (1.0,), ()),
    "square": ("**", (), (2.0,)),
    "exp2": ("**", (2.0,), ()),
    "absolute": ("abs", (), ()),
    "fabs": ("abs", (), ()),
    "fmin": ("minimum", (), ()),
    "fmax": ("maximum", (), ()),
}
"""Those of numpy that go by another name here, with any operands to put before and after."""

# The core also builds a few laws that no operator stands for. These are the names of their rules.
FOR_LISTS = "for lists"
"""(operation, *operands), where an operand is a list or a symbol."""
SAMPLED = "sampled"
"""(model, ends, is_discrete): a law that is known from its draws alone."""
THROUGH_A_TABLE = "through a table"
"""(law, probability): a slow law, through a table that reaches so small a tail."""
FROM_FAMILY = "from a family"
"""(family, values): one member, or a batch of them."""

_Rule = TypeVar("_Rule", bound=Callable[..., Any])
_built_in: dict[str, list[Callable[..., Any]]] = {symbol: [] for symbol in SYMBOLS}
_general: dict[str, Callable[..., Any]] = {}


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


def add_general(name: str, rule: Callable[..., Any]) -> None:
    """`name` is an operator's symbol, or that of a function as numpy calls it."""
    _general[name] = rule


def build(name: str, *arguments: Any) -> Any:
    """By the general rule of that name."""
    return _general[name](*arguments)


def is_several(operand: Any) -> bool:
    """Whether it is a list of numbers or of laws, or stands for many values."""
    if isinstance(operand, list | tuple | range) or hasattr(type(operand), "_is_several"):
        return True
    return bool(getattr(operand, "shape", ())) and not hasattr(operand, "cdf")


def _is_one_law(operand: Any) -> bool:
    return hasattr(type(operand), "short_text")


def apply(name: str, *operands: Any) -> Any:
    if any(map(is_several, operands)):
        return build(FOR_LISTS, name, *operands)
    for rule in chain(rules_for_sums(name, operands), _rules(name)):
        law = rule(*operands)
        if law is not NotImplemented:
            laws = list(filter(_is_one_law, operands))
            is_multiple = len(laws) == 1 and (
                name == "*" or (name == "/" and laws[0] is operands[0])
            )
            mentions.note(law, laws, linear=is_multiple or name in ("+", "-"))
            return law
    raise ModelError(f"{name} cannot be applied to a law.")


def apply_ufunc(ufunc: np.ufunc, operands: tuple[Any, ...]) -> Any:
    name, before, after = UFUNCS.get(ufunc.__name__, (ufunc.__name__, (), ()))
    return apply(name, *before, *operands, *after)


def rules_for_sums(symbol: str, operands: Sequence[Any]) -> list[Callable[..., Any]]:
    """The rules that plugins offer for a sum or a difference of two laws."""
    if symbol not in ("+", "-") or not (offers := active_registry().offers):
        return []
    are_laws = all(map(_is_one_law, operands))
    return [offer.thing for offer in offers if are_laws and symbol in offer.operators]


def _rules(name: str) -> Iterator[Callable[..., Any]]:
    if name in SYMBOLS:
        yield from _built_in[name]
        registry = active_registry()
        registry.note_use_of_all()  # a plugin that is added later may have a rule
        for registered in sorted(registry.laws):
            if name in registry.laws[registered].operators:
                yield registry.law(registered)
    if name in _general:
        yield _general[name]
