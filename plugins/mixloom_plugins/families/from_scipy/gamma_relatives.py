"""Families that are a function of one gamma variable, or of the ratio of two.

Their densities go through the saddle-point forms of the gamma and the beta, in which large shapes
cancel nothing. `refined(plain, wanted, formula, *arrays)` takes the formula only where wanted.
A beta's saddle-point form needs the `gap` (a + b) p - a, which is written so as not to cancel.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from mixloom.kit import EPS, TINY, Array, Estimate, ScipyFamily, log_sum, look_up
from mixloom_plugins.families.from_scipy.base import (
    Borrowed,
    Noncentral,
    Rewritten,
    if_everyday,
    is_everyday,
)
from mixloom_plugins.families.gamma import Gamma
from mixloom_plugins.families.normal_scales import Student, normals_over
from mixloom_plugins.families.special import (
    LOG_SQRT_2PI,
    excess,
    log_beta_of_logit,
    log_gamma_ratio,
    log_poisson,
    lower_gamma,
    moments_of_gamma_powers,
    not_whole,
    refined,
    stirling_remainder,
    upper_gamma,
)

_BOTH_HUGE = 1e8  # with two larger shapes, scipy's betainc can lose most of its digits
_ONE = np.ones(1)
_AS_NORMAL = 1e-20  # a Pearson III with less skew is normal to rounding
_LEAST_SKEW = 1e-4  # with less, the gamma variable is too large to carry the point's digits
_STRIDES_PER_SD = 5  # of the Poisson sum in the noncentral F: so smooth a peak needs no more
_STRIDES = np.arange(-48.0, 49.0)  # either way from its peak, to over nine standard deviations


def gamma_relatives() -> dict[str, Borrowed]:
    return {
        "betaprime": GammaRatio("betaprime", lambda a, b: (a, b, _ONE)),
        "chi": GammaPower("chi", lambda df: (df / 2, 2 * _ONE, _ONE / 2)),
        "dgamma": TwoSided("dgamma", lambda a: (a, _ONE, _ONE)),
        # scipy's own Erlang warns of each shape that is not whole.
        "erlang": Erlang("gamma", lambda a: (a, _ONE, _ONE)),
        "f": GammaRatio("f", lambda dfn, dfd: (dfn / 2, dfd / 2, dfn / dfd)),
        "gengamma": GammaPower("gengamma", lambda a, c: (a, c, _ONE)),
        "gennorm": ExponentialPower("gennorm", lambda beta: (1 / beta, beta, _ONE)),
        "halfgennorm": GammaPower("halfgennorm", lambda beta: (1 / beta, beta, _ONE)),
        "invgamma": GammaPower("invgamma", lambda a: (a, -_ONE, _ONE)),
        "jf_skew_t": SkewT("jf_skew_t"),
        "loggamma": LogGamma("loggamma"),
        "nakagami": GammaPower("nakagami", lambda nu: (nu, 2 * _ONE, nu)),
        "ncf": NoncentralF("ncf"),
        "pearson3": PearsonIII("pearson3"),
        "rdist": SymmetricBeta("rdist"),
    }


def _log_density_of_log(a: Array, g: Array, log_g: Array) -> Array:
    """The log density of log(G) at log(g), for G ~ gamma(a). g itself may have underflowed."""
    found = np.where(g > TINY, log_poisson(a, g), _log_first_term(a, log_g))
    return np.asarray(np.where(g == np.inf, -np.inf, found) + np.log(a))


def _log_first_term(a: Array, log_g: Array) -> Array:
    """log(g**a / gamma(a + 1)): the first term of P(G <= g), and all of it for a tiny g."""
    return np.asarray(a * log_g - log_gamma_ratio(_ONE, a))


def _gamma_tail(a: Array, g: Array, log_g: Array, is_lower: Array | bool) -> Array:
    """P(G <= g) where `is_lower`, and P(G > g) elsewhere, for G ~ gamma(a)."""
    first = _log_first_term(a, log_g)
    found = np.where(is_lower, np.exp(first), -np.expm1(first))
    found = refined(found, (g > TINY) & is_lower, lower_gamma, a, g)
    return refined(found, (g > TINY) & np.logical_not(is_lower), upper_gamma, a, g)


class _Relative(Rewritten):
    """`form` turns scipy's shapes into the three numbers of the subclass."""

    check_moments = False

    def __init__(self, name: str, form: Callable[..., tuple[Array, Array, Array]]) -> None:
        super().__init__(name)
        self._form = form


class GammaPower(_Relative):
    """rate * X**power follows gamma(a). The form is (a, power, rate)."""

    def _gamma_at(self, z: Array, *shapes: Array) -> tuple[Array, Array, Array]:
        """The shape, the value g of the gamma variable at z, and log(g)."""
        a, power, rate = self._form(*shapes)
        return a, rate * z**power, np.log(rate) + power * np.log(z)

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        slope = np.log(np.abs(self._form(*shapes)[1])) - np.log(z)
        return np.asarray(_log_density_of_log(*self._gamma_at(z, *shapes)) + slope)

    def cdf(self, z: Array, *shapes: Array) -> Any:
        return _gamma_tail(*self._gamma_at(z, *shapes), self._form(*shapes)[1] > 0)

    def sf(self, z: Array, *shapes: Array) -> Any:
        return _gamma_tail(*self._gamma_at(z, *shapes), self._form(*shapes)[1] < 0)

    def mean_and_variance(self, *shapes: Array) -> Any:
        a, power, rate = self._form(*shapes)
        return moments_of_gamma_powers(-np.log(rate) / power, (a, 1 / power))


class Erlang(GammaPower):
    whole_shapes = ("a",)

    def mean_and_variance(self, *shapes: Array) -> Any:
        return Gamma().mean_and_variance(*shapes)


class TwoSided(GammaPower):
    """A power of a gamma variable, with either sign."""

    def __init__(self, name: str, form: Callable[..., tuple[Array, Array, Array]]) -> None:
        super().__init__(name, form)
        self.kinks = lambda shape: (0.0,)

    def logpdf(self, z: Array, *shapes: Array) -> Any:
        logs = self._log_density(np.abs(z), *shapes) - np.log(2)
        return refined(logs, z == 0, lambda *given: ScipyFamily.logpdf(self, *given), z, *shapes)

    def cdf(self, z: Array, *shapes: Array) -> Any:
        outer = super().sf(np.abs(z), *shapes) / 2
        return np.where(z < 0, outer, 1 - outer)

    def sf(self, z: Array, *shapes: Array) -> Any:
        return self.cdf(-z, *shapes)

    def mean_and_variance(self, *shapes: Array) -> Any:
        mean, variance = super().mean_and_variance(*shapes)
        return np.zeros(mean.shape), variance + mean * mean


class ExponentialPower(TwoSided):
    def as_compound(self, beta: float, loc: float, scale: float) -> Any:
        if beta > 2:  # its tails are lighter than any normal's
            return None
        return normals_over(scale * look_up("exponential_power")(beta).mixing, loc)


class LogGamma(Rewritten):
    check_moments = False

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        return _log_density_of_log(shapes[0], np.exp(z), z)

    def cdf(self, z: Array, *shapes: Array) -> Any:
        return _gamma_tail(shapes[0], np.exp(z), z, True)

    def sf(self, z: Array, *shapes: Array) -> Any:
        return _gamma_tail(shapes[0], np.exp(z), z, False)


class PearsonIII(Rewritten):
    """A gamma variable of shape 4 / skew**2, standardised. scipy's support is the whole line."""

    check_moments = False

    def support(self, *shapes: Array) -> Any:
        [skew] = shapes
        lower = np.where(skew > _AS_NORMAL, -2 / skew, -np.inf)
        return lower, np.where(skew < -_AS_NORMAL, -2 / skew, np.inf)

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        [skew] = shapes
        a, change = 4 / skew**2, skew * z / 2
        logs = -a * excess(1 + change, change) - np.log1p(change) - stirling_remainder(a)
        logs = np.where(change > -1, logs, Gamma().logpdf(0 * z, a) + np.log(2 * np.pi * a) / 2)
        return np.asarray(np.where(np.abs(skew) > _AS_NORMAL, logs, -z * z / 2) - LOG_SQRT_2PI)

    def cdf(self, z: Array, *shapes: Array) -> Any:
        [skew] = shapes
        a = 4 / skew**2
        g = a * np.maximum(1 + skew * z / 2, 0)
        rough = np.where(np.abs(skew) > _AS_NORMAL, np.nan, scipy.special.ndtr(z))
        is_skewed = np.abs(skew) > _LEAST_SKEW
        return refined(rough, is_skewed, _gamma_tail, a, g, np.log(g), skew > 0)

    def sf(self, z: Array, *shapes: Array) -> Any:
        return self.cdf(-z, -shapes[0])


class GammaRatio(_Relative):
    """rate * X is a gamma(a) variable over a gamma(b) one. The form is (a, b, rate)."""

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        a, b, rate = self._form(*shapes)
        gap = (z - a / b / rate) * (b * rate / (1 + rate * z))
        return np.asarray(log_beta_of_logit(a, b, np.log(rate) + np.log(z), gap) - np.log(z))

    def cdf(self, z: Array, *shapes: Array) -> Any:
        a, b, rate = self._form(*shapes)
        return _beta_below_odds(a, b, rate * z)

    def sf(self, z: Array, *shapes: Array) -> Any:
        a, b, rate = self._form(*shapes)
        return _beta_below_odds(b, a, 1 / (rate * z))

    def mean_and_variance(self, *shapes: Array) -> Any:
        a, b, rate = self._form(*shapes)
        mean = np.where(b > 1, a / rate / (b - 1), np.inf)
        variance = np.where(b > 2, mean * mean * (1 + (b - 1) / a) / (b - 2), np.inf)
        return mean, np.where(b > 1, variance, np.nan)


class NoncentralF(Noncentral):
    """dfn X / dfd is a gamma(dfn / 2 + J) variable over a gamma(dfd / 2) one, for Poisson J."""

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        logs = if_everyday(lambda *given: ScipyFamily.logpdf(self, *given), z, shapes)
        return refined(logs, ~(is_everyday(shapes) & np.isfinite(logs)), _log_ncf, z, *shapes)

    def mean_and_variance(self, *shapes: Array) -> Any:
        dfn, dfd, nc = shapes
        mean = np.where(dfd > 2, (1 + nc / dfn) * (dfd / (dfd - 2)), np.inf)
        share = 1 + (dfn + 2 * nc) / (dfn + nc) * ((dfd - 2) / (dfn + nc))
        variance = np.where(dfd > 4, 2 * mean * mean * share / (dfd - 4), np.inf)
        return mean, np.where(dfd > 2, variance, np.nan)


def _log_ncf(z: Array, dfn: Array, dfd: Array, nc: Array) -> Array:
    """The noncentral F's log density: the sum over J, around its largest term.

    If that peak is wide, every few terms will do.
    """
    z, a, b, mean = (each[:, None] for each in (z, dfn / 2, dfd / 2, nc / 2))
    p, q = 1 / (1 + b / a / z), 1 / (1 + a / b * z)
    # Two neighbouring terms are equal where j (a + j) = mean p (a + b + j).
    half, root = (a - mean * p) / 2, np.sqrt(mean * p) * np.sqrt(a + b)
    size = np.hypot(half, root)
    peak = np.round(np.where(half > 0, root * (root / (size + half)), size - half))
    stride = np.maximum(np.ceil(np.sqrt(peak) / _STRIDES_PER_SD), 1)
    j = peak + stride * _STRIDES
    logit, gap = np.log(a / b) + np.log(z), q * (a * (z - 1) - j)
    terms = np.where(j < 0, -np.inf, log_poisson(j, mean) + log_beta_of_logit(a + j, b, logit, gap))
    logs = log_sum(terms, axis=1) + (np.log(stride) - np.log(z))[:, 0]
    # Floats hold a large J to a relative accuracy only, which spaces the terms unevenly.
    error = np.where(peak > 1 / EPS, EPS * peak / stride, 0.0)[:, 0]
    return Estimate(logs, error).checked("ncf")


class SkewT(Rewritten):
    """Jones and Faddy's (2003): (1 + x / sqrt(a + b + x**2)) / 2 follows beta(a, b)."""

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        a, b = shapes
        logit, size = 2 * np.arcsinh(z / np.sqrt(a + b)), np.hypot(np.sqrt(a + b), z)
        central = ((a + b) * (z / size) + (b - a)) / 2
        outer = b * scipy.special.expit(logit) - a * scipy.special.expit(-logit)
        gap = np.where(np.abs(logit) < 1, central, outer)
        return np.asarray(log_beta_of_logit(a, b, logit, gap) + np.log(2 / size))

    def cdf(self, z: Array, *shapes: Array) -> Any:
        a, b = shapes
        return _beta_below_odds(a, b, np.exp(2 * np.arcsinh(z / np.sqrt(a + b))))

    def sf(self, z: Array, *shapes: Array) -> Any:
        return self.cdf(-z, *shapes[::-1])


class SymmetricBeta(Rewritten):
    """The law of a correlation r, for which r sqrt(c / (1 - r**2)) follows t(c)."""

    check_moments = False

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        half = shapes[0] / 2
        log_rest = np.where(z * z < 0.5, np.log1p(-z * z), np.log((1 - z) * (1 + z)))
        constant = log_gamma_ratio(half, _ONE / 2) - np.log(np.pi) / 2
        return np.asarray(constant + (half - 1) * log_rest)

    def cdf(self, z: Array, *shapes: Array) -> Any:
        [c] = shapes
        return Student().cdf(z * np.sqrt(c / ((1 - z) * (1 + z))), c)

    def sf(self, z: Array, *shapes: Array) -> Any:
        return self.cdf(-z, *shapes)

    def mean_and_variance(self, *shapes: Array) -> Any:
        return np.zeros(shapes[0].shape), 1 / (shapes[0] + 1)

    def bulk(self, *shapes: Array) -> Any:
        return np.zeros(shapes[0].shape), (shapes[0] + 1) ** -0.5


def _beta_below_odds(a: Array, b: Array, odds: Array) -> Array:
    """P(p / (1 - p) <= odds) for p ~ beta(a, b), or NaN where scipy's is not to be trusted."""
    a, b, odds = np.broadcast_arrays(not_whole(a), not_whole(b), odds)
    share, found = 1 / (1 + np.maximum(odds, 1 / odds)), np.full(odds.shape, np.nan)
    usable = (share > TINY) & (np.minimum(a, b) < _BOTH_HUGE)
    found = refined(found, usable & (odds < 1), scipy.special.betainc, a, b, share)
    found = refined(found, usable & (odds >= 1), scipy.special.betaincc, b, a, share)
    return np.where(found > 0, found, np.nan)
