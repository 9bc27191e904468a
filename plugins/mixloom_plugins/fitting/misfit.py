"""Scans for a region that holds another share of the data than a fit of normals gives it.

Each returns the most that the mean log-likelihood would gain if one region got its true share.
"""

import numpy as np
import scipy

from mixloom.kit import Array
from mixloom_plugins.fitting.climbing import Fits
from mixloom_plugins.fitting.normals import Normals
from mixloom_plugins.fitting.sample import Sample


def excess_far_out(kind: Normals, fit: Fits, sample: Sample) -> float:
    """The regions hold the 1, 2, 4, ... values that are furthest from every component."""
    squares = kind.squared_distances(fit.parameters[0], sample).min(axis=0)
    order = np.argsort(-squares)
    last = 2 ** np.arange(int(np.log2(sample.size))) - 1
    seen = np.cumsum(sample.counts[order])[last] / sample.counts.sum()
    fitted = scipy.special.chdtrc(len(sample.x), squares[order[last]])
    return _greatest_gain(seen, np.minimum(fitted, seen))


def excess_on_the_line(
    kind: Normals, fit: Fits, sample: Sample, few: float, narrow: float
) -> float:
    """The regions are all runs of 1, 2, 4, ... neighbours, so no cluster or outlier is missed.

    On fewer than `few` values, a component `narrow` times as wide as the others would be spurious.
    So such a run is widened to that.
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
    wider = np.fmax(reach, narrow * kind.widths(fit.parameters).min())
    is_few, seen = sizes < few, sizes / counted[-1]
    fitted = np.where(is_few, fitted_shares(*wider), fitted_shares(*reach))
    # A run that was widened may only seem too empty.
    is_widened = is_few | is_vague[first] | is_vague[last]
    return _greatest_gain(seen, np.where(is_widened, np.minimum(fitted, seen), fitted))


def _greatest_gain(seen: Array, fitted: Array) -> float:
    inside, outside = np.log(seen / fitted), np.log((1 - seen) / (1 - fitted))
    return float((seen * inside + (1 - seen) * outside).max())
