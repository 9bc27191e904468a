"""A piecewise polynomial that stands in for a slow function, checked against it piece by piece."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from mixloom.numerics.arrays import EPS, Array, Function, blocks

_SPARE = 3  # Chebyshev coefficients computed beyond the degree: they estimate the error
_CELLS = 2**15
_BLOCK = 2**14


@cache
def _rule(degree: int) -> tuple[Array, Array, Array]:
    """Nodes; values to Chebyshev coefficients; the kept coefficients to powers."""
    nodes = chebyshev.chebpts2(degree + _SPARE + 1)
    to_powers = np.zeros((degree + 1, degree + 1))
    for k in range(degree + 1):
        to_powers[k, : k + 1] = chebyshev.cheb2poly([0] * k + [1])
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, degree + _SPARE)).T, to_powers


class Piecewise:
    """Approximates f between `edges`, to `tolerance + rounding * |f|`. It is NaN where it cannot.

    A piece is bisected until it fits, for as long as `worthwhile(left, right, depth)` holds.
    One that lies wholly below `floor` becomes -inf.
    """

    def __init__(
        self,
        f: Function,
        edges: Array,
        worthwhile: Callable[[Array, Array, int], Array],
        *,
        tolerance: float,
        degree: int,
        rounding: float = 8 * EPS,
        floor: float = -np.inf,
    ) -> None:
        nodes, to_chebyshev, to_powers = _rule(degree)
        left, right, depth = edges[:-1], edges[1:], 0
        starts, fits = [], []
        while left.size:
            middle, half = left / 2 + right / 2, right / 2 - left / 2
            tried = worthwhile(left, right, depth) & (half > 64 * EPS * np.abs(middle))
            fit = np.full((left.size, degree + 1), np.nan)
            again = np.zeros(left.size, bool)
            if tried.any():
                x = middle[tried, None] + half[tried, None] * nodes
                values = f(x.ravel()).reshape(x.shape)
                level = values[:, nodes.size // 2]
                series = (values - level[:, None]) @ to_chebyshev
                error = np.abs(series[:, -_SPARE:]).sum(axis=1)
                good = error <= tolerance + rounding * np.abs(values).min(axis=1)
                good &= np.ptp(values, axis=1) < 100 + np.abs(values).min(axis=1)
                # Values made from other tables are rough where those meet their floor.
                good |= (values.max(axis=1) < floor + 100) & (error < 1)
                powers = series[:, :-_SPARE] @ to_powers
                powers[:, 0] += level
                sunk = values.max(axis=1) < floor
                powers[sunk], good = 0.0, good | sunk
                powers[sunk, 0] = -np.inf
                fit[tried] = np.where(good[:, None], powers, np.nan)
                again[tried] = ~good & np.isfinite(values).any(axis=1)
            starts.append(left[~again])
            fits.append(fit[~again])
            left, right = (
                np.concatenate([left[again], middle[again]]),
                np.concatenate([middle[again], right[again]]),
            )
            depth += 1
        order = np.argsort(np.concatenate(starts), kind="stable")
        self.edges = np.append(np.concatenate(starts)[order], edges[-1])
        # One NaN piece on either side takes whatever lies outside.
        self._powers = _padded(np.concatenate(fits)[order]).T.copy()
        self._middle = _padded(self.edges[:-1] / 2 + self.edges[1:] / 2)
        self._inverse_half = _padded(2 / np.diff(self.edges))

    def __call__(self, x: Array) -> Array:
        locate = self._guided(x) if x.size > _CELLS else self._search
        result = np.empty(x.size)
        for block in blocks(x.size, _BLOCK):
            piece = locate(x[block])  # always in range, so "clip" only skips a slower check
            u = x[block] - self._middle.take(piece, mode="clip")
            u *= self._inverse_half.take(piece, mode="clip")
            total = self._powers[-1].take(piece, mode="clip")
            for coefficients in self._powers[-2::-1]:
                total *= u
                total += coefficients.take(piece, mode="clip")
            result[block] = total
        return result

    def _search(self, x: Array) -> Array:
        return np.searchsorted(self.edges, x, side="right")

    def _guided(self, x: Array) -> Function:
        """A look-up by equal cells over the bulk of x: several times as fast as a binary search."""
        sample = np.sort(np.clip(np.nan_to_num(x[:: x.size // 512]), *self.edges[[0, -1]]))
        start, stop = sample[4], sample[-5]
        width = (stop - start) / _CELLS
        if not 1e6 * EPS * max(abs(start), abs(stop), 1e-280) < width < np.inf:
            return self._search
        cells = start + width * np.arange(-1, _CELLS + 2)
        first, last = self._search(cells[:-1] - width / 1e3), self._search(cells[1:] + width / 1e3)
        guide = np.where(first == last, first, -1)
        guide[[0, -1]] = -1

        def locate(x: Array) -> Array:
            cell = ((x - cells[0]) * (1 / width)).astype(np.intp)
            piece = guide.take(cell, mode="clip")
            unsure = np.flatnonzero(piece < 0)
            piece[unsure] = self._search(x[unsure])
            return np.asarray(piece)

        return locate


def _padded(rows: Array) -> Array:
    edge = np.full((1, *rows.shape[1:]), np.nan)
    return np.concatenate([edge, rows, edge])


def tabulate_for(
    f: Function, x: Array, marks: Array, kinks: Array, *, tolerance: float, degree: int
) -> Function:
    """A table of f wherever that is cheaper than evaluating f at each of `x`; NaN elsewhere."""
    stride = max(x.size // 8192, 1)
    sample = np.sort(x[::stride])
    sample = sample[np.abs(sample) < 1e300]
    if not sample.size or sample[0] == sample[-1]:
        return lambda x: np.full(x.size, np.nan)
    # Each kink sits in a sliver of its own, too thin to fit, so that neither side samples it.
    guard = 16 * EPS * np.maximum(np.abs(kinks), np.abs(kinks).max(initial=1e-280) / 16)
    spread = sample[np.linspace(0, sample.size - 1, 3).astype(int)]
    edges = np.concatenate([spread, marks, kinks - guard, kinks + guard])
    edges = np.unique(edges[(edges >= sample[0]) & (edges <= sample[-1])])

    def worthwhile(left: Array, right: Array, depth: int) -> Array:
        inside = np.searchsorted(sample, right) - np.searchsorted(sample, left)
        expected = (inside + 0.5) * stride
        return np.asarray(
            (expected > 2 * (degree + _SPARE)) & (depth < (40 if stride < 64 else 24))
        )

    return Piecewise(f, edges, worthwhile, tolerance=tolerance, degree=degree)
