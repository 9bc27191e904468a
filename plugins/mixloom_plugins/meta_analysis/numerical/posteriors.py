"""The fields of a fit, from its joint posterior. Each is computed when it is first read."""

from functools import cached_property

import numpy as np

from mixloom import Distribution, Table
from mixloom.kit import ModelError, warn_accuracy
from mixloom_plugins.meta_analysis import priors
from mixloom_plugins.meta_analysis.heterogeneity import check_prior
from mixloom_plugins.meta_analysis.numerical.effects import FIRST_STUDY, MU, PREDICTIVE
from mixloom_plugins.meta_analysis.numerical.joint import TOLERANCE, Joint, TauMarginal
from mixloom_plugins.meta_analysis.numerical.laws import (
    GUARANTEE,
    NumericalPosterior,
    NumericalPosteriors,
)
from mixloom_plugins.meta_analysis.summary import (
    IntervalKind,
    bins_around,
    summary_row,
    summary_table,
)


class Posteriors:
    """`columns` describe the studies: their labels, and any counts."""

    guarantee = GUARANTEE

    def __init__(self, joint: Joint, columns: Table, interval: IntervalKind) -> None:
        if joint.mu_prior is None and not joint.data.is_informative.any():
            raise ModelError(
                "no study has a count that bounds its effect on both sides, so a flat prior on mu "
                "gives an improper posterior. Give a proper one, such as mu_prior: norm(0, 2)."
            )
        if joint.mu_prior is not None and joint.mu_prior.dim > 1:
            raise ModelError("mu_prior must be a law on the line.")
        check_prior(TauMarginal(joint), joint.tau_prior, int((~joint.data.is_informative).sum()))
        if not (error := joint.grid.evidence.error[0]) <= TOLERANCE:
            warn_accuracy(f"The posteriors reached an error of {error:.1e}, not {TOLERANCE:g}.")
        self._joint, self._columns, self._interval = joint, columns, interval
        self.mu, self.predictive = (NumericalPosterior(joint, each) for each in (MU, PREDICTIVE))
        own = range(FIRST_STUDY, FIRST_STUDY + joint.data.y.size)
        self.shrinkage = NumericalPosteriors(joint, own)
        self._log_evidence = float(joint.grid.evidence.log_value[0])

    @property
    def tau(self) -> Distribution:
        return self._joint.tau

    @cached_property
    @np.errstate(all="ignore")
    def summary(self) -> Table:
        laws = [self.tau, self.mu, self.predictive, *self.shrinkage]
        rows = [summary_row(law, law.mean(), law.std(), self._interval) for law in laws]
        return summary_table(["tau", "mu", "predictive", *self._columns.label.tolist()], rows)

    @cached_property
    def studies(self) -> Table:
        """The weights are those of the normal approximation, under a flat prior on mu."""
        grid, data = self._joint.grid, self._joint.data
        weights = grid.weights @ self._joint.rough.shares(grid.tau)
        return Table({**self._columns, "y": data.y, "se": data.se, "weight": weights})

    @cached_property
    def i2(self) -> float:
        return priors.share_between_studies(self._joint.data.se, self.tau)

    @cached_property
    def bins(self) -> Table:
        grid = self._joint.grid
        order = np.argsort(grid.tau)
        return Table(bins_around(grid.tau[order], grid.weights[order]))

    @cached_property
    @np.errstate(all="ignore")
    def _log_normaliser(self) -> float:
        return priors.log_normaliser(self._joint.tau_prior, self._joint.data.se)

    # Each of these three is None if a prior that it needs is improper.

    @property
    def log_marginal_likelihood(self) -> float | None:
        if np.isnan(self._log_normaliser) or self._joint.mu_prior is None:
            return None
        return self._log_evidence - self._log_normaliser

    @cached_property
    @np.errstate(over="ignore")
    def bayes_factor_tau_zero(self) -> float | None:
        if np.isnan(self._log_normaliser):
            return None
        log_ratio = self._joint.evidence_at(tau=0.0) - self._log_evidence
        return float(np.exp(log_ratio + self._log_normaliser))

    @cached_property
    @np.errstate(over="ignore")
    def bayes_factor_mu_zero(self) -> float | None:
        if self._joint.mu_prior is None:
            return None
        return float(np.exp(self._joint.evidence_at(mu=0.0) - self._log_evidence))
