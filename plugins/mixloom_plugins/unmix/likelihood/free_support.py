"""The NPMLE with free support points, by Wang's (2007, JRSS B 69:185) constrained Newton method.

Let d(t) be the mean over the observations of their likelihood at t, over their fitted value. No law
has a mean log-likelihood higher by more than sup d - 1 (Lindsay, 1983). Each round adds the peaks
of d to the support and solves for the weights. The peaks are sought from a grid that resolves every
likelihood, in each cell where d could pass 1. That is a search, so the gap is not proven.
"""

from typing import NamedTuple

import numpy as np

from mixloom.kit import Array, blocks, warn_accuracy
from mixloom_plugins.unmix.kernels.grid import Grid, ceilings, too_precise
from mixloom_plugins.unmix.kernels.kinds import CELLS_AT_ONCE, Kernel
from mixloom_plugins.unmix.newton import best_weights

_MOST_KEPT_CELLS = 6 * 10**7  # the grid's likelihoods are kept if they fit in 500 MB
_MOST_POINTS = 3000  # of the support; a Newton step costs the cube of this
_MOST_ROUNDS = 200  # a safeguard; the gap is returned whether or not it is small enough
_PATIENCE = 15  # rounds without a smaller gap, after which the kernel's own errors are the limit
_WARM_START = 5000  # a much larger sample is first fitted on so many values, which is cheap
_WARM_GAP = 1e-4  # of that fit: half of what one of its values can change
_LEAST_THINNING = 4  # a subset that is not this many times smaller would save little
_SMALL_SAMPLE_MARGIN = 100  # where rounds are cheap, they go this far inside the tolerance
_LEAST_AIM = 1e-11  # but no further than this, unless the tolerance does

_COVERED = 1e-3  # of its largest likelihood: what some node must give each row at the start
_START_SPACING = 6  # in cells of the grid, and so about two standard errors
_PAIR = 0.9  # in cells: two nodes so near may stand for one between them
_SAME_POINT = 0.15  # in cells: such a pair is merged at the end

# The search for the peaks of d.
_MOST_STEPS = 30  # a safeguard; what a cell could still hide counts towards the gap
_MOST_OPEN = 4  # times the cells of the grid; only noise in the kernel leaves more of them open
_FINEST = 1e-7  # in cells: a smooth d changes across less only by rounding
_PRECISION_PARTS = 30  # a peak's height is found to within the gap over this
_LEAST_PART = 1 / 16  # of a cell, on either side of a new point, so that the cell does shrink
_LEAST_FLOATS = 32  # and at least so many floats, or the new cell would have no slope
_BESIDE = np.array([-1 / 3, -1 / 12, -1 / 100, 1 / 100, 1 / 12, 1 / 3])  # in cells
_NEARLY_ONE = 0.98  # the last search halves each cell in which d is higher

# Leaning towards a null value.
_NULL_ROWS = 9.0  # imagined observations that are surely null: the prior of Stephens (2017)
_RARE_NULLS = 0.1  # their likelihood at any other node, so that data can still rule the null out
_LEANING_GAP = 0.02  # in the total log-likelihood; sign rates need no closer fit


class Optimum(NamedTuple):
    nodes: Array
    weights: Array
    gap: float = np.inf


NO_START = Optimum(np.empty(0), np.empty(0))


class Search:
    """Only the grid's own nodes may be used if it `is_fixed`. Rows with no share are left out."""

    def __init__(self, kernel: Kernel, shares: Array, grid: Grid, *, is_fixed: bool = False):
        rows = slice(None) if shares.all() else np.flatnonzero(shares)
        self._kernel, self._grid = kernel.take(rows), grid.take(rows)
        self._shares, self._is_fixed = shares[rows] / shares.sum(), is_fixed
        self._on_grid = None
        if grid.nodes.size * self._shares.size < _MOST_KEPT_CELLS:
            self._on_grid = self._computed(grid.nodes)

    def maximum(self, tol: float) -> Optimum:
        """With a warning if its gap is over `tol`."""
        count, start = self._shares.size, NO_START
        if count > _LEAST_THINNING * _WARM_START:
            rows = slice(None, None, count // _WARM_START)
            own = self._kernel.take(rows), self._shares[rows], self._grid.take(rows)
            start = Search(*own, is_fixed=self._is_fixed).climbed(NO_START, _WARM_GAP)
        closer = max(tol / _SMALL_SAMPLE_MARGIN, min(tol, _LEAST_AIM))
        aim = tol if count > _WARM_START else closer
        found = self._tidied(self.climbed(start, aim), aim)
        warn_if_short(found.gap, tol)
        return found

    def leaning(self, start: Optimum, null: float, size: float) -> Optimum:
        """The law that puts as much on `null` as `size` observations will readily allow.

        The likelihood can hardly tell an atom at the null from mass just beside it, but the one
        makes a sign unknown and the other makes it certain. So a few imagined nulls tip the scale.
        """
        shares = np.append(self._shares * size, _NULL_ROWS) / (size + _NULL_ROWS)
        nodes, weights, tol = start.nodes, start.weights, min(_LEANING_GAP / size, _WARM_GAP)
        new = np.array([null])
        for _ in range(_MOST_ROUNDS):
            new = np.setdiff1d(np.append(new, null), nodes)
            nodes, weights = np.append(nodes, new), np.append(weights, np.zeros(new.size))
            imagined = np.where(nodes == null, 1.0, _RARE_NULLS)
            likelihoods = np.column_stack([self._likelihoods(nodes), imagined])
            weights, fitted = best_weights(likelihoods, shares, weights, tol / 10)
            nodes, weights, factors = nodes[weights > 0], weights[weights > 0], shares / fitted
            d = self._on_the_grid(factors[:-1]) + _RARE_NULLS * factors[-1]
            if not (new := self._grid.nodes[_is_peak(d) & (d > 1 + tol)]).size:
                break
        return Optimum(np.sort(nodes), weights[np.argsort(nodes)])

    def climbed(self, start: Optimum, tol: float) -> Optimum:
        """The rounds of Wang's method. A thorough search for peaks confirms the last gap."""
        nodes, weights = self._covering(start.nodes, start.weights)
        least_gap, best_round, gap = np.inf, 0, 1.0
        for count in range(_MOST_ROUNDS):
            nodes, weights, factors = self._weighted(nodes, weights, max(gap / 100, tol / 10))
            new, gap = self._peaks(nodes, factors, tol, is_thorough=False)
            is_last = count in (best_round + _PATIENCE, _MOST_ROUNDS - 1)
            if gap <= tol or is_last:
                new, gap = self._peaks(nodes, factors, tol, is_thorough=True)
            if gap < least_gap:
                least_gap, best_round = gap, count
            if gap <= tol or is_last:
                break
            # A pair of nodes on either side of a peak would otherwise close in only by halves.
            new = np.setdiff1d(np.append(new, self._merged(nodes, weights, _PAIR)[0]), nodes)
            nodes, weights = np.append(nodes, new), np.append(weights, np.zeros(new.size))
        return Optimum(nodes, weights, gap)

    def mean_log_likelihood(self, found: Optimum) -> float:
        fitted = found.weights @ self._likelihoods(found.nodes)
        return float(self._shares @ (np.log(fitted) + self._grid.tops))

    def _covering(self, nodes: Array, weights: Array) -> tuple[Array, Array]:
        """With further nodes, so that no observation starts with next to no likelihood."""
        grid = self._grid.nodes
        cells = np.searchsorted(grid, self._grid.places).clip(max=grid.size - 1)
        for spacing in (_START_SPACING, 1):
            rows = self._likelihoods(nodes).max(axis=0, initial=0.0) < _COVERED
            _, first, back = np.unique(
                cells[rows] // spacing, return_index=True, return_inverse=True
            )
            if nodes.size + first.size > _MOST_POINTS:
                raise too_precise()
            nodes = np.append(nodes, self._grid.places[rows][first])
            weights = np.append(weights, np.bincount(back, self._shares[rows]))
        return nodes, weights / weights.sum()

    def _weighted(self, nodes: Array, weights: Array, tol: float) -> tuple[Array, Array, Array]:
        """The nodes that keep a weight, in order; those weights; and each row's factor in d."""
        weights, fitted = best_weights(self._likelihoods(nodes), self._shares, weights, tol)
        kept, back = np.unique(nodes[weights > 0], return_inverse=True)
        return kept, np.bincount(back, weights[weights > 0]), self._shares / fitted

    def _tidied(self, found: Optimum, tol: float) -> Optimum:
        """With one node for each close pair, if that is as good."""
        middles, totals = self._merged(found.nodes, found.weights, _SAME_POINT)
        if middles.size == found.nodes.size:
            return found
        nodes, weights, factors = self._weighted(middles, totals, tol / 10)
        _, gap = self._peaks(nodes, factors, tol, is_thorough=True)
        return Optimum(nodes, weights, gap) if gap <= max(found.gap, tol) else found

    def _merged(self, nodes: Array, weights: Array, within: float) -> tuple[Array, Array]:
        """With their mean in the place of nodes that lie `within` so many cells of the next."""
        if self._kernel.is_whole or self._is_fixed:
            return nodes, weights
        cells = self._in_cells(nodes)
        group = np.cumsum(np.diff(cells, prepend=cells[0]) > within)
        _, starts = np.unique(group, return_index=True)
        totals, first = np.bincount(group, weights), nodes[starts]
        return first + np.bincount(group, weights * (nodes - first[group])) / totals, totals

    def _peaks(
        self, support: Array, factors: Array, tol: float, *, is_thorough: bool
    ) -> tuple[Array, float]:
        """Where d peaks above 1, and the most by which it may.

        1. Take d on the grid and at the support.
        2. Bound it inside each cell, by the lines through the cells on either side.
        3. Add a point to each cell whose bound is above 1 and well above its ends, and repeat.
        """
        t, d = self._grid.nodes, self._on_the_grid(factors)
        highest = d.max()
        new = np.append(support, self._closer_look(support, d) if is_thorough else [])
        for _ in range(0 if self._is_fixed or t.size == 1 else _MOST_STEPS):
            new = np.setdiff1d(new.round() if self._kernel.is_whole else new, t)
            order = np.argsort(t := np.append(t, new))
            t, d = t[order], np.append(d, self._slopes(new, factors))[order]
            hidden = self._hidden(t, d)
            highest = max(d.max(), hidden.max())
            precision = max(tol / 10, (d.max() - 1) / _PRECISION_PARTS)
            is_open = hidden > np.maximum(np.maximum(d[:-1], d[1:]), 1) + precision
            has_bound = hidden < np.inf
            middles = (t[:-1] + np.diff(t) / 2)[hidden == np.inf]
            new = np.append(middles, self._inside(t, d, np.flatnonzero(is_open & has_bound)))
            if not 0 < new.size <= _MOST_OPEN * self._grid.nodes.size:
                break
        return t[_is_peak(d) & (d > 1)], max(float(highest) - 1, 0.0)

    def _hidden(self, t: Array, d: Array) -> Array:
        """How high d could be inside each cell."""
        from_left, from_right = ceilings(t, d)
        heights = np.minimum(from_left, from_right)
        is_peak = _is_peak(d)  # beside one, d may be convex at the cell's other end
        heights = np.where(is_peak[:-1] & (from_left < np.inf), from_left, heights)
        heights = np.where(is_peak[1:] & (from_right < np.inf), from_right, heights)
        finest = 1.0 if self._kernel.is_whole else 2 * np.spacing(np.abs(t[1:]))
        cells = self._in_cells(t)
        return np.where((np.diff(t) > finest) & (np.diff(cells) > _FINEST), heights, 0.0)

    def _inside(self, t: Array, d: Array, cells: Array) -> Array:
        """A new point in each cell: the top of the parabola around its higher end, if it has it."""
        higher = (cells + (d[cells + 1] > d[cells])).clip(1, max(t.size - 2, 1))
        around = np.array([higher - 1, higher, higher + 1]).clip(max=t.size - 1)
        runs = np.diff(t[around], axis=0)
        left, right = np.diff(d[around], axis=0) / runs
        tops = t[higher - 1] + (runs[0] + runs.sum(axis=0) * left / (left - right)) / 2
        widths = t[cells + 1] - t[cells]
        parts = np.where(left > right, (tops - t[cells]) / widths, 0.5)
        floor = 1 if self._kernel.is_whole else _LEAST_FLOATS * np.spacing(np.abs(t[cells]))
        least = np.maximum(_LEAST_PART, floor / widths).clip(max=0.5)
        return np.asarray(t[cells] + widths * parts.clip(least, 1 - least))

    def _in_cells(self, t: Array) -> Array:
        """Places along the grid, in which each of its cells has the length 1."""
        return np.asarray(np.interp(t, self._grid.nodes, np.arange(self._grid.nodes.size)))

    def _closer_look(self, support: Array, d: Array) -> Array:
        """Near the optimum, d is flat around each node, and may have several low peaks there."""
        grid = self._grid.nodes
        cells = np.arange(grid.size)
        beside = self._in_cells(support)[:, None] + _BESIDE
        middles = cells[:-1][np.maximum(d[:-1], d[1:]) > _NEARLY_ONE] + 0.5
        return np.asarray(np.interp(np.append(beside, middles), cells, grid))

    def _on_the_grid(self, factors: Array) -> Array:
        known = self._on_grid
        return self._slopes(self._grid.nodes, factors) if known is None else known @ factors

    def _slopes(self, t: Array, factors: Array) -> Array:
        """d at these points. A row's factor is its share over its fitted value."""
        total = np.zeros(t.size)
        for rows in blocks(factors.size if t.size else 0, CELLS_AT_ONCE // max(t.size, 1)):
            total += self._kernel.take(rows).likelihoods(t, self._grid.tops[rows]) @ factors[rows]
        return total

    def _likelihoods(self, t: Array) -> Array:
        """A row for each t. Those on the grid are looked up, if they were kept."""
        if self._on_grid is None:
            return self._computed(t)
        at = np.searchsorted(self._grid.nodes, t).clip(max=self._grid.nodes.size - 1)
        found, is_new = self._on_grid[at], self._grid.nodes[at] != t
        found[is_new] = self._computed(t[is_new])
        return np.asarray(found)

    def _computed(self, t: Array) -> Array:
        found = np.empty((t.size, self._shares.size))
        for rows in blocks(self._shares.size if t.size else 0, CELLS_AT_ONCE // max(t.size, 1)):
            found[:, rows] = self._kernel.take(rows).likelihoods(t, self._grid.tops[rows])
        return found


def warn_if_short(gap: float, tol: float) -> None:
    if gap > tol:
        warn_accuracy(f"The likelihood reached a KKT gap of {gap:.1e}, not {tol:g}.")


def _is_peak(d: Array) -> Array:
    padded = np.pad(d, 1)
    return np.asarray((d > padded[:-2]) & (d >= padded[2:]))
