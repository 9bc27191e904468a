"""The `fit_model` step: read the model, search, judge the optimum, and tabulate the estimates."""

import copy
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from annotated_types import Ge
from numpy.typing import ArrayLike

from mixloom import Guarantee, Table
from mixloom.kit import (
    Array,
    InColumns,
    LimitError,
    ModelError,
    Share,
    draws_only_for,
    ignoring_warnings,
    warn_accuracy,
)
from mixloom_plugins.fitting import angles
from mixloom_plugins.fitting import sample as samples
from mixloom_plugins.fitting.ascent import AS_GOOD
from mixloom_plugins.fitting.bootstrap import Refits, bootstrapped, central_part
from mixloom_plugins.fitting.models.derived import Quantity
from mixloom_plugins.fitting.models.diagnosis import refuse_impossible, remarks_on
from mixloom_plugins.fitting.models.estimates import Estimates
from mixloom_plugins.fitting.models.examination import examined
from mixloom_plugins.fitting.models.result import ModelFit
from mixloom_plugins.fitting.models.search.solution import Solution, made_exact, searched
from mixloom_plugins.fitting.models.written.model import Written
from mixloom_plugins.fitting.models.written.origin import ModelOrigin
from mixloom_plugins.fitting.models.written.reading import with_scope
from mixloom_plugins.fitting.remarks import warn_unless_converged
from mixloom_plugins.fitting.result import criteria, peaks_table
from mixloom_plugins.fitting.sample import Sample
from mixloom_plugins.fitting.uncertainty import Uncertainty

_MOST_NAMES = 50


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
    """
    if not 0 < len(start) <= _MOST_NAMES:
        raise LimitError(f"start must name from 1 to {_MOST_NAMES} parameters, not {len(start)}.")
    written = Written(*with_scope(model), start, fixed or {}, bounds or {}, {})
    with np.errstate(all="ignore"):
        observations = copy.deepcopy(samples.checked(of, frequencies, upper))  # the fit keeps them
        origin = ModelOrigin(written, observations, given, groups)
        problem = origin.problem()
        samples.warn_of_weights(problem.sample)
        quantities = _quantities(derived, origin, problem.sample)
        with ignoring_warnings():
            solution = made_exact(searched(problem, np.random.default_rng(seed)))
        if not np.isfinite(solution.total):
            refuse_impossible(solution, origin.rows)
        solution, found, remarks = _judged(_on_the_turn(solution))
        table = Estimates(solution, found, quantities)
        remarks += table.remarks(is_explained=bool(remarks))
        refits = bootstrapped(table.refit, problem.sample, table.names, bootstrap, seed)
        ends = (
            central_part(refits["draws"], table.pinned, level) if refits and not intervals else {}
        )
        ends = table.intervals(intervals, level) if intervals else ends
        return _result(
            origin, solution, table, ends, {"level": level, "_remarks": remarks, **refits}
        )


def _quantities(derived: Any, origin: ModelOrigin, sample: Sample) -> list[Quantity]:
    """Each is tried at the start, so that a slip in one costs no fit."""
    if not isinstance(derived := derived or {}, dict):
        raise ModelError('derived must map names to expressions, such as {"odds": "exp(b)"}.')
    model, law_at = origin.model, partial(origin.overall_law, sample=sample)
    is_listed = model.template.sketch is not None and not (origin.columns or model.turn)
    laws_at = (lambda values: model.template.at(*values.T)) if is_listed else None
    constants = {name: x for name, x in origin.written.fixed.items() if name not in model.names}
    found = [
        Quantity(name, x, model.names, constants, law_at, laws_at) for name, x in derived.items()
    ]
    with ignoring_warnings():
        for quantity in found:
            quantity.at(model.start)
    return found


def _on_the_turn(solution: Solution) -> Solution:
    """A direction is given on the data's turn of the circle.

    In a regression it is given on the start's turn, and so is the phase of a wave.
    """
    problem, optimum = solution.problem, solution.optimum
    turn, sample = problem.model.turn or angles.TURN, problem.sample
    if not (problem.model.turn or problem.model.template.structure.operations & {"sin", "cos"}):
        return solution
    for k in np.flatnonzero(~(problem.is_bounded | problem.is_held)):
        is_of_the_data = problem.model.turn and len(sample.x) == 1
        middle = angles.middle_of(sample.x[0], turn) if is_of_the_data else problem.model.start[k]
        [values] = problem.values(points := optimum.points.copy())
        points[0, k] = problem.charts[k].to_line(middle + angles.wrapped(values[k] - middle, turn))
        if np.allclose(problem.logs(points), problem.logs(optimum.points), 1e-9, 1e-9):
            optimum = optimum._replace(points=points)
    return solution._replace(optimum=optimum)


def _judged(solution: Solution) -> tuple[Solution, Uncertainty | None, list[str]]:
    """It warns of all that is amiss, and keeps that as the field `remarks`."""
    found, remarks = None, []
    if how := solution.collapse():
        remarks.append(
            f"{how}, so the likelihood has no maximum. Give `bounds`, another start, or rounded "
            "data as intervals."
        )
    else:
        with ignoring_warnings():
            solution, found = examined(solution)
            remarks = remarks_on(solution, found)
        if not found.running.any():
            warn_unless_converged(solution.optimum.gains_left[0] * solution.problem.total)
    if solution.error > AS_GOOD:
        remarks.append(
            f"The log-likelihood of this model could be computed only to {solution.error:.1g}."
        )
    for remark in remarks:
        warn_accuracy(remark)
    return solution, found, remarks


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
