"""The search for a posterior's peaks, on many sheets at once.

A *sheet* is one choice of atoms for the unknowns that have them. A *top* is where a climb ends.

1. A cloud of points covers the priors, and the scale of the data.
2. Nelder and Mead's simplex climbs from the highest of them, and from others spread among them.
   It needs no derivative, so a kink or the edge of a support does not stop it.
3. From the highest top, each unknown is scanned across its prior, and the peaks of those scans are
   climbed too.
4. Each top's mean and covariance are found by importance sampling, repeated until they settle.

The results only say where to integrate. A peak that no step comes near can still be missed.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from mixloom.kit import Array, log_sum, log_sum_by

LOG_IMPOSSIBLE = -1e100
"""Times the number of observations that a point cannot give, so that a climb leads to fewer."""

# How much to search: as much as the work allows, between a least and a most.
_WORK = 1e7  # of each of the four steps, roughly; see `numerics.work`
_CLOUD_SIZES = (64, 8192)
_START_COUNTS = (2, 96)
_SCAN_SIZES = (16, 2048)
_CLIMB_COST = 400  # evaluations, typically

# The climb.
_MOVES = np.array([1.0, 2.5, 0.5, -0.5])  # reflect, expand, and contract outside or inside
_LEVEL = 0.02  # a simplex has arrived when its corners' logs are this close: within a width
_MOST_STEPS = 500  # several times those of a typical climb

# Which tops are kept.
_LOG_TOO_LOW = -80.0  # beside its sheet's highest top: no width makes up for more
_LOG_TOO_LIGHT = -45.0  # beside its sheet's heaviest peak: it shows in no tail that is promised
_SAME_HEIGHT = 1.0  # two tops are one if the way between them stays so near their height
_BETWEEN = np.array([0.02, 0.2, 0.5, 0.8, 0.98])  # on that way; a narrow top falls off at once
_SAME_PEAK = 1.5  # in widths, and in the logarithm of a width: one set of panels then sees both
_MOST_PEAKS = 12  # each adds panels to every line

# Their shapes.
_SAMPLE = 128  # draws for each
_WIDER = 1.5  # than the peak, so that its tails have draws too
_FEWEST_EFFECTIVE = 12  # draws that they must be worth, to show a covariance
_SETTLED = 0.35  # a change of log width, or a move in widths, that makes no difference to a line
_MOST_RESHAPINGS = 40  # each may halve a width

Heights = Callable[[Array, Array], Array]
"""From sheets, and a row of coordinates for each, to the log density."""


class Peaks(NamedTuple):
    """Each field has a row for each sheet, and in that its peaks, the heaviest first."""

    tops: Array
    roots: Array
    """Matrices that give the covariances, times their own transposes."""
    log_masses: Array
    """Rough shares of the whole posterior; -inf fills the spare places."""

    @classmethod
    def of_points(cls, log_masses: Array) -> "Peaks":
        """For sheets on which no unknown is free."""
        count = log_masses.size
        return cls(np.empty((count, 1, 0)), np.empty((count, 1, 0, 0)), log_masses[:, None])

    def along(self, order: Sequence[int]) -> "Peaks":
        return Peaks(self.tops[..., order], self.roots[..., order, :], self.log_masses)

    def take(self, sheets: Array) -> "Peaks":
        return Peaks(*(each[sheets] for each in self))

    def after(self, tops: Array, slopes: Array, own_spreads: Array) -> "Peaks":
        """With a new first coordinate, which has `slopes` along the roots' columns, and noise."""
        padded = np.insert(self.roots, 0, 0.0, axis=-1)
        first = np.concatenate([own_spreads[..., None], slopes], axis=-1)[..., None, :]
        roots = np.concatenate([first, padded], axis=-2)
        return Peaks(np.concatenate([tops[..., None], self.tops], axis=-1), roots, self.log_masses)

    def points(self, scores: Array) -> Array:
        """For each sheet, the points at these rows of normal scores around all its peaks."""
        points = self.tops[:, :, None] + scores @ self.roots.mT
        sheets, peaks, count, size = points.shape
        return np.asarray(points.reshape(sheets, peaks * count, size))

    @property
    def spreads(self) -> Array:
        return np.asarray(np.linalg.norm(self.roots, axis=-1))


class Search(NamedTuple):
    heights: Heights
    sheet_count: int
    cloud: Callable[[Array], Array]
    """From rows of shares between 0 and 1 to coordinates that cover the priors."""
    size: int
    """How many coordinates there are."""
    cost: float
    """Of one height."""

    def afforded(self, limits: tuple[int, int], each: float = 1.0) -> int:
        """How many items the work allows on each sheet, if `each` takes so many heights."""
        return int(np.clip(_WORK / (self.cost * each * self.sheet_count), *limits))


class _Tops(NamedTuple):
    """Candidates for `Peaks`, in one flat list."""

    sheets: Array
    points: Array
    roots: Array
    logs: Array

    def take(self, rows: Array) -> "_Tops":
        return _Tops(*(each[rows] for each in self))


@cache
def even_shares(count: int, size: int) -> Array:
    """Points that fill the unit cube evenly: steps of a generalised golden ratio."""
    ratio = np.roots([1, *[0] * (size - 1), -1, -1]).real.max()
    return np.asarray((0.5 + np.arange(count)[:, None] / ratio ** np.arange(1, size + 1)) % 1)


def even_scores(count: int, size: int) -> Array:
    """The same points, as independent normal scores."""
    return np.asarray(scipy.special.ndtri(even_shares(count, size)))


def find_peaks(search: Search) -> tuple[Array, Peaks, bool]:
    """The sheets that are possible, their peaks, and whether any that matter were too many."""
    tops = _distinct_tops(search, _from_the_cloud(search))
    if tops.sheets.size:
        both = zip(tops, _from_scans(search, tops), strict=True)
        tops = _distinct_tops(search, _Tops(*map(np.concatenate, both)))
        tops = _shaped(search, tops)
        tops = tops.take(_log_shares(tops) > _LOG_TOO_LIGHT)
    return _by_sheet(_distinct(tops, _have_one_shape))


def _at(search: Search, sheets: Array, points: Array) -> Array:
    """The log density at points of the shape (sheets, points, dimensions)."""
    found = search.heights(sheets.repeat(points.shape[1]), points.reshape(-1, search.size))
    return found.reshape(points.shape[:2])


def _from_the_cloud(search: Search) -> _Tops:
    """Steps 1 and 2: the tops that are reached from the cloud."""
    cloud = search.cloud(even_shares(search.afforded(_CLOUD_SIZES), search.size))
    sheets, count = np.arange(search.sheet_count), search.afforded(_START_COUNTS, _CLIMB_COST)
    logs = _at(search, sheets, np.broadcast_to(cloud, (sheets.size, *cloud.shape)))
    # The best of each of several parts of the cloud are likelier to lie on different hills.
    best = np.argsort(-logs, axis=1)[:, : (count + 2) // 3]
    spread = np.argsort(logs <= LOG_IMPOSSIBLE, axis=1, kind="stable")[:, : count - best.shape[1]]
    starts = cloud[np.hstack([best, spread])].reshape(-1, search.size)
    steps = np.subtract(*np.quantile(cloud, [0.55, 0.45], axis=0))
    return _climbed(search, sheets.repeat(count), starts, np.tile(steps, (len(starts), 1)))


def _from_scans(search: Search, tops: _Tops) -> _Tops:
    """Step 3: the tops that are reached from scans through the highest one."""
    best, size = tops.logs.argmax(), search.size
    count = search._replace(sheet_count=size).afforded(_SCAN_SIZES)
    shares = np.tile((np.arange(count)[:, None] + 0.5) / count, size)
    grids = np.sort(search.cloud(shares), axis=0)
    points = np.where(np.eye(size, dtype=bool)[:, None], grids, tops.points[best])
    logs = _at(search, tops.sheets[[best] * size], points)
    axis, place = np.nonzero((logs[:, 1:-1] > logs[:, :-2]) & (logs[:, 1:-1] > logs[:, 2:]))
    most = search._replace(sheet_count=2).afforded(_START_COUNTS, _CLIMB_COST)
    chosen = np.argsort(-logs[axis, place + 1])[:most]
    axis, place = axis[chosen], place[chosen]
    steps = np.where(np.eye(size)[axis], np.diff(grids, axis=0)[place], _extents(tops.roots[best]))
    return _climbed(search, tops.sheets[[best] * axis.size], points[axis, place + 1], steps)


def _extents(root: Array) -> Array:
    return np.asarray(np.linalg.norm(root, axis=-1))


def _climbed(search: Search, sheets: Array, starts: Array, steps: Array) -> _Tops:
    """Nelder and Mead's method from all starts at once, so that a step is one call of the model."""
    size, live = search.size, np.arange(sheets.size)
    corners = starts[:, None] + np.eye(size + 1, size, -1) * steps[:, None]
    logs = _at(search, sheets, corners)
    for _ in range(_MOST_STEPS):
        order = live[:, None], np.argsort(-logs[live], axis=1)
        corners[live], logs[live] = corners[order], logs[order]
        if not (live := live[logs[live, 0] - logs[live, -1] > _LEVEL]).size:
            break
        middle, heights = corners[live, :-1].mean(axis=1, keepdims=True), logs[live]
        trials = middle + _MOVES[:, None] * (middle - corners[live, -1:])
        found = _at(search, sheets[live], trials)
        reflects = found[:, 0] > heights[:, -2]
        move = np.where(reflects, found[:, :2].argmax(axis=1), 2 + found[:, 2:].argmax(axis=1))
        chosen = np.arange(live.size), move
        gains = found[chosen] > heights[:, -1]
        corners[live[gains], -1] = trials[chosen][gains]
        logs[live[gains], -1] = found[chosen][gains]
        if (stuck := live[~gains]).size:
            corners[stuck, 1:] = (corners[stuck, 1:] + corners[stuck, :1]) / 2
            logs[stuck, 1:] = _at(search, sheets[stuck], corners[stuck, 1:])
    edges = (corners[:, 1:] - corners[:, :1]).mT
    # A simplex may have gone flat. It is given a little thickness, from which its shape can grow.
    padding = np.eye(size) * (1e-3 * _extents(edges) + 1e-13 * np.abs(corners[:, 0]))[:, None]
    roots = np.linalg.qr(np.concatenate([edges, padding], axis=2).mT).R.mT
    return _Tops(sheets, corners[:, 0], roots, logs[:, 0])


def _distinct_tops(search: Search, tops: _Tops) -> _Tops:
    def are_level(first: _Tops, second: _Tops) -> Array:
        is_same = first.logs - second.logs < _SAME_HEIGHT
        first, second = first.take(is_same), second.take(is_same)
        way = first.points[:, None] + _BETWEEN[:, None] * (second.points - first.points)[:, None]
        is_same[is_same] = _at(search, first.sheets, way).min(axis=1) > second.logs - _SAME_HEIGHT
        return np.asarray(is_same)

    is_high = (_log_shares(tops) > _LOG_TOO_LOW) & (tops.logs > LOG_IMPOSSIBLE / 2)
    return _distinct(tops.take(is_high & (np.linalg.det(tops.roots) != 0)), are_level)


def _log_shares(tops: _Tops) -> Array:
    """Each top's share of the total of its sheet."""
    totals = log_sum_by(tops.sheets, tops.logs, tops.sheets.max(initial=0) + 1)
    return np.asarray(tops.logs - totals[tops.sheets])


def _have_one_shape(first: _Tops, second: _Tops) -> Array:
    inverses = np.linalg.inv(first.roots)
    moves = np.linalg.norm(inverses @ (second.points - first.points)[..., None], axis=(1, 2))
    return np.asarray((moves < _SAME_PEAK) & (_reshaping(inverses @ second.roots) < _SAME_PEAK))


def _reshaping(matrices: Array) -> Array:
    """The largest change of log width along any direction."""
    return np.asarray(np.abs(np.log(np.linalg.svd(matrices, compute_uv=False))).max(axis=1))


def _distinct(tops: _Tops, are_same: Callable[[_Tops, _Tops], Array]) -> _Tops:
    """The tops less any that repeat a higher one, by sheet and from the highest down."""
    tops = tops.take(np.lexsort([-tops.logs, tops.sheets]))
    is_kept, rest = np.zeros(tops.sheets.size, bool), np.arange(tops.sheets.size)
    while rest.size:
        _, first, group = np.unique(tops.sheets[rest], return_index=True, return_inverse=True)
        leaders = rest[first][group]
        is_kept[leaders] = True
        leaders, rest = leaders[leaders != rest], rest[leaders != rest]
        rest = rest[~are_same(tops.take(leaders), tops.take(rest))]
    return tops.take(is_kept)


def _shaped(search: Search, tops: _Tops) -> _Tops:
    """Step 4: the tops moved to their means, with covariances, and log masses for heights."""
    sheets, means, roots, logs = (each.copy() for each in tops)
    half = even_scores(_SAMPLE // 2, search.size)
    scores, live = np.vstack([half, -half]), np.arange(sheets.size)
    log_rule = (scores**2 / 2 + np.log(_WIDER * np.sqrt(2 * np.pi))).sum(axis=1) - np.log(_SAMPLE)
    offsets = _WIDER * scores
    for _ in range(_MOST_RESHAPINGS):
        terms = _at(search, sheets[live], means[live, None] + offsets @ roots[live].mT) + log_rule
        logs[live] = log_sum(terms) + np.linalg.slogdet(roots[live])[1]
        weights = np.exp(terms - log_sum(terms)[:, None])
        # Too few draws give no shape. The sample then closes in on them, by half at most.
        trust = np.minimum(1 / (weights**2).sum(axis=1) / _FEWEST_EFFECTIVE, 1)[:, None, None]
        move = weights @ offsets
        # It is taken about the old mean, so that on a slope it grows along the way up.
        cover = (offsets.T * weights[:, None]) @ offsets + (1.01 - trust) / 4 * np.eye(search.size)
        change = np.linalg.cholesky(np.nan_to_num(cover) + 1e-9 * np.eye(search.size))
        means[live] += (roots[live] @ np.nan_to_num(move)[..., None])[..., 0]
        roots[live] = roots[live] @ change
        goes_on = np.maximum(_reshaping(change), np.abs(move).max(axis=1)) > _SETTLED
        if not (live := live[goes_on]).size:
            break
    return _Tops(sheets, means, roots, logs)


def _by_sheet(tops: _Tops) -> tuple[Array, Peaks, bool]:
    """The tops in the form that `find_peaks` returns."""
    sheets, first, group, counts = np.unique(
        tops.sheets, return_index=True, return_inverse=True, return_counts=True
    )
    ranks = np.arange(min(counts.max(initial=1), _MOST_PEAKS))
    rows = first[:, None] + np.where(ranks < counts[:, None], ranks, 0)
    log_masses = np.where(ranks < counts[:, None], tops.logs[rows], -np.inf)
    is_left_out = np.arange(group.size) - first[group] >= _MOST_PEAKS
    left_out, kept = log_sum(tops.logs[is_left_out]), log_sum(tops.logs[~is_left_out])
    is_crowded = bool(left_out > kept + _LOG_TOO_LIGHT / 3)
    return sheets, Peaks(tops.points[rows], tops.roots[rows], log_masses), is_crowded
