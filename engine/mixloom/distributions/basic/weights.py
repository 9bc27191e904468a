"""The weights of a finite mixture."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mixloom.errors import ModelError
from mixloom.numerics.arrays import EPS, Array, as_numbers, ranks

_NEAR_OVERFLOW = 1e290  # the sum of a million such weights could overflow


def normalised(weights: ArrayLike | None, count: int) -> Array:
    """Checked weights that sum to 1. Ones that already do are kept, so saving loses nothing."""
    if weights is None:
        return np.full(count, 1 / count)
    weights = np.array(as_numbers(weights, "weights"))
    if weights.shape != (count,):
        raise ModelError(f"weights must be a list of {count} numbers, not of {weights.size}.")
    listed = weights.tolist()  # for the few that most mixtures have, lists are quicker
    if math.isnan(sum(listed)) or min(listed) < 0 or (largest := max(listed)) == math.inf:
        first = int(np.argmin((weights >= 0) & (weights < np.inf)))
        raise ModelError(
            f"weights must be finite and 0 or more, but weight {first + 1} is {weights[first]:g}."
        )
    if not largest:
        raise ModelError("weights must not all be zero.")
    if largest > _NEAR_OVERFLOW:
        weights = np.ldexp(weights, -64)  # a power of 2 changes no digit
        listed = weights.tolist()
    total = math.fsum(listed)
    return weights if abs(total - 1) <= 2 * EPS else weights / total


def choose(weights: Array, u: Array) -> Array:
    """The component that each uniform u selects. One of zero weight is never chosen."""
    last = np.flatnonzero(weights)[-1]
    return ranks(np.cumsum(weights[:last]), u)


def weighted_bulk(centres: Array, spreads: Array, weights: Array) -> tuple[float, float]:
    """A rough centre and spread of the mixture, from those of its components."""

    def quantiles(values: Array, levels: list[float]) -> Array:
        order = np.argsort(values)
        rank = np.searchsorted(np.cumsum(weights[order]), np.multiply(levels, weights.sum()))
        return np.asarray(values[order[rank]])

    first, centre, third = quantiles(centres, [0.25, 0.5, 0.75])
    return float(centre), float(max(third - first, quantiles(spreads, [0.5])[0]))


def marks_around(centres: Array, spreads: Array) -> Array:
    """Points on either side of each peak. Rounding them lets overlapping peaks share theirs."""
    step = 2.0 ** np.ceil(np.log2(spreads))[:, None]
    marks = (np.round(centres[:, None] / step) + np.array([-1, 0, 1])) * step
    return np.asarray(marks[np.isfinite(marks)])


def as_frequencies(frequencies: ArrayLike | None, count: int) -> Array:
    """How often each of `count` observations occurred; once by default."""
    if not count:
        raise ModelError("there are no observations.")
    if frequencies is None:
        return np.ones(count)
    counts = np.atleast_1d(as_numbers(frequencies, "frequencies"))
    if counts.shape != (count,):
        raise ModelError(
            f"frequencies needs one for each of the {count} values, not {counts.size}."
        )
    if not (good := (counts >= 0) & (counts < np.inf)).all():
        row = int(good.argmin())
        raise ModelError(f"frequencies must be 0 or more, not {counts[row]:g} (row {row + 1}).")
    if not counts.any():
        raise ModelError("frequencies must not all be 0.")
    return counts
