"""Simulated values, censored or binned as the real ones were."""

import numpy as np

from mixloom.kit import Array, ModelError
from mixloom_plugins.fitting import sample as samples
from mixloom_plugins.fitting.sample import Sample


def seen_like(real: Sample, draws: Array, generator: "np.random.Generator") -> Sample:
    """The draws, one for each observation of `real`, as that study would have recorded them.

    If all real values lie in shared bins, each draw goes into its bin. Otherwise each row gets a
    lower and an upper limit, and a draw beyond one is censored there.
    """
    if real.bounds is None:
        return samples.checked(draws.T)
    (lower, upper), [x] = real.bounds, draws
    is_exact, is_right = lower == upper, upper == np.inf
    if not is_exact.any() and (bins := _as_bins(real.bounds)) is not None:
        places = np.searchsorted(bins[0], x, side="right") - 1
        is_in_a_bin = (places >= 0) & (x <= bins[1, places])
        lower, upper = np.where(is_in_a_bin, bins[:, places], x)
        return samples.checked(lower, None, upper)
    # A range from below all the values, such as 0, says only that the value is under a limit.
    is_left = ~(is_exact | is_right) & (lower <= min(lower.min(), x.min()))
    if not (is_exact | is_right | is_left).all():
        raise ModelError(
            "the bootstrap cannot tell how these ranges came about. It can simulate exact values, "
            "values censored on either side, and bins that all rows share."
        )
    # Lower limits are the upper limits of the negated values.
    most = _limits(np.where(is_left, upper, lower), is_right, generator)
    least = -_limits(-np.where(is_right, lower, upper), is_left, generator)
    endless = np.full(x.size, np.inf)
    ends = np.select([x >= most, x <= least], [[most, endless], [-endless, least]], x)
    return samples.checked(ends[0], None, ends[1])


def _as_bins(bounds: Array) -> Array | None:
    """The distinct ranges in order, unless some overlap."""
    bins = np.unique(bounds, axis=1)
    return bins if (bins[0, 1:] >= bins[1, :-1]).all() else None


def _limits(values: Array, is_censored: Array, generator: "np.random.Generator") -> Array:
    """Where each row is cut off above.

    A censored row shows its own limit. Any other draws one beyond its value, from Kaplan and
    Meier's estimate for the limits (Davison and Hinkley, 1997, Bootstrap Methods, section 3.5).
    """
    order = np.lexsort((is_censored, values))
    hazards = is_censored[order] / np.arange(values.size, 0, -1)
    beyond = np.cumprod(1 - hazards)
    drawn = np.searchsorted(-beyond, -beyond * generator.random(values.size), side="right")
    limits = np.empty(values.size)
    limits[order] = np.append(values[order], np.inf)[drawn]
    return np.where(is_censored, values, limits)
