"""What surrounds every public query: a budget of work, a last resort, and at most one warning.

When the budget is spent, each point keeps the best value that a route has given. If that is rough,
or there is none, the same question goes to the law's `sampled` version.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from mixloom.distributions import memo
from mixloom.distributions.routes.law import Law
from mixloom.errors import holding_warnings, warn_accuracy
from mixloom.numerics.estimates import is_inner, report, with_inner_error
from mixloom.numerics.work import CALL, charge, has_budget, within

BUDGET = 1.4e8
"""For a query at one point of one law: three to five seconds."""
_AFTERWARDS = BUDGET / 4  # the least that is left for sampling, or for finding the tolerance
_POINTS_PER_BUDGET = 100  # a query gets another budget for each so many points
_FOR_A_NODE = 0.05  # and this share of one for each further law in its model
_MOST_NODES = 100  # so no model has more than six budgets
SAMPLED_TOLERANCE = 0.01
"""What sampling promises. An answer with a smaller error is not worth sampling for."""

Question = Callable[[Any], Any]
"""It reports its errors. It is asked of the law, and then perhaps of its sampled version."""


class SupervisedLaw(Law, Protocol):
    least_rtol: float
    node_count: int
    is_sampled: bool
    advice: str

    def sampled(self) -> "SupervisedLaw": ...


def supervised(
    law: SupervisedLaw, what: str, size: float, ask: Question, unknown: Any = np.nan
) -> Any:
    """ask(law). `size` is the number of points, or as much work. `unknown` stands for no answer."""
    if has_budget():  # part of a larger query
        with np.errstate(all="ignore"):
            return ask(law.sampled() if law.is_sampled else law)
    charge(CALL + size)  # before its budget begins: not every formula counts its own work
    memo.forget_if_changed(law)
    with np.errstate(all="ignore"), holding_warnings() as held:
        values, error, ran_out = best_answer(law, size, ask, unknown)
        tolerance = _tolerance(law) if error > law.least_rtol else np.inf
    if held:
        warn_accuracy(held[0])
    if is_inner() or not (held or ran_out):
        report(error, tolerance, lambda: f"The {what} of {law.short_text()}")
    elif not held and error > tolerance:
        reached = f"a relative error of {error:.1e}" if error < np.inf else "no known accuracy"
        warn_accuracy(
            f"The {what} of {law.short_text()} used up its budget of work, and reached {reached}. "
            f"{law.advice}"
        )
    return values


def best_answer(
    law: SupervisedLaw, size: float, ask: Question, unknown: Any
) -> tuple[Any, float, bool]:
    """The values, their largest error, and whether the budget ran out."""
    budget = budget_for(size, law.node_count)
    attempt, ran_out = None, False
    if not law.is_sampled:
        attempt, ran_out = within(budget, lambda: with_inner_error(partial(ask, law)))
    values, error = attempt or (copy.copy(unknown), np.inf)
    if (ran_out or law.is_sampled) and not error <= SAMPLED_TOLERANCE:
        attempt, _ = within(
            max(budget, _AFTERWARDS), lambda: with_inner_error(lambda: ask(law.sampled()))
        )
        if attempt is not None and attempt[1] <= error:
            values, error = attempt
    return values, error, ran_out


def _tolerance(law: SupervisedLaw) -> float:
    """The law's `rtol`, or its `least_rtol` if finding that takes too much work."""
    if law.is_sampled:
        return SAMPLED_TOLERANCE
    rtol, _ = within(_AFTERWARDS, lambda: law.rtol)
    return law.least_rtol if rtol is None else rtol


def budget_for(points: float, nodes: int = 1) -> float:
    """The work allowed for a query at so many points, of a model made of so many laws."""
    for_the_model = _FOR_A_NODE * min(nodes - 1, _MOST_NODES)
    return BUDGET * (1 + max(points - 1, 0) / _POINTS_PER_BUDGET + for_the_model)
