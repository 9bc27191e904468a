"""A compound, or a sum of two terms, as a conditional and its mixing distribution."""

from typing import Any, NamedTuple

import numpy as np

from mixloom import Distribution
from mixloom.kit import (
    Array,
    Batch,
    Components,
    Compound,
    Conditional,
    Member,
    ModelError,
    Sum,
    VectorCompound,
)


class _Compound(NamedTuple):
    conditional: Conditional
    mixing: Distribution
    shift_scale: float | None
    support_moves: bool


def as_compound(model: Distribution) -> _Compound:
    if isinstance(model, Compound | VectorCompound):
        hierarchy = model.model
        conditional, mixing, probes = hierarchy.conditional, hierarchy.mixing, hierarchy.probes
        if not (mixing.has_density and conditional.dim == 1):
            return _Compound(conditional, mixing, None, False)
        ends = np.array(
            conditional.at(probes[np.abs(mixing.cdf(probes) - 0.5) < 0.499]).outlines()[:2]
        )
        moves = np.any(ends[:, 1:] != ends[:, :-1], axis=0).mean() > 0.5
        return _Compound(conditional, mixing, _shift_scale(hierarchy.probe_laws, probes), moves)
    if isinstance(model, Sum) and sum(model.counts) == 2:
        terms = zip(model.coefficients, model.terms, model.counts, strict=True)
        first, second = (factor * law for factor, law, count in terms for _ in range(count))
        mixing, shifted = (second, first) if _fitness(first) > _fitness(second) else (first, second)
        moves = mixing.has_density and not _fitness(shifted)[0]
        return _Compound(
            _shifts_of(shifted + model.offset, mixing), mixing, shifted.outline.spread, moves
        )
    raise ModelError(f"direct needs a compound, or a sum of two terms; {model!r} is neither.")


def _fitness(law: Distribution) -> tuple[bool, bool, float]:
    """Only a density on the whole line stays near its shifts, and a wide one needs few bins."""
    whole_line = not law.has_atoms and bool(np.isinf(law.support()).all())
    return whole_line, law.has_density, law.outline.spread


def _shifts_of(law: Distribution, mixing: Distribution) -> Conditional:
    def shifted(x: Any) -> Any:
        if np.ndim(x) and isinstance(law, Member):
            return law.batch.transformed(np.ones(1), x)
        return law + x

    return Conditional(shifted, "x", mixing.ppf([0.3, 0.5, 0.7]))


def _shift_scale(laws: Components, latents: Array) -> float | None:
    """If the latent only shifts the conditional, the change in it that shifts it by one scale."""
    if not isinstance(laws, Batch) or any(np.ptp(each) for each in (*laws.theta, laws.scale)):
        return None
    loc = np.broadcast_to(laws.loc, latents.shape)
    slope = (loc[-1] - loc[0]) / (latents[-1] - latents[0])
    middle = latents.size // 2
    line = loc[middle] + slope * (latents - latents[middle])
    straight = slope and np.allclose(loc, line, rtol=1e-12, atol=1e-12 * laws.scale[0])
    return float(laws.scale[0] / abs(slope)) if straight else None
