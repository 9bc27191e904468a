"""An interval cut into rays, each of which starts at a point where the integrand may misbehave.

Along a ray, the natural coordinate is the logarithm of the distance from its origin. There a
pole, a kink, a narrow peak and a heavy tail are all smooth, and a power law is a straight line.
"""

from typing import NamedTuple

import numpy as np

from mixloom.numerics.arrays import LOG_UNDERFLOW, Array, RowFunction

_NEAREST = 2.0**-46  # relative to the origin: any nearer, and floats cannot tell the distance
_TINY, HUGE = 1e-300, 1e300
_STRIDES = np.array([1.0, 4.0, 16.0])


class End(NamedTuple):
    """What lies past the last point reached, if the integrand goes on as a power law."""

    log_mass: Array
    log_error: Array
    power: Array
    rising: Array
    usable: Array


class Rays:
    """The rays between each row of sorted `points`. Two neighbours meet half way."""

    def __init__(
        self, log_f: RowFunction, points: Array, scale: Array, starts: Array | None = None
    ) -> None:
        left, right = points[:, :-1], points[:, 1:]
        span = right - left
        length = np.where(np.isinf(span), HUGE, span / 2)
        origin = np.stack([left, right])
        wanted = True if starts is None else np.stack([starts[:, :-1], starts[:, 1:]])
        side, self.row, segment = np.nonzero(np.isfinite(origin) & (span > 0) & wanted)
        self.origin = origin[side, self.row, segment]
        self.direction = 1.0 - 2.0 * side
        self.length = length[self.row, segment]
        self.unbounded = self.length == HUGE
        self.scale = np.minimum(scale[self.row], self.length)
        self.nearest = np.minimum(np.maximum(np.abs(self.origin) * _NEAREST, _TINY), self.length)
        self.power = np.zeros(self.row.size)
        self._log_f = log_f

    def log_f(self, rays: Array, distance: Array) -> Array:
        """The integrand, corrected for rounding in origin + distance, which a pole magnifies."""
        logs, reached = self._sample(rays, distance)
        if self.power[rays].any():
            logs = logs + self.power[rays, None] * np.log(distance / reached)
        return logs

    def end(self, rays: Array, distance: Array, *, outer: bool) -> End:
        """Extrapolate from `distance` to the ray's origin, or to infinity if `outer`."""
        wanted = distance[:, None] * (1 / _STRIDES if outer else _STRIDES)
        logs, reached = self._sample(rays, np.minimum(wanted, self.length[rays, None]))
        slopes = np.diff(logs.real, axis=1) / np.diff(np.log(reached), axis=1)
        cramped = wanted[:, -1] > self.length[rays]
        slopes = np.where(cramped[:, None] | np.isnan(slopes), 0.0, slopes)
        power = slopes[:, 0]
        decay = -(power + 1) if outer else power + 1
        rounding = np.where(np.isfinite(power), power * np.log(distance / reached[:, 0]), 0.0)
        last = logs[:, 0] + rounding + np.log(distance)
        doubt = np.abs(slopes[:, 1] - power) / np.abs(decay)
        mass = last - np.log(decay)
        error = mass.real + np.log(np.minimum(doubt, 1.0))
        rising = ~(decay > 1e-7)
        # A vanishing value on a steep slope is no pole, but may lead up to a peak out of reach.
        steep = rising & (last.real < LOG_UNDERFLOW)
        mass = np.where(steep, last, np.where(rising, np.inf, mass))
        climb = np.where(np.abs(power) < -1e-10 * last.real, 0.0, 2 * np.abs(power))
        error = np.where(steep, last.real + climb, np.where(rising, -np.inf, error))
        empty = ~(logs[:, 0].real > -np.inf)
        return End(
            np.where(empty, -np.inf, mass),
            np.where(empty, -np.inf, error),
            np.where(np.abs(power) < 50, power, 0.0),
            rising & ~empty,
            np.asarray((logs.real < np.inf).all(axis=1)),
        )

    def _sample(self, rays: Array, distance: Array) -> tuple[Array, Array]:
        origin = self.origin[rays, None]
        x = origin + self.direction[rays, None] * distance
        return self._log_f(self.row[rays], x), np.where(x == origin, distance, np.abs(x - origin))
