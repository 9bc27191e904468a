"""UNMIX (Hamdan and Nolan, 2004, section 5.2): the weights whose density is nearest in squares."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee
from mixloom.kit import Array, Mixture, ModelError, Positive, measured_error
from mixloom_plugins.unmix import inputs
from mixloom_plugins.unmix.fit import ScaleFit, cdf_gap, just_outside, normals, warn_of_piles
from mixloom_plugins.unmix.inputs import Data, DensityValues
from mixloom_plugins.unmix.kernel import (
    binned_likelihood,
    kernel_estimate,
    normal_density,
    robust_bandwidth,
)
from mixloom_plugins.unmix.programme import merged, solve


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
) -> ScaleFit:
    """Fit a scale mixture of normals by least squares on the density.

    The result has `nodes` (the scales), `weights`, `centre`, `bandwidth` and `cdf_gap`: the largest
    gap between the fitted cdf and the data's.

    Args:
        of: A sample, a distribution, or a table with the columns x and density.
        rgrid: The scales. By default geometric, over the range of the data.
        xgrid: Where to match the density, as distances from the centre. By default geometric,
            with the kernel widened and the weights raised where the data thin out.
        weights: The weight of each point of xgrid; 1 by default if xgrid is given.
        bandwidth: Of the Gaussian kernel. By default Silverman's rule, made robust.
        centre: A number; true for the median; or false for 0. By default the median, if the data
            are plainly not centred at 0.
        plain: The paper's own form: no symmetrising, no kernel correction and no polish.
    """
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
        scales = (
            target.scales if rgrid is None else inputs.checked_grid(rgrid, "rgrid", least=1e-300)
        )
        rows = target.weights if weights is None else _checked_weights(weights, target.x.size)
        widths = np.hypot(
            np.append(scales, just_outside(scales)), np.reshape(target.smoothing, (-1, 1))
        )
        # The weights sum to 1, so each column can carry the target with it.
        misfits = rows[:, None] * (
            normal_density(target.x[:, None], widths) - target.density[:, None]
        )
        misfits /= np.abs(rows * target.density).max() or np.abs(misfits).max() or 1.0
    shares = solve(misfits[:, :-2], polish=not plain)
    if isinstance(data, np.ndarray) and not plain:
        order = np.argsort(scales)
        likelihood = binned_likelihood(np.sort(np.abs(data - middle), kind="stable"), scales[order])
        shares[order] = merged(misfits[:, order], shares[order], likelihood)
    residual = misfits[:, :-2] @ shares
    warn_of_piles(scales, shares, residual @ (residual[:, None] - misfits[:, -2:]) > 1e-12)

    fitted = Mixture(normals(middle, scales), shares)
    if isinstance(data, DensityValues):
        gap, miss = None, float(np.abs(fitted.pdf(data.x) - data.density).max())
    elif isinstance(data, Distribution):
        gap = miss = measured_error(data, fitted, "kolmogorov")
    else:
        gap = miss = cdf_gap(fitted, data)
    guarantee = Guarantee("sup_density" if gap is None else "kolmogorov", miss, proven=False)
    details = {"centre": middle, "bandwidth": bandwidth, "cdf_gap": gap}
    return ScaleFit(normals(middle, scales), shares, scales, guarantee, **details)


def _from_sample(ordered: Array, x: Array | None, bandwidth: float, plain: bool) -> _Target:
    sizes = np.sort(np.abs(ordered), kind="stable")
    scales, chosen = inputs.default_scales(sizes), x is None
    if x is None:
        x = 2 * bandwidth * np.sinh(np.linspace(0, np.arcsinh(sizes[-1] / bandwidth), 150))
    # The correction is exact for any width, so the kernel can widen where the data thin out.
    widths = np.hypot(bandwidth, 0.2 * x * (chosen and not plain))
    if plain:
        return _Target(x, kernel_estimate(ordered, x, widths), np.ones(x.size), scales)
    density = (kernel_estimate(sizes, x, widths) + kernel_estimate(sizes, -x, widths)) / 2
    variance = density / widths + 1 / (sizes.size * widths**2)
    return _Target(x, density, variance**-0.5 if chosen else np.ones(x.size), scales, widths)


def _from_table(x: Array, density: Array, xgrid: Array | None) -> _Target:
    if xgrid is not None:
        raise ModelError("a table of density values has its own x, so leave out xgrid.")
    sizes = np.abs(x[x != 0])
    return _Target(
        x, density, np.ones(x.size), inputs.geometric_scales(sizes.min(), 2 * sizes.max())
    )


def _from_law(law: Distribution, x: Array | None) -> _Target:
    near, far = law.ppf(0.51) - law.median(), max(law.isf(1e-6), -law.ppf(1e-6))
    scales, chosen = inputs.geometric_scales(near, far), x is None
    x = np.geomspace(near / 4, far, 300) if x is None else x
    density = (law.pdf(x) + law.pdf(-x)) / 2
    if not np.isfinite(density).all():
        raise ModelError("the density is infinite at a point of xgrid. Leave that point out.")
    weights = np.sqrt(x / (density + 1e-7 / x)) if chosen else np.ones(x.size)
    return _Target(x, density, weights, scales)


def _checked_weights(weights: ArrayLike, count: int) -> Array:
    rows = inputs.checked_grid(weights, "weights")
    if rows.size not in (1, count) or rows.min() < 0 or not rows.any():
        raise ModelError(
            f"weights needs a number of 0 or more for each of the {count} points of xgrid."
        )
    return np.broadcast_to(rows, count)
