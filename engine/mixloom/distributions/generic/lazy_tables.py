"""Tables of a slow law over its whole support, which fill in as they are asked.

They serve inside a quadrature, which visits every scale. The variable is the logarithm of the
distance from the nearest break point, in which poles and heavy tails are smooth. Each cell of that
variable gets a `Piecewise` fit when a point first falls in it; where a fit fails, the law answers.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mixloom.distributions.generic.lattices import nearest_of
from mixloom.distributions.generic.memo import remembered
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import EPS, HUGE, TINY, Array, has_nan
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.piecewise import Piecewise
from mixloom.numerics.work import charge

if TYPE_CHECKING:
    from mixloom.distributions.core.base import Distribution

TABLE_FLOOR = -900.0
"""Far out, log values below this are dropped. What rests on them is right down to about -800."""
SLOW_LAW = 100.0
"""From this cost of a point on, a law is quicker through its tables."""

# The cells' edges, in log(distance from the nearest break point / spread).
_EDGES = np.array([0, 2, 4, 7, 11, 16, 22, 28, 36, 64, 128, 256, 512, 1500.0])
_EDGES = np.concatenate([-_EDGES[:0:-1], _EDGES])
_BULK = 2  # within this of 0, a cell is never written off: the bulk itself may have a gap
_LOG_NEGLIGIBLE = -45.0  # 3e-20, beside an absolute error
_DEGREE, _MOST_HALVINGS = 20, 9  # wide cells and slow values favour few pieces of a high degree
_FINEST = 1e-12  # the tolerance of a fit, unless the law's own values are rougher
_ROUNDING = 1e-13  # of a logarithm that an integral or a series has made
_COARSEST_GRAIN = 1e-9  # what rounding in x may add to the tolerance, except at an end
_OVERLAP = 1e-9  # so that a point on a cell's edge is inside its fit
_LOOKUP_COST = 10


class _Cell(NamedTuple):
    kind: Kind
    origin: int
    side: int
    number: int


def tables_of(law: "Distribution", *, tails: bool = True) -> "LazyTables":
    """Without `tails`, values too small to matter to an absolute error may come out as 0."""
    return remembered(law, ("tables", tails), lambda: LazyTables(law, tails))


class LazyTables:
    def __init__(self, law: "Distribution", tails: bool) -> None:
        self._law, self._outline, self._tails = law, law.outline, tails
        self._origins = law.outline.points[np.isfinite(law.outline.points)]
        self._tolerance = max(law.table_tolerance, _FINEST)
        self._cells: dict[_Cell, Piecewise | None] = {}
        self._at_edges: dict[tuple[Kind, float], float] = {}

    def __call__(self, kind: Kind, x: Array) -> Estimate:
        """At finite points inside the support."""
        charge(_LOOKUP_COST * x.size)
        origin = np.searchsorted(self._origins, nearest_of(self._origins, x))
        offset = x - self._origins[origin]
        t = np.log(np.maximum(np.abs(offset), TINY)) - np.log(self._outline.spread)
        ray = 2 * origin + (offset > 0)
        code = ray * _EDGES.size + np.searchsorted(_EDGES, t, side="right") - 1
        order = np.argsort(code, kind="stable")
        codes, starts = np.unique(code[order], return_index=True)
        logs, errors = np.full(x.size, -np.inf), np.zeros(x.size)
        for each, rows in zip(codes.tolist(), np.split(order, starts[1:]), strict=False):
            own_ray, number = divmod(each, _EDGES.size)
            side = 1 if own_ray % 2 else -1
            if (table := self._table(_Cell(kind, own_ray // 2, side, number))) is not None:
                logs[rows], errors[rows] = table.estimate(t[rows], self._tolerance)
        if has_nan(logs):
            rows = np.flatnonzero(np.isnan(logs))
            distinct, back = np.unique(x[rows], return_inverse=True)
            logs[rows], errors[rows] = self._law.answer(kind, distinct).estimate().take(back)
        return Estimate(logs, errors)

    def _table(self, cell: _Cell) -> Piecewise | None:
        if cell not in self._cells:
            self._cells[cell] = None if self._is_negligible(cell) else self._fit(cell)
        return self._cells[cell]

    def _is_negligible(self, cell: _Cell) -> bool:
        """Whether the values have sunk below the floor for good, before the cell begins."""
        kind, origin, side, number = cell
        outline, start = self._outline, self._origins[origin]
        outermost = not 0 <= origin + side < self._origins.size
        if _EDGES[number] >= _BULK and outermost:
            inward, edge = -1, start + side * outline.spread * np.exp(_EDGES[number])
            if np.any(side * (outline.marks - edge) > 0):
                return False
        elif _EDGES[number + 1] <= -_BULK and start in (outline.lower, outline.upper):
            inward, edge = 1, start + side * outline.spread * np.exp(_EDGES[number + 1])
        else:
            return False
        if self._is_negligible(cell._replace(number=number + inward)):
            return True
        if not outline.lower < edge < outline.upper:
            return False
        if (kind, edge) not in self._at_edges:
            self._at_edges[kind, edge] = self._law.answer(kind, np.array([edge])).value[0]
        unit = -np.log(outline.spread) if kind == "pdf" else 0.0
        floor = TABLE_FLOOR if self._tails else _LOG_NEGLIGIBLE + unit
        return bool(self._at_edges[kind, edge] < floor)

    def _fit(self, cell: _Cell) -> Piecewise:
        kind, origin, side, number = cell
        start, spread = self._origins[origin], self._outline.spread
        after = origin + side
        room = abs(self._origins[after] - start) / 2 if 0 <= after < self._origins.size else HUGE
        nearest = max(abs(start) * EPS, TINY)
        reach = np.log([nearest / 2, room]) - np.log(spread) + _OVERLAP
        first, last = np.clip(_EDGES[number : number + 2], *reach)
        ahead = np.log(np.maximum(side * (self._outline.marks - start), 0.0) / spread)
        marks = ahead[(ahead > first) & (ahead < last)]

        def logs(t: Array) -> Estimate:
            return self._law.answer(kind, start + side * np.exp(t + np.log(spread))).estimate()

        # Close to a break point away from 0, rounding in x roughens the values.
        grain = 64 * nearest / (spread * np.exp(first)) if start else 0.0
        tolerance = self._tolerance + min(grain, _COARSEST_GRAIN)
        if start in (self._outline.lower, self._outline.upper):
            tolerance += grain
        return Piecewise(
            logs,
            np.unique([first, *marks, max(last, first + _OVERLAP)]),
            lambda left, right, depth: depth < _MOST_HALVINGS,
            tolerance=tolerance,
            degree=_DEGREE,
            rounding=_ROUNDING,
            floor=TABLE_FLOOR,
        )
