"""Plots of one distribution."""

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
    as_frequencies,
    as_numbers,
    canvas,
)

_MOST_COMPONENTS, _MOST_POINTS = 40, 5000
_ON_THE_GRID = 0.9995  # of each coordinate: the 99% region reaches well past its 99% interval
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
) -> None:
    """The density and masses, the cdf or the upper tail of a distribution.

    Args:
        data: A sample, shown as a histogram or an empirical cdf.
        components: Whether to show a mixture's weighted components; at most the heaviest 40.
        limits: The range of x. By default it suits the law, however heavy its tails.
        log: Whether the vertical axis is logarithmic.
        marks: Values of x to draw a line at, such as the limits of a specification.
        mark_labels: A name for each mark, which is shown with its value.
        frequencies: How often each value of `data` occurred.
    """
    law = mixloom.distribution(of)
    marked = np.ravel(as_numbers([] if marks is None else marks, "marks"))
    if not np.isfinite(marked).all():
        raise ModelError("marks must be finite.")
    if mark_labels is not None and len(mark_labels) != marked.size:
        raise ModelError(f"mark_labels needs one for each of the {marked.size} marks.")
    sample = np.ravel(as_numbers([] if data is None else data, "data"))
    lower, upper = canvas.view_of(law, limits, 1e-6 if log else 1e-3)
    if limits is None:
        margin = 0.04 * (upper - lower)
        near = sample[np.abs(sample - (lower + upper) / 2) < upper - lower]
        shown = np.append(marked, [near.min(), near.max()] if near.size else [])
        lower, upper = min([lower, *(shown - margin)]), max([upper, *(shown + margin)])
    x, atoms = canvas.points_on(law, lower, upper), canvas.atoms_of(law, lower, upper)
    if data is not None:
        _sample(ax, law, sample, as_frequencies(frequencies, sample.size), kind, x, atoms)
    if kind == "density":
        method, at = ("pdf", x) if law.has_density else ("pmf", atoms)
    else:
        method, at = kind, np.union1d(x, [atoms, atoms - (upper - lower) * 1e-9])
    if components:
        finite = getattr(law, "as_mixture", law) if hasattr(law, "weights") else law
        if isinstance(finite, Mixture) and finite.weights.size > 1:
            _components(ax, finite, method, at)
    heights = getattr(law, method)(at)
    if method == "pmf":
        canvas.stems(ax, atoms, heights, canvas.BLUE, "mass")
    else:
        ax.plot(at, heights, color=canvas.BLUE, linewidth=2, label=kind)
    if not (law.has_density or (atoms % 1).any()):
        canvas.whole_ticks(ax)
    for mark, name in zip(marked, mark_labels or [""] * marked.size, strict=True):
        _mark(ax, mark, name)
    ax.set(xlabel="x", xlim=(lower, upper), ylabel=_AXIS_LABELS[method])
    _fit_heights(ax, heights, log=log, may_have_a_pole=method == "pdf")
    if method == "pdf" and atoms.size:
        twin = canvas.second_axis(ax, "probability of an atom", canvas.ORANGE)
        canvas.stems(twin, atoms, law.pmf(atoms), canvas.ORANGE)
        twin.set_ylim(bottom=0)
    if len(ax.get_legend_handles_labels()[1]) > 1:
        ax.legend()


def _mark(ax: Any, x: float, name: str) -> None:
    ax.axvline(x, color=canvas.INK, linewidth=1, linestyle="--")
    text = f"{canvas.literal(name)}: {x:.4g}" if name else f"{x:.4g}"
    where = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
    ax.annotate(text, (x, 1), (0, 3), ha="center", va="bottom", fontsize="small", **where)


def _components(ax: Any, law: Mixture, method: str, x: Array) -> None:
    heaviest = np.argsort(-law.weights)[:_MOST_COMPONENTS]
    for rank, index in enumerate(heaviest[law.weights[heaviest] > 0]):
        part = law.weights[index] * getattr(law.components[index], method)(x)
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


def _sample(
    ax: Any, law: Distribution, sample: Array, counts: Array, kind: str, x: Array, atoms: Array
) -> None:
    if not np.isfinite(sample).all():
        raise ModelError("data must be one or more finite numbers.")
    order = np.argsort(sample)
    ordered, passed = sample[order], np.append(0.0, np.cumsum(counts[order]))

    def share_to(edges: Array) -> Array:
        return np.asarray(passed[np.searchsorted(ordered, edges, side="right")] / passed[-1])

    shaded = {"color": canvas.GREY, "alpha": 0.4, "label": "data"}
    if kind != "density":
        shares = share_to(x) if kind == "cdf" else 1 - share_to(x)
        ax.step(x, shares, where="post", color=canvas.INK, linewidth=1, label="data")
    elif law.has_density:  # shares of the whole sample, so that what is out of view still counts
        edges = _bin_edges(ordered, x[0], x[-1], int(np.clip(4 * passed[-1] ** (1 / 3), 10, 100)))
        ax.stairs(np.diff(share_to(edges)) / np.diff(edges), edges, fill=True, **shaded)
    else:
        width = 0.8 * np.diff(atoms).min(initial=x[-1] - x[0])
        ax.bar(atoms, share_to(atoms + width / 2) - share_to(atoms - width / 2), width, **shaded)


def _bin_edges(ordered: Array, lower: float, upper: float, count: int) -> Array:
    """Rounded data get bins of whole steps, or else some bins would hold more steps than others."""
    width, gaps = (upper - lower) / count, np.diff(ordered)
    if not gaps.any() or (step := gaps[gaps > 0].min()) < width / 10:
        return np.linspace(lower, upper, count)
    width = step * max(round(width / step), 1)
    first = ordered[0] - step / 2 - width * np.ceil((ordered[0] - lower) / width)
    return np.arange(first, upper + width, width)


@canvas.plot
def plot_qq(ax: Any, of: Model | ArrayLike, against: Model) -> None:
    """The quantiles of a sample or a distribution, against those of another distribution."""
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
        data: Points to show: a table of two columns, or a row for each point.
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
    names = list(data) if isinstance(data, Table) else ["first coordinate", "second coordinate"]
    if data is not None:
        points = np.transpose(list(data.values())) if isinstance(data, Table) else data
        if (points := as_numbers(points, "data")).shape[1:] != (2,):
            raise ModelError("data must have two columns.")
        ax.plot(*points[:: len(points) // _MOST_POINTS + 1].T, ".", color=canvas.INK, markersize=3)
    ax.set(xlabel=canvas.literal(names[0]), ylabel=canvas.literal(names[1]))
