"""The `fit_model` step: read the model, find its names' ranges, search, and judge the optimum."""

from functools import partial
from typing import Annotated, Any

import numpy as np
from annotated_types import Ge
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee, Table
from mixloom.kit import (
    Array,
    InColumns,
    LimitError,
    Mixture,
    ModelError,
    as_number,
    draws_only_for,
    ignoring_warnings,
    warn_accuracy,
)
from mixloom_plugins.fitting import sample as samples
from mixloom_plugins.fitting.bootstrap import Refits, bootstrapped, with_intervals
from mixloom_plugins.fitting.errors import NOT_CONVERGED, warn_unless_converged
from mixloom_plugins.fitting.kinds import usual_floor
from mixloom_plugins.fitting.models.climbing import Optima, finished
from mixloom_plugins.fitting.models.diagnosis import covariance_at
from mixloom_plugins.fitting.models.model import NO_SUCH_LAW, Model, read
from mixloom_plugins.fitting.models.ranges import charts_for
from mixloom_plugins.fitting.models.result import ModelFit
from mixloom_plugins.fitting.models.search import best_optimum, collapsed
from mixloom_plugins.fitting.models.surface import Problem
from mixloom_plugins.fitting.sample import Sample

_MOST_NAMES = 50
_FINISHING_TOLERANCE = 1e-5  # smooth enough for second differences
_SAME_TOTAL = 1e-5  # a log-likelihood that is off by less has not moved its optimum
_FEW_POINTS = 60  # distinct observations, which no summary would make fewer
_DEAR = 50.0  # from this cost of one observation on, the search takes a coarser summary of them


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
) -> ModelFit:
    """Fit any model that can be written to data, by maximum likelihood.

    The result is a law. It also has `parameters`, their `covariance`, the table `estimates`, the
    mean `log_likelihood`, `bic` and, for a mixture, `memberships(x)`.

    Args:
        of: The observations. One that lies on an atom of the model counts by its mass.
        model: Text in the names of `start` and `given`, or a Python function of them.
        start: A rough value for each name to be estimated.
        bounds: A range for some of the names, such as `{a: [0, 10]}`. By default a name has the
            range of the parameter that it stands for.
        given: A table, or a mapping from names to columns, with a value for each observation. The
            result is then the mixture of the rows' laws.
        frequencies: How often each observation occurred.
        upper: For censored or binned data: observation i lies between its value and upper[i].
        bootstrap: A number of refits to resampled data. They add intervals to `estimates`, their
            parameters as `draws`, and their mixture as `predictive`.
        seed: For the starts of the search, and for the resampling.
    """
    if not 0 < len(start) <= _MOST_NAMES:
        raise LimitError(f"start must name from 1 to {_MOST_NAMES} parameters, not {len(start)}.")
    first = {name: as_number(value, f"start: {name}") for name, value in start.items()}
    with np.errstate(all="ignore"):
        written, rows = read(model, first, given, samples.checked(of, frequencies, upper))
        sample, generator = samples.distinct(rows), np.random.default_rng(seed)
        samples.warn_of_weights(sample)
        with ignoring_warnings():
            charts, inside = charts_for(written, sample, bounds or {})
            if (inside != written.start).any():  # a weight of 0 would have hidden its atom
                written = written._replace(start=inside, first_law=written.law(inside, sample))
            whole = Problem.of(written, charts, sample)
            floor = float(usual_floor(samples.distinct(sample._replace(x=sample.x[:1])))[0])
            optimum = best_optimum(_summarised(whole, generator), floor, generator)
            if written.has_further_atoms(values := whole.values(optimum.points)[0], sample):
                written = written._replace(start=values, also_tried=(written.start,))
                whole = Problem.of(written, charts, sample)
                optimum = best_optimum(_summarised(whole, generator), floor, generator)
            problem, optimum, error = _finished_and_checked(whole, optimum)
        if not np.isfinite(optimum.levels[0]):
            _refuse_impossible(written, problem.values(optimum.points)[0], rows)
        if error > NOT_CONVERGED:
            warn_accuracy(
                f"The log-likelihood of this model could be computed only to {error:.1g}."
            )
        refit = partial(_refit, problem, optimum)
        refits = bootstrapped(refit, sample, written.names, bootstrap, seed)
        return _result(problem, optimum, floor, rows, refits)


def _summarised(problem: Problem, generator: "np.random.Generator") -> Problem:
    """For the search, a few points stand for many."""
    sample, model = problem.sample, problem.model
    if sample.size <= _FEW_POINTS:
        return problem
    is_dear = problem.likelihood.cost(model.start) > _DEAR * sample.size
    may_move = not model.first_law.has_atoms
    small = samples.reduced(sample, generator, discrete=False, may_move=may_move, coarsely=is_dear)
    return problem if small is sample else problem.for_sample(small)


def _finished_and_checked(problem: Problem, optimum: Optima) -> tuple[Problem, Optima, float]:
    """On all the data, and with the error of the total log-likelihood.

    The climb takes whatever can be computed in bulk. If the single laws disagree, it is repeated.
    """
    counts = problem.sample.counts
    for insists in (False, True):
        problem = problem._replace(tolerance=_FINISHING_TOLERANCE, insists=insists)
        optimum = finished(problem, optimum)
        [logs], [errors] = problem.likelihood(problem.values(optimum.points))
        if not abs(logs @ counts - optimum.levels[0] * counts.sum()) > _SAME_TOTAL:
            break
    level = logs @ problem.shares
    levels = np.array([level]) if np.isfinite(level) else optimum.levels
    return problem, optimum._replace(levels=levels), float(errors @ counts)


def _refuse_impossible(model: Model, values: Array, rows: Sample) -> None:
    [logs] = model.likelihood(rows)(values[None]).log_value
    rule = "the model must be able to give every observation"
    shown = rows.x[:1] if rows.bounds is None else rows.bounds
    samples.require(np.isfinite(logs) | (rows.counts == 0), rule, shown)
    raise ModelError("no values were found at which the model could give the observations.")


def _refit(problem: Problem, optimum: Optima, sample: Sample) -> tuple[Array, Distribution] | None:
    try:
        with ignoring_warnings():
            found = finished(problem.for_sample(sample), optimum)
            [values] = problem.values(found.points)
            law = problem.likelihood.overall_law(values, problem.sample.counts)
    except NO_SUCH_LAW:
        return None
    return (values, law) if np.isfinite(found.levels[0]) else None


def _result(
    problem: Problem, optimum: Optima, floor: float, rows: Sample, refits: dict[str, Any]
) -> ModelFit:
    names, total = problem.model.names, problem.sample.counts.sum()
    [values], [level], [gain_left] = problem.values(optimum.points), *optimum[2:]
    if component := collapsed(problem, optimum.points[0], floor):
        warn_accuracy(
            f"The component {component} has collapsed onto tied or lone values, so the likelihood "
            "has no maximum. Give `bounds`, another start, or rounded data as intervals."
        )
        covariance = np.full((values.size, values.size), np.nan)
    else:
        warn_unless_converged(gain_left, problem.sample)
        covariance = covariance_at(problem, optimum, names)
    estimates = Table({"parameter": names, "estimate": values, "se": np.sqrt(np.diag(covariance))})
    details = {
        "parameters": dict(zip(names, values.tolist(), strict=True)),
        "covariance": covariance,
        "guarantee": Guarantee("likelihood_gap", max(float(gain_left), 0.0), proven=False),
        "log_likelihood": float(level),
        "bic": float(values.size * np.log(total) - 2 * total * level),
        **refits,
    }
    law = problem.likelihood.overall_law(values, problem.sample.counts)
    if len(rows.x) > 1 and isinstance(problem.model.first_law, Mixture):
        memberships = problem.model.likelihood(rows).memberships(values)
        details["_rows"] = {"x": rows.x[0], "memberships": memberships}
    return ModelFit(law, with_intervals(estimates, refits.get("draws")), **details)
