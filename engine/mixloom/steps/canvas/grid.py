"""Several axes in the place of one, which stays around them to hold their common labels."""

from functools import partial
from typing import Any

import numpy as np

from mixloom.errors import ModelError
from mixloom.steps.canvas.style import POINTS_PER_INCH

_MOST_IN_A_ROW = 3
_CLEARANCE = 0.5  # between the labels of neighbours, in sizes of the text
_MOST_IN_GAPS = 0.9  # of the whole, so that the axes never turn inside out


def columns_for(count: int) -> int:
    return 2 if count == 4 else min(count, _MOST_IN_A_ROW)


class Grid:
    """The gaps are a share of the whole, and wider if the labels between need more."""

    def __init__(
        self, around: Any, count: int, columns: int, gaps: tuple[float, float], *, shared: bool
    ) -> None:
        if around.name != "rectilinear":
            raise ModelError(f"ax must be ordinary axes to hold several, not {around.name} ones.")
        self._around, self.columns = around, columns
        self._shape = np.array([columns, -(-count // columns)])  # all pairs are across and down
        self._gaps, self._needed = np.array(gaps), np.zeros(2)  # as shares, and in points
        self._above = 0.0  # points, for the titles of the first row
        self.axes: list[Any] = []
        around.set_frame_on(False)
        around.grid(False)
        around.tick_params(which="both", length=0, labelbottom=False, labelleft=False)
        for position in range(count):
            first = self.axes[0] if shared and self.axes else None
            self.axes.append(ax := around.inset_axes([0, 0, 1, 1], sharex=first, sharey=first))
            ax.set_axes_locator(partial(self._place, position))
            if shared:
                is_lowest, is_leftmost = position + columns >= count, position % columns == 0
                ax.tick_params(which="both", labelleft=is_leftmost, labelbottom=is_lowest)

    def make_room(self) -> None:
        """For the labels as they now are."""
        left, below, right, above = np.transpose([self._overhang(ax) for ax in self.axes])
        row, column = np.divmod(np.arange(len(self.axes)), self._shape[0])
        is_last_row, is_last_column = row == row.max(), column == column.max()
        clearance = _CLEARANCE * self._around.xaxis.label.get_fontsize()
        self._needed = clearance + np.array(
            [
                right[~is_last_column].max(initial=0) + left[column > 0].max(initial=0),
                below[~is_last_row].max(initial=0) + above[row > 0].max(initial=0),
            ]
        )
        self._above = above[row == 0].max()
        self._around.xaxis.labelpad = below[is_last_row].max() + clearance
        self._around.yaxis.labelpad = left[column == 0].max() + clearance

    def _overhang(self, ax: Any) -> Any:
        """How many points its labels reach to the left, below, to the right and above."""
        whole = ax.get_tightbbox(bbox_extra_artists=[], for_layout_only=True)
        return np.abs(whole.extents - ax.bbox.extents) * POINTS_PER_INCH / ax.figure.dpi

    def _place(self, position: int, _ax: Any, _renderer: Any) -> Any:
        whole = self._around.bbox
        point = self._around.figure.dpi / POINTS_PER_INCH
        size = whole.size - [0, min(self._above * point, whole.height / 2)]
        gaps = np.maximum(self._gaps * size, self._needed * point)
        gaps = np.minimum(gaps, _MOST_IN_GAPS * size / np.maximum(self._shape - 1, 1))
        width, height = (size - gaps * (self._shape - 1)) / self._shape
        row, column = divmod(position, self._shape[0])
        left = whole.x0 + column * (width + gaps[0])
        bottom = whole.y0 + (self._shape[1] - 1 - row) * (height + gaps[1])
        box = self._around.get_position().from_bounds(left, bottom, width, height)
        return box.transformed(self._around.figure.transSubfigure.inverted())
