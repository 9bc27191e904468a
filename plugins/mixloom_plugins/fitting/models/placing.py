"""From a start that is far from the data, to one that has their place and their scale.

Far off, a likelihood is a poor guide: it is dominated by the scale, or is 0. The distances from the
observations to the centres of their laws are a good one, whatever the units.
"""

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.models.surface import Problem

_LEAPS = 4.0 ** np.arange(-1, 24)  # in units
_BESIDE_THE_DATA = 2.0 ** np.arange(-10, 3)  # further leaps, in multiples of the largest value
_LEAPS_IN_A_LOGARITHM = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 11, 14, 18, 23, 29, 36, 48, 64])
_STEP = 1e-3  # of a name, for the slope of the centres
_SHARES = 4.0 ** -np.arange(6)  # of a step of Gauss and Newton's method, which are tried
_MOST_STEPS, _SETTLED = 12, 0.99  # it has settled when a step leaves this much of the squares


def placed(problem: Problem, start: Array) -> Array:
    """The best of the start, and of least squares from it and from 0, each with its best scales."""
    is_moved = ~(problem.is_bounded | problem.is_held)
    origins = [start, np.where(is_moved, 0.0, start)] if start[is_moved].any() else [start]
    points = [_by_least_squares(problem, each) for each in origins] if is_moved.any() else []
    points = [leapt(problem, each, problem.is_bounded) for each in points or [start]]
    trials = np.array([start, *points])
    return np.asarray(trials[problem.levels(trials, forgiving=True).argmax()])


def leapt(problem: Problem, point: Array, names: Array | bool = True) -> Array:
    """The best of leaps of every size in each of these names in turn, twice over."""
    chosen = np.flatnonzero(names & ~problem.is_held)
    units = point if problem.is_bounded[chosen].all() else problem.surveyed(point[None])[1][0]
    for k in chosen.tolist() * 2:
        # Where nothing is possible, the scores give no unit.
        sizes = np.append(_LEAPS * units[k], problem.sample.magnitude * _BESIDE_THE_DATA)
        sizes = _LEAPS_IN_A_LOGARITHM if problem.is_bounded[k] else sizes[sizes < np.inf]
        trials = point + np.outer([0, -point[k], *sizes, *-sizes], problem.shear[k])
        point = trials[problem.levels(trials, forgiving=True).argmax()]
    return point


def _by_least_squares(problem: Problem, point: Array) -> Array:
    """In the names without bounds. Each component of a mixture is brought to all the data."""
    sample, names = problem.sample, np.flatnonzero(~(problem.is_bounded | problem.is_held))
    laws = [problem.rows.under(each) for each in problem.groups.components] or [problem.rows]
    weights, least = np.sqrt(sample.counts), 1 / np.abs(sample.x[1:]).max(initial=1.0)

    def misfits(points: Array) -> Array:
        gaps = [(each.centres(problem.values(points)) - sample.x[0]) * weights for each in laws]
        return np.hstack(gaps)

    for _ in range(_MOST_STEPS):
        axes = np.diag(_STEP * np.maximum(np.abs(point), least))[names]
        here, *moved = misfits(point + np.vstack([0 * point, axes]))
        slopes = np.transpose(moved - here)
        if not (is_known := np.isfinite(slopes).all(axis=1)).any():
            break
        sizes = np.linalg.norm(slopes[is_known], axis=0) + 1e-300
        step = np.linalg.lstsq(slopes[is_known] / sizes, -here[is_known], rcond=1e-11)[0] / sizes
        trials = point + np.outer([0, *_SHARES], step @ axes)
        squares = np.nan_to_num(np.square(misfits(trials)[:, is_known]).sum(axis=1), nan=np.inf)
        point = trials[squares.argmin()]
        if not squares.min() < _SETTLED * squares[0]:
            break
    return point
