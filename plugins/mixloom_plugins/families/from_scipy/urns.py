"""Counts drawn from an urn, whose masses are all the probability of a two-by-two table.

Written with log-gamma functions, they cancel as the urn grows and the law nears a binomial one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from mixloom import compound
from mixloom.kit import Array, look_up
from mixloom_plugins.families.from_scipy.base import Borrowed, Rewritten
from mixloom_plugins.families.special import LOG_SQRT_2PI, excess, refined, stirling_remainder

_LARGE_TABLE = 500.0  # past this total, rounding shows; the sounder form is five times as slow


def urn_families() -> dict[str, Borrowed]:
    return {
        "betabinom": BetaBinomial("betabinom"),
        "betanbinom": BetaNegativeBinomial("betanbinom"),
        "hypergeom": Hypergeometric("hypergeom"),
        "nhypergeom": NegativeHypergeometric("nhypergeom"),
        "yulesimon": YuleSimon("yulesimon"),
    }


def _log_beta_binomial(successes: Array, failures: Array, a: Array, b: Array) -> Array:
    """The beta-binomial log mass, from the table [[successes, failures], [a, b]].

    The table has factorials of a and b where the mass has gamma functions, which `shift` corrects.
    """
    shift = _log_growth(a + b, successes + failures)
    shift = shift - _log_growth(a, successes) - _log_growth(b, failures)
    return np.asarray(_log_table(successes, failures, a, b) + shift)


def _log_growth(start: Array, step: Array) -> Array:
    """log((start + step) / start)."""
    return np.where(step == 0, 0.0, np.log(start + step) - np.log(start))


def _beta_binomial_moments(n: Array, a: Array, b: Array) -> tuple[Array, Array]:
    mean = n * (a / (a + b))
    return mean, mean * (b / (a + b)) * ((a + b + n) / (a + b + 1))


class _Urn(Rewritten):
    check_moments = False


class BetaBinomial(_Urn):
    def logpmf(self, k: Array, *shapes: Array) -> Any:
        n, a, b = shapes
        return _log_beta_binomial(k, n - k, a, b)

    def as_compound(self, n: float, a: float, b: float, loc: float) -> Any:
        return compound(f"binom({n!r}, p, {loc!r})", p=look_up("beta")(a, b))

    def mean_and_variance(self, *shapes: Array) -> Any:
        return _beta_binomial_moments(*shapes)


class BetaNegativeBinomial(_Urn):
    def logpmf(self, k: Array, *shapes: Array) -> Any:
        n, a, b = shapes
        return _log_beta_binomial(n, k, a, b) - _log_growth(n, k)

    def mean_and_variance(self, *shapes: Array) -> Any:
        n, a, b = shapes
        mean = np.where(a > 1, n * (b / (a - 1)), np.inf)
        variance = np.where(a > 2, mean * (1 + b / (a - 1)) * ((a - 1 + n) / (a - 2)), np.inf)
        return np.where(n > 0, mean, 0.0), np.where(n > 0, variance, 0.0)


class Hypergeometric(_Urn):
    def logpmf(self, k: Array, *shapes: Array) -> Any:
        total, good, drawn = shapes
        more, fewer = np.maximum(good, drawn), np.minimum(good, drawn)
        return _log_table(k, good - k, drawn - k, (total - more) - (fewer - k))

    def mean_and_variance(self, *shapes: Array) -> Any:
        total, good, drawn = shapes
        mean = drawn * (good / total)
        return mean, mean * ((total - good) / total) * ((total - drawn) / np.maximum(total - 1, 1))


class NegativeHypergeometric(_Urn):
    def logpmf(self, k: Array, *shapes: Array) -> Any:
        total, n, r = shapes
        return _log_beta_binomial(k, n - k, r, total - n - r + 1)

    def mean_and_variance(self, *shapes: Array) -> Any:
        total, n, r = shapes
        return _beta_binomial_moments(n, r, total - n - r + 1)


class YuleSimon(_Urn):
    """One more than betanbinom(1, alpha, 1)."""

    def logpmf(self, k: Array, *shapes: Array) -> Any:
        return _log_beta_binomial(np.ones(1), k - 1, shapes[0], np.ones(1)) - np.log(k)

    def sf(self, z: Array, *shapes: Array) -> Any:
        return np.exp(self.logpmf(z, *shapes) + np.log(z) - np.log(shapes[0]))

    def mean_and_variance(self, *shapes: Array) -> Any:
        [alpha] = shapes
        mean = np.where(alpha > 1, alpha / (alpha - 1), np.inf)
        variance = np.where(alpha > 2, mean * mean / (alpha - 2), np.inf)
        return mean, np.where(alpha > 1, variance, np.nan)


def _log_table(w: Array, x: Array, y: Array, z: Array) -> Array:
    """Fisher's log probability of the table [[w, x], [y, z]] given its margins, for real cells."""
    plain = _over_the_table(lambda n: scipy.special.gammaln(n + 1), w, x, y, z)
    return refined(plain, w + x + y + z > _LARGE_TABLE, _log_table_saddle, w, x, y, z)


def _over_the_table(log_factorial: Callable[[Array], Array], *cells: Array) -> Array:
    """The four margins' log factorials, less those of the total and the cells."""
    w, x, y, z = cells
    margins = sum(map(log_factorial, (w + x, y + z, w + y, x + z)))
    return np.asarray(margins - sum(map(log_factorial, (w + x + y + z, *cells))))


def _log_table_saddle(w: Array, x: Array, y: Array, z: Array) -> Array:
    """`_log_table` for large cells: Stirling's large parts add up to the cells' deviances."""

    def small_part(n: Array) -> Array:
        return np.where(n > 0, stirling_remainder(n) + np.log(n) / 2 + LOG_SQRT_2PI, 0.0)

    def over_total(first: Array, second: Array) -> Array:
        """first * second / total, in an order that cannot overflow."""
        return np.asarray(np.maximum(first, second) / (w + x + y + z) * np.minimum(first, second))

    cells, gap = np.stack([w, x, y, z]), over_total(x, y) - over_total(w, z)
    rows, columns = np.stack([w + x, w + x, y + z, y + z]), np.stack([w + y, x + z] * 2)
    expected = over_total(rows, columns)
    large = cells * excess(expected / cells, np.stack([gap, -gap, -gap, gap]) / cells)
    large = np.where(cells > 0, large, expected).sum(axis=0)
    return np.asarray(_over_the_table(small_part, w, x, y, z) - large)
