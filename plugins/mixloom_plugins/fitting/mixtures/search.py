"""The best optimum for each number of components.

1. The starts for k components are seeded partitions of the data, and the best fit with k - 1 with
   one component split or inserted.
2. All starts climb a little by EM, and only the highest go on, at last by Newton's method.
3. The best has each component taken out in turn and put back in the same ways, for as long as that
   gains (after Ueda et al., 2000, Neural Computation 12:2109).

Normals that are clearly apart are spared all this: see `shortcut`.
"""

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.ascent import SAME_OPTIMUM
from mixloom_plugins.fitting.mixtures.climbing import by_newton
from mixloom_plugins.fitting.mixtures.em import Fits, further, ranked, started
from mixloom_plugins.fitting.mixtures.kinds import Kind
from mixloom_plugins.fitting.mixtures.normals import Normals
from mixloom_plugins.fitting.mixtures.shortcut import MOST_REARRANGEMENTS, OUT_OF_REACH, Shortcut
from mixloom_plugins.fitting.mixtures.starts import Starts
from mixloom_plugins.fitting.sample import Sample

# A small sample has more optima, and each start costs less. So it gets more starts.
_USUAL_SIZE = 600  # observations times coordinates, for an effort of 1
_EFFORTS = (0.3, 5.0)  # the least and the most
_MOST_MOVES = 60  # starts in one rearrangement, at an effort of 1
_FEWEST_MOVES = 20  # at any effort

_NEWTON_ROUNDS = 24  # enough to rank the optima; only the best is then finished
_KEPT = 4  # optima, for the table of peaks
_CLEAR_GAIN = 10.0  # in the total log-likelihood: a narrow component on a chance cluster gains less


class Search:
    def __init__(self, kind: Kind, sample: Sample, generator: "np.random.Generator") -> None:
        self._kind, self._sample, self._generator = kind, sample, generator
        self._starts = Starts(kind, sample, generator)
        self._effort = float(np.clip(_USUAL_SIZE / (sample.x.size * kind.cost), *_EFFORTS))
        self._found: dict[int, Fits] = {}
        """By their number of components."""

    def optima(self, count: int, to_beat: float = -np.inf) -> Fits:
        """The highest few, the best first. Less is tried if they are far below `to_beat`."""
        if isinstance(self._kind, Normals) and count > len(self._found) + 1:
            [own] = self._generator.spawn(1)  # so that the full search does not depend on this
            if clear := Shortcut(self._kind, self._sample, self._effort, own).fit(count):
                return clear
        for each in range(len(self._found) + 1, count + 1):
            self._found[each] = self.climbed(self._first_starts(each))
        if self._has_rivals(count):
            self._found[count] = self._rearranged(self._found[count], to_beat)
        return self._found[count]

    def climbed(self, starts: Array) -> Fits:
        """The optima that the most promising of these lead to."""
        kind, sample = self._kind, self._sample
        fits, breadth = started(kind, starts, sample, 1), round(max(self._effort, 1) ** 0.5)
        for steps, kept in kind.em_stages if starts.shape[1] > 1 else ():
            fits = ranked(kind, further(kind, fits, sample, steps), sample, kept * breadth)
        fits, _ = by_newton(kind, fits, sample, sample, _NEWTON_ROUNDS)
        return ranked(kind, fits, sample)

    def _first_starts(self, count: int) -> Array:
        if count == 1:
            return np.ones((1, 1, self._sample.size))
        grown = self._starts.grown(self._starts.of_the_best(self._found[count - 1]), self._effort)
        return np.concatenate([grown, self._starts.partitions(count, self._effort)])

    def _has_rivals(self, count: int) -> bool:
        """Two components that are far better than one leave no room for another optimum."""
        if count != 2:
            return count > 2
        gain = self._found[2].levels[0] - self._found[1].levels[0]
        return bool(gain * self._sample.counts.sum() < _CLEAR_GAIN)

    def _rearranged(self, fits: Fits, to_beat: float) -> Fits:
        effort = self._effort / fits.log_weights.shape[1]  # for each component that is taken out
        most = max(int(_MOST_MOVES * self._effort), _FEWEST_MOVES)
        for _ in range(MOST_REARRANGEMENTS):
            if (before := fits.levels[0]) < to_beat - OUT_OF_REACH / self._sample.counts.sum():
                break
            moves = np.concatenate(
                [self._starts.grown(each, effort) for each in self._starts.thinned(fits)]
            )
            some = moves[np.sort(self._generator.permutation(len(moves))[:most])]
            fits = ranked(self._kind, Fits.join(fits, self.climbed(some)), self._sample, _KEPT)
            if abs(fits.levels[0] - before) < SAME_OPTIMUM:
                break
        return fits
