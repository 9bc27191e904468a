"""How far out the latents matter. This is Lemma 2 of Hamdan and Nolan (2004), for any conditional.

Each latent is measured by its normal *score*. Moving the mass beyond a score onto that score
changes the density by at most the integral, over that mass, of the conditional's *peak*: its
greatest density. That integral is taken on a grid of scores.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from mixloom import AccuracyWarning
from mixloom.kit import Array, Components, Conditional, Latents, ignoring_warnings
from mixloom_plugins.supnorm.cells import as_argument

_NEAR, _FAR = 10, 36  # with a mass of 1e-23 beyond, and 1e-284; far quantiles can be slow
_STEPS = {_NEAR: (0.5, 1.0, 1.0), _FAR: (0.5, 1.0, 2.0)}  # of the grid, for 1, 2 and 3 latents
_FALL = 0.7  # of the outermost term, from the one before; one that falls less may never die out
_SETTLED = 2  # in scores: so much of a grid must lie beyond the reach, to show that it has died out
_LEAST_REACH = 2.0  # from here on, one rectangle holds more than all the mass beyond it


class Reach(NamedTuple):
    ends: list[tuple[float, float]]
    """For each latent, the least and the greatest score."""
    error: float
    """What the mass beyond them can add to the error of the density."""


def reach_of(
    conditional: Conditional, latents: Latents, peaks: Callable[[Components], Array], allowed: float
) -> Reach | None:
    """The scores beyond which the latents add at most `allowed` to the error of the density.

    None if the peaks grow as fast as the mass falls, so that their mean is infinite.
    """
    near = _within(_NEAR, conditional, latents, peaks, allowed)
    if near is not None and np.abs(near.ends).max() <= _NEAR - _SETTLED:
        return near
    return _within(_FAR, conditional, latents, peaks, allowed)


def _within(
    furthest: int,
    conditional: Conditional,
    latents: Latents,
    peaks: Callable[[Components], Array],
    allowed: float,
) -> Reach | None:
    """The reach, from a grid out to the score `furthest`; None if that is not far enough.

    1. Each point's term is its mass times the conditional's peak.
    2. For each latent and side, the terms are summed over the other latents, and then inwards.
    3. The end is the first score beyond which that sum is small enough.
    """
    count = len(latents.names)
    step = _STEPS[furthest][count - 1]
    scores = np.arange(-furthest, furthest + step, step)
    grid = np.stack(np.meshgrid(*[scores] * count, indexing="ij"), axis=-1)
    with ignoring_warnings(AccuracyWarning):  # a rough quantile will do so far out
        values = latents.values(grid.reshape(-1, count))
        laws = conditional.together(as_argument(values))
        exists = laws.valid()
        heights = np.zeros(exists.size)
        heights[exists] = peaks(laws.take(np.flatnonzero(exists)))
    masses = np.prod(_masses(grid, step), axis=-1)
    terms = np.nan_to_num(masses * heights.reshape(masses.shape), posinf=np.inf)
    exists = exists.reshape(masses.shape)

    def along(axis: int, array: Array) -> Array:
        return np.moveaxis(array, axis, 0).reshape(scores.size, -1)

    ends, error, middle = [], 0.0, scores.size // 2
    for axis in range(count):
        shells, has_laws = along(axis, terms).sum(axis=1), along(axis, exists).sum(axis=1) > 0
        latent = along(axis, values[:, axis].reshape(masses.shape))
        pair = []
        for outwards in (slice(middle, None, -1), slice(middle, None)):
            beyond = np.cumsum(shells[outwards][::-1])[::-1]
            is_last_value = (latent[outwards] == latent[outwards][-1]).all(axis=1)
            if is_last_value[-2]:  # the latent has reached an end, so from there nothing is moved
                beyond[is_last_value] = 0.0
            will_do = (beyond <= allowed / (2 * count)) & has_laws[outwards]
            will_do &= np.abs(scores[outwards]) >= _LEAST_REACH
            *_, before, last = np.append([0.0, 0.0], shells[outwards][has_laws[outwards]])
            if not will_do.any() or last > _FALL * before:
                return None
            pair.append(float(scores[outwards][will_do.argmax()]))
            error += beyond[will_do.argmax()]
        ends.append((pair[0], pair[1]))
    return Reach(ends, error)


def _masses(scores: Array, step: float) -> Array:
    """Each score has all the mass from the one further in, which bounds a peak that only grows.

    Far out that would overstate it vastly, and the rectangle rule serves.
    """
    inner, outer = scipy.special.ndtr(step - np.abs(scores)), scipy.special.ndtr(-np.abs(scores))
    rectangles = step * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    return np.where(np.abs(scores) <= _NEAR, inner - outer, rectangles)
