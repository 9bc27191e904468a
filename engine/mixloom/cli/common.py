"""What the commands share: plugin files, error reporting and safe printing."""

import functools
import json
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

from mixloom.errors import MixloomError
from mixloom.registry import Registry
from mixloom.workflow.run.execution import Failure

STEP_FAILED, BAD_CALL, INTERRUPTED = 1, 2, 130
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
    width = max((len(status) for status, _ in steps.values()), default=0)
    for name, (status, why) in steps.items():
        click.echo(printable(f"{status:<{width}}  {name}{': ' * bool(why)}{'; '.join(why)}"))


def debugging() -> bool:
    context = click.get_current_context()
    return bool(context.params.get("debug") or context.find_root().params.get("debug"))


def with_registry(command: Callable[..., None]) -> Callable[..., None]:
    """Add --plugin and --debug, run the command under that registry, and report errors briefly."""

    @click.option(
        "--plugin",
        "plugin_files",
        multiple=True,
        type=click.Path(path_type=Path),
        metavar="FILE.py",
        help="Load a plugin from a file. May be repeated.",
    )
    @click.option("--debug", is_flag=True, help="Show tracebacks.")
    @functools.wraps(command)
    def wrapper(plugin_files: tuple[Path, ...], debug: bool, **options: Any) -> None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("default", UserWarning)
                warnings.showwarning = lambda message, *_, **__: complain("warning", str(message))
                with Registry(plugin_files).activated():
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
