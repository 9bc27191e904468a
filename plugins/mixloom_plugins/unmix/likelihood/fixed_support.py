"""The likeliest weights on given scales, with a gap that is proven for those scales.

All the likelihoods are held in one matrix. A large sample is first fitted on subsets, which only
supply a start: the gap is computed from the final weights and all the values.
"""

import numpy as np

from mixloom.kit import Array, LimitError, ModelError, blocks
from mixloom_plugins.unmix.kernels.kinds import CELLS_AT_ONCE, LEAST_LOG, Kernel
from mixloom_plugins.unmix.likelihood.free_support import Optimum, warn_if_short
from mixloom_plugins.unmix.newton import best_weights

_MOST_CELLS = 5 * 10**8  # the matrix then takes 4 GB
_THINNED_TO = (2000, 50_000)  # most steps are taken on few values, and the next on some more
_LEAST_THINNING = 4  # a subset that is not this many times smaller would save little
_LARGEST_PARTS = 4  # a quarter as many of the largest values join it, since they set the tail
_THINNED_GAP = 0.2  # over the subset's size: a fraction of what one of its values can change


def on_a_grid(
    kernel: Kernel, scales: Array, start: Array | None, tol: float
) -> tuple[Optimum, Array]:
    """With each value's fitted log density. `start` holds weights."""
    likelihoods, tops = _matrix(kernel, scales)
    shares = np.full(len(kernel), 1 / len(kernel))
    start = _warm_start(likelihoods, np.abs(kernel.data[0])) if start is None else start
    weights, fitted = best_weights(likelihoods, shares, start, tol)
    gap = max(float((likelihoods @ (shares / fitted)).max() - 1), 0.0)
    warn_if_short(gap, tol)
    return Optimum(scales, weights, gap), np.log(fitted) + tops


def _matrix(kernel: Kernel, scales: Array) -> tuple[Array, Array]:
    """A row for each scale, in units of each value's largest likelihood; and the log of that."""
    if len(kernel) * scales.size > _MOST_CELLS:
        raise LimitError(
            f"values times scales may be at most {_MOST_CELLS:.0e}. Use fewer scales, or unmix."
        )
    likelihoods, tops = np.empty((scales.size, len(kernel))), np.empty(len(kernel))
    for rows in blocks(len(kernel), CELLS_AT_ONCE // scales.size):
        logs = kernel.take(rows).logs(scales[:, None])
        tops[rows] = logs.max(axis=0)
        logs -= tops[rows]
        likelihoods[:, rows] = np.exp(logs.clip(LEAST_LOG, 0, out=logs), out=logs)
    if not (possible := np.isfinite(tops)).all():
        raise ModelError(f"no scale of rgrid can give the value in row {possible.argmin() + 1}.")
    return likelihoods, tops


def _warm_start(likelihoods: Array, sizes: Array) -> Array:
    """Each subset has evenly spaced ranks of the sizes, and all of the largest."""
    weights, order = np.full(len(likelihoods), 1 / len(likelihoods)), np.argsort(sizes)
    for kept in _THINNED_TO:
        if sizes.size > _LEAST_THINNING * kept:
            bulk, largest = np.split(order, [sizes.size - kept // _LARGEST_PARTS])
            stride = sizes.size // kept
            spaced = bulk[stride // 2 :: stride]
            counts = np.append(np.full(spaced.size, stride), np.ones(largest.size))
            subset = likelihoods[:, np.append(spaced, largest)]
            weights, _ = best_weights(subset, counts / counts.sum(), weights, _THINNED_GAP / kept)
    return weights
