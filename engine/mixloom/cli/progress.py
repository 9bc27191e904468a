"""A line for each finished step or sweep, and meanwhile one for those that are running."""

import itertools
import shutil
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

import click

from mixloom.cli.common import complain, debugging, printable
from mixloom.errors import shorten
from mixloom.workflow.run.problems import errors_of, warnings_of
from mixloom.workflow.run.runner import Observer, Outcome
from mixloom.workflow.spec.tasks import Task

_COLOURS = {"ran": "green", "cached": "cyan", "failed": "red", "skipped": "yellow"}
_TICK = 0.5  # seconds
_FIRST_SILENCE = 2.0  # seconds, after which a log gets a line; then the wait doubles
_LONGEST_SILENCE = 60.0
_MOST_NAMED = 3


class _Study(NamedTuple):
    """Counts of replicates."""

    cached: int
    done: int
    total: int


class Progress(Observer):
    """On a terminal the running steps share one line, which is redrawn."""

    def __init__(self, *, quiet: bool = False) -> None:
        self._quiet = quiet
        self._left: Counter[str] = Counter()
        self._unreported: dict[str, list[Outcome]] = {}
        self._studies: dict[str, _Study] = {}
        self._stream, self._is_terminal = sys.stderr, sys.stderr.isatty()
        self._running: dict[str, float] = {}
        self._done = self._expected = self._drawn = 0
        self._last_word, self._silence = time.monotonic(), _FIRST_SILENCE
        self._printing, self._over = threading.Lock(), threading.Event()
        self._ticker = threading.Thread(target=self._tick, daemon=True)
        self._interrupted = self._has_handler = False

    def __enter__(self) -> "Progress":
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._interrupt)
            self._has_handler = True
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        if self._ticker.is_alive():
            self._ticker.join()
        self._draw("")
        for outcomes in self._unreported.values():  # the run was cut short
            self._announce(outcomes)
        if self._has_handler:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def expects(self, tasks: Collection[Task]) -> None:
        self._expected += len(tasks)
        self._left.update(task.title for task in tasks)

    def advanced(self, task: Task, done: int, total: int) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        with self._printing:
            first = self._studies.get(task.name, _Study(done, done, total)).cached
            self._studies[task.name] = _Study(first, done, total)

    def started(self, task: Task) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        if not self._quiet and self._ticker.ident is None:
            self._ticker.start()
        with self._printing:
            self._running[task.name] = time.monotonic()
            self._draw(self._status())

    def finished(self, outcome: Outcome) -> None:
        with self._printing:
            self._running.pop(outcome.task.name, None)
            self._done += 1
            self._unreported.setdefault(title := outcome.task.title, []).append(outcome)
            self._left[title] -= 1
            if not self._left[title]:
                self._draw("")
                self._announce(self._unreported.pop(title))
                self._last_word, self._silence = time.monotonic(), _FIRST_SILENCE

    def _announce(self, outcomes: list[Outcome]) -> None:
        """All the instances of one step."""
        if not self._quiet:
            click.echo(_status_line(outcomes), err=True)
        for message in warnings_of(outcomes):
            complain("warning", message)
        if debugging() and (failed := [each.failure for each in outcomes if each.failure]):
            click.echo(failed[0].traceback, err=True)
        for message in errors_of(outcomes):
            complain("error", message)

    def _interrupt(self, *_: Any) -> None:
        """A library may swallow the exception, so it is raised again before the next step."""
        self._interrupted = True
        raise KeyboardInterrupt

    def _tick(self) -> None:
        while not self._over.wait(_TICK):
            with self._printing:
                if self._running and self._is_terminal:
                    self._draw(self._status())
                elif self._running and time.monotonic() - self._last_word > self._silence:
                    click.echo(self._status(), self._stream)
                    self._last_word = time.monotonic()
                    self._silence = min(2 * self._silence, _LONGEST_SILENCE)

    def _status(self) -> str:
        oldest = itertools.islice(self._running.items(), _MOST_NAMED)
        named = ", ".join(f"{name} ({self._how_far(name, since)})" for name, since in oldest)
        others = len(self._running) - _MOST_NAMED
        more = f" and {others} more" if others > 0 else ""
        return printable(f"running {named}{more}; {self._done} of {self._expected} done")

    def _how_far(self, name: str, since: float) -> str:
        seconds = time.monotonic() - since
        if name not in self._studies:
            return f"{seconds:.0f} s"
        cached, done, total = self._studies[name]
        if done == cached:
            return f"{done:,} of {total:,} replicates"
        left = seconds * (total - done) / (done - cached)
        time_left = f"{left:.0f} s" if left < 100 else f"{left / 60:.0f} min"
        return f"{done:,} of {total:,} replicates, about {time_left} left"

    def _draw(self, line: str) -> None:
        """The cursor goes back, so that what a step prints starts at the margin."""
        if self._is_terminal and not self._quiet and (line or self._drawn):
            line = shorten(line, shutil.get_terminal_size().columns - 1)
            click.echo(f"{line:<{self._drawn}}\r", self._stream, nl=False)
            self._drawn = len(line)


def _status_line(outcomes: list[Outcome]) -> str:
    counts, task = Counter(each.status for each in outcomes), outcomes[0].task
    status = next(each for each in ("failed", "skipped", "ran", "cached") if each in counts)
    seconds = sum(
        each.receipt.seconds for each in outcomes if each.receipt and each.status == "ran"
    )
    notes = [f"{seconds:.2f} s"] * ("ran" in counts)
    if len(outcomes) > 1:
        tally = ", ".join(f"{count:,} {each}" for each, count in counts.items())
        notes.insert(0, f"{len(outcomes):,} instances" + f": {tally}" * (len(counts) > 1))
    name = printable(task.title if len(outcomes) > 1 else task.name)
    label = click.style(f"{status:<7}", fg=_COLOURS[status])
    return f"{label} {name}" + f" ({'; '.join(notes)})" * bool(notes)
