"""The best optimum for each number of components.

The starts for k components are seeded partitions of the data, and the best fit with k - 1 with one
component split or inserted. The best of them then has each component taken out in turn and put back
in the same ways, for as long as that gains (after Ueda et al., 2000, Neural Computation 12:2109).
All starts climb a little, and only the highest go on.

For normals a few partitions are tried first, and the rest is spared if the best leaves no doubt.
"""

import math

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.climbing import (
    Fits,
    by_em,
    by_newton,
    expected,
    further,
    responsibilities_of,
)
from mixloom_plugins.fitting.kinds import Kind
from mixloom_plugins.fitting.misfit import excess_far_out, excess_on_the_line
from mixloom_plugins.fitting.normals import Normals
from mixloom_plugins.fitting.sample import Sample

_PARTITIONS, _INSERTIONS = 12, 16  # starts of either sort, at full effort
_MOST_MOVES = 60
_FULL_EFFORT, _EFFORTS = 600, (0.3, 5.0)  # observations times coordinates; and the range of effort
_NEWTON_ROUNDS, _MOST_REARRANGEMENTS, _KEPT = 24, 4, 4
SAME_OPTIMUM = 1e-7  # in the mean log-likelihood
_OUT_OF_REACH = 2.0  # in the total: rearranging components seldom gains more
_CLEAR_GAIN = 10.0  # likewise: a narrow component on a chance cluster gains less
_QUICK_STEPS, _TRIAL_STEPS = 8, 4  # of EM: for the first few starts; with a component more or less
_CHANCE_GAIN = 5.0  # in the total: about what a further component gains where none is needed
_CHANCE_EXCESS = 12.0  # likewise: the densest stretch of a sample seldom gains more
_SAME_SHARE = 0.5  # of an observation: fits that differ by more give it to another component
_VALUES_PER_NUMBER = 10  # with fewer, one value taken or left can make another optimum
_CLEAR_RATIO = 3.0  # of a loss to a gain: so few steps overrate the one and underrate the other
_SOFTNESS = 1e-3  # of each observation, a start gives this share to the other components
CLEARLY_NARROW = 0.05  # beside the typical width
_CHANCE_TIES, _CHANCE_SHARE = 20, 0.1  # rounding alone can tie so many, and such a share


def fewest_points(dimension: int) -> float:
    """A narrow component needs about twice the points that it takes to fix its covariance."""
    return 2 * dimension + 2.5


class Search:
    def __init__(self, kind: Kind, sample: Sample, generator: "np.random.Generator") -> None:
        self._kind, self._sample, self._generator = kind, sample, generator
        self._x = sample.x - sample.x.mean(axis=1, keepdims=True)
        self._x /= np.ptp(self._x, axis=1, keepdims=True)
        self._x /= self._x.std(axis=1, keepdims=True)
        self._effort = float(np.clip(_FULL_EFFORT / (sample.x.size * kind.cost), *_EFFORTS))
        self._breadth = round(max(self._effort, 1) ** 0.5)
        self._evidence = float(sample.worth.sum())  # a stand-in shows no more than its own size
        self._found: list[Fits] = []

    def optima(self, count: int, to_beat: float = -np.inf) -> Fits:
        """The highest few, the best first. Less is tried if they are far from the one to beat."""
        if count > len(self._found) + 1 and (clear := self._beyond_doubt(count)):
            return clear
        if not self._found:
            self._found.append(self._climbed(np.ones((1, 1, self._sample.size))))
        while (wanted := len(self._found) + 1) <= count:
            starts = self._grown(self._memberships(self._found[-1]), self._effort, self._generator)
            partitions = self._partitions(wanted, self._effort, self._generator)
            self._found.append(self._climbed(np.concatenate([starts, partitions])))
        hopeless = to_beat - _OUT_OF_REACH / self._sample.counts.sum()
        for _ in range(_MOST_REARRANGEMENTS if self._has_rivals(count) else 0):
            if (best := self._found[count - 1]).log_likelihoods[0] < hopeless:
                break
            effort = self._effort / count
            moves = [self._grown(each, effort, self._generator) for each in self._thinned(best)]
            again = self._climbed(self._some(np.concatenate(moves), _MOST_MOVES * self._effort))
            both = self._found[count - 1] = self._ranked(Fits.join(best, again), _KEPT)
            if abs(both.log_likelihoods[0] - best.log_likelihoods[0]) < SAME_OPTIMUM:
                break
        return self._found[count - 1]

    def above(self, memberships: Array) -> Fits:
        """The optimum that one start leads to."""
        return self._climbed(memberships[None])

    def _has_rivals(self, count: int) -> bool:
        """Two components that are far better than one leave no room for another optimum."""
        if count != 2:
            return count > 2
        one, two = (fits.log_likelihoods[0] for fits in self._found[:2])
        return bool((two - one) * self._sample.counts.sum() < _CLEAR_GAIN)

    def _beyond_doubt(self, count: int) -> Fits | None:
        """The best of a few starts, if it leaves no room for a higher optimum.

        A rival could win in two ways, and both are ruled out.

        1. It gives up one of the components, and uses that elsewhere. It cannot, if the loss of
           any component costs far more than a further one can gain.
        2. It shares out some stray values in another way. It cannot, if there are none.
        """
        if not isinstance(self._kind, Normals):
            return None
        [random] = self._generator.spawn(1)  # so that the full search does not depend on this
        fits = self._after_em(self._partitions(count, 1.0, random), _QUICK_STEPS)
        best = self._ranked(fits, 1)
        if len(self._x) == 1:
            if not self._agree(fits, best):
                return None
            gain = excess_on_the_line(
                self._kind, best, self._sample, fewest_points(1), CLEARLY_NARROW
            )
            fits_well = gain * self._sample.counts.sum() < _CHANCE_EXCESS
            return best if fits_well and self._outweighs(best, gain) else None
        if (clear := self._until_clear(best, random)) is None:
            return None
        gain = excess_far_out(self._kind, clear, self._sample)
        return clear if gain * self._evidence < _CHANCE_GAIN else None

    def _until_clear(self, best: Fits, random: "np.random.Generator") -> Fits | None:
        """Add a component and drop another, until each outweighs any further one."""
        for _ in range(_MOST_REARRANGEMENTS):
            [level] = best.log_likelihoods
            starts = self._grown(self._memberships(best), self._effort, random)
            more = self._ranked(self._after_em(starts, _TRIAL_STEPS), 1)
            if self._outweighs(best, more.log_likelihoods[0] - level):
                return best
            best = self._ranked(self._after_em(self._thinned(more), 2 * _QUICK_STEPS), 1)
            if not best.log_likelihoods[0] > level + _CHANCE_GAIN / self._evidence:
                break
        return None

    def _agree(self, fits: Fits, best: Fits) -> bool:
        """Whether several are about as high as the best, and share out the data as it does."""
        is_close = fits.log_likelihoods > best.log_likelihoods[0] - _OUT_OF_REACH / self._evidence
        if is_close.sum() < 2:
            return False
        shares = (
            responsibilities_of(self._kind, fits.take(is_close), self._sample) / self._sample.counts
        )
        order = np.argsort(shares @ self._x[0] / shares.sum(axis=-1))
        shares = np.take_along_axis(shares, order[..., None], axis=1)
        return bool(np.ptp(shares, axis=0).max() < _SAME_SHARE)

    def _outweighs(self, fit: Fits, gain: float) -> bool:
        """Whether each component rests on many values, and its loss costs far more than this."""
        least = np.exp(fit.log_weights.min()) * self._sample.counts.sum()
        if least < _VALUES_PER_NUMBER * fit.parameters.shape[-1] or self.is_spurious(fit)[0]:
            return False
        fewer = self._after_em(self._thinned(fit), _TRIAL_STEPS)
        loss = fit.log_likelihoods[0] - fewer.log_likelihoods.max()
        return bool(loss > _CLEAR_RATIO * max(gain, _CHANCE_GAIN / self._evidence))

    def is_spurious(self, fits: Fits) -> Array:
        """Whether a narrow component rests on a few observations that lie close by chance."""
        kind, sample = self._kind, self._sample
        log_widths = np.log(kind.widths(fits.parameters))
        typical = (np.exp(fits.log_weights)[..., None] * log_widths).sum(axis=1, keepdims=True)
        is_narrow = (log_widths - typical < np.log(CLEARLY_NARROW)).any(axis=-1)
        is_on_ties = (log_widths < np.log(2 * kind.floor)).any(axis=-1)
        if not (is_narrow | is_on_ties).any():
            return np.zeros(len(fits.parameters), bool)
        effective_count = responsibilities_of(kind, fits, sample) @ (sample.worth / sample.counts)
        is_few = effective_count < fewest_points(dimension=len(sample.x))
        is_light = fits.log_weights < np.log(_CHANCE_SHARE)
        is_chance_tie = (effective_count < _CHANCE_TIES) & is_light
        is_spurious = (is_narrow & is_few) | (is_on_ties & (is_few | is_chance_tie))
        return np.asarray(is_spurious.any(axis=1))

    def _after_em(self, memberships: Array, steps: int) -> Fits:
        soft = (memberships + _SOFTNESS * memberships.mean(axis=-1, keepdims=True) ** 2) + 1e-12
        responsibilities = soft / soft.sum(axis=1, keepdims=True) * self._sample.counts
        return by_em(self._kind, responsibilities, None, self._sample, steps)

    def _climbed(self, memberships: Array) -> Fits:
        kind, sample, fits = self._kind, self._sample, self._after_em(memberships, 1)
        for steps, kept in kind.em_stages if memberships.shape[1] > 1 else ():
            fits = self._ranked(further(kind, fits, sample, steps), kept * self._breadth)
        fits, _ = by_newton(kind, fits, sample, sample, _NEWTON_ROUNDS)
        return self._ranked(fits, len(fits.parameters))

    def _ranked(self, fits: Fits, kept: int) -> Fits:
        """Distinct fits, the highest first. Spurious ones count only if there are no others."""
        levels = fits.log_likelihoods
        is_sound = ~self.is_spurious(fits) & np.isfinite(levels)
        rows = np.flatnonzero(is_sound | ~is_sound.any())
        rows = rows[np.argsort(-levels[rows], kind="stable")]
        is_new = ~(-np.diff(levels[rows], prepend=np.inf) < SAME_OPTIMUM)
        return fits.take(rows[is_new][:kept])

    def _memberships(self, fits: Fits) -> Array:
        """Of the best fit."""
        [found] = responsibilities_of(self._kind, fits.take([0]), self._sample)
        return np.asarray(found / self._sample.counts)

    def _thinned(self, fits: Fits) -> Array:
        """The memberships of the best fit, without each of its components in turn."""
        log_weights, parameters, _ = fits
        count = log_weights.shape[1]
        others = np.array([np.delete(np.arange(count), k) for k in range(count)])
        found, _ = expected(self._kind, log_weights[0, others], parameters[0, others], self._sample)
        return np.asarray(found / self._sample.counts)

    def _some(self, starts: Array, most: float) -> Array:
        return starts[np.sort(self._generator.permutation(len(starts))[: max(int(most), 20)])]

    def _squared_distances(self, columns: Array) -> Array:
        """A row for each of these observations, with its distances to all."""
        return np.asarray(((self._x[:, None] - self._x[:, columns, None]) ** 2).sum(axis=0))

    def _partitions(self, count: int, effort: float, random: "np.random.Generator") -> Array:
        """By the nearest of some centres, as in k-means++ (Arthur and Vassilvitskii, 2007)."""
        counts, draws = self._sample.counts, random.random((int(_PARTITIONS * effort), count))
        powers = np.where(np.arange(len(draws)) % 3, 1, 0.25)[:, None]  # some mind outliers less
        nearest, labels = np.full((len(draws), counts.size), np.inf), np.zeros(1, int)
        for k, draw in enumerate(draws.T):
            totals = np.cumsum(counts * nearest**powers + 1e-300 if k else counts, axis=-1)
            distances = self._squared_distances(
                (totals < draw[:, None] * totals[..., -1:]).sum(axis=1)
            )
            nearest, labels = (
                np.minimum(distances, nearest),
                np.where(distances < nearest, k, labels),
            )
        if len(self._x) == 1:  # by rank too, which suits data that span many decades
            ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
            labels = np.vstack([np.floor(ranks * count), labels])
        return np.asarray(labels[:, None] == np.arange(count)[:, None], float)

    def _grown(self, memberships: Array, effort: float, random: "np.random.Generator") -> Array:
        """With one more component, which takes a part of one, or the neighbours of some point."""
        x, counts, starts = self._x, self._sample.counts, []
        for k, own in enumerate(memberships):
            weights = own * counts + 1e-300
            gaps = x - (x @ weights / weights.sum())[:, None]
            along = np.linalg.eigh((gaps * weights) @ gaps.T)[1][:, -1] @ gaps
            order = np.argsort(np.abs(along))
            within = np.cumsum(weights[order])
            middle = np.abs(along[order[within.searchsorted(within[-1] / 2)]])
            for taken in (along > 0, np.abs(along) > middle):
                starts.append(np.vstack([memberships, own * taken]))
                starts[-1][k] *= ~taken
        fewest = len(x) + 2
        draws = [
            (random.integers(counts.size), random.random())
            for _ in range(math.ceil(_INSERTIONS * effort))
        ]
        centres, powers = map(np.array, zip(*draws, strict=True))
        sizes = (
            (fewest * max(counts.size / (4 * fewest), 1) ** powers)
            .astype(int)
            .clip(max=counts.size)
        )
        distances = self._squared_distances(centres)
        radii = np.sort(distances)[np.arange(sizes.size), sizes - 1]
        taken = 0.8 * (distances <= radii[:, None])[:, None]
        return np.concatenate([starts, np.hstack([memberships * (1 - taken), taken])])
