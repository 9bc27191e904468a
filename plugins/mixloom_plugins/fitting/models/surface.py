"""A model's likelihood as a surface to climb, with slopes by central differences."""

from typing import NamedTuple

import numpy as np

from mixloom.kit import Array, Chart, RowLikelihood
from mixloom_plugins.fitting.ascent import Surface
from mixloom_plugins.fitting.models.model import ROUGHLY, Model
from mixloom_plugins.fitting.sample import Sample

_DIFFERENCE = 1e-4  # in units: small for the curvature, and large beside a law's own error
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
        is_bounded = np.isfinite([chart[:2] for chart in charts]).any(axis=1)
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
        """Each observation's log-likelihood; and its slopes in units, on an axis before theirs.

        At the edge of what is possible, a slope is one-sided.
        """
        size = points.shape[1]
        steps = _DIFFERENCE * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        around = points[:, None] + steps * units[:, None]
        logs = self.logs(around.reshape(-1, size)).reshape(len(points), len(steps), -1)
        here, after, before = np.split(logs, [1, 1 + size], axis=1)
        slopes = (after - before) / 2
        if not (is_finite := np.isfinite(slopes)).all():
            one_sided = np.where(np.isfinite(after), after - here, here - before)
            slopes = np.nan_to_num(np.where(is_finite, slopes, one_sided), posinf=0, neginf=0)
        return here[:, 0], slopes / _DIFFERENCE

    def units(self, points: Array, guess: Array | None = None) -> tuple[Array, Array]:
        """For each coordinate, a change that moves an observation's log-likelihood by about 1.

        So the units of the data do not matter. The scores in these units come with them.
        """
        if guess is None:
            own = np.abs(self.values(points))
            guess = np.where(self.is_bounded, 1.0, np.where(own > 0, _FIRST_UNIT * own, 1.0))
        units = np.broadcast_to(guess, points.shape)
        for _ in range(_UNIT_ROUNDS):
            _, scores = self.scores(points, units)
            mean, square = scores @ self.shares, scores**2 @ self.shares
            # Far from the optimum, the mean score is large and says nothing of the scale.
            spread = np.sqrt(np.where(square > 1.0001 * mean**2, square - mean**2, square))
            factors = np.nan_to_num(1 / spread, nan=1.0).clip(1 / _MOST_GROWTH, _MOST_GROWTH)
            factors = np.maximum(factors, _LEAST_UNIT * np.abs(points) / units)
            factors = np.where(self.is_bounded, np.minimum(factors, 1 / units), factors)
            units, scores = units * factors, scores * factors[..., None]
            if (np.abs(np.log(factors)) < np.log(_MOST_GROWTH) / 2).all():
                break
        return units, scores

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
        logs, scores = problem.scores(points, self._units[starts])
        return logs @ problem.shares, scores @ problem.shares
