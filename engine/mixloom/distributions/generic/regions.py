"""The shortest interval, and the smallest set, that hold a given probability.

An interval is shortest where the density is equal at its two ends, or an end is on an atom or a
kink (a jump or bend of the density); all such candidates are compared. The smallest set is where
the density is above a level (Hyndman, 1996), and that level is a root of the set's mass.
"""

import contextlib

import numpy as np
import scipy

from mixloom.distributions.generic.survey import survey
from mixloom.distributions.generic.whole_law import WholeLaw
from mixloom.numerics.arrays import EPS, Array, Function
from mixloom.numerics.estimates import report
from mixloom.numerics.roots import first_crossing, local_maxima
from mixloom.numerics.work import OutOfWork

_SHARES = 65  # of the spare probability, between which the ends' densities may cross
_FEW_SHARES = 5  # for a slow law that has no peaks to tell apart
_SLOW = 1e4  # from this cost of a point, each quantile takes a noticeable time
_SURVEY = 128  # points on each side of the centre, enough to show every peak that is marked
_BETWEEN_MARKS = np.array([0.25, 0.5, 0.75])  # a peak's marks are up to two spreads apart
_OUTER_TAIL = 1e-14  # no level that can be asked for lies further out
_ATOM_TAIL = 1e-15  # nor does an atom matter beyond this
_SAME_LEVEL = 1e-9  # log densities, or masses, that differ by less count as a plateau
_SLOPE_STEP = 1e-3  # in widths: wide enough to smooth over a mesh
_NEWTON_STEPS = 12  # from a fair guess it converges in a few, or not at all
_SMOOTH_STEP = 1e-6  # in widths, for the slope of an exact density
_SAME_LENGTH = 1e-14  # of two intervals that agree so well, the first is taken


def shortest_interval(law: WholeLaw, confidence: float) -> tuple[float, float]:
    """Among all intervals that leave out a share p below and the rest above, the shortest."""
    spare = 1 - confidence

    def ends(p: Array, q: Array) -> tuple[Array, Array]:
        # Just past p, so that the lower end lies beyond any gap or atom that ends there.
        lower = law.ppf(np.where(p > 0, p + 64 * EPS * p, 0.0))
        return lower, law.isf(np.maximum(q, 0.0))

    def widening(_: Array, p: Array) -> Array:
        """Has the sign of the width's derivative by p."""
        lower, upper = ends(p, spare - p)
        ratio = law.logpdf(lower) - law.logpdf(upper)
        return np.where(np.isnan(ratio), 0.0, ratio)

    shares = np.linspace(0, spare, _share_count(law))
    corners = np.append(
        law.outline.kinks, law.list_atoms(1000 * _ATOM_TAIL) if law.has_atoms else []
    )
    shares = np.concatenate([shares, law.cdf(corners)])
    shares = np.unique(shares[(shares >= 0) & (shares <= spare)])
    if law.has_density:
        slopes = widening(shares, shares)
        cells = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
        turns = first_crossing(
            widening,
            shares[cells],
            shares[cells + 1],
            values=(slopes[cells], slopes[cells + 1]),
            ftol=_SAME_LEVEL / 100,
        )
        shares = np.append(turns, shares)
    above = law.sf(corners)  # as they are: a tiny share would not survive two subtractions
    above = above[above <= spare]
    lower, upper = ends(np.append(shares, spare - above), np.append(spare - shares, above))
    best = int(np.argmax(upper - lower <= (upper - lower).min() * (1 + _SAME_LENGTH)))
    return float(lower[best]), float(upper[best])


def polished_interval(law: WholeLaw, stand_in: WholeLaw, confidence: float) -> tuple[float, float]:
    """For a very slow law: the shortest interval of a quick stand-in, and then Newton's steps."""
    ends = np.array(shortest_interval(stand_in, confidence))
    width = ends[1] - ends[0]
    near = ends + _SLOPE_STEP * width * np.array([[-1.0], [1.0]])
    slopes = np.diff(stand_in.answer("pdf", near).value, axis=0)[0] / (2 * _SLOPE_STEP * width)
    if not slopes[0] > 0 > slopes[1]:  # an end lies on an edge of the support
        return shortest_interval(law, confidence)
    ends, error = _by_newton(law, ends, confidence, lambda _: slopes)
    report(error, law.rtol, lambda: "A shortest interval")
    return float(ends[0]), float(ends[1])


def interval_of_one_peak(law: WholeLaw, confidence: float) -> tuple[float, float]:
    """The shortest interval of a quick density with slow quantiles, guessed from a grid.

    Under one peak there is only one candidate. With several, this is `shortest_interval`.
    """
    grid = survey(law, _SURVEY)
    logs = np.fmax(law.answer("pdf", grid).value, -np.inf)
    heights = np.exp(logs - logs.max())
    if not _has_one_peak(heights, _SAME_LEVEL):
        return shortest_interval(law, confidence)
    below = np.append(0, np.cumsum(np.diff(grid) * (heights[1:] + heights[:-1])))
    shares = np.linspace(0, 1 - confidence, _SHARES)
    candidates = np.interp([shares, shares + confidence], below / below[-1], grid)
    best = np.ptp(candidates, axis=0).argmin()
    if best == 0:  # it may start at the end of the support
        upper = law.isf(1 - confidence)
        if logs[0] > law.logpdf(upper):
            return law.outline.lower, float(upper)
    return _from_guess(law, candidates[:, best], confidence)


def interval_from_tails(law: WholeLaw, confidence: float) -> tuple[float, float]:
    """The shortest interval of a smooth law that is quick only in its bulk, from its cdf there."""
    shares = np.linspace(0, 1 - confidence, _SHARES)[1:-1]
    grid = np.linspace(law.ppf(shares[0]), law.isf(shares[0]), _SURVEY)
    scores = scipy.special.ndtri([shares, shares + confidence])
    candidates = np.interp(scores, scipy.special.ndtri(law.cdf(grid)), grid)
    widths = np.ptp(candidates, axis=0)
    best = widths.argmin()
    if not (0 < best < shares.size - 1 and _has_one_peak(-widths, 0.0)):
        return shortest_interval(law, confidence)
    return _from_guess(law, candidates[:, best], confidence)


def _has_one_peak(heights: Array, slack: float) -> bool:
    rises = np.diff(heights) * np.where(np.arange(heights.size - 1) < heights.argmax(), 1, -1)
    return bool((rises > -slack).all())


def _from_guess(law: WholeLaw, ends: Array, confidence: float) -> tuple[float, float]:
    """Newton's steps from these ends, or the full search if they fail."""
    step = _SMOOTH_STEP * np.ptp(ends)

    def slopes_at(x: Array) -> Array:
        before, after = law.answer("pdf", x + np.array([[-step], [step]])).value
        return np.asarray((after - before) / (2 * step))

    ends, error = _by_newton(law, ends, confidence, slopes_at)
    if error <= law.rtol:
        return float(ends[0]), float(ends[1])
    return shortest_interval(law, confidence)


def _by_newton(
    law: WholeLaw, ends: Array, confidence: float, slopes_at: Function
) -> tuple[Array, float]:
    """Ends of equal density that hold the probability, and their error.

    `slopes_at` gives the derivative of the log density at the two ends.
    """
    width, error = ends[1] - ends[0], np.inf
    with contextlib.suppress(OutOfWork, np.linalg.LinAlgError):
        for _ in range(_NEWTON_STEPS):
            slopes = slopes_at(ends)
            if not np.inf > slopes[0] > 0 > slopes[1] > -np.inf:
                return ends, np.inf
            answers = (
                law.answer("pdf", ends),
                law.answer("cdf", ends[:1]),
                law.answer("sf", ends[1:]),
            )
            logs, below, above = (answer.value for answer in answers)
            surplus_outside = np.exp(below[0]) + np.exp(above[0]) - (1 - confidence)
            jacobian = np.array([np.exp(logs), slopes]) * [1, -1]
            step = np.linalg.solve(jacobian, (surplus_outside, logs[0] - logs[1]))
            ends, change = ends - step, np.abs(step).max() / width
            error = max(change, *(answer.worst_error() for answer in answers))
            if change < law.rtol:
                break
    return ends, error


def _share_count(law: WholeLaw) -> int:
    if not law.has_density:
        return 2
    return _FEW_SHARES if law.point_cost > _SLOW and not law.outline.marks.size else _SHARES


def highest_density(law: WholeLaw, confidence: float) -> Array:
    """The smallest set, as rows of lower and upper ends.

    Atoms have no width, so they are taken first, the heaviest first. The density supplies the rest.
    """
    regions = np.empty((0, 2))
    if law.has_atoms:
        atoms = law.list_atoms(_ATOM_TAIL)
        masses = law.pmf(atoms)
        order = np.argsort(-masses, kind="stable")
        count = np.searchsorted(np.cumsum(masses[order]), confidence * (1 - 8 * EPS)) + 1
        chosen = np.sort(order[:count])
        # Neighbouring atoms make one piece, unless a density lies between them.
        breaks = np.flatnonzero((np.diff(chosen) > 1) | law.has_density)
        firsts, lasts = chosen[np.append(0, breaks + 1)], chosen[np.append(breaks, -1)]
        regions = np.column_stack([atoms[firsts], atoms[lasts]])
        confidence -= masses[chosen].sum()
    if confidence <= 0 or not law.has_density:
        return regions
    dense = _above_a_level(law, confidence)
    apart = [not np.any((dense[:, 0] <= atom) & (atom <= dense[:, 1])) for atom in regions[:, 0]]
    return np.sort(np.vstack([dense, regions[np.array(apart, bool)]]), axis=0)


def _above_a_level(law: WholeLaw, mass: float) -> Array:
    """The pieces of the level set that holds this mass. The search is in depth = -log density."""
    sets = _LevelSets(law)

    def surplus(_: Array, depth: Array) -> Array:
        return np.array([sets.mass(sets.above(-depth[0])) - mass])

    finite = sets.logs[np.isfinite(sets.logs)]
    shallowest, deepest = -finite.max(keepdims=True) - _SAME_LEVEL, -finite.min(keepdims=True)
    level = -first_crossing(surplus, shallowest, deepest, ftol=_SAME_LEVEL / 1e3)[0]
    pieces = sets.above(level)
    if (extra := sets.mass(pieces) - mass) <= _SAME_LEVEL:
        return pieces
    higher = sets.above(level + _SAME_LEVEL * max(abs(level), 1))
    return _less_some_plateau(pieces, higher, extra / np.exp(level))


class _LevelSets:
    """Where the log density is at or above a level, found from a grid that has all its turns."""

    def __init__(self, law: WholeLaw) -> None:
        grid, marks = survey(law, _SURVEY), law.outline.marks
        between_marks = marks[:-1, None] + np.diff(marks)[:, None] * _BETWEEN_MARKS
        grid = np.union1d(grid, between_marks)
        first, last = law.ppf(_OUTER_TAIL), law.isf(_OUTER_TAIL)
        grid = np.union1d(grid[(grid > first) & (grid < last)], [first, last])
        grid = grid[(grid > law.outline.lower) & (grid < law.outline.upper)]
        logs = law.logpdf(grid)
        peaks, _ = local_maxima(law.logpdf, grid, logs, grid.size)
        troughs, _ = local_maxima(lambda x: -law.logpdf(x), grid, -logs, grid.size)
        self._law, self._grid = law, np.union1d(grid, np.append(peaks, troughs))
        self._atoms = law.list_atoms(_ATOM_TAIL) if law.has_atoms else np.empty(0)
        self.logs = law.logpdf(self._grid)

    def above(self, level: float) -> Array:
        inside = self.logs >= level
        cells = np.flatnonzero(inside[1:] != inside[:-1])

        def crossed(rows: Array, x: Array) -> Array:
            logs, below = self._law.logpdf(x), np.nextafter(level, -np.inf)
            return np.asarray(np.where(inside[cells[rows]], below - logs, logs - level))

        edges = first_crossing(
            crossed, self._grid[cells], self._grid[cells + 1], ftol=_SAME_LEVEL / 1e4
        )
        # A set that reaches the outermost point goes on to a finite end, but not to infinity.
        support = self._law.outline.lower, self._law.outline.upper
        lower, upper = np.where(np.isinf(support), self._grid[[0, -1]], support)
        if inside[0]:
            edges = np.append(lower, edges)
        if inside[-1]:
            edges = np.append(edges, upper)
        return edges.reshape(-1, 2)

    def mass(self, pieces: Array) -> float:
        """The probability of these pieces, leaving out their atoms."""
        on_atoms = (self._atoms <= pieces[..., None]) @ self._law.pmf(self._atoms)
        return float(np.diff(self._law.cdf(pieces) - on_atoms).sum())


def _less_some_plateau(too_large: Array, higher: Array, width: float) -> Array:
    """The set `too_large`, less this `width` of the plateau that the `higher` set lacks.

    A level on a plateau takes in all of it. Any part is as good, so its right end is given up.
    """
    edges = np.union1d(too_large, higher)
    pieces = np.column_stack([edges[:-1], edges[1:]])
    middle = pieces.mean(axis=1, keepdims=True)
    kept, raised = (
        ((ends[:, 0] < middle) & (middle < ends[:, 1])).any(axis=1) for ends in (too_large, higher)
    )
    for row in np.flatnonzero(kept & ~raised)[::-1]:
        cut = min(width, np.ptp(pieces[row]))
        pieces[row, 1] -= cut
        width -= cut
    values, counts = np.unique(pieces[kept & (pieces[:, 1] > pieces[:, 0])], return_counts=True)
    return np.asarray(values[counts == 1].reshape(-1, 2))  # pieces that touch are joined
