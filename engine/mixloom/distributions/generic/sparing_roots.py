"""A few quantiles of a slow law with a density, from as few values of its tail as possible.

Towards a finite end, and far out in a heavy tail, a log tail is nearly a straight line in the log
of the distance. So the search walks outwards along that line, and closes in along it too.
"""

from functools import partial

import numpy as np

from mixloom.distributions.outline import Outline
from mixloom.numerics.arrays import EPS, TINY, Array, Function
from mixloom.numerics.roots import first_crossing
from mixloom.numerics.work import within

_FIRST_STEPS = np.array([0.0, 0.5, 1.0])  # in spreads from the centre, towards the tail
_MOST_STEPS = 60
_OVERSHOOT = 1.1  # so that a step usually passes the root
_LEAST_STRIDE, _FIRST_STRIDE = np.log(1.5), np.log(4)  # in the log of the distance
_WIDE = 3.0  # a bracket whose ends' distances differ by this factor is solved in their logarithm
_LEAP, _LEAP_WORK = 30, 3e7  # a factor of distance; a fifth of a query's budget
_LARGEST = np.finfo(float).max


def walked_grid(
    outline: Outline, rising: Function, side: int, least: float, most: float, has_atoms: bool
) -> tuple[Array, Array]:
    """Points that bracket the levels from `least` to `most` of the tail on this side."""
    room = abs(_end(outline, side) - outline.centre)
    grid = np.unique(outline.centre + side * _FIRST_STEPS * min(outline.spread, room / 2))
    if has_atoms and np.isfinite(outline.lower):  # the walk would only creep up on an atom there
        grid = np.union1d(grid, outline.lower)
    levels = np.fmax(rising(grid), -np.inf)
    for _ in range(_MOST_STEPS):
        goes_down = not levels[0] < least and grid[0] != outline.lower
        if not (way := -1 if goes_down else 1 if not levels[-1] >= most else 0):
            break
        last = slice(-2, None) if way > 0 else slice(1, None, -1)
        x = _next_point(outline, way, grid[last], levels[last], most if way > 0 else least)
        if x in grid:
            break
        x, level = _reached(outline, rising, grid[last][-1], x)
        place = grid.size if way > 0 else 0
        grid, levels = np.insert(grid, place, x), np.insert(levels, place, level)
    return grid, np.maximum.accumulate(levels)


def _reached(outline: Outline, rising: Function, start: float, x: float) -> tuple[float, Array]:
    """x and its level; or a nearer point, if a long leap has landed where values are too slow."""
    distances = np.array([start, x]) - outline.centre
    while abs(distances[1]) > _LEAP * max(abs(distances[0]), outline.spread):
        level, ran_out = within(_LEAP_WORK, partial(rising, np.array([x])))
        if level is not None and not ran_out:
            return x, np.fmax(level, -np.inf)
        distances[1] = (
            np.sign(distances[1])
            * np.sqrt(abs(distances[1]))
            * np.sqrt(max(abs(distances[0]), outline.spread))
        )
        x = outline.centre + distances[1]
    return x, np.fmax(rising(np.array([x])), -np.inf)


def _end(outline: Outline, side: int) -> float:
    return outline.upper if side > 0 else outline.lower


def _next_point(outline: Outline, way: int, x: Array, levels: Array, target: float) -> float:
    """`x` are the last two points, the outermost second."""
    end, centre, spread = _end(outline, way), outline.centre, outline.spread

    def stride(pivot: float, unit: float) -> float:
        """At most twice as far again as the walk has come, since the line may yet bend."""
        logs = np.log(np.abs(x - pivot) / unit)
        wanted = _OVERSHOOT * np.abs((target - levels[-1]) * np.ptp(logs) / np.ptp(levels))
        return float(
            np.clip(np.fmin(wanted, np.inf), _LEAST_STRIDE, max(_FIRST_STRIDE, 2 * abs(logs[-1])))
        )

    distance = way * (x[-1] - centre)
    further = distance * np.exp(stride(centre, spread)) if distance >= spread / 2 else spread
    plain, room = centre + way * further, way * (end - x[-1])
    if np.isinf(end) or way * (end - plain) > room / _WIDE:
        return float(np.clip(plain, -_LARGEST, _LARGEST))
    nearer = room * np.exp(-stride(end, abs(end - centre)))
    return float(end - way * max(nearer, TINY)) if room > 2 * TINY else end


def roots(
    outline: Outline, rising: Function, targets: Array, grid: Array, levels: Array, noise: float
) -> Array:
    """`noise` is how closely the levels can be met."""
    above = levels.searchsorted(targets)
    ends = grid[above - 1], grid[above]
    pivots = np.full(targets.size, np.nan)
    for pivot in (outline.centre, outline.lower, outline.upper):
        ratio = np.abs(np.log((ends[0] - pivot) / (ends[1] - pivot)))
        pivots[(ratio > np.log(_WIDE)) & (ratio < np.inf)] = pivot
    sign = np.sign(ends[0] - pivots)

    def to_x(rows: Array, u: Array) -> Array:
        return np.where(
            np.isnan(pivots[rows]), u, pivots[rows] + sign[rows] * np.exp(sign[rows] * u)
        )

    found = first_crossing(
        lambda rows, u: rising(to_x(rows, u)) - targets[rows],
        *(np.where(np.isnan(pivots), x, sign * np.log(np.abs(x - pivots))) for x in ends),
        values=(levels[above - 1] - targets, levels[above] - targets),
        ftol=noise + 2 * EPS * np.abs(targets),
    )
    return to_x(np.arange(targets.size), found)
