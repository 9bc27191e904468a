"""The joint posterior of two unknowns, as contours."""

from typing import Any

import numpy as np

from mixloom.kit import Array, ModelError, canvas, ignoring_warnings, suggest, total
from mixloom_plugins.bayes.joint.model import JointModel
from mixloom_plugins.bayes.joint.result import JointPosterior

_POINTS = 200  # on each axis: enough for the contours to look smooth
_FEWER_POINTS = 90  # if each takes an integral or a long sum
_TAIL = 2e-4  # left off the grid; the 99% region reaches well past either 99% interval
_LEFT_OUT = 0.02  # a grid whose total is further from 1 would misplace the regions
_TOLERANCE = 1e-3  # of each height: no eye can see it
_WORK = 1e8  # of all the heights: beyond it, there are fewer
_THIN = 0.9  # a larger correlation would leave most of a square grid empty
_ACROSS = 6.0  # in the ridge's own widths


@canvas.plot
def plot_joint(ax: Any, of: JointPosterior, x: str | None = None, y: str | None = None) -> None:
    """The joint posterior of two unknowns, with the smallest regions that hold 50% to 99%.

    Args:
        of: A posterior of two or three unknowns. Any third is integrated out.
        x: The unknown along the horizontal axis. By default, the first that has no atoms.
        y: The other one.

    Example:
        >>> joint = ml.posterior("norm(m, s)", m="norm()", s="expon()", observed=[-1, 0, 1])
        >>> figure = ml.plot_joint(joint)
    """
    if not isinstance(of, JointPosterior):
        raise ModelError("plot_joint takes a posterior of two or three unknowns.")
    x, y = _chosen(of, x, y)
    model = vars(of)["_model"]
    pair = [model.names.index(x), model.names.index(y)]
    is_dear = len(model.names) > 2 or model.point_cost * _POINTS**2 > _WORK
    along, across = (_grid(of, name, _FEWER_POINTS if is_dear else _POINTS) for name in (x, y))
    # A thin ridge gets a grid that is sheared along it, if that holds the posterior.
    for slope, offsets in [*_along_a_ridge(model, pair, across.size), (0.0, across)]:
        density = _density(of, model, pair, along, offsets[:, None] + slope * along)
        if abs(density.sum() * (along[1] - along[0]) * (offsets[1] - offsets[0]) - 1) < _LEFT_OUT:
            break
    else:
        raise ModelError(
            f"the joint density of {x} and {y} is too narrow beside its range to draw as contours. "
            "Plot each marginal instead."
        )
    _draw(ax, along, offsets, density, slope)
    ax.set(xlabel=canvas.literal(x), ylabel=canvas.literal(y))


def _chosen(of: JointPosterior, x: str | None, y: str | None) -> tuple[str, str]:
    for name in (x, y):
        if name is not None and name not in of.marginals:
            raise ModelError(f"there is no unknown {name!r}.{suggest(name, of.marginals)}")
    rest = [name for name in of.marginals if name not in (x, y)]
    rest.sort(key=lambda name: of.marginals[name].has_atoms)
    x, y = (rest.pop(0) if name is None else name for name in (x, y))
    if x == y:
        raise ModelError("x and y must be different unknowns.")
    for name in (x, y):
        if of.marginals[name].has_atoms:
            raise ModelError(
                f"{name} has atoms, so there is no joint density. Plot each marginal instead."
            )
    return x, y


def _grid(of: JointPosterior, name: str, count: int) -> Array:
    """The middles of `count` even cells across the unknown's marginal posterior."""
    law = of.marginals[name]
    with ignoring_warnings():
        lower, low, high, upper = law.ppf([_TAIL, 0.01, 0.99, 1 - _TAIL])
    width = high - low
    # A margin past the outer quantiles, unless a heavy tail would then squeeze the bulk.
    lower = max(lower - 0.1 * width, low - width, law.support()[0])
    upper = min(upper + 0.1 * width, high + width, law.support()[1])
    edges = np.linspace(lower, upper, count + 1)
    return np.asarray((edges[:-1] + edges[1:]) / 2)


def _along_a_ridge(model: JointModel, pair: list[int], count: int) -> list[tuple[float, Array]]:
    """A list of the slope of a thin ridge and offsets across it; empty if there is no ridge."""
    sheet = model.heaviest_sheet
    size = len(sheet.free)
    x, y = model.values_around(sheet, 1.0)[: 2 * size, pair].T  # around its first peak
    if abs(np.corrcoef(x, y)[0, 1]) < _THIN:
        return []
    slope = np.cov(x, y)[0, 1] / np.var(x, ddof=1)
    offsets = y - slope * x
    reach = _ACROSS * offsets.std() * np.sqrt(size)
    return [(slope, offsets.mean() + np.linspace(-reach, reach, count))]


def _density(of: JointPosterior, model: JointModel, pair: list[int], x: Array, y: Array) -> Array:
    """The pair's posterior density at (x, y). It is computed on the line, and mapped back."""
    values, axes = np.broadcast_arrays(x, y), [model.axes[each] for each in pair]
    is_inside = (y > axes[1].chart.lower) & (y < axes[1].chart.upper)
    u = [axis.chart.to_line(own[is_inside]) for axis, own in zip(axes, values, strict=True)]

    def heights(tolerance: float) -> Array:
        outer, allowed = np.column_stack(u), np.full(u[0].size, max(tolerance, _TOLERANCE))
        nests = (model.nest(part, pair) for part in model.heavy_parts if set(pair) <= {*part.free})
        return total([nest.over_sheets(outer, allowed) for nest in nests]).log_value

    logs, _ = model.as_closely_as_affordable(heights, "the plot")
    density = np.zeros(y.shape)
    density[is_inside] = np.exp(
        logs - of.log_evidence - axes[0].log_slope(u[0]) - axes[1].log_slope(u[1])
    )
    return density


def _draw(ax: Any, x: Array, offsets: Array, density: Array, slope: float) -> None:
    from matplotlib.transforms import Affine2D  # slow to import

    drawn = len(ax.collections)
    canvas.contours(ax, x, offsets, density)
    if slope:
        for each in ax.collections[drawn:]:
            each.set_transform(Affine2D.from_values(1, slope, 0, 1, 0, 0) + ax.transData)
        corners = np.add.outer(slope * np.array(ax.get_xlim()), ax.get_ylim())
        ax.set_ylim(corners.min(), corners.max())
