"""Meshes over one continuous latent, in even steps of a coordinate that spans the whole line.

They need only the mixing density, and are the quick route for a smooth compound. The rule's error
is the integrand's Fourier amplitude at one turn for each step. What the nodes can show is the far
larger amplitude at a little under half of that, so one mesh suffices to check itself.
"""

import numpy as np

from mixloom.distributions.compounds.hierarchy import Hierarchy
from mixloom.distributions.compounds.meshes import LOG_NEGLIGIBLE, Mesh
from mixloom.distributions.compounds.roughness import (
    WIDEST_STEP,
    rough_steps,
    stretched,
    untruncated,
)
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.outline import Outline
from mixloom.numerics.arrays import Array

_DEPTHS = (42.0, 100.0, 250.0)  # mesh k has 1 / 2**k the step, and weights down to exp(-depth)
_REACHES = (1.0, 2.5, 15.0)  # in depths: a density that falls as exp(-t / r) in t needs r of them
_LONGEST_REACH = 600.0  # in the coordinate t, whose exponential then spans nearly all floats
_PROBE_FREQUENCY = 0.9 * np.pi
_NODES_BEYOND = 30.0  # how many times an outermost term stands for all the terms past it
_MOST_COST = 10.0  # with slower formulas, a mesh that fails would waste too much
_MOST_DOUBTFUL_MASS = 1e-6  # with more, hardly any point could pass
_TOTAL_TOLERANCE = 1e-12  # the rule must first integrate the mixing density itself
_TABLE_EDGES = np.sinh(0.6 * np.arange(-20, 21))  # in spreads from the centre


def even_mesh(model: Hierarchy, level: int, width: int) -> Mesh | None:
    """None if there is no such mesh, or the model does not suit one."""
    if level == len(_DEPTHS) or not model.conditional.vectorised:
        return None
    if (rule := _rule(model.mixing, level)) is None:
        return None
    steps, latents, masses, left_out = rule
    laws = model.conditional.at(latents)
    whole = untruncated(laws)
    if not (whole is not None and whole.family.cost <= _MOST_COST and laws.valid().all()):
        return None
    outlines = laws.outlines()
    edges = np.vstack([outlines.lower, outlines.upper, outlines.kinks.T])
    moved, spread = np.abs(np.diff(outlines.centre)), outlines.spread
    # The nodes can miss a conditional that moves by more than its width, or whose edges move.
    doubtful = ~(moved <= np.minimum(spread[1:], spread[:-1]))
    doubtful |= (edges[:, 1:] != edges[:, :-1]).any(axis=0)
    rough = rough_steps(model, steps[0], steps[-1], steps[1] - steps[0])
    doubtful[steps.searchsorted(rough) - 1] = True
    if (mass := (masses[1:] + masses[:-1])[doubtful]).sum() > _MOST_DOUBTFUL_MASS:
        return None
    density = (mass / np.maximum(moved, spread[1:])[doubtful]).sum()
    peak = masses.argmax()
    density += left_out / spread[peak] + np.exp(LOG_NEGLIGIBLE)

    turns, rim = _PROBE_FREQUENCY * np.arange(masses.size), np.zeros(masses.size)
    rim[[0, -1]] = _NODES_BEYOND * 2**level
    probe = np.array([np.cos(turns), np.sin(turns)])
    heaviest = Outline(*(column[peak] for column in outlines))
    return Mesh(laws, np.log(masses), rim, probe, mass.sum() + left_out, density, heaviest)


def table_edges(mesh: Mesh) -> tuple[Array, Array]:
    """Marks and kinks for a table of the compound, from its heaviest conditional."""
    assert mesh.heaviest is not None
    lower, upper, centre, spread, kinks, _ = mesh.heaviest
    edges = np.append(kinks, [lower, upper])
    return centre + spread * _TABLE_EDGES, edges[np.isfinite(edges)]


def _rule(mixing: Distribution, level: int) -> tuple[Array, Array, Array, float] | None:
    """Each node's steps from the centre, its latent and its mass; and the mass left out."""
    outline, depth, step = mixing.outline, _DEPTHS[level], 0.5**level
    is_smooth = not (mixing.has_atoms or outline.kinks.size or outline.marks.size)
    if not is_smooth or mixing.point_cost > _MOST_COST:
        return None
    for reach in sorted({min(each * depth, _LONGEST_REACH) for each in _REACHES}):
        last_step = round(reach / WIDEST_STEP)
        steps = np.arange(-last_step, last_step + step, step)
        latents, widths = stretched(outline, steps)
        found = mixing.answer("pdf", latents, log=False)
        masses = found.value * (widths * step)
        masses[~np.isfinite(masses)] = 0.0  # if that loses any mass, the total shows it
        if max(masses[0], masses[-1]) < np.exp(-depth):
            break
    if not abs((total := masses.sum()) - 1) + found.worst_error() < _TOTAL_TOLERANCE:
        return None
    first, last = np.flatnonzero(masses > np.exp(-depth))[[0, -1]]
    left_out = masses[:first].sum() + masses[last + 1 :].sum() + np.exp(-depth)
    left_out += _beyond(*masses[:2]) + _beyond(*masses[:-3:-1])
    kept = slice(first, last + 1)
    return steps[kept], latents[kept], masses[kept] / total, left_out


def _beyond(outermost: float, inner: float) -> float:
    """The mass past the longest reach, if the nodes' masses go on falling at the same rate."""
    return outermost * outermost / (inner - outermost) if outermost < inner else outermost
