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
from mixloom_plugins.fitting.sample import as_coordinates, checked

_SHOWN = ("guarantee", "log_likelihood", "bic", "floor", "collapsed", "estimates", "candidates")


class _Fitted:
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
    columns: list[str] | None = None
    """The names of the coordinates, if the data were a table."""
    shown_fields: tuple[str, ...] = _SHOWN
    captions = {
        "estimates": "Maximum-likelihood estimates, with their standard errors (se).",
        "candidates": "The best fit for each number of components. A lower BIC is better, and "
        "log_likelihood is the mean over the observations.",
        "bic": "BIC",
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
        at = points[0] if self.dim == 1 else points.T
        with np.errstate(all="ignore"):
            logs = [_log_probability(law, at, bounds) for law in self.components]
            return np.asarray(
                scipy.special.softmax(np.log(self.weights) + np.transpose(logs), axis=1)
            )

    def __getstate__(self) -> dict[str, Any]:
        return {**Distribution.__getstate__(self), "_estimates": self.estimates}  # type: ignore[arg-type]


def _log_probability(law: Distribution, x: Array, bounds: Array | None) -> Array:
    exact = np.asarray(law.logpmf(x) if law.has_atoms else law.logpdf(x))
    if bounds is None:
        return exact
    lower = np.ceil(bounds[0]) - 1 if law.has_atoms else bounds[0]  # so that the end is included
    return np.where(bounds[0] == bounds[1], exact, mass_between(law, lower, bounds[1]).log_value)


@storable("mixture_fit")
class MixtureFit(_Fitted, Mixture):
    def __init__(
        self,
        components: Batch,
        weights: ArrayLike,
        estimates: Table | Callable[[], Table],
        **details: Any,
    ) -> None:
        Mixture.__init__(self, components, weights)
        self._keep(estimates, details)

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"estimates": self.estimates} | self._details


@storable("vector_mixture_fit")
class VectorMixtureFit(_Fitted, VectorMixture):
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
        rows = self.estimates.estimate.reshape(self.weights.size, -1)
        return Table(dict(zip(self.estimates.parameter.tolist(), rows.T, strict=False)))

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"estimates": self.estimates} | self._details
