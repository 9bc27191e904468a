"""Table 1 of the paper for a discrete latent. Every atom of every bin is checked."""

import numpy as np

from mixloom.distributions.binning.bins import Bins, Distance, check_count
from mixloom.numerics.arrays import Array


def cover_atoms(distance: Distance, atoms: Array, delta: float) -> Bins:
    """Bins of neighbouring atoms, each with one of its own atoms as the node."""
    apart = ~(distance(atoms[:-1], atoms[1:]) <= delta)
    check_count(apart.sum() + 1, delta)
    starts = np.append(0, np.flatnonzero(apart) + 1)
    stops = np.append(starts[1:], atoms.size)
    alone = atoms[starts[stops - starts == 1]]
    parts = [Bins(alone, alone, alone, np.zeros(alone.size))]
    for start, stop in zip(starts[stops - starts > 1], stops[stops - starts > 1], strict=True):
        parts.append(_cover_run(distance, atoms[start:stop], delta))
    return Bins.joined(parts)


def _cover_run(distance: Distance, atoms: Array, delta: float) -> Bins:
    rows, first = [], 0
    while first < atoms.size:
        node = first + _within(lambda a, b: distance(b, a), atoms[first:], delta).size - 1
        # The node is near the first atom, but if the path bends it may be far from one between.
        while (behind := _from(distance, atoms[node], atoms[first : node + 1])).max() > delta:
            node = (first + node) // 2
        ahead = _within(distance, atoms[node:], delta)
        last = node + ahead.size - 1
        rows.append((atoms[first], atoms[node], atoms[last], max(behind.max(), ahead.max())))
        first = last + 1
    return Bins(*np.array(rows).T)


def _within(distance: Distance, atoms: Array, delta: float) -> Array:
    """The divergences from the first atom to those after it, for as long as they are in bounds."""
    found = np.zeros(1)
    while found.size < atoms.size:
        more = _from(distance, atoms[0], atoms[found.size : 4 * found.size + 12])
        if not (good := more <= delta).all():
            return np.append(found, more[: good.argmin()])
        found = np.append(found, more)
    return found


def _from(distance: Distance, origin: float, others: Array) -> Array:
    return distance(np.full(others.size, origin), others)
