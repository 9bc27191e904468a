"""What a user must know about an optimum: why it is none, or why a name has no standard error."""

import numpy as np

from mixloom.kit import Array, ModelError, ignoring_warnings, warn_accuracy
from mixloom_plugins.fitting.ascent import AS_GOOD
from mixloom_plugins.fitting.models.examination import examined
from mixloom_plugins.fitting.models.search.solution import Solution
from mixloom_plugins.fitting.models.written.problem import Problem
from mixloom_plugins.fitting.remarks import remarks_on, warn_unless_converged
from mixloom_plugins.fitting.sample import Sample, require
from mixloom_plugins.fitting.uncertainty import Uncertainty

_NEAR_OVERFLOW = 1e295  # floats end at 1e308, and the amplitude needs some room too
_CERTAIN = -1e-6  # the log probability of an outcome that the model tells without fail


def judged(solution: Solution) -> tuple[Solution, Uncertainty | None, list[str]]:
    """The solution, its uncertainty, and remarks on all that is amiss, each with a warning.

    The uncertainty is None if the law has collapsed, so that the likelihood has no maximum.
    """
    found, remarks = None, []
    if how := solution.collapse():
        remarks.append(
            f"{how}, so the likelihood has no maximum. Give `bounds`, another start, or rounded "
            "data as intervals."
        )
    else:
        with ignoring_warnings():
            solution, found = examined(solution)
            remarks = _remarks(solution, found)
        if not found.running.any():
            warn_unless_converged(solution.optimum.gains_left[0] * solution.problem.total)
    if solution.error > AS_GOOD:
        remarks.append(
            f"The log-likelihood of this model could be computed only to {solution.error:.1g}."
        )
    for remark in remarks:
        warn_accuracy(remark)
    return solution, found, remarks


def _remarks(solution: Solution, found: Uncertainty) -> list[str]:
    problem, names = solution.problem, np.array(solution.problem.model.names)
    if overflow := of_overflow(problem, solution.values[None]):
        return overflow  # it would look like a cliff
    lower, upper = np.array([(chart.lower, chart.upper) for chart in problem.charts]).T
    ends = np.select([found.running < 0, found.running > 0], [lower, upper], np.nan)
    is_separated = bool(np.isinf(ends).any()) and _is_certain_of_some(solution)
    return remarks_on(found, names, ends, names[solution.jumping].tolist(), is_separated)


def is_beyond(values: Array, size: float) -> Array:
    """Whether each is larger than that, or smaller than its inverse but not 0."""
    return np.asarray((np.abs(values) > size) | ((np.abs(values) < 1 / size) & (values != 0)))


def of_overflow(problem: Problem, values: Array) -> list[str]:
    """A remark, if at some row of values a factor like exp(r t) nears the floats' limits."""
    for k, growth in problem.amplitudes.items():
        if is_beyond(growth.size(values), _NEAR_OVERFLOW).any():
            return [
                f"The factor that {problem.model.names[k]} multiplies is about to overflow, so the "
                "fit or its intervals may have stopped short. Subtract a typical value from the "
                "column in its exponent, as in exp(r * (t - 2000))."
            ]
    return []


def _is_certain_of_some(solution: Solution) -> bool:
    """Whether it is a regression for counts, and gives some of them a probability of 1."""
    problem = solution.problem
    if problem.model.first_law.has_density or not problem.has_columns:
        return False
    return bool((problem.rows(solution.values[None]).log_value > _CERTAIN).any())


def refuse_impossible(solution: Solution, rows: Sample) -> None:
    """Raise an error that names a row which the best fit cannot give, in the user's order."""
    [logs] = solution.problem.model.likelihood(rows)(solution.values[None]).log_value
    rule = "no values were found, from this start, at which the model can give every observation"
    is_possible = np.isfinite(logs) | (rows.counts == 0)
    shown = rows.x[:1] if rows.bounds is None else rows.bounds
    try:
        require(is_possible, "the best can give the others", shown)
    except ModelError as error:
        raise ModelError(f"{rule}: {error} Check that row, or start nearer to the data.") from None
    raise ModelError(f"{rule}. Start nearer to the data.")
