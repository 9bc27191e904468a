"""`npmle` with the kernel `scale`: a mixture of normals with one centre.

An observation with standard error se has the variance scale**2 + se**2 under each component.

The *gap* bounds what any other weights could add to the mean log-likelihood. On the scales of
`rgrid` it is proven, but says nothing of other scales. Without `rgrid`, the scales are free.
"""

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mixloom import Guarantee
from mixloom.kit import EPS, Array, Mixture, gauss_rules, normalised
from mixloom_plugins.unmix import inputs, power_tail, rejection
from mixloom_plugins.unmix.kernels import reading
from mixloom_plugins.unmix.kernels.grid import on_nodes
from mixloom_plugins.unmix.kernels.kinds import Kernel, Scale
from mixloom_plugins.unmix.likelihood.fixed_support import on_a_grid
from mixloom_plugins.unmix.likelihood.free_support import Optimum, Search
from mixloom_plugins.unmix.posteriors import Posteriors, Prior
from mixloom_plugins.unmix.power_tail import PowerTail
from mixloom_plugins.unmix.results import ScaleFit, for_each_row, normals

_WORTHWHILE_SLOPE = 1 + 1e-6  # above 1 a scale would gain; the margin is well above the default tol
_NOISE_PARTS = 10  # a scale of the least se over this adds only 1% to a variance
_SCALES_PER_OCTAVE = 4  # a quarter of the standard error that one value gives its scale
_ROUNDING = 8 * EPS  # of the largest value: a distance from the centre that is a tie with it

# Many values with one standard error are replaced by a few with the same moments.
_BINS_PER_OCTAVE = 32  # so a bin is 2% wide
_POINTS_PER_BIN = 4  # a smooth function's mean then keeps 14 digits
_FEWEST_IN_A_BIN = 4 * _POINTS_PER_BIN  # distinct values; fewer stand for themselves


def fit_scales(
    of: ArrayLike,
    rgrid: ArrayLike | None,
    se: ArrayLike | None,
    centre: bool | float | None,
    start: ArrayLike | None,
    tol: float,
    *,
    has_tail: bool,
) -> ScaleFit:
    sample = inputs.checked_sample(of)
    middle = inputs.centre_of(sample, centre)
    x, rows = sample - middle, np.arange(sample.size)
    noise = None if se is None else reading.checked_column("se", se, sample.size)
    if noise is not None:
        reading.require(noise >= 0, "se must be finite and 0 or more", noise)
    if rgrid is not None:
        rgrid = inputs.checked_grid(rgrid, "rgrid", least=inputs.LEAST_SCALE if se is None else 0.0)
    kernel = _kernel(x, noise, rgrid)
    tail = power_tail.estimate_tail(np.abs(x)) if has_tail else None
    if tail and tail.weight:
        return _with_a_tail(sample, middle, tail, rgrid, tol)

    search = None
    if rgrid is None:
        search = _free_search(kernel)
        found = search.maximum(tol)
        log_likelihood = search.mean_log_likelihood(found)
    else:
        found, log_likelihood = _on_the_users_grid(kernel, rgrid, start, tol)
    scales, weights, gap = found
    components = normals(middle, scales)
    details: dict[str, Any] = {"centre": middle, "kkt_gap": gap, "log_likelihood": log_likelihood}
    if noise is None:
        details |= _without_errors(sample, Mixture(components, weights), kernel, scales, weights)
    else:
        _check_noisy_fit(x, noise, scales[weights > 0], weights[weights > 0])
        null = 0.0 if centre is None else middle
        about_null = _kernel(sample - null, noise, None)
        if search is None or null != middle:
            search = _free_search(about_null)
        leaning = search.leaning(found, 0.0, sample.size)
        cautious = Posteriors(Prior("normals", leaning.nodes, leaning.weights, about_null), rows)
        posteriors = Posteriors(Prior("normals", scales, weights, kernel, middle), rows)
        details |= for_each_row(posteriors, cautious.false_sign_rates(0.0), sample, null)
    details |= tail.fields() if tail else {}
    guarantee = Guarantee("kkt_gap", gap, proven=rgrid is not None)
    return ScaleFit(components, weights, scales, guarantee, **details)


def _with_a_tail(
    sample: Array, centre: float, tail: PowerTail, rgrid: Array | None, tol: float
) -> ScaleFit:
    """The fit with a power tail, which its gap takes as given and its posteriors as atoms."""
    distances = np.abs(sample - centre)
    nodes = tail.nodes(inputs.default_scales(np.sort(distances)) if rgrid is None else rgrid)
    (_, weights, gap), logs = on_a_grid(_BodyAndTail(distances, tail), nodes, None, tol)
    fitted = Mixture(tail.components(centre, nodes), weights)
    scales, shares = tail.as_normals(distances)
    atoms = np.append(nodes[:-1], scales), np.append(weights[:-1], weights[-1] * shares)
    details: dict[str, Any] = {
        "centre": centre,
        "kkt_gap": gap,
        "log_likelihood": float(logs.mean()),
    }
    details |= _without_errors(sample, fitted, _kernel(sample - centre, None, None), *atoms)
    details |= tail.fields() | {"tail_weight": float(weights[-1])}
    return ScaleFit(fitted.components, weights, nodes, Guarantee("kkt_gap", gap), **details)


def _without_errors(
    sample: Array, fitted: Mixture, kernel: Scale, scales: Array, weights: Array
) -> dict[str, Any]:
    """The details of a fit without `se`. Its posteriors are those of each value's scale."""
    gap = rejection.checked_gap(np.sort(sample), fitted, rejection.OF_SCALES).bound
    prior = Prior("points", scales, weights, kernel)
    return {"cdf_gap": gap, "posteriors": Posteriors(prior, np.arange(sample.size))}


def _kernel(x: Array, noise: Array | None, rgrid: Array | None) -> Scale:
    if noise is None:
        return Scale(x[None], has_zero=False)
    return Scale(np.vstack([x, noise]), has_zero=rgrid is None or not rgrid.all())


def _free_search(kernel: Scale) -> Search:
    """The search over all scales. Without errors they have a floor, lest one value get a spike."""
    sizes, noise = np.abs(kernel.data[0]), kernel.data[1:]
    widths = np.append(sizes[~noise.any(axis=0)], noise / _NOISE_PARTS)
    least, most = widths[widths > 0].min(initial=sizes.max()), sizes.max()
    if not noise.size:
        least = inputs.default_scales(np.sort(sizes[sizes > _ROUNDING * most]))[0]
    count = int(_SCALES_PER_OCTAVE * (np.log2(most) - np.log2(least))) + 2
    scales = np.unique(
        np.append(np.geomspace(least, most, count), [0.0] if kernel.has_zero else [])
    )
    if not noise.size or not np.ptp(noise):
        sizes, shares = _condensed(sizes)
        kernel = Scale(np.vstack([sizes, noise[:, : sizes.size]]), kernel.has_zero)
    else:
        kernel, shares = kernel.take(np.argsort(sizes)), np.ones(sizes.size)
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


def _on_the_users_grid(
    kernel: Scale, scales: Array, start: ArrayLike | None, tol: float
) -> tuple[Optimum, float]:
    """The optimum and its mean log-likelihood. It warns if a scale just outside would gain."""
    first = None if start is None else normalised(start, scales.size)
    found, logs = on_a_grid(kernel, scales, first, tol)
    slopes = kernel.likelihoods(rejection.just_outside(scales), logs).mean(axis=1)
    is_better = slopes > _WORTHWHILE_SLOPE
    # With errors, weight on the smallest scale stands for true values of nearly 0.
    is_better[0] &= len(kernel.data) == 1
    rejection.warn_of_piles(scales, found.weights, is_better)
    return found, float(logs.mean())


class _BodyAndTail(Kernel):
    """`norm(0, t)`, except that the node at the tail's start stands for the whole tail."""

    def __init__(self, distances: Array, tail: PowerTail) -> None:
        in_the_tail = power_tail.log_tail_density(distances, tail.index, tail.start)
        self.data, self._start = np.vstack([distances, in_the_tail]), tail.start

    def logs(self, t: Array, tops: Array | None = None) -> Array:
        distances, in_the_tail = self.data
        return np.where(t == self._start, in_the_tail, power_tail.log_normal_density(distances, t))


def _check_noisy_fit(x: Array, noise: Array, scales: Array, weights: Array) -> None:
    """With standard errors, each value has a law of its own."""
    rows = rejection.thinned(x.size)
    scores = x[rows] / np.maximum(np.hypot(scales[:, None], noise[rows]), inputs.LEAST_SCALE)
    rejection.check_scale_fit(x[rows], weights @ scipy.special.ndtr(scores))
