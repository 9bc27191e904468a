"""The `fit_model` step: read the model, search, judge the optimum, and tabulate the estimates."""

import copy
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
import scipy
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
    with_progress,
)
from mixloom_plugins.fitting import angles
from mixloom_plugins.fitting import sample as samples
from mixloom_plugins.fitting.bootstrap import Refits, bootstrapped, central_part
from mixloom_plugins.fitting.errors import warn_unless_converged
from mixloom_plugins.fitting.models.derived import Quantity
from mixloom_plugins.fitting.models.diagnosis import refuse_impossible, remarks_on
from mixloom_plugins.fitting.models.model import NO_SUCH_LAW, Written
from mixloom_plugins.fitting.models.origin import ModelOrigin
from mixloom_plugins.fitting.models.profiles import Profiles
from mixloom_plugins.fitting.models.reading import with_scope
from mixloom_plugins.fitting.models.result import ModelFit
from mixloom_plugins.fitting.models.solution import Solution, examined, made_exact, searched
from mixloom_plugins.fitting.remarks import of_derived
from mixloom_plugins.fitting.result import criteria, peaks_table
from mixloom_plugins.fitting.sample import Sample
from mixloom_plugins.fitting.uncertainty import AS_GOOD, Uncertainty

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
        table = _Estimates(solution, found, quantities)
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


class _Estimates:
    """The names that were fitted, and then the derived quantities."""

    def __init__(
        self, solution: Solution, found: Uncertainty | None, quantities: list[Quantity]
    ) -> None:
        self._solution, self._found, self._quantities = solution, found, quantities
        problem, point = solution.problem, solution.optimum.points[0]
        self.free = np.flatnonzero(~problem.model.is_fixed)
        self.names = [problem.model.names[k] for k in self.free] + [x.name for x in quantities]
        own = [quantity.at(solution.values) for quantity in quantities]
        self.values = np.append(solution.values[self.free], own)
        self.covariance = np.full((len(self.names),) * 2, np.nan)
        self.errors = np.full(len(self.names), np.nan)
        if found is not None:
            # An amplitude may be 1e-170, and its variance then underflows.
            sizes = np.ones(len(self.names))
            for k, growth in problem.amplitudes.items():
                sizes[self.free.searchsorted(k)] = 1 / growth.size(solution.values[None])[0]
            scaled = found.covariance_of(lambda x: self._at(problem.values(point + x)) / sizes)
            runs_off = np.flatnonzero(found.running[self.free])
            scaled[runs_off], scaled[:, runs_off] = np.nan, np.nan
            self.covariance = scaled * sizes * sizes[:, None]
            self.errors = np.sqrt(np.diag(scaled)) * sizes

    @property
    def at_cliffs(self) -> list[str]:
        names = np.array(self._solution.problem.model.names)
        return [] if self._found is None else list(map(str, names[self._found.is_at_a_cliff]))

    @property
    def pinned(self) -> list[str]:
        """Those at a cliff that cannot vary along it."""
        return [name for name in self.at_cliffs if np.isnan(self.errors[self.names.index(name)])]

    def remarks(self, *, is_explained: bool) -> list[str]:
        """On the derived quantities. It warns, unless another warning has given the cause."""
        without = [x for x, se in zip(self.names, self.errors, strict=True) if np.isnan(se)]
        said = of_derived([x.name for x in self._quantities if x.name in without])
        for remark in [] if is_explained else said:
            warn_accuracy(remark)
        return said

    def refit(self, sample: Sample) -> Array | None:
        problem = self._solution.problem
        if problem.model.labels_in(sample) != problem.model.labels_in(problem.sample):
            return None
        try:
            with ignoring_warnings():
                found = self._solution.for_sample(sample)
                is_sound = np.isfinite(found.total) and not found.collapse()
        except NO_SUCH_LAW:
            return None
        return self._at(found.values[None])[0] if is_sound else None

    def intervals(self, kind: str, level: float) -> dict[str, Array]:
        lower, upper = (self._wald if kind == "wald" or not self._found else self._profiles)(
            level
        ).T
        return {"lower": lower, "upper": upper}

    def _wald(self, level: float) -> Array:
        reach = scipy.special.ndtri((1 + level) / 2) * self.errors
        ends, charts = (
            self.values[:, None] + np.outer(reach, [-1, 1]),
            self._solution.problem.charts,
        )
        for row, k in enumerate(self.free):
            ends[row] = ends[row].clip(charts[k].lower, charts[k].upper)
        return np.asarray(ends)

    def _profiles(self, level: float) -> Array:
        assert self._found is not None
        profiles = Profiles(self._solution, self._found, level)
        jobs = [partial(profiles.of_name, k) for k in self.free.tolist()]
        pairs = zip(self._quantities, self.errors[self.free.size :], strict=True)
        jobs += [partial(profiles.of_quantity, *each) for each in pairs]
        with ignoring_warnings():
            ends = [job() for job in with_progress(jobs, "the intervals", "refitting")]
        if profiles.gain > 10 * AS_GOOD:
            warn_accuracy(
                f"A profile rose {profiles.gain:.2g} above the fit's log-likelihood, so there is a "
                "higher peak. Try another seed or start."
            )
        return np.reshape(ends, (-1, 2))

    def _at(self, values: Array) -> Array:
        return np.column_stack([values[:, self.free], *(each(values) for each in self._quantities)])


def _result(
    origin: ModelOrigin,
    solution: Solution,
    table: _Estimates,
    ends: dict[str, Array],
    details: dict[str, Any],
) -> ModelFit:
    problem, count = solution.problem, table.free.size
    names, size = table.names[:count], problem.sample.counts.sum()
    peaks = np.vstack([solution.values, problem.values(solution.others.points)])[:, table.free]
    totals = np.append(solution.total, solution.others.levels * problem.total)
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
