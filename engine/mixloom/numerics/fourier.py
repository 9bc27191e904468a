"""Fourier integrals that cost the same at any frequency (Filon's idea).

The function is expanded in Legendre polynomials on adaptive panels, and each polynomial is
transformed exactly: the integral of P_k(u) exp(i w u) over [-1, 1] is 2 i^k j_k(w).
"""

import numpy as np
from numpy.polynomial import legendre

from mixloom.numerics.arrays import Array, Function, blocks
from mixloom.numerics.rays import Rays

_ORDER = 24
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, _ORDER - 1)).T
# Below this frequency the recurrence for j_k is unstable, and a finer Gauss rule is exact.
_SLOW = 20.0
_FINE_NODES, _FINE_WEIGHTS = legendre.leggauss(40)
_TO_FINE = legendre.legvander(_FINE_NODES, _ORDER - 1).T * _FINE_WEIGHTS
_NEGLIGIBLE = 1e-17


class FourierIntegral:
    """t -> the integral of exp(log_f(x) + i t x), for a function whose modulus integrates to ~1.

    `points`, `scale` and `marks` are as for `integrate`. A panel fits once its error is
    below `floor`, or `noise` times its size. `error` is absolute, for every t.
    """

    def __init__(
        self,
        log_f: Function,
        points: Array,
        scale: float,
        marks: Array,
        *,
        noise: float = 1e-14,
        floor: float = _NEGLIGIBLE,
        most_panels: int = 20_000,
    ) -> None:
        rays = Rays(
            lambda _, x: log_f(x.ravel()).reshape(x.shape), np.sort(points)[None], np.array([scale])
        )
        every = np.arange(rays.row.size)
        nearest = np.maximum(rays.scale * 1e-17, rays.nearest)
        start = rays.end(every, nearest, outer=False)
        rays.power = np.where(np.abs(start.power) > 1e-3, start.power, 0.0)
        which, left, right, self.error = _first_panels(rays, marks)
        kept: list[tuple[Array, ...]] = []
        while which.size:
            middle, half = (left + right) / 2, (right - left) / 2
            values = np.exp(rays.log_f(which, middle[:, None] + half[:, None] * _NODES))
            series = np.nan_to_num(values, posinf=0.0) @ _TO_SERIES * half[:, None]
            error = np.abs(series[:, -3:]).sum(axis=1)
            fits = error < floor + noise * np.abs(series).max(axis=1)
            # What lies too near a pole for floats to resolve is a known power law.
            core = ~fits & (left == 0) & (right <= 2 * nearest[which])
            growth = (start.power[which] + 1) * np.log(right / nearest[which])
            series[core] = 0.0
            series[core, 0] = np.exp(start.log_mass[which] + growth)[core] / 2
            done = fits | core | (half < nearest[which] / 4) | (which.size > most_panels)
            self.error += float(error[done & ~fits & ~core].sum() + np.linalg.norm(error[fits]) / 8)
            kept.append((which[done], middle[done], half[done], series[done]))
            which = np.tile(which[~done], 2)
            left, right = (
                np.append(left[~done], middle[~done]),
                np.append(middle[~done], right[~done]),
            )
        which, middle, half, series = map(np.concatenate, zip(*kept, strict=True))
        matters = np.abs(series).max(axis=1) > _NEGLIGIBLE / 100
        self._middle = (rays.origin[which] + rays.direction[which] * middle)[matters]
        self._half = (rays.direction[which] * half)[matters]
        self._series = series[matters]

    def __len__(self) -> int:
        return len(self._half)

    def __call__(self, t: Array) -> Array:
        result = np.empty(t.size, complex)
        for block in blocks(t.size, 2**15 // max(self._half.size, 1)):
            frequency = self._half[:, None] * t[block]
            phase = np.exp(1j * self._middle[:, None] * t[block])
            result[block] = (_transform(self._series, frequency) * phase).sum(axis=0)
        return result


def _first_panels(rays: Rays, marks: Array) -> tuple[Array, Array, Array, float]:
    """Panels that double in width for as long as there is mass; and the mass left beyond them."""
    every = np.arange(rays.row.size)
    reach = np.where(rays.unbounded, rays.scale, rays.length)
    beyond = np.where(rays.unbounded, np.inf, 0.0)
    for doublings in (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512):
        going = every[~(beyond < _NEGLIGIBLE)]
        if not going.size:
            break
        furthest = ((marks - rays.origin[going, None]) * rays.direction[going, None]).max(
            axis=1, initial=0.0
        )
        reach[going] = np.minimum((rays.scale[going] + furthest) * 2.0**doublings, 1e300)
        beyond[going] = np.exp(rays.end(going, reach[going], outer=True).log_mass.real)
    ladder = rays.scale[:, None] * 2.0 ** np.arange(np.log2(reach / rays.scale).max() + 1)
    ahead = (marks - rays.origin[:, None]) * rays.direction[:, None]
    edges = np.hstack([np.zeros((every.size, 1)), ladder, ahead, reach[:, None]])
    edges = np.sort(np.clip(edges, 0.0, reach[:, None]), axis=1)
    which, panel = np.nonzero(np.diff(edges, axis=1) > 0)
    return which, edges[which, panel], edges[which, panel + 1], float(beyond.sum())


def _transform(series: Array, frequency: Array) -> Array:
    """The integral over [-1, 1] of each row's series times exp(i * frequency * u)."""
    result = np.empty(frequency.shape, complex)
    slow = np.abs(frequency) < _SLOW
    panel = np.nonzero(slow)[0]
    fine = series @ _TO_FINE
    upper, lower = fine[:, 20:], fine[:, 19::-1]
    angle = frequency[slow][:, None] * _FINE_NODES[20:]
    result[slow] = np.einsum("ij,ij->i", (upper + lower)[panel], np.cos(angle))
    result[slow] += 1j * np.einsum("ij,ij->i", (upper - lower)[panel], np.sin(angle))

    panel, w = np.nonzero(~slow)[0], frequency[~slow]
    previous, bessel = np.cos(w) / w, np.sin(w) / w
    even_and_odd = np.zeros((2, w.size), series.dtype)
    for k, coefficients in enumerate(series.T):
        even_and_odd[k % 2] += (-1) ** (k // 2) * coefficients[panel] * bessel
        previous, bessel = bessel, (2 * k + 1) / w * bessel - previous
    result[~slow] = 2 * (even_and_odd[0] + 1j * even_and_odd[1])
    return result
