"""Where the parts of `plot_sweep` go: its facets, its legend, and series that share an x."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from mixloom.kit import Array, ModelError, canvas

_MOST_FACETS = 24
_SLANTED = 25  # degrees
UPRIGHT = 90
_POINTS_PER_INCH = 72
# In inches.
_PLAIN_SIZE = 6.4, 4.0  # of a figure without facets
_FACET_SIZE = 2.6, 2.4
_FRAME_SIZE = 0.8, 0.9  # of the labels around the facets
_LEGEND_WIDTH = 1.6
_FACET_GAPS = (0.04, 0.04)  # as shares of the whole
# In sizes of the text.
_AXIS_WIDTH = 5.0  # of the vertical axis, with its labels
_LEAST_FACET_WIDTH = 7.0
_LEAST_PLAIN_HEIGHT = 16.5  # of a figure with one row of axes
_LEAST_FACET_HEIGHT = 10.0  # for each further row
_KEY_WIDTH = 4.0  # beside a label of the legend
_LEGEND_LINE = 1.6  # the height of each
_LEAST_SLANTED_GAP = 2.8  # from one slanted name to the next
_LEGEND_SHARE = 0.28  # of the width. A wider legend goes beneath the axes
# In sizes of the text, from one series to the next.
_WIDEST_DODGE = 0.7  # just over a marker
_NARROWEST_DODGE = 0.15  # a thin bar, and a gap that still shows
_FURTHEST_PUSH = 1.0  # by crowded neighbours. Any further, a bar would misstate its x


class Layout(NamedTuple):
    axes: list[Any]
    columns: int
    width: float
    """Of each of the axes, roughly, in sizes of the text."""
    slant: int
    """Of names along x, in degrees."""
    legend_columns: int
    """Beneath the axes; or 0 if the legend is beside them."""


def laid_out(ax: Any, facets: int, legend: list[str], names: list[str]) -> Layout:
    """`legend` has its title and its labels. `names` go along x, if that is text."""
    if facets > _MOST_FACETS:
        raise ModelError(f"facet would make {facets:,} panels, and the most is {_MOST_FACETS}.")
    text = ax.xaxis.label.get_fontsize() / _POINTS_PER_INCH  # in inches, as is the width
    columns, width = canvas.columns_for(facets), canvas.width_of(ax)
    usual = _usual_size(facets, columns, bool(legend))
    beside, legend_columns, beneath = _legend_room(ax, legend, width and width / text)
    across = (width or usual[0]) / text - _AXIS_WIDTH * canvas.is_own(ax) - beside
    if width and columns * _LEAST_FACET_WIDTH > across:
        columns = max(int(across / _LEAST_FACET_WIDTH), 1)
        usual = _usual_size(facets, columns, bool(legend))
    rows = -(-facets // columns)
    each = max(across / columns, 1.0)
    slant, name_height = _slant_of(names, each, has_neighbours=columns > 1)
    usual = usual[0], usual[1] + name_height * text * (slant == UPRIGHT)
    least = _LEAST_PLAIN_HEIGHT + _LEAST_FACET_HEIGHT * (rows - 1) + name_height + beneath
    least = max(least, _LEGEND_LINE * (len(legend) + 3) * bool(beside))
    canvas.prefer_size(ax, *usual, heights=(least * text, np.inf))
    axes = [ax] if facets == 1 else canvas.inner_axes(ax, facets, columns, _FACET_GAPS, shared=True)
    return Layout(axes, columns, each, slant, legend_columns)


def _slant_of(names: list[str], width: float, *, has_neighbours: bool) -> tuple[int, float]:
    """And the height that they take. They stand up if they would touch, or push facets apart."""
    longest = max((canvas.text_width(name, size=10) / 10 for name in names), default=0.0)
    is_crowded = width < _LEAST_SLANTED_GAP * len(names) or (has_neighbours and width < 2 * longest)
    slant = UPRIGHT if is_crowded else _SLANTED
    return slant, longest * np.sin(np.radians(slant))


def _usual_size(facets: int, columns: int, has_legend: bool) -> tuple[float, float]:
    if facets == 1:
        return _PLAIN_SIZE
    width = _FRAME_SIZE[0] + _LEGEND_WIDTH * has_legend + _FACET_SIZE[0] * columns
    return width, _FRAME_SIZE[1] + _FACET_SIZE[1] * -(-facets // columns)


def _legend_room(ax: Any, legend: list[str], width: float | None) -> tuple[float, int, float]:
    """Its width beside the axes; or its columns and height beneath. All in sizes of the text."""
    if not legend:
        return 0.0, 0, 0.0
    title, *labels = (canvas.text_width(each, size=10) / 10 for each in legend)
    entry = max(labels) + _KEY_WIDTH
    makes_room = ax.get_figure(root=True).get_layout_engine() is not None
    if width is None or max(entry, title) <= _LEGEND_SHARE * width or not makes_room:
        return max(entry, title) * makes_room, 0, 0.0
    rows = -(-len(labels) // max(int(width / entry), 1))
    return 0.0, -(-len(labels) // rows), _LEGEND_LINE * (rows + bool(title))


def add_legend(ax: Any, layout: Layout, title: str) -> None:
    if layout.legend_columns:
        entries = layout.axes[0].get_legend_handles_labels()
        canvas.legend_beneath(ax, *entries, title=title, ncols=layout.legend_columns)
    else:
        layout.axes[layout.columns - 1].legend(title=title, loc="upper left", bbox_to_anchor=(1, 1))


def dodged(places: Array, series: Array, facets: Array, unit: float) -> tuple[Array, Array]:
    """Places moved sideways so that no bar hides another, and each dodge in sizes of the text.

    `places` are along the axis as it is drawn, where the size of the text is `unit`. A series keeps
    its side at every place, and rows that repeat a place in one series stand next to each other.
    """
    distinct, group = np.unique(places, return_inverse=True)
    repeats, seen = np.zeros(places.size, int), dict[tuple[int, ...], int]()
    for row, key in enumerate(zip(group.tolist(), series.tolist(), facets.tolist(), strict=True)):
        repeats[row] = seen[key] = seen.get(key, -1) + 1
    slots = np.unique(series * (repeats.max() + 1) + repeats, return_inverse=True)[1]
    if (count := slots.max() + 1) == 1:
        return places, np.full(places.size, np.inf)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    nearest = np.minimum(gaps[:-1], gaps[1:])[group]
    # One slot stays empty, to part each group from the next.
    steps = np.clip(nearest / (count + 1) / unit, _NARROWEST_DODGE, _WIDEST_DODGE)
    moved = places + (slots - (count - 1) / 2) * steps * unit
    _, firsts, order = np.unique(group * count + slots, return_index=True, return_inverse=True)
    parted = _parted(moved[firsts], _NARROWEST_DODGE * unit)[order]
    return parted if np.abs(parted - moved).max() <= _FURTHEST_PUSH * unit else moved, steps


def _parted(places: Array, least: float) -> Array:
    """The nearest places that rise by at least so much: close groups push each other aside."""
    rise = least * np.arange(places.size)
    return np.asarray(scipy.optimize.isotonic_regression(places - rise).x + rise)
