"""The negative binomial family."""

from typing import Any

import numpy as np
import scipy

from mixloom import Family, compound
from mixloom.kit import POSITIVE, Array, Atoms, Domain, look_up
from mixloom_plugins.families.special import (
    log_binomial,
    not_whole,
    poisson_kl,
)

_CHANCE = Domain("above 0 and at most 1", lambda p: (p > 0) & (p <= 1))


class NegativeBinomial(Family):
    """P(k) = C(k + n - 1, k) p**n (1 - p)**k: the failures before the nth success."""

    shapes = {"n": POSITIVE, "p": _CHANCE}
    discrete = True
    cost = 8.0

    def support(self, n: Array, p: Array) -> Any:
        return 0.0, np.where(p < 1, np.inf, 0.0)

    def logpmf(self, k: Array, n: Array, p: Array) -> Any:
        return log_binomial(n, k, p) - np.log1p(k / n)

    def cdf(self, k: Array, n: Array, p: Array) -> Any:
        return scipy.special.betainc(not_whole(n), not_whole(k + 1), p)

    def sf(self, k: Array, n: Array, p: Array) -> Any:
        return scipy.special.betaincc(not_whole(n), not_whole(k + 1), p)

    def sum_of_copies(self, count: Array, n: Array, p: Array) -> Any:
        return self(count * n, p)

    def mean_and_variance(self, n: Array, p: Array) -> Any:
        return n * (1 - p) / p, n * (1 - p) / p**2

    def log_mgf(self, s: Array, n: Array, p: Array) -> Any:
        return -n * scipy.special.log1p(-(1 - p) / p * np.expm1(s))

    def mgf_interval(self, n: Array, p: Array) -> Any:
        return -np.inf, -np.log1p(-p)

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        (n, p), (m, q) = shapes, others
        closed = n / p * (poisson_kl(p, q) + poisson_kl(1 - p, 1 - q))
        return np.where((shift == 0) & (n == m), closed, np.nan)

    def as_compound(self, n: float, p: float, loc: float) -> Any:
        rates = look_up("gamma")(n, scale=(1 - p) / p) if p < 1 else Atoms([0.0])
        return compound(f"poisson(rate, {loc!r})", rate=rates)

    def rvs(self, generator: "np.random.Generator", size: int, n: Array, p: Array) -> Any:
        return generator.negative_binomial(n, p, size)
