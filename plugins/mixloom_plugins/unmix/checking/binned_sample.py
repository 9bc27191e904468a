"""A sample as counts in cells, and the scale mixture of normals that is likeliest to give them.

New samples from that mixture are then multinomial counts, whose cost does not grow with their size.
If the data are rounded, each cell holds whole steps, so the new samples are rounded as they are.
"""

from typing import NamedTuple

import numpy as np
import scipy

from mixloom.kit import Array
from mixloom_plugins.unmix.newton import best_weights

# Lengths are in units of the median distance from the median.
_CELL_WIDTH = 0.15  # at the centre, a tenth of a normal's sd; far out, this share of the distance
_BEYOND_LARGEST = 4  # the cells reach this multiple of the largest distance, as new samples may
_FURTHEST = 1e4  # or this far, to limit their number; the outer two are open
_DIGITS = 6  # values that agree to so many decimals are ties that arithmetic has parted
_FEWEST_STEPS = 3  # two distinct values are two peaks, and not a rounded one

_LEAST_SCALE = _CELL_WIDTH / 8  # as good as an atom
_SCALES_PER_OCTAVE = 6  # a normal between two of them gains at most 0.04 in kurtosis
_PAST_THE_CELLS = 30  # a scale this far out puts nearly all its mass in the open cells
_NEAR_SD = np.linspace(0.85, 1, 16)  # mostly below it, since cells add to the variance
_CENTRE_RANGE = 4  # standard errors of the median, within which the centre is sought
_CENTRE_PARTS = 20  # it is found to about its standard error over this
_CLOSE_ENOUGH = 0.01  # to the highest total log-likelihood
_LEAST_CHANCE = 1e-150  # of a cell, so that every count is possible


class Cells(NamedTuple):
    edges: Array
    counts: Array

    @property
    def middles(self) -> Array:
        return np.asarray((self.edges[:-1] + self.edges[1:]) / 2)

    def quantile(self, p: float) -> Array:
        """For each row of counts, with a cell's values spread evenly over it."""
        counts = np.atleast_2d(self.counts)
        passed, rows = counts.cumsum(axis=1), np.arange(len(counts))
        wanted = p * passed[:, -1]
        cell = (passed < wanted[:, None]).sum(axis=1)
        excess = (passed[rows, cell] - wanted) / counts[rows, cell]
        return np.asarray(self.edges[cell + 1] - excess * np.diff(self.edges)[cell])


def in_cells(centred: Array) -> Cells:
    """From a sorted sample whose median is 0."""
    unit = np.median(np.abs(centred[centred != 0]))
    values = (centred / unit).clip(-2 * _FURTHEST, 2 * _FURTHEST).round(_DIGITS)
    reach = min(_BEYOND_LARGEST * np.abs(values).max(), _FURTHEST)
    each_side = np.ceil(np.arcsinh(reach) / _CELL_WIDTH)
    edges = np.sinh(_CELL_WIDTH * (np.arange(-each_side - 1, each_side + 1) + 0.5))
    edges = _between_steps(edges, values)
    counts, _ = np.histogram(values.clip(edges[0], edges[-1]), edges)
    return Cells(edges, counts)


def _between_steps(edges: Array, values: Array) -> Array:
    """If the values are rounded, move each edge to the nearest place where rounding divides."""
    distinct, repeats = np.unique(values, return_counts=True)
    if distinct.size < _FEWEST_STEPS or repeats.max() == 1:
        return edges
    step = np.diff(distinct).min()
    above = np.searchsorted(distinct, edges).clip(1, distinct.size - 1)
    lower, upper = distinct[above - 1], distinct[above]
    on_lattice = lower + step * (np.floor((edges - lower) / step) + 0.5)
    # Rounding to significant digits has longer steps further out, which ties reveal.
    amid_ties = (np.minimum(repeats[above - 1], repeats[above]) > 1) & (edges > lower)
    moved = np.where(amid_ties & (edges <= upper), (lower + upper) / 2, on_lattice)
    return np.unique(moved.round(_DIGITS + 1))


def fitted_chances(cells: Cells) -> Array:
    """Each cell's probability, under the centre and the law of scales of highest likelihood."""
    size, seen = cells.counts.sum(), cells.counts > 0
    shares = cells.counts[seen] / size
    inner_edges = cells.edges[1:-1]
    scales = _scales(cells)
    weights = np.full(scales.size, 1 / scales.size)

    def chances_about(centre: float) -> Array:
        nonlocal weights  # each fit starts from the last
        by_scale = _normal_chances((inner_edges - centre) / scales[:, None])
        likelihoods = by_scale[:, seen] / by_scale[:, seen].max(axis=0)
        weights, _ = best_weights(likelihoods, shares, weights, _CLOSE_ENOUGH / size)
        return np.asarray(weights @ by_scale)

    margin = _CENTRE_RANGE * 0.5 / np.sqrt(size)
    lowest, highest = cells.quantile(0.5 - margin).item(), cells.quantile(0.5 + margin).item()
    # Within its cell, the median may be anywhere.
    first = cells.edges[cells.edges <= lowest].max()
    last = cells.edges[cells.edges >= highest].min()
    best = scipy.optimize.minimize_scalar(
        lambda centre: -shares @ np.log(chances_about(centre)[seen]),
        bounds=(first, last),
        options={"xatol": 1 / (_CENTRE_PARTS * np.sqrt(size))},
    )
    chances = chances_about(best.x)
    return np.asarray(chances / chances.sum())


def _scales(cells: Cells) -> Array:
    """They are dense about the standard deviation, so that a normal sample gets a normal."""
    mean = np.average(cells.middles, weights=cells.counts)
    sd = np.sqrt(np.average((cells.middles - mean) ** 2, weights=cells.counts))
    greatest = _PAST_THE_CELLS * np.abs(cells.edges).max()
    count = round(_SCALES_PER_OCTAVE * np.log2(greatest / _LEAST_SCALE))
    return np.union1d(np.geomspace(_LEAST_SCALE, greatest, count), sd * _NEAR_SD)


def _normal_chances(scores: Array) -> Array:
    """Between the scores of each row, and beyond its ends. Each is taken from the nearer tail."""
    scores = np.pad(scores, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    from_below = np.diff(scipy.special.ndtr(scores))
    from_above = -np.diff(scipy.special.ndtr(-scores))
    return np.maximum(np.where(scores[:, :-1] > 0, from_above, from_below), _LEAST_CHANCE)
