"""Integrals over several coordinates, one inside another, each by `fit_lines`.

A line is laid where the peaks' normal approximations expect its mass, given the coordinates outside
it. So a ridge costs no more than a round hill. Where that guess is off, as along a bent ridge or in
a funnel, the line grows and divides until it has found the mass.

A *line* is the integral along one coordinate, with those outside it held. Its *depth* is their
number. A *sheet* is one choice of atoms for the other unknowns, and has peaks of its own.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from mixloom.kit import EPS, Array, Estimate, blocks, log_panels, total, total_along
from mixloom_plugins.bayes.joint.peaks import Peaks

_LOOSEST = log_panels.LOOSEST
_LINES_AT_ONCE = 2048  # bounds the memory
_PROBE = 2.0  # in widths: between the three values that centre a line
_MOST_RESCALING = 8.0  # of a width by those values, since they are rough
_NEAREST_TO_A_POLE = 1e-40  # in spreads: for a pole at 0, where floats set no limit
_WIDEST_IN_LOGS = 1.2  # a wider first guess would reach values at which formulas fail
_FURTHEST_SHIFT = 12.0  # in standard deviations: a weak correlation is not followed beyond
_FREEDOM = 4.0  # a peak's weight falls away as that of Student's t, in case its tails are heavy
_LOG_SLIGHT_SHEET = np.log(1e-6)  # a lighter sheet needs fewer digits

SheetFunction = Callable[[Array, Array], Estimate]
"""From sheets, and coordinates of the shape (sheets, points, dimensions), to a log density."""


class Nest:
    """The coordinates are in order from the outermost.

    Unless it `probes`, where a line starts does not depend on the function's values.
    """

    def __init__(
        self,
        log_f: SheetFunction,
        axes: Sequence[log_panels.Axis],
        peaks: Peaks,
        *,
        probes: bool = True,
    ) -> None:
        self._log_f, self._axes, self.peaks, self._probes = log_f, axes, peaks, probes
        self.sheets, self._spreads = np.arange(len(peaks.tops)), peaks.spreads
        # Cholesky's factors, which give each coordinate's normal law given those outside it.
        self._triangles = np.linalg.qr(peaks.roots.mT).R.mT
        self._inverses = np.linalg.inv(self._triangles)
        self._found: dict[int, list[tuple[Array, Array]]] = {}
        """For each depth, the outer coordinates of lines that had mass, and where that ended."""

    def over_sheets(self, outer: Array, tolerance: Array) -> Estimate:
        """The sum over the sheets of `integrals`, for each row of outer coordinates."""
        count = self.sheets.size
        allowed = np.minimum(np.outer(tolerance, self.leeway()), _LOOSEST).ravel()
        each = self.integrals(np.tile(self.sheets, len(outer)), outer.repeat(count, 0), allowed)
        return total_along(each.reshape((-1, count)), axis=1)

    def on_one_side(self, depth: int, pole: float, side: int) -> "Nest":
        """The part on one side of a pole, in the logarithm of the distance from it.

        Features that crowd towards the pole then all have about one width.
        """

        def log_f(sheets: Array, points: Array) -> Estimate:
            u = points.copy()
            u[..., depth] = pole + side * np.exp(points[..., depth])
            return self._log_f(sheets, u).times(points[..., depth])

        axes, (tops, roots, log_masses) = list(self._axes), (x.copy() for x in self.peaks)
        stops = side * (axes[depth].stops - pole)
        half_line = log_panels.Axis.between(0.0, np.inf, stops)
        nearest = np.log(max(EPS * abs(pole), _NEAREST_TO_A_POLE * self._spreads[0, 0, depth]))
        axes[depth] = half_line._replace(stops=half_line.stops.clip(nearest, np.log(stops.max())))
        ahead, spreads = side * (tops[..., depth] - pole), self._spreads[..., depth]
        distances = (ahead + np.hypot(ahead, 2 * spreads)) / 2  # the mode, for a normal peak
        tops[..., depth] = np.log(distances)
        roots[..., depth, :] *= (side / np.hypot(distances, spreads))[..., None]
        return Nest(log_f, axes, Peaks(tops, roots, log_masses))

    def leeway(self) -> Array:
        """By what factor each sheet's tolerance may be looser."""
        logs = self.peaks.log_masses.max(axis=1)
        return np.asarray(np.exp(np.maximum(logs.max() + _LOG_SLIGHT_SHEET - logs, 0)))

    def integrals(self, sheets: Array, outer: Array, tolerance: Array) -> Estimate:
        """Over all the coordinates but the first few, for which `outer` has a row of values."""
        if outer.shape[1] == len(self._axes):
            logs, errors = self._log_f(sheets, outer[:, None]).reshape((-1,))
            return Estimate(np.where(logs < np.inf, logs, -np.inf), errors + np.zeros(logs.size))
        logs, errors = np.empty((2, len(outer)))
        for rows in blocks(len(outer), _LINES_AT_ONCE):
            logs[rows], errors[rows] = self._across(sheets[rows], outer[rows], tolerance[rows])
        return Estimate(logs, errors)

    def expected(self, sheets: Array, outer: Array) -> tuple[Array, Array, Array]:
        """The place, width and log weight of each peak, along the next coordinate."""
        depth, tops, triangles = outer.shape[1], self.peaks.tops[sheets], self._triangles[sheets]
        gaps = outer[:, None] - tops[..., :depth]
        scores = (self._inverses[sheets, :, :depth, :depth] @ gaps[..., None])[..., 0]
        diagonal = np.abs(triangles.diagonal(axis1=-2, axis2=-1))
        width, spread = diagonal[..., depth], self._spreads[sheets, :, depth]
        most = _FURTHEST_SHIFT * spread * (spread / width) ** 2
        shift = np.nan_to_num((triangles[..., depth, :depth] * scores).sum(-1)).clip(-most, most)
        distances = np.fmin(np.square(scores).sum(axis=-1), 1e300)
        log_weights = self.peaks.log_masses[sheets] - np.log(diagonal[..., :depth]).sum(axis=-1)
        log_weights -= (_FREEDOM + depth) / 2 * np.log1p(distances / _FREEDOM)
        return self._axes[depth].clip(tops[..., depth] + shift), width, log_weights

    def _across(self, sheets: Array, outer: Array, tolerance: Array) -> Estimate:
        """A line that finds nothing may have stepped over a thin support. It then tries again
        where the nearest line before it had mass, and so a wedge is followed to its tip."""
        centres, widths, log_weights = self.expected(sheets, outer)
        if self._probes and centres.shape[1] == 1:
            centres, widths = self._probed(sheets, outer, centres, widths)
        if not self._axes[outer.shape[1]].is_whole_line:
            widths = np.minimum(widths, _WIDEST_IN_LOGS)
        stretch, edges = log_panels.first_edges(centres, widths, log_weights)
        logs, errors = self._fitted(sheets, outer, tolerance, stretch, edges)
        found = self._found.get(outer.shape[1])
        if found and (rows := np.flatnonzero(logs == -np.inf)).size:
            places, ends = map(np.concatenate, zip(*found, strict=True))
            tree = scipy.spatial.KDTree(places)
            ends = ends[tree.query(self._places(sheets[rows], outer[rows]))[1]]
            stretch = stretch.take(rows)
            edges = stretch.to_v(np.column_stack([ends, ends.mean(axis=1)]))
            logs[rows], errors[rows] = self._fitted(
                sheets[rows], outer[rows], tolerance[rows], stretch, edges
            )
        return Estimate(logs, errors)

    def _probed(
        self, sheets: Array, outer: Array, centres: Array, widths: Array
    ) -> tuple[Array, Array]:
        """A better place and width for each line's one peak, from a parabola."""
        axis = self._axes[outer.shape[1]]
        u = axis.clip(centres + _PROBE * widths * np.array([-1, 0, 1]))
        points = np.column_stack([outer.repeat(3, axis=0), u.ravel()])
        logs = self.integrals(sheets.repeat(3), points, np.full(u.size, _LOOSEST)).log_value
        before, here, after = np.split(logs.reshape(-1, 3), 3, axis=1)
        bends = (2 * here - before - after) / _PROBE**2
        is_usable = (bends > 0) & (bends < np.inf)
        factors = np.where(is_usable, bends**-0.5, 1.0).clip(1 / _MOST_RESCALING, _MOST_RESCALING)
        moves = np.where(is_usable, (after - before) / (2 * _PROBE) * factors**2, 0.0)
        moves = moves.clip(-_FURTHEST_SHIFT, _FURTHEST_SHIFT)
        return axis.clip(centres + moves * widths), widths * factors

    def _fitted(
        self,
        sheets: Array,
        outer: Array,
        tolerance: Array,
        stretch: log_panels.Stretch,
        edges: Array,
    ) -> Estimate:
        depth = outer.shape[1]

        def log_f(lines: Array, u: Array, asked: Array) -> Estimate:
            points = np.empty((*u.shape, depth + 1))
            points[..., :depth], points[..., depth] = outer[lines, None], u
            if depth + 1 == len(self._axes):
                return self._log_f(sheets[lines], points)
            each = sheets[lines].repeat(u.shape[1]), points.reshape(-1, depth + 1)
            return self.integrals(*each, asked.repeat(u.shape[1])).reshape(u.shape)

        panels, totals = log_panels.fit_lines(log_f, self._axes[depth], stretch, edges, tolerance)
        if (is_empty := panels.logs == -np.inf).any():
            panels = panels.take(~is_empty.all(axis=1))
            lines, first, counts = np.unique(panels.line, return_index=True, return_counts=True)
            ends = np.column_stack([panels.left[first], panels.right[first + counts - 1]])
            if lines.size:
                entry = self._places(sheets[lines], outer[lines]), stretch.take(lines).to_u(ends)
                self._found.setdefault(depth, []).append(entry)
        return totals

    def _places(self, sheets: Array, outer: Array) -> Array:
        """Of lines, in units in which the distance between two means something."""
        units = self._spreads[0, 0, : outer.shape[1]]
        return np.column_stack([sheets, (outer / units).clip(-1e100, 1e100)])


def fit_next(
    nests: Sequence[Nest], axis: log_panels.Axis, known: Array, tolerance: float, least_tail: float
) -> tuple[log_panels.Stretch, Any, Estimate]:
    """The density of the coordinate after the `known` ones, on panels; and its integral."""
    guesses = [nest.expected(nest.sheets, np.tile(known, (nest.sheets.size, 1))) for nest in nests]
    # One line crosses the peaks of all the sheets of all the nests.
    peaks = (np.concatenate(each, axis=None)[None] for each in zip(*guesses, strict=True))
    stretch, edges = log_panels.first_edges(*peaks)

    def log_f(_: Array, u: Array, asked: Array) -> Estimate:
        outer = np.column_stack([np.tile(known, (u.size, 1)), u.ravel()])
        allowed = asked.repeat(u.shape[1])
        return total([nest.over_sheets(outer, allowed) for nest in nests]).reshape(u.shape)

    panels, area = log_panels.fit_lines(
        log_f, axis, stretch, edges, np.array([tolerance]), least_tail
    )
    return stretch, panels, area
