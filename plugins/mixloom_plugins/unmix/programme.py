"""The quadratic programme of UNMIX, and the polish of its answer."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from mixloom.kit import Array, ModelError, warn_accuracy

_LEAST_GAIN = 2.0  # Akaike's price of two parameters: a scale and its weight


def solve(misfits: Array, *, polish: bool) -> Array:
    """The point of the simplex that minimises |misfits @ shares|."""
    import cvxpy as library  # only now, since it is slow to import

    cvxpy: Any = library

    variable = cvxpy.Variable(misfits.shape[1], nonneg=True)
    problem = cvxpy.Problem(
        cvxpy.Minimize(cvxpy.sum_squares(misfits @ variable)), [variable.sum() == 1]
    )
    try:
        with warnings.catch_warnings(action="ignore"):  # the status is reported below
            problem.solve(solver=cvxpy.CLARABEL)
    except cvxpy.SolverError as error:
        raise ModelError(f"the quadratic programme could not be solved: {error}") from error
    if problem.status not in (cvxpy.OPTIMAL, cvxpy.OPTIMAL_INACCURATE) or variable.value is None:
        raise ModelError(f"the quadratic programme ended as {problem.status}. Try a coarser rgrid.")
    shares = np.maximum(variable.value, 0.0) / np.maximum(variable.value, 0.0).sum()
    polished = _active_set(misfits) if polish else None
    miss = np.linalg.norm(misfits @ shares)
    if polished is not None and np.linalg.norm(misfits @ polished) <= miss + 1e-14:
        return polished
    if problem.status != cvxpy.OPTIMAL:
        warn_accuracy("The quadratic programme was solved only inaccurately.")
    return np.asarray(shares)


def _active_set(misfits: Array) -> Array | None:
    """Neighbouring scales look alike, and an interior-point solver smears weight across them.

    The problem is homogeneous, so non-negative least squares with one more row has the same
    minimiser up to a factor; and its active-set method ends on a vertex.
    """
    matrix = np.vstack([misfits, np.ones(misfits.shape[1])])
    try:
        solution, _ = scipy.optimize.nnls(
            matrix, np.append(np.zeros(len(misfits)), 1.0), maxiter=100 * matrix.shape[1]
        )
    except RuntimeError:
        return None
    return np.asarray(solution / solution.sum())


def merged(misfits: Array, shares: Array, log_likelihood: Callable[[Array], float]) -> Array:
    """Merge neighbouring scales for as long as the sample cannot tell the difference.

    Noise tends to split one scale into two on either side of it, with nearly the same density.
    The columns must be in the order of their scales.
    """

    def refit(used: Array) -> tuple[float, Array]:
        trial = np.zeros(shares.size)
        found = _active_set(misfits[:, used])
        trial[used] = 1 / used.size if found is None else found
        return float(np.linalg.norm(misfits @ trial)), trial

    def best_of(choices: list[Array]) -> tuple[float, Array]:
        fits = (refit(np.unique(np.clip(used, 0, shares.size - 1))) for used in choices)
        return min(fits, key=lambda fit: fit[0])

    level, count = log_likelihood(shares), len(np.flatnonzero(shares))
    while (used := np.flatnonzero(shares)).size > 1:
        pairs = np.column_stack([used[:-1], used[1:]])
        middles = np.average(pairs, weights=shares[pairs], axis=1).round().astype(int)
        rests = (np.setdiff1d(used, pair) for pair in pairs)
        miss, trial = best_of([*map(np.append, rests, middles)])
        while True:
            used = np.flatnonzero(trial)
            moved = best_of(
                [used + sign * step for step in np.eye(used.size, dtype=int) for sign in (-1, 1)]
            )
            if moved[0] >= miss:
                break
            miss, trial = moved
        if not level - log_likelihood(trial) < _LEAST_GAIN * min(count - used.size, 2):
            break
        shares = trial
    return shares
