"""The common families of counts."""

from typing import Any

import numpy as np
import scipy

from mixloom import Family, compound
from mixloom.kit import (
    COUNT,
    INTEGER,
    NONNEGATIVE,
    POSITIVE,
    PROBABILITY,
    Array,
    Atoms,
    Batch,
    Domain,
    look_up,
)
from mixloom_plugins.families.special import (
    NEAR_ONE,
    excess,
    is_new_style,
    log_binomial,
    log_exprel,
    log_poisson,
    lower_gamma,
    not_whole,
    upper_gamma,
)

_LARGEST_MEAN = 1e18  # that numpy draws from; beyond it, the law is normal to rounding
_CHANCE = Domain("above 0 and at most 1", lambda p: (p > 0) & (p <= 1))
_HUGE_VARIANCE = 1e8  # beyond it, the difference of two Bessel functions is lost in rounding


class Poisson(Family):
    """Poisson's law with mean mu: P(k) = mu**k exp(-mu) / k!."""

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
        return np.where(shift == 0, _poisson_kl(shapes[0], others[0]), np.nan)

    def derivative_bounds(self, mu: Array) -> Any:
        peak, first, second = _differences_of_masses(mu)
        return {(): peak, ("mu",): first, ("mu", "mu"): second}

    def rvs(self, generator: "np.random.Generator", size: int, mu: Array) -> Any:
        draws = generator.poisson(np.minimum(mu, _LARGEST_MEAN), size)
        return np.where(
            mu < _LARGEST_MEAN, draws, mu + (draws - _LARGEST_MEAN) * np.sqrt(mu / _LARGEST_MEAN)
        )


class Binomial(Family):
    """The binomial law of the successes in n trials, each with the chance p."""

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
        return n * _log_bernoulli_mgf(s, p)

    def mgf_interval(self, n: Array, p: Array) -> Any:
        return -np.inf, np.inf

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        (n, p), (m, q) = shapes, others
        closed = _poisson_kl(n * p, n * q) + _poisson_kl(n * (1 - p), n * (1 - q))
        return np.where((shift == 0) & (n == m), closed, np.nan)

    def derivative_bounds(self, n: Array, p: Array) -> Any:
        """Each derivative by p is a difference of the masses with one trial fewer."""
        of_all, of_one_fewer, of_two_fewer = (
            _differences_of_masses(np.maximum(n - fewer, 0) * p * (1 - p)) for fewer in range(3)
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


class NegativeBinomial(Family):
    """The negative binomial law of the failures before the nth success, each of chance p.

    P(k) = C(k + n - 1, k) p**n (1 - p)**k.
    """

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
        closed = n / p * (_poisson_kl(p, q) + _poisson_kl(1 - p, 1 - q))
        return np.where((shift == 0) & (n == m), closed, np.nan)

    def as_compound(self, n: float, p: float, loc: float) -> Any:
        rates = look_up("gamma")(n, scale=(1 - p) / p) if p < 1 else Atoms([0.0])
        return compound(f"poisson(rate, {loc!r})", rate=rates)

    def rvs(self, generator: "np.random.Generator", size: int, n: Array, p: Array) -> Any:
        return generator.negative_binomial(n, p, size)


class DiscreteUniform(Family):
    """The uniform law on low, low + 1, ..., high - 1. So a die is `randint(1, 7)`."""

    shapes = {"low": INTEGER, "high": INTEGER}
    discrete = True
    condition = "high must exceed low"

    def admits(self, low: Array, high: Array) -> Any:
        return high > low

    def support(self, low: Array, high: Array) -> Any:
        return low, high - 1

    def logpmf(self, k: Array, low: Array, high: Array) -> Any:
        return -np.log(high - low)

    def pmf(self, k: Array, low: Array, high: Array) -> Any:
        return 1 / (high - low)

    def cdf(self, k: Array, low: Array, high: Array) -> Any:
        return (k - low + 1) / (high - low)

    def sf(self, k: Array, low: Array, high: Array) -> Any:
        return (high - 1 - k) / (high - low)

    def mean_and_variance(self, low: Array, high: Array) -> Any:
        return (low + high - 1) / 2, ((high - low) ** 2 - 1) / 12

    def log_mgf(self, s: Array, low: Array, high: Array) -> Any:
        # It is periodic, and the formula is 0 / 0 at every period but the first.
        s = s - 2j * np.pi * np.round(s.imag / (2 * np.pi))
        return low * s + log_exprel((high - low) * s) - log_exprel(s)

    def mgf_interval(self, low: Array, high: Array) -> Any:
        return -np.inf, np.inf

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        (low, high), (first, stop) = shapes, others
        inside = (shift % 1 == 0) & (low + shift >= first) & (high + shift <= stop)
        return np.where(inside, np.log((stop - first) / (high - low)), np.inf)

    def rvs(self, generator: "np.random.Generator", size: int, low: Array, high: Array) -> Any:
        return generator.integers(low.astype(np.int64), high.astype(np.int64), size)


def _differences_of_masses(variance: Array) -> tuple[Array, Array, Array]:
    """Bounds on the masses of a Poisson or binomial law, and their first and second differences.

    The size of its cf is at most exp(-variance * (1 - cos t)), and each difference multiplies the
    cf by 1 - exp(i t). Fourier's inversion then gives Bessel functions. All three fall as the
    variance rises.
    """
    peak = scipy.special.i0e(variance)
    second = 2 * (peak - scipy.special.i1e(variance))
    far_out = 2 * peak / np.maximum(variance, _HUGE_VARIANCE)  # twice its leading term
    second = np.where(variance > _HUGE_VARIANCE, far_out, second)
    return peak, np.sqrt(peak * second), second


def _poisson_kl(first: Array, second: Array) -> Array:
    return np.where(first == 0, second, first * excess(second / first, (second - first) / first))


def _log_bernoulli_mgf(s: Array, p: Array) -> Array:
    """log(1 - p + p exp(s)) for complex s."""
    near = p * np.expm1(s)
    far = np.where(s.real > 0, s + np.log(p + (1 - p) * np.exp(-s)), np.log(1 - p + p * np.exp(s)))
    return np.where(np.abs(near) < NEAR_ONE, scipy.special.log1p(near), far)
