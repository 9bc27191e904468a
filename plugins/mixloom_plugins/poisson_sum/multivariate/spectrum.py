"""The joint characteristic function of matrix @ X, on the tiles of a mesh where it matters.

It is the product of each term's cf at one linear form of the frequency. Each term's cf has a bound
that falls with the size of that form, so the product has a bound over any cube of the mesh.

A term that varies along every axis is read from cubics, on cells that Lagrange's remainder shows to
be fine enough. In three dimensions it is read at a few values of its form in each tile, and
interpolated between them.
"""

import math
from collections.abc import Callable

import numpy as np

from mixloom.kit import EPS, Array, EvenCells, Member, blocks, cubics_through
from mixloom_plugins.poisson_sum.terms.product import Product
from mixloom_plugins.poisson_sum.terms.standard import Term

TILE = 4
"""Points along each axis; smaller tiles cost more to bound than they save."""

_ENOUGH_CUBES = 2**12  # so many outline the region that matters to about a tenth of its width
_FREQUENCIES_AT_ONCE = 2**15  # few enough to stay in the processor's cache
_ENVELOPE_STEPS = 2.0 ** np.arange(-3, 17, 1 / 8)  # in 1 / sd
_LOG_ZERO = -800  # below the least float
_NODE_COUNTS = (6, 10, 14, 20, 28)  # Chebyshev points across a tile; more would save little
_FIRST_CELLS = 256  # a trial, whose error shows how many are needed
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

    def reach(self, steps: Array, counts: Array, level: float) -> Array:
        """How many steps along each axis, up to `counts`, the cf may still exceed `level`."""
        cubes, edge = self._cubes(steps, counts, level, _ENOUGH_CUBES)
        return np.asarray(np.maximum(cubes + edge, -cubes).max(axis=1).clip(max=counts))

    def tiles(self, steps: Array, counts: Array, level: float, most: float = np.inf) -> Array:
        """The tiles of that box on which it may; none if they hold over `most` points."""
        most_tiles = most / TILE**steps.size
        cubes, _ = self._cubes(steps, counts, level, most_tiles)
        return cubes if cubes.shape[1] <= most_tiles else cubes[:, :0]

    def _cubes(self, steps: Array, counts: Array, level: float, most: float) -> tuple[Array, int]:
        """A column of first indices for each cube on which the cf may exceed `level`; their edge.

        Most of a box lies outside the ellipsoid or the tube on which the cf matters. So it is
        halved again and again, and its faint parts are dropped, until the cubes are tiles or are
        more than `most`. The cf at -u is the conjugate of that at u, so the first axis starts at 0.
        """
        edge = TILE * 2 ** math.ceil(math.log2(counts.max() / TILE + 1))
        cubes: Array = edge * corners(steps.size, 2) - edge
        cubes = cubes[:, cubes[0] == 0]
        while edge > TILE and cubes.shape[1] <= most:
            edge //= 2
            halves = edge * corners(steps.size, 2)
            cubes = (cubes[:, :, None] + halves[:, None]).reshape(steps.size, -1)
            is_inside = (cubes <= counts[:, None]) & (cubes + edge > -counts[:, None])
            is_faint = self.log_bounds(steps, cubes, edge) < np.log(level)
            cubes = cubes[:, is_inside.all(axis=0) & ~is_faint]
        return cubes, edge

    def log_bounds(self, steps: Array, cubes: Array, edge: int = TILE) -> Array:
        """On the modulus of the cf over each cube."""
        return np.asarray(sum(each.log_bound(steps, cubes, edge) for each in self._factors))

    def cf(self, steps: Array, tiles: Array, weights: Array, tolerance: float) -> Array:
        """A row for each tile, to an absolute tolerance; times a weight for each point in it."""
        within = corners(steps.size, TILE)
        factors = [each.on_tiles(steps, tiles, within, tolerance) for each in self._factors]
        result = np.empty((tiles.shape[1], within.shape[1]), complex)
        for block in blocks(len(result), _FREQUENCIES_AT_ONCE // within.shape[1]):
            product, *others = sorted((cf(block) for cf in factors), key=np.iscomplexobj)
            for other in others:  # the real ones first, and in place
                product = np.multiply(product, other, out=other)
            np.multiply(product.T, weights, out=result[block])
        return result


def corners(dim: int, edge: int) -> Array:
    """A column for each point of a cube of whole numbers from 0."""
    return np.indices((edge,) * dim).reshape(dim, -1)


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

    def log_bound(self, steps: Array, firsts: Array, edge: int) -> Array:
        """Over cubes of the mesh, by the size at their lowest frequency."""
        slopes, half = self.column * steps, (edge - 1) / 2
        lowest = np.abs(slopes @ (firsts + half)) - half * np.abs(slopes).sum()
        return np.asarray(np.interp(lowest, self._t, self._log_sizes, left=0.0))

    def cf(self, t: Array) -> Array:
        logs = self.product.along(0.0, t.ravel()).reshape(t.shape)
        return np.asarray(np.exp(logs + 1j * (self.product.shift - self.centre) * t))

    def on_tiles(
        self, steps: Array, tiles: Array, within: Array, tolerance: float
    ) -> Callable[[slice], Array]:
        """From a block of the tiles to the cf, with a row for each point `within` a tile."""
        slopes = self.column * steps
        starts, offsets = slopes @ tiles, slopes @ within
        if not self.column.all():  # a term that misses an axis is needed on a face of the mesh only
            starts, tile = np.unique(starts, return_inverse=True)
            offsets, point = np.unique(offsets, return_inverse=True)
            on_face = self.cf(starts + offsets[:, None])
            return lambda block: on_face.take(tile[block], axis=1)[point]
        nodes, weights = self._interpolation(offsets, tolerance / 2)
        reach = np.abs(starts).max() + np.abs(offsets).max()
        cf = self._tabulated(reach, starts.size * nodes.size, tolerance / 2)

        def values(block: slice) -> Array:
            found = cf((starts[block] + nodes[:, None]).ravel()).reshape(nodes.size, -1)
            # As pairs of floats, complex values take the quicker product of real matrices.
            return found if weights is None else (weights @ found.view(float)).view(found.dtype)

        return values

    def _interpolation(self, offsets: Array, tolerance: float) -> tuple[Array, Array | None]:
        """The fewest nodes from which a matrix gives the cf at a tile's offsets; or those offsets.

        Every even derivative of a cf is largest at 0, so no tile is harder than one around it.
        """
        if not (self._is_analytic and offsets.size > _NODE_COUNTS[-1]):
            return offsets, None
        middle, half = (offsets.max() + offsets.min()) / 2, np.ptp(offsets) / 2
        exact = self.cf(offsets - middle)
        wanted = np.arccos(((offsets - middle) / half).clip(-1, 1))
        for count in _NODE_COUNTS:
            angles, orders = np.pi * (np.arange(count) + 0.5) / count, np.arange(1, count)
            cosines = np.cos(np.outer(wanted, orders)) @ np.cos(np.outer(orders, angles))
            nodes, weights = half * np.cos(angles), (1 + 2 * cosines) / count
            if np.abs(weights @ self.cf(nodes) - exact).max() < tolerance:
                return middle + nodes, weights
        return offsets, None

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
