"""From a start that is far from the data, to one that has their place and their scale.

Far off, a likelihood is a poor guide: it is dominated by the scale, or is 0. The distances from the
observations to the centres of their laws are a good one, whatever the units.

A *name* is a parameter, and a *point* has a coordinate for each: a logarithm or a logit if it is
bounded. The *level* is the mean log-likelihood. A *leap* is a trial move that needs no slope.
"""

import numpy as np

from mixloom.kit import TINY, Array
from mixloom_plugins.fitting.models.written.problem import FIRST, Problem

_FAR_WIDER = 30.0  # a start whose sizes are off by less is left to the climb

# Leaps, of which the best is taken.
_LEAPS = 4.0 ** np.arange(-1, 24)  # in units: moves that change a log-likelihood by about 1
_BESIDE_THE_DATA = 2.0 ** np.arange(-10, 3)  # further ones, in multiples of the largest value
_LEAPS_IN_A_LOGARITHM = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 11, 14, 18, 23, 29, 36, 48, 64])
_SHORT_LEAPS = np.array([0, -0.5, 0.5, -1, 1, -1.7, 1.7, -2.5, -3.5])  # mostly a width must shrink
_WORTH_A_LONGER_LEAP = 0.01  # in the mean log-likelihood; less leads onto a level stretch
_IMPOSSIBLE = -1e3  # below the arcsinh of any float

# Least squares, by the method of Gauss and Newton.
_STEP = 1e-3  # of a name, for the slope of the centres
_DEPENDENT = 1e-11  # a singular value of the slopes, below which a direction is left out
_SHARES = np.array([0, 1, 1 / 8, 1 / 64])  # of a step, which are tried
_SETTLED = 0.99  # it stops when a step leaves this much of the squares
_MOST_STEPS = 12  # it only gives a start


def best_of(problem: Problem, points: Array, slack: float = 0.0) -> Array:
    """The first of the points whose level is within `slack` of the highest.

    If every point makes some observation impossible, each such observation gets a finite penalty.
    """
    logs, [shares] = problem.logs(points), problem.shares(FIRST)
    if not np.isfinite(levels := logs @ shares).any():
        levels = np.arcsinh(logs).clip(_IMPOSSIBLE) @ shares
    return np.asarray(points[np.argmax(levels >= np.fmax.reduce(levels) - slack)])


def has_typical_sizes(problem: Problem, start: Array) -> bool:
    """Whether no name is far larger or smaller than its units suggest."""
    natural = problem.sized_start
    log_ratios = np.where(problem.is_bounded, start - natural, np.log(np.abs(start / natural)))
    return not (np.abs(log_ratios) > np.log(_FAR_WIDER)).any()


def is_near(problem: Problem, start: Array) -> bool:
    """Whether the start fits at least as well as a uniform law far wider than the data."""
    width = _FAR_WIDER * (np.ptp(problem.sample.x[0]) or 1.0)
    rows_to_a_term = problem.sample.counts.sum() / problem.total
    return bool(problem.levels(start[None])[0] > -np.log(width) * rows_to_a_term)


def placed(problem: Problem, start: Array) -> Array:
    """A start near the data: the best of least squares from this one and from natural ones."""
    sized = problem.sized_start
    natural = [sized, problem.central_start]
    at_zero = np.where(problem.is_bounded | problem.is_held, sized, 0.0)
    widened = sized + np.log(_FAR_WIDER) * problem.is_a_scale  # so that a support covers all
    fitted = by_least_squares(problem, np.unique([start, *natural, at_zero, widened], axis=0))
    points = [_with_best_scales(problem, each) for each in fitted]
    best = best_of(problem, np.array([*natural, *points]))
    return best if is_near(problem, best) else leapt(problem, best)


def _with_best_scales(problem: Problem, point: Array) -> Array:
    """The point after leaps in its bounded names.

    Those with a dimension leap together. One at a time, the first would stand in for all.
    """
    if (is_a_scale := problem.is_a_scale).any():
        leaps = [*_LEAPS_IN_A_LOGARITHM, *-_LEAPS_IN_A_LOGARITHM]
        point = _best_leap(problem, point, is_a_scale, leaps)
    return leapt(problem, point, problem.is_bounded & ~is_a_scale)


def leapt(problem: Problem, point: Array, names: Array | bool = True) -> Array:
    """The best of leaps of every size in each of these names in turn, twice over."""
    chosen = np.flatnonzero(names & ~problem.is_held)
    units = np.ones(point.size) if problem.is_bounded[chosen].all() else problem.units_at(point)
    for k in chosen.tolist() * 2:
        # Where nothing is possible, the scores give no unit.
        sizes = np.append(_LEAPS * units[k], problem.magnitudes[k] * _BESIDE_THE_DATA)
        sizes = _LEAPS_IN_A_LOGARITHM if problem.is_bounded[k] else sizes[sizes < np.inf]
        point = _best_leap(problem, point, problem.shear[k], [-point[k], *sizes, *-sizes])
    return point


def _best_leap(problem: Problem, point: Array, direction: Array, leaps: list[float]) -> Array:
    """The point after the shortest leap along `direction` that does about as well as any."""
    trials = point + np.outer(sorted([0, *leaps], key=abs), direction)
    return best_of(problem, trials, _WORTH_A_LONGER_LEAP)


def rescaled(problem: Problem, points: Array) -> Array:
    """For each start, the best of a few short leaps in each bounded name in turn."""
    every = np.arange(len(points))
    for k in np.flatnonzero(problem.is_bounded & ~problem.is_held):
        trials = points[:, None] + np.outer(_SHORT_LEAPS, problem.shear[k])
        levels = problem.levels(np.vstack(trials), every.repeat(_SHORT_LEAPS.size))
        points = trials[every, levels.reshape(every.size, -1).argmax(axis=1)]
    return points


def by_least_squares(
    problem: Problem, points: Array, memberships: Array | float = 1.0, steps: int = _MOST_STEPS
) -> Array:
    """Each point, with its unbounded names moved to bring the laws' centres to the data.

    A mixture's components are all brought to all the data, unless `memberships` has axes for the
    points, the observations and the components.
    """
    sample, names = problem.sample, problem.unbounded
    laws = [problem.rows.under(each) for each in problem.groups.components] or [problem.rows]
    weights = np.sqrt(memberships * sample.counts[None, :, None])[:, None]

    def misfits(trials: Array) -> Array:
        """With axes for the points, their trials, and each pair of observation and component."""
        values = problem.values(trials.reshape(-1, points.shape[1]))
        gaps = np.stack([each.centres(values) - sample.x[0] for each in laws], axis=-1)
        weighted: Array = gaps.reshape(*trials.shape[:2], sample.size, -1) * weights
        return weighted.reshape(*trials.shape[:2], -1)

    for _ in range(steps if names.size else 0):
        # 1. The misfits, and their changes along each axis. A centre that is unknown is left out.
        lengths = _STEP * np.maximum(problem.modest_moves(points), problem.safe_moves)
        axes = lengths[:, None] * np.eye(points.shape[1])[names]
        found = misfits(np.concatenate([points[:, None], points[:, None] + axes], axis=1))
        is_known = np.isfinite(found).all(axis=1, keepdims=True)
        found = np.where(is_known, found, 0.0)
        here, slopes = found[:, :1], found[:, 1:] - found[:, :1]
        # 2. The linear solution, with every slope scaled to a length of 1.
        sizes = np.linalg.norm(slopes, axis=2, keepdims=True) + TINY
        moves = (-here @ np.linalg.pinv(slopes / sizes, _DEPENDENT) / sizes.mT) @ axes
        # 3. The best share of that.
        trials = points[:, None] + _SHARES[:, None] * moves
        squares = np.square(np.where(is_known, misfits(trials), 0.0)).sum(axis=2)
        squares = np.nan_to_num(squares, nan=np.inf)
        points = trials[np.arange(len(points)), squares.argmin(axis=1)]
        if not (squares.min(axis=1) < _SETTLED * squares[:, 0]).any():
            break
    return points
