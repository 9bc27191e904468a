"""A slow likelihood, tabulated across the stretch that holds its posterior.

1. Rough values are taken at a scan, and ever closer around its highest peaks.
2. The highest gives a centre and a spread, from which rungs lead outwards until the posterior has
   died away.
3. A `Piecewise` is fitted between the rungs, except where all that was seen is negligible.

Quadrature strays far beyond the stretch, where each value would be dear and would count for
nothing. There the table can offer a guess: a straight line between values seen.
"""

from collections.abc import Callable

import numpy as np

from mixloom import Distribution
from mixloom.kit import Array, Chart, Estimate, Piecewise
from mixloom_plugins.bayes.likelihood import Likelihood

_LOG_DEPTH = -800.0  # beside the peak: no float can show what lies below
_LOG_DEPTH_IF_DEAR = -55.0  # a tail of 1e-12 needs nothing below
_LOG_LOWEST_GUESS = -1e4  # beside that depth; quadrature takes a steeper fall for a hidden peak
_ERROR = 1e-11  # a hundredth of what a posterior promises
_MOST_HALVINGS = 3  # of a piece; one that is still poor has a kink
_RUNGS = 3.0 ** np.arange(1, 60)  # in spreads from the centre: where one piece meets the next
_RUNGS_AT_ONCE = 3  # a normal peak is passed by then
_LOG_NOTHING = -1e300  # stands for a likelihood of 0, since a line cannot lead to -inf
_RESOLVED = 1.0  # a peak is found once both its neighbours are within this, in the logarithm
_MOST_PEAKS = 8  # at each zoom, which bounds its work
_MOST_ZOOMS = 24  # each narrows a bracket fourfold, so these reach the last digits
_QUARTERS = np.array([0.25, 0.5, 0.75])


class BulkTable:
    """Its coordinate is in spreads across the bulk, and logarithmic towards any end."""

    def __init__(
        self, prior: Distribution, likelihood: Likelihood, limits: tuple[float, float], scan: Array
    ) -> None:
        self._prior, self._likelihood, self._limits = prior, likelihood, limits
        self.seen, self._logs, self._heights = np.empty((3, 0))
        """The latents at which the likelihood has been taken, in order."""
        self._look(scan)
        self._zoom_in_on_peaks()
        self._floor = self._heights.max() + (
            _LOG_DEPTH_IF_DEAR if likelihood.is_dear else _LOG_DEPTH
        )
        centre, spread = self._highest_peak()
        self._chart = Chart(*limits, centre, spread)
        room = min(spread, centre - limits[0], limits[1] - centre) / 2
        self._origin, beside = self._chart.to_line(np.array([centre, centre + room]))
        self._unit = (beside - self._origin) * spread / room
        heavy = self._places(self.seen[self._heights > self._floor])
        below, above = (self._rungs(side, (side * heavy).max()) for side in (-1, 1))
        self._table = Piecewise(
            lambda u: self._look(self._latents(u), likelihood.in_bulk),
            np.append(-below[::-1], above),
            self._is_worthwhile,
            tolerance=_ERROR,
            degree=15,
        )

    def estimate(self, x: Array, tolerance: float, *, guesses: bool) -> Estimate:
        """NaN where it is not within the tolerance, unless it `guesses` and that is far out."""
        logs, errors = self._table.estimate(self._places(x), _ERROR)
        logs, errors = np.where(errors <= tolerance, logs, np.nan), errors + np.zeros(x.size)
        if guesses and (rows := np.flatnonzero(np.isnan(logs))).size:
            rows = rows[self._are_far_out(x[rows], x[rows])]
            known = self._logs.clip(self._floor + _LOG_LOWEST_GUESS)
            logs[rows], errors[rows] = np.interp(x[rows], self.seen, known), 1.0
        return Estimate(logs, errors)

    def _look(self, x: Array, likelihood: Callable[[Array], Estimate] | None = None) -> Estimate:
        """Take the likelihood, roughly by default, and remember it."""
        found = (likelihood or self._likelihood.roughly)(x)
        is_inside = (x > self._limits[0]) & (x < self._limits[1])
        x, logs = x[is_inside], np.fmax(found.log_value[is_inside], _LOG_NOTHING)
        heights = np.fmax(logs + self._prior.answer("pdf", x).value, _LOG_NOTHING)
        self.seen, first = np.unique(np.append(x, self.seen), return_index=True)
        self._logs = np.append(logs, self._logs)[first]
        self._heights = np.append(heights, self._heights)[first]
        return found

    def _zoom_in_on_peaks(self) -> None:
        for _ in range(_MOST_ZOOMS):
            x, heights = self.seen, self._heights
            before, here, after = heights[:-2], heights[1:-1], heights[2:]
            is_sharp = (here >= np.maximum(before, after)) & (
                here > np.minimum(before, after) + _RESOLVED
            )
            peaks = 1 + np.flatnonzero(is_sharp)
            if not (peaks := peaks[np.argsort(-heights[peaks])[:_MOST_PEAKS]]).size:
                break
            cells = np.append(peaks - 1, peaks)
            self._look((x[cells, None] + np.diff(x)[cells, None] * _QUARTERS).ravel())

    def _highest_peak(self) -> tuple[float, float]:
        """The median and the interquartile range, of those points that lie on one slope with it."""
        x, heights = self.seen, self._heights
        masses = np.exp(heights - heights.max()) * np.gradient(x)
        hill = np.cumsum(heights <= heights.max() + _LOG_DEPTH_IF_DEAR)
        shares = np.cumsum(np.where(hill == hill[masses.argmax()], masses, 0.0))
        first, centre, third = np.interp(_QUARTERS * shares[-1], shares - masses / 2, x)
        return float(centre), float(third - first)

    def _rungs(self, side: int, reach: float) -> Array:
        """Out past `reach`, to the first at which the posterior has died away."""
        for start in range(0, _RUNGS.size, _RUNGS_AT_ONCE):
            rungs = _RUNGS[start : start + _RUNGS_AT_ONCE]
            x = self._latents(side * rungs)
            heights = self._look(x).log_value + self._prior.answer("pdf", x).value
            is_past = ~(heights > self._floor) & (rungs > reach) | np.isin(x, self._limits)
            if is_past.any():
                return _RUNGS[: start + is_past.argmax() + 1]
        return _RUNGS

    def _is_worthwhile(self, left: Array, right: Array, halvings: Array) -> Array:
        return np.asarray(
            (halvings <= _MOST_HALVINGS)
            & ~self._are_far_out(self._latents(left), self._latents(right))
        )

    def _are_far_out(self, lower: Array, upper: Array) -> Array:
        """Whether all that was seen across each stretch, and next to it, lies below the floor."""
        heavy = np.append(0, np.cumsum(self._heights > self._floor))
        first = np.maximum(self.seen.searchsorted(lower, "right") - 1, 0)
        last = np.minimum(self.seen.searchsorted(upper), self.seen.size - 1)
        return np.asarray(heavy[last + 1] == heavy[first])

    def _places(self, x: Array) -> Array:
        return np.asarray((self._chart.to_line(x) - self._origin) / self._unit)

    def _latents(self, u: Array) -> Array:
        return self._chart.from_line(self._origin + self._unit * u)
