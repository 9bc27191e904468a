"""The results of `unmix` and `npmle`: laws that also say how they were fitted."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import (
    Approximation,
    Array,
    Atoms,
    Batch,
    Components,
    ModelError,
    look_up,
)
from mixloom_plugins.unmix.posteriors import Posteriors

_LEVEL = 0.95  # of the intervals in `by_row`


class _Fit(Distribution):
    """A law with the further fields that each step lists."""

    nodes: Array
    weights: Array
    log_likelihood: float
    kkt_gap: float
    posteriors: Posteriors
    """This and the next three have an entry for each observation."""
    posterior_mean: Array
    posterior_sd: Array
    lfsr: Array

    def _keep(self, details: dict[str, Any]) -> None:
        """Make each of the step's details a field, and say which of them are shown."""
        self._details = details
        shown = [name for name in details if name not in ("posteriors", "_values")]
        if "_values" in details:
            shown.append("by_row")
        self.shown_fields = (*Distribution.shown_fields, "table", *shown)
        vars(self).update(details)

    @property
    def table(self) -> Table:
        """A row for each node, with its weight."""
        return Table({"weight": self.weights, "node": self.nodes})

    @cached_property
    def by_row(self) -> Table:
        """A row for each observation: its true value's mean, sd, 95% interval and `lfsr`.

        Where the sign is in doubt at that level, the interval reaches the null.
        """
        if "_values" not in self._details:
            raise ModelError("by_row needs a new fit by npmle, with `se` or with another kernel.")
        (values, null), tail = self._details["_values"], (1 - _LEVEL) / 2
        lower, upper = self.posteriors.interval(_LEVEL)
        in_doubt = self.lfsr > tail
        columns = {"value": values, "mean": self.posterior_mean, "sd": self.posterior_sd}
        columns["lower"] = np.where(in_doubt, np.minimum(lower, null), lower)
        columns["upper"] = np.where(in_doubt, np.maximum(upper, null), upper)
        return Table(columns | {"lfsr": self.lfsr})

    def _state(self) -> dict[str, Any]:
        """Posteriors that cannot be stored leave their table in their place."""
        details = dict(self._details)
        if "posteriors" in details and not self.posteriors.can_be_stored:
            del details["posteriors"], details["_values"]
            details["by_row"] = self.by_row
        of_the_law: dict[str, Any] = super()._state()  # type: ignore[misc]
        return of_the_law | details


@storable("kernel_fit")
class KernelFit(_Fit, Approximation):
    """A fitted mixture, with a component for each of its `nodes`.

    Example:
        >>> ml.unmix("mixture(poisson([2, 9]))", [2, 9], kernel="poisson(r)").weights.round(2)
        array([0.5, 0.5])
    """

    cdf_gap: float | None
    """The largest gap between the fitted cdf and the data's."""
    bandwidth: float | None

    def __init__(
        self,
        components: Sequence[Distribution] | Components,
        weights: ArrayLike,
        nodes: ArrayLike,
        guarantee: Guarantee,
        **details: Any,
    ) -> None:
        super().__init__(components, weights, nodes, guarantee)
        self._keep(details)


@storable("scale_fit")
class ScaleFit(KernelFit):
    """Fitted normals about `centre`, with the scales `nodes`.

    Example:
        >>> ml.npmle([-2, -2, 2, 2, 2]).nodes
        array([2.])
    """

    centre: float

    @property
    def table(self) -> Table:
        """A row for each node: its weight, and what else any mixture's table has."""
        return Table({**super().table, **super(_Fit, self).table})


@storable("unimodal_fit")
class UnimodalFit(KernelFit):
    """Uniform laws from `centre` to each of the `nodes`. A node at the centre is an atom.

    Example:
        >>> ml.npmle([0.2, -0.2], kernel="location", se=1, shape="unimodal").nodes
        array([0.])
    """

    centre: float


@storable("latent_fit")
class LatentFit(_Fit, Atoms):
    """The fitted law of the true values, which has `weights` on its `nodes`.

    Example:
        >>> ml.npmle([0, 10], kernel="location", se=1).by_row["mean"].round(2)
        array([ 0., 10.])
    """

    def __init__(self, values: ArrayLike, weights: ArrayLike, **details: Any) -> None:
        super().__init__(values, weights)
        self.guarantee = Guarantee("kkt_gap", details["kkt_gap"], proven=False)
        self._keep(details)


def for_each_row(posteriors: Posteriors, lfsr: Array, values: Array, null: float) -> dict[str, Any]:
    """The details of a fit whose observations have true values."""
    return {
        "posteriors": posteriors,
        "posterior_mean": posteriors.mean(),
        "posterior_sd": np.sqrt(posteriors.var()),
        "lfsr": lfsr,
        "_values": [values.copy(), null],
    }


def normals(centre: float, scales: Array) -> Batch | list[Distribution]:
    """A scale of 0 gives an atom at the centre."""
    normal = look_up("norm")
    if scales.all():
        batch: Batch = normal(centre, scales)
        return batch
    return [normal(centre, scale) if scale else Atoms([centre]) for scale in scales]
