"""Whether the data reject a fitted scale mixture.

If the fit is right, its cdf at each value is uniform. Kolmogorov's test is applied to those
probabilities, and to their distances from 1/2, in which a second peak shows twice as strongly.
The fit was made to the same data, so the test errs on the side of silence.
"""

import numpy as np

from mixloom.kit import Array, warn_accuracy

_LEVEL = 0.005  # of each of the two tests
_NOTICEABLE = 0.02  # with enough data, a smaller gap is significant but of no concern
_COARSEST_ROUNDING = 0.2  # a larger share of equal values is a peak in its own right
_MOST_TESTED = 50_000  # values: enough to show any noticeable gap


def thinned(count: int) -> slice:
    return slice(None, None, count // _MOST_TESTED + 1)


def check_against_sample(values: Array, probabilities: Array) -> None:
    """`probabilities` are the fitted cdf at each value."""
    count = values.size
    tie = min(np.unique(values, return_counts=True)[1].max() / count, _COARSEST_ROUNDING)
    limit = np.sqrt(np.log(2 / _LEVEL) / (2 * count))
    plain, folded = (_from_uniform(u) for u in (probabilities, np.abs(2 * probabilities - 1)))
    if max(plain, folded) > limit + tie:
        warn_of_gap(max(plain, folded / 2))


def warn_of_gap(gap: float) -> None:
    if gap > _NOTICEABLE:
        warn_accuracy(
            f"The data reject this fit: their cdf is {gap:.2g} from the fitted one. A scale "
            "mixture has one symmetric peak; `check_scale_mixture` says what is different here."
        )


def _from_uniform(u: Array) -> float:
    return float(np.abs(np.sort(u) - (np.arange(u.size) + 0.5) / u.size).max() + 0.5 / u.size)
