"""scipy's families in which one formula overflows, cancels or is only approximate.

Each class replaces that formula, or withdraws it so that quadrature answers instead.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from mixloom.kit import (
    EPS,
    TINY,
    Array,
    Estimate,
    ScipyFamily,
    charge,
    first_crossing,
)
from mixloom_plugins.families.beta import Beta
from mixloom_plugins.families.chi_square import ChiSquare
from mixloom_plugins.families.negative_binomial import NegativeBinomial
from mixloom_plugins.families.special import (
    LOG_SQRT_2PI,
    log_poisson,
    log_poisson_difference,
    log_tilted_normal,
    refined,
)

_EVERYDAY = 1e4  # within this factor of 1, a shape costs scipy's tails at most five digits
_ROUNDINGS = 4  # of a log-gamma function's size, in a formula that has several
_EXACT_KOLMOGOROV = 140  # for more observations, scipy's two-sided law is an expansion
_EXPANSION_ERROR, _DIFFERENCE_ERROR = 1e-4, 1e-5  # of that, and of its numerical derivative
_NEWTON_STEPS, _LAST_STEP = 8, 1e-8  # after so short a step, the next is lost in rounding
_FEW_KINKS = 8  # a spline of a higher degree is smooth enough


class EverydayTails(ScipyFamily):
    """scipy's tails serve for everyday shapes only. Beyond, the density is integrated or summed."""

    def cdf(self, z: Array, *shapes: Array) -> Any:
        return if_everyday(super().cdf, z, shapes)

    def sf(self, z: Array, *shapes: Array) -> Any:
        return if_everyday(super().sf, z, shapes)


class Rewritten(EverydayTails):
    """A family with a density of its own, which holds towards every limit of its shapes."""

    def __init__(self, name: str, sound_tails: tuple[str, ...] = ()) -> None:
        super().__init__(name, sound_tails)
        self.check_density = False

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        """It may be NaN at an end of the support, where scipy knows the limit."""
        raise NotImplementedError

    def logpdf(self, z: Array, *shapes: Array) -> Any:
        logs = self._log_density(z, *shapes)
        if not (missing := np.isnan(logs)).any():
            return logs
        lower, upper = self.support(*shapes)
        at_an_end = np.isfinite(z) & ((z == lower) | (z == upper))
        return refined(logs, missing & at_an_end, super().logpdf, z, *shapes)


def is_everyday(shapes: tuple[Array, ...]) -> Array:
    sizes = np.abs(np.broadcast_arrays(*shapes))
    return np.asarray(((sizes == 0) | (sizes > 1 / _EVERYDAY) & (sizes < _EVERYDAY)).all(axis=0))


def if_everyday(formula: Callable[..., Array], z: Array, shapes: tuple[Array, ...]) -> Array:
    """NaN for the other members, on which some of scipy's formulas would run for hours."""
    missing = np.full(np.broadcast(z, *shapes).shape, np.nan)
    return refined(missing, is_everyday(shapes), formula, z, *shapes)


class Noncentral(Rewritten):
    """scipy's quantiles are series that grow with the shapes, as its tails are."""

    check_moments = False

    def ppf(self, p: Array, *shapes: Array) -> Any:
        return if_everyday(super().ppf, p, shapes)

    def isf(self, q: Array, *shapes: Array) -> Any:
        return if_everyday(super().isf, q, shapes)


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
        return np.full(shapes[0].shape, np.pi), np.pi**2 / 3 + 4 * scipy.special.spence(
            1 - shapes[0]
        )


def _report_log_gammas(name: str, size: Array) -> None:
    """State the error of a formula in which log-gamma functions of this size cancel."""
    error = np.where(size > _EVERYDAY, _ROUNDINGS * EPS * size * np.log(size), 0.0)
    Estimate(np.zeros(error.shape), error).checked(f"scipy's {name}")


class GaussHypergeometric(ScipyFamily):
    """Its constant is scipy's hyp2f1, whose log-gamma functions cancel for large shapes."""

    def logpdf(self, z: Array, *shapes: Array) -> Any:
        a, b, c, slope = shapes
        constant = np.log(scipy.special.hyp2f1(c, a, a + b, -slope))
        _report_log_gammas(self.name, np.where(np.isfinite(constant), a + b + np.abs(c), np.inf))
        return Beta().logpdf(z, a, b) - c * np.log1p(slope * z) - constant


class Argus(Rewritten):
    """chi**2 (1 - X**2) / 2 is a gamma(3/2) variable, cut off at chi**2 / 2."""

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        top, rest = np.maximum(shapes[0] ** 2 / 2, EPS), (1 - z) * (1 + z)  # less is as good as 0
        constant = 1.5 * np.log(top) - np.log(scipy.special.gammainc(1.5, top))
        return np.asarray(constant + np.log(4 * z * np.sqrt(rest / np.pi)) - top * rest)


class ExponentialPlusNormal(Rewritten):
    check_moments = False

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        return np.asarray(log_tilted_normal(z, 1 / shapes[0]) - np.log(shapes[0]))

    def cdf(self, z: Array, *shapes: Array) -> Any:
        normal = scipy.special.ndtr(z)
        below = normal - np.exp(log_tilted_normal(z, 1 / shapes[0]))
        return np.where(below > normal / _EVERYDAY * (1 + z * z * (z < 0)), below, np.nan)

    def sf(self, z: Array, *shapes: Array) -> Any:
        return scipy.special.ndtr(-z) + np.exp(log_tilted_normal(z, 1 / shapes[0]))


class DoubleParetoLogNormal(Rewritten):
    """Its logarithm is a normal plus or minus an exponential (Reed and Jorgensen, 2004)."""

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        u, s, a, b = shapes
        y = (np.log(z) - u) / s
        both = np.logaddexp(log_tilted_normal(y, a * s), log_tilted_normal(-y, b * s))
        return np.asarray(both - np.log(1 / a + 1 / b) - np.log(z))


class CrystalBall(Rewritten):
    """A normal density, which below -beta goes on as a power law."""

    def __init__(self) -> None:
        super().__init__("crystalball")
        self.kinks = lambda beta, m: (-beta,)

    def _log_density(self, z: Array, *shapes: Array) -> Array:
        beta, m = shapes
        left = m / (m - 1) / beta * np.exp(-beta * beta / 2)
        total = left + np.sqrt(2 * np.pi) * scipy.special.ndtr(beta)
        power = -beta * beta / 2 - m * np.log1p(-beta / m * (z + beta))
        return np.asarray(np.where(z > -beta, -z * z / 2, power) - np.log(total))


class DensityOnly(ScipyFamily):
    """scipy's tails are a slow quadrature to 1e-8, or an approximation."""

    def cdf(self, z: Array, *shapes: Array) -> Any:
        return np.nan

    sf = cdf


class Levy(ScipyFamily):
    def logpdf(self, z: Array, *shapes: Array) -> Any:
        return np.where(z > 0, -0.5 / z - 1.5 * np.log(z) - LOG_SQRT_2PI, -np.inf)


class Geometric(ScipyFamily):
    check_moments = False

    def log_mgf(self, s: Array, *shapes: Array) -> Any:
        return s + NegativeBinomial().log_mgf(s, np.ones(1), *shapes)

    def mgf_interval(self, *shapes: Array) -> Any:
        return -np.inf, -np.log1p(-shapes[0])


class Zipf(ScipyFamily):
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

    def cdf(self, z: Array, *shapes: Array) -> Any:
        return np.nan

    sf = cdf

    def log_mgf(self, s: Array, *shapes: Array) -> Any:
        return shapes[0] * np.expm1(s) + shapes[1] * np.expm1(-s)

    def mgf_interval(self, *shapes: Array) -> Any:
        return -np.inf, np.inf


class TukeyLambda(ScipyFamily):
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


class Slow(ScipyFamily):
    """scipy loops over the points. `work` is that of one, from the first shape, for the budget."""

    cost = 500.0

    def __init__(
        self, name: str, work: Callable[[Array], Any], tails: tuple[str, ...] = ()
    ) -> None:
        super().__init__(name, tails)
        self._work, self.check_density, self.check_moments = work, False, False

    def _at_points(self, method: str, x: Array, shapes: tuple[Array, ...]) -> Any:
        charge(np.broadcast(x, *shapes).size * float(np.max(self._work(shapes[0]), initial=0)))
        return super()._at_points(method, x, shapes)


class BiasedUrn(Slow):
    """The first shape is the number of balls."""

    def _at_points(self, method: str, x: Array, shapes: tuple[Array, ...]) -> Any:
        _report_log_gammas(self.name, shapes[0])
        return super()._at_points(method, x, shapes)


class IrwinHall(Slow):
    def __init__(self) -> None:
        super().__init__("irwinhall", lambda n: 4000 + n * n / 4, ("cdf", "sf"))
        self.kinks = lambda n: tuple(np.where(k < n, float(k), 0.0) for k in range(1, _FEW_KINKS))


class KolmogorovSmirnov(Slow):
    """The two-sided statistic of n observations."""

    def __init__(self) -> None:
        super().__init__("kstwo", lambda n: 30_000 + 200 * n, ("cdf", "sf"))

    def _at_points(self, method: str, x: Array, shapes: tuple[Array, ...]) -> Any:
        error = _DIFFERENCE_ERROR if method == "logpdf" else 0.0
        error += _EXPANSION_ERROR * float(np.any(shapes[0] > _EXACT_KOLMOGOROV))
        Estimate(np.zeros(1), np.full(1, error)).checked(f"scipy's {self.name}")
        return super()._at_points(method, x, shapes)


class VonMises(DensityOnly):
    """One turn of the circle, and not every turn as in scipy."""

    circular = True
