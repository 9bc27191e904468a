"""From a model and a prior on tau to all its posteriors.

By default they are `exact`. Given a delta, they are the finite mixtures of the DIRECT algorithm,
Röver and Friede (2017), table 1, on one grid that starts at tau = 0. It is spaced by the largest
divergence among all the conditionals, so their bound (equations 20 to 24) holds for all at once.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import Approximation, Array, Batch, Model, binning, look_up, warn_accuracy
from mixloom_plugins.meta_analysis.exact import GUARANTEE, ExactPosterior, ExactPosteriors, Fitted
from mixloom_plugins.meta_analysis.heterogeneity import check_prior, tau_posterior
from mixloom_plugins.meta_analysis.later import later
from mixloom_plugins.meta_analysis.model import Studies
from mixloom_plugins.meta_analysis.moments import Moments, OverTau, missing_moment
from mixloom_plugins.meta_analysis.priors import read_tau_prior, share_between_studies
from mixloom_plugins.meta_analysis.rule import Rule
from mixloom_plugins.meta_analysis.summary import summarise

IntervalKind = Literal["central", "shortest"]

_USUAL_DELTA, _FIRST_EPSILON = 0.01, 1e-4  # those of R's bayesmeta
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
        mean, variance, limit = self._moments
        if order > limit:
            return missing_moment(order)
        if order > 2:
            return super().find_moment(order, about)
        return mean - about if order == 1 else variance + (mean - about) ** 2

    def _state(self) -> dict[str, Any]:
        return {**super()._state(), "moments": self._moments}


Effect: TypeAlias = ExactPosterior | Posterior


class Posteriors:
    """`names` has one for each column of the studies' conditionals."""

    def __init__(
        self,
        studies: Studies,
        names: list[str],
        tau_prior: Model | None,
        delta: float | None,
        epsilon: float | None,
        interval: IntervalKind,
    ) -> None:
        check_prior(studies, prior := read_tau_prior(tau_prior))
        self._studies, self._names, self._shortest = studies, names, interval == "shortest"
        self._grid: Table | None = None
        self.guarantee = GUARANTEE
        with np.errstate(all="ignore"):
            self.tau, self.log_evidence = tau_posterior(studies, prior)
            self._over_tau = OverTau(self.tau, studies)
            if delta is not None or epsilon is not None:
                delta = delta or _USUAL_DELTA
                self._grid, self.guarantee = _direct_grid(studies, self.tau, delta, epsilon)
        self._fitted = Fitted(studies, self.tau, self._over_tau.rule, later(self, "moments"))

    def laws(self, columns: range) -> list[Any]:
        if (grid := self._grid) is None:
            return ExactPosteriors(self._fitted, columns)
        normal, (means, sds) = look_up("norm"), self._components
        exact = self.moments.T.tolist()
        return [
            Posterior(normal(means[i], sds[i]), grid.weight, grid.node, self.guarantee, exact[i])
            for i in columns
        ]

    @cached_property
    @np.errstate(all="ignore")
    def moments(self) -> Array:
        return np.array(self._over_tau.moments(self._studies))

    @cached_property
    @np.errstate(all="ignore")
    def bins(self) -> Table:
        return self._grid or _bins_of(self._over_tau.rule, self._studies, self.tau)

    @cached_property
    @np.errstate(all="ignore")
    def summary(self) -> Table:
        return summarise(
            self._names,
            self.tau,
            *self._components,
            self.bins.weight,
            Moments(*self.moments),
            self._over_tau.own_mean_and_sd(),
            shortest=self._shortest,
        )

    @cached_property
    def i2(self) -> float:
        return share_between_studies(self._studies.se, self.tau)

    def shares(self) -> Array:
        return self._over_tau.shares(self._studies)

    @cached_property
    def _components(self) -> tuple[Array, Array]:
        """Their means and standard deviations, with a row for each posterior."""
        means, sds = self._studies.conditionals(self.bins.node)
        return means.T + self._studies.origin, sds.T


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


def _bins_of(rule: Rule, studies: Studies, tau: Distribution) -> Table:
    """The rule's nodes in the form of DIRECT's table, with margins half way between them."""
    nodes = rule.nodes
    margins = np.concatenate([nodes[:1], (nodes[:-1] + nodes[1:]) / 2, nodes[-1:]])
    lower, upper = (margins[:-1], margins[1:]) if tau.has_density else (nodes, nodes)
    divergence = np.maximum(*(studies.largest_divergence(nodes, each) for each in (lower, upper)))
    columns = {"lower": lower, "node": nodes, "upper": upper}
    return Table(columns | {"weight": rule.weights, "divergence": divergence})
