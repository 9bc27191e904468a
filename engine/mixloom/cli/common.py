"""What the commands share: plugin files, error reporting and safe printing."""

import functools
import json
import re
import sys
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

from mixloom.errors import MixloomError, WorkflowError
from mixloom.registry import Registry
from mixloom.workflow.failure import Failure
from mixloom.workflow.results import lock
from mixloom.workflow.spec.commands import trusting
from mixloom.workflow.written.nesting import is_workflow_file, required_files

# Exit statuses.
STEP_FAILED = 1
BAD_CALL = 2
INTERRUPTED = 130  # as shells report Ctrl-C

_MOST_REASONS = 3
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")

cache_option = click.option(
    "--cache",
    type=click.Path(path_type=Path),
    default=".mixloom",
    show_default=True,
    help="The cache folder.",
)


def printable(text: str) -> str:
    """Control characters in a user's text would drive the terminal."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def complain(label: str, message: str) -> None:
    colour = "red" if label == "error" else "yellow"
    click.echo(f"{click.style(label, fg=colour, bold=True)}: {printable(message)}", err=True)


def print_statuses(steps: Mapping[str, tuple[str, list[str]]], as_data: bool) -> None:
    if as_data:
        listed = {name: {"status": status, "reasons": why} for name, (status, why) in steps.items()}
        click.echo(json.dumps({"steps": listed}))
        return
    steps = _sweeps_in_one_line(steps)
    width = max((len(status) for status, _ in steps.values()), default=0)
    for name, (status, why) in steps.items():
        click.echo(printable(f"{status:<{width}}  {name}{': ' * bool(why)}{'; '.join(why)}"))


def _sweeps_in_one_line(
    steps: Mapping[str, tuple[str, list[str]]],
) -> dict[str, tuple[str, list[str]]]:
    """A line for each status among a step's instances, with the commonest reasons."""
    groups: dict[tuple[str, str], list[str]] = {}
    for name, (status, _) in steps.items():
        groups.setdefault((_without_labels(name), status), []).append(name)
    totals = Counter(_without_labels(name) for name in steps)
    lines = {}
    for (title, status), names in groups.items():
        if len(names) == 1:
            lines[names[0]] = steps[names[0]]
            continue
        reasons = Counter(_without_labels(why) for name in names for why in steps[name][1])
        share = f" of {totals[title]:,} instances, from {names[0]}"
        label = f"{title} ({len(names):,}{share if len(names) < totals[title] else ' instances'})"
        lines[label] = status, [why for why, _ in reasons.most_common(_MOST_REASONS)]
    return lines


def _without_labels(text: str) -> str:
    return re.sub(r"\[\w+=.*?\](?=$|\.\w|, \w| changes)", "", text)


def the_workflow(file: Path | None) -> Path:
    if file is not None:
        return file
    if len(here := sorted([*Path().glob("*.yaml"), *Path().glob("*.yml")])) == 1:
        return here[0]
    hint = f"Choose from: {', '.join(map(str, here))}." if here else "`mixloom init` makes one."
    raise WorkflowError(f"name a workflow file. {hint}")


def names_a_step(word: Path | None) -> bool:
    """A first word that is no file names a step of the folder's only workflow."""
    if word is None or word.is_file() or is_workflow_file(str(word)):
        return False
    return all(part.isidentifier() for part in str(word).partition("[")[0].split("."))


def _trusted_files(file: Path | None) -> list[Path]:
    """`file` is whatever the command was given: a workflow, a lock file, a folder or nothing."""
    if file is not None and file.is_dir() and (file / lock.NAME).is_file():
        file /= lock.NAME
    if file is not None and file.suffix == ".lock":
        file = file.parent / lock.read(file)["workflow"]
    return required_files(the_workflow(None if names_a_step(file) else file))


def debugging() -> bool:
    context = click.get_current_context()
    return bool(context.params.get("debug") or context.find_root().params.get("debug"))


def with_registry(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that load plugins, run the command with them, and report errors briefly."""

    @click.option(
        "--plugin",
        "plugin_files",
        multiple=True,
        type=click.Path(path_type=Path),
        metavar="FILE.py",
        help="Load a plugin from a file. May be repeated.",
    )
    @click.option(
        "--trust", is_flag=True, help="Let the workflow load its plugin files and run its programs."
    )
    @click.option("--debug", is_flag=True, help="Show tracebacks.")
    @functools.wraps(command)
    def wrapper(plugin_files: tuple[Path, ...], trust: bool, debug: bool, **options: Any) -> None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("default", UserWarning)
                warnings.showwarning = lambda message, *_, **__: complain("warning", str(message))
                trusted = _trusted_files(options.get("file")) if trust else []
                with Registry([*plugin_files, *trusted]).activated(), trusting(trust):
                    command(**options)
        except KeyboardInterrupt:
            complain("interrupted", "the steps that had finished are cached.")
            sys.exit(INTERRUPTED)
        except MixloomError as error:
            if debugging():
                traceback.print_exc()
            complain("error", str(error))
            sys.exit(BAD_CALL)
        except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
            raise
        except Exception as error:  # most likely in a plugin's own code
            if debugging():
                raise
            complain("error", f"{Failure.of(error).message}. --debug shows the traceback.")
            sys.exit(STEP_FAILED)

    return wrapper
