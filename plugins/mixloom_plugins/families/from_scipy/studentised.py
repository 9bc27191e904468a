"""Families of a statistic divided by an independent estimate of its scale, S = sqrt(chi2(df) / df).

P(Y / S <= x) is the mean of P(Y <= x S), and the density is the mean of S f(x S). Each is one
integral of a positive function, so it has the quadrature's relative accuracy in both tails.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from mixloom import Distribution, Family
from mixloom.kit import (
    EPS,
    POSITIVE_OR_INFINITE,
    REAL,
    TINY,
    Array,
    Domain,
    Estimate,
    Kind,
    blocks,
    fast_version,
    integrate,
    log_complement,
)
from mixloom_plugins.families.from_scipy.base import BOTH_TAILS, Borrowed, withdrawn
from mixloom_plugins.families.special import (
    LOG_SQRT_2PI,
    cdf_from_log,
    exp_excess,
    sf_from_log,
    stirling_remainder,
)

_CONSTANT_SCALE = 1e14  # with more degrees of freedom for each unit of x**2, S is as good as 1
_GOOD_ENOUGH = 1e-9  # what a query promises
_SHORT_RANGE = 1e-3  # a shorter interval's normal mass would cancel, and comes from a series
_GROUPS = Domain("above 1 and finite", lambda k: (k > 1) & (k < np.inf))
# The trapezoid rule for a peak of unit width, exact to 1e-12. Its nodes spread out to the left,
# where the integrand falls only exponentially (Takahasi and Mori, 1974).
_STEP = 0.2
_EVEN = np.arange(-7.5, 8.6, _STEP)
_NODES = _EVEN - np.exp(-_EVEN) / 10
_WEIGHTS = _STEP * (1 + np.exp(-_EVEN) / 10)
_POINTS_AT_ONCE = 256  # so that their nodes stay in the processor's cache


def studentised_families() -> dict[str, Borrowed]:
    return {
        "nct": NoncentralT("nct", BOTH_TAILS),
        "studentized_range": StudentisedRange("studentized_range", BOTH_TAILS),
    }


class _Studentised(Borrowed):
    """A subclass gives the law of Y, which has one shape of its own."""

    cost = 1500.0
    check_moments = False

    def _split(self, *shapes: Array) -> tuple[Array, Array]:
        """The degrees of freedom, and the shape of Y."""
        raise NotImplementedError

    def _numerator(self, kind: Kind, y: Array, shape: Array) -> Array | Estimate:
        """In logarithms. Row i of y belongs to `shape[i]`."""
        raise NotImplementedError

    def _typical(self, shape: Array) -> Array:
        """The centre of Y, whose spread is about 1."""
        raise NotImplementedError

    def logpdf(self, z: Array, *shapes: Array) -> Any:
        return self._average("pdf", z, shapes)

    def logcdf(self, z: Array, *shapes: Array) -> Any:
        return self._average("cdf", z, shapes)

    def logsf(self, z: Array, *shapes: Array) -> Any:
        return self._average("sf", z, shapes)

    cdf, sf = cdf_from_log, sf_from_log
    ppf = isf = withdrawn

    def bulk(self, *shapes: Array) -> Any:
        df, shape = self._split(*shapes)
        centre = self._typical(shape)
        return centre, np.hypot(1, centre / np.sqrt(1 + 2 * df))

    def _average(self, kind: Kind, z: Array, shapes: tuple[Array, ...]) -> Array:
        every = np.broadcast_arrays(z, *self._split(*shapes))
        x, df, shape = (each.ravel() for each in every)
        logs = np.full(x.size, np.nan)
        is_constant = (np.sqrt(df / _CONSTANT_SCALE) > np.hypot(1, x)) | np.isinf(x)
        if (rows := np.flatnonzero(is_constant)).size:
            found = self._numerator(kind, x[rows, None], shape[rows])
            logs[rows] = (found.checked(self.name) if isinstance(found, Estimate) else found)[:, 0]
        if (rows := np.flatnonzero(~is_constant & np.isfinite(x))).size:
            logs[rows] = self._accepted(self._over_the_scale(kind, x[rows], df[rows], shape[rows]))
        return logs.reshape(every[0].shape)

    def _accepted(self, found: Estimate) -> Array:
        return found.checked(self.name, log=False)

    def _over_the_scale(self, kind: Kind, x: Array, df: Array, shape: Array) -> Estimate:
        """The mean over S, as an integral over u = log S.

        It is cut at three peaks: that of S's density, at 0; that of the whole integrand, as it
        would be for a normal Y; and the `step`, where x S passes the centre of Y.
        """

        def log_f(rows: Array, u: Array) -> Array | Estimate:
            weight = _log_density_of_log_scale(u, df[rows, None]) + u * (kind == "pdf")
            weight = np.where(u < -np.log(TINY) / 2, weight, -np.inf)
            y = np.sign(x[rows, None]) * np.exp(u + np.log(np.abs(x[rows, None])))
            given = self._numerator(kind, y, shape[rows])
            return given.times(weight) if isinstance(given, Estimate) else given + weight

        centre, size = self._typical(shape), np.hypot(np.sqrt(df), x)
        lean = x / size * centre
        peak = np.arcsinh(lean / (2 * np.sqrt(df))) + np.log(np.sqrt(df) / size)
        step = np.nan_to_num(np.log(centre / x), nan=0.0, posinf=0.0, neginf=0.0)
        points = np.broadcast_arrays(-np.inf, 0.0, peak, np.minimum(step, 1), np.inf)
        return integrate(log_f, np.column_stack(points), 1 / np.sqrt(1 + 2 * df + centre**2))


def _log_density_of_log_scale(u: Array, df: Array) -> Array:
    constant = np.log(2 * df) / 2 - LOG_SQRT_2PI - stirling_remainder(df / 2)
    return np.asarray(constant - df / 2 * exp_excess(2 * u))


def _log_nct_density(x: Array, df: Array, nc: Array) -> Array:
    """The integrand over log S has one peak, whose place and width have closed forms.

    With r = S sqrt(df + x**2), the peak solves r**2 - lean r = df + 1. At a distance v from it, the
    integrand's logarithm has fallen by (df + 1) (e**v - 1 - v) + (r (e**v - 1))**2 / 2.
    """
    n, size = df + 1, np.hypot(np.sqrt(df), x)
    lean = x / size * nc
    growth = np.arcsinh(lean / (2 * np.sqrt(n)))
    r = np.sqrt(n) * np.exp(growth)
    shrinkage = np.where(x * x < df, np.log1p(x * x / df) / 2, np.log(size) - np.log(df) / 2)
    peak = growth + np.log1p(1 / df) / 2 - shrinkage
    z = x / size * (n / r) - nc / size * (df / size)  # x S - nc, without its large parts
    height = _log_density_of_log_scale(peak, df) + peak - z * z / 2 - LOG_SQRT_2PI
    width = 1 / np.hypot(np.sqrt(n), r)
    v = width[:, None] * _NODES
    fall = n[:, None] * exp_excess(v) + (r[:, None] * np.expm1(v)) ** 2 / 2
    return np.asarray(height + np.log(width) + np.log(np.exp(-fall) @ _WEIGHTS))


class NoncentralT(_Studentised):
    shapes = {"df": POSITIVE_OR_INFINITE, "nc": REAL}

    def _over_the_scale(self, kind: Kind, x: Array, df: Array, shape: Array) -> Estimate:
        if kind != "pdf":
            return super()._over_the_scale(kind, x, df, shape)
        logs = np.empty(x.size)
        for block in blocks(x.size, _POINTS_AT_ONCE):
            logs[block] = _log_nct_density(x[block], df[block], shape[block])
        return Estimate(logs, np.zeros(x.size))

    def _accepted(self, found: Estimate) -> Array:
        """A doubtful tail is left to the integral of the density, which has an error for each."""
        return np.where(found.missed(_GOOD_ENOUGH), np.nan, found.log_value)

    def _split(self, *shapes: Array) -> tuple[Array, Array]:
        return shapes[0], shapes[1]

    def _typical(self, shape: Array) -> Array:
        return shape

    def _numerator(self, kind: Kind, y: Array, shape: Array) -> Array:
        z = y - shape[:, None]
        if kind == "pdf":
            return np.asarray(-z * z / 2 - LOG_SQRT_2PI)
        return np.asarray(scipy.special.log_ndtr(z if kind == "cdf" else -z))

    def mean_and_variance(self, *shapes: Array) -> Any:
        half, nc = np.minimum(shapes[0], _CONSTANT_SCALE**2) / 2, shapes[1]
        # log E(1 / S), without its large parts
        log_mean = (half - 1) * np.log1p(-0.5 / half) + 0.5
        log_mean += stirling_remainder(half - 0.5) - stirling_remainder(half)
        variance = 1 + 1 / (half - 1) + nc * nc * (1 / (half - 1) - np.expm1(2 * log_mean))
        variance = np.where(half > 1, variance, np.where(half > 0.5, np.inf, np.nan))
        return np.where(half > 0.5, nc * np.exp(log_mean), np.nan), variance

    def rvs(self, generator: "np.random.Generator", size: int, *shapes: Array) -> Any:
        return super().rvs(generator, size, np.minimum(shapes[0], _CONSTANT_SCALE**2), shapes[1])


class StudentisedRange(_Studentised):
    shapes = {"k": _GROUPS, "df": POSITIVE_OR_INFINITE}
    cost = 6000.0

    def _split(self, *shapes: Array) -> tuple[Array, Array]:
        return shapes[1], shapes[0]

    def _typical(self, shape: Array) -> Array:
        return _typical_range(shape)

    def _numerator(self, kind: Kind, y: Array, shape: Array) -> Estimate:
        logs, errors = np.empty(y.shape), np.empty(y.shape)
        for k in np.unique(shape).tolist():
            rows = shape == k
            logs[rows], errors[rows] = _range_of(k).answer(kind, y[rows]).estimate()
        return Estimate(logs, errors)

    def mean_and_variance(self, *shapes: Array) -> Any:
        return None


def _typical_range(k: Array) -> Array:
    """Blom's approximation to its mean."""
    return np.asarray(2 * scipy.special.ndtri((k - 0.375) / (k + 0.25)))


@lru_cache(maxsize=64)
def _range_of(k: float) -> Distribution:
    return fast_version(_NormalRange()(k))


class _NormalRange(Family):
    """The largest of k standard normals less the smallest, as an integral over the largest, z."""

    shapes = {"k": _GROUPS}
    cost = 1500.0

    def support(self, k: Array) -> Any:
        return 0.0, np.inf

    def bulk(self, k: Array) -> Any:
        return _typical_range(k), np.ones(1)

    def logpdf(self, w: Array, k: Array) -> Any:
        def rest(z: Array, w: Array, k: Array) -> Array:
            smallest = np.log(k - 1) - (z - w) ** 2 / 2 - LOG_SQRT_2PI
            return np.asarray(smallest + np.where(k == 2, 0.0, (k - 2) * _log_within(z, w)))

        return _over_the_largest(rest, w, k)

    def logcdf(self, w: Array, k: Array) -> Any:
        return _over_the_largest(lambda z, w, k: (k - 1) * _log_within(z, w), w, k)

    def logsf(self, w: Array, k: Array) -> Any:
        def rest(z: Array, w: Array, k: Array) -> Array:
            below = scipy.special.log_ndtr(z)
            share = np.asarray(scipy.special.log_ndtr(z - w) - below)
            each_near = np.where(w < 1, _log_within(z, w) - below, log_complement(share))
            any_far = np.where(
                share < np.log(EPS / k), np.log(k - 1) + share, log_complement((k - 1) * each_near)
            )
            return np.asarray((k - 1) * below + any_far)

        return _over_the_largest(rest, w, k)

    cdf, sf = cdf_from_log, sf_from_log


def _log_within(z: Array, w: Array) -> Array:
    """log P(z - w < Z < z)."""
    middle = np.abs(z - w / 2)
    ends = np.minimum(z, w - z), np.minimum(z - w, -z)  # reflected into the lower tail
    outer, inner = scipy.special.log_ndtr(np.stack(ends))
    series = np.log(w) - middle**2 / 2 - LOG_SQRT_2PI + np.log1p(w * w * (middle**2 - 1) / 24)
    is_short = w * (1 + middle) < _SHORT_RANGE
    return np.asarray(np.where(is_short, series, outer + log_complement(inner - outer)))


def _over_the_largest(rest: Callable[..., Array], w: Array, k: Array) -> Array:
    """The log of the integral of k phi(z) exp(rest(z, w, k)), over the largest normal z.

    `rest` is the log chance, or density, that the other k - 1 give the range that is asked for.
    """
    shape = np.broadcast(w, k).shape
    w, k = (np.broadcast_to(each, shape).reshape(-1, 1) for each in (np.minimum(w, TINY**-0.25), k))

    def log_f(rows: Array, z: Array) -> Array:
        return np.asarray(np.log(k[rows]) - z * z / 2 - LOG_SQRT_2PI + rest(z, w[rows], k[rows]))

    points = np.hstack(np.broadcast_arrays(-np.inf, w / 2, _typical_range(k) / 2, np.inf))
    return integrate(log_f, points, 0.5).checked("A range", log=False).reshape(shape)
