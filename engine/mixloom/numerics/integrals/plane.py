"""Averages over two independent standard normals, by one adaptive quadrature inside another.

Unlike a fixed mesh, it follows kinks and jumps. The inner integrals' errors pass into the outer's.
"""

from collections.abc import Callable

import numpy as np

from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import Estimate, Integrand, as_estimate
from mixloom.numerics.integrals.panels import integrate_panels

_EDGES = np.array([-9.0, -3.0, 0.0, 3.0, 9.0])  # of the first panels
_LOG_LEFT_OUT = -42.0  # the normal mass beyond the edges
_OUTER_RTOL = 2e-10
_INNER_RTOL = 1e-11  # the outer integrand must look smooth at its own tolerance


def normal_average(log_f: Callable[[Array], Array | Estimate]) -> Estimate:
    """Of exp(log_f(points)), where each row is a point. It suits averages above about 1e-7."""

    def inner(_: Array, first: Array) -> Estimate:
        def along(rows: Array, second: Array) -> Estimate:
            points = np.stack(np.broadcast_arrays(first.ravel()[rows, None], second), axis=-1)
            return as_estimate(log_f(points.reshape(-1, 2))).reshape(second.shape)

        return _average(along, first.size, _INNER_RTOL).reshape(first.shape)

    return _average(inner, 1, _OUTER_RTOL)


def _average(log_f: Integrand, count: int, rtol: float) -> Estimate:
    rows = np.arange(count)
    totals = integrate_panels(
        lambda some, z: as_estimate(log_f(some, z)).times(-(z * z + np.log(2 * np.pi)) / 2),
        np.repeat(rows, _EDGES.size - 1),
        np.tile(_EDGES[:-1], count),
        np.tile(_EDGES[1:], count),
        row_of=rows,
        log_floor=np.full(count, _LOG_LEFT_OUT),
        rtol=np.full(count, rtol),
    )
    error = np.exp(totals.error - totals.magnitude)
    return Estimate(totals.value, np.where(totals.error == -np.inf, 0.0, error))
