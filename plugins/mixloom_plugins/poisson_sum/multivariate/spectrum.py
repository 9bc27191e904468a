"""The joint characteristic function of matrix @ X, on the tiles of a mesh where it matters.

It is the product of each term's cf at one linear form of the frequency. A term that varies along
every axis is read from cubics, on cells that Lagrange's remainder shows to be fine enough. In three
dimensions it is read at a few values of that form in each tile, and interpolated between them.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from mixloom.kit import EPS, Array, EvenCells, Member, blocks, cubics_through
from mixloom_plugins.poisson_sum.terms.product import Product
from mixloom_plugins.poisson_sum.terms.standard import Term

_MOST_RIDGE_TERMS = 12  # with more terms, some always damp every direction
TILE = 4  # points along each axis; smaller tiles cost more to bound than they save
_FREQUENCIES_AT_ONCE = 2**15  # few enough to stay in the processor's cache
_ENVELOPE_STEPS = 2.0 ** np.arange(-3, 17, 1 / 8)  # in 1 / sd
_LOG_ZERO = -800
_NODE_COUNTS = (6, 10, 14, 20, 28)  # Chebyshev points across a tile; more would save little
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

    def tiles(self, steps: Array, counts: Array, level: float, most: float = np.inf) -> Array:
        """The tiles of a box on which the cf may exceed `level`; none if over `most` points do.

        Most of a box lies outside the ellipsoid or the tube on which the cf matters. So it is
        halved again and again, and its faint parts are dropped. Each column has a tile's first
        indices. Those on the first axis start from 0.
        """
        edge = TILE * 2 ** math.ceil(math.log2(counts.max() / TILE + 1))
        found: Array = edge * corners(steps.size, 2) - edge
        found = found[:, found[0] == 0]
        while edge > TILE:
            edge //= 2
            halves = edge * corners(steps.size, 2)
            found = (found[:, :, None] + halves[:, None]).reshape(steps.size, -1)
            logs = sum(each.log_bound(steps, found, edge) for each in self._factors)
            is_inside = (found <= counts[:, None]) & (found + edge > -counts[:, None])
            found = found[:, is_inside.all(axis=0) & ~np.less(logs, np.log(level))]
            if found.shape[1] * TILE**steps.size > most:
                return np.asarray(found[:, :0])
        return found

    def cf(self, steps: Array, tiles: Array, weights: Array, tolerance: float) -> Array:
        """A row for each tile, to an absolute tolerance; times a weight for each point in it."""
        within = corners(steps.size, TILE)
        factors = [each.on_tiles(steps, tiles, within, tolerance) for each in self._factors]
        bounds = np.array([each.log_bound(steps, tiles, TILE) for each in self._factors])
        of_others = np.exp(bounds.sum(axis=0) - bounds)
        result = np.empty((tiles.shape[1], within.shape[1]), complex)
        for block in blocks(len(result), _FREQUENCIES_AT_ONCE // within.shape[1]):
            pairs = zip(factors, of_others[:, block].max(axis=1), strict=True)
            product, *others = sorted((cf(block, size) for cf, size in pairs), key=np.iscomplexobj)
            for other in others:  # the real ones first, and in place
                product = np.multiply(product, other, out=other)
            np.multiply(product.T, weights, out=result[block])
        return result


def corners(dim: int, edge: int) -> Array:
    """A column for each point of a cube of whole numbers from 0."""
    return np.indices((edge,) * dim).reshape(dim, -1)


class _Rule(NamedTuple):
    """A function at a tile's offsets is `weights` times its values at `nodes`, to this error."""

    nodes: Array
    weights: Array | None
    error: float


class _Factor:
    """One term, centred, and its column."""

    def __init__(self, term: Term, column: Array) -> None:
        self.product, self.column = Product([term]), column
        self._is_analytic = self.product.interval[0] < 0 < self.product.interval[1]
        self._is_normal = isinstance(term.law, Member) and term.law.batch.family.is_normal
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

    def log_bound(self, steps: Array, firsts: Array, edge: int) -> Array:
        """Over cubes of the mesh, by the size at their lowest frequency."""
        slopes, half = self.column * steps, (edge - 1) / 2
        lowest = np.abs(slopes @ (firsts + half)) - half * np.abs(slopes).sum()
        return self.log_size(lowest.clip(0))

    def cf(self, t: Array) -> Array:
        logs = self.product.along(0.0, t.ravel()).reshape(t.shape)
        return np.asarray(np.exp(logs + 1j * (self.product.shift - self.centre) * t))

    def on_tiles(
        self, steps: Array, tiles: Array, within: Array, tolerance: float
    ) -> Callable[[slice, float], Array]:
        """From a block of the tiles to the cf, with a row for each point `within` a tile.

        It also takes a bound on the other terms' product, by which its errors are multiplied.
        """
        slopes = self.column * steps
        starts, offsets = slopes @ tiles, slopes @ within
        if not self.column.all():  # a term that misses an axis is needed on a face of the mesh only
            starts, tile = np.unique(starts, return_inverse=True)
            offsets, point = np.unique(offsets, return_inverse=True)
            on_face = self.cf(starts + offsets[:, None])
            return lambda block, _: on_face.take(tile[block], axis=1)[point]
        *rougher, finest = self._rules(offsets, tolerance / 2)
        reach = np.abs(starts).max() + np.abs(offsets).max()
        cf = self._tabulated(reach, starts.size * finest.nodes.size, tolerance / 2)

        def values(block: slice, others: float) -> Array:
            enough = (rule for rule in rougher if rule.error * others < tolerance / 2)
            nodes, weights, _ = next(enough, finest)
            found = cf((starts[block] + nodes[:, None]).ravel()).reshape(nodes.size, -1)
            return found if weights is None else (weights @ found.view(float)).view(found.dtype)

        return values

    def _rules(self, offsets: Array, tolerance: float) -> list[_Rule]:
        """Interpolation from ever more nodes, up to the tolerance; at worst, from every offset.

        Every even derivative of a cf is largest at 0, so no tile is harder than one around it.
        """
        rules, plain = [], _Rule(offsets, None, 0.0)
        if not (self._is_analytic and offsets.size > _NODE_COUNTS[-1]):
            return [plain]
        middle, half = (offsets.max() + offsets.min()) / 2, np.ptp(offsets) / 2
        exact, wanted = (
            self.cf(offsets - middle),
            np.arccos(((offsets - middle) / half).clip(-1, 1)),
        )
        for count in _NODE_COUNTS:
            angles, orders = np.pi * (np.arange(count) + 0.5) / count, np.arange(1, count)
            cosines = np.cos(np.outer(wanted, orders)) @ np.cos(np.outer(orders, angles))
            nodes, weights = half * np.cos(angles), (1 + 2 * cosines) / count
            rules.append(
                _Rule(middle + nodes, weights, np.abs(weights @ self.cf(nodes) - exact).max())
            )
            if rules[-1].error < tolerance:
                return rules
        return [*rules, plain]

    def _tabulated(self, reach: float, points: int, tolerance: float) -> Callable[[Array], Array]:
        """The cf from cubics on equal cells, if that takes fewer values than there are points."""
        if self._is_normal:
            return lambda t: np.exp(-self.variance / 2 * t * t)
        reach = min(reach, self._t[self._log_sizes < np.log(tolerance / 10)].min(initial=np.inf))
        cells = _FIRST_CELLS
        while self._is_analytic and _CELL_COST * cells < points:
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
