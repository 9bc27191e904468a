"""Finding a law's atoms, and points that miss them by rounding alone."""

from typing import TYPE_CHECKING

import numpy as np

from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import EPS, Array, blocks

if TYPE_CHECKING:
    from mixloom.distributions.core.base import Distribution

MAX_ATOMS = 2**21
"""The most that are ever listed: 16 MB for each array over them."""
FUZZ = 4 * EPS
"""Numbers this close, relatively, are the same but for rounding: 0.7 + 0.1 counts as 0.8."""

_MOST_WORK = 1e8  # atoms times the cost of each: about a second
_TRIAL_COUNTS, _TRIALS_AT_ONCE = 60, 6  # far tails are slow, so they are tried a few at a time


def lattice_atoms(law: "Distribution", tail: float, step: float = 1.0) -> Array:
    """The atoms of a law on a lattice, outwards from its centre until they are negligible."""
    centre = law.nearest_atom(np.array([law.outline.centre]))[0]
    most = min(MAX_ATOMS, _MOST_WORK / law.point_cost) // 2
    trials = np.unique(np.round(np.geomspace(1, most, _TRIAL_COUNTS)))

    def count_towards(end: float, kind: Kind) -> int:
        count = min(abs(end - centre) / step, most)
        for block in blocks(int(np.searchsorted(trials, count)), _TRIALS_AT_ONCE):
            x = centre + np.sign(end - centre) * step * trials[block]
            if (enough := law.answer(kind, x, log=False).value < tail).any():
                return round(min(count, trials[block][enough.argmax()]))
        return round(count)

    below, above = count_towards(law.outline.lower, "cdf"), count_towards(law.outline.upper, "sf")
    return np.asarray(centre + step * np.arange(-below, above + 1))


def nearest_of(sorted_values: Array, x: Array) -> Array:
    after = np.minimum(np.searchsorted(sorted_values, x), sorted_values.size - 1)
    left, right = sorted_values[np.maximum(after - 1, 0)], sorted_values[after]
    return np.asarray(np.where(x - left < right - x, left, right))


def snap(law: "Distribution", x: Array, size: Array | float = 0.0) -> Array:
    """x, moved onto any atom that it misses by rounding; `size` is that of the operands."""
    atom = law.nearest_atom(x)
    size = np.maximum(np.abs(x), size)
    return np.where(np.abs(atom - x) <= FUZZ * size, atom, x)


def just_below(law: "Distribution", x: Array) -> Array:
    """Points at which the cdf is P(X < x): clear of the rounding that would put them on an atom."""
    if not law.has_atoms:
        return x
    step = 64 * FUZZ * np.maximum(np.abs(x), law.outline.spread)
    return np.where(law.answer("pmf", x).value > -np.inf, x - step, x)
