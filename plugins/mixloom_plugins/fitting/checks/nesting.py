"""Whether one model is a special case of another, in the way that chi-square needs.

Data are drawn from the smaller fit. The larger model is then made to give each of them the very
same likelihood, by least squares. Chi-square holds if that can be done, inside the range of every
name, and at one place only (Self and Liang, 1987, JASA 82:605).

A *name* is a parameter, and a *point* has an unbounded coordinate for each. The *terms* are the
log-likelihoods of the single observations, or of their groups.
"""

import math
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
from mixloom_plugins.fitting.models.search.climbing import climbed
from mixloom_plugins.fitting.models.search.jumps import names_with_jumps
from mixloom_plugins.fitting.models.written.origin import ModelOrigin
from mixloom_plugins.fitting.models.written.problem import Problem
from mixloom_plugins.fitting.sample import Sample
from mixloom_plugins.fitting.uncertainty import TOWARDS_AN_END

_FEWEST_TERMS = 100  # of the drawn data: far more than the names, so no match comes by chance
_MOST_ROWS = 5000  # more would only take longer
_TOLERANCE = 1e-7  # of the likelihood
_STEP = 1e-5  # of its differences, in units: moves that change a term by about 1
_SAME = 1e-4  # terms match if their differences have a smaller root mean square
_IMPOSSIBLE = -1e3  # stands for the logarithm of 0
_ROUNDS = 24  # of a climb, which only has to come near the match
_MOST_CALLS = 100  # of the least squares from there
_RAN_OFF = 3.0  # in the logarithm of the distance from a bound
_NOT_NESTED = "the smaller model does not seem to be a special case of the larger"


def why_irregular(smaller: Subject, larger: Subject) -> str | None:
    """The reason why chi-square does not hold. None only if every check has passed."""
    if larger.component_count > smaller.component_count:
        return "the models differ in their number of components"
    if len(larger.abrupt_names) > len(smaller.abrupt_names):
        return f"the likelihood ends or jumps in {remarks.listed(larger.abrupt_names)}"
    inner, outer = smaller.as_written(), larger.as_written()
    if inner is None or outer is None:
        return None if larger.frees_the_options_of(smaller) else _NOT_NESTED
    (small, small_values), (large, large_values) = inner, outer
    wanted, problem = _drawn(small, small_values, large, large_values)
    # A name that both models have is likely to mean the same in both.
    namesakes = dict(zip(small.model.names, small_values, strict=True))
    starts = zip(problem.model.names, large.model.start, problem.is_held, strict=True)
    values = [start if is_held else namesakes.get(name, start) for name, start, is_held in starts]
    estimates, borrowed = problem.point(large_values), problem.point(np.array(values))
    jumping = names_with_jumps(problem, estimates)
    estimates[jumping] = borrowed[jumping]
    problem = problem.holding(jumping).straightened(estimates)
    matches = (_matched(problem, start, wanted) for start in (estimates, borrowed))
    point = next((each for each in matches if _are_same(problem, each[None], wanted)[0]), None)
    if point is None:
        return _NOT_NESTED
    excused = len(larger.abrupt_names) - len(jumping)  # at an end of the support in both models
    return _on_a_bound(problem, point, wanted) or _undetermined(problem, point, excused)


def _are_same(problem: Problem, points: Array, wanted: Array) -> Array:
    """Whether the terms at each point match those wanted."""
    return np.asarray(np.sqrt(np.square(problem.logs(points) - wanted).mean(axis=1)) < _SAME)


def _on_a_bound(problem: Problem, point: Array, wanted: Array) -> str | None:
    """A reason, if the match still holds with some name moved onto its bound."""
    names = np.flatnonzero(problem.is_bounded & ~problem.is_held)
    if not names.size:
        return None
    at_the_ends = point + TOWARDS_AN_END * np.diag(np.where(point < 0, -1, 1))[names]
    found = [problem.model.names[k] for k in names[_are_same(problem, at_the_ends, wanted)]]
    return f"in the smaller model, {found[0]} is on a bound or has no effect" if found else None


def _undetermined(problem: Problem, point: Array, excused: int) -> str | None:
    """A reason, if more names than those `excused` lie along a direction that changes nothing."""
    measure = partial(by_scores, problem.surroundings(point), 10 * _STEP)
    loose = problem.free[~independent_axes(measure, problem.axes(problem.units_at(point))).is_firm]
    if loose.size <= excused:
        return None
    return f"in the smaller model, {problem.model.names[loose[-1]]} is at a limit or has no effect"


def _drawn(
    inner: ModelOrigin, truth: Array, outer: ModelOrigin, estimates: Array
) -> tuple[Array, Problem]:
    """For data drawn from the smaller fit: their terms under it, and the larger model's problem."""
    rows, groups = _enough_rows(outer.rows if outer.has_groups else inner.rows)

    def with_columns_of(origin: ModelOrigin, values: Sample) -> Sample:
        own = samples.with_values(origin.rows.take(rows), values)
        return own._replace(groups=groups if origin.has_groups else None)

    blank = samples.blank(rows.size)
    x = inner.drawn(truth, with_columns_of(inner, blank), np.random.default_rng(0))
    draws = samples.checked(np.minimum(x, x[x < np.inf].max()), None, x)  # some may never fail
    small = inner.problem(truth).for_sample(with_columns_of(inner, draws))
    large = outer.problem(estimates).for_sample(with_columns_of(outer, draws))
    small, large = replace(small, tolerance=_TOLERANCE), replace(large, tolerance=_TOLERANCE)
    [wanted] = small.logs(small.point(truth)[None])
    if groups is not None and inner.has_groups != outer.has_groups:
        if inner.has_groups:  # rows that share nothing cannot be like rows that do
            return np.full(rows.size, np.nan), large
        wanted = np.bincount(groups, wanted)
    return wanted, large


def _enough_rows(real: Sample) -> tuple[Array, Array | None]:
    """The rows to draw data for: some real ones, repeated if they are few; and their groups."""
    if real.groups is None:
        rows = evenly_by_count(real.counts, _MOST_ROWS)
        return np.tile(rows, math.ceil(_FEWEST_TERMS / rows.size)), None
    rows = np.flatnonzero(real.groups < _FEWEST_TERMS)
    count = real.groups[rows].max() + 1
    copies = np.arange(math.ceil(min(_FEWEST_TERMS / count, _MOST_ROWS / rows.size)))
    return np.tile(rows, copies.size), np.ravel(real.groups[rows] + count * copies[:, None])


def _matched(problem: Problem, start: Array, wanted: Array) -> Array:
    """The point at which the terms are nearest to those wanted."""
    if np.isnan(wanted).any() or _are_same(problem, start[None], wanted)[0]:
        return start
    [near], [units], *_ = climbed(problem, start[None], None, _ROUNDS, enough=_SAME)
    # A fit may have run to a bound by chance, where it would feel no pull.
    near = np.where(problem.is_bounded & (np.abs(near - start) > _RAN_OFF), start, near)
    axes = problem.axes(units)

    def misfits(moves: Array) -> Array:
        return np.asarray(problem.logs(near + moves @ axes).clip(_IMPOSSIBLE) - wanted)

    def slopes(move: Array) -> Array:
        found = misfits(move + _STEP * np.vstack([0 * move, np.eye(move.size)]))
        return np.asarray((found[1:] - found[0]).T / _STEP)

    solve: Any = partial(scipy.optimize.least_squares, gtol=1e-15, max_nfev=_MOST_CALLS)
    found = solve(lambda move: misfits(move[None])[0], np.zeros(len(axes)), slopes)
    return np.asarray(near + found.x @ axes)
