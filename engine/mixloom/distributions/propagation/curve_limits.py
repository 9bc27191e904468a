"""The values at the ends of a curve's branches, clear of overflow and rounding."""

import itertools

import numpy as np

from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import Input, Node
from mixloom.numerics.arrays import Array, Function
from mixloom.numerics.power_laws import limit_of
from mixloom.numerics.simple_fractions import ROUNDING, tidied

_NOISY = 1e-10  # rounding, as a share of the value, where it has begun to show
_LOST = 1e-3  # and where it has won
_NEAR_OVERFLOW = 1e30  # a part that overflows at the next point is at least this large
_FEWEST_POINTS = 20  # if fewer are sound, the formula is rough everywhere and no points are better
_FURTHER_IN = np.array([16.0, 4.0])  # times the distance from the end
_STILL_MOVING = 1e-8  # a smaller relative change may be rounding
_UNDIMINISHED = 0.99  # changes that keep this share of their size add up to infinity
_NEARLY_ALL = 0.1  # a limit below this share of the last value is 0


def within_floats(node: Node, variable: Input, x: Array, typical: float) -> Array:
    """Without the outer points at which a part overflows, or the whole is lost in rounding."""
    values = graph.values_of(node, {variable: x})
    largest = np.fmax.reduce(np.abs(np.broadcast_arrays(*values.values())))
    noise = graph.rounding_of(node, values) / np.fmax(np.abs(values[node]), typical)
    sound = np.flatnonzero(np.isfinite(largest) & ~(noise > _NOISY))
    if sound.size < _FEWEST_POINTS:
        return x
    (first, last), is_lost = sound[[0, -1]], noise > _LOST
    # An infinity that comes all at once is a division by 0, and the user should hear of it.
    first = first if largest[first] > _NEAR_OVERFLOW or is_lost[:first].any() else 0
    last = last if largest[last] > _NEAR_OVERFLOW or is_lost[last:].any() else x.size
    return x[first : last + 1]


def limit_at(curve: Function, end: float, outermost: float, centre: float) -> float:
    """At an end of the law. The curve's value there may be undefined, or lie across a jump."""
    origin, way = (end, 1) if np.isfinite(end) else (centre, -1)
    y = curve(np.append(origin + (outermost - origin) * _FURTHER_IN**way, [outermost, end]))
    (rise, leap), size = np.diff(y)[-2:], abs(y[-2])
    is_on_its_way = np.sign(leap) * rise > _STILL_MOVING * min(abs(leap), size)
    if is_on_its_way or abs(leap) <= ROUNDING * size:
        return float(y[-1])
    return _continued(*y[:-1])


def _continued(first: float, second: float, last: float) -> float:
    """The limit of a sequence whose changes are geometric, by Aitken's method."""
    change = last - second
    ratio = change / (second - first)
    if not (abs(change) > _STILL_MOVING * abs(last) and ratio > 0):
        return float(tidied(np.array([last]))[0])
    if ratio > _UNDIMINISHED:
        return float(np.sign(change) * np.inf)
    limit = limit_of(last, change, ratio)
    return float(limit) if abs(limit) > _NEARLY_ALL * abs(last) else 0.0


def joined_up(y: Array, cuts: Array, sizes: Array, typical: float) -> Array:
    """With one value for all ends of branches that differ by rounding alone.

    Otherwise a round value could fall between two branches, and two poles of the density that lie
    a float apart would enclose a false mass. `sizes` say how far rounding in x moves each y.
    """
    y, ends = y.copy(), np.unique([0, y.size - 1, *cuts, *(cuts + 1)])
    y[ends[1:-1]] = tidied(y[ends[1:-1]], sizes[ends[1:-1]])
    meeting = cuts[np.abs(y[cuts + 1] - y[cuts]) <= ROUNDING * typical]
    for run in np.split(meeting, np.flatnonzero(np.diff(meeting) > 1) + 1) if meeting.size else ():
        own = y[run[0] : run[-1] + 2]
        own[:] = own[np.abs(own).argmin()]
    for lower, higher in itertools.pairwise(ends[np.argsort(y[ends])]):
        if y[higher] - y[lower] < ROUNDING * min(abs(y[lower]), abs(y[higher])):
            y[higher] = y[lower]
    return y
