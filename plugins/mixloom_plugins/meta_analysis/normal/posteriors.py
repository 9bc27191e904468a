"""From a model and a prior on tau to all its posteriors.

By default they are `exact`. Given a delta, they are the finite mixtures of the DIRECT algorithm,
Röver and Friede (2017), table 1, on one grid that starts at tau = 0. It is spaced by the largest
divergence among all the conditionals, so their bound (equations 20 to 24) holds for all at once.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import Approximation, Array, Batch, binning, expect, look_up, warn_accuracy
from mixloom_plugins.meta_analysis.fields import later
from mixloom_plugins.meta_analysis.heterogeneity import check_prior, tau_posterior
from mixloom_plugins.meta_analysis.normal.exact import (
    GUARANTEE,
    ExactPosterior,
    ExactPosteriors,
    Fitted,
    known_moment,
)
from mixloom_plugins.meta_analysis.normal.mixtures import NormalMixtures
from mixloom_plugins.meta_analysis.normal.rule import OverTau
from mixloom_plugins.meta_analysis.normal.studies import Studies
from mixloom_plugins.meta_analysis.priors import share_between_studies
from mixloom_plugins.meta_analysis.summary import (
    LEVEL,
    MEDIAN_AND_ENDS,
    IntervalKind,
    bins_around,
    summary_row,
    summary_table,
)

_USUAL_DELTA = 0.01  # that of R's bayesmeta
_FIRST_EPSILON = 1e-4  # likewise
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

    def find_moment(self, order: int, about: float) -> float:
        known = known_moment(self._moments, order, about)
        return super().find_moment(order, about) if known is None else known

    def _state(self) -> dict[str, Any]:
        return {**super()._state(), "moments": self._moments}


Effect: TypeAlias = ExactPosterior | Posterior


class Posteriors:
    """The fields of a fit. `names` has one for each column of the studies' conditionals."""

    def __init__(
        self,
        studies: Studies,
        names: list[str],
        tau_prior: Distribution | str,
        delta: float | None,
        epsilon: float | None,
        interval: IntervalKind,
    ) -> None:
        check_prior(studies, tau_prior)
        self._studies, self._names, self._interval = studies, names, interval
        self._grid: Table | None = None
        self.guarantee = GUARANTEE
        with np.errstate(all="ignore"):
            self.tau, self._log_evidence = tau_posterior(studies, tau_prior)
            self._over_tau = OverTau(self.tau, studies)
            if delta is not None or epsilon is not None:
                delta = delta or _USUAL_DELTA
                self._grid, self.guarantee = _direct_grid(studies, self.tau, delta, epsilon)
        self._fitted = Fitted(studies, self.tau, self._over_tau.rule, later(self, "moments"))

    def laws(self, columns: range) -> list[Any]:
        if (grid := self._grid) is None:
            return ExactPosteriors(self._fitted, columns)
        normal, (means, sds, weights) = look_up("norm"), self._mixtures
        exact = self.moments.T.tolist()
        return [
            Posterior(normal(means[i], sds[i]), weights, grid.node, self.guarantee, exact[i])
            for i in columns
        ]

    @cached_property
    @np.errstate(all="ignore")
    def moments(self) -> Array:
        return self._over_tau.moments()

    @cached_property
    @np.errstate(all="ignore")
    def bins(self) -> Table:
        if self._grid is not None:
            return self._grid
        nodes = self._over_tau.rule.nodes
        bins = bins_around(nodes, self._over_tau.rule.weights)
        if not self.tau.has_density:
            bins |= {"lower": nodes, "upper": nodes}
        to_ends = [self._studies.largest_divergence(nodes, bins[end]) for end in ("lower", "upper")]
        return Table(bins | {"divergence": np.maximum(*to_ends)})

    @cached_property
    @np.errstate(all="ignore")
    def summary(self) -> Table:
        mixtures, count = self._mixtures, len(self._names)
        thrice = mixtures.take(np.tile(np.arange(count), 3))
        median, lower, upper = thrice.quantiles(np.repeat(MEDIAN_AND_ENDS, count)).reshape(3, -1)
        if self._interval == "shortest":
            lower, upper = mixtures.shortest_ends(np.array([lower, upper]), LEVEL)
        means, variances, _ = self.moments
        rows = np.column_stack([mixtures.modes(), median, means, np.sqrt(variances), lower, upper])
        of_tau = summary_row(self.tau, *self._over_tau.own_mean_and_sd(), self._interval)
        return summary_table(["tau", *self._names], [of_tau, rows])

    @cached_property
    def i2(self) -> float:
        return share_between_studies(self._studies.se, self.tau)

    @np.errstate(all="ignore")
    def shares(self) -> Array:
        return self._over_tau.shares()

    # Each of these three is None if a prior that it needs is improper.

    def log_marginal_likelihood(self) -> float | None:
        log = float(self._log_evidence + self._studies.log_constant)
        return None if np.isnan(log) else log

    @np.errstate(all="ignore")
    def bayes_factor_tau_zero(self) -> float | None:
        log = self._studies.log_likelihood(np.zeros(1))[0] - self._log_evidence
        return None if np.isnan(log) else float(np.exp(log))

    @np.errstate(all="ignore")
    def bayes_factor_mu_zero(self) -> float | None:
        """Savage and Dickey's ratio: the posterior density of mu at 0, over its prior density."""
        if (prior := self._studies.mu_prior) is None:
            return None
        log_prior = prior.logpdf(0.0)

        def log_ratio(_: Array, tau: Array) -> Array:
            logs = self._studies.log_density_of_mu(np.zeros(1), tau.ravel())
            return np.asarray(logs.reshape(tau.shape) - log_prior)

        return float(np.exp(expect(self.tau, log_ratio, 1).checked("A Bayes factor")[0]))

    @cached_property
    def _mixtures(self) -> NormalMixtures:
        means, sds = self._studies.conditionals(self.bins.node)
        return NormalMixtures(means.T + self._studies.origin, sds.T, self.bins.weight)


def for_finite_mixture(guarantee: Guarantee) -> Guarantee:
    """Far in its tails, a mixture over the fit's bins has no relative accuracy."""
    is_relative = guarantee.metric == "relative_error"
    return replace(guarantee, metric="kolmogorov") if is_relative else guarantee


def _direct_grid(
    studies: Studies, tau: Distribution, delta: float, epsilon: float | None
) -> tuple[Table, Guarantee]:
    build = partial(
        binning.build_grid, studies.largest_divergence, tau, delta, start=0.0, probes=_PROBES
    )
    grid = binning.extended(build, _FIRST_EPSILON, delta) if epsilon is None else build(epsilon)
    # The divergences need not grow steadily with tau, so the probes make no proof.
    guarantee = Guarantee("symmetric_kl", max(delta, grid.whole_bound), grid.neglected, False)
    if guarantee.bound > delta:
        warn_accuracy(
            f"The posteriors reached {guarantee}, not delta = {delta:g}: the tail of tau beyond "
            "the grid matters. Leave out delta for the exact posteriors."
        )
    return grid.table(), guarantee
