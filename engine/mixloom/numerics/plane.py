"""Averages over two independent standard normals, by one adaptive quadrature inside another."""

from collections.abc import Callable

import numpy as np

from mixloom.numerics.arrays import Array, RowFunction
from mixloom.numerics.panels import Totals, integrate_panels

_EDGES = np.array([-9.0, -3.0, 0.0, 3.0, 9.0])
_LOG_LEFT_OUT = -42.0  # the normal mass beyond the edges


def normal_average(log_f: Callable[[Array], Array]) -> Totals:
    """Of exp(log_f(points)), where each row is a point. It follows kinks and jumps."""

    def inner(_: Array, first: Array) -> Array:
        def along(rows: Array, second: Array) -> Array:
            points = np.stack(np.broadcast_arrays(first.ravel()[rows, None], second), axis=-1)
            return log_f(points.reshape(-1, 2)).reshape(second.shape)

        return _average(along, first.size, 1e-11).value.reshape(first.shape)

    return _average(inner, 1, 2e-10)


def _average(log_f: RowFunction, count: int, rtol: float) -> Totals:
    rows = np.arange(count)
    return integrate_panels(
        lambda some, z: log_f(some, z) - (z * z + np.log(2 * np.pi)) / 2,
        np.repeat(rows, _EDGES.size - 1),
        np.tile(_EDGES[:-1], count),
        np.tile(_EDGES[1:], count),
        row_of=rows,
        log_floor=np.full(count, _LOG_LEFT_OUT),
        rtol=np.full(count, rtol),
    )
