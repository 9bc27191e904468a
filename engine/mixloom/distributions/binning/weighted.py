"""Fewer bins, by bounding the weighted sum of their divergences in place of the maximum.

These are equations 23 and 24 of Röver and Friede (2017). Either bounds the divergence between the
mixtures, but the sum lets light bins be wide. A fine grid is built first, and runs of its bins are
merged. With length measured as the root of the divergence, a bin of length L and mass p adds about
p L**2 / 4. For a given number of bins, the sum is then least when each holds the same share of the
integral of (mass per length) ** (1/3).

That rule only proposes grids. One is accepted if its evaluated sum is within delta. A merged bin's
divergence is the largest at the nodes and margins of its fine bins, and at any atoms; a peak
between those points is not seen.
"""

import numpy as np

from mixloom.distributions.binning.bins import Bins, Distance, Grid
from mixloom.numerics.arrays import Array

FINER = 16
"""How much smaller the fine grid's divergences are: about four of its bins make an ordinary one."""

_JUMP = 1e6  # stands for an infinite step, so that positions stay finite; no bin spans one
_MOST_SHARES_PER_BIN = 4  # above 1, since the fine bins hold unequal shares of the integral
_COUNT_RESOLUTION = 200  # the count is found to one part in this; closer would save few bins


def merged(fine: Grid, distance: Distance, delta: float, atoms: Array, order: float) -> Grid:
    """The fewest runs of adjacent bins that keep the sum within delta. `atoms` are checked too."""
    bins, masses = fine.bins, fine.weights
    steps = np.fmin(distance(bins.node[:-1], bins.node[1:]) ** (1 / order), _JUMP)
    position = np.append(0.0, np.cumsum(steps))
    share_below = _share_of_integral(position, masses, order)
    points, fine_bin_of_point = _points_to_check(bins, atoms)

    def grid_of(count: int) -> Grid:
        enters_next_share = np.diff(np.floor(share_below * count)) > 0
        starts_run = np.append(True, enters_next_share | (steps >= _JUMP))
        first = np.flatnonzero(starts_run)
        last = np.append(first[1:], masses.size) - 1
        nodes = bins.node[_middles(position, first, last)]

        run_of_fine_bin = np.cumsum(starts_run) - 1
        run_of_point = run_of_fine_bin[fine_bin_of_point]
        worst = np.zeros(first.size)
        np.maximum.at(worst, run_of_point, distance(nodes[run_of_point], points))
        worst = np.where(first == last, bins.divergence[first], worst)
        runs = Bins(bins.lower[first], nodes, bins.upper[last], worst)
        return Grid(runs, np.add.reduceat(masses, first), fine.neglected)

    best = fine
    too_few, enough = 0, _MOST_SHARES_PER_BIN * masses.size
    while enough - too_few > max(1, enough // _COUNT_RESOLUTION):
        count = (too_few + enough) // 2
        trial = grid_of(count)
        if trial.weights @ trial.bins.divergence <= delta:
            best, enough = trial, count
        else:
            too_few = count
    return best


def _share_of_integral(position: Array, masses: Array, order: float) -> Array:
    """Of (mass per length) ** (1 / (1 + order)), up to the middle of each fine bin."""
    lengths = np.gradient(position) if position.size > 1 else np.ones(1)
    to_end = np.cumsum((masses * lengths**order) ** (1 / (1 + order)))
    to_middle = to_end - np.diff(to_end, prepend=0) / 2
    return np.asarray(to_middle / (to_end[-1] or 1.0))


def _points_to_check(bins: Bins, atoms: Array) -> tuple[Array, Array]:
    """All nodes, margins and covered atoms, and the number of the bin that each belongs to."""
    covered = atoms[(atoms >= bins.lower[0]) & (atoms <= bins.upper[-1])]
    numbers = np.arange(bins.node.size)
    return (
        np.concatenate([bins.lower, bins.node, bins.upper, covered]),
        np.concatenate([numbers, numbers, numbers, np.searchsorted(bins.upper, covered)]),
    )


def _middles(position: Array, first: Array, last: Array) -> Array:
    """The number of the fine bin that lies nearest to half way along each run."""
    half_way = (position[first] + position[last]) / 2
    number = np.interp(half_way, position, np.arange(position.size))
    return np.asarray(np.clip(np.round(number).astype(int), first, last))
