"""Values of t that lie close enough together to show the shape of every row's likelihood.

A row is one observation, and t is its true value. A cell lies between two neighbouring nodes.

1. Start from powers of ten over the whole range of t, and from wherever a likelihood jumps.
2. Halve each cell across which some row's likelihood changes much, or which could hide a peak.
   Then add any peak that is known from the kernel's parts and is still unseen, and go on.
   As in DIRECT's bins, the cells end up even in a distance between laws, here Hellinger's.
3. Leave out the two ends, where every likelihood only falls away. No node can lie there.
4. Add the corners of the likelihoods, at which their sum may peak.
"""

from typing import NamedTuple

import numpy as np

from mixloom.kit import EPS, Array, LimitError, ModelError, blocks
from mixloom_plugins.unmix.kernels import landmarks
from mixloom_plugins.unmix.kernels.kinds import (
    CELLS_AT_ONCE,
    NEAREST,
    Kernel,
    Location,
    Named,
    OfVectors,
    Written,
)

_NO_NODES = np.empty(0)
_POWERS = 10.0 ** np.array([0, 1, 2, 4, 6, 9, 12, 16, 24, 50, 100, 150])  # halving fills the gaps
_SCAFFOLD = np.unique([0, *_POWERS, *-_POWERS, *(1 / _POWERS), *(-1 / _POWERS)])

_LARGEST_CHANGE = 0.15  # of the root of a relative likelihood: a third of a normal's sd at most
_LARGEST_HIDDEN = 0.25  # by which a log-likelihood may be higher inside a cell than at its ends
_IRRELEVANT = 12.0  # a peak this far below a row's highest, in logs, may stay hidden
_LIKE_ZERO = 0.01  # a t that changes no root of a likelihood by more, from t = 0, is left out
_LARGEST_RATIO = 4.0  # of a cell's ends; a slow approach to a limit can hide a peak in a wider one
_FLAT = 1e-13  # a smaller change in a relative likelihood is rounding
_TAIL_REACH = 1e10  # times the bulk's size: an average out to there has reached its limit
_JUMP_FLOATS = 8  # a cell so few floats wide has no slope
_FIRST_ROWS = 64  # most halving is done on so few, which are spread over the sample

_MOST_CELLS = 3 * 10**8  # nodes times rows: ten seconds for each pass over them
_MOST_QUICK_CELLS = 3 * 10**9  # the same, for a named kernel's formula

# The grid of a named kernel.
_STEPS_PER_SD = 3  # as fine as _LARGEST_CHANGE makes any other grid
_NORMAL_STEPS = np.arange(-9, 10)  # on each side of a row's peak

_SPIKE = 1 / (64 * EPS)  # a density above this over |x| is narrower than a few floats


class Grid(NamedTuple):
    nodes: Array
    tops: Array
    """For each row, about the largest log-likelihood."""
    places: Array
    """For each row, the t that gives it."""

    def take(self, rows: Array | slice) -> "Grid":
        return Grid(self.nodes, self.tops[rows], self.places[rows])


def on_nodes(kernel: Kernel, nodes: Array) -> Grid:
    """The grid that has just these nodes."""
    tops, places = np.empty((2, len(kernel)))
    for rows in blocks(len(kernel), CELLS_AT_ONCE // nodes.size):
        logs = kernel.take(rows).logs(nodes[:, None])
        tops[rows], places[rows] = logs.max(axis=0), nodes[logs.argmax(axis=0)]
    return Grid(nodes, tops, places)


def resolved(kernel: Kernel, seeds: Array = _NO_NODES, *, with_tails: bool = False) -> Grid:
    """`seeds` are values of t to begin with. The tails are needed for integrals over t."""
    if isinstance(kernel, Location) or (isinstance(kernel, Named) and not with_tails):
        return _around_each_value(kernel)

    # Step 1.
    spread_out = slice(None, None, -(-len(kernel) // _FIRST_ROWS))
    some = kernel.take(spread_out)
    nodes, jumps, corners = _scaffold(some), _NO_NODES, _NO_NODES
    if isinstance(kernel, Written) and _meets_an_edge(kernel.take(spread_out), nodes):
        _check_size(len(kernel), kernel)
        jumps, corners = landmarks.jumps_and_corners(kernel, nodes)
    nodes = np.unique(np.concatenate([nodes, jumps, seeds]))
    _check_size(nodes.size + corners.size, kernel)

    # Step 2, mostly on a few rows, and then for each block of all.
    nodes, _ = _halved(some, nodes)
    tops, places = np.empty((2, len(kernel)))
    ends: list[float] = []
    done = 0
    while done < len(kernel):
        _check_size(nodes.size, kernel)
        rows = slice(done, done + max(CELLS_AT_ONCE // nodes.size, _FIRST_ROWS))
        nodes, logs = _halved(kernel.take(rows), nodes)
        tops[rows], places[rows] = logs.max(axis=0), nodes[logs.argmax(axis=0)]
        ends += _outermost_peaks(nodes, np.exp(logs - tops[rows]))
        done = rows.stop
    if not np.isfinite(tops).all():  # `check_bounded` says why
        return Grid(nodes, tops, places)
    if isinstance(kernel, Written) and not corners.size:
        corners = landmarks.undeclared_corners(kernel, nodes, places)
        _check_size(nodes.size + corners.size, kernel)

    # Steps 3 and 4.
    if not ends:
        raise ModelError("the kernel's free name makes no difference to these observations.")
    bulk = nodes[(nodes >= min(ends)) & (nodes <= max(ends))]
    sizes = np.abs(np.append(bulk, seeds))
    reach = _TAIL_REACH * sizes.max()
    nodes = np.unique(nodes.clip(-reach, reach)) if with_tails else bulk
    nodes = _without_wide_cells(kernel, nodes, sizes[sizes > 0].min() / _TAIL_REACH)
    nodes = np.union1d(nodes, corners[(corners > nodes[0]) & (corners < nodes[-1])])
    return Grid(nodes, tops, places.clip(nodes[0], nodes[-1]))


def _meets_an_edge(kernel: Written, nodes: Array) -> bool:
    if kernel.is_whole or not kernel.by_density.any():
        return False
    return bool(landmarks.crossings(kernel, nodes)[0].size)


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
    pairs = np.unique(np.round(u / steps) + 1j * steps)[:, None]  # quicker than unique rows
    middles, steps = pairs.real, pairs.imag
    around = ((middles + _NORMAL_STEPS) * steps).clip(u.min(), u.max())
    nodes, places = np.unique(kernel.true_values(around)), kernel.true_values(u)
    _check_size(nodes.size, kernel)
    return Grid(nodes, kernel.logs(places[None])[0], places)


def _scaffold(kernel: Kernel) -> Array:
    """Powers of ten within the kernel's range, but none so small that they act as 0 does."""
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
        highest = ceilings(nodes, relative).min(axis=0)
        hides = highest > np.maximum(ends + _LARGEST_HIDDEN, -_IRRELEVANT)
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
        t, rows = landmarks.crossings(kernel, _SCAFFOLD.clip(*kernel.extent), of_peaks=True)
    t, rows = np.append(t, kernel.data[0]), np.append(rows, np.arange(len(kernel)))
    t = (t.round() if kernel.is_whole else t).clip(*kernel.extent)
    return t, rows, kernel.take(rows).logs(t[None])[0]


def _unseen(peaks: tuple[Array, Array, Array], nodes: Array, logs: Array) -> Array:
    """One of the likely peaks for each cell in which some are well above both its ends."""
    t, rows, heights = peaks
    cells = np.searchsorted(nodes, t).clip(1, nodes.size - 1)
    ends = np.maximum(logs[cells - 1, rows], logs[cells, rows])
    is_unseen = heights > np.maximum(ends + _LARGEST_HIDDEN, logs.max(axis=0)[rows] - _IRRELEVANT)
    _, first_in_each = np.unique(cells[is_unseen], return_index=True)
    return np.setdiff1d(t[is_unseen][first_in_each], nodes)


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
    """With cells of unlike ends halved, except those nearer to 0 than `least`."""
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
