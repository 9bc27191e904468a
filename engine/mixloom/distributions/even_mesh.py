"""A quick route for a compound: one trapezoidal rule in its latent, shared by every point.

Stretched over the whole line, a smooth integrand dies away on both sides, and the rule converges
faster than any power. Each value is checked, and is NaN unless it passes.
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy

from mixloom.distributions.base import MANY_POINTS, Kind, Shape
from mixloom.distributions.batch import Batch
from mixloom.distributions.hierarchy import Hierarchy
from mixloom.numerics.arrays import EPS, Array, at_distinct, blocks, filled
from mixloom.numerics.piecewise import through_table

_TOLERANCE = 1e-10
_TABLE_TOLERANCE = 1e-12
_TABLE_EDGES = np.sinh(0.6 * np.arange(-20, 21))  # in spreads from the centre
_DEPTHS = (42.0, 100.0, 250.0)  # mesh k has 1 / 2**k the step, and weights down to exp(-depth)
_WIDEST_STEP = 1 / 7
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
        return filled(logs, directly, x) if np.isnan(logs).sum() < 10 * MANY_POINTS else logs

    def _from_level(self, level: int, kind: Kind, x: Array) -> Array:
        if level == len(_DEPTHS) or (mesh := self._mesh(level)) is None:
            return np.full(x.size, np.nan)
        return filled(_checked_logs(mesh, kind, x), partial(self._from_level, level + 1, kind), x)


def _checked_logs(mesh: _Mesh, kind: Kind, x: Array) -> Array:
    sums = np.empty((len(mesh.weights), x.size))
    for block in blocks(x.size, 2**15 // len(mesh.laws)):
        if kind in ("pdf", "pmf"):
            terms = np.exp(mesh.laws.evaluate(kind, x[None, block]).clip(_LOG_NEGLIGIBLE, np.inf))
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
    mixing, depth = model.mixing, _DEPTHS[level]
    shape = mixing._shape
    one_smooth_peak = not (mixing._has_atoms or shape.kinks.size or shape.marks.size)
    if not (one_smooth_peak and mixing._cost <= _MOST_COST and model.conditional.vectorised):
        return None
    reach = round(2.4 * depth / _WIDEST_STEP)
    latents, widths = _stretched(shape, np.arange(-reach, reach + 1.0 / 2**level, 1.0 / 2**level))
    masses = mixing._at("pdf", latents, log=False) * (widths / 2**level)
    masses[~np.isfinite(masses)] = 0.0
    if not abs(masses.sum() - 1) < 1e-12:
        return None
    first, last = np.flatnonzero(masses > np.exp(-depth))[[0, -1]]
    left_out = masses[:first].sum() + masses[last + 1 :].sum() + np.exp(-depth)
    latents, masses = latents[first : last + 1], masses[first : last + 1] / masses.sum()
    laws = model.conditional.at(latents)
    if not (isinstance(laws, Batch) and laws.family.cost <= _MOST_COST and laws.valid().all()):
        return None

    # Where the conditional moves by more than its width in one step, the nodes can miss it.
    lower, upper, centre, spread, kinks = laws.shapes()
    edges = np.vstack([lower, upper, kinks.T])
    moved = np.abs(centre[1:] - centre[:-1])
    abrupt = ~(moved <= np.minimum(spread[1:], spread[:-1]))
    abrupt |= (edges[:, 1:] != edges[:, :-1]).any(axis=0)
    missed = (masses[1:] + masses[:-1])[abrupt]
    if missed.sum() > 1e-3:
        return None
    peak = masses.argmax()
    density = (missed / np.maximum(moved, spread[1:])[abrupt]).sum() + left_out / spread[peak]

    turns = _PROBE_FREQUENCY * np.arange(masses.size)
    outer = np.zeros(masses.size)
    outer[[0, -1]] = 30.0 * 2**level  # each stands for the nodes beyond it too
    weights = masses * np.array([np.ones(masses.size), np.cos(turns), np.sin(turns), outer])
    marks, fixed = centre[peak] + spread[peak] * _TABLE_EDGES, edges[:, peak]
    return _Mesh(laws, weights, missed.sum() + left_out, density, marks, fixed[np.isfinite(fixed)])


def _stretched(shape: Shape, steps: Array) -> tuple[Array, Array]:
    """The latent after each number of steps from its centre, and how far one step moves it."""
    below, above = shape.centre - shape.lower, shape.upper - shape.centre
    room = 1 / (1 / np.float64(below) + 1 / np.float64(above))
    if np.isinf(room):
        t = steps * _WIDEST_STEP / 2
        unit = 2 * shape.spread
        return shape.centre + unit * np.sinh(t), unit * np.cosh(t) * _WIDEST_STEP / 2
    step = min(shape.spread / room / 4, _WIDEST_STEP)
    t = steps * step
    if np.isinf(below + above):
        end, side = (shape.lower, 1) if np.isfinite(below) else (shape.upper, -1)
        distance = room * np.exp(t)
        return end + side * distance, distance * step
    log_odds = t + np.log(below / above)
    passed, ahead = scipy.special.expit(log_odds), scipy.special.expit(-log_odds)
    return shape.lower + (below + above) * passed, (below + above) * passed * ahead * step
