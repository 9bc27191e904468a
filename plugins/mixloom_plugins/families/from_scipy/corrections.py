"""scipy's families in which one formula overflows, cancels or is only approximate.

Each class replaces that formula, or withdraws it so that quadrature answers instead.
"""

from typing import Any

import numpy as np
import scipy

from mixloom.kit import EPS, PROBABILITY, TINY, Array, first_crossing, look_up
from mixloom_plugins.families.counts import Binomial, NegativeBinomial
from mixloom_plugins.families.from_scipy.base import (
    BOTH_TAILS,
    EVERYDAY,
    Borrowed,
    Noncentral,
    Rewritten,
    withdrawn,
)
from mixloom_plugins.families.from_scipy.bessel import log_poisson_difference
from mixloom_plugins.families.gamma import ChiSquare
from mixloom_plugins.families.special import LOG_SQRT_2PI, log_poisson

_NEWTON_STEPS = 8  # after which a root is bracketed
_LAST_STEP = 1e-8  # after so short a step, the next is lost in rounding


def corrected_families() -> dict[str, Borrowed]:
    return {
        "argus": Argus("argus"),
        "bernoulli": Bernoulli("bernoulli"),
        "crystalball": CrystalBall("crystalball", kinks=lambda beta, m: (-beta,)),
        "dpareto_lognorm": DoubleParetoLogNormal("dpareto_lognorm"),
        "exponnorm": ExponentialPlusNormal("exponnorm"),
        "geom": Geometric("geom", BOTH_TAILS),
        "levy": Levy("levy", BOTH_TAILS),
        "logser": LogSeries("logser"),
        "ncx2": NoncentralChiSquare("ncx2"),
        "rice": Rice("rice"),
        "skellam": Skellam("skellam"),
        "tukeylambda": TukeyLambda("tukeylambda", BOTH_TAILS),
        "vonmises": VonMises("vonmises_line"),
        "vonmises_line": DensityOnly("vonmises_line"),
        "wrapcauchy": WrappedCauchy("wrapcauchy"),
        "zipf": Zipf("zipf"),
    }


class Bernoulli(Borrowed):
    """scipy's, with the formulas that a sum of thousands, or a fit, needs at little cost."""

    shapes = {"p": PROBABILITY}

    def admits(self, *shapes: Array) -> Any:
        return True

    def support(self, *shapes: Array) -> Any:
        return np.zeros_like(shapes[0]), np.ones_like(shapes[0])

    def logpmf(self, k: Array, *shapes: Array) -> Any:
        [p] = shapes
        with np.errstate(divide="ignore"):
            return np.where(k == 1, np.log(p), np.log1p(-p))

    def bulk(self, *shapes: Array) -> Any:
        return np.round(shapes[0]), 1.0

    def sum_of_copies(self, count: Array, *shapes: Array) -> Any:
        return look_up("binom")(count, *shapes)

    def log_mgf(self, s: Array, *shapes: Array) -> Any:
        return Binomial().log_mgf(s, np.ones(1), *shapes)

    def mgf_interval(self, *shapes: Array) -> Any:
        return -np.inf, np.inf


class Rice(Noncentral):
    check_moments = True

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        [b] = shapes
        return np.asarray(np.log(z) - (z - b) ** 2 / 2 + np.log(scipy.special.i0e(z * b)))

    def bulk(self, *shapes: Array) -> Any:
        return np.hypot(1, shapes[0]), np.ones(1)


class LogSeries(Rewritten):
    def logpmf(self, k: Array, *shapes: Array) -> Any:
        [p] = shapes
        return (k - 1) * np.log(p) - np.log(k * (-np.log1p(-p) / p))


class WrappedCauchy(Rewritten):
    check_moments = False

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        [c] = shapes
        below = (1 - c) ** 2 + 4 * c * np.sin(z / 2) ** 2
        return np.asarray(np.log((1 - c) * (1 + c) / (2 * np.pi * below)))

    def mean_and_variance(self, *shapes: Array) -> Any:
        """Term by term from the density's Fourier series, which gives a dilogarithm."""
        [c] = shapes
        return np.full(c.shape, np.pi), np.pi**2 / 3 + 4 * scipy.special.spence(1 - c)


class Argus(Rewritten):
    """chi**2 (1 - X**2) / 2 is a gamma(3/2) variable, cut off at chi**2 / 2."""

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        top, rest = np.maximum(shapes[0] ** 2 / 2, EPS), (1 - z) * (1 + z)  # less is as good as 0
        constant = 1.5 * np.log(top) - np.log(scipy.special.gammainc(1.5, top))
        return np.asarray(constant + np.log(4 * z * np.sqrt(rest / np.pi)) - top * rest)


class ExponentialPlusNormal(Rewritten):
    check_moments = False

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        return np.asarray(_log_tilted_normal(z, 1 / shapes[0]) - np.log(shapes[0]))

    def cdf(self, z: Array, *shapes: Array) -> Any:
        normal = scipy.special.ndtr(z)
        below = normal - np.exp(_log_tilted_normal(z, 1 / shapes[0]))
        return np.where(below > normal / EVERYDAY * (1 + z * z * (z < 0)), below, np.nan)

    def sf(self, z: Array, *shapes: Array) -> Any:
        return scipy.special.ndtr(-z) + np.exp(_log_tilted_normal(z, 1 / shapes[0]))


class DoubleParetoLogNormal(Rewritten):
    """Its logarithm is a normal plus or minus an exponential (Reed and Jorgensen, 2004)."""

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        u, s, a, b = shapes
        y = (np.log(z) - u) / s
        both = np.logaddexp(_log_tilted_normal(y, a * s), _log_tilted_normal(-y, b * s))
        return np.asarray(both - np.log(1 / a + 1 / b) - np.log(z))


class CrystalBall(Rewritten):
    """A normal density, which below -beta goes on as a power law."""

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        beta, m = shapes
        left = m / (m - 1) / beta * np.exp(-beta * beta / 2)
        total = left + np.sqrt(2 * np.pi) * scipy.special.ndtr(beta)
        power = -beta * beta / 2 - m * np.log1p(-beta / m * (z + beta))
        return np.asarray(np.where(z > -beta, -z * z / 2, power) - np.log(total))


class DensityOnly(Borrowed):
    """scipy's tails are a slow quadrature to 1e-8, or an approximation."""

    cdf = sf = withdrawn


class Levy(Borrowed):
    def logpdf(self, z: Array, *shapes: Array) -> Any:
        return np.where(z > 0, -0.5 / z - 1.5 * np.log(z) - LOG_SQRT_2PI, -np.inf)


class Geometric(Borrowed):
    check_moments = False

    def log_mgf(self, s: Array, *shapes: Array) -> Any:
        return s + NegativeBinomial().log_mgf(s, np.ones(1), *shapes)

    def mgf_interval(self, *shapes: Array) -> Any:
        return -np.inf, -np.log1p(-shapes[0])


class Zipf(Borrowed):
    def sf(self, k: Array, *shapes: Array) -> Any:
        return scipy.special.zeta(shapes[0], k + 1) / scipy.special.zeta(shapes[0], 1)


class NoncentralChiSquare(Noncentral):
    mgf_continues = True

    def admits(self, *shapes: Array) -> Any:
        return (shapes[0] > 0) & (shapes[1] >= 0)

    def logpdf(self, z: Array, *shapes: Array) -> Any:
        df, nc = shapes
        logs = log_poisson_difference(df / 2 - 1, z / 2, nc / 2)
        central = log_poisson(df / 2 - 1, z / 2) - nc / 2
        return np.where(z * nc > TINY, logs, central) - np.log(2)

    def log_mgf(self, s: Array, *shapes: Array) -> Any:
        df, nc = shapes
        return ChiSquare().log_mgf(s, df) + nc * s / (1 - 2 * s)

    def mgf_interval(self, *shapes: Array) -> Any:
        return -np.inf, 0.5

    def _as_gamma(self, df: Array, nc: Array) -> Any:
        return df / 2, nc / 2, 2.0


class Skellam(Rewritten):
    cost = 30.0
    check_moments = False

    def logpmf(self, k: Array, *shapes: Array) -> Any:
        return log_poisson_difference(k, *shapes)

    cdf = sf = withdrawn

    def log_mgf(self, s: Array, *shapes: Array) -> Any:
        return shapes[0] * np.expm1(s) + shapes[1] * np.expm1(-s)

    def mgf_interval(self, *shapes: Array) -> Any:
        return -np.inf, np.inf


class TukeyLambda(Borrowed):
    """The quantile is (p**lam - (1 - p)**lam) / lam. scipy inverts it to an absolute error only."""

    cost = 200.0

    def logpdf(self, z: Array, *shapes: Array) -> Any:
        log_p = self._log_smaller_tail(z, *shapes)
        powers = (
            np.where(shapes[0] == 1, 0.0, (shapes[0] - 1) * each)
            for each in (log_p, np.log1p(-np.exp(log_p)))
        )
        return -np.logaddexp(*powers)

    def cdf(self, z: Array, *shapes: Array) -> Any:
        log_p = self._log_smaller_tail(z, *shapes)
        return np.where(z < 0, np.exp(log_p), -np.expm1(log_p))

    def sf(self, z: Array, *shapes: Array) -> Any:
        return self.cdf(-z, *shapes)

    def _log_smaller_tail(self, z: Array, lam: Array) -> Array:
        every = np.broadcast_arrays(-np.abs(z), lam)
        x, lam = (each.ravel() for each in every)

        def quantile(lam: Array, log_p: Array) -> tuple[Array, Array]:
            """And its slope in log p."""
            log_q = np.log1p(-np.exp(log_p))
            odds, power = log_p - log_q, np.exp(lam * log_q)
            slope = np.exp(lam * log_p) + power * np.exp(odds)
            return power * odds * scipy.special.exprel(lam * odds), slope

        # Newton's method, from the root that neglects one of the two powers.
        odds, log_q = np.where(lam == 0, x, np.log1p(lam * x) / lam), np.log(-lam * x) / lam
        logs = np.log(np.minimum(-np.expm1(log_q), 0.5))
        logs, rows = np.where(lam > 1, logs, odds - np.log1p(np.exp(odds))), np.arange(x.size)
        for _ in range(_NEWTON_STEPS):
            reached, slope = quantile(lam[rows], logs[rows])
            # Beside an end, the quantile's rounding alone would give long steps.
            is_there = np.abs(reached - x[rows]) < -2 * EPS * x[rows]
            logs[rows] -= (step := np.where(is_there, 0.0, (reached - x[rows]) / slope))
            rows = rows[np.abs(step) * (1 + np.abs(lam[rows])) > _LAST_STEP]

        def excess(rows: Array, log_p: Array) -> Array:
            return np.asarray(np.arcsinh(quantile(lam[rows], log_p)[0]) - np.arcsinh(x[rows]))

        # Where it has not arrived, the root is bracketed.
        logs[rows] = np.nan
        rows, least = np.flatnonzero(~np.isfinite(logs) & ~np.isnan(x)), -1 / TINY**0.5
        logs[rows] = -np.inf
        rows = rows[lam[rows] * x[rows] > -1]  # the others are on the end, or beyond
        rows = rows[excess(rows, np.full(rows.size, least)) < 0]
        ends = np.full(rows.size, least), np.full(rows.size, np.log(0.5))
        logs[rows] = first_crossing(lambda some, t: excess(rows[some], t), *ends)
        return logs.reshape(every[0].shape)


class VonMises(DensityOnly):
    """One turn of the circle, and not every turn as in scipy."""

    circular = True


def _log_tilted_normal(z: Array, rate: Array) -> Array:
    """The log density of a standard normal plus an exponential of this rate, less log(rate)."""
    by_mills = np.log(scipy.special.erfcx((rate - z) / np.sqrt(2)) / 2) - z * z / 2
    plain = rate * (rate / 2 - z) + scipy.special.log_ndtr(z - rate)
    return np.asarray(np.where(z < rate, by_mills, plain))
