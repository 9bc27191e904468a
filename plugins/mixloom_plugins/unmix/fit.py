"""A fitted scale mixture."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee, storable
from mixloom.kit import Approximation, Array, Atoms, Batch, look_up, warn_accuracy

_PILE = 0.02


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
        self.shown_fields = (*Distribution.shown_fields, *details)
        vars(self).update(details)

    def _state(self) -> dict[str, Any]:
        return super()._state() | self._details


def normals(centre: float, scales: Array) -> Batch | list[Distribution]:
    normal = look_up("norm")
    if scales.all():
        batch: Batch = normal(centre, scales)
        return batch
    return [normal(centre, scale) if scale else Atoms([centre]) for scale in scales]


def cdf_gap(law: Distribution, ordered: Array) -> float:
    """Kolmogorov's statistic. The fitted cdf is needed only where the gap could be largest."""
    n, gap = ordered.size, 0.0
    first, last = np.zeros(1, int), np.array([n - 1])
    while first.size:
        rows = np.linspace(first, last, 17, axis=1).round().astype(int)
        cdf = law.cdf(ordered[rows])
        gap = max(gap, float(np.maximum((rows + 1) / n - cdf, cdf - rows / n).max()))
        could_be = np.maximum(rows[:, 1:] / n - cdf[:, :-1], cdf[:, 1:] - rows[:, :-1] / n)
        unsure = (could_be > gap) & (np.diff(rows, axis=1) > 1)
        first, last = rows[:, :-1][unsure], rows[:, 1:][unsure]
    return gap


def just_outside(scales: Array) -> Array:
    return np.array([scales.min() / 1.2, scales.max() * 1.2])


def warn_of_piles(scales: Array, weights: Array, better_outside: Array) -> None:
    """Weight on an end of the grid matters if a scale beyond that end would fit better."""
    ends = (scales.argmin(), "smallest"), (scales.argmax(), "largest")
    for (end, name), better in zip(ends, better_outside, strict=True):
        if better and weights[end] > _PILE and scales.size > 1:
            warn_accuracy(
                f"Weight {weights[end]:.2g} piles up at the {name} scale of the grid, "
                f"{scales[end]:.3g}. The data ask for scales beyond it; extend rgrid."
            )
