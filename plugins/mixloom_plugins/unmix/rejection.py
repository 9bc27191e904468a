"""How far a fitted mixture is from its data, and warnings if they reject it or its grid.

A sample is judged by Kolmogorov's test. The fit was made to the same data, so the test errs on the
side of silence.
"""

import numpy as np

from mixloom import Distribution, Guarantee
from mixloom.kit import Array, measured_error, warn_accuracy
from mixloom_plugins.unmix.inputs import DensityValues, Read

_LEVEL = 0.005  # a scale mixture is tested twice, which makes 1%
_NOTICEABLE = 0.02  # with enough data, a smaller gap is significant but of no concern
_COARSEST_ROUNDING = 0.2  # a larger share of equal values is a peak in its own right
_MOST_TESTED = 50_000  # values: enough to show any noticeable gap
_SEARCH_POINTS = 17  # 16 parts to a range, so that a million values take five rounds

_PILE = 0.02  # less weight on an end of the grid may be due to a few outlying values
_JUST_OUTSIDE = 1.2  # a factor of about one step of the default grid

OF_SCALES = (
    "A scale mixture has one symmetric peak; `check_scale_mixture` says what is different here."
)
OF_ANY_KERNEL = "The kernel or the nodes may not suit them."


def checked_gap(data: Read, fitted: Distribution, advice: str) -> Guarantee:
    """The largest gap between the cdfs, or for a table between the densities.

    If the data reject the fit, a warning gives the `advice`. A sample must be sorted.
    """
    if isinstance(data, DensityValues):
        gaps = fitted.pdf(data.x) - data.density
        in_the_cdf = np.cumsum((gaps[:-1] + gaps[1:]) / 2 * np.diff(data.x))
        warn_of_gap(np.abs(in_the_cdf).max(), advice)
        return Guarantee("sup_density", float(np.abs(gaps).max()), proven=False)
    if isinstance(data, Distribution):
        gap = measured_error(data, fitted, "kolmogorov")
        warn_of_gap(gap, advice)
    else:
        gap = cdf_gap(fitted, data)
        if advice == OF_SCALES:
            tested = data[thinned(data.size)]
            check_scale_fit(tested, fitted.cdf(tested))
        elif is_rejected(gap, data, may_be_rounded=not fitted.has_atoms):
            warn_of_gap(gap, advice)
    return Guarantee("kolmogorov", gap, proven=False)


def cdf_gap(law: Distribution, ordered: Array) -> float:
    """Kolmogorov's statistic, exactly, by branch and bound over ranges of the sorted sample.

    Both cdfs rise, so their values at a range's ends bound the gap inside it. Only the ranges that
    could hold a larger gap than the one found so far are divided further.
    """
    n, gap = ordered.size, 0.0
    first, last = np.zeros(1, int), np.array([n - 1])
    while first.size:
        ranks = np.linspace(first, last, _SEARCH_POINTS, axis=1).round().astype(int)
        cdf = law.cdf(ordered[ranks])
        below = cdf - law.pmf(ordered[ranks]) if law.has_atoms else cdf
        gap = max(gap, float(np.maximum((ranks + 1) / n - cdf, below - ranks / n).max()))
        starts, ends = ranks[:, :-1], ranks[:, 1:]
        could_be = np.maximum(ends / n - cdf[:, :-1], below[:, 1:] - starts / n)
        unsure = (could_be > gap) & (ends - starts > 1)
        first, last = starts[unsure], ends[unsure]
    return gap


def thinned(count: int) -> slice:
    return slice(None, None, count // _MOST_TESTED + 1)


def check_scale_fit(values: Array, probabilities: Array) -> None:
    """`probabilities` are the fitted cdf at each value, and are uniform if the fit is right.

    So are their distances from 1/2, in which a second peak shows twice as strongly.
    """
    plain, folded = _from_uniform(probabilities), _from_uniform(np.abs(2 * probabilities - 1))
    if is_rejected(max(plain, folded), values):
        warn_of_gap(max(plain, folded / 2), OF_SCALES)


def _from_uniform(u: Array) -> float:
    return float(np.abs(np.sort(u) - (np.arange(u.size) + 0.5) / u.size).max() + 0.5 / u.size)


def is_rejected(gap: float, values: Array, *, may_be_rounded: bool = True) -> bool:
    """Rounding may add as much to the gap as the commonest value's share."""
    by_chance = np.sqrt(np.log(2 / _LEVEL) / (2 * values.size))
    tie = min(np.unique(values, return_counts=True)[1].max() / values.size, _COARSEST_ROUNDING)
    return bool(gap > by_chance + tie * may_be_rounded)


def warn_of_gap(gap: float, advice: str) -> None:
    if gap > _NOTICEABLE:
        warn_accuracy(
            f"The data reject this fit: their cdf is {gap:.2g} from the fitted one. {advice}"
        )


def just_outside(scales: Array) -> Array:
    """A scale below the grid, and one above it."""
    return np.array([scales.min() / _JUST_OUTSIDE, scales.max() * _JUST_OUTSIDE])


def warn_of_piles(scales: Array, weights: Array, better_outside: Array) -> None:
    """Weight on an end of the grid matters if a scale beyond that end would fit better."""
    ends = (scales.argmin(), "smallest"), (scales.argmax(), "largest")
    for (end, name), better in zip(ends, better_outside, strict=True):
        if better and weights[end] > _PILE and scales.size > 1:
            warn_accuracy(
                f"Weight {weights[end]:.2g} piles up at the {name} scale of the grid, "
                f"{scales[end]:.3g}. The data ask for scales beyond it; extend rgrid."
            )
