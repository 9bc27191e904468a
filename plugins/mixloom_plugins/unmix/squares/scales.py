"""UNMIX itself: the weights on a grid of scales whose density is nearest to the data's, in squares.

The method is that of Hamdan and Nolan (2004), section 5.2. Their S(pi) is minimised as they first
define it, since its matrix form there has stray and missing factors. Unless `plain`, a sample is
symmetrised, the kernel's smoothing is applied to the fitted normals too, the solver's answer is
polished, and scales that the sample cannot tell apart are merged.
"""

from typing import Any, NamedTuple

import numpy as np

from mixloom import Distribution
from mixloom.kit import Array, Mixture, ModelError
from mixloom_plugins.unmix import inputs, rejection
from mixloom_plugins.unmix.inputs import DensityValues, Read
from mixloom_plugins.unmix.power_tail import PowerTail, estimate_tail
from mixloom_plugins.unmix.results import ScaleFit, normals
from mixloom_plugins.unmix.smoothing import (
    binned_likelihood,
    kernel_estimate,
    normal_density,
    robust_bandwidth,
)
from mixloom_plugins.unmix.squares.programme import Options, merged, solve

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
    distances: Array = np.empty(0)
    """Of a sample's values from the centre, in order."""
    smoothing: Array | float = 0.0
    """A kernel of this width has turned each scale r into sqrt(r**2 + smoothing**2)."""


def unmix_scales(data: Read, centre: float, options: Options, *, has_tail: bool) -> ScaleFit:
    rgrid, x, point_weights, bandwidth, plain = options
    tail = None
    if isinstance(data, np.ndarray):
        data = np.sort(data)
        bandwidth = bandwidth or robust_bandwidth(data - centre)
        target = _from_sample(data - centre, x, bandwidth, plain)
        tail = estimate_tail(target.distances) if has_tail else None
    elif isinstance(data, DensityValues):
        target = _from_table(data.x - centre, data.density)
    else:
        target = _from_law(data - centre, x)
    nodes = target.scales
    if rgrid is not None:
        nodes = inputs.checked_grid(rgrid, "rgrid", least=inputs.LEAST_SCALE)
    if point_weights is not None:
        target = target._replace(weights=inputs.checked_weights(point_weights, target.x.size))

    components: Any
    if tail and tail.weight:
        nodes = tail.nodes(nodes)
        weights = _weights_beside(tail, target, nodes[:-1], plain)
        components = tail.components(centre, nodes)
    else:
        weights, components = _weights(target, nodes, plain), normals(centre, nodes)
    guarantee = rejection.checked_gap(data, Mixture(components, weights), rejection.OF_SCALES)
    gap = None if isinstance(data, DensityValues) else guarantee.bound
    details = {"centre": centre, "bandwidth": bandwidth, "cdf_gap": gap}
    details |= tail.fields() if tail else {}
    return ScaleFit(components, weights, nodes, guarantee, **details)


def _weights(target: _Target, scales: Array, plain: bool) -> Array:
    """With a warning if a scale just outside the grid would lower the sum of squares."""
    misfits = _misfits(target, np.append(scales, rejection.just_outside(scales)))
    on_grid, outside = np.hsplit(misfits, [scales.size])
    weights = solve(on_grid, polish=not plain)
    if target.distances.size and not plain:
        order = np.argsort(scales)
        likelihood = binned_likelihood(target.distances, scales[order])
        weights[order] = merged(on_grid[:, order], weights[order], likelihood)
    residual = on_grid @ weights
    gain_outside = residual @ (residual[:, None] - outside)
    rejection.warn_of_piles(scales, weights, gain_outside > _NO_GAIN)
    return weights


def _weights_beside(tail: PowerTail, target: _Target, scales: Array, plain: bool) -> Array:
    """Those of the body's scales, and then the tail's own, which is held fixed."""
    tail_scales, tail_shares = tail.as_normals(target.distances)
    misfits = _misfits(target, np.append(scales, tail_scales))
    of_body, of_tail = misfits[:, : scales.size], misfits[:, scales.size :] @ tail_shares
    # The body's shares sum to 1, so adding the tail to each column adds it to their mixture.
    shares = solve((1 - tail.weight) * of_body + tail.weight * of_tail[:, None], polish=not plain)
    return np.append((1 - tail.weight) * shares, tail.weight)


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
        return _Target(x, kernel_estimate(ordered, x, widths), np.ones(x.size), scales, sizes)
    density = (kernel_estimate(sizes, x, widths) + kernel_estimate(sizes, -x, widths)) / 2
    # The estimate's variance up to a factor, with about one value added so that it is never 0.
    variance = density / widths + 1 / (sizes.size * widths**2)
    weights = variance**-0.5 if default_x else np.ones(x.size)
    return _Target(x, density, weights, scales, sizes, widths)


def _from_table(x: Array, density: Array) -> _Target:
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
