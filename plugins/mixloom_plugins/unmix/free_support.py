"""The NPMLE with free support points, by Wang's (2007, JRSS B 69:185) constrained Newton method.

Let d(u) be the mean over the observations of their likelihood at u, over their fitted value. No law
has a mean log-likelihood higher by more than sup d - 1 (Lindsay, 1983). Each round adds the peaks
of d to the support and solves for the weights. d can peak only where some likelihood is concave, so
it is searched on a grid across each one's peak. That is a search, so the gap is not proven.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import Array, Atoms, LimitError, blocks, warn_accuracy
from mixloom_plugins.unmix.kernels import Observations
from mixloom_plugins.unmix.newton import ascend

_STEPS_PER_WIDTH, _GRID_STEPS = 3, np.arange(-9, 10)
_BESIDE = np.array([-1 / 3, -1 / 12, -1 / 100, 0, 1 / 100, 1 / 12, 1 / 3])  # in steps of the grid
_PARABOLAS = 4
_SMALL_SAMPLE_MARGIN = 100  # where rounds are cheap, they go this far inside the tolerance
_CELLS_AT_ONCE, _MOST_KEPT_CELLS = 2**17, 3 * 10**7
_MOST_POINTS, _MOST_CELLS = 3000, 3 * 10**9  # of the support; and of the grid times the values
_MOST_ROUNDS = 200
_WARM_START, _WARM_GAP = 5000, 1e-4  # a much larger sample is first fitted on so many values
_SAME_POINT = 0.05  # in widths: the method leaves pairs around a point, which are merged
_INSIGNIFICANT = 7.0  # in total log-likelihood: the 0.1% point of a test of two free numbers
_COVERED = 3.0  # in widths: at the start, each observation has a point this near


@storable("latent_fit")
class LatentFit(Atoms):
    """The law of the true values. The last three fields have an entry for each observation."""

    log_likelihood: float
    kkt_gap: float
    posterior_mean: Array
    posterior_sd: Array
    lfsr: Array

    def __init__(self, values: ArrayLike, weights: ArrayLike, **details: Any) -> None:
        super().__init__(values, weights)
        self._details = details
        self.shown_fields = (*Distribution.shown_fields, "table", *details)
        vars(self).update(details)
        self.guarantee = Guarantee("kkt_gap", self.kkt_gap, proven=False)

    @property
    def table(self) -> Table:
        return Table({"weight": self.weights, "node": self.nodes})

    def _state(self) -> dict[str, Any]:
        return super()._state() | self._details


def fit_true_values(
    every: Observations, back: Array, size: float, centre: float, tol: float
) -> LatentFit:
    """`back` gives each of the user's rows its place in `every`."""
    data = every.take(every.shares > 0)
    u, weights = np.empty(0), np.empty(0)
    if data.x.size > 4 * _WARM_START:
        some = data.take(slice(None, None, data.x.size // _WARM_START))
        some = some._replace(shares=some.shares / some.shares.sum())
        u, weights, _ = _Search(some).optimum(u, weights, _WARM_GAP)
    aim = tol if data.x.size > _WARM_START else max(tol / _SMALL_SAMPLE_MARGIN, min(tol, 1e-11))
    u, weights, gap = _Search(data).optimum(u, weights, aim)
    if gap > tol:
        warn_accuracy(f"The likelihood reached a KKT gap of {gap:.1e}, not {tol:g}.")
    t, null = data.true_values(u), data.place_of(centre)
    cautious, cautious_weights = _with_a_null(data, size, u, weights, null)
    fitted, mean, sd, lfsr = np.empty((4, every.x.size))
    for block in blocks(every.x.size, max(_CELLS_AT_ONCE // u.size, 1)):
        shares = weights[:, None] * every.take(block).likelihoods(u)
        fitted[block] = shares.sum(axis=0)
        shares /= fitted[block]
        mean[block] = t @ shares
        sd[block] = np.sqrt((shares * (t[:, None] - mean[block]) ** 2).sum(axis=0))
        shares = cautious_weights[:, None] * every.take(block).likelihoods(cautious)
        sides = np.array([cautious <= null, cautious >= null]) @ shares
        lfsr[block] = sides.min(axis=0) / shares.sum(axis=0)
    return LatentFit(
        t,
        weights,
        log_likelihood=float(every.shares @ (np.log(fitted) + every.log_largest())),
        kkt_gap=gap,
        posterior_mean=mean[back],
        posterior_sd=sd[back],
        lfsr=lfsr[back],
    )


def _with_a_null(
    data: Observations, size: float, u: Array, weights: Array, null: float
) -> tuple[Array, Array]:
    """The law with its nearest points moved onto the null, as far as the data allow that.

    A point just beside the null would otherwise make a sign look certain that is not.
    """
    best = data.shares @ np.log(weights @ data.likelihoods(u))
    nearest, found = np.argsort(np.abs(u - null)), (u, weights)
    for moved in range(1, u.size + 1 if np.isfinite(null) else 0):
        points = np.append(u[nearest[moved:]], null)
        start = np.append(weights[nearest[moved:]], weights[nearest[:moved]].sum())
        own, fitted, _ = ascend(data.likelihoods(points), data.shares, start, 0.01 / size)
        if not size * (best - data.shares @ np.log(fitted)) < _INSIGNIFICANT:
            break
        found = points, own
    return found


class _Search:
    def __init__(self, data: Observations) -> None:
        self._data = data
        self._places, self._widths = data.peaks()
        steps = 2.0 ** np.floor(np.log2(self._widths / _STEPS_PER_WIDTH))
        cells = np.unique(np.round(self._places / steps) + 1j * steps)
        grid = (cells.real[:, None] + _GRID_STEPS) * cells.imag[:, None]
        self._grid = np.unique(grid.clip(self._places.min(), self._places.max()))
        self._on_grid = None
        if self._grid.size * data.x.size > _MOST_CELLS:
            raise _too_precise()
        if self._grid.size * data.x.size < _MOST_KEPT_CELLS:
            self._on_grid = data.likelihoods(self._grid)

    def optimum(self, u: Array, weights: Array, tol: float) -> tuple[Array, Array, float]:
        """Support points, weights and the gap, from a start that may be empty."""
        u, weights = self._covering(u, weights)
        gap = 1.0
        for _ in range(_MOST_ROUNDS):
            u, weights, fitted = self._weighted(u, weights, max(gap / 100, tol / 10))
            peaks, heights = self._peaks(u, fitted)
            if (gap := float(heights.max() - 1)) <= tol:
                break
            new = np.setdiff1d(peaks[heights > 1], u)
            u, weights = np.append(u, new), np.append(weights, np.zeros(new.size))
        else:
            u, weights = u[weights > 0], weights[weights > 0]
        merged = self._weighted(*self._merged(u, weights), tol / 10)
        if (own := float(self._peaks(merged[0], merged[2])[1].max() - 1)) <= max(gap, tol):
            u, weights, gap = merged[0], merged[1], own
        return u, weights, max(gap, 0.0)

    def _covering(self, u: Array, weights: Array) -> tuple[Array, Array]:
        """With further points, so that no observation starts with next to no likelihood."""
        ends = np.concatenate([[-np.inf], np.sort(u), [np.inf]])
        after = np.searchsorted(ends, self._places)
        nearest = np.minimum(ends[after] - self._places, self._places - ends[after - 1])
        rows = nearest > _COVERED * self._widths
        places, steps = self._places[rows], 2.0 ** np.floor(np.log2(_COVERED * self._widths[rows]))
        _, first, back = np.unique(np.round(places / steps) * steps, True, True)
        if u.size + first.size > _MOST_POINTS:
            raise _too_precise()
        weights = np.append(weights, np.bincount(back, self._data.shares[rows]))
        return np.append(u, places[first]), weights / weights.sum()

    def _weighted(self, u: Array, weights: Array, tol: float) -> tuple[Array, Array, Array]:
        weights, fitted, _ = ascend(self._data.likelihoods(u), self._data.shares, weights, tol)
        return u[weights > 0], weights[weights > 0], fitted

    def _slopes(self, u: Array, fitted: Array) -> Array:
        total = np.zeros(u.size)
        for block in blocks(fitted.size, max(_CELLS_AT_ONCE // u.size, 1)):
            data = self._data.take(block)
            total += data.likelihoods(u) @ (data.shares / fitted[block])
        return total

    def _peaks(self, support: Array, fitted: Array) -> tuple[Array, Array]:
        """Near the optimum d is flat around each support point, so those get a finer grid."""
        grid, known = self._grid, self._on_grid
        d = self._slopes(grid, fitted) if known is None else known @ (self._data.shares / fitted)
        steps = np.diff(grid, append=grid[-1])[(np.searchsorted(grid, support) - 1).clip(0)]
        near = (support[:, None] + steps[:, None] * _BESIDE).clip(grid[0], grid[-1]).ravel()
        u, first = np.unique(np.append(grid, near), return_index=True)
        d = np.append(d, self._slopes(near, fitted))[first]
        padded = np.pad(d, 1)
        at = np.flatnonzero((d >= padded[:-2]) & (d > padded[2:]))
        around = (at + np.array([[-1], [0], [1]])).clip(0, u.size - 1)
        return self._by_parabolas(u[around], d[around], fitted)

    def _by_parabolas(self, u: Array, d: Array, fitted: Array) -> tuple[Array, Array]:
        """Each column holds three points that bracket a peak."""
        for _ in range(_PARABOLAS):
            runs, rises = np.diff(u, axis=0), np.diff(d, axis=0)
            slopes = rises / runs
            trial = u[0] + runs[0] / 2 + (u[2] - u[0]) / 2 * slopes[0] / (slopes[0] - slopes[1])
            trial = np.where(np.isfinite(trial), trial, (u[0] + u[2]) / 2)
            u, d = np.vstack([u, trial]), np.vstack([d, self._slopes(trial, fitted)])
            order = np.argsort(u, axis=0)
            u, d = np.take_along_axis(u, order, 0), np.take_along_axis(d, order, 0)
            around = (d.argmax(axis=0) + np.array([[-1], [0], [1]])).clip(0, 3)
            u, d = np.take_along_axis(u, around, 0), np.take_along_axis(d, around, 0)
        return u[1], d[1]

    def _merged(self, u: Array, weights: Array) -> tuple[Array, Array]:
        u, weights = np.sort(u), weights[np.argsort(u)]
        group = np.cumsum(np.diff(u, prepend=u[0]) > _SAME_POINT * self._widths.min())
        totals = np.bincount(group, weights)
        return np.bincount(group, weights * u) / totals, totals


def _too_precise() -> LimitError:
    return LimitError(
        f"these observations are so precise that the fit would need over {_MOST_POINTS:,} support "
        "points. They are close to their true values already; or try fit_mixture."
    )
