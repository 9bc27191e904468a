"""The `direct` step."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

import mixloom
from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import (
    Approximation,
    Array,
    Batch,
    Compound,
    Conditional,
    Member,
    Model,
    ModelError,
    Sum,
    VectorApproximation,
    VectorCompound,
    kl,
    survey,
)
from mixloom_plugins.direct.bins import Distance
from mixloom_plugins.direct.continuous import no_finite_grid
from mixloom_plugins.direct.grid import build_grid

Delta = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Epsilon = Annotated[float, Field(ge=0, lt=1)]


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
    of: Model, delta: Delta = 0.01, epsilon: Epsilon = 0.001, start: float | None = None
) -> DirectMixture:
    """A finite mixture within a symmetric KL divergence of a compound, or of a sum of two terms.

    The latent's range is cut into bins, and each bin is replaced by one conditional. The result
    has `nodes`, `weights`, `bins` and `guarantee`.

    Args:
        of: The model.
        delta: The largest divergence allowed within a bin, and so for the whole.
        epsilon: The mixing mass that the bins may leave out.
        start: The first node. By default, the mixing law's quantile at epsilon / 2.
    """
    model = mixloom.distribution(of)
    with np.errstate(all="ignore"):
        conditional, mixing, shift_scale = _as_compound(model)
        exact = _has_formula(conditional, mixing)
        grid = build_grid(
            _distance(conditional),
            mixing,
            delta,
            epsilon,
            start=start,
            shift_scale=shift_scale,
            probes=128 if exact else 16,
        )
        laws = conditional.at(grid.bins.node)
        if not (valid := laws.valid()).all():
            conditional.law(grid.bins.node[valid.argmin()])  # raises, with the cause
    components = laws if isinstance(laws, Batch) else laws.members()
    parts = grid.weights, grid.bins.node, grid.guarantee(delta)
    if conditional.dim > 1:
        return VectorApproximation(laws.members(), *parts)  # type: ignore[return-value]
    return DirectMixture(components, *parts, grid.table())


def _as_compound(model: Distribution) -> tuple[Conditional, Distribution, float | None]:
    """The conditional, the mixing law, and the result of `_shift_scale`."""
    if isinstance(model, Compound | VectorCompound):
        conditional, mixing = model.model.conditional, model.model.mixing
        probes = model.model.probes
        if mixing._has_density and conditional.dim == 1:
            _check_support_stays(conditional, probes[np.abs(mixing.cdf(probes) - 0.5) < 0.499])
        return (
            conditional,
            mixing,
            _shift_scale(conditional, probes) if mixing._has_density else None,
        )
    if isinstance(model, Sum) and sum(model.counts) == 2:
        terms = zip(model.coefficients, model.terms, model.counts, strict=True)
        first, second = (factor * law for factor, law, count in terms for _ in range(count))
        mixing, shifted = (second, first) if _fitness(first) > _fitness(second) else (first, second)
        if mixing._has_density and not _fitness(shifted)[0]:
            raise no_finite_grid()
        return _shifts_of(shifted + model.offset, mixing), mixing, shifted._shape.spread
    raise ModelError(
        f"direct needs a compound, or a sum of two terms; {model!r} is neither. "
        "A finite mixture can be queried as it is."
    )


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


def _check_support_stays(conditional: Conditional, latents: Array) -> None:
    ends = np.array(conditional.at(latents).shapes()[:2])
    if np.any(ends[:, 1:] != ends[:, :-1], axis=0).mean() > 0.5:
        raise no_finite_grid()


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


def _distance(conditional: Conditional) -> Distance:
    def between_vectors(a: Array, b: Array) -> Array:
        first, second = conditional.at(a), conditional.at(b)
        result = np.full(a.size, np.nan)
        for row in np.flatnonzero(first.valid() & second.valid()).tolist():
            result[row] = first.member(row)._symmetric_kl(second.member(row))  # type: ignore[attr-defined]
        return result

    def between_laws(a: Array, b: Array) -> Array:
        if not a.size:
            return np.empty(0)
        return kl(conditional.at(a), conditional.at(b), symmetric=True)

    return between_vectors if conditional.dim > 1 else between_laws
