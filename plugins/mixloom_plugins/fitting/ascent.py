"""What all climbs of a log-likelihood share: quasi-Newton steps, and a search without slopes.

A *level* is a mean log-likelihood. A *unit* is a move of one coordinate that changes the model
markedly. Arrays have a row for each start, since many starts climb at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixloom.kit import Array

CONVERGED = 1e-10
"""What the next step may still add to the level of a finished fit."""
SAME_OPTIMUM = 1e-7
"""Climbs that end nearer in level have reached the same peak."""
AS_GOOD = 1e-3
"""A loss in the total log-likelihood that is too small to matter."""
LONGEST_STEP = 3.0
"""In units. Further off, the curvature says little."""
SHORTEST_SHARE = 3.0**-12
"""A step that loses is cut to a third. After twelve such cuts, the climb is stuck."""

_FLATTEST = 1e-9  # a curvature, in units; flatter directions are taken to have this one
_STRETCHES_AHEAD = 20  # a climb has about so many in all, and its pace mostly falls

# The search without slopes. Its counts are for each free number.
_STRIDES = np.array([-4, -2, -1, 1, 2, 4])  # tried along each axis: a cloud stays on a plateau
_FIRST_CLOUD = 0.05  # its width in units, which is small since slopes have led near the top
_CLOUD_SIZE = 8  # moves in one cloud
_MOST_CLOUDS = 80
_PATIENCE = 25  # clouds in which nothing was gained
_STRETCH = 4  # clouds over which the pace of a climb is taken
_FASTEST_LEARNING = 0.7  # the share of a cloud's shape that the last one alone may set
_SHRINKING = 0.7  # of a cloud that is mostly impossible


def positive_inverses(curvatures: Array) -> Array:
    """Made positive definite, so that a step leads uphill from a saddle too."""
    curvatures = np.nan_to_num(curvatures, posinf=0.0, neginf=0.0)
    scales = np.sqrt(np.maximum(np.abs(np.diagonal(curvatures, 0, 1, 2)), _FLATTEST))[..., None]
    values, vectors = np.linalg.eigh(curvatures / scales / scales.mT)
    vectors /= scales
    return np.asarray(vectors / np.maximum(np.abs(values), _FLATTEST)[:, None] @ vectors.mT)


def updated_inverses(inverses: Array, steps: Array, changes: Array) -> Array:
    """The formula of Broyden, Fletcher, Goldfarb and Shanno, where the surface bends downwards.

    `changes` are the falls of the slopes over the `steps`.
    """
    bends = np.vecdot(steps, changes)[:, None, None]
    turns = np.eye(steps.shape[1]) - steps[..., None] * changes[:, None] / bends
    updated = turns @ inverses @ turns.mT + steps[..., None] * steps[:, None] / bends
    is_sound = (bends > 0) & np.isfinite(updated).all((1, 2), keepdims=True)
    return np.where(is_sound, updated, inverses)


def within_reach(steps: Array) -> Array:
    """Each step is shortened until no coordinate moves by more than `LONGEST_STEP`."""
    return np.asarray(steps / np.maximum(np.abs(steps).max(axis=1) / LONGEST_STEP, 1)[:, None])


def is_hopeless(before: Array | float, after: Array | float, to_beat: float) -> Array:
    """Whether a climb would stay too low, even at the pace of its last stretch."""
    return np.asarray(after + _STRETCHES_AHEAD * (after - before) < to_beat)


class Ascent(NamedTuple):
    moves: Array
    levels: Array
    gains_left: Array
    """What one more step is expected to add to each level."""


def without_slopes(
    levels: Callable[[Array], Array],
    size: int,
    precision: float = CONVERGED,
    to_beat: float = -np.inf,
) -> Ascent:
    """From one start to an optimum at a kink or in a corner. `levels` takes rows of moves.

    A cloud of moves is drawn, and then takes the place and the shape of its best quarter (Hansen,
    2016, arXiv:1604.00772, section 3.1). The simplex method stalls in corners, and asks for one
    point at a time.
    """

    def levels_of(moves: Array) -> Array:
        return np.nan_to_num(levels(moves), nan=-np.inf, neginf=-np.inf)

    count, generator = _CLOUD_SIZE * (size + 3), np.random.default_rng(0)
    patience, stretch = _PATIENCE * size, _STRETCH * size
    weights = np.log((count // 4 + 0.5) / np.arange(1, count // 4 + 1))  # by rank
    weights /= weights.sum()
    # The more numbers there are, the more clouds it takes to learn their shape.
    learning = min(1.5 / (weights @ weights) / size**2, _FASTEST_LEARNING)

    strides = np.vstack([np.zeros(size), *(stride * np.eye(size) for stride in _STRIDES)])
    found = levels_of(strides)
    best = centre = strides[found.argmax()]
    shape, records = _FIRST_CLOUD * np.eye(size), [found.max()]
    for _ in range(_MOST_CLOUDS * size):
        # 1. Draw a cloud in opposite pairs, and note the highest level so far.
        half = generator.standard_normal((count // 2, size))
        draws = np.vstack([half, -half])
        moves = centre + draws @ shape
        found = levels_of(moves)
        kept = np.argsort(-found)[: weights.size]
        best = moves[kept[0]] if found[kept[0]] > records[-1] else best
        records.append(max(found[kept[0]], records[-1]))

        # 2. Stop if its best quarter is level, if it has long gained nothing, or if it is too slow.
        spread = records[-1] - found[kept[-1]]
        gain = spread if spread < precision else records[-1] - records[-patience:][0]
        if spread < precision or (gain < precision and len(records) > patience):
            break
        if len(records) > stretch and is_hopeless(records[-stretch], records[-1], to_beat):
            break

        # 3. Move and reshape it.
        if spread == np.inf:  # most of it is impossible
            centre = moves[kept[0]] if found[kept[0]] > -np.inf else best
            shape = shape * _SHRINKING
        else:
            own = (draws[kept].T * weights) @ draws[kept]
            centre = weights @ moves[kept]
            shape = np.linalg.cholesky((1 - learning) * np.eye(size) + learning * own).T @ shape
    return Ascent(best[None], np.array(records[-1:]), np.array([gain]))
