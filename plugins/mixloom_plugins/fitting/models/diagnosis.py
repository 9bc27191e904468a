"""What a user must know about an optimum: why it is none, or why a name has no standard error."""

import numpy as np

from mixloom.kit import Array, ModelError
from mixloom_plugins.fitting import remarks
from mixloom_plugins.fitting.models.search.solution import Solution
from mixloom_plugins.fitting.models.written.problem import Problem
from mixloom_plugins.fitting.sample import Sample, require
from mixloom_plugins.fitting.uncertainty import Uncertainty

_NEAR_OVERFLOW = 1e295  # floats end at 1e308, and the amplitude needs some room too
_CERTAIN = -1e-6  # the log probability of an outcome that the model tells without fail


def remarks_on(solution: Solution, found: Uncertainty) -> list[str]:
    problem = solution.problem
    names = np.array(problem.model.names)
    lower, upper = np.array([chart[:2] for chart in problem.charts]).T
    ends = np.select([found.running < 0, found.running > 0], [lower, upper], np.nan)
    if overflow := of_overflow(problem, solution.values[None]):
        return overflow  # it would look like a cliff
    return remarks.remarks_on(
        found, names, ends, names[solution.jumping].tolist(), _is_separated(solution, ends)
    )


def is_beyond(values: Array, size: float) -> Array:
    """Whether each is larger than that, or smaller than its inverse but not 0."""
    return np.asarray((np.abs(values) > size) | ((np.abs(values) < 1 / size) & (values != 0)))


def of_overflow(problem: Problem, values: Array) -> list[str]:
    """For rows of values, if some growth has come near the largest or the smallest float."""
    for k, growth in problem.amplitudes.items():
        if is_beyond(growth.size(values), _NEAR_OVERFLOW).any():
            return [
                f"The factor that {problem.model.names[k]} multiplies is about to overflow, so the "
                "fit or its intervals may have stopped short. Subtract a typical value from the "
                "column in its exponent, as in exp(r * (t - 2000))."
            ]
    return []


def _is_separated(solution: Solution, ends: Array) -> bool:
    """Whether a regression for counts has become certain of some of them."""
    problem = solution.problem
    if (
        problem.model.first_law.has_density
        or len(problem.sample.x) == 1
        or not np.isinf(ends).any()
    ):
        return False
    return bool((problem.rows(solution.values[None]).log_value > _CERTAIN).any())


def refuse_impossible(solution: Solution, rows: Sample) -> None:
    """`rows` are in the user's order."""
    [logs] = solution.problem.model.likelihood(rows)(solution.values[None]).log_value
    rule = "no values were found, from this start, at which the model can give every observation"
    is_possible = np.isfinite(logs) | (rows.counts == 0)
    try:
        require(
            is_possible,
            "the best can give the others",
            rows.x[:1] if rows.bounds is None else rows.bounds,
        )
    except ModelError as error:
        raise ModelError(f"{rule}: {error} Check that row, or start nearer to the data.") from None
    raise ModelError(f"{rule}. Start nearer to the data.")
