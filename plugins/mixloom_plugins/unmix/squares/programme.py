"""The quadratic programme of Hamdan and Nolan (2004), section 5.2, and two refinements of it.

A sum of squares is minimised over weights that are non-negative and sum to 1. That is convex, so
an interior-point solver finds the global minimum, and its status is checked. An active-set solution
replaces it if it fits as well. Merging neighbouring scales afterwards is a heuristic, which gives
up a little of the fit for fewer components.

`misfits` has a column for each scale: that component's density or masses less the data's, weighted.
Since the `shares` sum to 1, `misfits @ shares` is the mixture's residuals.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mixloom.kit import Array, ModelError, ignoring_warnings, warn_accuracy
from mixloom_plugins.unmix.newton import NNLS_ROUNDS

_LEAST_GAIN = 2.0  # Akaike's price of two parameters: a scale and its weight
_MOST_PAID_FOR = 2  # scales removed; dropping many idle ones must not pay for losing a real one
_AS_GOOD = 1e-14  # by which the active-set fit may seem worse and still be preferred


class Options(NamedTuple):
    """The arguments of `unmix` that set up the programme."""

    rgrid: ArrayLike | None
    xgrid: Array | None
    weights: ArrayLike | None
    bandwidth: float | None
    plain: bool


class _Fit(NamedTuple):
    miss: float
    """The norm of the residuals."""
    shares: Array


def solve(misfits: Array, *, polish: bool) -> Array:
    """The point of the simplex that minimises |misfits @ shares|."""
    import cvxpy as library  # only now, since it is slow to import

    cvxpy: Any = library

    variable = cvxpy.Variable(misfits.shape[1], nonneg=True)
    problem = cvxpy.Problem(
        cvxpy.Minimize(cvxpy.sum_squares(misfits @ variable)), [variable.sum() == 1]
    )
    try:
        with ignoring_warnings():  # the status is reported below
            problem.solve(solver=cvxpy.CLARABEL)
    except cvxpy.SolverError as error:
        raise ModelError(f"the quadratic programme could not be solved: {error}") from error
    if problem.status not in (cvxpy.OPTIMAL, cvxpy.OPTIMAL_INACCURATE) or variable.value is None:
        raise ModelError(f"the quadratic programme ended as {problem.status}. Try a coarser rgrid.")
    shares = np.maximum(variable.value, 0.0)
    shares /= shares.sum()
    polished = _active_set(misfits) if polish else None
    miss = np.linalg.norm(misfits @ shares)
    if polished is not None and np.linalg.norm(misfits @ polished) <= miss + _AS_GOOD:
        return polished
    if problem.status != cvxpy.OPTIMAL:
        warn_accuracy("The quadratic programme was solved only inaccurately.")
    return np.asarray(shares)


def _active_set(misfits: Array) -> Array | None:
    """The best shares, with exact zeros; None if the method does not converge.

    Neighbouring scales look alike, and an interior-point solver smears weight across them. The
    problem is homogeneous, so non-negative least squares with one more row has the same minimiser
    up to a factor; and its active-set method ends on a vertex.
    """
    matrix = np.vstack([misfits, np.ones(misfits.shape[1])])
    target = np.append(np.zeros(len(misfits)), 1.0)
    try:
        solution, _ = scipy.optimize.nnls(matrix, target, maxiter=NNLS_ROUNDS * misfits.shape[1])
    except RuntimeError:
        return None
    return np.asarray(solution / solution.sum())


def merged(misfits: Array, shares: Array, log_likelihood: Callable[[Array], float]) -> Array:
    """Merge neighbouring scales for as long as the sample cannot tell the difference.

    Noise tends to split one scale into two on either side of it, with nearly the same density.
    The columns must be in the order of their scales.
    """
    first_log_likelihood = log_likelihood(shares)
    first_count = np.count_nonzero(shares)
    while np.count_nonzero(shares) > 1:
        trial = _shifted_to_best(misfits, _best_merger(misfits, shares)).shares
        removed = int(first_count - np.count_nonzero(trial))
        loss = first_log_likelihood - log_likelihood(trial)
        if not loss < _LEAST_GAIN * min(removed, _MOST_PAID_FOR):
            break
        shares = trial
    return shares


def _best_merger(misfits: Array, shares: Array) -> _Fit:
    """The best fit in which two neighbouring scales give way to one at their weighted middle."""
    used = np.flatnonzero(shares)
    pairs = np.column_stack([used[:-1], used[1:]])
    middles = np.average(pairs, weights=shares[pairs], axis=1).round().astype(int)
    choices = [
        np.append(np.setdiff1d(used, pair), middle)
        for pair, middle in zip(pairs, middles, strict=True)
    ]
    return _best_of(misfits, choices)


def _shifted_to_best(misfits: Array, fit: _Fit) -> _Fit:
    """Move one scale at a time to the next on the grid, for as long as the fit improves."""
    while True:
        used = np.flatnonzero(fit.shares)
        moves = np.eye(used.size, dtype=int)
        best = _best_of(misfits, [used + sign * move for move in moves for sign in (-1, 1)])
        if best.miss >= fit.miss:
            return fit
        fit = best


def _best_of(misfits: Array, choices: list[Array]) -> _Fit:
    return min((_refit(misfits, columns) for columns in choices), key=lambda fit: fit.miss)


def _refit(misfits: Array, columns: Array) -> _Fit:
    """The best fit with only these columns. One beyond the grid stands for its end."""
    count = misfits.shape[1]
    used = np.unique(np.clip(columns, 0, count - 1))
    found = _active_set(misfits[:, used])
    shares = np.zeros(count)
    shares[used] = 1 / used.size if found is None else found
    return _Fit(float(np.linalg.norm(misfits @ shares)), shares)
