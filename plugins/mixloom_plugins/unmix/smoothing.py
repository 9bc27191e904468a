"""Gaussian kernel estimates, and a likelihood, from a binned sample.

Each bin's values are replaced by their mean, so after sorting the cost hardly depends on the
sample's size. The first-order error then cancels within each bin, and what is left is of the order
of (bin width / bandwidth) ** 2. It is kept small by narrow bins, and is not estimated.
"""

from collections.abc import Callable

import numpy as np

from mixloom.kit import Array, blocks, log_sum

_BINS_PER_BANDWIDTH = 32  # or up to twice as many: an error below 1e-3 of a kernel's peak
_BINS_EACH_SIDE = 520  # over 8 bandwidths, beyond which a kernel is below 1e-14 of its peak
_BLOCK_CELLS = 2**20  # kernel values held at once, to limit memory

_LIKELIHOOD_BINS = 2000  # geometric, and so a few percent wide even over 20 decades
_FIRST_BIN_PARTS = 30  # it ends at the least scale over this, up to which all densities are flat
_LARGEST_Z = 1e150  # its square is still a float


def normal_density(x: Array, sd: Array) -> Array:
    return np.asarray(np.exp(-0.5 * (x / sd) ** 2) / (sd * np.sqrt(2 * np.pi)))


def robust_bandwidth(ordered: Array) -> float:
    """Silverman's rule, with the quartiles standing in for a standard deviation that is larger."""
    first, third = ordered[[ordered.size // 4, 3 * ordered.size // 4]]
    largest = np.abs(ordered).max()
    sd = largest * float(np.std(ordered / largest))  # scaled, so that the squares cannot overflow
    spread = min(sd, (third - first) / 1.34) or sd  # ties can make the quartiles equal
    return float(0.9 * spread * ordered.size**-0.2)


def _binned(ordered: Array, x: Array, bandwidths: Array) -> tuple[Array, Array]:
    """A sorted sample as bin means and shares. Bins are narrow wherever a kernel at x reaches."""
    # With widths that are powers of 2, neighbouring points share most of their edges.
    width = 2.0 ** np.floor(np.log2(bandwidths / _BINS_PER_BANDWIDTH))[:, None]
    offsets = np.arange(-_BINS_EACH_SIDE, _BINS_EACH_SIDE + 1)
    edges = np.unique((np.round(x[:, None] / width) + offsets) * width)
    return _means_and_shares(ordered, edges)


def _means_and_shares(ordered: Array, edges: Array) -> tuple[Array, Array]:
    starts = np.unique(np.append(0, np.searchsorted(ordered, edges)))
    starts = starts[starts < ordered.size]
    counts = np.diff(starts, append=ordered.size)
    return np.add.reduceat(ordered, starts) / counts, counts / ordered.size


def kernel_estimate(ordered: Array, x: Array, bandwidths: Array) -> Array:
    means, shares = _binned(ordered, x, bandwidths)
    estimate = np.empty(x.size)
    for block in blocks(x.size, _BLOCK_CELLS // means.size):
        estimate[block] = normal_density(x[block, None] - means, bandwidths[block, None]) @ shares
    return estimate


def binned_likelihood(sizes: Array, scales: Array) -> Callable[[Array], float]:
    """The log-likelihood of weights on the scales, from sorted distances to the centre."""
    least = scales.min()
    edges = np.geomspace(least / _FIRST_BIN_PARTS, max(sizes[-1], least), _LIKELIHOOD_BINS)
    means, shares = _means_and_shares(sizes, edges)
    logs = -0.5 * np.minimum(means[:, None] / scales, _LARGEST_Z) ** 2 - np.log(scales)

    def log_likelihood(weights: Array) -> float:
        used = weights > 0
        return float(sizes.size * shares @ log_sum(logs[:, used] + np.log(weights[used])))

    return log_likelihood
