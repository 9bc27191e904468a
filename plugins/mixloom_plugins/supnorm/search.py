"""Halving cells until the gap is within epsilon: by a proof if there is one, or by measuring."""

from typing import Any, NamedTuple

import numpy as np

from mixloom import Distribution, Guarantee
from mixloom.kit import (
    Array,
    Components,
    LimitError,
    Mixture,
    ModelError,
    VectorMixture,
    measured_error,
)
from mixloom_plugins.supnorm.axes import Axis
from mixloom_plugins.supnorm.cells import Partition, as_argument
from mixloom_plugins.supnorm.probing import probed_errors, rough_peaks
from mixloom_plugins.supnorm.proof import Taylor
from mixloom_plugins.supnorm.reach import Reach, reach_of

_FOR_THE_TAILS = 0.03  # of epsilon; moving further out costs only a few cells
_MOST_CELLS = {1: 50_000, 2: 50_000, 3: 10_000}  # by the number of latents: a few seconds' work

# In a round of a proof:
_NEARLY_WORST = 3  # a cell is halved only if its error is within this factor of the largest
_SAVING = 0.75  # the share of a cell's error that halving it removes, at second order

# When measuring:
_FIRST_LEVEL = 0.3  # of epsilon: the largest error of one cell, at the first measurement
_LEVEL_POWER = 1.25  # a cell's error falls as the gap to the power 1 at a jump, and else 1.5
_AIM = 0.8  # a little more is done than seems enough, to spare another measurement
_MARGIN = 1.02  # the measurement can miss the very top of a peak
_USUAL_REACH = 7.0  # a score beyond which the mass is 1e-12
_MOST_IDLE = 3  # measurements in a row that may find the gap no smaller


class Finite(NamedTuple):
    nodes: Array
    weights: Array
    guarantee: Guarantee


def with_proof(model: Any, taylor: Taylor, epsilon: float) -> Finite | None:
    """None if the proof does not get there within the limit on the cells."""
    conditional, latents = model.conditional, model.latents
    reach = reach_of(conditional, latents, taylor.peaks, _FOR_THE_TAILS * epsilon)
    if reach is None:
        if taylor.moved == ["scale"]:
            raise unbounded()
        return None
    axes = _axes(model, reach)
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
    return Finite(*_in_order(partition), Guarantee("sup_density", float(bound)))


def by_measuring(model: Any, exact: Distribution, epsilon: float) -> Finite:
    """`exact` is the same law as the compound `model`, perhaps with quicker formulas."""
    conditional, latents = model.conditional, model.latents
    usual = Reach([(-_USUAL_REACH, _USUAL_REACH)] * len(latents.names), 0.0)
    reach = reach_of(conditional, latents, rough_peaks, _FOR_THE_TAILS * epsilon) or usual
    partition = Partition(conditional, latents, _axes(model, reach), probed_errors)
    level, gaps = _FIRST_LEVEL * epsilon, []
    while True:
        _halve_down_to(partition, level)
        nodes, weights = _in_order(partition)
        gaps.append(gap := measured_gap(exact, conditional.at(nodes), weights))
        if gap <= epsilon:
            return Finite(nodes, weights, Guarantee("sup_density", gap, proven=False))
        if len(gaps) > _MOST_IDLE and gap >= _AIM * gaps[-1 - _MOST_IDLE]:
            raise LimitError(
                f"the gap stays at about {gap:.2g} as components are added. Raise epsilon."
            )
        level = min(level, partition.cells.error.max()) * _AIM * (epsilon / gap) ** _LEVEL_POWER


def measured_gap(exact: Distribution, laws: Components, weights: Array) -> float:
    ours = VectorMixture(laws.members(), weights) if exact.dim > 1 else Mixture(laws, weights)
    if not np.isfinite(gap := measured_error(exact, ours, "sup_density")):
        raise unbounded()
    return _MARGIN * gap


def unbounded() -> ModelError:
    return ModelError(
        "the density, or that of its conditionals, is unbounded, so no finite mixture of them is "
        "uniformly close. Use `direct` instead."
    )


def _axes(model: Any, reach: Reach) -> list[Axis]:
    return list(map(Axis, model.latents.laws.values(), reach.ends))


def _halve_down_to(partition: Partition, level: float) -> None:
    most = _MOST_CELLS[partition.cells.node.shape[1]]
    while (coarse := np.flatnonzero(partition.cells.error > level)).size:
        if len(partition) + coarse.size > most:
            raise LimitError(f"this needs more than {most:,} components. Raise epsilon.")
        if not partition.halve(coarse):
            return


def _in_order(partition: Partition) -> tuple[Array, Array]:
    """Cells with one node, such as the parts of an atom, are joined."""
    nodes, which = np.unique(partition.cells.node, axis=0, return_inverse=True)
    return as_argument(nodes), np.bincount(which.ravel(), partition.cells.mass)
