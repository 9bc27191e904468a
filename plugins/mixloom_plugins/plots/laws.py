"""Plots of one distribution."""

from itertools import cycle
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

import mixloom
from mixloom import Distribution, Table
from mixloom.kit import (
    Array,
    Mixture,
    Model,
    ModelError,
    VectorDistribution,
    VectorSum,
    as_numbers,
    canvas,
)
from mixloom_plugins.plots.samples import ShownSample

_FAR_BEYOND = 4  # times the usual view: on a plain axis, the bulk would then be a sliver
_LOG_POINTS = 1001  # along a logarithmic axis
_LOG_TAIL = 1e-3  # the probability that it leaves out at each end
_LOG_MARGIN = 1.2  # a factor beyond that
_ROUGH = 0.01  # a tolerance above this is that of a sampled law
_MOST_COMPONENTS = 40
_MOST_POINTS = 5000  # of the data, among contours
_ON_THE_GRID = 0.9995  # of each coordinate: the 99% region reaches well past its 99% interval
_UNNAMED = ["first coordinate", "second coordinate"]
_AXIS_LABELS = {"pdf": "density", "pmf": "probability", "cdf": "P(X ≤ x)", "sf": "P(X > x)"}


@canvas.plot
def plot_distribution(
    ax: Any,
    of: Model,
    kind: Literal["density", "cdf", "sf"] = "density",
    data: ArrayLike | None = None,
    components: bool = True,
    limits: ArrayLike | None = None,
    log: bool = False,
    marks: ArrayLike | None = None,
    *,
    mark_labels: list[str] | None = None,
    frequencies: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    beside: dict[str, Any] | None = None,
    label: str | None = None,
    log_x: bool | None = None,
) -> None:
    """The density and masses, the cdf or the upper tail of a distribution.

    Args:
        of: The law.
        kind: Which curve to draw.
        data: A sample, shown as a histogram or an empirical cdf.
        components: Whether to show a mixture's weighted components; at most the heaviest 40.
        limits: The range of x. By default it suits the law, however heavy its tails, and holds
            all the data.
        log: Whether the vertical axis is logarithmic.
        marks: Values of x to draw a line at, such as the limits of a specification.
        mark_labels: A name for each mark, which is shown with its value.
        frequencies: How often each value of `data` occurred.
        upper: For censored `data`, as in `fit_mixture`. The Kaplan-Meier estimate is then shown.
        beside: Other laws to draw too, by their labels, such as `{prior: robust}`.
        label: This law's name in the legend.
        log_x: Whether the horizontal axis is logarithmic. By default, if positive data reach far
            beyond the law's bulk. The density is then that of log x.

    Example:
        >>> law = ml.mixture(ml.norm([0, 4], [1, 2]))
        >>> figure = ml.plot_distribution(law, data=ml.sample(law, 200, seed=0))
    """
    law = mixloom.distribution(of)
    marked = np.ravel(as_numbers([] if marks is None else marks, "marks"))
    if not np.isfinite(marked).all():
        raise ModelError("marks must be finite.")
    if mark_labels is not None and len(mark_labels) != marked.size:
        raise ModelError(f"mark_labels needs one for each of the {marked.size} marks.")
    sample = None if data is None else ShownSample(data, frequencies, upper)
    others = {name: mixloom.distribution(each) for name, each in (beside or {}).items()}
    views = [
        canvas.view_of(each, limits, 1e-6 if log else 1e-3)
        for each in ([law] if log_x else [law, *others.values()])
    ]
    left, right = float(np.min(views)), float(np.max(views))
    shown = np.append(marked, [] if sample is None else sample.values[[0, -1]])
    if log_x is None:
        is_positive = law.has_density and law.support()[0] >= 0 and (shown > 0).all()
        log_x = bool(limits is None and is_positive and shown.max(initial=0) > _FAR_BEYOND * right)
    if log_x:
        left, right = _positive_view(law, shown, limits)
        x = np.geomspace(left, right, _LOG_POINTS)
    else:
        left, right = _widened(left, right, shown) if limits is None else (left, right)
        x = np.union1d(*(canvas.points_on(law, *ends) for ends in (views[0], (left, right))))
    atoms = canvas.atoms_of(law, left, right)
    if sample is not None:
        sample.draw(ax, law, kind, x, atoms, log_x=log_x)
    if kind == "density":
        method, at = ("pdf", x) if law.has_density else ("pmf", atoms)
    else:
        method, at = kind, np.union1d(x, [atoms, atoms - (right - left) * 1e-9])
    per_log = log_x and method == "pdf"  # so that areas are probabilities
    if components and not others:
        finite = getattr(law, "as_mixture", law) if hasattr(law, "weights") else law
        if isinstance(finite, Mixture) and finite.weights.size > 1:
            _components(ax, finite, method, at, per_log)
    heights, name = _heights(law, method, at) * at**per_log, label and canvas.label(label, "label")
    if method == "pmf":
        canvas.stems(ax, atoms, heights, canvas.BLUE, name or "mass")
    else:
        ax.plot(at, heights, color=canvas.BLUE, linewidth=2, label=name or kind)
    for (name, other), colour in zip(others.items(), cycle(canvas.COLOURS[1:]), strict=False):
        at = (canvas.atoms_of if method == "pmf" else canvas.points_on)(other, left, right)
        at = x if log_x and method != "pmf" else at
        own, style = _heights(other, method, at) * at**per_log, "x" if method == "pmf" else "--"
        ax.plot(at, own, style, color=colour, label=canvas.label(name, "beside"))
        heights = np.append(heights, own)
    if log_x:
        ax.set_xscale("log")
    elif not (law.has_density or (atoms % 1).any()):
        canvas.whole_ticks(ax)
    for mark, name in zip(marked, mark_labels or [""] * marked.size, strict=True):
        _mark(ax, mark, name)
    ax.set(xlabel="x", xlim=(left, right), ylabel=_AXIS_LABELS[method] + " of log x" * per_log)
    _fit_heights(ax, heights, log=log, may_have_a_pole=method == "pdf")
    if method == "pdf" and atoms.size:
        twin = canvas.second_axis(ax, "probability of an atom", canvas.ORANGE)
        canvas.stems(twin, atoms, law.pmf(atoms), canvas.ORANGE)
        twin.set_ylim(bottom=0)
    if len(ax.get_legend_handles_labels()[1]) > 1:
        ax.legend()


def _widened(left: float, right: float, shown: Array) -> tuple[float, float]:
    """To hold the marks and the data."""
    margin = 0.04 * np.ptp([left, right, *shown])
    return min([left, *(shown - margin)]), max([right, *(shown + margin)])


def _positive_view(law: Distribution, shown: Array, limits: Any) -> tuple[float, float]:
    if limits is None:
        below = float(law.cdf(0.0))
        quantiles = law.ppf(below + (1 - below) * np.array([_LOG_TAIL, 1 - _LOG_TAIL]))
        ends = np.append(quantiles, shown[shown > 0])
        limits = ends.min() / _LOG_MARGIN, ends.max() * _LOG_MARGIN
    if not limits[0] > 0:
        raise ModelError("log_x needs a law with positive values, and positive limits.")
    return float(limits[0]), float(limits[1])


def _heights(law: Distribution, method: str, x: Array) -> Array:
    """For a law that is only sampled, an error counts beside the highest value."""
    if law.rtol > _ROUGH:
        found = law.answer(method, x, log=False)  # type: ignore[arg-type]
        doubts = found.value * np.minimum(found.error, 1.0)
        if (doubts < law.rtol * found.value.max()).all():
            return found.value
    return np.asarray(getattr(law, method)(x))


def _mark(ax: Any, x: float, name: str) -> None:
    ax.axvline(x, color=canvas.INK, linewidth=1, linestyle="--")
    text = f"{canvas.label(name, 'mark_labels')}: {x:.4g}" if name else f"{x:.4g}"
    where = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
    size = canvas.text_size("small")
    ax.annotate(text, (x, 1), (0, 3), ha="center", va="bottom", fontsize=size, **where)


def _components(ax: Any, law: Mixture, method: str, x: Array, per_log: bool) -> None:
    heaviest = np.argsort(-law.weights)[:_MOST_COMPONENTS]
    for rank, index in enumerate(heaviest[law.weights[heaviest] > 0]):
        part = law.weights[index] * getattr(law.components[index], method)(x) * x**per_log
        ax.plot(
            x, part, color=canvas.SKY, linewidth=0.8, label=None if rank else "weighted components"
        )


def _fit_heights(ax: Any, heights: Array, *, log: bool, may_have_a_pole: bool) -> None:
    if log:
        ax.set_yscale("log")
        ax.set_ylim(bottom=heights[heights > 0].min() / 2)
    else:  # a pole would flatten everything else
        ceiling = 2 * np.sort(heights)[-4 if may_have_a_pole else -1]
        ax.set_ylim(0, max(min(heights.max(), ceiling) * 1.08, min(ax.get_ylim()[1], ceiling)))


@canvas.plot
def plot_qq(ax: Any, of: Model | ArrayLike, against: Model) -> None:
    """The quantiles of a sample or a distribution, against those of another distribution.

    Args:
        of: The sample or the law, on the vertical axis.
        against: The reference, on the horizontal axis.

    Example:
        >>> figure = ml.plot_qq(ml.sample(ml.t(3), 200, seed=0), against=ml.norm())
    """
    reference = mixloom.distribution(against)
    levels = 1 / (1 + np.exp(-np.linspace(-7, 7, 141)))
    if isinstance(of, Distribution):
        own = of.ppf(levels)
    else:
        ordered = np.sort(as_numbers(of, "a sample").ravel())
        if not (ordered.size and np.isfinite(ordered).all()):
            raise ModelError("a sample must be one or more finite numbers.")
        shares = 1 / (1 + np.exp(-np.linspace(-17, 17, 1000)))
        ranks = np.unique(np.minimum(ordered.size * shares, ordered.size - 1).astype(int))
        own, levels = ordered[ranks], (ranks + 0.5) / ordered.size
    theirs = reference.ppf(levels)
    ax.plot(theirs, theirs, color=canvas.GREY, linewidth=1)
    ax.plot(theirs, own, "o", color=canvas.BLUE, markersize=3)
    if np.ptp(own) > 30 * (spread := reference.outline.spread):  # heavy tails
        straight = 10 ** np.ceil(np.log10(spread))
        ax.set_xscale("symlog", linthresh=straight)
        ax.set_yscale("symlog", linthresh=straight)
    ax.set(
        xlabel="quantile of the reference",
        ylabel="quantile of the " + ("model" if isinstance(of, Distribution) else "sample"),
    )


@canvas.plot
def plot_contours(ax: Any, of: Model, data: Table | ArrayLike | None = None) -> None:
    """The density of a law in the plane, with the smallest regions that hold 50% to 99%.

    Args:
        of: The law.
        data: Points to show: a table of two columns, or a row for each point.

    Example:
        >>> figure = ml.plot_contours("multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])")
    """
    law = mixloom.distribution(of)
    if not (isinstance(law, VectorDistribution) and law.dim == 2):
        raise ModelError(f"contours need a law in two dimensions, not {law.dim}. Take a marginal.")
    (left, right), (bottom, top) = (law.marginal(k).interval(_ON_THE_GRID) for k in (0, 1))
    if isinstance(law, VectorSum) and np.isfinite(law.var()).all():
        # A picture needs only absolute accuracy, which the grid has.
        (x, y), density = mixloom.poisson_sum(law, tol=1e-3).grid(200, 8)
        density = density.T
    else:
        x, y = np.linspace(left, right, 160), np.linspace(bottom, top, 160)
        density = law.pdf(np.stack(np.meshgrid(x, y), axis=-1))
    canvas.contours(ax, x, y, density)
    names = getattr(law, "columns", None) or (list(data) if isinstance(data, Table) else _UNNAMED)
    if data is not None:
        points = np.transpose([data[name] for name in names]) if isinstance(data, Table) else data
        if (points := as_numbers(points, "data")).shape[1:] != (2,):
            raise ModelError("data must have two columns.")
        ax.plot(*points[:: len(points) // _MOST_POINTS + 1].T, ".", color=canvas.INK, markersize=3)
    ax.set(xlabel=canvas.literal(names[0]), ylabel=canvas.literal(names[1]))
