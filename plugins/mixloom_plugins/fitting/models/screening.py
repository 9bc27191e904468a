"""Starts for a curve with a place, a width or a period to be found, such as a spectral line's.

Such a name is measured in the units of a column, and its likelihood is level or has many peaks. So
hundreds of its values are drawn from what the column spans. At each, one step of least squares fits
the other names (after Golub and Pereyra, 1973, SIAM J. Numer. Anal. 10:413), and the best are kept.
"""

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.models.placing import by_least_squares, rescaled
from mixloom_plugins.fitting.models.surface import Problem

_WORK = 4e5  # in evaluations, for one look at every draw
_FEWEST_DRAWS, _MOST_DRAWS = 32, 1024  # a dear model, which can afford fewer, gets none
_SHORTLISTED, _KEPT = 48, 12
_FURTHER_ROUNDS = 2  # for a curve with more such names than a place and a width
_FREE_STEPS = 3  # of least squares in all the names, from those on the shortlist
_LONGEST = 3.0  # a length, in multiples of the column's range
_SHORTEST = 1 / np.pi  # likewise, of a short gap between its values: a shorter wave is an alias
_SHORT_GAP = 0.1  # the quantile of the gaps that counts as short


def screened(problem: Problem, generator: "np.random.Generator") -> Array:
    """A row for each start; none if the model is monotone in all such names."""
    names = [k for k in np.flatnonzero(~problem.is_held).tolist() if _is_along_columns(problem, k)]
    if all(map(problem.is_monotone, names)):
        return np.empty((0, len(problem.charts)))
    origin = problem.best_of(problem.natural_starts)
    count = min(int(_WORK / problem.likelihood.cost(problem.model.start)), _MOST_DRAWS)
    if count < _FEWEST_DRAWS or not (names := _with_any_effect(problem, names)):
        return np.empty((0, origin.size))
    best = np.empty((0, origin.size))
    # With two lines to find, one draw will seldom hit both. So the best is then redrawn in part.
    for share in [1.0] + [0.5] * _FURTHER_ROUNDS * (len(names) > 2):
        points = np.tile(best[0] if len(best) else origin, (count, 1))
        for name in names:
            chart, values = problem.charts[name], _drawn(problem, name, count, generator)
            is_taken = (values > chart.lower) & (values < chart.upper)
            is_taken &= generator.random(count) < share
            points[is_taken, name] = chart.to_line(values[is_taken])
        best = _best(problem, np.vstack([best, _fitted(problem, names, points)]), _KEPT)
    return best


def _fitted(problem: Problem, names: list[int], points: Array) -> Array:
    points = _best(problem, by_least_squares(problem.holding(names), points, steps=1), _SHORTLISTED)
    points = _best(problem, by_least_squares(problem, points, steps=_FREE_STEPS), _KEPT)
    return rescaled(problem, points)


def _is_along_columns(problem: Problem, name: int) -> bool:
    of_the_observation, *of_columns = problem.charts[name].size.powers
    return not of_the_observation and any(of_columns)


def _with_any_effect(problem: Problem, names: list[int]) -> list[int]:
    """In a fit without the latents, some have none. A factor that is 0 must not hide one."""
    origin = problem.natural_starts[1]
    point = np.where((origin == 0) & ~problem.is_held, problem.safe_moves, origin)
    here, *moved = problem.logs(np.vstack([point, point + np.diag(problem.safe_moves)[names]]))
    return [k for k, logs in zip(names, moved, strict=True) if (logs != here).any()]


def _drawn(problem: Problem, name: int, count: int, generator: "np.random.Generator") -> Array:
    """Lengths along the columns, or their powers. If it can be a place, half of them are."""
    size, start = problem.charts[name].size, problem.model.start[name]
    values = np.full(count, size.factor) * (np.sign(start) or generator.choice([-1, 1], count))
    for column, power in zip(problem.sample.x, size.powers, strict=True):
        if power and (gaps := np.diff(np.unique(column))).size:
            ends = _SHORTEST * np.quantile(gaps, _SHORT_GAP), _LONGEST * gaps.sum()
            values *= generator.permutation(np.geomspace(*ends, count)) ** power
    if size.like is not None:
        places = np.quantile(problem.sample.x[size.like], np.linspace(0, 1, count // 2))
        values[generator.permutation(count)[: places.size]] = size.factor * places
    return np.asarray(values)


def _best(problem: Problem, points: Array, count: int) -> Array:
    return points[np.argsort(-problem.levels(points), kind="stable")[:count]]
