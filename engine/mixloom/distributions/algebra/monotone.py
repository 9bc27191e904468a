"""Laws of monotone functions of a variable, by the change-of-variables formula."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from mixloom.distributions.core.atoms import Atoms
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.core.tabulated import fast_version
from mixloom.distributions.generic.expectation import weighted
from mixloom.distributions.generic.quantiles import quantile
from mixloom.distributions.mixtures.mixture import Mixture
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Kind, Query, other_tail
from mixloom.distributions.routes.router import Route
from mixloom.numerics.arrays import TINY, Array
from mixloom.numerics.estimates import Estimate
from mixloom.storage import storable

_MAP_COST = 4  # beside the law itself: the inverse and its slope


class Mapped(Distribution):
    """The law of g(X), for a continuous X and a strictly monotone g that a subclass gives."""

    def __init__(self, of: Distribution, *, rising: bool) -> None:
        self._of, self._rising = of, rising
        self._inner = fast_version(of)
        self.point_cost, self.rtol = _MAP_COST * self._inner.point_cost, of.rtol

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

    def _routes(self, query: Query) -> Iterator[Route]:
        yield Route("change of variables", partial(self._changed, query.kind))

    def _changed(self, kind: Kind, y: Array) -> Estimate:
        if kind != "pdf":
            own = kind if self._rising else other_tail(kind)
            return self._inner.answer(own, self._backward(y)).estimate()
        density = self._inner.answer(kind, self._backward(y)).estimate()
        logs, errors = weighted(density, self._log_slope(y))
        on_end = (y == self.outline.lower) | (y == self.outline.upper)
        return Estimate(np.where(on_end & np.isnan(logs), -np.inf, logs), errors)

    def _invert(self, p: Array, from_above: bool) -> Array:
        return self._forward(quantile(self._of, p, from_above == self._rising))

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return self._forward(self._of.rvs(count, generator))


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
            atoms = part.list_atoms(TINY)
            parts.append(Atoms(forward(atoms), part.pmf(atoms)))
    return parts[0] if len(parts) == 1 else Mixture(parts, [share for share, _ in split])


def power(law: Distribution, exponent: float) -> Distribution:
    return mapped(
        law, lambda x: x**exponent if exponent else np.log(x), lambda part: Power(part, exponent)
    )


def exp(law: Distribution) -> Distribution:
    return mapped(law, np.exp, Exp)
