"""Halving cells until the gap is within epsilon: by a proof if there is one, or by measuring.

1. `reach` finds how far out the latents matter, and that range is the first cell.
2. With a proof, each cell has a bound of its own. The worst are halved until the sum will do.
3. Without, the cells' errors are estimates, and may cancel. So all cells above some level are
   halved, the whole gap is measured, and the level is lowered by as much as that suggests.
"""

from typing import NamedTuple

import numpy as np

from mixloom import Distribution, Guarantee
from mixloom.kit import (
    AnyCompound,
    Array,
    Latents,
    LimitError,
    Mixture,
    ModelError,
    fast_version,
    measured_error,
)
from mixloom_plugins.supnorm.axes import Axis
from mixloom_plugins.supnorm.cells import Partition, as_argument
from mixloom_plugins.supnorm.probing import (
    gap_from_rule,
    gap_of_counts,
    has_a_pole,
    narrow_onto_one_point,
    probed_errors,
    rough_peaks,
)
from mixloom_plugins.supnorm.proof import Taylor
from mixloom_plugins.supnorm.reach import Reach, reach_of

_FOR_THE_TAILS = 0.03  # of epsilon; moving further out costs only a few cells
_MOST_CELLS = {1: 50_000, 2: 50_000, 3: 10_000}  # by the number of latents: a few seconds' work
_MOST_ATOMS = {1: 400_000, 2: 2000, 3: 100}  # of one latent, that are summed; likewise
_ROUNDING = 1e-14  # of a density, relatively: no bound is lower
_MOST_WORK = 6e8  # evaluations, which take about 15 seconds

# In a round of a proof:
_NEARLY_WORST = 3  # a cell is halved only if its error is within this factor of the largest
_SAVING = 0.75  # the share of a cell's error that halving it removes, at second order

# When measuring:
_FIRST_LEVEL = 0.3  # of epsilon: the largest error of one cell, at the first measurement
# By the number d of latents. A cell's error falls as the gap to the power 1 + d / 2, and more
# slowly at a jump.
_LEVEL_POWERS = {1: 1.25, 2: 1.75, 3: 2.25}
_AIM = 0.8  # a little more is done than seems enough, to spare another measurement
_MARGIN = 1.02  # the measurement can miss the very top of a peak
_USUAL_REACH = 7.0  # a score beyond which the mass is 1e-12
_UNEXPLAINED = 2  # times the sum of the cells' errors: a larger gap has a cause that they miss
_MOST_MEASUREMENTS = 14  # a few do, unless such a cause must be sought


class Finite(NamedTuple):
    nodes: Array
    weights: Array
    guarantee: Guarantee


def with_proof(model: AnyCompound, epsilon: float, prune: float) -> Finite | None:
    """None if there is no proof, or it does not get there within the limit on the cells."""
    conditional, latents = model.conditional, _quick(model.latents)
    if (taylor := Taylor.if_provable(conditional, latents)) is None:
        return None
    if (reach := reach_of(conditional, latents, taylor.peaks, _FOR_THE_TAILS * epsilon)) is None:
        return None
    axes = _axes(latents, reach)
    if not all(axis.knows_its_atoms for axis in axes):
        return None
    partition = Partition(conditional, latents, axes, taylor.errors)
    while (bound := partition.cells.error.sum() + reach.error) > epsilon:
        errors = partition.cells.error
        worst = np.argsort(-errors, kind="stable")
        worst = worst[errors[worst] >= errors.max() / _NEARLY_WORST]
        enough = np.searchsorted(_SAVING * np.cumsum(errors[worst]), bound - epsilon) + 1
        if len(partition) > _MOST_CELLS[len(axes)] or not partition.halve(worst[:enough]):
            return None
    nodes, masses = _in_order(partition)
    weights, neglected = _pruned(masses, prune)
    laws = conditional.at(nodes)
    bound += taylor.reweighting(laws, masses, weights) if neglected else 0.0
    bound = max(bound, _ROUNDING * weights @ taylor.peaks(laws))
    kept = weights > 0
    return Finite(nodes[kept], weights[kept], Guarantee("sup_density", float(bound), neglected))


def by_measuring(model: AnyCompound, exact: Distribution, epsilon: float, prune: float) -> Finite:
    """`exact` is the same law as the compound `model`, perhaps with quicker formulas."""
    conditional, latents = model.conditional, _quick(model.latents)
    found = reach_of(conditional, latents, rough_peaks, _FOR_THE_TAILS * epsilon)
    reach = found or Reach([(-_USUAL_REACH, _USUAL_REACH)] * len(latents.names), 0.0)
    axes = _axes(latents, reach)
    partition = Partition(conditional, latents, axes, probed_errors)
    is_quick = conditional.vectorised and all(axis.knows_its_atoms for axis in axes)
    _, of_all_kinds = partition.whole_rule()
    if has_a_pole(of_all_kinds) or (found is None and narrow_onto_one_point(of_all_kinds)):
        raise unbounded()

    def gap_of(nodes: Array, weights: Array) -> float:
        laws = conditional.together(nodes)
        if is_quick and laws.has_density:
            gap = measured_error(exact, Mixture(laws, weights), "sup_density")
        elif is_quick:
            gap = gap_of_counts(exact, laws, weights)
        else:
            gap = gap_from_rule(*partition.whole_rule(), laws, weights) + reach.error
        if not np.isfinite(gap):
            raise unbounded()
        return _MARGIN * gap

    level = _FIRST_LEVEL * epsilon
    for _ in range(_MOST_MEASUREMENTS):
        while (coarse := partition.cells.error > level).any() and _halve(partition, coarse):
            pass
        nodes, masses = _in_order(partition)
        if (gap := gap_of(nodes, masses)) <= epsilon:
            break
        cells = partition.cells
        if gap > _UNEXPLAINED * cells.error.sum() + reach.error:  # a bump between the rule's points
            _halve(partition, cells.mass >= cells.mass.max() / 2)
        else:
            fall = (_AIM * epsilon / gap) ** _LEVEL_POWERS[len(latents.names)]
            level = fall * min(level, cells.error.max())
    else:
        raise LimitError(f"more components do not lower the gap from {gap:.2g}. Raise epsilon.")
    weights, neglected = _pruned(masses, prune)
    nodes, weights = nodes[weights > 0], weights[weights > 0]
    bound = gap_of(nodes, weights) if neglected else gap
    return Finite(nodes, weights, Guarantee("sup_density", bound, neglected, proven=False))


def _pruned(masses: Array, prune: float) -> tuple[Array, float]:
    """The new weights, and the mass that was dropped."""
    if (light := masses < prune).all():
        raise all_pruned(prune)
    return np.where(light, 0.0, masses) / masses[~light].sum(), float(masses[light].sum())


def all_pruned(prune: float) -> ModelError:
    return ModelError(f"prune = {prune:g} would drop every component.")


def unbounded() -> ModelError:
    return ModelError(
        "the conditionals are unbounded, or the mean of their peaks is infinite or very nearly so. "
        "No finite mixture of them can follow the pole or the jump in the density. Use `direct`."
    )


def _quick(latents: Latents) -> Latents:
    """With any slow law read from its table."""
    laws = latents.laws.items()
    return Latents({k: fast_version(x) if isinstance(x, Distribution) else x for k, x in laws})


def _axes(latents: Latents, reach: Reach) -> list[Axis]:
    pairs = zip(latents.laws.values(), reach.ends, strict=True)
    return [Axis(law, ends, _MOST_ATOMS[len(latents.names)]) for law, ends in pairs]


def _halve(partition: Partition, is_chosen: Array) -> bool:
    if len(partition) + is_chosen.sum() > (most := _MOST_CELLS[partition.cells.node.shape[1]]):
        raise LimitError(f"this needs more than {most:,} components. Raise epsilon.")
    if partition.work > _MOST_WORK:
        raise LimitError(
            f"{len(partition):,} components of so slow a conditional are not yet enough. Raise "
            "epsilon, or use `compress`."
        )
    return partition.halve(np.flatnonzero(is_chosen))


def _in_order(partition: Partition) -> tuple[Array, Array]:
    """Cells with one node, such as the parts of an atom, are joined."""
    nodes, which = np.unique(partition.cells.node, axis=0, return_inverse=True)
    return as_argument(nodes), np.bincount(which.ravel(), partition.cells.mass)
