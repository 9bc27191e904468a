"""`explain`: a query's values as a table, each with its error and the route that gave it."""

from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from mixloom.datatypes.table import Table
from mixloom.distributions.generic.whole_law import WholeLaw
from mixloom.distributions.routes.answers import Answer, Kind
from mixloom.distributions.routes.router import FAILED
from mixloom.distributions.routes.supervision import best_answer
from mixloom.errors import ModelError, suggest
from mixloom.numerics.arrays import EPS, Array, as_numbers
from mixloom.numerics.estimates import report, with_inner_error

_POINTWISE = ("pdf", "logpdf", "pmf", "logpmf", "cdf", "logcdf", "sf", "logsf")
_WITH_POINTS = (*_POINTWISE, "ppf", "isf", "cf", "moment", "expected_shortfall")
_WITHOUT_POINTS = ("mean", "median", "var", "std", "entropy")
METHODS = (*_WITH_POINTS, *_WITHOUT_POINTS)

_FORMULA_ROUNDING = 1e-13  # what special functions are good to, over all their arguments
_ROUNDING_PER_LOG = 8 * EPS  # exp(y) has the absolute error of y, which grows with its size


def explain(law: WholeLaw, method: str, x: ArrayLike | None) -> Table:
    if method not in METHODS:
        raise ModelError(f"explain does not know {method!r}.{suggest(str(method), METHODS)}")
    if (x is None) != (method in _WITHOUT_POINTS):
        raise ModelError(f"explain: {method} takes {'its' if x is None else 'no'} points.")
    if law.dim > 1 and method not in _POINTWISE:
        raise ModelError(f"explain: for the {method} of a vector, take a `marginal` first.")
    at = np.array([np.nan]) if x is None else np.atleast_1d(as_numbers(x, "x"))
    with np.errstate(all="ignore"):
        if method in _POINTWISE:
            found = _within_budget(law, method, at if law.dim > 1 else at.ravel())
        elif method in ("ppf", "isf", "median"):
            found = _quantiles(law, np.array([0.5]) if x is None else at.ravel(), method == "isf")
        else:
            found = _averages(law, method, None if x is None else at.ravel())
    labels: Any = at.ravel() if law.dim == 1 else [str(p) for p in at.reshape(-1, law.dim).tolist()]
    value = found.value.ravel()
    error = np.broadcast_to(found.error, found.value.shape).ravel()
    return Table({"at": labels, "value": value, "error": error, "route": found.route_names()})


def _within_budget(law: WholeLaw, method: str, x: Array) -> Answer:
    """The answer that the public method would give, with its errors and routes."""
    answers: list[Answer] = []

    def ask(law: WholeLaw) -> int:
        answers.append(_pointwise(law, method, x))
        report(answers[-1].worst_error(), np.inf, str)
        return len(answers) - 1  # `best_answer` picks among the attempts by their errors

    best, _, _ = best_answer(law, x.size, ask, unknown=None)
    if best is None:
        unknown = np.full(len(x), np.nan)
        return Answer(unknown, np.asarray(np.inf), method.startswith("log"), FAILED)
    return answers[int(best)]


def _pointwise(law: WholeLaw, method: str, x: Array) -> Answer:
    found = law.full_answer(cast(Kind, method.removeprefix("log")), x, log=method.startswith("log"))
    logs = found.estimate().log_value
    rounding = np.where(np.isinf(logs), 0.0, _FORMULA_ROUNDING + _ROUNDING_PER_LOG * np.abs(logs))
    found.error = np.where(np.isnan(logs), found.error, found.error + rounding)
    return found


def _quantiles(law: WholeLaw, p: Array, from_above: bool) -> Answer:
    """A quantile is off by the error of its tail, divided by the density."""
    x, _ = with_inner_error(lambda: law.isf(p) if from_above else law.ppf(p))
    upper = (p < 0.5) == from_above
    tail = np.minimum(p, 1 - p)
    reached = _within_budget(law, "cdf", x)
    reached.patch(np.flatnonzero(upper), _within_budget(law, "sf", x[upper]))
    miss = np.abs(reached.value - tail) + reached.error * tail
    error = miss / _within_budget(law, "pdf", x).value / np.where(x == 0, 1.0, np.abs(x)) + EPS
    on_atom = (law.answer("pmf", x).value > -np.inf) & (reached.error <= law.rtol)
    # In a gap the density is 0, and the quantile is the gap's end.
    exact = on_atom | (tail == 0) | np.isin(x, law.outline.kinks) & (miss <= law.rtol * tail)
    names = np.array([f"inverse of: {name}" for name in reached.route_names()], object)
    return Answer(x, np.where(exact, 0.0, error), False, lambda: names)


def _averages(law: WholeLaw, method: str, at: Array | None) -> Answer:
    """A mean, a moment or the like, with the error of the worst integral or sum that it took."""
    function = getattr(law, method)
    calls = [function] if at is None else [partial(function, point) for point in at.tolist()]
    results = [with_inner_error(call) for call in calls]
    values = np.array([value for value, _ in results])
    errors = np.array([error for _, error in results])
    names = np.where(errors > 0, "quadrature", "formula").astype(object)
    # An integral's error is relative to that of the modulus, within which the value may cancel.
    sizes = np.ones(values.size) if method == "cf" else np.abs(values)
    if method in ("mean", "moment"):
        orders = np.ones(1) if at is None else at
        typical = (abs(law.outline.centre) + law.outline.spread) ** orders
        sizes = np.where(orders % 2, np.maximum(sizes, typical), sizes)
    errors = (errors + _FORMULA_ROUNDING) * np.where(values == 0, 1.0, sizes / np.abs(values))
    return Answer(values, np.where(np.isfinite(values), errors, 0.0), False, lambda: names)
