"""Counting work in evaluations and not by the clock, so that the count is the same on any machine.

The unit is one simple formula at one point, such as a normal density. Each thread counts its own.
"""

import threading


class _Meter(threading.local):
    done = 0.0


_meter = _Meter()


def charge(evaluations: float) -> None:
    _meter.done += evaluations


def work_done() -> float:
    """So far in this thread. The work of a computation is the difference across it."""
    return _meter.done
