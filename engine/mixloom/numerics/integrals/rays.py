"""An interval cut into rays, each of which starts at a point where the integrand may misbehave.

Along a ray, the natural coordinate is the logarithm of the distance from its origin. There a
pole, a kink, a narrow peak and a heavy tail are all smooth, and a power law is a straight line.
What floats cannot reach at either end is integrated as that power law. Its exponent is measured
over three neighbouring stretches, and its drift gives the error.
"""

from typing import NamedTuple

import numpy as np

from mixloom.numerics.arrays import EPS, HUGE, LOG_TINY, TINY, Array
from mixloom.numerics.estimates import Estimate, Integrand, as_estimate
from mixloom.numerics.work import CALL, charge

_NEAREST = 2.0**-46  # relative to the origin: 64 floats away, so a distance still has two digits
_STRIDES = np.arange(4.0)  # an exponent is measured across each of these three
_SHORT_STRIDE = np.log(4)  # long enough that rounding hardly moves the exponent
_LONG_FROM = 100  # this far out in log distance, the logarithms are rounded more coarsely
_LONG_SHARE = 1 / 16  # so there a stride is this share of the log distance
_LEVEL_POWER = -0.1  # an integrand that rises more slowly towards its origin has no pole there
_LEAST_DECAY = 1e-7  # an exponent this near to -1 is -1 but for rounding, and the integral diverges
_STEEPEST_POWER = 50  # anything steeper is an exponential, which needs no correction for rounding
_LOG_ROUNDING = 1e-10  # of a huge logarithm: an exponent below this share of it is noise


class End(NamedTuple):
    """What lies past the last point reached, if the integrand goes on as a power law."""

    log_mass: Array
    log_error: Array
    power: Array
    """The exponent of that law, or 0 if it is too steep to be one."""
    rising: Array
    """Whether the mass for each factor of distance still grows towards the end."""
    usable: Array
    """False if the integrand overflowed or had no value there."""


class Rays:
    """The rays between each row of sorted `points`. Two neighbours meet half way.

    Ray i is origin[i] + direction[i] * distance, in integral `row[i]`. Floats resolve its distances
    from `nearest[i]` to `length[i]`. With the mask `starts`, only the masked points have rays.
    """

    def __init__(
        self, log_f: Integrand, points: Array, scale: Array, starts: Array | None = None
    ) -> None:
        left, right = points[:, :-1], points[:, 1:]
        span = right - left
        length = np.where(np.isinf(span), HUGE, span / 2)
        origin = np.stack([left, right])
        wanted = True if starts is None else np.stack([starts[:, :-1], starts[:, 1:]])
        side, self.row, segment = np.nonzero(np.isfinite(origin) & (length > 0) & wanted)
        self.origin = origin[side, self.row, segment]
        self.direction = 1.0 - 2.0 * side
        self.length = length[self.row, segment]
        self.unbounded = self.length == HUGE
        self.scale = np.minimum(scale[self.row], self.length)
        nearest = self.direction * np.maximum(np.abs(self.origin) * _NEAREST, TINY)
        # A whole number of floats, so that the rest begins exactly where the panels end.
        self.nearest = np.minimum(np.abs((self.origin + nearest) - self.origin), self.length)
        self.power = np.zeros(self.row.size)
        """The integrand's exponent at each origin, once it is known."""
        self._log_f = log_f

    def integrand(self, rays: Array, distance: Array) -> Estimate:
        """The integrand, corrected for rounding in origin + distance, which a pole magnifies."""
        logs, reached = self._sample(rays, distance)
        if self.power[rays].any():
            return logs.times(self.power[rays, None] * np.log(distance / reached))
        return logs

    def sampled(self, rays: Array, distance: Array) -> Estimate:
        """The integrand without that correction."""
        return self._sample(rays, distance)[0]

    def ahead(self, points: Array, rays: Array | slice = slice(None)) -> Array:
        """How far along each ray the points lie; negative behind its origin."""
        return np.asarray((points - self.origin[rays, None]) * self.direction[rays, None])

    def end(self, rays: Array, distance: Array, *, outer: bool) -> End:
        """Extrapolate from `distance` to the ray's origin, or to infinity if `outer`.

        1. Probes behind `distance` give the exponent of the integrand as a power law.
        2. If that law's integral converges, it is the mass, and the exponent's drift its error.
        3. If not, the mass is infinite, but for two cases that only look like a pole.
        """
        charge(5 * CALL)
        logs, reached, slopes, stride = self._probed(rays, distance, outer)
        power = slopes[:, 0]
        decay = -(power + 1) if outer else power + 1
        rounding = np.where(np.isfinite(power), power * np.log(distance / reached), 0.0)
        last = logs[:, 0] + rounding + np.log(distance)  # the log mass of the last e-fold
        mass = last - np.log(decay)
        drift = _drift(slopes, logs.real[:, 0], stride, np.abs(decay))
        error = mass.real + np.log(np.minimum(drift, 1.0))

        diverges = ~(decay > _LEAST_DECAY)
        mass, error = np.where(diverges, np.inf, mass), np.where(diverges, -np.inf, error)
        # A vanishing value on a steep slope is no pole, but may lead up to a peak out of reach.
        is_a_foot = diverges & (last.real < LOG_TINY)
        climb = np.where(np.abs(power) < -_LOG_ROUNDING * last.real, 0.0, 2 * np.abs(power))
        mass, error = np.where(is_a_foot, last, mass), np.where(is_a_foot, last.real + climb, error)
        # Rounding can put a jump a few floats from the origin. Unlike a pole, it is level behind.
        is_level_behind = (slopes[:, 1:] > _LEVEL_POWER).all(axis=1) & (not outer)
        is_jump = diverges & ~is_a_foot & is_level_behind & (last.real < np.inf)
        mass, error = np.where(is_jump, last, mass), np.where(is_jump, last.real + stride, error)

        # Where the integrand has no value, the panels that lead up to here count the error.
        empty = ~(logs[:, 0].real > -np.inf)
        return End(
            np.where(empty, -np.inf, mass),
            np.where(empty, -np.inf, error),
            np.where((np.abs(power) < _STEEPEST_POWER) & ~is_jump, power, 0.0),
            diverges & ~empty,
            np.asarray((logs.real[:, :3] < np.inf).all(axis=1)),
        )

    def _probed(
        self, rays: Array, distance: Array, outer: bool
    ) -> tuple[Array, Array, Array, Array]:
        """The log integrand at the probes, the first one's true distance, the slopes between them
        in log distance, and their stride."""
        depth = np.abs(np.log(distance) - np.log(self.scale[rays]))
        has_room = outer | (self.origin[rays] == 0)  # or a stride would pass the origin's own scale
        stride = np.where((depth > _LONG_FROM) & has_room, _LONG_SHARE * depth, _SHORT_STRIDE)
        wanted = distance[:, None] * np.exp(stride[:, None] * (-_STRIDES if outer else _STRIDES))
        # On a ray too short for that, the probes go the other way, as far as floats allow.
        cramped = wanted[:, 2] > self.length[rays]
        wanted[cramped] = distance[cramped, None] * np.exp(-_SHORT_STRIDE * _STRIDES / 2)
        (logs, _), reached = self._sample(rays, np.minimum(wanted, self.length[rays, None]))
        slopes = np.diff(logs.real, axis=1) / np.diff(np.log(reached), axis=1)
        # There a zero at the other end can look like a pole, so no divergence is inferred.
        is_ordinary = (slopes > -1) & (slopes < _STEEPEST_POWER)
        is_unknown = np.isnan(slopes) | (cramped[:, None] & ~is_ordinary)
        return logs, reached[:, 0], np.where(is_unknown, 0.0, slopes), stride

    def _sample(self, rays: Array, distance: Array) -> tuple[Estimate, Array]:
        """The integrand, and the distances as they are after rounding."""
        origin = self.origin[rays, None]
        x = origin + self.direction[rays, None] * distance
        reached = np.where(x == origin, distance, np.abs(x - origin))
        return as_estimate(self._log_f(self.row[rays], x)), reached


def _drift(slopes: Array, level: Array, stride: Array, decay: Array) -> Array:
    """The relative error of a power law's mass, from how its exponent has been changing."""
    latest, before = np.abs(np.diff(slopes, axis=1)).T
    rounding = 8 * EPS * (1 + np.abs(level)) / stride
    # An exponent that is not settling drifts on over the whole length of the remainder, 1 / decay.
    settling = (latest <= before / 2) | (latest <= rounding)
    return np.asarray(latest / decay * np.where(settling, 1.0, 1 + 1 / (decay * stride)))
