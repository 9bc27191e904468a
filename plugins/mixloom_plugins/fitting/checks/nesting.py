"""Whether one model is a special case of another, in the way that chi-square needs.

Data are drawn from the smaller fit. The larger model is then made to give each of them the very
same likelihood, by least squares. Chi-square holds if that can be done, inside the range of every
name, and at one place only (Wilks, 1938; Self and Liang, 1987, JASA 82:605).
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from mixloom.kit import Array
from mixloom_plugins.fitting import remarks
from mixloom_plugins.fitting import sample as samples
from mixloom_plugins.fitting.checks.residuals import evenly_by_count
from mixloom_plugins.fitting.checks.subjects import Subject
from mixloom_plugins.fitting.information import by_scores, independent_axes
from mixloom_plugins.fitting.models.climbing import climbed
from mixloom_plugins.fitting.models.jumps import names_with_jumps
from mixloom_plugins.fitting.models.origin import ModelOrigin
from mixloom_plugins.fitting.models.surface import Problem
from mixloom_plugins.fitting.sample import Sample

_FEWEST_TERMS, _MOST_ROWS = 100, 5000  # of the drawn data
_TOLERANCE, _STEP = 1e-7, 1e-5  # of the likelihood; and of its differences, in units
_SAME = 1e-4  # the root mean square of the differences in the log-likelihood
_TOWARDS_AN_END = 12.0  # in the logarithm of the distance from it
_IMPOSSIBLE = -1e3  # stands for the logarithm of 0
_ROUNDS, _MOST_CALLS = 24, 100


def why_irregular(smaller: Subject, larger: Subject) -> str | None:
    """The reason why chi-square does not hold, if there is one."""
    if larger.component_count > smaller.component_count:
        return "the models differ in their number of components"
    inner, outer = smaller.as_written(), larger.as_written()
    if inner is None or outer is None:  # normals of one count, whose covariances are tied or free
        return None
    wanted, problem = _drawn(*inner, *outer)
    point = problem.point(outer[1])
    if jumping := names_with_jumps(problem, point):
        inner_problem = inner[0].problem(inner[1])
        if len(jumping) > len(names_with_jumps(inner_problem, inner_problem.point(inner[1]))):
            return f"the likelihood jumps in {problem.model.names[jumping[-1]]}"
        return None
    problem = problem.straightened(point)
    point, units = _matched(problem, point, wanted)

    def are_same(points: Array) -> Array:
        return np.asarray(np.sqrt(np.square(problem.logs(points) - wanted).mean(axis=1)) < _SAME)

    if not are_same(point[None])[0]:
        return "the smaller model does not seem to be a special case of the larger"
    names, is_free = np.array(problem.model.names), ~problem.is_held
    ends = _TOWARDS_AN_END * np.diag(np.sign(point))[is_free & problem.is_bounded]
    if len(ends) and (is_on_a_bound := are_same(point + ends)).any():
        bounded = names[is_free & problem.is_bounded][is_on_a_bound].tolist()
        return f"in the smaller model, {remarks.listed(bounded)} is on a bound or has no effect"
    measure = partial(by_scores, problem.surroundings(point), 10 * _STEP)
    is_firm = independent_axes(measure, np.diag(units)[is_free] @ problem.shear).is_firm
    # A name at an end of the support has no slope in either model.
    is_firm |= (
        np.isnan(larger.fit.estimates.se[: is_firm.size]) & np.isnan(smaller.fit.estimates.se).any()
    )
    if not is_firm.all():
        name = names[is_free][is_firm.argmin()]
        return f"in the smaller model, {name} is at a limit or has no effect"
    return None


def _drawn(
    inner: ModelOrigin, truth: Array, outer: ModelOrigin, estimates: Array
) -> tuple[Array, Problem]:
    """Each term's log-likelihood under the smaller fit; and the larger model's problem."""
    generator, real = np.random.default_rng(0), outer.rows
    groups = real.groups if real.groups is not None else inner.rows.groups
    if groups is None:
        rows = evenly_by_count(real.counts, _MOST_ROWS)
        rows = np.tile(rows, -(-_FEWEST_TERMS // rows.size))
    else:
        copies = min(-(-_FEWEST_TERMS // (groups.max() + 1)), -(-_MOST_ROWS // real.size))
        rows = np.tile(np.flatnonzero(groups < _FEWEST_TERMS), copies)
        groups = groups[rows] + (np.arange(rows.size) * copies // rows.size) * (
            groups[rows].max() + 1
        )

    def taken(origin: ModelOrigin, values: Sample) -> Sample:
        own = samples.with_values(origin.rows.take(rows), values)
        return own._replace(groups=groups if origin.has_groups else None)

    blank = samples.checked(np.zeros(rows.size), None, None)
    x = inner.drawn(truth, taken(inner, blank), generator)
    draws = samples.checked(np.minimum(x, x[x < np.inf].max()), None, x)  # some may never fail
    small = replace(inner.problem(truth).for_sample(taken(inner, draws)), tolerance=_TOLERANCE)
    large = replace(outer.problem(estimates).for_sample(taken(outer, draws)), tolerance=_TOLERANCE)
    [wanted] = small.logs(small.point(truth)[None])
    if groups is not None and outer.has_groups and not inner.has_groups:
        wanted = np.bincount(groups, wanted)
    return wanted, large


def _matched(problem: Problem, point: Array, wanted: Array) -> tuple[Array, Array]:
    """The point at which the terms are nearest to those wanted, and the units there."""
    [near], [units], *_ = climbed(problem, point[None], None, _ROUNDS, enough=_SAME)
    # A fit may have run to a bound by chance, where it would feel no pull.
    near = np.where(problem.is_bounded & (np.abs(near - point) > 3), point, near)
    axes = np.diag(units)[~problem.is_held] @ problem.shear

    def misfits(moves: Array) -> Array:
        return np.asarray(problem.logs(near + moves @ axes).clip(_IMPOSSIBLE) - wanted)

    def slopes(move: Array) -> Array:
        found = misfits(move + _STEP * np.vstack([0 * move, np.eye(move.size)]))
        return np.asarray((found[1:] - found[0]).T / _STEP)

    solve: Any = partial(scipy.optimize.least_squares, gtol=1e-15, max_nfev=_MOST_CALLS)
    found = solve(lambda move: misfits(move[None])[0], np.zeros(len(axes)), slopes)
    point = near + found.x @ axes
    return point, problem.surveyed(point[None])[1][0]
