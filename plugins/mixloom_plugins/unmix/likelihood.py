"""The `npmle` step: maximum likelihood for the weights on a grid of scales.

An observation with standard error se has the variance scale**2 + se**2 under each component. The
log-likelihood is concave in the weights, so its gradient gives a proven bound on how far it is from
the maximum: the Karush-Kuhn-Tucker (KKT) gap. That bound is for the given grid. It says nothing
about other scales, or about sampling error.
"""

from typing import Annotated, Any, Literal

import numpy as np
import scipy
from annotated_types import Interval
from numpy.typing import ArrayLike

from mixloom import Guarantee
from mixloom.kit import (
    Array,
    LimitError,
    Mixture,
    ModelError,
    as_frequencies,
    as_numbers,
    blocks,
    normalised,
    warn_accuracy,
)
from mixloom_plugins.unmix import inputs
from mixloom_plugins.unmix.fit import (
    ScaleFit,
    cdf_gap,
    just_outside,
    normals,
    warn_of_piles,
)
from mixloom_plugins.unmix.free_support import LatentFit, fit_true_values
from mixloom_plugins.unmix.kernels import SIZE_ARGUMENTS, observations
from mixloom_plugins.unmix.newton import maximise
from mixloom_plugins.unmix.rejection import check_against_sample, thinned

MOST_CELLS = 5 * 10**8  # the matrix of likelihoods then takes 4 GB
_BLOCK_CELLS = 2**17  # 1 MB of it at a time, which stays in the processor's cache
_LEAST_LOG = -300  # of a relative likelihood: as good as 0, but its square is no slow denormal
_WORTHWHILE_SLOPE = 1 + 1e-6  # above 1 a scale would gain; the margin is well above the default tol
_NOISE_PARTS = 10  # a scale of the least se over this adds 1% to a variance, and so stands for 0


def npmle(
    of: ArrayLike,
    rgrid: ArrayLike | None = None,
    se: ArrayLike | None = None,
    centre: bool | float | None = None,
    start: ArrayLike | None = None,
    tol: Annotated[float, Interval(ge=1e-13, lt=1)] = 1e-8,
    *,
    kernel: Literal["scale", "location", "poisson", "binomial"] = "scale",
    frequencies: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
) -> ScaleFit | LatentFit:
    """Fit a mixing law of any shape by maximum likelihood: of scales, means, rates or chances.

    The result has `nodes`, `weights`, the mean `log_likelihood`, and `kkt_gap`: the most that any
    other law could add to that.

    With the kernel `scale` and no `se`, it is a mixture of normals about `centre`. The nodes are
    their scales, and it has `cdf_gap`. Otherwise it is the law of the true values, and has their
    `posterior_mean` and `posterior_sd`. The kernels `location`, `poisson` and `binomial` also give
    each one's local false sign rate, `lfsr`.

    Args:
        of: The sample.
        rgrid: The scales. By default geometric, over the data's range. With `se`, one may be 0.
        se: Each observation's standard error, or one for all.
        centre: A number; true for the median; or false for 0. By default the median, if the data
            are plainly not centred at 0. With another kernel, `lfsr` takes its signs about it.
        start: Weights to start from. They change the time taken, but not the optimum.
        tol: The KKT gap to reach.
        kernel: `location` is a true value plus normal noise; `poisson` and `binomial` are counts
            with a true rate or chance. The nodes of these three are free, and need no `rgrid`.
        frequencies: How often each observation occurred.
        exposure: For `poisson`, each count's time at risk; 1 by default.
        trials: For `binomial`, each count's size, or one for all.
    """
    sizes = {"se": se, "exposure": exposure, "trials": trials}
    size = sizes.pop(SIZE_ARGUMENTS.get(kernel, "se"))
    unused = sizes | ({} if kernel == "scale" else {"rgrid": rgrid, "start": start})
    if given := [name for name, value in unused.items() if value is not None]:
        raise ModelError(f"{given[0]} does not apply to the kernel {kernel}.")
    counts = as_frequencies(frequencies, np.size(of))
    if kernel != "scale":
        if centre is True:
            raise ModelError(f"with the kernel {kernel}, centre must be a number.")
        with np.errstate(all="ignore"):
            every, back = observations(kernel, of, size, counts)
            return fit_true_values(every, back, counts.sum(), centre or 0.0, tol)
    if frequencies is not None:
        if (
            (counts % 1).any()
            or counts.sum() > MOST_CELLS / 100
            or np.size(0 if se is None else se) > 1
        ):
            raise ModelError(
                f"with the kernel scale, frequencies must be whole numbers that add up to at most "
                f"{MOST_CELLS // 100:,}, and se one number."
            )
        of = np.repeat(of, counts.astype(int))
    return _fit_scales(of, rgrid, se, centre, start, tol)


def _fit_scales(
    of: ArrayLike,
    rgrid: ArrayLike | None,
    se: ArrayLike | None,
    centre: bool | float | None,
    start: ArrayLike | None,
    tol: float,
) -> ScaleFit:
    sample = inputs.checked_sample(of)
    middle = inputs.centre_of(sample, centre)
    x = sample - middle
    noise = None if se is None else _checked_errors(se, sample.size)
    if rgrid is None:
        scales = _default_scales(x, noise)
    else:
        least = inputs.LEAST_SCALE if noise is None else 0.0
        scales = inputs.checked_grid(rgrid, "rgrid", least=least)
    if x.size * scales.size > MOST_CELLS:
        raise LimitError(
            f"values times scales may be at most {MOST_CELLS:.0e}. Use fewer scales, or unmix."
        )
    with np.errstate(all="ignore"):
        likelihoods, log_peaks = _likelihoods(x, noise, scales)
        possible = np.isfinite(log_peaks)
        if not possible.all():
            raise ModelError(
                f"no scale of rgrid can give the value in row {possible.argmin() + 1}."
            )
        first = None if start is None else normalised(start, scales.size)
        weights, fitted, gap = maximise(likelihoods, np.abs(x), first, tol)
        outside, outside_log_peaks = _likelihoods(x, noise, just_outside(scales))
        slopes = (outside * np.exp(outside_log_peaks - log_peaks) / fitted).mean(axis=1)
        better_outside = slopes > _WORTHWHILE_SLOPE
    if gap > tol:
        warn_accuracy(f"The likelihood reached a KKT gap of {gap:.1e}, not {tol:g}.")
    if noise is not None:  # weight on the smallest scale then stands for true values of nearly 0
        better_outside[0] = False
    warn_of_piles(scales, weights, better_outside)

    details: dict[str, Any] = {"centre": middle, "kkt_gap": gap}
    details["log_likelihood"] = float(np.mean(np.log(fitted) + log_peaks))
    _check_fit(x, noise, scales[weights > 0], weights[weights > 0])
    if noise is None:
        details["cdf_gap"] = cdf_gap(Mixture(normals(middle, scales), weights), np.sort(sample))
    else:
        used = weights > 0
        responsibilities = weights[used, None] * likelihoods[used] / fitted
        mean, sd = _posterior(x, noise, scales[used], responsibilities)
        details |= {"posterior_mean": middle + mean, "posterior_sd": sd}
    return ScaleFit(normals(middle, scales), weights, scales, Guarantee("kkt_gap", gap), **details)


def _check_fit(x: Array, noise: Array | None, scales: Array, weights: Array) -> None:
    """With standard errors, each value has a law of its own."""
    rows = thinned(x.size)
    sds = np.hypot(scales[:, None], 0.0 if noise is None else noise[rows])
    with np.errstate(over="ignore"):
        scores = x[rows] / np.maximum(sds, inputs.LEAST_SCALE)
    check_against_sample(x[rows], weights @ scipy.special.ndtr(scores))


def _checked_errors(se: ArrayLike, count: int) -> Array:
    noise = np.atleast_1d(as_numbers(se, "se"))
    if noise.shape not in ((1,), (count,)):
        raise ModelError(
            f"se needs one number, or one for each of the {count} values, not {noise.size}."
        )
    good = (noise >= 0) & (noise < np.inf)
    if not good.all():
        raise ModelError(
            f"se must be finite and 0 or more, not {noise[good.argmin()]:g} (row "
            f"{good.argmin() + 1})."
        )
    return np.broadcast_to(noise, count)


def _default_scales(x: Array, noise: Array | None) -> Array:
    scales = inputs.default_scales(np.sort(np.abs(x)))
    if noise is None or not noise.any():
        return scales
    least = min(scales[0], noise[noise > 0].min() / _NOISE_PARTS)
    return inputs.geometric_scales(least, scales[-1])


def _likelihoods(x: Array, noise: Array | None, scales: Array) -> tuple[Array, Array]:
    """A row for each scale, with each observation's largest value divided out; and its log."""
    unit = np.abs(x).max()
    matrix, log_peaks = np.empty((scales.size, x.size)), np.empty(x.size)
    for block in blocks(x.size, _BLOCK_CELLS // scales.size):
        variances = (scales[:, None] / unit) ** 2
        if noise is not None:
            variances = variances + (noise[block] / unit) ** 2
        logs = (x[block] / unit) ** 2 * (-0.5 / variances)
        logs -= 0.5 * np.log(2 * np.pi * variances) + np.log(unit)
        if not variances.all():  # an exact value of 0 belongs to a scale of 0, and no other does
            on_atom = (variances == 0) & (x[block] == 0)
            logs[(variances == 0) | on_atom.any(axis=0)] = -np.inf
            logs[on_atom] = 0.0
        log_peaks[block] = logs.max(axis=0)
        logs -= log_peaks[block]
        logs.clip(_LEAST_LOG, 0, out=logs)
        matrix[:, block] = np.exp(logs, out=logs)
    return matrix, log_peaks


def _posterior(
    x: Array, noise: Array, scales: Array, responsibilities: Array
) -> tuple[Array, Array]:
    """The mean and sd of each true value.

    Given its scale, it is N(b x, b se**2), with the shrinkage b = scale**2 / (scale**2 + se**2).
    """
    scale = scales[:, None]
    total_sd = np.where(scale == 0, 1.0, np.hypot(scale, noise))  # so b = 0 even if se = 0
    b = (scale / total_sd) ** 2
    mean_b = (responsibilities * b).sum(axis=0)
    variance_b = (responsibilities * (b - mean_b) ** 2).sum(axis=0)
    return mean_b * x, np.hypot(np.sqrt(mean_b) * noise, np.sqrt(variance_b) * x)
