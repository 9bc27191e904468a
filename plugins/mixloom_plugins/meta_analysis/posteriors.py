"""From a model and a prior on tau to all its posteriors, through one grid of tau.

The grid is that of the DIRECT algorithm, Röver and Friede (2017), table 1, started at tau = 0. It
is spaced by the largest divergence among all the conditionals. So their bound (equations 20 to 24)
holds for every posterior at once, apart from the mass epsilon of tau beyond the last bin.
"""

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

_PROBES = 32  # few, since the conditionals are smooth in tau, and each probe costs every study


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
            studies.largest_divergence, tau, delta, epsilon, start=0.0, probes=_PROBES
        )
        means, sds = studies.conditionals(grid.bins.node)
        means, sds = means.T + studies.origin, sds.T  # a row for each posterior
        over_tau = OverTau(tau)
        moments = over_tau.moments(studies)
        tau_mean_and_sd = over_tau.own_mean_and_sd()
        shortest = interval == "shortest"
        summary = summarise(
            names, tau, means, sds, grid.weights, moments, tau_mean_and_sd, shortest=shortest
        )
    normal, guarantee = look_up("norm"), grid.guarantee(delta)
    laws: list[Approximation] = [
        Posterior(normal(mean, sd), grid.weights, grid.bins.node, guarantee, exact)
        for mean, sd, exact in zip(means, sds, np.transpose(moments).tolist(), strict=True)
    ]
    return Posteriors(tau, over_tau, evidence, grid, guarantee, laws, summary)
