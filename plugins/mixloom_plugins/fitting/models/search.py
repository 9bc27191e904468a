"""From a rough start to the best optimum of a model's likelihood.

Seeded starts are scattered around the user's own, and then around the best optimum so far for as
long as that gains. All climb a little, and only the highest go on. If they agree, that is the end.
"""

import numpy as np

from mixloom.kit import NORMAL_IQR, Array, Mixture, ignoring_warnings, leaves
from mixloom_plugins.fitting.models.climbing import Optima, climbed
from mixloom_plugins.fitting.models.model import NO_SUCH_LAW
from mixloom_plugins.fitting.models.surface import Problem
from mixloom_plugins.fitting.search import CLEARLY_NARROW, SAME_OPTIMUM, fewest_points

_MANY_STARTS, _FEW_STARTS = 12, 3  # beside the user's own; a third of them climb to the top
_WORK_OF_A_ROUND = 1e6  # in evaluations: what one step from all the starts should take at most
_WITH_SEVERAL_PEAKS = {"mixture", "sin", "cos", "tan", "where", "absolute", "floor", "ceil"}
_FAR_FROM_THE_TOP = 1e-4  # in the mean log-likelihood
_SCATTER = (1.0, 2.0, 0.5)  # in units, for one start after another
_GENERATIONS = 4
_ROUNDS = 48
_LEAPS = 4.0 ** np.arange(-1, 24)  # in units: tried along each coordinate, from a hopeless start
_BESIDE_THE_DATA = 2.0 ** np.arange(-10, 3)  # further leaps, in multiples of the largest value
_AGREED = 100 * SAME_OPTIMUM  # the further starts are not climbed to the very top
_MOST_FOR_A_BOUNDED = 64.0


def _leapt(problem: Problem, point: Array, units: Array) -> Array:
    """The best of leaps of every size along each coordinate in turn, twice over."""
    for k in [*range(point.size)] * 2:
        sizes = (
            _LEAPS[_LEAPS <= _MOST_FOR_A_BOUNDED] if problem.is_bounded[k] else _LEAPS * units[k]
        )
        if not problem.is_bounded[k]:  # where nothing is possible, the scores give no unit
            reach = np.abs(problem.sample.x[0]).max() * _BESIDE_THE_DATA
            sizes = np.append(sizes[sizes < np.inf], reach)
        trials = point + np.outer([0, *sizes, *-sizes], np.arange(point.size) == k)
        point = trials[problem.levels(trials, forgiving=True).argmax()]
    return point


def best_optimum(problem: Problem, floor: float, generator: "np.random.Generator") -> Optima:
    """Among equal optima, the one above the user's own start wins, and so keeps their labels."""
    start = problem.point(problem.model.start)[None]
    _, units, _ = problem.surveyed(start)
    count, most = _start_counts(problem)

    def around(centre: Array, units: Array, count: int) -> Optima:
        spreads = np.resize(_SCATTER, count)[:, None] * np.where(problem.is_bounded, 1.0, units)
        points = centre + spreads * generator.standard_normal((count, centre.size))
        return climbed(problem, np.vstack([centre, points]), units, _ROUNDS, -(-count // 3))

    found = around(start, units, count)
    best = _best_of(problem, found, floor)
    if not (np.isfinite(found.levels[0]) and found.gains_left[0] < _FAR_FROM_THE_TOP):
        leap = _leapt(problem, start[0], units[0])[None]
        found = Optima.join(best, around(leap, problem.surveyed(leap)[1], count))
        best = _best_of(problem, found, floor)
    if (np.abs(found.levels - best.levels[0]) < _AGREED).all():
        return best
    for _ in range(_GENERATIONS - 1):
        before, found = best, around(best.points, best.units, most)
        best = _best_of(problem, Optima.join(best, found), floor)
        if not best.levels[0] > before.levels[0]:
            break
    return best


def _start_counts(problem: Problem) -> tuple[int, int]:
    """How many further starts to try at first; and how many if those disagree.

    A model that is dear gets fewer. It gets none if nothing in its form suggests several peaks.
    """
    structure, charts = problem.model.template.structure, problem.charts
    work = problem.likelihood.cost(problem.model.start) * (len(charts) + 1)
    is_risky = not structure.is_known or bool(structure.operations & _WITH_SEVERAL_PEAKS)
    most = int(np.clip(_WORK_OF_A_ROUND / work, _FEW_STARTS * is_risky, _MANY_STARTS))
    is_plain = (
        most > _FEW_STARTS
        and not is_risky
        and all(structure.is_monotone(k, chart[:2]) for k, chart in enumerate(charts))
    )
    return _FEW_STARTS if is_plain else most, most


def _best_of(problem: Problem, optima: Optima, floor: float) -> Optima:
    head_start = SAME_OPTIMUM * (np.arange(len(optima.levels)) == 0)
    order = np.argsort(-(optima.levels + head_start), kind="stable").tolist()
    possible = (k for k in order if np.isfinite(optima.levels[k]))
    sound = (k for k in possible if collapsed(problem, optima.points[k], floor) is None)
    return optima.take([next(sound, order[0])])


def collapsed(problem: Problem, point: Array, floor: float) -> str | None:
    """A component that is narrower than the floor, or narrow and on very few observations."""
    sample, structure = problem.sample, problem.model.template.structure
    if structure.is_known and "mixture" not in structure.operations:
        return None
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
