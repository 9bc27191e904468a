"""The normal-normal model: y_i ~ N(theta_i, se_i**2), theta_i ~ N(mu, tau**2).

Given tau, everything else is normal and known in closed form, so the only error here is rounding.
The mean of mu is that of the studies under the weights 1 / (se_i**2 + tau**2), with a normal prior
counting as one more study. Each theta_i is y_i, shrunk towards mu by the share
se_i**2 / (se_i**2 + tau**2).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixloom import Distribution, storable
from mixloom.kit import Array, blocks, look_up
from mixloom_plugins.meta_analysis.priors import BLOCK_CELLS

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

    @cached_property
    def prior_sds(self) -> Array:
        """One for each coefficient. Here mu is the only one."""
        return np.array([self.prior_sd])

    @property
    def mu_prior(self) -> Distribution | None:
        return look_up("norm")(self.prior_mean, self.prior_sd) if self.prior_sd < np.inf else None

    def blocks(self, count: int) -> Iterator[slice]:
        """For so many values of tau, each of which takes a row as long as the studies."""
        return blocks(count, BLOCK_CELLS // self.y.size)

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
        for block in self.blocks(tau.size):
            capped = np.minimum(tau[block], _LARGEST_TAU * self.unit)
            result[block] = self._log_fit(capped)
            result[block] -= self.tail_power * np.log(np.fmax(tau[block] / capped, 1.0))
        return result

    @property
    def log_constant(self) -> float:
        """What `log_likelihood` leaves out; NaN if a coefficient's prior is flat."""
        if np.isinf(self.prior_sds).any():
            return np.nan
        for_each_study = np.log(self.unit * np.sqrt(2 * np.pi))
        return float(np.log(self.unit / self.prior_sds).sum() - self.y.size * for_each_study)

    @cached_property
    def tail_power(self) -> int:
        """The likelihood falls off as tau to the minus this."""
        return self.y.size - int(np.isinf(self.prior_sds).sum())

    @property
    def spreading(self) -> Array:
        """For each conditional before the studies' own, whether it widens endlessly with tau."""
        return np.append(np.isinf(self.prior_sds), True)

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

    def log_density_of_mu(self, mu: Array, tau: Array) -> Array:
        """Given tau, with a row for each tau and a column for each mu."""
        _, mean, variance = self._given(tau)
        squares = ((mu - self.origin) / self.unit - mean) ** 2 / variance
        return np.asarray(-(squares + np.log(2 * np.pi * variance)) / 2 - np.log(self.unit))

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
        for block in self.blocks(first.size):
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
