"""The `npmle` step: maximum likelihood for the weights on a grid of scales."""

from typing import Annotated, Any

import numpy as np
from annotated_types import Interval
from numpy.typing import ArrayLike

from mixloom import Guarantee
from mixloom.kit import (
    Array,
    LimitError,
    Mixture,
    ModelError,
    as_numbers,
    blocks,
    normalised,
    warn_accuracy,
)
from mixloom_plugins.unmix import inputs
from mixloom_plugins.unmix.fit import ScaleFit, cdf_gap, just_outside, normals, warn_of_piles
from mixloom_plugins.unmix.newton import maximise

MOST_CELLS = 5 * 10**8


def npmle(
    of: ArrayLike,
    rgrid: ArrayLike | None = None,
    se: ArrayLike | None = None,
    centre: bool | float | None = None,
    start: ArrayLike | None = None,
    tol: Annotated[float, Interval(ge=1e-13, lt=1)] = 1e-8,
) -> ScaleFit:
    """Fit a scale mixture of normals by maximum likelihood, as ashr and mixsqp do.

    The result has `nodes` (the scales), `weights`, `centre`, the mean `log_likelihood`, and
    `kkt_gap`, which no other weights can beat it by. Without `se` it has `cdf_gap`. With `se` it is
    the law of the true values, and has their `posterior_mean` and `posterior_sd`.

    Args:
        of: The sample.
        rgrid: The scales. By default geometric, over the data's range. With `se`, one may be 0.
        se: Each observation's standard error, or one for all.
        centre: A number; true for the median; or false for 0. By default the median, if the data
            are plainly not centred at 0.
        start: Weights to start from. They change the time taken, but not the optimum.
        tol: The KKT gap to reach.
    """
    sample = inputs.checked_sample(of)
    middle = inputs.centre_of(sample, centre)
    x, noise = sample - middle, None if se is None else _checked_errors(se, sample.size)
    if rgrid is None:
        scales = _default_scales(x, noise)
    else:
        scales = inputs.checked_grid(rgrid, "rgrid", least=1e-300 if noise is None else 0.0)
    if x.size * scales.size > MOST_CELLS:
        raise LimitError(
            f"values times scales may be at most {MOST_CELLS:.0e}. Use fewer scales, or unmix."
        )
    with np.errstate(all="ignore"):
        likelihoods, levels = _likelihoods(x, noise, scales)
        if not np.isfinite(levels).all():
            raise ModelError(
                f"no scale of rgrid can give the value in row {np.isfinite(levels).argmin() + 1}."
            )
        first = None if start is None else normalised(start, scales.size)
        weights, fitted, gap = maximise(likelihoods, np.abs(x), first, tol)
        outside, outside_levels = _likelihoods(x, noise, just_outside(scales))
        better = (outside * np.exp(outside_levels - levels) / fitted).mean(axis=1) > 1 + 1e-6
    if gap > tol:
        warn_accuracy(f"The likelihood reached a KKT gap of {gap:.1e}, not {tol:g}.")
    # With noisy values, weight on the smallest scale stands for true values of nearly 0.
    warn_of_piles(scales, weights, better & [noise is None, True])

    details: dict[str, Any] = {"centre": middle, "kkt_gap": gap}
    details["log_likelihood"] = float(np.mean(np.log(fitted) + levels))
    if noise is None:
        details["cdf_gap"] = cdf_gap(Mixture(normals(middle, scales), weights), np.sort(sample))
    else:
        used = weights > 0
        mean, sd = _posterior(
            x, noise, scales[used], weights[used, None] * likelihoods[used] / fitted
        )
        details |= {"posterior_mean": middle + mean, "posterior_sd": sd}
    return ScaleFit(normals(middle, scales), weights, scales, Guarantee("kkt_gap", gap), **details)


def _checked_errors(se: ArrayLike, count: int) -> Array:
    noise = np.atleast_1d(as_numbers(se, "se"))
    if noise.shape not in ((1,), (count,)):
        raise ModelError(
            f"se needs one number, or one for each of the {count} values, not {noise.size}."
        )
    if not (good := (noise >= 0) & (noise < np.inf)).all():
        raise ModelError(
            f"se must be finite and 0 or more, not {noise[good.argmin()]:g} (row "
            f"{good.argmin() + 1})."
        )
    return np.broadcast_to(noise, count)


def _default_scales(x: Array, noise: Array | None) -> Array:
    scales = inputs.default_scales(np.sort(np.abs(x)))
    if noise is None or not noise.any():
        return scales
    return inputs.geometric_scales(min(scales[0], noise[noise > 0].min() / 10), scales[-1])


def _likelihoods(x: Array, noise: Array | None, scales: Array) -> tuple[Array, Array]:
    """A row for each scale, with each observation's largest value divided out; and its log."""
    unit = np.abs(x).max()
    matrix, levels = np.empty((scales.size, x.size)), np.empty(x.size)
    for block in blocks(x.size, 2**17 // scales.size):
        variances = (scales[:, None] / unit) ** 2
        if noise is not None:
            variances = variances + (noise[block] / unit) ** 2
        logs = (x[block] / unit) ** 2 * (-0.5 / variances)
        logs -= 0.5 * np.log(2 * np.pi * variances) + np.log(unit)
        if not variances.all():  # an exact value of 0 belongs to a scale of 0, and no other does
            on_atom = (variances == 0) & (x[block] == 0)
            logs[(variances == 0) | on_atom.any(axis=0)] = -np.inf
            logs[on_atom] = 0.0
        levels[block] = logs.max(axis=0)
        logs -= levels[block]
        matrix[:, block] = np.exp(logs.clip(-300, 0, out=logs), out=logs)  # denormals are slow
    return matrix, levels


def _posterior(x: Array, noise: Array, scales: Array, shares: Array) -> tuple[Array, Array]:
    kept = np.nan_to_num(
        (scales[:, None] / np.hypot(scales[:, None], noise + (scales[:, None] == 0))) ** 2
    )
    mean = (shares * kept).sum(axis=0)
    spread = (shares * (kept - mean) ** 2).sum(axis=0)
    return mean * x, np.hypot(np.sqrt(mean) * noise, np.sqrt(spread) * x)
