"""The Poisson family."""

from typing import Any

import numpy as np

from mixloom import Family
from mixloom.kit import NONNEGATIVE, Array, Batch, look_up
from mixloom_plugins.families import bounds
from mixloom_plugins.families.special import (
    log_poisson,
    lower_gamma,
    poisson_kl,
    upper_gamma,
)

_LARGEST_MEAN = 1e18  # that numpy draws from; beyond it, the law is normal to rounding


class Poisson(Family):
    """P(k) = mu**k exp(-mu) / k!."""

    shapes = {"mu": NONNEGATIVE}
    discrete = True
    cost = 4.0

    def support(self, mu: Array) -> Any:
        return 0.0, np.where(mu > 0, np.inf, 0.0)

    def logpmf(self, k: Array, mu: Array) -> Any:
        return log_poisson(k, mu)

    def cdf(self, k: Array, mu: Array) -> Any:
        return upper_gamma(k + 1, mu)

    def sf(self, k: Array, mu: Array) -> Any:
        return lower_gamma(k + 1, mu)

    def averaged_over(self, name: str, prior: Batch, mu: Array, loc: Array) -> Any:
        if name != "mu" or prior.family.name != "gamma" or prior.loc.any():
            return None
        return look_up("nbinom")(*prior.theta, 1 / (1 + prior.scale), loc)

    def sum_of_copies(self, count: Array, mu: Array) -> Any:
        return self(count * mu)

    def mean_and_variance(self, mu: Array) -> Any:
        return mu, mu

    def log_mgf(self, s: Array, mu: Array) -> Any:
        return mu * np.expm1(s)

    def mgf_interval(self, mu: Array) -> Any:
        return -np.inf, np.inf

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        return np.where(shift == 0, poisson_kl(shapes[0], others[0]), np.nan)

    def derivative_bounds(self, mu: Array) -> Any:
        peak, first, second = bounds.differences_of_masses(mu)
        return {(): peak, ("mu",): first, ("mu", "mu"): second}

    def rvs(self, generator: "np.random.Generator", size: int, mu: Array) -> Any:
        draws = generator.poisson(np.minimum(mu, _LARGEST_MEAN), size)
        return np.where(
            mu < _LARGEST_MEAN, draws, mu + (draws - _LARGEST_MEAN) * np.sqrt(mu / _LARGEST_MEAN)
        )
