"""The error of each cell, from the conditionals' values alone.

It only steers the cutting. The gap of the whole mixture is measured afterwards.
"""

from typing import cast

import numpy as np

from mixloom import Distribution
from mixloom.kit import Array, Components, Kind, VectorDistribution
from mixloom_plugins.supnorm.cells import Rule

_OFFSETS = np.array([-1.5, -0.9, -0.45, 0.0, 0.45, 0.9, 1.5])  # in spreads, from the centre
_FROM_AN_END = np.array([0.0, 0.02, 0.15, 0.4])  # of the way to the centre: skewed laws peak there
_BESIDE = 1e-9  # in spreads, so as to see both sides of a jump


def rough_peaks(laws: Components) -> Array:
    """About the greatest density or mass of each."""
    if not laws.has_density:
        return np.ones(len(laws))
    if laws.member(0).dim > 1:
        return np.array([law.pdf(_vector_probes(law)[0]) for law in laws.members()])
    return np.fmax(1 / laws.outlines().spread, laws.has_atoms)


def probed_errors(rule: Rule, laws: Components, at_nodes: Components) -> Array:
    if at_nodes.member(0).dim > 1:
        return _of_vectors(rule, laws.members(), at_nodes.members())
    x, errors = _probes(at_nodes), np.zeros(len(at_nodes))
    kinds: dict[Kind, bool] = {"pdf": laws.has_density, "pmf": laws.has_atoms}
    for kind in (kind for kind, is_present in kinds.items() if is_present):
        if kind == "pmf":
            x = np.nan_to_num(at_nodes.nearest_atom(x))
        exact = laws.answer(kind, x[rule.cell], log=False).value
        ours = at_nodes.answer(kind, x, log=False).value
        gaps = np.add.reduceat(rule.weights[:, None] * (exact - ours[rule.cell]), rule.starts)
        errors = np.fmax(errors, np.fmax.reduce(np.abs(gaps), axis=1))
    return errors


def _probes(laws: Components) -> Array:
    """A row of points for each law."""
    lower, upper, centre, spread, kinks = laws.outlines()
    centre, spread = centre[:, None], spread[:, None]
    points = [centre + spread * _OFFSETS]
    for end in (lower[:, None], upper[:, None]):
        if np.isfinite(end).any():
            points.append(np.where(np.isfinite(end), end + (centre - end) * _FROM_AN_END, centre))
    for side in (-1, 1):
        points.append(np.where(np.isfinite(kinks), kinks + side * _BESIDE * spread, centre))
    return np.hstack(points)


def _of_vectors(rule: Rule, laws: list[Distribution], at_nodes: list[Distribution]) -> Array:
    probes = [_vector_probes(law) for law in at_nodes]
    exact = np.array([law.pdf(probes[cell]) for law, cell in zip(laws, rule.cell, strict=True)])
    ours = np.array([law.pdf(x) for law, x in zip(at_nodes, probes, strict=True)])
    gaps = np.add.reduceat(rule.weights[:, None] * (exact - ours[rule.cell]), rule.starts)
    return np.asarray(np.abs(gaps).max(axis=1))


def _vector_probes(law: Distribution) -> Array:
    """Its centre, and then points on both sides of it along each axis."""
    steps = np.eye(law.dim) * 0.34  # a third of the mass is about one standard deviation
    levels = 0.5 + np.vstack([np.zeros(law.dim), steps, -steps])
    return cast(VectorDistribution, law).from_unit_cube(levels)
