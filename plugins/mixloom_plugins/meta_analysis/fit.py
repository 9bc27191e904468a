"""The `meta_analysis` step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import mixloom
from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import Approximation, Array, Batch, Member, Model, ModelError, as_numbers, look_up
from mixloom_plugins.direct.grid import build_grid
from mixloom_plugins.direct.strategy import Delta, Epsilon
from mixloom_plugins.meta_analysis.heterogeneity import tau_posterior
from mixloom_plugins.meta_analysis.model import Studies
from mixloom_plugins.meta_analysis.summary import exact_moments, moment_limits, summarise


@storable("meta_posterior")
class Posterior(Approximation):
    """A DIRECT mixture that reports the exact posterior's mean and variance, finite or not."""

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


@storable("meta_analysis")
@dataclass(frozen=True, eq=False)
class MetaAnalysis:
    summary: Table
    """Mode, median, mean, sd and central 95% interval (lower, upper) of each posterior."""
    mu: Approximation
    """The overall effect."""
    tau: Distribution
    """The standard deviation of the true effects between studies."""
    predictive: Approximation
    """The true effect of a new study."""
    shrinkage: list[Approximation]
    """Each study's own true effect."""
    bins: Table
    guarantee: Guarantee


def meta_analysis(
    y: ArrayLike,
    se: ArrayLike,
    tau_prior: Model | None = None,
    mu_prior: Model | None = None,
    delta: Delta = 0.01,
    epsilon: Epsilon = 1e-4,
) -> MetaAnalysis:
    """A Bayesian random-effects meta-analysis in the normal-normal model.

    The result has the posteriors `mu`, `tau`, `predictive` and `shrinkage` (one for each study),
    and a `summary` table. One DIRECT grid over tau bounds the divergence of all of them.

    Args:
        y: Each study's estimate.
        se: Each study's standard error.
        tau_prior: A proper prior on tau, such as `halfnorm(scale=0.5)`. Flat by default.
        mu_prior: A normal prior on mu, such as `norm(0, 4)`. Flat by default.
        delta: The largest symmetric KL divergence of any posterior from the exact one.
        epsilon: The posterior mass of tau that the grid may leave out.
    """
    studies = Studies(*_checked_data(y, se), *_normal_prior(mu_prior))
    with np.errstate(all="ignore"):
        tau = tau_posterior(studies, None if tau_prior is None else mixloom.distribution(tau_prior))
        grid = build_grid(studies.largest_divergence, tau, delta, epsilon, start=0.0, probes=32)
        means, sds = studies.conditionals(grid.bins.node)
        means += studies.origin
        limits = moment_limits(studies, tau)
        moments = exact_moments(studies, tau, limits)
        summary = summarise(tau, means, sds, grid.weights, moments)
    normal, guarantee = look_up("norm"), grid.guarantee(delta)
    mu, predictive, *shrinkage = (
        Posterior(normal(mean, sd), grid.weights, grid.bins.node, guarantee, exact)
        for mean, sd, exact in zip(
            means.T, sds.T, np.transpose([*moments, limits]).tolist(), strict=True
        )
    )
    return MetaAnalysis(summary, mu, tau, predictive, list(shrinkage), grid.table(), guarantee)


def _checked_data(y: ArrayLike, se: ArrayLike) -> tuple[Array, Array]:
    y, se = np.array(as_numbers(y, "y"), ndmin=1), np.array(as_numbers(se, "se"), ndmin=1)
    if y.ndim != 1 or y.shape != se.shape or not y.size:
        raise ModelError(
            f"y and se need one number for each study, but have {y.size} and {se.size}."
        )
    for name, values, good, wanted in (
        ("y", y, np.isfinite(y), "finite"),
        ("se", se, (se > 0) & (se < np.inf), "positive and finite"),
    ):
        if not good.all():
            study = int(good.argmin())
            raise ModelError(
                f"{name} must be {wanted}, but is {values[study]:g} for study {study + 1}."
            )
    return y, se


def _normal_prior(prior: Model | None) -> tuple[float, float]:
    if prior is None:
        return 0.0, np.inf
    law = mixloom.distribution(prior)
    if not (isinstance(law, Member) and law.batch.family.name == "norm"):
        raise ModelError(f"mu_prior must be normal, such as norm(0, 4), not {law!r}.")
    return law.batch.loc.item(), law.batch.scale.item()
