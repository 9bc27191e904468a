"""scipy's families in which one formula overflows, cancels or is only approximate.

Each class replaces that formula, or withdraws it so that quadrature answers instead.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from mixloom.kit import (
    POSITIVE_OR_INFINITE,
    TINY,
    Array,
    Domain,
    Estimate,
    ScipyFamily,
    charge,
    first_crossing,
)
from mixloom_plugins.families.chi_square import ChiSquare
from mixloom_plugins.families.negative_binomial import NegativeBinomial
from mixloom_plugins.families.special import (
    LOG_SQRT_2PI,
    log_bessel_i,
    log_poisson,
)

_AS_NORMAL = 2e-5  # scipy takes a Pearson III with less skew than about this for a normal
_EXACT_KOLMOGOROV = 140  # for more observations, scipy's two-sided law is an expansion
_EXPANSION_ERROR, _DIFFERENCE_ERROR = 1e-4, 1e-5  # of that, and of its numerical derivative
_FEW_KINKS = 8  # a spline of a higher degree is smooth enough


class PearsonIII(ScipyFamily):
    """scipy gives the whole line as its support."""

    def support(self, *shapes: Array) -> Any:
        [skew] = shapes
        lower = np.where(skew > _AS_NORMAL, -2 / skew, -np.inf)
        return lower, np.where(skew < -_AS_NORMAL, -2 / skew, np.inf)


class OpenEnded(ScipyFamily):
    """A truncated family whose upper limit, its last shape, may be infinite."""

    @cached_property
    def shapes(self) -> Mapping[str, Domain]:  # type: ignore[override]
        finite = ScipyFamily(self.name).shapes
        return {**finite, list(finite)[-1]: POSITIVE_OR_INFINITE}


class DensityOnly(ScipyFamily):
    """scipy's tails are a slow quadrature to 1e-8, or an approximation."""

    def cdf(self, z: Array, *shapes: Array) -> Any:
        return np.nan

    sf = cdf


class Levy(ScipyFamily):
    def logpdf(self, z: Array, *shapes: Array) -> Any:
        return np.where(z > 0, -0.5 / z - 1.5 * np.log(z) - LOG_SQRT_2PI, -np.inf)


class Geometric(ScipyFamily):
    def log_mgf(self, s: Array, *shapes: Array) -> Any:
        return s + NegativeBinomial().log_mgf(s, np.ones(1), *shapes)

    def mgf_interval(self, *shapes: Array) -> Any:
        return -np.inf, -np.log1p(-shapes[0])


class NoncentralChiSquare(ScipyFamily):
    def admits(self, *shapes: Array) -> Any:
        return (shapes[0] > 0) & (shapes[1] >= 0)

    def logpdf(self, z: Array, *shapes: Array) -> Any:
        df, nc = shapes
        order, root, shift = df / 2 - 1, np.sqrt(z), np.sqrt(nc)
        power = order * (np.log(root) - np.log(shift))
        logs = power - (root - shift) ** 2 / 2 + log_bessel_i(order, root * shift)
        central = log_poisson(order, z / 2) - nc / 2
        return np.where(root * shift > TINY**0.5, logs, central) - np.log(2)

    def log_mgf(self, s: Array, *shapes: Array) -> Any:
        df, nc = shapes
        return ChiSquare().log_mgf(s, df) + nc * s / (1 - 2 * s)

    def mgf_interval(self, *shapes: Array) -> Any:
        return -np.inf, 0.5


class Skellam(ScipyFamily):
    cost = 30.0

    def logpmf(self, k: Array, *shapes: Array) -> Any:
        first, second = (np.sqrt(mu) for mu in shapes)
        bessel = log_bessel_i(np.abs(k), 2 * first * second)
        return k * np.log(first / second) - (first - second) ** 2 + bessel

    def cdf(self, z: Array, *shapes: Array) -> Any:
        return np.nan

    sf = cdf

    def log_mgf(self, s: Array, *shapes: Array) -> Any:
        return shapes[0] * np.expm1(s) + shapes[1] * np.expm1(-s)

    def mgf_interval(self, *shapes: Array) -> Any:
        return -np.inf, np.inf


class SkewT(ScipyFamily):
    """Jones and Faddy's (2003): (1 + x / sqrt(a + b + x**2)) / 2 follows beta(a, b)."""

    def logpdf(self, z: Array, *shapes: Array) -> Any:
        a, b = shapes
        angle = 2 * np.arcsinh(z / np.sqrt(a + b))
        share, rest = scipy.special.log_expit(angle), scipy.special.log_expit(-angle)
        constant = np.log(4) - np.log(a + b) / 2 - scipy.special.betaln(a, b)
        return constant + (a + 0.5) * share + (b + 0.5) * rest

    def cdf(self, z: Array, *shapes: Array) -> Any:
        a, b = shapes
        angle = 2 * np.arcsinh(z / np.sqrt(a + b))
        share = scipy.special.expit(-np.abs(angle))
        tails = scipy.special.betainc(a, b, share), scipy.special.betaincc(b, a, share)
        return np.where(share > TINY, np.where(z < 0, *tails), np.nan)

    def sf(self, z: Array, *shapes: Array) -> Any:
        return self.cdf(-z, *shapes[::-1])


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

        def excess(rows: Array, log_p: Array) -> Array:
            log_q = np.log1p(-np.exp(log_p))
            odds = log_p - log_q
            quantile = np.exp(lam[rows] * log_q) * odds * scipy.special.exprel(lam[rows] * odds)
            return np.asarray(np.arcsinh(quantile) - np.arcsinh(x[rows]))

        least, rows = np.full(x.size, -1 / TINY**0.5), np.arange(x.size)
        logs = np.where(np.isnan(x), np.nan, -np.inf)
        rows = rows[excess(rows, least) < 0]
        half = np.full(rows.size, np.log(0.5))
        logs[rows] = first_crossing(lambda some, t: excess(rows[some], t), least[rows], half)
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


class Erlang(ScipyFamily):
    whole_shapes = ("a",)
