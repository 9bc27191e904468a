"""A fitted scale mixture whose larger scales give way to a Pareto law.

Hamdan and Nolan (2004), section 6, suggest this, since a finite mixture has normal tails. The tail
is always found by likelihood: a kernel estimate says too little so far out. The body's weights are
then fitted again beside it, by the method of the step that asked.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee
from mixloom.kit import Array, Mixture, ModelError, ignoring_warnings, look_up, warn_accuracy
from mixloom_plugins.unmix import inputs
from mixloom_plugins.unmix.fit import ScaleFit, cdf_gap, normals
from mixloom_plugins.unmix.kernels import Scale
from mixloom_plugins.unmix.newton import maximise, warn_if_short
from mixloom_plugins.unmix.normal_pareto import NormalPareto
from mixloom_plugins.unmix.posteriors import Posteriors, Prior
from mixloom_plugins.unmix.programme import solve
from mixloom_plugins.unmix.rejection import check_against_sample, thinned
from mixloom_plugins.unmix.scales import fit_scales
from mixloom_plugins.unmix.tail_index import (
    NO_TAIL,
    PowerTail,
    estimate_tail,
    log_normal_density,
    log_tail_density,
    relative,
)

_FIT_FIELDS = ("centre", "bandwidth", "kkt_gap", "log_likelihood", "cdf_gap", "posteriors")
_FEWEST_VALUES = 30  # off the centre; with fewer, a handful would decide both index and threshold

# For the quadratic programme, the tail is taken as a mixture of many normals.
_TAIL_NORMALS = 2000  # under 1% apart for a Cauchy sample of a million
_BEYOND_LARGEST = 1000  # times the largest distance; a wider normal has no density to speak of


def check_applies(of: Any, kernel: Any, *, has_errors: bool = False) -> None:
    """`of` is a step's data, after reading."""
    if kernel != "scale":
        raise ModelError("tail is for the kernel scale, and no other.")
    if has_errors:
        raise ModelError("tail cannot be fitted with se. Leave out se to fit the observed values.")
    if not isinstance(of, np.ndarray):
        raise ModelError("tail needs a sample, not a distribution or a table of density values.")


def by_likelihood(
    of: ArrayLike,
    rgrid: ArrayLike | None,
    centre: bool | float | None,
    start: ArrayLike | None,
    tol: float,
) -> ScaleFit:
    """`npmle`'s fit with a power tail. Its `kkt_gap` is for the weights, given that tail."""
    sample = inputs.checked_sample(of)
    middle = inputs.centre_of(sample, centre)
    tail = _tail_of(distances := np.abs(sample - middle))
    if tail is NO_TAIL:
        with ignoring_warnings():  # the one that matters follows
            usual = fit_scales(sample, rgrid, None, centre, start, tol)
        return _reported(sample, usual, tail)
    if rgrid is None:
        grid = inputs.default_scales(np.sort(distances))
    else:
        grid = inputs.checked_grid(rgrid, "rgrid", least=inputs.LEAST_SCALE)
    scales = _body_scales(grid, tail)
    with np.errstate(all="ignore"):
        body = log_normal_density(distances, scales[:, None])
        likelihoods, log_peaks = relative(
            np.vstack([body, log_tail_density(distances, tail.index, tail.start)])
        )
        weights, fitted, gap = maximise(likelihoods, distances, None, tol)
    warn_if_short(gap, tol)
    law = Mixture(_components(middle, scales, tail), weights)
    joined = ScaleFit(
        law.components,
        weights,
        np.append(scales, tail.start),
        Guarantee("kkt_gap", gap),
        centre=middle,
        kkt_gap=gap,
        log_likelihood=float(np.mean(np.log(fitted) + log_peaks)),
        cdf_gap=cdf_gap(law, np.sort(sample)),
        posteriors=_posteriors(sample - middle, scales, weights, tail),
    )
    return _reported(sample, joined, replace(tail, weight=float(weights[-1])))


def by_least_squares(
    sample: Array, fit: ScaleFit, misfits: Callable[[Array], Array], *, polish: bool
) -> ScaleFit:
    """`unmix`'s fit with a power tail. `misfits` gives a column of residuals for each scale."""
    distances = np.abs(sample - fit.centre)
    tail = _tail_of(distances)
    if tail is NO_TAIL:
        return _reported(sample, fit, tail)
    scales = _body_scales(fit.nodes, tail)
    tail_scales, tail_shares = _as_normals(tail, _BEYOND_LARGEST * distances.max())
    with np.errstate(all="ignore"):
        columns = misfits(np.append(scales, tail_scales))
    of_body, of_tail = columns[:, : scales.size], columns[:, scales.size :] @ tail_shares
    # The body's shares sum to 1, so adding the tail to each column adds it to their mixture.
    shares = solve((1 - tail.weight) * of_body + tail.weight * of_tail[:, None], polish=polish)
    weights = np.append((1 - tail.weight) * shares, tail.weight)
    law = Mixture(_components(fit.centre, scales, tail), weights)
    gap = cdf_gap(law, np.sort(sample))
    joined = ScaleFit(
        law.components,
        weights,
        np.append(scales, tail.start),
        Guarantee("kolmogorov", gap, proven=False),
        centre=fit.centre,
        bandwidth=fit.bandwidth,
        cdf_gap=gap,
    )
    return _reported(sample, joined, tail)


def _tail_of(distances: Array) -> PowerTail:
    if (count := np.count_nonzero(distances)) < _FEWEST_VALUES:
        raise ModelError(
            f"tail needs at least {_FEWEST_VALUES} values that are off the centre, not {count}."
        )
    with np.errstate(all="ignore"):
        return estimate_tail(distances)


def _body_scales(grid: Array, tail: PowerTail) -> Array:
    """Those of the grid below the tail, and one more so that they reach it."""
    return np.union1d(grid[grid < tail.last_scale], tail.last_scale)


def _components(centre: float, scales: Array, tail: PowerTail) -> list[Distribution]:
    normal = look_up("norm")
    family = NormalPareto().registered_as("normal_pareto")  # a user's plugin may have the name
    return [*(normal(centre, scale) for scale in scales), family(tail.index, centre, tail.start)]


def _as_normals(tail: PowerTail, greatest: float) -> tuple[Array, Array]:
    """Scales and their shares. The last has all that lies beyond it."""
    edges = np.geomspace(tail.start, greatest, _TAIL_NORMALS)
    beyond = (edges / tail.start) ** -tail.index
    return edges * np.sqrt(edges[1] / edges[0]), -np.diff(beyond, append=0.0)


def _posteriors(x: Array, scales: Array, weights: Array, tail: PowerTail) -> Posteriors:
    """Of each value's scale, with the tail as many atoms."""
    tail_scales, shares = _as_normals(tail, _BEYOND_LARGEST * np.abs(x).max())
    nodes, masses = np.append(scales, tail_scales), np.append(weights[:-1], weights[-1] * shares)
    prior = Prior("points", nodes, masses, Scale(x[None], has_zero=False))
    return Posteriors(prior, np.arange(x.size))


def _reported(sample: Array, fit: ScaleFit, tail: PowerTail) -> ScaleFit:
    """The fit with the tail's fields, after any warnings about it."""
    tested = sample[thinned(sample.size)]
    check_against_sample(tested, fit.cdf(tested))
    if tail is NO_TAIL:
        warn_accuracy("The sample shows no power tail, so this fit has none: its tails are normal.")
    elif tail.interval[1] == np.inf:
        warn_accuracy(
            "The sample does not show that its tail is a power: a light one fits about as well. "
            f"With the index {tail.index:.3g}, this fit may be far too heavy beyond the data."
        )
    details = {name: getattr(fit, name) for name in _FIT_FIELDS if hasattr(fit, name)}
    return ScaleFit(
        normals(fit.centre, fit.nodes) if tail is NO_TAIL else fit.components,
        fit.weights,
        fit.nodes,
        fit.guarantee,
        **details,
        tail_index=tail.index,
        tail_index_se=tail.index_se,
        tail_index_lower=tail.interval[0],
        tail_index_upper=tail.interval[1],
        tail_start=tail.start,
        tail_weight=tail.weight,
    )
