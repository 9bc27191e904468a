"""Laws of angles, on the turn of the circle that the data use."""

from typing import Any

import numpy as np

import mixloom
from mixloom.kit import Array, Mixture

TURN = 2 * np.pi
_TURNS_TO_EITHER_SIDE = 1  # of a law's own: further out, it has next to no mass
_MOST_PARTS = 30  # of a mixture that is wrapped part by part; each is built as a law of its own


def wrapped(angles: Array, turn: float = TURN) -> Array:
    """The same angles, moved by whole turns to lie strictly within half a turn of 0."""
    half = turn / 2
    return np.asarray((angles + half) % turn - half).clip(-half * (1 - 1e-12), half * (1 - 1e-12))


def middle_of(angles: Array, turn: float = TURN) -> float:
    """The middle of the turn that the angles lie on: 0 or half a turn, if either will do."""
    least, most = angles.min(), angles.max()
    usual = (x for x in (0.0, turn / 2) if x - turn / 2 <= least and most <= x + turn / 2)
    return float(next(usual, (least + most) / 2))


def covering(law: Any, angles: Array, turn: float = TURN) -> Any:
    """A law or a list of them, wrapped onto the angles' turn if it would leave some outside."""
    if isinstance(law, Mixture) and law.leaf_count == len(law.weights) <= _MOST_PARTS:
        return mixloom.mixture([covering(x, angles, turn) for x in law.components], law.weights)
    lower, upper = law.support()
    is_covered = np.max(lower) <= angles.min() and angles.max() <= np.min(upper)
    if np.ptp(angles) > turn or (is_covered and np.max(np.subtract(upper, lower)) < 1.5 * turn):
        return law
    middle = middle_of(angles, turn)
    away = np.round((law.median() - middle) / turn)
    steps = range(-_TURNS_TO_EITHER_SIDE, _TURNS_TO_EITHER_SIDE + 1)
    turns = mixloom.mixture([law + (k - away) * turn for k in steps])
    return mixloom.truncate(turns, middle - turn / 2, middle + turn / 2)
