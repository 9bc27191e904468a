"""A formula as a graph, with its sums and products collected, and equal parts shared.

Each `Node` has a kind: "input", "sum", "product", "power", the name of an elementary function, one
of the `PIECEWISE` kinds, a "coordinate" of a vector, or a "call" of which nothing is known. A
constant is a sum without parts. Values, slopes, ranges and rounding errors are each found by one
walk from the inputs outwards.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, reduce
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions import elementary
from mixloom.distributions.functions.elementary import ELEMENTARY, Elementary
from mixloom.numerics.arrays import EPS, Array
from mixloom.numerics.work import CALL, charge

STEPS: dict[str, Callable[[Any], Any]] = {
    "floor": np.floor,
    "ceil": np.ceil,
    "sign": np.sign,
    "positive": lambda x: 1.0 * (x > 0),
    "zero": lambda x: 1.0 * (x == 0),
}
"""The functions that are constant between their jumps."""
PIECEWISE = {*STEPS, "abs", "minimum", "maximum", "where"}
ANYTHING = (-np.inf, np.inf)


class Node:
    """`numbers` are a sum's coefficients and then its constant, or a product's exponents."""

    def __init__(
        self, kind: str, parts: "tuple[Node, ...]" = (), numbers: tuple[Any, ...] = ()
    ) -> None:
        self.kind, self.parts, self.numbers = kind, parts, numbers
        self.inputs: Counter[Input] = Counter()
        """How often each occurs."""
        for part in parts:
            self.inputs.update(part.inputs)

    @property
    def function(self) -> Elementary | None:
        if self.kind == "power":
            return elementary.power(self.numbers[0])
        return ELEMENTARY.get(self.kind)

    def walk(self) -> "list[Node]":
        """Each node once, after its parts."""
        return self._in_order

    @cached_property
    def _in_order(self) -> "list[Node]":
        found: dict[Node, None] = {}
        pending = [self]
        while pending:
            if waiting := [part for part in pending[-1].parts if part not in found]:
                pending += reversed(waiting)
            else:
                found[pending.pop()] = None
        return list(found)

    def kinds(self) -> set[str]:
        return {node.kind for node in self.walk()}


class Input(Node):
    """A variable. It may stand for a `source`: a part that shares no input with the rest."""

    def __init__(
        self, name: str, law: Callable[[], Distribution], source: Node | None = None
    ) -> None:
        super().__init__("input")
        self.name, self._build, self.source = name, law, source
        self._law: Distribution | None = None
        self.inputs = Counter([self])

    @classmethod
    def unknown(cls) -> "Input":
        """A number that is not random, and so has no law."""
        return cls("a name", _no_law)

    @property
    def law(self) -> Distribution:
        if self._law is None:
            self._law = self._build()
        return self._law


def _no_law() -> Distribution:
    raise TypeError("this input is not random.")


_shared: WeakValueDictionary[Any, Node] = WeakValueDictionary()


def made(kind: str, parts: Iterable[Node], numbers: Iterable[Any] = ()) -> Node:
    """The one node that is made so; or its value, if no input enters it."""
    key = kind, tuple(parts), tuple(numbers)
    if kind != "sum" and not any(part.inputs for part in key[1]):
        values = [np.float64(part.numbers[0]) for part in key[1]]
        return constant(float(_applied(Node(*key), values)))
    return _shared.setdefault(key, Node(*key))


def constant(value: float) -> Node:
    return made("sum", (), (value,))


def summed(terms: Iterable[tuple[float, Node]], shift: float = 0.0) -> Node:
    weights: dict[Node, float] = {}
    for weight, node in terms:
        for inner, part in weighted_parts(node) if node.kind == "sum" else [(1.0, node)]:
            weights[part] = weights.get(part, 0.0) + weight * inner
        shift += weight * node.numbers[-1] if node.kind == "sum" else 0.0
    weights = {part: weight for part, weight in weights.items() if weight}
    if list(weights.values()) == [1] and not shift:
        return next(iter(weights))
    return made("sum", weights, (*weights.values(), shift))


def multiplied(factors: Iterable[tuple[float, Node]]) -> Node:
    """Each factor comes with a whole exponent."""
    exponents: dict[Node, float] = {}
    scale = np.float64(1.0)
    for exponent, node in factors:
        if not node.inputs or (node.kind == "sum" and node.numbers[1:] == (0,)):
            scale *= np.float64(node.numbers[0]) ** exponent
            if not node.inputs:
                continue
            node = node.parts[0]
        for inner, part in factors_of(node):
            exponents[part] = exponents.get(part, 0.0) + exponent * inner
    exponents = {part: exponent for part, exponent in exponents.items() if exponent}
    if list(exponents.values()) == [1]:
        return summed([(float(scale), next(iter(exponents)))])
    return summed([(float(scale), made("product", exponents, exponents.values()))])


def weighted_parts(node: Node) -> Iterator[tuple[float, Node]]:
    return zip(node.numbers, node.parts, strict=False)


def factors_of(node: Node) -> list[tuple[float, Node]]:
    return list(weighted_parts(node)) if node.kind == "product" else [(1.0, node)]


def rebuilt(node: Node, parts: list[Node]) -> Node:
    """The same operation on other parts."""
    pairs = zip(node.numbers, parts, strict=False)
    if node.kind == "sum":
        return summed(pairs, node.numbers[-1])
    if node.kind == "where" and not parts[0].inputs:
        return parts[1] if parts[0].numbers[0] else parts[2]
    return multiplied(pairs) if node.kind == "product" else made(node.kind, parts, node.numbers)


def substituted(root: Node, replacements: Mapping[Any, Node]) -> Node:
    new: dict[Node, Node] = {}
    for node in root.walk():
        if node in replacements or not node.parts:
            new[node] = replacements.get(node, node)
        else:
            new[node] = rebuilt(node, [new[part] for part in node.parts])
    return new[root]


def degree(root: Node, variables: Iterable[Node]) -> float:
    """As a polynomial in the variables; infinite if it is none."""
    degrees: dict[Node, float] = dict.fromkeys(variables, 1.0)
    for node in root.walk():
        inner = [degrees[part] for part in node.parts]
        if node.kind == "sum" or not any(inner):
            degrees.setdefault(node, max(inner, default=0.0))
        elif node.kind == "product":
            pairs = zip(node.numbers, inner, strict=True)
            degrees[node] = sum(k * each if k > 0 else np.inf for k, each in pairs if each)
        else:
            degrees[node] = np.inf
    return degrees[root]


def range_of(root: Node) -> tuple[float, float]:
    """Limits on its values, which may be wider than its support."""
    supports = {x: x.law.support() if x.law.dim == 1 else ANYTHING for x in root.inputs}
    return ranges_of(root, supports)[root]


def ranges_of(
    root: Node, given: Mapping[Input, tuple[float, float]]
) -> dict[Node, tuple[float, float]]:
    """Limits on every node from those on the inputs, by interval arithmetic."""
    ranges: dict[Node, Any] = {}
    for node in root.walk():
        inner = [ranges[part] for part in node.parts]
        found: Any
        if isinstance(node, Input):
            found = given[node]
        elif node.kind == "sum":
            terms = (np.sort(k * each) for k, each in zip(node.numbers, inner, strict=False))
            found = sum(terms, np.full(2, node.numbers[-1]))
        elif node.kind == "where":
            found = np.append(*inner[1:])
        elif node.kind in ("minimum", "maximum", *STEPS) and node.kind != "zero":
            found = _applied(node, inner)
        elif node.kind == "product":
            powers = map(_range_under, map(elementary.power, node.numbers), inner)
            found = reduce(_corner_products, powers)
        else:
            found = _range_under(node.function, inner[0]) if node.function else ANYTHING
        ranges[node] = np.array([np.min(found), np.max(found)])
    limits = {node: np.where(np.isnan(own), ANYTHING, own) + 0.0 for node, own in ranges.items()}
    return {node: (float(lower), float(upper)) for node, (lower, upper) in limits.items()}


def _corner_products(first: Array, second: Array) -> Array:
    products = np.outer(first, second)
    return np.where(np.isnan(products), 0.0, products)  # 0 times an infinite end


def _range_under(function: Elementary, ends: Array) -> Array:
    if function.period:
        return np.array(ANYTHING if function.name == "tan" else (-1.0, 1.0))
    lower, upper = np.clip(ends, *function.domain)
    turns = [way * each for each in function.turns for way in (1, -1) if lower < each < upper]
    points = np.array([lower + 0.0, -0.0 if upper == 0 else upper, *turns])
    values = function.forward(points[points >= function.domain[0]])
    return np.array([values.min(), values.max()])


def values_of(root: Node, given: Mapping[Any, Any]) -> dict[Node, Any]:
    """Of every node, from arrays for the inputs that broadcast together."""
    values: dict[Node, Any] = dict(given)
    for node in root.walk():
        if node not in values:
            values[node] = _applied(node, [values[part] for part in node.parts])
            charge(CALL / 4 + np.size(values[node]) * len(node.parts) / 4)
    return values


def evaluated(root: Node, given: Mapping[Any, Any]) -> Array:
    return np.asarray(values_of(root, given)[root], float)


def _applied(node: Node, values: list[Any]) -> Any:
    pairs = zip(node.numbers, values, strict=False)
    match node.kind:
        case "sum":
            terms = (value if weight == 1 else weight * value for weight, value in pairs)
            return reduce(np.add, [*terms, node.numbers[-1]])
        case "product":
            result = 1.0
            for exponent, value in pairs:
                power = value if abs(exponent) == 1 else value ** abs(exponent)
                result = result * power if exponent > 0 else result / power
            return result
        case "minimum" | "maximum" | "where":
            return getattr(np, node.kind)(*values)
        case "call":
            return node.numbers[0](*values)
        case "coordinate":
            return values[0][node.numbers[0]]
    return (node.function.forward if node.function else STEPS[node.kind])(values[0])


def slopes_of(
    root: Node, values: Mapping[Node, Any], variable: Input, add: Callable[[list[Any]], Any] = sum
) -> dict[Node, Any]:
    """Each node's derivative, by the chain rule, given the `values_of` all."""
    slopes: dict[Node, Any] = {}
    for node in root.walk():
        own, inner = [values[part] for part in node.parts], [slopes[part] for part in node.parts]
        if variable not in node.inputs or node.kind in STEPS:
            slopes[node] = 0.0
        elif node is variable:
            slopes[node] = 1.0
        elif node.kind == "sum":
            slopes[node] = add([k * slope for k, slope in zip(node.numbers, inner, strict=False)])
        elif node.kind == "product":
            moving = [k for k, part in enumerate(node.parts) if variable in part.inputs]
            slopes[node] = add([_partial_of_product(node, own, k) * inner[k] for k in moving])
        elif node.kind == "where":
            slopes[node] = np.where(own[0], *inner[1:])
        elif function := node.function:
            x = np.asarray(own[0], float)
            slopes[node] = function.direction(x) * np.exp(function.log_slope(x)) * inner[0]
        else:
            slopes[node] = np.where(values[node] == own[0], *inner)
    return slopes


def rounding_of(root: Node, values: Mapping[Node, Any]) -> Array:
    """A running bound on the absolute error of its value (Higham, 2002, section 3.3)."""
    errors: dict[Node, Any] = {}
    for node in root.walk():
        own, inner = [values[part] for part in node.parts], [errors[part] for part in node.parts]
        if node.kind == "sum":
            gains: Iterable[Any] = node.numbers
        elif node.kind == "product":
            gains = [_partial_of_product(node, own, k) for k in range(len(own))]
        elif function := node.function:
            gains = [np.exp(function.log_slope(np.asarray(own[0], float)))]
        else:  # it passes one of its parts on, or is a step
            gains = [1.0 * (each == values[node]) for each in own]
        passed_on = sum(np.abs(gain) * error for gain, error in zip(gains, inner, strict=False))
        errors[node] = passed_on + EPS * np.abs(values[node])
    return np.asarray(errors[root])


def noise_in_slope(root: Node, values: Mapping[Node, Any], variable: Input) -> Array:
    """The rounding of the slope's terms, which may all but cancel."""
    sizes = slopes_of(root, values, variable, lambda terms: sum(map(np.abs, terms)))
    return np.asarray(EPS * np.nan_to_num(np.abs(sizes[root]), posinf=0.0))


def _partial_of_product(node: Node, values: list[Any], k: int) -> Any:
    exponents = [exponent - (place == k) for place, exponent in enumerate(node.numbers)]
    return node.numbers[k] * _applied(Node("product", (), tuple(exponents)), values)
