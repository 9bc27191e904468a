"""Gaussian kernel estimates from a binned sample."""

from collections.abc import Callable

import numpy as np

from mixloom.kit import Array, blocks, log_sum


def normal_density(x: Array, sd: Array) -> Array:
    return np.asarray(np.exp(-0.5 * (x / sd) ** 2) / (sd * np.sqrt(2 * np.pi)))


def robust_bandwidth(ordered: Array) -> float:
    """Silverman's rule, with the quartiles standing in for a standard deviation that is larger."""
    first, third = ordered[[ordered.size // 4, 3 * ordered.size // 4]]
    size = np.abs(ordered).max()
    sd = size * float(np.std(ordered / size))
    return float(0.9 * (min(sd, (third - first) / 1.34) or sd) * ordered.size**-0.2)


def binned(ordered: Array, x: Array, bandwidths: Array) -> tuple[Array, Array]:
    """A sorted sample as bin means and shares. Bins are narrow wherever a kernel at x reaches."""
    width = 2.0 ** np.floor(np.log2(bandwidths / 32))[:, None]
    edges = np.unique((np.round(x[:, None] / width) + np.arange(-520, 521)) * width)
    return _means_and_shares(ordered, edges)


def _means_and_shares(ordered: Array, edges: Array) -> tuple[Array, Array]:
    starts = np.unique(np.append(0, np.searchsorted(ordered, edges)))
    starts = starts[starts < ordered.size]
    counts = np.diff(starts, append=ordered.size)
    return np.add.reduceat(ordered, starts) / counts, counts / ordered.size


def kernel_estimate(ordered: Array, x: Array, bandwidths: Array) -> Array:
    means, shares = binned(ordered, x, bandwidths)
    estimate = np.empty(x.size)
    for block in blocks(x.size, 2**20 // means.size):
        estimate[block] = normal_density(x[block, None] - means, bandwidths[block, None]) @ shares
    return estimate


def binned_likelihood(sizes: Array, scales: Array) -> Callable[[Array], float]:
    """The log-likelihood of weights on the scales, from sorted distances to the centre."""
    edges = np.geomspace(scales.min() / 30, max(sizes[-1], scales.min()), 2000)
    means, shares = _means_and_shares(sizes, edges)
    logs = -0.5 * np.minimum(means[:, None] / scales, 1e150) ** 2 - np.log(scales)

    def log_likelihood(weights: Array) -> float:
        used = weights > 0
        return float(sizes.size * shares @ log_sum(logs[:, used] + np.log(weights[used])))

    return log_likelihood
