"""A model's likelihood as a surface to climb, with slopes by differences."""

from typing import NamedTuple

import numpy as np

from mixloom.kit import Array, Chart, RowLikelihood
from mixloom_plugins.fitting.ascent import Surface
from mixloom_plugins.fitting.models.model import ROUGHLY, Model
from mixloom_plugins.fitting.sample import Sample

_CENTRAL_STEP = 1e-4  # in units: small for the curvature, and large beside a law's own error
_FORWARD_STEP = 1e-6  # in units: the top of such slopes is as near the true one
_OVERSHOT = 0.1  # in the log-likelihood of an observation, which a good step bends by 1e-8
_FIRST_UNIT, _MOST_GROWTH, _UNIT_ROUNDS = 0.1, 1e3, 8
_FURTHEST = 300.0  # in the logarithm of a distance from an end
_IMPOSSIBLE = -1e3  # below the arcsinh of any float
_LEAST_UNIT = 1e-9  # of a coordinate itself: a difference must not be lost in its rounding


class Problem(NamedTuple):
    """A point has a coordinate on the line for each name."""

    model: Model
    charts: list[Chart]
    sample: Sample
    likelihood: RowLikelihood
    is_bounded: Array
    """For each name, whether its range has an end."""
    tolerance: float = ROUGHLY
    insists: bool = False
    """Whether a value that misses the tolerance goes on to its single law, which is slow."""

    @classmethod
    def of(cls, model: Model, charts: list[Chart], sample: Sample) -> "Problem":
        is_bounded = np.array([np.isfinite(chart[:2]).any() for chart in charts])
        return cls(model, charts, sample, model.likelihood(sample), is_bounded)

    def for_sample(self, sample: Sample) -> "Problem":
        return self._replace(sample=sample, likelihood=self.model.likelihood(sample))

    def values(self, points: Array) -> Array:
        columns = (
            chart.from_line(u.clip(-_FURTHEST, _FURTHEST) if is_bounded else u)
            for chart, u, is_bounded in zip(self.charts, points.T, self.is_bounded, strict=True)
        )
        return np.column_stack(list(columns))

    def point(self, values: Array) -> Array:
        return np.array([chart.to_line(x) for chart, x in zip(self.charts, values, strict=True)])

    @property
    def shares(self) -> Array:
        return np.asarray(self.sample.counts / self.sample.counts.sum())

    def logs(self, points: Array) -> Array:
        logs = self.likelihood(self.values(points), self.tolerance, insists=self.insists).log_value
        return np.where(logs < np.inf, logs, -np.inf)

    def levels(self, points: Array, *, forgiving: bool = False) -> Array:
        """The mean log-likelihoods. If `forgiving`, only a ranking, in which no row is fatal."""
        logs = self.logs(points)
        return np.asarray((np.arcsinh(logs).clip(_IMPOSSIBLE) if forgiving else logs) @ self.shares)

    def scores(self, points: Array, units: Array) -> tuple[Array, Array]:
        """The mean log-likelihoods; and each observation's slopes in units, on the last axis.

        A search makes do with forward differences. At the edge of the possible, they turn round.
        """
        size, is_central = points.shape[1], self.tolerance < ROUGHLY
        step = _CENTRAL_STEP if is_central else _FORWARD_STEP

        def around(ways: Array) -> Array:
            moved = points[:, None] + step * ways * units[:, None]
            return self.logs(moved.reshape(-1, size)).reshape(len(points), len(ways), -1)

        axes = np.eye(size)
        logs = around(np.vstack([np.zeros(size), axes, *[-axes] * is_central]))
        here, after, before = logs[:, :1], logs[:, 1 : 1 + size], logs[:, 1 + size :]
        levels = here[:, 0] @ self.shares
        slopes = after - here
        if is_central:  # a step far too long may look level, unless it is seen from one side
            slopes = np.where(2 * here - after - before > _OVERSHOT, slopes, (after - before) / 2)
        if not (is_finite := np.isfinite(slopes)).all():
            if not is_central:
                is_at_an_edge = (~is_finite & np.isfinite(here)).any()
                before = around(-axes) if is_at_an_edge else after
            one_sided = np.where(np.isfinite(after), after - here, here - before)
            slopes = np.nan_to_num(np.where(is_finite, slopes, one_sided), posinf=0, neginf=0)
        return levels, slopes / step

    def surveyed(self, points: Array, guess: Array | None = None) -> tuple[Array, Array, Array]:
        """The mean log-likelihoods, the units, and the scores in those.

        A unit moves an observation's log-likelihood by about 1, so those of the data do not matter.
        """
        if guess is None:
            own = np.abs(self.values(points))
            guess = np.where(self.is_bounded, 1.0, np.where(own > 0, _FIRST_UNIT * own, 1.0))
        units = np.broadcast_to(guess, points.shape)
        for _ in range(_UNIT_ROUNDS):
            levels, scores = self.scores(points, units)
            factors = self.rescaling(points, units, scores)
            units, scores = units * factors, scores * factors[..., None]
            if (np.abs(np.log(factors[np.isfinite(levels)])) < np.log(_MOST_GROWTH) / 2).all():
                break
        return levels, units, scores

    def rescaling(self, points: Array, units: Array, scores: Array) -> Array:
        """The factors by which the units must change, to suit these scores."""
        mean, square = scores @ self.shares, scores**2 @ self.shares
        # Far from the optimum, the mean score is large and says nothing of the scale.
        spread = np.sqrt(np.where(square > 1.0001 * mean**2, square - mean**2, square))
        factors = np.fmin(1 / spread, _MOST_GROWTH).clip(1 / _MOST_GROWTH)
        factors = np.maximum(factors, _LEAST_UNIT * np.abs(points) / units)
        return np.asarray(np.where(self.is_bounded, np.minimum(factors, 1 / units), factors))

    def information(self, scores: Array) -> Array:
        """The scores' mean outer product: a stand-in for the curvature that costs nothing more."""
        return np.asarray(scores * self.shares @ scores.mT)


class ModelSurface(Surface):
    def __init__(self, problem: Problem, points: Array, units: Array) -> None:
        self._problem, self._points, self._units = problem, points, units
        self.start_count, self.size = points.shape

    def moved(self, moves: Array, starts: Array | slice = slice(None)) -> Array:
        return np.asarray(self._points[starts] + moves * self._units[starts])

    def at(self, moves: Array, starts: Array, *, with_slopes: bool = True) -> tuple[Array, Array]:
        problem, points = self._problem, self.moved(moves, starts)
        if not with_slopes:
            return problem.levels(points), np.zeros(moves.shape)
        levels, scores = problem.scores(points, self._units[starts])
        return levels, scores @ problem.shares
