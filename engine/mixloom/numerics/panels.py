"""Adaptive Clenshaw-Curtis quadrature of many integrands at once, each given by its logarithm.

The rule includes a panel's ends, so a peak or a jump next to an edge cannot hide between panels.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from mixloom.numerics.arrays import EPS, Array, RowFunction, blocks

_MAX_ROUNDS = 60
_MAX_PANELS = 1000  # per integral, beyond those it started with


def _clenshaw_curtis(order: int) -> tuple[Array, Array]:
    nodes = chebyshev.chebpts2(order + 1)
    moments = np.zeros(order + 1)
    moments[::2] = 2 / (1 - np.arange(0, order + 1, 2) ** 2)
    return (nodes + 1) / 2, np.linalg.solve(chebyshev.chebvander(nodes, order).T, moments) / 2


_NODES, _WEIGHTS = _clenshaw_curtis(32)
# Two measures of the error, since at a kink either can vanish by chance: the change from the rule
# of half the order, and the last odd Chebyshev coefficient.
_ERROR_WEIGHTS = np.column_stack([_WEIGHTS, np.cos(31 * np.linspace(0, np.pi, 33)) / 16])
_ERROR_WEIGHTS[::2, 0] -= _clenshaw_curtis(16)[1]
_ERROR_WEIGHTS[[0, -1], 1] /= 2


class Totals(NamedTuple):
    """Logarithms of each integral, of the integral of the absolute value, and of the error."""

    value: Array
    magnitude: Array
    error: Array


class _Panels(NamedTuple):
    curve: Array
    left: Array
    right: Array
    peak: Array  # the three sums below are in units of exp(peak)
    value: Array
    magnitude: Array
    error: Array


def integrate_panels(
    log_f: RowFunction,
    curves: Array,
    left: Array,
    right: Array,
    *,
    row_of: Array,
    log_floor: Array,
    rtol: Array,
) -> Totals:
    """Integrate exp(log_f(curve, t)) over each panel, and add it to row `row_of[curve]`.

    Errors are judged against the row's total plus exp(log_floor). NaN counts as a zero integrand.
    """
    count = log_floor.size
    panels = _measure(log_f, curves, left, right)
    allowed = np.bincount(row_of[curves], minlength=count) + _MAX_PANELS
    previous, stalled = np.full(count, -np.inf), np.zeros(count, int)
    for remaining in reversed(range(_MAX_ROUNDS)):
        rows = row_of[panels.curve]
        peak = np.full(count, -np.inf)
        np.maximum.at(peak, rows, panels.peak)
        unit = np.where(np.isfinite(peak), peak, 0.0)
        rescale = np.exp(panels.peak - unit[rows])
        errors = panels.error * rescale
        magnitude = np.bincount(rows, panels.magnitude * rescale, count)
        error = np.bincount(rows, errors, count)
        # What underflows can be asked for as a logarithm only, which needs fewer of its digits.
        noise = np.clip(np.abs(unit) * np.where(unit < -750, rtol, 8 * EPS), rtol, 0.05)
        stalled = np.where((unit < -1e12) & (peak - previous < -1e-12 * unit), stalled + 1, 0)
        previous = peak
        budget = noise * magnitude + rtol * np.exp(log_floor - unit)
        sizes = np.bincount(rows, minlength=count)
        split = ((error > budget) & (sizes < allowed) & (stalled < 4))[rows] & (
            errors > (budget / sizes)[rows]
        )
        split &= panels.right - panels.left > 8 * EPS * np.maximum(np.abs(panels.left), 1)
        if not (remaining and split.any()):
            break
        panels = _bisect(log_f, panels, split)
    total = np.zeros(count, panels.value.dtype)
    np.add.at(total, rows, panels.value * rescale)
    infinite = peak == np.inf
    return Totals(
        np.where(infinite, np.inf, np.log(total) + unit),
        np.where(infinite, np.inf, np.log(magnitude) + unit),
        np.where(infinite, -np.inf, np.log(error) + unit),
    )


def _bisect(log_f: RowFunction, panels: _Panels, split: Array) -> _Panels:
    left, right = panels.left[split], panels.right[split]
    middle = (left + right) / 2
    halves = _measure(
        log_f,
        np.tile(panels.curve[split], 2),
        np.concatenate([left, middle]),
        np.concatenate([middle, right]),
    )
    return _Panels(
        *(np.concatenate([old[~split], new]) for old, new in zip(panels, halves, strict=True))
    )


def _measure(log_f: RowFunction, curves: Array, left: Array, right: Array) -> _Panels:
    sums: list[tuple[Array, ...]] = [(np.empty(0),) * 4]
    for block in blocks(curves.size, 2048):
        width = (right - left)[block]
        logs = log_f(curves[block], left[block, None] + width[:, None] * _NODES)
        logs = np.where(np.isnan(logs.real), -np.inf, logs)
        peak = logs.real.max(axis=1)
        values = np.exp(logs - np.where(np.isfinite(peak), peak, 0.0)[:, None])
        error = np.maximum(*np.abs(values @ _ERROR_WEIGHTS).T)
        sums.append((peak + np.log(width), values @ _WEIGHTS, np.abs(values) @ _WEIGHTS, error))
    return _Panels(curves, left, right, *map(np.concatenate, zip(*sums, strict=True)))
