"""Monotone functions of a positive law, such as a scale: each is an `Image` with one branch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.basic.atoms import Atoms
from mixloom.distributions.basic.stand_in import StandIn
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions import elementary
from mixloom.distributions.functions.elementary import ELEMENTARY, Elementary
from mixloom.distributions.functions.image import Branches, Image
from mixloom.distributions.mixtures.mixture import Mixture
from mixloom.numerics.arrays import TINY, Array


def _image(of: Distribution, function: Elementary) -> Image:
    ends = np.clip(of.support(), *function.domain)
    with np.errstate(all="ignore"):
        return Image(of, function, Branches(*ends[:, None], *function.forward(ends)[:, None]))


class Mapped(StandIn):
    """The law of g(X), for a continuous X and a strictly monotone g that a subclass gives."""

    _inverse_cost = 2.0

    def __init__(self, of: Distribution, *, rising: bool) -> None:
        self._of, self._rising = of, rising
        function = Elementary(
            "a function",
            self._forward,
            lambda x: -self._log_slope(self._forward(x)),
            lambda y, _: self._backward(y),
            lambda x: np.full(x.shape, 1.0 if rising else -1.0),
            cost=self._inverse_cost,
        )
        super().__init__(_image(of, function))

    def _forward(self, x: Array) -> Array:
        raise NotImplementedError

    def _backward(self, y: Array) -> Array:
        raise NotImplementedError

    def _log_slope(self, y: Array) -> Array:
        """log |dx / dy|."""
        raise NotImplementedError


@storable("power")
class Power(StandIn):
    """X**exponent for a positive X; its logarithm if the exponent is 0."""

    def __init__(self, of: Distribution, exponent: float) -> None:
        self._of, self._exponent = of, exponent
        super().__init__(_image(of, elementary.power(exponent) if exponent else ELEMENTARY["log"]))

    def __repr__(self) -> str:
        return f"({self._of!r})**{self._exponent:g}" if self._exponent else f"log({self._of!r})"

    def _state(self) -> dict[str, Any]:
        return {"of": self._of, "exponent": self._exponent}


@storable("exponential_of")
class Exp(StandIn):
    def __init__(self, of: Distribution) -> None:
        self._of = of
        super().__init__(_image(of, ELEMENTARY["exp"]))

    def __repr__(self) -> str:
        return f"exp({self._of!r})"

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
