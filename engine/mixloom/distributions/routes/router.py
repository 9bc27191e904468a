"""The one place where routes are tried in order, and their answers accepted or rejected.

A law lists its routes, the cheapest first. Each point goes from one to the next until its error is
within the law's tolerance, and keeps the best answer that it has met. A NaN, an overflow and an
impossible probability are no answers at all: the route has failed at that point. When the
budget of work is spent, the answers so far stand.

A route is one method, such as a formula, a table or a quadrature, that gives values with errors.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from mixloom.distributions.routes.answers import NO_ROWS, Answer, Query
from mixloom.distributions.routes.law import Law
from mixloom.numerics.arrays import EPS, LARGEST, Array, has_nan
from mixloom.numerics.estimates import EXACT, Estimate, with_inner_error
from mixloom.numerics.work import CALL, OutOfWork, charge, work_done

FAILED = "none"
"""The name of the route at a point where every route has failed."""


class Route(NamedTuple):
    """One way to answer a query, with a name for `explain`."""

    name: str
    run: Callable[[Array], Answer | Estimate | None]
    """From points to their values and errors; None if it has nothing to offer for any of them."""
    final: bool = False
    """Whether any value that it gives stands, since later routes would only repeat its work."""
    worth_from: float = 0.0
    """A route that may well use up the budget is not tried unless some error is above this."""


def follow(
    law: Law, routes: Iterable[Route], query: Query, x: Array, enough: float = 0.0
) -> Answer:
    """The best answer at each of the points x. It never warns: the caller sees the errors.

    An error that is below `enough` will do, even if the law's tolerance is tighter.
    """
    started = work_done()
    best: Answer | None = None
    rows: Array | None = None  # the points still open; None stands for all
    for route in routes if len(x) else ():
        points = x if rows is None else x[rows]
        if route.worth_from and best is not None and rows is not None:
            so_far = best.take(rows)
            if so_far.worst_error() < route.worth_from and not has_nan(so_far.value):
                continue
        try:
            charge(CALL / 2)
            found = route.run(points)
        except OutOfWork:
            if best is None:
                raise
            break
        if found is None:
            continue
        may_be_negative = not (query.log or isinstance(found, Estimate))
        found = query.answer(found) if isinstance(found, Estimate) else found
        found.route = found.route or route.name
        still_open = _reject_impossible(found, law, query, points, may_be_negative)
        if not route.final and (missed := _missed(found, law, enough)).size:
            still_open = np.union1d(still_open, missed)
        best = found if best is None else _merged(best, found, rows)
        rows = still_open if rows is None else rows[still_open]
        if not rows.size:
            break
    if best is None:
        best, rows = Answer(np.full(len(x), np.nan), EXACT, query.log), np.arange(len(x))
    if rows is not None and rows.size and (failed := rows[np.isnan(best.value[rows])]).size:
        best.patch(failed, Answer(best.value[failed], np.asarray(np.inf), route=FAILED))
    best.work = work_done() - started
    return best


def _missed(found: Answer, law: Law, enough: float) -> Array:
    """The positions that miss the tolerance, which takes work to find and so is asked last."""
    return NO_ROWS if found.worst_error() <= enough else found.missed(max(law.rtol, enough))


def by_formula(formula: Callable[[], Array], *, log: bool) -> Answer:
    """The answer of code that returns bare numbers: exact, but for the laws that it consults."""
    values, error = with_inner_error(formula)
    return Answer(values, np.asarray(error) if error else EXACT, log)


def _merged(best: Answer, found: Answer, rows: Array | None) -> Answer:
    """`best`, improved in place by what a later route has found at `rows`."""
    assert rows is not None
    so_far = best.take(rows)
    improved = (found.error <= so_far.error) & ~np.isnan(found.value)
    better = np.flatnonzero(improved | np.isnan(so_far.value))
    best.patch(rows[better], found if better.size == rows.size else found.take(better))
    return best


def _reject_impossible(
    found: Answer, law: Law, query: Query, x: Array, may_be_negative: bool
) -> Array:
    """Take out the values that cannot be right, and return their positions."""
    value, most = found.value, LARGEST if query.kind == "pdf" else query.one
    if value.max() <= most and not (may_be_negative and value.min() < 0):  # NaN fails
        return NO_ROWS
    rows = np.flatnonzero(~(value <= most) | (value < 0) if may_be_negative else ~(value <= most))
    values, errors = value[rows], np.broadcast_to(found.error, value.shape)[rows]
    if query.kind == "pdf":
        excused = values == np.inf
        if excused.any():
            excused &= _may_be_a_pole(law, x[rows])
    else:  # a probability may pass 1 by its own error, and is then 1
        excess = values - query.one
        excused = (excess > 0) & (excess <= np.clip(errors, law.rtol, 1.0))
        value[rows[excused]] = query.one
    if x.ndim == 1:  # NaN in, NaN out
        if (blank := np.isnan(x[rows])).any():
            found.patch(rows[blank], Answer(x[rows[blank]], EXACT, route=FAILED))
        excused |= blank
    value[rows[~excused]] = np.nan
    return np.asarray(rows[~excused])


def _may_be_a_pole(law: Law, x: Array) -> Array:
    """A density can be infinite at an end, a kink or its centre. Elsewhere it has overflowed."""
    if law.dim > 1:
        return np.ones(len(x), bool)  # its outline is not known
    points = law.outline.points[np.isfinite(law.outline.points)]
    after = np.searchsorted(points, x)
    beside = points.take([after - 1, after], mode="clip")
    # Shifting and scaling move a point by a few floats of the largest number involved.
    rounding = 8 * EPS * (np.abs(x) + np.abs(points).max())
    return np.asarray((np.abs(beside - x) <= rounding).any(axis=0))
