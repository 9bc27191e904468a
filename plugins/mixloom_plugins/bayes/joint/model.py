"""The priors times the likelihood, in coordinates on the whole line, and where that has its mass.

Every evaluation is charged to a budget of work, in the units of `numerics.work`. An integral that
runs out of it starts again with a looser tolerance.

Where priors have atoms, a *sheet* is one choice of them, on which the other unknowns are *free*. A
*part* is all the sheets with the same free unknowns. A *line* is an integral over one unknown, and
a *nest* is lines inside one another. `u` holds coordinates on the whole line.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from mixloom import Distribution, storable
from mixloom.kit import (
    TINY,
    Array,
    Estimate,
    LimitError,
    ModelError,
    fast_version,
    leaves,
    log_panels,
    log_sum,
    work_done,
)
from mixloom_plugins.bayes.joint import table
from mixloom_plugins.bayes.joint.nest import Nest
from mixloom_plugins.bayes.joint.peaks import LOG_IMPOSSIBLE, Peaks, Search, even_shares, find_peaks
from mixloom_plugins.bayes.joint.sheets import Sheets, all_sheets, doubts_about_last_atoms
from mixloom_plugins.bayes.likelihood import Likelihood

TOLERANCE = 1e-6
"""What the answers promise."""

_ATTEMPTS = ((2e-7, 1.0), (1e-4, 0.3), (1e-2, 0.2))  # each line's tolerance; a share of the budget
_OF_LIKELIHOOD = 1e-8  # its tolerance, which must be well below a line's

# Work.
_BUDGET = 6e8  # for one law of two unknowns, and twice that of three
_POINT_WORK = 25.0  # of the priors and the rule, at each point
_CALL_WORK = 3e4  # of one round of the rule, however few its points
_DEAR = 500.0  # a likelihood of this cost gets a table, whose own is several times less
_LINE_POINTS = 70  # typically
_SEARCH_POINTS = 500  # the fewest that find a sheet's peak

# Where the model is tried, and where the search starts.
_TRIAL_SHARES = (0.5, 0.50001, 0.49999, 0.50002, 0.7, 0.8, 0.9)  # any three in a row will do
_CHECKED_POINTS = 256  # drawn from the priors; the model must give a law at each
_PRIOR_SHARE = 0.8  # of the cloud; the rest is at the data, and far out in case they conflict
_CLOUD_LEVELS = np.linspace(0, 1, 259)[1:-1]  # other quantiles of a prior are interpolated
_DECADES = 8.0  # of that far part, on either side of the prior's spread

# Every line has a panel for each of a prior's corners. Any beyond these are left to be found.
_MOST_KINKS = 40
_MOST_PARTS = 8
_PART_REACH = np.array([-4.0, 4.0])  # in spreads: across all of a normal part

_NOTHING = np.empty(0)
_Result = TypeVar("_Result")


class _OutOfWork(BaseException):
    """It is no Exception, so that no formula can mistake it for its own."""


@storable("joint_model")
class JointModel:
    def __init__(self, priors: Mapping[str, Distribution], likelihood: Likelihood) -> None:
        self.priors, self.likelihood, self.names = dict(priors), likelihood, list(priors)
        self._laws = list(priors.values())
        self.doubts: list[str] = []
        """Reasons to fear that the search has left out some of the posterior."""
        self._work_left = np.inf
        self._table: table.PeakTable | None = None

    @classmethod
    def of(
        cls, law: Callable[..., Any], priors: Mapping[str, Distribution], observed: Array
    ) -> "JointModel":
        """The model, first tried near the priors' medians: a vague one's quartiles may overflow."""
        points = _quantiles(list(priors.values()), np.tile(_TRIAL_SHARES, (len(priors), 1)))
        failures: list[ModelError] = []
        for first in range(len(points) - 2):
            trial = points[first : first + 3]
            try:
                return cls(priors, Likelihood(law, list(priors), observed, trial))
            except ModelError as error:
                failures.append(error)
        raise failures[0]

    def _state(self) -> dict[str, Any]:
        return {"priors": self.priors, "likelihood": self.likelihood}

    def __reduce__(self) -> tuple[Any, ...]:
        return JointModel, (self.priors, self.likelihood)

    # The density.

    @cached_property
    def axes(self) -> list[log_panels.Axis]:
        return [_axis_of(prior) for prior in self._laws]

    def values_at(self, part: Sheets, order: Sequence[int], sheets: Array, u: Array) -> Array:
        """The values of all the unknowns, from the coordinates `u` of the free ones in this order.

        The axes of `u` and of the result are for the `sheets`, their points and the unknowns.
        """
        values = np.empty((*u.shape[:2], len(self.names)))
        values[:] = part.values[sheets, None]
        for place, unknown in enumerate(order):
            values[..., unknown] = self.axes[unknown].chart.from_line(u[..., place])
        return values

    def values_around(self, part: Sheets, reach: float) -> Array:
        """A row of the unknowns for each point so many widths from a peak, along its own axes."""
        steps = reach * np.eye(len(part.free))
        u = part.peaks.points(np.vstack([steps, -steps]) if part.free else np.empty((1, 0)))
        return self.values_at(part, part.free, np.arange(part.count), u).reshape(
            -1, len(self.names)
        )

    def log_density(self, part: Sheets, order: Sequence[int], sheets: Array, u: Array) -> Estimate:
        """The log posterior in the coordinates `u`, not normalised. NaN where there is no law."""
        values = self.values_at(part, order, sheets, u)
        found = self._log_likelihood(values.reshape(-1, len(self.names))).reshape(u.shape[:2])
        for place, unknown in enumerate(order):
            own, x = u[..., place], values[..., unknown]
            if (own[:, 0] == own[:, -1]).all():  # along a panel, only the innermost changes
                own, x = own[:, :1], x[:, :1]
            found = found.times(fast_version(self._laws[unknown]).answer("pdf", x).estimate())
            found = found.times(self.axes[unknown].log_slope(own))
        return found.times(part.log_priors[sheets, None])

    def _log_likelihood(self, values: Array) -> Estimate:
        self.spend(len(values) * (_POINT_WORK + table.WORK * bool(self._table)) + _CALL_WORK)
        logs, errors = np.full(len(values), np.nan), np.zeros(len(values))
        if self._table:
            u = [axis.chart.to_line(x) for axis, x in zip(self.axes, values.T, strict=True)]
            logs, errors[:] = self._table(np.transpose(u)), self._table.error
        rows = np.flatnonzero(np.isnan(logs))
        self.spend(rows.size * self.likelihood.cost)
        before = work_done()
        logs[rows], errors[rows] = self.likelihood.in_bulk(values[rows], _OF_LIKELIHOOD)
        self.spend(max(work_done() - before - rows.size * self.likelihood.cost, 0))
        # A value without one right digit is left out. If it matters, so do its neighbours' errors.
        logs[errors > 1] = np.nan
        return Estimate(logs, errors)

    def _tabulated(self, part: Sheets) -> table.PeakTable | None:
        """A table of a dear likelihood around its highest peak, if every unknown is free."""
        if len(part.free) < len(self.names) or self.likelihood.cost < _DEAR:
            return None

        def log_f(u: Array) -> Estimate:
            [values] = self.values_at(part, part.free, np.zeros(1, int), u[None])
            return self.likelihood.in_bulk(values)

        top, root = part.peaks.tops[0, 0], part.peaks.roots[0, 0]
        return table.PeakTable.fitted(log_f, top, root, _BUDGET / self.likelihood.cost)

    @property
    def reach(self) -> float:
        """In widths of the highest peak. Further out, values are dear and count for nothing."""
        return table.REACH if self._table else np.inf

    # Its integrals.

    def in_order(self, part: Sheets, first: Sequence[int] = ()) -> list[int]:
        """The free unknowns. Scales go innermost: given the rest, their widths change least."""
        rest = [each for each in part.free if each not in first]
        return [*first, *sorted(rest, key=lambda each: not self.axes[each].is_whole_line)]

    def nest(self, part: Sheets, first: Sequence[int] = ()) -> Nest:
        order = self.in_order(part, first)
        peaks = part.peaks.along([part.free.index(each) for each in order])
        axes = [self.axes[each] for each in order]
        return Nest(partial(self.log_density, part, order), axes, peaks)

    def masses(
        self, part: Sheets, tolerance: float, first: Sequence[int] = (), known: Array = _NOTHING
    ) -> Estimate:
        """The mass of each sheet, where the `first` unknowns have the `known` coordinates.

        If that is cheap, even the lightest gets all its digits.
        """
        nest = self.nest(part, first)
        work = part.count * self.point_cost * _LINE_POINTS ** len(part.free)
        leeway = nest.leeway() if work > _BUDGET / 2 else np.ones(part.count)
        allowed = np.minimum(tolerance * leeway, log_panels.LOOSEST)
        return nest.integrals(nest.sheets, np.tile(known, (part.count, 1)), allowed)

    # The budget.

    @property
    def point_cost(self) -> float:
        return float(self.likelihood.cost + _POINT_WORK)

    def spend(self, work: float) -> None:
        self._work_left -= work
        if self._work_left < 0:
            raise _OutOfWork

    def as_closely_as_affordable(
        self, compute: Callable[[float], _Result], what: str, finest: float = 0.0
    ) -> tuple[_Result, float]:
        """compute(tolerance), and that tolerance: the least that fits the budget of work."""
        with np.errstate(all="ignore"):
            _ = self.parts  # the search has a budget of its own
            for tolerance, share in (each for each in _ATTEMPTS if each[0] >= finest):
                self._work_left = share * _BUDGET * (len(self.names) - 1)
                try:
                    return compute(tolerance), tolerance
                except _OutOfWork:
                    continue
                finally:
                    self._work_left = np.inf
        raise _too_dear(what)

    # Where its mass lies.

    @cached_property
    def parts(self) -> list[Sheets]:
        """All the sheets that are possible. Their peaks' masses are shares of the whole."""
        self._check_the_law_exists()
        found = [part for part in map(self._searched, all_sheets(self._laws)) if part.count]
        level = log_sum(np.concatenate([_NOTHING, *(x.peaks.log_masses.ravel() for x in found)]))
        if not level > LOG_IMPOSSIBLE / 2:
            raise ModelError(
                f"posterior: no {' and '.join(self.names)} that the priors allow were found at "
                "which the observations are possible."
            )
        for part in found:
            part.peaks.log_masses[:] -= level
        found = [kept for part in found if (kept := part.heavier_than(np.log(TINY))).count]
        self.doubts += doubts_about_last_atoms(self.priors, found)
        self._table = self._tabulated(found[-1])
        return found

    @cached_property
    def heavy_parts(self) -> list[Sheets]:
        return [kept for part in self.parts if (kept := part.heavier_than()).count]

    @property
    def heaviest_sheet(self) -> Sheets:
        """The one that holds the peak with the most mass."""
        return max(self.heavy_parts, key=lambda part: part.peaks.log_masses.max()).heaviest()

    def _check_the_law_exists(self) -> None:
        count = int(np.clip(_BUDGET / 100 / self.point_cost, 2, _CHECKED_POINTS))
        points = _quantiles(self._laws, even_shares(count + 1, len(self.names))[1:].T)
        for point in points[np.isnan(self.likelihood.roughly(points).log_value)]:
            if not self.likelihood.overflows(point):
                self.likelihood.checked(point)

    def _searched(self, part: Sheets) -> Sheets:
        """The possible sheets of this part, with their peaks."""
        if part.count * self.point_cost * (_SEARCH_POINTS if part.free else 1) > _BUDGET:
            raise _too_dear("the search for its peaks")
        if not part.free:
            logs = self._heights(part, np.arange(part.count), np.empty((part.count, 0)))
            return replace(part, peaks=Peaks.of_points(logs))

        def cloud(shares: Array) -> Array:
            return np.column_stack(list(map(self._spread_out, part.free, shares.T)))

        heights = partial(self._heights, part)
        search = Search(heights, part.count, cloud, len(part.free), self.point_cost)
        sheets, peaks, is_crowded = find_peaks(search)
        if is_crowded:
            self.doubts.append("it has more peaks than can be followed")
        return replace(part.take(sheets), peaks=peaks)

    def _heights(self, part: Sheets, sheets: Array, u: Array) -> Array:
        """The log density. Where that is 0, a point is lower the more observations it misses."""
        if not sheets.size:
            return _NOTHING
        logs = self.log_density(part, part.free, sheets, u[:, None]).log_value[:, 0]
        most = len(self.likelihood.observed)
        if (rows := np.flatnonzero(logs == -np.inf)).size:
            values = self.values_at(part, part.free, sheets[rows], u[rows, None])[:, 0]
            missed = most - self.likelihood.count_possible(values)
            logs[rows] = LOG_IMPOSSIBLE * (1 + np.where(missed > 0, missed, most))
        is_usable = logs < np.inf
        for unknown, own in zip(part.free, u.T, strict=True):
            is_usable &= own == self.axes[unknown].clip(own)
        lowest = LOG_IMPOSSIBLE * (most + 2)
        return np.where(is_usable, np.maximum(logs, lowest), lowest)

    def _spread_out(self, unknown: int, shares: Array) -> Array:
        """Coordinates from which to search, one for each share between 0 and 1.

        The lower shares give the prior's quantiles. The rest are in three thirds: on the scale of
        the data, far below the prior, and far above it. Outside its range, they too are quantiles.
        """
        prior, axis = fast_version(self._laws[unknown]), self.axes[unknown]
        third, within = np.divmod(3 * (shares - _PRIOR_SHARE) / (1 - _PRIOR_SHARE), 1)
        grid = axis.clip(axis.chart.to_line(prior.ppf(_CLOUD_LEVELS)))
        levels = np.where(third < 0, shares / _PRIOR_SHARE, within)
        in_prior = np.interp(levels, np.linspace(0, 1, grid.size), grid)

        data = self.likelihood.observed.ravel()
        at_data = np.quantile(data if axis.is_whole_line else np.abs(data - data.mean()), within)
        distances = prior.outline.spread * 10 ** (_DECADES * (2 * within - 1))
        far = prior.outline.centre + np.where(third == 1, -distances, distances)
        x = np.where(third == 0, at_data, far)
        is_used = (third >= 0) & (x > axis.chart.lower) & (x < axis.chart.upper)
        return np.where(is_used, axis.chart.to_line(x), in_prior)


def _axis_of(prior: Distribution) -> log_panels.Axis:
    """A mixture's parts get panels of their own, so that no narrow one is stepped over."""
    corners = [prior.outline.kinks[:_MOST_KINKS]]
    parts = [law.outline for _, law in leaves(prior) if law.has_density]
    if 1 < len(parts) <= _MOST_PARTS:
        corners += [each.centre + each.spread * _PART_REACH for each in parts]
    return log_panels.Axis.between(*prior.support(), np.concatenate(corners))


def _quantiles(priors: list[Distribution], shares: Array) -> Array:
    """A column for each prior. A vague one's quantile may have underflowed onto its end."""
    columns = [law.ppf(p) for law, p in zip(priors, shares, strict=True)]
    for law, x in zip(priors, columns, strict=True):
        if not law.has_atoms:
            axis = log_panels.Axis.between(*law.support())
            x[:] = x.clip(*axis.chart.from_line(axis.stops))
    return np.column_stack(columns)


def _too_dear(what: str) -> LimitError:
    return LimitError(
        f"posterior: {what} takes too much work. Write the model as text in one family, or "
        "use fewer unknowns, atoms or observations."
    )
