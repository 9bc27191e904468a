"""Running an outside program: its arguments, its input file, its time limit and its answer."""

import csv
import json
import math
import os
import re
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from mixloom.datatypes.table import Table
from mixloom.errors import MixloomError, ModelError, WorkflowError, number_text, shorten
from mixloom.files.access import decode
from mixloom.steps.bounds import USUAL_TIMEOUT, Count, Seconds
from mixloom.steps.step import Step, find_step, uncounted
from mixloom.tracking.reads import unrecorded
from mixloom.workflow.views import as_json, view

PLACEHOLDER = re.compile(r"\{(\{(?:input|output|seed)\})\}|\{(input|output|seed)\}")
"""Doubled braces stand for single ones."""

_SEED_RANGE = 2**31  # R's set.seed takes no more
# How much of a program's output an error shows.
_LAST_BYTES = 8000
_LAST_LINES = 12
_LONGEST_LINE = 200
_LAST_WORDS = "Execution halted"  # R's last line, after the one that says why
_GUARD = ("/bin/sh", "-c", "read line; kill -s KILL 0")
_R_WORDS = {"NA": "nan", "TRUE": "1", "FALSE": "0"}
_NOT_FINITE = {"nan": "NaN", "inf": "Inf", "-inf": "-Inf"}  # as both R and Python read them


class ProgramError(WorkflowError):
    """Nothing tells whether the method or the machine is to blame, so this is never a result."""


def placeholders_in(run: list[str]) -> set[str]:
    return {found[2] for item in run for found in PLACEHOLDER.finditer(item) if found[2]}


def is_a_path(name: str) -> bool:
    return bool({"/", os.sep} & set(name))


def program_named(name: str, folder: Path) -> Path:
    """A name with a slash is a path from the folder, and any other is looked up on the PATH."""
    is_path = is_a_path(name)
    if "\0" not in name and (found := shutil.which(folder / name if is_path else name)):
        return Path(found).absolute()
    if os.path.isfile(folder / name):  # noqa: PTH113 (it takes any text)
        raise ModelError(
            f"{name} cannot be run by itself. Put its interpreter first, as in [Rscript, {name}], "
            f"or make it executable and write ./{Path(name).name}."
        )
    hint = " Write each argument as an item of its own." * (" " in name)
    raise ModelError(f"no program {name!r}{' on the PATH' * (not is_path)}.{hint}")


@uncounted("timeout")
def run_program(
    run: list[str],
    program: Path,
    files: list[Path],
    folder: Path,
    input: Any = None,
    timeout: Seconds = USUAL_TIMEOUT,
    seed: Count | None = None,
) -> Any:
    """Run an outside program, and read what it writes."""
    used, name = placeholders_in(run), shorten(" ".join(run[:2]), 60)
    if "input" in used and input is None:
        raise ModelError("run has {input}, but the step has no `input`.")
    if any("\0" in item for item in run):
        raise ModelError("an argument cannot hold a null character.")
    with unrecorded(), tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        given, answer = _written(input, Path(scratch)), Path(scratch, "output")
        values = {"input": given, "output": answer, "seed": (seed or 0) % _SEED_RANGE}
        arguments = [PLACEHOLDER.sub(lambda x: x[1] or str(values[x[2]]), item) for item in run[1:]]
        with (
            Path(os.devnull if "input" in used or input is None else given).open("rb") as stdin,
            Path(scratch, "log").open("w+b") as log,
            Path(scratch, "log" if "output" in used else "output").open("ab") as stdout,
        ):
            streams = stdin, log if "output" in used else stdout, log
            problem = _finished([str(program), *arguments], folder, streams, timeout)
            if not problem and not (answer.is_file() and answer.stat().st_size):
                problem = "wrote nothing to " + ("{output}" if "output" in used else "its output")
            if problem:
                printed = [answer] * ("output" not in used) + [Path(log.name)]
                raise ProgramError(_with_last_lines(f"{name} {problem}", printed, scratch))
        try:
            return _read_back(answer)
        except MixloomError as error:
            cause = str(error).replace(scratch + os.sep, "")
            raise ProgramError(f"what {name} wrote is neither JSON nor a table: {cause}") from None


@cache
def program_step() -> Step:
    """`command`, with what a workflow adds: the folder, and the files that its key covers."""
    return Step("command", run_program, plugin="mixloom")


def _finished(
    arguments: list[str], folder: Path, streams: tuple[IO[bytes], ...], timeout: float
) -> str | None:
    """What went wrong, if anything did. No process that it started outlives it."""
    # Bytecode would change a folder that `reads` names, and can be older than its source.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    stdin, stdout, stderr = streams
    with _guarded_group() as group:
        try:
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                env=environment,
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                process_group=group,
            )
        except OSError as error:
            return f"could not be started ({error.strerror})"
        try:
            status = process.wait(timeout)
        except subprocess.TimeoutExpired:
            return f"was stopped at its `timeout` of {timeout:g} s"
        finally:
            with suppress(OSError, AttributeError):  # it may have made a group of its own
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            process.wait()
    if status < 0:
        return f"was killed by a signal ({signal.strsignal(-status)})"
    return f"ended with status {status}" if status else None


@contextmanager
def _guarded_group() -> Iterator[int | None]:
    """A group of processes, all of which are killed at the end, or if this process dies.

    Its first member waits for a pipe to close, which the system does however we end.
    """
    if os.name == "nt":  # which has no such groups
        yield None
        return
    with subprocess.Popen(_GUARD, stdin=subprocess.PIPE, process_group=0) as guard:
        yield guard.pid


def _with_last_lines(problem: str, printed: list[Path], scratch: str) -> str:
    """The first line says why, since a study's table has room for no more."""
    lines = []
    for path in printed:
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - _LAST_BYTES, 0))
            text = file.read().decode(errors="replace").replace(scratch + os.sep, "")
        lines += [shorten(x.rstrip(), _LONGEST_LINE) for x in text.splitlines() if x.strip()]
    if not (lines := [line for line in lines if line != _LAST_WORDS][-_LAST_LINES:]):
        return f"{problem}, and printed nothing."
    reason = next((x for x in reversed(lines) if "error" in x.lower()), lines[-1]).strip()
    excerpt = "".join(f"\n  | {line}" for line in lines)
    return f"{problem}: {reason}" + f"\nIts output ends:{excerpt}" * (len(lines) > 1)


def _written(value: Any, folder: Path) -> Path:
    """A file that another step handed over stays as it is."""
    shown = view(value)
    if isinstance(shown, Path):
        return Path(shutil.copy(shown, folder / f"input{''.join(shown.suffixes[-2:])}"))
    if not isinstance(shown, Table):
        (path := folder / "input.json").write_text(json.dumps(as_json(shown), default=str))
        return path
    columns = (map(_cell, np.asarray(column).tolist()) for column in shown.values())
    with (path := folder / "input.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([list(shown), *zip(*columns, strict=True)])
    return path


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return number_text(value) if math.isfinite(value) else _NOT_FINITE[repr(value)]
    return str(value)


def _read_back(path: Path) -> Any:
    data = path.read_bytes()
    try:
        value = json.loads(decode(data)) if b"\0" not in data else None
    except (ValueError, RecursionError) as error:
        value = None
        if (numbers := _line_of_numbers(data)) is not None:
            return numbers
        if data.startswith(b"[1]"):
            raise ModelError("R's print rounds numbers. Use write.csv.") from None
        if (start := data.lstrip())[:1] in (b"{", b"[") and not re.search(rb"}\s*\n\s*{", start):
            raise ModelError(f"{error}.") from None
    is_rows = isinstance(value, list) and value and all(isinstance(x, dict) for x in value)
    if (value is None and data.strip() != b"null") or is_rows:
        return find_step("read_table").function(path, total_row=False)
    return _with_arrays(value)


def _line_of_numbers(data: bytes) -> Any:
    """As R's cat writes them: NA, or 1.5 Inf."""
    with suppress(ValueError):
        [line] = data.decode().strip().splitlines()
        numbers = [float(_R_WORDS.get(word, word)) for word in line.split()]
        return numbers[0] if len(numbers) == 1 else np.array(numbers)
    return None


def _with_arrays(value: Any) -> Any:
    """Among numbers, null is a missing one."""
    if isinstance(value, dict):
        return {key: _with_arrays(item) for key, item in value.items()}
    if not isinstance(value, list):
        return value
    kinds = set(map(type, value))
    if kinds == {bool}:
        return np.array(value)
    if kinds and kinds <= {int, float, type(None)}:
        return np.array(value, float)
    return list(map(_with_arrays, value))
