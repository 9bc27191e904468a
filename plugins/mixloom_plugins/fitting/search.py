"""The best optimum for each number of components.

The starts for k components are seeded partitions of the data, and the best fit with k - 1 with one
component split or inserted. The best of them then has each component taken out in turn and put back
in the same ways, for as long as that gains (after Ueda et al., 2000, Neural Computation 12:2109).
All starts climb a little, and only the highest go on.
"""

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.climbing import Fits, by_em, expected, finished, further
from mixloom_plugins.fitting.kinds import Kind
from mixloom_plugins.fitting.sample import Sample

_PARTITIONS, _INSERTIONS = 12, 16  # at full effort
_MOST_MOVES = 60
_FULL_EFFORT, _EFFORTS = 600, (0.3, 5.0)  # observations times coordinates; and the range of effort
_STAGES = ((10, 10), (30, 4))  # steps of EM, and how many fits go on after them
_NEWTON_STEPS, _MOST_ROUNDS = 25, 4
_SAME_HEIGHT = 1e-7
_SOFTNESS = 1e-3  # of each observation, a start gives this share to the other components
_NARROW = 0.05  # beside the typical width
_CHANCE_TIES, _CHANCE_SHARE = 20, 0.1  # rounding alone can tie so many, and such a share


class Search:
    def __init__(self, kind: Kind, sample: Sample, generator: "np.random.Generator") -> None:
        self._kind, self._sample, self._generator = kind, sample, generator
        self._x = sample.x - sample.x.mean(axis=1, keepdims=True)
        self._x /= np.ptp(self._x, axis=1, keepdims=True)
        self._x /= self._x.std(axis=1, keepdims=True)
        self._effort = float(np.clip(_FULL_EFFORT / sample.x.size, *_EFFORTS))
        self._breadth = round(max(self._effort, 1) ** 0.5)
        self._found: list[Fits] = []

    def optima(self, count: int) -> Fits:
        """The highest few, the best first."""
        if not self._found:
            self._found.append(self._climbed(np.ones((1, 1, self._sample.size))))
        while len(self._found) < count:
            wanted = len(self._found) + 1
            starts = self._grown(self._memberships(self._found[-1]), self._effort)
            self._found.append(self._climbed(np.concatenate([starts, self._partitions(wanted)])))
        for _ in range(_MOST_ROUNDS if count > 1 else 0):
            best = self._found[count - 1]
            moves = [self._grown(each, self._effort / count) for each in self._thinned(best)]
            again = self._climbed(self._some(np.concatenate(moves), _MOST_MOVES * self._effort))
            both = self._ranked(Fits(*map(np.concatenate, zip(best, again, strict=True))), 4)
            self._found[count - 1] = both
            if abs(both.heights[0] - best.heights[0]) < _SAME_HEIGHT:
                break
        return self._found[count - 1]

    def is_spurious(self, fits: Fits) -> Array:
        """Whether a narrow component rests on a few observations that lie close by chance."""
        sample = self._sample
        support = expected(self._kind, *fits[:2], sample)[0] @ (sample.worth / sample.counts)
        logs = np.log(self._kind.widths(fits.parameters))
        typical = (np.exp(fits.log_weights)[..., None] * logs).sum(axis=1, keepdims=True)
        is_narrow = (logs - typical < np.log(_NARROW)).any(axis=-1)
        is_on_ties = (logs < np.log(2 * self._kind.floor)).any(axis=-1)
        is_few = support < 2 * len(sample.x) + 2.5
        is_chance_tie = (support < _CHANCE_TIES) & (fits.log_weights < np.log(_CHANCE_SHARE))
        is_spurious = (is_narrow & is_few) | (is_on_ties & (is_few | is_chance_tie))
        return np.asarray(is_spurious.any(axis=1))

    def _climbed(self, memberships: Array) -> Fits:
        kind, sample = self._kind, self._sample
        shares = (memberships + _SOFTNESS * memberships.mean(axis=-1, keepdims=True) ** 2) + 1e-12
        fits = by_em(
            kind, shares / shares.sum(axis=1, keepdims=True) * sample.counts, None, sample, 1
        )
        for steps, kept in _STAGES:
            fits = self._ranked(further(kind, fits, sample, steps), kept * self._breadth)
        ends = [
            finished(kind, fits.take([k]), sample, sample, _NEWTON_STEPS)[0]
            for k in range(len(fits.heights))
        ]
        return self._ranked(Fits(*map(np.concatenate, zip(*ends, strict=True))), len(ends))

    def _ranked(self, fits: Fits, kept: int) -> Fits:
        """Distinct fits, the highest first. Spurious ones count only if there are no others."""
        is_sound = ~self.is_spurious(fits) & np.isfinite(fits.heights)
        rows = np.flatnonzero(is_sound | ~is_sound.any())
        rows = rows[np.argsort(-fits.heights[rows], kind="stable")]
        is_new = ~(-np.diff(fits.heights[rows], prepend=np.inf) < _SAME_HEIGHT)
        return fits.take(rows[is_new][:kept])

    def _memberships(self, fits: Fits) -> Array:
        shares, _ = expected(self._kind, fits.log_weights[:1], fits.parameters[:1], self._sample)
        return np.asarray(shares[0] / self._sample.counts)

    def _thinned(self, fits: Fits) -> list[Array]:
        """The memberships of the best fit, without each of its components in turn."""
        count = fits.log_weights.shape[1]
        others = (np.delete(np.arange(count), k) for k in range(count))
        return [
            self._memberships(Fits(fits.log_weights[:, k], fits.parameters[:, k], fits.heights))
            for k in others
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
                centre = x[:, [self._generator.choice(counts.size, p=chances / chances.sum())]]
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
