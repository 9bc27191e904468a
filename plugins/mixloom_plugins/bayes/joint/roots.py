"""All the places at which each of many functions meets its own target.

One scan brackets them all, and `first_crossing` closes in on each. Two things would hide a root
from the scan: a turn that reaches the target between two of its points, and a pole.
"""

from collections.abc import Callable

import numpy as np

from mixloom.kit import Array, first_crossing, zoom_maximum

TURNS_WITHIN = 20.0
"""In spreads. Further out, a scan is too coarse to follow a function's turns."""

_CLOSE = 3e-14  # to its target, relatively: a root needs to be no better
_FALSE_ROOT = 1e-3  # of its bracket's change: a larger residual is that of a pole or a jump
_PARABOLAS = 4  # close in on a smooth turn, in about half the time that zooming takes
_NARROWING = 10.0  # from each parabola to the next
_TIP_REACH = 4.0  # times the scan's second difference: a smooth turn goes no further
_ROUNDING = 1e-9  # of a value: a smaller step the wrong way is no pole

RowFunction = Callable[[Array, Array], Array]
"""From some rows, and a row of places for each, to the values there."""


def roots_along(
    f: RowFunction, scan: Array, targets: Array, spread: float | None
) -> tuple[Array, Array]:
    """The row and the place of each root.

    Without the `spread` of the scanned unknown, each function is taken to move steadily one way,
    except across its poles.
    """
    places = np.tile(scan, (targets.size, 1))
    values = f(np.arange(targets.size), places).copy()
    has_pole = np.zeros((targets.size, scan.size - 1), bool)
    if spread is None:
        changes = np.diff(values, axis=1)
        ways = np.sign(np.nansum(np.sign(changes), axis=1, keepdims=True))
        has_pole = ways * changes < -_ROUNDING * np.abs(values[:, 1:])
    else:
        places, values = _with_tips(f, places, values, targets, spread)
    before, after = (each - targets[:, None] for each in (values[:, :-1], values[:, 1:]))
    is_between = ((before < 0) & (after >= 0)) | ((before > 0) & (after <= 0))
    # Across a pole, a function takes just those values that do not lie between its ends.
    row, at = np.nonzero(is_between != has_pole)
    target, inverts = targets[row], has_pole[row, at]
    # A value that the function does not take in a bracket with a pole.
    missed = (values[row, at] + values[row, at + 1]) / 2

    def gaps(some: Array, found: Array) -> Array:
        """Where there is a pole, of reciprocals, which pass smoothly through it."""
        inverted = 1 / (found - missed[some]) - 1 / (target - missed)[some]
        return np.where(inverts[some], inverted, found - target[some])

    every = np.arange(row.size)
    signs = -np.sign(gaps(every, values[row, at]))

    def excess(some: Array, x: Array) -> Array:
        return np.asarray(signs[some] * gaps(some, f(row[some], x[:, None])[:, 0]))

    ends = signs * gaps(every, values[row, at]), signs * gaps(every, values[row, at + 1])
    sizes = np.abs(np.where(inverts, 1 / (target - missed), target))
    brackets = places[row, at], places[row, at + 1]
    roots = first_crossing(excess, *brackets, values=ends, ftol=_CLOSE * sizes)
    allowed = _FALSE_ROOT * np.fmin(ends[1] - ends[0], sizes - ends[0])
    is_true = np.abs(excess(every, roots)) <= allowed
    return row[is_true], roots[is_true]


def _with_tips(
    f: RowFunction, places: Array, values: Array, targets: Array, spread: float
) -> tuple[Array, Array]:
    """A turn that falls short of the target may hide two roots, so the scan moves to its tip."""
    scan, gaps, changes = places[0].copy(), values[:, 1:-1] - targets[:, None], np.diff(values)
    rises = np.sign(changes)
    turns = rises[:, :-1] * rises[:, 1:] < 0
    may_reach = np.abs(gaps) < _TIP_REACH * np.abs(np.diff(changes))
    may_reach |= np.roll(turns, 1, axis=1) | np.roll(turns, -1, axis=1)  # as beside a pole
    is_near = np.abs(scan[1:-1] - np.median(scan)) < TURNS_WITHIN * spread
    row, at = np.nonzero(turns & (rises[:, :-1] * gaps < 0) & may_reach & is_near)
    if not row.size:
        return places, values
    up = rises[row, at]
    tips, heights = _tips(lambda i, x: up[i, None] * f(row[i], x), scan[at], scan[at + 2])
    places[row, at + 1], values[row, at + 1] = tips, up * heights
    order = np.argsort(places, axis=1)
    return np.take_along_axis(places, order, axis=1), np.take_along_axis(values, order, axis=1)


def _tips(f: RowFunction, lower: Array, upper: Array) -> tuple[Array, Array]:
    """As `zoom_maximum`, which only those need that ever narrower parabolas do not settle."""
    rows, x, half = np.arange(lower.size), (lower + upper) / 2, (upper - lower) / 2
    for _ in range(_PARABOLAS):
        before, here, after = f(rows, x[:, None] + half[:, None] * np.array([-1, 0, 1])).T
        moves = (after - before) / (2 * (2 * here - before - after))
        x, half = (x + half * np.nan_to_num(moves)).clip(lower, upper), half / _NARROWING
    heights = f(rows, x[:, None])[:, 0]
    is_settled = (np.abs(moves) < _NARROWING**-2) & (2 * here > before + after)
    if (rest := np.flatnonzero(~is_settled)).size:
        x[rest], heights[rest] = zoom_maximum(
            lambda some, at: f(rest[some], at), lower[rest], upper[rest]
        )
    return x, heights
