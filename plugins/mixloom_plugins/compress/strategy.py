"""The `compress` step.

Mixtures of 1, 2, ... components are fitted by nonlinear least squares on a fixed grid, until one
seems to meet the tolerance. Its error is then measured afresh over the whole line, at points that
the optimiser has not seen. That is a numerical measurement and no proof, and the guarantee says so.

A *space* gives each component a few coordinates, and its *pool* holds the components to start from.
A *trial* is a mixture, with a row for each component: its log weight, and then its coordinates.
"""

from functools import partial
from typing import Annotated, Literal, cast

import numpy as np
from annotated_types import Ge, Interval

import mixloom
from mixloom import Distribution, Guarantee
from mixloom.kit import (
    Approximation,
    Array,
    JointCompound,
    Model,
    ModelError,
    Positive,
    VectorApproximation,
    fast_version,
    log_sum,
    measured_error,
    tolerance_is,
    warn_accuracy,
    with_inner_error,
)
from mixloom_plugins.compress.objective import Objective
from mixloom_plugins.compress.pools import freed_space, space_for
from mixloom_plugins.compress.search import trials
from mixloom_plugins.compress.spaces import Space

Tolerance = Positive | None
Metric = Literal["symmetric_kl", "sup_density", "kolmogorov", "total_variation"]

MOST_COMPONENTS = 50  # every size up to it is optimised, at a cost that rises steeply
_MOST_VECTORS = 10  # unless more are asked for, since each is built on its own at every step
_DEFAULT_TOLERANCE = 1e-4  # near the real error of `direct` on Student-t(5), which is 5e-5
_EXACT = 1e-13  # a pool whose error is below this is the law itself, up to rounding
_NEAR_ENOUGH = 1.1  # times the tolerance; the grid's estimate may be a little too high
_ROUND_UP = 1e-6  # the least relative error that is allowed for in the measurement itself
_MOST_DOUBT = 0.25  # with more, even its first digit is unsure, and there is a warning

# Freeing every parameter is slower, so it must first gain this much on a small mixture.
_TRIAL_SIZE = 2  # components
_GAIN = 0.8  # the ratio of the errors

# Giving up early.
_PATIENCE = 4  # sizes over which progress is judged, since one more component may gain nothing
_OPTIMISM = 2  # progress may yet become this many times as fast
_SMALLEST_MEASURABLE = 1e-15  # a smaller error is lost in rounding


@tolerance_is("symmetric_kl")
def compress(
    of: Model,
    *,
    symmetric_kl: Tolerance = None,
    sup_density: Tolerance = None,
    kolmogorov: Tolerance = None,
    total_variation: Tolerance = None,
    count: Annotated[int, Interval(ge=1, le=MOST_COMPONENTS)] | None = None,
    metric: Metric = "symmetric_kl",
    family: str | None = None,
    least_shape: Annotated[float, Ge(0)] | None = None,
) -> Approximation:
    """The mixture with the fewest components that meets a tolerance, or the best of a given size.

    Give one of the four tolerances, or `count`; with neither, the tolerance is 1e-4 in `metric`.
    `guarantee.bound` is the error as measured afterwards, tails included.

    Args:
        of: Any law on the line: a compound, a large mixture, or a plain distribution. Or a
            compound of vectors.
        symmetric_kl: A tolerance for the sum of both Kullback-Leibler divergences.
        sup_density: A tolerance for the largest gap between the densities.
        kolmogorov: A tolerance for the largest gap between the cdfs.
        total_variation: A tolerance for the largest gap in any event's probability.
        count: The number of components; with a tolerance, the most that may be used.
        metric: What to minimise, if no tolerance says so.
        family: The components' family. By default the model's own, or else the normal. Naming it
            frees every parameter.
        least_shape: What the family's shapes must stay above. For beta and gamma it is 1 by
            default, if the law's density vanishes at its ends and the tolerance allows.

    Example:
        >>> small = ml.compress("t(5)", kolmogorov=1e-3)
        >>> small.weights.size <= 4 and small.guarantee.bound <= 1e-3
        True
    """
    given = {
        "symmetric_kl": symmetric_kl,
        "sup_density": sup_density,
        "kolmogorov": kolmogorov,
        "total_variation": total_variation,
    }
    asked = {name: value for name, value in given.items() if value is not None}
    if len(asked) > 1:
        raise ModelError(f"give one tolerance, not {' and '.join(asked)}.")
    if asked:
        name, tolerance = asked.popitem()
    else:
        name, tolerance = metric, 0.0 if count else _DEFAULT_TOLERANCE
    if (law := mixloom.distribution(of)).dim > 1 and name == "kolmogorov":
        raise ModelError("a vector's cdf is too slow to fit. Use total_variation, which bounds it.")
    most = count or (MOST_COMPONENTS if law.dim == 1 else _MOST_VECTORS)
    with np.errstate(all="ignore"):
        space = space_for(law, family, least_shape)
        if name == "symmetric_kl" and law.dim == 1:
            _refuse_wider_support(law, space)
        result = _best(law, space, name, tolerance, most, free=bool(family))
        is_short = tolerance and not result.guarantee.bound <= tolerance
        if is_short and least_shape is None and family in ("beta", "gamma"):
            space = space_for(law, family, 0.0)
            result = _best(law, space, name, tolerance, most, free=True)
    if tolerance and not result.guarantee.bound <= tolerance:
        raise ModelError(
            f"{name} = {tolerance:g} is out of reach: the best was "
            f"{result.guarantee.bound:.3g}, with "
            f"{result.weights.size} components. Loosen it, or try another metric or family."
        )
    return result


def _best(
    law: Distribution, space: Space, metric: str, tolerance: float, most: int, *, free: bool
) -> Approximation:
    """In the law's own space; or with all parameters `free`, as they also are if that helps."""
    target = fast_version(law, tails=metric == "symmetric_kl")
    variance, _ = with_inner_error(law.var) if law.dim == 1 else (1.0, 0)  # it guides the search
    if isinstance(law, JointCompound) and law.conditional.vectorised and np.isfinite(variance):
        target = law.converged_mixture() or target  # far quicker, and right to 1e-9
    objective = Objective(target, space, metric, variance)
    search = partial(_search, law, target, metric, tolerance, most)
    if (freed := freed_space(law, space)) is None:
        return search(objective)
    wider, size = objective.in_space(freed), min(most, _TRIAL_SIZE)
    if not (free or _error_at(size, wider) < _GAIN * _error_at(size, objective)):
        return search(objective)
    result = search(wider)
    if result.guarantee.bound <= tolerance:
        return result
    return min(result, search(objective), key=lambda each: each.guarantee.bound)


def _error_at(size: int, objective: Objective) -> float:
    *_, trial = trials(objective, objective.space, size)
    return objective.error(trial)


def _search(
    law: Distribution,
    target: Distribution,
    metric: str,
    tolerance: float,
    most: int,
    objective: Objective,
) -> Approximation:
    """The first mixture that meets the tolerance, or else the best. A tolerance of 0 tries all."""
    space = objective.space
    whole_pool = np.column_stack([np.log(space.masses), space.pool])
    pool_is_exact = len(whole_pool) <= most and objective.error(whole_pool) < _EXACT
    if pool_is_exact:
        most = len(whole_pool) - 1

    best, infinite_errors = whole_pool[:1], 0
    errors: list[float] = []
    for trial in trials(objective, space, most):
        error = objective.error(trial)
        if len(trial) > 1:  # a poor start can hide that one component fewer was enough
            fewer = np.delete(trial, trial[:, 0].argmin(), axis=0)
            trial = fewer if objective.error(fewer) <= tolerance else trial
        errors.append(error)
        if error <= min(errors):
            best = trial
        if error <= _NEAR_ENOUGH * tolerance:
            result = _measured(target, space, trial, metric)
            if result.guarantee.bound <= tolerance:
                return result
            infinite_errors += result.guarantee.bound == np.inf
            if infinite_errors > _PATIENCE:
                _refuse_infinite_error(law, result)
        if tolerance and _is_hopeless(errors, tolerance):
            break
        if len(trial) == 1 and not objective.has_variance:
            _refuse_infinite_error(law, _measured(target, space, trial, metric))
    return _measured(target, space, whole_pool if pool_is_exact else best, metric)


def _refuse_wider_support(law: Distribution, space: Space) -> None:
    outlines = space.laws(space.pool[:1]).outlines()
    ends = np.ravel([outlines.lower, outlines.upper])
    if np.any(np.isinf(ends) & np.isfinite(law.support())):
        raise ModelError(
            f"{law!r} is bounded where these components are not, so symmetric_kl is infinite. "
            "Use another metric, such as kolmogorov, or another family."
        )


def _refuse_infinite_error(law: Distribution, result: Approximation) -> None:
    """More components of the same kind would have the same kind of tail."""
    if result.guarantee.bound == np.inf:
        raise ModelError(
            f"the tails of {law!r} are too heavy for these components, or too light: "
            f"{result.guarantee.metric} is infinite. Use another metric, such as kolmogorov."
        )


def _is_hopeless(errors: list[float], tolerance: float) -> bool:
    """Whether even a hopeful rate of progress would not get there in the sizes left."""
    if len(errors) < 2 * _PATIENCE:
        return False
    recent_fall = min(min(errors) / min(errors[:-_PATIENCE]), 1.0)
    rate = recent_fall ** (_OPTIMISM / _PATIENCE)
    within_reach = min(errors) * rate ** (MOST_COMPONENTS - len(errors))
    return not max(within_reach, _SMALLEST_MEASURABLE) <= tolerance


def _measured(law: Distribution, space: Space, trial: Array, metric: str) -> Approximation:
    """By adaptive quadrature over the whole line, which shares no grid with the optimiser."""
    first_coordinate = space.nodes(trial[:, 1:]).reshape(len(trial), -1)[:, 0]
    trial = trial[np.argsort(first_coordinate, kind="stable")]
    log_weights, coordinates = trial[:, 0], trial[:, 1:]
    weights = np.exp(log_weights - log_sum(log_weights))
    unmeasured = Guarantee(metric, np.inf)
    laws, nodes = space.laws(coordinates), space.nodes(coordinates)
    if law.dim > 1:
        of_vectors = VectorApproximation(laws.members(), weights, nodes, unmeasured)
        result = cast(Approximation, of_vectors)
    else:
        result = Approximation(laws, weights, nodes, unmeasured)
    error, doubt = with_inner_error(lambda: measured_error(law, result, metric))
    if doubt > _MOST_DOUBT:
        warn_accuracy(f"The {metric} of {weights.size} components could be measured only roughly.")
    allowance = np.clip(doubt, _ROUND_UP, 1.0)
    result.guarantee = Guarantee(metric, float(error * (1 + allowance)), proven=False)
    return result
