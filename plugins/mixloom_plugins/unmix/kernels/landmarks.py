"""Values of t that a grid must have, but that halving its cells would find slowly or never.

The *kernel* is an observation's law given its true value t, and a *row* is one observation. The
landmarks are where a row's likelihood jumps, bends, or has a narrow peak. All three happen as an
*edge* (an end or a kink) or a peak of that law passes the observed value, which is a root in t.
"""

import math

import numpy as np

from mixloom.kit import EPS, Array, first_crossing, zoom_maximum
from mixloom_plugins.unmix.kernels.kinds import Written

_BESIDE_AN_EDGE = 64 * EPS  # rounding may move a jump by this share of the numbers involved
_LEAST_JUMP = 0.01  # of a log-likelihood; across so few floats, no smooth one changes as much
_FURTHER = 1e4  # a likelihood that is much higher so many times as far from an edge does not jump

_CORNER_ROWS = 5  # these are examined for a corner at their peak that the law has not declared
_CORNER_STEP = 1e-3  # of a cell: near enough for a smooth peak to be a parabola
_SMOOTH_FALL = 30  # ten times as far, a smooth peak has fallen 100 times as much; a corner 10 times
_NOISE = 1e-7  # in a log-likelihood, at worst; a smaller fall says nothing


def crossings(kernel: Written, nodes: Array, *, of_peaks: bool = False) -> tuple[Array, Array]:
    """Each t at which an edge of its law, or else a peak, meets a value; and that value's row.

    They are sought in the cells between the nodes.
    """
    likelihood, count = kernel.rows(), len(kernel)
    gaps_at = likelihood.gaps_to_peaks if of_peaks else likelihood.gaps_to_edges

    def gaps(t: Array, rows: Array) -> Array:
        return gaps_at([t, *kernel.columns[:, rows]], rows)

    every = gaps(nodes.repeat(count), np.tile(np.arange(count), nodes.size))
    every = every.reshape(nodes.size, count, every.shape[1])
    before, after = every[:-1], every[1:]
    cells, rows, edges = np.nonzero((before < 0) & (after >= 0) | (before > 0) & (after <= 0))
    signs = -np.sign(every[cells, rows, edges])

    def passed(which: Array, t: Array) -> Array:
        return np.asarray(signs[which] * gaps(t, rows[which])[np.arange(which.size), edges[which]])

    return first_crossing(passed, nodes[cells], nodes[cells + 1]) if rows.size else signs, rows


def jumps_and_corners(kernel: Written, nodes: Array) -> tuple[Array, Array]:
    """The floats on both sides of each place where a likelihood jumps; and where one bends."""
    t, rows = crossings(kernel, nodes)
    crossed = kernel.take(rows)
    reach = _BESIDE_AN_EDGE * (np.abs(t) + np.abs(kernel.data[0, rows]))
    sides = np.array([t - reach, t + reach]).clip(*kernel.limits)
    before, after = crossed.logs(sides)
    further = crossed.logs(t + _FURTHER * (sides - t))
    dies_away = np.maximum(before, after) < further.max(axis=0) - 1
    is_jump = (np.abs(after - before) > _LEAST_JUMP) & ~dies_away

    def has_jumped(at: Array, t: Array) -> Array:
        [logs] = crossed.take(at).logs(t[None])
        return np.where(np.isclose(logs, before[at], 0, _LEAST_JUMP), -1.0, 1.0)

    at = np.flatnonzero(is_jump)
    jumps = first_crossing(lambda k, t: has_jumped(at[k], t), *sides[:, at]) if at.size else t[at]
    return np.concatenate([np.nextafter(jumps, -np.inf), jumps]), t[~is_jump]


def undeclared_corners(kernel: Written, nodes: Array, places: Array) -> Array:
    """Every row's peak, if some have a corner there, as a plugin's density may.

    `places` has each row's likeliest node.
    """

    def peaks(rows: Array) -> tuple[Array, Array]:
        at = np.searchsorted(nodes, places[rows])
        lower, upper = nodes.take([at - 1, at + 1], mode="clip")
        chosen = kernel.take(rows)
        return zoom_maximum(lambda _, t: chosen.logs(t.T).T, lower, upper)[0], upper - lower

    rows = np.flatnonzero(kernel.by_density)
    if kernel.is_whole or not rows.size:
        return np.empty(0)
    stride = math.ceil(rows.size / _CORNER_ROWS)
    examined = rows[::stride]
    t, widths = peaks(examined)
    around = t + _CORNER_STEP * widths * np.c_[[-10, -1, 0, 1, 10]]
    far_left, left, top, right, far_right = kernel.take(examined).logs(around)
    near, far = 2 * top - left - right, 2 * top - far_left - far_right
    return peaks(rows)[0] if ((far < _SMOOTH_FALL * near) & (near > _NOISE)).any() else np.empty(0)
