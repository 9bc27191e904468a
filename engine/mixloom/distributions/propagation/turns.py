"""Where a formula turns, jumps or has a pole, as one of its inputs moves.

Each part of the formula is watched along some points: whether it rises, and which piece of its
definition applies. Wherever two neighbouring points differ in that, bisection finds the place. So
a narrow bump is found through the wider parts that it is built from.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import STEPS, Input, Node
from mixloom.numerics.arrays import Array
from mixloom.numerics.roots import midpoint
from mixloom.numerics.simple_fractions import ROUNDING

_MOST_TURNS = 1000  # each is a branch, which every point of a query has to visit


def with_turns(
    formula: Node, variable: Input, x: Array, others: Mapping[Input, Array]
) -> tuple[Array, Array] | None:
    """The points and their states, with every change now between two neighbouring floats.

    The `others` are columns of values, which are all watched at once. None if it turns too often.
    """
    states = _states(formula, variable, x, others)
    while (before := changes(filled := _filled(states))).size <= _MOST_TURNS:
        middle = midpoint(x[before], x[before + 1])
        is_open = (middle > x[before]) & (middle < x[before + 1])
        if not is_open.any():
            return x, filled
        places, middle = before[is_open] + 1, middle[is_open]
        x = np.insert(x, places, middle)
        states = np.insert(states, places, _states(formula, variable, middle, others), axis=1)
    return None


def changes(states: Array) -> Array:
    """The places of the points after which some state changes."""
    return np.flatnonzero(np.diff(states, axis=1).any(axis=0))


def _states(formula: Node, variable: Input, x: Array, others: Mapping[Input, Array]) -> Array:
    """A row for each thing that is watched. The last is the formula's own direction.

    A slope that has underflowed, or has cancelled down to its rounding, has the direction NaN.
    """
    values = graph.values_of(formula, {**others, variable: x})
    slopes = graph.slopes_of(formula, values, variable, _sum_above_noise)
    rows = [np.isnan(values[formula]), reduce(np.logical_or, map(np.isinf, values.values()))]
    for node in formula.walk():
        if node.kind in STEPS:
            rows.append(np.nan_to_num(values[node]))
        elif node.kind in ("minimum", "maximum"):
            rows.append(values[node] == values[node.parts[0]])
        elif node.kind in ("sin", "cos", "tan"):
            rows.append(np.floor(np.nan_to_num(values[node.parts[0]]) / (np.pi / 2)))
        elif node.kind == "product":
            rows += [np.sign(values[part]) for part in node.parts]
        rows.append(np.where(slopes[node] == 0, np.nan, np.sign(slopes[node])))
    return np.array(np.broadcast_arrays(x, *rows)[1:], float).reshape(-1, x.size)


def _sum_above_noise(terms: list[Any]) -> Any:
    total = sum(terms)
    return np.where(np.abs(total) < ROUNDING * sum(map(np.abs, terms)), 0.0, total)


def _filled(states: Array) -> Array:
    """An unknown state counts as the last known one, or else as the first."""
    is_known = ~np.isnan(states)
    known = np.where(is_known, np.arange(states.shape[1]), is_known.argmax(axis=1)[:, None])
    last_known = np.maximum.accumulate(known, axis=1)
    return np.asarray(np.nan_to_num(np.take_along_axis(states, last_known, axis=1)))
