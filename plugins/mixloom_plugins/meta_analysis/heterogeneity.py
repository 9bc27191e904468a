"""The posterior of tau, the standard deviation between studies.

It is the prior times the likelihood, from which the effects are integrated out in closed form. A
prior's atoms are reweighted exactly. Its density is normalised by adaptive quadrature, whose error
is estimated and not bounded. Whether a reference prior gives a proper posterior is decided
beforehand, from the powers of tau as which it and the likelihood fall off.
"""

import warnings
from typing import Any, Protocol

import numpy as np

from mixloom import Distribution, storable
from mixloom.kit import (
    Array,
    Atoms,
    Estimate,
    Member,
    Mixture,
    ModelError,
    Unnormalised,
    as_estimate,
    log_sum,
    survey,
)
from mixloom_plugins.meta_analysis import priors

_PROPER_TAIL_POWER = 2  # the proper reference priors all fall off at least this fast
_ATOM_TAIL = 1e-300  # in effect every atom: the likelihood may favour one that the prior does not

# Where to look for the posterior's peaks.
_SCAN_MARGIN = 1e4  # a factor beyond the data's scales, where the likelihood is flat or a power
_SCAN_POINTS = 300  # geometric; about 30 to a decade for ordinary data
_FAR_SCALES = 10.0 ** np.arange(5, 100, 2)  # so that a vague prior leaves no gap in the scan
_PRIOR_POINTS = 64  # on each side of the prior's centre, in case it is narrow or far from the data

# How its tail falls off.
_FAR_OUT = np.array([1e30, 1e40])  # in spreads: so far that only the leading power is left
_INDEX_MARGIN = 1e-6  # a moment whose order equals the index is infinite, whatever the rounding


class Marginal(Protocol):
    """The studies, with everything but tau integrated out. `Studies` explains the members."""

    @property
    def rtol(self) -> float: ...
    @property
    def se(self) -> Array: ...
    @property
    def extent(self) -> float: ...
    @property
    def tail_power(self) -> int: ...
    def log_likelihood(self, tau: Array) -> Array | Estimate: ...


def check_prior(studies: Marginal, prior: Distribution | str, idle: int = 0) -> None:
    """`idle` counts the studies that bound their effect on one side only."""
    if isinstance(prior, Distribution):
        if prior.support()[0] < 0:
            raise ModelError(
                f"tau cannot be negative, but tau_prior is {prior!r}. Try truncate(..., 0)."
            )
        _warn_if_shifted(prior)
    elif studies.tail_power + priors.TAIL_POWERS.get(prior, _PROPER_TAIL_POWER) <= 1:
        count = f"{studies.se.size} {'study' if studies.se.size == 1 else 'studies'}"
        if idle:
            count = f"no events, or nothing but events, in {idle} of the {count}"
        raise ModelError(
            f"with {count}, the {'flat' if prior == 'uniform' else prior} prior on tau "
            "gives an improper posterior. Give a "
            f"proper one, such as tau_prior: halfnorm(scale={np.median(studies.se):.2g})."
        )


def tau_posterior(studies: Marginal, prior: Distribution | str) -> tuple[Distribution, float]:
    """The posterior, and the log of the likelihood's prior mean: NaN if the prior is improper."""
    if isinstance(prior, str):
        law = TauPosterior(studies, prior)
        return law, law.log_total - priors.log_normaliser(prior, studies.se)
    parts: list[Distribution] = []
    log_masses = []
    for share, part in prior.pure_parts():
        posterior, log_total = _under_pure_prior(studies, part)
        parts.append(posterior)
        log_masses.append(np.log(share) + log_total)
    evidence = float(log_sum(np.array(log_masses)))
    if len(parts) == 1:
        return parts[0], evidence
    return Mixture(parts, np.exp(np.array(log_masses) - evidence)), evidence


def tail_index(tau: Distribution) -> float:
    """The a for which the density falls off as tau ** -(a + 1); infinite for a lighter tail.

    An effect that widens in step with tau has moments only of lower orders.
    """
    if tau.support()[1] < np.inf or not tau.has_density:
        return np.inf
    near, far = tau.answer("pdf", tau.outline.centre + tau.outline.spread * _FAR_OUT).value
    if not far > -np.inf:
        return np.inf
    power = (near - far) / np.log(_FAR_OUT[1] / _FAR_OUT[0])
    return float(power - 1 - _INDEX_MARGIN)


def missing_moment(order: int) -> float:
    return np.nan if order % 2 else np.inf


def _under_pure_prior(studies: Marginal, prior: Distribution) -> tuple[Distribution, float]:
    """For a prior that has either a density or atoms."""
    if prior.has_density:
        law = TauPosterior(studies, prior)
        return law, law.log_total
    atoms = prior.list_atoms(_ATOM_TAIL)
    logs = prior.logpmf(atoms) + as_estimate(studies.log_likelihood(atoms)).log_value
    return Atoms(atoms, np.exp(logs - logs.max())), float(log_sum(logs))


def _warn_if_shifted(prior: Distribution) -> None:
    """Papers write HN(0.5) for a scale of 0.5, but scipy's first argument is the location."""
    if isinstance(prior, Member) and prior.has_density and prior.batch.scale.item() == 1:
        lower, upper = prior.support()
        if 0 < lower == prior.batch.loc.item() and upper == np.inf:
            warnings.warn(
                f"tau_prior is {prior!r}, which rules out any tau below {lower:g}. "
                f"If {lower:g} was meant as its scale, write scale={lower:g}.",
                stacklevel=1,
            )


@storable("meta_tau")
class TauPosterior(Unnormalised):
    """The posterior of the standard deviation between studies."""

    def __init__(self, studies: Marginal, prior: Distribution | str) -> None:
        lower, upper = (0.0, np.inf) if isinstance(prior, str) else prior.support()
        super().__init__(lower, upper)
        self._studies, self._prior = studies, prior
        self.rtol, self.table_tolerance = studies.rtol, studies.rtol / 1e3

    def __repr__(self) -> str:
        return f"<posterior of tau, under the prior {self._prior}>"

    def _log_kernel(self, x: Array) -> Estimate:
        of_prior = priors.log_density(self._prior, self._studies.se, x)
        return as_estimate(self._studies.log_likelihood(x)).times(of_prior)

    def _scan(self) -> Array:
        least, greatest = self._studies.se.min(), self._studies.extent
        scales = np.geomspace(least / _SCAN_MARGIN, greatest * _SCAN_MARGIN, _SCAN_POINTS)
        if isinstance(self._prior, str):
            return scales
        return np.concatenate([scales, survey(self._prior, _PRIOR_POINTS), greatest * _FAR_SCALES])

    def _known_kinks(self) -> Array:
        return np.empty(0) if isinstance(self._prior, str) else self._prior.outline.kinks

    def _state(self) -> dict[str, Any]:
        return {"studies": self._studies, "prior": self._prior}
