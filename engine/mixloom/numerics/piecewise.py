"""A piecewise polynomial that stands in for a slow function, checked against it piece by piece."""

from collections.abc import Callable

import numpy as np

from mixloom.numerics import polynomials
from mixloom.numerics.arrays import EPS, Array, Function, blocks, filled, places, ranks

_DEGREE = 15
NODES = _DEGREE + polynomials.SPARE + 1
"""How many values of a function each piece of its table costs."""
_BLOCK = 2**15
_SCATTERED = np.arange(8192) * (np.sqrt(5) - 1) / 2 % 1
_POINTS_PER_CELL = 128
_FEWEST_CELLS, _MOST_CELLS = 256, 8192

Worthwhile = Callable[[Array, Array, Array], Array]
"""Whether to fit each piece, from its left end, its right end and how often it has been halved."""


class Piecewise:
    """Approximates f between `edges`, to `tolerance + rounding * |f|`. It is NaN where it cannot.

    A piece is split until it fits, for as long as that is `worthwhile`. One that lies wholly below
    `floor` becomes -inf.
    """

    def __init__(
        self,
        f: Function,
        edges: Array,
        worthwhile: Worthwhile,
        *,
        tolerance: float,
        degree: int,
        rounding: float = 8 * EPS,
        floor: float = -np.inf,
    ) -> None:
        self._tolerance, self._rounding, self._floor = tolerance, rounding, floor
        left, right, depth = edges[:-1], edges[1:], np.zeros(edges.size - 1, int)
        starts, polynomial_columns = [], []
        while left.size:
            middle, half = left / 2 + right / 2, right / 2 - left / 2
            tried = worthwhile(left, right, depth) & (half > 64 * EPS * np.abs(middle))
            powers, halvings = np.full((degree + 1, left.size), np.nan), np.zeros(left.size, int)
            if tried.any():
                fits = polynomials.interpolate(f, middle[tried], half[tried], degree)
                powers[:, tried], halvings[tried] = self._judged(fits)
            starts.append(left[halvings == 0])
            polynomial_columns.append(powers[:, halvings == 0])
            if not halvings.any():
                break
            left, right, depth = _split(left, right, depth, halvings)
        order = np.argsort(np.concatenate(starts))
        self._edges = np.append(np.concatenate(starts)[order], edges[-1])
        self._powers = _padded(np.hstack(polynomial_columns)[:, order])
        self._middle = _padded(self._edges[:-1] / 2 + self._edges[1:] / 2)
        self._inverse_half = _padded(2 / np.diff(self._edges))

    def __call__(self, x: Array) -> Array:
        if x.size >= _FEWEST_CELLS * _POINTS_PER_CELL and (cells := self._even_cells(x)):
            return filled(cells(x), self._by_search, x)
        return self._by_search(x)

    def _judged(self, fits: polynomials.Fits) -> tuple[Array, Array]:
        """The polynomials that fit, NaN for the rest; and how often to halve each of those."""
        least, most = np.abs(fits.values).min(axis=0), fits.values.max(axis=0)
        excess = fits.error / (self._tolerance + self._rounding * least)
        good = (excess <= 1) & (most - fits.values.min(axis=0) < 100 + least)
        # Values made from other tables are rough where those meet their floor.
        good |= (most < self._floor + 100) & (fits.error < 1)
        powers = np.where(good, fits.powers, np.nan)
        sunk = most < self._floor
        powers[:, sunk], powers[0, sunk] = 0.0, -np.inf
        # One halving divides the error by 2**(degree + 1) at best.
        halvings = np.where(excess > 2.0 ** len(powers), 2, 1)
        return powers, halvings * (~good & ~sunk & np.isfinite(fits.values).any(axis=0))

    def _by_search(self, x: Array) -> Array:
        result = np.empty(x.size)
        for block in blocks(x.size, _BLOCK):
            piece = ranks(self._edges, x[block])
            u = (x[block] - self._middle.take(piece)) * self._inverse_half.take(piece)
            result[block] = polynomials.evaluate(self._powers, piece, u)
        return result

    def _even_cells(self, x: Array) -> Function | None:
        """The table again, over the bulk of x, in short equal cells that need no search."""
        if (sample := _sample(x, 512).clip(*self._edges[[0, -1]])).size < 10:
            return None
        count = min(x.size // _POINTS_PER_CELL, _MOST_CELLS)
        margin = (sample[-5] - sample[4]) / 32
        start, stop = max(sample[4] - margin, sample[0]), min(sample[-5] + margin, sample[-1])
        if not 1e3 * EPS * max(abs(start), abs(stop), 1e-280) < (stop - start) / count < np.inf:
            return None
        # With a power of two as the width, a point's place in its cell has no rounding error.
        width = 2.0 ** np.round(np.log2((stop - start) / count))
        first = np.floor(start / width)
        middle = np.arange(first, stop / width + 1) * width
        degree = 5 if count > _MOST_CELLS / 2 else 7
        fits = polynomials.interpolate(self._by_search, middle, width / 2, degree)
        good = fits.error <= self._tolerance / 4 + self._rounding * np.abs(fits.powers[0])
        # A whole piece inside a cell could fall between its nodes.
        ends = np.append(middle[0] - width, middle) + width / 2
        good &= np.diff(self._edges.searchsorted(ends)) < 2
        scales = 2.0 ** np.arange(degree + 1)[:, None]
        powers = _padded(np.where(good, fits.powers * scales, np.nan))

        def look_up(x: Array) -> Array:
            result = np.empty(x.size)
            for block in blocks(x.size, _BLOCK):
                u = x[block] * (1 / width)
                cell = np.rint(u)
                u -= cell
                cell -= first - 1
                result[block] = polynomials.evaluate(powers, cell.astype(np.intp), u)
            return result

        return look_up


def tabulate(
    f: Function,
    ends: tuple[float, float],
    marks: Array,
    kinks: Array,
    tolerance: float,
    worthwhile: Worthwhile,
) -> Piecewise:
    """A table of f between `ends`, whose first pieces meet at the marks and the kinks."""
    lower, upper = ends
    # Each kink sits in a sliver of its own, too thin to fit, so that neither side samples it.
    guard = 16 * EPS * np.maximum(np.abs(kinks), np.abs(kinks).max(initial=1e-280) / 16)
    edges = np.concatenate([ends, marks, kinks - guard, kinks + guard])
    edges = np.unique(edges[(edges >= lower) & (edges <= upper)])
    return Piecewise(f, edges, worthwhile, tolerance=tolerance, degree=_DEGREE)


def through_table(f: Function, x: Array, marks: Array, kinks: Array, tolerance: float) -> Array:
    """f(x) wherever a table is cheaper than f itself, and NaN elsewhere."""
    sample = _sample(x, min(x.size // 16, _SCATTERED.size))
    if not sample.size or sample[0] == sample[-1]:
        return np.full(x.size, np.nan)
    # The sample misses the outermost points. Take in those that are near.
    margin = (sample[-1] - sample[0]) / 8
    lower = max(np.fmin.reduce(x), sample[0] - margin)
    upper = np.nextafter(min(np.fmax.reduce(x), sample[-1] + margin), np.inf)

    def worthwhile(left: Array, right: Array, depth: Array) -> Array:
        sampled = sample.searchsorted(right) - sample.searchsorted(left) + 0.5**depth
        return np.asarray((sampled * (x.size / sample.size) > 2 * NODES) & (depth < 40))

    marks = np.append(marks, sample[sample.size // 2])
    return tabulate(f, (lower, upper), marks, kinks, tolerance, worthwhile)(x)


def _sample(x: Array, count: int) -> Array:
    """Sorted and finite. It is taken at uneven steps, since x may be a flattened grid."""
    sample = np.sort(x.take((_SCATTERED[:count] * x.size).astype(np.intp)))
    return np.asarray(sample[np.abs(sample) < 1e300])


def _split(left: Array, right: Array, depth: Array, halvings: Array) -> tuple[Array, Array, Array]:
    """The parts of each piece that is to be halved at least once."""
    parts = np.where(halvings, 2**halvings, 0)
    parent = np.repeat(np.arange(parts.size), parts)
    place = places(parent)
    shares = np.array([place, place + 1]) / parts[parent]
    starts, stops = left[parent] * (1 - shares) + right[parent] * shares
    return starts, stops, (depth + halvings)[parent]


def _padded(columns: Array) -> Array:
    """With a NaN piece on either side, for whatever lies outside."""
    padded = np.full((*columns.shape[:-1], columns.shape[-1] + 2), np.nan)
    padded[..., 1:-1] = columns
    return padded
