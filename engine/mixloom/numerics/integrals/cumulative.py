"""Many tail integrals of one function, each by a short step from an anchor where it is known.

The integrals between neighbouring anchors are accumulated from both ends, so each tail is a sum of
positive terms and nothing cancels. Every piece is an adaptive quadrature with its own error.
"""

from collections.abc import Callable

import numpy as np

from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import Estimate, as_estimate, running_totals, total
from mixloom.numerics.integrals.panels import integrate_panels

_RTOL = 1e-12  # so that a table of the tails, at that tolerance, finds them smooth


class Cumulative:
    """The integral of exp(log_f) below and above any point between the first and last anchor.

    `outside` holds the integrals below the first anchor and above the last.
    """

    def __init__(
        self, log_f: Callable[[Array], Array | Estimate], anchors: Array, outside: Estimate
    ) -> None:
        self._log_f, self._anchors = log_f, anchors
        cells = self._between(anchors[:-1], anchors[1:])
        pieces = Estimate(  # the cells go between the two outside integrals
            np.insert(outside.log_value, 1, cells.log_value),
            np.insert(outside.error, 1, cells.error),
        )
        at_anchors = slice(1, -1)
        below = running_totals(pieces)
        self._below = below.take(at_anchors)
        self._above = running_totals(pieces, from_the_end=True).take(at_anchors)
        self.log_total = float(below.log_value[-1])

    def __call__(self, x: Array, *, above: bool) -> Estimate:
        """The integral below or `above` each x. It has no value outside the anchors."""
        result = Estimate(np.full(x.size, np.nan), np.full(x.size, np.inf))
        rows = np.flatnonzero((x > self._anchors[0]) & (x < self._anchors[-1]))
        next_anchor = np.searchsorted(self._anchors, x[rows])
        anchor = next_anchor if above else next_anchor - 1
        step = self._between(*np.sort([self._anchors[anchor], x[rows]], axis=0))
        known = (self._above if above else self._below).take(anchor)
        result.log_value[rows], result.error[rows] = total([known, step])
        return result

    def _between(self, left: Array, right: Array) -> Estimate:
        rows = np.arange(left.size)
        totals = integrate_panels(
            lambda _, x: as_estimate(self._log_f(x.ravel())).reshape(x.shape),
            rows,
            left,
            right,
            row_of=rows,
            log_floor=np.full(rows.size, -np.inf),
            rtol=np.full(rows.size, _RTOL),
        )
        error = np.where(totals.error == -np.inf, 0.0, np.exp(totals.error - totals.value))
        at_pole = totals.value == np.inf  # a node fell on one; `integrate` knows how to pass it
        return Estimate(np.where(at_pole, np.nan, totals.value), error)
