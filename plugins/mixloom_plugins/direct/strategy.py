"""The `direct` step: Röver and Friede (2017), section 4.

The latents' range is cut into bins, within each of which the conditional is within delta of that at
one node. By the chain rule, the mixture of the nodes' conditionals is then within delta of the
model (their equations 20 to 24). The bins leave out some mixing mass, and are extended until the
bound covers that too.

That is a proof if every bin's largest divergence is known: for a discrete latent, and where the
latent moves one parameter steadily. Otherwise it is sought at finitely many points, between which
a very narrow peak could hide, and the guarantee is an estimate.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

import mixloom
from mixloom import Distribution, Guarantee, MixloomError, Table, storable
from mixloom.kit import (
    AnyCompound,
    Approximation,
    Array,
    Components,
    Compound,
    Conditional,
    JointCompound,
    Model,
    ModelError,
    Positive,
    Share,
    VectorApproximation,
    VectorCompound,
    as_compound,
    binning,
    core_of,
    measured_error,
    tolerance_is,
    warn_accuracy,
)
from mixloom_plugins.direct.cells import Tiling
from mixloom_plugins.direct.distances import (
    SMOOTH_ORDER,
    Metric,
    distance_in,
    has_formula,
    order_of,
    without_reverse_kl,
)
from mixloom_plugins.direct.models import OneLatent, one_latent

# How densely to look for bends in the divergence.
_PROBES_BY_FORMULA = 128  # a formula takes them all at once
_PROBES_BY_QUADRATURE = 16  # each costs an integral

_FIRST_EPSILON = 0.001  # that of the paper's examples
_MOST_MEASURED = 5000  # with more components, measuring the divergence itself takes too long
_MOST_THROUGH_CORE = 100  # for more, it is worth seconds to find how few the whole model needs
_ROUND_UP = 1 + 1e-6  # allows for that measurement's own error


@storable("direct")
class DirectMixture(Approximation):
    """`bins` has a row for each component, with the largest divergence within its bin.

    Example:
        >>> list(ml.direct("t(5)").bins)
        ['lower', 'node', 'upper', 'weight', 'divergence']
    """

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


@tolerance_is("delta")
def direct(
    of: Model,
    delta: Positive = 0.01,
    epsilon: Share | None = None,
    start: float | None = None,
    *,
    metric: Metric = "symmetric_kl",
    bound: Literal["max", "weighted"] = "max",
) -> DirectMixture:
    """A finite mixture within a set divergence of a compound, or of a sum.

    The latents' range is cut into bins, and each bin is replaced by one conditional. The result
    has `nodes`, `weights`, `bins` and `guarantee`.

    Args:
        of: The model. A family that is known as a compound, such as `t(5)`, counts as one.
        delta: The largest divergence allowed between the model and the result.
        epsilon: The mixing mass that the bins may leave out. By default 0.001, or as much less as
            the bound needs.
        start: The first node of one latent. By default, its quantile at epsilon / 2.
        metric: `kl` is KL(model || result). Hellinger's also serves a support that moves.
        bound: What is kept within delta. The bins' `weighted` sum proves as much with fewer.

    Example:
        >>> ml.direct("t(5)", delta=0.01).nodes.size
        18
    """
    law = mixloom.distribution(of)
    model = as_compound(law)
    if len(model.latents.names) > 1 and start is not None:
        raise ModelError("start applies to a single latent only.")
    request = _Request(delta, metric, bound == "weighted", epsilon, start)
    with np.errstate(all="ignore"):
        cover = _through_its_core(model, request) or _cover(law, model, request)
        laws = model.conditional.together(cover.nodes)
        valid = laws.valid()
        if not valid.all():
            model.conditional.law(cover.nodes[valid.argmin()])  # raises, with the cause
    guarantee = Guarantee(metric, max(delta, cover.whole_bound), cover.neglected, cover.is_proof)
    result: Any
    if law.dim > 1:
        result = VectorApproximation(laws.members(), cover.weights, cover.nodes, guarantee)
    else:
        result = DirectMixture(laws, cover.weights, cover.nodes, guarantee, cover.bins)
        if guarantee.bound > delta and len(laws) <= _MOST_MEASURED:
            result.guarantee = _measured(law, result, delta)
    if result.guarantee.bound > delta:
        remedy = "Try metric: squared_hellinger." if request.may_extend else "Lower epsilon."
        warn_accuracy(
            f"direct reached {result.guarantee}, not delta = {delta:g}: the mixing mass beyond "
            f"the grid matters. {remedy}"
        )
    return cast(DirectMixture, result)


class _Request(NamedTuple):
    delta: float
    metric: Metric
    weighted: bool
    epsilon: float | None
    start: float | None

    @property
    def may_extend(self) -> bool:
        """Whether the user has left the range of the bins open."""
        return self.epsilon is None and self.start is None


class _Cover(NamedTuple):
    """Bins of the latents. `whole_bound` counts the `neglected` mass outside them too."""

    nodes: Array
    bins: Table
    neglected: float
    whole_bound: float
    is_proof: bool

    @property
    def weights(self) -> Array:
        return np.asarray(self.bins.weight)


def _cover(law: Distribution, model: AnyCompound, request: _Request) -> _Cover:
    """`model` is `law` as a compound."""
    if isinstance(model, Compound | VectorCompound):
        build = partial(_in_bins, model.conditional, one_latent(law, model), request)
    else:
        build = partial(_in_cells, model, request)
    first = _FIRST_EPSILON if request.epsilon is None else request.epsilon
    return binning.extended(build, first, request.delta) if request.may_extend else build(first)


def _through_its_core(model: AnyCompound, request: _Request) -> _Cover | None:
    """For a whole model in which the latents reach just one family: that family's own bins.

    The rest of the model only processes the family's draw, which cannot raise a divergence.
    """
    if (core := core_of(model)) is None:
        return None
    try:
        cover = _cover(core, core, request)
    except MixloomError:  # as for a support that moves, which the rest may smooth away
        return None
    is_small = cover.weights.size <= _MOST_THROUGH_CORE or isinstance(core, JointCompound)
    return cover if is_small and cover.whole_bound <= request.delta else None


def _measured(model: Distribution, result: DirectMixture, delta: float) -> Guarantee:
    """The chain rule can be far too cautious about the tails, so take the divergence itself."""
    guarantee = result.guarantee
    error = _ROUND_UP * measured_error(model, result, guarantee.metric)
    if not error < guarantee.bound:
        return guarantee
    return replace(guarantee, bound=max(delta, error), proven=False)


def _in_cells(model: AnyCompound, request: _Request, epsilon: float) -> _Cover:
    conditional = model.conditional
    tiling = Tiling(model.latents, distance_in(conditional, request.metric), epsilon)
    cells = tiling.cells(request.delta, weighted=request.weighted)
    nodes = tiling.nodes(cells)
    neglected = max(1 - float(cells.weight.sum()), 0.0)
    bound = tiling.whole_bound(cells, without_reverse_kl(conditional, request.metric))
    return _Cover(nodes, tiling.table(cells, nodes), neglected, bound, is_proof=False)


def _in_bins(
    conditional: Conditional, model: OneLatent, request: _Request, epsilon: float
) -> _Cover:
    mixing = model.mixing
    if model.support_moves and request.metric != "squared_hellinger":
        raise binning.no_finite_grid()
    distance = distance_in(conditional, request.metric, model.grid)
    is_regular = has_formula(conditional, mixing)
    by_formula = is_regular and request.metric != "squared_hellinger"
    grid = binning.build_grid(
        distance,
        mixing,
        request.delta,
        epsilon,
        start=request.start,
        shift_scale=model.shift_scale,
        probes=_PROBES_BY_FORMULA if by_formula else _PROBES_BY_QUADRATURE,
        weighted=request.weighted,
        order=order_of(distance, mixing) if model.support_moves else SMOOTH_ORDER,
        landmarks=model.landmarks,
        without_reverse_kl=without_reverse_kl(conditional, request.metric, model.grid),
    )
    # In a family with a formula for it, the divergence grows with the change in any one parameter.
    is_orderly = (is_regular or conditional.dim > 1) and not model.support_moves
    is_steady = is_orderly and model.is_monotone
    is_proof = is_steady or not (mixing.has_density or grid.neglected or model.grid)
    return _Cover(grid.bins.node, grid.table(), grid.neglected, grid.whole_bound, is_proof)
