"""A quantity's coordinate on the whole line, and the stretched one in which a line is fitted."""

from typing import NamedTuple

import numpy as np

from mixloom import Distribution
from mixloom.kit import EPS, Array, Chart, leaves

_UNIT = 5.0  # in widths of the peak: so far the stretch is nearly straight, and then logarithmic
_WINDOW = np.array([-9.0, 0.0, 9.0])  # in widths: the edges of a peak's first two panels
_SEEN = 0.25  # of a peak's width: its nodes cannot step over a peak that is wider than this
_FURTHEST = 1e150  # from 0 or from an end, and its inverse the nearest; squares are then floats
_NEAREST = 4 * EPS  # to an end, relative to the end itself
_MOST_PARTS, _MOST_KINKS = 8, 40  # of a prior; any further ones are left to be found
_PART_REACH = np.array([-4.0, 4.0])  # in spreads


class Axis(NamedTuple):
    chart: Chart
    stops: Array
    """Sorted coordinates: the limits of the floats, and between them any known corners."""

    @classmethod
    def between(cls, lower: float, upper: float, corners: Array | tuple[()] = ()) -> "Axis":
        chart, inside = Chart(lower, upper), np.asarray(corners, float)
        first, last = (
            end - side * max(1 / _FURTHEST, _NEAREST * abs(end))
            if np.isfinite(end)
            else side * _FURTHEST
            for side, end in ((-1, lower), (1, upper))
        )
        inside = inside[(inside > first) & (inside < last)]
        return cls(chart, np.unique(chart.to_line(np.append(inside, [first, last]))))

    @classmethod
    def of_prior(cls, prior: Distribution) -> "Axis":
        """A mixture's parts get panels of their own, so that no narrow one is stepped over."""
        corners = [prior.outline.kinks[:_MOST_KINKS]]
        parts = [law.outline for _, law in leaves(prior) if law.has_density]
        if 1 < len(parts) <= _MOST_PARTS:
            corners += [each.centre + each.spread * _PART_REACH for each in parts]
        return cls.between(*prior.support(), np.concatenate(corners))

    def stopping_at(self, u: Array) -> "Axis":
        return self._replace(stops=np.union1d(self.stops, u.clip(self.stops[0], self.stops[-1])))

    @property
    def is_whole_line(self) -> bool:
        return bool(np.isinf(self.chart[:2]).all())

    def grain(self, u: Array) -> Array:
        """The least step in the coordinate that changes the quantity."""
        x = self.chart.from_line(u)
        # Between two ends it is the lower plus a distance, whose rounding stays in the sum.
        sizes = np.maximum(
            np.abs(x), x - self.chart.lower if np.isfinite(self.chart[:2]).all() else 0
        )
        return np.asarray(EPS * (np.abs(u) + sizes * np.exp(-self.log_slope(u))))

    def log_slope(self, u: Array) -> Array:
        """Of the quantity in its coordinate."""
        lower, upper = self.chart[:2]
        if np.isfinite([lower, upper]).all():
            return np.asarray(np.log(upper - lower) - np.abs(u) - 2 * np.log1p(np.exp(-np.abs(u))))
        return u * (float(np.isfinite(lower)) - float(np.isfinite(upper)))


class Stretch(NamedTuple):
    """For each line, the coordinate u = centre + unit * sinh(v). Both fields are columns."""

    centre: Array
    unit: Array

    @classmethod
    def around(cls, centres: Array, widths: Array) -> "Stretch":
        return cls(centres[:, None], _UNIT * widths[:, None])

    def take(self, lines: Array) -> "Stretch":
        return Stretch(self.centre[lines], self.unit[lines])

    def to_v(self, u: Array) -> Array:
        return np.asarray(np.arcsinh((u - self.centre) / self.unit))

    def to_u(self, v: Array) -> Array:
        return np.asarray(self.centre + self.unit * np.sinh(v))

    def log_slope(self, v: Array) -> Array:
        return np.asarray(np.log(self.unit * np.cosh(v)))


def first_edges(centres: Array, widths: Array, log_weights: Array) -> tuple[Stretch, Array]:
    """Each argument has a row for each line, and a column for each peak that it may cross.

    The heaviest peak sets the stretch. Any other gets edges too, unless one before it has nearly
    the same place and width.
    """
    lines, is_open = np.arange(len(centres)), log_weights > -np.inf
    main = log_weights.argmax(axis=1)
    stretch, edges = Stretch.around(centres[lines, main], widths[lines, main]), []
    while True:
        best = np.where(
            is_open.any(axis=1), np.where(is_open, log_weights, -np.inf).argmax(1), main
        )
        centre, width = centres[lines, best, None], widths[lines, best, None]
        edges.append(stretch.to_v(centre + width * _WINDOW))
        is_covered = np.abs(centres - centre) + widths < _WINDOW[-1] * width
        is_open &= ~(is_covered & (widths > _SEEN * width))
        is_open[lines, best] = False
        if not is_open.any():
            return stretch, np.hstack(edges)
