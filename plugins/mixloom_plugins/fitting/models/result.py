"""A fitted model: its law, with what the fit found."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution, Table, storable
from mixloom.kit import Array, Mixture, ModelError, StandIn, Truncated
from mixloom_plugins.fitting.result import Fitted, memberships_under
from mixloom_plugins.fitting.sample import checked


@storable("model_fit")
class ModelFit(Fitted, StandIn):
    parameters: dict[str, float]
    covariance: Array
    """Of the parameters, in their order."""
    _rows: dict[str, Array] | None = None
    """With given columns: the observations, and their memberships."""

    def __init__(self, law: Distribution, estimates: Table, **details: Any) -> None:
        StandIn.__init__(self, law)
        self._keep(estimates, details)

    def __repr__(self) -> str:
        return repr(self._law)

    @property
    def law(self) -> Distribution:
        """The plain law, for a strategy that takes one apart."""
        return self._law

    def __getattr__(self, name: str) -> Any:
        if name in ("weights", "components", "table") and isinstance(self._law, Mixture):
            return getattr(self._law, name)
        raise AttributeError(f"this fit has no {name!r}")

    def __dir__(self) -> list[str]:
        of_a_mixture = ["weights", "components", "table"] * isinstance(self._law, Mixture)
        return [*super().__dir__(), *of_a_mixture]

    def memberships(self, x: ArrayLike, upper: ArrayLike | None = None) -> Array:
        """The probability that each observation came from each component: a row for each.

        After a fit with given columns, x must be the observations that were fitted.
        """
        sample = checked(x, None, upper)
        if self._rows is not None and np.array_equal(sample.x[0], self._rows["x"]):
            return self._rows["memberships"].copy()
        if self._rows is not None:
            raise ModelError(
                "memberships depend on the given columns, so x must be the fitted data."
            )
        # Truncating a mixture changes no observation's memberships.
        if not isinstance(
            law := self._law.of if isinstance(self._law, Truncated) else self._law, Mixture
        ):
            raise ModelError("only a mixture has memberships.")
        return memberships_under(law.components, law.weights, sample)

    def _state(self) -> dict[str, Any]:
        return {"law": self._law, "estimates": self.estimates} | self._details
