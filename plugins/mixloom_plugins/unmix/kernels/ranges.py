"""The range of a kernel's free name t, which is found by trying the model at many values.

1. Its `limits` are the least and the greatest t at which the kernel is a law.
2. Its `reach` is how far out the likelihoods still change. No node is sought beyond that.
"""

from collections.abc import Callable

import numpy as np

from mixloom.kit import Array, first_crossing
from mixloom_plugins.unmix.kernels.kinds import FARTHEST, NEAREST, Kernel

_SIZES = np.append(np.geomspace(1e-4, 1e4, 25), [NEAREST, 1e-30, 1e-12, 1e12, 1e30, FARTHEST])
TRIED = np.unique([*_SIZES, *-_SIZES, 0, 0.25, 0.5, 0.75, 1.5, 2.5, *range(1, 11)])
"""Where a kernel is asked whether it is a law: numbers of every size, chances, and counts."""

_OUTWARD = 10.0 ** np.array([*range(17), 24, 50, 100, 150])  # each power while floats can see 1
_SETTLED = 1e-4  # a log-likelihood that changes less over a power of ten is near its limit
_DEAD = 50.0  # so far below its highest, a log-likelihood has died away
_DEAD_STRETCH = 1e4  # if all stay so over this many times the distance, none is taken to return


def set_limits(
    kernel: Kernel, exists: Callable[[Array], Array], tried: Array, is_valid: Array
) -> None:
    """`exists` says at which t the kernel is a law, and `is_valid` is its answer for `tried`."""
    valid = tried[is_valid]
    kernel.is_whole = valid.size > 2 and not (valid % 1).any()
    snapped = np.round if kernel.is_whole else np.asarray

    def limit(last: int, side: int) -> float:
        """Between the last valid one of those tried, and the next on that side."""
        if not 0 <= last + side < tried.size:
            return float(tried[last])
        t, beyond = tried[[last]], tried[[last + side]]
        if abs(t - beyond) <= NEAREST or not exists(snapped(np.nextafter(t, beyond)))[0]:
            return float(tried[last])
        # In u = -side * t, which rises inwards, the limit is the first value with a law.
        inward = first_crossing(
            lambda _, u: exists(snapped(-side * u)) - 0.5, -side * beyond, -side * t
        )
        return float(snapped(-side * inward)[0])

    first, last = np.flatnonzero(is_valid)[[0, -1]]
    kernel.limits = limit(first, -1), limit(last, 1)


def reach_of(kernel: Kernel, side: int) -> float:
    """Go outward from 0, until each row's likelihood has long died away, or has met its limit.

    It has met that if its changes have dwindled, and then grow again by rounding.
    """
    tops, before = np.full((2, len(kernel)), -np.inf)
    has_moved, last_alive, dwindled = np.zeros(len(kernel), bool), np.inf, np.inf
    steps = [t for t in (side * _OUTWARD).tolist() if kernel.limits[0] <= t <= kernel.limits[1]]
    for k, t in enumerate(steps):
        [logs] = kernel.logs(np.array([[t]]), tops)
        tops, changes, before = np.maximum(tops, logs), np.abs(logs - before), logs
        has_moved |= np.isfinite(changes) & (changes > _SETTLED)
        if not (is_alive := logs >= tops - _DEAD).any():
            if abs(t) >= _DEAD_STRETCH * last_alive:
                return float(t)
            continue
        last_alive, change = abs(t), changes[is_alive].max()
        if dwindled < change < _SETTLED:
            return float(steps[k - 1])
        dwindled = change if has_moved[is_alive].all() and change < _SETTLED else np.inf
    return side * FARTHEST
