"""A fitted mixture: a law like any other, with what the fit found."""

import html
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import (
    Array,
    Batch,
    Mixture,
    ModelError,
    VectorMixture,
    mass_between,
    without_pandas,
)
from mixloom_plugins.fitting.sample import Sample, as_coordinates, checked

_SHOWN = (
    *("guarantee", "log_likelihood", "total_log_likelihood", "aic", "bic"),
    *("floor", "collapsed", "estimates", "candidates", "draws"),
)
Later = Callable[[], dict[str, Any]]
"""It gives `estimates`, and the other details that take time."""


def criteria(total: float, parameters: int, observations: float) -> dict[str, float]:
    """The fields that follow from the total log-likelihood."""
    return {
        "_parameter_count": parameters,
        "log_likelihood": float(total / observations),
        "total_log_likelihood": float(total),
        "aic": float(2 * parameters - 2 * total),
        "bic": float(parameters * np.log(observations) - 2 * total),
    }


def peaks_table(names: Sequence[str], values: Array, totals: Array, observations: float) -> Table:
    levels = {"total_log_likelihood": totals, "log_likelihood": totals / observations}
    return Table(levels | dict(zip(names, values.T, strict=True)))


class Fitted:
    """What every fit has.

    Its details are saved with it, and each becomes an attribute. Those that start with an
    underscore are for the checks, and for properties that must cope with an older file.
    """

    dim: int
    weights: Array
    components: Any
    guarantee: Guarantee
    log_likelihood: float
    """The mean over the observations."""
    total_log_likelihood: float
    aic: float
    bic: float
    """Akaike's and Schwarz's criteria, for which lower is better."""
    candidates: Table
    """A row for each number of components that was tried."""
    floor: Array | float
    """The least width that a component was allowed."""
    collapsed: Array
    """For each component, whether it sits on that floor."""
    draws: Table
    """After a bootstrap: the refits' parameters, with a column for each."""
    refits_left_out: int
    """Those that collapsed, or found no optimum."""
    predictive: Distribution
    """After a bootstrap: the mixture of the refits."""
    columns: list[str] | None = None
    """The names of the coordinates, if the data were a table."""
    captions = {
        "estimates": "Maximum-likelihood estimates, with their standard errors (se).",
        "candidates": "The best fit for each number of components. A lower BIC is better, and "
        "log_likelihood is the mean over the observations.",
        "peaks": "The peaks of the likelihood that the search found. The first is the fit.",
        "latents": "Each group's latents, given its data: their posterior at the estimates.",
        "remarks": "What to know about this fit.",
        "total_log_likelihood": "log-likelihood",
        "aic": "AIC",
        "bic": "BIC",
        "draws": "The parameters of each refit to resampled data.",
        "floor": "least width that a component was allowed",
    }

    def _keep(self, estimates: Table | Later, details: dict[str, Any]) -> None:
        self._estimates, self._details = estimates, details
        vars(self).update(details)

    @cached_property
    def estimates(self) -> Table:
        """Each parameter, with its `estimate` and standard error `se`."""
        if callable(later := self._estimates):
            self._details |= later()
            self._estimates = self._details.pop("estimates")
        assert isinstance(self._estimates, Table)
        return self._estimates

    @property
    def peaks(self) -> Table:
        """The distinct optima that the search found, the highest first."""
        if (peaks := self._detail("_peaks")) is None:
            raise AttributeError("a fit that release 0.4 saved has no peaks")
        return cast(Table, peaks)

    @property
    def remarks(self) -> Table:
        """Why any standard error is NaN, and whatever else the fit has warned of."""
        return Table({"remark": np.array(self._detail("_remarks") or [], str)})

    @property
    def covariance_kind(self) -> str:
        """The argument `covariance` of `fit_mixture`: "full", "shared" or "diagonal"."""
        origin = self._details.get("_origin")
        options = origin.get("options", {}) if isinstance(origin, Mapping) else {}
        return str(options.get("covariance", "full"))

    @property
    def shown_fields(self) -> tuple[str, ...]:
        has_others = len((self._detail("_peaks") or {}).get("log_likelihood", ())) > 1
        remarks = ["remarks"] if self._detail("_remarks") else []
        peaks = ["peaks"] if has_others else []
        return (*_SHOWN, *remarks, *peaks)

    def __str__(self) -> str:
        """The estimates. Its `repr` is one line, since that goes into other laws' own."""
        table = self.estimates
        cells = [list(table), *zip(*(map(_cell, x.tolist()) for x in table.values()), strict=True)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ("  ".join(map(str.rjust, row, widths)) for row in cells)
        return "\n".join([self._headline(), *lines, *self._notes()])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        law = Distribution._repr_html_(self)  # type: ignore[arg-type]
        return f"<div>{law}<p>{self._headline()}</p>{self.estimates._repr_html_()}{notes}</div>"

    def _headline(self) -> str:
        figures = {"total_log_likelihood": "log-likelihood", "aic": "AIC", "bic": "BIC"}
        known = [
            f"{word} {self._details[x]:.2f}" for x, word in figures.items() if x in self._details
        ]
        return f"A maximum-likelihood fit: {', '.join(known)}"

    def _notes(self) -> list[str]:
        notes: list[str] = self.remarks.remark.tolist()
        if "peaks" in self.shown_fields:
            notes.append("The search also found lower peaks: see `peaks`.")
        return notes

    def _detail(self, name: str) -> Any:
        _ = self.estimates  # which completes the details
        return self._details.get(name)

    def memberships(self, x: ArrayLike, upper: ArrayLike | None = None) -> Array:
        """The probability that each observation came from each component: a row for each.

        Args:
            x: The observations. For several dimensions, a table or a row for each.
            upper: For censored or binned observations, their upper ends.

        Example:
            >>> fit = ml.fit_mixture([0.1, 0.4, 0.2, 0.7, 5.2, 4.6, 5.9, 5.1], count=2)
            >>> fit.memberships([0.3, 5.0]).round().tolist()
            [[1.0, 0.0], [0.0, 1.0]]
        """
        given: Any = without_pandas(x)
        if self.columns and self.dim > 1 and isinstance(given, Mapping):
            given = {name: Table(given)[name] for name in self.columns}
        is_one_point = self.dim > 1 and not isinstance(given, Mapping)
        points = as_coordinates(np.atleast_2d(given) if is_one_point else given)
        if len(points) != self.dim:
            raise ModelError(
                f"each observation must have {self.dim} coordinates, not {len(points)}."
            )
        bounds = None if upper is None else checked(points.T, None, upper).bounds
        ones = np.ones(points.shape[1])
        sample = Sample(points, ones, ones, bounds)
        return memberships_under(self.components, self.weights, sample)

    def _estimates_by_component(self) -> Table:
        rows = self.estimates.estimate.reshape(self.weights.size, -1)
        return Table(dict(zip(self.estimates.parameter.tolist(), rows.T, strict=False)))

    def __getstate__(self) -> dict[str, Any]:
        return {**Distribution.__getstate__(self), "_estimates": self.estimates}  # type: ignore[arg-type]


def _cell(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


@np.errstate(all="ignore")
def memberships_under(components: Sequence[Distribution], weights: Array, sample: Sample) -> Array:
    """A row for each observation. One that lies on an atom came from a component with that atom."""
    x = sample.x[0] if len(sample.x) == 1 else sample.x.T
    masses = np.array([law.answer("pmf", x).value for law in components])
    densities = np.array([law.answer("pdf", x).value for law in components])
    logs = np.where((masses > -np.inf).any(axis=0), masses, densities)
    if sample.bounds is not None:
        lower, upper = sample.bounds
        inside = [mass_between(law, lower, upper).log_value for law in components]
        on_the_end = [law.answer("pmf", lower).value for law in components]
        logs = np.where(lower == upper, logs, np.logaddexp(inside, on_the_end))
    return np.asarray(scipy.special.softmax(np.log(weights) + logs.T, axis=1))


@storable("mixture_fit")
class MixtureFit(Fitted, Mixture):  # type: ignore[override]
    """What `fit_mixture` gives on the line: a mixture, with the fields of `Fitted`.

    Example:
        >>> fit = ml.fit_mixture([0.1, 0.4, 0.2, 0.7, 5.2, 4.6, 5.9, 5.1], count=2)
        >>> fit.estimates.parameter.tolist()[:3]
        ['weight', 'loc', 'scale']
    """

    def __init__(
        self,
        components: Batch | Sequence[Distribution],
        weights: ArrayLike,
        estimates: Table | Later,
        **details: Any,
    ) -> None:
        Mixture.__init__(self, components, weights)
        self._keep(estimates, details)

    @property
    def table(self) -> Table:
        """A row for each component."""
        return super().table if isinstance(self._given, Batch) else self._estimates_by_component()

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"estimates": self.estimates} | self._details


@storable("vector_mixture_fit")
class VectorMixtureFit(Fitted, VectorMixture):  # type: ignore[override]
    """What `fit_mixture` gives in several dimensions: normals, with the fields of `Fitted`.

    Example:
        >>> ml.fit_mixture({"a": [1, 2, 4, 5], "b": [3, 1, 4, 8]}, count=1).mean().round(6).tolist()
        [3.0, 4.0]
    """

    def __init__(
        self,
        components: Sequence[Distribution],
        weights: ArrayLike,
        estimates: Table | Later,
        **details: Any,
    ) -> None:
        VectorMixture.__init__(self, components, weights)
        self._keep(estimates, details)

    def _query(self, kind: Any, x: Any, *, log: bool) -> Array:
        """A table that has the fitted columns is read by their names."""
        names, table = self.columns or [], without_pandas(x)
        if names and isinstance(table, Table) and all(name in table for name in names):
            x = as_coordinates({name: table[name] for name in names}).T
        return super()._query(kind, x, log=log)

    @property
    def table(self) -> Table:
        """A row for each component."""
        return self._estimates_by_component()

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"estimates": self.estimates} | self._details
