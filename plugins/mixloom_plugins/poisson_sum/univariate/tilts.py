"""Choosing the exponential tilt for each point, so that the Poisson sum is accurate relatively.

The best tilt is the saddle point (Daniels, 1954): it minimises K(theta) - theta x, where K is the
log transform. Tilts come from a fixed grid, whose step is halved where need be, so that nearby
points share one window and its cf values. A tilt's place is its position on that grid. A poor
choice costs accuracy, which the window's own error estimate then shows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.poisson_sum.univariate.window import ALIASING, Bulk

_LAST_PLACE = 1000  # each doubles the tilt, so this spans the floats
_FIRST_REACH = 6
_MOST_HALVINGS, _HALVINGS_AFTER_OVERFLOW = 40, 8
_TILT_NOISE = 1e-13  # of K, and of a tilt near the end of its interval
_FIRST_TILT = 3.5  # times sinh(log 2), in 1 / spread: about two standard deviations of a normal
_MOST_LOSS = 16.0  # in K, over a place on either side; the tilt then loses at most a factor e**2
_OUTWARDS = np.array([1 / 8, 1 / 2, 1, 2, 3, 5, 8, 14, 30])
_PROBES = np.concatenate([-_OUTWARDS[::-1], [0], _OUTWARDS])
_NEIGHBOURS = np.array([-1, 0, 1])


class Tilt(NamedTuple):
    theta: float
    level: float
    """K(theta)."""
    bulk: Bulk


class _Stretch(NamedTuple):
    """Places in order of tilt. Past `turns[i]`, place i + 1 is better than place i."""

    places: Array
    turns: Array
    goes_on: tuple[bool, bool]
    """Whether there are usable places before the first, and after the last."""


class TiltGrid:
    """The tilts inside `interval`: for a tail, those on its `side` of 0; for a density (0), all."""

    def __init__(
        self,
        log_transform: Callable[[Array], Array],
        interval: tuple[float, float],
        centre: float,
        spread: float,
        side: int,
    ) -> None:
        self._log_transform, self._spread, self._side = log_transform, spread, side
        lower, upper = interval
        self._limits = -abs(lower), abs(upper)
        self._levels: dict[float, float] = {}
        self._stretches: dict[int, _Stretch] = {}
        # Places count outwards: for a tail from 0, and for a density both ways from no tilt.
        self._first = 0 if side else (-_LAST_PLACE if lower < 0 else 1)
        self._last = _LAST_PLACE if side or upper > 0 else -1
        if side and self._limits[side > 0]:
            self._first = self._mildest_place(centre)
        self._start = min(max(0, self._first), self._last)

    def choose(self, x: Array, step: float) -> tuple[Array, Array]:
        """For each x, a place whose tilt is good enough, and the step there: `step` or less."""
        places = (step * np.ceil(self._best_whole_places(x) / step - 0.5)).clip(
            self._first, self._last
        )
        steps, rows = np.full(x.size, step), np.arange(x.size)
        _, losses = self._around(places, steps, x)
        for halvings in range(_MOST_HALVINGS):
            bend = losses[:, 0] - 2 * losses[:, 1] + losses[:, 2]
            coarse = bend > _MOST_LOSS + _TILT_NOISE * np.abs(losses[:, 1])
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
        places = np.clip(
            self._start + np.array([-1.0, 1.0]) * _FIRST_REACH, self._first, self._last
        )
        return np.asarray(np.fmin(*(self._level(places) - self._theta(places) * x[:, None]).T))

    def tilts(self, places: Array, steps: Array, ends: tuple[float, float]) -> list[Tilt]:
        """Each place's tilt, with the bulk of the tilted law, which lies within `ends`."""
        probes = places[:, None] + steps[:, None] * _PROBES
        if not self._side:  # past no tilt, the other side may be heavy
            probes = probes.clip(min(self._first, 0), max(self._last, 0))
        thetas, levels, own = self._theta(probes), self._level(probes), _OUTWARDS.size
        gaps, rises = thetas - thetas[:, [own]], levels - levels[:, [own]]
        below, above = gaps[:, own - 1], gaps[:, own + 1]
        before, after = rises[:, own - 1] / below, rises[:, own + 1] / above
        variance = 2 * (after - before) / (above - below)
        # Chernoff's bound, at the best of the neighbouring tilts, on either side.
        reach, known = (rises + ALIASING) / gaps, np.isfinite(rises)
        lower = reach.max(axis=1, where=known & (gaps < 0), initial=ends[0])
        upper = reach.min(axis=1, where=known & (gaps > 0), initial=ends[1])
        mean, sd = before - variance * below / 2, np.sqrt(variance)
        table = np.column_stack([thetas[:, own], levels[:, own], mean, sd, lower, upper])
        return [Tilt(theta, level, Bulk(*bulk)) for theta, level, *bulk in table.tolist()]

    def _mildest_place(self, centre: float) -> int:
        """A tail's first. A rare wide part of the law can make the usual one far too strong."""
        for place in range(0, -_LAST_PLACE, -1):
            places = np.array([place, place - 1.0])
            own, milder = self._level(places) - self._theta(places) * centre
            if own - milder < _MOST_LOSS / 4:
                break
        return place

    def _best_whole_places(self, x: Array) -> Array:
        reach = _FIRST_REACH
        while True:
            if reach not in self._stretches:
                self._stretches[reach] = self._stretch_within(reach)
            places, turns, (goes_back, goes_on) = self._stretches[reach]
            index = turns.searchsorted(x)
            if not ((goes_back and index.min() == 0) or (goes_on and index.max() == turns.size)):
                return np.asarray(places[index])
            reach *= 2

    def _stretch_within(self, reach: int) -> _Stretch:
        first, last = max(self._start - reach, self._first), min(self._start + reach, self._last)
        places = np.arange(first, last + 1.0)[:: -1 if self._side < 0 else 1]
        thetas = self._theta(places)
        gaps = np.diff(thetas)
        slopes = np.diff(self._level(places)) / gaps
        sound = np.isfinite(slopes) & (gaps > _TILT_NOISE * np.abs(thetas[1:]))
        if not sound.any():
            return _Stretch(np.array([float(self._start)]), np.empty(0), (False, False))
        back, on = (sound[end] and places[end] not in (self._first, self._last) for end in (0, -1))
        return _Stretch(places[sound.argmax() :], np.maximum.accumulate(slopes[sound]), (back, on))

    def _around(self, places: Array, steps: Array, x: Array) -> tuple[Array, Array]:
        """Each place with its two neighbours, and K(theta) - theta x at the three."""
        around = (places[:, None] + steps[:, None] * _NEIGHBOURS).clip(self._first, self._last)
        return around, self._level(around) - self._theta(around) * x[:, None]

    def _theta(self, places: Array) -> Array:
        """Each place doubles the tilt, or halves its distance from the end of the interval."""
        size = (
            self._side * 2.0 ** (places + 1)
            if self._side
            else _FIRST_TILT * np.sinh(places * np.log(2))
        )
        limit = np.where(size > 0, self._limits[1], self._limits[0])
        return np.where(size == 0, 0.0, 1 / (self._spread / size + 1 / limit))

    def _level(self, places: Array) -> Array:
        """K at each place, computed once; infinite where it cannot be had."""
        wanted = places.ravel().tolist()
        if new := sorted(set(wanted) - self._levels.keys()):
            levels = self._log_transform(self._theta(np.array(new)))
            self._levels.update(
                zip(new, np.where(np.isfinite(levels), levels, np.inf), strict=True)
            )
        return np.array([self._levels[place] for place in wanted]).reshape(places.shape)
