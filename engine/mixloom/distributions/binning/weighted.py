"""Bounding the weighted sum (23) in place of the maximum (24): light bins may then be wide.

A bin of length L and mass p adds about p L**2 / 4. For a given number of bins, the sum is least
when each holds the same share of the integral of (mass per length) ** (1/3).
"""

import numpy as np

from mixloom.distributions.binning.bins import Bins, Distance, Grid
from mixloom.numerics.arrays import Array

FINER = 16
"""How much smaller the divergences are in the grid that is merged."""


def merged(fine: Grid, distance: Distance, delta: float, atoms: Array, order: float) -> Grid:
    """The fewest runs of adjacent bins that keep the sum within delta. `atoms` are checked too."""
    bins, masses = fine.bins, fine.weights
    steps = np.fmin(distance(bins.node[:-1], bins.node[1:]) ** (1 / order), 1e6)
    position = np.append(0.0, np.cumsum(steps))
    lengths = np.gradient(position) if position.size > 1 else np.ones(1)
    effort = np.cumsum((masses * lengths**order) ** (1 / (1 + order)))
    effort = (effort - np.diff(effort, prepend=0) / 2) / (effort[-1] or 1.0)
    points = np.concatenate(
        [
            bins.lower,
            bins.node,
            bins.upper,
            atoms[(atoms >= bins.lower[0]) & (atoms <= bins.upper[-1])],
        ]
    )
    homes = np.append(
        np.tile(np.arange(masses.size), 3), np.searchsorted(bins.upper, points[3 * masses.size :])
    )

    def grid_of(count: float) -> Grid:
        cuts = np.append(True, (np.diff(np.floor(effort * count)) > 0) | (steps >= 1e6))
        first, group = np.flatnonzero(cuts), np.cumsum(cuts) - 1
        last = np.append(first[1:], masses.size) - 1
        middle = np.interp((position[first] + position[last]) / 2, position, np.arange(masses.size))
        nodes = bins.node[np.clip(np.round(middle).astype(int), first, last)]
        worst = np.zeros(first.size)
        np.maximum.at(worst, group[homes], distance(nodes[group[homes]], points))
        worst = np.where(first == last, bins.divergence[first], worst)
        return Grid(
            Bins(bins.lower[first], nodes, bins.upper[last], worst),
            np.add.reduceat(masses, first),
            fine.neglected,
        )

    best, low, high = fine, 0, 4 * masses.size
    while high - low > max(1, high // 200):
        trial = grid_of(count := (low + high) // 2)
        if trial.weights @ trial.bins.divergence <= delta:
            best, high = trial, count
        else:
            low = count
    return best
