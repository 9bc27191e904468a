"""The posterior of a function of the unknowns.

The quantity takes the place of one unknown, which is solved for. Its density is then a marginal
like any other. That is smooth if the quantity rises or falls steadily with that unknown. If it does
so with none, each unknown is solved for in turn, and takes the share of the density that goes with
its slope. So no root counts where the quantity is level in its unknown.
"""

import ast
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
    Formula,
    ModelError,
    blocks,
    first_crossing,
    names_in,
    zoom_maximum,
)
from mixloom_plugins.bayes.joint.axes import Axis, first_edges
from mixloom_plugins.bayes.joint.laws import Fitted
from mixloom_plugins.bayes.joint.model import JointModel, Sheets
from mixloom_plugins.bayes.joint.nest import Nest, Peaks
from mixloom_plugins.bayes.joint.peaks import even_shares

Quantity = Callable[..., Array]
"""Of arrays: one for each unknown."""

_BULK, _FAR = np.linspace(-2.0, 2.0, 14), np.array([3.0, 5.0, 9.0, 16.0, 30.0])  # a scan, in v
_STEADY_SCAN = np.array([-30.0, -5.0, -1.4, 0.1, 1.4, 5.0, 30.0])  # if it has no turns to show
_SAMPLE, _SAMPLE_WIDTH = 32, 3.0  # around each peak, and in its widths
_STEP = 1e-6  # of a derivative, in an unknown's spreads: the error is then about 1e-10
_FAR_STEP, _LONGEST_STEP = (
    1e-8,
    0.1,
)  # far from 0: beside the unknown itself, and at most in spreads
_CLOSE = 3e-14  # to its target, relatively: a root needs to be no better
_SHARE_POWER = 4  # of a slope; the density of a root then vanishes smoothly where it is level
_FALSE_ROOT = 1e-3  # of its bracket's change: a larger residual is that of a pole or a jump
_PARABOLAS, _NARROWING = 4, 10.0  # so many close in on a smooth turn, each narrower by the second
_QUARTILES, _LEAST_NOISE = (0.25, 0.5, 0.75), 1e-9  # the second keeps a covariance regular
_TIP_REACH = 4.0  # times the scan's second difference: a smooth turn goes no further
_TURNS_WITHIN = 20.0  # spreads; further out, the scan is too coarse to follow them
_POINTS_AT_ONCE = 2**13
_CALL_WORK, _POINT_WORK = (
    2e4,
    9.0,
)  # of the quantity, with the search around it; see `numerics.work`


def peeled(formula: Formula, name: str) -> tuple[str, str]:
    """The smallest part that holds all the unknowns, and the whole with `name` in its place.

    A function of one law, such as `abs` or `expit`, is best left to `propagate`.
    """
    core = ast.parse(formula.text.strip(), mode="eval").body
    if isinstance(core, ast.Compare) and len(core.ops) == 1:
        difference = ast.BinOp(core.left, ast.Sub(), core.comparators[0])
        core = ast.Compare(difference, core.ops, [ast.Constant(0)])
    whole = core
    while True:
        children = [*ast.iter_child_nodes(core)][isinstance(core, ast.Call) :]
        parts = [getattr(x, "value", x) if isinstance(x, ast.keyword) else x for x in children]
        texts = {ast.unparse(x): x for x in parts if isinstance(x, ast.expr)}
        inner = [x for text, x in texts.items() if set(names_in(text)) & set(formula.variables)]
        if len(inner) != 1 or isinstance(inner[0], ast.List | ast.Tuple):
            break
        [core] = inner
    text = ast.unparse(core)

    class Replacing(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            is_core = isinstance(node, ast.expr) and ast.unparse(node) == text
            return ast.Name(name) if is_core else self.generic_visit(node)

    return text, ast.unparse(Replacing().visit(whole))


def fit_quantity(model: JointModel, quantity: Quantity, tolerance: float) -> Fitted:
    axis, atoms = Axis.between(*_range_of(model, quantity)), []
    nests: list[Nest] = []
    is_dear = False
    for part in model.heavy_parts:
        values = _OnSheets(model, part, quantity).around_the_peaks()
        if np.isnan(_OnSheets(model, part, quantity).around_the_peaks(1.0)).any():
            raise ModelError(
                "derived: the formula has no value for some likely values of the unknowns."
            )
        is_constant = np.ptp(values, axis=1) == 0
        if is_constant.any():
            masses = model.masses(part.take(is_constant), np.empty(0), [], tolerance)
            atoms.append((values[is_constant, 0], masses))
        if not is_constant.all():
            own, is_steady = _OnSheets(model, part.take(~is_constant), quantity).nests(axis)
            nests, is_dear = nests + own, is_dear or not is_steady or len(part.free) > 2
    return Fitted.of(nests, axis, tolerance, atoms, is_dear=is_dear)


def _range_of(model: JointModel, quantity: Quantity) -> tuple[float, float]:
    """Whether it seems to keep one sign. If it does not after all, its total will fall short."""
    count, priors = 4096, model.priors.values()
    shares = even_shares(count, len(priors)).T
    own = [quantity(*(law.ppf(p) for law, p in zip(priors, shares, strict=True)))]
    for part in model.heavy_parts:
        sheets = _OnSheets(model, part, quantity)
        own += [sheets.around_the_peaks(width).ravel() for width in (1.0, 10.0, 1e3)]
    values = np.concatenate(own)
    return -np.inf if (values < 0).any() else 0.0, np.inf if (values > 0).any() else 0.0


def _tips(f: Callable[[Array, Array], Array], lower: Array, upper: Array) -> tuple[Array, Array]:
    """As `zoom_maximum`, which only those need that ever narrower parabolas do not settle."""
    rows, x, half = np.arange(lower.size), (lower + upper) / 2, (upper - lower) / 2
    for _ in range(_PARABOLAS):
        before, here, after = f(rows, x[:, None] + half[:, None] * np.array([-1, 0, 1])).T
        moves = (after - before) / (2 * (2 * here - before - after))
        x, half = (x + half * np.nan_to_num(moves)).clip(lower, upper), half / _NARROWING
    heights = f(rows, x[:, None])[:, 0]
    is_settled = (np.abs(moves) < _NARROWING**-2) & (2 * here > before + after)
    if (rest := np.flatnonzero(~is_settled)).size:
        x[rest], heights[rest] = zoom_maximum(
            lambda some, at: f(rest[some], at), lower[rest], upper[rest]
        )
    return x, heights


class _Solving(NamedTuple):
    axis: Axis
    """The quantity's."""
    solved: int
    rest: list[int]
    """The other coordinates, in the order of their integrals."""
    sharing: list[int]
    """All that are solved for in turn."""
    scan: Array
    is_last_idle: bool
    """Whether the quantity does not use the innermost of the rest."""


class _OnSheets:
    """Coordinates are those of the free unknowns, in their own order."""

    def __init__(self, model: JointModel, part: Sheets, quantity: Quantity) -> None:
        self._model, self._part, self._quantity = model, part, quantity
        self._sheets, self._size = np.arange(len(part.values)), len(part.free)

    def at(self, sheets: Array, u: Array) -> Array:
        self._model.spend(_CALL_WORK + _POINT_WORK * u.shape[0] * u.shape[1])
        values = self._model.values_at(self._part, self._part.free, sheets, u)
        return self._quantity(*np.moveaxis(values, -1, 0))

    def around_the_peaks(self, width: float = _SAMPLE_WIDTH) -> Array:
        return self.at(self._sheets, self._sample(width))

    def _sample(self, width: float) -> Array:
        if not self._size:
            return np.empty((self._sheets.size, 1, 0))
        return self._part.peaks.points(
            width * scipy.special.ndtri(even_shares(_SAMPLE, self._size))
        )

    def nests(self, axis: Axis) -> tuple[list[Nest], bool]:
        """Their sum is the density. Also whether the quantity moves steadily with some unknown."""
        sample = self._sample(_SAMPLE_WIDTH)
        sheets, u = self._sheets.repeat(sample.shape[1]), sample.reshape(-1, self._size)
        rows = np.unique(np.linspace(0, len(u) - 1, 8 * _SAMPLE).astype(int))
        sheets, u = sheets[rows], u[rows]
        sizes = np.abs(np.nan_to_num([self._slope(sheets, u, k) for k in range(self._size)]))
        used = [k for k in range(self._size) if sizes[k].any()]
        steady = [k for k in used if sizes[k].all() and not self._turns(sheets, u, k)]
        chosen = [max(steady, key=lambda k: np.median(sizes[k]))] if steady else used
        peaks, nests = self._peaks(axis), []
        extremes = np.empty((0, self._size)) if steady else self._extremes()
        for solved in chosen:
            free = self._part.free
            rest = [free.index(x) for x in self._model.in_order(self._part, [free[solved]])[1:]]
            scan = self._scan(solved, _STEADY_SCAN if steady else None)
            is_idle = bool(rest) and rest[-1] not in used
            log_f = partial(self._log_density, _Solving(axis, solved, rest, chosen, scan, is_idle))
            axes = [axis, *(self._model.axes[free[k]].stopping_at(extremes[:, k]) for k in rest)]
            own = [Nest(log_f, axes, peaks.along([0, *(k + 1 for k in rest)]))]
            for depth, k in enumerate(rest if steady else [], start=1):
                if (pole := self._pole(solved, k)) is not None:
                    near = 1 if np.median(self._part.peaks.tops[..., k]) > pole else -1
                    own = [
                        nest.on_one_side(depth, pole, side)
                        for nest in own
                        for side in (near, -near)
                    ]
            nests += own
        return nests, bool(steady)

    def _extremes(self) -> Array:
        """Where it is least or greatest, if that is inside the bulk. Level sets shrink to a point
        there, which a line would step over unless it had a node on it."""
        peaks = self._part.peaks
        sheet = peaks.log_masses[:, 0].argmax(axis=0, keepdims=True)
        top, root = peaks.tops[sheet[0], 0], peaks.roots[sheet[0], 0]

        def signed(scores: Array, sign: float) -> float:
            return sign * float(self.at(sheet, (top + root @ scores)[None, None])[0, 0])

        search = partial(
            scipy.optimize.minimize,
            signed,
            np.ones(self._size),
            method="Nelder-Mead",
            bounds=[(-_TURNS_WITHIN, _TURNS_WITHIN)] * self._size,
            options={"xatol": _STEP**2},
        )
        scores = np.array([search(args=(sign,)).x for sign in (1, -1)])
        return np.asarray(top + scores[np.abs(scores).max(axis=1) < _TURNS_WITHIN / 2] @ root.T)

    def _pole(self, solved: int, k: int) -> float | None:
        """Where along coordinate k the slope in the solved one changes sign, as in a/b and a*b."""
        peaks, scan = self._part.peaks, self._scan(k, _BULK)
        sheet = peaks.log_masses[:, 0].argmax()

        def signs(_: Array, places: Array) -> Array:
            u = np.tile(peaks.tops[sheet, 0], (places.size, 1))
            u[:, k] = places
            return np.asarray(np.sign(self._slope(np.full(places.size, sheet), u, solved)))

        first, last = signs(scan, scan[[0, -1]])
        if not first * last < 0:
            return None
        if scan[0] < 0 < scan[-1] and abs(signs(scan, np.zeros(1))[0]) != 1:
            return 0.0
        return float(first_crossing(lambda i, x: last * signs(i, x), scan[:1], scan[-1:])[0])

    def _peaks(self, axis: Axis) -> Peaks:
        """The quantity is taken as linear across each. What it bends counts as noise."""
        peaks, steps = self._part.peaks, np.eye(self._size)
        scores = scipy.special.ndtri(even_shares(_SAMPLE, self._size))
        points = peaks.points(np.vstack([steps / 2, -steps / 2, scores]))
        t = axis.chart.to_line(self.at(self._sheets, points))
        t = np.where((t > axis.stops[0]) & (t < axis.stops[-1]), t, np.nan)
        t = np.where(np.isnan(t), np.nanmedian(np.append(t, 0.0)), t)
        after, before, sample = np.split(
            t.reshape(*peaks.log_masses.shape, -1), [self._size, 2 * self._size], axis=-1
        )
        first, tops, third = np.quantile(sample - (after - before) @ scores.T, _QUARTILES, axis=-1)
        least = _LEAST_NOISE * (np.abs(tops) + np.abs(after - before).sum(axis=-1)) + np.sqrt(TINY)
        return peaks.after(tops, after - before, (third - first) / NORMAL_IQR + least)

    def _scan(self, k: int, v: Array | None = None) -> Array:
        peaks, stops = self._part.peaks, self._model.axes[self._part.free[k]].stops
        columns = peaks.tops[..., k], peaks.spreads[..., k], peaks.log_masses
        stretch, edges = first_edges(*(each.reshape(1, -1) for each in columns))
        v = np.concatenate([_BULK, _FAR, -_FAR, edges[0, 3:]]) if v is None else v
        # Further out than this, a bounded unknown's powers overflow.
        reach = np.inf if self._model.axes[self._part.free[k]].is_whole_line else 100.0
        u = stretch.to_u(v)[0].clip(stretch.centre[0] - reach, stretch.centre[0] + reach)
        return np.unique(u.clip(stops[0], stops[-1]))

    def _along(self, sheets: Array, u: Array, k: int, places: Array) -> Array:
        """From each point, at a row of places for one of its coordinates."""
        points = np.repeat(u[:, None], places.shape[-1], axis=1)
        points[..., k] = places
        return self.at(sheets, points)

    def _turns(self, sheets: Array, u: Array, k: int) -> bool:
        changes = np.diff(self._along(sheets, u, k, self._scan(k)), axis=1)
        return bool(((changes > 0).any(axis=1) & (changes < 0).any(axis=1)).any())

    def _slope(self, sheets: Array, u: Array, k: int) -> Array:
        """For each of its spreads."""
        unit = self._unit(k)
        step = np.clip(_FAR_STEP * np.abs(u[:, k, None]), _STEP * unit, _LONGEST_STEP * unit)
        places = u[:, k, None] + np.array([-1, 1]) * step
        return np.asarray(np.diff(self._along(sheets, u, k, places)) / np.diff(places) * unit)[:, 0]

    def _unit(self, k: int) -> float:
        peaks = self._part.peaks
        return float(peaks.spreads[..., k].flat[peaks.log_masses.argmax()])

    def _log_density(self, how: _Solving, sheets: Array, points: Array) -> Estimate:
        """The points have the quantity's coordinate first. Those of one group share their roots."""
        shape, size = points.shape[:2], points.shape[1] if how.is_last_idle else 1
        sheets, groups = sheets.repeat(shape[1] // size), points.reshape(-1, size, points.shape[-1])
        u = np.zeros((len(groups), size, self._size))
        u[..., how.rest] = groups[..., 1:]
        logs, errors = np.full(u.shape[:2], -np.inf), np.zeros(u.shape[:2])
        for block in blocks(len(u), _POINTS_AT_ONCE):
            targets = how.axis.chart.from_line(groups[block, 0, 0])
            rows, roots = self._roots(sheets[block], u[block, 0], how.solved, how.scan, targets)
            if not rows.size:
                continue
            own, at = sheets[block][rows], u[block][rows]
            at[..., how.solved] = roots[:, None]
            slopes = np.abs([self._slope(own, at[:, 0], k) for k in how.sharing])
            slope = slopes[how.sharing.index(how.solved)]
            shares = 1 / ((slopes / slope) ** _SHARE_POWER).sum(axis=0)
            found = self._model.log_density(self._part, self._part.free, own, at)
            terms = found.log_value + np.log(shares * self._unit(how.solved) / slope)[:, None]
            np.logaddexp.at(logs[block], rows, np.where(terms < np.inf, terms, -np.inf))
            np.maximum.at(errors[block], rows, found.error)
        return Estimate(logs + how.axis.log_slope(groups[..., 0]), errors).reshape(shape)

    def _roots(
        self, sheets: Array, u: Array, k: int, scan: Array, targets: Array
    ) -> tuple[Array, Array]:
        """All the places along coordinate k at which the quantity meets its target, by row."""
        places = np.tile(scan, (len(u), 1))
        gaps = self._along(sheets, u, k, places) - targets[:, None]
        # A turn that falls short of the target may hide two roots, so the scan moves to its tip.
        changes = np.diff(gaps, axis=1)
        rises = np.sign(changes)
        turns = rises[:, :-1] * rises[:, 1:] < 0
        may_reach = np.abs(gaps[:, 1:-1]) < _TIP_REACH * np.abs(np.diff(changes, axis=1))
        may_reach |= np.roll(turns, 1, axis=1) | np.roll(turns, -1, axis=1)  # as beside a pole
        is_near = np.abs(scan[1:-1] - np.median(scan)) < _TURNS_WITHIN * self._unit(k)
        row, at = np.nonzero(turns & (rises[:, :-1] * gaps[:, 1:-1] < 0) & may_reach & is_near)
        if row.size:
            up = rises[row, at]
            tips, heights = _tips(
                lambda i, x: up[i, None] * self._along(sheets[row[i]], u[row[i]], k, x),
                scan[at],
                scan[at + 2],
            )
            places[row, at + 1], gaps[row, at + 1] = tips, up * heights - targets[row]
            order = np.argsort(places, axis=1)
            places, gaps = (np.take_along_axis(x, order, axis=1) for x in (places, gaps))
        before, after = gaps[:, :-1], gaps[:, 1:]
        row, at = np.nonzero(((before < 0) & (after >= 0)) | ((before > 0) & (after <= 0)))
        signs = -np.sign(before[row, at])
        ends = signs * before[row, at], signs * after[row, at]

        def excess(i: Array, x: Array) -> Array:
            found = self._along(sheets[row[i]], u[row[i]], k, x[:, None])[:, 0]
            return np.asarray(signs[i] * (found - targets[row[i]]))

        brackets, close = (places[row, at], places[row, at + 1]), _CLOSE * np.abs(targets[row])
        roots = first_crossing(excess, *brackets, values=ends, ftol=close)
        residuals = np.abs(excess(np.arange(row.size), roots))
        is_true = residuals <= _FALSE_ROOT * np.fmin(
            ends[1] - ends[0], np.abs(targets[row]) - ends[0]
        )
        return row[is_true], roots[is_true]
