"""Laws of vectors. A point's coordinates run along the last axis."""

import operator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom.distributions.core.base import Distribution, Kind, Outline, Values
from mixloom.errors import ModelError
from mixloom.numerics.arrays import Array, as_numbers


class VectorDistribution(Distribution):
    """`cdf` is P(every X_i <= x_i), and `sf` is P(every X_i > x_i); the two do not sum to 1.

    A subclass gives `_log_density`, `_log_box`, `_marginal`, `_cov`, `_cf` and `_rvs`.
    """

    def probability(self, lower: ArrayLike, upper: ArrayLike) -> Values:
        """P(lower < X <= upper in every coordinate)."""
        return np.exp(self._box(lower, upper))

    def marginal(self, index: int | list[int]) -> Distribution:
        """The law of one coordinate, counted from 0, or of several."""
        try:
            chosen = [range(self.dim)[operator.index(i)] for i in np.atleast_1d(index)]
        except (TypeError, IndexError):
            chosen = []
        if not chosen or len(set(chosen)) < len(chosen):
            raise ModelError(f"a marginal takes distinct coordinates from 0 to {self.dim - 1}.")
        return self._marginal(chosen)

    def cov(self) -> Array:
        with np.errstate(all="ignore"):
            return self._cov()

    def cf(self, t: ArrayLike) -> Values:
        t = self._points(t)
        with np.errstate(all="ignore"):
            return self._cf(t.reshape(-1, self.dim)).reshape(t.shape[:-1])[()]

    def support(self) -> tuple[Values, Values]:
        lower, upper = np.array([law.support() for law in self._marginals()]).T
        return lower, upper

    def moment(self, order: int) -> Values:
        return np.array([law.moment(order) for law in self._marginals()])

    def var(self) -> Values:
        return np.array([law.var() for law in self._marginals()])

    def _log_density(self, x: Array) -> Array:
        raise NotImplementedError

    def _log_box(self, lower: Array, upper: Array) -> Array:
        raise NotImplementedError

    def _marginal(self, chosen: list[int]) -> Distribution:
        raise NotImplementedError

    def _cov(self) -> Array:
        raise NotImplementedError

    def _map(self, v: Array) -> Array:
        """Rows of independent uniforms, mapped to observations."""
        raise ModelError(f"{self!r} has no map from uniforms.")

    def symmetric_kl_to(self, other: Any) -> float:
        raise ModelError(f"{self!r} has no formula for its divergence.")

    def _marginals(self) -> list[Distribution]:
        return [self._marginal([index]) for index in range(self.dim)]

    def _query(self, kind: Kind, x: ArrayLike, *, log: bool) -> Values:
        x = self._points(x)
        if kind == "cdf":
            logs = self._box(np.full(self.dim, -np.inf), x)
        elif kind == "sf":
            logs = self._box(x, np.full(self.dim, np.inf))
        else:
            logs = np.where(np.isnan(x).any(axis=-1), np.nan, -np.inf)
            if kind == "pdf" and (finite := np.isfinite(x).all(axis=-1)).any():
                with np.errstate(all="ignore"):
                    logs[finite] = self._log_density(x[finite])
        return (logs if log else np.exp(logs))[()]

    def _box(self, lower: ArrayLike, upper: ArrayLike) -> Array:
        lower, upper = np.broadcast_arrays(self._points(lower), self._points(upper))
        logs = np.where((np.isnan(lower) | np.isnan(upper)).any(axis=-1), np.nan, -np.inf)
        if (solid := (lower < upper).all(axis=-1)).any():
            with np.errstate(all="ignore"):
                logs[solid] = np.minimum(self._log_box(lower[solid], upper[solid]), 0.0)
        return logs

    def _points(self, x: ArrayLike) -> Array:
        x = as_numbers(x, "a point")
        if x.shape[-1:] != (self.dim,):
            raise ModelError(
                f"a point of this law has {self.dim} coordinates, along the last axis."
            )
        return x

    def _quantile(self, q: ArrayLike, *, from_above: bool) -> Values:
        raise ModelError("a vector has no quantiles; take a `marginal` first.")

    def _describe(self) -> Outline:
        raise ModelError(f"{self!r} is vector-valued, but a law on the line is needed here.")
