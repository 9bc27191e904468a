"""What an optimum says: the covariance of the estimates, and which of them cannot be trusted."""

import numpy as np

from mixloom.kit import Array, warn_accuracy
from mixloom_plugins.fitting.errors import NOT_CONVERGED
from mixloom_plugins.fitting.models.search import Optima
from mixloom_plugins.fitting.models.surface import Problem

_TOWARDS_AN_END = 12.0  # in the logarithm of the distance from it
_AT_AN_EDGE = 1e-4  # in units
_SINGULAR = 1e-7  # an eigenvalue of the scores' correlations
_INVOLVED = 0.05  # a name's part in such a direction
_FINE_STEP = 1e-3  # in units, for the curvature
_KINKED = 0.02  # a curvature that changes by this share with its step is that of a kink
_FLAT_BETWEEN_KINKS = 1e-4  # and so is one below this, in units


def covariance_at(problem: Problem, optimum: Optima, names: list[str]) -> Array:
    """By the observed information. It warns of each name that gets NaN."""
    units, [scores] = problem.units(optimum.points, optimum.units)
    is_free = ~_on_a_bound(problem, optimum._replace(units=units), names)
    is_open = np.zeros(len(names), bool)
    is_open[is_free] = _cannot_be_told_apart(problem.information(scores[is_free]))
    if is_open.any():
        listed = [name for name, own in zip(names, is_open, strict=True) if own]
        problem_of = (
            f"cannot tell {_listed(listed)} apart" if listed[1:] else f"say nothing of {listed[0]}"
        )
        warn_accuracy(
            f"The data {problem_of}: other values fit as well. Write a value into the model."
        )
    total = problem.sample.counts.sum()
    fine, longer = (
        _bends(problem, optimum, k * _FINE_STEP * np.diag(units[0])) / k**2 for k in (1, 3)
    )
    is_kinked = (np.abs(fine - longer) > _KINKED * np.abs(longer))[is_free].any()
    # At a kink, the curvature is an average over a few standard errors.
    is_kinked |= (fine < _FLAT_BETWEEN_KINKS * _FINE_STEP**2)[is_free & ~is_open].any()
    curvature = _curvature(
        problem, optimum, units[0], 2 / np.sqrt(total) if is_kinked else _FINE_STEP
    )
    inverse = np.full((len(names), len(names)), np.nan)
    if is_free.any():
        block = np.ix_(is_free, is_free)
        cut = _FLAT_BETWEEN_KINKS if is_open.any() else 1e-14
        inverse[block] = np.linalg.pinv(curvature[block], rcond=cut, hermitian=True)
    steps = _AT_AN_EDGE * units
    [slopes] = problem.values(optimum.points + steps) - problem.values(optimum.points - steps)
    slopes = np.where(is_open | (np.diag(inverse) <= 0), np.nan, slopes / (2 * _AT_AN_EDGE))
    return np.asarray(inverse * np.outer(slopes, slopes) / total)


def _bends(problem: Problem, optimum: Optima, moves: Array) -> Array:
    """Minus the second difference along each move."""
    levels = problem.levels(optimum.points + np.vstack([0 * moves[:1], moves, -moves]))
    return np.asarray(2 * levels[0] - levels[1:].reshape(2, -1).sum(axis=0))


def _curvature(problem: Problem, optimum: Optima, units: Array, step: float) -> Array:
    """Minus the Hessian, in units."""
    axes, (rows, columns) = step * np.diag(units), np.triu_indices(units.size, 1)
    own, pairs = np.split(
        _bends(problem, optimum, np.vstack([axes, axes[rows] + axes[columns]])), [units.size]
    )
    matrix = np.diag(own)
    matrix[rows, columns] = matrix[columns, rows] = (pairs - own[rows] - own[columns]) / 2
    return np.asarray(np.nan_to_num(matrix, posinf=0.0, neginf=0.0) / step**2)


def _on_a_bound(problem: Problem, optimum: Optima, names: list[str]) -> Array:
    """Where the fit is as good on an end of a name's range, or is at the edge of the possible."""
    [point], [units], size = optimum.points, optimum.units, len(names)
    both_ways = np.vstack([-np.eye(size), np.eye(size)])
    far = problem.levels(point + both_ways * _TOWARDS_AN_END * problem.is_bounded).reshape(2, size)
    near = problem.levels(point + both_ways * _AT_AN_EDGE * units).reshape(2, size)
    is_as_good = (optimum.levels[0] - far) * problem.sample.counts.sum() < NOT_CONVERGED
    is_as_good &= problem.is_bounded
    # As good both ways, it is either far out towards one end, or of no consequence.
    is_as_good &= ~is_as_good.all(axis=0) | (np.array([[-1], [1]]) * point > _TOWARDS_AN_END / 2)
    is_at_an_edge = np.asarray(~np.isfinite(near).all(axis=0))
    said = []
    for k, (name, chart) in enumerate(zip(names, problem.charts, strict=True)):
        if is_as_good[:, k].any():
            end = chart.lower if is_as_good[0, k] else chart.upper
            said.append(f"{name} is on its bound of {end:g}")
        elif is_at_an_edge[k]:
            said.append(f"{name} is on the bound that the data or the other names set")
    if said:
        warn_accuracy(f"The estimate of {_listed(said)}, so it has no standard error.")
    return np.asarray(is_as_good.any(axis=0) | is_at_an_edge)


def _cannot_be_told_apart(information: Array) -> Array:
    """The names that take part in a direction in which no observation's likelihood changes."""
    sizes = np.sqrt(np.diag(information))
    sizes = np.where(sizes > _SINGULAR, sizes, np.inf)
    values, directions = np.linalg.eigh(information / np.outer(sizes, sizes))
    return np.asarray((np.abs(directions[:, values < _SINGULAR]) > _INVOLVED).any(axis=1))


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
