"""The weights that maximise a mixture's likelihood, by sequential quadratic programming.

At weights w with fitted values f = w @ L, let d_j be the mean of L_j / f. By Jensen's inequality no
weights have a mean log-likelihood higher by more than max(d) - 1, the KKT gap. That holds
however w was found.

Each step minimises a quadratic model by non-negative least squares, and is shortened by Armijo's
rule.
"""

import numpy as np
import scipy

from mixloom.kit import Array, blocks

_UNIFORM_SHARE = 0.001  # mixed into a start, so that every value has some likelihood
_RULED_OUT = 1e-3  # of a value's share; at the optimum, no fitted value is below its share

_MOST_ROUNDS = 300  # a safeguard; a caller that reports the gap computes it afresh
_ENTRY_PARTS = 100  # an unused component enters a step if its slope is above 1 by the gap over this
_BLOCK = 4096  # values at a time, for the Hessian

# The line search.
_LARGEST_FALL = 0.9  # of a fitted value in one step; beyond it the quadratic model is far off
_ARMIJO_PARTS = 100  # a step must gain what its slope promises, over this
_LOSS_NOISE = 1e-17  # so that a step is not refused for a loss that is only noise
_SHORTEST_STEP = 1e-12  # the search has failed if it gets down to this
_TINY = 1e-300  # avoids dividing by 0 when no fitted value falls

# The quadratic model.
_LEAST_CURVATURE = 1e-12  # for a component that explains no value, whose column would be 0
_RIDGE = 1e-11  # neighbours are nearly collinear; this keeps the factorisation going
NNLS_ROUNDS = 100  # for each column: generous, since collinear ones swap in and out many times


def best_weights(
    likelihoods: Array, shares: Array, weights: Array, tol: float
) -> tuple[Array, Array]:
    """Weights with a gap within `tol`, and their fitted values. The search starts at `weights`.

    `likelihoods` has a row for each component, and a column for each value, which counts for its
    share.
    """
    fitted = weights @ likelihoods
    if fitted.min() < _RULED_OUT * shares.min():
        weights = (1 - _UNIFORM_SHARE) * weights + _UNIFORM_SHARE / weights.size
        fitted = weights @ likelihoods
    for _ in range(_MOST_ROUNDS):
        slopes = likelihoods @ (shares / fitted)
        gap = float(slopes.max() - 1)
        if gap <= tol:
            break
        active = np.flatnonzero((weights > 0) | (slopes > 1 + gap / _ENTRY_PARTS))
        hessian = _hessian(likelihoods, active, np.sqrt(shares) / fitted)
        step = np.zeros(weights.size)
        step[active] = _newton_step(hessian, slopes[active], weights[active])
        length = _step_length(step, step @ likelihoods / fitted, slopes, shares)
        weights = np.maximum(weights + length * step, 0.0)
        if length <= _SHORTEST_STEP:  # an EM step always gains
            weights *= slopes
        weights /= weights.sum()
        fitted = weights @ likelihoods
    return weights, fitted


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
    length = min(1.0, _LARGEST_FALL / max(-float(change.min()), _TINY))
    while length > _SHORTEST_STEP:
        gain = shares @ np.log1p(length * change) - length * step.sum()
        promised = length * (step @ (slopes - 1))
        if not gain < promised / _ARMIJO_PARTS - _LOSS_NOISE:
            break
        length /= 2
    return length


def _newton_step(hessian: Array, slopes: Array, weights: Array) -> Array:
    """Minimise the quadratic model of sum(w) - mean(log f) over w >= 0; its optimum sums to 1."""
    norms = np.sqrt(np.maximum(np.diag(hessian), _LEAST_CURVATURE))
    scaled = hessian / np.outer(norms, norms)
    # The ridge is centred on the current weights, so it does not move the optimum.
    root = np.linalg.cholesky(scaled + _RIDGE * np.eye(norms.size)).T
    gradient_term = scipy.linalg.solve_triangular(root, (slopes - 1) / norms, trans="T")
    target = root @ (norms * weights) + gradient_term
    try:
        best, _ = scipy.optimize.nnls(root, target, maxiter=NNLS_ROUNDS * norms.size)
    except RuntimeError:
        return np.asarray(weights * (slopes - 1))  # the EM step
    return np.asarray(best / norms - weights)
