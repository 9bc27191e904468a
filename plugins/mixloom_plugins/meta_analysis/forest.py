"""The forest plot of a meta-analysis."""

from typing import Any

import numpy as np

from mixloom.kit import Array, LimitError, canvas
from mixloom_plugins.meta_analysis.fit import MetaAnalysis

_MOST_STUDIES = 300
_DIAMOND = np.array([0, -0.3, 0, 0.3])


@canvas.plot
def plot_forest(ax: Any, of: MetaAnalysis, ratio: bool = False) -> None:
    """Each study's own and shrinkage intervals, with the overall effect and the prediction.

    Args:
        ratio: For effects that are logarithms, such as log odds ratios: show the ratios themselves.
    """
    studies, summary = of.studies, of.summary
    if (count := studies.y.size) > _MOST_STUDIES:
        raise LimitError(
            f"a forest plot shows at most {_MOST_STUDIES} studies, not {count}. Use plot_funnel."
        )
    if ax.figure.get_label() == canvas.OWN_FIGURE:
        ax.figure.set_size_inches(7.5, 2.1 + 0.32 * count)
    # Each has a row of middles, one of lower ends and one of upper ends.
    reported = studies.y + canvas.Z_95 * studies.se * np.array([[0], [-1], [1]])
    fitted = np.array([summary[name][1:] for name in ("median", "lower", "upper")])
    if ratio:
        reported, fitted = np.exp(reported), np.exp(fitted)
        _ratio_axis(ax)
    places = np.append(np.arange(count), [count + 0.3, count + 1.3])
    _draw_studies(ax, reported, fitted[:, 2:], studies.weight)
    _draw_overall(ax, fitted[:, 0], fitted[:, 1], places[-2:])
    listed = np.hstack([reported, fitted[:, :2]])
    if listed.min() < float(ratio) < listed.max():
        ax.axvline(float(ratio), color=canvas.INK, linewidth=0.8, zorder=0)  # no effect
    ax.set_yticks(places, [*map(canvas.literal, studies.label), "overall effect", "prediction"])
    _write_numbers(ax, places, listed, studies.weight)
    tau = [summary[name][0] for name in ("median", "lower", "upper")]
    heterogeneity = "tau {:.3g} [{:.3g}, {:.3g}], I\u00b2 {:.0%}".format(*tau, of.i2)
    ax.set_xlabel(f"{'ratio' if ratio else 'effect'}, with 95% intervals")
    ax.set_ylim(count + 2, -0.8)
    # Below the axis's label, so that a title has room above.
    below = ax.transAxes + _shift(ax.figure, -36)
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
    """As many as the span of the axis has room for."""
    lower, upper = ax.get_xlim()
    leading = round(x / 10 ** np.floor(np.log10(x)), 6)
    shown = upper / lower < 5 or (upper / lower < 300 and leading in (2, 5))
    return f"{x:g}" if shown else ""


def _draw_studies(ax: Any, reported: Array, shrunk: Array, weights: Array) -> None:
    rows = np.arange(weights.size)
    ax.hlines(rows - 0.13, *reported[1:], color=canvas.INK, linewidth=1.2)
    sizes = 12 + 60 * weights / weights.max()
    ax.scatter(reported[0], rows - 0.13, sizes, canvas.INK, marker="s", label="as reported")
    ax.hlines(rows + 0.17, *shrunk[1:], color=canvas.BLUE, linewidth=1.2)
    ax.plot(shrunk[0], rows + 0.17, "o", color=canvas.BLUE, markersize=4, label="shrinkage")


def _draw_overall(ax: Any, mu: Array, prediction: Array, places: Array) -> None:
    middle, lower, upper = mu
    ax.axvline(middle, color=canvas.GREY, linewidth=0.8, linestyle=":", zorder=0)
    ax.fill([lower, middle, upper, middle], places[0] + _DIAMOND, color=canvas.ORANGE)
    ax.hlines(places[1], *prediction[1:], color=canvas.ORANGE, linewidth=4)


def _write_numbers(ax: Any, places: Array, listed: Array, weights: Array) -> None:
    """Two columns to the right of the plot: the intervals, and the studies' weights."""
    digits = int(np.clip(2 - np.floor(np.log10(np.median(listed[2] - listed[1]))), 0, 12))
    digits = max(digits, 2) if ax.get_xscale() == "log" else digits
    intervals = [f"{m:z.{digits}f} [{a:z.{digits}f}, {b:z.{digits}f}]" for m, a, b in listed.T]
    shares = ["weight", *(f"{weight:.1%}" for weight in weights)]
    where = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points", "va": "center"}
    for texts, offset, side in ((shares, 42, "right"), (["estimate", *intervals], 54, "left")):
        for place, text in zip([-1.0, *places], texts, strict=False):
            style = "italic" if place < 0 else "normal"
            ax.annotate(
                text, (1, place), (offset, 0), ha=side, style=style, annotation_clip=False, **where
            )
    ax.tick_params(axis="y", length=0)
    ax.spines[["left", "right"]].set_visible(False)
