"""The law of a new observation y: the marginal of one more coordinate, outside the unknowns.

Its density, or its mass, at each y is the integral of the model's times the posterior. Every y
meets the same panels of the posterior, whose values are therefore kept.

A *nest* is a set of integrals, one inside another. A *part* of the posterior is some *sheets*, on
each of which any unknowns that lie on atoms are fixed. `u` holds coordinates on the whole line.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev

from mixloom import Distribution, storable
from mixloom.kit import (
    Array,
    Components,
    Estimate,
    Kind,
    LawList,
    LimitError,
    ModelError,
    log_panels,
    log_sum,
    total,
    total_along,
)
from mixloom_plugins.bayes.joint.laws import Fitted
from mixloom_plugins.bayes.joint.model import JointModel
from mixloom_plugins.bayes.joint.nest import Nest
from mixloom_plugins.bayes.joint.peaks import Peaks
from mixloom_plugins.bayes.joint.sheets import Sheets
from mixloom_plugins.bayes.likelihood import template_of

_LISTED_TAIL = 1e-12  # of each law that is consulted for its atoms
_LOG_UNLISTED = np.log(1e-16)  # atoms are added until so little is left
_MOST_ATOMS = 20_000  # each may take an integral
_MOST_CONSULTED = 40  # laws, from around the peaks; atoms that they miss are added later

# A long run of counts.
_LONG_RUN = 64  # in a shorter one, a polynomial would save little
_RUN_DEGREE = 15
_RUN_NODES = 24  # the spare ones check the polynomial

_RULE_WORK = 25.0  # at each point; see `numerics.work`
_MOST_REMEMBERED = 300_000  # panels: about 100 MB

# The two grids for three unknowns. They differ in step and reach, so their gap shows both errors.
_GRIDS = (41, 1.9), (51, 2.3)  # nodes along each axis, and their reach before the stretch
_GRID_UNIT = 5.0  # in widths of the peak, as for a line
_LOG_WEIGHTLESS = -40.0  # beside the heaviest node: a lighter one is lost in rounding

_Rule = tuple[Components, Array]
"""The law of an observation at each node, and the node's log weight."""


@storable("predictions")
class Predictions(LawList):
    """A list of laws that were each computed alone."""

    bulk = None

    def __init__(self, laws: list[Distribution]) -> None:
        super().__init__("predictions", [np.arange(len(laws))])
        self._laws = laws

    def __repr__(self) -> str:
        return f"<{len(self)} posterior predictives>"

    def take(self, index: Array) -> "Predictions":
        return Predictions([self._laws[row % len(self)] for row in index.tolist()])

    def member(self, index: int) -> Distribution:
        return self._laws[index]

    def draw(self, index: Array, generator: "np.random.Generator") -> Array:
        return self.one_at_a_time.draw(index, generator)

    def __reduce__(self) -> tuple[Any, ...]:
        return Predictions, (self._laws,)

    def _state(self) -> dict[str, Any]:
        return {"laws": self._laws}


class _OnGridsFirst(Nest):
    """With three unknowns, a nest for each y is dear. It takes only those that two grids miss."""

    def __init__(self, on_grids: Callable[[Array], Estimate], *nest: Any) -> None:
        super().__init__(*nest, probes=False)
        self._on_grids = on_grids

    def over_sheets(self, outer: Array, tolerance: Array) -> Estimate:
        logs, errors = self._on_grids(outer[:, 0])
        if (rows := np.flatnonzero(~(errors <= tolerance))).size:
            logs[rows], errors[rows] = super().over_sheets(outer[rows], tolerance[rows])
        return Estimate(logs, errors)


class Prediction:
    """Computes the posterior predictive of `law`, a function of the unknowns."""

    def __init__(self, model: JointModel, law: Callable[..., Any]) -> None:
        self._model, likelihood = model, model.likelihood
        self._template = template_of(law, model.names, likelihood.observed, likelihood.trial)
        self._densities = [_Remembered(model, part) for part in model.heavy_parts]
        self._typical = self._template.build(*model.values_around(model.heaviest_sheet, 0.0)[0])
        if isinstance(self._typical, Components):
            raise ModelError(
                "predictive: the model has lists of parameters, so a new observation has no one "
                "law. Give posterior those lists as columns, in `given`."
            )
        if self._typical.dim > 1:
            raise ModelError("predictive takes only observations on the line.")

    def fit(self, tolerance: float) -> Fitted:
        """The predictive's density and atoms, to this tolerance."""
        model = self._model
        values = [
            model.values_around(part, reach) for part in model.heavy_parts for reach in (0, 3)
        ]
        laws = self._laws(np.vstack(values))
        laws = laws.take(np.flatnonzero(laws.valid()))
        # An end of the support that moves with the unknowns may go anywhere.
        lowers, uppers = laws.supports()
        lower = lowers[0] if (lowers == lowers[0]).all() else -np.inf
        upper = uppers[0] if (uppers == uppers[0]).all() else np.inf
        limits = np.array([lower, upper])
        axis, nests = log_panels.Axis.between(*limits), []
        if self._typical.has_density:
            nests = [self._nest(each, "pdf", axis) for each in self._densities]
        fitted = partial(Fitted.of, nests, axis, tolerance, is_dear=len(self._model.names) > 2)
        if not self._typical.has_atoms:
            return fitted([])
        atoms, masses, unlisted = self._atoms(laws, limits, tolerance)
        found = fitted([(atoms, masses)])
        return found._replace(limits=limits, unlisted=unlisted) if unlisted else found

    def _laws(self, values: Array) -> Any:
        return self._template.at(*values.reshape(-1, values.shape[-1]).T)

    def _nest(self, density: "_Remembered", kind: Kind, axis: log_panels.Axis) -> Nest:
        """The integrals over y and then the unknowns, on one part of the posterior."""
        part, order = density.part, density.order
        axes = [axis, *(self._model.axes[each] for each in order)]
        peaks = part.peaks.along([part.free.index(each) for each in order])
        log_f = partial(self._log_f, density, kind, axis)
        nest = log_f, axes, self._with_y(part, peaks, axis)
        if len(order) < 3 or peaks.log_masses.size > 1:  # a grid could step over a second peak
            return Nest(*nest, probes=False)
        rules = [self._grid(density, peaks, *each) for each in _GRIDS]
        return _OnGridsFirst(partial(self._on_grids, rules, kind, axis), *nest)

    def _grid(self, density: "_Remembered", peaks: Peaks, count: int, reach: float) -> _Rule:
        """The trapezoidal rule, stretched along the axes of the highest peak."""
        v, step = np.linspace(-reach, reach, count, retstep=True)
        v = np.stack(np.meshgrid(v, v, v), axis=-1).reshape(1, -1, 3)
        v = v[:, _GRID_UNIT * np.sinh(np.abs(v[0])).max(axis=1) < self._model.reach]
        root, sheets = peaks.roots[0, 0] * _GRID_UNIT, np.zeros(1, int)
        u = peaks.tops[0, 0] + np.sinh(v) @ root.T
        logs = self._model.log_density(density.part, density.order, sheets, u).log_value[0]
        logs += np.log(step * np.cosh(v[0])).sum(axis=1) + np.linalg.slogdet(root)[1]
        kept = np.flatnonzero(logs > np.nanmax(logs) + _LOG_WEIGHTLESS)
        values = self._model.values_at(density.part, density.order, sheets, u[:, kept])
        return self._laws(values), logs[kept]

    def _on_grids(
        self, rules: list[_Rule], kind: Kind, axis: log_panels.Axis, u: Array
    ) -> Estimate:
        """The predictive at u by the finer grid, whose error is its distance from the other."""
        y, sums = axis.chart.from_line(u), []
        for laws, log_weights in rules:
            self._model.spend(y.size * len(laws) * self._typical.point_cost / 2)
            terms = (laws.answer(kind, np.array([[x]])).estimate().reshape((-1,)) for x in y)
            sums.append(np.array([total_along(each.times(log_weights), 0) for each in terms]).T)
        (coarse, _), (fine, errors) = sums
        return Estimate(fine + axis.log_slope(u), errors + np.abs(fine - coarse))

    def _with_y(self, part: Sheets, peaks: Peaks, axis: log_panels.Axis) -> Peaks:
        """The peaks with y as a first coordinate. It moves no other, so all y share panels."""
        shape = (*peaks.log_masses.shape, -1)
        outlines = self._laws(self._model.values_around(part, 1.0)).outlines()
        centres = np.nan_to_num(axis.chart.to_line(outlines.centre)).reshape(shape)
        beside = np.nan_to_num(axis.chart.to_line(outlines.centre + outlines.spread / 100))
        # An sd is about 0.75 spreads, or 75 such steps. The unknowns' pull on the centre is added.
        sds = 75 * np.median(beside.reshape(shape) - centres, axis=-1)
        spreads = np.hypot(sds, np.ptp(centres, axis=-1) / 2)
        spreads = np.where(spreads > 0, spreads, 1.0)
        return peaks.after(np.median(centres, axis=-1), np.zeros(peaks.tops.shape), spreads)

    def _log_f(
        self, density: "_Remembered", kind: Kind, axis: log_panels.Axis, sheets: Array, u: Array
    ) -> Estimate:
        """The integrand: the law of y, which is u's first coordinate, times the posterior."""
        self._model.spend(u[..., 0].size * (_RULE_WORK + self._typical.point_cost))
        laws = self._laws(self._model.values_at(density.part, density.order, sheets, u[..., 1:]))
        y = axis.chart.from_line(u[..., 0]).reshape(-1, 1)
        found: Estimate = laws.answer(kind, y).estimate().reshape(u.shape[:2])
        return found.times(density(sheets, u[..., 1:])).times(axis.log_slope(u[..., 0]))

    def _atoms(
        self, laws: Components, limits: Array, tolerance: float
    ) -> tuple[Array, Estimate, float]:
        """The predictive's atoms, their masses, and the share that may lie beyond them."""
        nests = [
            self._nest(each, "pmf", log_panels.Axis.between(-np.inf, np.inf))
            for each in self._densities
        ]

        def masses_of(atoms: Array) -> Estimate:
            if atoms.size > _MOST_ATOMS:
                raise LimitError(f"predictive: the law has more than {_MOST_ATOMS:,} atoms.")
            allowed = np.full(atoms.size, tolerance)
            return total([nest.over_sheets(atoms[:, None], allowed) for nest in nests])

        consulted = np.unique(np.linspace(0, len(laws) - 1, _MOST_CONSULTED).astype(int))
        lists = [laws.member(int(row)).list_atoms(_LISTED_TAIL) for row in consulted]
        atoms = np.unique(np.concatenate(lists))
        if self._typical.has_density or (atoms % 1).any():
            return atoms, masses_of(atoms), 0.0
        # Counts are one run, which grows by half on the side where more may lie beyond it.
        atoms = np.arange(atoms[0], min(atoms[-1], atoms[0] + _MOST_ATOMS) + 1)
        logs, errors = _along_a_run(masses_of, atoms, tolerance)
        while True:
            rests = logs[[0, -1]] - log_sum(logs) + np.log(atoms.size)
            rests[atoms[[0, -1]] == limits] = -np.inf
            side, count = int(rests.argmax()), atoms.size // 2 + 1
            if rests[side] < _LOG_UNLISTED or atoms.size + count > _MOST_ATOMS:
                return atoms, Estimate(logs, errors), float(np.exp(rests).sum())
            more = atoms[-1] + 1 + np.arange(count) if side else atoms[0] - count + np.arange(count)
            more = more[(more >= limits[0]) & (more <= limits[1])]
            added = _along_a_run(masses_of, more, tolerance)
            columns = np.hstack([[atoms, logs, errors], [more, *added]])
            atoms, logs, errors = columns[:, np.argsort(columns[0])]


def _along_a_run(
    masses_of: Callable[[Array], Estimate], atoms: Array, tolerance: float
) -> Estimate:
    """In a long run of whole numbers, a checked polynomial through a few masses gives the rest."""
    if atoms.size < _LONG_RUN:
        return masses_of(atoms)
    nodes = np.unique(np.round(np.interp(chebyshev.chebpts2(_RUN_NODES), [-1, 1], atoms[[0, -1]])))
    logs, errors = masses_of(nodes)
    if np.isfinite(logs).all():
        curve = Chebyshev.fit(nodes, logs, _RUN_DEGREE)
        if (error := np.abs(curve(nodes) - logs).max() + np.abs(curve.coef[-2:]).sum()) < tolerance:
            return Estimate(curve(atoms), np.full(atoms.size, error + errors.max()))
    halves = [_along_a_run(masses_of, each, tolerance) for each in np.array_split(atoms, 2)]
    return Estimate(*np.hstack(halves))


class _Remembered:
    """The posterior's log density on some sheets. No panel's is computed twice."""

    def __init__(self, model: JointModel, part: Sheets) -> None:
        self._model, self.part, self.order = model, part, model.in_order(part)
        self._known: dict[bytes, Array] = {}

    def __call__(self, sheets: Array, u: Array) -> Estimate:
        if len(self._known) > _MOST_REMEMBERED:
            self._known.clear()
        ends = np.column_stack([sheets, u[:, 0], u[:, -1]])
        keys = ends.view(f"V{ends[0].nbytes}").ravel().tolist()
        if new := {key: row for row, key in enumerate(keys) if key not in self._known}:
            rows = list(new.values())
            found = self._model.log_density(self.part, self.order, sheets[rows], u[rows])
            self._known.update(zip(new, np.stack(found, axis=1), strict=True))
        logs, errors = np.array([self._known[key] for key in keys]).swapaxes(0, 1)
        return Estimate(logs, errors)
