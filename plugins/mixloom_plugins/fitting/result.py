"""A fitted mixture: a law like any other, with what the fit found."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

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
    "guarantee",
    "log_likelihood",
    "bic",
    "floor",
    "collapsed",
    "estimates",
    "candidates",
    "draws",
)


class Fitted:
    """What every fit has."""

    dim: int
    weights: Array
    components: Any
    guarantee: Guarantee
    log_likelihood: float
    """The mean over the observations."""
    bic: float
    """Schwarz's criterion, for which lower is better."""
    candidates: Table
    """A row for each number of components that was tried."""
    floor: Array | float
    """The least width that a component was allowed."""
    collapsed: Array
    """For each component, whether it sits on that floor."""
    draws: Table
    """After a bootstrap: the refits' parameters, with a column for each."""
    predictive: Distribution
    """After a bootstrap: the mixture of the refits."""
    columns: list[str] | None = None
    """The names of the coordinates, if the data were a table."""
    shown_fields: tuple[str, ...] = _SHOWN
    captions = {
        "estimates": "Maximum-likelihood estimates, with their standard errors (se).",
        "candidates": "The best fit for each number of components. A lower BIC is better, and "
        "log_likelihood is the mean over the observations.",
        "bic": "BIC",
        "draws": "The parameters of each refit to resampled data.",
        "floor": "least width that a component was allowed",
    }

    def _keep(self, estimates: Table | Callable[[], Table], details: dict[str, Any]) -> None:
        self._estimates, self._details = estimates, details
        vars(self).update(details)

    @cached_property
    def estimates(self) -> Table:
        """Each weight and parameter, with its `component`, `estimate` and standard error `se`."""
        if callable(self._estimates):
            self._estimates = self._estimates()  # which lets go of the data
        return self._estimates

    def memberships(self, x: ArrayLike, upper: ArrayLike | None = None) -> Array:
        """The probability that each observation came from each component: a row for each.

        `upper` is for censored or binned observations, as in `fit_mixture`.
        """
        given: Any = without_pandas(x)
        if self.columns and isinstance(given, Mapping):
            given = {name: Table(given)[name] for name in self.columns}
        is_one_point = self.dim > 1 and not isinstance(given, Mapping)
        points = as_coordinates(np.atleast_2d(given) if is_one_point else given)
        if len(points) != self.dim:
            raise ModelError(
                f"each observation must have {self.dim} coordinates, not {len(points)}."
            )
        bounds = None if upper is None else checked(points.T, None, upper).bounds
        sample = Sample(points, ones := np.ones(points.shape[1]), ones, bounds)
        return memberships_under(self.components, self.weights, sample)

    def _estimates_by_component(self) -> Table:
        rows = self.estimates.estimate.reshape(self.weights.size, -1)
        return Table(dict(zip(self.estimates.parameter.tolist(), rows.T, strict=False)))

    def __getstate__(self) -> dict[str, Any]:
        return {**Distribution.__getstate__(self), "_estimates": self.estimates}  # type: ignore[arg-type]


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
class MixtureFit(Fitted, Mixture):
    def __init__(
        self,
        components: Batch | Sequence[Distribution],
        weights: ArrayLike,
        estimates: Table | Callable[[], Table],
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
class VectorMixtureFit(Fitted, VectorMixture):
    def __init__(
        self,
        components: Sequence[Distribution],
        weights: ArrayLike,
        estimates: Table | Callable[[], Table],
        **details: Any,
    ) -> None:
        VectorMixture.__init__(self, components, weights)
        self._keep(estimates, details)

    @property
    def table(self) -> Table:
        """A row for each component."""
        return self._estimates_by_component()

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"estimates": self.estimates} | self._details
