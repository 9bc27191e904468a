"""Meshes over two or three latents, in their normal scores.

There the weight is a standard normal density, whatever the latents' laws and their dependence.
"""

import numpy as np

from mixloom.distributions.basic.components import Components
from mixloom.distributions.compounds.conditional import Conditional
from mixloom.distributions.compounds.hierarchy import NEGLIGIBLE
from mixloom.distributions.compounds.latents import Latents
from mixloom.distributions.compounds.meshes import Mesh
from mixloom.distributions.parametric.batch import Batch
from mixloom.numerics.arrays import EPS, HUGE, TINY, Array, log_sum

_STEPS = 0.6 / 1.5 ** np.arange(10)  # the first integrates the normal density itself to rounding
RADII = (9.0, 13.0, 19.0, 27.0, 37.0)
"""Beyond the first lies a mass of 1e-18, and beyond the last one that underflows."""
_MOST_SATURATED = 1e-3  # with more mass, a parameter is on its limit by design
_RIM_WIDTH = 0.7  # more than any step, so that the rim has nodes in every direction
_MOST_SEPARATE_LAWS = 20_000  # when each must be built on its own, which takes about 0.1 ms


def score_mesh(conditional: Conditional, latents: Latents, level: int, width: int) -> Mesh | None:
    """None if there is no such mesh, or it would be too large."""
    if level == len(_STEPS) or width == len(RADII):
        return None
    if (found := latents.mesh(_STEPS[level], RADII[width])) is None:
        return None
    values, logs, distances = found
    if not conditional.vectorised and logs.size > _MOST_SEPARATE_LAWS:
        return None
    laws = conditional.at(values)
    valid, left_out = laws.valid(), 0.0
    if not valid.all() and (left_out := float(np.exp(log_sum(logs[~valid])))) > NEGLIGIBLE:
        # Parameters that have overflowed, or rounded onto an end, are no fault of the model's.
        saturated = _has_saturated(laws.take(np.flatnonzero(~valid)))
        if left_out > _MOST_SATURATED or not saturated.all():
            heaviest = values[~valid][logs[~valid].argmax()]
            latents.check(heaviest)
            conditional.law(heaviest)  # one of the two raises, with the cause
    rim = min(RADII[width], distances[~valid].min(initial=np.inf)) - _RIM_WIDTH
    return Mesh(laws.take(np.flatnonzero(valid)), logs[valid], 1.0 * (distances[valid] > rim))


def _has_saturated(laws: Components) -> Array:
    """Whether each would be valid with its parameters a float's width from infinity, 0 or 1."""
    if not isinstance(laws, Batch):
        return np.zeros(len(laws), bool)
    values = np.nan_to_num(laws.parameters(), nan=0.5, posinf=HUGE, neginf=-HUGE)
    nudged = np.where(values == 0, TINY, np.where(values == 1, 1 - EPS, values))
    return Batch(laws.family, list(nudged)).valid() | Batch(laws.family, list(values)).valid()
