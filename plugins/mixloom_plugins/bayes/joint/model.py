"""The priors times the likelihood, and where that has its mass."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mixloom import Distribution, storable
from mixloom.kit import (
    TINY,
    Array,
    Estimate,
    LimitError,
    ModelError,
    fast_version,
    log_sum,
    work_done,
)
from mixloom_plugins.bayes.joint import table
from mixloom_plugins.bayes.joint.axes import Axis
from mixloom_plugins.bayes.joint.lines import LOOSEST
from mixloom_plugins.bayes.joint.nest import Nest, Peaks, SheetFunction
from mixloom_plugins.bayes.joint.peaks import LOG_IMPOSSIBLE, Search, even_shares, find_peaks
from mixloom_plugins.bayes.likelihood import Likelihood

TOLERANCE = 1e-6
"""What the answers promise."""

_ATTEMPTS = ((2e-7, 1.0), (1e-4, 0.3), (1e-2, 0.2))  # each line's tolerance; a share of the budget
_BUDGET = 6e8  # for one law of two unknowns, and twice that of three: see `numerics.work`
_POINT_WORK = 25.0  # of the priors and the rule, at each point
_CALL_WORK = 3e4  # of one round of the rule, however few its points
_DEAR = 500.0  # a likelihood of this cost gets a table
_OF_LIKELIHOOD = 1e-8  # its tolerance
_LINE_POINTS = 70  # typically
_ATOM_TAIL = 1e-40  # of a prior: its atoms beyond are left out
_MOST_SHEETS, _LEAST_SHEET_WORK = 250_000, 500  # the second is in points, to search one
_LOG_TOO_LIGHT = -38.0  # a sheet with so small a share is left out
_TRIAL_SHARES = (0.5, 0.50001, 0.49999, 0.50002, 0.7, 0.8, 0.9)
_CHECKED_POINTS = 256  # drawn from the priors; the model must give a law at each
_PRIOR_SHARE = 0.8  # of the cloud; the rest is at the data, and far out in case they conflict
_DECADES = 8.0  # of that far part, on either side of the prior's spread

_Result = TypeVar("_Result")


class _OutOfWork(BaseException):
    """It is no Exception, so that no formula can mistake it for its own."""


class Sheets(NamedTuple):
    """The part of a posterior in which the same unknowns are `free`, and the others on atoms."""

    free: list[int]
    values: Array
    """A row for each sheet, with a column for each unknown. Those of the free ones mean nothing."""
    log_priors: Array
    peaks: Peaks

    def heavy(self) -> "Sheets":
        """Those that matter to a sum over them all."""
        return self.take(self.peaks.log_masses.max(axis=1) > _LOG_TOO_LIGHT)

    def take(self, rows: Array) -> "Sheets":
        return Sheets(self.free, self.values[rows], self.log_priors[rows], self.peaks.take(rows))


def _quantiles(priors: list[Distribution], shares: Array) -> Array:
    """A column for each prior. A vague one's quantile may have underflowed onto its end."""
    columns = [law.ppf(p) for law, p in zip(priors, shares, strict=True)]
    for law, x in zip(priors, columns, strict=True):
        if not law.has_atoms:
            axis = Axis.between(*law.support())
            x[:] = x.clip(*axis.chart.from_line(axis.stops))
    return np.column_stack(columns)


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
        """The law is tried near the priors' medians, since a vague one's quartiles may overflow."""
        points = _quantiles(list(priors.values()), np.tile(_TRIAL_SHARES, (len(priors), 1)))
        failures: list[ModelError] = []
        for first in range(len(points) - 2):
            try:
                return cls(
                    priors, Likelihood(law, list(priors), observed, points[first : first + 3])
                )
            except ModelError as error:
                failures.append(error)
        raise failures[0]

    def _state(self) -> dict[str, Any]:
        return {"priors": self.priors, "likelihood": self.likelihood}

    def __reduce__(self) -> tuple[Any, ...]:
        return JointModel, (self.priors, self.likelihood)

    @cached_property
    def axes(self) -> list[Axis]:
        return [Axis.of_prior(prior) for prior in self._laws]

    @cached_property
    def parts(self) -> list[Sheets]:
        """Their peaks' masses are shares of the whole."""
        self._check_the_law_exists()
        found = [each for each in map(self._searched, self._all_sheets()) if len(each.values)]
        level = log_sum(np.concatenate([[-np.inf], *(x.peaks.log_masses.ravel() for x in found)]))
        if not level > LOG_IMPOSSIBLE / 2:
            raise ModelError(
                f"posterior: no {' and '.join(self.names)} that the priors allow were found at "
                "which the observations are possible."
            )
        for each in found:
            each.peaks.log_masses[:] -= level
        found = [each.take(each.peaks.log_masses.max(axis=1) > np.log(TINY)) for each in found]
        found = [each for each in found if len(each.values)]
        self._check_the_last_atoms(found)
        self._table = self._tabulated(found[-1])
        return found

    @cached_property
    def heavy_parts(self) -> list[Sheets]:
        return [each for each in (part.heavy() for part in self.parts) if len(each.values)]

    @property
    def heaviest_part(self) -> Sheets:
        """The one that holds the peak with the most mass."""
        return max(self.heavy_parts, key=lambda part: part.peaks.log_masses.max())

    def masses(
        self, part: Sheets, known: Array, first: Sequence[int], tolerance: float
    ) -> Estimate:
        """Of each sheet, where the `first` unknowns have the `known` coordinates.

        If that is cheap, even the lightest gets all its digits.
        """
        nest = self.nest(part, first)
        work = nest.sheets.size * self.point_cost * _LINE_POINTS ** len(part.free)
        leeway = nest.leeway() if work > _BUDGET / 2 else np.ones(nest.sheets.size)
        outer = np.tile(known, (nest.sheets.size, 1))
        return nest.integrals(nest.sheets, outer, np.minimum(tolerance * leeway, LOOSEST))

    def values_at(self, part: Sheets, order: Sequence[int], sheets: Array, u: Array) -> Array:
        """Of all the unknowns, from the coordinates of the free ones in this order."""
        values = np.empty((*u.shape[:2], len(self.names)))
        values[:] = part.values[sheets, None]
        for place, unknown in enumerate(order):
            values[..., unknown] = self.axes[unknown].chart.from_line(u[..., place])
        return values

    def log_density(self, part: Sheets, order: Sequence[int], sheets: Array, u: Array) -> Estimate:
        """In those coordinates, and not normalised. NaN where the model gives no law."""
        values = self.values_at(part, order, sheets, u)
        found = self._log_likelihood(values.reshape(-1, len(self.names))).reshape(u.shape[:2])
        for place, unknown in enumerate(order):
            prior = fast_version(self._laws[unknown])
            # Along a panel, only the innermost coordinate changes.
            some = np.s_[:, : None if (u[:, 0, place] != u[:, -1, place]).any() else 1]
            found = found.times(prior.answer("pdf", values[..., unknown][some]).estimate())
            found = found.times(self.axes[unknown].log_slope(u[..., place][some]))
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
        if len(part.free) < len(self.names) or self.likelihood.cost < _DEAR:
            return None

        def log_f(u: Array) -> Estimate:
            return self.likelihood.in_bulk(
                self.values_at(part, part.free, np.zeros(1, int), u[None])[0]
            )

        top, root = part.peaks.tops[0, 0], part.peaks.roots[0, 0]
        return table.PeakTable.fitted(log_f, top, root, _BUDGET / self.likelihood.cost)

    def in_order(self, part: Sheets, first: Sequence[int] = ()) -> list[int]:
        """The free unknowns. Scales go innermost: given the rest, their widths change least."""
        rest = [each for each in part.free if each not in first]
        return [*first, *sorted(rest, key=lambda each: not self.axes[each].is_whole_line)]

    def nest(self, part: Sheets, first: Sequence[int] = ()) -> Nest:
        order = self.in_order(part, first)
        log_f: SheetFunction = partial(self.log_density, part, order)
        peaks = part.peaks.along([part.free.index(each) for each in order])
        return Nest(log_f, [self.axes[each] for each in order], peaks)

    @property
    def reach(self) -> float:
        """In widths of the highest peak. Further out, values are dear and count for nothing."""
        return table.REACH if self._table else np.inf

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
            _ = self.parts
            for tolerance, share in (each for each in _ATTEMPTS if each[0] >= finest):
                self._work_left = share * _BUDGET * (len(self.names) - 1)
                try:
                    return compute(tolerance), tolerance
                except _OutOfWork:
                    continue
                finally:
                    self._work_left = np.inf
        raise self._too_dear(what)

    def _too_dear(self, what: str) -> LimitError:
        return LimitError(
            f"posterior: {what} takes too much work. Write the model as text in one family, or "
            "use fewer unknowns, atoms or observations."
        )

    def _check_the_law_exists(self) -> None:
        count = int(np.clip(_BUDGET / 100 / self.point_cost, 2, _CHECKED_POINTS))
        points = _quantiles(self._laws, even_shares(count + 1, len(self.names))[1:].T)
        for point in points[np.isnan(self.likelihood.roughly(points).log_value)]:
            if not self.likelihood.overflows(point):
                self.likelihood.checked(point)

    def _check_the_last_atoms(self, parts: list[Sheets]) -> None:
        for unknown, (name, prior) in enumerate(self.priors.items()):
            listed = prior.list_atoms(_ATOM_TAIL)
            if not listed.size:
                continue
            beyond = prior.cdf(np.nextafter(listed[0], -np.inf)), prior.sf(listed[-1])
            for end, mass in zip(listed[[0, -1]], beyond, strict=True):
                own = (x.heavy() for x in parts if unknown not in x.free and not prior.has_density)
                if mass > 0 and any(end in each.values[:, unknown] for each in own):
                    self.doubts.append(f"it goes on past {name} = {end:g}, the last atom summed")

    def _all_sheets(self) -> Iterator[Sheets]:
        atoms = [law.list_atoms(_ATOM_TAIL) if law.has_atoms else np.empty(0) for law in self._laws]
        count = np.prod(
            [x.size + law.has_density for x, law in zip(atoms, self._laws, strict=True)]
        )
        if count > _MOST_SHEETS:
            raise LimitError(
                f"posterior: the priors' atoms make {count:,} combinations, and the most is "
                f"{_MOST_SHEETS:,}. Use a continuous prior, or truncate it."
            )
        ways = [[False] * law.has_atoms + [True] * law.has_density for law in self._laws]
        for are_free in itertools.product(*ways):
            own = [np.zeros(1) if free else x for x, free in zip(atoms, are_free, strict=True)]
            values = np.stack(np.meshgrid(*own), axis=-1).reshape(-1, len(own))
            logs = np.zeros(len(values))
            for unknown in np.flatnonzero(np.logical_not(are_free)):
                logs += self._laws[unknown].logpmf(values[:, unknown])
            nowhere = np.empty((len(values), 1, 0))
            peaks = Peaks(nowhere, np.empty((len(values), 1, 0, 0)), np.zeros((len(values), 1)))
            yield Sheets(np.flatnonzero(are_free).tolist(), values, logs, peaks).take(
                logs > -np.inf
            )

    def _searched(self, part: Sheets) -> Sheets:
        count = len(part.values)
        if count * self.point_cost * (_LEAST_SHEET_WORK if part.free else 1) > _BUDGET:
            raise self._too_dear("the search for its peaks")
        if not part.free:
            logs = self._heights(part, np.arange(count), np.empty((count, 0)))
            return part._replace(peaks=part.peaks._replace(log_masses=logs[:, None]))
        cloud, heights = partial(self._cloud, part.free), partial(self._heights, part)
        search = Search(heights, count, cloud, len(part.free), self.point_cost)
        sheets, peaks, is_crowded = find_peaks(search)
        if is_crowded:
            self.doubts.append("it has more peaks than can be followed")
        return Sheets(part.free, part.values[sheets], part.log_priors[sheets], peaks)

    def _heights(self, part: Sheets, sheets: Array, u: Array) -> Array:
        if not sheets.size:
            return np.empty(0)
        logs = self.log_density(part, part.free, sheets, u[:, None]).log_value[:, 0]
        most = len(self.likelihood.observed)
        if (rows := np.flatnonzero(logs == -np.inf)).size:
            values = self.values_at(part, part.free, sheets[rows], u[rows, None])[:, 0]
            missed = most - self.likelihood.count_possible(values)
            logs[rows] = LOG_IMPOSSIBLE * (1 + np.where(missed > 0, missed, most))
        is_inside = np.ones(len(u), bool)
        for unknown, own in zip(part.free, u.T, strict=True):
            stops = self.axes[unknown].stops
            is_inside &= (own >= stops[0]) & (own <= stops[-1])
        lowest = LOG_IMPOSSIBLE * (most + 2)
        return np.where(is_inside & (logs < np.inf), np.maximum(logs, lowest), lowest)

    def _cloud(self, free: list[int], shares: Array) -> Array:
        return np.column_stack(
            [self._spread_out(*pair) for pair in zip(free, shares.T, strict=True)]
        )

    def _spread_out(self, unknown: int, shares: Array) -> Array:
        """Coordinates: at the prior's quantiles, and for the highest shares, far from those."""
        prior, axis = fast_version(self._laws[unknown]), self.axes[unknown]
        grid = axis.chart.to_line(prior.ppf(np.linspace(0, 1, 259)[1:-1]))
        grid = grid.clip(axis.stops[0], axis.stops[-1])
        u = np.interp(shares / _PRIOR_SHARE, np.linspace(0, 1, grid.size), grid)
        rest = (shares - _PRIOR_SHARE) / (1 - _PRIOR_SHARE) * 3
        data = self.likelihood.observed.ravel()
        at_data = np.quantile(data if axis.is_whole_line else np.abs(data - data.mean()), rest % 1)
        distances = 10 ** (_DECADES * (2 * (rest % 1) - 1))
        far = prior.outline.centre + prior.outline.spread * distances * np.where(rest < 2, -1, 1)
        x = np.where(rest < 1, at_data, far)
        is_used = (rest > 0) & (x > axis.chart.lower) & (x < axis.chart.upper)
        beside = np.interp(rest % 1, np.linspace(0, 1, grid.size), grid)
        return np.where(is_used, axis.chart.to_line(x), np.where(rest > 0, beside, u))
