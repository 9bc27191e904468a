"""Many positive functions of one variable, each integrated along its own line.

A line is covered by panels, and on each the function's logarithm is a Chebyshev polynomial. A log
posterior is nearly a parabola, so one or two panels mostly suffice, wherever the peak lies in them.

1. A line starts with the panels that its caller expects to hold the mass.
2. It grows at either end for as long as what lies beyond could matter.
3. A panel whose last coefficients are too large is halved. If it holds a sharp peak, or a
   place where the function starts or stops, it is cut on both sides of that instead.

The function takes the coordinate u of an `Axis`. Panels lie in v, a `Stretch` of u that is linear
across the peak and logarithmic far from it.

The function may itself be an integral. So each panel tells it how accurate its values need to be.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from mixloom.numerics.arrays import EPS, Array, log_sum, log_sum_by
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.interpolation.log_panels.axes import Axis, Stretch

DEGREE = 18
NODES = chebyshev.chebpts2(DEGREE + 1)
"""They include a panel's ends, so no jump can hide between two panels."""
TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, DEGREE)).T
FINE_NODES, FINE_WEIGHTS = legendre.leggauss(48)
"""The rule for the exponential of a panel's polynomial."""
LOOSEST = 0.1
"""The tolerance of values that hardly matter."""
GENTLEST_FALL = 0.02
"""Of a logarithm, per unit. A flatter end is taken to go on for 50 units."""

# Measuring a panel.
_CHECK_NODES, _CHECK_WEIGHTS = legendre.leggauss(36)  # a shorter rule, which checks the fine one
_TO_RULES = TO_SERIES @ chebyshev.chebvander(np.append(FINE_NODES, _CHECK_NODES), DEGREE).T
_WEIGHTS = TO_SERIES[:, ::2] @ (2 / (1 - np.arange(0, DEGREE + 1, 2) ** 2))  # Clenshaw and Curtis's
_SAFETY = 2.0  # at a kink, the last two coefficients can be half the error
_STEADY_DECAY = 0.3  # from two coefficients to the next two; a slower decay may be a kink's
_FASTEST_DECAY = 0.15  # the same; a faster one may be luck
_HIDDEN_RISE = 0.6  # a parabola tops its highest node by at most this share of the fall beside it
_ROUNDING = 32 * EPS  # of a logarithm, relative to its size
_FINE_GRAIN = 1e-10  # of a panel's width: floats that are closer add no error
_OF_A_STAIRCASE = 4.0  # the roughness that it shows, beside the height of a step
_UNKNOWN = 0.5  # a value with a larger relative error says nothing
_LOST = 100.0  # in tolerances: values that are worse will not be mended by asking again

# Cutting a panel.
_POINTWISE = 0.25  # in a law, a panel counts as at least this share of its tail, for the density
_PEAK_REACH = 7.0  # in widths: a normal peak has all but 3e-12 of its mass within it
_SHARP = 0.3  # of a panel: a peak that reaches further is found as soon by halving
_CLOSEST_ZOOM = 0.02  # of the span of the three nodes that show it, since it is no exact parabola
_NARROWEST = 1e-13  # in units: any narrower, and the nodes run together
_MOST_ROUNDS = 70  # enough to close in on a pole

# Growing a line.
_LOG_RISING = -100.0  # beside the total: an end that rises is followed if it is above this
_LEAST_GROWTH = 1.0  # in units: about the width of the first panels
_GROWTH = 0.6  # as a share of the end's distance from 0, so that a far end takes few rounds

LineFunction = Callable[[Array, Array, Array], Estimate]
"""From each panel's line, its row of points u and its tolerance, to the logarithms there."""


class Panels(NamedTuple):
    """Their ends and their densities are in the stretched coordinate v."""

    line: Array
    left: Array
    right: Array
    asked: Array
    """The tolerance that its values were given."""
    logs: Array
    """A row of values at the nodes."""
    log_mass: Array
    log_error: Array
    """Of the mass: absolute, and without what the values' own errors add."""
    roughness: Array
    """The polynomial's error at a point; 1 if there is no polynomial."""
    noise: Array
    """The values' own relative error."""
    is_lost: Array
    """Whether some values are far worse than was asked, as they are where the floats give out."""

    def take(self, index: Array) -> "Panels":
        return Panels(*(column[index] for column in self))


class _Wanted(NamedTuple):
    """Panels that are still to be measured."""

    line: Array
    left: Array
    right: Array
    log_share: Array
    """The most that each is expected to hold, of what its error will be measured against."""


def fit_lines(
    log_f: LineFunction,
    axis: Axis,
    stretch: Stretch,
    edges: Array,
    tolerance: Array,
    least_tail: float = 1.0,
) -> tuple[Panels, Estimate]:
    """The panels, in order of line and place, and each line's integral over the axis.

    `stretch`, `edges` (in v) and `tolerance` have a row for each line. With a `least_tail`, a
    single line is fitted as a law: its density and tails are accurate down to that.
    """
    count, log_depth = len(edges), np.log(least_tail)
    measured = partial(_measured, partial(_in_v, log_f, axis, stretch))
    judge = partial(_poor_for_a_law, log_depth) if log_depth else _poor_for_a_total

    stops = stretch.to_v(axis.stops)  # no panel crosses any
    edges = edges.clip(stops[:, :1], stops[:, -1:])
    reach = edges.min(axis=1, keepdims=True), edges.max(axis=1, keepdims=True)
    edges = np.sort(np.hstack([edges, stops.clip(*reach)]), axis=1)
    line, place = np.nonzero(np.diff(edges, axis=1) > 0)
    panels = measured(line, edges[line, place], edges[line, place + 1], tolerance[line])

    finished = []
    for _ in range(_MOST_ROUNDS):
        if not panels.line.size:
            break
        panels = _in_order(panels)
        log_totals = log_sum_by(panels.line, panels.log_mass, count)
        is_poor, log_scales = judge(panels, log_totals, tolerance)
        is_poor &= _may_be_cut(panels, tolerance)
        wanted = [
            _pieces(panels.take(np.flatnonzero(is_poor)), log_scales[is_poor]),
            *(_growth(panels, side, stops, log_totals, tolerance, log_depth) for side in (-1, 1)),
        ]
        line, left, right, log_shares = map(np.concatenate, zip(*wanted, strict=True))
        goes_on = np.bincount(line, minlength=count)[panels.line] > 0
        finished.append(panels.take(~goes_on))
        asked = np.fmin(tolerance[line] * np.exp(-np.fmin(log_shares, 0.0)), LOOSEST)
        new = measured(line, left, right, np.maximum(asked, tolerance[line]))
        panels = _joined([panels.take(goes_on & ~is_poor), new])
    panels = _in_order(_joined([*finished, panels]))
    return panels, _totals(panels, count)


def beyond(panels: Panels, side: int) -> tuple[Array, Array, Array]:
    """For each line's outermost panel: its place, the log mass beyond, and the rate of fall."""
    changes = np.diff(panels.line, prepend=-1, append=-1) != 0
    place = np.flatnonzero(changes[1:] if side > 0 else changes[:-1])
    inwards = panels.logs[place, ::-side]
    rim, next_to_it = inwards[:, 0], inwards[:, 1]
    fall = (next_to_it - rim) / ((panels.right - panels.left)[place] * (NODES[1] - NODES[0]) / 2)
    return place, rim - np.log(np.fmax(fall, GENTLEST_FALL)), fall


def _in_v(
    log_f: LineFunction, axis: Axis, stretch: Stretch, lines: Array, v: Array, asked: Array
) -> Estimate:
    """The function as a density in v. Across a panel that spans few floats, it is a staircase."""
    own = stretch.take(lines)
    u = own.to_u(v)
    logs, errors = log_f(lines, u, asked)
    widths = u[:, -1:] - u[:, :1]
    if (rows := np.flatnonzero((axis.grain(u[:, [0, -1]]) / widths > _FINE_GRAIN).any(1))).size:
        errors = errors + np.zeros(u.shape)
        steps = np.abs(np.gradient(logs[rows], NODES, axis=1)) * axis.grain(u[rows]) / widths[rows]
        errors[rows] += _OF_A_STAIRCASE * np.nan_to_num(steps, posinf=0.0)
    return Estimate(logs + own.log_slope(v), errors)


def _measured(log_f: LineFunction, line: Array, left: Array, right: Array, asked: Array) -> Panels:
    half = (right - left) / 2
    logs, errors = np.empty((2, 0, NODES.size))
    if line.size:
        logs, errors = log_f(line, (left + half)[:, None] + half[:, None] * NODES, asked)
    logs = np.where(logs < np.inf, logs, -np.inf)
    top = logs.max(axis=1)
    shape = logs - np.where(top > -np.inf, top, 0.0)[:, None]

    # Beside a zero or a jump, the values themselves are more like a polynomial than their logs.
    values = np.exp(shape)
    plain, plain_error = values @ _WEIGHTS, _last_terms(values)
    fine, fine_error, roughness = _by_logarithms(shape)
    by_logs = (roughness < 1) & (fine_error < plain_error / plain)
    log_unit = top + np.log(half)
    log_mass = np.log(np.where(by_logs, fine, plain)) + log_unit
    log_error = np.log(np.where(by_logs, fine_error * fine, plain_error)) + log_unit

    noise = _ROUNDING * np.abs(np.nan_to_num(top, neginf=0.0))
    is_unknown = np.zeros(logs.shape, bool)
    if errors.any():
        errors = np.where(logs > -np.inf, np.fmin(errors, 1.0), 0.0)
        noise += np.nan_to_num((errors * values) @ _WEIGHTS / plain)
        is_unknown = errors > _UNKNOWN
    is_lost = is_unknown.any(axis=1) | (noise > _LOST * asked)

    if (rows := np.flatnonzero(roughness == 1)).size:
        hidden = _hidden_peak(np.where(is_unknown[rows], np.nan, logs[rows]))
        log_error[rows] = np.fmax(log_error[rows], hidden + np.log(half[rows]))
    return Panels(line, left, right, asked, logs, log_mass, log_error, roughness, noise, is_lost)


def _by_logarithms(logs: Array) -> tuple[Array, Array, Array]:
    """The integral of exp(polynomial), its relative error, and the error at a point."""
    terms = np.exp(logs @ _TO_RULES)
    integral = terms[:, : FINE_NODES.size] @ FINE_WEIGHTS
    unresolved = np.abs(terms[:, FINE_NODES.size :] @ _CHECK_WEIGHTS / integral - 1)
    # Where the coefficients fall fast, the integral's error is that of the next two or less.
    last = np.fmin(_last_terms(logs), 1.0)
    decay = np.sqrt(last / _last_terms(logs, skipped=4)).clip(_FASTEST_DECAY, 1)
    error = last * np.where(decay < _STEADY_DECAY, decay, 1.0) + unresolved
    return integral, error, np.fmin(last + unresolved, 1.0)


def _last_terms(values: Array, skipped: int = 0) -> Array:
    last = DEGREE - skipped
    return np.asarray(_SAFETY * np.abs(values @ TO_SERIES[:, [last - 1, last]]).sum(axis=1))


def _hidden_peak(logs: Array) -> Array:
    """How high the function may rise between the nodes, if they show a sharp peak."""
    here = logs[:, 1:-1]
    falls = np.array([here - logs[:, :-2], here - logs[:, 2:]])
    steepest = np.where(falls < np.inf, falls, 0.0).max(axis=0)
    is_peak = (falls >= 0).all(axis=0) & (steepest > 1)
    return np.asarray(np.where(is_peak, here + _HIDDEN_RISE * steepest, -np.inf).max(axis=1))


def _poor_for_a_total(panels: Panels, log_totals: Array, tolerance: Array) -> tuple[Array, Array]:
    """Which panels to refine, and the logarithm of what each one's error is measured against."""
    line, log_scales = panels.line, log_totals[panels.line]
    shares = np.nan_to_num(np.exp(panels.log_mass - log_scales))
    errors = np.nan_to_num(np.exp(panels.log_error - log_scales), posinf=1.0)
    errors *= errors > shares * np.minimum(panels.noise, LOOSEST)  # cutting does not mend noise
    is_rough = np.bincount(line, errors)[line] > tolerance[line]
    is_rough &= errors > tolerance[line] / np.bincount(line)[line]
    return is_rough | _were_asked_too_little(panels, shares, tolerance), log_scales


def _poor_for_a_law(
    log_depth: float, panels: Panels, log_totals: Array, tolerance: Array
) -> tuple[Array, Array]:
    """The same. Each error is measured against the smaller tail that includes its panel."""
    masses, log_least_tail = panels.log_mass, log_totals + log_depth
    below, above = np.logaddexp.accumulate(masses), np.logaddexp.accumulate(masses[::-1])[::-1]
    tails, at_most = np.minimum(below, above), np.fmax(masses, panels.log_error)
    log_scales = np.maximum(tails, log_least_tail)
    shares = np.nan_to_num(np.exp(at_most - log_scales), posinf=1.0)
    is_within = (tails >= log_least_tail) & (shares > tolerance)
    shares = np.where(is_within, np.maximum(shares, _POINTWISE), shares)
    is_rough = panels.roughness * shares > tolerance
    is_rough &= panels.roughness > np.minimum(panels.noise, LOOSEST)
    is_poor = is_rough | _were_asked_too_little(panels, shares, tolerance)
    # Far out, lost values are let be, unless those that carry the panel's mass are still good.
    is_poor &= ~panels.is_lost | (at_most > log_least_tail) | (panels.noise < _LOST * tolerance)
    return is_poor, np.where(is_within, -np.inf, log_scales)


def _were_asked_too_little(panels: Panels, shares: Array, tolerance: Array) -> Array:
    """A panel may turn out to be heavier than was expected when its values were taken."""
    allowed = tolerance[panels.line]
    return np.asarray((panels.asked * shares > 2 * allowed) & (panels.noise * shares > allowed))


def _may_be_cut(panels: Panels, tolerance: Array) -> Array:
    is_wide = panels.right - panels.left > _NARROWEST * np.maximum(np.abs(panels.left), 1)
    # Enough for a hundred kinks at 1e-7. A line that needs more is noisy, as 1 - expit(35) is.
    most_panels = 16 + tolerance[panels.line] ** -0.4
    return np.asarray(is_wide & (np.bincount(panels.line)[panels.line] < most_panels))


def _pieces(poor: Panels, log_scales: Array) -> _Wanted:
    ends = np.ones((poor.line.size, 1))
    marks = np.hstack([-ends, _cuts(poor.logs), ends])
    edges = poor.left[:, None] * (1 - marks) / 2 + poor.right[:, None] * (1 + marks) / 2
    parent, place = np.nonzero(np.diff(edges, axis=1) > 0)
    left, right = edges[parent, place], edges[parent, place + 1]
    # The nodes in a piece, and those next to it, show how high it is.
    is_near = np.append(NODES[1:], np.inf) > marks[parent, place, None]
    is_near &= np.append(-np.inf, NODES[:-1]) < marks[parent, place + 1, None]
    most = np.where(is_near, poor.logs[parent], -np.inf).max(axis=1) + np.log(right - left)
    return _Wanted(poor.line[parent], left, right, most - log_scales[parent])


def _cuts(logs: Array) -> Array:
    """Two places between -1 and 1 for each panel; both are 0 if it is simply halved."""
    # On either side of a sharp peak, as the parabola through the three highest nodes has it.
    beside = logs.argmax(axis=1).clip(1, DEGREE - 1)[:, None] + np.array([-1, 0, 1])
    x, heights = NODES[beside], np.take_along_axis(logs, beside, axis=1)
    before, middle, after = x[:, :1], x[:, 1:2], x[:, 2:]
    slopes = np.diff(heights) / np.diff(x)
    bend = -2 * np.diff(slopes) / (after - before)
    tip = (before + middle) / 2 + slopes[:, :1] / bend
    reach = np.maximum(_PEAK_REACH / np.sqrt(bend), (after - before) * _CLOSEST_ZOOM)
    is_sharp = (reach < _SHARP) & (tip > before) & (tip < after)
    cuts = np.where(is_sharp, (tip + reach * np.array([-1, 1])).clip(-1, 1), 0.0)

    # Or at the two nodes between which the function first starts or stops.
    turns = np.diff(logs > -np.inf, axis=1)
    brackets = NODES[turns.argmax(axis=1)[:, None] + np.array([0, 1])]
    return np.where(turns.any(axis=1, keepdims=True), brackets, cuts)


def _growth(
    panels: Panels, side: int, stops: Array, log_totals: Array, tolerance: Array, log_depth: float
) -> _Wanted:
    """A further panel on each line whose end on this side still matters."""
    place, log_rest, fall = beyond(panels, side)
    line, end = panels.line[place], (panels.right if side > 0 else panels.left)[place]
    log_shares = log_rest - log_totals[line] - log_depth
    log_slight = np.log(tolerance[line] / 4)  # both ends together take half of it
    matters = log_shares > np.where(fall < 0, _LOG_RISING, log_slight)
    matters &= ~(panels.is_lost[place] & (log_rest - log_totals[line] < log_slight))
    matters &= side * end < side * stops[line, -1 if side > 0 else 0]

    line, end = line[matters], end[matters]
    ahead = side * stops[line]
    next_stop = np.where(ahead > side * end[:, None], ahead, np.inf).min(axis=1)
    # This would be enough for a tail that is exponential before the stretch.
    enough = np.log1p((log_shares - log_slight)[matters] / fall[matters])
    step = np.maximum(_LEAST_GROWTH, _GROWTH * np.abs(end))
    step = np.where(fall[matters] > 0, np.minimum(step, enough + _LEAST_GROWTH / 10), step)
    further = side * np.minimum(side * end + step, next_stop)
    return _Wanted(line, np.minimum(end, further), np.maximum(end, further), log_shares[matters])


def _totals(panels: Panels, count: int) -> Estimate:
    """Their errors are those of the panels and of the values, and all that lies beyond the ends."""
    logs = log_sum_by(panels.line, panels.log_mass, count)
    doubts = log_sum(np.array([panels.log_error, panels.log_mass + np.log(panels.noise)]), 0)
    for side in (-1, 1):
        place, log_rest, _ = beyond(panels, side)
        doubts[place] = np.logaddexp(doubts[place], log_rest)
    errors = np.exp(log_sum_by(panels.line, doubts, count) - logs)
    return Estimate(logs, np.where(logs > -np.inf, np.fmin(errors, 1.0), 0.0))


def _joined(parts: list[Panels]) -> Panels:
    return Panels(*map(np.concatenate, zip(*parts, strict=True)))


def _in_order(panels: Panels) -> Panels:
    return panels.take(np.lexsort([panels.left, panels.line]))
