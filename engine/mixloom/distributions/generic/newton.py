"""One quantile by Newton's method on the logarithm of its tail, for laws with quick formulas."""

import math
from collections.abc import Callable

_MOST_STEPS = 12
_CLOSE = 1e-8  # in the log tail; the step that follows leaves about the square of this
_LONGEST_STEP = 2.0  # in spreads
_FLAT = 1e-3  # where the tail changes by a smaller share in a spread, its rounding moves the root

Scalar = Callable[[float], float | None]


def root_of_tail(
    tail: Scalar, density: Scalar, p: float, x: float, spread: float, *, rising: bool
) -> float | None:
    """From the start x. None unless it converges, where the tail is steep enough to trust."""
    for _ in range(_MOST_STEPS):
        value, slope = tail(x), density(x)
        if not (value and slope and slope * spread > _FLAT * value):
            return None
        miss = math.log(p / value)
        step = miss * value / slope
        step = math.copysign(min(abs(step), _LONGEST_STEP * spread), step)
        x += step if rising else -step
        if abs(miss) < _CLOSE and abs(step) < _CLOSE * spread:
            return x
    return None
