"""A fixed quadrature rule, fitted to one weight function."""

import numpy as np
from numpy.polynomial import legendre

from mixloom.numerics.arrays import Array, Function, log_sum
from mixloom.numerics.rays import Rays

_NODES, _WEIGHTS = legendre.leggauss(12)
_TO_LAST_TERMS = np.linalg.inv(legendre.legvander(_NODES, 11))[-2:].T
_EDGES = np.concatenate([[-32, -24, -17, -12, -8, -5], np.arange(-3, 12), np.arange(12, 90, 4)])


def quadrature_rule(
    log_f: Function, points: Array, scale: float, marks: Array
) -> tuple[Array, Array]:
    """Nodes, and the logarithms of weights, for integrals of exp(log_f) times a smooth function."""
    rays = Rays(lambda _, x: log_f(x.ravel()).reshape(x.shape), points[None], np.array([scale]))
    every = np.arange(rays.row.size)
    nearest = np.maximum(rays.nearest, rays.scale * np.exp(_EDGES[0]))
    furthest = np.minimum(rays.length, rays.scale * np.exp(_EDGES[-1]))
    start, end = rays.end(every, nearest, outer=False), rays.end(every, furthest, outer=True)
    rays.power = start.power
    # What lies past either end of a ray becomes one node there.
    which, distance = [every, every[rays.unbounded]], [nearest, furthest[rays.unbounded]]
    logs = [start.log_mass, end.log_mass[rays.unbounded]]

    ahead = (marks - rays.origin[:, None]) * rays.direction[:, None]
    edges = np.hstack([rays.scale[:, None] * np.exp(_EDGES), ahead, furthest[:, None]])
    edges = np.log(np.sort(np.clip(edges, nearest[:, None], furthest[:, None]), axis=1))
    ray, panel = np.nonzero(np.diff(edges, axis=1) > 0)
    middle, half = (edges[ray, panel + 1] + edges[ray, panel]) / 2, np.diff(edges)[ray, panel] / 2
    total = -np.inf
    while ray.size:
        t = middle[:, None] + half[:, None] * _NODES
        values = rays.log_f(ray, np.exp(t)) + t + np.log(half)[:, None]
        total = max(total, float(log_sum((values + np.log(_WEIGHTS)).ravel())))
        # The last terms of the interpolant; Gauss's error is about their square.
        done = (np.abs(np.exp(values - total) @ _TO_LAST_TERMS).sum(axis=1) < 1e-9) | (half < 1e-4)
        kept = done & (values.max(axis=1) > total - 45)
        which.append(np.repeat(ray[kept], _NODES.size))
        distance.append(np.exp(t[kept]).ravel())
        logs.append((values[kept] + np.log(_WEIGHTS)).ravel())
        ray, middle, half = ray[~done], middle[~done], half[~done] / 2
        ray, middle = np.tile(ray, 2), np.append(middle - half, middle + half)
        half = np.tile(half, 2)
    ray = np.concatenate(which)
    return rays.origin[ray] + rays.direction[ray] * np.concatenate(distance), np.concatenate(logs)
