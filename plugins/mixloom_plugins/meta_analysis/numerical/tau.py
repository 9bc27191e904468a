"""The likelihood of tau with mu integrated out, from the joint posterior's panels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixloom import Distribution, storable
from mixloom.kit import Array, Estimate, log_panels
from mixloom_plugins.meta_analysis.heterogeneity import tau_posterior
from mixloom_plugins.meta_analysis.numerical.joint import TOLERANCE, Joint

_SETTLED = 1e-3  # an exponent this near to its limit has reached it


@storable("meta_tau_marginal")
@dataclass(frozen=True, eq=False)
class TauMarginal:
    joint: Joint
    rtol = TOLERANCE

    def posterior(self) -> tuple[Distribution, float]:
        return tau_posterior(self, self.joint.tau_prior)

    @property
    def se(self) -> Array:
        return self.joint.data.se

    @property
    def extent(self) -> float:
        return self.joint.rough.extent

    @property
    def tail_power(self) -> int:
        return int(self.joint.data.is_informative.sum()) - (self.joint.mu_prior is None)

    def log_likelihood(self, tau: Array) -> Estimate:
        grid, panels = self.joint.grid, self._panels
        found = Estimate(np.full(tau.size, -np.inf), np.zeros(tau.size))
        if panels.left.size:
            found = self._interpolated(np.arcsinh(tau / self.joint.knee))
        if (atoms := grid.tau[panels.logs.size :]).size:
            rows = np.flatnonzero(np.isin(tau, atoms))
            place = panels.logs.size + np.searchsorted(atoms, tau[rows])
            found.log_value[rows], found.error[rows] = grid.log_likelihoods[place], 0.0
        return found

    def _interpolated(self, v: Array) -> Estimate:
        """Beyond the panels it is a power of tau, which is right if it has reached its limit."""
        panels = self._panels
        panel = np.maximum(np.searchsorted(panels.left, v, side="right") - 1, 0)
        inside = np.clip(v, panels.left[panel], panels.right[panel])
        logs = panels.at(panel, inside[:, None])[:, 0]
        slopes = (np.diff(panels.logs) / np.diff(panels.nodes))[panel, np.where(v < inside, 0, -1)]
        limit = np.where(v < inside, 0.0, -self.tail_power)
        unsettled = np.abs(slopes - limit)
        logs += np.where(unsettled < _SETTLED, limit, slopes) * (v - inside)
        errors = (panels.errors + panels.last_terms)[panel]
        errors += np.where(v == inside, 0.0, np.minimum(unsettled * np.abs(v - inside), unsettled))
        return Estimate(logs, np.minimum(errors, 1.0))

    @cached_property
    def _panels(self) -> log_panels.LogPanels:
        grid = self.joint.grid
        logs = grid.over_tau.logs
        return grid.over_tau._replace(logs=grid.log_likelihoods[: logs.size].reshape(logs.shape))
