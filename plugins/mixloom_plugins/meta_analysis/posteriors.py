"""From a model and a prior on tau to all its posteriors, through one DIRECT grid."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import mixloom
from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import Approximation, Batch, Model, binning, look_up
from mixloom_plugins.meta_analysis.heterogeneity import tau_posterior
from mixloom_plugins.meta_analysis.model import Studies
from mixloom_plugins.meta_analysis.moments import OverTau
from mixloom_plugins.meta_analysis.priors import REFERENCE_PRIORS
from mixloom_plugins.meta_analysis.summary import summarise

IntervalKind = Literal["central", "shortest"]


@storable("meta_posterior")
class Posterior(Approximation):
    """A DIRECT mixture that reports the exact posterior's mean and variance, finite or not."""

    shown_fields = Distribution.shown_fields

    def __init__(
        self,
        components: Sequence[Distribution] | Batch,
        weights: ArrayLike,
        nodes: ArrayLike,
        guarantee: Guarantee,
        moments: list[float],
    ) -> None:
        super().__init__(components, weights, nodes, guarantee)
        self._moments = moments

    def _moment(self, order: int, about: float) -> float:
        mean, variance, limit = self._moments
        if order > limit:
            return np.nan if order % 2 else np.inf
        if order > 2:
            return super()._moment(order, about)
        return mean - about if order == 1 else variance + (mean - about) ** 2

    def _state(self) -> dict[str, Any]:
        return {**super()._state(), "moments": self._moments}


class Posteriors(NamedTuple):
    tau: Distribution
    over_tau: OverTau
    log_evidence: float
    grid: binning.Grid
    guarantee: Guarantee
    laws: list[Approximation]
    """One for each column of the model's conditionals."""
    summary: Table


def posteriors(
    studies: Studies,
    names: list[str],
    tau_prior: Model | None,
    delta: float,
    epsilon: float,
    interval: IntervalKind,
) -> Posteriors:
    prior = "uniform" if tau_prior is None else tau_prior
    if not (isinstance(prior, str) and prior in REFERENCE_PRIORS):
        prior = mixloom.distribution(prior)
    with np.errstate(all="ignore"):
        tau, evidence = tau_posterior(studies, prior)
        grid = binning.build_grid(
            studies.largest_divergence, tau, delta, epsilon, start=0.0, probes=32
        )
        means, sds = (each.T for each in studies.conditionals(grid.bins.node))
        means = means + studies.origin
        over_tau = OverTau(tau)
        moments, own = over_tau.moments(studies), over_tau.own_mean_and_sd()
        shortest = interval == "shortest"
        summary = summarise(names, tau, means, sds, grid.weights, moments, own, shortest=shortest)
    normal, guarantee = look_up("norm"), grid.guarantee(delta)
    laws: list[Approximation] = [
        Posterior(normal(mean, sd), grid.weights, grid.bins.node, guarantee, exact)
        for mean, sd, exact in zip(means, sds, np.transpose(moments).tolist(), strict=True)
    ]
    return Posteriors(tau, over_tau, evidence, grid, guarantee, laws, summary)
