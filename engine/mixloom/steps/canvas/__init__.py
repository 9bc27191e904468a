"""What every plot shares: colours, ranges, and the way from a drawing to a step."""

from mixloom.datatypes.fonts import with_fallback_fonts
from mixloom.steps.canvas.composing import panels
from mixloom.steps.canvas.grid import columns_for
from mixloom.steps.canvas.labels import label, literal, text_width, wrapped
from mixloom.steps.canvas.layout import keep_ticks_apart, legend_beneath
from mixloom.steps.canvas.plotting import plot
from mixloom.steps.canvas.shapes import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    ORANGE,
    SKY,
    Z_95,
    atoms_of,
    contours,
    points_on,
    second_axis,
    stems,
    view_of,
    whole_ticks,
)
from mixloom.steps.canvas.sheet import (
    OWN_FIGURE,
    axes_beneath,
    inner_axes,
    is_own,
    prefer_size,
    text_scale,
    text_size,
    width_of,
)

__all__ = [
    "BLUE",
    "COLOURS",
    "GREY",
    "INK",
    "ORANGE",
    "OWN_FIGURE",
    "SKY",
    "Z_95",
    "atoms_of",
    "axes_beneath",
    "columns_for",
    "contours",
    "inner_axes",
    "is_own",
    "keep_ticks_apart",
    "label",
    "legend_beneath",
    "literal",
    "panels",
    "plot",
    "points_on",
    "prefer_size",
    "second_axis",
    "stems",
    "text_scale",
    "text_size",
    "text_width",
    "view_of",
    "whole_ticks",
    "width_of",
    "with_fallback_fonts",
    "wrapped",
]
