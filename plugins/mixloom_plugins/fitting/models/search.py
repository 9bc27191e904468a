"""From a rough start to the best optimum of a model's likelihood.

Seeded starts are scattered around the user's own, and then around the best optimum so far for as
long as that gains. All climb a little, and only the highest go on.
"""

from typing import NamedTuple

import numpy as np

from mixloom.kit import NORMAL_IQR, Array, Mixture, ignoring_warnings, leaves
from mixloom_plugins.fitting.ascent import (
    CONVERGED,
    by_simplex,
    positive_inverses,
    quasi_newton,
)
from mixloom_plugins.fitting.models.model import NO_SUCH_LAW
from mixloom_plugins.fitting.models.surface import ModelSurface, Problem
from mixloom_plugins.fitting.search import CLEARLY_NARROW, SAME_OPTIMUM, fewest_points

_STARTS, _STARTS_IF_SIMPLE = (3, 12), (0, 3)  # the fewest and the most; a third climb to the top
_WORK_OF_A_ROUND = 1e6  # in evaluations, for one step from all the starts
_CHOICES = {"mixture"}
_FAR_FROM_THE_TOP = 1e-4  # in the mean log-likelihood
_SCATTER = (1.0, 2.0, 0.5)  # in units, for one start after another
_GENERATIONS = 4
_FIRST_ROUNDS, _ROUNDS_PER_UNITS, _MOST_ROUNDS = 8, 16, 320
_RIDGE = 1e-3  # in units: keeps the first steps short where the scores say nothing
_LEAPS = 4.0 ** np.arange(-1, 24)  # in units: tried along each coordinate, from a hopeless start
_MOST_FOR_A_BOUNDED = 64.0


class Optima(NamedTuple):
    """Each field has a row for each start."""

    points: Array
    units: Array
    levels: Array
    gains_left: Array

    def take(self, rows: Array | list[int]) -> "Optima":
        return Optima(*(each[rows] for each in self))

    @classmethod
    def join(cls, *several: "Optima") -> "Optima":
        return cls(*map(np.concatenate, zip(*several, strict=True)))


def climbed(problem: Problem, points: Array, units: Array | None, rounds: int) -> Optima:
    """The units are found afresh now and then, since they change on the way."""
    found = Optima(points.copy(), np.ones(points.shape), *np.zeros((2, len(points))))
    live = np.arange(len(points))
    for done in range(0, rounds, _ROUNDS_PER_UNITS):
        units, scores = problem.units(found.points[live], units)
        curvatures = problem.information(scores) + _RIDGE * np.eye(points.shape[1]) * (not done)
        surface = ModelSurface(problem, found.points[live], units)
        ascent = quasi_newton(
            surface, positive_inverses(curvatures), min(rounds, _ROUNDS_PER_UNITS)
        )
        reached = surface.moved(ascent.moves), units, ascent.log_likelihoods, ascent.gains_left
        for whole, own in zip(found, reached, strict=True):
            whole[live] = own
        goes_on = (ascent.gains_left > CONVERGED) & ascent.moves.any(axis=1) & ~ascent.is_stuck
        if not goes_on.any():
            break
        live, units = live[goes_on], units[goes_on]
    return found


def finished(problem: Problem, optimum: Optima) -> Optima:
    """One fit at its optimum. At a kink or an edge slopes fail, and the simplex takes over."""
    found = climbed(problem, optimum.points, optimum.units, _MOST_ROUNDS)
    if found.gains_left[0] <= 100 * CONVERGED or not np.isfinite(found.levels[0]):
        return found
    ascent = by_simplex(surface := ModelSurface(problem, found.points, found.units))
    return Optima(
        surface.moved(ascent.moves), found.units, ascent.log_likelihoods, ascent.gains_left
    )


def leapt(problem: Problem, point: Array) -> Array:
    """The best of leaps of every size along each coordinate in turn, twice over."""
    [units], _ = problem.units(point[None])
    for k in [*range(point.size)] * 2:
        sizes = (
            _LEAPS[_LEAPS <= _MOST_FOR_A_BOUNDED] if problem.is_bounded[k] else _LEAPS * units[k]
        )
        if not problem.is_bounded[k]:  # where nothing is possible, the scores give no unit
            reach = np.abs(problem.sample.x[0]).max() * 2.0 ** np.arange(-10, 3)
            sizes = np.append(sizes[sizes < np.inf], reach)
        trials = point + np.outer([0, *sizes, *-sizes], np.arange(point.size) == k)
        point = trials[problem.levels(trials, forgiving=True).argmax()]
    return point


def best_optimum(problem: Problem, floor: float, generator: "np.random.Generator") -> Optima:
    """Among equal optima, the one above the user's own start wins, and so keeps their labels."""
    start = problem.point(problem.model.start)
    best = climbed(problem, start[None], None, 3 * _ROUNDS_PER_UNITS)
    centre, (units, _) = start[None], problem.units(start[None])
    if not (np.isfinite(best.levels[0]) and best.gains_left[0] < _FAR_FROM_THE_TOP):
        other = climbed(problem, leapt(problem, start)[None], None, 3 * _ROUNDS_PER_UNITS)
        best = _best_of(problem, Optima.join(best, other), floor)
        centre, units = best.points, best.units
    count = _start_count(problem)
    for generation in range(_GENERATIONS if count else 0):
        spreads = np.resize(_SCATTER, count)[:, None] * np.where(problem.is_bounded, 1.0, units)
        points = centre + spreads * generator.standard_normal((count, start.size))
        if not len(points := points[np.isfinite(problem.levels(points))]):
            break
        rough = climbed(problem, points, units, _FIRST_ROUNDS)
        rough = rough.take(np.argsort(-rough.levels, kind="stable")[: max(count // 3, 1)])
        again = climbed(problem, rough.points, rough.units, 2 * _ROUNDS_PER_UNITS)
        before, best = best, _best_of(problem, Optima.join(best, again), floor)
        agree = np.abs(again.levels - best.levels[0]) < 100 * SAME_OPTIMUM
        if best.levels[0] == before.levels[0] and (generation or agree.all()):
            break
        centre, units = best.points, best.units
    return best


def _start_count(problem: Problem) -> int:
    """Parts that can trade places give several peaks, and so does a formula that turns back."""
    structure, size = problem.model.template.structure, len(problem.charts)
    is_simple = not structure.operations & _CHOICES and all(
        structure.is_monotone(k, (chart.lower, chart.upper))
        for k, chart in enumerate(problem.charts)
    )
    fewest, most = _STARTS_IF_SIMPLE if is_simple else _STARTS
    affordable = _WORK_OF_A_ROUND / (problem.likelihood.cost(problem.model.start) * (2 * size + 1))
    return int(np.clip(affordable, fewest, most))


def _best_of(problem: Problem, optima: Optima, floor: float) -> Optima:
    head_start = SAME_OPTIMUM * (np.arange(len(optima.levels)) == 0)
    order = np.argsort(-(optima.levels + head_start), kind="stable").tolist()
    possible = (k for k in order if np.isfinite(optima.levels[k]))
    sound = (k for k in possible if collapsed(problem, optima.points[k], floor) is None)
    return optima.take([next(sound, order[0])])


def collapsed(problem: Problem, point: Array, floor: float) -> str | None:
    """A component that is narrower than the floor, or narrow and on very few observations."""
    sample = problem.sample
    try:
        with ignoring_warnings():
            law = problem.model.law(problem.values(point[None])[0], sample)
            law = getattr(law, "of", law)  # a truncated or scaled mixture
            parts = [(w, x) for w, x in leaves(law) if x.has_density and w]
            if not (isinstance(law, Mixture) and len(parts) > 1):
                return None
            weights = np.array([weight for weight, _ in parts])
            widths = np.array([part.outline.spread for _, part in parts]) / NORMAL_IQR
    except NO_SUCH_LAW:
        return None
    is_narrow = widths < CLEARLY_NARROW * np.exp(np.average(np.log(widths), weights=weights))
    is_few = weights * sample.counts.sum() < fewest_points(dimension=len(sample.x))
    has_collapsed = ~(widths >= floor) | (is_narrow & is_few)
    return parts[has_collapsed.argmax()][1].short_text() if has_collapsed.any() else None
