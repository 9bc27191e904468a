"""The posterior of a function of the unknowns.

The quantity takes the place of one unknown, which is solved for. Its density is then a marginal
like any other. That is smooth if the quantity rises or falls steadily with that unknown. If it does
so with none, each unknown is solved for in turn, and takes the share of the density that goes with
its slope. So no root counts where the quantity is level in its unknown. A pole is no turn.

A *sheet* is one choice of atoms for some unknowns, on which the others are free and have a density.
A *coordinate* is a free unknown mapped to the whole line, and a *nest* is an integral over several.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from mixloom.kit import (
    NORMAL_IQR,
    TINY,
    Array,
    Estimate,
    ModelError,
    blocks,
    first_crossing,
    log_panels,
)
from mixloom_plugins.bayes.joint.laws import ON_EVENTS, Fitted
from mixloom_plugins.bayes.joint.model import JointModel
from mixloom_plugins.bayes.joint.nest import Nest
from mixloom_plugins.bayes.joint.peaks import Peaks, even_scores, even_shares
from mixloom_plugins.bayes.joint.roots import TURNS_WITHIN, roots_along
from mixloom_plugins.bayes.joint.sheets import Sheets

Quantity = Callable[..., Array]
"""Of arrays: one for each unknown."""

# Scans of an unknown, in the stretched coordinate of its peak.
_BULK = np.linspace(-2.0, 2.0, 14)  # out to 18 widths; an even count keeps the centre off it
_FAR = np.array([3.0, 5.0, 9.0, 16.0, 30.0])  # on either side, for a root in a heavy tail
_STEADY_SCAN = np.array([-30.0, -5.0, -1.4, 0.1, 1.4, 5.0, 30.0])  # if it has no turns to show
_REACH_IN_LOGS = 100.0  # further out than this, a bounded unknown's powers overflow

# The points at which the quantity's behaviour is learnt.
_SAMPLE = 32  # around each peak
_SAMPLE_WIDTH = 3.0  # in its widths, so that they reach into the tails
_MOST_SAMPLED = 8 * _SAMPLE  # over all the sheets and peaks
_PRIOR_POINTS = 4096  # across the priors, where only its sign is wanted

# Slopes, by differences.
_STEP = 1e-6  # in an unknown's spreads: the error is then about 1e-10
_FAR_STEP = 1e-8  # of the unknown itself, where that is far from 0
_LONGEST_STEP = 0.1  # in spreads
_SHRINKINGS = (1.0, 1e-3, 1e-6)  # of a step; any shorter would be all rounding
_STRAIGHT = 3e-4  # the slopes on its two sides may differ by this share; the error is its square
_UNKINKED = 0.3  # the same, if it has turns: beside those, a short step would only add rounding
_NEAR_A_POLE = 2e-12  # the mass that lies too near to one for a slope to be taken
_SHARE_POWER = 4  # of a slope; the density of a root then vanishes smoothly where it is level

_LEAST_NOISE = 1e-9  # keeps a covariance regular
_POINTS_AT_ONCE = 2**13  # bounds the memory
_CALL_WORK = 2e4  # of the quantity, with the search around it; see `numerics.work`
_POINT_WORK = 9.0  # the same, for each point


def fit_quantity(
    model: JointModel, quantity: Quantity, piecewise: set[int], tolerance: float
) -> Fitted:
    """`piecewise` are the unknowns in which it may have corners or steps.

    A sheet on which it is constant gives an atom, and any other gives some density.
    """
    axis, atoms = log_panels.Axis.between(*_range_of(model, quantity)), []
    nests: list[Nest] = []
    is_dear, unlisted = False, 0.0
    for part in model.heavy_parts:
        on_all = _OnSheets(model, part, quantity)
        if np.isnan(on_all.around_the_peaks(1.0)).any():
            raise ModelError(
                "derived: the formula has no value for some likely values of the unknowns."
            )
        values = on_all.around_the_peaks(_SAMPLE_WIDTH)
        is_constant = np.ptp(values, axis=1) == 0
        if is_constant.any() and piecewise & set(part.free):
            raise ModelError(
                "derived: the formula is flat where the posterior is likely, but may not be so "
                f"elsewhere. {ON_EVENTS}"
            )
        if is_constant.any():
            atoms.append((values[is_constant, 0], model.masses(part.take(is_constant), tolerance)))
        if not is_constant.all():
            on_rest = _OnSheets(model, part.take(~is_constant), quantity)
            plan = on_rest.plan()
            nests += on_rest.nests(axis, plan)
            is_dear |= not plan.is_steady or len(part.free) > 2
            unlisted = unlisted if plan.is_smooth else _NEAR_A_POLE
    return Fitted.of(nests, axis, tolerance, atoms, is_dear=is_dear)._replace(unlisted=unlisted)


def _range_of(model: JointModel, quantity: Quantity) -> tuple[float, float]:
    """Whether it seems to keep one sign. If it does not after all, its total will fall short."""
    priors = model.priors.values()
    shares = even_shares(_PRIOR_POINTS, len(priors)).T
    own = [quantity(*(law.ppf(p) for law, p in zip(priors, shares, strict=True)))]
    for part in model.heavy_parts:
        sheets = _OnSheets(model, part, quantity)
        own += [sheets.around_the_peaks(width).ravel() for width in (1.0, 10.0, 1e3)]
    values = np.concatenate(own)
    return -np.inf if (values < 0).any() else 0.0, np.inf if (values > 0).any() else 0.0


def _spread(values: Array) -> Array:
    return np.asarray(np.ptp(np.quantile(values, [0.25, 0.75], axis=-1), axis=0) / NORMAL_IQR)


class _Plan(NamedTuple):
    used: list[int]
    """The coordinates on which the quantity depends."""
    solved: list[int]
    """Those that are solved for: one if it `is_steady`, and else all that it uses."""
    is_steady: bool
    is_smooth: bool
    """Whether it is steady and has no pole in the solved coordinate."""


class _Solving(NamedTuple):
    """The term of the density in which one coordinate is solved for."""

    plan: _Plan
    axis: log_panels.Axis
    """The quantity's."""
    solved: int
    scan: Array
    """Of that coordinate, to bracket its roots."""
    rest: list[int]
    """The other coordinates, in the order of their integrals."""


class _OnSheets:
    """The quantity as a function of coordinates u: those of the free unknowns, in their order."""

    def __init__(self, model: JointModel, part: Sheets, quantity: Quantity) -> None:
        self._model, self._part, self._quantity = model, part, quantity
        self._sheets, self._size = np.arange(part.count), len(part.free)
        self._axes = [model.axes[unknown] for unknown in part.free]
        self._main = part.peaks.log_masses[:, 0].argmax()
        """The sheet with the heaviest peak, whose spreads are the units of the slopes."""
        self._units = part.peaks.spreads[self._main, 0]

    def at(self, sheets: Array, u: Array) -> Array:
        self._model.spend(_CALL_WORK + _POINT_WORK * u.shape[0] * u.shape[1])
        values = self._model.values_at(self._part, self._part.free, sheets, u)
        return self._quantity(*np.moveaxis(values, -1, 0))

    def around_the_peaks(self, width: float) -> Array:
        return self.at(self._sheets, self._sample(width))

    def _sample(self, width: float) -> Array:
        scores = even_scores(_SAMPLE, self._size) if self._size else np.empty((1, 0))
        return self._part.peaks.points(width * scores)

    def plan(self) -> _Plan:
        """Of the steady coordinates, one without a pole is best, and then the steepest."""
        sample = self._sample(_SAMPLE_WIDTH)
        sheets, u = self._sheets.repeat(sample.shape[1]), sample.reshape(-1, self._size)
        rows = np.unique(np.linspace(0, len(u) - 1, _MOST_SAMPLED).astype(int))
        sheets, u = sheets[rows], u[rows]
        sizes = np.abs(np.nan_to_num([self._slope(sheets, u, k) for k in range(self._size)]))
        used = [k for k in range(self._size) if sizes[k].any()]
        steady = [k for k in used if sizes[k].all() and not self._turns(sheets, u, k)]
        if not steady:
            return _Plan(used, used, is_steady=False, is_smooth=False)
        smooth = [k for k in steady if not self._has_a_pole(sheets, u, k)]
        best = max(smooth or steady, key=lambda k: np.median(sizes[k]))
        return _Plan(used, [best], is_steady=True, is_smooth=bool(smooth))

    def nests(self, axis: log_panels.Axis, plan: _Plan) -> list[Nest]:
        """Their sum is the density. Each has the quantity outermost."""
        free, peaks, nests = self._part.free, self._peaks(axis), []
        extremes = np.empty((0, self._size)) if plan.is_steady else self._extremes()
        for solved in plan.solved:
            rest = [free.index(x) for x in self._model.in_order(self._part, [free[solved]])[1:]]
            scan = self._scan(solved, _STEADY_SCAN if plan.is_steady else None)
            log_f = partial(self._log_density, _Solving(plan, axis, solved, scan, rest))
            axes = [axis, *(self._axes[k].stopping_at(extremes[:, k]) for k in rest)]
            nest = Nest(log_f, axes, peaks.along([0, *(k + 1 for k in rest)]))
            nests += self._split_at_poles(nest, solved, rest) if plan.is_steady else [nest]
        return nests

    def _split_at_poles(self, whole: Nest, solved: int, rest: list[int]) -> list[Nest]:
        nests = [whole]
        for depth, k in enumerate(rest, start=1):
            if (pole := self._pole(solved, k)) is not None:
                nests = [nest.on_one_side(depth, pole, side) for nest in nests for side in (-1, 1)]
        return nests

    def _extremes(self) -> Array:
        """Where it is least or greatest, if that is inside the bulk.

        Level sets shrink to a point there, which a line would step over unless it had a node on it.
        """
        top, root = self._part.peaks.tops[self._main, 0], self._part.peaks.roots[self._main, 0]

        def signed(scores: Array, sign: float) -> float:
            u = top + root @ scores
            return sign * float(self.at(np.array([self._main]), u[None, None]).item())

        search = partial(
            scipy.optimize.minimize,
            signed,
            np.ones(self._size),
            method="Nelder-Mead",
            bounds=[(-TURNS_WITHIN, TURNS_WITHIN)] * self._size,
            options={"xatol": _STEP**2},
        )
        scores = np.array([search(args=(sign,)).x for sign in (1, -1)])
        return np.asarray(top + scores[np.abs(scores).max(axis=1) < TURNS_WITHIN / 2] @ root.T)

    def _pole(self, solved: int, k: int) -> float | None:
        """Where along coordinate k the slope in the solved one changes sign, as in a/b and a*b."""
        scan = self._scan(k, _BULK)

        def signs(places: Array) -> Array:
            u = np.tile(self._part.peaks.tops[self._main, 0], (places.size, 1))
            u[:, k] = places
            return np.asarray(np.sign(self._slope(np.full(places.size, self._main), u, solved)))

        first, last = signs(scan[[0, -1]])
        if not first * last < 0:
            return None
        if scan[0] < 0 < scan[-1] and abs(signs(np.zeros(1))[0]) != 1:
            return 0.0
        return float(first_crossing(lambda _, x: last * signs(x), scan[:1], scan[-1:])[0])

    def _peaks(self, axis: log_panels.Axis) -> Peaks:
        """The quantity is taken as linear across each. What it bends counts as noise."""
        peaks, steps = self._part.peaks, np.eye(self._size)
        scores = even_scores(_SAMPLE, self._size)
        points = peaks.points(np.vstack([steps / 2, -steps / 2, scores]))
        t = axis.chart.to_line(self.at(self._sheets, points))
        t = np.where((t > axis.stops[0]) & (t < axis.stops[-1]), t, np.nan)
        t = np.where(np.isnan(t), np.nanmedian(np.append(t, 0.0)), t)
        after, before, sample = np.split(
            t.reshape(*peaks.log_masses.shape, -1), [self._size, 2 * self._size], axis=-1
        )
        # Across a pole, the differences are no slopes.
        slopes = after - before
        helps = _spread(sample - slopes @ scores.T) < _spread(sample)
        slopes = np.where(helps[..., None], slopes, 0.0)
        rests = sample - slopes @ scores.T
        tops = np.median(rests, axis=-1)
        least = _LEAST_NOISE * (np.abs(tops) + np.abs(slopes).sum(axis=-1)) + np.sqrt(TINY)
        return peaks.after(tops, slopes, _spread(rests) + least)

    def _scan(self, k: int, v: Array | None = None) -> Array:
        """Places along a coordinate: at v around the main peak, or by default around them all."""
        peaks, axis = self._part.peaks, self._axes[k]
        columns = peaks.tops[..., k], peaks.spreads[..., k], peaks.log_masses
        stretch, edges = log_panels.first_edges(*(each.reshape(1, -1) for each in columns))
        v = np.concatenate([_BULK, _FAR, -_FAR, edges[0, 3:]]) if v is None else v
        reach = np.inf if axis.is_whole_line else _REACH_IN_LOGS
        u = stretch.to_u(v)[0].clip(stretch.centre[0] - reach, stretch.centre[0] + reach)
        return np.unique(axis.clip(u))

    def _along(self, sheets: Array, u: Array, k: int, places: Array) -> Array:
        """From each point, at a row of places for one of its coordinates."""
        points = np.repeat(u[:, None], places.shape[-1], axis=1)
        points[..., k] = places
        return self.at(sheets, points)

    def _has_a_pole(self, sheets: Array, u: Array, k: int) -> bool:
        """Along a coordinate in which it is steady."""
        changes = np.diff(self._along(sheets, u, k, self._scan(k, _BULK)), axis=1)
        return bool(((changes > 0).any(axis=1) & (changes < 0).any(axis=1)).any())

    def _turns(self, sheets: Array, u: Array, k: int) -> bool:
        """Whether its slope takes both signs along the coordinate. A pole is no turn."""
        scan = self._scan(k, np.append(_BULK, [-_FAR[0], _FAR[0]]))
        points = u.repeat(scan.size, axis=0)
        points[:, k] = np.tile(scan, len(u))
        slopes = self._slope(sheets.repeat(scan.size), points, k).reshape(len(u), -1)
        return bool(((slopes > 0).any(axis=1) & (slopes < 0).any(axis=1)).any())

    def _slope(self, sheets: Array, u: Array, k: int, *, is_steady: bool = False) -> Array:
        """For each of its spreads. The step shrinks beside a kink or a pole; NaN on one."""
        unit, slopes, rows = self._units[k], np.empty(len(u)), np.arange(len(u))
        steps = np.clip(_FAR_STEP * np.abs(u[:, k]), _STEP * unit, _LONGEST_STEP * unit)
        for shrinking in _SHRINKINGS:
            places = u[rows, k, None] + shrinking * steps[rows, None] * np.array([-1, 0, 1])
            sides = np.diff(self._along(sheets[rows], u[rows], k, places)) / np.diff(places) * unit
            slopes[rows] = sides.mean(axis=1)
            bends = np.ptp(sides, axis=1)
            is_bent = bends > (_STRAIGHT if is_steady else _UNKINKED) * np.abs(slopes[rows])
            slopes[rows[bends > np.abs(slopes[rows])]] = np.nan
            if not (rows := rows[is_bent]).size:
                break
        return slopes

    def _log_density(self, how: _Solving, sheets: Array, points: Array) -> Estimate:
        """The points have the quantity's coordinate first, and then the rest."""
        # If the quantity does not use the innermost, a panel is one group with the same roots.
        is_shared = bool(how.rest) and how.rest[-1] not in how.plan.used
        shape, size = points.shape[:2], points.shape[1] if is_shared else 1
        sheets, groups = sheets.repeat(shape[1] // size), points.reshape(-1, size, points.shape[-1])
        u = np.zeros((len(groups), size, self._size))
        u[..., how.rest] = groups[..., 1:]
        logs, errors = np.full(u.shape[:2], -np.inf), np.zeros(u.shape[:2])
        for block in blocks(len(u), _POINTS_AT_ONCE):
            targets = how.axis.chart.from_line(groups[block, 0, 0])
            rows, roots = self._roots(how, sheets[block], u[block, 0], targets)
            if rows.size:
                at = u[block][rows]
                at[..., how.solved] = roots[:, None]
                terms, doubts = self._at_roots(how, sheets[block][rows], at)
                np.logaddexp.at(logs[block], rows, np.where(terms < np.inf, terms, -np.inf))
                np.maximum.at(errors[block], rows, doubts)
        return Estimate(logs + how.axis.log_slope(groups[..., 0]), errors).reshape(shape)

    def _roots(self, how: _Solving, sheets: Array, u: Array, targets: Array) -> tuple[Array, Array]:
        """All the places along the solved coordinate at which each row meets its target."""

        def along(rows: Array, places: Array) -> Array:
            return self._along(sheets[rows], u[rows], how.solved, places)

        spread = None if how.plan.is_steady else self._units[how.solved]
        return roots_along(along, how.scan, targets, spread)

    def _at_roots(self, how: _Solving, sheets: Array, u: Array) -> Estimate:
        """The posterior density over the quantity's slope, times this coordinate's share of it."""
        solved, is_steady = how.plan.solved, how.plan.is_steady
        slopes = np.abs([self._slope(sheets, u[:, 0], k, is_steady=is_steady) for k in solved])
        slope = slopes[solved.index(how.solved)]
        shares = 1 / np.nansum((slopes / slope) ** _SHARE_POWER, axis=0)
        found = self._model.log_density(self._part, self._part.free, sheets, u)
        return found.times(np.log(shares * self._units[how.solved] / slope)[:, None])
