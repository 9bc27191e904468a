"""What the binning needs to know of a compound over one latent."""

from typing import NamedTuple

import numpy as np

from mixloom import Distribution, MixloomError
from mixloom.kit import (
    Array,
    Compound,
    Conditional,
    ConditionalGrid,
    Sum,
    VectorCompound,
    look_up,
    moves_steadily,
    suits_a_grid,
)

_BULK = 0.499  # of the mass on each side of the median; further out, supports may round to equal
_MOSTLY = 0.5  # a support that changes between fewer probes is taken to jump, which bins allow


class OneLatent(NamedTuple):
    mixing: Distribution
    is_monotone: bool = False
    """Whether the latent is known to move just one parameter, and always the same way."""
    shift_scale: float | None = None
    """If the latent only shifts the conditional, the change that shifts it by about its width."""
    support_moves: bool = False
    landmarks: Array = np.empty(0)
    """Values of the latent at which the conditional may turn or jump."""
    grid: ConditionalGrid | None = None
    """For interpolating, if each conditional is a slow law, and all have one support."""


def one_latent(law: Distribution, model: Compound | VectorCompound) -> OneLatent:
    """`model` is `law` as a compound."""
    if isinstance(model, VectorCompound):
        return OneLatent(model.model.mixing, law is not model or _is_a_scale_mixture(model))
    return _from_sum(model) if isinstance(law, Sum) else _from_compound(model)


def _is_a_scale_mixture(model: Distribution) -> bool:
    try:
        look_up("as_scale_mixture")(model)
    except MixloomError:
        return False
    return True


def _from_compound(model: Compound) -> OneLatent:
    hierarchy = model.model
    conditional, mixing, probes = hierarchy.conditional, hierarchy.mixing, hierarchy.probes
    monotone = moves_steadily(hierarchy)
    if suits_a_grid(hierarchy):
        return OneLatent(mixing, grid=ConditionalGrid(conditional, mixing))
    if not mixing.has_density:
        return OneLatent(mixing, monotone)
    in_bulk = np.abs(mixing.answer("cdf", probes, log=False).value - 0.5) < _BULK
    lower, upper, *_ = conditional.at(probes[in_bulk]).outlines()
    changes = (lower[1:] != lower[:-1]) | (upper[1:] != upper[:-1])
    support_moves = changes.mean() > _MOSTLY
    landmarks = np.empty(0) if monotone else model.landmarks
    return OneLatent(mixing, monotone, _shift_scale(conditional, mixing), support_moves, landmarks)


def _from_sum(model: Compound) -> OneLatent:
    """One term is shifted by all the others, which are the latent."""
    shifted = model.model.typical_law
    whole_line = not shifted.has_atoms and bool(np.isinf(shifted.support()).all())
    support_moves = model.mixing.has_density and not whole_line
    return OneLatent(model.mixing, True, shifted.outline.spread, support_moves)


def _shift_scale(conditional: Conditional, mixing: Distribution) -> float | None:
    """If the latent only shifts the conditional, the change in it that shifts it by one scale."""
    line = conditional.structure.dependence(0, mixing.support())
    if line is None or (line.parameter, line.power) != ("loc", 1):
        return None
    return float(line.fixed.get("scale", np.ones(1)).item() / abs(line.slope.item()))
