"""A test of whether a sample is from a scale mixture of normals, by a parametric bootstrap.

Each check has several contrasts, none of which is positive for a scale mixture. They rest on one
fact: such a law stays one if it is smoothed by a normal kernel, or weighted by a normal window
about its centre. Under a window all moments exist, however heavy the tails.

The contrasts are computed in the same way for the sample, and for many new ones from the likeliest
scale mixture, each about its own median. Those give the standard errors, and show how large the
worst of all the contrasts gets by chance.
"""

from typing import NamedTuple

import numpy as np

from mixloom.kit import NORMAL_IQR, Array, blocks
from mixloom_plugins.unmix.checking.binned_sample import Cells, fitted_chances, in_cells
from mixloom_plugins.unmix.kernels.kinds import LEAST_LOG

LEVEL = 0.01
"""A sample with a p-value of at most this is not plausible."""

_NEW_SAMPLES = 1999  # so the least p-value is 0.0005, and one of 0.05 is right to about 0.005
_SEED = 0  # fixed, so that a sample always has the same p-value
_SAMPLES_AT_ONCE = 100  # their kernels stay in the processor's cache

# Widths are in robust standard deviations: the interquartile range over a normal's.
_NARROWEST = 0.35  # a narrower kernel is too noisy to add power
_WIDTH_RATIO = 2.0  # closer widths would say the same
_MOST_WIDTHS = 7  # if the data reach further than these, the widths are spread out
_WINDOW_PER_KERNEL = 3  # a window covers about as much as the points of a kernel estimate do
_KERNEL_POINTS = 4  # on each side of the centre
_POINT_SPACING = 1.5  # kernel widths

_DOUBT = 2.0  # standard errors by which the fitted law may overstate the room in a condition
_RARE = 0.99  # the quantile by which contrasts, and then checks, are put on one scale
_RARE_SCORE = 2.33  # that quantile of a standard normal
_LEAST_SPAN = 0.5  # standard errors from a check's median to that quantile, if it can hardly vary


class Evidence(NamedTuple):
    against: Array
    """For each check, its worst contrast in standard errors."""
    limits: Array
    """Some check is over its limit exactly when the p-value is at most LEVEL."""
    p_value: float


def evidence_in(centred: Array) -> Evidence:
    """From a sorted sample whose median is 0."""
    cells = in_cells(centred)
    generator = np.random.default_rng(_SEED)
    new = generator.multinomial(centred.size, fitted_chances(cells), _NEW_SAMPLES)
    counts, widths = np.vstack([cells.counts, new]), _widths(cells)
    parts = [
        _contrasts(Cells(cells.edges, counts[block]), widths)
        for block in blocks(len(counts), _SAMPLES_AT_ONCE)
    ]
    # A row for each check, and a column for each sample. The first column is the data.
    worst = np.array([_worst(np.hstack(check)) for check in zip(*parts, strict=True)])
    # A check that the fitted law meets with room to spare must not take a share of the level.
    typical = np.maximum(np.median(worst, axis=1), 0.0)
    rare = np.maximum(np.quantile(worst, _RARE, axis=1), _RARE_SCORE)
    span = np.maximum(rare - typical, _LEAST_SPAN)
    overall = ((worst.T - typical) / span).max(axis=1)
    p_value = float(np.mean(overall >= overall[0]))

    against = np.maximum(worst[:, 0], 0.0)
    critical = np.sort(overall)[-1 - int(LEVEL * overall.size)]
    limits = typical + critical * span
    is_within = (against - typical) / span <= critical  # rounding must not break a tie
    return Evidence(against, np.where(is_within, np.maximum(limits, against), limits), p_value)


def _worst(contrasts: Array) -> Array:
    """Each column's largest contrast in standard errors. The first column is the data.

    The fitted law may meet a condition with more room than the true one does, so the new samples
    are moved towards its edge. Rounding or a small size can make a contrast's mean positive, and
    the data then count from there.
    """
    data, new = np.hsplit(contrasts, [1])
    mean = new.mean(axis=1, keepdims=True)
    # A contrast that hangs on a few far values has rare jumps, which its sd would understate.
    rare = np.quantile(new, _RARE, axis=1, keepdims=True)
    errors = np.maximum(contrasts.std(axis=1, keepdims=True), (rare - mean) / _RARE_SCORE)
    excess = np.hstack([data - np.maximum(mean, 0.0), new - np.maximum(mean, -_DOUBT * errors)])
    return np.asarray(np.where(errors > 0, excess / errors, 0.0).max(axis=0))


def _standardised(cells: Cells) -> Array:
    """The cells' middles, in a row for each sample, about its median and in its own units."""
    spread = (cells.quantile(0.75) - cells.quantile(0.25)) / NORMAL_IQR
    return np.asarray((cells.middles - cells.quantile(0.5)[:, None]) / spread[:, None])


def _widths(cells: Cells) -> Array:
    """Of the kernels. The points of the widest reach about as far as the data do."""
    furthest = np.abs(_standardised(cells)[0, cells.counts > 0]).max()
    widest = max(furthest / _KERNEL_POINTS, _NARROWEST * _WIDTH_RATIO)
    count = 1 + round(np.log(widest / _NARROWEST) / np.log(_WIDTH_RATIO))
    return np.geomspace(_NARROWEST, widest, min(count, _MOST_WIDTHS))


def _contrasts(cells: Cells, widths: Array) -> list[Array]:
    """Against one peak, symmetry, kurtosis and convexity, each with a column for each sample."""
    x, counts = _standardised(cells), cells.counts
    skewness, shortfall = _shape(x, counts)
    rises, asymmetries, concavities = [], [skewness, -skewness], []
    for width in widths:
        window = _bell(x / width / _WINDOW_PER_KERNEL)
        window_skewness, window_shortfall = _shape(x, counts * window)
        asymmetries += [window_skewness, -window_skewness]
        concavities.append(window_shortfall)
        right, left = _root_densities(x / width, counts)
        both = np.hypot(right, left)
        rises += [*np.diff(right, axis=0), *np.diff(left, axis=0)]
        concavities += [*_above_chords(both)]
    return [np.array(each) for each in (rises, asymmetries, [shortfall], concavities)]


def _bell(z: Array) -> Array:
    return np.asarray(np.exp(np.maximum(-0.5 * z * z, LEAST_LOG)))


def _shape(x: Array, weights: Array) -> tuple[Array, Array]:
    """Each row's skewness, and how far its kurtosis is below 3, in forms that are bounded."""
    weights = weights / weights.sum(axis=1, keepdims=True)
    gaps = x - np.vecdot(weights, x)[:, None]
    squares = gaps * gaps
    weighted = weights * squares
    second = weighted.sum(axis=1)
    third, fourth = np.vecdot(weighted, gaps), np.vecdot(weighted, squares)
    skewness, shortfall = third / np.sqrt(second * fourth), 3 * second**2 / fourth - 1
    return np.nan_to_num(skewness), np.nan_to_num(shortfall)


def _root_densities(z: Array, counts: Array) -> tuple[Array, Array]:
    """Kernel estimates from the centre outwards. Their square roots have about even noise."""
    points = _POINT_SPACING * np.arange(-_KERNEL_POINTS, _KERNEL_POINTS + 1)
    roots = np.sqrt([np.vecdot(counts, _bell(z - point)) for point in points])
    return roots[_KERNEL_POINTS:], roots[_KERNEL_POINTS::-1]


def _above_chords(roots: Array) -> Array:
    """How far each inner point is above the normal curve through its two neighbours."""
    squares = np.arange(len(roots))[:, None] ** 2
    share = (squares[1:-1] - squares[:-2]) / (squares[2:] - squares[:-2])
    return np.asarray(roots[1:-1] - roots[:-2] ** (1 - share) * roots[2:] ** share)
