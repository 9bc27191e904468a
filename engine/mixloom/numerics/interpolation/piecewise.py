"""A piecewise polynomial that stands in for a slow function, checked against it piece by piece.

Each piece is a Chebyshev fit (see `polynomials`), halved until its last terms are within the
tolerance. A piece that never gets there gives no value, and the caller asks the function itself.
A fit can step over a feature narrower than its nodes' spacing, so callers give *marks*, points
in and around each peak, and *kinks*, points at which the function may jump or bend.
"""

from collections.abc import Callable

import numpy as np

from mixloom.numerics.arrays import (
    EPS,
    HUGE,
    LOG_SMALLEST,
    LOG_TINY,
    TINY,
    Array,
    blocks,
    places,
    ranks,
    with_fallback,
)
from mixloom.numerics.estimates import Estimate, as_estimate
from mixloom.numerics.interpolation import polynomials
from mixloom.numerics.interpolation.cells import POINTS_AT_ONCE, EvenCells
from mixloom.numerics.work import CALL, charge

_DEGREE = 15  # in powers of the variable, a much higher one would lose digits
NODES = _DEGREE + polynomials.SPARE + 1
"""How many values of a function each piece of its table costs."""
MOST_HALVINGS = 40
"""What is still rough after so many is a jump or a pole."""

_NARROWEST = 64 * EPS  # relative to its position: any narrower, and a piece's nodes run together
_WIDEST_RANGE = 100.0  # of the values on a piece; over more, Horner's rounding swamps the smallest
_ABOVE_FLOOR = 100.0  # this near its floor, a table's values no longer matter to any answer
_SMALL_INHERITED = 50  # in tolerances: if no piece inherits more, all report the largest
_NOISY_DEPTH = 5  # halvings, after which a piece need be no smoother than its values' errors
_MOST_NOISE = 1e-10  # but always to a tenth of a query's tolerance
_SMALLEST_SCALE = 1e-280  # keeps a few floats' width from underflowing

_GOLDEN_STEPS = np.arange(8192) * (np.sqrt(5) - 1) / 2 % 1  # even, yet in step with no grid
_POINTS_PER_CELL = 128  # with fewer, building even cells costs more than the search they save
_FEWEST_CELLS = 256  # longer cells would need too high a degree
_MOST_CELLS = 8192  # more would not stay in the processor's cache
_LEAST_GOOD_SHARE = 0.9  # of the cells; if more are too steep, cells of logarithms are quicker
_CELL_SAMPLE = 512  # points, which show where the bulk of them lies
_OUTLIERS = 4  # of those on each side, which would stretch the cells for under 1% of the points

Tabulated = Callable[[Array], Array | Estimate]
Worthwhile = Callable[[Array, Array, Array], Array]
"""Whether to fit each piece, from its left end, its right end and how often it has been halved."""


class Piecewise:
    """Approximates f between `edges`, to `tolerance + rounding * |f|`. It is NaN where it cannot.

    A piece is split until it fits, for as long as that is `worthwhile`. One that lies wholly below
    `floor` becomes -inf.
    """

    def __init__(
        self,
        f: Tabulated,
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
        finished: list[tuple[Array, Array, Array]] = []
        while left.size:
            middle, half = left / 2 + right / 2, right / 2 - left / 2
            tried = worthwhile(left, right, depth) & (half > _NARROWEST * np.abs(middle))
            powers, halvings = np.full((degree + 1, left.size), np.nan), np.zeros(left.size, int)
            inherited = np.zeros(left.size)
            if tried.any():
                x = polynomials.nodes(middle[tried], half[tried], degree)
                at_nodes = as_estimate(f(x.ravel())).reshape(x.shape)
                values = at_nodes.log_value
                fits = polynomials.interpolate(values, middle[tried], half[tried], degree)
                if at_nodes.error.any():
                    inherited[tried] = at_nodes.shortfall().max(axis=0)
                noise = np.where(depth >= _NOISY_DEPTH, inherited.clip(0, _MOST_NOISE), 0.0)
                powers[:, tried], halvings[tried] = self._judged(fits, values, noise[tried])
                inherited += noise
            done = halvings == 0
            finished.append((left[done], powers[:, done], inherited[done]))
            if done.all():
                break
            left, right, depth = _split(left, right, depth, halvings)
        charge(5 * CALL)
        starts, powers, inherited = map(np.hstack, zip(*finished, strict=True))
        order = np.argsort(starts)
        self._edges = np.append(starts[order], edges[-1])
        self._powers = _with_outside(powers[:, order])
        self._middle = _with_outside(self._edges[:-1] / 2 + self._edges[1:] / 2)
        self._inverse_half = _with_outside(2 / np.diff(self._edges))
        # The error of f's own values on each piece, which no fit can remove.
        self._inherited = np.where(np.isfinite(powers[0]), inherited, 0.0)[order]

    def __call__(self, x: Array) -> Array:
        if cells := self._even_cells(x):
            return with_fallback(cells(x), self._by_search, x)
        return self._by_search(x)

    def exponentials(self, x: Array) -> Array:
        """exp of the table at x. Cells that hold it spare each point a quarter of its time."""
        if cells := self._even_cells(x, exponentials=True):
            return with_fallback(cells(x), lambda x: np.exp(self._by_search(x)), x)
        logs = self(x)
        return np.exp(logs, out=logs)

    def common_error(self, own_error: float) -> Array | None:
        """One error for all pieces; None if it would overstate that of some by far."""
        worst = self._inherited.max()
        return np.asarray(own_error + worst) if worst <= _SMALL_INHERITED * own_error else None

    def estimate(self, x: Array, own_error: float) -> Estimate:
        """A table of logarithms at x. Each error is `own_error` plus f's worst on that piece."""
        logs = self(x)
        if (error := self.common_error(own_error)) is not None:
            return Estimate(logs, error)
        inherited = self._inherited.take(ranks(self._edges[1:-1], x), mode="clip")
        # Past underflow, it was measured against the logarithm itself.
        past = np.flatnonzero((logs < LOG_SMALLEST) & (logs > -np.inf))
        inherited[past] = np.expm1(np.minimum(inherited[past] * -logs[past], -LOG_TINY))
        return Estimate(logs, own_error + inherited)

    def _judged(self, fits: polynomials.Fits, values: Array, noise: Array) -> tuple[Array, Array]:
        """The polynomials that fit, NaN for the rest; and how often to halve each of those."""
        least_size, most = np.abs(values).min(axis=0), values.max(axis=0)
        excess = fits.error / (self._tolerance + noise + self._rounding * least_size)
        good = (excess <= 1) & (most - values.min(axis=0) < _WIDEST_RANGE + least_size)
        # Values made from other tables are rough where those meet their floor.
        good |= (most < self._floor + _ABOVE_FLOOR) & (fits.error < 1)
        powers = np.where(good, fits.powers, np.nan)
        sunk = most < self._floor
        powers[:, sunk], powers[0, sunk] = 0.0, -np.inf
        # One halving divides the error by 2**(degree + 1) at best.
        halvings = np.where(excess > 2.0 ** len(powers), 2, 1)
        return powers, np.where(good | sunk | ~np.isfinite(values).any(axis=0), 0, halvings)

    def _by_search(self, x: Array) -> Array:
        charge(2 * CALL + 2 * x.size)
        result = np.empty(x.size)
        for block in blocks(x.size, POINTS_AT_ONCE):
            piece = ranks(self._edges, x[block])
            u = (x[block] - self._middle.take(piece)) * self._inverse_half.take(piece)
            result[block] = polynomials.evaluate(self._powers, piece, u)
        return result

    def _even_cells(self, x: Array, *, exponentials: bool = False) -> EvenCells | None:
        """The table again, over the bulk of x, in short equal cells that need no search."""
        if x.size < _FEWEST_CELLS * _POINTS_PER_CELL:
            return None
        sample = _sample(x, _CELL_SAMPLE).clip(*self._edges[[0, -1]])
        if sample.size < 2 * (_OUTLIERS + 1):
            return None
        count = min(x.size // _POINTS_PER_CELL, _MOST_CELLS)
        low, high = sample[_OUTLIERS], sample[-1 - _OUTLIERS]
        margin = (high - low) / 32
        start, stop = max(low - margin, sample[0]), min(high + margin, sample[-1])
        narrowest = 16 * _NARROWEST * max(abs(start), abs(stop), _SMALLEST_SCALE)
        if not narrowest < (stop - start) / count < np.inf:
            return None
        # With a power of two as the width, a point's place in its cell has no rounding error.
        width = 2.0 ** np.round(np.log2((stop - start) / count))
        first = np.floor(start / width)
        middle = np.arange(first, stop / width + 1) * width
        degree = 5 if count > _MOST_CELLS / 2 else 7  # shorter cells need fewer terms
        nodes = polynomials.nodes(middle, width / 2, degree)
        values = self._by_search(nodes.ravel()).reshape(nodes.shape)
        allowed = self._tolerance / 4 + self._rounding * np.abs(values[len(values) // 2])
        if exponentials:
            values = np.exp(values, out=values)
            allowed *= values.min(axis=0)
        fits = polynomials.interpolate(values, middle, width / 2, degree)
        good = (fits.error <= allowed) & (allowed > TINY)
        if exponentials and good.mean() < _LEAST_GOOD_SHARE:
            return None
        # A whole piece inside a cell could fall between its nodes.
        ends = np.append(middle[0] - width, middle) + width / 2
        good &= np.diff(self._edges.searchsorted(ends)) < 2
        in_widths = fits.powers * 2.0 ** np.arange(degree + 1)[:, None]
        return EvenCells(_with_outside(np.where(good, in_widths, np.nan)), width, first - 1)


def tabulate(
    f: Tabulated,
    ends: tuple[float, float],
    marks: Array,
    kinks: Array,
    tolerance: float,
    worthwhile: Worthwhile,
) -> Piecewise:
    """A table of f between `ends`, whose first pieces meet at the marks and the kinks."""
    lower, upper = ends
    # Each kink sits in a sliver of its own, too thin to fit, so that neither side samples it.
    sizes = np.maximum(np.abs(kinks), np.abs(kinks).max(initial=_SMALLEST_SCALE) / 16)
    guard = _NARROWEST / 4 * sizes
    edges = np.concatenate([ends, marks, kinks - guard, kinks + guard])
    edges = np.unique(edges[(edges >= lower) & (edges <= upper)])
    return Piecewise(f, edges, worthwhile, tolerance=tolerance, degree=_DEGREE)


def table_for(
    f: Tabulated, x: Array, marks: Array, kinks: Array, tolerance: float
) -> Piecewise | None:
    """A table of f wherever that is cheaper than f at the points x. Elsewhere it has no value."""
    sample = _sample(x, min(x.size // 16, _GOLDEN_STEPS.size))
    if not sample.size or sample[0] == sample[-1]:
        return None
    # The sample misses the outermost points. Take in those that are near.
    margin = (sample[-1] - sample[0]) / 8
    lower = max(np.fmin.reduce(x), sample[0] - margin)
    upper = np.nextafter(min(np.fmax.reduce(x), sample[-1] + margin), np.inf)

    def worthwhile(left: Array, right: Array, depth: Array) -> Array:
        sampled = sample.searchsorted(right) - sample.searchsorted(left) + 0.5**depth
        return np.asarray((sampled * (x.size / sample.size) > 2 * NODES) & (depth < MOST_HALVINGS))

    marks = np.append(marks, sample[sample.size // 2])
    return tabulate(f, (lower, upper), marks, kinks, tolerance, worthwhile)


def _sample(x: Array, count: int) -> Array:
    """A sorted, finite sample of x, taken at uneven steps since x may be a flattened grid."""
    sample = np.sort(x.take((_GOLDEN_STEPS[:count] * x.size).astype(np.intp)))
    return np.asarray(sample[np.abs(sample) < HUGE])


def _split(left: Array, right: Array, depth: Array, halvings: Array) -> tuple[Array, Array, Array]:
    """The parts of each piece that is to be halved at least once."""
    parts = np.where(halvings, 2**halvings, 0)
    parent = np.repeat(np.arange(parts.size), parts)
    place = places(parent)
    shares = np.array([place, place + 1]) / parts[parent]
    starts, stops = left[parent] * (1 - shares) + right[parent] * shares
    return starts, stops, (depth + halvings)[parent]


def _with_outside(columns: Array) -> Array:
    """The columns, with one more piece on either side that gives no value."""
    extended = np.full((*columns.shape[:-1], columns.shape[-1] + 2), np.nan)
    extended[..., 1:-1] = columns
    return extended
