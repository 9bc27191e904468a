"""Posterior means and variances, by quadrature over tau.

The DIRECT grid leaves out tau's far tail, which is where much of a variance can come from.
"""

from typing import NamedTuple

import numpy as np

from mixloom import Distribution
from mixloom.kit import Array, blocks, rule_for
from mixloom_plugins.meta_analysis.model import Studies


class Moments(NamedTuple):
    """Each has an entry for every conditional."""

    mean: Array
    variance: Array
    limit: Array
    """The order from which moments are infinite."""


class OverTau:
    """Averages over the posterior of tau, all by one rule."""

    def __init__(self, tau: Distribution) -> None:
        self._tau, self._tail_index = tau, _tail_index(tau)
        self._nodes, self._weights = rule_for(tau, growth=2 if self._tail_index > 2 else 0)

    def moments(self, studies: Studies) -> Moments:
        spreading = np.where(studies.spreading, self._tail_index, np.inf)
        limit = np.append(spreading, np.full(studies.y.size, np.inf))
        centre = np.array([self._tau.outline.centre])
        typical, width = (each[0] for each in studies.conditionals(centre))
        first, second = np.zeros((2, limit.size))
        for block in blocks(self._nodes.size, 2**15 // limit.size):
            mean, sd = studies.conditionals(self._nodes[block])
            shift = (mean - typical) / width
            first += self._weights[block] @ shift
            second += self._weights[block] @ (shift**2 + (sd / width) ** 2)
        mean = np.where(limit > 1, studies.origin + typical + width * first, np.nan)
        variance = np.where(limit > 2, width**2 * (second - first**2), np.inf)
        return Moments(mean, np.where(limit > 1, variance, np.nan), limit)

    def own_mean_and_sd(self) -> tuple[float, float]:
        tau = self._tau
        if tau.has_atoms or self._tail_index < 4:  # a moment may rest on the far tail
            return float(tau.mean()), float(tau.std())
        mean, unit = self._weights @ self._nodes, tau.outline.spread or 1.0
        variance = self._weights @ ((self._nodes - mean) / unit) ** 2
        return float(mean), float(unit * np.sqrt(variance))

    def shares(self, studies: Studies) -> Array:
        """Each study's share in the posterior mean of mu."""
        total = np.zeros(studies.y.size)
        for block in blocks(self._nodes.size, 2**15 // total.size):
            total += self._weights[block] @ studies.shares(self._nodes[block])
        return total


def _tail_index(tau: Distribution) -> float:
    if tau.support()[1] < np.inf or not tau.has_density:
        return np.inf
    near, far = tau.logpdf(tau.outline.centre + tau.outline.spread * np.array([1e30, 1e40]))
    return float((near - far) / np.log(1e10) - 1 - 1e-6) if far > -np.inf else np.inf
