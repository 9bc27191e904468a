"""The summary table of a meta-analysis."""

import numpy as np
import scipy

from mixloom import Distribution, Table
from mixloom.kit import Array, first_crossing, survey, zoom_maximum
from mixloom_plugins.meta_analysis.moments import Moments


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
    below = _shortest_share(means, sds, weights) if shortest else np.full(len(means), 0.025)
    levels = np.concatenate([np.full(below.size, 0.5), below, below + 0.95])
    thrice = np.tile(means, (3, 1)), np.tile(sds, (3, 1))
    median, lower, upper = np.split(_quantiles(*thrice, weights, levels), 3)
    tau_median, *tau_ends = tau.ppf([0.5, 0.025, 0.975])
    tau_lower, tau_upper = tau.shortest_interval(0.95) if shortest else tau_ends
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


def _quantiles(means: Array, sds: Array, weights: Array, levels: Array) -> Array:
    z = scipy.special.ndtri(levels)

    def excess(rows: Array, x: Array) -> Array:
        cdf = scipy.special.ndtr((x[:, None] - means[rows]) / sds[rows]) @ weights
        return np.asarray(scipy.special.ndtri(np.minimum(cdf, 1.0)) - z[rows])

    own, margin = means + sds * z[:, None], sds.min(axis=1) / 8
    return first_crossing(excess, own.min(axis=1) - margin, own.max(axis=1) + margin, ftol=1e-13)


def _shortest_share(means: Array, sds: Array, weights: Array) -> Array:
    """The probability below each shortest 95% interval, at whose ends the densities are equal."""

    def log_ratio(rows: Array, share: Array) -> Array:
        ends = (_quantiles(means[rows], sds[rows], weights, p) for p in (share, share + 0.95))
        lower, upper = (
            np.exp(-0.5 * ((x[:, None] - means[rows]) / sds[rows]) ** 2) / sds[rows] @ weights
            for x in ends
        )
        return np.asarray(np.log(lower / upper))

    least = np.full(len(means), 1e-6)
    return first_crossing(log_ratio, least, 0.05 - least, ftol=1e-10)


def _modes(means: Array, sds: Array, weights: Array) -> Array:
    """Start from the component mean of highest density, and find where the slope turns."""

    def terms(rows: Array, x: Array) -> tuple[Array, Array]:
        z = (x[:, None] - means[rows]) / sds[rows]
        return np.exp(-z * z / 2) * weights * (narrowest[rows, None] / sds[rows]), z

    def descent(rows: Array, x: Array) -> Array:
        heights, z = terms(rows, x)
        return np.asarray((heights * z * (narrowest[rows, None] / sds[rows])).sum(axis=1))

    rows, narrowest = np.arange(len(means)), sds.min(axis=1)
    ranks = np.unique(np.linspace(0, weights.size - 1, 40).astype(int))
    candidates = np.sort(means, axis=1)[:, ranks]
    best = np.argmax([terms(rows, x)[0].sum(axis=1) for x in candidates.T], axis=0)
    first, last = candidates[:, 0] - narrowest, candidates[:, -1] + narrowest
    padded = np.column_stack([first, candidates, last])
    lower, upper = padded[rows, best] - narrowest / 1e3, padded[rows, best + 2] + narrowest / 1e3
    return first_crossing(descent, lower, upper, ftol=1e-15)


def _mode_of(tau: Distribution) -> float:
    if tau.has_atoms:
        atoms = tau.list_atoms(1e-12)
        return float(atoms[tau.pmf(atoms).argmax()])
    grid = np.append(tau.support()[0], survey(tau, 64))
    logs = tau.logpdf(grid)
    best = int(np.argmax(logs >= logs.max() - 1e-13))  # a peak at 0 is flat to rounding
    if best == 0:
        return float(grid[0])
    ends = grid[[best - 1]], grid[[min(best + 1, grid.size - 1)]]
    return float(zoom_maximum(lambda _, x: tau.logpdf(x), *ends)[0][0])
