"""The `compress` step."""

from typing import Annotated, Literal

import numpy as np
from annotated_types import Interval

import mixloom
from mixloom import Distribution, Guarantee
from mixloom.kit import (
    Approximation,
    Array,
    JointCompound,
    Model,
    ModelError,
    Positive,
    fast_version,
    log_sum,
    measured_error,
)
from mixloom_plugins.compress.objective import Objective
from mixloom_plugins.compress.pools import space_for
from mixloom_plugins.compress.search import trials
from mixloom_plugins.compress.spaces import Space

Tolerance = Positive | None
Metric = Literal["symmetric_kl", "sup_density", "kolmogorov", "total_variation"]

MOST_COMPONENTS = 50
_DEFAULT_TOLERANCE = 1e-4
_PATIENCE = 4  # sizes over which progress is judged
_SMALLEST_MEASURABLE = 1e-15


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
) -> Approximation:
    """The mixture with the fewest components that meets a tolerance, or the best of a given size.

    Give one of the four tolerances, or `count`; with neither, the tolerance is 1e-4 in `metric`.
    `guarantee.bound` is the error as measured afterwards, tails included.

    Args:
        of: Any law on the line: a compound, a large mixture, or a plain distribution.
        count: The number of components; with a tolerance, the most that may be used.
        metric: What to minimise, if no tolerance says so.
        family: The components' family. By default the model's own, or else the normal.
    """
    given = {
        "symmetric_kl": symmetric_kl,
        "sup_density": sup_density,
        "kolmogorov": kolmogorov,
        "total_variation": total_variation,
    }
    if len(asked := {name: value for name, value in given.items() if value is not None}) > 1:
        raise ModelError(f"give one tolerance, not {' and '.join(asked)}.")
    [(name, tolerance)] = asked.items() or [(metric, 0.0 if count else _DEFAULT_TOLERANCE)]
    law = mixloom.distribution(of)
    with np.errstate(all="ignore"):
        space = space_for(law, family)
        if name == "symmetric_kl":
            _refuse_wider_support(law, space)
        target, variance = fast_version(law, tails=name == "symmetric_kl"), law.var()
        if isinstance(law, JointCompound) and np.isfinite(variance):
            target = law.converged_mixture() or target  # far quicker, and right to 1e-9
        objective = Objective(target, space, name, variance)
        own = np.column_stack([np.log(space.masses), space.pool])
        exact = len(own) <= (count or MOST_COMPONENTS) and objective.error(own) < 1e-13
        best, errors = own[:1], [np.inf]
        for trial in trials(objective, space, len(own) - 1 if exact else count or MOST_COMPONENTS):
            errors.append(objective.error(trial))
            best = trial if errors[-1] <= min(errors) else best
            if (
                errors[-1] <= 1.1 * tolerance
                and (result := _measured(target, space, trial, name)).guarantee.bound <= tolerance
            ):
                return result
            if tolerance and _is_hopeless(errors[1:], tolerance):
                break
            if len(trial) == 1 and not np.isfinite(variance):
                _refuse_infinite_error(law, _measured(target, space, trial, name))
        result = _measured(target, space, own if exact else best, name)
    if tolerance and not result.guarantee.bound <= tolerance:
        raise ModelError(
            f"{name} = {tolerance:g} is out of reach: the best was "
            f"{result.guarantee.bound:.3g}, with "
            f"{result.weights.size} components. Loosen it, or try another metric or family."
        )
    return result


def _refuse_wider_support(law: Distribution, space: Space) -> None:
    ends = space.laws(space.pool[:1]).outlines()[:2]
    if np.any(np.isinf(np.ravel(ends)) & np.isfinite(law.support())):
        raise ModelError(
            f"{law!r} is bounded where these components are not, so symmetric_kl is infinite. "
            "Use another metric, such as kolmogorov, or another family."
        )


def _refuse_infinite_error(law: Distribution, result: Approximation) -> None:
    """More components of the same kind would have the same kind of tail."""
    if result.guarantee.bound == np.inf:
        raise ModelError(
            f"the tails of {law!r} are too heavy for these components: {result.guarantee.metric} "
            "is infinite. Use another metric, such as kolmogorov."
        )


def _is_hopeless(errors: list[float], tolerance: float) -> bool:
    """Whether even twice the recent rate of progress would not get there in the sizes left."""
    if len(errors) < 2 * _PATIENCE:
        return False
    rate = min(min(errors) / min(errors[:-_PATIENCE]), 1.0) ** (2 / _PATIENCE)
    within_reach = min(errors) * rate ** (MOST_COMPONENTS - len(errors))
    return not max(within_reach, _SMALLEST_MEASURABLE) <= tolerance


def _measured(law: Distribution, space: Space, trial: Array, metric: str) -> Approximation:
    """By adaptive quadrature over the whole line, which shares no grid with the optimiser."""
    first_coordinate = space.nodes(trial[:, 1:]).reshape(len(trial), -1)[:, 0]
    trial = trial[np.argsort(first_coordinate, kind="stable")]
    laws, weights = space.laws(trial[:, 1:]), np.exp(trial[:, 0] - log_sum(trial[:, 0]))
    result = Approximation(
        laws,
        weights,
        space.nodes(trial[:, 1:]),
        Guarantee(metric, np.inf),
    )
    # Rounded up by the measurement's own tolerance.
    result.guarantee = Guarantee(
        metric, measured_error(law, result, metric) * (1 + 1e-6), proven=False
    )
    return result
