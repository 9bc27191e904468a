"""Values of t that lie close enough together to show the shape of every row's likelihood.

1. Start from powers of ten over the whole range of t, and from wherever a likelihood jumps.
2. Halve each cell across which some row's likelihood changes much, or which could hide a peak.
   Then add any peak that is known from the kernel's parts and is still unseen, and go on.
   As in DIRECT's bins, the cells end up even in a distance between laws, here Hellinger's.
3. Leave out the two ends, where every likelihood only falls away. No node can lie there.
4. Add the corners of the likelihoods, at which their sum may peak.
"""

from typing import NamedTuple

import numpy as np

from mixloom.kit import EPS, Array, LimitError, ModelError, blocks, first_crossing, zoom_maximum
from mixloom_plugins.unmix.kernels import (
    CELLS_AT_ONCE,
    FARTHEST,
    NEAREST,
    Kernel,
    Location,
    Named,
    OfVectors,
    Written,
)

_POWERS = 10.0 ** np.array([0, 1, 2, 4, 6, 9, 12, 16, 24, 50, 100, 150])
_SCAFFOLD = np.unique([0, *_POWERS, *-_POWERS, *(1 / _POWERS), *(-1 / _POWERS)])
_OUTWARD = np.union1d(_POWERS, 10.0 ** np.arange(16))
_SETTLED = 1e-4  # a log-likelihood that changes less over a power of ten is near its limit
_DEAD = 50.0  # so far below its highest, a log-likelihood has died away
_DEAD_STRETCH = 1e4  # if all stay so over this many times the distance, none is taken to return

_LARGEST_CHANGE = 0.15  # of the root of a relative likelihood: a third of a normal's sd at most
_LARGEST_HIDDEN = 0.25  # by which a log-likelihood may be higher inside a cell than at its ends
_IRRELEVANT = 12.0  # a peak this far below a row's highest, in logs, may stay hidden
_LIKE_ZERO = 0.01  # a t that changes no root of a likelihood by more, from t = 0, is left out
_LARGEST_RATIO = 4.0  # of a cell's ends; a slow approach to a limit can hide a peak in a wider one
_FLAT = 1e-13  # a smaller change in a relative likelihood is rounding
_TAIL_REACH = 1e10  # times the bulk's size: an average out to there has reached its limit
_JUMP_FLOATS = 8  # a cell so few floats wide has no slope
_BESIDE_AN_EDGE = 64 * EPS  # rounding may move a jump by this share of the numbers involved
_FURTHER = 1e4  # a likelihood that is much higher so many times as far from an edge does not jump
_FIRST_ROWS = 64  # most halving is done on so few, which are spread over the sample

_MOST_CELLS = 3 * 10**8  # nodes times rows: ten seconds for each pass over them
_MOST_QUICK_CELLS = 3 * 10**9  # the same, for a named kernel's formula
_STEPS_PER_SD, _NORMAL_STEPS = 3, np.arange(-9, 10)

_CORNER_ROWS = 5  # these are examined for a corner at their peak that the law has not declared
_CORNER_STEP = 1e-3  # of a cell
_SMOOTH_FALL = 30  # ten times as far, a smooth peak has fallen 100 times as much; a corner 10 times
_NOISE = 1e-7  # in a log-likelihood, at worst
_SPIKE = 1 / (64 * EPS)  # a density above this over |x| is narrower than a few floats


class Grid(NamedTuple):
    nodes: Array
    tops: Array
    """For each row, about the largest log-likelihood."""
    places: Array
    """For each row, the t that gives it."""

    def take(self, rows: Array | slice) -> "Grid":
        return Grid(self.nodes, self.tops[rows], self.places[rows])


def reach_of(kernel: Kernel, side: int) -> float:
    """Go outward from 0, until each row's likelihood has long died away, or has met its limit.

    It has met that if its changes have dwindled, and then grow again by rounding.
    """
    tops, before = np.full((2, len(kernel)), -np.inf)
    has_moved, last_alive, dwindled = np.zeros(len(kernel), bool), np.inf, np.inf
    steps = [t for t in (side * _OUTWARD).tolist() if kernel.limits[0] <= t <= kernel.limits[1]]
    for k, t in enumerate(steps):
        [logs] = kernel.logs(np.array([[t]]), tops)
        tops, changes, before = np.maximum(tops, logs), np.abs(logs - before), logs
        has_moved |= np.isfinite(changes) & (changes > _SETTLED)
        if not (is_alive := logs >= tops - _DEAD).any():
            if abs(t) >= _DEAD_STRETCH * last_alive:
                return float(t)
            continue
        last_alive, change = abs(t), changes[is_alive].max()
        if dwindled < change < _SETTLED:
            return float(steps[k - 1])
        dwindled = change if has_moved[is_alive].all() and change < _SETTLED else np.inf
    return side * FARTHEST


def on_nodes(kernel: Kernel, nodes: Array) -> Grid:
    """With just these nodes."""
    tops, places = np.empty((2, len(kernel)))
    for rows in blocks(len(kernel), CELLS_AT_ONCE // nodes.size):
        logs = kernel.take(rows).logs(nodes[:, None])
        tops[rows], places[rows] = logs.max(axis=0), nodes[logs.argmax(axis=0)]
    return Grid(nodes, tops, places)


def resolved(kernel: Kernel, seeds: Array | None = None, *, with_tails: bool = False) -> Grid:
    """`seeds` are values of t to begin with. The tails are needed for integrals over t."""
    if isinstance(kernel, Location) or (isinstance(kernel, Named) and not with_tails):
        return _around_each_value(kernel)
    first_rows = slice(None, None, -(-len(kernel) // _FIRST_ROWS))
    nodes, jumps, corners = _scaffold(some := kernel.take(first_rows)), np.empty(0), np.empty(0)
    if isinstance(kernel, Written):
        jumps, corners = _edges(kernel, kernel.take(first_rows), nodes)
    nodes = np.unique(np.concatenate([nodes, jumps, [] if seeds is None else seeds]))
    _check_size(nodes.size + corners.size, kernel)
    nodes, _ = _halved(some, nodes)
    tops, places = np.empty((2, len(kernel)))
    ends: list[float] = []
    done = 0
    while done < len(kernel):
        _check_size(nodes.size, kernel)
        rows = slice(done, done := done + max(CELLS_AT_ONCE // nodes.size, _FIRST_ROWS))
        nodes, logs = _halved(kernel.take(rows), nodes)
        tops[rows], places[rows] = logs.max(axis=0), nodes[logs.argmax(axis=0)]
        ends += _outermost_peaks(nodes, np.exp(logs - tops[rows]))
    if not np.isfinite(tops).all():  # `check_bounded` says why
        return Grid(nodes, tops, places)
    if isinstance(kernel, Written) and not corners.size:
        corners = _undeclared_corners(kernel, Grid(nodes, tops, places))
        _check_size(nodes.size + corners.size, kernel)
    if not ends:
        raise ModelError("the kernel's free name makes no difference to these observations.")
    bulk = nodes[(nodes >= min(ends)) & (nodes <= max(ends))]
    sizes = np.abs(np.append(bulk, [] if seeds is None else seeds))
    reach = _TAIL_REACH * sizes.max()
    nodes = np.unique(nodes.clip(-reach, reach)) if with_tails else bulk
    nodes = _without_wide_cells(kernel, nodes, sizes[sizes > 0].min() / _TAIL_REACH)
    corners = corners[(corners > nodes[0]) & (corners < nodes[-1])]
    nodes = np.union1d(nodes, corners)
    return Grid(nodes, tops, places.clip(nodes[0], nodes[-1]))


def ceilings(t: Array, values: Array) -> Array:
    """How high a concave function can be in each cell, by the line through the cell on its left;
    and by the line through the cell on its right. `values` has a row for each t.

    It is infinite where that cell is missing, or so narrow that it can only hold a jump.
    """
    widths = np.diff(t).reshape(-1, *[1] * (values.ndim - 1))
    slopes = np.diff(values, axis=0) / widths
    slopes[np.diff(t) <= _JUMP_FLOATS * np.spacing(np.abs(t[1:]))] = np.nan
    from_left, from_right = found = np.full((2, *slopes.shape), np.inf)
    from_left[1:] = values[1:-1] + slopes[:-1] * widths[1:]
    from_right[:-1] = values[1:-1] - slopes[1:] * widths[:-1]
    return np.where(np.isnan(found), np.inf, found)


def check_possible(rows: Kernel, tops: Array) -> None:
    if (is_impossible := tops == -np.inf).any():
        row = int(is_impossible.argmax())
        raise ModelError(f"at no node can the kernel give {rows.data[0, row]:g} (row {row + 1}).")


def check_bounded(kernel: Kernel, grid: Grid, back: Array) -> None:
    """That each row has a likelihood, and a largest one. `back` finds the user's rows."""
    check_possible(kernel.take(back), grid.tops[back])
    if not isinstance(kernel, Written | OfVectors):
        return
    x = kernel.data[0]
    sizes = np.abs(x)
    sizes = np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))
    if isinstance(kernel, Written):
        is_spike = kernel.by_density & (grid.tops > np.log(_SPIKE / sizes))
    else:
        is_spike = grid.tops > len(kernel.data) * np.log(_SPIKE / np.abs(kernel.data).max())
    if (is_spike := is_spike[back]).any():
        row = int(is_spike.argmax())
        raise ModelError(
            f"the likelihood has no maximum: the density of {x[back[row]]:g} (row {row + 1}) grows "
            f"without bound as the true value nears {round(grid.places[back[row]], 12):g}. Give "
            "the nodes as `rgrid`, or give rounded values as intervals, with `upper`."
        )


def too_precise() -> LimitError:
    return LimitError(
        "the fit would need too many nodes, as the observations are so precise, or so many with a "
        "kernel that jumps or bends. Give the nodes as `rgrid`, or try fit_mixture."
    )


def _check_size(count: int, kernel: Kernel) -> None:
    if count * len(kernel) > (_MOST_QUICK_CELLS if isinstance(kernel, Named) else _MOST_CELLS):
        raise too_precise()


def _around_each_value(kernel: Named) -> Grid:
    """With steps that are powers of 2, neighbouring values share most of their nodes."""
    u, widths = kernel.peaks()
    steps = 2.0 ** np.floor(np.log2(widths / _STEPS_PER_SD))
    cells = np.unique(np.round(u / steps) + 1j * steps)
    nodes = (cells.real[:, None] + _NORMAL_STEPS) * cells.imag[:, None]
    nodes, places = (
        np.unique(kernel.true_values(nodes.clip(u.min(), u.max()))),
        kernel.true_values(u),
    )
    _check_size(nodes.size, kernel)
    return Grid(nodes, kernel.logs(places[None])[0], places)


def _scaffold(kernel: Kernel) -> Array:
    nodes = np.unique(np.append(_SCAFFOLD, kernel.extent).clip(*kernel.extent))
    nodes = np.unique(nodes.round()) if kernel.is_whole else nodes
    if 0 not in nodes:
        return nodes
    logs = kernel.logs(nodes[:, None])
    at_zero, tops = logs[nodes == 0], logs.max(axis=0)
    if (at_zero == -np.inf).all():  # there may be no law at 0, but one just beside it
        return nodes
    changes = np.abs(np.exp((logs - tops) / 2) - np.exp((at_zero - tops) / 2))
    is_kept = (changes > _LIKE_ZERO).any(axis=1) | (np.abs(nodes) >= 1) | (nodes == 0)
    return np.asarray(nodes[is_kept | np.isin(nodes, kernel.extent)])


def _halved(kernel: Kernel, nodes: Array) -> tuple[Array, Array]:
    """The nodes that resolve these rows, and the rows' logs at them."""
    logs = kernel.logs(nodes[:, None])
    peaks = _likely_peaks(kernel, any_lost=bool((logs == -np.inf).all(axis=0).any()))
    while True:
        relative = logs - logs.max(axis=0)
        changes = np.abs(np.diff(np.exp(relative / 2), axis=0))
        ends = np.maximum(relative[:-1], relative[1:])
        hides = ceilings(nodes, relative).min(axis=0) > np.maximum(
            ends + _LARGEST_HIDDEN, -_IRRELEVANT
        )
        is_coarse = (changes > _LARGEST_CHANGE) | hides & (ends > -np.inf)
        new = _middles(kernel, nodes, is_coarse.any(axis=1))
        new = new if new.size else _unseen(peaks, nodes, logs)
        if not new.size or logs.max() == np.inf:
            return nodes, logs
        _check_size(nodes.size * _FIRST_ROWS, kernel)
        order = np.argsort(nodes := np.append(nodes, new))
        nodes, logs = nodes[order], np.vstack([logs, kernel.logs(new[:, None])])[order]


def _likely_peaks(kernel: Kernel, *, any_lost: bool) -> tuple[Array, Array, Array]:
    """Values of t, each with a row and that row's log there.

    A kernel's wide part can give a likelihood a flat floor, on which the peak of a narrow part
    leaves no trace. That peak is where the part meets the value, and often at the value itself.
    One family has no such floor, but a narrow support can leave a row lost between all the nodes.
    """
    if not isinstance(kernel, Written):
        return np.empty(0), np.empty(0, int), np.empty(0)
    t, rows = np.empty(0), np.empty(0, int)
    if any_lost or kernel.template.structure.moved_by(0) is None:
        t, rows = _crossings(kernel, _SCAFFOLD.clip(*kernel.extent), of_peaks=True)
    t, rows = np.append(t, kernel.data[0]), np.append(rows, np.arange(len(kernel)))
    t = (t.round() if kernel.is_whole else t).clip(*kernel.extent)
    return t, rows, kernel.take(rows).logs(t[None])[0]


def _unseen(peaks: tuple[Array, Array, Array], nodes: Array, logs: Array) -> Array:
    """One for each cell in which some are well above both its ends."""
    t, rows, heights = peaks
    cells = np.searchsorted(nodes, t).clip(1, nodes.size - 1)
    ends = np.maximum(logs[cells - 1, rows], logs[cells, rows])
    is_unseen = heights > np.maximum(ends + _LARGEST_HIDDEN, logs.max(axis=0)[rows] - _IRRELEVANT)
    return np.setdiff1d(t[is_unseen][np.unique(cells[is_unseen], return_index=True)[1]], nodes)


def _middles(kernel: Kernel, nodes: Array, is_chosen: Array) -> Array:
    """Of the chosen cells, where they have any. Ends of unlike size get their geometric mean."""
    lower, upper = nodes[:-1][is_chosen], nodes[1:][is_chosen]
    geometric = np.sign(lower) * np.sqrt(lower * upper)
    middles = np.where(_is_wide(lower, upper), geometric, (lower + upper) / 2)
    middles = middles.round() if kernel.is_whole else middles
    return np.asarray(middles[(middles > lower) & (middles < upper) & (abs(middles) >= NEAREST)])


def _is_wide(lower: Array, upper: Array) -> Array:
    return np.asarray(
        (lower * upper > 0) & (np.abs(np.log(upper / lower)) > np.log(_LARGEST_RATIO))
    )


def _without_wide_cells(kernel: Kernel, nodes: Array, least: float) -> Array:
    """Those nearer to 0 than `least` may stay."""
    while True:
        lower, upper = nodes[:-1], nodes[1:]
        is_wide = _is_wide(lower, upper) & (np.maximum(-lower, upper) > least)
        if not (new := _middles(kernel, nodes, is_wide)).size:
            return nodes
        nodes = np.union1d(nodes, new)


def _outermost_peaks(nodes: Array, likelihoods: Array) -> list[float]:
    """A node before the first cell in which any falls, and after the last in which any rises."""
    changes = np.diff(likelihoods, axis=0)
    falls = np.flatnonzero((changes < -_FLAT).any(axis=1))[:1]
    rises = np.flatnonzero((changes > _FLAT).any(axis=1))[-1:]
    around = np.concatenate([falls - 1, falls + 1, rises, rises + 2])
    return list(nodes.take(around, mode="clip"))


def _edges(kernel: Written, some: Written, nodes: Array) -> tuple[Array, Array]:
    """Where an end or a kink of its law passes each observation.

    First both sides of each place at which the likelihood jumps; then the places where it bends.
    """
    if kernel.is_whole or not some.by_density.any() or not _crossings(some, nodes)[0].size:
        return np.empty(0), np.empty(0)
    _check_size(len(kernel), kernel)
    t, rows = _crossings(kernel, nodes)
    own, reach = kernel.take(rows), _BESIDE_AN_EDGE * (np.abs(t) + np.abs(kernel.data[0, rows]))
    sides = np.array([t - reach, t + reach]).clip(*kernel.limits)
    before, after = own.logs(sides)
    further = own.logs(t + _FURTHER * (sides - t))
    dies_away = np.maximum(before, after) < further.max(axis=0) - 1
    is_jump = (np.abs(after - before) > _LIKE_ZERO) & ~dies_away

    def has_jumped(at: Array, t: Array) -> Array:
        [logs] = own.take(at).logs(t[None])
        return np.where(np.isclose(logs, before[at], 0, _LIKE_ZERO), -1.0, 1.0)

    at = np.flatnonzero(is_jump)
    jumps = first_crossing(lambda k, t: has_jumped(at[k], t), *sides[:, at]) if at.size else t[at]
    return np.concatenate([np.nextafter(jumps, -np.inf), jumps]), t[~is_jump]


def _crossings(kernel: Written, nodes: Array, *, of_peaks: bool = False) -> tuple[Array, Array]:
    """Each t at which an edge of its law, or else a peak, meets a value; and that value's row."""
    likelihood, count = kernel.rows(), len(kernel)
    gaps_at = likelihood.gaps_to_peaks if of_peaks else likelihood.gaps_to_edges

    def gaps(t: Array, rows: Array) -> Array:
        return gaps_at([t, *kernel.columns[:, rows]], rows)

    every = gaps(nodes.repeat(count), np.tile(np.arange(count), nodes.size))
    every = every.reshape(nodes.size, count, every.shape[1])
    cells, rows, edges = np.nonzero(
        ((every[:-1] < 0) & (every[1:] >= 0)) | ((every[:-1] > 0) & (every[1:] <= 0))
    )
    signs = -np.sign(every[cells, rows, edges])

    def passed(own: Array, t: Array) -> Array:
        return np.asarray(signs[own] * gaps(t, rows[own])[np.arange(own.size), edges[own]])

    return first_crossing(passed, nodes[cells], nodes[cells + 1]) if rows.size else signs, rows


def _undeclared_corners(kernel: Written, grid: Grid) -> Array:
    """Every row's peak, if some have a corner there, as a plugin's density may."""

    def peaks(rows: Array) -> tuple[Array, Array]:
        at = np.searchsorted(grid.nodes, grid.places[rows])
        lower, upper = grid.nodes.take([at - 1, at + 1], mode="clip")
        own = kernel.take(rows)
        return zoom_maximum(lambda _, t: own.logs(t.T).T, lower, upper)[0], upper - lower

    rows = np.flatnonzero(kernel.by_density & np.isfinite(grid.tops))
    if kernel.is_whole or not rows.size:
        return np.empty(0)
    some = rows[:: -(-rows.size // _CORNER_ROWS)]
    t, widths = peaks(some)
    logs = kernel.take(some).logs(t + _CORNER_STEP * widths * np.c_[[-10, -1, 0, 1, 10]])
    near, far = 2 * logs[2] - logs[1] - logs[3], 2 * logs[2] - logs[0] - logs[4]
    return peaks(rows)[0] if ((far < _SMOOTH_FALL * near) & (near > _NOISE)).any() else np.empty(0)
