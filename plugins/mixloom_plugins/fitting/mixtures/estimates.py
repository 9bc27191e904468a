"""The tables of a fitted mixture: its estimates with their standard errors, and its other peaks."""

from functools import partial
from typing import Any

import numpy as np

from mixloom import Table
from mixloom.kit import Array
from mixloom_plugins.fitting.bootstrap import central_part
from mixloom_plugins.fitting.information import LONGER, Measured
from mixloom_plugins.fitting.mixtures.climbing import MixtureSurface, levels_of
from mixloom_plugins.fitting.mixtures.em import Fits
from mixloom_plugins.fitting.mixtures.kinds import Kind
from mixloom_plugins.fitting.remarks import remarks_on
from mixloom_plugins.fitting.result import peaks_table
from mixloom_plugins.fitting.sample import Sample
from mixloom_plugins.fitting.uncertainty import Summit, uncertainty_at

_MOST_FOR_ERRORS = 600  # free numbers: each needs four gradients on all the data
_TO_THE_END = 1e3  # a move in a logarithm, after which a number is on its bound
_SAME_PEAK = 0.05  # in the total log-likelihood: the lower peaks are not climbed to the very top


def numbers_of(kind: Kind, log_weights: Array, parameters: Array) -> Array:
    """For each fit: the weight and the parameters of one component after another."""
    both = np.concatenate([np.exp(log_weights)[..., None], kind.natural(parameters)], axis=-1)
    return both.reshape(len(both), -1)


def labels_of(kind: Kind, count: int) -> list[str]:
    """A label for each column of `numbers_of`, such as `weight_1`."""
    return [f"{name}_{k + 1}" for k in range(count) for name in ("weight", *kind.names)]


def in_order(kind: Kind, fit: Fits) -> Fits:
    """One fit, with its components in order of place."""
    parameters = kind.settled(fit.parameters)
    order = np.argsort(kind.centres(parameters[0]), kind="stable")
    return Fits(fit.log_weights[:, order], parameters[:, order], fit.levels)


@np.errstate(all="ignore")
def tables_of(
    kind: Kind, fit: Fits, others: Fits, sample: Sample, draws: Table | None
) -> dict[str, Any]:
    """The details of a result that take time. `others` are the lower optima."""
    count, names = fit.log_weights.size, ["weight", *kind.names]
    errors, remarks, abrupt = _errors(kind, fit, sample)
    errors[0] = 0.0 if count == 1 else errors[0]  # that weight is 1
    errors[kind.on_the_floor(fit.parameters[0]).repeat(len(names))] = np.nan
    estimates = {
        "component": np.arange(1, count + 1).repeat(len(names)),
        "parameter": names * count,
        "estimate": numbers_of(kind, fit.log_weights, fit.parameters)[0],
        "se": errors,
    }
    return {
        "estimates": Table(estimates | ({} if draws is None else central_part(draws, abrupt))),
        "_remarks": remarks,
        "_abrupt": abrupt,
        "_peaks": _peaks(kind, fit, others, sample),
    }


def _errors(kind: Kind, fit: Fits, sample: Sample) -> tuple[Array, list[str], list[str]]:
    """The standard errors, remarks on them, and the labels of the numbers at a cliff.

    What the data leave open gets NaN, and a remark that says why.
    """
    surface, count = MixtureSurface(kind, fit, sample), fit.log_weights.size
    labels = np.array(labels_of(kind, count))
    if surface.size > _MOST_FOR_ERRORS:
        remark = f"Past {_MOST_FOR_ERRORS} parameters, no standard errors are computed."
        return np.full(labels.size, np.nan), [remark], []

    def numbers(moves: Array) -> Array:
        return numbers_of(kind, *surface.moved(moves))

    # 1. The optimum, in the coordinates of a move. A whole shape has a unit of 0, and is held.
    [log_weights], [parameters], units = fit.log_weights, fit.parameters, surface.units
    every = np.ones(count, bool)
    point = surface.gathered(
        log_weights - log_weights.max(), parameters / np.where(units, units, 1)
    )
    is_free = surface.gathered(every, units > 0)
    is_bounded = surface.gathered(every, kind.is_bounded)
    summit = Summit(surface.surroundings(), point, 1.0 * is_free, is_bounded, sample.magnitude)
    quicker = partial(_by_gradients, surface) if kind.is_smooth else None
    found = uncertainty_at(summit, np.eye(surface.size)[is_free], quicker)

    # 2. Each coordinate stands for one of the numbers, which may have run off to a limit.
    by_component = np.arange(labels.size).reshape(count, -1)
    places = surface.gathered(by_component[:, 0], by_component[:, 1:])
    limits = np.diag(numbers(np.diag(_TO_THE_END * found.running))[:, places])
    ends = np.where(is_bounded & (found.running != 0), limits, found.running * np.inf)
    shown = labels if count > 1 else np.array(["weight", *kind.names])
    return (
        np.sqrt(np.diag(found.covariance_of(numbers))),
        remarks_on(found, shown[places], ends),
        labels[places[found.is_at_a_cliff]].tolist(),
    )


def _by_gradients(surface: MixtureSurface, step: float, axes: Array) -> Measured:
    """Minus the Hessian, from differences of the gradient."""
    moves = np.vstack([length * step * axes for length in (1, -1, LONGER, -LONGER)])
    _, gradients = surface.levels_and_slopes(moves, np.zeros(len(moves), int))
    after, before, further, earlier = np.split(gradients @ axes.T, 4)
    matrix, longer = (before - after) / (2 * step), (earlier - further) / (2 * LONGER * step)
    return Measured((matrix + matrix.T) / 2, np.abs(np.diag(matrix - longer)), np.zeros(len(axes)))


def _peaks(kind: Kind, fit: Fits, others: Fits, sample: Sample) -> Table:
    """The table of the best fit and the lower optima, highest first.

    The search saw only a stand-in for the data, so their levels are taken again on all of it.
    """
    peaks = Fits.join(fit, *(in_order(kind, others.take([k])) for k in range(others.levels.size)))
    size = sample.counts.sum()
    totals = size * levels_of(kind, peaks.log_weights, peaks.parameters, sample)
    lower = np.flatnonzero(np.isfinite(totals) & (totals < totals[0] - _SAME_PEAK))
    rows = np.append(0, lower[np.argsort(-totals[lower], kind="stable")])
    numbers = numbers_of(kind, peaks.log_weights[rows], peaks.parameters[rows])
    return peaks_table(labels_of(kind, fit.log_weights.size), numbers, totals[rows], size)
