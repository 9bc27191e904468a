"""The moments of a family's standard members: by formula, or else by quadrature."""

from typing import TYPE_CHECKING

import numpy as np

from mixloom.distributions.basic.row_integrals import moments_of
from mixloom.distributions.generic import fallbacks
from mixloom.distributions.parametric import standard
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import TOLERANCE, report, with_inner_error

if TYPE_CHECKING:
    from mixloom.distributions.parametric.batch import Batch

_AGREEMENT = TOLERANCE / 10


def mean_and_variance(batch: "Batch", *, with_variance: bool) -> tuple[Array, Array]:
    if (known := batch.family.mean_and_variance(*batch.theta)) is not None:
        mean, variance = (np.asarray(each, float) for each in known)
        if not batch.family.check_moments or _holds_at_extremes(batch, mean, variance):
            return mean, variance
    mean = central_moment(batch, 1, np.zeros(1))
    return mean, central_moment(batch, 2, mean) if with_variance else np.zeros(1)


def _holds_at_extremes(batch: "Batch", mean: Array, variance: Array) -> bool:
    """Whether quadrature agrees, for the members with the least and greatest of each shape.

    A formula for a moment cancels or overflows where its parameters are extreme.
    """
    mean, variance, *theta = np.broadcast_arrays(mean, variance, batch.valid(), *batch.theta)
    if not (valid := np.flatnonzero(theta.pop(0))).size:
        return True
    extremes = [pick(value[valid]) for value in theta for pick in (np.argmin, np.argmax)]
    rows = valid[np.unique([0, *extremes])]
    few, mean, variance = batch.take(rows), mean[rows], variance[rows]

    def integrated() -> tuple[Array, Array]:
        first = central_moment(few, 1, np.zeros(1))
        return first, central_moment(few, 2, first)

    (first, second), error = with_inner_error(integrated)
    if not error < 1:
        report(error, TOLERANCE, lambda: f"A moment of {batch.family.name}")
        return True
    allowed = _AGREEMENT + error
    size = np.abs(first) + np.sqrt(np.where(np.isfinite(second), second, 0.0))
    same_mean = (np.abs(mean - first) <= allowed * size) | ~(np.isfinite(mean) | np.isfinite(first))
    same_variance = np.abs(variance - second) <= allowed * second
    same_variance = np.where(np.isfinite(second), same_variance, ~np.isfinite(variance))
    return bool((same_mean & (same_variance | ~np.isfinite(first))).all())


def central_moment(batch: "Batch", order: int, mean: Array) -> Array:
    """About `mean`, or about 0 where that is not finite."""
    result = np.full(len(batch), np.nan)
    mean = np.nan_to_num(np.broadcast_to(mean, result.shape), posinf=0.0, neginf=0.0)
    if not (valid := np.flatnonzero(batch.valid())).size:
        return result
    standard.warn_unless_normalised(batch.family, batch.take(valid[:1]).theta)
    if batch.has_density and any(value.size > 1 for value in batch.theta):
        return moments_of(batch.standard_members(), order, mean)
    for law, rows in standard.distinct_members(batch, valid):
        result[rows] = fallbacks.moment(law, order, mean[rows[0]])
    return result
