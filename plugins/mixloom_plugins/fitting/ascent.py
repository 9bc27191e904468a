"""Climbing a log-likelihood from many starts at once, by Newton's method and BFGS."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixloom.kit import Array

CONVERGED = 1e-10
"""What the next step may still gain, in the mean log-likelihood."""
DIFFERENCE = 1e-4
"""In units: the step of the differences that give a Hessian."""
LONGEST_STEP = 3.0
"""In units."""
SHORTEST_SHARE = 3.0**-12
"""Of a step that keeps failing."""
_FLATTEST = 1e-9  # a curvature, in units; flatter directions are taken to have this one
_CLOUD_PER_NUMBER, _CLOUDS_PER_NUMBER = 8, 80
_FIRST_CLOUD = 0.05  # in units
_PATIENCE = 25  # clouds for each free number, in which nothing was gained
_STRETCH = 4  # clouds for each free number, over which the pace of a climb is taken
_STRETCHES_AHEAD = 20  # a climb has about so many in all, and its pace mostly falls
_STRIDES = np.array([-4, -2, -1, 1, 2, 4])  # tried along each axis: a cloud stays on a plateau


class Surface(ABC):
    """The mean log-likelihood around some starts, as a function of a move from one of them.

    A move has `size` free numbers, in units that each change the model markedly.
    """

    size: int
    start_count: int

    @abstractmethod
    def at(self, moves: Array, starts: Array, *, with_slopes: bool = True) -> tuple[Array, Array]:
        """The log-likelihoods and their gradients, for move i from start number `starts[i]`."""

    def curvatures(self, difference: float = DIFFERENCE) -> Array:
        """Minus the Hessian at each start."""
        steps = difference * np.vstack([np.eye(self.size), -np.eye(self.size)])
        starts = np.arange(self.start_count).repeat(len(steps))
        _, slopes = self.at(np.tile(steps, (self.start_count, 1)), starts)
        after, before = np.split(slopes.reshape(self.start_count, -1, self.size), 2, axis=1)
        return np.asarray((before - after + (before - after).mT) / (4 * difference))


class Ascent(NamedTuple):
    """Each field has a row for each start."""

    moves: Array
    log_likelihoods: Array
    gains_left: Array
    """What one more step is expected to gain."""
    is_stuck: Array


def positive_inverses(curvatures: Array) -> Array:
    """Made positive definite, so that a step leads uphill from a saddle too."""
    curvatures = np.nan_to_num(curvatures, posinf=0.0, neginf=0.0)
    scales = np.sqrt(np.maximum(np.abs(np.diagonal(curvatures, 0, 1, 2)), _FLATTEST))[..., None]
    values, vectors = np.linalg.eigh(curvatures / scales / scales.mT)
    vectors /= scales
    return np.asarray(vectors / np.maximum(np.abs(values), _FLATTEST)[:, None] @ vectors.mT)


def quasi_newton(surface: Surface, inverses: Array, rounds: int) -> Ascent:
    """Each round tries one step from every start. A step that loses is shortened in the next."""
    moves, live = np.zeros((surface.start_count, surface.size)), np.arange(surface.start_count)
    levels, slopes = surface.at(moves, live)
    shares, inverses = np.ones(live.size), inverses.copy()
    for round_ in range(rounds + 1):
        steps = (inverses @ slopes[..., None])[..., 0]
        gains_left = np.abs(np.vecdot(steps, slopes)) / 2  # rounding can spoil an inverse
        live = np.flatnonzero((gains_left > CONVERGED / 100) & (shares > SHORTEST_SHARE))
        if not live.size or round_ == rounds:
            break
        steps = steps[live] * shares[live, None]
        steps /= np.maximum(np.abs(steps / shares[live, None]).max(axis=1) / LONGEST_STEP, 1)[
            :, None
        ]
        new_levels, new_slopes = surface.at(moves[live] + steps, live)
        gained = new_levels > levels[live]
        shares[live] = np.where(gained, np.minimum(9 * shares[live], 1), shares[live] / 3)
        rows, steps = live[gained], steps[gained]
        inverses[rows] = updated_inverses(inverses[rows], steps, slopes[rows] - new_slopes[gained])
        moves[rows] += steps
        levels[rows], slopes[rows] = new_levels[gained], new_slopes[gained]
    return Ascent(moves, levels, gains_left, shares <= SHORTEST_SHARE)


def updated_inverses(inverses: Array, steps: Array, changes: Array) -> Array:
    """The formula of Broyden, Fletcher, Goldfarb and Shanno, where the surface bends downwards."""
    bends = np.vecdot(steps, changes)[:, None, None]
    turns = np.eye(steps.shape[1]) - steps[..., None] * changes[:, None] / bends
    updated = turns @ inverses @ turns.mT + steps[..., None] * steps[:, None] / bends
    return np.where(
        (bends > 0) & np.isfinite(updated).all((1, 2), keepdims=True), updated, inverses
    )


def is_hopeless(before: Array | float, after: Array | float, to_beat: float) -> Array:
    """Whether a climb would stay too low, even at the pace of its last stretch."""
    return np.asarray(after + _STRETCHES_AHEAD * (after - before) < to_beat)


def without_slopes(
    levels: Callable[[Array], Array],
    size: int,
    precision: float = CONVERGED,
    to_beat: float = -np.inf,
) -> Ascent:
    """For an optimum at a kink or in a corner. `levels` takes rows of moves.

    A cloud of moves is drawn, and then takes the place and the shape of its best quarter (Hansen,
    2016, arXiv:1604.00772, section 3.1). The simplex method stalls in corners, and asks for one
    point at a time.
    """
    count, generator = _CLOUD_PER_NUMBER * (size + 3), np.random.default_rng(0)
    weights = np.log((count // 4 + 0.5) / np.arange(1, count // 4 + 1))
    weights /= weights.sum()
    # The more numbers there are, the more clouds it takes to learn their shape.
    learning = min(1.5 / (weights @ weights) / size**2, 0.7)
    strides = np.vstack([np.zeros(size), np.kron(_STRIDES[:, None], np.eye(size))])
    found = np.nan_to_num(levels(strides), nan=-np.inf, neginf=-np.inf)
    best = centre = strides[found.argmax()]
    shape, records = _FIRST_CLOUD * np.eye(size), [found.max()]
    for _ in range(_CLOUDS_PER_NUMBER * size):
        draws = generator.standard_normal((count // 2, size))
        moves = centre + (draws := np.vstack([draws, -draws])) @ shape
        found = np.nan_to_num(levels(moves), nan=-np.inf, neginf=-np.inf)
        kept = np.argsort(-found)[: weights.size]
        best = moves[kept[0]] if found[kept[0]] > records[-1] else best
        records.append(max(found[kept[0]], records[-1]))
        gain = records[-1] - records[max(len(records) - _PATIENCE * size, 0)]
        if (spread := records[-1] - found[kept[-1]]) < precision:
            gain = spread
        if gain < precision and (spread < precision or len(records) > _PATIENCE * size):
            break
        earlier = records[-_STRETCH * size] if len(records) > _STRETCH * size else -np.inf
        if is_hopeless(earlier, records[-1], to_beat):
            break
        if spread == np.inf:  # most of the cloud is impossible
            centre, shape = moves[kept[0]] if found[kept[0]] > -np.inf else best, shape * 0.7
            continue
        own = (draws[kept].T * weights) @ draws[kept]
        centre = weights @ moves[kept]
        shape = np.linalg.cholesky((1 - learning) * np.eye(size) + learning * own).T @ shape
    return Ascent(best[None], np.array(records[-1:]), np.array([gain]), np.zeros(1, bool))
