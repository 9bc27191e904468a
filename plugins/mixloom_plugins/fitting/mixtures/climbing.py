"""From where EM has led, to the very top of a mixture's likelihood.

Each stretch of the climb starts with a step of Newton's method, and goes on with quasi-Newton
steps, which need only slopes. At a kink or in a corner, a search without slopes finishes.

A *level* is a mean log-likelihood. A `Kind` says how a family's components are parametrised, and
gives each of their numbers a *unit*, in which its moves are measured.
"""

from collections.abc import Iterator

import numpy as np

from mixloom.kit import Array, blocks, log_sum
from mixloom_plugins.fitting.ascent import (
    CONVERGED,
    SHORTEST_SHARE,
    Ascent,
    is_hopeless,
    positive_inverses,
    updated_inverses,
    within_reach,
    without_slopes,
)
from mixloom_plugins.fitting.information import Surroundings
from mixloom_plugins.fitting.mixtures.em import Fits, expected, further
from mixloom_plugins.fitting.mixtures.kinds import Kind
from mixloom_plugins.fitting.mixtures.normals import Normals
from mixloom_plugins.fitting.sample import Sample

_DIFFERENCE = 1e-4  # in units, for a curvature: small beside 1, and large beside a slope's error
_ACROSS_KINKS = 0.1  # likewise: a curvature over this distance averages out the kinks
_TERMS_AT_ONCE = 2**16  # few enough to stay in the processor's cache
_SCORES_AT_ONCE = 2**20  # for a curvature: 8 MB
_FEWEST_AT_ONCE = 200  # observations: smaller blocks would spend their time in calls
_ROUNDS_PER_CURVATURE = 12  # it is then taken afresh, since the updates can go astray
_MOST_ROUNDS = 300
_MOST_FOR_NEWTON = 250  # free numbers: with more, a curvature is too dear, and EM climbs alone
_EM_STEPS = 10  # between its tests of convergence
_MOST_EM_STEPS = 2000


class MixtureSurface:
    """The level around each of some fits, as a function of a move from it.

    A move has `size` numbers: those of the components in their units, and then the logarithms of
    all the weights but the largest. Move i is from the fit numbered `starts[i]`.
    """

    def __init__(self, kind: Kind, fits: Fits, sample: Sample) -> None:
        self._kind, self._fits, self._sample = kind, fits, sample
        self.starts = np.arange(len(fits.parameters))
        self._places = kind.places(count := fits.log_weights.shape[1])
        self.size = kind.free_numbers(count)
        self._first_weight = self.size - (count - 1)
        # A number that components share takes the least of their units.
        units = np.full((self._first_weight, self.starts.size), np.inf)
        np.minimum.at(units, self._places, np.moveaxis(kind.units(fits.parameters), 0, -1))
        self._units = units.T
        self._free_weights = np.argsort(fits.log_weights, axis=1)[:, :-1]

    def moved(self, moves: Array, starts: Array | None = None) -> tuple[Array, Array]:
        """The log weights and the parameters. By default, each move is from the first fit."""
        starts = np.zeros(len(moves), int) if starts is None else starts
        of_components, of_weights = np.hsplit(moves, [self._first_weight])
        log_weights = self._fits.log_weights[starts]
        log_weights[self._of_free_weights(starts)] += of_weights
        log_weights -= np.logaddexp.reduce(log_weights, axis=1, keepdims=True)
        changes = (of_components * self._units[starts])[:, self._places]
        return log_weights, self._fits.parameters[starts] + changes

    def reached(self, ascent: Ascent) -> Fits:
        return Fits(*self.moved(ascent.moves, self.starts), ascent.levels)

    def levels(self, moves: Array) -> Array:
        """Around the first fit."""
        return levels_of(self._kind, *self.moved(moves), self._sample)

    def levels_and_slopes(self, moves: Array, starts: Array) -> tuple[Array, Array]:
        log_weights, parameters = self.moved(moves, starts)
        totals, masses = np.zeros(len(moves)), np.zeros(log_weights.shape)
        gradient = np.zeros(parameters.shape)
        for some in _parts(self._sample, _TERMS_AT_ONCE // log_weights.size):
            responsibilities, own = expected(self._kind, log_weights, parameters, some)
            totals += own
            masses += responsibilities.sum(axis=-1)
            gradient += self._kind.gradient(parameters, responsibilities, some)
        masses -= masses.sum(axis=1, keepdims=True) * np.exp(log_weights)
        by_component = np.concatenate([gradient, masses[..., None]], axis=-1)
        slopes = self._along_moves(by_component[..., None], starts)[..., 0]
        size = self._sample.counts.sum()
        return _if_allowed(self._kind, parameters, totals) / size, slopes / size

    def curvatures(self) -> Array:
        """Minus the Hessian of the level, at each fit."""
        if not isinstance(self._kind, Normals):  # nested differences would miss a narrow peak
            return self.curvatures_by_differences()
        hessians = _hessians(self._kind, self._fits, self._sample)
        shape = (*hessians.shape[:3], -1)
        halfway = self._along_moves(hessians.reshape(shape), self.starts)
        hessians = self._along_moves(halfway.mT.reshape(shape), self.starts)
        return np.asarray((hessians + hessians.mT) / (-2 * self._sample.counts.sum()))

    def curvatures_by_differences(self) -> Array:
        step = _DIFFERENCE if self._kind.is_smooth else _ACROSS_KINKS
        moves = step * np.vstack([np.eye(self.size), -np.eye(self.size)])
        every = np.tile(moves, (self.starts.size, 1))
        _, slopes = self.levels_and_slopes(every, self.starts.repeat(len(moves)))
        after, before = np.split(slopes.reshape(self.starts.size, -1, self.size), 2, axis=1)
        return np.asarray((before - after + (before - after).mT) / (4 * step))

    def surroundings(self) -> Surroundings:
        """Of the first fit."""
        sample, parts = self._sample, list(_parts(self._sample, self._sample.size))

        def terms(moves: Array) -> Array:
            log_weights, parameters = self.moved(moves)
            logs = (self._kind.log_terms(parameters, x) + log_weights[..., None] for x in parts)
            return np.hstack([log_sum(each, axis=1) for each in logs])

        return Surroundings(terms, np.hstack([x.counts for x in parts]), sample.counts.sum())

    def gathered(self, of_weights: Array, of_parameters: Array) -> Array:
        """For the first fit: a value for each number of a move, from those of the components."""
        found = np.empty(self.size, of_parameters.dtype)
        found[self._places] = of_parameters
        found[self._first_weight :] = of_weights[self._free_weights[0]]
        return found

    @property
    def units(self) -> Array:
        """Of the first fit's parameters."""
        return np.asarray(self._units[0, self._places])

    def _along_moves(self, slopes: Array, starts: Array) -> Array:
        """The chain rule, from slopes by start, component and coordinate. A last axis is kept.

        Each component's last coordinate is its log weight.
        """
        of_parameters, of_weights = slopes[:, :, :-1], slopes[:, :, -1]
        sums = np.zeros((starts.size, self._first_weight, slopes.shape[-1]))
        for component, places in enumerate(self._places):
            sums[:, places] += of_parameters[:, component]
        sums *= self._units[starts, :, None]
        found = np.concatenate([sums, of_weights[self._of_free_weights(starts)]], axis=1)
        return np.where(np.isnan(found), 0.0, found)

    def _of_free_weights(self, starts: Array) -> tuple[Array, Array]:
        """An index into an array that has a row for each start and a column for each component."""
        return np.arange(starts.size)[:, None], self._free_weights[starts]


def _hessians(kind: Normals, fits: Fits, sample: Sample) -> Array:
    """Of each fit's total, with axes for the component and the coordinate, twice over.

    By Louis (1982, JRSS B 44:226), it is the terms' Hessian, averaged by the responsibilities, plus
    the covariance of their scores. In many dimensions that is several times as quick as differences
    of the whole gradient. Each component's last coordinate is its log weight, whose score is 1.
    """
    log_weights, parameters, _ = fits
    starts, count, size = parameters.shape
    units = kind.units(parameters)
    steps = _DIFFERENCE * units * np.eye(size)[:, None, None]
    hessians = np.zeros((starts, count, size + 1, count, size + 1))
    within = np.zeros((starts, count, size + 1, size + 1))
    for some in _parts(sample, _SCORES_AT_ONCE // parameters.size):
        responsibilities, _ = expected(kind, log_weights, parameters, some)
        # 1. The terms' Hessian. With the responsibilities held, a step serves all the components.
        after, before = kind.gradient(
            parameters + np.array([steps, -steps]), responsibilities, some
        )
        changes = np.moveaxis(after - before, 0, -1)
        within[..., :-1, :-1] += changes / (2 * _DIFFERENCE * units[..., None, :])
        # 2. The covariance of the scores: their mean square, less the square of their mean.
        scores = np.ones((starts, count, size + 1, some.size))
        scores[..., :-1, :] = kind.scores(parameters, some)
        weighted = scores * responsibilities[:, :, None]
        within += weighted @ scores.mT
        sums = weighted.reshape(starts, -1, some.size)
        hessians -= (sums / some.counts @ sums.mT).reshape(hessians.shape)
    # 3. The weights are divided by their sum.
    weights, total = np.exp(log_weights), sample.counts.sum()
    within[..., -1, -1] -= total * weights
    hessians[:, :, -1, :, -1] += total * weights[..., None] * weights[:, None]
    for k in range(count):
        hessians[:, k, :, k] += within[:, k]
    return hessians


def levels_of(kind: Kind, log_weights: Array, parameters: Array, sample: Sample) -> Array:
    parts = _parts(sample, _TERMS_AT_ONCE // log_weights.size)
    totals = np.sum([expected(kind, log_weights, parameters, some)[1] for some in parts], axis=0)
    return np.asarray(_if_allowed(kind, parameters, totals) / sample.counts.sum())


def _if_allowed(kind: Kind, parameters: Array, totals: Array) -> Array:
    """Minus infinity for a fit with a component that is below the floor by more than rounding."""
    is_allowed = (kind.widths(parameters) * (1 + 1e-9) >= kind.floor).all(axis=(1, 2))
    return np.where(is_allowed & (totals < np.inf), totals, -np.inf)


def _parts(sample: Sample, size: int) -> Iterator[Sample]:
    """Truncation divides by the chance of being seen: an observation with a negative count."""
    yield from map(sample.take, blocks(sample.size, max(size, _FEWEST_AT_ONCE)))
    if sample.window is not None:
        yield sample.window._replace(counts=-sample.counts.sum(keepdims=True))


def finished(
    kind: Kind, fit: Fits, sample: Sample, small: Sample, to_beat: float = -np.inf
) -> tuple[Fits, float]:
    """One fit at its optimum, and what it may yet gain. It stops short if `to_beat` is hopeless."""
    fit, [gain_left] = by_newton(kind, fit, sample, small, _MOST_ROUNDS, to_beat)
    is_cornered = gain_left > CONVERGED and kind.on_the_floor(fit.parameters).any()
    is_small = kind.free_numbers(fit.log_weights.size) <= _MOST_FOR_NEWTON
    if is_small and (is_cornered or not kind.is_smooth):
        surface = MixtureSurface(kind, fit, sample)
        ascent = without_slopes(surface.levels, surface.size, to_beat=to_beat)
        return surface.reached(ascent), float(ascent.gains_left[0])
    return fit, float(gain_left)


def by_newton(
    kind: Kind, fits: Fits, sample: Sample, small: Sample, rounds: int, to_beat: float = -np.inf
) -> tuple[Fits, Array]:
    """The fits after so many rounds at most, and what each may yet gain.

    Curvatures come from the `small` stand-in for the sample. Those are rougher, so the updates
    that correct them are kept for longer.
    """
    if kind.free_numbers(fits.log_weights.shape[1]) > _MOST_FOR_NEWTON:
        return _by_em_alone(kind, fits, sample)
    live = np.arange(len(fits.parameters))
    fits, gains_left = fits.take(live), np.full(live.size, np.inf)
    before = np.full(live.size, -np.inf)
    at_once = _ROUNDS_PER_CURVATURE * (1 if sample is small else 3)
    for _ in range(0, rounds, at_once):
        surface = MixtureSurface(kind, fits.take(live), sample)
        rough = surface if sample is small else MixtureSurface(kind, fits.take(live), small)
        ascent, goes_on = _quasi_newton(surface, positive_inverses(rough.curvatures()), at_once)
        for whole, own in zip(fits, surface.reached(ascent), strict=True):
            whole[live] = own
        gains_left[live] = ascent.gains_left
        if kind.is_smooth:  # among kinks, a climb may creep for long and then rise steeply
            goes_on &= ~is_hopeless(before, ascent.levels + ascent.gains_left, to_beat)
        live, before = live[goes_on], ascent.levels[goes_on]
        if not live.size:
            break
    return fits, gains_left


def _quasi_newton(surface: MixtureSurface, inverses: Array, rounds: int) -> tuple[Ascent, Array]:
    """Each round tries one step from every fit. It also gives those that are still climbing.

    A step that loses is shortened in the next round, and one that gains is lengthened again.
    """
    moves, shares = np.zeros((surface.starts.size, surface.size)), np.ones(surface.starts.size)
    levels, slopes = surface.levels_and_slopes(moves, surface.starts)
    for done in range(rounds + 1):
        steps = (inverses @ slopes[..., None])[..., 0]
        gains_left = np.abs(np.vecdot(steps, slopes)) / 2  # rounding can spoil an inverse
        live = np.flatnonzero((gains_left > CONVERGED / 100) & (shares > SHORTEST_SHARE))
        if not live.size or done == rounds:
            break
        steps = within_reach(steps[live]) * shares[live, None]
        new_levels, new_slopes = surface.levels_and_slopes(moves[live] + steps, live)
        gained = new_levels > levels[live]
        shares[live] = np.where(gained, np.minimum(9 * shares[live], 1), shares[live] / 3)
        rows, steps = live[gained], steps[gained]
        inverses[rows] = updated_inverses(inverses[rows], steps, slopes[rows] - new_slopes[gained])
        moves[rows] += steps
        levels[rows], slopes[rows] = new_levels[gained], new_slopes[gained]
    goes_on = (gains_left > CONVERGED) & (shares > SHORTEST_SHARE) & moves.any(axis=1)
    return Ascent(moves, levels, gains_left), goes_on


def _by_em_alone(kind: Kind, fits: Fits, sample: Sample) -> tuple[Fits, Array]:
    """Gains shrink geometrically, so the last two foretell the rest (Aitken)."""
    fits = further(kind, fits, sample, 1)
    earlier = gains_left = np.full(len(fits.parameters), np.inf)
    for _ in range(0, _MOST_EM_STEPS, _EM_STEPS):
        before, fits = fits.levels, further(kind, fits, sample, _EM_STEPS)
        gains = fits.levels - before
        ratios, earlier = gains / earlier, gains
        gains_left = np.where(ratios < 1, gains / (1 - ratios), gains * _MOST_EM_STEPS)
        if not (gains_left > CONVERGED).any():
            break
    return fits, gains_left
