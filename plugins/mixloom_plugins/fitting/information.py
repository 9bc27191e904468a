"""How sharply a likelihood falls in each direction, measured along its own axes.

Differences along the parameters fail where these are strongly correlated, as an intercept and the
slope of a calendar year are. So the axes are made independent in turn, by the method of Gram and
Schmidt, each is stretched until it matters as much as the others, and all are measured again. An
axis is firm only if two lengths of step agree, for every observation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixloom.kit import Array, blocks

LONGER = 3.0
"""Times a step, to check it."""

_AGREEMENT = 0.02  # between the two; a kink or a jump is off by far more
_MOST_STRETCH = 100.0  # in one round, beyond which an axis would be too ill-aimed
_ROUNDS = 6  # so the widest axis may be 1e10 times the narrowest
_ABOUT_ONE = 30.0  # a curvature within this factor of 1 needs no other round
_INDEPENDENT = 0.03  # the least share of its curvature that a finished axis has to itself
_LONGEST_STEP = 0.1  # in standard errors
_TERMS_AT_ONCE = 2**22  # bounds the memory


class Surroundings(NamedTuple):
    """The likelihood around one point."""

    terms: Callable[[Array], Array]
    """From rows of moves to each observation's log-likelihood."""
    counts: Array
    """Of the observations. A truncation is one more, with a negative count."""
    total: float

    def means(self, moves: Array) -> Array:
        parts = blocks(len(moves), _TERMS_AT_ONCE // self.counts.size)
        means = [self.terms(moves[part]) @ self.counts / self.total for part in parts]
        return np.asarray(np.fmax(np.concatenate([[], *means]), -np.inf))

    def losses(self, moves: Array) -> Array:
        """How much of the total log-likelihood each move loses."""
        means = self.means(np.vstack([np.zeros(moves.shape[1]), moves]))
        return np.asarray((means[0] - means[1:]) * self.total)

    def falls(self, moves: Array) -> Array:
        """The losses to both sides: a row for minus the moves, and a row for them."""
        return self.losses(np.vstack([-moves, moves])).reshape(2, -1)


class Measured(NamedTuple):
    matrix: Array
    """The information of one observation, between each pair of axes."""
    errors: Array
    """Of its diagonal, from a longer step."""
    slopes: Array
    """Of the mean log-likelihood, along each axis."""


Measure = Callable[[Array], Measured]


def shortened(step: float, total: float) -> float:
    """The step, cut to a share of a standard error, of which it may span several in a huge sample.

    That matters if its information rests on a few rare events.
    """
    return min(step, float(_LONGEST_STEP / np.sqrt(total)))


def by_curvature(around: Surroundings, step: float, axes: Array) -> Measured:
    """Minus the Hessian."""
    here, (after, before), (further, earlier) = _along(around, step, axes)
    shares = around.counts / around.total
    bends = (2 * here - after - before) / step**2
    doubts = bends - (2 * here - further - earlier) / (LONGER * step) ** 2
    # Between two axes, it follows from the bend along their sum.
    diagonal = bends @ shares
    rows, columns = np.triu_indices(len(axes), 1)
    moves = step * (axes[rows] + axes[columns])
    ends = around.means(np.vstack([moves, -moves])).reshape(2, -1)
    matrix = np.diag(diagonal)
    pairs = (2 * here @ shares - ends.sum(axis=0)) / step**2
    matrix[rows, columns] = matrix[columns, rows] = (pairs - diagonal[rows] - diagonal[columns]) / 2
    errors = np.sqrt(doubts**2 @ np.abs(shares))
    return Measured(matrix, errors, (after - before) @ shares / (2 * step))


def by_scores(around: Surroundings, step: float, axes: Array) -> Measured:
    """The mean outer product of the observations' slopes, which a kink does not spoil."""
    _, (after, before), (further, earlier) = _along(around, step, axes)
    scores = (after - before) / (2 * step)
    doubts = scores - (further - earlier) / (2 * LONGER * step)
    shares, is_seen = around.counts / around.total, around.counts > 0
    # Every observation's score includes that of a truncation.
    scores = scores[:, is_seen] + (scores[:, ~is_seen] @ shares[~is_seen])[:, None]
    matrix = scores * shares[is_seen] @ scores.T
    # One observation near a kink is enough to differ, and does little harm.
    errors = doubts**2 @ np.abs(shares) / 10
    return Measured(matrix, errors, scores @ shares[is_seen])


def _along(around: Surroundings, step: float, axes: Array) -> tuple[Array, Array, Array]:
    """The terms here; a step to either side along each axis; and a longer one."""
    lengths = step * np.array([1, -1, LONGER, -LONGER])
    moves = (lengths[:, None, None] * axes).reshape(-1, axes.shape[1])
    terms = around.terms(np.vstack([np.zeros(axes.shape[1]), moves]))
    short, long = terms[1:].reshape(2, 2, len(axes), terms.shape[1])
    return terms[0], short, long


class Axes(NamedTuple):
    """Each field has a row for each of the axes that were given."""

    moves: Array
    """The firm ones are independent, and have an information of 1."""
    is_firm: Array
    slopes: Array

    @property
    def firm(self) -> Array:
        return np.asarray(self.moves[self.is_firm])

    @property
    def loose(self) -> Array:
        return np.asarray(self.moves[~self.is_firm])

    @property
    def gain_left(self) -> float:
        """What a step of Newton's method would add to the mean log-likelihood."""
        return float(np.sum(self.slopes[self.is_firm] ** 2) / 2)


def independent_axes(measure: Measure, first: Array) -> Axes:
    """The `first` axes, each less its part in those before it, scaled to an information of 1."""
    axes, loose = first, first
    found = Axes(first, np.zeros(len(first), bool), np.zeros(len(first)))
    for round_ in range(_ROUNDS if len(first) else 0):
        matrix, errors, slopes = measure(axes)
        mixing, rests = _in_turn(matrix, errors)
        is_sound = rests > errors / _AGREEMENT
        is_about_one = np.abs(np.log(rests)) < np.log(_ABOUT_ONE)
        is_finished = is_about_one & (rests > _INDEPENDENT * np.diag(matrix))
        # An axis that meets a wall is shortened, and one that shows nothing is stretched.
        factors = np.where(np.isfinite(rests), np.abs(rests) ** -0.5, 1 / _MOST_STRETCH)
        factors = factors.clip(1 / _MOST_STRETCH**2, _MOST_STRETCH)
        loose = mixing @ axes if round_ == 0 else loose  # longer steps would lead it astray
        mixing *= factors[:, None]
        axes, is_firm = mixing @ axes, is_sound & is_finished
        slopes = mixing @ np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
        found = Axes(np.where(is_firm[:, None], axes, loose), is_firm, slopes)
        if is_finished.all():
            break
    return found


def _in_turn(matrix: Array, errors: Array) -> tuple[Array, Array]:
    """Each axis less its part in the sound ones before it; and the information that it keeps."""
    size = len(matrix)
    mixing, rests, sound = np.eye(size), np.diag(matrix).copy(), list[int]()
    for k in np.flatnonzero(np.isfinite(rests)).tolist():
        parts = mixing[np.ix_(sound, sound)] @ matrix[sound, k]
        if not np.isfinite(parts).all():
            rests[k] = np.nan
            continue
        mixing[k] -= parts / rests[sound] @ mixing[sound]
        rests[k] -= parts**2 @ (1 / rests[sound])
        # What is left of a nearly dependent axis is mostly the others' rounding.
        if rests[k] > max(errors[k] / _AGREEMENT, matrix[k, k] / _MOST_STRETCH**2, 0.0):
            sound.append(k)
    return mixing, rests
