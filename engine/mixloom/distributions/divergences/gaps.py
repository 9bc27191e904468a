"""The largest gaps between two laws, and where to look for any difference between them.

The gap between two cdfs turns only where the densities cross, or at an atom. Crossings are
bracketed on a *survey*, a grid across the bulk and the tails of both laws, and the Kolmogorov and
total variation distances are read off the cdfs there. Two crossings in one cell are missed.
"""

from functools import cached_property
from typing import Any

import numpy as np

from mixloom.distributions.basic.tabulated import fast_version
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.lattices import core_atoms, snap
from mixloom.distributions.generic.survey import survey
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.routes.answers import Kind
from mixloom.errors import warn_accuracy
from mixloom.numerics.arrays import LOG_DIED_OUT, TINY, Array, RowFunction, log_sum
from mixloom.numerics.estimates import TOLERANCE, report, with_inner_error
from mixloom.numerics.roots import first_crossing, local_maxima

_ATOM_TAIL = 1e-40  # beyond, atoms add nothing even to a logarithmic divergence
_FAR_STEPS = np.array(sorted(set(np.round(np.geomspace(1, 1e15, 100)))))  # np.unique loads np.ma
_SURVEY = 200  # points on each side of a law, between which its crossings are sought
_RUN = 1e5  # atoms this near to the centre share one running sum for their tails
_SAME_DENSITY = 1e-12  # two densities that agree so well are at a crossing
_MOST_PEAKS = 8  # of the gap; a lower one on the survey will not turn out to be the highest
_STEPS_OUT = 1.5 ** np.arange(3, 30)  # in spreads


def common_atoms(p: Distribution, q: Distribution) -> tuple[Array, Array, Array]:
    """The atoms of either law, and the log mass that each law gives them."""
    if not (p.has_atoms or q.has_atoms):
        return np.empty(0), np.empty(0), np.empty(0)
    if (central := core_atoms([p, q])) is not None:
        atoms = _with_far_atoms(p, q, central)
        return atoms, p.logpmf(atoms), q.logpmf(atoms)
    lists = [law.list_atoms(_ATOM_TAIL) for law in (p, q) if law.has_atoms]
    atoms = np.union1d(lists[0], snap(p, lists[-1]) if p.has_atoms else lists[-1])
    logs = [law.logpmf(atoms) for law in (p, q)]
    for law, masses in zip((p, q), logs, strict=True):
        if not law.has_density and (missing := -np.expm1(log_sum(masses))) > TOLERANCE:
            warn_accuracy(f"A divergence leaves out atoms of {law!r} with mass {missing:.1e}.")
    return atoms, logs[0], logs[1]


def _with_far_atoms(p: Distribution, q: Distribution, central: Array) -> Array:
    """The `central` atoms, a few beyond them at every scale, and those where the masses cross."""
    lower, upper = min(p.outline.lower, q.outline.lower), max(p.outline.upper, q.outline.upper)
    far = np.append(central[0] - _FAR_STEPS, central[-1] + _FAR_STEPS).clip(lower, upper)
    atoms = np.union1d(central, far)

    def log_ratio(x: Array) -> Array:
        on_atoms = central[0] + np.floor(x - central[0])
        return np.asarray(
            np.nan_to_num(p.answer("pmf", on_atoms).value - q.answer("pmf", on_atoms).value)
        )

    above = log_ratio(atoms) >= 0
    cells = np.flatnonzero((above[1:] != above[:-1]) & (np.diff(atoms) > 1))
    sign = np.where(above[cells], -1.0, 1.0)
    roots = first_crossing(
        lambda rows, x: sign[rows] * log_ratio(x), atoms[cells], atoms[cells + 1]
    )
    return np.union1d(atoms, central[0] + np.round(roots - central[0]))


class Gaps:
    """The distances that are read off where the two densities cross, and at the atoms."""

    def __init__(self, p: Distribution, q: Distribution) -> None:
        p, q = _through_tables(p), _through_tables(q)
        self._laws = p, q
        self._atoms, log_p, log_q = common_atoms(p, q)
        self._mass_gaps = np.exp(log_p) - np.exp(log_q)
        dense = [law for law in self._laws if law.has_density]
        corners = np.concatenate([np.empty(0), *(law.outline.points for law in dense)])
        self._corners = np.unique(corners[np.isfinite(corners)])
        beside = [np.nextafter(self._corners, side) for side in (-np.inf, np.inf)]
        grid = np.unique(np.concatenate([[], *(survey(law, _SURVEY) for law in dense)]))
        if dense:
            points = np.append(self._corners, [-np.inf, np.inf])[None]
            spread = np.array([max(law.outline.spread for law in dense)])
            marks = np.concatenate([law.outline.marks for law in dense])
            ends = trimmed(
                lambda _, x: np.maximum(p.answer("pdf", x).value, q.answer("pdf", x).value),
                points,
                spread,
                marks,
            )
            grid = np.union1d(grid[(grid > ends.min()) & (grid < ends.max())], beside)
        self._grid = np.union1d(grid, grid[:-1] / 2 + grid[1:] / 2)

    def _density_gap(self, x: Array) -> Array:
        p, q = self._laws
        return np.asarray(_absolutely(p, "pdf", x) - _absolutely(q, "pdf", x))

    @cached_property
    def _on_grid(self) -> Array:
        return self._density_gap(self._grid)

    @cached_property
    def _cdf_gaps(self) -> tuple[Array, Array]:
        """Sorted points between which the gap in the cdfs is monotone, and its values there."""
        above = self._on_grid >= 0
        cells = np.flatnonzero(above[1:] != above[:-1])
        sign = np.where(above[cells], -1.0, 1.0)
        noise = _SAME_DENSITY * _absolutely(self._laws[0], "pdf", self._grid[cells]) + TINY
        roots = first_crossing(
            lambda rows, x: sign[rows] * self._density_gap(x),
            self._grid[cells],
            self._grid[cells + 1],
            ftol=noise,
        )
        x = np.unique(np.concatenate([roots, self._corners, self._atoms]))
        p, q = self._laws
        left = x < p.outline.centre
        gaps = np.empty(x.size)
        gaps[left] = _absolutely(p, "cdf", x[left]) - _absolutely(q, "cdf", x[left])
        # Neighbouring atoms can share the work of their tails, and far ones cannot.
        near = x < p.outline.centre + _RUN
        for rows in (~left & near, ~near):
            gaps[rows] = _absolutely(q, "sf", x[rows]) - _absolutely(p, "sf", x[rows])
        return x, gaps

    def _path(self) -> Array:
        """The gap in the cdfs just before and at each point, from minus to plus infinity."""
        x, gaps = self._cdf_gaps
        before = gaps.copy()
        before[np.searchsorted(x, self._atoms)] -= self._mass_gaps
        return np.concatenate([[0.0], np.column_stack([before, gaps]).ravel(), [0.0]])

    def total_variation(self) -> float:
        return min(float(np.abs(np.diff(self._path())).sum() / 2), 1.0)

    def kolmogorov(self) -> float:
        return float(np.abs(self._path()).max())

    def sup_density(self) -> float:
        def size(x: Array) -> Any:
            return np.abs(self._density_gap(x))

        _, peaks = local_maxima(size, self._grid, np.abs(self._on_grid), most=_MOST_PEAKS)
        gaps = np.concatenate([peaks, self._on_grid, size(self._corners), self._mass_gaps])
        return float(np.nanmax(np.abs(gaps), initial=0.0))


def _through_tables(law: Distribution) -> Distribution:
    """The law, or rough tables of it if it mixes whole models, whose far tails are slow."""
    parts = [group.laws for group in getattr(law, "groups", [])]
    is_dear = any(not isinstance(laws, Batch) and laws.has_density for laws in parts)
    return fast_version(law, tails=False) if is_dear else law


def _absolutely(law: Distribution, kind: Kind, x: Array) -> Array:
    """The law's values, with a warning only if their absolute error matters to a gap."""
    values, error = with_inner_error(lambda: getattr(law, kind)(x))
    if error > law.rtol:
        answer = law.answer(kind, x, log=False)
        unit = law.outline.spread if kind == "pdf" else 1.0
        sizes = np.fmin(answer.value * unit, 1.0) * np.fmin(answer.error, 1.0)
        report(float(sizes.max(initial=0.0)), law.rtol, lambda: f"The {kind} of {law.short_text()}")
    return np.asarray(values)


def trimmed(log_f: RowFunction, points: Array, spread: Array, marks: Array) -> Array:
    """The points, with infinite ends pulled in to where the integrand has died out.

    Far out, a law that is itself an integral is slow and less accurate.
    """
    finite = np.where(np.isfinite(points), points, np.nan)
    for sign in (-1.0, 1.0):
        outermost = np.fmax(np.nanmax(sign * finite, axis=1), (sign * marks).max(initial=-np.inf))
        for steps in _STEPS_OUT:
            if not (rows := np.flatnonzero((points == sign * np.inf).any(axis=1))).size:
                break
            limit = sign * (outermost[rows] + steps * spread[rows])[:, None]
            dead = log_f(rows, limit) < LOG_DIED_OUT - np.log(steps * spread[rows, None])
            points[rows] = np.where(dead & (points[rows] == sign * np.inf), limit, points[rows])
    return points
