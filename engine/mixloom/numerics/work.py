"""Counting work in evaluations and not by the clock, so that results repeat on any machine.

The unit is one simple formula at one point, such as a normal density: about 20 ns. Each thread
counts its own.
"""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

CALL = 1000.0
"""The work of a few dozen array operations, however small the arrays."""

_Result = TypeVar("_Result")


class OutOfWork(BaseException):
    """The budget is spent. It is no Exception, so that no formula can mistake it for its own."""


class _Meter(threading.local):
    done = 0.0
    limit = math.inf


_meter = _Meter()


def charge(evaluations: float) -> None:
    """Count work. Past the budget every charge raises, so that nothing half done is kept."""
    _meter.done += evaluations
    if _meter.done > _meter.limit:
        raise OutOfWork


def work_done() -> float:
    """The work so far in this thread. That of a computation is the difference across it."""
    return _meter.done


def has_budget() -> bool:
    return _meter.limit < math.inf


def within(budget: float, compute: Callable[[], _Result]) -> tuple[_Result | None, bool]:
    """The result, or None if there was none in time; and whether the budget ran out."""
    outer, _meter.limit = _meter.limit, min(_meter.limit, _meter.done + budget)
    try:
        return compute(), _meter.done > _meter.limit
    except OutOfWork:
        return None, True
    finally:
        _meter.limit = outer


@contextmanager
def unmetered() -> Iterator[None]:
    """For work of a fixed size that is done once, and so is no part of any query's budget."""
    done, limit = _meter.done, _meter.limit
    _meter.limit = math.inf
    try:
        yield
    finally:
        _meter.done, _meter.limit = done, limit
