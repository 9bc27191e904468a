"""The joint characteristic function of matrix @ X, on large meshes of frequencies."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.poisson_sum.product import Product
from mixloom_plugins.poisson_sum.terms import Term


class Spectrum:
    """The joint cf of matrix @ X about `centre`. Each column belongs to one term of factor 1."""

    def __init__(self, matrix: Array, terms: list[Term], centre: Array, cov: Array | None) -> None:
        self.centre, self.cov = centre, cov
        columns = [(Product([term]), column) for term, column in zip(terms, matrix.T, strict=True)]
        # Terms along few axes are cheap, and rule out most frequencies for the others.
        self._columns = sorted(columns, key=lambda pair: (np.count_nonzero(pair[1]), pair[0].cost))
        self.noise = sum(product.noise for product, _ in columns)
        self._drift = sum(product.shift * column for product, column in columns) - centre

    @cached_property
    def ridges(self) -> Array:
        """Directions in which the cf dies most slowly: those that some terms do not feel at all."""
        columns = [column / np.abs(column).max() for _, column in self._columns[:12]]
        if self.centre.size == 1:
            return np.empty((0, 1))
        if self.centre.size == 2:
            found = [np.array([-b, a]) for a, b in columns]
        else:
            found = [np.cross(a, b) for a, b in itertools.combinations(columns, 2)]
        # And, for strongly correlated coordinates, those in which the matching normal's does.
        return np.array(found + ([] if self.cov is None else list(np.linalg.inv(self.cov))))

    def size(self, u: Sequence[Array]) -> Array:
        """A bound on the modulus of the cf, at frequencies whose coordinates broadcast."""
        logs = 0.0
        for product, column in self._columns:
            t = _dot(column, u)
            logs = logs + product.envelope(0.0, t.ravel()).reshape(t.shape)
        return np.asarray(np.exp(logs))

    def cf(self, u: Sequence[Array], floor: float) -> Array:
        """The cf on an open mesh of frequencies; 0 wherever it is known to be below `floor`."""
        shape = np.broadcast_shapes(*(each.shape for each in u))
        values = reduce(
            np.multiply, (np.exp(1j * d * axis) for d, axis in zip(self._drift, u, strict=True))
        )
        dense = []
        for product, column in self._columns:
            if len(u) > 1 and np.all(column):
                dense.append((product, column))
            else:
                t = _dot(column, u)
                values = values * np.exp(product.along(0.0, t.ravel())).reshape(t.shape)
        values = np.ascontiguousarray(np.broadcast_to(values, shape))
        if not dense:
            return values
        flat = values.reshape(-1)
        live = np.flatnonzero(flat.real**2 + flat.imag**2 > floor**2)
        kept = flat[live]
        for product, column in dense:
            kept = kept * _along_line(product, _dot(column, u).reshape(-1)[live])
            matters = kept.real**2 + kept.imag**2 > floor**2
            live, kept = live[matters], kept[matters]
        values = np.zeros(shape, complex)
        values.reshape(-1)[live] = kept
        return values

    def normal_cf(self, u: Sequence[Array]) -> Array:
        assert self.cov is not None
        square = sum(
            self.cov[i, j] * (1 + (i != j)) * u[i] * u[j]
            for i in range(len(u))
            for j in range(i + 1)
        )
        return np.asarray(np.exp(-0.5 * np.minimum(square, 1400)))


def _dot(column: Array, u: Sequence[Array]) -> Array:
    return np.asarray(sum(a * axis for a, axis in zip(column, u, strict=True) if a))


def _along_line(product: Product, t: Array) -> Array:
    """One term's cf at very many frequencies: from a table, once that is cheaper."""

    def exact(t: Array) -> Array:
        return np.asarray(np.exp(product.along(0.0, t)))

    if t.size * product.cost < 2**17 or not product.interval[0] < 0 < product.interval[1]:
        return exact(t)
    return _interpolated(exact, t)


def _interpolated(f: Callable[[Array], Array], t: Array) -> Array:
    """f(t) for a smooth f of modulus at most 1, by cubics on equal cells fine enough for 1e-13."""
    start, span, cells = t.min(), np.ptp(t), 1024
    while cells * 8 < t.size:
        step = span / cells
        y = f(start + step * np.arange(-2, cells + 4))
        miss = np.abs(np.diff(y, 4)).max() / 40
        if miss < 1e-13:
            before, at, after, last = y[1:-4], y[2:-3], y[3:-2], y[4:-1]
            bend, twist = (before + after) / 2 - at, (last - before) / 6 + (at - after) / 2
            position = (t - start) / step
            cell = position.astype(np.intp)
            position -= cell
            total = twist.take(cell)
            for coefficient in (bend, after - at - bend - twist, at):
                total *= position
                total += coefficient.take(cell)
            return np.asarray(total)
        cells = math.ceil(cells * 1.2 * (miss / 1e-13) ** 0.25)
    return f(t)
