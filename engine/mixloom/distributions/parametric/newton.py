"""One quantile by Newton's method on the logarithm of its tail, for laws with quick formulas."""

import math
from collections.abc import Callable

from mixloom.distributions.routes.answers import Kind

_MOST_STEPS = 12  # from a start in the bulk it converges in a few, or the routes take over
_CLOSE = 1e-8  # in the log tail; the step that follows leaves about the square of this
_LONGEST_STEP = 2.0  # in spreads
_FLAT = 1e-3  # where the tail changes by a smaller share in a spread, its rounding moves the root

TailAndDensity = Callable[[float], tuple[float, float] | None]


def smaller_tail(p: float, from_above: bool) -> tuple[Kind, float]:
    """Which tail is the smaller at this quantile, and its probability."""
    return "sf" if (p < 0.5) == from_above else "cdf", min(p, 1 - p)


def root_of_tail(
    ask: TailAndDensity, p: float, x: float, spread: float, *, rising: bool
) -> float | None:
    """The point at which a tail is p, from the start x. `ask` gives the tail and the density.

    None unless it converges, at a place where the tail is steep enough to trust.
    """
    for _ in range(_MOST_STEPS):
        tail, density = ask(x) or (0.0, 0.0)
        if not 0 < _FLAT * tail < density * spread < math.inf:
            return None
        miss = math.log(p / tail)
        step = miss * tail / density
        step = math.copysign(min(abs(step), _LONGEST_STEP * spread), step)
        x += step if rising else -step
        if abs(miss) < _CLOSE and abs(step) < _CLOSE * spread:
            return x
    return None
