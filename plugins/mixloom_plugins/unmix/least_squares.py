"""UNMIX: the weights on a grid of scales whose density is nearest to the data's, in squares.

The method is that of Hamdan and Nolan (2004), section 5.2. Their S(pi) is minimised as they first
define it, since its matrix form there has stray and missing factors. Unless `plain`, a sample is
symmetrised, the kernel's smoothing is applied to the fitted normals too, the solver's answer is
polished, and scales that the sample cannot tell apart are merged.

The error reported is the measured gap between the fit and the data. It is no bound on the distance
from the law behind a sample, nor on the error in the weights.
"""

from functools import partial
from typing import Any, Literal, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee
from mixloom.kit import Array, InColumns, Mixture, ModelError, Positive, measured_error
from mixloom_plugins.unmix import inputs, power_tail, reading
from mixloom_plugins.unmix.any_kernel import unmix_any_kernel
from mixloom_plugins.unmix.fit import (
    KernelFit,
    ScaleFit,
    cdf_gap,
    just_outside,
    normals,
    warn_of_piles,
)
from mixloom_plugins.unmix.inputs import Data, DensityValues
from mixloom_plugins.unmix.programme import merged, solve
from mixloom_plugins.unmix.rejection import area_between, check_against_sample, thinned, warn_of_gap
from mixloom_plugins.unmix.smoothing import (
    binned_likelihood,
    kernel_estimate,
    normal_density,
    robust_bandwidth,
)
from mixloom_plugins.unmix.vectors import unmix_vectors

_SAMPLE_POINTS = 150  # more than the default grid has scales, so that the weights are determined
_WIDENING = 0.2  # far out, the bandwidth is this share of x: about one step of the grid of scales

_LAW_POINTS = 300  # more than for a sample, since exact values have no noise to fit
_NEAREST_LEVEL = 0.51  # this quantile gives the least scale, small enough to follow a sharp peak
_INSIDE_LEAST_SCALE = 4  # x starts at that scale over this, so that the narrowest peak is seen
_TAIL = 1e-6  # the quantile that gives the greatest scale; the cdf can be off by little more
_DENSITY_FLOOR = 1e-7  # of x times the density, so that an empty tail does not get all the weight

_NO_GAIN = 1e-12  # a smaller slope of the sum of squares, towards another scale, is no gain


class _Target(NamedTuple):
    """Density values to match at distances x from the centre, and defaults that suit them."""

    x: Array
    density: Array
    weights: Array
    scales: Array
    smoothing: Array | float = 0.0
    """A kernel of this width has turned each scale r into sqrt(r**2 + smoothing**2)."""


def unmix(
    of: Data,
    rgrid: ArrayLike | None = None,
    xgrid: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    bandwidth: Positive | None = None,
    centre: bool | float | None = None,
    plain: bool = False,
    *,
    kernel: InColumns = "scale",
    given: Any = None,
    tail: Literal["pareto"] | None = None,
) -> KernelFit:
    """Fit a scale mixture of normals, or a mixture of any kernel, by least squares.

    The result is the mixture. It has `nodes`, `weights`, `bandwidth` and `cdf_gap`: the largest
    gap between the fitted cdf and the data's. A scale mixture has its `centre`.

    Args:
        of: A sample, a distribution, or a table with the columns x and density.
        rgrid: The nodes, such as scales. By default they cover the range of the data.
        xgrid: Where to match the density, as distances from the centre. By default geometric,
            with the kernel widened and the weights raised where the data thin out. With another
            kernel, the middles of the cells whose shares are matched.
        weights: The weight of each point of xgrid; 1 by default if xgrid is given.
        bandwidth: Of the Gaussian kernel. By default Silverman's rule, made robust.
        centre: A number; true for the median; or false for 0. By default the median, if the data
            are plainly not centred at 0.
        plain: Hamdan and Nolan's own form: no symmetrising, no kernel correction and no polish.
        kernel: An observation's law, as a model with one free name: `poisson(rate)`. Or a Python
            function, or a name as in `npmle`.
        given: A table, or a mapping from the kernel's other names to columns. The result is then
            the mixture of the rows' laws.
        tail: `pareto` gives the scale a power tail, as in `npmle`. It needs a sample.
    """
    kernel, scope = reading.spelt(kernel)
    if tail:
        power_tail.check_applies(inputs.read(of), kernel)
    if kernel != "scale":
        if centre is not None:
            raise ModelError("centre applies only to the kernel scale. Write it into the kernel.")
        if bandwidth is not None and not plain:
            raise ModelError("with this kernel, bandwidth applies only to the plain form.")
        columns, grids = reading.offered(given), (rgrid, xgrid, weights)
        with np.errstate(all="ignore"):
            if isinstance(of, np.ndarray | list) and reading.holds_vectors(of):
                if columns or plain or xgrid is not None or weights is not None:
                    raise ModelError("with vectors as observations, only rgrid applies.")
                return cast(KernelFit, unmix_vectors(of, kernel, scope, rgrid))
            return unmix_any_kernel(of, kernel, scope, columns, grids, bandwidth, plain)
    if given is not None:
        raise ModelError('for given columns, write the kernel out: "norm(0, sqrt(s**2 + se**2))".')
    data = inputs.read(of)
    middle = inputs.centre_of(data, centre)
    x = None if xgrid is None else inputs.checked_grid(xgrid, "xgrid")
    with np.errstate(all="ignore"):
        if isinstance(data, np.ndarray):
            data = np.sort(data)
            bandwidth = bandwidth or robust_bandwidth(data - middle)
            target = _from_sample(data - middle, x, bandwidth, plain)
        elif isinstance(data, DensityValues):
            target = _from_table(data.x - middle, data.density, x)
        else:
            target = _from_law(data - middle, x)
        scales = target.scales
        if rgrid is not None:
            scales = inputs.checked_grid(rgrid, "rgrid", least=inputs.LEAST_SCALE)
        if weights is not None:
            target = target._replace(weights=inputs.checked_weights(weights, target.x.size))
        misfits = _misfits(target, np.append(scales, just_outside(scales)))
    on_grid, outside = misfits[:, : scales.size], misfits[:, scales.size :]
    shares = solve(on_grid, polish=not plain)
    if isinstance(data, np.ndarray) and not plain:
        order = np.argsort(scales)
        likelihood = binned_likelihood(np.sort(np.abs(data - middle), kind="stable"), scales[order])
        shares[order] = merged(on_grid[:, order], shares[order], likelihood)
    if tail and isinstance(data, np.ndarray):
        missed = _gap_to(data, Mixture(normals(middle, scales), shares))
        fields = {"centre": middle, "bandwidth": bandwidth, "cdf_gap": missed.bound}
        fit = ScaleFit(normals(middle, scales), shares, scales, missed, **fields)
        return power_tail.by_least_squares(data, fit, partial(_misfits, target), polish=not plain)
    residual = on_grid @ shares
    gain_outside = residual @ (residual[:, None] - outside)
    warn_of_piles(scales, shares, gain_outside > _NO_GAIN)

    fitted = Mixture(normals(middle, scales), shares)
    guarantee = _gap_to(data, fitted)
    if isinstance(data, np.ndarray):
        tested = data[thinned(data.size)]
        check_against_sample(tested, fitted.cdf(tested))
    else:
        warn_of_gap(
            area_between(data, fitted) if isinstance(data, DensityValues) else guarantee.bound
        )
    gap = None if isinstance(data, DensityValues) else guarantee.bound
    details = {"centre": middle, "bandwidth": bandwidth, "cdf_gap": gap}
    return ScaleFit(normals(middle, scales), shares, scales, guarantee, **details)


def _misfits(target: _Target, scales: Array) -> Array:
    """Each scale's weighted residuals as a column, in units of the largest weighted density.

    The mixing weights sum to 1, so a mixture's residuals are the same mixture of these columns.
    """
    widths = np.hypot(scales, np.reshape(target.smoothing, (-1, 1)))
    residuals = normal_density(target.x[:, None], widths) - target.density[:, None]
    misfits = target.weights[:, None] * residuals
    unit = np.abs(target.weights * target.density).max()
    if not unit:
        unit = np.abs(misfits).max() or 1.0
    return np.asarray(misfits / unit)


def _gap_to(data: Array | DensityValues | Distribution, fitted: Distribution) -> Guarantee:
    if isinstance(data, DensityValues):
        gap = float(np.abs(fitted.pdf(data.x) - data.density).max())
        return Guarantee("sup_density", gap, proven=False)
    if isinstance(data, Distribution):
        return Guarantee("kolmogorov", measured_error(data, fitted, "kolmogorov"), proven=False)
    return Guarantee("kolmogorov", cdf_gap(fitted, data), proven=False)


def _from_sample(ordered: Array, x: Array | None, bandwidth: float, plain: bool) -> _Target:
    sizes = np.sort(np.abs(ordered), kind="stable")
    scales = inputs.default_scales(sizes)
    default_x = x is None
    if x is None:  # even near the centre, then geometric out to twice the largest distance
        steps = np.linspace(0, np.arcsinh(sizes[-1] / bandwidth), _SAMPLE_POINTS)
        x = 2 * bandwidth * np.sinh(steps)
    # The correction is exact for any width, so the kernel can widen where the data thin out.
    widening = _WIDENING if default_x and not plain else 0.0
    widths = np.hypot(bandwidth, widening * x)
    if plain:
        return _Target(x, kernel_estimate(ordered, x, widths), np.ones(x.size), scales)
    density = (kernel_estimate(sizes, x, widths) + kernel_estimate(sizes, -x, widths)) / 2
    # The estimate's variance up to a factor, with about one value added so that it is never 0.
    variance = density / widths + 1 / (sizes.size * widths**2)
    return _Target(x, density, variance**-0.5 if default_x else np.ones(x.size), scales, widths)


def _from_table(x: Array, density: Array, xgrid: Array | None) -> _Target:
    if xgrid is not None:
        raise ModelError("a table of density values has its own x, so leave out xgrid.")
    sizes = np.abs(x[x != 0])
    scales = inputs.geometric_scales(sizes.min(), inputs.BEYOND_LARGEST * sizes.max())
    return _Target(x, density, np.ones(x.size), scales)


def _from_law(law: Distribution, x: Array | None) -> _Target:
    near = law.ppf(_NEAREST_LEVEL) - law.median()
    far = max(law.isf(_TAIL), -law.ppf(_TAIL))
    scales = inputs.geometric_scales(near, far)
    default_x = x is None
    if x is None:
        x = np.geomspace(near / _INSIDE_LEAST_SCALE, far, _LAW_POINTS)
    density = (law.pdf(x) + law.pdf(-x)) / 2
    if not np.isfinite(density).all():
        raise ModelError("the density is infinite at a point of xgrid. Leave that point out.")
    # On a geometric grid, these weights make the sum of squares a chi-squared distance.
    weights = np.sqrt(x / (density + _DENSITY_FLOOR / x)) if default_x else np.ones(x.size)
    return _Target(x, density, weights, scales)
