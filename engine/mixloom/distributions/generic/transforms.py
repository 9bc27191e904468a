"""A law's moment generating function along vertical lines of the complex plane, in logarithms.

On the line Re s = theta it is the characteristic function of the law tilted by exp(theta x), which
is what methods for the tails of sums need. Each law says how to make its own from these parts.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from mixloom.numerics.arrays import Array, log_sum
from mixloom.numerics.work import charge


class Transform(ABC):
    interval: tuple[float, float]
    """The real s between which E exp(sX) is finite. An end is 0 on the side of a heavy tail."""
    cost = 1.0
    """The work that one value takes."""
    noise = 0.0
    """The absolute error of the normalised transform, beyond rounding."""
    may_recur = False
    """Whether its modulus can grow again after it has died down, as with atoms or distant peaks."""

    @abstractmethod
    def along(self, theta: float, t: Array) -> Array:
        """log E exp((theta + it) X)."""

    @abstractmethod
    def real(self, theta: Array) -> Array:
        """log E exp(theta X), the cumulant generating function."""

    def envelope(self, theta: float, t: Array) -> Array:
        """The log modulus that `along` could come back to, if waves in it fell into step."""
        return self.along(theta, t).real

    def inherited_error(self) -> float:
        """The relative error of the densities and masses that its values so far were made from."""
        return 0.0

    def at(self, s: Array) -> Array:
        """log E exp(sX) at any real or complex points. Outside the interval it is infinite."""
        lower, upper = self.interval
        result = np.where(np.isnan(s), np.nan, np.where(s == 0, 0.0, np.inf)).astype(s.dtype)
        inside = (s != 0) & ((s.real > lower) & (s.real < upper) | (s.real == 0))
        if not np.iscomplexobj(s):
            if inside.any():
                result[inside] = self.real(s[inside])
            return result
        for theta in np.unique(s.real[inside]).tolist():
            line = inside & (s.real == theta)
            result[line] = self.along(theta, s.imag[line])
        return result


class ByFormula(Transform):
    """The transform from a function that gives log E exp(sX) for complex s."""

    def __init__(
        self, log_mgf: Callable[[Array], Array], interval: tuple[float, float], *, atoms: bool
    ) -> None:
        self._log_mgf, self.interval, self.may_recur = log_mgf, interval, atoms

    def along(self, theta: float, t: Array) -> Array:
        charge(t.size)
        return self._log_mgf(theta + 1j * t)

    def real(self, theta: Array) -> Array:
        return self._log_mgf(theta + 0j).real

    def envelope(self, theta: float, t: Array) -> Array:
        return self.along(theta, 0 * t if self.may_recur else t).real


class OfScaled(Transform):
    """The transform of factor * X + offset, from that of X."""

    may_recur = True

    def __init__(self, inner: Transform, factor: float, offset: float) -> None:
        self._inner, self._factor, self._offset = inner, factor, offset
        lower, upper = sorted(end / factor for end in inner.interval)
        self.interval, self.cost, self.noise = (lower, upper), inner.cost, inner.noise

    def along(self, theta: float, t: Array) -> Array:
        shift = self._offset * (theta + 1j * t)
        return self._inner.along(self._factor * theta, self._factor * t) + shift

    def real(self, theta: Array) -> Array:
        return self._inner.real(self._factor * theta) + self._offset * theta

    def envelope(self, theta: float, t: Array) -> Array:
        return self._inner.envelope(self._factor * theta, self._factor * t) + self._offset * theta

    def inherited_error(self) -> float:
        return self._inner.inherited_error()


class WeightedSum(Transform):
    """The transform of a mixture, or of the discrete and the continuous part of one law."""

    may_recur = True

    def __init__(self, parts: list[tuple[float, Transform]]) -> None:
        self._log_weights = np.log([weight for weight, _ in parts])[:, None]
        self._parts = [part for _, part in parts]
        lowers, uppers = zip(*(part.interval for part in self._parts), strict=True)
        self.interval = max(lowers), min(uppers)
        self.cost = sum(part.cost for part in self._parts)
        self.noise = max(part.noise for part in self._parts)

    def along(self, theta: float, t: Array) -> Array:
        return self._total([part.along(theta, t) for part in self._parts])

    def real(self, theta: Array) -> Array:
        return self._total([part.real(theta) for part in self._parts])

    def envelope(self, theta: float, t: Array) -> Array:
        return self._total([part.envelope(theta, t) for part in self._parts])

    def inherited_error(self) -> float:
        return max(part.inherited_error() for part in self._parts)

    def _total(self, logs: list[Array]) -> Array:
        return log_sum(self._log_weights + logs, axis=0)
