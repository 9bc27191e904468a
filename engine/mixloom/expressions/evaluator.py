"""A syntax tree to its value: a number, an array, a list or a model."""

import ast
import copy
import inspect
from collections.abc import Callable, Mapping
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.algebra.sums import combine
from mixloom.distributions.basic.components import Components
from mixloom.distributions.core import mentions, operators
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.core.symbols import QUERIES, Sketch, holds_symbols, queried
from mixloom.distributions.lists.law_list import as_batch
from mixloom.distributions.parametric.family import Family
from mixloom.errors import ExpressionError, MixloomError, holding_warnings, suggest
from mixloom.expressions.functions import CONSTANTS, FUNCTIONS, elementwise, is_symbolic, is_traced
from mixloom.expressions.lists import LIST_FUNCTIONS, OF_WHOLE_LISTS, is_pairwise
from mixloom.expressions.names import bound_by, called_name, free_names, look_up, unknown_name
from mixloom.expressions.selection import as_mask, compared, joined, selected
from mixloom.expressions.separation import Separation
from mixloom.expressions.syntax import is_sum, parse, summands
from mixloom.expressions.values import describe, field, packed, whole_number

_NUMBERS = (float, int, np.ndarray)
_OPERATORS = {ast.Mult: ("*", np.multiply), ast.Div: ("/", np.divide), ast.Pow: ("**", np.power)}


class Evaluator:
    """Unless `strict`, overflow and undefined results pass as inf and NaN."""

    def __init__(
        self,
        scope: Mapping[str, Any],
        *,
        strict: bool = True,
        functions: Callable[[str], Callable[..., Any]] = look_up,
    ) -> None:
        self._scope, self._strict, self._functions = scope, strict, functions

    def __call__(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=value):
                return value
            case ast.Name(id=name):
                return self._name(name)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return packed([self(item) for item in items])
            case ast.Dict(keys=keys, values=values):  # from a YAML mapping only
                return {self(key): self(v) for key, v in zip(keys, values, strict=True) if key}
            case ast.Compare(left=left, ops=signs_between, comparators=others):
                sides = [self(each) for each in (left, *others)]
                return reduce(partial(joined, "&"), map(compared, signs_between, sides, sides[1:]))
            case ast.UnaryOp(op=ast.Invert(), operand=operand):
                return ~as_mask("~", self(operand))
            case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() as operator, right=right):
                name = "&" if isinstance(operator, ast.BitAnd) else "|"
                return joined(name, self(left), self(right))
            case ast.UnaryOp(op=sign, operand=operand):
                value = self(operand)
                return value if isinstance(sign, ast.UAdd) else self._sum([-1.0], [value])
            case ast.BinOp() if is_sum(node):
                signs, terms = zip(*summands(node), strict=True)
                return self._sum(list(signs), [self(term) for term in terms])
            case ast.BinOp(left=left, op=operator, right=right):
                return self._product(operator, self(left), self(right))
            case ast.Attribute(value=owner, attr=name):
                return field(self(owner), name)
            case ast.Subscript(value=owner, slice=key):
                return self._item(self(owner), key)
            case ast.Call(func=ast.Attribute(value=owner, attr=name)):
                return self._query(self(owner), name, node)
            case ast.Call():
                return self._call(node)
        raise ExpressionError("a slice belongs in square brackets, after a list.")

    def _name(self, name: str) -> Any:
        if name in self._scope:
            return self._scope[name]
        if name in CONSTANTS:
            return CONSTANTS[name]
        raise unknown_name(name, self._scope)

    def _sum(self, signs: list[float], terms: list[Any]) -> Any:
        if any(map(_is_law, terms)) and not any(map(is_traced, terms)):
            symbols = ["+" if sign > 0 else "-" for sign in signs[1:]]
            if any(map(operators.is_several, terms)):
                return _simplest(self._in_pairs(symbols, terms) if symbols else -terms[0])
            if any(operators.rules_for_sums(symbol, ()) for symbol in set(symbols)):
                return self._in_pairs(symbols, terms)
            mentions.note(law := combine(signs, terms), filter(_is_law, terms), linear=True)
            return law
        if type(terms[0]) is int and len(terms) == 1:
            return -terms[0]
        is_kept = signs[0] > 0 and len(terms) > 1
        total = terms[0] if is_kept else self._arithmetic("-", np.multiply, signs[0], terms[0])
        for sign, term in zip(signs[1:], terms[1:], strict=True):
            name, operation = ("+", np.add) if sign > 0 else ("-", np.subtract)
            total = self._arithmetic(name, operation, total, term)
        return total

    def _in_pairs(self, symbols: list[str], terms: list[Any]) -> Any:
        """From left to right, as Python would, so that a plugin's rule sees each pair."""
        total = terms[0]
        for symbol, term in zip(symbols, terms[1:], strict=True):
            if _is_law(total) or _is_law(term):
                total = operators.apply(symbol, total, term)
            else:
                total = self._sum([1.0, 1.0 if symbol == "+" else -1.0], [total, term])
        return total

    def _product(self, operator: ast.operator, left: Any, right: Any) -> Any:
        name, operation = _OPERATORS[type(operator)]
        laws = [each for each in (left, right) if _is_law(each)]
        if not laws or is_traced(left) or is_traced(right):
            return self._arithmetic(name, operation, left, right)
        if operators.is_several(left) or operators.is_several(right):
            return _simplest(operators.apply(name, left, right))
        if len(laws) > 1 or name == "**" or (name == "/" and laws[0] is right):
            return operators.apply(name, left, right)
        factor = right if laws[0] is left else left
        factor = self._arithmetic(name, operation, 1.0, factor)
        mentions.note(law := combine([factor], laws), laws, linear=True)
        return law

    def _arithmetic(self, name: str, function: Callable[..., Any], *operands: Any) -> Any:
        return self._guarded(name, lambda: elementwise(name, function, *operands))

    def _guarded(self, name: str, compute: Callable[[], Any]) -> Any:
        if not self._strict:
            return compute()
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
                return compute()
        except FloatingPointError as error:
            overflow = "overflow" in str(error)
            problem = "too large for a float" if overflow else "undefined or infinite"
            raise ExpressionError(f"the result of {name} is {problem}.") from None

    def _item(self, owner: Any, key: ast.expr) -> Any:
        if isinstance(key, ast.Tuple):
            raise ExpressionError("write x[[0, 2]] for two items, or x[0][2] for one in a row.")
        if not isinstance(key, ast.Slice):
            return selected(owner, self(key))
        ends = (key.lower, key.upper, key.step)
        return selected(owner, slice(*(end and whole_number(self(end)) for end in ends)))

    def _query(self, law: Any, name: str, node: ast.Call) -> Any:
        if not (isinstance(law, Distribution | Components | Sketch) and hasattr(law, name)):
            hint = f" For a list, write {name}(x)." * (name in LIST_FUNCTIONS)
            raise ExpressionError(f"{describe(law)} is no law with a query {name}.{hint}")
        arguments = [self(argument) for argument in node.args]
        options = {str(each.arg): self(each.value) for each in node.keywords}
        kind = Distribution if isinstance(law, Sketch) else type(law)
        if wrong := misfit(getattr(kind, name), 1 + len(arguments), *options):
            raise ExpressionError(f"{name}: {wrong}")
        if name in QUERIES and not options and any(map(holds_symbols, [law, *arguments])):
            return queried(name, law, *arguments)
        if any(map(is_symbolic, [*arguments, *options.values()])):
            raise ExpressionError(f"{name} takes numbers, and not a law or a random name.")
        if name == "expect":
            if not (arguments and isinstance(arguments[0], str)):
                raise ExpressionError('expect takes a formula in x, in quotes: expect("x**2").')
            arguments[0] = Formula(arguments[0], ["x"], self._scope)
        answer = getattr(law, name)(*arguments, **options)
        if name in ("ppf", "isf") and self._strict and np.isnan(answer).any():
            raise ExpressionError(f"{name} takes probabilities, which lie between 0 and 1.")
        return np.array(answer) if isinstance(answer, tuple | list) else answer

    def _call(self, node: ast.Call) -> Any:
        name = called_name(node)
        function = self._functions(name)
        variables = bound_by(node, function)
        arguments = [self(argument) for argument in node.args[variables is not None :]]
        if variables is not None:
            arguments.insert(0, Formula.of(node.args[0], variables, self._scope))
        options = {
            each.arg: self._option(each, variables or []) for each in node.keywords if each.arg
        }
        if len(options) < len(node.keywords):
            raise ExpressionError(f"{name} got a keyword twice.")
        checks_itself = isinstance(function, Family)
        if not checks_itself and (wrong := misfit(function, len(arguments), *options)):
            raise ExpressionError(f"{name}: {wrong}")
        if name in FUNCTIONS or function is LIST_FUNCTIONS.get(name):
            return self._guarded(name, lambda: function(*arguments, **options))
        return function(*arguments, **options)

    def _option(self, keyword: ast.keyword, bound: list[str]) -> Any:
        """One bound name's value may depend on the others, and then stays a formula."""
        others = [name for name in bound if name != keyword.arg]
        if others and (named := [name for name in others if name in free_names(keyword.value)]):
            return Formula.of(keyword.value, named, self._scope)
        return self(keyword.value)


def _is_law(value: Any) -> bool:
    """Numbers are ruled out first, since testing for an abstract class's subclass is slow."""
    return not isinstance(value, _NUMBERS) and isinstance(value, Distribution | Components)


def _simplest(laws: Any) -> Any:
    """Members of a family stay so when they are shifted and scaled."""
    return as_batch(laws) or laws


@lru_cache(maxsize=1024)
def misfit(function: Callable[..., Any], positional: int, /, *named: str) -> str | None:
    """What is wrong with calling the function with these arguments, if anything is."""
    signature = inspect.signature(function)
    try:
        signature.bind(*range(positional), **dict.fromkeys(named))
    except TypeError as error:
        known = signature.parameters
        hints = [suggest(option, known) for option in named if option not in known]
        return f"{error}.{''.join(hints[:1])}"
    return None


_text_of = lru_cache(maxsize=1024)(ast.unparse)


@lru_cache(maxsize=1024)
def _calls_in(tree: ast.expr) -> list[ast.Call]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call) and called_name(node)]


@storable("formula")
class Formula:
    """An expression as a function of its `variables`, with the other names' values filled in."""

    def __init__(
        self, text: str | ast.expr, variables: list[str], scope: Mapping[str, Any]
    ) -> None:
        self.text, self.tree = (
            (text, parse(text)) if isinstance(text, str) else (_text_of(text), text)
        )
        self.variables = variables
        self._scope: dict[str, Any] = {}
        self.names = set(free_names(self.tree))
        for name in sorted(self.names - set(variables)):
            if name in scope:
                self._scope[name] = scope[name]
            elif name not in CONSTANTS:
                raise unknown_name(name, [*scope, *variables])
        # Looked up now, so that the formula outlives the registry that it was written under.
        calls = _calls_in(self.tree)
        self.functions = {called_name(call): look_up(called_name(call)) for call in calls}
        of_lists = (
            c for c in calls if self.functions[called_name(c)] is OF_WHOLE_LISTS.get(called_name(c))
        )
        self._merging = [
            called_name(call)
            for call in of_lists
            if set(variables) & set(free_names(call)) and not is_pairwise(call)
        ]

    @classmethod
    def of(cls, tree: ast.expr, variables: list[str], scope: Mapping[str, Any]) -> "Formula":
        try:
            return cls(tree, variables, scope)
        except RecursionError:
            raise ExpressionError("this sum is too long to depend on a latent name.") from None

    def with_functions(self, functions: Mapping[str, Callable[..., Any]]) -> "Formula":
        """The same formula, read with other meanings for some of its functions."""
        other = copy.copy(self)
        other.functions = {name: functions.get(name, own) for name, own in self.functions.items()}
        return other

    @property
    def fixed_values(self) -> dict[str, Any]:
        """Those of the names that are not its variables."""
        return dict(self._scope)

    def uses(self, name: str) -> bool:
        return name in self.names

    def __call__(self, *values: Any) -> Any:
        return self.evaluator(*values)(self.tree)

    def separated(self, latents: Mapping[str, Distribution]) -> Distribution | None:
        """Its compound over these latents, by `separation`; None if it does not come apart."""

        def average(node: ast.expr, names: list[str]) -> Any:
            if isinstance(node, ast.Name):
                return latents[node.id]
            part = Formula(node, names, self._scope)
            is_law = _is_law(part(*(latents[name].median() for name in names)))
            builder = look_up("compound" if is_law else "propagate")
            return builder(part, **{name: latents[name] for name in names})

        try:
            with holding_warnings() as held:
                found = Separation(self.tree, self.variables, average)
                law = found.tree and Evaluator(
                    self._scope | found.laws, strict=False, functions=self.functions.__getitem__
                )(found.tree)
        except MixloomError:  # the whole is then built as it was written, and says what is wrong
            return None
        return law if isinstance(law, Distribution) and not held else None

    def evaluator(self, *values: Any) -> Evaluator:
        # A variable that holds many cases at once would have them run together.
        if self._merging and not any(map(is_symbolic, values)):
            raise ExpressionError(f"{self._merging[0]} cannot take a name that is drawn at random.")
        scope = self._scope | dict(zip(self.variables, values, strict=True))
        return Evaluator(scope, strict=False, functions=self.functions.__getitem__)

    def __getstate__(self) -> dict[str, Any]:
        """The language's own functions go by name, and a plugin's families as they are."""
        known = FUNCTIONS | LIST_FUNCTIONS
        others = {
            name: each for name, each in self.functions.items() if each is not known.get(name)
        }
        return vars(self) | {"functions": dict.fromkeys(self.functions) | others}

    def __setstate__(self, state: dict[str, Any]) -> None:
        known = FUNCTIONS | LIST_FUNCTIONS
        functions = {name: each or known[name] for name, each in state["functions"].items()}
        vars(self).update(state, functions=functions)

    def _state(self) -> dict[str, Any]:
        return {"text": self.text, "variables": self.variables, "scope": self._scope}
