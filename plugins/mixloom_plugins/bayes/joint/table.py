"""A dear likelihood, as one polynomial across its posterior's peak.

With many observations the log likelihood is very nearly a quadratic there. So a few hundred values
give it to full accuracy, where the integrals would take some hundreds of thousands.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from mixloom.kit import Array, Estimate, blocks

WORK = 60.0
"""Of one value; see `numerics.work`."""
REACH = 20.0
"""In widths of the peak: the lines of three unknowns seldom go further."""

_DEGREES = (7, 11, 16, 22)  # in each unknown; with three, each about trebles the points
_TOLERANCE = 2e-8  # a tenth of what is asked of a line
_POINTS_AT_ONCE = 2048  # bounds the memory


class PeakTable(NamedTuple):
    top: Array
    inverse: Array
    """From a step away from the top to a place in the cube between -1 and 1."""
    series: Array
    error: float

    @classmethod
    def fitted(
        cls, log_f: Callable[[Array], Estimate], top: Array, root: Array, most_points: float
    ) -> "PeakTable | None":
        """The table across the peak at `top`; None if no polynomial on `most_points` fits.

        `root` is a square root of the peak's covariance, and so turns widths into steps.
        """
        for degree in (each for each in _DEGREES if (each + 1) ** top.size <= most_points):
            nodes = chebyshev.chebpts2(degree + 1)
            cube = np.stack(np.meshgrid(*[nodes] * top.size, indexing="ij"), axis=-1)
            logs, errors = log_f(top + REACH * cube.reshape(-1, top.size) @ root.T)
            if not np.isfinite(logs).all():
                break
            to_series = np.linalg.inv(chebyshev.chebvander(nodes, degree))
            series = logs.reshape(cube.shape[:-1])
            for _ in range(top.size):  # the first axis becomes coefficients, and goes last
                series = np.tensordot(series, to_series, (0, 1))
            is_last = np.indices(series.shape).max(axis=0) >= degree - 1
            if (error := np.abs(series[is_last]).sum() + errors.max()) < _TOLERANCE:
                return cls(top, np.linalg.inv(REACH * root), series, float(error))
        return None

    def __call__(self, u: Array) -> Array:
        """NaN beyond its reach."""
        places, logs = (u - self.top) @ self.inverse.T, np.full(len(u), np.nan)
        inside, size = np.flatnonzero(np.abs(places).max(axis=1) <= 1), len(self.series)
        for block in blocks(inside.size, _POINTS_AT_ONCE):
            first, *others = chebyshev.chebvander(places[inside[block]].T, size - 1)
            values = first @ self.series.reshape(size, -1)
            for terms in others:
                values = (terms[:, None] @ values.reshape(len(terms), size, -1))[:, 0]
            logs[inside[block]] = values[:, 0]
        return logs
