"""The forest plot of a meta-analysis."""

from typing import Any

import numpy as np

from mixloom.kit import Array, LimitError, canvas
from mixloom_plugins.meta_analysis.result import MetaAnalysis

_MOST_STUDIES = 300  # the figure is then about 100 inches tall

# In inches.
_WIDTH = 7.5
_FRAME_HEIGHT = 2.1  # for the two overall rows, the axis and the legend
_ROW_HEIGHT = 0.32

# In rows, counted downwards.
_HEADING_ROW = -1.0
_REPORTED_RISE, _SHRUNK_DROP = 0.13, 0.17  # part a study's two intervals
_OVERALL_ROWS = np.array([0.3, 1.3])  # past the studies, and set a little apart from them
_DIAMOND = np.array([0, -0.3, 0, 0.3])

# In points.
_LEGEND_DROP = 36  # below the axis's label, so that a title has room above
_WEIGHTS_END, _ESTIMATES_START = 42, 54  # to the right of the plot
_LEAST_AREA, _AREA_BY_WEIGHT = 12, 60  # squared; even a weightless study's marker shows

# A ratio axis labels as many minor ticks as its span, upper / lower, has room for.
_SPAN_FOR_ALL = 5
_SPAN_FOR_2_AND_5 = 300
_TICK_DECIMALS = 6  # removes rounding error from a tick's leading digit

_WIDTH_DIGITS = 3  # significant digits to which a typical interval's width is shown
_MOST_DECIMALS = 12  # keeps the column narrow
_LEAST_RATIO_DECIMALS = 2  # a ratio's lower end can be small, however wide the interval


@canvas.plot
def plot_forest(ax: Any, of: MetaAnalysis, ratio: bool = False) -> None:
    """Each study's own and shrinkage intervals, with the overall effect and the prediction.

    Args:
        ratio: For effects that are logarithms, such as log odds ratios: show the ratios themselves.
    """
    studies, summary = of.studies, of.summary
    count = studies.y.size
    if count > _MOST_STUDIES:
        raise LimitError(
            f"a forest plot shows at most {_MOST_STUDIES} studies, not {count}. Use plot_funnel."
        )
    if ax.figure.get_label() == canvas.OWN_FIGURE:
        ax.figure.set_size_inches(_WIDTH, _FRAME_HEIGHT + _ROW_HEIGHT * count)
    # Each has a row of middles, one of lower ends and one of upper ends.
    half_width = canvas.Z_95 * studies.se
    reported = np.array([studies.y, studies.y - half_width, studies.y + half_width])
    posteriors = np.array([summary[name] for name in ("median", "lower", "upper")])
    tau, fitted = posteriors[:, 0], posteriors[:, 1:]
    if ratio:
        reported, fitted = np.exp(reported), np.exp(fitted)
        _ratio_axis(ax)
    mu, prediction, shrunk = fitted[:, 0], fitted[:, 1], fitted[:, 2:]
    _draw_studies(ax, reported, shrunk, studies.weight)
    _draw_overall(ax, mu, prediction, count + _OVERALL_ROWS)

    listed = np.column_stack([reported, mu, prediction])
    no_effect = 1.0 if ratio else 0.0
    if listed.min() < no_effect < listed.max():
        ax.axvline(no_effect, color=canvas.INK, linewidth=0.8, zorder=0)
    places = np.append(np.arange(count), count + _OVERALL_ROWS)
    ax.set_yticks(places, [*map(canvas.literal, studies.label), "overall effect", "prediction"])
    _write_numbers(ax, places, listed, studies.weight)
    heterogeneity = "tau {:.3g} [{:.3g}, {:.3g}], I\u00b2 {:.0%}".format(*tau, of.i2)
    ax.set_xlabel(f"{'ratio' if ratio else 'effect'}, with 95% intervals")
    ax.set_ylim(count + 2, -0.8)
    below = ax.transAxes + _shift(ax.figure, -_LEGEND_DROP)
    where = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    ax.legend(ncols=2, title=heterogeneity, **where)


def _shift(figure: Any, points: float) -> Any:
    from matplotlib.transforms import ScaledTranslation  # slow to import

    return ScaledTranslation(0, points / 72, figure.dpi_scale_trans)


def _ratio_axis(ax: Any) -> None:
    from matplotlib import ticker  # slow to import

    ax.set_xscale("log")
    ax.tick_params(axis="x", which="minor", pad=5)  # level with the major labels
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(ticker.FuncFormatter(lambda x, _: _minor_label(ax, x)))


def _minor_label(ax: Any, x: float) -> str:
    lower, upper = ax.get_xlim()
    span = upper / lower
    leading = round(x / 10 ** np.floor(np.log10(x)), _TICK_DECIMALS)
    shown = span < _SPAN_FOR_ALL or (span < _SPAN_FOR_2_AND_5 and leading in (2, 5))
    return f"{x:g}" if shown else ""


def _draw_studies(ax: Any, reported: Array, shrunk: Array, weights: Array) -> None:
    rows = np.arange(weights.size)
    above, below = rows - _REPORTED_RISE, rows + _SHRUNK_DROP
    ax.hlines(above, *reported[1:], color=canvas.INK, linewidth=1.2)
    sizes = _LEAST_AREA + _AREA_BY_WEIGHT * weights / weights.max()
    ax.scatter(reported[0], above, sizes, canvas.INK, marker="s", label="as reported")
    ax.hlines(below, *shrunk[1:], color=canvas.BLUE, linewidth=1.2)
    ax.plot(shrunk[0], below, "o", color=canvas.BLUE, markersize=4, label="shrinkage")


def _draw_overall(ax: Any, mu: Array, prediction: Array, places: Array) -> None:
    middle, lower, upper = mu
    ax.axvline(middle, color=canvas.GREY, linewidth=0.8, linestyle=":", zorder=0)
    ax.fill([lower, middle, upper, middle], places[0] + _DIAMOND, color=canvas.ORANGE)
    ax.hlines(places[1], *prediction[1:], color=canvas.ORANGE, linewidth=4)


def _write_numbers(ax: Any, places: Array, listed: Array, weights: Array) -> None:
    """Two columns to the right of the plot: the intervals, and the studies' weights."""
    digits = _decimals(listed, ratio=ax.get_xscale() == "log")
    intervals = [f"{m:z.{digits}f} [{a:z.{digits}f}, {b:z.{digits}f}]" for m, a, b in listed.T]
    shares = ["weight", *(f"{weight:.1%}" for weight in weights)]
    where = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points", "va": "center"}
    columns = (shares, _WEIGHTS_END, "right"), (["estimate", *intervals], _ESTIMATES_START, "left")
    for texts, offset, side in columns:
        for place, text in zip([_HEADING_ROW, *places], texts, strict=False):
            style = "italic" if place == _HEADING_ROW else "normal"
            ax.annotate(
                text, (1, place), (offset, 0), ha=side, style=style, annotation_clip=False, **where
            )
    ax.tick_params(axis="y", length=0)
    ax.spines[["left", "right"]].set_visible(False)


def _decimals(listed: Array, *, ratio: bool) -> int:
    _, lower, upper = listed
    magnitude = np.floor(np.log10(np.median(upper - lower)))
    fewest = _LEAST_RATIO_DECIMALS if ratio else 0
    return int(np.clip(_WIDTH_DIGITS - 1 - magnitude, fewest, _MOST_DECIMALS))
