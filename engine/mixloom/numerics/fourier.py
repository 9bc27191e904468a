"""Fourier integrals that cost the same at any frequency, after Filon (1928).

The function is expanded in Legendre polynomials on adaptive panels, and each polynomial is
transformed exactly (see `waves`).
The only error is that of the expansions, so it is the same at every
frequency. It is estimated by their last coefficients.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from mixloom.numerics.arrays import HUGE, Array, blocks
from mixloom.numerics.estimates import Estimate, as_estimate
from mixloom.numerics.missing import height_beside, log_unseen
from mixloom.numerics.rays import Rays
from mixloom.numerics.refinement import between_edges, refined
from mixloom.numerics.waves import ORDER, Waves
from mixloom.numerics.work import CALL, charge

_NODES, _WEIGHTS = legendre.leggauss(ORDER)
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, ORDER - 1)).T
_ENDS = np.array([-1.0, 1.0]) * (1 - 2.0**-40)  # just inside: a jump may lie on the end itself
_SAMPLES, _TO_ENDS = np.insert(_ENDS, 1, _NODES), legendre.legvander(_ENDS, ORDER - 1).T

_NEGLIGIBLE = 1e-17  # below the rounding of an integral that is about 1
_LEAST_POWER = 1e-3  # a smaller exponent at a break point is the slope of a smooth function
_DOUBLINGS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512)  # how far out to look for mass
_MOST_ROUNDS = 1100  # enough halvings to cross the whole range of floats
_CELL_WORK = 12  # for one panel at one frequency
_CELLS_AT_ONCE = 2**14  # panels times frequencies: few enough to stay in the processor's cache


class _Panels(NamedTuple):
    ray: Array
    left: Array
    right: Array
    series: Array
    error: Array
    inherited: Array
    fits: Array
    gap: Array
    rim: Array


class FourierIntegral:
    """t -> the integral of exp(log_f(x) + i t x), for a function whose modulus integrates to ~1.

    `points`, `scale` and `marks` are as for `integrate`. A panel fits once its error is
    below `floor`, or `noise` times its size. `error` is absolute, for every t.
    """

    def __init__(
        self,
        log_f: Callable[[Array], Array | Estimate],
        points: Array,
        scale: float,
        marks: Array,
        *,
        noise: float = 1e-14,
        floor: float = _NEGLIGIBLE,
        most_panels: int = 20_000,
    ) -> None:
        rays = Rays(
            lambda _, x: as_estimate(log_f(x.ravel())).reshape(x.shape),
            np.sort(points)[None],
            np.array([scale]),
        )
        expansion = _Expansion(rays, noise, floor, most_panels)
        edges, left_out = _first_edges(rays, marks)
        panels = refined(
            expansion.measure, expansion.too_coarse, *between_edges(edges), _MOST_ROUNDS
        )
        # In a panel that fits, the last coefficients are rounding noise, which adds in squares.
        noise_error = np.linalg.norm(panels.error[panels.fits]) / 8
        own_error = panels.error[~panels.fits].sum() + noise_error
        unseen = log_unseen(panels.ray, panels.gap, panels.rim, rays.row, np.zeros(1))
        self.inherited_error = float(panels.inherited.sum() + np.exp(unseen[0]))
        self.error = float(left_out + own_error) + self.inherited_error
        charge(CALL)
        matters = np.abs(panels.series).max(axis=1) > _NEGLIGIBLE / 100
        ray, left, right, series = (column[matters] for column in panels[:4])
        self._waves = Waves(series)
        self._middle = rays.origin[ray] + rays.direction[ray] * ((left + right) / 2)
        self._half = rays.direction[ray] * ((right - left) / 2)

    def __len__(self) -> int:
        return len(self._half)

    def __call__(self, t: Array) -> Array:
        charge(10 * CALL + _CELL_WORK * t.size * len(self))
        result = np.empty(t.size, complex)
        for block in blocks(t.size, _CELLS_AT_ONCE // max(self._half.size, 1)):
            frequency = self._half[:, None] * t[block]
            phase = np.exp(1j * self._middle[:, None] * t[block])
            result[block] = (self._waves(frequency) * phase).sum(axis=0)
        return result


class _Expansion:
    """Legendre series on panels along the rays, in plain distance."""

    def __init__(self, rays: Rays, noise: float, floor: float, most_panels: int) -> None:
        self._rays, self._noise, self._floor, self._most_panels = rays, noise, floor, most_panels
        self._nearest = np.maximum(rays.scale * _NEGLIGIBLE, rays.nearest)
        self._start = rays.end(np.arange(rays.row.size), self._nearest, outer=False)
        rays.power = np.where(np.abs(self._start.power) > _LEAST_POWER, self._start.power, 0.0)
        self._last_round = 0  # the panels measured in it

    def measure(self, ray: Array, left: Array, right: Array) -> _Panels:
        self._last_round = ray.size
        charge(8 * CALL + 4 * ray.size * ORDER)
        middle, half = (left + right)[:, None] / 2, (right - left)[:, None] / 2
        distances = middle + half * _SAMPLES
        too_near = distances[:, 0] < self._nearest[ray]  # to the origin, which may be a pole
        distances[too_near, 0] = distances[too_near, 1]
        sampled = self._rays.integrand(ray, distances)
        logs, errors = (np.broadcast_to(each, distances.shape)[:, 1:-1] for each in sampled)
        values = np.exp(logs)
        known = np.isfinite(values)
        values[~known] = 0.0
        series = values @ _TO_SERIES * half
        # A jump may lie between the outermost node and the panel's end.
        at_ends = np.exp(sampled.log_value[:, [0, -1]]) * half - series @ _TO_ENDS
        at_ends[too_near, 0] = 0.0
        unseen = np.nan_to_num(np.abs(at_ends), posinf=0.0).sum(axis=1) * (1 - _NODES[-1])
        error = np.abs(series[:, -3:]).sum(axis=1) + unseen
        fits = error < self._floor + self._noise * np.abs(series).max(axis=1)
        inherited = (np.abs(values) * np.fmin(errors, 1) * half) @ _WEIGHTS
        gap = (~known * half) @ _WEIGHTS
        rim = height_beside(~known, np.where(known, logs.real, np.nan))
        # What lies too near a pole for floats to resolve is a known power law.
        core = ~fits & (left == 0) & (right <= 2 * self._nearest[ray])
        growth = (self._start.power[ray] + 1) * np.log(right / self._nearest[ray])
        series[core], error[core], inherited[core], gap[core] = 0.0, 0.0, 0.0, 0.0
        series[core, 0] = np.exp(self._start.log_mass[ray] + growth)[core] / 2
        return _Panels(ray, left, right, series, error, inherited, fits | core, gap, rim)

    def too_coarse(self, panels: _Panels) -> Array:
        divisible = panels.right - panels.left >= self._nearest[panels.ray] / 2
        return np.asarray(~panels.fits & divisible & (self._last_round <= self._most_panels))


def _first_edges(rays: Rays, marks: Array) -> tuple[Array, float]:
    """Edges that double in distance for as long as there is mass; and the mass left beyond them."""
    every, ahead = np.arange(rays.row.size), rays.ahead(marks)
    reach = np.where(rays.unbounded, rays.scale, rays.length)
    beyond = np.where(rays.unbounded, np.inf, 0.0)
    for doublings in _DOUBLINGS:
        if not (going := every[~(beyond < _NEGLIGIBLE)]).size:
            break
        furthest_mark = ahead[going].max(axis=1, initial=0.0)
        reach[going] = np.minimum((rays.scale[going] + furthest_mark) * 2.0**doublings, HUGE)
        beyond[going] = np.exp(rays.end(going, reach[going], outer=True).log_mass.real)
    doubled = rays.scale[:, None] * 2.0 ** np.arange(np.log2(reach / rays.scale).max() + 1)
    edges = np.hstack([np.zeros((every.size, 1)), doubled, ahead, reach[:, None]])
    return np.sort(np.clip(edges, 0.0, reach[:, None]), axis=1), float(beyond.sum())
