"""The weights that maximise a mixture's likelihood, by sequential quadratic programming.

At weights w with fitted values f = w @ L, let d_j be the mean of L_j / f. By Jensen's inequality no
weights have a mean log-likelihood higher by more than max(d) - 1, the KKT gap.
"""

import numpy as np
import scipy

from mixloom.kit import Array, blocks

_THINNED_TO = (2000, 50_000)  # most steps are taken on few values, and the next on some more
_BLOCK = 4096


def maximise(
    likelihoods: Array, sizes: Array, start: Array | None, tol: float
) -> tuple[Array, Array, float]:
    """Weights, fitted values and the gap, from a row of likelihoods for each component."""
    count, n = likelihoods.shape
    weights = np.full(count, 1 / count) if start is None else _all_positive(start)
    if start is None and (stages := [kept for kept in _THINNED_TO if n > 4 * kept]):
        order = np.argsort(sizes)
        for kept in stages:
            chosen, shares = _thinned(order, kept)
            weights = _climb(likelihoods[:, chosen], shares, weights, 0.2 / kept)[0]
    return _climb(likelihoods, np.full(n, 1 / n), weights, tol)


def _all_positive(weights: Array) -> Array:
    return 0.999 * weights + 0.001 / weights.size


def _thinned(order: Array, kept: int) -> tuple[Array, Array]:
    """Evenly spaced ranks and all the largest values, with the share that each stands for."""
    stride, bulk, largest = order.size // kept, order[: -kept // 4], order[-kept // 4 :]
    spaced = bulk[stride // 2 :: stride]
    shares = np.append(np.full(spaced.size, stride), np.ones(largest.size))
    return np.append(spaced, largest), shares / shares.sum()


def _climb(
    likelihoods: Array, shares: Array, weights: Array, tol: float
) -> tuple[Array, Array, float]:
    fitted = weights @ likelihoods
    if fitted.min() < 1e-3 * shares.min():  # a value that the start all but rules out
        weights = _all_positive(weights)
        fitted = weights @ likelihoods
    for remaining in reversed(range(300)):
        slopes = likelihoods @ (shares / fitted)
        if (gap := float(slopes.max() - 1)) <= tol or not remaining:
            break
        active = np.flatnonzero((weights > 0) | (slopes > 1 + gap / 100))
        hessian = _hessian(likelihoods, active, np.sqrt(shares) / fitted)
        step = np.zeros(weights.size)
        step[active] = _newton_step(hessian, slopes[active], weights[active])
        length = _step_length(step, step @ likelihoods / fitted, slopes, shares)
        weights = np.maximum(weights + length * step, 0.0)
        if length <= 1e-12:  # an EM step always gains
            weights *= slopes
        weights /= weights.sum()
        fitted = weights @ likelihoods
    return weights, fitted, max(gap, 0.0)


def _hessian(likelihoods: Array, active: Array, factors: Array) -> Array:
    """In blocks that stay in the processor's cache."""
    total = np.zeros((active.size, active.size))
    for block in blocks(factors.size, _BLOCK):
        scaled = likelihoods[active, block]
        scaled *= factors[block]
        total += scaled @ scaled.T
    return total


def _step_length(step: Array, change: Array, slopes: Array, shares: Array) -> float:
    """Armijo's rule. `change` is the relative one that a whole step makes in each fitted value."""
    # No fitted value may fall by much at once: the quadratic model would be far off.
    length = min(1.0, 0.9 / max(-float(change.min()), 1e-300))
    while length > 1e-12:
        gain = shares @ np.log1p(length * change) - length * step.sum()
        if not gain < length * (step @ (slopes - 1)) / 100 - 1e-17:
            break
        length /= 2
    return length


def _newton_step(hessian: Array, slopes: Array, weights: Array) -> Array:
    """Minimise the quadratic model of sum(w) - mean(log f) over w >= 0; its optimum sums to 1."""
    sizes = np.sqrt(np.maximum(np.diag(hessian), 1e-12))
    # Neighbouring scales are nearly collinear; a faint ridge about the current point copes with it.
    root = np.linalg.cholesky(hessian / np.outer(sizes, sizes) + 1e-11 * np.eye(sizes.size)).T
    pull = scipy.linalg.solve_triangular(root, (slopes - 1) / sizes, trans="T")
    try:
        best, _ = scipy.optimize.nnls(
            root, root @ (sizes * weights) + pull, maxiter=100 * sizes.size
        )
    except RuntimeError:
        return np.asarray(weights * (slopes - 1))
    return np.asarray(best / sizes - weights)
