"""Starts for a curve with a place, a width or a period to be found, such as a spectral line's.

Such a name (a parameter of the model) is in the units of a column of the data, and its likelihood
is level or has many peaks. So hundreds of its values are drawn from what the column spans. At each,
one step of least squares fits the other names (after Golub and Pereyra, 1973, SIAM J. Numer. Anal.
10:413), and the best are kept.
A rate or an exponent of growth is drawn too, since a climb can seldom change its sign.
"""

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.models.search.placing import best_of, by_least_squares, rescaled
from mixloom_plugins.fitting.models.written.coordinates import Size
from mixloom_plugins.fitting.models.written.problem import Problem

_WORK = 4e5  # in evaluations, for one look at every draw
_MOST_DRAWS = 1024  # of a cheap model
_FEWEST_DRAWS = 32  # a dear model, which can afford fewer, gets none
_DRAWS_FOR_A_RATE = 48  # if only rates are drawn; times the square of their number
_SHORTLISTED = 48  # draws, in which least squares then moves all the names
_KEPT = 12  # as many starts as a search climbs from
_REDRAWN = (1.0, 0.5, 0.5)  # the share of the names that is drawn, in one round after another
_LARGEST_EXPONENT = 8.0  # a climb goes on from there
_LEAST_GROWTH = 0.003  # in a logarithm, across the data: a curve is then all but straight
_FREE_STEPS = 3  # of least squares in all the names, from those on the shortlist
_LONGEST = 3.0  # a length, in multiples of the column's range
_SHORTEST = 1 / np.pi  # likewise, of a short gap between its values: a shorter wave is an alias
_SHORT_GAP = 0.1  # the quantile of the gaps that counts as short


def screened(problem: Problem, generator: "np.random.Generator") -> Array:
    """A row for each start; none if the model has no growth, and is monotone in all such names."""
    rates = {k for growth in problem.amplitudes.values() for k in growth.names}
    names = [k for k in problem.free.tolist() if k in rates or _is_along_columns(problem, k)]
    is_monotone = all(k in rates or problem.is_monotone(k) for k in names)
    best, count = np.empty((0, len(problem.charts))), min(int(_WORK / problem.cost), _MOST_DRAWS)
    count = min(count, _DRAWS_FOR_A_RATE * len(rates) ** 2) if is_monotone else count
    if count < _FEWEST_DRAWS or not (names := _with_any_effect(problem, names)):
        return best
    origin = best_of(problem, np.array([problem.sized_start, problem.central_start]))
    # With two lines to find, one draw will seldom hit both. So the best is then redrawn in part.
    for share in _REDRAWN if len(names) > 2 else _REDRAWN[:1]:
        points = np.tile(best[0] if len(best) else origin, (count, 1))
        for name in names:
            places = _drawn(problem, name, count, generator, is_a_rate=name in rates)
            is_taken = np.isfinite(places) & (generator.random(count) < share)
            points[is_taken, name] = places[is_taken]
        best = _best(problem, np.vstack([best, _fitted(problem, names, points)]), _KEPT)
    return best


def _fitted(problem: Problem, names: list[int], points: Array) -> Array:
    """The best draws: first with these names held, and then with all of them free."""
    points = _best(problem, by_least_squares(problem.holding(names), points, steps=1), _SHORTLISTED)
    points = _best(problem, by_least_squares(problem, points, steps=_FREE_STEPS), _KEPT)
    return rescaled(problem, points)


def _is_along_columns(problem: Problem, name: int) -> bool:
    """Whether its unit is made of the columns' units alone."""
    of_the_observation, *of_columns = problem.charts[name].size.powers
    return not of_the_observation and any(of_columns)


def _with_any_effect(problem: Problem, names: list[int]) -> list[int]:
    """Those of the names whose move changes the likelihood. Without the latents, some do not.

    Free coordinates that are 0 are moved first, since a factor of 0 would hide an effect.
    """
    origin = problem.central_start
    point = np.where((origin == 0) & ~problem.is_held, problem.safe_moves, origin)
    here, *moved = problem.logs(np.vstack([point, point + np.diag(problem.safe_moves)[names]]))
    return [k for k, logs in zip(names, moved, strict=True) if (logs != here).any()]


def _drawn(
    problem: Problem, name: int, count: int, generator: "np.random.Generator", *, is_a_rate: bool
) -> Array:
    """`count` random coordinates for one name. Those outside its range are NaN."""
    chart, sign = problem.charts[name], np.sign(problem.model.start[name])
    signs = generator.choice([-1, 1], count)
    if not _is_along_columns(problem, name):  # an exponent; or a base, which is then near 1
        least = _LEAST_GROWTH / max(np.ptp(problem.sample.x[1:], axis=1).max(), 1.0)
        sizes = generator.permutation(np.geomspace(least, _LARGEST_EXPONENT, count))
        return np.asarray(signs * sizes)
    if sign and (problem.is_bounded[name] or not is_a_rate):
        signs = np.full(count, sign)
    longest = 1 / _LEAST_GROWTH if is_a_rate else _LONGEST
    values = _lengths(problem, chart.size, signs, longest, generator)
    return chart.to_line(np.where((values > chart.lower) & (values < chart.upper), values, np.nan))


def _lengths(
    problem: Problem, size: Size, signs: Array, longest: float, generator: "np.random.Generator"
) -> Array:
    """Random values in the unit `size`: lengths along the columns, raised to its powers.

    If the unit is a column's own, half of the values are places in that column instead.
    """
    values, count = size.factor * signs, signs.size
    for column, power in zip(problem.sample.x, size.powers, strict=True):
        if power and (gaps := np.diff(np.unique(column))).size:
            ends = _SHORTEST * np.quantile(gaps, _SHORT_GAP), longest * gaps.sum()
            values *= generator.permutation(np.geomspace(*ends, count)) ** power
    if size.same_unit_as is not None:
        places = np.quantile(problem.sample.x[size.same_unit_as], np.linspace(0, 1, count // 2))
        values[generator.permutation(count)[: places.size]] = size.factor * places
    return np.asarray(values)


def _best(problem: Problem, points: Array, count: int) -> Array:
    return points[np.argsort(-problem.levels(points), kind="stable")[:count]]
