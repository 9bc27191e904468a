"""Meshes over one continuous latent, for conditionals that are whole models and dear to build.

Gauss's rule for the mixing law needs the fewest nodes where the conditional changes gently, so its
order is raised until two agree. An unbounded latent has Gauss's rule in its normal score, and then
the trapezoidal rule, which does better on a conditional that changes quickly.
"""

import numpy as np
import scipy
from numpy.polynomial import hermite_e

from mixloom.distributions.basic.components import Stack
from mixloom.distributions.basic.tabulated import at_floor
from mixloom.distributions.compounds.hierarchy import Hierarchy
from mixloom.distributions.compounds.meshes import LOG_NEGLIGIBLE, Mesh
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.expectation import rule_for
from mixloom.distributions.generic.quantiles import at_scores
from mixloom.distributions.tables.table import FLOORS, is_nested
from mixloom.numerics.arrays import Array
from mixloom.numerics.integrals.rules import gauss_rules

_ORDERS = (5, 8, 12, 18, 27, 40, 60)
_ORDERS_IN_SCORES = 3  # so many of those are tried in the normal score
_TRAPEZOIDS = ((1 / 4, 7.0), (1 / 8, 9.0), (1 / 8, 14.0))  # steps, and how far out they go
_PROBE_FREQUENCY = 0.9 * np.pi  # as in `even_mesh`


def gauss_mesh(
    model: Hierarchy, level: int, width: int, *, through_tables: bool = False
) -> Mesh | None:
    """None if there is no such mesh, or the model does not suit one."""
    mixing = model.quick_mixing
    if mixing.has_atoms:
        return None
    in_scores = not (np.isfinite(mixing.support()).all() or mixing.outline.kinks.size)
    rule = _in_scores(mixing, level) if in_scores else _for_the_law(mixing, level)
    if rule is None:
        return None
    latents, weights, rim, probe = rule
    if not (laws := model.conditional.at(latents)).valid().all():
        return None
    members = laws.members()
    # A nested conditional must not deepen its table for a tail that hardly counts in the average.
    quick = [
        at_floor(law, FLOORS[0]) if through_tables or is_nested(law) else law for law in members
    ]
    neglected = np.exp(FLOORS[0]) * (quick != members)
    density = neglected / model.typical_law.outline.spread if neglected else 0.0
    density += np.exp(LOG_NEGLIGIBLE)
    return Mesh(Stack(quick), np.log(weights), rim, probe, neglected, density)


_Rule = tuple[Array, Array, Array, Array | None]
"""The latents, their weights, and a mesh's `rim` and `probe`."""


def _for_the_law(mixing: Distribution, level: int) -> _Rule | None:

    if level == len(_ORDERS):
        return None
    nodes, weights = rule_for(mixing, growth=0)
    centre, spread = mixing.outline.centre, mixing.outline.spread
    [points], [masses] = gauss_rules(
        np.zeros(nodes.size, int), (nodes - centre) / spread, weights, _ORDERS[level]
    )
    latents = np.clip(centre + spread * points, nodes.min(), nodes.max())
    return latents, masses / masses.sum(), np.zeros(masses.size), None


def _in_scores(mixing: Distribution, level: int) -> _Rule | None:
    if level < _ORDERS_IN_SCORES:
        scores, weights = hermite_e.hermegauss(_ORDERS[level])
        return at_scores(mixing, scores), weights / weights.sum(), np.zeros(scores.size), None
    if level - _ORDERS_IN_SCORES == len(_TRAPEZOIDS):
        return None
    step, radius = _TRAPEZOIDS[level - _ORDERS_IN_SCORES]
    scores = np.arange(-radius, radius + step, step)
    turns, rim = _PROBE_FREQUENCY * np.arange(scores.size), np.zeros(scores.size)
    rim[[0, -1]] = 1 / step
    weights = step * scipy.stats.norm.pdf(scores)
    return at_scores(mixing, scores), weights, rim, np.array([np.cos(turns), np.sin(turns)])
