"""From a model and a prior on tau to all its posteriors, through one DIRECT grid."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

import mixloom
from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import Approximation, Array, Batch, Member, Model, ModelError, look_up
from mixloom_plugins.direct.bins import Grid
from mixloom_plugins.direct.grid import build_grid
from mixloom_plugins.meta_analysis.effects import require, study_columns
from mixloom_plugins.meta_analysis.heterogeneity import tau_posterior
from mixloom_plugins.meta_analysis.model import Studies
from mixloom_plugins.meta_analysis.priors import REFERENCE_PRIORS
from mixloom_plugins.meta_analysis.summary import exact_moments, moment_limits, summarise

IntervalKind = Literal["central", "shortest"]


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


class Posteriors(NamedTuple):
    tau: Distribution
    log_evidence: float
    grid: Grid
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
    with np.errstate(all="ignore"):
        tau, evidence = tau_posterior(
            studies,
            prior
            if isinstance(prior, str) and prior in REFERENCE_PRIORS
            else mixloom.distribution(prior),
        )
        grid = build_grid(studies.largest_divergence, tau, delta, epsilon, start=0.0, probes=32)
        means, sds = studies.conditionals(grid.bins.node)
        means += studies.origin
        limits = moment_limits(studies, tau)
        moments = exact_moments(studies, tau, limits)
        summary = summarise(
            names, tau, means.T, sds.T, grid.weights, moments, shortest=interval == "shortest"
        )
    normal, guarantee = look_up("norm"), grid.guarantee(delta)
    laws: list[Approximation] = [
        Posterior(normal(mean, sd), grid.weights, grid.bins.node, guarantee, exact)
        for mean, sd, exact in zip(
            means.T, sds.T, np.transpose([*moments, limits]).tolist(), strict=True
        )
    ]
    return Posteriors(tau, evidence, grid, guarantee, laws, summary)


def study_data(
    y: ArrayLike | None,
    se: ArrayLike | None,
    variance: ArrayLike | None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    level: float = 0.95,
) -> tuple[Array, Array]:
    """Estimates and standard errors, from whichever form the studies give."""
    if sum(each is not None for each in (se, variance, lower)) != 1 or (lower is None) != (
        upper is None
    ):
        raise ModelError("give exactly one of se, variance, or lower and upper.")
    if lower is not None and upper is not None:
        lower, upper = study_columns(lower=lower, upper=upper)
        require(lower < upper, "lower must be below upper")
        y, lower = study_columns(y=(lower + upper) / 2 if y is None else y, lower=lower)
        off_centre = np.abs(y - (lower + upper) / 2) / (upper - lower)
        require(off_centre < 0.1, "y must be in the middle of its interval (take logs of ratios)")
        return y, (upper - lower) / (2 * scipy.special.ndtri((1 + level) / 2))
    if y is None:
        raise ModelError("y is needed: each study's estimate.")
    name, given = ("se", se) if variance is None else ("variance", variance)
    assert given is not None
    y, given = study_columns(**{"y": y, name: given})
    require(given > 0, f"{name} must be positive (for an exact estimate, use a tiny one)", given)
    return y, given if variance is None else np.sqrt(given)


def study_labels(labels: Any, count: int) -> list[str]:
    if labels is None:
        return [f"study {i + 1}" for i in range(count)]
    texts = [
        f"{each:.15g}" if isinstance(each, float) else str(each)
        for each in np.atleast_1d(np.asarray(labels)).tolist()
    ]
    if len(texts) != count:
        raise ModelError(f"labels needs one for each of the {count} studies, not {len(texts)}.")
    return texts


def normal_prior(prior: Model | None, name: str) -> tuple[float, float]:
    """Its mean and standard deviation, which is infinite for a flat prior."""
    if prior is None:
        return 0.0, np.inf
    law = mixloom.distribution(prior)
    if not (isinstance(law, Member) and law.batch.family.name == "norm"):
        raise ModelError(f"{name} must be normal, such as norm(0, 4), not {law!r}.")
    return law.batch.loc.item(), law.batch.scale.item()
