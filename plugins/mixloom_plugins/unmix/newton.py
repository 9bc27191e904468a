"""The weights that maximise a mixture's likelihood, by sequential quadratic programming.

At weights w with fitted values f = w @ L, let d_j be the mean of L_j / f. By Jensen's inequality no
weights have a mean log-likelihood higher by more than max(d) - 1, the KKT gap.
"""

import numpy as np
import scipy

from mixloom.kit import Array

_THINNED_TO = 2000


def maximise(
    likelihoods: Array, sizes: Array, start: Array | None, tol: float
) -> tuple[Array, Array, float]:
    """Weights, fitted values and the gap, from a row of likelihoods for each component."""
    count, n = likelihoods.shape
    even = np.full(count, 1 / count)
    if start is not None:
        weights = 0.999 * start + 0.001 * even
    elif n > 4 * _THINNED_TO:
        # Most of the steps are taken on a few values: evenly spaced ranks, and all the largest.
        order, stride = np.argsort(sizes), n // _THINNED_TO
        bulk = order[: n - _THINNED_TO // 4]
        chosen = np.append(bulk[stride // 2 :: stride], order[bulk.size :])
        shares = np.where(np.arange(chosen.size) < chosen.size - _THINNED_TO // 4, stride, 1.0)
        weights = _climb(likelihoods[:, chosen], shares / shares.sum(), even, 1e-4)[0]
        weights = (
            weights if (weights @ likelihoods).min() > 1e-3 / n else 0.999 * weights + 0.001 * even
        )
    else:
        weights = even
    return _climb(likelihoods, np.full(n, 1 / n), weights, tol)


def _climb(
    likelihoods: Array, shares: Array, weights: Array, tol: float
) -> tuple[Array, Array, float]:
    fitted = weights @ likelihoods
    for remaining in reversed(range(300)):
        slopes = likelihoods @ (shares / fitted)
        if (gap := float(slopes.max() - 1)) <= tol or not remaining:
            break
        active = np.flatnonzero((weights > 0) | (slopes > 1 + gap / 100))
        rows = likelihoods[active]
        step = _newton_step(rows * (np.sqrt(shares) / fitted), slopes[active], weights[active])
        change = step @ rows / fitted
        # No fitted value may fall by much at once: the quadratic model would be far off.
        length = min(1.0, 0.9 / max(-change.min(), 1e-300))
        gain = step @ (slopes[active] - 1)
        while (
            length > 1e-12
            and shares @ np.log1p(length * change) - length * step.sum()
            < length * gain / 100 - 1e-17
        ):
            length /= 2
        weights = weights.copy()
        weights[active] = np.maximum(weights[active] + length * step, 0.0)
        if length <= 1e-12:  # an EM step always gains
            weights *= slopes
        weights /= weights.sum()
        fitted = weights[active] @ rows
    return weights, fitted, max(gap, 0.0)


def _newton_step(scaled: Array, slopes: Array, weights: Array) -> Array:
    """Minimise the quadratic model of sum(w) - mean(log f) over w >= 0; its optimum sums to 1."""
    hessian = scaled @ scaled.T
    sizes = np.sqrt(np.maximum(np.diag(hessian), 1e-12))
    # Neighbouring scales are nearly collinear; a faint ridge about the current point copes with it.
    root = np.linalg.cholesky(hessian / np.outer(sizes, sizes) + 1e-11 * np.eye(sizes.size)).T
    target = root @ (sizes * weights) + scipy.linalg.solve_triangular(
        root, (slopes - 1) / sizes, trans="T"
    )
    try:
        return np.asarray(
            scipy.optimize.nnls(root, target, maxiter=100 * sizes.size)[0] / sizes - weights
        )
    except RuntimeError:
        return np.asarray(weights * (slopes - 1))
