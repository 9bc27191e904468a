"""The moments and the summary table of a meta-analysis."""

import numpy as np
import scipy

from mixloom import Distribution, Table
from mixloom.kit import Array, blocks, first_crossing, rule_for, survey, zoom_maximum
from mixloom_plugins.meta_analysis.model import Studies


def moment_limits(studies: Studies, tau: Distribution) -> Array:
    """For each conditional, the order from which moments are infinite."""
    spreading = np.where(studies.spreading, _tail_index(tau), np.inf)
    return np.append(spreading, np.full(studies.y.size, np.inf))


def _tail_index(tau: Distribution) -> float:
    if tau.support()[1] < np.inf or not tau._has_density:
        return np.inf
    near, far = tau.logpdf(tau._shape.centre + tau._shape.spread * np.array([1e30, 1e40]))
    return float((near - far) / np.log(1e10) - 1 - 1e-6) if far > -np.inf else np.inf


def exact_moments(studies: Studies, tau: Distribution, limits: Array) -> tuple[Array, Array]:
    """Posterior means and variances, by quadrature over tau.

    The DIRECT grid leaves out tau's far tail, which is where much of a variance can come from.
    """
    nodes, weights = rule_for(tau, growth=2 if limits.min() > 2 else 0)
    typical, width = (each[0] for each in studies.conditionals(np.array([tau._shape.centre])))
    first, second = np.zeros((2, limits.size))
    for block in blocks(nodes.size, 2**15 // limits.size):
        mean, sd = studies.conditionals(nodes[block])
        shift = (mean - typical) / width
        first += weights[block] @ shift
        second += weights[block] @ (shift**2 + (sd / width) ** 2)
    mean = np.where(limits > 1, studies.origin + typical + width * first, np.nan)
    variance = np.where(limits > 2, width**2 * (second - first**2), np.inf)
    return mean, np.where(limits > 1, variance, np.nan)


def summarise(
    names: list[str],
    tau: Distribution,
    means: Array,
    sds: Array,
    weights: Array,
    moments: tuple[Array, Array],
    *,
    shortest: bool,
) -> Table:
    """A row for tau, and one for the normal mixture in each row of `means` and `sds`."""
    below = _shortest_share(means, sds, weights) if shortest else np.full(len(means), 0.025)
    median, lower, upper = (
        _quantiles(means, sds, weights, p) for p in (0 * below + 0.5, below, below + 0.95)
    )
    tau_median, *tau_ends = tau.ppf([0.5, 0.025, 0.975])
    tau_lower, tau_upper = tau.shortest_interval(0.95) if shortest else tau_ends
    tau_mean, tau_sd = _mean_and_sd(tau)
    return Table(
        {
            "parameter": ["tau", *names],
            "mode": np.append(_mode_of(tau), _modes(means, sds, weights)),
            "median": np.append(tau_median, median),
            "mean": np.append(tau_mean, moments[0]),
            "sd": np.append(tau_sd, np.sqrt(moments[1])),
            "lower": np.append(tau_lower, lower),
            "upper": np.append(tau_upper, upper),
        }
    )


def _mean_and_sd(tau: Distribution) -> tuple[float, float]:
    if tau._has_atoms or _tail_index(tau) < 4:  # a moment may rest on the far tail
        return float(tau.mean()), float(tau.std())
    nodes, weights = rule_for(tau, growth=2)
    mean = weights @ nodes
    unit = tau._shape.spread or 1.0
    return float(mean), float(unit * np.sqrt(weights @ ((nodes - mean) / unit) ** 2))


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

    return first_crossing(
        log_ratio, np.full(len(means), 1e-6), np.full(len(means), 0.05 - 1e-6), ftol=1e-10
    )


def _modes(means: Array, sds: Array, weights: Array) -> Array:
    """Start from the component mean of highest density, and find where the slope turns."""

    def terms(rows: Array, x: Array) -> tuple[Array, Array]:
        z = (x[:, None] - means[rows]) / sds[rows]
        return np.exp(-z * z / 2) * weights * (narrowest[rows, None] / sds[rows]), z

    def descent(rows: Array, x: Array) -> Array:
        heights, z = terms(rows, x)
        return np.asarray((heights * z * (narrowest[rows, None] / sds[rows])).sum(axis=1))

    rows, narrowest = np.arange(len(means)), sds.min(axis=1)
    candidates = np.sort(means, axis=1)[
        :, np.unique(np.linspace(0, weights.size - 1, 40).astype(int))
    ]
    best = np.argmax([terms(rows, x)[0].sum(axis=1) for x in candidates.T], axis=0)
    padded = np.column_stack(
        [candidates[:, 0] - narrowest, candidates, candidates[:, -1] + narrowest]
    )
    lower, upper = padded[rows, best] - narrowest / 1e3, padded[rows, best + 2] + narrowest / 1e3
    return first_crossing(descent, lower, upper, ftol=1e-15)


def _mode_of(tau: Distribution) -> float:
    if tau._has_atoms:
        atoms = tau._atoms(1e-12)
        return float(atoms[tau.pmf(atoms).argmax()])
    grid = np.append(tau.support()[0], survey(tau, 64))
    logs = tau.logpdf(grid)
    best = int(np.argmax(logs >= logs.max() - 1e-13))  # a peak at 0 is flat to rounding
    if best == 0:
        return float(grid[0])
    ends = grid[[best - 1]], grid[[min(best + 1, grid.size - 1)]]
    return float(zoom_maximum(lambda _, x: tau.logpdf(x), *ends)[0][0])
