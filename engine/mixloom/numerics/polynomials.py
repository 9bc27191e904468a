"""One polynomial for each of many intervals, fitted and evaluated all at once."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from mixloom.numerics.arrays import Array, Function

SPARE = 3
"""Chebyshev coefficients computed beyond the degree. They estimate the error."""


class Fits(NamedTuple):
    """Each array has a column for each interval."""

    powers: Array
    """Coefficients, the constant first, in a variable that runs from -1 to 1."""
    error: Array
    values: Array


def interpolate(f: Function, middle: Array, half: Array | float, degree: int) -> Fits:
    """Fit f on each interval `middle` +- `half`, through its values at Chebyshev points."""
    rule = _rule(degree)
    x = middle + half * rule.nodes
    values = f(x.ravel()).reshape(x.shape)
    level = values[len(values) // 2]
    changes = values - level
    # Rounding has moved each node. Where f is steep, that would pass for roughness.
    moved = (x - middle) / half - rule.nodes
    correction = (rule.to_slopes @ changes) * moved
    series = rule.to_series @ (changes - correction)
    second_order = np.abs(correction * moved).sum(axis=0) * len(values) ** 2
    powers = rule.to_powers @ series[:-SPARE]
    powers[0] += level
    return Fits(powers, np.abs(series[-SPARE:]).sum(axis=0) + second_order, values)


def evaluate(powers: Array, column: Array, u: Array) -> Array:
    """Polynomial number `column[i]` at `u[i]`. A number out of range means the nearest end."""
    total = powers[-1].take(column, mode="clip")
    for coefficients in powers[-2::-1]:
        total *= u
        total += coefficients.take(column, mode="clip")
    return np.asarray(total)


class _Rule(NamedTuple):
    nodes: Array
    to_slopes: Array
    to_series: Array
    to_powers: Array


@cache
def _rule(degree: int) -> _Rule:
    order = degree + SPARE
    nodes = chebyshev.chebpts2(order + 1)
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, order))
    to_slopes = chebyshev.chebvander(nodes, order - 1) @ chebyshev.chebder(to_series)
    to_powers = np.zeros((degree + 1, degree + 1))
    for k in range(degree + 1):
        to_powers[: k + 1, k] = chebyshev.cheb2poly([0] * k + [1])
    return _Rule(nodes[:, None], to_slopes, to_series, to_powers)
