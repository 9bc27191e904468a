"""What an optimum says: the covariance of the estimates, and which of them cannot be trusted."""

import numpy as np

from mixloom.kit import Array, warn_accuracy
from mixloom_plugins.fitting.errors import NOT_CONVERGED
from mixloom_plugins.fitting.models.climbing import Optima
from mixloom_plugins.fitting.models.surface import Problem

_TOWARDS_AN_END = 12.0  # in the logarithm of the distance from it
_AT_AN_EDGE = 1e-4  # in units
_SINGULAR = 1e-7  # an eigenvalue of the scores' correlations
_INVOLVED = 0.05  # a name's part in such a direction
_FINE_STEP = 1e-3  # in units, for the curvature
_LONGER = 3  # times that step, to check it
_WELL_DETERMINED = 4.0  # with such a curvature in the log distance from an end, that is far worse
_KINKED = 0.02  # a curvature that changes by this share with its step is that of a kink
_FLAT_BETWEEN_KINKS = 1e-4  # and so is one below this, in units


def covariance_at(problem: Problem, optimum: Optima, names: list[str]) -> Array:
    """By the observed information. It warns of each name that gets NaN."""
    [point], [units], total = optimum.points, optimum.units, problem.sample.counts.sum()
    curvature, longer, scores = _curvature(problem, point, units, _FINE_STEP, checked=True)
    fine = np.diag(curvature)
    is_free = ~_on_a_bound(problem, optimum, fine, names)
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
    is_kinked = (np.abs(fine - longer) > _KINKED * np.abs(longer))[is_free].any()
    # At a kink, the curvature is an average over a few standard errors.
    is_kinked |= (fine < _FLAT_BETWEEN_KINKS)[is_free & ~is_open].any()
    if is_kinked:
        curvature, *_ = _curvature(problem, point, units, 2 / np.sqrt(total), checked=False)
    curvature = np.nan_to_num(curvature, posinf=0.0, neginf=0.0)
    inverse = np.full((len(names), len(names)), np.nan)
    if is_free.any():
        block = np.ix_(is_free, is_free)
        cut = _FLAT_BETWEEN_KINKS if is_open.any() else 1e-14
        inverse[block] = np.linalg.pinv(curvature[block], rcond=cut, hermitian=True)
    steps = _AT_AN_EDGE * units
    [slopes] = problem.values(optimum.points + steps) - problem.values(optimum.points - steps)
    slopes = np.where(is_open | (np.diag(inverse) <= 0), np.nan, slopes / (2 * _AT_AN_EDGE))
    return np.asarray(inverse * np.outer(slopes, slopes) / total)


def _curvature(
    problem: Problem, point: Array, units: Array, step: float, *, checked: bool
) -> tuple[Array, Array, Array]:
    """In units: minus the Hessian; if `checked`, its diagonal by a longer step; the scores."""
    size, (rows, columns) = units.size, np.triu_indices(units.size, 1)
    axes = step * np.diag(units)
    moves = np.vstack([axes, axes[rows] + axes[columns], *[_LONGER * axes] * checked])
    logs = problem.logs(point + np.vstack([np.zeros(size), moves, -moves]))
    after, before = np.split(logs[1:], 2)
    bends = (2 * logs[0] - after - before) @ problem.shares / step**2
    own, pairs, longer = np.split(bends, [size, size + rows.size])
    matrix = np.diag(own)
    matrix[rows, columns] = matrix[columns, rows] = (pairs - own[rows] - own[columns]) / 2
    scores = np.nan_to_num((after - before)[:size], posinf=0.0, neginf=0.0) / (2 * step)
    return matrix, longer / _LONGER**2, scores


def _on_a_bound(problem: Problem, optimum: Optima, bends: Array, names: list[str]) -> Array:
    """Where the fit is as good on an end of a name's range, or is at the edge of the possible."""
    [point], [units], total = optimum.points, optimum.units, problem.sample.counts.sum()

    def levels(moves: Array, wanted: Array) -> Array:
        """Below and above the optimum in each wanted name."""
        found, axes = np.full((2, point.size), np.nan), np.diag(moves)[wanted]
        if wanted.any():
            found[:, wanted] = problem.levels(point + np.vstack([-axes, axes])).reshape(2, -1)
        return found

    is_loose = ~(bends * total / units**2 > _WELL_DETERMINED) | np.isinf(bends)
    far = levels(np.full(point.size, _TOWARDS_AN_END), problem.is_bounded & is_loose)
    near = levels(_AT_AN_EDGE * units, ~np.isfinite(bends))
    is_as_good = (optimum.levels[0] - far) * total < NOT_CONVERGED
    # As good both ways, it is either far out towards one end, or of no consequence.
    is_as_good &= ~is_as_good.all(axis=0) | (np.array([[-1], [1]]) * point > _TOWARDS_AN_END / 2)
    is_at_an_edge = np.asarray((near == -np.inf).any(axis=0))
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
