"""The summary table of a meta-analysis.

The quantiles and modes of all the normal mixtures are found together, by bracketed root finding.
Its tolerances are far below the mixtures' own error. The searches for a
mode and for a shortest interval are local, and could settle on the wrong peak of several.
"""

import numpy as np
import scipy

from mixloom import Distribution, Table
from mixloom.kit import Array, first_crossing, survey, zoom_maximum
from mixloom_plugins.meta_analysis.moments import Moments

_LEVEL = 0.95  # of every interval
_OUTSIDE = 0.05  # these two are written out, since 1 - 0.95 is not 0.05 in floating point
_CENTRAL_ENDS = (0.025, 0.975)

_QUANTILE_TOLERANCE = 1e-13  # in normal scores: just above their rounding error
_QUANTILE_MARGIN_PARTS = 8  # a bracket is widened by the least sd over this, so it is never empty
_LEAST_TAIL = 1e-6  # on each side of a shortest interval, so that its ends are finite
_RATIO_TOLERANCE = 1e-10  # on its ends' log densities; looser than the quantiles that it rests on

_NEWTON_STEPS, _SETTLED = 8, 1e-7  # after so short a step, the error is about its square

_MODE_CANDIDATES = 40  # component means tried; all would cost the square of their number
_MODE_MARGIN_PARTS = 1e3  # as for quantiles, since all the means may coincide
_SLOPE_TOLERANCE = 1e-15  # rounding error, for a slope in units of the least sd

_ATOM_TAIL = 1e-12  # the heaviest atom is not in so light a tail
_TAU_POINTS = 64  # on each side of the centre; they need only bracket the peak
_FLAT = 1e-13  # a peak at tau = 0 is flat, so log densities this close count as tied


def summarise(
    names: list[str],
    tau: Distribution,
    means: Array,
    sds: Array,
    weights: Array,
    moments: Moments,
    tau_mean_and_sd: tuple[float, float],
    *,
    shortest: bool,
) -> Table:
    """A row for tau, and one for the normal mixture in each row of `means` and `sds`."""
    count = len(means)
    levels = np.repeat([0.5, *_CENTRAL_ENDS], count)
    quantiles = mixture_quantiles(np.tile(means, (3, 1)), np.tile(sds, (3, 1)), weights, levels)
    median, lower, upper = np.split(quantiles, 3)
    if shortest:
        lower, upper = _shortest_ends(means, sds, weights, np.array([lower, upper]))
        tau_median, (tau_lower, tau_upper) = tau.median(), tau.shortest_interval(_LEVEL)
    else:
        tau_median, tau_lower, tau_upper = tau.ppf([0.5, *_CENTRAL_ENDS])
    tau_mean, tau_sd = tau_mean_and_sd
    return Table(
        {
            "parameter": ["tau", *names],
            "mode": np.append(_mode_of(tau), _modes(means, sds, weights)),
            "median": np.append(tau_median, median),
            "mean": np.append(tau_mean, moments.mean),
            "sd": np.append(tau_sd, np.sqrt(moments.variance)),
            "lower": np.append(tau_lower, lower),
            "upper": np.append(tau_upper, upper),
        }
    )


def summarise_laws(names: list[str], laws: list[Distribution], *, shortest: bool) -> Table:
    """The same table, one law at a time."""
    rows = []
    for law in laws:
        median, *ends = law.ppf([0.5, *_CENTRAL_ENDS])
        lower, upper = law.shortest_interval(_LEVEL) if shortest else ends
        rows.append([_mode_of(law), median, law.mean(), law.std(), lower, upper])
    columns = zip(("mode", "median", "mean", "sd", "lower", "upper"), np.array(rows).T, strict=True)
    return Table({"parameter": names} | dict(columns))


def mixture_quantiles(means: Array, sds: Array, weights: Array, levels: Array) -> Array:
    """One for each row. They are sought in normal scores, in which a cdf is nearly straight."""
    z = scipy.special.ndtri(levels)

    def excess(rows: Array, x: Array) -> Array:
        cdf = scipy.special.ndtr((x[:, None] - means[rows]) / sds[rows]) @ weights
        return np.asarray(scipy.special.ndtri(np.minimum(cdf, 1.0)) - z[rows])

    # A mixture's quantile lies between the least and the greatest of its components'.
    of_components = means + sds * z[:, None]
    margin = sds.min(axis=1) / _QUANTILE_MARGIN_PARTS
    lower, upper = of_components.min(axis=1) - margin, of_components.max(axis=1) + margin
    return first_crossing(excess, lower, upper, ftol=_QUANTILE_TOLERANCE)


def _shortest_ends(means: Array, sds: Array, weights: Array, ends: Array) -> Array:
    """By Newton's method from the central `ends`, or by bracketing where that does not settle."""
    width = ends[1] - ends[0]
    for _ in range(_NEWTON_STEPS):
        z = (ends[..., None] - means) / sds
        terms = np.exp(-z * z / 2) * (weights / np.sqrt(2 * np.pi) * width[:, None] / sds)
        heights = terms.sum(axis=-1)  # these and the steps are in widths
        slopes = -(terms * z * (width[:, None] / sds)).sum(axis=-1) / heights
        excess = np.diff(scipy.special.ndtr(z) @ weights, axis=0)[0] - _LEVEL
        tilt = np.log(heights[1] / heights[0])
        determinant = heights[1] * slopes[0] - heights[0] * slopes[1]
        steps = (excess * slopes - tilt * heights)[::-1] / determinant
        ends = ends - steps * width
        settled = (np.abs(steps) < _SETTLED).all(axis=0) & (slopes[0] > 0) & (slopes[1] < 0)
        if settled.all():
            return np.asarray(ends)
    means, sds = means[~settled], sds[~settled]
    below = _shortest_share(means, sds, weights)
    ends[:, ~settled] = [mixture_quantiles(means, sds, weights, p) for p in (below, below + _LEVEL)]
    return ends


def _shortest_share(means: Array, sds: Array, weights: Array) -> Array:
    """The probability below each shortest 95% interval, at whose ends the densities are equal."""

    def height_at_quantile(rows: Array, levels: Array) -> Array:
        x = mixture_quantiles(means[rows], sds[rows], weights, levels)
        z = (x[:, None] - means[rows]) / sds[rows]
        return np.asarray((np.exp(-0.5 * z**2) / sds[rows]) @ weights)

    def log_ratio(rows: Array, share: Array) -> Array:
        lower, upper = height_at_quantile(rows, share), height_at_quantile(rows, share + _LEVEL)
        return np.asarray(np.log(lower / upper))

    least = np.full(len(means), _LEAST_TAIL)
    return first_crossing(log_ratio, least, _OUTSIDE - least, ftol=_RATIO_TOLERANCE)


def _modes(means: Array, sds: Array, weights: Array) -> Array:
    """Start from the component mean of highest density, and find where the slope turns."""
    narrowest = sds.min(axis=1)
    sharpness = narrowest[:, None] / sds  # 1 / sd, free of the data's units

    def scores(rows: Array, x: Array) -> Array:
        return np.asarray((x[:, None] - means[rows]) / sds[rows])

    def heights(rows: Array, z: Array) -> Array:
        return np.asarray(np.exp(-z * z / 2) * weights * sharpness[rows])

    def minus_slope(rows: Array, x: Array) -> Array:
        z = scores(rows, x)
        return np.asarray((heights(rows, z) * z * sharpness[rows]).sum(axis=1))

    rows = np.arange(len(means))
    ranks = np.unique(np.linspace(0, weights.size - 1, _MODE_CANDIDATES).astype(int))
    candidates = np.sort(means, axis=1)[:, ranks]
    densities = [heights(rows, scores(rows, x)).sum(axis=1) for x in candidates.T]
    best = np.argmax(densities, axis=0)

    previous = np.column_stack([candidates[:, 0] - narrowest, candidates[:, :-1]])
    following = np.column_stack([candidates[:, 1:], candidates[:, -1] + narrowest])
    margin = narrowest / _MODE_MARGIN_PARTS
    lower, upper = previous[rows, best] - margin, following[rows, best] + margin
    return first_crossing(minus_slope, lower, upper, ftol=_SLOPE_TOLERANCE)


def _mode_of(law: Distribution) -> float:
    """The heaviest atom if there are any, or else the peak of the density."""
    if law.has_atoms:
        atoms = law.list_atoms(_ATOM_TAIL)
        return float(atoms[law.pmf(atoms).argmax()])
    grid = np.append(law.support()[0], survey(law, _TAU_POINTS))
    logs = law.answer("pdf", grid).value
    highest = logs >= np.nanmax(logs) - _FLAT
    best = int(highest.argmax())  # the first of them
    if best == 0:
        return float(grid[0])
    lower, upper = grid[best - 1], grid[min(best + 1, grid.size - 1)]
    places, _ = zoom_maximum(
        lambda _, x: law.answer("pdf", x).value, np.array([lower]), np.array([upper])
    )
    return float(places[0])
