"""What surrounds every public query: a budget of work, and at most one warning.

When the budget is spent, each point keeps the best value that a route has given. Where there is
none, seeded draws give a rough one, with its sampling error.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from mixloom.distributions.core.formulas import IS_ADOPTED, forget_if_changed
from mixloom.distributions.routes.answers import Kind
from mixloom.errors import holding_warnings, warn_accuracy
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import is_inner, report, with_inner_error
from mixloom.numerics.work import has_budget, within

if TYPE_CHECKING:
    from mixloom.distributions.core.base import Distribution

BUDGET = 1.4e8
"""For a query at one point: three to five seconds."""
_POINTS_PER_BUDGET = 100  # a query gets another budget for each so many points
_FOR_A_NODE, _MOST_NODES = 0.05, 100  # and this share of one for each law in its model
_SIMULATION_BUDGET = BUDGET / 6
_DRAWS = (200, 2_000, 20_000, 200_000)  # in rounds, as far as that budget goes
_SIGMAS = 4  # a sampling error is this many standard errors
_NEIGHBOURS = 0.5  # a density is read from the nearest count**this draws on either side

Simulation = Callable[[Array], tuple[Any, Any]]
"""From sorted draws to values and their relative errors."""


def supervised(
    law: "Distribution", what: str, size: float, compute: Callable[[], Any], rough: Simulation
) -> Any:
    """compute(), which reports its errors. `size` is the number of points, or as much work."""
    if has_budget():  # part of a larger query
        with np.errstate(all="ignore"):
            return compute()
    if getattr(law, IS_ADOPTED, False):
        forget_if_changed(law)
    with np.errstate(all="ignore"), holding_warnings() as held:
        found, ran_out = within(budget_for(size, law.node_count), lambda: with_inner_error(compute))
        values, error = found or (None, np.inf)
        if ran_out and (values is None or np.isnan(values).any()):
            guesses, errors = simulated(law, rough)
            error = float(np.max(errors))
            values = guesses if values is None else np.where(np.isnan(values), guesses, values)[()]
    if held:
        warn_accuracy(held[0])
    if is_inner() or not (held or ran_out):
        _report(law, what, error)
    elif not held and error > law.rtol:
        reached = f"a relative error of {error:.1e}" if error < np.inf else "no known accuracy"
        warn_accuracy(
            f"The {what} of {law.short_text()} used up its budget of work, and reached {reached}. "
            f"{law.advice}"
        )
    return values


def _report(law: "Distribution", what: str, error: float) -> None:
    """A sum's tolerance takes a look at its tails, which a small error need not wait for."""
    tolerance = law.rtol if error > law.least_rtol else np.inf
    report(error, tolerance, lambda: f"The {what} of {law.short_text()}")


def budget_for(points: float, nodes: int = 1) -> float:
    for_the_model = _FOR_A_NODE * min(nodes - 1, _MOST_NODES)
    return BUDGET * (1 + max(points - 1, 0) / _POINTS_PER_BUDGET + for_the_model)


def simulated(law: "Distribution", rough: Simulation) -> tuple[Any, Any]:
    generator, rounds = np.random.default_rng(0), [np.empty((0, law.dim) if law.dim > 1 else 0)]

    def draw() -> None:
        for count in _DRAWS:
            rounds.append(law.rvs(count, generator))

    within(_SIMULATION_BUDGET, lambda: with_inner_error(draw))
    draws = np.concatenate(rounds)
    if not draws.size:
        draws = np.full((2, *draws.shape[1:]), np.nan)
    values, errors = rough(np.sort(draws) if law.dim == 1 else draws)
    if np.isnan(draws).any():
        values, errors = values * np.nan, np.inf
    return values, np.where(np.isnan(errors), np.inf, errors)


def simulated_share(kind: Kind, x: Array, log: bool, draws: Array) -> tuple[Array, Array]:
    count = len(draws)
    if draws.ndim > 1:
        rows = x.reshape(-1, x.shape[-1])
        inside = np.less_equal if kind == "cdf" else np.greater
        hits = np.reshape([inside(draws, row).all(axis=1).sum() for row in rows], x.shape[:-1])
        values = hits / count if kind in ("cdf", "sf") else hits * np.nan
    elif kind == "pdf":
        reach, place = int(count**_NEIGHBOURS), draws.searchsorted(x)
        first, last = (np.clip(place + side * reach, 0, count - 1) for side in (-1, 1))
        values = (last - first) / count / (draws[last] - draws[first])
        hits = np.where((place > reach) & (place < count - reach), last - first, 0)
    else:
        up_to = draws.searchsorted(x, side="right")
        hits = {"cdf": up_to, "sf": count - up_to, "pmf": up_to - draws.searchsorted(x)}[kind]
        values = hits / count
    return np.asarray(np.log(values) if log else values)[()], _SIGMAS / np.sqrt(hits)


def simulated_quantile(q: Array, from_above: bool, draws: Array) -> tuple[Array, Array]:
    """Its error is that of the tail beyond it."""
    places = np.nan_to_num((1 - q if from_above else q) * draws.size).astype(int)
    values = np.where((q >= 0) & (q <= 1), draws.take(places, mode="clip"), np.nan)
    return values[()], _SIGMAS / np.sqrt(np.floor(np.minimum(q, 1 - q) * draws.size))


def simulated_mean(terms: Array) -> tuple[Any, Any]:
    """Along the last axis."""
    size = np.abs(terms).mean(axis=-1)
    return terms.mean(axis=-1), _SIGMAS * terms.std(axis=-1) / np.sqrt(terms.shape[-1]) / size


def simulated_interval(confidence: float, draws: Array) -> tuple[Array, float]:
    inside = min(int(confidence * draws.size), draws.size - 1)
    first = int(np.argmin(draws[inside:] - draws[: draws.size - inside]))
    outside = max(draws.size - inside, 1)
    return draws[[first, first + inside]], _SIGMAS / outside ** (1 / 3)
