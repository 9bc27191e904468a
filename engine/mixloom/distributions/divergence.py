"""How far apart two laws on the line are."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from mixloom.distributions import fallbacks, quantiles
from mixloom.distributions.base import Distribution
from mixloom.distributions.components import Components, Stack
from mixloom.distributions.member import Member
from mixloom.errors import warn_accuracy
from mixloom.numerics.arrays import Array, RowFunction, log_complement, log_sum
from mixloom.numerics.quadrature import integrate
from mixloom.numerics.roots import first_crossing, local_maxima
from mixloom.storage import storable

_TOLERANCE = 1e-7
_LOG_FLOOR = np.log(1e-14)  # rounding in the densities hides the digits of anything smaller


@storable("divergence")
@dataclass(frozen=True)
class Divergence:
    kl: float
    """KL(p || q)."""
    reverse_kl: float
    symmetric_kl: float
    total_variation: float
    kolmogorov: float
    """The largest gap between the two cdfs."""
    sup_density: float
    """The largest gap between the two densities, or between the two masses at a point."""


def measure(p: Distribution, q: Distribution) -> Divergence:
    with np.errstate(all="ignore"):
        forward, reverse, gaps = _directed(p, q), _directed(q, p), _Gaps(p, q)
        return Divergence(
            forward,
            reverse,
            forward + reverse,
            gaps.total_variation(),
            gaps.kolmogorov(),
            gaps.sup_density(),
        )


MEASURES: dict[str, Callable[[Distribution, Distribution], float]] = {
    "kl": lambda p, q: _directed(p, q),
    "reverse_kl": lambda p, q: _directed(q, p),
    "symmetric_kl": lambda p, q: float(kl(_single(p), _single(q), symmetric=True)[0]),
    "squared_hellinger": lambda p, q: float(squared_hellinger(_single(p), _single(q))[0]),
    "total_variation": lambda p, q: _Gaps(p, q).total_variation(),
    "kolmogorov": lambda p, q: _Gaps(p, q).kolmogorov(),
    "sup_density": lambda p, q: _Gaps(p, q).sup_density(),
}
"""Each on its own, which is quicker than all six."""


def _directed(p: Distribution, q: Distribution) -> float:
    return float(kl(_single(p), _single(q))[0])


def _single(law: Distribution) -> Components:
    return law.batch if isinstance(law, Member) else Stack([law])


def kl(p: Components, q: Components, *, symmetric: bool = False) -> Array:
    """KL from each law to its partner, by formula where there is one; NaN if either is invalid."""
    result = np.array(p.closed_form_kl(q) + (q.closed_form_kl(p) if symmetric else 0.0))
    valid = p.valid() & q.valid()
    result[~valid] = np.nan
    if (rows := np.flatnonzero(np.isnan(result) & valid)).size:
        result[rows] = _numerical_kl(p.take(rows), q.take(rows), symmetric)
    return result


def squared_hellinger(p: Components, q: Components) -> Array:
    """Half the integral of (sqrt(p) - sqrt(q))**2, which is finite whatever the supports."""

    def log_term(log_p: Array, log_q: Array) -> Array:
        return np.asarray(
            np.maximum(log_p, log_q) + 2 * log_complement(-np.abs(log_p - log_q) / 2) - np.log(2)
        )

    result, rows = np.full(len(p), np.nan), np.flatnonzero(p.valid() & q.valid())
    if rows.size:
        result[rows] = _total(p.take(rows), q.take(rows), log_term)
    return result


def _numerical_kl(p: Components, q: Components, symmetric: bool) -> Array:
    first, second = p.shapes(), q.shapes()
    escapes = (first.lower < second.lower) | (first.upper > second.upper)
    if symmetric:
        escapes |= (first.lower != second.lower) | (first.upper != second.upper)
    result, rows = np.full(len(p), np.inf), np.flatnonzero(~escapes)
    if rows.size:
        result[rows] = _total(
            p.take(rows), q.take(rows), partial(_log_kl_term, symmetric=symmetric)
        )
    return result


def _total(p: Components, q: Components, log_term: RowFunction) -> Array:
    """The integral of exp(log_term(log p, log q)) over the densities, plus its sum on the atoms."""
    result = np.zeros(len(p))
    if p.has_density or q.has_density:
        first, second = p.shapes(), q.shapes()

        def log_f(rows: Array, x: Array) -> Array:
            return log_term(p.take(rows).evaluate("pdf", x), q.take(rows).evaluate("pdf", x))

        points = np.column_stack([*first[:3], first.kinks, *second[:3], second.kinks])
        marks = np.union1d(p.marks(), q.marks())
        if isinstance(p, Stack) or isinstance(q, Stack):
            points = _trimmed(log_f, points, np.maximum(first.spread, second.spread), marks)
        spread = np.minimum(first.spread, second.spread)
        integral = integrate(log_f, points, spread, marks=marks, rtol=1e-9, log_floor=_LOG_FLOOR)
        result += np.exp(integral.checked("A divergence", _TOLERANCE))
    for row in range(len(p)) if p.has_atoms or q.has_atoms else ():
        _, log_p, log_q = _common_atoms(p.member(row), q.member(row))
        result[row] += np.exp(log_sum(np.fmax(log_term(log_p, log_q), -np.inf)))
    return result


def _trimmed(log_f: RowFunction, points: Array, spread: Array, marks: Array) -> Array:
    """The points, with infinite ends pulled in to where the integrand has died out.

    Far out, a law that is itself an integral is slow and less accurate.
    """
    finite = np.where(np.isfinite(points), points, np.nan)
    for sign in (-1.0, 1.0):
        outermost = np.fmax(np.nanmax(sign * finite, axis=1), (sign * marks).max(initial=-np.inf))
        for steps in 1.5 ** np.arange(3, 30):
            if not (rows := np.flatnonzero((points == sign * np.inf).any(axis=1))).size:
                break
            limit = sign * (outermost[rows] + steps * spread[rows])[:, None]
            dead = log_f(rows, limit) < -70 - np.log(steps * spread[rows, None])
            points[rows] = np.where(dead & (points[rows] == sign * np.inf), limit, points[rows])
    return points


def _log_kl_term(log_p: Array, log_q: Array, symmetric: bool) -> Array:
    """The log of p log(p/q) - p + q, or of (p - q) log(p/q). Neither is ever negative."""
    gap = log_p - log_q
    if symmetric:
        term = np.maximum(log_p, log_q) + log_complement(-np.abs(gap)) + np.log(np.abs(gap))
    else:
        series = gap**2 * (1 / 2 - gap * (1 / 6 - gap * (1 / 24 - gap / 120)))
        term = log_p + np.log(np.where(np.abs(gap) < 1e-3, series, gap + np.expm1(-gap)))
        term = np.where(gap < -30, log_q + np.log1p(np.fmax(np.exp(gap) * (gap - 1), -1e-11)), term)
        term = np.where(log_p == -np.inf, log_q, term)
    # Where both are this small, a density of zero is underflow and not a gap in the support.
    return np.where(np.isinf(gap) & (np.maximum(log_p, log_q) < -300), -np.inf, term)


def _common_atoms(p: Distribution, q: Distribution) -> tuple[Array, Array, Array]:
    """The atoms of either law, and the log mass that each law gives them."""
    if not (p._has_atoms or q._has_atoms):
        return np.empty(0), np.empty(0), np.empty(0)
    lists = [law._atoms(1e-40) for law in (p, q) if law._has_atoms]
    atoms = np.union1d(lists[0], quantiles.snap(p, lists[-1]) if p._has_atoms else lists[-1])
    logs = [law._at("pmf", atoms) for law in (p, q)]
    for law, masses in zip((p, q), logs, strict=True):
        if not law._has_density and (missing := -np.expm1(log_sum(masses))) > 1e-9:
            warn_accuracy(f"A divergence leaves out atoms of {law!r} with mass {missing:.1e}.")
    return atoms, logs[0], logs[1]


class _Gaps:
    """The distances that are read off where the two densities cross, and at the atoms."""

    def __init__(self, p: Distribution, q: Distribution) -> None:
        self._laws = p, q
        self._atoms, log_p, log_q = _common_atoms(p, q)
        self._mass_gaps = np.exp(log_p) - np.exp(log_q)
        dense = [law for law in self._laws if law._has_density]
        corners = np.concatenate([np.empty(0), *(law._shape.points for law in dense)])
        self._corners = np.unique(corners[np.isfinite(corners)])
        beside = [np.nextafter(self._corners, side) for side in (-np.inf, np.inf)]
        grid = np.unique(np.concatenate([[], *(fallbacks.survey(law, 200) for law in dense)]))
        if dense:
            points = np.append(self._corners, [-np.inf, np.inf])[None]
            spread = np.array([max(law._shape.spread for law in dense)])
            marks = np.concatenate([law._shape.marks for law in dense])
            ends = _trimmed(
                lambda _, x: np.maximum(p._at("pdf", x), q._at("pdf", x)), points, spread, marks
            )
            grid = np.union1d(grid[(grid > ends.min()) & (grid < ends.max())], beside)
        self._grid = np.union1d(grid, grid[:-1] / 2 + grid[1:] / 2)

    def _density_gap(self, x: Array) -> Array:
        p, q = self._laws
        return np.asarray(p._at("pdf", x, log=False) - q._at("pdf", x, log=False))

    @cached_property
    def _on_grid(self) -> Array:
        return self._density_gap(self._grid)

    @cached_property
    def _cdf_gaps(self) -> tuple[Array, Array]:
        """Sorted points between which the gap in the cdfs is monotone, and its values there."""
        above = self._on_grid >= 0
        cells = np.flatnonzero(above[1:] != above[:-1])
        sign = np.where(above[cells], -1.0, 1.0)
        crossing: RowFunction = lambda rows, x: sign[rows] * self._density_gap(x)  # noqa: E731
        noise = 1e-12 * self._laws[0]._at("pdf", self._grid[cells], log=False) + 1e-300
        roots = first_crossing(crossing, self._grid[cells], self._grid[cells + 1], ftol=noise)
        x = np.unique(np.concatenate([roots, self._corners, self._atoms]))
        p, q = self._laws
        left = x < p._shape.centre
        gaps = np.empty(x.size)
        gaps[left] = p.cdf(x[left]) - q.cdf(x[left])
        gaps[~left] = q.sf(x[~left]) - p.sf(x[~left])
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

        _, peaks = local_maxima(size, self._grid, np.abs(self._on_grid), most=8)
        gaps = np.concatenate([peaks, self._on_grid, size(self._corners), self._mass_gaps])
        return float(np.nanmax(np.abs(gaps), initial=0.0))
