"""A compound, or a sum of two terms, as a conditional and its mixing distribution.

A sum X + Y is the mixture over X of the shifted laws Y + x: Röver and Friede (2017), section 5.2.
"""

from typing import NamedTuple

import numpy as np

from mixloom import Distribution
from mixloom.kit import (
    Array,
    Compound,
    Conditional,
    ModelError,
    Sum,
    VectorCompound,
    look_up,
    moves_steadily,
    suits_a_grid,
)

_BULK = 0.499  # of the mass on each side of the median; further out, supports may round to equal
_MOSTLY = 0.5  # a support that changes between fewer probes is taken to jump, which bins allow
_PROBE_LEVELS = [0.3, 0.5, 0.7]  # any few ordinary values serve, since every shift is valid


class OneLatent(NamedTuple):
    conditional: Conditional
    mixing: Distribution
    shift_scale: float | None
    """If the latent only shifts the conditional, the change that shifts it by about its width."""
    support_moves: bool
    is_monotone: bool = False
    """Whether the latent is known to move just one parameter, and always the same way."""
    landmarks: Array = np.empty(0)
    is_dear: bool = False
    """Whether each conditional is a slow law, and all have one support."""


class _Suitability(NamedTuple):
    """Of a term to be the shifted one. These compare in order, and the greater suits better."""

    whole_line: bool
    """Only a density on the whole line is within a finite KL divergence of its shifts."""
    has_density: bool
    spread: float
    """A wide law needs few bins."""


def as_compound(model: Distribution) -> OneLatent:
    if hasattr(model, "as_compound"):
        model = model.as_compound()
    if isinstance(model, Compound | VectorCompound):
        return _from_compound(model)
    if isinstance(model, Sum) and sum(model.counts) == 2:
        return _from_sum(model)
    if (known := _as_scale_mixture(model)) is None:
        raise ModelError(
            "direct needs a compound, a sum of two terms, or a scale mixture such as t(5); "
            f"{model!r} is none of those."
        )
    return _from_compound(known)


def _as_scale_mixture(model: Distribution) -> Compound | VectorCompound | None:
    try:
        found = look_up("as_scale_mixture")(model)
    except ModelError:
        return None
    return found if isinstance(found, Compound | VectorCompound) else None


def _from_compound(model: Compound | VectorCompound) -> OneLatent:
    hierarchy = model.model
    conditional, mixing, probes = hierarchy.conditional, hierarchy.mixing, hierarchy.probes
    monotone = moves_steadily(hierarchy) if model.dim == 1 else bool(_as_scale_mixture(model))
    if not (mixing.has_density and conditional.dim == 1):
        return OneLatent(conditional, mixing, None, support_moves=False, is_monotone=monotone)
    in_bulk = np.abs(mixing.answer("cdf", probes, log=False).value - 0.5) < _BULK
    if suits_a_grid(hierarchy):
        return OneLatent(conditional, mixing, None, support_moves=False, is_dear=True)
    lower, upper, *_ = conditional.at(probes[in_bulk]).outlines()
    changes = (lower[1:] != lower[:-1]) | (upper[1:] != upper[:-1])
    support_moves = changes.mean() > _MOSTLY
    landmarks = model.landmarks if isinstance(model, Compound) and not monotone else np.empty(0)
    shift_scale = _shift_scale(conditional, mixing)
    return OneLatent(conditional, mixing, shift_scale, support_moves, monotone, landmarks)


def _from_sum(model: Sum) -> OneLatent:
    terms = zip(model.coefficients, model.terms, model.counts, strict=True)
    mixing, shifted = (factor * law for factor, law, count in terms for _ in range(count))
    if _suitability(mixing) > _suitability(shifted):
        mixing, shifted = shifted, mixing
    support_moves = mixing.has_density and not _suitability(shifted).whole_line
    conditional = _shifts_of(shifted + model.offset, mixing)
    return OneLatent(conditional, mixing, shifted.outline.spread, support_moves, is_monotone=True)


def _suitability(law: Distribution) -> _Suitability:
    whole_line = not law.has_atoms and bool(np.isinf(law.support()).all())
    return _Suitability(whole_line, law.has_density, law.outline.spread)


def _shifts_of(law: Distribution, mixing: Distribution) -> Conditional:
    return Conditional(lambda x: law + x, "x", mixing.ppf(_PROBE_LEVELS))


def _shift_scale(conditional: Conditional, mixing: Distribution) -> float | None:
    """If the latent only shifts the conditional, the change in it that shifts it by one scale."""
    line = conditional.structure.dependence(0, mixing.support())
    if line is None or (line.parameter, line.power) != ("loc", 1):
        return None
    return float(line.fixed.get("scale", np.ones(1)).item() / abs(line.slope.item()))
