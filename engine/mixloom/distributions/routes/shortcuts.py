"""Routes that any law can put in front of its own: its support, a table, and distinct points.

A route is one way to answer a query (see `router`). Outside the support the answer is known. For
very many points, a polynomial through a few values is quicker than a value at each.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from mixloom.distributions.routes.answers import Answer, Query
from mixloom.distributions.routes.law import Law
from mixloom.distributions.routes.router import Route, follow
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import EXACT, Estimate
from mixloom.numerics.interpolation.piecewise import table_for

MANY_POINTS = 500
"""For fewer, no table pays: its first few pieces take as many values."""
CHEAP_DENSITY = 4.0
"""Below this cost of one point, a look-up in a table is no quicker than the formula."""
_CHEAP_TAIL = 3.0  # the same for a tail
_WORTH_A_TABLE = 300_000  # points times cost: about the fixed cost of building one
_WORTH_SORTING = 1000.0  # beside this cost of one point, finding the distinct points is free
_TOWARDS_AN_END = 0.5 ** np.arange(1, 12)  # shares of the way from an end to the centre
_INTO_THE_TAILS = np.outer([-1, 1], 4.0 ** np.arange(2, 25))  # in spreads from the centre

Routes = Callable[[Query], Iterable[Route]]


def with_shortcuts(
    law: Law, direct: Routes, query: Query, count: int, cost: float
) -> Iterator[Route]:
    """The `direct` routes, behind whatever saves work for `count` points at this cost each."""
    cheap = cost < (_CHEAP_TAIL if query.is_tail else CHEAP_DENSITY)
    if count < MANY_POINTS or count * cost < _WORTH_A_TABLE or cheap:
        yield from direct(query)
        return
    is_step_function = law.has_atoms and query.kind != "pdf"
    if not is_step_function:
        yield Route("table", partial(_by_table, law, direct, query), final=True)
    if is_step_function or cost >= _WORTH_SORTING:
        yield from map(once_at_each_point, direct(query))
    else:
        yield from direct(query)


def once_at_each_point(route: Route) -> Route:
    """The same route, which computes a point only once however often it is repeated."""

    def run(x: Array) -> Answer | Estimate | None:
        distinct, back = np.unique(x, return_inverse=True)
        return None if (found := route.run(distinct)) is None else found.take(back)

    return route._replace(run=run)


def tabulated(
    law: Law,
    routes: Routes,
    query: Query,
    x: Array,
    marks: Array,
    kinks: Array,
    tolerance: float,
) -> Answer | Estimate | None:
    """The values at x from a piecewise polynomial of the routes' logarithms, if one fits.

    The function may break at the `kinks`, and has features near the `marks`.
    """
    in_logs = query._replace(log=True)

    def at_nodes(nodes: Array) -> Estimate:
        return follow(law, routes(in_logs), in_logs, nodes).estimate()

    if (table := table_for(at_nodes, x, marks, kinks, tolerance)) is None:
        return None
    if query.log or (error := table.common_error(tolerance)) is None:
        return table.estimate(x, tolerance)
    return Answer(table.exponentials(x), error, log=False)


def _by_table(law: Law, routes: Routes, query: Query, x: Array) -> Answer | Estimate | None:
    outline = law.outline
    ends = np.append(outline.kinks, [outline.lower, outline.upper])
    kinks = ends[np.isfinite(ends)]
    # Logarithms are steep beside an end. Halving towards it at once saves rounds of refinement.
    edges = np.array([end for end in (outline.lower, outline.upper) if np.isfinite(end)])
    marks = np.append(outline.marks, edges + (outline.centre - edges) * _TOWARDS_AN_END[:, None])
    # So does cutting a long tail at once into pieces that grow with their distance.
    marks = np.append(marks, outline.centre + outline.spread * _INTO_THE_TAILS)
    return tabulated(law, routes, query, x, marks, kinks, law.table_tolerance)


def impossible_kind(query: Query, x: Array) -> Answer:
    """Zeros: the density of a discrete law, or a mass of a continuous one."""
    return Answer(np.where(np.isnan(x), np.nan, query.zero), EXACT, query.log)


def outside_support(law: Law, query: Query, x: Array, *, ends: bool) -> Answer | None:
    """The values that the support settles. Without `ends`, only those at infinite points."""
    lower, upper = law.support() if ends else (-np.inf, np.inf)
    if not ends:
        inside = np.isfinite(x)
    elif query.kind == "pdf":
        inside = np.isfinite(x) & (x >= lower) & (x <= upper)
    else:
        # An atom may lie a rounding error below `lower`, as 0.3 does below 3 * 0.1.
        inside = (x > (-np.inf if law.has_atoms else lower)) & (x < upper)
    if inside.all():
        return None
    values = np.full(x.size, query.zero)
    if query.is_tail:
        values[(x >= upper) == (query.kind == "cdf")] = query.one
    values[inside | np.isnan(x)] = np.nan
    return Answer(values, EXACT, query.log)
