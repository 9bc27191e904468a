"""Adaptive Clenshaw-Curtis quadrature of many integrands at once, each given by its logarithm.

The rule (Clenshaw and Curtis, 1960) includes a panel's ends, so a peak or a jump next to an edge
cannot hide between panels. The error has three parts:

- The rule's own is the change from the rule of half the order, which is the error of that far
  cruder rule. For a smooth integrand that errs on the safe side.
- An approximate integrand's errors are integrated with it.
- Where the integrand has no value, `missing` says what may have been missed.

Each integral is a *row*. It may be the sum of several *curves*, each an integrand with its panels.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from mixloom.numerics.arrays import EPS, LOG_SMALLEST, Array, blocks
from mixloom.numerics.estimates import Integrand, as_estimate
from mixloom.numerics.integrals.missing import height_beside, log_unseen
from mixloom.numerics.integrals.refinement import refined
from mixloom.numerics.work import CALL, charge

_ORDER = 32  # a high one saves rounds, and each round has numpy's overhead
_NODE_WORK = 3  # beside the integrand's own
_PANELS_AT_ONCE = 2048  # keeps the integrand's temporaries in the processor's cache
_MOST_NEW_PANELS = 1000  # for each integral; one that needs more is noisy or oscillates
_MOST_PARTS = 16  # or so many for each first panel, since each marked peak takes a few
_SAFETY = 4  # over 2,000 random kinks and jumps, the true error reached 3.4 times the estimate
COARSEST_RTOL = 0.05
"""However rough an integrand is, the integral's first digit is asked for."""

# Where the logarithm is below this, floats are 1e-4 apart and a peak is located, not resolved.
_LOG_UNRESOLVED = -1e12
_PATIENCE = 4  # rounds in which such a peak may stop growing, before the search for it ends
# Halving a panel at least halves the error at a jump. If halving many does not, it is noise.
_MANY_NEW_PANELS = 4  # in a round
_NOISY_ROUNDS = 2  # one round without gain may be chance
_MOST_NOISE = 1e-6  # a larger error is a feature that is still to be found
# An integrand's stated error is usually far above its noise, which is what limits refinement.
_NOISE_PER_STATED_ERROR = 0.01


def _clenshaw_curtis(order: int) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1]."""
    nodes = chebyshev.chebpts2(order + 1)
    moments = np.zeros(order + 1)
    moments[::2] = 2 / (1 - np.arange(0, order + 1, 2) ** 2)
    return (nodes + 1) / 2, np.linalg.solve(chebyshev.chebvander(nodes, order).T, moments) / 2


def _error_weights() -> Array:
    """Two measures of the error, since at a kink either can vanish by chance."""
    change_from_half_order = _WEIGHTS.copy()
    change_from_half_order[::2] -= _clenshaw_curtis(_ORDER // 2)[1]
    last_odd_coefficient = np.cos((_ORDER - 1) * np.linspace(0, np.pi, _ORDER + 1)) * 2 / _ORDER
    last_odd_coefficient[[0, -1]] /= 2
    return np.column_stack([change_from_half_order, last_odd_coefficient])


_NODES, _WEIGHTS = _clenshaw_curtis(_ORDER)
_ERROR_WEIGHTS = _error_weights()


class Totals(NamedTuple):
    """Logarithms of each integral, of the integral of the absolute value, and of the error."""

    value: Array
    magnitude: Array
    error: Array


class _Panels(NamedTuple):
    curve: Array
    left: Array
    right: Array
    peak: Array  # the next four are in units of exp(peak)
    value: Array
    magnitude: Array
    error: Array
    inherited: Array  # the integral of the integrand's own errors
    gap: Array  # the width over which the integrand has no value
    rim: Array  # its largest logarithm beside that gap; NaN if it has no value at all


def integrate_panels(
    log_f: Integrand,
    curves: Array,
    left: Array,
    right: Array,
    *,
    row_of: Array,
    log_floor: Array,
    rtol: Array,
) -> Totals:
    """Integrate exp(log_f(curve, t)) over each panel, and add it to row `row_of[curve]`.

    Errors are judged against the row's total plus exp(log_floor).
    """
    judge = _Judge(row_of, curves, log_floor, rtol)
    panels = refined(partial(_measure, log_f), judge.too_coarse, curves, left, right)
    rows, count = row_of[panels.curve], log_floor.size
    peak, unit, rescale = _common_units(panels, rows, count)
    value = np.zeros(count, panels.value.dtype)
    np.add.at(value, rows, panels.value * rescale)
    magnitude = np.bincount(rows, panels.magnitude * rescale, count)
    error = np.bincount(rows, (_SAFETY * panels.error + panels.inherited) * rescale, count)
    log_error = np.log(error) + unit
    if panels.gap.any():
        log_error = np.logaddexp(
            log_error, log_unseen(panels.curve, panels.gap, panels.rim, row_of, peak)
        )
    infinite = peak == np.inf
    return Totals(
        np.where(infinite, np.inf, np.log(value) + unit),
        np.where(infinite, np.inf, np.log(magnitude) + unit),
        np.where(infinite, -np.inf, log_error),
    )


class _Judge:
    """Picks the panels that hold more than their share of what their row's error may be."""

    def __init__(self, row_of: Array, curves: Array, log_floor: Array, rtol: Array) -> None:
        self._row_of, self._log_floor, self._rtol = row_of, log_floor, rtol
        self._count = log_floor.size
        first_panels = np.bincount(row_of[curves], minlength=self._count)
        self._most_panels = np.maximum(first_panels + _MOST_NEW_PANELS, _MOST_PARTS * first_panels)
        self._last_peak = np.full(self._count, -np.inf)
        self._idle_rounds, self._stuck_rounds, self._last_counts = np.zeros((3, self._count), int)
        self._last_error = np.full(self._count, np.inf)

    def too_coarse(self, panels: _Panels) -> Array:
        rows, count = self._row_of[panels.curve], self._count
        peak, unit, rescale = _common_units(panels, rows, count)
        errors = panels.error * rescale
        magnitude = np.bincount(rows, panels.magnitude * rescale, count)
        allowed = self._allowed(magnitude, unit)
        if panels.inherited.any():
            inherited = np.bincount(rows, panels.inherited * rescale, count)
            allowed = np.maximum(allowed, _NOISE_PER_STATED_ERROR * inherited)
        idle = (unit < _LOG_UNRESOLVED) & (peak - self._last_peak < unit / _LOG_UNRESOLVED)
        self._idle_rounds, self._last_peak = np.where(idle, self._idle_rounds + 1, 0), peak
        panel_counts = np.bincount(rows, minlength=count)
        error = np.bincount(rows, errors, count)
        unfinished = (error > allowed) & ~self._is_noise(error / magnitude, panel_counts)
        unfinished &= (panel_counts < self._most_panels) & (self._idle_rounds < _PATIENCE)
        divisible = panels.right - panels.left > 8 * EPS * np.maximum(np.abs(panels.left), 1)
        return np.asarray(unfinished[rows] & (errors > (allowed / panel_counts)[rows]) & divisible)

    def _is_noise(self, error: Array, panel_counts: Array) -> Array:
        """Whether a small error has stayed as it was, round after round of many new panels."""
        stuck = (error > self._last_error / 2) & (error < _MOST_NOISE)
        has_grown = panel_counts >= self._last_counts + _MANY_NEW_PANELS
        stuck &= has_grown | (self._stuck_rounds >= _NOISY_ROUNDS)
        self._stuck_rounds = np.where(stuck, self._stuck_rounds + 1, 0)
        self._last_error, self._last_counts = error, panel_counts
        return np.asarray(self._stuck_rounds >= _NOISY_ROUNDS)

    def _allowed(self, magnitude: Array, unit: Array) -> Array:
        """The absolute error that each row may have, in its own unit."""
        # A large logarithm is rounded in proportion to its size. What underflows can be asked
        # for as a logarithm only, which needs fewer digits still.
        per_unit = np.where(unit < LOG_SMALLEST - 5, self._rtol, 8 * EPS)
        rtol = np.clip(np.abs(unit) * per_unit, self._rtol, COARSEST_RTOL)
        return np.asarray(rtol * magnitude + self._rtol * np.exp(self._log_floor - unit))


def _common_units(panels: _Panels, rows: Array, count: int) -> tuple[Array, Array, Array]:
    """Each row's peak, the log unit in which it is summed, and each panel's factor to that unit."""
    peak = np.full(count, -np.inf)
    np.maximum.at(peak, rows, panels.peak)
    unit = np.where(np.isfinite(peak), peak, 0.0)
    return peak, unit, np.exp(panels.peak - unit[rows])


def _measure(log_f: Integrand, curves: Array, left: Array, right: Array) -> _Panels:
    """Apply the rule to each panel, in units of that panel's largest value."""
    charge(6 * CALL + _NODE_WORK * curves.size * _NODES.size)
    sums: list[tuple[Array, ...]] = [(np.empty(0),) * 7]  # `peak` to `rim`, even of no panels
    for block in blocks(curves.size, _PANELS_AT_ONCE):
        width = (right - left)[block]
        logs, errors = as_estimate(
            log_f(curves[block], left[block, None] + width[:, None] * _NODES)
        )
        gap = rim = inherited = np.zeros(width.size)
        unknown = np.isnan(logs.real)
        if approximate := errors.any():
            unknown |= ~(errors < np.inf)
        if unknown.any():
            gap, rim = (unknown @ _WEIGHTS) * width, height_beside(unknown, logs.real)
            logs, errors = np.where(np.isnan(logs), -np.inf, logs), np.where(unknown, 0.0, errors)
        peak = logs.real.max(axis=1)
        values = np.exp(logs - np.where(np.isfinite(peak), peak, 0.0)[:, None])
        sizes = np.abs(values)
        if approximate:
            inherited = (sizes * errors) @ _WEIGHTS
        error = np.maximum(*np.abs(values @ _ERROR_WEIGHTS).T)
        totals = values @ _WEIGHTS, sizes @ _WEIGHTS, error, inherited
        sums.append((peak + np.log(width), *totals, gap, rim))
    return _Panels(curves, left, right, *map(np.concatenate, zip(*sums, strict=True)))
