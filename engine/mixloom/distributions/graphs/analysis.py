"""What the form of a formula proves about it. Values at a few points could prove none of this.

Each function works from the inputs outwards, and gives up at the first step that it cannot follow.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import Input, Node, constant, made, multiplied, summed

Ranges = Mapping[Input, tuple[float, float]]
"""The least and the greatest value of each input."""

# The ways in which one number can move with another. They multiply as the chain rule needs.
_STILL, _RISING, _FALLING, _EITHER_WAY = 0.0, 1.0, -1.0, np.inf
_RISING_IN_EACH_PART = {"minimum", "maximum", "floor", "ceil", "sign", "positive"}
_ZERO, _ONE = constant(0.0), constant(1.0)


class PowerForm(NamedTuple):
    """offset + slope * variable**power, where neither node depends on the variable."""

    offset: Node
    slope: Node
    power: float


def power_form(root: Node, variable: Input, *, is_positive: bool) -> PowerForm | None:
    """A root is followed only if the variable `is_positive`, since sqrt(t**2) is not always t."""
    forms: dict[Node, PowerForm | None] = {variable: PowerForm(_ZERO, _ONE, 1.0)}
    for node in root.walk():
        if variable not in node.inputs or node is variable:
            continue
        moving = [(k, forms[part]) for k, part in _weighted(node) if variable in part.inputs]
        known = [(k, form) for k, form in moving if form is not None]
        fixed = [(k, part) for k, part in _weighted(node) if variable not in part.inputs]
        if len(known) < len(moving):
            forms[node] = None
        elif node.kind == "sum":
            forms[node] = _of_a_sum(known, summed(fixed, node.numbers[-1]))
        elif node.kind == "product":
            forms[node] = _of_a_product(known, multiplied(fixed))
        elif node.kind in ("power", "sqrt") and is_positive and known[0][1].offset is _ZERO:
            [(_, inner)], exponent = known, node.numbers[0] if node.numbers else 0.5
            slope = made("power", [inner.slope], [exponent])
            forms[node] = PowerForm(_ZERO, slope, inner.power * exponent)
        else:
            forms[node] = None
    return forms.get(root)


def _weighted(node: Node) -> list[tuple[float, Node]]:
    """Its parts, with a sum's coefficients or a product's exponents."""
    if node.kind in ("sum", "product"):
        return list(graph.weighted_parts(node))
    return [(1.0, part) for part in node.parts]


def _of_a_sum(terms: list[tuple[float, PowerForm]], rest: Node) -> PowerForm | None:
    if len(powers := {form.power for _, form in terms}) > 1:
        return None
    offset = summed([(1.0, rest), *((k, form.offset) for k, form in terms)])
    return PowerForm(offset, summed((k, form.slope) for k, form in terms), powers.pop())


def _of_a_product(factors: list[tuple[float, PowerForm]], rest: Node) -> PowerForm | None:
    slope = multiplied([(1, rest), *((k, form.slope) for k, form in factors)])
    power = sum(k * form.power for k, form in factors)
    if all(form.offset is _ZERO for _, form in factors):
        return PowerForm(_ZERO, slope, power)
    [(exponent, form), *others] = factors
    if others or exponent != 1:
        return None
    return PowerForm(multiplied([(1, rest), (1, form.offset)]), slope, power)


@np.errstate(all="ignore")
def direction(root: Node, variable: Input, ranges: Ranges) -> float:
    """1 if it surely never falls as the variable rises, -1 if it never rises, and 0 if it stays.

    It is infinite if the other inputs decide which of these holds, and NaN if there is no proof.
    """
    limits = graph.ranges_of(root, ranges)
    ways: dict[Node, float] = {variable: _RISING}
    for node in root.walk():
        if variable not in node.inputs:
            ways[node] = _STILL
        elif node is not variable:
            moving = [(k, ways[part]) for k, part in enumerate(node.parts) if ways[part]]
            ways[node] = _combined([_way_through(node, k, limits) * way for k, way in moving])
    return ways[root]


def _combined(ways: list[float]) -> float:
    """Of several effects at once. NaN stands for no proof."""
    if len(ways) == 1:
        return _EITHER_WAY if np.isinf(ways[0]) else ways[0]
    return ways[0] if np.isfinite(ways[0]) and len(set(ways)) == 1 else np.nan


def _way_through(node: Node, k: int, limits: Mapping[Node, tuple[float, float]]) -> float:
    """How a node moves when its part k rises."""
    lower, upper = limits[node.parts[k]]
    if node.kind == "sum":
        return float(np.sign(node.numbers[k]))
    if node.kind == "product":
        signs = [_sign(*limits[part]) for part in node.parts]
        if np.isinf(signs[k]) and not (node.numbers[k] > 0 and node.numbers[k] % 2):
            return np.nan  # it turns at 0, or has a pole there
        # The signs in the partial derivative, where part k has one power fewer.
        exponents = (exponent - (place == k) for place, exponent in enumerate(node.numbers))
        odd = [sign for sign, exponent in zip(signs, exponents, strict=True) if exponent % 2]
        return float(np.sign(node.numbers[k]) * np.prod(odd))
    if node.kind in _RISING_IN_EACH_PART:
        return _RISING
    if (function := node.function) is None or function.period:
        return np.nan
    if any(lower < turn < upper for turn in function.turns):
        return np.nan
    inside = np.clip(np.mean(function.turns or 1.0) + np.array([-1.0, 1.0]), lower, upper)
    return float(np.sign(function.direction(inside).sum()) or np.nan)


def _sign(lower: float, upper: float) -> float:
    return _RISING if lower >= 0 else _FALLING if upper <= 0 else _EITHER_WAY
