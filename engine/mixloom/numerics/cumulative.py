"""Tail integrals of one function, each by a short step from an anchor where it is known."""

import numpy as np

from mixloom.numerics.arrays import Array, Function
from mixloom.numerics.panels import integrate_panels

_TOLERANCE = 1e-12


class Cumulative:
    """The log integral of exp(log_f) below and above any point between the first and last anchor.

    `outside` holds the log integrals below the first anchor and above the last. An answer is NaN
    outside the anchors, and wherever a step fails its check, as at a pole.
    """

    def __init__(self, log_f: Function, anchors: Array, outside: tuple[float, float]) -> None:
        self._log_f, self._anchors = log_f, anchors
        cells = self._between(anchors[:-1], anchors[1:])
        self._below = np.logaddexp.accumulate(np.append(outside[0], cells))
        self._above = np.logaddexp.accumulate(np.append(outside[1], cells[::-1]))[::-1]
        self.log_total = float(np.logaddexp(self._below[-1], outside[1]))

    def __call__(self, x: Array, *, above: bool) -> Array:
        result = np.full(x.size, np.nan)
        rows = np.flatnonzero((x > self._anchors[0]) & (x < self._anchors[-1]))
        at = np.searchsorted(self._anchors, x[rows]) - (not above)
        step = self._between(*np.sort([self._anchors[at], x[rows]], axis=0))
        result[rows] = np.logaddexp((self._above if above else self._below)[at], step)
        return result

    def _between(self, left: Array, right: Array) -> Array:
        rows = np.arange(left.size)
        totals = integrate_panels(
            lambda _, x: self._log_f(x.ravel()).reshape(x.shape),
            rows,
            left,
            right,
            row_of=rows,
            log_floor=np.full(rows.size, -np.inf),
            rtol=np.full(rows.size, _TOLERANCE),
        )
        good = (totals.error <= totals.value + np.log(10 * _TOLERANCE)) & (totals.value < np.inf)
        return np.where(good, totals.value, np.nan)
