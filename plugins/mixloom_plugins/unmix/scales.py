"""`npmle` with the kernel `scale`: a mixture of normals with one centre.

An observation with standard error se has the variance scale**2 + se**2 under each component. On
the scales of `rgrid`, the gap is proven, but says nothing of other scales. Otherwise they are free.
"""

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mixloom import Guarantee
from mixloom.kit import (
    EPS,
    Array,
    LimitError,
    Mixture,
    ModelError,
    as_numbers,
    blocks,
    gauss_rules,
    normalised,
)
from mixloom_plugins.unmix import inputs
from mixloom_plugins.unmix.fit import (
    ScaleFit,
    cdf_gap,
    for_each_row,
    just_outside,
    normals,
    warn_of_piles,
)
from mixloom_plugins.unmix.free_support import Optimum, Search
from mixloom_plugins.unmix.grid import on_nodes
from mixloom_plugins.unmix.kernels import CELLS_AT_ONCE, LEAST_LOG, Scale
from mixloom_plugins.unmix.newton import maximise, warn_if_short
from mixloom_plugins.unmix.posteriors import Posteriors, Prior
from mixloom_plugins.unmix.rejection import check_against_sample, thinned

MOST_CELLS = 5 * 10**8  # the matrix of likelihoods then takes 4 GB
_WORTHWHILE_SLOPE = 1 + 1e-6  # above 1 a scale would gain; the margin is well above the default tol
_NOISE_PARTS = 10  # a scale of the least se over this adds only 1% to a variance
_SCALES_PER_OCTAVE = 4  # a quarter of the standard error that one value gives its scale
_ROUNDING = 8 * EPS  # of the largest value: a distance from the centre that is a tie with it

# Many values with one standard error are replaced by a few with the same moments.
_BINS_PER_OCTAVE, _POINTS_PER_BIN = 32, 4  # a smooth function's mean then keeps 14 digits
_FEWEST_IN_A_BIN = 4 * _POINTS_PER_BIN  # distinct values; fewer stand for themselves


def fit_scales(
    of: ArrayLike,
    rgrid: ArrayLike | None,
    se: ArrayLike | None,
    centre: bool | float | None,
    start: ArrayLike | None,
    tol: float,
) -> ScaleFit:
    sample = inputs.checked_sample(of)
    middle = inputs.centre_of(sample, centre)
    noise = None if se is None else _checked_errors(se, sample.size)
    if rgrid is not None:
        rgrid = inputs.checked_grid(rgrid, "rgrid", least=inputs.LEAST_SCALE if se is None else 0.0)
    kernel = _kernel(sample - middle, noise, rgrid)
    search = None
    with np.errstate(all="ignore"):
        if rgrid is None:
            found = (search := _search(kernel)).maximum(tol)
            log_likelihood = search.mean_log_likelihood(found)
        else:
            found, log_likelihood = _on_a_grid(kernel, rgrid, start, tol)
    scales, weights, gap = found
    _check_fit(sample - middle, noise, scales[weights > 0], weights[weights > 0])
    details: dict[str, Any] = {"centre": middle, "kkt_gap": gap, "log_likelihood": log_likelihood}
    rows, components = np.arange(sample.size), normals(middle, scales)
    if noise is None:
        details["cdf_gap"] = cdf_gap(Mixture(components, weights), np.sort(sample))
        details["posteriors"] = Posteriors(Prior("points", scales, weights, kernel), rows)
    else:
        null = 0.0 if centre is None else middle
        posteriors = Posteriors(Prior("normals", scales, weights, kernel, middle), rows)
        about_null = _kernel(sample - null, noise, None)
        lfsr = _false_sign_rates(about_null, found, search if null == middle else None)
        details |= for_each_row(posteriors, lfsr, sample, null)
    guarantee = Guarantee("kkt_gap", gap, proven=rgrid is not None)
    return ScaleFit(components, weights, scales, guarantee, **details)


def _kernel(x: Array, noise: Array | None, rgrid: Array | None) -> Scale:
    if noise is None:
        return Scale(x[None], has_zero=False)
    return Scale(np.vstack([x, noise]), has_zero=rgrid is None or not rgrid.all())


def _search(kernel: Scale) -> Search:
    """Without errors, the scales have a floor. Below it, the nearest value would get a spike."""
    sizes, noise = np.abs(kernel.data[0]), kernel.data[1:]
    widths = np.append(sizes[~noise.any(axis=0)], noise / _NOISE_PARTS)
    least, most = widths[widths > 0].min(initial=sizes.max()), sizes.max()
    if not noise.size:
        least = inputs.default_scales(np.sort(sizes[sizes > _ROUNDING * most]))[0]
    count = int(_SCALES_PER_OCTAVE * (np.log2(most) - np.log2(least))) + 2
    scales = np.unique(np.append(np.geomspace(least, most, count), [0.0] * kernel.has_zero))
    shares = np.ones(sizes.size)
    if not noise.size or not np.ptp(noise):
        sizes, shares = _condensed(sizes)
        kernel = Scale(np.vstack([sizes, noise[:, : sizes.size]]), kernel.has_zero)
    else:
        kernel = kernel.take(np.argsort(sizes))
    return Search(kernel, shares, on_nodes(kernel, scales))


def _condensed(sizes: Array) -> tuple[Array, Array]:
    """Gauss's rule in each narrow bin of the sizes, with the number that each point stands for."""
    sizes, counts = np.unique(sizes, return_counts=True)
    bins = np.floor(_BINS_PER_OCTAVE * np.log2(sizes))
    starts = np.flatnonzero(np.append(True, bins[1:] != bins[:-1]))
    lengths = np.diff(starts, append=sizes.size)
    is_full = lengths >= _FEWEST_IN_A_BIN
    if not is_full.any():
        return sizes, counts.astype(float)
    is_binned = is_full.repeat(lengths)
    groups, units = np.arange(is_full.sum()).repeat(lengths[is_full]), sizes[starts[is_full]]
    relative = sizes[is_binned] / units[groups] - 1
    points, weights = gauss_rules(groups, relative, counts[is_binned], _POINTS_PER_BIN)
    points = (1 + points) * units[:, None]
    return np.append(sizes[~is_binned], points), np.append(counts[~is_binned], weights)


def _false_sign_rates(kernel: Scale, fit: Optimum, search: Search | None) -> Array:
    """`search` is the fit's own, if that was about the same centre."""
    with np.errstate(all="ignore"):
        scales, weights, _ = (search or _search(kernel)).leaning(fit, 0.0, len(kernel))
    prior = Prior("normals", scales, weights, kernel)
    return Posteriors(prior, np.arange(len(kernel))).false_sign_rates(0.0)


def _on_a_grid(
    kernel: Scale, scales: Array, start: ArrayLike | None, tol: float
) -> tuple[Optimum, float]:
    """With the mean log-likelihood."""
    if len(kernel) * scales.size > MOST_CELLS:
        raise LimitError(
            f"values times scales may be at most {MOST_CELLS:.0e}. Use fewer scales, or unmix."
        )
    likelihoods, tops = np.empty((scales.size, len(kernel))), np.empty(len(kernel))
    for rows in blocks(len(kernel), CELLS_AT_ONCE // scales.size):
        logs = kernel.take(rows).logs(scales[:, None])
        tops[rows] = logs.max(axis=0)
        logs -= tops[rows]
        likelihoods[:, rows] = np.exp(logs.clip(LEAST_LOG, 0, out=logs), out=logs)
    if not (possible := np.isfinite(tops)).all():
        raise ModelError(f"no scale of rgrid can give the value in row {possible.argmin() + 1}.")
    first = None if start is None else normalised(start, scales.size)
    weights, fitted, gap = maximise(likelihoods, np.abs(kernel.data[0]), first, tol)
    warn_if_short(gap, tol)
    slopes = (kernel.likelihoods(just_outside(scales), tops) / fitted).mean(axis=1)
    # With errors, weight on the smallest scale stands for true values of nearly 0.
    warn_of_piles(scales, weights, (slopes > _WORTHWHILE_SLOPE) & [len(kernel.data) == 1, True])
    return Optimum(scales, weights, gap), float(np.mean(np.log(fitted) + tops))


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
