"""Names at which the likelihood jumps, as it does at a change point or a threshold.

Such a name is found by cutting a sudden change ever finer: a jump stays, and a slope fades. Slopes
say nothing of where it should be. So it is held at many places, which are taken from the data, and
the other names climb at each. Further places then go into the gaps beside the best.

A *name* is a parameter, and a *place* one value of its coordinate. A *gap* lies between two places.
A *level* is a mean log-likelihood. A fit is *sound* unless some part of it has collapsed.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.models.search.climbing import (
    AGREED,
    SLIGHT,
    Optima,
    climbed,
    with_name_at,
)
from mixloom_plugins.fitting.models.search.collapse import collapsed
from mixloom_plugins.fitting.models.written.problem import Problem

# The places of a name.
_QUANTILES = np.linspace(0, 1, 25)  # of each column: the first values to try
_LEAPS = 3.0 ** np.arange(-6, 8)  # further ones, in case the name is no value of any column
_BESIDE = 1e-9  # of a column's range: a value is tried on either side of each observation
_PARTS = 12  # into which a gap is cut

# The test for a jump.
_CHOICES = {"mixture", "minimum", "maximum", "clip"}  # in these, the end of one part is a jump
_NUDGES = 0.3 * np.sin(np.arange(1, 1000))  # in units: no two names are moved alike
_SUSPECTS = 4  # the gaps with the most sudden changes, which are looked into
_ZOOMS = 4  # cuts of one gap, which leave a slope 1/20,000 of its change
_LEAST_JUMP = 1e-4  # in an observation's log-likelihood: well above the errors of a search
_STANDS_OUT = 10.0  # times the changes in the gaps to both sides
_HOPELESS = -1e3  # a log-likelihood so low has too few digits to show a jump

# A scan.
_MOST_SWITCHES = 4  # of an observation along a change point or a window; a threshold makes more
_ROUNDS = 12  # of the climb at each place
_ARRIVED = 0.1  # in the total log-likelihood: so small a gain would hardly change a place's rank
_MOST_RETRIES = 2  # at a place that has not arrived
_LEADERS = 3  # the best places, beside which there is always a closer look
_HIDDEN_RISE = 5.0  # in the total log-likelihood: a gap seldom rises more above its ends
_WORK_OF_A_REFINEMENT = 2e4  # in evaluations, for one place in each further gap
_MOST_REFINEMENTS = 8  # each cuts a gap into six or twelve, so these single out one row in millions

# Several names with jumps.
_COMBINATIONS = 96  # of random places for them all
_SHARE_OF_WIDTHS = 0.3  # of those places: such a name may be the width of a window
_SHIFTS = np.arange(-128, 129)  # in gaps between observations, for a name that moves with another
_MOST_SWEEPS = 4  # over all the names in turn


def names_with_jumps(problem: Problem, point: Array) -> list[int]:
    """The names at which the likelihood jumps. Equal starts can hide one, so they are nudged."""
    structure, arguments = problem.model.structure, range(len(problem.model.template.symbols))
    if not (any(map(structure.may_be_piecewise, arguments)) or structure.operations & _CHOICES):
        return []
    sizes = np.where(problem.is_bounded, 1.0, np.maximum(np.abs(point) / 100, 0.1))
    sizes = np.fmin(problem.units_at(point), sizes) * ~problem.is_held
    nudged = problem.moved(point, _NUDGES[: point.size] * sizes)
    return [name for name in _suspects(problem, nudged) if _has_a_jump(problem, nudged, name)]


def _suspects(problem: Problem, point: Array) -> list[int]:
    """The names to test. The others are proven smooth, and move no end of a part's support."""
    model, structure, free = problem.model, problem.model.structure, problem.free.tolist()
    if not structure.is_known:  # it is slow, so only a name that has no slope at all is tested
        _, [scores] = problem.scores(point[None], 1 + np.abs(point[None]))
        return [k for k in free if not scores[k].any()]
    found = [k for k in free if any(map(structure.may_be_piecewise, model.arguments_of(k)))]
    if structure.operations & _CHOICES:
        found += names_that_move_edges(problem, point)
    return sorted(set(found))


def names_that_move_edges(problem: Problem, point: Array) -> list[int]:
    """The free ones that move an end or a kink of an observation's law."""
    moves = np.vstack([0 * point, np.diag(1e-3 * (1 + np.abs(point)))])
    here, *others = problem.rows.edges(problem.values(point + moves))
    return [k for k in problem.free.tolist() if not np.array_equal(here, others[k], equal_nan=True)]


def _has_a_jump(problem: Problem, point: Array, name: int) -> bool:
    def sudden_changes(places: Array) -> tuple[Array, Array]:
        """For each gap: how far the terms change more than beside it, and whether some jump."""
        logs = problem.logs(with_name_at(point, name, places))
        changes = np.abs(np.diff(np.where(logs > _HOPELESS, logs, np.nan), axis=0))
        padded = np.pad(changes, [(1, 1), (0, 0)], "reflect")
        beside = np.maximum(padded[:-2], padded[2:])
        is_a_jump = (changes > _LEAST_JUMP) & (changes > _STANDS_OUT * beside)
        return np.nansum((changes - 2 * beside).clip(0, 1), axis=1), is_a_jump.any(axis=1)

    def holds_one(lower: float, upper: float) -> bool:
        for _ in range(_ZOOMS):
            changes, is_a_jump = sudden_changes(finer := np.linspace(lower, upper, _PARTS + 1))
            if not changes.any():
                return False
            lower, upper = finer[changes.argmax()], finer[changes.argmax() + 1]
        return bool(is_a_jump.any())

    changes, _ = sudden_changes(places := _first_places(problem, point, name))
    gaps = np.argsort(-changes)[:_SUSPECTS]
    return any(holds_one(places[gap], places[gap + 1]) for gap in gaps if changes[gap])


def placed_together(
    problem: Problem, names: list[int], origin: Optima, generator: "np.random.Generator"
) -> Optima:
    """Fits at random places for them all, the best first. One at a time, they cannot pass."""
    points = origin.points.repeat(_COMBINATIONS + 1, axis=0)
    for point, column in zip(points[1:], itertools.cycle(problem.sample.x), strict=False):
        for name in names:
            values = column - _BESIDE * np.ptp(column)
            if generator.random() < _SHARE_OF_WIDTHS:
                values = np.abs(values - np.median(column)) * generator.random()
            places = _on_the_line(problem, name, values)
            point[name] = generator.choice(places) if places.size else point[name]
    fits = climbed(problem, points, None, _ROUNDS)
    return fits.take(np.argsort(-fits.levels, kind="stable"))


def scanned(problem: Problem, names: list[int], best: Optima) -> Optima:
    """The best fit after a scan along each of these held names in turn, until none gains.

    Each pair also moves in step, so that a window from k to k + d can move its first end alone.
    """
    for _ in range(_MOST_SWEEPS if len(names) > 1 else 1):
        before = best
        for name in names:
            best = Scan(problem, name, best).best()
        for first, second in itertools.combinations(names, 2):
            trials = [_shifted(problem, best.points, {first: 1, second: way}) for way in (1, -1)]
            found = _best_climb(problem, np.vstack(trials), _PARTS)
            has_gained = (found.levels - best.levels) * problem.total > SLIGHT
            best = found if has_gained and not collapsed(problem, found.points[0]) else best
        if not best.levels[0] > before.levels[0] + AGREED:
            break
    return best


def _shifted(problem: Problem, point: Array, ways: Mapping[int, int]) -> Array:
    """Trials in which these names move by whole gaps between observations, each in its way."""
    column = np.unique(_columns_for(problem, next(iter(ways))))
    shifts = _SHIFTS * (np.median(np.diff(column)) if column.size > 1 else 0.0)
    trials = np.tile(point, (shifts.size, 1))
    for name, way in ways.items():
        chart = problem.charts[name]
        trials[:, name] = chart.to_line(chart.from_line(trials[:, name]) + way * shifts)
    return trials


def _best_climb(problem: Problem, trials: Array, count: int) -> Optima:
    """The best optimum from the `count` highest trials that differ in level."""
    _, distinct = np.unique(-problem.levels(trials), return_index=True)
    return climbed(problem, trials[distinct[:count]], None, _ROUNDS).highest()


class Scan:
    """The best fits with one name held at each of many places. `problem` holds it.

    Gap k lies between the places k and k + 1. `partners` are further names with jumps, which find
    their best place for each of this one's.
    """

    def __init__(
        self, problem: Problem, name: int, origin: Optima, partners: Sequence[int] = ()
    ) -> None:
        self._problem, self._name, self._origin, self._partners = problem, name, origin, partners
        x = _columns_for(problem, name)
        steps = _BESIDE * np.ptp(x, axis=1, keepdims=True)
        self._landmarks = np.unique(_on_the_line(problem, name, np.array([x - steps, x + steps])))
        """The places on either side of each observation."""
        self._finest = 3 * steps[steps > 0].min(initial=np.inf)
        first = self._across_the_rows(_first_places(problem, origin.points[0], name))
        self._fits = self._fits_at(origin.with_name_at(name, first))
        """In order of place."""

    def best(self) -> Optima:
        """The highest sound fit. Where it is level over a stretch, in the middle of that."""
        for _ in range(_MOST_REFINEMENTS):
            leaders, levels = self._leaders(), np.round(self._fits.levels, 9)
            is_leading = np.isin(levels, levels[leaders])
            beside = np.flatnonzero(is_leading[1:] | is_leading[:-1])
            near = self._gaps_near(self._fits.levels[leaders].max(initial=-np.inf))
            if not self._refine(np.append(beside, near)):
                break
        return self._centred(leaders[0]) if (leaders := self._leaders()) else self._origin

    def above(self, least: float) -> tuple[Array, Array]:
        """The first and the last place with a sound fit at this level; and all such points.

        An end is infinite if no place beyond it was lower.
        """

        def outermost() -> list[int]:
            inside = np.flatnonzero(self._fits.levels >= least).tolist()
            return [next(filter(self._is_sound, each)) for each in (inside, inside[::-1])]

        for _ in range(_MOST_REFINEMENTS):
            first, last = outermost()
            near = self._gaps_near(least, spared=slice(first, last))
            if not self._refine(np.append([first - 1, last], near)):
                break
        first, last = outermost()
        places = np.concatenate([[-np.inf], self._places[1:-1], [np.inf]])
        between = self._fits.take(np.arange(first, last + 1))
        return places[[first, last]], between.points[between.levels >= least]

    @property
    def _places(self) -> Array:
        return np.asarray(self._fits.points[:, self._name])

    def _across_the_rows(self, places: Array) -> Array:
        """In `log(t) < k`, all the rows may switch over within one gap. Such a gap is cut up.

        Places between which nothing changes are dropped. If the name does more than switch each
        row once or twice, the places stay as they are.
        """
        for zooms_left in range(_ZOOMS, -1, -1):
            logs = self._problem.logs(self._origin.with_name_at(self._name, places))
            switched = (logs[1:] != logs[:-1]).mean(axis=1)
            if switched.sum() > _MOST_SWITCHES:
                break
            crowded = np.flatnonzero(switched > 2 / _PARTS)[: _PARTS if zooms_left else 0]
            cuts = np.linspace(places[crowded], places[crowded + 1], _PARTS // 2 + 1)
            is_needed = np.append(True, switched > 0) | np.append(switched > 0, True)
            places = np.union1d(places[is_needed], cuts)
            if not crowded.size:
                break
        return places

    def _is_sound(self, row: int) -> bool:
        return collapsed(self._problem, self._fits.points[row]) is None

    def _leaders(self) -> list[int]:
        """The best few sound fits, each at a level of its own."""
        _, distinct = np.unique(np.round(-self._fits.levels, 9), return_index=True)
        possible = distinct[np.isfinite(self._fits.levels[distinct])].tolist()
        return list(itertools.islice(filter(self._is_sound, possible), _LEADERS))

    def _gaps_near(self, level: float, spared: slice = slice(0)) -> Array:
        """The gaps that hold observations, and so may reach this level between their ends."""
        held = np.diff(self._landmarks.searchsorted(self._places, "right")) - 1
        held[spared] = 0
        ends = np.maximum(self._fits.levels[1:], self._fits.levels[:-1])
        gaps = np.flatnonzero((held > 0) & ((level - ends) * self._problem.total < _HIDDEN_RISE))
        most = int(_WORK_OF_A_REFINEMENT / self._problem.cost) + 1
        return np.asarray(gaps[np.argsort(-ends[gaps], kind="stable")][:most])

    def _refine(self, gaps: Array) -> bool:
        """It adds fits inside these gaps, and says whether anything was left to try."""
        problem, name, trials = self._problem, self._name, []
        gaps = np.unique(gaps[(gaps >= 0) & (gaps < self._places.size - 1)])
        widths = np.diff(problem.charts[name].from_line(self._places))
        for gap in gaps[widths[gaps] > self._finest]:
            better, ends = self._fits.take([gap, gap + 1]).highest(), self._places[gap : gap + 2]
            if np.ptp(problem.levels(better.with_name_at(name, ends))) * problem.total > SLIGHT:
                trials.append(better.with_name_at(name, self._inside(*ends)))
        if trials:
            both = Optima.join(self._fits, self._fits_at(np.vstack(trials)))
            self._fits = both.take(np.argsort(both.points[:, name], kind="stable"))
        return bool(trials)

    def _inside(self, lower: float, upper: float) -> Array:
        """Places beside the observations in a gap; or evenly spaced ones, if it has none."""
        inside = self._landmarks[(self._landmarks > lower) & (self._landmarks < upper)]
        if inside.size > _PARTS:
            return np.asarray(inside[np.linspace(0, inside.size - 1, _PARTS).astype(int)])
        return inside if inside.size else np.linspace(lower, upper, _PARTS // 2 + 1)[1:-1]

    def _fits_at(self, points: Array) -> Optima:
        """The climbs from these points. One that does not arrive tries again from the best."""
        problem = self._problem
        fits = climbed(problem, points, None, _ROUNDS)
        for _ in range(_MOST_RETRIES):
            has_arrived = fits.gains_left * problem.total < _ARRIVED
            if not (rows := np.flatnonzero(~has_arrived & np.isfinite(fits.levels))).size:
                break
            trials = fits.highest().with_name_at(self._name, points[rows, self._name])
            is_better = problem.levels(trials) > fits.levels[rows]
            starts = np.where(is_better[:, None], trials, fits.points[rows])
            fits.put(rows, climbed(problem, starts, None, _ROUNDS))
        for partner, row in itertools.product(self._partners, range(len(points))):
            found = _best_climb(
                problem, _shifted(problem, fits.points[row], {partner: 1}), _LEADERS
            )
            if found.levels[0] > fits.levels[row]:
                fits.put([row], found)
        return fits

    def _centred(self, row: int) -> Optima:
        """This fit, with the name in the middle of the stretch over which its level is the same."""
        fit, chart = self._fits.take([row]), self._problem.charts[self._name]
        levels = self._problem.levels(fit.with_name_at(self._name, self._places))
        stretch = chart.from_line(self._places[levels == levels[row]])
        middle = fit.with_name_at(self._name, chart.to_line((stretch[:1] + stretch[-1:]) / 2))
        return fit._replace(points=middle) if self._problem.levels(middle) == levels[row] else fit


def _first_places(problem: Problem, point: Array, name: int) -> Array:
    """The places to try first. None is on an observation, where both sides might count."""
    x = _columns_for(problem, name)
    start = point[name] - _BESIDE * (1 + abs(point[name]))
    values = np.quantile(x, _QUANTILES, axis=1, method="nearest") - _BESIDE * np.ptp(x, axis=1)
    unit = 1 if problem.is_bounded[name] else 1 + abs(start) / 30
    leaps = start + unit * np.concatenate([[0], _LEAPS, -_LEAPS])
    return np.union1d(leaps, _on_the_line(problem, name, values))


def _columns_for(problem: Problem, name: int) -> Array:
    """The columns of the data that the name may be a value of, by their units."""
    size = problem.charts[name].size
    if size.same_unit_as is None or size.factor != 1:
        return problem.sample.x
    return problem.sample.x[[size.same_unit_as]]


def _on_the_line(problem: Problem, name: int, values: Array) -> Array:
    """The name's coordinates for those values that lie in its range."""
    chart = problem.charts[name]
    return chart.to_line(values[(values > chart.lower) & (values < chart.upper)])
