"""The transform that is inverted for a sum's density, mass or tail.

A tail's transform is the density's divided by s. A part of the law whose transform dies slowly or
never, such as its atoms, may be subtracted and computed in another way.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixloom.kit import EPS, Array, Estimate, Kind, Transform, log_complement, log_sum
from mixloom_plugins.poisson_sum.terms.transform import SumTransform

_CHEAP = 10  # below this cost, a call's overhead is that of a few hundred values
_LARGE_EXPONENT = 30  # beyond it, expm1(s) is exp(s), which may overflow


class LeftOut(NamedTuple):
    """The part of a sum's law that is subtracted."""

    values: Callable[[Kind, Array], list[Estimate]]
    """What it adds to a density or a tail."""
    transform: Transform
    """Of that part less `shift`, and divided by exp(log_share)."""
    shift: float = 0.0
    log_share: float = 0.0


class Integrand(Transform):
    """Its points are measured from the shift of the `whole` sum."""

    def __init__(self, whole: SumTransform, kind: Kind, left_out: LeftOut | None) -> None:
        self.whole, self.left_out, self.interval = whole, left_out, whole.interval
        self.side = {"cdf": -1, "sf": 1}.get(kind, 0)
        """The sign that a tilt must have. For a density it is 0, and any will do."""
        self.is_cheap = whole.cost < _CHEAP

    def support(self) -> tuple[float, float]:
        """A tail goes on for ever on its inner side."""
        lower, upper = (end - self.whole.shift for end in self.whole.outline[:2])
        if self.side > 0:
            return -np.inf, upper - self.whole.on_lattice
        return lower, np.inf if self.side else upper

    def noise_at(self, theta: float, level: float) -> float:
        """The rounding in the log transform, near its value `level` at theta."""
        return self.whole.noise + EPS * (abs(level) + self.whole.cancelled(theta))

    def real(self, theta: Array) -> Array:
        """With nothing left out: it only chooses the tilts and their units."""
        return np.asarray(self.whole.real(theta) + self.summation(theta))

    def along(self, theta: float, t: Array, level: float = 0.0) -> Array:
        """In units of exp(level), which keep a subtraction from losing more digits."""
        s, logs = theta + 1j * t, self.whole.along(theta, t) - level
        if (part := self.left_out) is not None:
            own = part.transform.along(theta, t) + (part.shift - self.whole.shift) * s
            negated = own + part.log_share - level + 1j * np.pi
            logs = log_sum(np.stack([logs, negated]), axis=0)
        return np.asarray(logs + self.summation(s))

    def envelope(self, theta: float, t: Array) -> Array:
        logs = self.whole.envelope(theta, t)
        if (part := self.left_out) is not None:
            own = part.transform.envelope(theta, t) + (part.shift - self.whole.shift) * theta
            logs = logs + log_complement(own + part.log_share - logs)
        return np.asarray(logs + self.summation(theta + 1j * t).real)

    def summation(self, s: Array) -> Array:
        """The log of the factor that turns the transform of a density into that of its tail."""
        if not self.side:
            return np.zeros_like(s)
        if self.whole.on_lattice:
            return np.where(s.real > _LARGE_EXPONENT, -s, -np.log(self.side * np.expm1(s)))
        return np.asarray(-np.log(self.side * s))
