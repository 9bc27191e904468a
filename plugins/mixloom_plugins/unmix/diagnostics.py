"""Is it a scale mixture of normals? The necessary conditions of Hamdan and Nolan (2004), section 5.

The density must be unimodal and symmetric, its kurtosis at least 3, and its log convex in x**2.
All but the kurtosis are checked by contrasts: linear combinations of the log density at a few
points, none of which can be positive for a scale mixture. A sample's contrasts come from a kernel
estimate, and are divided by standard errors from the delta method. The limits are rules of thumb,
not tests with an exact level, and passing proves nothing.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixloom import Distribution, Table, storable
from mixloom.kit import Array, ModelError
from mixloom_plugins.unmix import inputs
from mixloom_plugins.unmix.inputs import Data, DensityValues
from mixloom_plugins.unmix.kernel import binned, normal_density, robust_bandwidth

_CHECKS = ["unimodal", "symmetric", "kurtosis at least 3", "log/square curve convex"]

# How far the evidence against a check may go.
_MOST_STANDARD_ERRORS = 4.0  # each check takes the worst of up to 300 correlated comparisons
_DENSITY_NOISE = 1e-6  # a law's log density may come from quadrature
_TABLE_ERROR = 1e-2  # a table's values are rounded, and are interpolated here

# A sample.
_FEWEST_VALUES = 30  # in all, and under each kernel, for the standard errors to mean something
_OVERSMOOTHING = 2  # times the usual bandwidth: less noise, and here no bias
_SAMPLE_POINTS = 12  # which make 220 triples for convexity

# A law or a table.
_EXACT_POINTS = 60  # every triple is compared, so the cost grows as the cube of this
_TAIL = 1e-6  # of a law, beyond the curve; further out its density may be less accurate
_NEGLIGIBLE_END = 1e-6  # of the fourth moment: if the end rows add less, a table is complete


@storable("scale_mixture_check")
@dataclass(frozen=True, eq=False)
class ScaleMixtureCheck:
    plausible: bool
    verdict: str
    checks: Table
    """For each check, how far the data go against it, the limit, and whether it is passed."""
    curve: Table
    """The log/square curve: log_density against x_squared, measured from the centre."""
    centre: float
    kurtosis: float


class _Curve(NamedTuple):
    """The log density at distances x to the right and to the left of the centre."""

    x: Array
    right: Array
    left: Array
    both: Array
    """The log of the mean of the two densities."""

    def contrasts(self) -> list[Array]:
        return _contrasts(self.x, self.right, self.left, self.both)


def check_scale_mixture(of: Data) -> ScaleMixtureCheck:
    """Check whether data could come from a scale mixture of normals.

    Such a law is unimodal and symmetric, its kurtosis is at least 3, and its log density is convex
    in x**2. Passing is necessary, but not sufficient.

    Args:
        of: A sample, a distribution, or a table with the columns x and density.
    """
    data = inputs.read(of)
    centre = inputs.centre_of(data, True)
    with np.errstate(all="ignore"):
        if isinstance(data, np.ndarray):
            ordered = np.sort(inputs.checked_sample(data, fewest=_FEWEST_VALUES)) - centre
            curve, contrasts = _of_sample(ordered)
            kurtosis = _kurtosis(ordered, None)
            shortfall = (3 - kurtosis) / np.sqrt(24 / ordered.size)  # its sd under normality
            limit = _MOST_STANDARD_ERRORS
        elif isinstance(data, Distribution):
            curve, kurtosis = _of_law(data, centre)
            contrasts, shortfall, limit = curve.contrasts(), 3 - kurtosis, _DENSITY_NOISE
        else:
            curve, kurtosis = _of_table(data, centre)
            contrasts, shortfall, limit = curve.contrasts(), 3 - kurtosis, _TABLE_ERROR
    rise, asymmetry, concavity = (float(np.nanmax(each, initial=0.0)) for each in contrasts)
    evidence = np.array([rise, asymmetry, np.fmax(shortfall, 0.0), concavity])
    passed = evidence <= limit
    limits = [limit] * len(_CHECKS)
    checks = Table({"check": _CHECKS, "against": evidence, "limit": limits, "passed": passed})
    table = Table({"x_squared": curve.x**2, "log_density": curve.both})
    return ScaleMixtureCheck(bool(passed.all()), _verdict(passed), checks, table, centre, kurtosis)


def _verdict(passed: Array) -> str:
    if passed.all():
        return (
            "Passes every check, which is necessary for a scale mixture of normals, not sufficient."
        )
    return f"Not a scale mixture of normals. It fails: {'; '.join(np.array(_CHECKS)[~passed])}."


def _contrasts(x: Array, right: Array, left: Array, both: Array) -> list[Array]:
    """Positive against unimodality, symmetry and convexity. Matrices are taken column by column."""
    inner, outer = np.triu_indices(x.size, 1)
    rises = np.concatenate([right[outer] - right[inner], left[outer] - left[inner]])

    off_centre = x > 0
    asymmetries = np.concatenate([(right - left)[off_centre], (left - right)[off_centre]])

    first, middle, last = np.array(list(itertools.combinations(range(x.size), 3))).T
    share = (x[middle] ** 2 - x[first] ** 2) / (x[last] ** 2 - x[first] ** 2)
    if both.ndim == 2:
        share = share[:, None]
    above_chord = both[middle] - (1 - share) * both[first] - share * both[last]
    return [rises, asymmetries, above_chord]


def _of_sample(ordered: Array) -> tuple[_Curve, list[Array]]:
    """The estimated curve, and its contrasts in standard errors."""
    curve, influence = _smoothed(ordered)
    # A contrast is linear, so its influence is the same contrast of the points' influences.
    influences = _contrasts(curve.x, *np.split(influence, 3))
    errors = [np.linalg.norm(each, axis=-1) for each in influences]
    return curve, [value / error for value, error in zip(curve.contrasts(), errors, strict=True)]


def _smoothed(ordered: Array) -> tuple[_Curve, Array]:
    """A kernel estimate, and each bin's influence on its logarithm, scaled to give standard errors.

    The influences have a row for each value of `right`, then of `left`, then of `both`.
    A scale mixture stays one under a Gaussian kernel, so smoothing does not bias the checks.
    """
    width = _OVERSMOOTHING * robust_bandwidth(ordered)
    x = np.linspace(0, _furthest_point(ordered, width), _SAMPLE_POINTS)
    points = np.append(x, -x)
    means, shares = binned(ordered, points, np.full(points.size, width))
    kernels = normal_density(points[:, None] - means, np.array(width))
    density = kernels @ shares
    slopes = (kernels * (means - points[:, None])) @ shares / width**2
    # The centre is the sample's median, whose own error moves every point.
    through_median = slopes[:, None] * np.sign(means) / (2 * density[0])
    influence = kernels - density[:, None] + through_median
    density, influence = _with_mean_of_sides(density), _with_mean_of_sides(influence)
    errors = influence / density[:, None] * np.sqrt(shares / ordered.size)
    return _Curve(x, *np.split(np.log(density), 3)), errors


def _furthest_point(ordered: Array, width: float) -> float:
    """The last distance within a bandwidth of which there are enough values; at least 2 widths."""
    sizes = np.sort(np.abs(ordered))
    span = _FEWEST_VALUES - 1
    starts, ends = sizes[:-span], sizes[span:]
    crowded = ends - starts < 2 * width
    return float(max(ends[crowded].max(initial=0.0) - width, 2 * width))


def _with_mean_of_sides(values: Array) -> Array:
    right, left = np.split(values, 2)
    return np.concatenate([right, left, (right + left) / 2])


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
