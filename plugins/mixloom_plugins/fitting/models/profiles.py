"""Intervals from the profile likelihood: the values that a likelihood-ratio test does not reject.

A name is held at one value after another, while the others climb. A derived quantity cannot be
held, so it is pulled towards one value after another. Wherever that climb ends is a point of its
profile (Wu and Neale, 2012, Behavior Genetics 42:886).

A *name* is a parameter, and a *fall* a loss of total log-likelihood from the *top*. At a *cliff*,
the likelihood drops to 0. A *retreat* moves a name off its cliff or bound, to where it matters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from mixloom.kit import TINY, Array
from mixloom_plugins.fitting.ascent import AS_GOOD
from mixloom_plugins.fitting.models.derived import Quantity
from mixloom_plugins.fitting.models.examination import examined, with_own_coordinate
from mixloom_plugins.fitting.models.search.climbing import Optima, finished
from mixloom_plugins.fitting.models.search.collapse import collapsed
from mixloom_plugins.fitting.models.search.jumps import Scan
from mixloom_plugins.fitting.models.search.placing import leapt
from mixloom_plugins.fitting.models.search.solution import Solution
from mixloom_plugins.fitting.models.written.problem import Problem
from mixloom_plugins.fitting.uncertainty import Uncertainty

# The walk outwards, whose distances are in standard errors.
_BEYOND = 1.1  # times the distance at which a normal likelihood would have fallen far enough
_GROWTH = 6.0  # of the distance in one step, at most
_STRIDE = 2.0  # in a logarithm: a longer step may land on absurd values, which are slow to fit
_FURTHEST = 1e15  # a likelihood that has not fallen by then never does
_FAR_ALONG_A_LOGARITHM = 60.0  # there a name is as good as on its bound
_HOPELESS = 10.0  # times the wanted fall's root: the search needs to know no more
_CLOSE = 1e-5  # of an end, beside its distance from the estimate
_NEAR_ENOUGH = 1e-6  # still to be gained in the total log-likelihood: it moves an end by less

# A derived quantity.
_STIFFNESS = 0.5  # in standard errors: the width of the pull on it
_NUDGE = 1e-4  # in units, for its slopes
_UNLIMITED = 1e3  # in standard errors: if it has gone so far without a fall, it has no end

# Names that have run off.
_SHRINKINGS = 4.0 ** -np.arange(256)  # of one without bounds: these span half the floats
_SHARES_OF_A_RETREAT = np.linspace(0, 1, 25)  # of one from its bound
_MATTERS = 0.1  # a fall in the total log-likelihood, at which a name has a slope to follow


class Profiles:
    def __init__(self, solution: Solution, found: Uncertainty, level: float) -> None:
        self._solution, self._found, self._level = solution, found, level
        self.top = _drawn_in(solution, found.running != 0)
        self._covariance = found.axes.firm.T @ found.axes.firm / found.total
        self._retreats = [
            _shortened(solution.problem, self.top, each)
            for each in found.retreats
            if solution.problem.is_bounded[each != 0].all()
        ]
        self.values_at_ends: list[Array] = [solution.values]
        """Rows of the names' values: at the top, at each interval's ends, and along a jump's."""
        self.gain = 0.0
        """How much higher than the optimum any point on the way was."""

    def of_name(self, name: int) -> Array:
        """The lower and the upper end of its interval."""
        problem, chart = self._solution.problem, self._solution.problem.charts[name]
        if name in problem.amplitudes:
            direct = Profiles(*examined(with_own_coordinate(self._solution, name)), self._level)
            direct_ends = direct.of_name(name)
            self.values_at_ends += direct.values_at_ends
            self.gain = max(self.gain, direct.gain)
            return direct_ends
        if name in self._solution.jumping:
            return chart.from_line(self._by_scanning(name))
        fall = self._fall_at_a_cliff if self._found.is_pinned[name] else self._usual_fall
        # The move that raises it by its standard error, with the others following.
        along = self._covariance[name].copy()
        if np.isnan(self._found.covariance_of(lambda moves: moves[:, [name]])[0, 0]):
            along = np.eye(along.size)[name] * self._first_length(name) ** 2
        along /= np.sqrt(along[name])
        furthest, stride = _FURTHEST, np.inf
        if problem.is_bounded[name]:
            furthest = (abs(self.top[name]) + _FAR_ALONG_A_LOGARITHM) / along[name]
            stride = _STRIDE / along[name]
        held, ends = problem.holding([name]), []
        for way in (-1, 1):
            path = _Path(self, way * along, lambda _: held)
            distance = path.distance_for(fall, furthest, stride)
            self.values_at_ends += list(problem.values(path.point_at(distance)[None]))
            ends.append(self.top[name] + way * along[name] * distance)
        return chart.from_line(np.array(ends))

    def of_quantity(self, quantity: Quantity, error: float) -> Array:
        """Its interval. Without a standard `error`, that is its range over the names' ends."""
        problem = self._solution.problem
        if not error > 0:
            further = problem.values(np.vstack([self.top, *self._back_from_cliffs()]))
            reached = quantity(np.vstack([*self.values_at_ends, further]))
            return np.array([reached.min(), reached.max()])
        [estimate], firm = quantity(self._solution.values[None]), self._found.axes.firm
        # The move that raises it by its standard error.
        nudged = quantity(problem.values(self.top + _NUDGE * firm))
        along = (nudged - estimate) / error / _NUDGE @ firm / self._found.total
        lower, upper = quantity(problem.values(self.top + np.outer([-1, 1], along))) / estimate
        # Where it is more like an exponential than a straight line, its logarithm is followed.
        if lower > 0 and upper > 0 and abs(np.log(lower * upper)) < abs(lower + upper - 2):
            sign = int(np.sign(estimate))
            relative = error / abs(estimate)
            logs = self._followed(lambda x: np.log(sign * quantity(x)), relative, sign * along)
            return np.asarray(sign * np.exp(logs[::sign]))
        return self._followed(quantity, error, along)

    def _followed(self, quantity: Callable[[Array], Array], error: float, along: Array) -> Array:
        """The interval's ends, NaN where the pull cannot reach. `along` adds one standard error."""
        problem, ends = self._solution.problem, []
        [estimate] = quantity(self._solution.values[None])

        def pulled(way: int, distance: float) -> Problem:
            """The likelihood pulls back, so the target lies beyond the distance."""
            target = estimate + way * distance * error * (1 + _STIFFNESS**2)
            width = _STIFFNESS * error
            return problem.as_kind(_Pulled, quantity=quantity, target=target, width=width)

        for way in (-1, 1):
            path = _Path(self, way * along, partial(pulled, way))
            distance = path.distance_for(self._usual_fall)
            [value] = quantity(problem.values(path.point_at(distance)[None]))
            if distance == np.inf and abs(value - estimate) > _UNLIMITED * error:
                value = way * np.inf
            elif distance < np.inf and abs(path.fall_at(distance) - self._usual_fall) > _MATTERS:
                value = np.nan
            ends.append(value)
        return np.array(ends)

    def refitted(self, problem: Problem, guesses: Array) -> tuple[Array, float]:
        """The top of the climb from the best of these points, and its fall from the optimum."""
        solution = self._solution
        # A name on its bound feels no slope, so it is also tried from where it matters.
        retreated = [
            np.where(each != 0, self.top + each, guesses[:1])
            for each in self._retreats
            if not problem.is_held[each != 0].any()
        ]
        levels = problem.levels(guesses)
        start = guesses[levels.argmax()]
        start = leapt(problem, start) if levels.max() == -np.inf else start
        starts = [solution.optimum._replace(points=x) for x in [start[None], *retreated]]
        tops = [finished(problem, each, _NEAR_ENOUGH / problem.total) for each in starts]
        [point] = Optima.join(*tops).highest().points
        [fall] = solution.falls(point[None])
        if fall < -self.gain and not collapsed(solution.problem, point):
            self.gain = -fall
        return point, float(fall)

    @property
    def _usual_fall(self) -> float:
        return float(scipy.special.ndtri((1 + self._level) / 2) ** 2 / 2)

    @property
    def _fall_at_a_cliff(self) -> float:
        """At an end of the support, twice the fall follows chi-square with 2 degrees of freedom."""
        return float(-np.log1p(-self._level))

    def _back_from_cliffs(self) -> list[Array]:
        """The point on each retreat from a cliff at which it is just rejected.

        The names' own intervals may all end on the cliff, if they can vary along it.
        """
        at_cliffs, ends = self._found.is_at_a_cliff, []
        if (at_cliffs == self._found.is_pinned).all():
            return []
        held = self._solution.problem.holding(np.flatnonzero(at_cliffs))
        for retreat in self._found.retreats:
            if retreat[at_cliffs].any():
                path = _Path(self, retreat, lambda _: held)
                ends.append(path.point_at(path.distance_for(self._fall_at_a_cliff)))
        return ends

    def _first_length(self, name: int) -> float:
        """The length of the first step, for a name that has no standard error."""
        retreats = np.abs(self._found.retreats[:, name])
        if self._found.is_at_a_cliff[name]:
            return float(retreats.max())
        return 1.0 if self._solution.problem.is_bounded[name] else abs(self.top[name]) / 8 or 1.0

    def _by_scanning(self, name: int) -> Array:
        """From the least to the greatest value that is not rejected (Siegmund, 1988, ISR 56:31)."""
        solution, problem = self._solution, self._solution.problem
        fall = -np.log1p(-np.sqrt(self._level))
        partners = [k for k in solution.jumping if k != name]
        scan = Scan(problem, name, solution.optimum, partners)
        ends, points = scan.above(solution.optimum.levels[0] - fall / problem.total)
        self.values_at_ends += list(problem.values(points))
        return ends


def _drawn_in(solution: Solution, is_running: Array) -> Array:
    """The optimum, with names that have run off brought back as far as costs nothing."""
    [point] = solution.optimum.points
    names = np.flatnonzero(is_running & ~solution.problem.is_bounded)
    for some in [names, *names[:, None]] if names.size else []:
        trials = np.tile(point, (_SHRINKINGS.size, 1))
        trials[:, some] *= _SHRINKINGS[:, None]
        first_worse = int(np.argmin(np.append(solution.falls(trials) < AS_GOOD / 100, False)))
        point = trials[max(first_worse - 1, 0)]
    return np.asarray(point)


def _shortened(problem: Problem, top: Array, retreat: Array) -> Array:
    """A move away from a bound, up to where it starts to matter."""
    moves = np.outer(_SHARES_OF_A_RETREAT, retreat)
    levels = problem.levels(top + moves)
    matters = (levels[0] - levels) * problem.total > _MATTERS
    return np.asarray(moves[matters.argmax()]) if matters.any() else retreat


@dataclass(frozen=True, eq=False, kw_only=True)
class _Pulled(Problem):
    """It has one term more, as if the quantity had been measured to be `target`."""

    quantity: Callable[[Array], Array]
    target: float
    width: float

    def terms(self, values: Array, starts: Array) -> Array:
        pull = -np.square((self.quantity(values) - self.target) / self.width) / 2
        return np.column_stack([super().terms(values, starts), pull])

    def shares(self, starts: Array) -> Array:
        return np.append(self.counts / self.total, 1 / self.total)[None]


class _Path:
    """One side of a profile. At the distance t it lies near the top plus t times `along`."""

    def __init__(
        self, profiles: Profiles, along: Array, problem_at: Callable[[float], Problem]
    ) -> None:
        self._profiles, self._along, self._problem_at = profiles, along, problem_at
        self._found = {0.0: (profiles.top, 0.0)}

    def distance_for(
        self, fall: float, furthest: float = _FURTHEST, stride: float = np.inf
    ) -> float:
        """The distance at which the likelihood has fallen so far; infinite if it never does.

        The root of twice the fall is about linear in the distance. It is bracketed, and solved for.
        """
        wanted = np.sqrt(2 * fall)

        def excess(distance: float) -> float:
            root = np.sqrt(2 * max(self._at(distance)[1], 0.0))
            return float(min(root / wanted, _HOPELESS) - 1)

        inner, outer, margin = 0.0, min(wanted, stride), 1.0
        while (short := excess(outer)) < 0:
            if outer >= furthest:
                return np.inf
            margin *= _BEYOND  # a likelihood that levels off needs ever longer steps
            growth = min(margin / (1 + short + TINY), _GROWTH)
            inner, outer = outer, min(outer * growth, outer + stride, furthest)
        return float(scipy.optimize.brentq(excess, inner, outer, rtol=_CLOSE, xtol=1e-12))

    def point_at(self, distance: float) -> Array:
        """The refit at this distance; for an infinite one, the furthest that was tried."""
        return self._at(min(distance, max(self._found)))[0]

    def fall_at(self, distance: float) -> float:
        return self._at(distance)[1]

    def _at(self, distance: float) -> tuple[Array, float]:
        """The refit starts from the nearest one, moved straight on, or along the last two."""
        if distance not in self._found:
            problem = self._problem_at(distance)
            known = [t for t, (_, fall) in self._found.items() if fall < np.inf]
            nearest, *others = sorted(known, key=lambda t: abs(t - distance))
            point, moves = self._found[nearest][0], [self._along, self._along * problem.is_held]
            moves += [(self._found[t][0] - point) / (t - nearest) for t in others[:1]]
            guesses = point + (distance - nearest) * np.array(moves)
            self._found[distance] = self._profiles.refitted(problem, guesses)
        return self._found[distance]
