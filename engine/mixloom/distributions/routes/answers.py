"""A query for a density, a mass or a tail, and its answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import Estimate, report

Kind: TypeAlias = Literal["pdf", "pmf", "cdf", "sf"]

NO_ROWS = np.empty(0, np.intp)


def other_tail(kind: Kind) -> Kind:
    return "sf" if kind == "cdf" else "cdf"


class Query(NamedTuple):
    kind: Kind
    log: bool
    """Whether the values are wanted as logarithms."""
    past_underflow: bool
    """Whether they must be right even where the plain value is too small for a float."""

    @property
    def is_tail(self) -> bool:
        return self.kind in ("cdf", "sf")

    @property
    def is_direct(self) -> bool:
        """Whether a user asks it. An outer law or a strategy would ask at far more points."""
        return False

    @property
    def zero(self) -> float:
        return -np.inf if self.log else 0.0

    @property
    def one(self) -> float:
        return 0.0 if self.log else 1.0

    def answer(self, found: Estimate) -> "Answer":
        """An estimate in the form that was asked for. Its array of logarithms is used up."""
        logs, error = found
        if not self.past_underflow and error.ndim:
            error = np.where(found.surely_underflows(), 0.0, error)
        return Answer(logs if self.log else np.exp(logs, out=logs), error, self.log)


class DirectQuery(Query):
    @property
    def is_direct(self) -> bool:
        return True


@dataclass(slots=True)
class Answer:
    value: Array
    """NaN where there is none."""
    error: Array
    """The relative error beyond rounding: one for each value, or one for all."""
    log: bool = True
    """Whether `value` holds logarithms. Then `error` is also their absolute error."""
    route: str | Callable[[], Array] = ""
    """A name, or a function that lists one for each value: few callers ever want that list."""
    work: float = 0.0
    """In evaluations of a simple formula."""

    def estimate(self) -> Estimate:
        return Estimate(self.value if self.log else np.log(self.value), self.error)

    def route_names(self) -> Array:
        """The name of the route that gave each value, as a flat array of objects."""
        if isinstance(self.route, str):
            return np.full(self.value.size, self.route, object)
        return self.route()

    def worst_error(self) -> float:
        return float(self.error.max(initial=0.0) if self.error.ndim else self.error)

    def missed(self, tolerance: float) -> Array:
        """The flat positions of the values that are not within the tolerance."""
        if self.worst_error() <= tolerance:
            return NO_ROWS
        if not self.error.ndim:
            return np.flatnonzero(self.estimate().missed(tolerance))
        doubtful = np.flatnonzero(~(self.error <= tolerance))
        return doubtful[self.take(doubtful).estimate().missed(tolerance)]

    def checked(self, subject: Callable[[], str], tolerance: float) -> Array:
        """The values, with a warning if any is not within the tolerance."""
        worst = self.worst_error()
        if not worst <= tolerance:  # it may belong to a value of which only the logarithm counts
            inexact = np.flatnonzero(np.broadcast_to(self.error, self.value.shape))
            with np.errstate(all="ignore"):
                worst = float(self.take(inexact).estimate().shortfall().max(initial=0.0))
        if worst:
            report(worst, tolerance, subject)
        return self.value

    def take(self, rows: Array) -> "Answer":
        """The values at some flat positions."""
        error = self.error.take(rows) if self.error.ndim else self.error
        route = self.route if isinstance(self.route, str) else lambda: self.route_names()[rows]
        return Answer(self.value.take(rows), error, self.log, route, self.work)

    def reshape(self, shape: tuple[int, ...]) -> "Answer":
        error = self.error.reshape(shape) if self.error.ndim else self.error
        return Answer(self.value.reshape(shape), error, self.log, self.route, self.work)

    def patch(self, rows: Array, other: "Answer") -> None:
        """Put another answer's values in at some flat positions."""
        np.put(self.value, rows, other.value)
        # One error for all may stand if it covers the new values: an array of them takes time.
        if not (self.error.ndim or other.worst_error() <= self.error < np.inf):
            self.error = np.full(self.value.shape, self.error)
        if self.error.ndim:
            np.put(self.error, rows, other.error)
        before, size = self.route, self.value.size

        def names() -> Array:
            merged = np.full(size, before, object) if isinstance(before, str) else before()
            merged[rows] = other.route_names()
            return merged

        self.route = names
