"""DIRECT with several latents: boxes in their normal scores, cut where the conditional changes.

The scores are independent whatever the latents' dependence, so a box's mass is a product. The bound
of Röver and Friede (2017), equations 20 to 24, rests on the chain rule, which holds for any
partition. Their algorithm is for one latent; the boxes are an extension. A ball holds all but
epsilon of the mass, and each box that meets it is cut until its divergence is small enough.

A box's divergence is the largest from its centre to its corners, to the middles of its edges and
faces, and to points half way along each axis. A peak between those points is not seen.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy

from mixloom import Table
from mixloom.kit import Array, Latents, ModelError, binning, blocks

_MOST_ROUNDS = 200  # each at least halves a side, so a box that is still coarse never converges
_BLOCK = 2**13  # boxes measured at once, to keep the arrays small

_MOST_PARTS = 7  # a side that needs more is cut in stages, so each part can be cut its own way
_FIRST_STAGE_PARTS = 3  # of such a side
_SPARE_PARTS = 1.03  # the count is an estimate, and a part just too long must be cut in two again
_NEGLIGIBLE_AXIS = 50  # an axis with under one part in this of the limit is given no share of it

# Under the weighted bound, a round cuts each box whose term is within some factor of the largest.
_LEAST_FACTOR = 1.1  # near delta it is small, so as to cut few more boxes than are needed
_FACTOR_POWER = 4  # it grows as this power of sum / delta, so that the early rounds are few
_GREATEST_FACTOR = 4  # halving a box lowers its term by a factor of about 2 to 8

# The mass outside the boxes.
_DIRECTIONS = 256  # random ones, with a fixed seed so that the bound repeats
_SHELLS = np.array([0, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 9])  # scores past the ball
_UNDEFINED_MASS = 1e-15  # on less, a conditional may have overflowed without harm
_MEAN_SHARE = 0.5  # of a box's largest divergence; for a quadratic, the mean is a third


class Cells(NamedTuple):
    """Boxes of normal scores, one in each row."""

    lower: Array
    upper: Array
    weight: Array
    divergence: Array
    """The largest, from the centre."""
    reach: Array
    """The same along each axis alone."""

    def take(self, rows: Array) -> "Cells":
        return Cells(*(column[rows] for column in self))

    def joined(self, other: "Cells") -> "Cells":
        return Cells(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


class Tiling:
    """Covers the latents' range with boxes."""

    def __init__(self, latents: Latents, distance: binning.Distance, epsilon: float) -> None:
        if not epsilon:
            raise ModelError("with several latents, epsilon must be above 0.")
        self._latents = latents
        self._distance = distance
        self._dim = len(latents.names)
        self._radius = float(np.sqrt(scipy.special.chdtri(self._dim, epsilon)))
        self._offsets = _offsets_to_check(self._dim)

    def cells(self, delta: float, *, weighted: bool) -> Cells:
        cells = self._measured(*self._first_boxes())
        for _ in range(_MOST_ROUNDS):
            limits = _by_weight(cells, delta) if weighted else np.full(cells.weight.size, delta)
            fine = cells.divergence <= limits
            if fine.all():
                return cells.take(np.lexsort(cells.lower.T[::-1]))  # by the first latent first
            lower, upper = _cut(cells.take(~fine), limits[~fine])
            cells = cells.take(fine).joined(self._measured(lower, upper))
        raise binning.no_finite_grid()

    def whole_bound(self, cells: Cells, without_reverse_kl: binning.Distance | None) -> float:
        """An estimate of the mixtures' divergence, with the mass outside the boxes included.

        Points outside the ball stand for that mass, each paired with the nearest box.
        """
        scores, masses = _shells(self._dim, self._radius)
        nearest = np.asarray(scipy.spatial.KDTree((cells.lower + cells.upper) / 2).query(scores)[1])
        outside = ((scores < cells.lower[nearest]) | (scores > cells.upper[nearest])).any(axis=1)
        left_out = max(1 - cells.weight.sum(), 0.0)
        scores, nearest, masses = (each[outside] for each in (scores, nearest, masses))
        masses *= left_out / masses.sum()
        distance = without_reverse_kl or self._distance
        found = distance(self.nodes(cells.take(nearest)), self._latents.values(scores))
        matters = ~np.isnan(found) | (masses > _UNDEFINED_MASS)
        moved = cells.weight + np.bincount(nearest, masses, cells.weight.size)
        reweighting = np.nansum(scipy.special.rel_entr(moved, cells.weight)) + left_out
        inside = _MEAN_SHARE * cells.weight @ cells.divergence
        return float(np.fmin(inside + masses[matters] @ found[matters] + reweighting, np.inf))

    def nodes(self, cells: Cells) -> Array:
        return self._latents.values((cells.lower + cells.upper) / 2)

    def table(self, cells: Cells, nodes: Array) -> Table:
        columns = dict(zip(self._latents.names, nodes.T, strict=True))
        weight = cells.weight / cells.weight.sum()
        return Table(columns | {"weight": weight, "divergence": cells.divergence})

    def _first_boxes(self) -> tuple[Array, Array]:
        """A discrete latent has a slice for each atom, and is never cut further."""
        whole = np.array([-self._radius, self._radius])
        edges = [
            whole if steps is None else np.unique(np.clip(steps, *whole))
            for steps in self._latents.steps()
        ]
        binning.check_count(math.prod(each.size for each in edges))
        lower = np.array(list(itertools.product(*(each[:-1] for each in edges))))
        upper = np.array(list(itertools.product(*(each[1:] for each in edges))))
        return lower, upper

    def _measured(self, lower: Array, upper: Array) -> Cells:
        """Boxes wholly outside the ball that holds all but epsilon are dropped."""
        nearest_to_origin = np.clip(0.0, lower, upper)
        inside = np.linalg.norm(nearest_to_origin, axis=1) < self._radius
        lower, upper = lower[inside], upper[inside]
        found = self._divergences(lower, upper)
        if np.isnan(found).any():
            raise ModelError("the conditional is undefined for some likely values of the latents.")
        if np.isinf(found).any():
            raise binning.no_finite_grid()
        moves = self._offsets != 0
        moves_alone = moves & (moves.sum(axis=1, keepdims=True) == 1)
        reach = np.where(moves_alone, found[..., None], 0.0).max(axis=1)
        return Cells(lower, upper, _normal_mass(lower, upper), found.max(axis=1), reach)

    def _divergences(self, lower: Array, upper: Array) -> Array:
        """From each box's centre, with a column for each offset."""
        continuous = [steps is None for steps in self._latents.steps()]
        half_widths = np.where(continuous, (upper - lower) / 2, 0.0)
        centres = (lower + upper) / 2
        count = len(self._offsets)
        found = np.empty((len(lower), count))
        for block in blocks(len(lower), _BLOCK):
            around = centres[block, None] + half_widths[block, None] * self._offsets
            nodes = np.repeat(self._latents.values(centres[block]), count, axis=0)
            others = self._latents.values(around.reshape(-1, self._dim))
            found[block] = self._distance(nodes, others).reshape(-1, count)
        return found


def _shells(dim: int, radius: float) -> tuple[Array, Array]:
    """Scores on spheres outside the ball, each with its share of the shell inside its sphere."""
    directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, dim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = radius + _SHELLS
    masses = -np.diff(scipy.special.chdtrc(dim, radii**2))
    scores = radii[1:, None, None] * directions
    return scores.reshape(-1, dim), np.repeat(masses, _DIRECTIONS) / _DIRECTIONS


def _offsets_to_check(dim: int) -> Array:
    """From a box's centre, in half-widths."""
    lattice = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=dim)))
    axes_moved = np.count_nonzero(lattice, axis=1)
    on_surface, face_centres = lattice[axes_moved > 0], lattice[axes_moved == 1]
    return np.vstack([on_surface, face_centres / 2])


def _normal_mass(lower: Array, upper: Array) -> Array:
    # Each side is reflected to below 0, where the cdf keeps its relative accuracy.
    sign = np.where(lower + upper > 0, -1.0, 1.0)
    sides = np.abs(scipy.special.ndtr(sign * upper) - scipy.special.ndtr(sign * lower))
    return np.asarray(sides.prod(axis=1))


def _by_weight(cells: Cells, delta: float) -> Array:
    """Limits that cut the boxes which add most, until the weighted sum is within delta."""
    terms = cells.weight * cells.divergence
    excess = terms.sum() / cells.weight.sum() / delta
    if excess <= 1:
        return np.full(terms.size, np.inf)
    factor = min(_LEAST_FACTOR * excess**_FACTOR_POWER, _GREATEST_FACTOR)
    return np.asarray(terms.max() / factor / cells.weight)


def _cut(cells: Cells, limits: Array) -> tuple[Array, Array]:
    """Each box in equal parts, along the axis in which the conditional changes most."""
    binning.check_count(_rough_final_count(cells, limits))
    parts = _parts_needed(cells, limits)
    parent = np.repeat(np.arange(parts.size), parts)
    rows = np.arange(parent.size)
    first_row = np.cumsum(parts) - parts
    place = rows - first_row[parent]
    axis = cells.reach.argmax(axis=1)[parent]

    lower, upper = cells.lower[parent], cells.upper[parent]
    start = lower[rows, axis]
    width = (upper[rows, axis] - start) / parts[parent]
    lower[rows, axis] = start + place * width
    upper[rows, axis] = start + (place + 1) * width
    return lower, upper


def _parts_needed(cells: Cells, limits: Array) -> Array:
    """Along each box's worst axis, if the divergence grows as the square of the width."""
    worst = cells.reach.max(axis=1)
    active_axes = (cells.reach > limits[:, None] / _NEGLIGIBLE_AXIS).sum(axis=1)
    equal_share = limits / np.maximum(active_axes, 1)
    left_by_others = limits - (cells.divergence - worst)
    needed = np.sqrt(worst / np.maximum(equal_share, left_by_others))
    at_once = np.maximum(np.ceil(_SPARE_PARTS * needed), 2)
    return np.where(needed > _MOST_PARTS, _FIRST_STAGE_PARTS, at_once).astype(int)


def _rough_final_count(cells: Cells, limits: Array) -> float:
    """A divergence above 1 can far overstate the parts needed, so it counts as about 1."""
    parts_by_axis = np.sqrt(np.clip(cells.reach / limits[:, None], 1, 1 + 1 / limits[:, None]))
    return float(parts_by_axis.prod(axis=1).sum())
