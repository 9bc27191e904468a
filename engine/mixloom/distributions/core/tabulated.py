"""A slow law behind tables that fill in as they are asked, for use inside a quadrature."""

from functools import partial
from weakref import WeakKeyDictionary, proxy

import numpy as np

from mixloom.distributions.core.atoms import nearest_of
from mixloom.distributions.core.base import Distribution, Kind, Outline
from mixloom.numerics.arrays import EPS, Array, at_distinct, filled
from mixloom.numerics.piecewise import Piecewise

TABLE_FLOOR = -900.0
"""Far out, log values below this are dropped. What rests on them is right down to about -800."""

# The cells' edges, in log(distance from the nearest break point / spread).
_EDGES = np.array([0, 2, 4, 7, 11, 16, 22, 28, 36, 64, 128, 256, 512, 1500.0])
_EDGES = np.concatenate([-_EDGES[:0:-1], _EDGES])
_NEGLIGIBLE = -45.0
_known: "WeakKeyDictionary[Distribution, dict[bool, Distribution]]" = WeakKeyDictionary()


def fast_version(law: Distribution, *, always: bool = False, tails: bool = True) -> Distribution:
    """Without `tails`, values too small to matter to an absolute error may come out as 0."""
    if (law.point_cost < 100 and not always) or not law.has_density:
        return law
    versions = _known.setdefault(law, {})
    if tails not in versions:
        versions[tails] = _Tabulated(proxy(law), tails)
    return versions[tails]


class _Tabulated(Distribution):
    def __init__(self, law: Distribution, tails: bool) -> None:
        self._tails = tails
        self._law, self.has_atoms = law, law.has_atoms
        points = law.outline.points
        self._origins = points[np.isfinite(points)]
        self._cells: dict[tuple[Kind, int, int, int], Piecewise | None] = {}
        self._at_edges: dict[tuple[Kind, float], float] = {}

    def _describe(self) -> Outline:
        return self._law.outline

    def __repr__(self) -> str:
        return self._law.__repr__()

    def list_atoms(self, tail: float) -> Array:
        return self._law.list_atoms(tail)

    def nearest_atom(self, x: Array) -> Array:
        return self._law.nearest_atom(x)

    def _log(self, kind: Kind, x: Array) -> Array:
        if kind == "pmf" or (self.has_atoms and kind != "pdf"):
            return self._law._at(kind, x)
        origin = np.searchsorted(self._origins, nearest_of(self._origins, x))
        offset = x - self._origins[origin]
        t = np.log(np.maximum(np.abs(offset), 1e-300)) - np.log(self.outline.spread)
        code = (
            (2 * origin + (offset > 0)) * _EDGES.size + np.searchsorted(_EDGES, t, side="right") - 1
        )
        order = np.argsort(code, kind="stable")
        codes, starts = np.unique(code[order], return_index=True)
        logs = np.empty(x.size)
        for each, rows in zip(codes.tolist(), np.split(order, starts[1:]), strict=True):
            ray, cell = divmod(each, _EDGES.size)
            table = self._cell(kind, ray // 2, 2 * (ray % 2) - 1, cell)
            logs[rows] = -np.inf if table is None else table(t[rows])
        return filled(logs, partial(at_distinct, partial(self._law._at, kind)), x)

    def _cell(self, kind: Kind, origin: int, side: int, cell: int) -> Piecewise | None:
        if (key := (kind, origin, side, cell)) not in self._cells:
            self._cells[key] = None if self._is_dead(*key) else self._fit(*key)
        return self._cells[key]

    def _is_dead(self, kind: Kind, origin: int, side: int, cell: int) -> bool:
        """Whether the values have sunk below the floor for good, before the cell begins."""
        outline, start = self.outline, self._origins[origin]
        if _EDGES[cell] >= 2 and not 0 <= origin + side < self._origins.size:
            step, edge = -1, start + side * outline.spread * np.exp(_EDGES[cell])
            if np.any(side * (outline.marks - edge) > 0):
                return False
        elif _EDGES[cell + 1] <= -2 and start in outline[:2]:
            step, edge = 1, start + side * outline.spread * np.exp(_EDGES[cell + 1])
        else:
            return False
        if self._is_dead(kind, origin, side, cell + step):
            return True
        inside = outline.lower < edge < outline.upper
        if inside and (kind, edge) not in self._at_edges:
            self._at_edges[kind, edge] = self._law._at(kind, np.array([edge]))[0]
        unit = -np.log(outline.spread) if kind == "pdf" else 0.0
        floor = TABLE_FLOOR if self._tails else _NEGLIGIBLE + unit
        return bool(inside and self._at_edges[kind, edge] < floor)

    def _fit(self, kind: Kind, origin: int, side: int, cell: int) -> Piecewise:
        start, spread = self._origins[origin], self.outline.spread
        after = origin + side
        room = abs(self._origins[after] - start) / 2 if 0 <= after < self._origins.size else 1e300
        nearest = max(abs(start) * EPS, 1e-300)
        first, last = np.clip(
            _EDGES[cell : cell + 2], *(np.log([nearest / 2, room]) - np.log(spread) + 1e-9)
        )
        ahead = np.log(np.maximum(side * (self.outline.marks - start), 0.0) / spread)
        edges = np.unique(
            [first, *ahead[(ahead > first) & (ahead < last)], max(last, first + 1e-9)]
        )

        def logs(t: Array) -> Array:
            return self._law._at(kind, start + side * np.exp(t + np.log(spread)))

        # Close to a break point away from 0, rounding in x roughens the values.
        grain = 64 * nearest / (spread * np.exp(first)) if start else 0.0
        tolerance = max(self._law.table_tolerance, 1e-12) + min(grain, 1e-9)
        return Piecewise(
            logs,
            edges,
            lambda left, right, depth: depth < 9,
            tolerance=tolerance + grain * (start in self.outline[:2]),
            degree=20,
            rounding=1e-13,
            floor=TABLE_FLOOR,
        )
