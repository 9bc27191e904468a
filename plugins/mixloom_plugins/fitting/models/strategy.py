"""The `fit_model` step: read the model, find its names' ranges, search, and judge the optimum."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import dropwhile
from typing import Annotated, Any

import numpy as np
import scipy
from annotated_types import Ge
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee, Table
from mixloom.kit import (
    Array,
    Formula,
    InColumns,
    LimitError,
    Mixture,
    ModelError,
    as_number,
    as_numbers,
    draws_only_for,
    ignoring_warnings,
    names_in,
    warn_accuracy,
)
from mixloom_plugins.fitting import sample as samples
from mixloom_plugins.fitting.bootstrap import Refits, bootstrapped, with_intervals
from mixloom_plugins.fitting.errors import warn_unless_converged
from mixloom_plugins.fitting.kinds import usual_floor
from mixloom_plugins.fitting.models.diagnosis import covariance_at
from mixloom_plugins.fitting.models.likelihood import (
    NO_SUCH_LAW,
    ByTerms,
    Likelihood,
    Model,
    log_probabilities,
)
from mixloom_plugins.fitting.models.ranges import charts_for
from mixloom_plugins.fitting.models.result import ModelFit
from mixloom_plugins.fitting.models.search import Optima, best_optimum, collapsed, finished
from mixloom_plugins.fitting.models.surface import Problem
from mixloom_plugins.fitting.models.terms import Mixed
from mixloom_plugins.fitting.result import memberships_under
from mixloom_plugins.fitting.sample import Sample

_MOST_NAMES = 50
_LATENT_STEPS = (0.2, 0.03)  # of the rule for a latent: the usual one, and one for a narrow peak
_ROUGHLY, _CLOSELY = 1e-2, 1e-8  # how terms must agree with the laws: to search, and to finish
_CHECKED, _CHECKED_IF_GIVEN = 12, 3  # observations at which they are compared; each needs its law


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
    first = np.array([as_number(value, f"start: {name}") for name, value in start.items()])
    written, columns = _read(model, list(start), given)
    rows = _with_columns(samples.checked(of, frequencies, upper), columns)
    sample, generator = samples.distinct(rows), np.random.default_rng(seed)
    samples.warn_of_weights(sample)
    with np.errstate(all="ignore"):
        exact = _likelihood(written, first, sample)
        charts, first = charts_for(
            written.names, first, bounds or {}, partial(exact.has_a_law, sample=sample)
        )
        if (first != list(start.values())).any():  # a weight of 0 would have hidden its atom
            exact = _likelihood(written, first, sample)
        small = samples.reduced(sample, generator, discrete=False, may_move=not exact.atoms.size)
        ways = list(_ways(exact, first, sample))
        floor = float(usual_floor(samples.distinct(sample._replace(x=sample.x[:1])))[0])
        problem = Problem(ways[0], charts, small)
        optimum = best_optimum(problem, problem.point(first), floor, generator)
        for way in ways:
            problem = Problem(way, charts, sample)
            optimum = finished(problem, optimum)
            [values] = problem.values(optimum.points)
            if way is exact or _agree(way, exact, values, sample, _CLOSELY):
                break
        if not np.isfinite(optimum.levels[0]):
            _refuse_impossible(problem.likelihood, values, rows)
        refit = partial(_refit, problem, optimum)
        refits = bootstrapped(refit, sample, written.names, bootstrap, seed)
        return _result(problem, optimum, floor, rows, refits)


def _read(model: Any, names: list[str], given: Any) -> tuple[Model, dict[str, Any]]:
    """The model, and those of the given columns that it uses."""
    if given is not None and not (isinstance(given, Mapping) or hasattr(given, "columns")):
        raise ModelError("given must be a table, or a mapping from names to columns.")
    offered = [] if given is None else list(given if isinstance(given, Mapping) else given.columns)
    model, scope = model if isinstance(model, list) and len(model) == 2 else (model, {})
    if isinstance(model, str):
        used = names_in(model)
    elif callable(model):
        parameters = inspect.signature(model).parameters
        takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
        used = [*names, *offered] if takes_any else list(parameters)
        needed = (k for k, x in parameters.items() if x.default is x.empty and not takes_any)
        if missing := [name for name in needed if name not in (*names, *offered)]:
            raise ModelError(
                f"the model takes {missing[0]!r}, which is in neither start nor given."
            )
    else:
        raise ModelError('model must be text, such as "gamma(a, scale=s)", or a function.')
    if unused := [name for name in names if name not in used]:
        raise ModelError(f"start has {unused[0]!r}, which the model does not use.")
    if type(given) is dict and (twice := [name for name in names if name in given]):
        raise ModelError(f"{twice[0]!r} is in both start and given.")
    columns = [name for name in offered if name in used and name not in names]
    every = [*names, *columns]
    build = (
        Formula(model, every, scope) if isinstance(model, str) else partial(_by_name, model, every)
    )
    return Model(build, names, columns), {name: given[name] for name in columns}


def _by_name(function: Callable[..., Any], names: list[str], *values: Any) -> Any:
    return function(**dict(zip(names, values, strict=True)))


def _with_columns(sample: Sample, columns: dict[str, Any]) -> Sample:
    if len(sample.x) > 1:
        raise ModelError("fit_model takes observations on the line. For vectors, use fit_mixture.")
    coordinates = [sample.x[0]]
    for name, given in columns.items():
        if (column := as_numbers(given, f"given: {name}")).shape not in ((), (sample.size,)):
            raise ModelError(f"given: {name} needs a value for each of the {sample.size} rows.")
        coordinates.append(np.broadcast_to(column, sample.size))
        samples.require(
            np.isfinite(coordinates[-1]), f"{name} must be finite", coordinates[-1][None]
        )
    return sample._replace(x=np.array(coordinates))


def _likelihood(model: Model, start: Array, sample: Sample) -> Likelihood:
    """Which values count by their mass is settled once, so that all likelihoods are comparable."""
    try:
        with ignoring_warnings():
            law = model.law(start, sample.x[1:, sample.size // 2])
    except NO_SUCH_LAW as error:
        raise ModelError(f"at its start, the model is no law: {error}") from None
    if law.dim > 1:
        raise ModelError("fit_model takes a law on the line. For vectors, use fit_mixture.")
    x = np.unique(sample.x[0])
    if not (law.has_atoms and law.has_density):
        return Likelihood(model, x if law.has_atoms else x[:0])
    on_atoms = law.answer("pmf", sample.x[0]).value > -np.inf
    if model.columns:  # an atom may be a given column, as a policy's limit is
        every = Likelihood(model, x)
        [quickest, *_] = _ways(every, start, sample)
        on_atoms = quickest(start[None], sample._replace(bounds=None))[0] > -np.inf
    return Likelihood(model, np.unique(sample.x[0, on_atoms]))


def _ways(exact: Likelihood, start: Array, sample: Sample) -> Iterator[Likelihood]:
    """The ways to compute it that agree with the laws, the quickest first."""
    if isinstance(formula := exact.model.build, Formula):
        steps = _LATENT_STEPS if "compound" in formula.functions else _LATENT_STEPS[:1]
        ways = (ByTerms(exact.model, exact.atoms, formula, step) for step in steps)
        yield from dropwhile(lambda way: not _agree(way, exact, start, sample, _ROUGHLY), ways)
    yield exact


def _agree(
    way: Likelihood, exact: Likelihood, values: Array, sample: Sample, tolerance: float
) -> bool:
    count = _CHECKED_IF_GIVEN if exact.model.columns else _CHECKED
    some = sample.take(np.unique(np.linspace(0, sample.size - 1, count).astype(int)))
    try:
        own = way(np.array([values, values]), some)
    except Exception:  # the formula does something to a term that only a law allows
        return False
    return bool(np.isclose(own, exact(values[None], some), rtol=tolerance, atol=tolerance).all())


def _refuse_impossible(likelihood: Likelihood, values: Array, rows: Sample) -> None:
    [logs] = likelihood(values[None], rows)
    rule = "the model must be able to give every observation"
    shown = rows.x[:1] if rows.bounds is None else rows.bounds
    samples.require(np.isfinite(logs) | (rows.counts == 0), rule, shown)
    raise ModelError("no values were found at which the model could give the observations.")


def _refit(problem: Problem, optimum: Optima, sample: Sample) -> tuple[Array, Distribution] | None:
    found = finished(problem._replace(sample=sample), optimum)
    [values] = problem.values(found.points)
    try:
        with ignoring_warnings():
            law = problem.likelihood.overall_law(values, problem.sample)
    except NO_SUCH_LAW:
        return None
    return (values, law) if np.isfinite(found.levels[0]) else None


def _result(
    problem: Problem, optimum: Optima, floor: float, rows: Sample, refits: dict[str, Any]
) -> ModelFit:
    names, total = problem.likelihood.model.names, problem.sample.counts.sum()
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
    if (memberships := _memberships_by_row(problem.likelihood, values, rows)) is not None:
        details["_rows"] = {"x": rows.x[0], "memberships": memberships}
    law = problem.likelihood.overall_law(values, problem.sample)
    return ModelFit(law, with_intervals(estimates, refits.get("draws")), **details)


def _memberships_by_row(likelihood: Likelihood, values: Array, rows: Sample) -> Array | None:
    """Of a mixture with given columns, which the fitted law alone cannot tell."""
    model = likelihood.model
    if not (model.columns and isinstance(model.law(values, rows.x[1:, 0]), Mixture)):
        return None
    if isinstance(likelihood, ByTerms) and isinstance(
        x := likelihood.term(values[None], rows), Mixed
    ):
        on_atoms = np.isin(rows.x[0], likelihood.atoms)
        logs = x.weighted_logs(lambda term: log_probabilities(term.log, rows, on_atoms))
        return np.asarray(scipy.special.softmax(np.hstack(logs), axis=1))
    order, parts = [], []
    for given, own in model.groups(rows):
        law: Any = model.law(values, given)
        some = rows.take(own)
        parts.append(memberships_under(law.components, law.weights, some._replace(x=some.x[:1])))
        order.append(own)
    return np.asarray(np.concatenate(parts)[np.argsort(np.concatenate(order))])
