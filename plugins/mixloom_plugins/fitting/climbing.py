"""From starts to the optima above them: by EM, and then by Newton's method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mixloom.kit import TINY, Array, blocks, log_sum
from mixloom_plugins.fitting.ascent import (
    CONVERGED,
    DIFFERENCE,
    Ascent,
    Surface,
    is_hopeless,
    positive_inverses,
    quasi_newton,
    without_slopes,
)
from mixloom_plugins.fitting.information import Surroundings
from mixloom_plugins.fitting.kinds import Kind
from mixloom_plugins.fitting.normals import Normals
from mixloom_plugins.fitting.sample import Sample

_TERMS_AT_ONCE = 2**16  # few enough to stay in the processor's cache
_SCORES_AT_ONCE = 2**20  # for a Hessian: 8 MB
_LOG_NO_SHARE = -300.0  # as good as 0, and no slow denormal
_ACROSS_KINKS = 0.1  # in units: a curvature over this distance averages out the kinks
_MOST_ROUNDS, _ROUNDS_PER_HESSIAN = 300, 12
_MOST_FOR_NEWTON, _MOST_EM_STEPS = 250, 2000  # with more free numbers, a Hessian is too dear


class Fits(NamedTuple):
    """Each field has a row for each fit."""

    log_weights: Array
    parameters: Array
    log_likelihoods: Array
    """Means over the observations."""

    def take(self, rows: Array | list[int]) -> "Fits":
        return Fits(*(each[rows] for each in self))

    @classmethod
    def join(cls, *several: "Fits") -> "Fits":
        return cls(*map(np.concatenate, zip(*several, strict=True)))


def expected(
    kind: Kind, log_weights: Array, parameters: Array, sample: Sample
) -> tuple[Array, Array]:
    """The E step: the responsibilities, and each fit's total log-likelihood."""
    logs = kind.log_terms(parameters, sample)
    logs += log_weights[..., None]
    top = logs.max(axis=1, keepdims=True)
    logs -= top
    responsibilities = np.exp(np.fmax(logs, _LOG_NO_SHARE, out=logs), out=logs)
    totals = responsibilities.sum(axis=1, keepdims=True)
    responsibilities *= sample.counts / totals
    return responsibilities, np.fmax((np.log(totals) + top)[:, 0] @ sample.counts, -np.inf)


def responsibilities_of(kind: Kind, fits: Fits, sample: Sample) -> Array:
    return expected(kind, fits.log_weights, fits.parameters, sample)[0]


def by_em(
    kind: Kind, responsibilities: Array, parameters: Array | None, sample: Sample, steps: int
) -> Fits:
    total, totals = sample.counts.sum(), np.full(len(responsibilities), -np.inf)
    for _ in range(steps):
        log_weights = np.log(np.maximum(responsibilities.sum(axis=-1) / total, TINY))
        if parameters is None:
            parameters = kind.first(responsibilities, sample)
        else:
            parameters = kind.improved(parameters, responsibilities, sample)
        before = totals
        responsibilities, totals = expected(kind, log_weights, parameters, sample)
        if (totals - before < CONVERGED * total).all():
            break
    assert parameters is not None
    return Fits(log_weights, parameters, totals / total)


def further(kind: Kind, fits: Fits, sample: Sample, steps: int) -> Fits:
    return by_em(kind, responsibilities_of(kind, fits, sample), fits.parameters, sample, steps)


class MixtureSurface(Surface):
    """A move has the components' free numbers, and then the log weights but the largest."""

    def __init__(self, kind: Kind, fits: Fits, sample: Sample) -> None:
        self._kind, self._fits, self._sample = kind, fits, sample
        self.start_count, count = fits.log_weights.shape
        self._places = kind.places(*fits.parameters.shape[1:])
        units = np.full((self._places.max() + 1, self.start_count), np.inf)
        np.minimum.at(units, self._places, kind.units(fits.parameters).transpose(1, 2, 0))
        self._units, self._own = units.T, len(units)
        self._free_weights = np.argsort(fits.log_weights, axis=1)[:, :-1]
        self.size = self._own + count - 1

    def moved(self, moves: Array, starts: Array) -> tuple[Array, Array]:
        """The log weights and the parameters."""
        log_weights = self._fits.log_weights[starts]
        log_weights[self._of_free_weights(starts)] += moves[:, self._own :]
        changes = (moves[:, : self._own] * self._units[starts])[:, self._places]
        log_weights -= np.logaddexp.reduce(log_weights, axis=1, keepdims=True)
        return log_weights, self._fits.parameters[starts] + changes

    def reached(self, ascent: Ascent) -> Fits:
        return Fits(*self.moved(ascent.moves, np.arange(self.start_count)), ascent.log_likelihoods)

    def at(self, moves: Array, starts: Array, *, with_slopes: bool = True) -> tuple[Array, Array]:
        kind, total = self._kind, self._sample.counts.sum()
        log_weights, parameters = self.moved(moves, starts)
        levels, masses = np.zeros(len(moves)), np.zeros(log_weights.shape)
        gradient = np.zeros(parameters.shape)
        for some in self._parts(max(_TERMS_AT_ONCE // log_weights.size, 200)):
            responsibilities, own = expected(kind, log_weights, parameters, some)
            levels += own
            if with_slopes:
                masses += responsibilities.sum(axis=-1)
                gradient += kind.gradient(parameters, responsibilities, some)
        is_allowed = (kind.widths(parameters) * (1 + 1e-9) >= kind.floor).all(axis=(1, 2))
        is_allowed &= levels < np.inf
        slopes = np.zeros((self._own, len(moves)))
        np.add.at(slopes, self._places, gradient.transpose(1, 2, 0))
        masses -= masses.sum(axis=1, keepdims=True) * np.exp(log_weights)
        of_weights = masses[self._of_free_weights(starts)]
        slopes = np.hstack([slopes.T * self._units[starts], of_weights]) / total
        return np.where(is_allowed, levels / total, -np.inf), np.where(slopes == slopes, slopes, 0)

    def curvatures(self, difference: float = DIFFERENCE) -> Array:
        """From each component's own curvature and scores (Louis, 1982, JRSS B 44:226).

        The Hessian is that of the terms, averaged by the responsibilities, plus the covariance of
        their scores. With the responsibilities held, one difference serves all the components at
        once. Each has its log weight as a last coordinate, whose score is 1.
        """
        kind, (log_weights, parameters, _) = self._kind, self._fits
        if not isinstance(kind, Normals):  # nested differences would miss a cliff or a narrow peak
            return super().curvatures(difference)
        (starts, count, size), units = parameters.shape, kind.units(parameters)
        steps = difference * units * np.eye(size)[:, None, None]
        within = np.zeros((starts, count, size + 1, size + 1))
        hessians, total = np.zeros((starts, count * (size + 1), count * (size + 1))), 0.0
        for some in self._parts(max(_SCORES_AT_ONCE // parameters.size, 200)):
            responsibilities, _ = expected(kind, log_weights, parameters, some)
            trials = parameters + np.array([steps, -steps])
            after, before = kind.gradient(trials, responsibilities, some) * units
            within[..., :-1, :-1] += np.moveaxis(after - before, 0, -1) / (2 * difference)
            scores = np.ones((starts, count, size + 1, some.size))
            scores[..., :-1, :] = kind.scores(parameters, some)
            weighted = scores * responsibilities[:, :, None]
            within += weighted @ scores.mT
            weighted = weighted.reshape(starts, -1, some.size)
            hessians -= weighted / some.counts @ weighted.mT
            total += some.counts.sum()
        # The weights are divided by their sum.
        weights = np.exp(log_weights)
        by_component = hessians.reshape(starts, count, size + 1, count, size + 1)
        within[..., -1, -1] -= total * weights
        by_component[:, :, -1, :, -1] += total * weights[..., None] * weights[:, None]
        by_component[:, range(count), :, range(count)] += within.swapaxes(0, 1)
        # How far each free number moves each coordinate.
        shares = self._units[:, self._places] / units
        effects, own = np.zeros((starts, count, size + 1, self.size)), np.eye(self.size)
        effects[:, :, :-1] = own[self._places] * shares[..., None]
        effects[(*self._of_free_weights(np.arange(starts)), -1)] = own[self._own :]
        effects = effects.reshape(starts, -1, self.size)
        hessians = effects.mT @ (hessians + hessians.mT) @ effects
        return np.asarray(hessians / (-2 * self._sample.counts.sum()))

    def levels(self, moves: Array) -> Array:
        """Around the first start."""
        return self.at(moves, np.zeros(len(moves), int), with_slopes=False)[0]

    def surroundings(self) -> Surroundings:
        """Of the first start."""
        sample, parts = self._sample, list(self._parts(self._sample.size))

        def terms(moves: Array) -> Array:
            log_weights, parameters = self.moved(moves, np.zeros(len(moves), int))
            logs = (self._kind.log_terms(parameters, x) + log_weights[..., None] for x in parts)
            return np.hstack([log_sum(each, axis=1) for each in logs])

        return Surroundings(terms, np.hstack([x.counts for x in parts]), sample.counts.sum())

    def coordinates(self) -> tuple[Array, Array, Array]:
        """Of the first start, in units; which are free; and which are logarithms or logits."""
        point, is_bounded = np.zeros(self.size), np.ones(self.size, bool)
        units = np.append(self._units[0], np.ones(self.size - self._own))
        point[self._places], is_bounded[self._places] = (
            self._fits.parameters[0],
            self._kind.is_bounded,
        )
        log_weights = self._fits.log_weights[0]
        point[self._own :] = log_weights[self._free_weights[0]] - log_weights.max()
        return point / np.where(units > 0, units, 1.0), units > 0, is_bounded

    def places_among_numbers(self) -> Array:
        """Of each coordinate, where each component has its weight and then its parameters."""
        count, size = self._places.shape
        numbers, places = np.arange(count * (size + 1)).reshape(count, -1), np.empty(self.size, int)
        places[self._places], places[self._own :] = (
            numbers[:, 1:],
            numbers[self._free_weights[0], 0],
        )
        return places

    def _parts(self, size: int) -> Iterator[Sample]:
        """Truncation divides by the chance of being seen: an observation with a negative count."""
        sample = self._sample
        yield from map(sample.take, blocks(sample.size, size))
        if sample.window is not None:
            yield sample.window._replace(counts=-sample.counts.sum(keepdims=True))

    def _of_free_weights(self, starts: Array) -> tuple[Array, Array]:
        return np.arange(starts.size)[:, None], self._free_weights[starts]


def free_numbers(kind: Kind, count: int) -> int:
    return int(kind.places(count, len(kind.names)).max()) + count


def by_newton(
    kind: Kind, fits: Fits, sample: Sample, small: Sample, rounds: int, to_beat: float = -np.inf
) -> tuple[Fits, Array]:
    """The fits after so many rounds at most, and what each may yet gain.

    Curvatures come from the `small` stand-in for the sample.
    """
    if free_numbers(kind, fits.log_weights.shape[1]) > _MOST_FOR_NEWTON:
        return _by_em_alone(kind, fits, sample)
    fits, live = fits.take(np.arange(len(fits.parameters))), np.arange(len(fits.parameters))
    gains_left = np.full(live.size, np.inf)
    at_once = _ROUNDS_PER_HESSIAN * (1 if sample is small else 3)
    before = np.full(live.size, -np.inf)
    for _ in range(0, rounds, at_once):
        surface = MixtureSurface(kind, fits.take(live), sample)
        rough = surface if sample is small else MixtureSurface(kind, fits.take(live), small)
        curvatures = rough.curvatures(DIFFERENCE if kind.is_smooth else _ACROSS_KINKS)
        ascent = quasi_newton(surface, positive_inverses(curvatures), at_once)
        for whole, own in zip(fits, surface.reached(ascent), strict=True):
            whole[live] = own
        gains_left[live] = ascent.gains_left
        goes_on = (ascent.gains_left > CONVERGED) & ~ascent.is_stuck & ascent.moves.any(axis=1)
        if kind.is_smooth:  # among kinks, a climb may creep for long and then rise steeply
            goes_on &= ~is_hopeless(before, ascent.log_likelihoods + ascent.gains_left, to_beat)
        if not (live := live[goes_on]).size:
            break
        before = ascent.log_likelihoods[goes_on]
    return fits, gains_left


def finished(
    kind: Kind, fit: Fits, sample: Sample, small: Sample, to_beat: float = -np.inf
) -> tuple[Fits, float]:
    """One fit at its optimum, and what it may yet gain. It stops short if `to_beat` is hopeless."""
    fit, [gain_left] = by_newton(kind, fit, sample, small, _MOST_ROUNDS, to_beat)
    is_cornered = gain_left > CONVERGED and kind.on_the_floor(fit.parameters).any()
    is_small = free_numbers(kind, fit.log_weights.size) <= _MOST_FOR_NEWTON
    if is_small and (is_cornered or not kind.is_smooth):
        surface = MixtureSurface(kind, fit, sample)
        ascent = without_slopes(surface.levels, surface.size, to_beat=to_beat)
        return surface.reached(ascent), float(ascent.gains_left[0])
    return fit, float(gain_left)


def _by_em_alone(kind: Kind, fits: Fits, sample: Sample) -> tuple[Fits, Array]:
    """Gains shrink geometrically, so the last two foretell the rest (Aitken)."""
    fits = further(kind, fits, sample, 1)
    gains = left = np.full(len(fits.parameters), np.inf)
    for _ in range(0, _MOST_EM_STEPS, 10):
        last, fits = fits, further(kind, fits, sample, 10)
        ratios = (own := fits.log_likelihoods - last.log_likelihoods) / gains
        gains, left = own, np.where(ratios < 1, own / (1 - ratios), own * _MOST_EM_STEPS)
        if not (left > CONVERGED).any():
            break
    return fits, left
