"""Which of the `rules` a compound takes at each level, and whether its conditional suits them.

A *mesh* is a quadrature rule over the latent whose nodes are the conditional laws, and so is a
finite mixture. A higher *level* is finer. Its *doubtful* mass and density estimate what the nodes
may have missed, and its *rim* is the outermost nodes, whose terms show whether it is wide enough.

| The compound has              | Its meshes                                                   |
|-------------------------------|--------------------------------------------------------------|
| one latent in one family      | `even_mesh`: many nodes, and no quantile of the mixing law   |
| one latent in a whole model   | `gauss_mesh`: few nodes, since each law is dear to build     |
| several latents               | `meshes_in_scores`: a grid in the latents' normal scores     |
"""

from functools import partial

import numpy as np

from mixloom.distributions.basic.components import Components, Stack
from mixloom.distributions.basic.tabulated import at_floor
from mixloom.distributions.compounds import rules
from mixloom.distributions.compounds.conditional import Conditional
from mixloom.distributions.compounds.hierarchy import Hierarchy
from mixloom.distributions.compounds.latents import Latents
from mixloom.distributions.compounds.roughness import rough_steps, untruncated
from mixloom.distributions.compounds.rules import LOG_LEAST_TERM, Ladder, Rule
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.parts import NEGLIGIBLE
from mixloom.distributions.generic.expectation import rule_for
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.tables.table import FLOORS, is_nested
from mixloom.numerics.arrays import EPS, HUGE, TINY, Array
from mixloom.numerics.estimates import TOLERANCE

_DEPTHS = (42.0, 100.0, 250.0)  # mesh k has 1 / 2**k the step, and weights down to exp(-depth)
_MOST_COST = 10.0  # with slower formulas, a mesh that fails would waste too much
_MOST_DOUBTFUL_MASS = 1e-6  # with more, hardly any point could pass


def even_mesh(model: Hierarchy, level: int) -> Rule | None:
    """The trapezoidal rule at this level. None if there is none, or the model does not suit it."""
    mixing, step = model.mixing, 0.5**level
    is_smooth = not (mixing.has_atoms or mixing.outline.kinks.size or mixing.outline.marks.size)
    if level == len(_DEPTHS) or not is_smooth or mixing.point_cost > _MOST_COST:
        return None
    if (rule := rules.in_stretched_steps(mixing, step, _DEPTHS[level])) is None:
        return None
    steps, masses = rule.nodes, rule.weights
    left_out = rule.doubtful_mass
    laws = model.conditional.at(rules.stretched(mixing.outline, steps)[0])
    whole = untruncated(laws)
    if not (whole is not None and whole.family.cost <= _MOST_COST and laws.valid().all()):
        return None

    # Between two nodes, the rule can miss a conditional that moves by more than its width, or whose
    # edges move, or whose parameters have a bump.
    lower, upper, centre, spread, kinks = laws.outlines()
    edges, moved = np.vstack([lower, upper, kinks.T]), np.abs(np.diff(centre))
    doubtful = ~(moved <= np.minimum(spread[1:], spread[:-1]))
    doubtful |= (edges[:, 1:] != edges[:, :-1]).any(axis=0)
    doubtful[steps.searchsorted(rough_steps(model, steps[0], steps[-1], step)) - 1] = True
    mass = (masses[1:] + masses[:-1])[doubtful]
    if mass.sum() > _MOST_DOUBTFUL_MASS:
        return None
    density = (mass / np.maximum(moved, spread[1:])[doubtful]).sum()
    density += left_out / spread[masses.argmax()] + np.exp(LOG_LEAST_TERM)
    return rule._replace(nodes=laws, doubtful_mass=mass.sum() + left_out, doubtful_density=density)


_ORDERS = (5, 8, 12, 18, 27, 40, 60)  # each has half as many nodes again
_ORDERS_IN_SCORES = _ORDERS[:3]
_TRAPEZOIDS = ((1 / 4, 7.0), (1 / 8, 9.0), (1 / 8, 14.0))  # steps, and how far out they go


def gauss_mesh(model: Hierarchy, level: int, *, through_tables: bool = False) -> Rule | None:
    """A rule with few nodes at this level. None if there is none, or the model does not suit it.

    With `through_tables`, every slow conditional is read from its shallowest table.
    """
    if model.mixing.has_atoms or (rule := _short_rule(model.quick_mixing, level)) is None:
        return None
    if not (laws := model.conditional.at(rule.nodes)).valid().all():
        return None
    members = laws.members()
    # A nested conditional must not deepen its table for a tail that hardly counts in the average.
    quick = [
        at_floor(law, FLOORS[0]) if through_tables or is_nested(law) else law for law in members
    ]
    neglected = np.exp(FLOORS[0]) if quick != members else 0.0
    density = neglected / model.typical_law.outline.spread if neglected else 0.0
    density += np.exp(LOG_LEAST_TERM)
    return rule._replace(nodes=Stack(quick), doubtful_mass=neglected, doubtful_density=density)


def _short_rule(mixing: Distribution, level: int) -> Rule | None:
    """Gauss's rule for the mixing law itself, if that is bounded or has kinks.

    Any other law gets Gauss's rule in its normal score, and at later levels the trapezoidal rule,
    which does better if the conditional changes quickly.
    """
    if np.isfinite(mixing.support()).all() or mixing.outline.kinks.size:
        if level == len(_ORDERS):
            return None
        nodes, weights = rule_for(mixing, growth=0)
        return rules.gauss_like(Rule(nodes, weights / weights.sum()), _ORDERS[level])
    if level < len(_ORDERS_IN_SCORES):
        return rules.gauss_in_scores(mixing, _ORDERS_IN_SCORES[level])
    later = level - len(_ORDERS_IN_SCORES)
    return rules.in_scores(mixing, *_TRAPEZOIDS[later]) if later < len(_TRAPEZOIDS) else None


RADII = (9.0, 13.0, 19.0, 27.0, 37.0)
"""In normal scores. Beyond the first lies a mass of 1e-18, and the last nears underflow."""
_STEPS = 0.6 / 1.5 ** np.arange(10)  # the first integrates the normal density itself to rounding
_MOST_SATURATED = 1e-3  # with more mass, a parameter is on its limit by design
_RIM_WIDTH = 0.7  # more than any step, so that the rim has nodes in every direction
_MOST_SEPARATE_LAWS = 20_000  # when each must be built on its own, which takes about 0.1 ms


def meshes_in_scores(conditional: Conditional, latents: Latents) -> Ladder:
    """Ever finer and wider grids in the normal scores, whose law is the same for any latents."""
    return Ladder(partial(_score_mesh, conditional, latents), TOLERANCE / 2, widens=True)


def _score_mesh(conditional: Conditional, latents: Latents, level: int, width: int) -> Rule | None:
    """The grid of this step and radius. None if there is none, or it would be too large."""
    if level == len(_STEPS) or width == len(RADII):
        return None
    if (found := latents.mesh(_STEPS[level], RADII[width])) is None:
        return None
    values, logs, distances = found
    if not conditional.vectorised and logs.size > _MOST_SEPARATE_LAWS:
        return None
    laws = conditional.at(values)
    valid = laws.valid()
    left_out = np.exp(logs[~valid]).sum()
    if left_out > _MOST_SATURATED or (left_out > NEGLIGIBLE and not _have_saturated(laws, ~valid)):
        heaviest = values[~valid][logs[~valid].argmax()]
        latents.check(heaviest)
        conditional.law(heaviest)  # one of the two raises, with the cause
    is_on_rim = distances > min(RADII[width], distances[~valid].min(initial=np.inf)) - _RIM_WIDTH
    return Rule(laws.take(np.flatnonzero(valid)), np.exp(logs[valid]), is_on_rim[valid])


def _have_saturated(laws: Components, chosen: Array) -> bool:
    """Whether these would be valid with their parameters a float's width from infinity, 0 or 1.

    Parameters that have overflowed, or have rounded onto an end, are no fault of the model's.
    """
    if not isinstance(laws, Batch):
        return False
    values = np.nan_to_num(laws.parameters()[:, chosen], nan=0.5, posinf=HUGE, neginf=-HUGE)
    nudged = np.where(values == 0, TINY, np.where(values == 1, 1 - EPS, values))
    are_valid = Batch(laws.family, list(nudged)).valid() | Batch(laws.family, list(values)).valid()
    return bool(are_valid.all())
