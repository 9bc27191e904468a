"""The `plot_fit` step."""

from typing import Any

import numpy as np
import scipy

import mixloom
from mixloom import Distribution
from mixloom.kit import Array, ModelError, canvas, look_up
from mixloom_plugins.fitting.checks.residuals import (
    evenly_by_count,
    places_of,
    quantile_residuals,
)
from mixloom_plugins.fitting.checks.subjects import Subject, subject_of

_SIZE = (7.6, 6.4)  # inches
_LEAST_HEIGHT = 4.2  # inches, for two rows of panels with their labels
_GAPS = (0.14, 0.14)  # as shares of the whole
_MOST_RESIDUALS = 10**6  # frequencies are spelt out, and might otherwise fill the memory
_MOST_DOTS = 400  # in a Q-Q plot: more would only overlap, and swell the file
_SKEWED = 25.0  # positive values whose largest is so many times their median get logarithmic axes
_RESIDUAL = "quantile residual"


@canvas.plot
def plot_fit(ax: Any, of: Any) -> None:
    """Four views of a fit beside its data: the density, the cdf, a Q-Q and a P-P plot.

    With given columns, each row has its own law. The views are then of the quantile residuals,
    which are standard normal if the model is right.

    Args:
        of: A result of `fit_model` or `fit_mixture`.

    Example:
        >>> figure = ml.plot_fit(ml.fit_mixture(ml.sample("gamma(2)", 50, 0), "gamma", 1))
    """
    subject = subject_of(of, "of")
    sample = subject.observations
    if len(sample.x) > 1:
        raise ModelError("plot_fit takes a fit on the line. For vectors, use plot_contours.")
    density, cdf, quantiles, probabilities = _four_panels(ax)
    data = _as_plotted(subject)
    is_plain = data is not None and sample.bounds is None
    normal = look_up("norm")()
    residuals = np.empty(0) if is_plain else quantile_residuals(places_of(subject), _MOST_RESIDUALS)
    law, label = (normal, "standard normal") if data is None else (subject.laws, "fit")
    for panel, kind in ((density, "density"), (cdf, "cdf")):
        shown = data or {"data": residuals, "xlabel": _RESIDUAL}
        mixloom.plot_distribution(
            law, kind, **shown, label=label, components=kind != "cdf", ax=panel
        )
    # A legend inside so small a panel would cover its curve. The cdf's goes beneath all four.
    if legend := density.get_legend():
        legend.remove()
    if legend := cdf.get_legend():
        labels = [text.get_text() for text in legend.get_texts()]
        canvas.legend_beneath(quantiles, legend.legend_handles, labels, ncols=len(labels))
        quantiles.get_legend().centred_on = ax
        legend.remove()
    if is_plain:
        order = np.argsort(sample.x[0], kind="stable")
        values = sample.x[0, order][evenly_by_count(sample.counts[order], _MOST_RESIDUALS)]
        _compare(quantiles, probabilities, law, values, "value")
    else:
        _compare(quantiles, probabilities, normal, np.sort(residuals), _RESIDUAL)


def _four_panels(ax: Any) -> list[Any]:
    """In the place of these axes, which keep only their title."""
    canvas.prefer_size(ax, *_SIZE, heights=(_LEAST_HEIGHT * canvas.text_scale(), np.inf))
    ax.set_axis_off()
    return canvas.inner_axes(ax, 4, columns=2, gaps=_GAPS)


def _as_plotted(subject: Subject) -> dict[str, Any] | None:
    """The data as `plot_distribution` takes them; None if they cannot be set beside one law."""
    sample = subject.observations
    data = {"data": sample.x[0], "frequencies": sample.counts}
    if sample.bounds is not None:
        data |= {"data": sample.bounds[0], "upper": sample.bounds[1]}
    has_one_law = isinstance(subject.laws, Distribution)
    return data if has_one_law and np.isfinite(data["data"]).all() else None


def _compare(
    quantiles: Any, probabilities: Any, law: Distribution, ordered: Array, what: str
) -> None:
    """The Q-Q and the P-P plot. Of many values, they show the outermost and an even choice."""
    size = ordered.size
    ranks = np.arange(size)
    if size > _MOST_DOTS:
        scores = np.linspace(1, -1, _MOST_DOTS) * scipy.special.ndtri(0.5 / size)
        ranks = np.unique((size * scipy.special.ndtr(scores)).astype(int))
    values, shares = ordered[ranks], (ranks + 0.5) / size
    fitted = law.ppf(shares)
    # Tied values share one step of the cdf.
    below = np.searchsorted(ordered, values, side="right") / size if law.has_atoms else shares
    for panel, x, y in ((quantiles, fitted, values), (probabilities, law.cdf(values), below)):
        ends = [min(x.min(), y.min()), max(x[x < np.inf].max(), y.max())]
        panel.plot(ends, ends, color=canvas.GREY, linewidth=1)
        panel.plot(x, y, "o", color=canvas.BLUE, markersize=3)
    quantiles.set(xlabel="quantile of the fit", ylabel=f"observed {what}")
    probabilities.set(xlabel="probability under the fit", ylabel="share of the data")
    for panel, title in ((quantiles, "Q-Q"), (probabilities, "P-P")):
        panel.text(0.05, 0.95, title, transform=panel.transAxes, va="top", color=canvas.INK)
    if min(values[0], fitted[0]) > 0 and values[-1] > _SKEWED * np.median(values):
        quantiles.set(xscale="log", yscale="log")
