"""A fine scan along a latent for surprises in the conditional: a bump, a kink or a short wave.

Every quadrature rule can step over a short bump. The conditional's parameters are far cheaper to
compute than the integrand, so they can be looked at far more closely. Places are counted in the
steps of `rules.stretched`.
"""

import numpy as np

from mixloom.distributions.basic.components import Components
from mixloom.distributions.compounds.hierarchy import Hierarchy
from mixloom.distributions.compounds.rules import stretched
from mixloom.distributions.lists.law_list import LawList, as_batch
from mixloom.distributions.parametric.batch import Batch
from mixloom.numerics.arrays import Array

_PER_STEP = 32.3172  # not whole, so that no period can hide from both the scan and the steps
_DIFFERENCE = np.array([1.0, -6, 15, -20, 15, -6, 1])  # near rounding for any smooth parameter
_ROUGH = 1e-9  # a sixth difference above this, relative to the parameter, is more than rounding
_LOCATION_SHARE = 1e-4  # a location's size is its scale, plus what its own rounding calls for
_REACH = 60  # steps on either side: the bulk, and a few decades of each tail
_MOST_STRETCHES = 30  # each costs quadrature three more break points


def untruncated(laws: Components) -> Batch | None:
    """The members behind a conditional that is one family."""
    return as_batch(laws.operands[0] if isinstance(laws, LawList) else laws)


def rough_steps(model: Hierarchy, first: float, last: float, step: float) -> Array:
    """Where the parameters have a bump, a kink or a wave that is too short for this step."""
    scan = np.arange(first, last, step / _PER_STEP)
    laws = untruncated(model.conditional.at(stretched(model.mixing.outline, scan)[0]))
    if laws is None:
        return np.empty(0)
    inner = slice(3, -3)
    rough = np.zeros(scan[inner].size, bool)
    for values in (each for each in laws.values if each.size > 1):
        size = (
            _LOCATION_SHARE * np.abs(values) + laws.scale if values is laws.loc else np.abs(values)
        )
        rough |= np.abs(np.correlate(values, _DIFFERENCE)) > _ROUGH * size[inner]
    return np.asarray(scan[inner][rough])


def rough_latents(model: Hierarchy) -> Array:
    """Marks for quadrature: the ends and the middle of each rough stretch near the bulk."""
    if not (model.conditional.vectorised and model.mixing.has_density):
        return np.empty(0)
    if not (steps := rough_steps(model, -_REACH, _REACH, 1)).size:
        return steps
    runs = np.split(steps, 1 + np.flatnonzero(np.diff(steps) > 2 / _PER_STEP))
    nearest = sorted(runs, key=lambda run: abs(run[0]))[:_MOST_STRETCHES]
    marks = np.concatenate([np.linspace(run[0], run[-1], 3) for run in nearest])
    return stretched(model.mixing.outline, marks)[0]
