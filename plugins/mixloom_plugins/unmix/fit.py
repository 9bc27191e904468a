"""The results of `unmix` and `npmle`; a fit's distance from a sample, and a check of its grid."""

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
    warn_accuracy,
)
from mixloom_plugins.unmix.posteriors import Posteriors

_LEVEL = 0.95  # of the intervals in `by_row`
_PILE = 0.02  # less weight on an end of the grid may be due to a few outlying values
_JUST_OUTSIDE = 1.2  # a factor of about one step of the default grid
_SEARCH_POINTS = 17  # 16 parts to a range, so that a million values take five rounds


class _WithDetails:
    """The further fields that each step lists. Those below have an entry for each observation."""

    log_likelihood: float
    kkt_gap: float
    posteriors: Posteriors
    posterior_mean: Array
    posterior_sd: Array
    lfsr: Array

    def _keep(self, details: dict[str, Any]) -> None:
        self._details = details
        shown = [name for name in details if name not in ("posteriors", "_values")]
        self.shown_fields = (*Distribution.shown_fields, "table", *shown)
        self.shown_fields += ("by_row",) * ("_values" in details)
        vars(self).update(details)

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

    def _stored_details(self) -> dict[str, Any]:
        if "posteriors" not in self._details or self.posteriors.can_be_stored:
            return self._details
        kept = {
            name: x for name, x in self._details.items() if name not in ("posteriors", "_values")
        }
        return kept | {"by_row": self.by_row}


@storable("kernel_fit")
class KernelFit(_WithDetails, Approximation):
    """A mixture with a component for each of its `nodes`."""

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

    @property
    def table(self) -> Table:
        return Table({"weight": self.weights, "node": self.nodes})

    def _state(self) -> dict[str, Any]:
        return super()._state() | self._stored_details()


@storable("scale_fit")
class ScaleFit(KernelFit):
    """Normals about `centre`, with the scales `nodes`."""

    centre: float

    @property
    def table(self) -> Table:
        """A row for each node: its weight, and what else any mixture's table has."""
        return Table({**super().table, **super(KernelFit, self).table})


@storable("unimodal_fit")
class UnimodalFit(KernelFit):
    """Uniform laws from `centre` to each of the `nodes`. A node at the centre is an atom."""

    centre: float


@storable("latent_fit")
class LatentFit(_WithDetails, Atoms):
    """The law of the true values."""

    def __init__(self, values: ArrayLike, weights: ArrayLike, **details: Any) -> None:
        super().__init__(values, weights)
        self.guarantee = Guarantee("kkt_gap", details["kkt_gap"], proven=False)
        self._keep(details)

    @property
    def table(self) -> Table:
        return Table({"weight": self.weights, "node": self.nodes})

    def _state(self) -> dict[str, Any]:
        return super()._state() | self._stored_details()


def for_each_row(posteriors: Posteriors, lfsr: Array, values: Array, null: float) -> dict[str, Any]:
    """The details of a fit whose observations have true values."""
    mean, variance = posteriors.mean(), posteriors.var()
    return {
        "posteriors": posteriors,
        "posterior_mean": mean,
        "posterior_sd": np.sqrt(variance),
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


def cdf_gap(law: Distribution, ordered: Array) -> float:
    """Kolmogorov's statistic, exactly, by branch and bound over ranges of the sorted sample.

    Both cdfs rise, so their values at a range's ends bound the gap inside it. Only the ranges that
    could hold a larger gap than the one found so far are divided further.
    """
    n, gap = ordered.size, 0.0
    first, last = np.zeros(1, int), np.array([n - 1])
    while first.size:
        ranks = np.linspace(first, last, _SEARCH_POINTS, axis=1).round().astype(int)
        cdf = law.cdf(ordered[ranks])
        below = cdf - law.pmf(ordered[ranks]) if law.has_atoms else cdf
        gap = max(gap, float(np.maximum((ranks + 1) / n - cdf, below - ranks / n).max()))
        starts, ends = ranks[:, :-1], ranks[:, 1:]
        could_be = np.maximum(ends / n - cdf[:, :-1], below[:, 1:] - starts / n)
        unsure = (could_be > gap) & (ends - starts > 1)
        first, last = starts[unsure], ends[unsure]
    return gap


def just_outside(scales: Array) -> Array:
    """A scale below the grid, and one above it."""
    return np.array([scales.min() / _JUST_OUTSIDE, scales.max() * _JUST_OUTSIDE])


def warn_of_piles(scales: Array, weights: Array, better_outside: Array) -> None:
    """Weight on an end of the grid matters if a scale beyond that end would fit better."""
    ends = (scales.argmin(), "smallest"), (scales.argmax(), "largest")
    for (end, name), better in zip(ends, better_outside, strict=True):
        if better and weights[end] > _PILE and scales.size > 1:
            warn_accuracy(
                f"Weight {weights[end]:.2g} piles up at the {name} scale of the grid, "
                f"{scales[end]:.3g}. The data ask for scales beyond it; extend rgrid."
            )
