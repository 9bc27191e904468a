"""The joint characteristic function of matrix @ X, on large meshes of frequencies."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np

from mixloom.kit import Array, blocks
from mixloom_plugins.poisson_sum.terms.product import Product
from mixloom_plugins.poisson_sum.terms.standard import Term


class Spectrum:
    """The joint cf about `centre`: the mean if there is one. Each column belongs to one term."""

    def __init__(self, matrix: Array, terms: list[Term]) -> None:
        self._factors = [
            _Factor(term, column) for term, column in zip(terms, matrix.T, strict=True)
        ]
        self.centre = matrix @ [factor.centre for factor in self._factors]
        variances = np.array([factor.variance for factor in self._factors])
        self.cov = matrix * variances @ matrix.T if np.isfinite(variances).all() else None
        self.noise = sum(factor.product.noise for factor in self._factors)

    @cached_property
    def ridges(self) -> Array:
        """Directions in which the cf dies most slowly: those that some terms do not feel at all."""
        columns = [each.column / np.abs(each.column).max() for each in self._factors[:12]]
        if self.centre.size == 1:
            return np.ones((1, 1))
        if self.centre.size == 2:
            found = [np.array([-b, a]) for a, b in columns]
        else:
            found = [np.cross(a, b) for a, b in itertools.combinations(columns, 2)]
        # And, for strongly correlated coordinates, those in which the matching normal's does.
        ridges = np.array(found + ([] if self.cov is None else list(np.linalg.inv(self.cov))))
        return np.asarray(ridges[ridges.any(axis=1)])

    def size(self, u: Sequence[Array]) -> Array:
        """A bound on the modulus of the cf, at frequencies whose coordinates broadcast."""
        return np.asarray(np.exp(sum(each.log_size(each.frequency(u)) for each in self._factors)))

    def cf(self, u: Sequence[Array], tolerance: float) -> Array:
        """The cf on an open mesh of frequencies, to an absolute tolerance."""
        shape = tuple(each.size for each in u)
        # A term that misses an axis is needed on a face of the mesh only.
        sparse = [each for each in self._factors if not each.column.all()]
        values = reduce(
            np.multiply, (each.cf(each.frequency(u)) for each in sparse), np.ones(1, complex)
        )
        values = np.array(np.broadcast_to(values, shape), order="C")
        dense = [each for each in self._factors if each.column.all()]
        tables = [each.tabulated(u, tolerance) for each in dense]
        for block in blocks(shape[0] if dense else 0, 2**15 // math.prod(shape[1:])):
            slab, mesh = values[block].reshape(-1), [u[0][block], *u[1:]]
            frequencies = [each.frequency(mesh).reshape(-1) for each in dense]
            # Most of a box lies outside the ellipsoid or polytope on which the cf matters.
            live = np.arange(slab.size)
            kept = slab.copy()
            for table, t in zip(tables, frequencies, strict=True):
                kept *= table(t if live.size == t.size else t.take(live))
                matters = np.flatnonzero(np.abs(kept) > tolerance / 10)
                live, kept = live.take(matters), kept.take(matters)
            slab[:] = 0
            slab[live] = kept
        return values


class _Factor:
    """One term, centred, and its column."""

    def __init__(self, term: Term, column: Array) -> None:
        self.product, self.column = Product([term]), column
        self.variance = term.copies * term.law.var()
        if self.variance < np.inf:
            self.centre, width = term.copies * term.law.mean(), math.sqrt(self.variance)
        else:
            self.centre, width = self.product.outline.centre, self.product.outline.spread
        self._t = 2.0 ** np.arange(-3, 17, 1 / 8) / width
        envelope = np.maximum(self.product.envelope(0.0, self._t), -800)
        self._log_sizes = np.maximum.accumulate(envelope[::-1])[::-1].copy()

    def frequency(self, u: Sequence[Array]) -> Array:
        parts = [a * axis for a, axis in zip(self.column.tolist(), u, strict=True) if a]
        return np.asarray(reduce(np.add, reversed(parts)))

    def log_size(self, t: Array) -> Array:
        return np.asarray(np.interp(np.abs(t), self._t, self._log_sizes, left=0.0))

    def cf(self, t: Array) -> Array:
        logs = self.product.along(0.0, t.ravel()).reshape(t.shape)
        return np.asarray(np.exp(logs + 1j * (self.product.shift - self.centre) * t))

    def tabulated(self, u: Sequence[Array], tolerance: float) -> Callable[[Array], Array]:
        """The cf from cubics on equal cells, if that takes fewer values than the mesh has."""
        reach = float(np.abs(self.column) @ [np.abs(axis).max() for axis in u])
        reach = min(reach, self._t[self._log_sizes < np.log(tolerance / 10)].min(initial=np.inf))
        lower, upper = self.product.interval
        cells = 256
        while lower < 0 < upper and 6 * cells < math.prod(axis.size for axis in u):
            values = self.cf(reach / cells * np.arange(-2.0, cells + 3))
            if (miss := np.abs(np.diff(values, 4)).max() / 40) < tolerance:
                return _Cubics(values[1:], reach / cells)
            cells = math.ceil(cells * 1.1 * (miss / tolerance) ** 0.25)
        return self.cf


class _Cubics:
    """A cf from its values at -step, 0, step, ...; it is 0 beyond them."""

    def __init__(self, values: Array, step: float) -> None:
        self._step, self._real = step, bool(np.abs(values.imag).max() < 1e-15)
        y = values.real if self._real else values
        before, at, after, last = y[:-3], y[1:-2], y[2:-1], y[3:]
        bend, twist = (before + after) / 2 - at, (last - before) / 6 + (at - after) / 2
        self._powers = [np.append(each, 0) for each in (twist, bend, after - at - bend - twist, at)]

    def __call__(self, t: Array) -> Array:
        position = np.abs(t) * (1 / self._step)
        cell = position.astype(np.intp)
        position -= cell
        total = self._powers[0].take(cell, mode="clip")
        for coefficients in self._powers[1:]:
            total *= position
            total += coefficients.take(cell, mode="clip")
        if not self._real:
            total.imag *= np.sign(t)
        return np.asarray(total)
