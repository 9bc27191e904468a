"""Where to look: points that cover a known law, and a search for the bulk of an unknown one.

The search evaluates a density at every scale around 0 and the ends of its range, and then closes in
on each peak that it sees. A peak so narrow that the density vanishes at all those points is missed.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.law import Law
from mixloom.errors import NotFoundError
from mixloom.numerics.arrays import HUGE, TINY, Array, Function
from mixloom.numerics.roots import local_maxima

_MOST_KINKS_APPROACHED = 20  # each adds about as many points as the bulk has
_MOST_PEAKS = 2000  # each becomes a break point of every later integral
_LOG_IRRELEVANT_PEAK = -1e4  # beside the highest; such a peak shows in no answer but a logarithm
_EVEN_STEPS = 4096  # across a bounded range
# Densest over the six decades in which most models are written.
_DISTANCES = np.concatenate(
    [
        np.geomspace(TINY, 1e-8, 300),
        np.geomspace(1e-8, 1e-2, 200),
        np.geomspace(1e-2, 1e4, 3000),
        np.geomspace(1e4, 1e10, 300),
        np.geomspace(1e10, HUGE, 300),
    ]
)
_OCTAVES = 2.0 ** np.arange(-20, 50, 0.5)  # distances from 1e-6 to 1e15, two to an octave
_ZOOM_SHARES = np.array([0.02, 0.25, 0.5, 0.75, 0.98])
"""The quartiles, and the ends of the next range."""
_ZOOM_POINTS = 64  # in each later round
_MOST_ZOOMS = 8  # each narrows the range up to thirtyfold
_RESOLVED = 4  # points between the quartiles; a rough spread needs no more
_SHARES_OF_A_PEAK = 2.0 ** -np.arange(2, 46)  # of its distance from 0, down to a few floats


def survey(law: Law, per_side: int) -> Array:
    """Sorted points that cover the support: dense in the bulk, geometric towards each end."""
    outline = law.outline
    from_centre, from_end = _survey_steps(per_side)
    parts = [outline.centre + outline.spread * from_centre, outline.marks]
    ends = outline.lower, *outline.kinks[:_MOST_KINKS_APPROACHED], outline.upper
    for end in filter(math.isfinite, ends):
        parts.append(end + (outline.centre - end) * from_end)
    points = np.unique(np.concatenate([*parts, outline.kinks]))
    return np.asarray(points[(points > outline.lower) & (points < outline.upper)])


@cache
def _survey_steps(count: int) -> tuple[Array, Array]:
    """Out to 1e15 spreads from the centre, and in to 1e-15 of the way from an end."""
    outwards = np.sinh(np.append(np.linspace(0, 3, count), np.linspace(3, 35, count // 2)))
    inwards = np.exp(-np.append(np.linspace(0, 8, count // 2), np.linspace(8, 34, count // 4)))
    return np.append(-outwards, outwards), np.append(-inwards, inwards)


def every_scale(lower: float, upper: float) -> Array:
    """Points at every scale around 0 and the ends, and evenly between the ends."""
    parts = [-_DISTANCES, np.zeros(1), _DISTANCES, lower + _DISTANCES, upper - _DISTANCES]
    if np.isfinite(upper - lower):
        parts.append(np.linspace(lower, upper, _EVEN_STEPS + 1))
    return np.concatenate(parts)


def outline_of_density(
    log_f: Function, limits: tuple[float, float], grid: Array, kinks: Array, name: Callable[[], str]
) -> Outline:
    """The bulk and the kinks of a density, from a search on the grid.

    Its peaks join the given `kinks`, the points where it is not smooth: they may be cusps or poles.
    """
    lower, upper = limits
    grid = np.unique(grid)
    grid = grid[(grid > lower) & (grid < upper)]
    logs = np.fmax(log_f(grid), -np.inf)
    if not np.isfinite(logs).any() and (grid := _fine_grid(lower, upper)).size:
        logs = np.fmax(log_f(grid), -np.inf)
    if not np.isfinite(logs).any():
        raise NotFoundError(
            f"{name()} is zero or undefined everywhere that was searched. If it has a narrow peak, "
            "give its logarithm or a tighter range."
        )
    peaks, heights = local_maxima(log_f, grid, logs, _MOST_PEAKS)
    # A narrow peak falls between the scanned points, so look at every scale around each.
    near = np.abs(peaks[:, None]) * _SHARES_OF_A_PEAK
    extra = np.concatenate([peaks, *(peaks[:, None] + near), *(peaks[:, None] - near)])
    extra = np.setdiff1d(extra[(extra > lower) & (extra < upper)], grid)
    order = np.argsort(np.append(grid, extra))
    grid, logs = np.append(grid, extra)[order], np.append(logs, log_f(extra))[order]

    kinks = np.append(kinks, peaks[heights > heights.max(initial=0) + _LOG_IRRELEVANT_PEAK])
    kinks = np.unique(kinks[(kinks > lower) & (kinks < upper)])
    return Outline(lower, upper, *bulk_on_grid(grid, logs), kinks)


def bulk_by_zooming(
    log_f: Function, origin: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """The median and interquartile range of many densities with one peak: a row for each.

    It looks at every scale around `origin`, and then again and again between the points that held
    most of the mass.
    """
    x = np.clip(origin + np.append(-_OCTAVES[::-1], _OCTAVES), lower, upper)
    rows = np.arange(len(x))[:, None]
    for _ in range(_MOST_ZOOMS):
        logs = log_f(x) + np.log(np.gradient(x, axis=1))
        logs[~np.isfinite(logs)] = -np.inf
        shares = np.cumsum(np.exp(logs - logs.max(axis=1, keepdims=True)), axis=1)
        places = (shares[:, None] < shares[:, -1:, None] * _ZOOM_SHARES[:, None]).sum(axis=2)
        quartiles, outermost = places[:, 1:-1], places[:, [0, -1]]
        first, centre, third = x[rows, quartiles].T
        if (quartiles[:, -1] - quartiles[:, 0] >= _RESOLVED).all():
            break
        ends = x[rows, (outermost + np.array([-1, 1])).clip(0, x.shape[1] - 1)]
        x = np.linspace(ends[:, 0], ends[:, 1], _ZOOM_POINTS, axis=1)
    return centre, third - first


def _fine_grid(lower: float, upper: float) -> Array:
    """Points in relative steps of 1e-4, which find a normal peak a million widths from 0."""
    distances = np.exp(np.arange(np.log(1e-3), np.log(1e12), 1e-4))
    grid = np.append(-distances[::-1], distances)
    return np.asarray(grid[(grid > lower) & (grid < upper)])


def bulk_on_grid(grid: Array, logs: Array) -> tuple[float, float]:
    """The median and the interquartile range of a density that is known on a sorted grid."""
    widths = np.gradient(grid) if grid.size > 1 else np.ones(1)
    log_masses = np.where(np.isfinite(logs), logs, -np.inf) + np.log(widths)
    shares = np.cumsum(np.exp(log_masses - log_masses.max()))
    first, centre, third = grid[np.searchsorted(shares, shares[-1] * np.array([1, 2, 3]) / 4)]
    return float(centre), float(third - first) or float(widths[log_masses.argmax()])
