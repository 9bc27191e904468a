"""A quick route for a compound: one trapezoidal rule in its latent, shared by every point.

Stretched over the whole line, a smooth integrand dies away on both sides, and the rule converges
faster than any power. Each value is checked, and is NaN unless it passes.
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from mixloom.distributions.compounds.hierarchy import Hierarchy
from mixloom.distributions.compounds.roughness import WIDEST_STEP, rough_steps, stretched
from mixloom.distributions.core.base import MANY_POINTS, Distribution, Kind
from mixloom.distributions.parametric.batch import Batch
from mixloom.numerics.arrays import EPS, Array, at_distinct, blocks, filled
from mixloom.numerics.piecewise import through_table

_TOLERANCE = 1e-10
_TABLE_TOLERANCE = 1e-12
_TABLE_EDGES = np.sinh(0.6 * np.arange(-20, 21))  # in spreads from the centre
_DEPTHS = (42.0, 100.0, 250.0)  # mesh k has 1 / 2**k the step, and weights down to exp(-depth)
_MOST_COST = 10.0  # with slower formulas, a mesh that fails would waste too much
_LOG_NEGLIGIBLE = -400.0  # far below what any mesh resolves; exp is slow where it underflows

# The rule's error is the integrand's amplitude at one turn per step. What the nodes can show is
# the far larger amplitude at a little under half of that.
_PROBE_FREQUENCY = 0.9 * np.pi


class _Mesh(NamedTuple):
    laws: Batch
    weights: Array
    """Rows that give the average, the amplitude's two parts, and the share of the outer nodes."""
    doubtful_mass: float
    doubtful_density: float
    marks: Array
    kinks: Array


class EvenMeshes:
    """Ever finer and wider meshes for one hierarchy, each built when a point first needs it."""

    def __init__(self, model: Hierarchy) -> None:
        self._mesh = cache(partial(_mesh, model))

    def logs(self, kind: Kind, x: Array) -> Array:
        if not x.size or (mesh := self._mesh(0)) is None:
            return np.full(x.size, np.nan)
        directly = partial(self._from_level, 0, kind)
        if x.size < MANY_POINTS:
            return directly(x)
        if mesh.laws.has_atoms:
            return at_distinct(directly, x)
        logs = through_table(directly, x, mesh.marks, mesh.kinks, _TABLE_TOLERANCE)
        # The table declines where points are too few to pay for it, but also where no mesh holds.
        return filled(logs, partial(at_distinct, partial(self._if_few, kind)), x)

    def _if_few(self, kind: Kind, x: Array) -> Array:
        return self._from_level(0, kind, x) if x.size < 10 * MANY_POINTS else x * np.nan

    def _from_level(self, level: int, kind: Kind, x: Array) -> Array:
        if level == len(_DEPTHS) or (mesh := self._mesh(level)) is None:
            return np.full(x.size, np.nan)
        return filled(_checked_logs(mesh, kind, x), partial(self._from_level, level + 1, kind), x)


def _checked_logs(mesh: _Mesh, kind: Kind, x: Array) -> Array:
    sums = np.empty((len(mesh.weights), x.size))
    for block in blocks(x.size, 2**16 // len(mesh.laws)):
        if kind in ("pdf", "pmf"):
            terms = mesh.laws.evaluate(kind, x[None, block]).clip(_LOG_NEGLIGIBLE, np.inf)
            np.exp(terms, out=terms)
        else:
            terms = mesh.laws.evaluate(kind, x[None, block], log=False)
        sums[:, block] = mesh.weights @ terms
    total, cosine, sine, outer = sums
    doubt = mesh.doubtful_density if kind == "pdf" else mesh.doubtful_mass
    error = np.hypot(cosine, sine) + outer + doubt + np.exp(_LOG_NEGLIGIBLE)
    if kind != "pdf":
        total[total > 1 - 4 * EPS] = 1.0
    return np.where(error < _TOLERANCE * total, np.log(total), np.nan)


def _mesh(model: Hierarchy, level: int) -> _Mesh | None:
    if not (model.conditional.vectorised and (rule := _rule(model.mixing, level))):
        return None
    steps, latents, masses, left_out = rule
    laws = model.conditional.at(latents)
    if not (isinstance(laws, Batch) and laws.family.cost <= _MOST_COST and laws.valid().all()):
        return None
    outlines, peak = laws.outlines(), masses.argmax()
    edges = np.vstack([outlines.lower, outlines.upper, outlines.kinks.T])
    moved, spread = np.abs(outlines.centre[1:] - outlines.centre[:-1]), outlines.spread
    # The nodes can miss a conditional that moves by more than its width, or whose edges move.
    doubtful = ~(moved <= np.minimum(spread[1:], spread[:-1]))
    doubtful |= (edges[:, 1:] != edges[:, :-1]).any(axis=0)
    rough = rough_steps(model, steps[0], steps[-1], steps[1] - steps[0])
    doubtful[steps.searchsorted(rough) - 1] = True
    if (mass := (masses[1:] + masses[:-1])[doubtful]).sum() > 1e-6:
        return None
    density = (mass / np.maximum(moved, spread[1:])[doubtful]).sum() + left_out / spread[peak]

    turns = _PROBE_FREQUENCY * np.arange(masses.size)
    outer = np.zeros(masses.size)
    outer[[0, -1]] = 30.0 * 2**level  # each stands for the nodes beyond it too
    weights = masses * np.array([np.ones(masses.size), np.cos(turns), np.sin(turns), outer])
    marks, kinks = outlines.centre[peak] + spread[peak] * _TABLE_EDGES, edges[:, peak]
    return _Mesh(laws, weights, mass.sum() + left_out, density, marks, kinks[np.isfinite(kinks)])


def _rule(mixing: Distribution, level: int) -> tuple[Array, Array, Array, float] | None:
    """Each node's steps from the centre, its latent and its mass; and the mass left out."""
    outline, depth, step = mixing.outline, _DEPTHS[level], 0.5**level
    if (
        mixing.has_atoms
        or outline.kinks.size
        or outline.marks.size
        or mixing.point_cost > _MOST_COST
    ):
        return None
    reach = round(2.4 * depth / WIDEST_STEP)
    steps = np.arange(-reach, reach + step, step)
    latents, widths = stretched(outline, steps)
    masses = mixing._at("pdf", latents, log=False) * (widths * step)
    masses[~np.isfinite(masses)] = 0.0
    if not abs((total := masses.sum()) - 1) < 1e-12:
        return None
    first, last = np.flatnonzero(masses > np.exp(-depth))[[0, -1]]
    left_out = masses[:first].sum() + masses[last + 1 :].sum() + np.exp(-depth)
    kept = slice(first, last + 1)
    return steps[kept], latents[kept], masses[kept] / total, left_out
