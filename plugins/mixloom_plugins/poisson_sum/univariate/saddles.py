"""Choosing the exponential tilt for each point, so that an inversion is accurate relatively.

The best tilt is the saddle point (Daniels, 1954): it minimises the loss K(theta) - theta x, where K
is the log transform. Tilts come from a fixed grid, so that nearby points share one. A tilt's place
is its position on that grid.

1. Each point takes the whole place of least loss.
2. If the loss bends sharply between that place's neighbours, the saddle may be far from all three.
   Then the step is halved, the best of the three new places is taken, and so on.

A poor choice costs accuracy, which the inversion's own error estimate then shows.
"""

from typing import NamedTuple

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.poisson_sum.univariate.integrand import Integrand

ALIASING = 36.0
"""The ends of a tilted law leave out exp(-ALIASING) of its mass, which is about a rounding."""

_LAST_PLACE = 1000  # each doubles the tilt, so this spans the floats
_FIRST_REACH = 6  # places on either side of the start, which serve most points
_MOST_HALVINGS = 40  # the step is then 1e-12, about the noise in a tilt
_HALVINGS_AFTER_OVERFLOW = 8  # where K is infinite, no bend shows when to stop
_TILT_NOISE = 1e-13  # of K, and of a tilt near the end of its interval
_FIRST_TILT = 3.5  # times sinh(log 2), in 1 / spread: about two standard deviations of a normal
_MOST_BEND = 16.0  # in K, over a place on either side; the tilt then loses at most a factor e**2
_OUTWARDS = np.array([1 / 8, 1 / 2, 1, 2, 3, 5, 8, 14, 30])  # in steps, for Chernoff's bound
_PROBES = np.concatenate([-_OUTWARDS[::-1], [0], _OUTWARDS])
_NEIGHBOURS = np.array([-1, 0, 1])


class Tilt(NamedTuple):
    """A tilt, K there, and the bulk of the tilted law."""

    theta: float
    level: float
    mean: float
    sd: float
    lower: float
    upper: float


class TiltGrid:
    """The tilts inside the mgf's interval: for a tail, those on its side of 0."""

    def __init__(self, integrand: Integrand) -> None:
        self.integrand, whole, side = integrand, integrand.whole, integrand.side
        self._spread, self._side = whole.outline.spread, side
        lower, upper = integrand.interval
        self._limits = -abs(lower), abs(upper)
        self._levels: dict[float, float] = {}
        # Places count outwards: for a tail from 0, and for a density both ways from no tilt.
        self._first = 0 if side else (-_LAST_PLACE if lower < 0 else 1)
        self._last = _LAST_PLACE if side or upper > 0 else -1
        if side and self._limits[side > 0]:
            self._first = self._mildest_place(whole.outline.centre - whole.shift)
        self._start = min(max(0, self._first), self._last)

    def choose(self, x: Array, step: float) -> tuple[Array, Array]:
        """For each x, a place whose tilt is good enough, and the step there: `step` or less."""
        places = step * np.ceil(self._best_whole_places(x) / step - 0.5)
        places = places.clip(self._first, self._last)
        steps, rows = np.full(x.size, step), np.arange(x.size)
        _, losses = self._around(places, steps, x)
        for halvings in range(_MOST_HALVINGS):
            bend = losses[:, 0] - 2 * losses[:, 1] + losses[:, 2]
            coarse = bend > _MOST_BEND + _TILT_NOISE * np.abs(losses[:, 1])
            coarse &= np.isfinite(bend) | (halvings < _HALVINGS_AFTER_OVERFLOW)
            if not (rows := rows[coarse]).size:
                break
            steps[rows] /= 2
            around, losses = self._around(places[rows], steps[rows], x[rows])
            places[rows] = around[np.arange(rows.size), losses.argmin(axis=1)]
            _, losses = self._around(places[rows], steps[rows], x[rows])
        return places, steps

    def log_bounds(self, x: Array) -> Array:
        """Chernoff's bound, K(theta) - theta x, at the strongest of the first tilts either way."""
        places = (self._start + np.array([-1.0, 1.0]) * _FIRST_REACH).clip(self._first, self._last)
        return np.asarray(np.fmin(*(self._level(places) - self._theta(places) * x[:, None]).T))

    def tilts(self, places: Array, steps: Array) -> list[Tilt]:
        """The `Tilt` at each place. Its mean and variance are K's slope and bend between probes."""
        ends = self.integrand.support()
        probes = places[:, None] + steps[:, None] * _PROBES
        if not self._side:  # past no tilt, the other side may be heavy
            probes = probes.clip(min(self._first, 0), max(self._last, 0))
        thetas, levels = self._theta(probes), self._level(probes)
        middle = _OUTWARDS.size  # the column of the place itself
        gaps, rises = thetas - thetas[:, [middle]], levels - levels[:, [middle]]
        below, above = gaps[:, middle - 1], gaps[:, middle + 1]
        before, after = rises[:, middle - 1] / below, rises[:, middle + 1] / above
        variance = 2 * (after - before) / (above - below)
        # Chernoff's bound, at the best of the neighbouring tilts, on either side.
        reach, known = (rises + ALIASING) / gaps, np.isfinite(rises)
        lower = reach.max(axis=1, where=known & (gaps < 0), initial=ends[0])
        upper = reach.min(axis=1, where=known & (gaps > 0), initial=ends[1])
        mean, sd = before - variance * below / 2, np.sqrt(variance)
        table = np.column_stack([thetas[:, middle], levels[:, middle], mean, sd, lower, upper])
        return [Tilt(*row) for row in table.tolist()]

    def _mildest_place(self, centre: float) -> int:
        """The first place for a tail. A rare wide part of the law can make place 0 too strong."""
        for place in range(0, -_LAST_PLACE, -1):
            places = np.array([place, place - 1.0])
            loss, milder = self._level(places) - self._theta(places) * centre
            if loss - milder < _MOST_BEND / 4:
                break
        return place

    def _best_whole_places(self, x: Array) -> Array:
        """Of two neighbours, the upper is the better once x passes the slope of K between them."""
        reach = _FIRST_REACH
        while True:
            first, last = np.clip(self._start + np.array([-reach, reach]), self._first, self._last)
            places = np.arange(first, last + 1.0)[:: -1 if self._side < 0 else 1]  # by rising tilt
            thetas = self._theta(places)
            slopes = np.diff(self._level(places)) / np.diff(thetas)
            is_sound = np.isfinite(slopes) & (np.diff(thetas) > _TILT_NOISE * np.abs(thetas[1:]))
            if not is_sound.any():
                return np.full(x.size, float(self._start))
            index = np.maximum.accumulate(slopes[is_sound]).searchsorted(x)
            # A point that takes the outermost place may do better beyond it.
            is_taken = index.min() == 0, index.max() == is_sound.sum()
            if not any(
                is_taken[end] and is_sound[end] and places[end] not in (self._first, self._last)
                for end in (0, -1)
            ):
                return np.asarray(places[is_sound.argmax() + index])
            reach *= 2

    def _around(self, places: Array, steps: Array, x: Array) -> tuple[Array, Array]:
        """Each place with its two neighbours, and K(theta) - theta x at the three."""
        around = (places[:, None] + steps[:, None] * _NEIGHBOURS).clip(self._first, self._last)
        return around, self._level(around) - self._theta(around) * x[:, None]

    def _theta(self, places: Array) -> Array:
        """Each place doubles the tilt, or halves its distance from the end of the interval."""
        if self._side:
            size = self._side * 2.0 ** (places + 1)
        else:
            size = _FIRST_TILT * np.sinh(places * np.log(2))
        limit = np.where(size > 0, self._limits[1], self._limits[0])
        return np.where(size == 0, 0.0, 1 / (self._spread / size + 1 / limit))

    def _level(self, places: Array) -> Array:
        """K at each place, computed once; infinite where it cannot be had."""
        wanted = places.ravel().tolist()
        if new := sorted(set(wanted) - self._levels.keys()):
            levels = self.integrand.real(self._theta(np.array(new)))
            levels = np.where(np.isfinite(levels), levels, np.inf)
            self._levels.update(zip(new, levels, strict=True))
        return np.array([self._levels[place] for place in wanted]).reshape(places.shape)
