"""The fields of a fit, from its joint posterior. Each is computed when it is first read."""

from functools import cached_property

import numpy as np

from mixloom import Distribution, Table
from mixloom.kit import ModelError, warn_accuracy
from mixloom_plugins.meta_analysis import priors
from mixloom_plugins.meta_analysis.heterogeneity import check_prior
from mixloom_plugins.meta_analysis.later import later
from mixloom_plugins.meta_analysis.numerical.effects import FIRST_STUDY, MU, PREDICTIVE
from mixloom_plugins.meta_analysis.numerical.joint import TOLERANCE, Joint
from mixloom_plugins.meta_analysis.numerical.laws import (
    GUARANTEE,
    NumericalPosterior,
    NumericalPosteriors,
)
from mixloom_plugins.meta_analysis.numerical.tau import TauMarginal
from mixloom_plugins.meta_analysis.result import MetaAnalysis
from mixloom_plugins.meta_analysis.summary import summarise_laws


def numerical_fit(joint: Joint, columns: Table, *, shortest: bool) -> MetaAnalysis:
    """`columns` describe the studies: their labels, and any counts."""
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
    fields = _Fields(joint, columns, shortest)
    lazy = ["summary", "tau", "studies", "i2", "bins", "log_marginal_likelihood"]
    lazy += ["bayes_factor_tau_zero", "bayes_factor_mu_zero"]
    return MetaAnalysis(
        mu=fields.mu,
        predictive=fields.predictive,
        shrinkage=fields.shrinkage,
        guarantee=GUARANTEE,
        _model=joint,
        _tau_prior=joint.tau_prior,
        **{name: later(fields, name) for name in lazy},
    )


class _Fields:
    def __init__(self, joint: Joint, columns: Table, shortest: bool) -> None:
        self._joint, self._columns, self._shortest = joint, columns, shortest
        self.mu, self.predictive = (NumericalPosterior(joint, each) for each in (MU, PREDICTIVE))
        own = range(FIRST_STUDY, FIRST_STUDY + joint.data.y.size)
        self.shrinkage = NumericalPosteriors(joint, own)
        self._log_evidence = float(joint.grid.evidence.log_value[0])

    @cached_property
    @np.errstate(all="ignore")
    def tau(self) -> Distribution:
        return TauMarginal(self._joint).posterior()[0]

    @cached_property
    @np.errstate(all="ignore")
    def summary(self) -> Table:
        names = ["tau", "mu", "predictive", *self._columns.label.tolist()]
        laws = [self.tau, self.mu, self.predictive, *self.shrinkage]
        return summarise_laws(names, laws, shortest=self._shortest)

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
        nodes, weights = (each[np.argsort(grid.tau)] for each in (grid.tau, grid.weights))
        margins = np.concatenate([nodes[:1], (nodes[:-1] + nodes[1:]) / 2, nodes[-1:]])
        return Table(
            {"lower": margins[:-1], "node": nodes, "upper": margins[1:], "weight": weights}
        )

    @cached_property
    def _log_normaliser(self) -> float | None:
        """Of the prior on tau, if it is proper."""
        prior = self._joint.tau_prior
        with np.errstate(all="ignore"):
            log = priors.log_normaliser(prior, self._joint.data.se) if isinstance(prior, str) else 0
        return None if np.isnan(log) else log

    @property
    def log_marginal_likelihood(self) -> float | None:
        if self._log_normaliser is None or self._joint.mu_prior is None:
            return None
        return self._log_evidence - self._log_normaliser

    @cached_property
    @np.errstate(over="ignore")
    def bayes_factor_tau_zero(self) -> float | None:
        if self._log_normaliser is None:
            return None
        log_ratio = self._joint.evidence_at(tau=0.0) - self._log_evidence
        return float(np.exp(log_ratio + self._log_normaliser))

    @cached_property
    @np.errstate(over="ignore")
    def bayes_factor_mu_zero(self) -> float | None:
        if self._joint.mu_prior is None:
            return None
        return float(np.exp(self._joint.evidence_at(mu=0.0) - self._log_evidence))
