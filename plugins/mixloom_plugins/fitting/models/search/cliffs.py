"""Optima at which an end of the support touches an observation.

In `pareto(b, l, s)`, l + s is the least observation, but s can still vary if l follows. Such a
ridge is a smooth problem with fewer names: for each end, one name is solved for so that it stays
put. This is the generalised reduced gradient method (Lasdon and others, 1978, ACM TOMS 4:34).

A *name* is a parameter. A *gap* is the signed distance from an observation to an end of its law.
That end is a *cliff* if the likelihood is 0 once it has passed the observation.
"""

from dataclasses import dataclass, replace

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.models.written.problem import Problem

# These three are shares of the data's range.
TOUCHING = 1e-6  # a climb by slopes stops about so near to a cliff
_ACROSS = 1e-5  # a move of an end, which shows whether an observation is then lost
_MARGIN = 1e-10  # that is left to an observation, so that rounding cannot lose it
_ROUNDINGS = 16  # of the largest observation, which are added to that
_STEP = 1e-6  # of a coordinate, for the slopes of the gaps
_DEPENDENT = 1e-5  # slopes that differ so little are the same, but for the error of that step
_NEWTON_STEPS = 8  # to solve for the names that follow; a straight end needs one
_NEAR_ENOUGH = 0.01  # of the margin
_MOST_ENDS = 64  # the nearest; more are only those of rows with the same law


@dataclass(frozen=True, eq=False, kw_only=True)
class Ridge(Problem):
    """The problem along a ridge. The `following` names are held, and solved for at each point."""

    whole: Problem
    ends: "_Ends"
    wanted: Array
    """For each end, its gap."""
    following: Array

    def solved(self, points: Array) -> Array:
        """The points with the following names set by Newton's method, to give the wanted gaps."""
        points = points.copy()
        for _ in range(_NEWTON_STEPS if len(points) else 0):
            gaps, slopes = self.ends.gaps_and_slopes(points, self.following)
            misses = np.nan_to_num(self.wanted - gaps, posinf=0.0, neginf=0.0)
            if (np.abs(misses) < np.abs(self.wanted) * _NEAR_ENOUGH).all():
                break
            points[:, self.following] += (misses[:, None] @ np.linalg.pinv(slopes))[:, 0]
        return points

    def slack_ends(self, point: Array) -> Array:
        """For each end, whether the likelihood does as well if it moves off its observation."""
        away = _ACROSS * np.ptp(self.sample.x[0]) * np.diag(np.sign(self.wanted))
        moved = [replace(self, wanted=self.wanted + each).levels(point[None])[0] for each in away]
        return np.asarray(~(moved < self.levels(point[None])))

    def without(self, end: int, point: Array) -> "Ridge | None":
        """The wider ridge on which this end is free; None if no other end is left."""
        others = np.arange(self.wanted.size) != end
        return _ridge_of(self.ends.take(others), self.wanted[others], point)

    def values(self, points: Array) -> Array:
        return self.whole.values(self.solved(points))

    def terms(self, values: Array, starts: Array) -> Array:
        return self.whole.terms(values, starts)

    def shares(self, starts: Array) -> Array:
        return self.whole.shares(starts)


def ridge_at(problem: Problem, point: Array, within: float = TOUCHING) -> Ridge | None:
    """The ridge through this point; None unless a cliff is `within` that share of the range."""
    sample = problem.sample
    if sample.groups is not None or problem.is_dear or not problem.model.first_law.has_density:
        return None
    width = float(np.ptp(sample.x[0]))
    if not (ends := _nearest_ends(problem, point, within * width)).rows.size:
        return None
    ends, inwards = _cliffs_among(ends, point, _ACROSS * width)
    margin = _MARGIN * width + _ROUNDINGS * np.spacing(sample.magnitude)
    return _ridge_of(ends, margin * inwards, point)


def _ridge_of(ends: "_Ends", wanted: Array, point: Array) -> Ridge | None:
    """The ridge that keeps these gaps, with a name to follow each end that moves on its own."""
    problem, free = ends.problem, ends.problem.free
    if not ends.rows.size:
        return None
    _, [slopes] = ends.gaps_and_slopes(point[None], free)
    if not (kept := _first_independent(slopes.T)):
        return None
    # A name without bounds mostly moves an end in a straight line, so those are asked first.
    order = np.lexsort((-np.abs(slopes).max(axis=1), problem.is_bounded[free]))
    following = free[order[_first_independent(slopes[order][:, kept])]]
    return problem.holding(following).as_kind(
        Ridge, whole=problem, ends=ends.take(kept), wanted=wanted[kept], following=following
    )


def _nearest_ends(problem: Problem, point: Array, within: float) -> "_Ends":
    [gaps] = np.abs(problem.gaps_to_edges(point[None], np.arange(problem.sample.size)))
    order = np.argsort(gaps[gaps < within], kind="stable")[:_MOST_ENDS]
    return _Ends(problem, *np.argwhere(gaps < within)[order].T)


def _cliffs_among(ends: "_Ends", point: Array, across: float) -> tuple["_Ends", Array]:
    """The ends that are cliffs; and for each, the sign of a gap that keeps its observation."""
    problem, every = ends.problem, np.arange(ends.rows.size)
    [gaps], [slopes] = ends.gaps_and_slopes(point[None], np.arange(point.size))
    slopes *= ~problem.is_held[:, None]
    steepest = np.nan_to_num(slopes / np.sum(slopes**2, axis=0)).T
    is_lost_below, is_lost_above = (
        problem.logs(point + (gap - gaps)[:, None] * steepest)[every, ends.rows] == -np.inf
        for gap in (-across, across)
    )
    is_a_cliff = is_lost_below != is_lost_above
    return ends.take(is_a_cliff), np.where(is_lost_below, 1.0, -1.0)[is_a_cliff]


@dataclass(frozen=True)
class _Ends:
    """Each is one of the edges of one row's law."""

    problem: Problem
    rows: Array
    edges: Array

    def take(self, which: Array | list[int]) -> "_Ends":
        return _Ends(self.problem, self.rows[which], self.edges[which])

    def gaps_and_slopes(self, points: Array, names: Array) -> tuple[Array, Array]:
        """The gaps to the observations, by point and end; their slopes, by point, name and end."""
        steps = _STEP * np.maximum(np.abs(points[:, names]), 1.0)[..., None]
        moved = points[:, None] + steps * np.eye(points.shape[1])[names]
        trials = np.concatenate([points[:, None], moved], axis=1).reshape(-1, points.shape[1])
        gaps = self.problem.gaps_to_edges(trials, self.rows)
        gaps = gaps[:, np.arange(self.rows.size), self.edges]
        gaps = gaps.reshape(len(points), -1, self.rows.size)
        slopes = (gaps[:, 1:] - gaps[:, :1]) / steps
        return gaps[:, 0], np.nan_to_num(slopes, posinf=0.0, neginf=0.0)


def _first_independent(vectors: Array) -> list[int]:
    """The numbers of the rows that are no combination of those before them."""
    kept: list[int] = []
    for k in np.flatnonzero(vectors.any(axis=1)).tolist():
        some = vectors[[*kept, k]]
        directions = some / np.linalg.norm(some, axis=1, keepdims=True)
        if np.linalg.matrix_rank(directions, _DEPENDENT) > len(kept):
            kept.append(k)
    return kept
