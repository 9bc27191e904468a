"""Meshes over two or three latents, in their normal scores.

There the weight is a standard normal density, whatever the latents' laws and their dependence.
"""

import numpy as np

from mixloom.distributions.compounds.conditional import Conditional
from mixloom.distributions.compounds.hierarchy import NEGLIGIBLE
from mixloom.distributions.compounds.latents import Latents
from mixloom.distributions.compounds.meshes import Mesh
from mixloom.numerics.arrays import log_sum

_STEPS = 0.6 / 1.5 ** np.arange(10)  # the first integrates the normal density itself to rounding
RADII = (9.0, 13.0, 19.0, 27.0, 37.0)
"""Beyond the first lies a mass of 1e-18, and beyond the last one that underflows."""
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
    if not (valid := laws.valid()).all() and log_sum(logs[~valid]) > np.log(NEGLIGIBLE):
        conditional.law(values[~valid][logs[~valid].argmax()])  # raises, with the cause
    rim = min(RADII[width], distances[~valid].min(initial=np.inf)) - _RIM_WIDTH
    return Mesh(laws.take(np.flatnonzero(valid)), logs[valid], 1.0 * (distances[valid] > rim))
