"""The posterior of tau, the standard deviation between studies."""

from typing import Any

import numpy as np

from mixloom import Distribution, storable
from mixloom.kit import Array, Atoms, Mixture, ModelError, Unnormalised, log_sum, survey
from mixloom_plugins.meta_analysis.model import Studies


def tau_posterior(studies: Studies, prior: Distribution | None) -> Distribution:
    if prior is None:
        if studies.tail_power < 2:
            count = f"{studies.y.size} {'study' if studies.y.size == 1 else 'studies'}"
            raise ModelError(
                f"with {count}, a flat prior on tau gives an improper posterior. Give a proper "
                f"one, such as tau_prior: halfnorm(scale={studies.unit:.2g})."
            )
        return TauPosterior(studies, None)
    if prior.support()[0] < 0:
        raise ModelError(
            f"tau cannot be negative, but tau_prior is {prior!r}. Try truncate(..., 0)."
        )
    parts, log_weights = [], []
    for share, part in prior._split():
        posterior: Distribution
        if part._has_density:
            posterior = continuous = TauPosterior(studies, part)
            evidence = continuous._log_total
        else:
            atoms = part._atoms(1e-300)
            logs = part.logpmf(atoms) + studies.log_likelihood(atoms)
            evidence = float(log_sum(logs))
            posterior = Atoms(atoms, np.exp(logs - evidence))
        parts.append(posterior)
        log_weights.append(np.log(share) + evidence)
    return (
        parts[0] if len(parts) == 1 else Mixture(parts, np.exp(log_weights - np.max(log_weights)))
    )


@storable("meta_tau")
class TauPosterior(Unnormalised):
    def __init__(self, studies: Studies, prior: Distribution | None) -> None:
        super().__init__(*((0.0, np.inf) if prior is None else prior.support()))
        self._studies, self._prior = studies, prior

    def __repr__(self) -> str:
        return f"<posterior of tau, with the prior {self._prior or 'flat'}>"

    def _log_kernel(self, x: Array) -> Array:
        prior = 0.0 if self._prior is None else self._prior._at("pdf", x)
        return self._studies.log_likelihood(x) + prior

    def _scan(self) -> Array:
        studies = self._studies
        largest = max(studies.se.max(), np.ptp(studies.y))
        if studies.prior_sd < np.inf:
            largest = max(largest, studies.prior_sd, abs(studies.prior_mean - studies.origin))
        scales = np.geomspace(studies.se.min() / 1e4, largest * 1e4, 300)
        return scales if self._prior is None else np.append(scales, survey(self._prior, 64))

    def _known_kinks(self) -> Array:
        return np.empty(0) if self._prior is None else self._prior._shape.kinks

    def _state(self) -> dict[str, Any]:
        return {"studies": self._studies, "prior": self._prior}
