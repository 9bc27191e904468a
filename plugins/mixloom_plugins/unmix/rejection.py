"""Whether the data reject a fitted scale mixture.

If the fit is right, its cdf at each value is uniform. Kolmogorov's test is applied to those
probabilities, and to their distances from 1/2, in which a second peak shows twice as strongly.
The fit was made to the same data, so the test errs on the side of silence.
"""

import numpy as np

from mixloom import Distribution
from mixloom.kit import Array, warn_accuracy
from mixloom_plugins.unmix.inputs import DensityValues

_LEVEL = 0.005  # of each of the two tests
_NOTICEABLE = 0.02  # with enough data, a smaller gap is significant but of no concern
_COARSEST_ROUNDING = 0.2  # a larger share of equal values is a peak in its own right
_MOST_TESTED = 50_000  # values: enough to show any noticeable gap
_OF_SCALES = (
    "A scale mixture has one symmetric peak; `check_scale_mixture` says what is different here."
)


def thinned(count: int) -> slice:
    return slice(None, None, count // _MOST_TESTED + 1)


def check_against_sample(values: Array, probabilities: Array) -> None:
    """`probabilities` are the fitted cdf at each value."""
    plain, folded = (_from_uniform(u) for u in (probabilities, np.abs(2 * probabilities - 1)))
    if is_rejected(max(plain, folded), values):
        warn_of_gap(max(plain, folded / 2))


def is_rejected(gap: float, values: Array, *, may_be_rounded: bool = True) -> bool:
    tie = min(np.unique(values, return_counts=True)[1].max() / values.size, _COARSEST_ROUNDING)
    return bool(gap > np.sqrt(np.log(2 / _LEVEL) / (2 * values.size)) + tie * may_be_rounded)


def warn_of_gap(gap: float, advice: str = _OF_SCALES) -> None:
    if gap > _NOTICEABLE:
        warn_accuracy(
            f"The data reject this fit: their cdf is {gap:.2g} from the fitted one. {advice}"
        )


def area_between(table: DensityValues, fitted: Distribution) -> float:
    """The largest gap between the two cdfs, as far as the table's rows show it."""
    gaps = fitted.pdf(table.x) - table.density
    return float(np.abs(np.cumsum((gaps[:-1] + gaps[1:]) / 2 * np.diff(table.x))).max())


def _from_uniform(u: Array) -> float:
    return float(np.abs(np.sort(u) - (np.arange(u.size) + 0.5) / u.size).max() + 0.5 / u.size)
