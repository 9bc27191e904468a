"""Whether a formula is monotone in one input, whatever the others are.

Mostly its form proves that. Where parts pull in opposite ways, as in x/(x + y), it is searched for
a turn, in the places that its parts point to.

- A narrow bump or a step lies where some part passes 0, as x - 3 does in exp(-(x - 3)**2).
- The direction may differ from one value of the others to the next, as it does in x*y. But in
  (x - y)**2, a turn passes through between the two. So wherever a part behaves differently at two
  points of a grid, the way between is bisected.

An input's *levels* are points across its law. A *trait* is a part's direction, or a divisor's sign.
"""

import itertools

import numpy as np

from mixloom.distributions.graphs import analysis, graph
from mixloom.distributions.graphs.graph import Input, Node
from mixloom.distributions.propagation.solving import levels_of
from mixloom.numerics.arrays import Array
from mixloom.numerics.roots import first_crossing

_GRID = np.array([0, 13, 22, 28, 31, 33, 35, 41, 50, 64.0])  # among each other input's levels
_NO_TURN = 1e-13  # a step back of less than this share is no turn
_HALVINGS = 30  # a stretch that is narrower still has about the tolerance for its mass
_MOST_BISECTED = 200  # the further pairs of points repeat what these show
_SHARES = 2.0 ** np.arange(-40, 1)  # of the distance between two levels
_AROUND = np.concatenate([-_SHARES[::-1], _SHARES])


def is_monotone(node: Node, variable: Input, reach: float) -> bool:
    """Whether it is, while every input stays within `reach` in normal scores."""
    others = [each for each in node.inputs if each is not variable]
    levels = {each: levels_of(each.law, reach) for each in node.inputs}
    ranges = {each: (x.min(), x.max()) for each, x in levels.items()}
    if not np.isnan(analysis.direction(node, variable, ranges)):
        return True

    def values_at(places: Array) -> dict[Input, Array]:
        return {variable: levels[variable]} | {
            each: np.interp(place, np.arange(levels[each].size), levels[each])[:, None]
            for each, place in zip(others, places.T, strict=True)
        }

    def look(places: Array) -> tuple[bool, Array]:
        return _behaviour(node, variable, values_at(places), len(places))

    grid = np.array(list(itertools.product(_GRID, repeat=len(others))))
    holds, traits = look(grid)
    if not holds or _turns_beside_a_zero(node, variable, values_at(grid), len(grid)):
        return False
    # Bisect between neighbours on the grid that differ in some trait.
    trait, point = np.nonzero(traits[:, :-1] * traits[:, 1:] < 0)
    trait, point = (each[:: each.size // _MOST_BISECTED + 1] for each in (trait, point))
    first, second, at_first = grid[point], grid[point + 1], traits[trait, point]
    for _ in range(_HALVINGS if point.size else 0):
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
    rows = {part: np.broadcast_to(y, shape) for part, y in found.items() if variable in part.inputs}
    divisors = [
        rows[part]
        for inner in rows
        for exponent, part in graph.factors_of(inner)
        if exponent < 0 and part in rows
    ]
    traits = [y[:, -1] - y[:, 0] for y in rows.values()] + [y[:, 0] for y in divisors]
    has_pole = any(np.diff(y > 0).any() for y in divisors)  # it may fall between the levels
    return not (_turns(rows[node]) or has_pole), np.sign(traits)


def _turns_beside_a_zero(
    node: Node, variable: Input, given: dict[Input, Array], count: int
) -> bool:
    """Find where each part passes 0, and look at the formula ever closer to those places."""
    levels, found = given[variable], graph.values_of(node, given)
    parts = [part for part in found if variable in part.inputs]
    signs = np.sign([np.broadcast_to(found[part], (count, levels.size)) for part in parts])
    crossings = np.nonzero(signs[..., :-1] != signs[..., 1:])
    stride = crossings[0].size // (_MOST_BISECTED * len(parts)) + 1
    part, row, cell = (each[::stride] for each in crossings)
    if not part.size:
        return False
    way = np.sign(signs[part, row, cell + 1] - signs[part, row, cell])

    def values(which: Array, x: Array) -> dict[Node, Array]:
        fixed = {each: at[row[which]] for each, at in given.items() if each is not variable}
        return graph.values_of(node, fixed | {variable: x})

    def own_part(which: Array, x: Array) -> Array:
        at_x = values(which, x[:, None])
        every = np.hstack([at_x[each] for each in parts])
        return np.asarray(way[which] * every[np.arange(x.size), part[which]])

    zeros = first_crossing(own_part, levels[cell], levels[cell + 1])
    x = (zeros[:, None] + np.diff(levels)[cell, None] * _AROUND).clip(levels[0], levels[-1])
    beside = values(np.arange(part.size), x)[node]
    # Beside a zero of the whole formula, its rounding is that of the larger values around.
    return _turns(beside, np.abs(beside).max(axis=1, keepdims=True))


def _turns(rows: Array, sizes: Array | None = None) -> bool:
    """Whether some row both rises and falls, by more than the rounding of such `sizes`."""
    if sizes is None:
        sizes = np.minimum(np.abs(rows[:, 1:]), np.abs(rows[:, :-1]))
    steps, slack = np.diff(rows), _NO_TURN * sizes
    return bool(((steps > slack).any(axis=1) & (steps < -slack).any(axis=1)).any())
