"""What a strategy returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from mixloom.distributions.base import Distribution
from mixloom.distributions.batch import Batch
from mixloom.distributions.mixture import Mixture
from mixloom.numerics.arrays import as_numbers
from mixloom.storage import storable


@storable("guarantee")
@dataclass(frozen=True)
class Guarantee:
    """How far a strategy's result can be from the truth."""

    metric: str
    """What is bounded, such as "symmetric_kl"."""
    bound: float
    neglected: float = 0.0
    """The mixing mass that the bound leaves out."""
    proven: bool = True
    """False if the bound is an estimate."""

    def __str__(self) -> str:
        text = f"{self.metric} {'<=' if self.proven else 'about'} {self.bound:.3g}"
        return f"{text}, neglecting mass {self.neglected:.2g}" if self.neglected else text


@storable("approximation")
class Approximation(Mixture):
    """A finite mixture that stands in for a model: component i is the conditional at `nodes[i]`."""

    def __init__(
        self,
        components: Sequence[Distribution] | Batch,
        weights: ArrayLike,
        nodes: ArrayLike,
        guarantee: Guarantee,
    ) -> None:
        super().__init__(components, weights)
        self.nodes = as_numbers(nodes, "nodes")
        self.guarantee = guarantee

    def _state(self) -> dict[str, Any]:
        return {**super()._state(), "nodes": self.nodes, "guarantee": self.guarantee}
