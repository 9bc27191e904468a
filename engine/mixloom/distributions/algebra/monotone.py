"""Laws of monotone functions of a variable."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mixloom.distributions.core.atoms import Atoms
from mixloom.distributions.core.base import Distribution, Kind, Outline
from mixloom.distributions.core.tabulated import fast_version
from mixloom.distributions.mixtures.mixture import Mixture
from mixloom.numerics.arrays import Array
from mixloom.storage import storable


class Mapped(Distribution):
    """The law of g(X), for a continuous X and a strictly monotone g that a subclass gives."""

    def __init__(self, of: Distribution, *, rising: bool) -> None:
        self._of, self._rising = of, rising
        self._inner = fast_version(of)
        self.point_cost = 4 * self._inner.point_cost

    def _forward(self, x: Array) -> Array:
        raise NotImplementedError

    def _backward(self, y: Array) -> Array:
        raise NotImplementedError

    def _log_slope(self, y: Array) -> Array:
        """log |dx / dy|."""
        raise NotImplementedError

    def _describe(self) -> Outline:
        outline = self._of.outline
        lower, upper = np.sort(self._forward(np.array(outline[:2]))).tolist()
        step = min(outline.spread, outline.upper - outline.centre) / 2
        centre, beside = self._forward(outline.centre + np.array([0, step])).tolist()
        kinks, marks = (np.sort(self._forward(points)) for points in outline[4:])
        return Outline(lower, upper, centre, 2 * abs(beside - centre), kinks, marks)

    def _log(self, kind: Kind, x: Array) -> Array:
        if kind == "pdf":
            logs = self._inner._at(kind, self._backward(x)) + self._log_slope(x)
            return np.asarray(np.fmax(logs, -np.inf))
        return self._inner._at(
            "cdf" if (kind == "cdf") == self._rising else "sf", self._backward(x)
        )

    def _invert(self, p: Array, from_above: bool) -> Array:
        return self._forward(self._of._invert(p, from_above == self._rising))

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return self._forward(self._of._rvs(count, generator))


@storable("power")
class Power(Mapped):
    """X**exponent for a positive X; its logarithm if the exponent is 0."""

    def __init__(self, of: Distribution, exponent: float) -> None:
        super().__init__(of, rising=exponent >= 0)
        self._exponent = exponent

    def __repr__(self) -> str:
        return f"({self._of!r})**{self._exponent:g}" if self._exponent else f"log({self._of!r})"

    def _forward(self, x: Array) -> Array:
        return np.asarray(x**self._exponent if self._exponent else np.log(x))

    def _backward(self, y: Array) -> Array:
        return np.asarray(y ** (1 / self._exponent) if self._exponent else np.exp(y))

    def _log_slope(self, y: Array) -> Array:
        if not self._exponent:
            return y
        return np.asarray((1 / self._exponent - 1) * np.log(y) - np.log(abs(self._exponent)))

    def _state(self) -> dict[str, Any]:
        return {"of": self._of, "exponent": self._exponent}


@storable("exponential_of")
class Exp(Mapped):
    def __init__(self, of: Distribution) -> None:
        super().__init__(of, rising=True)

    def __repr__(self) -> str:
        return f"exp({self._of!r})"

    def _forward(self, x: Array) -> Array:
        return np.exp(x)

    def _backward(self, y: Array) -> Array:
        return np.log(y)

    def _log_slope(self, y: Array) -> Array:
        return np.asarray(-np.log(y))

    def _state(self) -> dict[str, Any]:
        return {"of": self._of}


def mapped(
    law: Distribution,
    forward: Callable[[Array], Array],
    wrap: Callable[[Distribution], Distribution],
) -> Distribution:
    """The law of forward(X): atoms move as they are, and `wrap` takes the continuous part."""
    parts = []
    for _, part in (split := law.pure_parts()):
        if part.has_density:
            parts.append(wrap(part))
        else:
            atoms = part.list_atoms(1e-300)
            parts.append(Atoms(forward(atoms), part.pmf(atoms)))
    return parts[0] if len(parts) == 1 else Mixture(parts, [share for share, _ in split])


def power(law: Distribution, exponent: float) -> Distribution:
    return mapped(
        law, lambda x: x**exponent if exponent else np.log(x), lambda part: Power(part, exponent)
    )


def exp(law: Distribution) -> Distribution:
    return mapped(law, np.exp, Exp)
