"""The moments of a family's standard members: by formula, or else by quadrature."""

from collections.abc import Sequence

import numpy as np

from mixloom.distributions.basic.components import Components
from mixloom.distributions.basic.row_integrals import moments_of
from mixloom.distributions.generic import fallbacks
from mixloom.distributions.parametric import standard
from mixloom.distributions.parametric.family import Family
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import TOLERANCE, report, with_inner_error

_AGREEMENT = TOLERANCE / 10  # a formula this close to quadrature leaves room for what follows


def mean_and_variance(
    family: Family, theta: Sequence[Array], *, with_variance: bool
) -> tuple[Array, Array]:
    """The mean and variance at the shapes `theta`. Unless it is wanted, the variance may be 0."""
    if (known := family.mean_and_variance(*theta)) is not None:
        mean, variance = (np.asarray(each, float) for each in known)
        if not family.check_moments or _holds_at_extremes(family, theta, mean, variance):
            return mean, variance
    mean = central_moment(family, theta, 1, np.zeros(1))
    return mean, central_moment(family, theta, 2, mean) if with_variance else np.zeros(1)


def _holds_at_extremes(
    family: Family, theta: Sequence[Array], mean: Array, variance: Array
) -> bool:
    """Whether quadrature agrees, for the members with the least and greatest of each shape.

    A formula for a moment cancels or overflows where its parameters are extreme.
    """
    is_valid = _members(family, theta).valid()
    mean, variance, is_valid, *theta = np.broadcast_arrays(mean, variance, is_valid, *theta)
    if not (valid := np.flatnonzero(is_valid)).size:
        return True
    extremes = [pick(value[valid]) for value in theta for pick in (np.argmin, np.argmax)]
    rows = valid[np.unique([0, *extremes])]
    few, mean, variance = [value[rows] for value in theta], mean[rows], variance[rows]

    def integrated() -> tuple[Array, Array]:
        true_mean = central_moment(family, few, 1, np.zeros(1))
        return true_mean, central_moment(family, few, 2, true_mean)

    (true_mean, true_variance), error = with_inner_error(integrated)
    if not error < 1:
        report(error, TOLERANCE, lambda: f"A moment of {family.name}")
        return True
    allowed = _AGREEMENT + error
    size = np.abs(true_mean) + np.sqrt(np.where(np.isfinite(true_variance), true_variance, 0.0))
    same_mean = (np.abs(mean - true_mean) <= allowed * size) | ~(
        np.isfinite(mean) | np.isfinite(true_mean)
    )
    same_variance = np.abs(variance - true_variance) <= allowed * true_variance
    same_variance = np.where(np.isfinite(true_variance), same_variance, ~np.isfinite(variance))
    return bool((same_mean & (same_variance | ~np.isfinite(true_mean))).all())


def central_moment(family: Family, theta: Sequence[Array], order: int, mean: Array) -> Array:
    """E (Z - mean)**order by numerics, or E Z**order where the mean is not finite."""
    members = _members(family, theta)
    result = np.full(len(members), np.nan)
    mean = np.nan_to_num(np.broadcast_to(mean, result.shape), posinf=0.0, neginf=0.0)
    if not (valid := np.flatnonzero(members.valid())).size:
        return result
    first_valid = [np.broadcast_to(value, result.shape)[valid[:1]] for value in theta]
    standard.warn_unless_normalised(family, first_valid)
    if members.has_density and len(members) > 1:
        return moments_of(members, order, mean)
    for law, rows in standard.distinct_members(family, theta, valid):
        result[rows] = fallbacks.moment(law, order, mean[rows[0]])
    return result


def _members(family: Family, theta: Sequence[Array]) -> Components:
    members: Components = family(*theta, loc=np.zeros(1))  # an array, so that even one is a batch
    return members
