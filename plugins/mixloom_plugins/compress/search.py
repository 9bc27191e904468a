"""The best mixture that can be found of each size in turn.

Each size is optimised briefly from several starts, and then at length from the best of them. The
starts are a Gauss quadrature rule for the pool, the previous mixture with a component added or with
its heaviest split, and for a plain law, equally likely components side by side. Nothing is random.
The optimum is local, so it is not proven that a smaller mixture could not do as well.

A *trial* is a mixture as a matrix, with a row for each component: its log weight, and then its
coordinates in the `Space`. The *pool* is that space's many weighted starting components.
"""

from collections.abc import Iterator

import numpy as np

from mixloom.kit import TINY, Array, gauss_rules, log_sum
from mixloom_plugins.compress.objective import Objective
from mixloom_plugins.compress.spaces import Space

# Evaluations of the residuals.
_FIRST_LOOK = 24  # for each start: only to rank them
_SECOND_LOOK = 4 * _FIRST_LOOK  # for the best: about as much as for all the starts together

_LEAST_WEIGHT = 1e-30  # keeps a log weight finite

_CANDIDATES = 3  # their ranking is only approximate, so the best few are tried
_LOG_SHARES = (-2, -5, -9, -13)  # of a new component: from 0.14 for the bulk to 2e-6 for a tail
_SPLIT_STEP = 0.15  # in each coordinate: small beside 1, but equal halves would never part


def trials(objective: Objective, space: Space, most: int) -> Iterator[Array]:
    """The best trial that is found with 1, 2, ... up to `most` components."""
    best = None
    for count in range(1, most + 1):
        starts = [_gauss_rule(space, count)]
        if best is not None:
            starts += [_with_another(objective, best), _with_a_split(best)]
            if space.tiling is not None:
                starts.append(np.column_stack([np.zeros(count), space.tiling(count)]))
        candidates = (objective.improved(start, _FIRST_LOOK) for start in starts)
        best = objective.improved(min(candidates, key=objective.error), _SECOND_LOOK)
        yield best


def _gauss_rule(space: Space, count: int) -> Array:
    """A trial from Gauss's rule along the pool's first principal axis.

    Across that axis, each node takes the mean of the pool's members that are nearest to it.
    """
    pool, masses = space.pool, space.masses
    mean = masses @ pool
    centred = pool - mean
    _, _, axes = np.linalg.svd(centred * np.sqrt(masses)[:, None], full_matrices=False)
    direction = axes[0] if len(axes) else np.empty(0)  # there is none if no parameter varies
    along = centred @ direction
    order = min(count, np.unique(along).size)
    [nodes], [weights] = gauss_rules(np.zeros(along.size, np.intp), along, masses, order)

    nearest = np.abs(along[:, None] - nodes).argmin(axis=1)
    masses_by_node = np.where(nearest == np.arange(nodes.size)[:, None], masses, 0.0)
    off_axis = centred - along[:, None] * direction
    across = masses_by_node @ off_axis / (masses_by_node.sum(axis=1, keepdims=True) + TINY)
    coordinates = mean + nodes[:, None] * direction + across
    rule = np.column_stack([np.log(weights + _LEAST_WEIGHT), coordinates])
    return np.resize(rule, (count, rule.shape[1]))  # too few rows are repeated


def _with_another(objective: Objective, trial: Array) -> Array:
    """The trial with one more component, of the place and weight that help most."""
    log_total = log_sum(trial[:, 0])
    choices = (
        np.vstack([trial, [log_total + log_share, *point]])
        for point in objective.most_wanted(trial)[:_CANDIDATES]
        for log_share in _LOG_SHARES
    )
    return min(choices, key=objective.error)


def _with_a_split(trial: Array) -> Array:
    heaviest = trial[:, 0].argmax()
    halves = np.array([trial[heaviest] - _SPLIT_STEP, trial[heaviest] + _SPLIT_STEP])
    halves[:, 0] = trial[heaviest, 0] - np.log(2)
    return np.vstack([np.delete(trial, heaviest, axis=0), halves])
