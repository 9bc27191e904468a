"""The binomial family."""

from typing import Any

import numpy as np
import scipy

from mixloom import Family
from mixloom.kit import COUNT, PROBABILITY, Array, Batch, look_up
from mixloom_plugins.families import bounds
from mixloom_plugins.families.special import (
    is_new_style,
    log_bernoulli_mgf,
    log_binomial,
    not_whole,
    poisson_kl,
)


class Binomial(Family):
    """P(k) = C(n, k) p**k (1 - p)**(n - k)."""

    shapes = {"n": COUNT, "p": PROBABILITY}
    discrete = True
    cost = 8.0

    def support(self, n: Array, p: Array) -> Any:
        return n * (p == 1), n * (p > 0)

    def logpmf(self, k: Array, n: Array, p: Array) -> Any:
        return log_binomial(k, n - k, p)

    def cdf(self, k: Array, n: Array, p: Array) -> Any:
        return scipy.special.betaincc(k + 1, not_whole(n - k), p)

    def sf(self, k: Array, n: Array, p: Array) -> Any:
        return scipy.special.betainc(k + 1, not_whole(n - k), p)

    def averaged_over(self, name: str, prior: Batch, n: Array, p: Array, loc: Array) -> Any:
        if name != "p" or prior.family.name != "beta" or prior.loc.any() or any(prior.scale != 1):
            return None
        return look_up("betabinom")(n, *prior.theta, loc)

    def sum_of_copies(self, count: Array, n: Array, p: Array) -> Any:
        return self(count * n, p)

    def mean_and_variance(self, n: Array, p: Array) -> Any:
        return n * p, n * p * (1 - p)

    def log_mgf(self, s: Array, n: Array, p: Array) -> Any:
        return n * log_bernoulli_mgf(s, p)

    def mgf_interval(self, n: Array, p: Array) -> Any:
        return -np.inf, np.inf

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        (n, p), (m, q) = shapes, others
        closed = poisson_kl(n * p, n * q) + poisson_kl(n * (1 - p), n * (1 - q))
        return np.where((shift == 0) & (n == m), closed, np.nan)

    def derivative_bounds(self, n: Array, p: Array) -> Any:
        """Each derivative by p is a difference of the masses with one trial fewer."""
        of_all, of_one_fewer, of_two_fewer = (
            bounds.differences_of_masses(np.maximum(n - fewer, 0) * p * (1 - p))
            for fewer in range(3)
        )
        return {
            (): of_all[0],
            ("p",): n * of_one_fewer[1],
            ("p", "p"): n * (n - 1) * of_two_fewer[2],
        }

    def rvs(self, generator: "np.random.Generator", size: int, n: Array, p: Array) -> Any:
        return generator.binomial(n.astype(np.int64), p, size)

    def adopt(self, foreign: Any) -> Any:
        return self(foreign.n, foreign.p) if is_new_style(foreign, "Binomial") else None
