"""Names at which the likelihood jumps, as it does at a change point or a threshold.

Slopes say nothing of such a name. So it is held at many values, which are taken from the data, and
the other names climb at each. Further values then go into the gaps beside the best.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.models.search.climbing import Optima, climbed
from mixloom_plugins.fitting.models.written.problem import Problem

_QUANTILES = np.linspace(0, 1, 25)  # of each column: the first values to try
_LEAPS = 3.0 ** np.arange(-6, 8)  # further ones, in case the name is no value of any column
_PARTS = 12  # into which a gap is cut
_ZOOMS, _SUSPECTS = 4, 4  # a jump stands out from its neighbours after so many cuts of some gap
_LEAST_JUMP, _STANDS_OUT = 1e-4, 10.0  # in an observation's log-likelihood; and beside those
_HOPELESS = -1e3  # a log-likelihood so low has too few digits to show a jump
_BESIDE = 1e-9  # of a column's range: a value is tried on either side of each observation
_MOST_SWITCHES = 4  # of an observation along a change point or a window; a threshold makes more
_ROUNDS = 12  # of the climb at each place
_ARRIVED = 0.1  # in the total log-likelihood: so small a gain would hardly change a place's rank
_MOST_RETRIES = 2  # at a place that has not arrived
_MOST_REFINEMENTS = 8
_LEADERS = 3  # the best places, beside which there is always a closer look
_HIDDEN_RISE = 5.0  # in the total log-likelihood: a gap seldom rises more above its ends
_WORK_OF_A_REFINEMENT = 2e4  # in evaluations, for one place in each further gap
_CHOICES = {"mixture", "minimum", "maximum", "clip"}  # in these, the end of one part is a jump
_COMBINATIONS = 96  # of places, for several names
_SHARE_OF_WIDTHS = 0.3  # of those: such a name may be the width of a window
_SHIFTS = 128  # to each side, for a name that moves with another
_NUDGES = 0.3 * np.sin(np.arange(1, 1000))  # in units: no two names are moved alike


def names_with_jumps(problem: Problem, point: Array) -> list[int]:
    """Equal starts can hide a change point, so they are nudged apart for the test."""
    structure = problem.model.template.structure
    arguments = range(len(problem.model.template.symbols))
    if not (any(map(structure.may_be_piecewise, arguments)) or structure.operations & _CHOICES):
        return []
    _, [units], _ = problem.surveyed(point[None])
    sizes = np.where(problem.is_bounded, 1.0, np.maximum(np.abs(point) / 100, 0.1))
    nudged = problem.moved(point, _NUDGES[: point.size] * np.fmin(units, sizes) * ~problem.is_held)
    return [k for k in _suspects(problem, nudged) if _has_a_jump(problem, nudged, k)]


def _suspects(problem: Problem, point: Array) -> list[int]:
    """The others are proven smooth, and move no end of a component's support."""
    model, free = problem.model, np.flatnonzero(~problem.is_held).tolist()
    structure = model.template.structure
    if not structure.is_known:  # it is slow, so only a name that has no slope at all is tested
        _, [scores] = problem.scores(point[None], 1 + np.abs(point[None]), np.zeros(1, np.intp))
        return [k for k in free if not scores[k].any()]
    found = [k for k in free if any(map(structure.may_be_piecewise, model.arguments_of(k)))]
    if structure.operations & _CHOICES:
        found += names_that_move_edges(problem, point)
    return sorted(set(found))


def names_that_move_edges(problem: Problem, point: Array) -> list[int]:
    """The free ones that move an end or a kink of an observation's law."""
    moves = np.vstack([0 * point, np.diag(1e-3 * (1 + np.abs(point)))])
    here, *others = problem.rows.edges(problem.values(point + moves))
    free = np.flatnonzero(~problem.is_held).tolist()
    return [k for k in free if not np.array_equal(here, others[k], equal_nan=True)]


def _has_a_jump(problem: Problem, point: Array, name: int) -> bool:
    places = _first_places(problem, point, name)
    changes, _ = _sudden_changes(problem, point, name, places)
    gaps = (gap for gap in np.argsort(-changes)[:_SUSPECTS] if changes[gap])
    return any(_holds_a_jump(problem, point, name, places[gap : gap + 2]) for gap in gaps)


def _holds_a_jump(problem: Problem, point: Array, name: int, ends: Array) -> bool:
    for _ in range(_ZOOMS):
        finer = np.linspace(ends[0], ends[1], _PARTS + 1)
        changes, is_a_jump = _sudden_changes(problem, point, name, finer)
        if not changes.any():
            return False
        ends = finer[changes.argmax() :]
    return bool(is_a_jump.any())


def placed_together(
    problem: Problem, names: list[int], origin: Optima, generator: "np.random.Generator"
) -> Optima:
    """The best of some random places for them all. One at a time, they cannot pass each other."""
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


def moved_in_step(
    problem: Problem, pair: tuple[int, int], origin: Optima, is_sound: Callable[[Array], bool]
) -> Optima:
    """By equal amounts, either way. So a window from k to k + d can move its first end alone."""
    shifts = _shifts(problem, pair[0])
    values = problem.values(origin.points).repeat(2 * shifts.size, axis=0)
    values[:, pair[0]] += np.tile(shifts, 2)
    values[:, pair[1]] += np.append(shifts, -shifts)
    points = origin.points.repeat(len(values), axis=0)
    for name in pair:
        points[:, name] = problem.charts[name].to_line(values[:, name])
    points = points[np.isfinite(points).all(axis=1)]
    leaders = np.argsort(-problem.levels(points), kind="stable")[:_PARTS]
    fits = climbed(problem, points[leaders], None, _ROUNDS)
    best = fits.take([int(fits.levels.argmax())])
    has_gained = (best.levels - origin.levels) * problem.total > _LEAST_JUMP
    return best if has_gained and is_sound(best.points[0]) else origin


def _shifts(problem: Problem, name: int) -> Array:
    """Of its value, by whole gaps between observations."""
    column = np.unique(_columns_for(problem, name))
    gap = np.median(np.diff(column)) if column.size > 1 else 0.0
    return np.asarray(gap * np.arange(-_SHIFTS, _SHIFTS + 1))


def _with_partner_moved(problem: Problem, fits: Optima, partner: int) -> Optima:
    """Each fit, with this other held name at the best place near its own."""
    chart, shifts = problem.charts[partner], _shifts(problem, partner)
    for row, point in enumerate(fits.points.copy()):
        places = chart.to_line(chart.from_line(point[partner]) + shifts)
        trials = _with(point, partner, places[np.isfinite(places)])
        _, distinct = np.unique(-problem.levels(trials), return_index=True)
        found = climbed(problem, trials[distinct[:_LEADERS]], None, _ROUNDS)
        if found.levels.max() > fits.levels[row]:
            fits.put([row], found.take([int(found.levels.argmax())]))
    return fits


def _sudden_changes(
    problem: Problem, point: Array, name: int, places: Array
) -> tuple[Array, Array]:
    """For each gap: how far the terms change more than in those beside it, and if some jump."""
    logs = problem.logs(_with(point, name, places))
    changes = np.abs(np.diff(np.where(logs > _HOPELESS, logs, np.nan), axis=0))
    padded = np.pad(changes, [(1, 1), (0, 0)], "reflect")
    beside = np.maximum(padded[:-2], padded[2:])
    is_a_jump = (changes > _LEAST_JUMP) & (changes > _STANDS_OUT * beside)
    return np.nansum((changes - 2 * beside).clip(0, 1), axis=1), is_a_jump.any(axis=1)


def _with(point: Array, name: int, places: Array) -> Array:
    return np.where(np.arange(point.shape[-1]) == name, places[:, None], point)


def _first_places(problem: Problem, point: Array, name: int) -> Array:
    """None is on an observation itself, where the densities on both sides might count."""
    x, own = _columns_for(problem, name), point[name] - _BESIDE * (1 + abs(point[name]))
    values = np.quantile(x, _QUANTILES, axis=1, method="nearest") - _BESIDE * np.ptp(x, axis=1)
    unit = 1 if problem.is_bounded[name] else 1 + abs(own) / 30
    leaps = own + unit * np.concatenate([[0], _LEAPS, -_LEAPS])
    return np.union1d(leaps, _on_the_line(problem, name, values))


def _columns_for(problem: Problem, name: int) -> Array:
    """Those that it may be a value of."""
    size = problem.charts[name].size
    if size.same_unit_as is None or size.factor != 1:
        return problem.sample.x
    return problem.sample.x[[size.same_unit_as]]


def _on_the_line(problem: Problem, name: int, values: Array) -> Array:
    chart = problem.charts[name]
    return chart.to_line(values[(values > chart.lower) & (values < chart.upper)])


class Scan:
    """The best fits with one name held at each of many places. `problem` holds it.

    `partners` are further names with jumps, which find their best place for each of its own.
    """

    def __init__(
        self, problem: Problem, name: int, origin: Optima, partners: Sequence[int] = ()
    ) -> None:
        self._problem, self._name, self._origin, self._partners = problem, name, origin, partners
        x = _columns_for(problem, name)
        steps = _BESIDE * np.ptp(x, axis=1, keepdims=True)
        self._landmarks = np.unique(_on_the_line(problem, name, np.array([x - steps, x + steps])))
        self._most_gaps = (
            int(_WORK_OF_A_REFINEMENT / problem.likelihood.cost(problem.model.start)) + 1
        )
        self._finest = 3 * steps[steps > 0].min(initial=np.inf)
        places = self._telling(_first_places(problem, origin.points[0], name))
        self.fits = self._fits_at(_with(origin.points, name, places))
        """In order of place."""

    @property
    def places(self) -> Array:
        return np.asarray(self.fits.points[:, self._name])

    def refine(self, gaps: Array) -> bool:
        """Whether anything was left to try. Gap k lies between the places k and k + 1."""
        gaps = np.unique(gaps[(gaps >= 0) & (gaps < self.places.size - 1)])
        widths = np.diff(self._problem.charts[self._name].from_line(self.places))
        trials = [np.empty((0, self.fits.points.shape[1]))]
        for gap in gaps[widths[gaps] > self._finest]:
            better = self.fits.points[gap + self.fits.levels[gap : gap + 2].argmax()]
            ends = self._problem.levels(_with(better, self._name, self.places[gap : gap + 2]))
            if abs(ends[1] - ends[0]) * self._problem.total > _LEAST_JUMP:
                trials.append(_with(better, self._name, self._inside(*self.places[gap : gap + 2])))
        if len(trials) > 1:
            both = Optima.join(self.fits, self._fits_at(np.vstack(trials)))
            self.fits = both.take(np.argsort(both.points[:, self._name], kind="stable"))
        return len(trials) > 1

    def gaps_near(self, level: float, outside: tuple[int, int] = (0, 0)) -> Array:
        """Those that hold observations, and so may reach this level between their ends."""
        held = np.diff(self._landmarks.searchsorted(self.places, "right")) - 1
        held[slice(*outside)] = 0
        ends = np.maximum(self.fits.levels[1:], self.fits.levels[:-1])
        gaps = np.flatnonzero((held > 0) & ((level - ends) * self._problem.total < _HIDDEN_RISE))
        return np.asarray(gaps[np.argsort(-ends[gaps], kind="stable")][: self._most_gaps])

    def leaders(self, is_sound: Callable[[Array], bool]) -> Array:
        """The best few sound fits, each at a level of its own."""
        _, distinct = np.unique(np.round(-self.fits.levels, 9), return_index=True)
        finite = (k for k in distinct if np.isfinite(self.fits.levels[k]))
        sound = (k for k in finite if is_sound(self.fits.points[k]))
        return np.array(list(itertools.islice(sound, _LEADERS)), np.intp)

    def best(self, is_sound: Callable[[Array], bool]) -> Optima:
        """Where it is level over a stretch, in the middle of that."""
        for _ in range(_MOST_REFINEMENTS):
            leaders = self.leaders(is_sound)
            is_leading = np.isin(
                np.round(self.fits.levels, 9), np.round(self.fits.levels[leaders], 9)
            )
            beside = np.flatnonzero(is_leading[1:] | is_leading[:-1])
            near = self.gaps_near(self.fits.levels[leaders].max(initial=-np.inf))
            if not self.refine(np.append(beside, near)):
                break
        if not (leaders := self.leaders(is_sound)).size:
            return self._origin
        best = self.fits.take(leaders[:1])
        levels = self._problem.levels(_with(best.points, self._name, self.places))
        level = self.places[levels == levels[leaders[0]]]
        chart = self._problem.charts[self._name]
        middle = _with(
            best.points,
            self._name,
            chart.to_line(chart.from_line(level[[0, -1]]).mean(keepdims=True)),
        )
        is_level = self._problem.levels(middle)[0] == levels[leaders[0]]
        return best._replace(points=middle) if is_level else best

    def _inside(self, lower: float, upper: float) -> Array:
        inside = self._landmarks[(self._landmarks > lower) & (self._landmarks < upper)]
        if inside.size > _PARTS:
            return np.asarray(inside[np.linspace(0, inside.size - 1, _PARTS).astype(int)])
        return inside if inside.size else np.linspace(lower, upper, _PARTS // 2 + 1)[1:-1]

    def _telling(self, places: Array) -> Array:
        """If the name only switches observations over: places between which a few of them do."""
        for zoom in range(_ZOOMS + 1):
            logs = self._problem.logs(_with(self._origin.points, self._name, places))
            switched = (logs[1:] != logs[:-1]).mean(axis=1)
            if switched.sum() > _MOST_SWITCHES:
                break
            crowded = np.flatnonzero((switched > 2 / _PARTS) & (zoom < _ZOOMS))
            cuts = [
                np.linspace(places[k], places[k + 1], _PARTS // 2 + 1) for k in crowded[:_PARTS]
            ]
            is_needed = np.append(True, switched > 0) | np.append(switched > 0, True)
            places = np.unique(np.concatenate([places[is_needed], *cuts]))
            if not cuts:
                break
        return places

    def _fits_at(self, points: Array) -> Optima:
        """Those that do not arrive try again from the best, which may suit them better."""
        fits = climbed(self._problem, points, None, _ROUNDS)
        for _ in range(_MOST_RETRIES):
            is_short = ~(fits.gains_left * self._problem.total < _ARRIVED)
            trials = _with(fits.points[fits.levels.argmax()], self._name, points[:, self._name])
            if not (rows := np.flatnonzero(is_short & np.isfinite(fits.levels))).size:
                break
            is_better = self._problem.levels(trials[rows]) > fits.levels[rows]
            starts = np.where(is_better[:, None], trials[rows], fits.points[rows])
            fits.put(rows, climbed(self._problem, starts, None, _ROUNDS))
        for partner in self._partners:
            fits = _with_partner_moved(self._problem, fits, partner)
        return fits
