"""A Gauss rule for each of many positive functions, on panels that also interpolate its logarithm.

One set of values gives both, which suits functions that are dear to evaluate.

1. The given edges are widened at either end, until what lies beyond is negligible.
2. Panels that the values at their edges show to be negligible are dropped.
3. A panel is halved until its last Legendre coefficients are small, and the function is gentle
   enough on it for Gauss's rule.

A peak that is far from every given edge, and not the highest, can be missed.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from mixloom.numerics.arrays import EPS, Array, log_sum, log_sum_by
from mixloom.numerics.estimates import Estimate, as_estimate
from mixloom.numerics.integrals.refinement import refined

ORDER = 16
NODES, WEIGHTS = legendre.leggauss(ORDER)
TO_SERIES = np.linalg.inv(legendre.legvander(NODES, ORDER - 1)).T
_TO_POWERS = np.linalg.inv(np.vander(NODES))

LOG_LEFT_OUT = -42.0
"""A panel with less than this share of its function's integral may be dropped."""
_LOG_ROUGH = -33.0  # one with less than this is not refined
# Within these three limits on a panel's Legendre coefficients, Gauss's rule has ten digits.
_LAST_TERMS = 3e-8
_STEEPEST = 20.0
_MOST_BENT = 3.5
_FLOOR = 1e4  # a logarithm this far below its panel's largest stands for that of 0
_GROWTH = 2.5  # of the range at each step, while its ends still matter
_MOST_STEPS = 100  # of that growth, and of halving: enough to close in on a pole
_MOST_PANELS = 400  # for one function: enough for a few poles

Factor = Callable[[Array, Array], Array | Estimate]
"""Logarithms, from flat arrays of rows and of points."""


class LogPanels(NamedTuple):
    row: Array
    left: Array
    right: Array
    logs: Array
    """A row of the values at the Gauss nodes of each panel."""
    errors: Array

    @property
    def nodes(self) -> Array:
        return _nodes(self.left, self.right)

    @property
    def log_terms(self) -> Array:
        """Those of Gauss's rule."""
        return np.asarray(self.logs + np.log(WEIGHTS * (self.right - self.left)[:, None] / 2))

    @property
    def last_terms(self) -> Array:
        """The error of each panel's polynomial."""
        return np.asarray(np.abs(self.logs @ TO_SERIES[:, -2:]).sum(axis=1))

    def take(self, index: Array) -> "LogPanels":
        return LogPanels(*(column[index] for column in self))

    def totals(self, count: int) -> Estimate:
        """The integral of each of `count` rows."""
        masses = log_sum(self.log_terms)
        logs = log_sum_by(self.row, masses, count)
        errors = np.minimum(self.errors + self.last_terms * _is_rough(self), 1.0)
        return Estimate(
            logs, np.bincount(self.row, errors * np.exp(masses - logs[self.row]), count)
        )

    def at(self, panel: Array, x: Array) -> Array:
        """The logarithms at x[i], a row of points in `panel[i]`."""
        left, right = self.left[panel, None], self.right[panel, None]
        u, level = (2 * x - left - right) / (right - left), self.logs.max(axis=1)
        powers = (_TO_POWERS @ (self.logs.T - level))[:, panel, None]
        total = np.zeros(u.shape)
        for power in powers:
            total *= u
            total += power
        return np.asarray(total + level[panel, None])


def fit_panels(
    factors: Sequence[Factor],
    edges: Array,
    limits: tuple[float, float],
    too_wide: Callable[[LogPanels], Array] = lambda panels: np.zeros((), bool),
) -> LogPanels:
    """The product of the factors, for each row of `edges`, in order of row and place.

    Between two edges, each factor should be largest at an end, except around the highest peak.
    `too_wide` marks further panels to halve, if the rule must serve other functions as well.
    """
    edges, logs = _widened(factors, np.sort(edges.clip(*limits), axis=1), limits)
    log_widths = np.log(np.diff(edges, axis=1))
    most, least = (
        pick(logs[..., :-1], logs[..., 1:]).sum(axis=0) + log_widths
        for pick in (np.maximum, np.minimum)
    )
    kept = ~(most <= np.fmax.reduce(least, axis=1, keepdims=True) + LOG_LEFT_OUT)
    is_highest = logs[0] == logs[0].max(axis=1, keepdims=True)
    kept |= (is_highest[:, :-1] | is_highest[:, 1:]) & (most > -np.inf)
    row, panel = np.nonzero(kept & (log_widths > -np.inf))
    panels: LogPanels = refined(
        partial(_measure, factors),
        partial(_too_coarse, len(edges), too_wide),
        *(row, edges[row, panel], edges[row, panel + 1]),
        _MOST_STEPS,
    )
    panels = panels.take(np.flatnonzero(_log_shares(panels, len(edges)) > 2 * LOG_LEFT_OUT))
    return panels.take(np.lexsort([panels.left, panels.row]))


def _widened(
    factors: Sequence[Factor], edges: Array, limits: tuple[float, float]
) -> tuple[Array, Array]:
    """The edges, with more at either end for as long as those matter; and each factor there."""

    def evaluate(rows: Array, x: Array) -> Array:
        return np.array([np.fmax(as_estimate(f(rows, x)).log_value, -np.inf) for f in factors])

    rows = np.arange(len(edges))
    logs = evaluate(np.repeat(rows, edges.shape[1]), edges.ravel()).reshape(-1, *edges.shape)
    middle = np.median(edges, axis=1)
    for side, limit in zip((0, -1), limits, strict=True):
        for _ in range(_MOST_STEPS):
            heights, end = logs.sum(axis=0), edges[:, side]
            masses = np.minimum(heights[:, :-1], heights[:, 1:]) + np.log(np.diff(edges, axis=1))
            reach = np.maximum(np.abs(end - middle), np.ptp(edges, axis=1) / 4)
            beyond = heights[:, side] + np.log(reach) - np.fmax.reduce(masses, axis=1)
            if not (wanted := np.flatnonzero((beyond > LOG_LEFT_OUT) & (end != limit))).size:
                break
            x, own = end.copy(), logs[:, :, side].copy()
            x[wanted] = (end + np.sign(limit - end) * (_GROWTH - 1) * reach).clip(*limits)[wanted]
            own[:, wanted] = evaluate(wanted, x[wanted])
            place = edges.shape[1] * -side
            edges, logs = np.insert(edges, place, x, axis=1), np.insert(logs, place, own, axis=2)
    return edges, logs


def _nodes(left: Array, right: Array) -> Array:
    return np.asarray((left + right)[:, None] / 2 + (right - left)[:, None] / 2 * NODES)


def _measure(factors: Sequence[Factor], row: Array, left: Array, right: Array) -> LogPanels:
    x, found = _nodes(left, right), Estimate(np.zeros(()), np.zeros(()))
    for factor in factors:
        found = found.times(as_estimate(factor(np.repeat(row, ORDER), x.ravel())))
    logs, errors = found.reshape(x.shape)
    is_known = logs < np.inf
    logs = np.where(is_known, logs, -np.inf)
    top = logs.max(axis=1, keepdims=True)
    heights = np.nan_to_num(np.exp(logs - top), nan=1)
    errors = (np.where(is_known, errors, 1.0) * heights).max(axis=1)
    return LogPanels(row, left, right, np.maximum(logs, top - _FLOOR), errors)


def _log_shares(panels: LogPanels, count: int) -> Array:
    masses = log_sum(panels.log_terms)
    return np.asarray(masses - log_sum_by(panels.row, masses, count)[panels.row])


def _is_rough(panels: LogPanels) -> Array:
    """Beyond what the values' own errors, and rounding in the points, would explain."""
    slope = np.abs(panels.logs @ TO_SERIES[:, 1])
    widths = panels.right - panels.left
    rounding = np.abs(panels.logs[:, 0]) + slope * np.abs(panels.left) / widths
    noise = 30 * EPS * rounding + np.minimum(panels.errors, 1e-2)
    return np.asarray(panels.last_terms > _LAST_TERMS + noise)


def _too_coarse(count: int, too_wide: Callable[[LogPanels], Array], panels: LogPanels) -> Array:
    slope, bend = np.abs(panels.logs @ TO_SERIES[:, 1:3]).T
    is_coarse = _is_rough(panels) | (slope > _STEEPEST) | (bend > _MOST_BENT) | too_wide(panels)
    # The values at the nodes of a steep panel understate what it holds.
    matters = _log_shares(panels, count) + np.minimum(slope, _FLOOR) / 50 > _LOG_ROUGH
    has_room = np.bincount(panels.row, minlength=count)[panels.row] < _MOST_PANELS
    is_divisible = panels.right - panels.left > 1e3 * EPS * np.abs(panels.left)
    return np.asarray(is_coarse & matters & has_room & is_divisible)
