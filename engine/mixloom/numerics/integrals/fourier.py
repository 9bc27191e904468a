"""Fourier integrals that cost the same at any frequency, after Filon (1928).

The function is expanded in Legendre polynomials on adaptive panels, and each polynomial is
transformed exactly (see `waves`). The only error is that of the expansions, so it is the same at
every frequency. It is estimated by their last coefficients. The panels lie along *rays*, which
start at the points where the function may misbehave and run half way to the next.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from mixloom.numerics.arrays import HUGE, Array, blocks
from mixloom.numerics.estimates import Estimate, as_estimate
from mixloom.numerics.integrals.missing import height_beside, log_unseen
from mixloom.numerics.integrals.quadrature import integrate
from mixloom.numerics.integrals.rays import Rays
from mixloom.numerics.integrals.refinement import between_edges, refined
from mixloom.numerics.integrals.waves import ORDER, POWERS, TAYLOR, Waves
from mixloom.numerics.work import CALL, charge

_NODES, _WEIGHTS = legendre.leggauss(ORDER)
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, ORDER - 1)).T
_TO_MASSES = _TO_SERIES.T / (np.arange(ORDER)[:, None] + 0.5)  # on the nodes, with equal moments
_ENDS = np.array([-1.0, 1.0]) * (1 - 2.0**-40)  # just inside: a jump may lie on the end itself
_SAMPLES = np.insert(_ENDS, 1, _NODES)
_TO_ENDS = legendre.legvander(_ENDS, ORDER - 1).T

_NEGLIGIBLE = 1e-17  # below the rounding of an integral that is about 1
_PLATEAU = 6  # the last so many coefficients are compared with as many before them
_LEVEL = 2.0  # if they have not fallen by this factor, they are noise
_MOST_NOISE = 1e-10  # as a share of the largest: a higher plateau is a feature
_LEAST_POWER = 1e-3  # a smaller exponent at a break point is the slope of a smooth function
# How far out to look for mass. A tail that has come so far is slow, so several are tried at once.
_DOUBLINGS = ((2, 3), (4, 6), (8, 12, 16, 24, 32), (48, 64), (128,), (256,), (512,))
_MOST_ROUNDS = 1100  # enough halvings to cross the whole range of floats
_ROUNDS_BEFORE_GRADING = 3  # by then, the trouble beside a break point is likely to lie on it
_GRADES = 2.0 ** np.arange(-7, 0)  # a round's overhead is that of dozens of panels
_CELL_WORK = 7  # for one panel at one frequency
_FEW = 32  # frequencies, for which the moments would cost more than they save
_CELLS_AT_ONCE = 2**14  # panels times frequencies: few enough to stay in the processor's cache


class _Panels(NamedTuple):
    ray: Array
    left: Array
    right: Array
    series: Array  # Legendre coefficients, times half the width
    error: Array
    inherited: Array  # the integral of the function's own errors
    fits: Array
    is_point: Array  # whether it is so near a pole that it counts as one mass
    gap: Array  # the width over which the function has no value
    rim: Array  # its largest logarithm beside that gap


class FourierIntegral:
    """t -> the integral of exp(log_f(x) + i t x), for a function whose modulus integrates to ~1.

    `points`, `scale` and `marks` are as for `integrate`. A panel fits once its error is
    below `floor`, or `noise` times its size. A mass below `least` is left out.
    `error` is absolute, for every t.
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
        least: float = _NEGLIGIBLE,
    ) -> None:
        rays = Rays(
            lambda _, x: as_estimate(log_f(x.ravel())).reshape(x.shape),
            np.sort(points)[None],
            np.array([scale]),
        )
        expansion = _Expansion(rays, noise, floor, most_panels)
        edges, left_out = _first_edges(rays, marks, least)
        panels = refined(
            expansion.measure, expansion.too_coarse, *between_edges(edges), _MOST_ROUNDS
        )
        # In a panel that fits, the last coefficients are rounding noise, which adds in squares.
        noise_error = np.linalg.norm(panels.error[panels.fits]) / 8
        unresolved = panels.error[~panels.fits].sum()
        unseen = log_unseen(panels.ray, panels.gap, panels.rim, rays.row, np.zeros(1))
        self.error_of_density = float(panels.inherited.sum() + np.exp(unseen[0]) + unresolved)
        """The part of `error` that is no mere noise."""
        self.flaw = self.error_of_density  # its name in 0.3
        self.error = float(left_out + noise_error) + self.error_of_density
        charge(CALL)
        matters = np.abs(panels.series).max(axis=1) > least / 100
        ray, series = panels.ray[matters], panels.series[matters]
        left, right = panels.left[matters], panels.right[matters]
        middle = rays.origin[ray] + rays.direction[ray] * ((left + right) / 2)
        half = rays.direction[ray] * ((right - left) / 2)
        reach = np.abs(middle) + np.abs(half)
        order = np.argsort(reach)
        self._middle, self._half, self._reach = middle[order], half[order], reach[order]
        self._waves = Waves(series[order])
        self._nodes = self._middle[:, None] + self._half[:, None] * _NODES
        self._masses = series[order] @ _TO_MASSES

    def __len__(self) -> int:
        return len(self._half)

    def __call__(self, t: Array) -> Array:
        charge(10 * CALL + _CELL_WORK * t.size * len(self))
        return self._total(t, less_at_zero=False)

    def change(self, t: Array) -> Array:
        """The integral less its value at 0, with all its digits however small t is."""
        charge(10 * CALL + 1.5 * _CELL_WORK * t.size * len(self))
        return self._total(t, less_at_zero=True)

    def _total(self, t: Array, *, less_at_zero: bool) -> Array:
        """The sum over the panels, which are in order of how far they reach from 0."""
        result = np.empty(t.size, complex)
        for block in blocks(t.size, _CELLS_AT_ONCE // max(len(self), 1)):
            frequencies = t[block]
            fastest = np.abs(frequencies).max()
            near = (
                int(np.count_nonzero(self._reach * fastest < 1)) if frequencies.size > _FEW else 0
            )
            rows = np.arange(near, len(self))
            cells = self._waves(
                rows.repeat(frequencies.size),
                np.outer(self._half[near:], frequencies).ravel(),
                less_at_zero=less_at_zero,
            ).reshape(rows.size, frequencies.size)
            angle = 1j * np.outer(self._middle[near:], frequencies)
            if less_at_zero:
                cells += np.expm1(angle) * (cells + self._waves.at_zero[near:, None])
            else:
                cells *= np.exp(angle)
            result[block] = cells.sum(axis=0)
            if near:
                result[block] += self._by_moments(near, frequencies, less_at_zero)
        return result

    def _by_moments(self, panels: int, t: Array, less_at_zero: bool) -> Array:
        """The first panels, over which no wave turns by a radian, are one Taylor series."""
        reach = self._reach[panels - 1]
        powers = np.vander(self._nodes[:panels].ravel() / reach, POWERS.size, increasing=True)
        series = TAYLOR * (self._masses[:panels].ravel() @ powers)
        if less_at_zero:
            series[0] = 0.0
        return np.asarray(np.polyval(series[::-1], t * reach))


class _Expansion:
    """Legendre series on panels along the rays, in plain distance."""

    def __init__(self, rays: Rays, noise: float, floor: float, most_panels: int) -> None:
        self._rays, self._noise, self._floor, self._most_panels = rays, noise, floor, most_panels
        self._nearest = np.maximum(rays.scale * _NEGLIGIBLE, rays.nearest)
        self._start = rays.end(np.arange(rays.row.size), self._nearest, outer=False)
        rays.power = np.where(np.abs(self._start.power) > _LEAST_POWER, self._start.power, 0.0)
        self._rounds = 0
        self._newest_panels = 0

    def measure(self, ray: Array, left: Array, right: Array) -> _Panels:
        """Each panel's series, with its errors and whether it fits."""
        if self._rounds >= _ROUNDS_BEFORE_GRADING and not left.all():
            ray, left, right = self._graded(ray, left, right)
        self._rounds += 1
        self._newest_panels = ray.size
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
        sizes = np.abs(series)
        fits = error < self._floor + self._noise * sizes.max(axis=1)
        # Small coefficients that have stopped falling are the function's own noise.
        last = sizes[:, -_PLATEAU:].sum(axis=1)
        before = sizes[:, -2 * _PLATEAU : -_PLATEAU].sum(axis=1)
        fits |= (last * _LEVEL > before) & (error < _MOST_NOISE * sizes.max(axis=1))
        inherited = (np.abs(values) * np.fmin(errors, 1) * half) @ _WEIGHTS
        gap = (~known * half) @ _WEIGHTS
        rim = height_beside(~known, np.where(known, logs.real, np.nan))
        # What lies too near a pole to matter to any wave's phase is one mass.
        is_point = ~fits & (left == 0) & (right <= 2 * self._nearest[ray])
        is_point &= self._start.log_mass[ray].real < np.inf
        if is_point.any():
            series[is_point], inherited[is_point], gap[is_point] = 0.0, 0.0, 0.0
            mass, error[is_point] = self._beside_origin(ray[is_point], right[is_point])
            series[is_point, 0] = mass / 2
        return _Panels(ray, left, right, series, error, inherited, fits, is_point, gap, rim)

    def _graded(self, ray: Array, left: Array, right: Array) -> tuple[Array, Array, Array]:
        """Each panel that touches its origin is halved towards it several times at once."""
        inner = right[:, None] * _GRADES
        is_edge = (left == 0)[:, None] & (inner > self._nearest[ray, None])
        row, left, right = between_edges(
            np.column_stack([left, np.where(is_edge, inner, left[:, None]), right])
        )
        return ray[row], left, right

    def _beside_origin(self, ray: Array, distance: Array) -> tuple[Array, Array]:
        """The mass within a distance, and its absolute error. Floats resolve it only beside 0."""
        growth = (self._start.power[ray] + 1) * np.log(distance / self._nearest[ray])
        mass = np.exp(self._start.log_mass[ray] + growth)
        error = np.exp(self._start.log_error[ray] + growth)
        if (rows := np.flatnonzero((self._rays.origin[ray] == 0) & (error > _NEGLIGIBLE))).size:
            integral = integrate(
                lambda among, x: self._rays.sampled(ray[rows[among]], x),
                np.column_stack([np.zeros(rows.size), distance[rows]]),
                distance[rows],
                rtol=self._noise,
            )
            mass[rows] = np.exp(integral.log_value)
            error[rows] = np.abs(mass[rows]) * integral.error
        return mass, error

    def too_coarse(self, panels: _Panels) -> Array:
        divisible = panels.right - panels.left >= self._nearest[panels.ray] / 2
        is_affordable = self._newest_panels <= self._most_panels
        return np.asarray(~(panels.fits | panels.is_point) & divisible & is_affordable)


def _first_edges(rays: Rays, marks: Array, least: float) -> tuple[Array, float]:
    """Edges that double in distance for as long as there is mass; and the mass left beyond them."""
    every, ahead = np.arange(rays.row.size), rays.ahead(marks)
    reach = np.where(rays.unbounded, rays.scale, rays.length)
    beyond = np.where(rays.unbounded, np.inf, 0.0)
    for doublings in _DOUBLINGS:
        if not (going := every[~(beyond < least)]).size:
            break
        furthest = rays.scale[going] + ahead[going].max(axis=1, initial=0.0)
        trials = np.minimum(np.outer(furthest, 2.0 ** np.array(doublings)), HUGE)
        ends = rays.end(going.repeat(len(doublings)), trials.ravel(), outer=True)
        masses = np.exp(ends.log_mass.real).reshape(trials.shape)
        is_enough = masses < least
        first_enough = np.where(is_enough.any(axis=1), is_enough.argmax(axis=1), -1)
        chosen = np.arange(going.size), first_enough
        reach[going], beyond[going] = trials[chosen], masses[chosen]
    doubled = rays.scale[:, None] * 2.0 ** np.arange(np.log2(reach / rays.scale).max() + 1)
    edges = np.hstack([np.zeros((every.size, 1)), doubled, ahead, reach[:, None]])
    return np.sort(np.clip(edges, 0.0, reach[:, None]), axis=1), float(beyond.sum())
