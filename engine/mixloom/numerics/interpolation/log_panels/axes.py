"""The two changes of variable before a density is fitted on panels.

An `Axis` takes a quantity x to a coordinate u on the whole line: x itself, a logarithm or a logit.
A pole at an end of its range is then an exponential tail. A `Stretch` takes u to v, which is linear
across a peak and logarithmic far from it, so that a few panels reach the end of a heavy tail.
"""

from typing import NamedTuple

import numpy as np

from mixloom.numerics.arrays import EPS, Array
from mixloom.numerics.charts import Chart

_FURTHEST = 1e150  # from 0 or from an end, and its inverse the nearest; squares are then floats
_NEAREST = 4 * EPS  # to an end, relative to the end itself: a few floats
_UNIT = 5.0  # in widths of the peak: so far the stretch is nearly straight, and then logarithmic
_WINDOW = np.array([-9.0, 0.0, 9.0])  # in widths: a peak's first two panels. A normal is then 3e-18
_SEEN = 0.25  # of a peak's width: its nodes cannot step over a peak that is wider than this


class Axis(NamedTuple):
    chart: Chart
    stops: Array
    """Sorted coordinates: the limits of the floats, and between them any known corners."""

    @classmethod
    def between(cls, lower: float, upper: float, corners: Array | tuple[()] = ()) -> "Axis":
        chart, inside = Chart(lower, upper), np.asarray(corners, float)
        first = lower + _least_distance(lower) if np.isfinite(lower) else -_FURTHEST
        last = upper - _least_distance(upper) if np.isfinite(upper) else _FURTHEST
        inside = inside[(inside > first) & (inside < last)]
        return cls(chart, np.unique(chart.to_line(np.append(inside, [first, last]))))

    def clip(self, u: Array) -> Array:
        return np.asarray(u.clip(self.stops[0], self.stops[-1]))

    def stopping_at(self, u: Array) -> "Axis":
        return self._replace(stops=np.union1d(self.stops, self.clip(u)))

    @property
    def is_whole_line(self) -> bool:
        return self.chart.lower == -np.inf and self.chart.upper == np.inf

    @property
    def is_bounded(self) -> bool:
        return self.chart.lower > -np.inf and self.chart.upper < np.inf

    def grain(self, u: Array) -> Array:
        """The least step in the coordinate that changes the quantity."""
        x = self.chart.from_line(u)
        # Between two ends it is the lower plus a distance, whose rounding stays in the sum.
        sizes = np.maximum(np.abs(x), x - self.chart.lower if self.is_bounded else 0)
        return np.asarray(EPS * (np.abs(u) + sizes * np.exp(-self.log_slope(u))))

    def log_slope(self, u: Array) -> Array:
        """The logarithm of dx / du."""
        lower, upper = self.chart.lower, self.chart.upper
        if self.is_bounded:
            return np.asarray(np.log(upper - lower) - np.abs(u) - 2 * np.log1p(np.exp(-np.abs(u))))
        return u * (float(np.isfinite(lower)) - float(np.isfinite(upper)))


def _least_distance(end: float) -> float:
    return max(1 / _FURTHEST, _NEAREST * abs(end))


class Stretch(NamedTuple):
    """For each line, u = centre + unit * sinh(v). Both fields are columns."""

    centre: Array
    unit: Array

    def take(self, lines: Array) -> "Stretch":
        return Stretch(self.centre[lines], self.unit[lines])

    def to_v(self, u: Array) -> Array:
        return np.asarray(np.arcsinh((u - self.centre) / self.unit))

    def to_u(self, v: Array) -> Array:
        return np.asarray(self.centre + self.unit * np.sinh(v))

    def log_slope(self, v: Array) -> Array:
        """The logarithm of du / dv."""
        return np.asarray(np.log(self.unit * np.cosh(v)))


def first_edges(centres: Array, widths: Array, log_weights: Array) -> tuple[Stretch, Array]:
    """Each argument has a row for each line, and a column for each peak that it may cross.

    The heaviest peak sets the stretch. From the heaviest down, each peak gets three edges in v,
    unless the panels of one before it already see it. A line with no peak left repeats its first.
    """
    lines, is_open = np.arange(len(centres)), log_weights > -np.inf
    main = log_weights.argmax(axis=1)
    stretch = Stretch(centres[lines, main, None], _UNIT * widths[lines, main, None])
    edges = []
    while True:
        heaviest_open = np.where(is_open, log_weights, -np.inf).argmax(axis=1)
        peak = np.where(is_open.any(axis=1), heaviest_open, main)
        centre, width = centres[lines, peak, None], widths[lines, peak, None]
        edges.append(stretch.to_v(centre + width * _WINDOW))
        is_covered = np.abs(centres - centre) + widths < _WINDOW[-1] * width
        is_open &= ~(is_covered & (widths > _SEEN * width))
        is_open[lines, peak] = False
        if not is_open.any():
            return stretch, np.hstack(edges)
