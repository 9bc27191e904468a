"""The posterior of tau, the standard deviation between studies."""

import warnings
from typing import Any

import numpy as np

from mixloom import Distribution, storable
from mixloom.kit import Array, Atoms, Member, Mixture, ModelError, Unnormalised, log_sum, survey
from mixloom_plugins.meta_analysis import priors
from mixloom_plugins.meta_analysis.model import Studies


def tau_posterior(studies: Studies, prior: Distribution | str) -> tuple[Distribution, float]:
    """The posterior, and the log of the likelihood's prior mean: NaN if the prior is improper."""
    if isinstance(prior, str):
        if studies.tail_power + priors.TAIL_POWERS.get(prior, 2) <= 1:
            count = f"{studies.y.size} {'study' if studies.y.size == 1 else 'studies'}"
            raise ModelError(
                f"with {count}, the {'flat' if prior == 'uniform' else prior} prior on tau "
                "gives an improper posterior. Give a "
                f"proper one, such as tau_prior: halfnorm(scale={studies.unit:.2g})."
            )
        law = TauPosterior(studies, prior)
        return law, law.log_total - priors.log_normaliser(prior, studies.se)
    if prior.support()[0] < 0:
        raise ModelError(
            f"tau cannot be negative, but tau_prior is {prior!r}. Try truncate(..., 0)."
        )
    _warn_if_shifted(prior)
    parts: list[Distribution] = []
    logs = []
    for share, part in prior.pure_parts():
        if part.has_density:
            parts.append(law := TauPosterior(studies, part))
            logs.append(np.log(share) + law.log_total)
        else:
            atoms = part.list_atoms(1e-300)
            masses = part.logpmf(atoms) + studies.log_likelihood(atoms)
            parts.append(Atoms(atoms, np.exp(masses - masses.max())))
            logs.append(np.log(share) + log_sum(masses))
    evidence = float(log_sum(np.array(logs)))
    shares = np.exp(np.array(logs) - evidence)
    return (parts[0] if len(parts) == 1 else Mixture(parts, shares)), evidence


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
    def __init__(self, studies: Studies, prior: Distribution | str) -> None:
        super().__init__(*((0.0, np.inf) if isinstance(prior, str) else prior.support()))
        self._studies, self._prior = studies, prior

    def __repr__(self) -> str:
        return f"<posterior of tau, under the prior {self._prior}>"

    def _log_kernel(self, x: Array) -> Array:
        if isinstance(self._prior, str):
            logs = priors.log_prior(self._prior, self._studies.se, x)
        else:
            logs = self._prior.logpdf(x)
        return np.asarray(self._studies.log_likelihood(x) + logs)

    def _scan(self) -> Array:
        scales = np.geomspace(self._studies.se.min() / 1e4, self._studies.extent * 1e4, 300)
        if isinstance(self._prior, str):
            return scales
        return np.append(scales, survey(self._prior, 64))

    def _known_kinks(self) -> Array:
        return np.empty(0) if isinstance(self._prior, str) else self._prior.outline.kinks

    def _state(self) -> dict[str, Any]:
        return {"studies": self._studies, "prior": self._prior}
