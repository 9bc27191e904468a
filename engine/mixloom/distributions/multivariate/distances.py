"""The error of an approximation in any dimension. For vectors it is estimated from seeded draws.

The draws come from both laws, so that neither can hide mass where the other has none, and from a
Cauchy law around them, since a finite mixture mostly goes wrong far out. Each divergence is the
mean of a term that is never negative. So even a tiny one is good to several per cent.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.divergences import measured
from mixloom.distributions.memo import remembered
from mixloom.errors import ModelError
from mixloom.numerics.arrays import LOG_DIED_OUT, Array, log_complement, log_sum

_DRAWS = 1500  # from the exact law, and as many from the Cauchy law
_OTHER_DRAWS = 300  # from the approximation: the exact law's density at these is new work each time
_DEAR_DRAWS = 40  # for a cdf, which can be an integral at each point; or for a relative error
_ZOOMS = 8  # rounds of the search for the largest gap, to 2% of the bulk's width
_NEAR_DRAWS = 25  # in each round; every one may be an integral
_SHRINKING = 0.6  # of the search's reach, from one round to the next


def measured_error(exact: Distribution, approximate: Distribution, metric: str) -> float:
    """How far a strategy's result is from the model, in a metric that a guarantee can name."""
    if exact.dim != approximate.dim:
        raise ModelError(f"the laws have {exact.dim} and {approximate.dim} dimensions.")
    if exact.dim == 1:
        return measured.measured_error(exact, approximate, metric)
    if metric not in _MEASURES:
        known = ", ".join(_MEASURES)
        raise ModelError(f"the metric {metric!r} cannot be measured; these can: {known}.")
    with np.errstate(all="ignore"):
        return _MEASURES[metric](exact, approximate)


class _Cauchy:
    """An elliptical Cauchy law that is as wide as the bulk of some points."""

    def __init__(self, points: Array) -> None:
        bulk = points.clip(*np.percentile(points, [1, 99], axis=0))
        self._centre, self._root = np.median(points, axis=0), np.linalg.cholesky(np.cov(bulk.T))

    def draws(self) -> Array:
        normals = np.random.default_rng(1).standard_normal((_DRAWS, self._centre.size + 1))
        return np.asarray(self._centre + (normals[:, 1:] / normals[:, :1]) @ self._root.T)

    def log_density(self, x: Array) -> Array:
        squares = np.square(np.linalg.solve(self._root, (x - self._centre).T)).sum(axis=0)
        power = (self._centre.size + 1) / 2
        log_peak = math.lgamma(power) - power * np.log(np.pi) - np.log(self._root.diagonal()).sum()
        return np.asarray(log_peak - power * np.log1p(squares))


def _log_density(law: Distribution, x: Array) -> Array:
    """The log density with no warning, since the draws' own error is far larger."""
    return law.answer("pdf", x).value


def _around(law: Distribution) -> tuple[_Cauchy, Array, Array]:
    """A Cauchy law around this law, draws from both, and this law's log density at them."""

    def draw() -> tuple[_Cauchy, Array, Array]:
        draws = law.rvs(_DRAWS, 0)
        wide = _Cauchy(draws)
        x = np.vstack([draws, wide.draws()])
        return wide, x, _log_density(law, x)

    return remembered(law, "draws to measure by", draw)


class _Pooled(NamedTuple):
    """Draws from p, q and the Cauchy law, with the log density of p, q and the pool at each."""

    x: Array
    log_p: Array
    log_q: Array
    log_pool: Array


def _pooled(p: Distribution, q: Distribution) -> _Pooled:
    wide, x, log_p = _around(p)
    of_q = q.rvs(_OTHER_DRAWS, 2)
    x, log_p = np.vstack([x, of_q]), np.append(log_p, _log_density(p, of_q))
    log_q = _log_density(q, x)
    log_shares = np.log(np.array([_DRAWS, _DRAWS, _OTHER_DRAWS]) / len(x))
    sources = np.column_stack([log_p, wide.log_density(x), log_q])
    return _Pooled(x, log_p, log_q, log_sum(sources + log_shares))


def _integral(term: Callable[[Array, Array], Array], p: Distribution, q: Distribution) -> float:
    """The integral of term(log p, log q), by importance sampling.

    The term must scale as the two densities do, so that dividing them by the pool's divides it too.
    """
    draws = _pooled(p, q)
    log_p, log_q = draws.log_p - draws.log_pool, draws.log_q - draws.log_pool
    # Where both are this small, a density of zero is underflow and not a gap in the support.
    is_nothing = np.maximum(log_p, log_q) < LOG_DIED_OUT
    return float(np.mean(np.where(is_nothing, 0.0, term(log_p, log_q))))


def _kl_term(log_p: Array, log_q: Array) -> Array:
    """p log(p/q) - p + q."""
    gap = log_p - log_q
    by_p = np.where(log_p > -np.inf, np.exp(log_p) * gap, 0.0)
    return np.asarray(by_p - np.sign(gap) * _difference(log_p, log_q))


def _difference(log_p: Array, log_q: Array) -> Array:
    """|p - q|, from the logarithms."""
    return np.asarray(np.exp(np.maximum(log_p, log_q) + log_complement(-np.abs(log_p - log_q))))


def _largest(gap: Callable[[Array], Array], x: Array, gaps: Array) -> float:
    """The largest gap, sought by ever nearer draws around the best of x, where it is `gaps`."""
    best, most = x[np.nanargmax(gaps)], float(np.nanmax(gaps))
    reach = np.subtract(*np.percentile(x, [75, 25], axis=0))
    generator = np.random.default_rng(0)
    for _ in range(_ZOOMS):
        reach = reach * _SHRINKING
        near = best + reach * generator.uniform(-1, 1, (_NEAR_DRAWS, best.size))
        gaps = np.nan_to_num(gap(near), posinf=np.inf)
        if gaps.max() > most:
            best, most = near[gaps.argmax()], float(gaps.max())
    return most


def _sup_density(p: Distribution, q: Distribution) -> float:
    def gap(x: Array) -> Array:
        return _difference(_log_density(p, x), _log_density(q, x))

    draws = _pooled(p, q)
    return _largest(gap, draws.x, _difference(draws.log_p, draws.log_q))


def _kolmogorov(p: Distribution, q: Distribution) -> float:
    def gap(x: Array) -> Array:
        first, second = (law.answer("cdf", x, log=False).value for law in (p, q))
        return np.asarray(np.abs(first - second))

    x = p.rvs(_DEAR_DRAWS, 0)
    return _largest(gap, x, gap(x))


def _relative_error(p: Distribution, q: Distribution) -> float:
    x = p.rvs(_DEAR_DRAWS, 0)
    return float(np.abs(np.expm1(_log_density(q, x) - _log_density(p, x))).max())


# The p and q of each term are log densities.
_MEASURES: dict[str, Callable[[Distribution, Distribution], float]] = {
    "kl": partial(_integral, _kl_term),
    "reverse_kl": partial(_integral, lambda p, q: _kl_term(q, p)),
    "symmetric_kl": partial(_integral, lambda p, q: _difference(p, q) * np.abs(p - q)),
    "squared_hellinger": partial(_integral, lambda p, q: _difference(p / 2, q / 2) ** 2 / 2),
    "total_variation": partial(_integral, lambda p, q: _difference(p, q) / 2),
    "kolmogorov": _kolmogorov,
    "sup_density": _sup_density,
    "relative_error": _relative_error,
}
