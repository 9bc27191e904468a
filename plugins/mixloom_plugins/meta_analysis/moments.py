"""Posterior means and variances, by quadrature over tau.

A grid of bins leaves out tau's far tail, which is where much of a variance can come from. So the
conditional moments are averaged by a `rule` that takes in the whole posterior of tau. Which
moments exist is read from the power as which the density falls off, estimated from two far points.
"""

from typing import NamedTuple

import numpy as np

from mixloom import Distribution
from mixloom.kit import Array, blocks
from mixloom_plugins.meta_analysis.model import BLOCK_CELLS, Studies
from mixloom_plugins.meta_analysis.rule import rules_over

_FAR_OUT = np.array([1e30, 1e40])  # in spreads: so far that only the leading power is left
_FAR_RATIO = 1e10  # of those two distances
_INDEX_MARGIN = 1e-6  # a moment whose order equals the index is infinite, whatever the rounding
_LIGHT_TAIL_INDEX = 4  # below it, tau's own variance may rest on a tail too far out for the rule


class Moments(NamedTuple):
    """Each has an entry for every conditional."""

    mean: Array
    variance: Array
    limit: Array
    """The order from which moments are infinite."""


class OverTau:
    """Averages over the posterior of tau, all by one rule."""

    def __init__(self, tau: Distribution, studies: Studies) -> None:
        self._tau, self._tail_index = tau, tail_index(tau)
        growth = 2 if self._tail_index > 2 else 0
        self.rule, (self._nodes, self._weights), self._own_rule = rules_over(tau, studies, growth)

    def moments(self, studies: Studies) -> Moments:
        overall = np.where(studies.spreading, self._tail_index, np.inf)
        limit = np.append(overall, np.full(studies.y.size, np.inf))
        # Moments are taken about a typical conditional and in its sd, to avoid cancellation.
        means, sds = studies.conditionals(np.array([self._tau.outline.centre]))
        typical_mean, typical_sd = means[0], sds[0]
        first, second = np.zeros(limit.size), np.zeros(limit.size)
        for block in blocks(self._nodes.size, BLOCK_CELLS // limit.size):
            means, sds = studies.conditionals(self._nodes[block])
            shift = (means - typical_mean) / typical_sd
            first += self._weights[block] @ shift
            second += self._weights[block] @ (shift**2 + (sds / typical_sd) ** 2)
        has_mean, has_variance = limit > 1, limit > 2
        mean = np.where(has_mean, studies.origin + typical_mean + typical_sd * first, np.nan)
        variance = np.where(has_variance, typical_sd**2 * (second - first**2), np.inf)
        return Moments(mean, np.where(has_mean, variance, np.nan), limit)

    def own_mean_and_sd(self) -> tuple[float, float]:
        """Those of tau itself."""
        tau = self._tau
        if tau.has_atoms or self._tail_index < _LIGHT_TAIL_INDEX:
            return float(tau.mean()), float(tau.std())
        nodes, weights = self._own_rule
        mean, unit = weights @ nodes, tau.outline.spread or 1.0
        variance = weights @ ((nodes - mean) / unit) ** 2
        return float(mean), float(unit * np.sqrt(variance))

    def shares(self, studies: Studies) -> Array:
        """Each study's share in the posterior mean of mu."""
        total = np.zeros(studies.y.size)
        for block in blocks(self._nodes.size, BLOCK_CELLS // total.size):
            total += self._weights[block] @ studies.shares(self._nodes[block])
        return total


def missing_moment(order: int) -> float:
    return np.nan if order % 2 else np.inf


def tail_index(tau: Distribution) -> float:
    """The a for which the density falls off as tau ** -(a + 1); infinite for a lighter tail."""
    if tau.support()[1] < np.inf or not tau.has_density:
        return np.inf
    near, far = tau.logpdf(tau.outline.centre + tau.outline.spread * _FAR_OUT)
    if not far > -np.inf:
        return np.inf
    power = (near - far) / np.log(_FAR_RATIO)
    return float(power - 1 - _INDEX_MARGIN)
