"""The `direct` step: Röver and Friede (2017), section 4.

The latents' range is cut into bins, within each of which the conditional is within delta of that at
one node. By the chain rule, the mixture of the nodes' conditionals is then within delta of the
model (their equations 20 to 24). The bound leaves out the mixing mass beyond the bins, which the
guarantee reports. For a continuous latent, a bin's largest divergence is sought at finitely many
points, so a very narrow peak could be missed.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import mixloom
from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import (
    Approximation,
    Array,
    Components,
    Conditional,
    JointCompound,
    Model,
    ModelError,
    Positive,
    Share,
    VectorApproximation,
    binning,
)
from mixloom_plugins.direct.cells import Tiling
from mixloom_plugins.direct.distances import (
    SMOOTH_ORDER,
    Metric,
    distance_in,
    has_formula,
    order_of,
)
from mixloom_plugins.direct.models import as_compound

# How densely to look for bends in the divergence.
_PROBES_BY_FORMULA = 128  # a formula takes them all at once
_PROBES_BY_QUADRATURE = 16  # each costs an integral


@storable("direct")
class DirectMixture(Approximation):
    """`bins` has a row for each component: lower, node, upper, weight and largest divergence."""

    shown_fields = Distribution.shown_fields

    def __init__(
        self,
        components: Sequence[Distribution] | Components,
        weights: ArrayLike,
        nodes: ArrayLike,
        guarantee: Guarantee,
        bins: Table,
    ) -> None:
        super().__init__(components, weights, nodes, guarantee)
        self.bins = bins

    def _state(self) -> dict[str, Any]:
        return {**super()._state(), "bins": self.bins}


def direct(
    of: Model,
    delta: Positive = 0.01,
    epsilon: Share = 0.001,
    start: float | None = None,
    *,
    metric: Metric = "symmetric_kl",
    bound: Literal["max", "weighted"] = "max",
) -> DirectMixture:
    """A finite mixture within a proven divergence of a compound, or of a sum of two terms.

    The latents' range is cut into bins, and each bin is replaced by one conditional. The result
    has `nodes`, `weights`, `bins` and `guarantee`.

    Args:
        of: The model.
        delta: The largest divergence allowed between the model and the result.
        epsilon: The mixing mass that the bins may leave out.
        start: The first node of one latent. By default, its quantile at epsilon / 2.
        metric: `kl` is KL(model || result). Hellinger's also serves a support that moves.
        bound: Whether each bin's divergence is within delta, or only their weighted sum, which
            proves as much with fewer bins.
    """
    model = mixloom.distribution(of)
    if isinstance(model, JointCompound) and start is not None:
        raise ModelError("start applies to a single latent only.")
    request = _Request(delta, epsilon, metric, weighted=bound == "weighted")
    with np.errstate(all="ignore"):
        if isinstance(model, JointCompound):
            conditional, nodes, bins, neglected = _in_cells(model, request)
        else:
            conditional, nodes, bins, neglected = _in_bins(model, request, start)
        laws = conditional.at(nodes)
        valid = laws.valid()
        if not valid.all():
            conditional.law(nodes[valid.argmin()])  # raises, with the cause
    guarantee = Guarantee(metric, delta, neglected)
    if conditional.dim > 1:
        return VectorApproximation(laws.members(), bins.weight, nodes, guarantee)  # type: ignore[return-value]
    return DirectMixture(laws, bins.weight, nodes, guarantee, bins)


class _Request(NamedTuple):
    delta: float
    epsilon: float
    metric: Metric
    weighted: bool


class _Cover(NamedTuple):
    conditional: Conditional
    nodes: Array
    bins: Table
    neglected: float


def _in_cells(model: JointCompound, request: _Request) -> _Cover:
    distance = distance_in(model.conditional, request.metric)
    tiling = Tiling(model.latents, distance, request.epsilon)
    cells = tiling.cells(request.delta, weighted=request.weighted)
    nodes = tiling.nodes(cells)
    neglected = max(1 - float(cells.weight.sum()), 0.0)
    return _Cover(model.conditional, nodes, tiling.table(cells, nodes), neglected)


def _in_bins(model: Distribution, request: _Request, start: float | None) -> _Cover:
    conditional, mixing, shift_scale, support_moves = as_compound(model)
    if support_moves and request.metric != "squared_hellinger":
        raise binning.no_finite_grid()
    distance = distance_in(conditional, request.metric)
    by_formula = request.metric != "squared_hellinger" and has_formula(conditional, mixing)
    grid = binning.build_grid(
        distance,
        mixing,
        request.delta,
        request.epsilon,
        start=start,
        shift_scale=shift_scale,
        probes=_PROBES_BY_FORMULA if by_formula else _PROBES_BY_QUADRATURE,
        weighted=request.weighted,
        order=order_of(distance, mixing) if support_moves else SMOOTH_ORDER,
    )
    return _Cover(conditional, grid.bins.node, grid.table(), grid.neglected)
