"""A fitted scale mixture, its Kolmogorov distance from a sample, and a check of its grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import Approximation, Array, Atoms, Batch, look_up, warn_accuracy

_PILE = 0.02  # less weight on an end of the grid may be due to a few outlying values
_JUST_OUTSIDE = 1.2  # a factor of about one step of the default grid
_SEARCH_POINTS = 17  # 16 parts to a range, so that a million values take five rounds


@storable("scale_fit")
class ScaleFit(Approximation):
    """Normals about `centre`, with the scales `nodes`. Each step lists its further fields."""

    centre: float
    cdf_gap: float | None
    """The largest gap between the fitted cdf and the data's."""
    bandwidth: float | None
    log_likelihood: float
    kkt_gap: float
    posterior_mean: Array
    posterior_sd: Array

    def __init__(
        self,
        components: Sequence[Distribution] | Batch,
        weights: ArrayLike,
        nodes: ArrayLike,
        guarantee: Guarantee,
        **details: Any,
    ) -> None:
        super().__init__(components, weights, nodes, guarantee)
        self._details = details
        self.shown_fields = (*Distribution.shown_fields, "table", *details)
        vars(self).update(details)

    @property
    def table(self) -> Table:
        """A row for each node: its weight, and what else any mixture's table has."""
        return Table({"weight": self.weights, "node": self.nodes, **super().table})

    def _state(self) -> dict[str, Any]:
        return super()._state() | self._details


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
        gap = max(gap, float(np.maximum((ranks + 1) / n - cdf, cdf - ranks / n).max()))
        starts, ends = ranks[:, :-1], ranks[:, 1:]
        could_be = np.maximum(ends / n - cdf[:, :-1], cdf[:, 1:] - starts / n)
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
