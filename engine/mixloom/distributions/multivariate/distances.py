"""The error of an approximation in any dimension. For vectors it is estimated from seeded draws.

Half of the draws come from each law, so that neither can hide mass where the other has none. Each
divergence is then the mean of a term that is never negative, and a tiny one has the same relative
accuracy as a large one: a few per cent. A gap that lies wholly beyond the draws is missed.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.divergences import measured
from mixloom.distributions.generic.memo import remembered
from mixloom.errors import ModelError
from mixloom.numerics.arrays import Array, log_complement

_DRAWS = 2000  # from each law
_DEAR_DRAWS = 40  # for a cdf, which can be an integral at each point; or for a relative error
_ZOOMS, _NEAR_DRAWS = 8, 25  # rounds of the search for the largest gap, and points in each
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


def _draws(law: Distribution) -> tuple[Array, Array]:
    """With the log density at each."""

    def draw() -> tuple[Array, Array]:
        x = law.rvs(_DRAWS, 0)
        return x, _log_density(law, x)

    return remembered(law, "draws to measure by", draw)


def _log_density(law: Distribution, x: Array) -> Array:
    """With no warning, since the draws' own error is far larger."""
    return law.answer("pdf", x).value


def _at_the_draws(p: Distribution, q: Distribution) -> tuple[Array, Array, Array]:
    """The draws of both laws, and the log density of each law at all of them."""
    (of_p, own_p), (of_q, own_q) = _draws(p), _draws(q)
    log_p, log_q = np.append(own_p, _log_density(p, of_q)), np.append(_log_density(q, of_p), own_q)
    return np.vstack([of_p, of_q]), log_p, log_q


def _integral(term: Callable[[Array, Array], Array], p: Distribution, q: Distribution) -> float:
    """Of a term that grows in proportion to both densities. It gets their logs, less the draws'."""
    _, log_p, log_q = _at_the_draws(p, q)
    of_the_draws = np.logaddexp(log_p, log_q) - np.log(2)
    return float(np.mean(term(log_p - of_the_draws, log_q - of_the_draws)))


def _kl_term(log_p: Array, log_q: Array) -> Array:
    """p log(p/q) - p + q."""
    gap = log_p - log_q
    by_p = np.where(log_p > -np.inf, np.exp(log_p) * gap, 0.0)
    return np.asarray(by_p - np.sign(gap) * _difference(log_p, log_q))


def _difference(log_p: Array, log_q: Array) -> Array:
    return np.asarray(np.exp(np.maximum(log_p, log_q) + log_complement(-np.abs(log_p - log_q))))


def _largest(gap: Callable[[Array], Array], x: Array, gaps: Array) -> float:
    """From the best of these points, by ever nearer draws."""
    best, most = x[np.nanargmax(gaps)], float(np.nanmax(gaps))
    reach, generator = np.subtract(*np.percentile(x, [75, 25], axis=0)), np.random.default_rng(0)
    for _ in range(_ZOOMS):
        reach = reach * _SHRINKING
        near = best + reach * generator.uniform(-1, 1, (_NEAR_DRAWS, best.size))
        if (found := np.nan_to_num(gap(near), posinf=np.inf)).max() > most:
            best, most = near[found.argmax()], float(found.max())
    return most


def _sup_density(p: Distribution, q: Distribution) -> float:
    def gap(x: Array) -> Array:
        return _difference(_log_density(p, x), _log_density(q, x))

    x, log_p, log_q = _at_the_draws(p, q)
    return _largest(gap, x, _difference(log_p, log_q))


def _kolmogorov(p: Distribution, q: Distribution) -> float:
    def gap(x: Array) -> Array:
        first, second = (law.answer("cdf", x, log=False).value for law in (p, q))
        return np.asarray(np.abs(first - second))

    x = _draws(p)[0][:_DEAR_DRAWS]
    return _largest(gap, x, gap(x))


def _relative_error(p: Distribution, q: Distribution) -> float:
    x = p.rvs(_DEAR_DRAWS, 0)
    return float(np.abs(np.expm1(_log_density(q, x) - _log_density(p, x))).max())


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
