"""One polynomial for each of many intervals, fitted and evaluated all at once.

A fit interpolates at Chebyshev points, a few more than its degree needs, and drops the last terms
of the series. For a smooth function those terms fall geometrically, so their sum is the error.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from mixloom.numerics.arrays import Array

SPARE = 3
"""Chebyshev coefficients computed beyond the degree. They estimate the error."""


class Fits(NamedTuple):
    """Each array has a column for each interval."""

    powers: Array
    """Coefficients, the constant first."""
    error: Array


def nodes(middle: Array, half: Array | float, degree: int) -> Array:
    """Where `interpolate` needs values: a column for each interval `middle` +- `half`."""
    return np.asarray(middle + half * _rule(degree).nodes)


def interpolate(values: Array, middle: Array, half: Array | float, degree: int) -> Fits:
    """Fit a function on each interval, from its values at the `nodes`. The variable is -1 to 1."""
    return interpolate_at(values, (nodes(middle, half, degree) - middle) / half, degree)


def interpolate_at(values: Array, places: Array, degree: int) -> Fits:
    """As `interpolate`, from values at `places`: the nodes on -1 to 1, but for rounding."""
    rule = _rule(degree)
    level = values[len(values) // 2]
    changes = values - level
    # Rounding has moved each node. Where f is steep, that would pass for roughness.
    moved = places - rule.nodes
    correction = (rule.to_slopes @ changes) * moved
    series = rule.to_series @ (changes - correction)
    second_order = np.abs(correction * moved).sum(axis=0) * len(values) ** 2
    powers = rule.to_powers @ series[:-SPARE]
    powers[0] += level
    return Fits(powers, np.abs(series[-SPARE:]).sum(axis=0) + second_order)


def cubics_through(values: Array) -> Fits:
    """Cubics through equally spaced values: one for each step with two values on either side.

    The variable is in steps from the middle of that step. The values may be complex.
    """
    before, left, right, after = values[:-3], values[1:-2], values[2:-1], values[3:]
    square = (before + after - left - right) / 4
    cube = (after - before) / 6 - (right - left) / 2
    powers = [(left + right) / 2 - square / 4, right - left - cube / 4, square, cube]
    # Lagrange's remainder, at its largest in the middle, is 3/128 of the fourth difference.
    return Fits(np.array(powers), np.abs(np.diff(values, 4)).max() * 3 / 128)


def evaluate(powers: Array, column: Array, u: Array, out: Array | None = None) -> Array:
    """Polynomial number `column[i]` at `u[i]`. A number out of range means the nearest end."""
    total = powers[-1].take(column, mode="clip", out=out)
    term = np.empty_like(total)
    for coefficients in powers[-2::-1]:
        total *= u
        total += coefficients.take(column, mode="clip", out=term)
    return np.asarray(total)


class _Rule(NamedTuple):
    """The nodes, and matrices: values to slopes, values to Chebyshev terms, and those to powers."""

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
