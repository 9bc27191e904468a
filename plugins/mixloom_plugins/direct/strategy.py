"""The `direct` step."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

import mixloom
from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import (
    Approximation,
    Array,
    Batch,
    Compound,
    Conditional,
    JointCompound,
    Member,
    Model,
    ModelError,
    Sum,
    VectorApproximation,
    VectorCompound,
    VectorDistribution,
    kl,
    squared_hellinger,
    survey,
)
from mixloom_plugins.bounds import Positive, Share
from mixloom_plugins.direct.bins import Distance
from mixloom_plugins.direct.cells import Tiling
from mixloom_plugins.direct.continuous import no_finite_grid
from mixloom_plugins.direct.grid import build_grid

Metric = Literal["symmetric_kl", "kl", "reverse_kl", "squared_hellinger"]


@storable("direct")
class DirectMixture(Approximation):
    """`bins` has a row for each component: lower, node, upper, weight and largest divergence."""

    def __init__(
        self,
        components: Sequence[Distribution] | Batch,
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
    with np.errstate(all="ignore"):
        if isinstance(model, JointCompound):
            if start is not None:
                raise ModelError("start applies to a single latent only.")
            conditional = model.conditional
            tiling = Tiling(model.latents, _distance(conditional, metric), epsilon)
            cells = tiling.cells(delta, weighted=bound == "weighted")
            nodes, bins = tiling.nodes(cells), tiling.table(cells)
            guarantee = Guarantee(metric, delta, max(1 - float(cells.weight.sum()), 0.0))
        else:
            conditional, mixing, shift_scale, moves = _as_compound(model)
            if moves and metric != "squared_hellinger":
                raise no_finite_grid()
            distance = _distance(conditional, metric)
            grid = build_grid(
                distance,
                mixing,
                delta,
                epsilon,
                start=start,
                shift_scale=shift_scale,
                probes=128 if "kl" in metric and _has_formula(conditional, mixing) else 16,
                weighted=bound == "weighted",
                order=_order(distance, mixing) if moves else 2.0,
            )
            nodes, bins, guarantee = grid.bins.node, grid.table(), grid.guarantee(delta, metric)
        laws = conditional.at(nodes)
        if not (valid := laws.valid()).all():
            conditional.law(nodes[valid.argmin()])  # raises, with the cause
    if conditional.dim > 1:
        return VectorApproximation(laws.members(), bins.weight, nodes, guarantee)  # type: ignore[return-value]
    return DirectMixture(
        laws if isinstance(laws, Batch) else laws.members(), bins.weight, nodes, guarantee, bins
    )


class _Compound(NamedTuple):
    conditional: Conditional
    mixing: Distribution
    shift_scale: float | None
    support_moves: bool


def _as_compound(model: Distribution) -> _Compound:
    if isinstance(model, Compound | VectorCompound):
        conditional, mixing, probes = (
            model.model.conditional,
            model.model.mixing,
            model.model.probes,
        )
        if not (mixing._has_density and conditional.dim == 1):
            return _Compound(conditional, mixing, None, False)
        ends = np.array(
            conditional.at(probes[np.abs(mixing.cdf(probes) - 0.5) < 0.499]).shapes()[:2]
        )
        moves = np.any(ends[:, 1:] != ends[:, :-1], axis=0).mean() > 0.5
        return _Compound(conditional, mixing, _shift_scale(conditional, probes), moves)
    if isinstance(model, Sum) and sum(model.counts) == 2:
        terms = zip(model.coefficients, model.terms, model.counts, strict=True)
        first, second = (factor * law for factor, law, count in terms for _ in range(count))
        mixing, shifted = (second, first) if _fitness(first) > _fitness(second) else (first, second)
        moves = mixing._has_density and not _fitness(shifted)[0]
        return _Compound(
            _shifts_of(shifted + model.offset, mixing), mixing, shifted._shape.spread, moves
        )
    raise ModelError(f"direct needs a compound, or a sum of two terms; {model!r} is neither.")


def _order(distance: Distance, mixing: Distribution) -> float:
    """Where the density jumps at a moving end, the divergence grows linearly, not as a square."""
    middle = np.full(2, mixing.median())
    near, further = distance(middle, middle + mixing._shape.spread * np.array([1e-4, 2e-4]))
    if not near < further:
        raise no_finite_grid()
    return float(np.clip(np.round(np.log2(further / near), 2), 0.05, 2.0))


def _fitness(law: Distribution) -> tuple[bool, bool, float]:
    """Only a density on the whole line stays near its shifts, and a wide one needs few bins."""
    whole_line = not law._has_atoms and bool(np.isinf(law.support()).all())
    return whole_line, law._has_density, law._shape.spread


def _shifts_of(law: Distribution, mixing: Distribution) -> Conditional:
    def shifted(x: Any) -> Any:
        if np.ndim(x) and isinstance(law, Member):
            return law.batch.transformed(np.ones(1), x)
        return law + x

    return Conditional(shifted, "x", mixing.ppf([0.3, 0.5, 0.7]))


def _shift_scale(conditional: Conditional, latents: Array) -> float | None:
    """If the latent only shifts the conditional, the change in it that shifts it by one scale."""
    laws = conditional.at(latents)
    if not isinstance(laws, Batch) or any(np.ptp(each) for each in (*laws.theta, laws.scale)):
        return None
    loc = np.broadcast_to(laws.loc, latents.shape)
    slope = (loc[-1] - loc[0]) / (latents[-1] - latents[0])
    middle = latents.size // 2
    line = loc[middle] + slope * (latents - latents[middle])
    straight = slope and np.allclose(loc, line, rtol=1e-12, atol=1e-12 * laws.scale[0])
    return float(laws.scale[0] / abs(slope)) if straight else None


def _has_formula(conditional: Conditional, mixing: Distribution) -> bool:
    if not conditional.vectorised:
        return False
    latents = survey(mixing, 4) if mixing._has_density else mixing.ppf([0.25, 0.75])
    laws = conditional.at(latents)
    return bool(np.isfinite(laws.closed_form_kl(conditional.at(latents[::-1]))).any())


def _distance(conditional: Conditional, metric: Metric) -> Distance:
    if conditional.dim > 1 and metric != "symmetric_kl":
        raise ModelError("for a vector-valued conditional, the metric must be symmetric_kl.")

    def distance(nodes: Array, others: Array) -> Array:
        if not nodes.size:
            return np.empty(0)
        ours, exact = conditional.at(nodes), conditional.at(others)
        if conditional.dim > 1:
            result = np.full(nodes.size, np.nan)
            for row in np.flatnonzero(ours.valid() & exact.valid()).tolist():
                result[row] = cast(VectorDistribution, ours.member(row))._symmetric_kl(
                    exact.member(row)
                )
            return result
        if metric == "squared_hellinger":
            return squared_hellinger(exact, ours)
        return (
            kl(ours, exact) if metric == "reverse_kl" else kl(exact, ours, symmetric=metric != "kl")
        )

    return distance
