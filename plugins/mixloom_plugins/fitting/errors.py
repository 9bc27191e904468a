"""The estimates of a fit, with their standard errors."""

import numpy as np

from mixloom import Table
from mixloom.kit import Array, warn_accuracy
from mixloom_plugins.fitting.climbing import Fits, MixtureSurface
from mixloom_plugins.fitting.kinds import Kind
from mixloom_plugins.fitting.sample import Sample

_SINGULAR = 1e-7  # of a curvature with a unit diagonal
_MOST_FOR_ERRORS = 600  # free numbers
NOT_CONVERGED = 1e-3  # still to be gained in the total log-likelihood


def warn_unless_converged(gain_left: float, sample: Sample) -> None:
    if (gain := gain_left * sample.counts.sum()) > NOT_CONVERGED:
        warn_accuracy(f"The fit has not converged: its log-likelihood may yet rise by {gain:.2g}.")


@np.errstate(all="ignore")
def estimates_of(kind: Kind, fit: Fits, sample: Sample) -> Table:
    """Standard errors by the observed information. What the data leave open gets NaN."""
    surface = MixtureSurface(kind, fit, sample)

    def numbers(moves: Array) -> Array:
        log_weights, parameters = surface.moved(moves, np.zeros(len(moves), int))
        both = np.concatenate([np.exp(log_weights)[..., None], kind.natural(parameters)], axis=-1)
        return both.reshape(len(moves), -1)

    values = numbers(np.zeros((1, surface.size)))[0]
    errors = np.full(values.size, np.nan)
    if surface.size <= _MOST_FOR_ERRORS:
        steps, total = 1e-4 * np.eye(surface.size), sample.counts.sum()
        slopes = (numbers(steps) - numbers(-steps)) / 2e-4
        # At a kink, the curvature is an average over a few standard errors.
        [curvature] = surface.curvatures(1e-4 if kind.is_smooth else 3 / np.sqrt(total))
        scales = np.sqrt(np.maximum(np.abs(np.diag(curvature)), _SINGULAR))
        sizes, axes = np.linalg.eigh(curvature / np.outer(scales, scales))
        parts = (axes.T @ (slopes / scales[:, None])) ** 2
        is_flat = sizes < _SINGULAR
        is_open = parts[is_flat].sum(axis=0) > 1e-4 * parts.sum(axis=0)
        errors = np.where(
            is_open, np.nan, np.sqrt(parts[~is_flat].T @ (1 / sizes[~is_flat]) / total)
        )
    count, names = fit.log_weights.shape[1], ["weight", *kind.names]
    errors[np.repeat(kind.on_the_floor(fit.parameters[0]), len(names))] = np.nan
    columns = {"component": np.arange(1, count + 1).repeat(len(names)), "parameter": names * count}
    return Table(columns | {"estimate": values, "se": errors})
