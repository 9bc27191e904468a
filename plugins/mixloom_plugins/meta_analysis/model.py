"""The normal-normal model: y_i ~ N(theta_i, se_i**2), theta_i ~ N(mu, tau**2).

Given tau, everything else is normal and known in closed form, so the only error here is rounding.
The mean of mu is that of the studies under the weights 1 / (se_i**2 + tau**2), with a normal prior
counting as one more study. Each theta_i is y_i, shrunk towards mu by the share
se_i**2 / (se_i**2 + tau**2).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixloom import Distribution, storable
from mixloom.kit import Array, blocks

BLOCK_CELLS = 2**15  # studies times values of tau at once: 256 kB, which stays in the cache
_LARGEST_TAU = 1e100  # in units; its square is a float, and beyond it the likelihood is a power law


@storable("meta_studies")
@dataclass(frozen=True, eq=False)
class Studies:
    y: Array
    se: Array
    prior_mean: float
    prior_sd: float
    """Of mu; infinite for a flat prior."""
    rtol = Distribution.rtol

    @property
    def has_flat_prior(self) -> bool:
        return self.prior_sd == np.inf

    @cached_property
    def unit(self) -> float:
        """A typical standard error. Sums run in this unit, so the data's own cannot overflow."""
        return float(np.median(self.se))

    @cached_property
    def origin(self) -> float:
        """The most precise estimate. Sums run from it, so that a large offset costs no digits."""
        return float(self.y[self.se.argmin()])

    def log_likelihood(self, tau: Array) -> Array:
        """Of tau, with mu integrated out, up to a constant."""
        result = np.empty(tau.size)
        for block in blocks(tau.size, BLOCK_CELLS // self.y.size):
            capped = np.minimum(tau[block], _LARGEST_TAU * self.unit)
            result[block] = self._log_fit(capped)
            result[block] -= self.tail_power * np.log(np.fmax(tau[block] / capped, 1.0))
        return result

    @property
    def log_constant(self) -> float:
        """What `log_likelihood` leaves out, if the prior on mu is proper."""
        for_each_study = np.log(self.unit * np.sqrt(2 * np.pi))
        return float(np.log(self.unit / self.prior_sd) - self.y.size * for_each_study)

    @property
    def tail_power(self) -> int:
        """The likelihood falls off as tau to the minus this."""
        return self.y.size - 1 if self.has_flat_prior else self.y.size

    @property
    def spreading(self) -> list[bool]:
        """For each conditional before the studies' own, whether it widens endlessly with tau."""
        return [self.has_flat_prior, True]

    @property
    def extent(self) -> float:
        """The largest length that the data or the prior suggest."""
        of_prior = np.broadcast_arrays(self.prior_sd, np.abs(self.prior_mean - self.y[0]))
        is_proper = np.isfinite(of_prior[0])
        return float(
            np.max([self.se.max(), np.ptp(self.y), np.max(of_prior, initial=0, where=is_proper)])
        )

    def conditionals(self, tau: Array) -> tuple[Array, Array]:
        """Means (less `origin`) and standard deviations given tau, in the data's units.

        The columns are mu, the prediction, and each study's own effect.
        """
        _, mean, variance = self._given(tau)
        means, variances = self._shrunk(tau, mean, variance)
        predictive = variance + (tau[:, None] / self.unit) ** 2
        variances = np.hstack([variance, predictive, variances])
        return self.unit * np.hstack([mean, mean, means]), self.unit * np.sqrt(variances)

    def loadings(self, tau: Array) -> Array:
        """How each conditional moves with the independent normal scores that all of them share.

        The axes are for tau, the conditionals and the scores.
        """
        weights, _, variance = self._given(tau)
        slopes = np.hstack([np.ones((tau.size, 2)), self._variances * weights])
        return np.asarray(self.unit * np.sqrt(variance) * slopes)[..., None]

    def shares(self, tau: Array) -> Array:
        """Each study's share in the mean of mu. The prior has the rest."""
        weights, _, variance = self._given(tau)
        return np.asarray(weights * variance)

    def _shrunk(self, tau: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Each study's own effect, given the mean and variance of what it is shrunk towards."""
        between = (tau[:, None] / self.unit) ** 2
        weights = 1 / (self._variances + between)
        shrinkage, kept = self._variances * weights, between * weights
        means = shrinkage * mean + kept * self._scaled_y
        return means, self._variances * kept + shrinkage**2 * variance

    def _log_fit(self, tau: Array) -> Array:
        weights, mean, variance = self._given(tau)
        misfit = np.vecdot(weights, (self._scaled_y - mean) ** 2)
        misfit += self._prior_weight * (self._scaled_prior_mean - mean[:, 0]) ** 2
        return np.asarray((np.log(weights).sum(axis=1) + np.log(variance[:, 0]) - misfit) / 2)

    def largest_divergence(self, first: Array, second: Array) -> Array:
        """The largest symmetric KL divergence of any conditional between two values of tau.

        For two normals it is given by Röver and Friede (2017), equation 5.
        """
        result = np.empty(first.size)
        for block in blocks(first.size, BLOCK_CELLS // self.y.size):
            mean, sd = self.conditionals(first[block])
            other_mean, other_sd = self.conditionals(second[block])
            from_means = ((mean - other_mean) / sd) ** 2 + ((mean - other_mean) / other_sd) ** 2
            from_sds = (sd / other_sd - other_sd / sd) ** 2
            result[block] = (from_means + from_sds).max(axis=1) / 2
        return result

    def _given(self, tau: Array) -> tuple[Array, Array, Array]:
        """The studies' weights, and the mean and variance of mu."""
        weights = 1 / (self._variances + (tau[:, None] / self.unit) ** 2)
        variance = 1 / (weights.sum(axis=1, keepdims=True) + self._prior_weight)
        total = weights @ self._scaled_y + self._prior_weight * self._scaled_prior_mean
        return weights, variance * total[:, None], variance

    @cached_property
    def _scaled_y(self) -> Array:
        return (self.y - self.origin) / self.unit

    @cached_property
    def _variances(self) -> Array:
        return (self.se / self.unit) ** 2

    @property
    def _prior_weight(self) -> float:
        return (self.unit / self.prior_sd) ** 2

    @property
    def _scaled_prior_mean(self) -> float:
        return (self.prior_mean - self.origin) / self.unit if self._prior_weight else 0.0
