"""A line for each finished step, and meanwhile one for those that are running."""

import itertools
import shutil
import signal
import sys
import threading
import time
from typing import Any

import click

from mixloom.cli.common import complain, debugging, printable
from mixloom.errors import shorten
from mixloom.workflow.run.runner import Observer, Outcome
from mixloom.workflow.spec.tasks import Task

_COLOURS = {"ran": "green", "cached": "cyan", "failed": "red", "skipped": "yellow"}
_TICK = 0.5  # seconds
_FIRST_SILENCE, _LONGEST_SILENCE = 2.0, 60.0  # a log gets a line after each; the wait doubles
_MOST_NAMED = 3


class Progress(Observer):
    """On a terminal the running steps share one line, which is redrawn."""

    def __init__(self) -> None:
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
        self._ticker.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._ticker.join()
        self._draw("")
        if self._has_handler:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def expects(self, count: int) -> None:
        self._expected = count

    def started(self, task: Task) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        with self._printing:
            self._running[task.name] = time.monotonic()
            self._draw(self._status())

    def finished(self, outcome: Outcome) -> None:
        with self._printing:
            self._running.pop(outcome.task.name, None)
            self._done += 1
            self._draw("")
            _announce(outcome)
            self._last_word, self._silence = time.monotonic(), _FIRST_SILENCE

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
        named = ", ".join(f"{name} ({time.monotonic() - since:.0f} s)" for name, since in oldest)
        others = len(self._running) - _MOST_NAMED
        more = f" and {others} more" if others > 0 else ""
        return printable(f"running {named}{more}; {self._done} of {self._expected} done")

    def _draw(self, line: str) -> None:
        """The cursor goes back, so that what a step prints starts at the margin."""
        if self._is_terminal and (line or self._drawn):
            line = shorten(line, shutil.get_terminal_size().columns - 1)
            click.echo(f"{line:<{self._drawn}}\r", self._stream, nl=False)
            self._drawn = len(line)


def _announce(outcome: Outcome) -> None:
    receipt, name = outcome.receipt, outcome.task.name
    status = click.style(f"{outcome.status:<7}", fg=_COLOURS[outcome.status])
    took = f" ({receipt.seconds:.2f} s)" if receipt and outcome.status == "ran" else ""
    click.echo(f"{status} {printable(name)}{took}", err=True)
    for message in receipt.warnings if receipt else ():
        complain("warning", f"{name}: {message}")
    if outcome.failure:
        if debugging():
            click.echo(outcome.failure.traceback, err=True)
        complain("error", outcome.failure.message)
