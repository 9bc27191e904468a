"""What several plots draw: colours, ranges, stems and contours."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom.distributions.core.base import Distribution
from mixloom.errors import ModelError
from mixloom.numerics.arrays import HUGE, Array, as_numbers

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#E69F00"
BLUE, ORANGE, SKY = COLOURS[0], COLOURS[1], COLOURS[4]
GREY, INK = "#999999", "#222222"

Z_95 = 1.959963984540054
_CONTOUR_SHARES, _SHADES = (0.99, 0.95, 0.9, 0.5), ("#e8f1fa", "#c9def1", "#9cc5e5", "#5a9fd2")


def view_of(
    law: Distribution, limits: ArrayLike | None = None, tail: float = 1e-3
) -> tuple[float, float]:
    """The range to show: out to a small tail, but never so far that the bulk is lost."""
    if limits is not None:
        ends = as_numbers(limits, "limits")
        if ends.shape != (2,) or not (np.isfinite(ends).all() and ends[0] < ends[1]):
            raise ModelError("limits must be two finite numbers, the lower first.")
        return float(ends[0]), float(ends[1])
    levels = np.array([tail, 0.1, 0.9, 1 - tail])
    lower, first, third, upper = law.ppf(levels)
    if upper == np.inf:  # as with a cure fraction, the view is of the rest
        lower, first, third, upper = law.ppf(levels * law.cdf(HUGE))
    reach = (third - first) * (1 if tail > 1e-4 else 2.5) * 1.2 or upper - lower or 1.0
    lower, upper = max(lower, first - reach), min(upper, third + reach)
    margin = 0.04 * (upper - lower) or 1.0
    return float(lower - margin), float(upper + margin)


def points_on(law: Distribution, lower: float, upper: float) -> Array:
    """Even steps, and more around each peak and kink."""
    outline = law.outline
    corners = np.append(outline.kinks, outline[:2])
    gaps = np.gradient(outline.marks) if outline.marks.size > 1 else np.zeros(outline.marks.size)
    near = outline.marks[:200, None] + gaps[:200, None] * np.linspace(-1, 1, 9)
    x = np.concatenate(
        [
            np.linspace(lower, upper, 501),
            np.ravel(near),
            *(corners + side * (upper - lower) * 1e-6 for side in (-1, 1)),
        ]
    )
    x = np.unique(x[(x >= lower) & (x <= upper)])
    # On a jump itself, a density may count both sides.
    on_jump = np.isin(x, outline.kinks) | (law.has_atoms and law.nearest_atom(x) == x)
    return np.asarray(x[~on_jump] if law.has_density else x)


def atoms_of(law: Distribution, lower: float, upper: float) -> Array:
    if not law.has_atoms:
        return np.empty(0)
    atoms = np.unique(law.nearest_atom(np.linspace(lower, upper, 2001)))
    return np.asarray(atoms[(atoms >= lower) & (atoms <= upper) & (law.pmf(atoms) > 0)])


def whole_ticks(ax: Any) -> None:
    from matplotlib.ticker import MaxNLocator  # slow to import

    ax.xaxis.set_major_locator(
        MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    )


def stems(ax: Any, x: Array, heights: Array, colour: str, label: str | None = None) -> None:
    ax.vlines(x, 0, heights, color=colour, linewidth=1.5)
    ax.plot(x, heights, "o", color=colour, markersize=4 if x.size < 80 else 1.5, label=label)


def second_axis(ax: Any, label: str, colour: str) -> Any:
    twin = ax.twinx()
    twin.spines["right"].set_visible(True)
    twin.set_ylabel(label, color=colour)
    return twin


def contours(ax: Any, x: Array, y: Array, density: Array) -> None:
    """The regions of highest density that hold given shares; `density` has a row for each y.

    The view is set to hold them whole.
    """
    heights = np.sort(density.ravel())[::-1]
    held = np.cumsum(heights) * (x[1] - x[0]) * (y[1] - y[0])
    shares = [share for share in _CONTOUR_SHARES if share < held[-1]]
    levels = dict(zip(heights[np.searchsorted(held, shares)].tolist(), shares, strict=True))
    if not levels:
        raise ModelError("this density is too narrow beside its range to draw as contours.")
    shades = [_SHADES[_CONTOUR_SHARES.index(share)] for share in levels.values()]
    ax.contourf(x, y, density, levels=[*levels, 2 * heights[0]], colors=shades)
    ax.contour(x, y, density, levels=list(levels), colors=INK, linewidths=0.7)
    inside = density >= min(levels)
    for setter, axis in (
        (ax.set_xlim, x[inside.any(axis=0)]),
        (ax.set_ylim, y[inside.any(axis=1)]),
    ):
        margin = 0.08 * np.ptp(axis)
        setter(axis[0] - margin, axis[-1] + margin)
    handles = [
        ax.fill([], [], facecolor=shade, edgecolor=INK, linewidth=0.7)[0] for shade in shades
    ]
    names = [f"{share:.0%}" for share in levels.values()]
    where = {"loc": "upper left", "bbox_to_anchor": (1, 1), "title": "region\nholds"}
    ax.legend(handles[::-1], names[::-1], **where)
