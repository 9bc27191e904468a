"""The table of a fit: each name and derived quantity, with its standard error and interval.

A *name* is a parameter of the written model. Errors come by the delta method, and intervals are
Wald's or from the profile likelihood. A name is at a *cliff* if the likelihood drops abruptly on
one side of its estimate, as it does at the end of a uniform law.
"""

from functools import partial

import numpy as np
import scipy

from mixloom.kit import Array, ignoring_warnings, warn_accuracy, with_progress
from mixloom_plugins.fitting.ascent import AS_GOOD
from mixloom_plugins.fitting.models.derived import Quantity
from mixloom_plugins.fitting.models.diagnosis import is_beyond, of_overflow
from mixloom_plugins.fitting.models.profiles import Profiles
from mixloom_plugins.fitting.models.search.solution import Solution
from mixloom_plugins.fitting.models.written.model import NO_SUCH_LAW
from mixloom_plugins.fitting.remarks import listed
from mixloom_plugins.fitting.sample import Sample
from mixloom_plugins.fitting.uncertainty import Uncertainty

_SQUARES_SAFELY = 1e100  # an amplitude may be 1e-170, and its variance would then underflow


class Estimates:
    """The names that were fitted, and then the derived quantities."""

    def __init__(
        self, solution: Solution, uncertainty: Uncertainty | None, quantities: list[Quantity]
    ) -> None:
        self._solution, self._uncertainty, self._quantities = solution, uncertainty, quantities
        problem, point = solution.problem, solution.optimum.points[0]
        self.free = np.flatnonzero(~problem.model.is_fixed)
        self.names = [problem.model.names[k] for k in self.free] + [x.name for x in quantities]
        derived = [quantity.at(solution.values) for quantity in quantities]
        self.values = np.append(solution.values[self.free], derived)
        self.covariance = np.full((len(self.names),) * 2, np.nan)
        self.errors = np.full(len(self.names), np.nan)
        if uncertainty is not None:
            sizes = np.where(is_beyond(self.values, _SQUARES_SAFELY), np.abs(self.values), 1.0)
            scaled = uncertainty.covariance_of(
                lambda move: self._at(problem.values(point + move)) / sizes
            )
            runs_off = np.flatnonzero(uncertainty.running[self.free])
            scaled[runs_off], scaled[:, runs_off] = np.nan, np.nan
            self.covariance = scaled * sizes * sizes[:, None]
            self.errors = np.sqrt(np.diag(scaled)) * sizes

    @property
    def at_cliffs(self) -> list[str]:
        names = np.array(self._solution.problem.model.names)
        return (
            []
            if self._uncertainty is None
            else list(map(str, names[self._uncertainty.is_at_a_cliff]))
        )

    @property
    def pinned(self) -> list[str]:
        """The names that a cliff fixes; and with those, any derived quantity without an error."""
        if self._uncertainty is None or not self._uncertainty.is_at_a_cliff.any():
            return []
        is_pinned = np.isnan(self.errors)
        is_pinned[: self.free.size] = self._uncertainty.is_pinned[self.free]
        return [name for name, each in zip(self.names, is_pinned, strict=True) if each]

    def remarks(self, *, is_explained: bool) -> list[str]:
        """A remark on derived quantities without an error. It warns too, unless `is_explained`."""
        errors = self.errors[self.free.size :]
        without = [x.name for x, se in zip(self._quantities, errors, strict=True) if np.isnan(se)]
        if not without:
            return []
        remark = (
            f"There is no standard error for {listed(without)}: that needs a finite value that no "
            "cliff fixes, and standard errors for the names in it."
        )
        if not is_explained:
            warn_accuracy(remark)
        return [remark]

    def refit(self, sample: Sample) -> Array | None:
        """The values for a resample. None if it lacks a label, or has no sound optimum."""
        problem = self._solution.problem
        if problem.model.labels_in(sample) != problem.model.labels_in(problem.sample):
            return None
        try:
            with ignoring_warnings():
                refitted = self._solution.for_sample(sample)
                is_sound = np.isfinite(refitted.total) and not refitted.collapse()
        except NO_SUCH_LAW:
            return None
        return self._at(refitted.values[None])[0] if is_sound else None

    def intervals(self, kind: str, level: float) -> dict[str, Array]:
        if kind == "wald" or self._uncertainty is None:
            lower, upper = self._wald(level).T
        else:
            lower, upper = self._profiles(self._uncertainty, level).T
        return {"lower": lower, "upper": upper}

    def _wald(self, level: float) -> Array:
        """A row of ends for each estimate, from its standard error, cut back to its range."""
        reach = scipy.special.ndtri((1 + level) / 2) * self.errors
        ends: Array = self.values[:, None] + np.outer(reach, [-1, 1])
        for row, name in enumerate(self.free):
            chart = self._solution.problem.charts[name]
            ends[row] = ends[row].clip(chart.lower, chart.upper)
        return ends

    def _profiles(self, uncertainty: Uncertainty, level: float) -> Array:
        profiles = Profiles(self._solution, uncertainty, level)
        jobs = [partial(profiles.of_name, k) for k in self.free.tolist()]
        pairs = zip(self._quantities, self.errors[self.free.size :], strict=True)
        jobs += [partial(profiles.of_quantity, *each) for each in pairs]
        with ignoring_warnings():
            ends = [job() for job in with_progress(jobs, "the intervals", "refitting")]
        if profiles.gain > 10 * AS_GOOD:
            warn_accuracy(
                f"A profile rose {profiles.gain:.2g} above the fit's log-likelihood, so there is a "
                "higher peak. Try another seed or start."
            )
        for remark in of_overflow(self._solution.problem, np.array(profiles.values_at_ends)):
            warn_accuracy(remark)
        for quantity, interval in zip(self._quantities, ends[self.free.size :], strict=True):
            if np.isnan(interval).any():
                warn_accuracy(f"The profile of {quantity.name} could not be followed to its end.")
        return np.reshape(ends, (-1, 2))

    def _at(self, values: Array) -> Array:
        """The free names and the derived quantities, for each row of values of all names."""
        return np.column_stack([values[:, self.free], *(each(values) for each in self._quantities)])
