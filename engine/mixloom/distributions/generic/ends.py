"""A density or a tail at an end of the support, or too close to it for floats to resolve.

Its distance from the end may be known all the same. The function is then taken at a float nearby,
and carried on as a power of the distance. The error is the change in that power's exponent.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import TOLERANCE, Estimate

if TYPE_CHECKING:
    from mixloom.distributions.core.base import Distribution

BESIDE_ZERO = 1e-100
"""A distance from 0 at which a density has reached its limit."""
_COARSE = 1e-5  # a distance below this share of the end has lost five digits
_NEAREST, _NEAREST_TO_ZERO = 2.0**-44, 1e-290
_MULTIPLES = np.array([[1.0], [4.0], [16.0]])
_STEPS_TO_A_LIMIT = 2.0**-19, 2.0**-37  # in spreads; floats resolve the second only beside 0
_DOUBLINGS = np.array([1.0, 2.0, 4.0, 8.0])
_LEVEL = 1e-4  # a log density that changes less, as the distance doubles, has a finite limit
_SETTLING = 1.15  # so has one whose changes shrink by this factor, as a fifth root's do


def is_beside(end: float, x: Array) -> Array:
    return np.asarray(np.abs(x - end) < (_COARSE * abs(end) or _NEAREST_TO_ZERO))


def beside_end(
    log_f: Callable[[Array], Estimate], end: float, inward: float, log_distance: Array
) -> Estimate:
    start = np.maximum(np.exp(log_distance), _NEAREST * abs(end) or _NEAREST_TO_ZERO)
    if end:  # on a coarse grid, a law's own shift and scale round the points least
        grid = 2.0 ** np.floor(np.log2(_NEAREST * abs(end)))
        start = np.round(start / grid) * grid
    x = end + inward * start * _MULTIPLES
    steps = np.log(np.abs(x - end))
    logs, errors = log_f(x.ravel()).reshape(x.shape)
    power, further = np.diff(logs, axis=0) / np.diff(steps, axis=0)
    way, vanishes = log_distance - steps[0], logs[0] == -np.inf
    error = np.abs((further - power) * way) + np.broadcast_to(errors, x.shape)[0] * (
        1 + np.abs(way)
    )
    return Estimate(
        np.where(vanishes, -np.inf, logs[0] + power * way), np.where(vanishes, 0.0, error)
    )


def limit_from(near: Array, further: Array) -> Array:
    """Of a log density, from its values at a tiny distance and at twice that."""
    slope = np.nan_to_num(further - near, nan=1.0)
    return np.where(np.abs(slope) < _LEVEL, near, -np.sign(slope) * np.inf)


def densities_beside_zero(law: "Distribution", sides: Array) -> Estimate:
    """The limits at 0, from below for a side of -1 and from above for 1."""
    step = max(BESIDE_ZERO * min(law.outline.spread, 1.0), _NEAREST_TO_ZERO)
    logs, errors = law.answer("pdf", step * np.outer([1.0, 2.0], sides)).estimate()
    limits = limit_from(*logs)
    return Estimate(limits, np.where(np.isinf(limits), 0.0, np.broadcast_to(errors, logs.shape)[0]))


def limit_of_density(
    log_f: Callable[[Array], Estimate], spread: float, x: float
) -> tuple[float, float]:
    """Its logarithm and error at x, where it cannot be asked very close to x.

    It is the limit from above, or from below if there is no mass above.
    """
    best = np.nan, np.inf
    for share in _STEPS_TO_A_LIMIT[: 1 if x else 2]:
        steps = share * max(abs(x), spread) * _DOUBLINGS
        if ((found := log_f(x + steps)).log_value == -np.inf).all():
            found = log_f(x - steps)
        if (own := _extrapolated(found))[1] <= best[1]:
            best = own
        if best[1] <= TOLERANCE and np.isfinite(best[0]):
            break
    return best


def _extrapolated(found: Estimate) -> tuple[float, float]:
    """By Aitken's method, from the nearer three values. The further three give the error."""
    logs, noise = found.log_value, float(found.error.max())
    if logs[0] == -np.inf:
        return -np.inf, 0.0
    rises = np.diff(logs)
    ratios = np.nan_to_num(rises[1:] / rises[:-1], nan=np.inf)
    if abs(rises[0]) > _LEVEL + 4 * noise and ratios[0] < _SETTLING:
        return -np.sign(rises[0]) * np.inf, 0.0
    near, further = logs[:2] - rises[:2] / (np.maximum(ratios, _SETTLING) - 1)
    return float(near), float(abs(further - near) + 4 * noise)
