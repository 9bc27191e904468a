"""What a strategy returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from mixloom.datatypes.storage import storable
from mixloom.distributions.basic.components import Components
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.mixtures.mixture import Mixture
from mixloom.numerics.arrays import as_numbers

_PROOF_SLACK = 1e-6  # the accuracy to which an error is measured
_ESTIMATE_SLACK = 0.1  # a bound that is only estimated is good to about a tenth
_METRICS = {
    "symmetric_kl": "The symmetric Kullback-Leibler divergence from the exact law",
    "kl": "The Kullback-Leibler divergence of the exact law from this one",
    "reverse_kl": "The Kullback-Leibler divergence of this law from the exact one",
    "squared_hellinger": "The squared Hellinger distance from the exact law",
    "sup_density": "The largest error of the density",
    "kolmogorov": "The largest error of the cdf",
    "marginal_kolmogorov": "The largest error of any coordinate's cdf",
    "total_variation": "The largest error of any event's probability",
    "relative_error": "Unless a warning says otherwise, the worst relative error of a "
    "density or tail",
    "likelihood_gap": "What further steps could add to the mean log-likelihood",
    "kkt_gap": "What any other weights could add to the mean log-likelihood",
}


@storable("guarantee")
@dataclass(frozen=True)
class Guarantee:
    """How far a strategy's result can be from the truth.

    Args:
        metric: What is bounded, such as "symmetric_kl".
        bound: The most that it can be.
        neglected: The mixing mass that lies outside the grid.
        proven: False if the bound is an estimate.

    Example:
        >>> guarantee = ml.direct("t(5)", delta=0.01).guarantee
        >>> guarantee.metric, guarantee.bound
        ('symmetric_kl', 0.01)
    """

    metric: str
    bound: float
    neglected: float = 0.0
    proven: bool = True

    def in_words(self) -> str:
        what = _METRICS.get(self.metric, f"The error, measured as {self.metric},")
        claim = "proven to be at most" if self.proven else "estimated at"
        text = f"{what} is {claim} {self.bound:.3g}."
        if self.neglected:
            text += (
                f" A share {self.neglected:.2g} of the mixing distribution lies outside the grid."
            )
        return text

    def allows(self, error: float, rounding: float) -> bool:
        """An estimate may be somewhat off; a proof may not."""
        slack = _PROOF_SLACK if self.proven else _ESTIMATE_SLACK
        return error <= self.bound * (1 + slack) + rounding

    def __str__(self) -> str:
        text = f"{self.metric} {'<=' if self.proven else 'about'} {self.bound:.3g}"
        return f"{text}, neglecting mass {self.neglected:.2g}" if self.neglected else text


@storable("approximation")
class Approximation(Mixture):
    """A finite mixture that stands in for a model: component i is the conditional at `nodes[i]`."""

    shown_fields: tuple[str, ...] = (*Distribution.shown_fields, "table")

    def __init__(
        self,
        components: Sequence[Distribution] | Components,
        weights: ArrayLike,
        nodes: ArrayLike,
        guarantee: Guarantee,
    ) -> None:
        super().__init__(components, weights)
        self.nodes = as_numbers(nodes, "nodes")
        self.guarantee = guarantee

    def _state(self) -> dict[str, Any]:
        return {**super()._state(), "nodes": self.nodes, "guarantee": self.guarantee}
