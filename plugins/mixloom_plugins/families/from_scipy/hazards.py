"""Families given by the logarithm of one tail, and by how fast that changes: its hazard.

The density is the tail times the hazard. A large power then multiplies a logarithm that is right
to its last digit, and not a probability that has been rounded to 1.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from mixloom.kit import EPS, TINY, Array, ScipyFamily, log_complement
from mixloom_plugins.families.from_scipy.base import BOTH_TAILS, Borrowed, Rewritten
from mixloom_plugins.families.gamma import gamma_power_bounds
from mixloom_plugins.families.special import (
    LOG_SQRT_2PI,
    cdf_from_log,
    excess,
    exp_excess,
    moments_of_gamma_powers,
    sf_from_log,
)

_Pair = tuple[Array, Array]
_ONE = np.ones(1)


def hazard_families() -> dict[str, Borrowed]:
    return {
        "burr": Burr("burr", "cdf", lambda c, d: (-c, d, 0.0)),
        "burr12": Burr("burr12", "sf", lambda c, d: (c, d, 0.0)),
        "exponweib": ByHazard("exponweib", "cdf", _exponentiated_weibull),
        "fisk": Burr("fisk", "cdf", lambda c: (-c, _ONE, 0.0)),
        "genexpon": ByHazard("genexpon", "sf", _generalised_exponential),
        "genhalflogistic": ByHazard("genhalflogistic", "sf", _generalised_half_logistic),
        "genlogistic": ByHazard("genlogistic", "cdf", lambda z, c: _logistic_power(-z, c)),
        "kappa3": Burr("kappa3", "cdf", lambda a: (-a, 1 / a, np.log(a) / a)),
        "kappa4": Kappa("kappa4", "cdf", _kappa),
        "mielke": Burr("mielke", "cdf", lambda k, s: (-s, k / s, 0.0)),
        "powerlognorm": ByHazard("powerlognorm", "sf", _power_log_normal),
        "powernorm": ByHazard("powernorm", "sf", _power_normal),
        "weibull_min": Weibull("weibull_min", BOTH_TAILS),
    }


class ByHazard(Rewritten):
    """`formula(z, *shapes)` gives the logarithms of `tail`, "cdf" or "sf", and of its hazard."""

    def __init__(self, name: str, tail: str, formula: Callable[..., _Pair]) -> None:
        super().__init__(name)
        self._given_tail, self._formula = tail, formula

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        log_tail, log_hazard = self._formula(z, *shapes)
        return np.asarray(log_tail + log_hazard)

    def _log_tail(self, kind: str, z: Array, shapes: tuple[Array, ...]) -> Array:
        logs = self._formula(z, *shapes)[0]
        if kind == self._given_tail:
            return logs
        return np.where(logs < -TINY, log_complement(logs), np.nan)

    def logcdf(self, z: Array, *shapes: Array) -> Any:
        return self._log_tail("cdf", z, shapes)

    def logsf(self, z: Array, *shapes: Array) -> Any:
        return self._log_tail("sf", z, shapes)

    cdf, sf = cdf_from_log, sf_from_log


class Burr(ByHazard):
    """The tail is (1 + (x / scale)**c)**-d. `form` gives (c, d, log(scale)) from scipy's shapes."""

    check_moments = False

    def __init__(self, name: str, tail: str, form: Callable[..., tuple[Array, Array, Any]]) -> None:
        def formula(z: Array, *shapes: Array) -> _Pair:
            c, d, log_scale = form(*shapes)
            log_tail, log_hazard = _logistic_power(c * (np.log(z) - log_scale), d)
            return log_tail, log_hazard + np.log(np.abs(c)) - np.log(z)

        super().__init__(name, tail, formula)
        self._form = form

    def mean_and_variance(self, *shapes: Array) -> Any:
        """(X / scale)**c is an exponential variable over a gamma(d) one."""
        c, d, log_scale = self._form(*shapes)
        return moments_of_gamma_powers(log_scale, (_ONE, 1 / c), (d, -1 / c))


class Kappa(ByHazard):
    def support(self, *shapes: Array) -> Any:
        h, k = shapes
        first = np.log(h) * scipy.special.exprel(-k * np.log(h))
        lower = np.where(h > 0, first, np.where(k < 0, 1 / k, -np.inf))
        return lower, np.where(k > 0, 1 / k, np.inf)

    def mean_and_variance(self, *shapes: Array) -> Any:
        return None  # scipy's is a slow quadrature


def _logistic_power(t: Array, d: Array) -> _Pair:
    return d * scipy.special.log_expit(-t), np.log(d) + scipy.special.log_expit(t)


def _log_root(c: Array, x: Array) -> Array:
    """log((1 - c x)**(1 / c)), with its limit at c = 0."""
    return np.where(c == 0, -x, np.log1p(np.maximum(-c * x, -1)) / c)


def _kappa(z: Array, h: Array, k: Array) -> _Pair:
    """Hosking's (1994): the cdf is (1 - h y)**(1 / h), where y = (1 - k z)**(1 / k)."""
    log_y = _log_root(k, z)
    log_hy = np.log(np.abs(h)) + log_y
    log_base = np.where(h > 0, log_complement(log_hy), np.logaddexp(0, log_hy))
    log_cdf = np.where(h == 0, -np.exp(log_y), log_base / h)
    return log_cdf, (1 - k) * log_y - log_base


def _generalised_half_logistic(z: Array, c: Array) -> _Pair:
    """The upper tail is 2 y / (1 + y), where y = (1 - c z)**(1 / c)."""
    log_y = _log_root(c, z)
    return log_y - np.log1p(np.expm1(log_y) / 2), -c * log_y - np.log1p(np.exp(log_y))


def _generalised_exponential(z: Array, a: Array, b: Array, c: Array) -> _Pair:
    return -a * z - b / c * exp_excess(-c * z), np.log(a - b * np.expm1(-c * z))


def _exponentiated_weibull(z: Array, a: Array, c: Array) -> _Pair:
    power, log_power = z**c, c * np.log(z)
    log_cdf = np.where(power > EPS, log_complement(-power), log_power)
    # The Weibull's density over its cdf is c / z times power / expm1(power).
    log_share = np.where(power > EPS, log_power - log_cdf - power, 0.0)
    return a * log_cdf, np.log(a) + np.log(c) - np.log(z) + log_share


def _power_normal(z: Array, c: Array) -> _Pair:
    log_tail = scipy.special.log_ndtr(-z)
    by_mills = -np.log(np.sqrt(np.pi / 2) * scipy.special.erfcx(z / np.sqrt(2)))
    log_hazard = np.where(z > 0, by_mills, -z * z / 2 - LOG_SQRT_2PI - log_tail)
    return c * log_tail, np.log(c) + log_hazard


def _power_log_normal(z: Array, c: Array, s: Array) -> _Pair:
    log_tail, log_hazard = _power_normal(np.log(z) / s, c)
    return log_tail, log_hazard - np.log(s) - np.log(z)


class Weibull(Borrowed):
    """P(X > x) = exp(-x**c). Its draws and moments are scipy's."""

    call_cost, cost = ScipyFamily.call_cost / 6, 3.0

    def admits(self, *shapes: Array) -> Any:
        return shapes[0] > 0

    def support(self, *shapes: Array) -> Any:
        return 0.0, np.inf

    def logpdf(self, z: Array, *shapes: Array) -> Any:
        [c] = shapes
        logs = np.log(z)
        return np.log(c) + np.where(c == 1, 0.0, (c - 1) * logs) - z**c

    def score(self, z: Array, c: Array) -> Any:
        logs = np.log(z)
        rest = -np.expm1(c * logs)
        return (c * rest - 1) / z, 1 / c + logs * rest

    def kl(self, shift: Array, ratio: Array, shapes: Any, others: Any) -> Any:
        """With one shape, a power turns both into exponential laws."""
        [c], [other] = shapes, others
        change = np.expm1(c * np.log(ratio))
        return np.where((shift == 0) & (c == other), excess(ratio**c, change), np.nan)

    def derivative_bounds(self, c: Array) -> Any:
        return gamma_power_bounds(1.0, c.item())

    def cdf(self, z: Array, *shapes: Array) -> Any:
        return -np.expm1(-(z ** shapes[0]))

    def sf(self, z: Array, *shapes: Array) -> Any:
        return np.exp(-(z ** shapes[0]))

    def logcdf(self, z: Array, *shapes: Array) -> Any:
        """Where the power underflows, the cdf equals it."""
        below = self.cdf(z, *shapes)
        return np.where(below > TINY, np.log(below), shapes[0] * np.log(z))

    def logsf(self, z: Array, *shapes: Array) -> Any:
        return -(z ** shapes[0])

    def ppf(self, p: Array, *shapes: Array) -> Any:
        return (-np.log1p(-p)) ** (1 / shapes[0])

    def isf(self, q: Array, *shapes: Array) -> Any:
        return (-np.log(q)) ** (1 / shapes[0])
