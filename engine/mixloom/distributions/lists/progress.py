"""Telling the user how far a loop has come, once it has gone on for long.

The lines go to the logger `mixloom`, which prints them unless the program says otherwise. The clock
decides only what is shown, and never a result.
"""

import logging
import threading
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

_FIRST_SILENCE = 3.0  # seconds; the wait doubles after each line
_LONGEST_SILENCE = 60.0
_PAUSE = 1.0  # seconds; loops that follow sooner, as those of a fit do, count as one

_Item = TypeVar("_Item")
_logger = logging.getLogger("mixloom")


class _Stretch(threading.local):
    """Of looping, in this thread."""

    is_under_way = False
    began = last_seen = next_line = -float("inf")


_stretch = _Stretch()


def with_progress(
    items: Sequence[_Item], of: object, doing: str = "computing laws one at a time"
) -> Iterator[_Item]:
    """The items are the parts of `of`, such as a list of laws. An inner loop stays silent."""
    if _stretch.is_under_way:
        yield from items
        return
    if (now := time.monotonic()) - _stretch.last_seen > _PAUSE:
        _stretch.began, _stretch.next_line = now, now + _FIRST_SILENCE
    _stretch.is_under_way = True
    try:
        for place, item in enumerate(items, start=1):
            yield item
            _stretch.last_seen = now = time.monotonic()
            if now >= _stretch.next_line:
                elapsed = now - _stretch.began
                _stretch.next_line = now + min(elapsed, _LONGEST_SILENCE)
                _logger.warning(
                    f"Mixloom has been {doing} for {elapsed:.0f} s. "
                    f"It is at {place:,} of {len(items):,} in {of}."
                )
    finally:
        _stretch.is_under_way = False
