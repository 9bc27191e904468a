"""Bins for a discrete latent: Röver and Friede (2017), table 1, with steps from atom to atom.

From a bin's first atom, the node moves up as far as delta allows, and from the node, so does the
last atom. The divergence is evaluated at every atom of every bin, so the bound holds whether or
not it is monotone.
"""

import numpy as np

from mixloom.distributions.binning.bins import Bins, Distance, check_count
from mixloom.numerics.arrays import Array

# Atoms are tried in blocks that grow, so that a wide bin takes few calls and a narrow one is cheap.
_BLOCK_GROWTH = 4  # times the atoms that have passed
_LEAST_BLOCK = 12  # atoms


def cover_atoms(distance: Distance, atoms: Array, delta: float) -> Bins:
    """Bins of neighbouring atoms, each with one of its own atoms as the node."""
    apart = ~(distance(atoms[:-1], atoms[1:]) <= delta)
    check_count(apart.sum() + 1)
    starts = np.append(0, np.flatnonzero(apart) + 1)
    stops = np.append(starts[1:], atoms.size)
    single = stops - starts == 1
    alone = atoms[starts[single]]
    parts = [Bins(alone, alone, alone, np.zeros(alone.size))]
    for start, stop in zip(starts[~single], stops[~single], strict=True):
        parts.append(_cover_run(distance, atoms[start:stop], delta))
    return Bins.joined(parts)


def _cover_run(distance: Distance, atoms: Array, delta: float) -> Bins:
    """Bins for a run of atoms, each of which is within delta of the next."""

    def reversed_distance(others: Array, nodes: Array) -> Array:
        return distance(nodes, others)

    rows, first = [], 0
    while first < atoms.size:
        node = first + _within(reversed_distance, atoms[first:], delta).size - 1
        # The node is near the first atom, but unless the divergence is monotone, it may be far
        # from one between.
        behind = _from(distance, atoms[node], atoms[first : node + 1])
        while behind.max() > delta:
            node = (first + node) // 2
            behind = _from(distance, atoms[node], atoms[first : node + 1])
        ahead = _within(distance, atoms[node:], delta)
        last = node + ahead.size - 1
        rows.append((atoms[first], atoms[node], atoms[last], max(behind.max(), ahead.max())))
        first = last + 1
    return Bins(*np.array(rows).T)


def _within(distance: Distance, atoms: Array, delta: float) -> Array:
    """The divergences from the first atom to itself and those after it, until one exceeds delta."""
    found = np.zeros(1)
    while found.size < atoms.size:
        stop = _BLOCK_GROWTH * found.size + _LEAST_BLOCK
        more = _from(distance, atoms[0], atoms[found.size : stop])
        good = more <= delta
        if not good.all():
            return np.append(found, more[: good.argmin()])
        found = np.append(found, more)
    return found


def _from(distance: Distance, origin: float, others: Array) -> Array:
    return distance(np.full(others.size, origin), others)
