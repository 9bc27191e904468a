"""Parts of a plot that arrange themselves as they are drawn, when all sizes are known.

This imports matplotlib, which is slow, so import it only when there is something to draw.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.legend import Legend
from matplotlib.ticker import FixedLocator, Formatter
from matplotlib.transforms import Bbox

from mixloom.steps.canvas.labels import text_width
from mixloom.steps.canvas.style import POINTS_PER_INCH

_CLEARANCE = 0.4  # between two labels, in sizes of the text: more than a space, to part numbers
_ROUNDING = 1e-6  # points


class SpacedLabels(Formatter):
    """Another formatter's labels, less those that would touch one that matters more."""

    axis: Any

    def __init__(self, inner: Formatter, major: "SpacedLabels | None" = None) -> None:
        """For minor ticks, `major` gives the labels that they must keep clear of."""
        self._inner, self._major = inner, major

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self._inner(x, pos)

    def format_data_short(self, value: float) -> str:
        return self._inner.format_data_short(value)

    def get_offset(self) -> str:
        return self._inner.get_offset()

    def set_locs(self, locs: list[float]) -> None:
        self._inner.set_locs(locs)

    def format_ticks(self, values: list[float]) -> list[str]:
        return self._chosen(values)[0]

    def _chosen(self, values: Sequence[float]) -> tuple[list[str], list[tuple[float, float]]]:
        """The labels, and the place and the reach of each that is shown."""
        labels = self._inner.format_ticks(list(values))
        if not any(labels):
            return labels, []
        taken = self._major._chosen(self.axis.get_majorticklocs())[1] if self._major else []  # noqa: SLF001
        places, ends = self._in_points(values), self._in_points(self.axis.get_view_interval())
        in_view = (places > ends.min() - _ROUNDING) & (places < ends.max() + _ROUNDING)
        reach = {k: self._reach(text) for k, text in enumerate(labels) if text and in_view[k]}
        order = sorted(reach, key=lambda k: abs(values[k]))
        steps = np.diff(places[list(reach)])
        if np.allclose(steps, steps[:1]):  # even ticks are thinned evenly
            reach = dict.fromkeys(reach, max(reach.values(), default=0.0))
        elif isinstance(self.axis.get_major_locator(), FixedLocator):  # the ends give the range
            order = list(dict.fromkeys([min(reach), max(reach), *reach]))
        for k in order:
            if any(abs(places[k] - place) < reach[k] + other for place, other in taken):
                labels[k] = ""
            else:
                taken.append((places[k], reach[k]))
        return labels, taken

    def _in_points(self, values: Sequence[float]) -> Any:
        """From the start of the axis."""
        axes, scale = self.axis.axes, self.axis.get_transform()
        pixels = axes.bbox.width if self.axis.axis_name == "x" else axes.bbox.height
        start, end = scale.transform(self.axis.get_view_interval())
        shares = (scale.transform(np.asarray(values, float)) - start) / (end - start)
        return shares * pixels * POINTS_PER_INCH / axes.figure.dpi

    def _reach(self, label: str) -> float:
        font = self.axis.majorTicks[0].label1.get_fontproperties()
        size = font.get_size_in_points()
        length = text_width(label, font) if self.axis.axis_name == "x" else 0.8 * size
        return float(length + _CLEARANCE * size) / 2


class LegendBeneath(Legend):
    """Under the label of x, wherever the ticks have pushed that."""

    axes: Any
    centred_on: Any

    def get_bbox_to_anchor(self) -> Bbox:
        across, below = self.centred_on.bbox, self.axes.xaxis.get_tightbbox() or self.axes.bbox
        return Bbox([[across.x0, below.y0], [across.x1, below.y0]])
