"""Is it a scale mixture of normals? The necessary conditions of the paper's section 5."""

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
_MOST_STANDARD_ERRORS = 4.0  # each check takes the worst of up to 300 correlated comparisons
_ROUNDING = 1e-6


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
            ordered = np.sort(inputs.checked_sample(data, fewest=30)) - centre
            curve, influence = _smoothed(ordered)
            kurtosis, limit = _kurtosis(ordered, None), _MOST_STANDARD_ERRORS
            shortfall = (3 - kurtosis) / np.sqrt(24 / ordered.size)
            against = (
                _contrasts(curve.x, np.concatenate(curve[1:])),
                _contrasts(curve.x, influence),
            )
            found = [
                values / np.linalg.norm(errors, axis=-1)
                for values, errors in zip(*against, strict=True)
            ]
        else:
            curve, kurtosis = (
                _of_law(data, centre) if isinstance(data, Distribution) else _of_table(data, centre)
            )
            limit = _ROUNDING if isinstance(data, Distribution) else 1e-2
            shortfall, found = 3 - kurtosis, _contrasts(curve.x, np.concatenate(curve[1:]))
    rise, skew, bulge = (float(np.nanmax(values, initial=0.0)) for values in found)
    evidence = np.array([rise, skew, np.fmax(shortfall, 0.0), bulge])
    passed = evidence <= limit
    verdict = (
        "Passes every check, which is necessary for a scale mixture of normals, not sufficient."
    )
    if not passed.all():
        verdict = (
            f"Not a scale mixture of normals. It fails: {'; '.join(np.array(_CHECKS)[~passed])}."
        )
    checks = Table({"check": _CHECKS, "against": evidence, "limit": [limit] * 4, "passed": passed})
    table = Table({"x_squared": curve.x**2, "log_density": curve.both})
    return ScaleMixtureCheck(bool(passed.all()), verdict, checks, table, centre, kurtosis)


def _contrasts(x: Array, logs: Array) -> list[Array]:
    """Linear in the curve's values, and positive against unimodality, symmetry and convexity."""
    right, left, both = np.split(logs, 3)
    inner, outer = np.triu_indices(x.size, 1)
    first, middle, last = np.array(list(itertools.combinations(range(x.size), 3))).T
    share = ((x[middle] ** 2 - x[first] ** 2) / (x[last] ** 2 - x[first] ** 2)).reshape(
        -1, *[1] * (logs.ndim - 1)
    )
    return [
        np.concatenate([right[outer] - right[inner], left[outer] - left[inner]]),
        np.concatenate([right - left, left - right])[np.tile(x > 0, 2)],
        both[middle] - (1 - share) * both[first] - share * both[last],
    ]


def _smoothed(ordered: Array) -> tuple[_Curve, Array]:
    """A kernel estimate, and each bin's influence on its logarithm, scaled to give standard errors.

    A scale mixture stays one under a Gaussian kernel, so smoothing does not bias the checks.
    """
    width, sizes = 2 * robust_bandwidth(ordered), np.sort(np.abs(ordered))
    # Out to where a kernel still covers some thirty values.
    crowded = sizes[29:] - sizes[:-29] < 2 * width
    x = np.linspace(0, max(sizes[29:][crowded].max(initial=0.0) - width, 2 * width), 12)
    points = np.append(x, -x)
    means, shares = binned(ordered, points, np.full(points.size, width))
    kernels = normal_density(points[:, None] - means, np.array(width))
    density = kernels @ shares
    slopes = (kernels * (means - points[:, None])) @ shares / width**2
    # The centre is the sample's median, whose own error moves every point.
    influence = kernels - density[:, None] + slopes[:, None] * np.sign(means) / (2 * density[0])
    density = np.append(density, (density[: x.size] + density[x.size :]) / 2)
    influence = np.vstack([influence, (influence[: x.size] + influence[x.size :]) / 2])
    errors = influence / density[:, None] * np.sqrt(shares / ordered.size)
    return _Curve(x, *np.split(np.log(density), 3)), errors


def _of_law(law: Distribution, centre: float) -> tuple[_Curve, float]:
    ends = np.array([law.isf(1e-6) - centre, centre - law.ppf(1e-6)])
    spread = law.outline.spread
    x = spread * np.sinh(np.linspace(0, np.arcsinh(ends.max() / spread), 61)[1:])
    variance = law.var()
    kurtosis = law.moment_about(4, law.mean()) / variance**2 if variance < np.inf else np.inf
    return _curve(x, law.logpdf(centre + x), law.logpdf(centre - x)), float(kurtosis)


def _of_table(table: DensityValues, centre: float) -> tuple[_Curve, float]:
    """A table that stops short of the tails would understate the kurtosis, so it has none."""
    x, logs = table.x[table.density > 0] - centre, np.log(table.density[table.density > 0])
    if x.size < 3:
        raise ModelError("the table needs three or more positive densities.")
    sizes = np.unique(np.abs(x[x >= 0] if x[-1] >= -x[0] else x[x <= 0]))
    sizes = sizes[:: sizes.size // 60 + 1]
    right, left = (
        np.interp(side * sizes**2, x * np.abs(x), logs, np.nan, np.nan) for side in (1, -1)
    )
    shares = np.exp(logs) * np.gradient(x)
    whole = (shares * x**4)[[0, -1]].max() < 1e-6 * shares @ x**4 and x[0] < 0 < x[-1]
    return _curve(sizes, right, left), _kurtosis(x, shares) if whole else np.nan


def _curve(x: Array, right: Array, left: Array) -> _Curve:
    both = np.where(
        np.isnan(right + left), np.fmax(right, left), np.logaddexp(right, left) - np.log(2)
    )
    return _Curve(x, right, left, both)


def _kurtosis(x: Array, shares: Array | None) -> float:
    squares = ((x - np.average(x, weights=shares)) / np.abs(x).max()) ** 2
    return float(np.average(squares**2, weights=shares) / np.average(squares, weights=shares) ** 2)
