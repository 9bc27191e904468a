"""Is it a scale mixture of normals? The necessary conditions of Hamdan and Nolan (2004), section 5.

The density must be unimodal and symmetric, its kurtosis at least 3, and its log convex in x**2.
For a law or a table, all but the kurtosis are checked by contrasts: linear combinations of the log
density at a few points, none of which can be positive for a scale mixture. A sample is tested by
`bootstrap`. Passing proves nothing.
"""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mixloom import Distribution, Table, storable
from mixloom.kit import Array, ModelError, canvas
from mixloom_plugins.unmix import inputs
from mixloom_plugins.unmix.checking.bootstrap import evidence_in
from mixloom_plugins.unmix.inputs import Data, DensityValues
from mixloom_plugins.unmix.smoothing import kernel_estimate, robust_bandwidth

_CHECKS = ["unimodal", "symmetric", "kurtosis at least 3", "log/square curve convex"]

# How far the evidence against a check may go.
_DENSITY_NOISE = 1e-6  # a law's log density may come from quadrature
_TABLE_ERROR = 1e-2  # a table's values are rounded, and are interpolated here

# A sample.
_FEWEST_VALUES = 30  # in all, and under each kernel of the curve
_OVERSMOOTHING = 2  # times the usual bandwidth: less noise, and here no bias
_SAMPLE_POINTS = 12  # of the curve: more would only show the kernel's smoothing

# A law or a table.
_EXACT_POINTS = 60  # every triple is compared, so the cost grows as the cube of this
_TAIL = 1e-6  # of a law, beyond the curve; further out its density may be less accurate
_NEGLIGIBLE_END = 1e-6  # of the fourth moment: if the end rows add less, a table is complete


@storable("scale_mixture_check")
@dataclass(frozen=True, eq=False)
class ScaleMixtureCheck:
    """What `check_scale_mixture` found. It is `plausible` if every check is passed.

    Example:
        >>> ml.check_scale_mixture("gennorm(3)").checks.passed
        array([ True,  True, False, False])
    """

    plausible: bool
    verdict: str
    checks: Table
    """For each check, how far the data go against it, the limit, and whether it is passed."""
    curve: Table
    """The log/square curve: log_density against x_squared, measured from the centre."""
    centre: float
    kurtosis: float
    p_value: float | None = None
    """For a sample, which is plausible if this is above 0.01."""


class _Curve(NamedTuple):
    """The log density at distances x to the right and to the left of the centre."""

    x: Array
    right: Array
    left: Array
    both: Array
    """The log of the mean of the two densities."""


def check_scale_mixture(of: Data) -> ScaleMixtureCheck:
    """Check whether data could come from a scale mixture of normals.

    Such a law is unimodal and symmetric, its kurtosis is at least 3, and its log density is convex
    in x**2. Passing is necessary, but not sufficient. For a sample, `p_value` tests all four at
    once, and the result is `plausible` if that is above 0.01.

    Args:
        of: A sample, a distribution, or a table with the columns x and density.

    Example:
        >>> ml.check_scale_mixture(ml.sample("uniform()", 300, seed=1)).plausible
        False
    """
    data = inputs.read(of)
    centre = inputs.centre_of(data, True)
    p_value = None
    with np.errstate(all="ignore"):
        if isinstance(data, np.ndarray):
            ordered = np.sort(inputs.checked_sample(data, fewest=_FEWEST_VALUES)) - centre
            curve, kurtosis = _smoothed(ordered), _kurtosis(ordered, None)
            against, limits, p_value = evidence_in(ordered)
        else:
            if isinstance(data, Distribution):
                (curve, kurtosis), limit = _of_law(data, centre), _DENSITY_NOISE
            else:
                (curve, kurtosis), limit = _of_table(data, centre), _TABLE_ERROR
            against, limits = _violations(curve, kurtosis), np.full(len(_CHECKS), limit)
        table = Table({"x_squared": curve.x**2, "log_density": curve.both})
    passed = against <= limits
    checks = Table({"check": _CHECKS, "against": against, "limit": limits, "passed": passed})
    verdict = _verdict(passed, p_value)
    return ScaleMixtureCheck(bool(passed.all()), verdict, checks, table, centre, kurtosis, p_value)


@canvas.plot
def plot_log_square(ax: Any, of: ScaleMixtureCheck) -> None:
    """The log density against x**2, which is convex for a scale mixture and straight for a normal.

    Args:
        of: The result of `check_scale_mixture`.

    Example:
        >>> figure = ml.plot_log_square(ml.check_scale_mixture("t(5)"))
    """
    x, y = of.curve["x_squared"], of.curve["log_density"]
    label = "chord: a scale mixture stays below it"
    ax.plot(x[[0, -1]], y[[0, -1]], "--", color=canvas.GREY, label=label)
    ax.plot(x, y, "o-", color=canvas.BLUE, markersize=3, label="data")
    ax.set(xlabel="squared distance from the centre", ylabel="log density")
    ax.legend()


def _verdict(passed: Array, p_value: float | None) -> str:
    test = "" if p_value is None else f" (p = {p_value:.2g})"
    if passed.all():
        return (
            f"Passes every check{test}, which is necessary for a scale mixture of normals, "
            "not sufficient."
        )
    failed = "; ".join(np.array(_CHECKS)[~passed])
    return f"Not a scale mixture of normals{test}. It fails: {failed}."


def _violations(curve: _Curve, kurtosis: float) -> Array:
    """For each check, the most by which it is broken, or 0."""
    x, right, left, both = curve
    inner, outer = np.triu_indices(x.size, 1)
    rises = np.concatenate([right[outer] - right[inner], left[outer] - left[inner]])

    asymmetries = np.abs(right - left)[x > 0]

    first, middle, last = np.array(list(itertools.combinations(range(x.size), 3))).T
    share = (x[middle] ** 2 - x[first] ** 2) / (x[last] ** 2 - x[first] ** 2)
    above_chord = both[middle] - (1 - share) * both[first] - share * both[last]

    contrasts = rises, asymmetries, np.array([3 - kurtosis]), above_chord
    return np.array([np.fmax.reduce(each, initial=0.0) for each in contrasts])


def _smoothed(ordered: Array) -> _Curve:
    """A scale mixture stays one under a Gaussian kernel, so smoothing does not bend its curve."""
    width = _OVERSMOOTHING * robust_bandwidth(ordered)
    x = np.linspace(0, _furthest_point(ordered, width), _SAMPLE_POINTS)
    density = kernel_estimate(ordered, np.append(x, -x), np.full(2 * x.size, width))
    return _curve(x, *np.split(np.log(density), 2))


def _furthest_point(ordered: Array, width: float) -> float:
    """The last distance within a bandwidth of which there are enough values; at least 2 widths."""
    sizes = np.sort(np.abs(ordered))
    span = _FEWEST_VALUES - 1
    starts, ends = sizes[:-span], sizes[span:]
    crowded = ends - starts < 2 * width
    return float(max(ends[crowded].max(initial=0.0) - width, 2 * width))


def _of_law(law: Distribution, centre: float) -> tuple[_Curve, float]:
    """The curve and the kurtosis. The points are even near the centre, and geometric far out."""
    furthest = np.max([law.isf(_TAIL) - centre, centre - law.ppf(_TAIL)])
    spread = law.outline.spread
    steps = np.linspace(0, np.arcsinh(furthest / spread), _EXACT_POINTS + 1)
    x = spread * np.sinh(steps[1:])  # not the centre itself, where the density may be infinite
    variance = law.var()
    kurtosis = law.moment_about(4, law.mean()) / variance**2 if variance < np.inf else np.inf
    return _curve(x, law.logpdf(centre + x), law.logpdf(centre - x)), float(kurtosis)


def _of_table(table: DensityValues, centre: float) -> tuple[_Curve, float]:
    """A table that stops short of the tails would understate the kurtosis, so it has none."""
    positive = table.density > 0
    x, logs = table.x[positive] - centre, np.log(table.density[positive])
    if x.size < 3:
        raise ModelError("the table needs three or more positive densities.")
    longer_side = x[x >= 0] if x[-1] >= -x[0] else x[x <= 0]
    sizes = np.unique(np.abs(longer_side))
    sizes = sizes[:: sizes.size // _EXACT_POINTS + 1]
    # Interpolating in x**2 keeps a convex curve convex.
    signed_squares = x * np.abs(x)
    right = np.interp(sizes**2, signed_squares, logs, left=np.nan, right=np.nan)
    left = np.interp(-(sizes**2), signed_squares, logs, left=np.nan, right=np.nan)

    shares = np.exp(logs) * np.gradient(x)
    at_ends = (shares * x**4)[[0, -1]].max()
    complete = at_ends < _NEGLIGIBLE_END * shares @ x**4 and x[0] < 0 < x[-1]
    return _curve(sizes, right, left), _kurtosis(x, shares) if complete else np.nan


def _curve(x: Array, right: Array, left: Array) -> _Curve:
    """Where one side is missing, the other stands for both."""
    log_mean = np.logaddexp(right, left) - np.log(2)
    both = np.where(np.isnan(right + left), np.fmax(right, left), log_mean)
    return _Curve(x, right, left, both)


def _kurtosis(x: Array, shares: Array | None) -> float:
    squares = ((x - np.average(x, weights=shares)) / np.abs(x).max()) ** 2
    return float(np.average(squares**2, weights=shares) / np.average(squares, weights=shares) ** 2)
