"""Very many integrals over the whole of a few dimensions, each of a function with one smooth peak.

Newton's method finds each peak and its shape. Gauss and Hermite's rule is then laid over it (Liu
and Pierce, 1994, Biometrika 81:624), with ever more nodes until two rules in a row agree. The
functions are expected to be no wider than a standard normal density.
"""

import itertools
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from mixloom.numerics.arrays import Array, log_sum
from mixloom.numerics.estimates import Estimate, total_along

PointsIntegrand = Callable[[Array, Array], Estimate]
"""From some of the integrals, and points of the shape (nodes, integrals, dimensions), to logs."""

_DIFFERENCE = 0.3  # in widths of the peak: long enough to step over a slight kink
_ARRIVED = 0.4  # in widths: after so short a step, the top is within a few hundredths
_SLIGHT_LOSS = 0.1  # in the logarithm: near the top, such long differences may lead downhill
_RETREAT = 4.0  # a step that loses, or a width that reaches the impossible, shrinks by this factor
_MOST_STEPS = 40  # of Newton's method; a peak that is still moving fails the rules' check
_ORDERS = (3, 5, 9, 15, 25, 41, 65)  # nodes along each dimension
_MOST_NODES = 16_000  # of one rule: 25 in each of three dimensions
_SAME_PEAK = 1.0  # in widths


class Peaks(NamedTuple):
    """Each field has a row for each integral. They are NaN where no peak was found."""

    tops: Array
    axes: Array
    """A row for each dimension: one standard deviation of the normal density that fits the peak."""
    heights: Array

    @classmethod
    def standard(cls, count: int, size: int) -> "Peaks":
        """Those of standard normal densities, as a first guess."""
        return cls(np.zeros((count, size)), np.tile(np.eye(size), (count, 1, 1)), np.zeros(count))

    def take(self, rows: Array) -> "Peaks":
        return Peaks(*(each[rows] for each in self))

    def put(self, rows: Array, others: "Peaks") -> None:
        for whole, own in zip(self, others, strict=True):
            whole[rows] = own

    def points(self, offsets: Array) -> Array:
        """The offsets have a row for each node, and are in widths."""
        return np.asarray(self.tops + np.moveaxis(offsets @ self.axes, 1, 0))

    @property
    def log_volumes(self) -> Array:
        return np.asarray(np.log(np.abs(np.linalg.det(np.nan_to_num(self.axes)))))

    def share_of(self, other: "Peaks") -> Array:
        """Roughly the mass of each other peak beside this one's; 0 if it is the same peak."""
        inverses = np.linalg.pinv(np.nan_to_num(self.axes))
        distances = np.linalg.norm((other.tops - self.tops)[:, None] @ inverses, axis=(1, 2))
        shares = np.exp(other.heights + other.log_volumes - self.heights - self.log_volumes)
        return np.where(distances > _SAME_PEAK, shares, 0.0)


def peaks_above(log_f: PointsIntegrand, guesses: Peaks) -> Peaks:
    """Climb from each guess. Each round looks at a stencil of points around the top so far.

    1. If the last step has led downhill, most of it is taken back.
    2. Otherwise, if part of the stencil has no value, the axes shrink.
    3. Otherwise the differences give new axes and Newton's step. A peak is found once that step is
       short, and the axes have hardly changed.
    """
    count, size = guesses.tops.shape
    peaks = Peaks(guesses.tops.copy(), guesses.axes.copy(), np.full(count, -np.inf))
    tops, axes, heights = peaks
    steps, live = np.zeros(tops.shape), np.arange(count)
    for _ in range(_MOST_STEPS):
        logs = log_f(live, peaks.take(live).points(_stencil(size))).log_value
        has_lost = ~(logs[0] > heights[live] - _SLIGHT_LOSS)
        is_measured = np.isfinite(logs).all(axis=0) & ~has_lost
        back, cramped, on = live[has_lost], live[~(has_lost | is_measured)], live[is_measured]
        tops[back] -= steps[back] * (1 - 1 / _RETREAT)
        steps[back] /= _RETREAT
        axes[cramped] /= _RETREAT
        heights[live[~has_lost]] = logs[0, ~has_lost]
        axes[on], slopes, has_kept_shape = _fitted(logs[:, is_measured], axes[on])
        steps[on] = (slopes[:, None] @ axes[on])[:, 0]
        tops[on] += steps[on]
        goes_on = heights[live] > -np.inf
        goes_on[is_measured] = ~has_kept_shape | (np.abs(slopes) > _ARRIVED).any(axis=1)
        if not (live := live[goes_on]).size:
            break
    tops[~np.isfinite(heights)] = axes[~np.isfinite(heights)] = np.nan
    return peaks


@cache
def _stencil(size: int) -> Array:
    """The centre, and then two opposite points along each axis and between each pair of them."""
    axes, (rows, columns) = np.eye(size), np.triu_indices(size, 1)
    ways = np.vstack([axes, axes[rows] + axes[columns]])
    return np.vstack([np.zeros(size), _DIFFERENCE * ways, -_DIFFERENCE * ways])


def _fitted(logs: Array, axes: Array) -> tuple[Array, Array, Array]:
    """New axes from values on the stencil; the slopes along them; and if they are like the old."""
    size = axes.shape[1]
    after, before = np.split(logs[1:], 2)
    slopes = ((after - before)[:size] / (2 * _DIFFERENCE)).T
    own, pairs = np.split((2 * logs[0] - after - before) / _DIFFERENCE**2, [size])
    if size == 1:  # by far the usual case, where the general one is slow
        bends, turned = own.T, axes
    else:
        rows, columns = np.triu_indices(size, 1)
        matrices = own.T[..., None] * np.eye(size)
        matrices[:, columns, rows] = ((pairs - own[rows] - own[columns]) / 2).T
        bends, vectors = np.linalg.eigh(matrices)
        turned, slopes = vectors.mT @ axes, (slopes[:, None] @ vectors)[:, 0]
    # Where it is flat or hollow, the peak is taken to be twice as wide as a standard normal one.
    widths = np.maximum(np.abs(bends), (turned**2).sum(axis=2) / 4) ** -0.5
    has_kept_shape = ((widths < 2) & (widths > 0.5)).all(axis=1)
    axes, slopes = turned * widths[..., None], slopes * widths
    if size > 1:  # they are turned back, since eigenvectors jump about where the bends are alike
        axes, slopes = vectors @ axes, (vectors @ slopes[..., None])[..., 0]
    return axes, slopes, has_kept_shape


def integrate_peaks(
    log_f: PointsIntegrand, peaks: Peaks, tolerance: float, teams: Array, most_rules: int = 0
) -> Estimate:
    """Integrals with the same number in `teams` get the same rule, so that they differ smoothly.

    The error is infinite where there is no peak.
    """
    count, size = peaks.tops.shape
    # In one dimension nodes are cheap beside a call, so the shortest rules are not worth trying.
    orders = [order for order in _ORDERS[0 if size > 1 else 2 :] if order**size <= _MOST_NODES]
    first, second, *later = orders[: most_rules or None]
    logs, errors, inherited = peaks.heights.copy(), np.full(count, np.inf), np.zeros(count)
    live, log_volumes = np.flatnonzero(np.isfinite(peaks.heights)), peaks.log_volumes
    for together in [[first, second], *([order] for order in later)]:  # two share the first call
        if not live.size:
            break
        rules = [_rule(order, size) for order in together]
        offsets, log_weights = map(np.concatenate, zip(*rules, strict=True))
        terms = log_f(live, peaks.take(live).points(offsets)).times(log_weights[:, None])
        # Far out, a parameter may overflow. If such a node mattered, the rules would not agree.
        terms.log_value[~(terms.log_value < np.inf)] = -np.inf
        if len(together) == 2:
            logs[live] = log_sum(terms.log_value[: first**size], 0) + log_volumes[live]
            terms = terms.take(slice(first**size, None))
        before, logs[live] = logs[live], log_sum(terms.log_value, 0) + log_volumes[live]
        errors[live] = np.fmin(np.abs(logs[live] - before), np.inf)
        if terms.error.any():
            inherited[live] = total_along(terms, axis=0).error
        live = live[in_a_team_with(errors[live] > tolerance, teams[live])]
    return Estimate(logs, errors + inherited)


def in_a_team_with(chosen: Array, teams: Array) -> Array:
    return np.asarray((np.bincount(teams, chosen) > 0)[teams])


@cache
def _rule(order: int, size: int) -> tuple[Array, Array]:
    """Its nodes, and the log weights for a function that includes the normal density."""
    nodes, weights = scipy.special.roots_hermitenorm(order)
    picks = np.array(list(itertools.product(range(order), repeat=size)))
    return nodes[picks], (np.log(weights) + nodes**2 / 2)[picks].sum(axis=1)
