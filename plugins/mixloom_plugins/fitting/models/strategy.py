"""The `fit_model` step: read the model, search, judge the optimum, and tabulate the estimates."""

import copy
from typing import Annotated, Any, Literal

import numpy as np
from annotated_types import Ge
from numpy.typing import ArrayLike

from mixloom import Guarantee, Table
from mixloom.kit import (
    Array,
    InColumns,
    LimitError,
    Share,
    draws_only_for,
    ignoring_warnings,
)
from mixloom_plugins.fitting import angles
from mixloom_plugins.fitting import sample as samples
from mixloom_plugins.fitting.bootstrap import Refits, bootstrapped, central_part
from mixloom_plugins.fitting.models.derived import quantities_for
from mixloom_plugins.fitting.models.diagnosis import judged, refuse_impossible
from mixloom_plugins.fitting.models.estimates import Estimates
from mixloom_plugins.fitting.models.result import ModelFit
from mixloom_plugins.fitting.models.search.solution import Solution, made_exact, searched
from mixloom_plugins.fitting.models.written.model import Written
from mixloom_plugins.fitting.models.written.origin import ModelOrigin
from mixloom_plugins.fitting.models.written.reading import with_scope
from mixloom_plugins.fitting.result import criteria, peaks_table

_MOST_NAMES = 50  # before their labels: every step of a climb takes an evaluation for each


@draws_only_for()
def fit_model(
    of: ArrayLike,
    model: InColumns,
    start: dict[str, Any],
    bounds: dict[str, Any] | None = None,
    given: Any = None,
    frequencies: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    bootstrap: Refits = 0,
    seed: Annotated[int, Ge(0)] = 0,
    *,
    groups: Any = None,
    fixed: dict[str, Any] | None = None,
    derived: InColumns = None,
    intervals: Literal["wald", "profile"] | None = None,
    level: Share = 0.95,
) -> ModelFit:
    """Fit any model that can be written to data, by maximum likelihood.

    The result is a law. It also has `parameters`, their `covariance`, the tables `estimates`,
    `peaks` and `latents`, `total_log_likelihood`, `aic`, `bic`, `rows()` and `memberships(x)`.

    Args:
        of: The observations. One that lies on an atom of the model counts by its mass.
        model: Text in the names of `start` and `given`, or a Python function of them. With
            `a[period]`, the name a has a number for each label in the column `period`.
        start: A rough value for each name to be estimated.
        bounds: A range for some of the names, such as `{a: [0, 10]}`. By default a name has the
            range of the parameter that it stands for.
        given: A table, or a mapping from names to columns, with a value for each observation. The
            result is then the mixture of the rows' laws.
        frequencies: How often each observation occurred.
        upper: For censored or binned data: observation i lies between its value and upper[i].
        bootstrap: A number of refits to resampled rows or groups. They add intervals to
            `estimates`, their parameters as `draws`, and their mixture as `predictive`.
        seed: For the starts of the search, and for the resampling.
        groups: A label for each observation. Those with one label share the latents of the
            model's outermost compound, or the component of its outermost mixture.
        fixed: Names that are held at a value, such as `{s: 1, "a[low]": 0}`.
        derived: Expressions in the names and in `law`, the fitted law, such as `{odds: exp(b)}`.
            Each is a further row of `estimates`.
        intervals: `estimates` gains `lower` and `upper`, from the standard errors or from the
            profile likelihood.
        level: Of those intervals, and of those in `latents`.

    Example:
        >>> y, dose = [0, 1, 3, 5], {"dose": [-0.86, -0.3, -0.05, 0.73]}
        >>> fit = ml.fit_model(y, "binom(5, expit(a + b*dose))", {"a": 0, "b": 0}, given=dose)
        >>> fit.estimates.estimate.round(2).tolist(), fit.estimates.se.round(2).tolist()
        ([0.85, 7.75], [1.02, 4.87])
    """
    if not 0 < len(start) <= _MOST_NAMES:
        raise LimitError(f"start must name from 1 to {_MOST_NAMES} parameters, not {len(start)}.")
    written = Written(*with_scope(model), start, fixed or {}, bounds or {}, {})
    with np.errstate(all="ignore"):
        observations = copy.deepcopy(samples.checked(of, frequencies, upper))  # the fit keeps them
        origin = ModelOrigin(written, observations, given, groups)
        problem = origin.problem()
        samples.warn_of_weights(problem.sample)
        quantities = quantities_for(derived, origin, problem.sample)
        with ignoring_warnings():
            solution = made_exact(searched(problem, np.random.default_rng(seed)))
        if not np.isfinite(solution.total):
            refuse_impossible(solution, origin.rows)
        solution, found, remarks = judged(_on_the_turn(solution))
        table = Estimates(solution, found, quantities)
        remarks += table.remarks(is_explained=bool(remarks))
        refits = bootstrapped(table.refit, problem.sample, table.names, bootstrap, seed)
        ends = {}
        if intervals:
            ends = table.intervals(intervals, level)
        elif refits:
            ends = central_part(refits["draws"], table.pinned, level)
        details = {"level": level, "_remarks": remarks, **refits}
        return _result(origin, solution, table, ends, details)


def _on_the_turn(solution: Solution) -> Solution:
    """A direction is given on the data's turn of the circle.

    In a regression it is given on the start's turn, and so is the phase of a wave.
    """
    problem, optimum = solution.problem, solution.optimum
    turn, sample = problem.model.turn or angles.TURN, problem.sample
    if not (problem.model.turn or problem.model.structure.operations & {"sin", "cos"}):
        return solution
    is_of_the_data = problem.model.turn and not problem.has_columns
    for k in problem.unbounded:
        middle = angles.middle_of(sample.x[0], turn) if is_of_the_data else problem.model.start[k]
        [values] = problem.values(points := optimum.points.copy())
        points[0, k] = problem.charts[k].to_line(middle + angles.wrapped(values[k] - middle, turn))
        if np.allclose(problem.logs(points), problem.logs(optimum.points), 1e-9, 1e-9):
            optimum = optimum._replace(points=points)
    return solution._replace(optimum=optimum)


def _result(
    origin: ModelOrigin,
    solution: Solution,
    table: Estimates,
    ends: dict[str, Array],
    details: dict[str, Any],
) -> ModelFit:
    problem, count = solution.problem, table.free.size
    names, size = table.names[:count], problem.sample.counts.sum()
    peaks = np.vstack([solution.values, solution.lower_peaks])[:, table.free]
    totals = np.append(solution.total, solution.lower_levels * problem.total)
    gap = max(float(solution.optimum.gains_left[0] * problem.total / size), 0.0)
    estimates = {"parameter": table.names, "estimate": table.values, "se": table.errors, **ends}
    return ModelFit(
        origin.overall_law(solution.values, problem.sample),
        Table(estimates),
        parameters=dict(zip(names, table.values.tolist(), strict=False)),
        covariance=table.covariance[:count, :count],
        guarantee=Guarantee("likelihood_gap", gap, proven=False),
        _peaks=peaks_table(names, peaks, totals, size),
        _origin=origin,
        _abrupt=[*table.at_cliffs, *(problem.model.names[k] for k in solution.jumping)],
        **criteria(solution.total, count, size),
        **details,
    )
