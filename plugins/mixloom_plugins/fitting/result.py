"""A fitted mixture: a law like any other, with what the fit found."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import Array, Batch, Mixture, ModelError, VectorMixture
from mixloom_plugins.fitting.sample import as_coordinates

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

    def memberships(self, x: ArrayLike) -> Array:
        """The probability that each observation came from each component: a row for each."""
        points = as_coordinates(np.atleast_2d(x) if self.dim > 1 and not hasattr(x, "keys") else x)
        if len(points) != self.dim:
            raise ModelError(
                f"each observation must have {self.dim} coordinates, not {len(points)}."
            )
        at = points[0] if self.dim == 1 else points.T
        logs = [law.logpmf(at) if law.has_atoms else law.logpdf(at) for law in self.components]
        with np.errstate(all="ignore"):
            return np.asarray(
                scipy.special.softmax(np.log(self.weights) + np.transpose(logs), axis=1)
            )

    def __getstate__(self) -> dict[str, Any]:
        return {**Distribution.__getstate__(self), "_estimates": self.estimates}  # type: ignore[arg-type]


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

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"estimates": self.estimates} | self._details
