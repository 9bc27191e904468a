"""From a start that is far from the data, to one that has their place and their scale.

Far off, a likelihood is a poor guide: it is dominated by the scale, or is 0. The distances from the
observations to the centres of their laws are a good one, whatever the units.
"""

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.models.written.problem import Problem

_LEAPS = 4.0 ** np.arange(-1, 24)  # in units
_BESIDE_THE_DATA = 2.0 ** np.arange(-10, 3)  # further leaps, in multiples of the largest value
_LEAPS_IN_A_LOGARITHM = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 11, 14, 18, 23, 29, 36, 48, 64])
_SHORT_LEAPS = np.array([0, -0.5, 0.5, -1, 1, -1.7, 1.7, -2.5, -3.5])  # mostly a width must shrink
_NARROWER = np.log([1, 0.2, 0.04])  # a latent's spread, beside that of the data
_WORTH_A_LONGER_LEAP = 0.01  # in the mean log-likelihood; less leads onto a level stretch
_FAR_WIDER = 30.0
_STEP = 1e-3  # of a name, for the slope of the centres
_SHARES = 8.0 ** -np.arange(3)  # of a step of Gauss and Newton's method, which are tried
_DEPENDENT = 1e-11  # a singular value of the slopes
_MOST_STEPS, _SETTLED = 12, 0.99  # it has settled when a step leaves this much of the squares


def has_typical_sizes(problem: Problem, start: Array) -> bool:
    natural = problem.sized_start
    log_ratios = np.where(problem.is_bounded, start - natural, np.log(np.abs(start / natural)))
    return not (np.abs(log_ratios) > np.log(_FAR_WIDER)).any()


def is_near(problem: Problem, start: Array) -> bool:
    """Whether it fits at least as well as a uniform law that is far wider than the data."""
    width = _FAR_WIDER * (np.ptp(problem.sample.x[0]) or 1.0)
    rows_to_a_term = problem.sample.counts.sum() / problem.total
    return bool(problem.levels(start[None])[0] > -np.log(width) * rows_to_a_term)


def placed(problem: Problem, start: Array) -> Array:
    """The best of least squares from the start and from natural ones, with its best scales."""
    natural = [problem.sized_start, problem.central_start]
    at_zero = np.where(problem.is_bounded | problem.is_held, natural[0], 0.0)
    widened = natural[0] + np.log(_FAR_WIDER) * problem.is_a_scale  # so that a support covers all
    fitted = by_least_squares(problem, np.unique([start, *natural, at_zero, widened], axis=0))
    points = [_with_best_scales(problem, each) for each in fitted]
    best = problem.best_of(np.array([*natural, *points]))
    return best if is_near(problem, best) else leapt(problem, best)


def _with_best_scales(problem: Problem, point: Array) -> Array:
    """Those with a dimension leap together. One at a time, the first would stand in for all."""
    if (is_a_scale := problem.is_a_scale).any():
        leaps = sorted([0, *_LEAPS_IN_A_LOGARITHM, *-_LEAPS_IN_A_LOGARITHM], key=abs)
        point = problem.best_of(point + np.outer(leaps, is_a_scale), _WORTH_A_LONGER_LEAP)
    return leapt(problem, point, problem.is_bounded & ~is_a_scale)


def with_latents_sized(problem: Problem, point: Array) -> Array:
    """A fit without the latents says nothing of their spreads. Far too small, they feel no pull."""
    is_unmoved = problem.is_bounded & (point == problem.point(problem.model.start))
    natural = np.where(is_unmoved, problem.sized_start, point)
    if (natural == point).all():
        return point
    return problem.best_of(np.vstack([natural + np.outer(_NARROWER, natural != point), point]))


def leapt(problem: Problem, point: Array, names: Array | bool = True) -> Array:
    """The best of leaps of every size in each of these names in turn, twice over."""
    chosen = np.flatnonzero(names & ~problem.is_held)
    units = point if problem.is_bounded[chosen].all() else problem.surveyed(point[None])[1][0]
    for k in chosen.tolist() * 2:
        # Where nothing is possible, the scores give no unit.
        sizes = np.append(_LEAPS * units[k], problem.magnitudes[k] * _BESIDE_THE_DATA)
        sizes = _LEAPS_IN_A_LOGARITHM if problem.is_bounded[k] else sizes[sizes < np.inf]
        leaps = sorted([0, -point[k], *sizes, *-sizes], key=abs)
        point = problem.best_of(point + np.outer(leaps, problem.shear[k]), _WORTH_A_LONGER_LEAP)
    return point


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
    """From each point, in the names without bounds.

    A mixture's components are all brought to all the data, unless `memberships` has axes for the
    points, the observations and the components.
    """
    sample, names = problem.sample, np.flatnonzero(~(problem.is_bounded | problem.is_held))
    laws = [problem.rows.under(each) for each in problem.groups.components] or [problem.rows]
    weights = np.sqrt(memberships * sample.counts[None, :, None])[:, None]
    every = np.arange(len(points))

    def misfits(trials: Array) -> Array:
        """Each point has rows of trials."""
        values = problem.values(trials.reshape(-1, points.shape[1]))
        gaps = np.stack([each.centres(values) - sample.x[0] for each in laws], axis=-1)
        return np.asarray(
            (gaps.reshape(*trials.shape[:2], *gaps.shape[1:]) * weights).reshape(
                *trials.shape[:2], -1
            )
        )

    for _ in range(steps if names.size else 0):
        lengths = _STEP * np.maximum(problem.modest_moves(points), problem.safe_moves)
        axes = lengths[:, None] * np.eye(points.shape[1])[names]
        found = misfits(points[:, None] + np.concatenate([0 * axes[:, :1], axes], axis=1))
        is_known = np.isfinite(found).all(axis=1, keepdims=True)
        here, slopes = (
            np.where(is_known, x, 0.0) for x in (found[:, :1], found[:, 1:] - found[:, :1])
        )
        sizes = np.linalg.norm(slopes, axis=2, keepdims=True) + 1e-300
        moves = (-here @ np.linalg.pinv(slopes / sizes, _DEPENDENT) / sizes.mT) @ axes
        trials = points[:, None] + np.append(0, _SHARES)[:, None] * moves
        squares = np.square(np.where(is_known, misfits(trials), 0.0)).sum(axis=2)
        squares = np.nan_to_num(squares, nan=np.inf)
        points = trials[every, squares.argmin(axis=1)]
        if not (squares.min(axis=1) < _SETTLED * squares[:, 0]).any():
            break
    return points
