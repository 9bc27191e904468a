"""Values as logarithms, each with its relative error, and the rule for when one is good enough.

A relative error in a value is an absolute error in its logarithm, so errors add in a product. In a
sum, each counts by its term's share. An error is what a method adds to ordinary rounding: a closed
formula has none. Where a method has no value, the logarithm is NaN.
"""

import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from mixloom.errors import warn_accuracy
from mixloom.numerics.arrays import LOG_SMALLEST, LOG_TINY, Array, log_sum

TOLERANCE = 1e-9
"""The relative error that a direct query promises."""

EXACT = np.zeros(())
"""The error of values that are right to rounding, however many there are."""
EXACT.flags.writeable = False

_LOG_UNDERFLOW = LOG_TINY - 10  # about 1e-304, below which a plain value promises no digits

_Values = TypeVar("_Values")


class Estimate(NamedTuple):
    log_value: Array
    """Complex if the value has a sign or a phase."""
    error: Array
    """One for each value, or one for all. For an integral, relative to that of the modulus."""

    def missed(self, tolerance: float, *, log: bool = True) -> Array:
        """Whether each value misses the tolerance. Unless `log`, one that underflows is right."""
        return np.asarray(~(self.shortfall(log=log) <= tolerance))

    def checked(self, what: str, tolerance: float = TOLERANCE, *, log: bool = True) -> Array:
        """The logarithms, with a warning if any missed the tolerance."""
        report(float(self.shortfall(log=log).max(initial=0.0)), tolerance, lambda: what)
        return self.log_value

    def shortfall(self, *, log: bool = True) -> Array:
        """The error that is compared with a tolerance; infinite where there is no value."""
        logs, error = self.log_value.real, self.error
        with np.errstate(all="ignore"):
            # Once a value underflows, only its logarithm can be asked for.
            judged = np.where(logs < LOG_SMALLEST, np.log1p(error) / -logs, error)
            judged[np.isinf(logs) & (error <= 1)] = 0.0
            if not log:
                judged[self.surely_underflows()] = 0.0
        judged[np.isnan(judged) | np.isnan(logs)] = np.inf
        return judged

    def surely_underflows(self) -> Array:
        return np.asarray(self.log_value.real + np.log1p(self.error) < _LOG_UNDERFLOW)

    def times(self, other: "Estimate | Array | float") -> "Estimate":
        """The product with another estimate, or with an exact factor given as its logarithm."""
        if isinstance(other, Estimate):
            return Estimate(self.log_value + other.log_value, self.error + other.error)
        return Estimate(self.log_value + other, self.error)

    def take(self, rows: Array | slice) -> "Estimate":
        return Estimate(self.log_value[rows], self.error[rows] if self.error.ndim else self.error)

    def reshape(self, shape: tuple[int, ...]) -> "Estimate":
        error = self.error.reshape(shape) if self.error.ndim else self.error
        return Estimate(self.log_value.reshape(shape), error)


Integrand: TypeAlias = Callable[[Array, Array], Array | Estimate]
"""Many functions at once, as logarithms: `f(rows, x)` applies function `rows[i]` to `x[i]`.

One that is itself approximate returns an `Estimate`, and its errors pass into the integral's.
"""


def as_estimate(logs: Array | Estimate) -> Estimate:
    return logs if isinstance(logs, Estimate) else Estimate(logs, EXACT)


def total(terms: Sequence[Estimate]) -> Estimate:
    """The sum of several estimates of one shape."""
    if len(terms) == 1:
        return terms[0]
    logs = np.stack(np.broadcast_arrays(*(term.log_value for term in terms)))
    if not any(term.error.any() for term in terms):
        return Estimate(log_sum(logs, axis=0), EXACT)
    errors = np.stack([np.broadcast_to(term.error, logs.shape[1:]) for term in terms])
    return total_along(Estimate(logs, errors), axis=0)


def total_along(terms: Estimate, axis: int) -> Estimate:
    """The sum along one axis."""
    logs = log_sum(terms.log_value, axis)
    if not terms.error.ndim:
        return Estimate(logs, terms.error)
    size = log_sum(terms.log_value.real, axis)
    shares = np.exp(terms.log_value.real - np.expand_dims(size, axis))
    error = np.where(shares > 0, shares * terms.error, 0.0).sum(axis=axis)
    # Terms that are all zero have no shares, and their sum is as sure as the least sure of them.
    return Estimate(logs, np.where(size == -np.inf, terms.error.max(axis=axis, initial=0), error))


def running_totals(terms: Estimate, *, from_the_end: bool = False) -> Estimate:
    """The n + 1 sums of the first k terms, or `from_the_end` of all but those, for k = 0 to n."""
    if from_the_end:
        backwards = slice(None, None, -1)
        return running_totals(terms.take(backwards)).take(backwards)
    totals = np.logaddexp.accumulate(np.append(-np.inf, terms.log_value))
    log_errors = np.logaddexp.accumulate(np.append(-np.inf, terms.log_value + np.log(terms.error)))
    return Estimate(totals, np.where(totals == -np.inf, 0.0, np.exp(log_errors - totals)))


class _Listener(threading.local):
    worst: float | None = None
    """The largest error reported within `with_inner_error`; None outside it."""


_listener = _Listener()


def is_inner() -> bool:
    """Whether what is being computed is part of a larger answer."""
    return _listener.worst is not None


def report(error: float, tolerance: float, subject: Callable[[], str]) -> None:
    """Warn if an error is above its tolerance, unless the answer is part of a larger one."""
    if _listener.worst is not None:
        _listener.worst = max(_listener.worst, error)
    elif error > tolerance:
        reached = f"reached a relative error of {error:.1e}, not {tolerance:g}"
        warn_accuracy(f"{subject()} {reached if error < np.inf else 'could not be computed'}.")


def estimate_of(log_f: Callable[..., Array | Estimate], *points: Array) -> Estimate:
    """log_f(*points), whose error includes that of any law or integral that it used."""
    logs, inner_error = with_inner_error(lambda: log_f(*points))
    return as_estimate(logs).times(Estimate(np.zeros(()), np.asarray(inner_error)))


def with_inner_error(formula: Callable[[], _Values]) -> tuple[_Values, float]:
    """A formula's values, and the largest error of any law or integral that it used.

    This is how errors get out of code that returns bare numbers, such as a plugin's density.
    """
    outer, _listener.worst = _listener.worst, 0.0
    try:
        return formula(), _listener.worst
    finally:
        _listener.worst = outer
