"""The normal model with covariates: y_i ~ N(theta_i, se_i**2), theta_i ~ N(x_i @ beta, tau**2).

Given tau, beta is normal, by weighted least squares in which a prior adds a row for each
coefficient. `Studies` is the case of one constant column, which needs no matrices.

The *conditionals* are the normal posteriors given tau. The `unit` is a typical standard error.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mixloom import storable
from mixloom.kit import Array
from mixloom_plugins.meta_analysis.normal.studies import Studies


@storable("meta_regression_studies")
@dataclass(frozen=True, eq=False)
class Regression(Studies):
    """The prior has one mean and sd for all the coefficients, or one for each."""

    prior_mean: Any
    prior_sd: Any
    design: Array

    @cached_property
    def prior_sds(self) -> Array:
        return np.broadcast_to(self.prior_sd, self.design.shape[1])

    @cached_property
    def _priors(self) -> tuple[Array, Array]:
        """Each coefficient's prior weight and mean, in units."""
        means = np.broadcast_to(self.prior_mean, self.prior_sds.shape)
        return (self.unit / self.prior_sds) ** 2, means / self.unit

    @cached_property
    def origin(self) -> float:
        return 0.0

    @property
    def spreading(self) -> Array:
        """Whether each coefficient's posterior widens without limit as tau grows."""
        return np.isinf(self.prior_sds)

    def coefficients(self, tau: Array) -> tuple[Array, Array]:
        """The mean of beta, and a square root R of its precision, in units of `unit`."""
        count = self.design.shape[1]
        root_weights = (self._variances + (tau[:, None] / self.unit) ** 2) ** -0.5
        rows = root_weights[..., None] * np.column_stack([self.design, self._scaled_y])
        prior_weights, prior_means = self._priors
        prior = np.sqrt(prior_weights)[:, None] * np.column_stack([np.eye(count), prior_means])
        priors = np.broadcast_to(prior, (tau.size, *prior.shape))
        # By QR, since the normal equations would square the design's condition number.
        triangle: Any = np.linalg.qr(np.concatenate([rows, priors], axis=1), mode="r")
        root, rotated_y = triangle[:, :count, :count], triangle[:, :count, count:]
        return np.linalg.solve(root, rotated_y)[..., 0], root

    def _log_fit(self, tau: Array) -> Array:
        """The log-likelihood of each tau, with beta integrated out, up to a constant."""
        mean, root = self.coefficients(tau)
        variances = self._variances + (tau[:, None] / self.unit) ** 2
        residuals = self._scaled_y - mean @ self.design.T
        misfit = (residuals**2 / variances + np.log(variances)).sum(axis=1)
        prior_weights, prior_means = self._priors
        misfit += (mean - prior_means) ** 2 @ prior_weights
        log_determinant = np.log(np.abs(np.diagonal(root, axis1=1, axis2=2))).sum(axis=1)
        return np.asarray(-misfit / 2 - log_determinant)

    def conditionals(self, tau: Array) -> tuple[Array, Array]:
        """Means and sds: a row for each tau; a column for each coefficient, then each study."""
        mean, root = self.coefficients(tau)
        inverse = np.linalg.inv(root)
        fitted_variances = ((self.design @ inverse) ** 2).sum(axis=2)
        means, variances = self._shrunk(tau, mean @ self.design.T, fitted_variances)
        variances = np.hstack([(inverse**2).sum(axis=2), variances])
        return self.unit * np.hstack([mean, means]), self.unit * np.sqrt(variances)

    def loadings(self, tau: Array) -> Array:
        """How each conditional moves with the standard normal scores behind beta, for each tau."""
        inverse = np.linalg.inv(self.coefficients(tau)[1])
        shrinkage = self._variances / (self._variances + (tau[:, None] / self.unit) ** 2)
        of_studies = shrinkage[..., None] * (self.design @ inverse)
        return self.unit * np.concatenate([inverse, of_studies], axis=1)

    def largest_divergence(self, first: Array, second: Array) -> Array:
        """The largest symmetric KL between the conditionals at two taus, the vector beta's too.

        That one bounds the divergence of any prediction x @ beta.
        """
        result = super().largest_divergence(first, second)
        for block in self.blocks(first.size):
            mean, root = self.coefficients(first[block])
            other_mean, other_root = self.coefficients(second[block])
            shift = (mean - other_mean)[..., None]
            from_means = ((root @ shift) ** 2 + (other_root @ shift) ** 2).sum(axis=(1, 2))
            ratios = np.linalg.svd(root @ np.linalg.inv(other_root), compute_uv=False)
            from_covariances = ((ratios - 1 / ratios) ** 2).sum(axis=1)
            result[block] = np.maximum(result[block], (from_means + from_covariances) / 2)
        return result


@storable("meta_predicting_studies")
@dataclass(frozen=True, eq=False)
class Predicting(Regression):
    """Its first conditionals are the mean at each new row, and then a new study's effect there."""

    new_design: Array

    @property
    def spreading(self) -> Array:
        has_flat_prior = self.new_design[:, np.isinf(self.prior_sds)].any(axis=1)
        return np.append(has_flat_prior, np.ones(len(self.new_design), bool))

    def conditionals(self, tau: Array) -> tuple[Array, Array]:
        mean, root = self.coefficients(tau)
        means = self.unit * mean @ self.new_design.T
        sds = self.unit * np.linalg.norm(self.new_design @ np.linalg.inv(root), axis=2)
        own_means, own_sds = (each[:, mean.shape[1] :] for each in super().conditionals(tau))
        predictive = np.hypot(sds, tau[:, None])
        return np.hstack([means, means, own_means]), np.hstack([sds, predictive, own_sds])
