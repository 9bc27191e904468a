"""A density on panels, with its tails and quantiles."""

import numpy as np
import scipy

from mixloom.kit import Array, Estimate, first_crossing, log_panels, log_sum
from mixloom_plugins.meta_analysis.numerical.effects import EffectDensity

LEFT_OUT = 10 * np.exp(log_panels.LOG_LEFT_OUT)
"""The probability that the panels over mu and tau may have missed."""
_RAGGED, _LOG_SLIGHT = 1e-4, -30.0
_HEAVY, _STEEPEST = 25, 1e3  # an exponential tail leaves the panels with a power of about 40
_LEAST_POWER = 1.001  # keeps the mass beyond the panels finite


def quartiles(values: Array, weights: Array) -> list[float]:
    found = np.quantile(values, [0.25, 0.5, 0.75], weights=weights, method="inverted_cdf")
    return list(found.tolist())


class DensityTable:
    def __init__(self, density: EffectDensity, edges: Array, limits: tuple[float, float]) -> None:
        panels = log_panels.fit_panels([lambda _, x: density(x)], edges[None], limits)
        # At either end, the density may run off the panels over mu, and so be no curve at all.
        is_sound = (panels.last_terms < _RAGGED) | (log_sum(panels.log_terms) > _LOG_SLIGHT)
        first, last = np.flatnonzero(is_sound & (panels.errors < 1))[[0, -1]]
        self.panels = panels = panels.take(np.arange(first, last + 1))
        self.weights = np.exp(panels.log_terms).ravel()
        masses = log_sum(panels.log_terms)
        self.errors = np.minimum(panels.errors + panels.last_terms + LEFT_OUT / np.exp(masses), 1)
        self._limits, self._ends = limits, np.array([panels.left[0], panels.right[-1]])
        self._centre = quartiles(panels.nodes.ravel(), self.weights)[1]
        # Beyond either end: a power of the distance from the centre.
        x, logs = (
            panels.nodes[[0, -1], [[0, -1], [1, -2]]],
            panels.logs[[0, -1], [[0, -1], [1, -2]]],
        )
        powers = -np.diff(logs, axis=0) / np.diff(np.log(np.abs(x - self._centre)), axis=0)
        self.powers = np.where(np.isfinite(limits), np.inf, np.fmax(powers[0], _LEAST_POWER))
        self._rims = panels.at(np.array([0, masses.size - 1]), self._ends[:, None])[:, 0]
        outer = self._rims + np.log(np.abs(self._ends - self._centre) / (self.powers - 1))
        self._outer, terms = outer, np.array([masses, masses + np.log(self.errors)])
        # The mass below each panel and above it, with its absolute error.
        self._below = np.logaddexp.accumulate(np.insert(terms, 0, outer[0], axis=1), axis=1)
        self._above = np.logaddexp.accumulate(
            np.insert(terms[:, ::-1], 0, outer[1], axis=1), axis=1
        )
        self._above = self._above[:, ::-1]

    def density(self, x: Array) -> Estimate:
        panel, inside = self._place(x)
        logs = self.panels.at(panel, inside[:, None])[:, 0]
        errors = self.errors[panel] + LEFT_OUT / (np.exp(logs) * np.ptp(self._ends))
        side = (x > self._centre).astype(int)
        fall = np.minimum(self.powers[side], _STEEPEST) * self._further(x, side)
        logs = np.where(x == inside, logs, logs - np.maximum(fall, 0))
        is_possible = (x >= self._limits[0]) & (x <= self._limits[1])
        errors = np.where(x == inside, np.minimum(errors, 1.0), 1.0)
        return Estimate(np.where(is_possible, logs, -np.inf), errors * is_possible)

    def tail(self, x: Array, *, above: bool) -> Estimate:
        panel, inside = self._place(x)
        end = (self.panels.right if above else self.panels.left)[panel]
        half = (end - inside)[:, None] / 2
        nodes = inside[:, None] + half * (1 + log_panels.NODES)
        part = log_sum(self.panels.at(panel, nodes) + np.log(np.abs(half) * log_panels.WEIGHTS))
        rest, doubt = self._above[:, panel + 1] if above else self._below[:, panel]
        logs = np.logaddexp(part, rest)
        errors = np.exp(doubt - logs) + self.errors[panel] * np.exp(part - logs)
        side = np.full(x.size, int(above))
        is_beyond = x > self._ends[1] if above else x < self._ends[0]
        beyond = self._outer[side] - (self.powers[side] - 1) * self._further(x, side)
        errors = np.where(is_beyond, 1.0, np.fmin(errors + LEFT_OUT * np.exp(-logs), 1.0))
        return Estimate(np.where(is_beyond, beyond, logs), errors)

    def quantiles(self, log_tails: Array, *, above: bool) -> Array:
        """For tails that lie within the panels."""
        sign, levels = (-1.0, self._above[0]) if above else (1.0, self._below[0])
        panel = (np.searchsorted(sign * levels, sign * log_tails) - 1).clip(0, levels.size - 2)
        scores = scipy.special.ndtri_exp(log_tails)

        def excess(rows: Array, x: Array) -> Array:
            logs = np.minimum(self.tail(x, above=above).log_value, -1e-16)
            return np.asarray(sign * (scipy.special.ndtri_exp(logs) - scores[rows]))

        return first_crossing(excess, self.panels.left[panel], self.panels.right[panel], ftol=1e-11)

    def _place(self, x: Array) -> tuple[Array, Array]:
        """Each point's panel, and the nearest point in it."""
        panel = np.maximum(np.searchsorted(self.panels.left, x, side="right") - 1, 0)
        return panel, np.clip(x, self.panels.left[panel], self.panels.right[panel])

    def _further(self, x: Array, side: Array) -> Array:
        """What the power multiplies. A steep tail goes on as an exponential of the same slope."""
        ratio = np.abs((x - self._centre) / (self._ends[side] - self._centre))
        return np.asarray(np.where(self.powers[side] < _HEAVY, np.log(ratio), ratio - 1))
