"""The joint characteristic function of matrix @ X, on large meshes of frequencies.

It is the product of each term's cf at one linear form of the frequency. A term that varies along
every axis is interpolated by cubics, on cells that Lagrange's remainder shows to be fine enough.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np

from mixloom.kit import EPS, Array, EvenCells, blocks, cubics_through
from mixloom_plugins.poisson_sum.terms.product import Product
from mixloom_plugins.poisson_sum.terms.standard import Term

_MOST_RIDGE_TERMS = 12  # with more terms, some always damp every direction
_TILE = 4  # points along each axis; smaller tiles cost more to bound than they save
_FREQUENCIES_AT_ONCE = 2**14  # few enough to stay in the processor's cache
_ENVELOPE_STEPS = 2.0 ** np.arange(-3, 17, 1 / 8)  # in 1 / sd
_LOG_ZERO = -800
_FIRST_CELLS = 256
_CELL_COST = 6  # in values of the cf: with fewer points for each cell, a table does not pay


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

    def inherited_error(self) -> float:
        return sum(factor.product.inherited_error() for factor in self._factors)

    @cached_property
    def ridges(self) -> Array:
        """Directions in which the cf dies most slowly: those that some terms do not feel at all."""
        columns = [
            each.column / np.abs(each.column).max() for each in self._factors[:_MOST_RIDGE_TERMS]
        ]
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
        """The cf on an open mesh of evenly rising frequencies, to an absolute tolerance."""
        shape = tuple(each.size for each in u)
        # A term that misses an axis is needed on a face of the mesh only.
        sparse = [each for each in self._factors if not each.column.all()]
        values = reduce(
            np.multiply, (each.cf(each.frequency(u)) for each in sparse), np.ones(1, complex)
        )
        dense = [each for each in self._factors if each.column.all()]
        if not dense:
            return np.array(np.broadcast_to(values, shape), order="C")
        tables = [each.tabulated(u, tolerance) for each in dense]
        matters, result = self._may_exceed(u, tolerance / 10), np.zeros(shape, complex)
        per_slab = max(int(matters.sum()) // shape[0], 1)
        for block in blocks(shape[0], max(_FREQUENCIES_AT_ONCE // per_slab, 1)):
            live = matters[block]
            at = [np.broadcast_to(axis, shape)[block][live] for axis in u]
            kept = np.broadcast_to(values, shape)[block][live]
            for table, each in zip(tables, dense, strict=True):
                kept *= table(each.frequency(at))
            result[block][live] = kept
        return result

    def _may_exceed(self, u: Sequence[Array], level: float) -> Array:
        """Most of a box lies outside the ellipsoid or polytope on which the cf matters.

        Each term is bounded over whole tiles of the mesh, by its size at their lowest frequency.
        """
        firsts = np.ix_(*(axis.ravel()[::_TILE] for axis in u))
        halves = np.array([np.ptp(axis.ravel()[:_TILE]) / 2 for axis in u])
        middles = [first + half for first, half in zip(firsts, halves, strict=True)]
        lowest = (np.abs(f.frequency(middles)) - np.abs(f.column) @ halves for f in self._factors)
        logs = sum(f.log_size(t.clip(0)) for f, t in zip(self._factors, lowest, strict=True))
        found = np.broadcast_to(~np.less(logs, np.log(level)), np.broadcast(*firsts).shape)
        for axis in reversed(range(len(u))):
            found = found.take(np.arange(u[axis].size) // _TILE, axis=axis)
        return found


class _Factor:
    """One term, centred, and its column."""

    def __init__(self, term: Term, column: Array) -> None:
        self.product, self.column = Product([term]), column
        self.variance = term.copies * term.law.var()
        if self.variance < np.inf:
            self.centre, width = term.copies * term.law.mean(), math.sqrt(self.variance)
        else:
            self.centre, width = self.product.outline.centre, self.product.outline.spread
        self._t = _ENVELOPE_STEPS / width
        envelope = np.maximum(self.product.envelope(0.0, self._t), _LOG_ZERO)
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
        cells = _FIRST_CELLS
        while lower < 0 < upper and _CELL_COST * cells < math.prod(axis.size for axis in u):
            step = reach / cells
            powers, error = cubics_through(self.cf(step * np.arange(-1.5, cells + 2)))
            if error < tolerance:
                return _from_cubics(powers, step)
            cells = math.ceil(cells * 1.1 * (error / tolerance) ** (1 / 4))
        return self.cf


def _from_cubics(powers: Array, step: float) -> Callable[[Array], Array]:
    """A cf from its polynomials about 0, step, 2 step, ...; it is 0 beyond them."""
    is_real = np.abs(powers.imag).max() < 4 * EPS
    cells = EvenCells(np.pad(powers.real if is_real else powers, [(0, 0), (0, 1)]), step, 0)

    def cf(t: Array) -> Array:
        values = cells(np.abs(t))
        if not is_real:
            values.imag *= np.sign(t)
        return values

    return cf
