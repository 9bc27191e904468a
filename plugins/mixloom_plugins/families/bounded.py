"""Families on the unit interval: the uniform, the triangular and the beta."""

from typing import Any

import numpy as np
import scipy

from mixloom import Family
from mixloom.kit import EPS, POSITIVE, PROBABILITY, Array, Batch, log_sum, look_up
from mixloom_plugins.families.logarithms import LOG_BETA
from mixloom_plugins.families.special import (
    LARGE,
    is_new_style,
    log_beta_of_logit,
    log_exprel,
    log_gamma_gap,
    not_whole,
    refined,
)

_SERIES_REACH = 5  # Kummer's series loses a factor exp(t) to cancellation
_RAMP_SERIES = 2 / (
    np.cumprod(np.append(1.0, np.arange(1, 18))) * np.arange(2, 20)
)  # exact below 1


class Uniform(Family):
    """The uniform law on [0, 1]. So `uniform(a, w)` runs from a to a + w."""

    check_quantiles = False

    def support(self) -> Any:
        return 0.0, 1.0

    def logpdf(self, x: Array) -> Any:
        return np.zeros_like(x)

    def closed_form(self, operation: str, batch: Batch, *others: Any) -> Any:
        if operation == "log" and not batch.loc.item():
            return np.log(batch.scale.item()) - look_up("expon")()
        return None

    def cdf(self, x: Array) -> Any:
        return x

    def sf(self, x: Array) -> Any:
        return 1 - x

    def ppf(self, p: Array) -> Any:
        return p

    def isf(self, q: Array) -> Any:
        return 1 - q

    def mean_and_variance(self) -> Any:
        return 0.5, 1 / 12

    def log_mgf(self, s: Array) -> Any:
        return log_exprel(s)

    def mgf_interval(self) -> Any:
        return -np.inf, np.inf

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        return np.where((shift >= 0) & (shift + ratio <= 1 + 4.5 * EPS), -np.log(ratio), np.inf)

    def rvs(self, generator: "np.random.Generator", size: int) -> Any:
        return generator.random(size)

    def adopt(self, foreign: Any) -> Any:
        return self(foreign.a, foreign.b - foreign.a) if is_new_style(foreign, "Uniform") else None


class Triangular(Family):
    """The triangular law on [0, 1], whose mode is at c."""

    shapes = {"c": PROBABILITY}
    check_quantiles = False

    def support(self, c: Array) -> Any:
        return 0.0, 1.0

    def kinks(self, c: Array) -> Any:
        return (c,)

    def logpdf(self, x: Array, c: Array) -> Any:
        return np.log(2 * np.fmin(x / c, (1 - x) / (1 - c)))

    def cdf(self, x: Array, c: Array) -> Any:
        return np.where(x < c, x * x / c, c + (x - c) * (2 - x - c) / (1 - c))

    def sf(self, x: Array, c: Array) -> Any:
        return np.where(x > c, (1 - x) ** 2 / (1 - c), 1 - c + (c - x) * (c + x) / c)

    def ppf(self, p: Array, c: Array) -> Any:
        falling = (p + c * (1 - p)) / (1 + np.sqrt((1 - p) * (1 - c)))
        return np.where(p < c, np.sqrt(p) * np.sqrt(c), falling)

    def isf(self, q: Array, c: Array) -> Any:
        return np.where(q < 1 - c, 1 - np.sqrt(q * (1 - c)), np.sqrt((1 - q) * c))

    def mean_and_variance(self, c: Array) -> Any:
        return (1 + c) / 3, (1 - c + c * c) / 18

    def log_mgf(self, s: Array, c: Array) -> Any:
        sides = np.log(c) + _log_ramp(c * s), np.log1p(-c) + s + _log_ramp((c - 1) * s)
        return log_sum(np.stack(sides), axis=0)

    def mgf_interval(self, c: Array) -> Any:
        return -np.inf, np.inf

    def rvs(self, generator: "np.random.Generator", size: int, c: Array) -> Any:
        return generator.triangular(0.0, c, 1.0, size)


def _log_ramp(s: Array) -> Array:
    """The log mgf of the density 2x on [0, 1]."""
    scaled = np.where(s.real > 0, s - 1 + np.exp(-s), (s - 1) * np.exp(s) + 1)
    logs = np.where(s.real > 0, s, 0) + np.log(2 * scaled / s) - np.log(s)
    return np.where(np.abs(s) < 1, np.log(np.polyval(_RAMP_SERIES[::-1], s)), logs)


class Beta(Family):
    """The beta law with shapes a and b: f(x) = x**(a - 1) (1 - x)**(b - 1) / B(a, b) on [0, 1]."""

    shapes = {"a": POSITIVE, "b": POSITIVE}
    cost = 8.0

    def support(self, a: Array, b: Array) -> Any:
        return 0.0, 1.0

    def logpdf(self, x: Array, a: Array, b: Array) -> Any:
        special = scipy.special
        plain = special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b)
        return refined(plain, (a + b > LARGE) & (x > 0) & (x < 1), _with_large_shapes, x, a, b)

    def score(self, x: Array, a: Array, b: Array) -> Any:
        of_a, of_b, of_both = (scipy.special.digamma(each) for each in (a, b, a + b))
        return (
            (a - 1) / x - (b - 1) / (1 - x),
            np.log(x) - of_a + of_both,
            np.log1p(-x) - of_b + of_both,
        )

    def cdf(self, x: Array, a: Array, b: Array) -> Any:
        return scipy.special.betainc(not_whole(a), not_whole(b), x)

    def sf(self, x: Array, a: Array, b: Array) -> Any:
        return scipy.special.betaincc(not_whole(a), not_whole(b), x)

    def ppf(self, p: Array, a: Array, b: Array) -> Any:
        return scipy.special.betaincinv(a, b, p)

    def isf(self, q: Array, a: Array, b: Array) -> Any:
        return scipy.special.betainccinv(a, b, q)

    def mean_and_variance(self, a: Array, b: Array) -> Any:
        return a / (a + b), a / (a + b) * (b / (a + b)) / (a + b + 1)

    def cf(self, t: Array, a: Array, b: Array) -> Any:
        """Kummer's 1F1(a; a + b; it). Its series cancels for large t, where numerics take over."""
        small = np.abs(t) < _SERIES_REACH
        return np.where(small, scipy.special.hyp1f1(a, a + b, 1j * t * small), np.nan)

    def law_of_log(self, a: float, b: float) -> Any:
        return LOG_BETA(a, b)

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        (a, b), (c, d) = shapes, others
        closed = log_gamma_gap(a, c) + log_gamma_gap(b, d) - log_gamma_gap(a + b, c + d)
        return np.where((shift == 0) & (ratio == 1), closed, np.nan)

    def rvs(self, generator: "np.random.Generator", size: int, a: Array, b: Array) -> Any:
        return generator.beta(a, b, size)


def _with_large_shapes(x: Array, a: Array, b: Array) -> Array:
    log_x, log_rest = np.log(x), np.log1p(-x)
    of_logit = log_beta_of_logit(a, b, log_x - log_rest, b * x - a * (1 - x))
    return np.asarray(of_logit - log_x - log_rest)
