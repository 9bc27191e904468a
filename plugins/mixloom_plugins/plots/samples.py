"""Data behind a law: a histogram or an empirical cdf, with censoring allowed for."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution
from mixloom.kit import Array, ModelError, as_frequencies, as_numbers, canvas

_SHADED = {"color": canvas.GREY, "alpha": 0.4, "label": "data"}
_ON_AN_ATOM = 1e-9  # relative to the range shown


class ShownSample:
    def __init__(
        self, data: ArrayLike, frequencies: ArrayLike | None, upper: ArrayLike | None
    ) -> None:
        values = np.ravel(as_numbers(data, "data"))
        if not values.size:
            raise ModelError("data must be one or more finite numbers.")
        if not (finite := np.isfinite(values)).all():
            row = finite.argmin()
            raise ModelError(f"data must be finite numbers, but row {row + 1} has {values[row]}.")
        counts = as_frequencies(frequencies, values.size)
        ends = values if upper is None else np.ravel(as_numbers(upper, "upper"))
        if ends.shape != values.shape or not (ends >= values).all():
            raise ModelError("upper needs a number for each value of data, and none below it.")
        is_censored = ends == np.inf
        values = np.where(is_censored, values, values / 2 + ends / 2)
        order = np.lexsort((is_censored, values))
        self.values, counts, self._size = values[order], counts[order], counts.sum()
        # Kaplan and Meier's (1958) estimate. Without censoring, it is the empirical one.
        at_risk = np.cumsum(counts[::-1])[::-1]
        hazards = np.nan_to_num(counts / at_risk) * ~is_censored[order]
        self._above = np.append(1.0, np.cumprod(1 - hazards))

    def _share_above(self, x: Array) -> Array:
        return np.asarray(self._above[np.searchsorted(self.values, x, side="right")])

    def draw(
        self, ax: Any, law: Distribution, kind: str, x: Array, atoms: Array, *, log_x: bool
    ) -> None:
        """Shares are of the whole sample, so that what is out of view still counts."""
        if kind != "density":
            shares = self._share_above(x) if kind == "sf" else 1 - self._share_above(x)
            ax.step(x, shares, where="post", color=canvas.INK, linewidth=1, label="data")
        elif law.has_density or not self._lies_on_atoms(law, x[-1] - x[0]):
            count = int(np.clip(4 * self._size ** (1 / 3), 10, 100))
            if log_x:
                edges = np.geomspace(max(x[0], law.support()[0] * (1 - 1e-12)), x[-1], count)
            else:
                edges = _bin_edges(self.values, x[0], x[-1], count)
            if law.has_density and self.values[0] > (least := law.support()[0]) > edges[0]:
                edges = np.append(least, edges[edges > least + (edges[1] - edges[0]) / 2])
            shares = -np.diff(self._share_above(edges))
            heights = (
                shares / np.diff(np.log(edges) if log_x else edges) if law.has_density else shares
            )
            ax.stairs(heights, edges, fill=True, **_SHADED)
        else:
            half = 0.4 * np.diff(atoms).min(initial=x[-1] - x[0])
            shares = self._share_above(atoms - half) - self._share_above(atoms + half)
            ax.bar(atoms, shares, 2 * half, **_SHADED)

    def _lies_on_atoms(self, law: Distribution, span: float) -> bool:
        gaps = np.abs(law.nearest_atom(self.values) - self.values)
        return bool(gaps.max() <= _ON_AN_ATOM * span)


def _bin_edges(ordered: Array, lower: float, upper: float, count: int) -> Array:
    """Rounded data get bins of whole steps, or else some bins would hold more steps than others."""
    width, gaps = (upper - lower) / count, np.diff(ordered)
    if not gaps.any() or (step := gaps[gaps > 0].min()) < width / 10:
        return np.linspace(lower, upper, count)
    width = step * max(round(width / step), 1)
    first = ordered[0] - step / 2 - width * np.ceil((ordered[0] - lower) / width)
    return np.arange(first, upper + width, width)
