"""Whether a formula is monotone in one input, whatever the others are.

It is tried on a grid of the others. The direction may differ from one point of that to the next,
as it does in x*y. But in (x - y)**2 or x/(x + y), a turn or a pole passes through between the two.
So wherever a part of the formula behaves differently at two points, the way between is bisected.
"""

import itertools

import numpy as np

from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import Input, Node
from mixloom.distributions.propagation.solving import levels_of
from mixloom.numerics.arrays import Array

_GRID = np.array([0, 13, 22, 28, 31, 33, 35, 41, 50, 64.0])  # among each other input's levels
_NO_TURN = 1e-13  # a step back of less than this share is no turn
_HALVINGS = 30  # a stretch that is narrower still has about the tolerance for its mass
_MOST_BISECTED = 200  # the further pairs of points repeat what these show


def is_monotone(node: Node, variable: Input, reach: float) -> bool:
    others = [each for each in node.inputs if each is not variable]
    levels = {each: levels_of(each.law, reach) for each in node.inputs}

    def look(places: Array) -> tuple[bool, Array]:
        given = {
            each: np.interp(own, np.arange(levels[each].size), levels[each])[:, None]
            for each, own in zip(others, places.T, strict=True)
        }
        return _behaviour(node, variable, given | {variable: levels[variable]}, len(places))

    grid = np.array(list(itertools.product(_GRID, repeat=len(others))))
    holds, traits = look(grid)
    trait, point = np.nonzero(traits[:, :-1] * traits[:, 1:] < 0)
    trait, point = (each[:: each.size // _MOST_BISECTED + 1] for each in (trait, point))
    first, second, at_first = grid[point], grid[point + 1], traits[trait, point]
    for _ in range(_HALVINGS if holds and point.size else 0):
        holds, traits = look(middle := (first + second) / 2)
        if not holds:
            break
        is_same = (traits[trait, np.arange(trait.size)] == at_first)[:, None]
        first, second = np.where(is_same, middle, first), np.where(is_same, second, middle)
    return holds


def _behaviour(
    node: Node, variable: Input, given: dict[Input, Array], count: int
) -> tuple[bool, Array]:
    """Whether it is monotone on every row; and its parts' directions and its divisors' signs."""
    found = graph.values_of(node, given)
    shape = count, given[variable].size
    rows = {
        part: np.broadcast_to(own, shape) for part, own in found.items() if variable in part.inputs
    }
    divisors = [
        rows[part]
        for inner in rows
        for exponent, part in graph.factors_of(inner)
        if exponent < 0 and part in rows
    ]
    traits = [own[:, -1] - own[:, 0] for own in rows.values()] + [own[:, 0] for own in divisors]
    sizes = np.abs(rows[node])
    steps, slack = np.diff(rows[node]), _NO_TURN * np.minimum(sizes[:, 1:], sizes[:, :-1])
    turns = ((steps > slack).any(axis=1) & (steps < -slack).any(axis=1)).any()
    has_pole = any(np.diff(own > 0).any() for own in divisors)  # it may fall between the levels
    return not (turns or has_pole), np.sign(traits)
