"""What `meta_analysis` and `meta_counts` return."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import Array, as_numbers
from mixloom_plugins.meta_analysis.fields import SUMMARY_CAPTION, Summarised
from mixloom_plugins.meta_analysis.normal.studies import Studies
from mixloom_plugins.meta_analysis.numerical.joint import Joint


@storable("meta_analysis")
@dataclass(frozen=True, eq=False, repr=False)
class MetaAnalysis(Summarised):
    """The posteriors of a meta-analysis, with tables of them and of its studies.

    Example:
        >>> fit = ml.meta_analysis([0.1, 0.3, 0.5], se=0.2, tau_prior="halfnorm()")
        >>> print(f'{fit.shrinkage["study 2"].mean():.3f}')
        0.300
    """

    summary: Table
    """Mode, median, mean, sd and 95% interval (lower, upper) of each posterior."""
    mu: Distribution
    """The overall effect."""
    tau: Distribution
    """The standard deviation of the true effects between studies."""
    predictive: Distribution
    """The true effect of a new study."""
    shrinkage: list[Distribution]
    """Each study's own true effect."""
    studies: Table
    """label, y, se, and weight: the study's share in the posterior mean of mu."""
    i2: float
    """The posterior median of the share of the variance that lies between studies."""
    log_marginal_likelihood: float | None
    """None unless both priors are proper."""
    bayes_factor_tau_zero: float | None
    """In favour of tau = 0. None unless its prior is proper."""
    bayes_factor_mu_zero: float | None
    """In favour of mu = 0. None unless its prior is proper."""
    bins: Table
    """The values of tau over which the other posteriors are averaged, and their weights."""
    guarantee: Guarantee
    _model: Studies | Joint
    _tau_prior: Distribution | str | None = None
    """Missing from a fit that version 0.2 stored."""

    captions: ClassVar = {
        "summary": SUMMARY_CAPTION.format(
            "mu is the overall effect, tau the standard deviation between studies, and predictive "
            "the true effect of a new study."
        ),
        "mu": "mu, the overall effect",
        "tau": "tau, the standard deviation between studies",
        "predictive": "the true effect of a new study",
        "studies": "The studies as reported, with each one's share in the overall effect.",
        "i2": "I\u00b2: the share of the variance that lies between studies (median)",
        "log_marginal_likelihood": "log marginal likelihood",
        "bayes_factor_tau_zero": "Bayes factor in favour of tau = 0",
        "bayes_factor_mu_zero": "Bayes factor in favour of mu = 0",
    }

    def joint_pdf(self, mu: ArrayLike, tau: ArrayLike) -> Array:
        """The joint posterior density, with a row for each tau and a column for each mu.

        Args:
            mu: Values of the overall effect.
            tau: Values of the standard deviation between studies.
        """
        mu, tau = np.atleast_1d(as_numbers(mu, "mu"), as_numbers(tau, "tau"))
        if isinstance(self._model, Joint):
            return self._model.density(mu, tau)
        given_tau = np.exp(self._model.log_density_of_mu(mu, tau))
        return np.asarray(self.tau.pdf(tau)[:, None] * given_tau)
