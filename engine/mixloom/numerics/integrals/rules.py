"""Fixed quadrature rules, fitted to one weight function, that serve any smooth integrand.

`quadrature_rule` is a composite Gauss-Legendre rule in the log distance from each point where the
weight may misbehave (see `rays`). A panel is halved until the weight's last Legendre coefficients
on it are small; Gauss's error is about their square. There is no error estimate for a given
integrand, so it should be smoother than the weight. `gauss_rules` serves a discrete weight.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from mixloom.numerics.arrays import LOG_NEGLIGIBLE, Array, Function, log_sum
from mixloom.numerics.integrals.rays import Rays
from mixloom.numerics.integrals.refinement import between_edges, refined

_ORDER = 12  # exact to degree 23, so half of that is left for the integrand
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
# Lobatto's rule, whose nodes include a panel's edges.
_LAST_POLYNOMIAL = legendre.Legendre.basis(_ORDER - 1)
_CLOSED_NODES = np.concatenate([[-1.0], _LAST_POLYNOMIAL.deriv().roots(), [1.0]])
_CLOSED_WEIGHTS = 2 / (_ORDER * (_ORDER - 1) * _LAST_POLYNOMIAL(_CLOSED_NODES) ** 2)
_TO_LAST_TERMS = np.linalg.inv(legendre.legvander(_NODES, _ORDER - 1))[-2:].T
# In log(distance / scale): unit steps across the bulk, and longer ones where a power law holds.
_EDGES = np.concatenate([[-32, -24, -17, -12, -8, -5], np.arange(-3, 12), np.arange(12, 90, 4)])
_LAST_TERMS_LIMIT = 1e-9  # as a share of the total; its square is below rounding
_NARROWEST = 2e-4  # what is still rough on so short a panel is a jump or noise


class _Panels(NamedTuple):
    ray: Array
    left: Array
    right: Array
    t: Array
    """The nodes, in log distance."""
    logs: Array
    """The weight function at each, times the Jacobian."""


def quadrature_rule(
    log_f: Function, points: Array, scale: float, marks: Array, *, closed: bool = False
) -> tuple[Array, Array]:
    """Nodes, and the logarithms of weights, for integrals of exp(log_f) times a smooth function.

    `points`, `scale` and `marks` are as for `integrate`.
    A `closed` rule has nodes on the panels' edges too. It sees a jump beside one; Gauss's does not.
    """
    rays = Rays(lambda _, x: log_f(x.ravel()).reshape(x.shape), points[None], np.array([scale]))
    every = np.arange(rays.row.size)
    nearest = np.maximum(rays.nearest, rays.scale * np.exp(_EDGES[0]))
    furthest = np.minimum(rays.length, rays.scale * np.exp(_EDGES[-1]))
    start, end = rays.end(every, nearest, outer=False), rays.end(every, furthest, outer=True)
    rays.power = start.power

    def measure(ray: Array, left: Array, right: Array, nodes: Array = _NODES) -> _Panels:
        half = (right - left)[:, None] / 2
        t = (left + right)[:, None] / 2 + half * nodes
        logs = rays.integrand(ray, np.exp(t)).log_value + t + np.log(half)
        return _Panels(ray, left, right, t, logs)

    edges = np.hstack([rays.scale[:, None] * np.exp(_EDGES), rays.ahead(marks), furthest[:, None]])
    edges = np.log(np.sort(np.clip(edges, nearest[:, None], furthest[:, None]), axis=1))
    panels = refined(measure, _too_coarse, *between_edges(edges))
    if closed:
        panels = measure(panels.ray, panels.left, panels.right, _CLOSED_NODES)
    kept = panels.logs.max(axis=1) > _log_total(panels) + LOG_NEGLIGIBLE

    # What lies past either end of a ray becomes one node there.
    ray = np.concatenate([every, every[rays.unbounded], np.repeat(panels.ray[kept], _ORDER)])
    distance = np.concatenate([nearest, furthest[rays.unbounded], np.exp(panels.t[kept]).ravel()])
    inner = (panels.logs[kept] + np.log(_CLOSED_WEIGHTS if closed else _WEIGHTS)).ravel()
    logs = np.concatenate([start.log_mass, end.log_mass[rays.unbounded], inner])
    return rays.origin[ray] + rays.direction[ray] * distance, logs


def _log_total(panels: _Panels) -> float:
    return float(log_sum(np.fmax(panels.logs + np.log(_WEIGHTS), -np.inf).ravel()))


def _too_coarse(panels: _Panels) -> Array:
    last_terms = np.abs(np.exp(panels.logs - _log_total(panels)) @ _TO_LAST_TERMS).sum(axis=1)
    return np.asarray(
        (last_terms >= _LAST_TERMS_LIMIT) & (panels.right - panels.left >= _NARROWEST)
    )


def gauss_rules(
    groups: Array, x: Array, weights: Array, order: int, *, closed: bool = False
) -> tuple[Array, Array]:
    """For each group of weighted points, `order` points that average any polynomial of degree below
    2 * order just as it does: a row of nodes, and one of weights.

    The Jacobi matrix comes from Stieltjes's procedure, and the rule from its eigenvectors (Golub
    and Welsch, 1969). Groups count from 0, and each needs more than `order` distinct points.
    A `closed` rule is Lobatto's: it gives up two degrees to have nodes on the outermost points.
    """
    totals = np.bincount(groups, weights)
    shares, means = weights / totals[groups], np.bincount(groups, weights * x) / totals
    x = x - means[groups]
    jacobi = np.zeros((totals.size, order, order))
    previous, current = np.zeros(x.size), np.sqrt(shares)
    for k in range(order):
        jacobi[:, k, k] = np.bincount(groups, x * current**2)
        if k + 1 < order:
            following = (x - jacobi[groups, k, k]) * current - previous
            size = np.sqrt(np.bincount(groups, following**2))
            jacobi[:, k + 1, k] = size
            previous, current = size[groups] * current, np.nan_to_num(following / size[groups])
    if closed:
        ends = np.zeros((2, totals.size))
        np.minimum.at(ends[0], groups, x)
        np.maximum.at(ends[1], groups, x)
        _close(jacobi, ends)
    nodes, vectors = np.linalg.eigh(jacobi)
    return nodes + means[:, None], vectors[:, 0] ** 2 * totals[:, None]


def _close(jacobi: Array, ends: Array) -> None:
    """Change each matrix's last row, so that its two ends become eigenvalues (Golub, 1973)."""
    pivots = jacobi[:, 0, 0] - ends
    for k in range(1, jacobi.shape[1] - 1):
        pivots = jacobi[:, k, k] - ends - jacobi[:, k, k - 1] ** 2 / pivots
    squared = (ends[1] - ends[0]) / (1 / pivots[0] - 1 / pivots[1])
    rows = (pivots[0] > 0) & (pivots[1] < 0)  # in the others, an end is a node already
    jacobi[rows, -1, -1] = (ends[0] + squared / pivots[0])[rows]
    jacobi[rows, -1, -2] = np.sqrt(squared[rows])
