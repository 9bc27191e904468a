"""The law of g(X), for a continuous X and a g that is strictly monotone on each of some branches.

A density is the sum over the branches of f(x) / |g'(x)|. A tail is the sum of the masses of the
stretches that g maps into it. Both sums are of positive terms, so they keep the accuracy of X.

The rest of the file is for where floats cannot hold x. Beside an end of X, its distance from there
is taken from y (`_mend`). Past the largest float, a power law is continued (`_past_overflow`). And
on the end of a branch, the density is a limit (`_limit`).
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mixloom.distributions.basic.tabulated import at_floor, fast_version
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.elementary import Elementary
from mixloom.distributions.functions.parts import NEGLIGIBLE, OfLaws, outline_from_draws
from mixloom.distributions.generic.averages import mean_of
from mixloom.distributions.generic.ends import (
    beside_end,
    continued,
    is_beside,
    is_lost,
    limit_of_density,
    mended_quantiles,
    outer_quantiles,
)
from mixloom.distributions.generic.expectation import weighted
from mixloom.distributions.generic.quantiles import quantile
from mixloom.distributions.generic.tails import mass_between
from mixloom.distributions.generic.transforms import Transform
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Kind, Query
from mixloom.distributions.routes.router import Route
from mixloom.distributions.tables.of_laws import table_from_values
from mixloom.distributions.tables.table import FLOORS, DensityTable, is_nested, is_slow
from mixloom.errors import warn_accuracy
from mixloom.numerics.arrays import (
    EPS,
    HUGE,
    LEAST_UNIFORM,
    MEMORY_BLOCK,
    Array,
    blocks,
    log_sum_by,
)
from mixloom.numerics.estimates import Estimate, report, total_along, with_inner_error
from mixloom.numerics.power_laws import NEAREST_TO_ZERO
from mixloom.numerics.sampling import Scores
from mixloom.numerics.simple_fractions import ROUNDING
from mixloom.numerics.work import CALL, charge

_TAILS: tuple[Kind, Kind] = "cdf", "sf"
_POLE_WIDTH = 0.1  # of the way from a pole to the bulk: a moment may leave that stretch out
_TAILS_PER_BRANCH = 2  # of X, for one tail of the image
_FINER = 100  # y must resolve the point this much better than x for a correction to be worth it
_FAR_POINTS = np.array([1e50, 1e100, 1e150])  # values of x from which a power law is continued
_EVEN = 1e-9  # their images must be evenly spaced to within this share
_BACKWARDS = np.array([[0.0], [-1.0], [-2.0]])  # those points, in steps from the last
_LOST_SHARE = 1e-12  # of an end: a draw that is nearer to it has four digits left
_MOST_KINKS = 200  # any more are the images of far and light branches


class Branches(NamedTuple):
    """Stretches of x, in order, and the limits of g at their ends."""

    left: Array
    right: Array
    first: Array
    last: Array

    def take(self, rows: Array) -> "Branches":
        return Branches(*(column[rows] for column in self))

    @property
    def inside(self) -> Array:
        return np.asarray(self.left.clip(-HUGE) / 2 + self.right.clip(max=HUGE) / 2)


def masses(law: Distribution, left: Array, right: Array) -> Estimate:
    """The log probability of each stretch. One that reaches an end takes a single tail."""
    logs, errors = np.empty(left.size), np.empty(left.size)
    lower, upper = law.support()
    from_below = left <= lower
    to_the_top = (right >= upper) & ~from_below
    logs[from_below], errors[from_below] = law.answer("cdf", right[from_below]).estimate()
    logs[to_the_top], errors[to_the_top] = law.answer("sf", left[to_the_top]).estimate()
    if (rows := np.flatnonzero(~(from_below | to_the_top))).size:
        logs[rows], errors[rows] = mass_between(law, left[rows], right[rows])
    return Estimate(logs, errors)


class Image(OfLaws):
    """The law of `function` of X, given that X, whose law is `of`, lies on a branch."""

    def __init__(self, of: Distribution, function: Elementary, branches: Branches) -> None:
        super().__init__(of)
        self._of, self._function, self._branches = of, function, branches
        self._lowest, self._highest = np.sort([branches.first, branches.last], axis=0)
        self._rising = branches.last > branches.first
        self.point_cost = (_TAILS_PER_BRANCH * of.point_cost + function.cost) * branches.left.size

    def __repr__(self) -> str:
        return f"<{self._function.name} of {self._of.short_text()}>"

    def support(self) -> tuple[float, float]:
        return float(self._lowest.min()), float(self._highest.max())

    def find_outline(self) -> Outline:
        inner, first, last = self._of.outline, self._branches.first, self._branches.last
        heaviest = np.argsort(-self._rough_masses.log_value)[:_MOST_KINKS]
        kinks = np.concatenate(
            [first[heaviest], last[heaviest], self._function.forward(inner.kinks)]
        )
        return outline_from_draws(self, kinks, self._function.forward(inner.marks))

    @cached_property
    def _masses(self) -> Estimate:
        return masses(self._of, self._branches.left, self._branches.right)

    @cached_property
    def _total(self) -> Estimate:
        left, right = self._branches[:2]
        if (left[0], right[-1]) == self._of.support() and np.array_equal(left[1:], right[:-1]):
            return Estimate(np.zeros(()), np.zeros(()))
        return total_along(self._masses, axis=0)

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("change of variables", partial(self._changed, query.kind))

    def _tabulate(self, floor: float) -> DensityTable | None:
        inner = at_floor(self._of, floor)
        return table_from_values(Image(inner, self._function, self._branches), floor)

    def _changed(self, kind: Kind, y: Array) -> Estimate:
        logs, errors = np.empty(y.size), np.empty(y.size)
        for block in blocks(y.size, MEMORY_BLOCK // self._rising.size):
            charge(4 * CALL + y[block].size * self._rising.size)
            own = self._density(y[block]) if kind == "pdf" else self._tail(kind == "sf", y[block])
            logs[block], errors[block] = own
        if (lost := np.flatnonzero(logs == -np.inf)).size:
            logs[lost], errors[lost] = self._past_overflow(kind, y[lost], errors[lost])
        return Estimate(logs - self._total.log_value, errors + self._total.error)

    def _past_overflow(self, kind: Kind, y: Array, errors: Array) -> Estimate:
        """Where x is too large for a float, a power law in x goes on as a line in log(x).

        That logarithm is known if the function is itself a logarithm or a power.
        """
        logs = np.full(y.size, -np.inf)
        for end in filter(np.isinf, (self._branches.left[0], self._branches.right[-1])):
            known = self._function.forward(np.sign(end) * _FAR_POINTS)
            # Even steps in log(x) are even in y under a logarithm, and in log(y) under a power.
            for marks, places in ((known, y), (np.log(known / known[-1]), np.log(y / known[-1]))):
                first, step = np.diff(marks)
                rows = np.flatnonzero((steps := (places - marks[-1]) / step) > 0)
                if not (rows.size and abs(first / step - 1) < _EVEN):
                    continue
                own = self._density(known) if kind == "pdf" else self._tail(kind == "sf", known)
                if np.isfinite(own.log_value).all():
                    last_first = own.take(slice(None, None, -1)).reshape((3, 1))
                    logs[rows], errors[rows] = continued(_BACKWARDS, last_first, steps[rows])
        return Estimate(logs, errors)

    def _tail(self, above: bool, y: Array) -> Estimate:
        """Each branch lies wholly in the tail, or is cut where it passes y, or does not count."""
        y = y[:, None]
        whole = y <= self._lowest if above else y >= self._highest
        logs, errors = np.full(whole.shape, -np.inf), np.zeros(whole.shape)
        row, branch = np.nonzero((y > self._lowest) & (y < self._highest))
        x, rightwards = self._preimage(y[row, 0], branch), self._rising[branch] == above
        left = np.where(rightwards, x, self._branches.left[branch])
        right = np.where(rightwards, self._branches.right[branch], x)
        found = masses(self._of, left, right)
        # A stretch that reaches an end of X is one of its tails, and may be too short for floats.
        for side, (own, edge) in enumerate(zip(_TAILS, (left, right), strict=True)):
            outer = (edge == self._of.support()[side]) & (rightwards == side)
            self._mend(found, partial(self._log_of, own), side, outer, x, y[row, 0])
        logs[row, branch], errors[row, branch] = found
        errors[row, branch] += self._noise(x, y[row, 0], branch)

        def with_whole_branches(own: Estimate) -> Estimate:
            pairs = zip(own, (logs, errors), strict=True)
            return total_along(Estimate(*(np.where(whole, *pair) for pair in pairs)), axis=1)

        if not whole.any():
            return total_along(Estimate(logs, errors), axis=1)
        rough = with_whole_branches(self._rough_masses)
        return with_whole_branches(self._masses) if rough.missed(self.rtol).any() else rough

    @cached_property
    def _rough_masses(self) -> Estimate:
        """A branch may be so light that only a deep table could weigh it, and hardly count."""
        if not is_nested(self._of):
            return self._masses
        logs, errors = masses(at_floor(self._of, FLOORS[0]), *self._branches[:2])
        logs = np.fmax(logs, FLOORS[0])
        return Estimate(logs, np.fmin(errors, 1.0) + np.exp(FLOORS[0] - logs))

    def _density(self, y: Array, *, may_move: bool = True) -> Estimate:
        """Where branches meet, it is the limit from above, except at the top of the support."""
        column, top = y[:, None], self._highest.max()
        below_top = np.where(column == top, column <= self._highest, column < self._highest)
        row, branch = np.nonzero((column >= self._lowest) & below_top)
        x = self._preimage(y[row], branch)
        terms = Estimate(*map(np.array, np.broadcast_arrays(*self._log_of("pdf", x))))
        on_end = (y[row] == self._lowest[branch]) | (y[row] == self._highest[branch])
        for side in (0, 1):
            self._mend(terms, partial(self._log_of, "pdf"), side, ~on_end, x, y[row])
        terms.error[~on_end] += self._noise(x, y[row], branch)[~on_end]
        logs = log_sum_by(row, terms.log_value, y.size)
        logs[row[np.isnan(terms.log_value)]] = np.nan
        shares = np.nan_to_num(np.exp(terms.log_value - logs[row]), nan=1.0)
        errors = np.bincount(row, np.where(shares > 0, shares * terms.error, 0.0), y.size)
        is_singular = ~np.isfinite(self._function.log_slope(x)) & ~(terms.log_value == np.inf)
        undecided = np.isinf(x) | is_singular | self._function.is_noisy  # or it may have a corner
        if may_move and (rows := np.unique(row[undecided & on_end])).size:
            places, back = np.unique(y[rows], return_inverse=True)
            logs[rows], errors[rows] = np.array([self._limit(each) for each in places])[back].T
        return Estimate(logs, errors)

    def _limit(self, y: float) -> tuple[float, float]:
        """The limit of the log density at y, and its error."""
        beside = partial(self._density, may_move=False)
        if self._function.is_noisy:
            return limit_of_density(beside, self.outline.spread, y)
        side = -1 if y == self._highest.max() else 1
        return limit_of_density(beside, 1.0, y, side=side, is_sharp=True)

    def _noise(self, x: Array, y: Array, branch: Array) -> Array:
        """How far g(x) misses y, beyond rounding, as a share of the way to the branch's end."""
        if not self._function.is_noisy:
            return np.zeros(y.size)
        rounding = ROUNDING * (np.abs(y) + np.abs(x) * np.exp(self._function.log_slope(x)))
        reached = self._function.forward(x)
        miss = np.abs(reached - y) - rounding
        size = np.abs(y) + self.outline.spread
        room = np.minimum(y - self._lowest[branch], self._highest[branch] - y)
        share = np.where(miss > 0, np.minimum(miss / np.minimum(room, size), 1.0), 0.0)
        return np.where(np.isfinite(reached), share, np.inf)

    def _log_of(self, kind: Kind, x: Array) -> Estimate:
        """A tail of X, or its density as a density of y."""
        found = self._of.answer(kind, x).estimate()
        return weighted(found, -self._function.log_slope(x)) if kind == "pdf" else found

    def _mend(
        self,
        found: Estimate,
        log_f: Callable[[Array], Estimate],
        side: int,
        wanted: Array,
        x: Array,
        y: Array,
    ) -> None:
        """Correct, in place, the `wanted` values whose x is beside an end of X (side 0 is lower).

        There y may say far more about the distance from the end than the float x can.
        """
        end, inward, function = self._of.support()[side], 1.0 - 2 * side, self._function
        if not (np.isfinite(end) and (rows := np.flatnonzero(wanted & is_beside(end, x))).size):
            return
        x, y, doubt = x[rows], y[rows], np.zeros(rows.size)
        if end in function.log_gaps:
            log_distance = function.log_gaps[end](y)
        else:  # by one step of Newton's method, unless y is just as coarse
            slope, distance = np.exp(function.log_slope(x)), np.abs(x - end)
            step = inward * (y - function.forward(x)) / (slope * function.direction(x)) / distance
            if not (is_finer := slope * abs(end) > _FINER * np.abs(y)).any():
                return
            rows, step = rows[is_finer], step[is_finer]
            log_distance, doubt = np.log(distance[is_finer]) + np.log1p(step), 4 * step**2
        logs, errors = beside_end(log_f, end, inward, log_distance)
        is_known = np.isfinite(log_distance)
        found.log_value[rows[is_known]] = logs[is_known]
        found.error[rows] = np.where(is_known, errors + doubt, np.inf)

    def _preimage(self, y: Array, branch: Array) -> Array:
        left, right, first, last = chosen = self._branches.take(branch)
        charge(self._function.cost * y.size)
        x = self._function.inverse(y, chosen.inside)
        return np.where(y == first, left, np.where(y == last, right, np.clip(x, left, right)))

    def _invert(self, p: Array, from_above: bool) -> Array:
        if self._rising.size > 1 or self._total.log_value:
            return super()._invert(p, from_above)
        x = quantile(self._of, p, from_above == self._rising[0])
        lost = is_lost(self._function.forward, x, self._of.support())
        return mended_quantiles(self, self._function.forward(x), lost, p, from_above)

    def find_moment(self, order: int, about: float) -> float:
        """Over x, where there are no poles; but over y if g overflows before the law dies out."""

        def integrand(x: Array) -> Array:
            return np.where(self._covers(x), (self._function.forward(x) - about) ** order, 0.0)

        if self._has_mass_beyond_floats():
            return super().find_moment(order, about)
        breaks = np.union1d(*self._branches[:2])
        found, error = with_inner_error(lambda: mean_of(self._of, integrand, breaks))
        if not (np.isfinite(found) and error <= self.rtol) and (gap := self._around_remote_pole):
            warn_accuracy(
                f"Strictly, {self.short_text()} has no moments, since {self._of.short_text()} can "
                f"be 0. This value leaves out a probability below {NEGLIGIBLE:g} around that pole."
            )
            return mean_of(
                self._of,
                lambda x: np.where(np.abs(x) > gap, integrand(x), 0.0),
                np.array([-gap, gap]),
            )
        if not error <= self.rtol:
            return super().find_moment(order, about)
        report(error + float(self._total.error), self.rtol, self.short_text)
        return float(found / np.exp(self._total.log_value))

    def _has_mass_beyond_floats(self) -> bool:
        """Whether X so often underflows to 0 that an average over x cannot follow g there."""
        if self._of.support()[0] != 0 or np.isfinite(self._branches.first[0]):
            return False
        below = fast_version(self._of, tails=False).answer("cdf", np.array([NEAREST_TO_ZERO]))
        return bool(below.value[0] > 2 * np.log(EPS))

    @cached_property
    def _around_remote_pole(self) -> float:
        """Half the width of a stretch about a pole at 0, if the law all but never comes there."""
        (lower, upper), gap = self._of.support(), _POLE_WIDTH * abs(self._of.outline.centre)
        if not (lower < 0 < upper and gap and np.isinf(self._function.forward(np.zeros(1))[0])):
            return 0.0
        mass = mass_between(self._of, np.array([-gap]), np.array([gap]))
        return gap if mass.log_value[0] < np.log(NEGLIGIBLE) else 0.0

    def _covers(self, x: Array) -> Array:
        branch = (np.searchsorted(self._branches.left, x, side="right") - 1).clip(0)
        return np.asarray((x >= self._branches.left[branch]) & (x <= self._branches.right[branch]))

    def from_scores(self, scores: Scores) -> Array:
        if not (is_slow(self._of) or self.is_sampled) or self._total.log_value < -NEGLIGIBLE:
            return super().from_scores(scores)
        return self._function.forward(self._of.from_scores(scores))

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        x = self._of.rvs(count, generator)
        if (rows := np.flatnonzero(~self._covers(x))).size:  # again, by inversion on a branch
            shares = np.exp(self._masses.log_value - self._total.log_value)
            branch = generator.choice(shares.size, rows.size, p=shares / shares.sum())
            left, right = self._branches.take(branch)[:2]
            steps = generator.random(rows.size) * np.exp(self._masses.log_value[branch])
            below, above = self._of.cdf(left), self._of.sf(right)
            x[rows] = np.where(
                below < above, self._of.ppf(below + steps), self._of.isf(above + steps)
            )
        y = self._function.forward(x)
        if self._rising.size == 1 and self._function.log_gaps:
            self._redraw_beside_ends(x, y, generator)
        return y

    def _redraw_beside_ends(self, x: Array, y: Array, generator: "np.random.Generator") -> None:
        """A draw that has rounded onto an end, or nearly, is drawn again from that far tail."""
        for side, end in enumerate(self._of.support()):
            edge = end + (1 - 2 * side) * (_LOST_SHARE * abs(end) or NEAREST_TO_ZERO)
            is_far = (x < edge if side == 0 else x > edge) & np.isinf(self._branches[2 + side][0])
            if np.isfinite(end) and (rows := np.flatnonzero(is_far)).size:
                mass = self._of.answer(_TAILS[side], np.array([edge]), log=False).value
                tails = mass * np.maximum(generator.random(rows.size), LEAST_UNIFORM)
                kind = _TAILS[int(side == self._rising[0])]
                y[rows] = with_inner_error(partial(outer_quantiles, self, kind, tails))[0]


class Logarithm(Image):
    """Of a member whose family knows that law. Sums and transforms use the `known` one."""

    def __init__(
        self, of: Distribution, function: Elementary, branches: Branches, known: Distribution
    ) -> None:
        super().__init__(of, function, branches)
        self._known = known
        self.node_count = known.node_count  # in a sum, it costs no more than that law does

    def standard_form(self) -> tuple[Distribution, float, float]:
        return self._known.standard_form()

    def _transform(self) -> Transform:
        return self._known.mgf_transform()

    def _cf(self, t: Array) -> Array:
        return self._known.cf(t)

    def find_moment(self, order: int, about: float) -> float:
        return self._known.moment_about(order, about)
