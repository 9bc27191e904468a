"""DIRECT with several latents: boxes in their normal scores, cut where the conditional changes.

The scores are independent whatever the latents' dependence, so a box's mass is a product. The chain
rule asks nothing of the bins' shape, so the bound is the same as for one latent.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy

from mixloom import Table
from mixloom.kit import Array, Latents, ModelError, binning, blocks

_MOST_PARTS = 7  # a longer side is first cut in three, so that each part can be cut its own way


class Cells(NamedTuple):
    lower: Array
    upper: Array
    weight: Array
    divergence: Array
    """The largest, from the centre."""
    reach: Array
    """The same along each axis alone."""

    def take(self, rows: Array) -> "Cells":
        return Cells(*(column[rows] for column in self))


def _by_weight(cells: Cells, delta: float) -> Array:
    """Limits that cut the cells which add most, until the weighted sum is within delta."""
    shares = cells.weight * cells.divergence
    excess = shares.sum() / cells.weight.sum() / delta
    largest = np.inf if excess <= 1 else shares.max() / min(1.1 * excess**4, 4)
    return np.asarray(largest / cells.weight)


class Tiling:
    def __init__(self, latents: Latents, distance: binning.Distance, epsilon: float) -> None:
        if not epsilon:
            raise ModelError("with several latents, epsilon must be above 0.")
        self._latents, self._distance, self._size = latents, distance, len(latents.names)
        self._radius = float(np.sqrt(scipy.special.chdtri(self._size, epsilon)))
        corners = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=self._size)))
        corners = corners[np.abs(corners).any(axis=1)]
        self._offsets = np.vstack([corners, 0.5 * corners[np.abs(corners).sum(axis=1) == 1]])

    def cells(self, delta: float, *, weighted: bool) -> Cells:
        cells = self._measured(*self._first_boxes())
        for _ in range(200):
            limits = _by_weight(cells, delta) if weighted else np.full(cells.weight.size, delta)
            if not (coarse := ~(cells.divergence <= limits)).any():
                return cells.take(np.lexsort(cells.lower.T[::-1]))
            parts = self._measured(*self._cut(cells.take(coarse), limits[coarse], delta))
            cells = Cells(
                *(np.concatenate(pair) for pair in zip(cells.take(~coarse), parts, strict=True))
            )
        raise binning.no_finite_grid()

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
        binning.check_count(math.prod(each.size for each in edges), 0.0)
        lower, upper = (
            np.array(list(itertools.product(*(each[side] for each in edges))))
            for side in (slice(-1), slice(1, None))
        )
        return lower, upper

    def _measured(self, lower: Array, upper: Array) -> Cells:
        """Boxes wholly outside the ball that holds all but epsilon are dropped."""
        inside = np.linalg.norm(np.clip(0.0, lower, upper), axis=1) < self._radius
        lower, upper = lower[inside], upper[inside]
        sign = np.where(lower + upper > 0, -1.0, 1.0)
        weight = np.abs(scipy.special.ndtr(sign * upper) - scipy.special.ndtr(sign * lower)).prod(
            axis=1
        )
        half = (upper - lower) / 2 * [steps is None for steps in self._latents.steps()]
        found = np.empty((len(lower), len(self._offsets)))
        for block in blocks(len(lower), 2**13):
            centre = (lower + upper)[block] / 2
            around = (centre[:, None] + half[block, None] * self._offsets).reshape(-1, self._size)
            nodes = np.repeat(self._latents.values(centre), len(self._offsets), axis=0)
            found[block] = self._distance(nodes, self._latents.values(around)).reshape(
                len(centre), -1
            )
        if np.isnan(found).any():
            raise ModelError("the conditional is undefined for some likely values of the latents.")
        if np.isinf(found).any():
            raise binning.no_finite_grid()
        on_axis = (self._offsets != 0) & ((self._offsets != 0).sum(axis=1, keepdims=True) == 1)
        return Cells(
            lower, upper, weight, found.max(axis=1), (found[..., None] * on_axis).max(axis=1)
        )

    def _cut(self, cells: Cells, limits: Array, delta: float) -> tuple[Array, Array]:
        """Each cell in equal parts, along the axis in which the conditional changes most."""
        rows, axis = np.arange(limits.size), cells.reach.argmax(axis=1)
        own = cells.reach[rows, axis]
        active = np.maximum((cells.reach > limits[:, None] / 50).sum(axis=1), 1)
        allowed = np.maximum(limits / active, limits - (cells.divergence - own))
        needed = np.sqrt(own / allowed)
        # The volume that is left, in cells; a long way off, only its order of size matters.
        sides = np.sqrt(np.clip(cells.reach / limits[:, None], 1, 1 + 1 / limits[:, None]))
        binning.check_count(sides.prod(axis=1).sum(), delta)
        parts = np.where(needed > _MOST_PARTS, 3, np.maximum(np.ceil(1.03 * needed), 2)).astype(int)
        owner = np.repeat(rows, parts)
        place = np.arange(owner.size) - np.repeat(np.cumsum(parts) - parts, parts)
        lower, upper = cells.lower[owner], cells.upper[owner]
        at = np.arange(owner.size), axis[owner]
        start, width = lower[at], (upper[at] - lower[at]) / parts[owner]
        lower[at], upper[at] = start + place * width, start + (place + 1) * width
        return lower, upper
