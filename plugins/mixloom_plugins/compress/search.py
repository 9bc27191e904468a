"""The best mixture of each size in turn, each from a Gauss rule and from the one before."""

from collections.abc import Iterator

import numpy as np
import scipy

from mixloom.kit import Array, log_sum
from mixloom_plugins.compress.objective import Objective
from mixloom_plugins.compress.spaces import Space

_FIRST_LOOK = 24


def trials(objective: Objective, space: Space, most: int) -> Iterator[Array]:
    best = None
    for count in range(1, most + 1):
        starts = [_gauss_rule(space, count)]
        if best is not None:
            starts += [_with_another(objective, best), _with_a_split(best)]
            if space.tiling is not None:
                starts.append(np.column_stack([np.zeros(count), space.tiling(count)]))
        best = min(
            (objective.improved(start, _FIRST_LOOK) for start in starts), key=objective.error
        )
        best = objective.improved(best, 4 * _FIRST_LOOK)
        yield best


def _gauss_rule(space: Space, count: int) -> Array:
    """Along the pool's main direction; the other coordinates follow their local means."""
    pool, masses = space.pool, space.masses
    centred = pool - masses @ pool
    direction = np.linalg.svd(centred * np.sqrt(masses)[:, None], full_matrices=False)[2][:1]
    along = (centred @ direction.T).sum(axis=1)
    # Lanczos's iteration gives the Jacobi matrix, whose eigenvalues are the rule's nodes.
    basis = np.sqrt(masses)[:, None]
    while basis.shape[1] < count:
        vector = along * basis[:, -1]
        for _ in range(2):
            vector = vector - basis @ (basis.T @ vector)
        if (size := np.linalg.norm(vector)) < 1e-9:
            break
        basis = np.column_stack([basis, vector / size])
    nodes, vectors = scipy.linalg.eigh(basis.T * along @ basis)
    nearest = np.abs(along[:, None] - nodes).argmin(axis=1)
    owned = (nearest == np.arange(nodes.size)[:, None]) * masses
    off_axis = centred - along[:, None] * direction.sum(axis=0)
    across = owned @ off_axis / (owned.sum(axis=1, keepdims=True) + 1e-300)
    rule = np.column_stack(
        [
            np.log(vectors[0] ** 2 + 1e-30),
            masses @ pool + nodes[:, None] * direction.sum(axis=0) + across,
        ]
    )
    return np.resize(rule, (count, rule.shape[1]))


def _with_another(objective: Objective, trial: Array) -> Array:
    total = log_sum(trial[:, 0])
    choices = (
        np.vstack([trial, [total + share, *point]])
        for point in objective.most_wanted(trial)[:3]
        for share in (-2, -5, -9, -13)
    )
    return min(choices, key=objective.error)


def _with_a_split(trial: Array) -> Array:
    heaviest = trial[:, 0].argmax()
    halves = trial[heaviest] + np.outer([-1, 1], np.full(trial.shape[1], 0.15))
    halves[:, 0] = trial[heaviest, 0] - np.log(2)
    return np.vstack([np.delete(trial, heaviest, axis=0), halves])
