"""The quantiles, modes and shortest intervals of many normal mixtures with the same weights.

A fit has one for each study, so they are all solved for together. The tolerances are far below the
mixtures' own error. The searches for a mode and for a shortest interval are local, and could settle
on the wrong peak of several.
"""

from typing import NamedTuple

import numpy as np
import scipy

from mixloom.kit import Array, Mixture, first_crossing, look_up

_QUANTILE_TOLERANCE = 1e-13  # in normal scores: just above their rounding error
_SLOPE_TOLERANCE = 1e-15  # rounding error, for a slope in units of the least sd
_MARGIN = 1 / 8  # of the least sd: a bracket is widened by this, in case its ends coincide
_MODE_CANDIDATES = 40  # component means tried; all would cost the square of their number
_NEWTON_STEPS = 8  # each doubles the digits, once it is near
_SETTLED = 1e-7  # after so short a step, the error is about its square


class NormalMixtures(NamedTuple):
    """The means and standard deviations have a row for each mixture."""

    means: Array
    sds: Array
    weights: Array

    def take(self, rows: Array) -> "NormalMixtures":
        return NormalMixtures(self.means[rows], self.sds[rows], self.weights)

    def scores(self, x: Array) -> Array:
        """Of each mixture's own x, in each of its components."""
        return np.asarray((x[..., None] - self.means) / self.sds)

    def cdf(self, x: Array) -> Array:
        return np.asarray(scipy.special.ndtr(self.scores(x)) @ self.weights)

    def density_and_slope(self, x: Array, unit: Array) -> tuple[Array, Array]:
        """Both in a unit of each mixture's own, so that those of the data cannot overflow."""
        z, sharpness = self.scores(x), unit[:, None] / self.sds
        terms = np.exp(-z * z / 2) * sharpness / np.sqrt(2 * np.pi)
        return terms @ self.weights, -(terms * z * sharpness) @ self.weights

    def quantiles(self, levels: Array) -> Array:
        """One for each. They are sought in normal scores, in which a cdf is nearly straight."""
        z = scipy.special.ndtri(levels)

        def excess(rows: Array, x: Array) -> Array:
            cdf = np.minimum(self.take(rows).cdf(x), 1.0)
            return np.asarray(scipy.special.ndtri(cdf) - z[rows])

        # A mixture's quantile lies between the least and the greatest of its components'.
        of_components = self.means + self.sds * z[:, None]
        margin = _MARGIN * self.sds.min(axis=1)
        lower, upper = of_components.min(axis=1) - margin, of_components.max(axis=1) + margin
        return first_crossing(excess, lower, upper, ftol=_QUANTILE_TOLERANCE)

    def modes(self) -> Array:
        """Start from the component mean of highest density, and find where the slope turns."""
        narrowest, rows = self.sds.min(axis=1), np.arange(len(self.means))
        ranks = np.unique(np.linspace(0, self.weights.size - 1, _MODE_CANDIDATES).astype(int))
        candidates = np.sort(self.means, axis=1)[:, ranks]
        best = np.argmax([self.density_and_slope(x, narrowest)[0] for x in candidates.T], axis=0)

        def fall(rows: Array, x: Array) -> Array:
            return -self.take(rows).density_and_slope(x, narrowest[rows])[1]

        lower = candidates[rows, np.maximum(best - 1, 0)] - _MARGIN * narrowest
        upper = candidates[rows, np.minimum(best + 1, ranks.size - 1)] + _MARGIN * narrowest
        return first_crossing(fall, lower, upper, ftol=_SLOPE_TOLERANCE)

    def shortest_ends(self, ends: Array, level: float) -> Array:
        """A row of lower ends and one of upper, by Newton's method from the central `ends`.

        Its two equations are that the mass between them is the level, and their densities equal.
        """
        width = ends[1] - ends[0]  # the unit of the steps
        for _ in range(_NEWTON_STEPS):
            heights, slopes = self.density_and_slope(ends, width)
            slopes /= heights  # of the logarithm
            excess = np.diff(self.cdf(ends), axis=0)[0] - level
            tilt = np.log(heights[1] / heights[0])
            determinant = heights[1] * slopes[0] - heights[0] * slopes[1]
            steps = (excess * slopes - tilt * heights)[::-1] / determinant
            ends = ends - steps * width
            settled = (np.abs(steps) < _SETTLED).all(axis=0) & (slopes[0] > 0) & (slopes[1] < 0)
            if settled.all():
                break
        for row in np.flatnonzero(~settled):
            law = Mixture(look_up("norm")(self.means[row], self.sds[row]), self.weights)
            ends[:, row] = law.shortest_interval(level)
        return ends
