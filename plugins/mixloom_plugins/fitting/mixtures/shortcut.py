"""The best of a few starts for a mixture of normals, if it leaves no room for a higher optimum.

A rival could win in two ways, and both must be ruled out.

1. It gives up one of the components, and uses that elsewhere. It cannot, if the loss of any
   component costs far more than a further one can gain.
2. It shares out some stray values in another way. It cannot, if there are none: no region holds
   another share of the data than the fit gives it.
"""

import numpy as np
import scipy

from mixloom.kit import Array
from mixloom_plugins.fitting.mixtures.em import (
    Fits,
    is_spurious,
    ranked,
    responsibilities_of,
    started,
)
from mixloom_plugins.fitting.mixtures.normals import Normals
from mixloom_plugins.fitting.mixtures.starts import Starts
from mixloom_plugins.fitting.narrowness import CLEARLY_NARROW, fewest_points
from mixloom_plugins.fitting.sample import Sample

MOST_REARRANGEMENTS = 4
"""Rounds in which a component is taken out, and put in elsewhere."""
OUT_OF_REACH = 2.0
"""In the total log-likelihood: rearranging components seldom gains more."""

_CHANCE_GAIN = 5.0  # likewise: about what a further component gains where none is needed
_CHANCE_EXCESS = 12.0  # likewise: the densest stretch of a sample seldom gains more
_QUICK_STEPS = 8  # of EM from each partition: components that are clearly apart need no more
_TRIAL_STEPS = 4  # of EM, with a component more or less
_CLEAR_RATIO = 3.0  # of a loss to a gain: so few steps overrate the one and underrate the other
_SAME_SHARE = 0.5  # of an observation: fits that differ by more give it to another component
_VALUES_PER_NUMBER = 10  # with fewer, one value taken or left can make another optimum


class Shortcut:
    """Tries those few starts. A *level* is a mean log-likelihood, as are gains and losses."""

    def __init__(
        self, kind: Normals, sample: Sample, effort: float, generator: "np.random.Generator"
    ) -> None:
        self._kind, self._sample, self._effort = kind, sample, effort
        self._starts = Starts(kind, sample, generator)
        self._evidence = float(sample.worth.sum())  # a stand-in shows no more than its own size

    def fit(self, count: int) -> Fits | None:
        """The best fit with `count` components; None if any doubt is left."""
        fits = started(self._kind, self._starts.partitions(count, 1.0), self._sample, _QUICK_STEPS)
        best = ranked(self._kind, fits, self._sample, 1)
        return self._on_the_line(fits, best) if len(self._sample.x) == 1 else self._in_space(best)

    def _on_the_line(self, fits: Fits, best: Fits) -> Fits | None:
        """`best`, if it is beyond doubt. One scan finds stray values and what more could gain."""
        if not self._agree(fits, best):
            return None
        gain = _excess_in_a_run(self._kind, best, self._sample)
        fits_well = gain * self._sample.counts.sum() < _CHANCE_EXCESS
        return best if fits_well and self._outweighs(best, gain) else None

    def _in_space(self, best: Fits) -> Fits | None:
        """Add a component and drop another, until each outweighs any further one."""
        for _ in range(MOST_REARRANGEMENTS):
            [level], start = best.levels, self._starts.of_the_best(best)
            more = self._best_from(self._starts.grown(start, self._effort), _TRIAL_STEPS)
            if self._outweighs(best, more.levels[0] - level):
                gain = _excess_far_out(self._kind, best, self._sample)
                return best if gain * self._evidence < _CHANCE_GAIN else None
            best = self._best_from(self._starts.thinned(more), 2 * _QUICK_STEPS)
            if not best.levels[0] > level + _CHANCE_GAIN / self._evidence:
                break
        return None

    def _best_from(self, starts: Array, steps: int) -> Fits:
        return ranked(self._kind, started(self._kind, starts, self._sample, steps), self._sample, 1)

    def _agree(self, fits: Fits, best: Fits) -> bool:
        """Whether several are about as high as the best, and share out the data as it does."""
        close = fits.take(fits.levels > best.levels[0] - OUT_OF_REACH / self._evidence)
        if close.levels.size < 2:
            return False
        shares = responsibilities_of(self._kind, close, self._sample) / self._sample.counts
        by_place = np.argsort(shares @ self._sample.x[0] / shares.sum(axis=-1))
        shares = np.take_along_axis(shares, by_place[..., None], axis=1)
        return bool(np.ptp(shares, axis=0).max() < _SAME_SHARE)

    def _outweighs(self, fit: Fits, gain: float) -> bool:
        """Whether each component rests on many values, and its loss costs far more than this."""
        kind, sample = self._kind, self._sample
        least = np.exp(fit.log_weights.min()) * sample.counts.sum()
        if least < _VALUES_PER_NUMBER * len(kind.names) or is_spurious(kind, fit, sample)[0]:
            return False
        fewer = started(kind, self._starts.thinned(fit), sample, _TRIAL_STEPS)
        loss = fit.levels[0] - fewer.levels.max()
        return bool(loss > _CLEAR_RATIO * max(gain, _CHANCE_GAIN / self._evidence))


def _excess_far_out(kind: Normals, fit: Fits, sample: Sample) -> float:
    """The gain from outliers: in regions of the 1, 2, 4, ... values furthest from the fit."""
    squares = kind.squared_distances(fit.parameters[0], sample).min(axis=0)
    order = np.argsort(-squares)
    last = 2 ** np.arange(int(np.log2(sample.size))) - 1
    seen = np.cumsum(sample.counts[order])[last] / sample.counts.sum()
    fitted = scipy.special.chdtrc(len(sample.x), squares[order[last]])
    return _greatest_gain(seen, np.minimum(fitted, seen))


def _excess_in_a_run(kind: Normals, fit: Fits, sample: Sample) -> float:
    """The gain from any run of 1, 2, 4, ... neighbours, so no cluster or outlier is missed.

    A very narrow component on a few values would be spurious, so such a run is widened.
    """
    [x], counted = sample.x, np.append(0, np.cumsum(sample.counts))
    first = np.arange(x.size)
    last = np.minimum(first + 2 ** np.arange(int(np.log2(x.size)))[:, None] - 1, x.size - 1)
    sizes = counted[last + 1] - counted[first]
    laws, weights = kind.laws(fit.parameters[0]), np.exp(fit.log_weights[0])

    def fitted_shares(before: Array, after: Array) -> Array:
        ends = np.array([x - before, x + after])
        each = [law.answer("cdf", ends.ravel(), log=False).value for law in laws]
        up_to_start, up_to_end = (weights @ each).reshape(ends.shape)
        return np.asarray(up_to_end[last] - up_to_start[first])

    # A value that stands for others may have them anywhere between its neighbours.
    gaps, is_vague = np.diff(x, prepend=x[0], append=x[-1]), sample.counts > sample.worth
    reach = np.fmax(np.array([gaps[:-1], gaps[1:]]) * is_vague, kind.floor)
    wider = np.fmax(reach, CLEARLY_NARROW * kind.widths(fit.parameters).min())
    is_few, seen = sizes < fewest_points(dimension=1), sizes / counted[-1]
    fitted = np.where(is_few, fitted_shares(*wider), fitted_shares(*reach))
    # A run that was widened may only seem too empty.
    is_widened = is_few | is_vague[first] | is_vague[last]
    return _greatest_gain(seen, np.where(is_widened, np.minimum(fitted, seen), fitted))


def _greatest_gain(seen: Array, fitted: Array) -> float:
    """The most that the level would rise, if one region got the share that was seen in it."""
    inside, outside = np.log(seen / fitted), np.log((1 - seen) / (1 - fitted))
    return float((seen * inside + (1 - seen) * outside).max())
