"""A density or a tail so close to an end of the support that floats cannot resolve the point.

Its distance from the end may be known all the same. The function is then taken at a float nearby,
and carried on as a power of the distance. The error is the change in that power's exponent.
"""

from collections.abc import Callable

import numpy as np

from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import Estimate

_COARSE = 1e-5  # a distance below this share of the end has lost five digits
_NEAREST, _NEAREST_TO_ZERO = 2.0**-44, 1e-290
_MULTIPLES = np.array([[1.0], [4.0], [16.0]])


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
