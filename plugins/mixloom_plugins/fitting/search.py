"""The best optimum for each number of components.

The starts for k components are seeded partitions of the data, and the best fit with k - 1 with one
component split or inserted. The best of them then has each component taken out in turn and put back
in the same ways, for as long as that gains (after Ueda et al., 2000, Neural Computation 12:2109).
All starts climb a little, and only the highest go on.
"""

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.climbing import Fits, by_em, by_newton, further, responsibilities_of
from mixloom_plugins.fitting.kinds import Kind
from mixloom_plugins.fitting.sample import Sample

_PARTITIONS, _INSERTIONS = 12, 16  # starts of either sort, at full effort
_MOST_MOVES = 60
_FULL_EFFORT, _EFFORTS = 600, (0.3, 5.0)  # observations times coordinates; and the range of effort
_NEWTON_ROUNDS, _MOST_REARRANGEMENTS, _KEPT = 24, 4, 4
SAME_OPTIMUM = 1e-7  # in the mean log-likelihood
_OUT_OF_REACH = 2.0  # in the total: rearranging components seldom gains more
_CLEAR_GAIN = 10.0  # likewise: a narrow component on a chance cluster gains less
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
        self._found: list[Fits] = []

    def optima(self, count: int, to_beat: float = -np.inf) -> Fits:
        """The highest few, the best first. Less is tried if they are far from the one to beat."""
        if not self._found:
            self._found.append(self._climbed(np.ones((1, 1, self._sample.size))))
        while (wanted := len(self._found) + 1) <= count:
            starts = self._grown(self._memberships(self._found[-1]), self._effort)
            starts = np.concatenate([starts, self._partitions(wanted)])
            self._found.append(self._climbed(starts))
        hopeless = to_beat - _OUT_OF_REACH / self._sample.counts.sum()
        for _ in range(_MOST_REARRANGEMENTS if self._has_rivals(count) else 0):
            if (best := self._found[count - 1]).log_likelihoods[0] < hopeless:
                break
            moves = [self._grown(each, self._effort / count) for each in self._thinned(best)]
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

    def is_spurious(self, fits: Fits) -> Array:
        """Whether a narrow component rests on a few observations that lie close by chance."""
        kind, sample = self._kind, self._sample
        effective_count = responsibilities_of(kind, fits, sample) @ (sample.worth / sample.counts)
        log_widths = np.log(kind.widths(fits.parameters))
        typical = (np.exp(fits.log_weights)[..., None] * log_widths).sum(axis=1, keepdims=True)
        is_narrow = (log_widths - typical < np.log(CLEARLY_NARROW)).any(axis=-1)
        is_on_ties = (log_widths < np.log(2 * kind.floor)).any(axis=-1)
        is_few = effective_count < fewest_points(dimension=len(sample.x))
        is_light = fits.log_weights < np.log(_CHANCE_SHARE)
        is_chance_tie = (effective_count < _CHANCE_TIES) & is_light
        is_spurious = (is_narrow & is_few) | (is_on_ties & (is_few | is_chance_tie))
        return np.asarray(is_spurious.any(axis=1))

    def _climbed(self, memberships: Array) -> Fits:
        kind, sample = self._kind, self._sample
        soft = (memberships + _SOFTNESS * memberships.mean(axis=-1, keepdims=True) ** 2) + 1e-12
        fits = by_em(kind, soft / soft.sum(axis=1, keepdims=True) * sample.counts, None, sample, 1)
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

    def _thinned(self, fits: Fits) -> list[Array]:
        """The memberships of the best fit, without each of its components in turn."""
        log_weights, parameters, levels = fits
        count = log_weights.shape[1]
        others = (np.delete(np.arange(count), k) for k in range(count))
        return [
            self._memberships(Fits(log_weights[:, k], parameters[:, k], levels)) for k in others
        ]

    def _some(self, starts: Array, most: float) -> Array:
        return starts[np.sort(self._generator.permutation(len(starts))[: max(int(most), 20)])]

    def _partitions(self, count: int) -> Array:
        """By the nearest of some centres, as in k-means++ (Arthur and Vassilvitskii, 2007)."""
        x, counts, starts = self._x, self._sample.counts, []
        if len(x) == 1:  # by rank too, which suits data that span many decades
            ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
            starts.append(np.floor(ranks * count) == np.arange(count)[:, None])
        for start in range(int(_PARTITIONS * self._effort)):
            distances, chances = np.empty((0, counts.size)), counts
            for _ in range(count):
                totals = np.cumsum(chances)
                centre = x[:, [totals.searchsorted(self._generator.random() * totals[-1])]]
                distances = np.vstack([distances, ((x - centre) ** 2).sum(axis=0)])
                chances = counts * distances.min(axis=0) ** (1 if start % 3 else 0.25) + 1e-300
            starts.append(distances.argmin(axis=0) == np.arange(count)[:, None])
        return np.array(starts, float)

    def _grown(self, memberships: Array, effort: float) -> Array:
        """With one more component, which takes a part of one, or the neighbours of some point."""
        x, counts, starts = self._x, self._sample.counts, []
        for k, own in enumerate(memberships):
            gaps = x - np.average(x, axis=1, weights=own * counts + 1e-300)[:, None]
            along = np.linalg.eigh((gaps * own * counts) @ gaps.T)[1][:, -1] @ gaps
            middle = np.quantile(
                np.abs(along), 0.5, weights=own * counts + 1e-300, method="inverted_cdf"
            )
            for taken in (along > 0, np.abs(along) > middle):
                starts.append(np.vstack([memberships, own * taken]))
                starts[-1][k] *= ~taken
        for _ in range(int(np.ceil(_INSERTIONS * effort))):
            distances = ((x - x[:, [self._generator.integers(counts.size)]]) ** 2).sum(axis=0)
            fewest = len(x) + 2
            size = fewest * max(counts.size / (4 * fewest), 1) ** self._generator.random()
            taken = distances <= np.sort(distances)[min(int(size), counts.size) - 1]
            starts.append(np.vstack([memberships * (1 - 0.8 * taken), 0.8 * taken]))
        return np.array(starts)
