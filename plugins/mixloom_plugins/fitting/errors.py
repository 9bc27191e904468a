"""The estimates of a fitted mixture, with their standard errors."""

from functools import partial

import numpy as np

from mixloom import Table
from mixloom.kit import Array, warn_accuracy
from mixloom_plugins.fitting import remarks
from mixloom_plugins.fitting.climbing import Fits, MixtureSurface
from mixloom_plugins.fitting.information import LONGER, Measured
from mixloom_plugins.fitting.kinds import Kind
from mixloom_plugins.fitting.sample import Sample
from mixloom_plugins.fitting.uncertainty import AS_GOOD, Summit, Uncertainty, uncertainty_at

_MOST_FOR_ERRORS = 600  # free numbers
_TO_THE_END = 1e3  # a move in a logarithm, after which a number is on its bound


def warn_unless_converged(gain: float) -> None:
    """`gain` is what the total log-likelihood may yet rise by."""
    if gain > AS_GOOD:
        warn_accuracy(f"The fit has not converged: its log-likelihood may yet rise by {gain:.2g}.")


def numbers_of(kind: Kind, log_weights: Array, parameters: Array) -> Array:
    """For each fit: the weight and the parameters of one component after another."""
    both = np.concatenate([np.exp(log_weights)[..., None], kind.natural(parameters)], axis=-1)
    return both.reshape(len(both), -1)


def labels_of(kind: Kind, count: int) -> list[str]:
    return [f"{name}_{k + 1}" for k in range(count) for name in ("weight", *kind.names)]


@np.errstate(all="ignore")
def estimates_of(kind: Kind, fit: Fits, sample: Sample) -> tuple[Table, list[str], list[str]]:
    """What the data leave open gets NaN, and a remark that says why. Last, the names at a cliff."""
    surface, count = MixtureSurface(kind, fit, sample), fit.log_weights.shape[1]

    def numbers(moves: Array) -> Array:
        return numbers_of(kind, *surface.moved(moves, np.zeros(len(moves), int)))

    [values], names = numbers(np.zeros((1, surface.size))), ["weight", *kind.names]
    errors, abrupt = np.full(values.size, np.nan), []
    said = [f"Past {_MOST_FOR_ERRORS} parameters, no standard errors are computed."]
    if surface.size <= _MOST_FOR_ERRORS:
        point, is_free, is_bounded = surface.coordinates()
        summit = Summit(surface.surroundings(), point, 1.0 * is_free, is_bounded, sample.magnitude)
        quicker = partial(_by_gradients, surface) if kind.is_smooth else None
        found = uncertainty_at(summit, np.eye(surface.size)[is_free], quicker)
        errors = np.sqrt(np.diag(found.covariance_of(numbers)))
        places = surface.places_among_numbers()
        limits = numbers(np.diag(_TO_THE_END * found.running))[np.arange(surface.size), places]
        ends = np.where(is_bounded, limits, found.running * np.inf)
        labels = np.array(labels_of(kind, count) if count > 1 else names)[places]
        abrupt = np.array(labels_of(kind, count))[places[found.is_at_a_cliff]].tolist()
        said = _remarks(found, labels, np.where(found.running != 0, ends, np.nan))
    errors[0] = 0.0 if count == 1 else errors[0]
    errors[np.repeat(kind.on_the_floor(fit.parameters[0]), len(names))] = np.nan
    columns = {"component": np.arange(1, count + 1).repeat(len(names)), "parameter": names * count}
    return Table(columns | {"estimate": values, "se": errors}), said, abrupt


def _by_gradients(surface: MixtureSurface, step: float, axes: Array) -> Measured:
    """Minus the Hessian, from differences of the gradient."""
    moves = np.vstack([length * step * axes for length in (1, -1, LONGER, -LONGER)])
    _, gradients = surface.at(moves, np.zeros(len(moves), int))
    after, before, further, earlier = np.split(gradients @ axes.T, 4)
    matrix, longer = (before - after) / (2 * step), (earlier - further) / (2 * LONGER * step)
    return Measured((matrix + matrix.T) / 2, np.abs(np.diag(matrix - longer)), np.zeros(len(axes)))


def _remarks(found: Uncertainty, labels: Array, ends: Array) -> list[str]:
    return [
        *remarks.of_ends(labels.tolist(), ends),
        *remarks.of_cliffs(labels[found.is_at_a_cliff].tolist()),
        *remarks.of_level(labels[found.is_level].tolist()),
        *remarks.of_roughness(found.is_rough),
        *remarks.of_a_bend(found.is_bent),
    ]
