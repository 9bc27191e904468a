"""A few quantiles of a slow law with a density, from as few values of its tail as possible.

Towards a finite end, and far out in a heavy tail, a log tail is nearly a straight line in the log
of the distance. So the search walks outwards along that line, and closes in along it too. For a
tail of 1e-8 in a sum of heavy terms, that is two to eight times as quick as the plain search.

`rising` is logcdf or -logsf, as in `quantiles`. Its values are levels, and the wanted ones targets.
"""

from functools import partial

import numpy as np

from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.law import Law
from mixloom.numerics.arrays import EPS, LARGEST, TINY, Array, Function
from mixloom.numerics.roots import first_crossing
from mixloom.numerics.work import within

_FIRST_STEPS = np.array([0.0, 0.5, 1.0])  # in spreads from the centre, towards the tail
_MOST_STEPS = 60  # strides may triple, so far fewer cross all floats
_OVERSHOOT = 1.1  # so that a step usually passes the root
_LEAST_STRIDE = np.log(1.5)  # in the log of the distance, so that the walk cannot stall
_FIRST_STRIDE = np.log(4)  # the longest at first, while the line's slope is a guess
_WIDE = 3.0  # a bracket whose ends' distances differ by this factor is solved in their logarithm
_LEAST_SHARE = 1e-4  # of its pivot: a smaller root has lost four digits
_LEAP = 30  # a step by a larger factor of distance may land where values are very slow
_LEAP_WORK = 3e7  # so it gets only a fifth of a query's budget


def walked_grid(
    law: Law, rising: Function, side: int, least: float, most: float
) -> tuple[Array, Array]:
    """Points that bracket the levels from `least` to `most` of the tail on this side."""
    outline = law.outline
    room = abs(_end(outline, side) - outline.centre)
    grid = np.unique(outline.centre + side * _FIRST_STEPS * min(outline.spread, room / 2))
    if law.has_atoms and np.isfinite(outline.lower):  # the walk would only creep up on that atom
        grid = np.union1d(grid, outline.lower)
    levels = np.fmax(rising(grid), -np.inf)
    for _ in range(_MOST_STEPS):
        if not levels[0] < least and grid[0] != outline.lower:
            way, target, last_two = -1, least, slice(1, None, -1)
        elif not levels[-1] >= most:
            way, target, last_two = 1, most, slice(-2, None)
        else:
            break
        x = _next_point(outline, way, grid[last_two], levels[last_two], target)
        if x in grid:
            break
        x, level = _reached(outline, rising, grid[last_two][-1], x)
        place = 0 if way < 0 else grid.size
        grid, levels = np.insert(grid, place, x), np.insert(levels, place, level)
    return grid, np.maximum.accumulate(levels)


def _reached(outline: Outline, rising: Function, start: float, x: float) -> tuple[float, Array]:
    """x and its level; or a nearer point, if a long leap has landed where values are too slow."""
    so_far, offset = max(abs(start - outline.centre), outline.spread), x - outline.centre
    while abs(offset) > _LEAP * so_far:
        level, ran_out = within(_LEAP_WORK, partial(rising, np.array([x])))
        if level is not None and not ran_out:
            return x, np.fmax(level, -np.inf)
        offset = np.sign(offset) * np.sqrt(abs(offset)) * np.sqrt(so_far)  # half way, in logarithms
        x = outline.centre + offset
    return x, np.fmax(rising(np.array([x])), -np.inf)


def _end(outline: Outline, side: int) -> float:
    return outline.upper if side > 0 else outline.lower


def _next_point(outline: Outline, way: int, x: Array, levels: Array, target: float) -> float:
    """Where to look next, on the line through the last two points `x`, the outermost second."""
    end, centre, spread = _end(outline, way), outline.centre, outline.spread

    def stride(pivot: float, unit: float) -> float:
        """The step in log distance from the pivot. It is limited, since the line may yet bend."""
        logs = np.log(np.abs(x - pivot) / unit)
        wanted = _OVERSHOOT * np.abs((target - levels[-1]) * np.ptp(logs) / np.ptp(levels))
        longest = max(_FIRST_STRIDE, 2 * abs(logs[-1]))
        return float(np.clip(np.fmin(wanted, np.inf), _LEAST_STRIDE, longest))

    # The distance is measured from the centre, unless that step would come near to a finite end.
    distance = way * (x[-1] - centre)
    further = distance * np.exp(stride(centre, spread)) if distance >= spread / 2 else spread
    from_centre, room = centre + way * further, way * (end - x[-1])
    if np.isinf(end) or way * (end - from_centre) > room / _WIDE:
        return float(np.clip(from_centre, -LARGEST, LARGEST))
    nearer = room * np.exp(-stride(end, abs(end - centre)))
    return float(end - way * max(nearer, TINY)) if room > 2 * TINY else end


def roots(law: Law, rising: Function, targets: Array, grid: Array, levels: Array) -> Array:
    """Each target's root, in the cell of the grid that brackets it.

    A cell that is wide beside the centre or an end is searched in u, the log distance from that.
    """
    outline, above = law.outline, levels.searchsorted(targets)
    lower, upper = grid[above - 1], grid[above]
    pivots = np.full(targets.size, np.nan)
    for pivot in (outline.centre, outline.lower, outline.upper):
        log_ratio = np.abs(np.log((lower - pivot) / (upper - pivot)))
        pivots[(log_ratio > np.log(_WIDE)) & (log_ratio < np.inf)] = pivot
    brackets = np.array([lower, upper, levels[above - 1], levels[above]])
    x = _closed(law, rising, targets, brackets, pivots)
    # A root that is far nearer to 0 than its pivot is has lost its digits to that pivot.
    if (lost := np.abs(x) < _LEAST_SHARE * np.abs(pivots)).any():
        no_pivots = np.full(lost.sum(), np.nan)
        x[lost] = _closed(law, rising, targets[lost], brackets[:, lost], no_pivots)
    return x


def _closed(law: Law, rising: Function, targets: Array, brackets: Array, pivots: Array) -> Array:
    """The roots. Each column of `brackets` has two ends and their levels; a pivot may be NaN."""
    lower, upper, at_lower, at_upper = brackets
    is_plain, sign = np.isnan(pivots), np.sign(lower - pivots)

    def to_u(x: Array) -> Array:
        return np.where(is_plain, x, sign * np.log(np.abs(x - pivots)))

    def to_x(rows: Array, u: Array) -> Array:
        return np.where(is_plain[rows], u, pivots[rows] + sign[rows] * np.exp(sign[rows] * u))

    noise = law.table_tolerance / 10  # the levels cannot be met more closely
    u_at_roots = first_crossing(
        lambda rows, u: rising(to_x(rows, u)) - targets[rows],
        to_u(lower),
        to_u(upper),
        values=(at_lower - targets, at_upper - targets),
        ftol=noise + 2 * EPS * np.abs(targets),
    )
    return to_x(np.arange(targets.size), u_at_roots)
