"""Randomised quasi-Monte Carlo for a function of independent standard normal scores.

Several independent scramblings of Sobol's points give each estimate, and their spread gives its
error (Owen, 1997). All seeds are fixed, so results repeat.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy

from mixloom.numerics.arrays import LEAST_UNIFORM, Array, blocks
from mixloom.numerics.work import charge

REPLICATES = 16
"""Enough for a standard error, and few enough that each keeps the evenness of Sobol's points."""
SIGMAS = 4
"""A sampling error is this many standard errors."""
_MOST_DIMENSIONS = 128  # any further scores are plain draws
_TRIAL_ROWS = 64  # draws that show how many scores a model uses
_SCORES_AT_ONCE = 2**20  # bounds the memory


class Scores:
    """Hands out one column of scores after another, with a row for each draw."""

    def __init__(
        self, matrix: Array, generator: "np.random.Generator", *, may_stray: bool = False
    ) -> None:
        self._matrix, self.generator = matrix, generator
        self.count, self.used = len(matrix), 0
        self.may_stray = may_stray
        """Whether they are drawn far out on purpose, where a model may have no value."""

    def column(self) -> Array:
        """The next score of every draw. Past the matrix's columns, it is a plain random one."""
        self.used += 1
        if self.used > self._matrix.shape[1]:
            return self.generator.standard_normal(self.count)
        return self._matrix[:, self.used - 1]

    def for_each(self, groups: list[Array]) -> Iterator["Scores"]:
        """The scores of each group of rows. No row is in two, so all use the same columns."""
        start = self.used
        for rows in groups:
            of_group = Scores(self._matrix[rows], self.generator, may_stray=self.may_stray)
            of_group.used = start
            yield of_group
            self.used = max(self.used, of_group.used)


class Sampler:
    """A `model` that turns scores into draws of a law; `dimension` is how many a draw takes."""

    def __init__(self, model: Callable[[Scores], Array]) -> None:
        self._model = model
        trial = Scores(np.empty((_TRIAL_ROWS, 0)), np.random.default_rng(0))
        model(trial)
        self.dimension = int(np.clip(trial.used, 1, _MOST_DIMENSIONS))

    def values(
        self, scores: Array, generator: "np.random.Generator", *, may_stray: bool = False
    ) -> Array:
        charge(2 * scores.size)
        parts = (scores[rows] for rows in blocks(len(scores), _SCORES_AT_ONCE // self.dimension))
        return np.concatenate(
            [self._model(Scores(z, generator, may_stray=may_stray)) for z in parts]
        )


class Replicates:
    """Independent scramblings of Sobol's sequence, each of which can be continued."""

    def __init__(self, dimension: int, generator: "np.random.Generator") -> None:
        self._sequences = [
            scipy.stats.qmc.Sobol(dimension, seed=generator) for _ in range(REPLICATES)
        ]

    def uniforms(self, count: int) -> Array:
        """The next `count` points of the first replicate, then those of the second, and so on."""
        points = np.vstack([sequence.random(count) for sequence in self._sequences])
        return np.asarray(points.clip(LEAST_UNIFORM))


def error_of_mean(replicates: Array) -> Array:
    """The absolute error of the mean down the rows, each of which is one replicate."""
    return np.asarray(SIGMAS * replicates.std(axis=0, ddof=1) / np.sqrt(len(replicates)))
