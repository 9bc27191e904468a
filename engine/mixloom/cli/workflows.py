"""The commands that take a workflow file."""

import json
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import click

from mixloom.cache.store import Store
from mixloom.cli.common import STEP_FAILED, complain, debugging, with_registry
from mixloom.errors import WorkflowError
from mixloom.registry import active_registry
from mixloom.workflow.api import run_file
from mixloom.workflow.definition import read_workflow
from mixloom.workflow.outputs import write_outputs
from mixloom.workflow.runner import Outcome
from mixloom.workflow.validation import validate
from mixloom.workflow.views import as_json

_PATH = click.Path(path_type=Path)
_COLOURS = {"ran": "green", "cached": "cyan", "failed": "red", "skipped": "yellow"}


def _settings(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    if bad := [each for each in given if "=" not in each]:
        raise click.BadParameter(f"write NAME=VALUE, not {bad[0]!r}.")
    return {name.strip(): value.strip() for name, value in (each.split("=", 1) for each in given)}


def _workflow_options(command: Callable[..., None]) -> Callable[..., None]:
    setting = click.option(
        "--set",
        "params",
        multiple=True,
        metavar="NAME=VALUE",
        callback=_settings,
        help="Replace a param. May be repeated.",
    )
    return click.argument("file", type=_PATH, required=False)(setting(command))


def _the_workflow(file: Path | None) -> Path:
    if file is not None:
        return file
    if len(here := sorted([*Path().glob("*.yaml"), *Path().glob("*.yml")])) == 1:
        return here[0]
    hint = f"Choose from: {', '.join(map(str, here))}." if here else "`mixloom init` makes one."
    raise WorkflowError(f"name a workflow file. {hint}")


@click.command()
@_workflow_options
@click.argument("steps", nargs=-1)
@click.option("--cache", type=_PATH, default=".mixloom", show_default=True, help="Cache folder.")
@click.option("--out", type=_PATH, help="Folder for the results.  [default: results/<file stem>]")
@click.option("--force", is_flag=True, help="Run even the steps that are cached.")
@click.option("--json", "as_data", is_flag=True, help="Print the results as JSON.")
@with_registry
def run(
    file: Path | None,
    steps: tuple[str, ...],
    params: dict[str, str],
    cache: Path,
    out: Path | None,
    force: bool,
    as_data: bool,
) -> None:
    """Run what is stale in FILE, or only STEPS and what they need."""
    file = _the_workflow(file)
    out = out or Path("results") / file.stem
    with redirect_stdout(sys.stderr):  # what a step prints must not spoil the results
        outcomes, store = run_file(
            file, list(steps), params, cache, active_registry(), force, _report
        )
    write_outputs(outcomes, store, out)
    (_print_json if as_data else _print_tables)(outcomes, store)
    counts = Counter(outcome.status for outcome in outcomes.values())
    tally = ", ".join(f"{count} {status}" for status, count in counts.items())
    click.echo(f"\n{tally}. Results are in {out}.", err=True)
    if counts["failed"]:
        sys.exit(STEP_FAILED)


def _report(outcome: Outcome) -> None:
    status = click.style(f"{outcome.status:<7}", fg=_COLOURS[outcome.status])
    took = (
        f" ({outcome.receipt.seconds:.2f} s)" if outcome.receipt and outcome.status == "ran" else ""
    )
    click.echo(f"{status} {outcome.task.name}{took}", err=True)
    for message in outcome.receipt.warnings if outcome.receipt else ():
        complain("warning", f"{outcome.task.name}: {message}")
    if outcome.failure:
        if debugging():
            click.echo(outcome.failure.traceback, err=True)
        complain("error", outcome.failure.message)


def _print_json(outcomes: dict[str, Outcome], store: Store) -> None:
    steps = {
        name: {
            "status": each.status,
            "result": each.receipt and as_json(store.get(each.receipt.view)),
        }
        for name, each in outcomes.items()
    }
    click.echo(json.dumps({"steps": steps}, allow_nan=False))


def _print_tables(outcomes: dict[str, Outcome], store: Store) -> None:
    from mixloom.cli.display import show_results  # rich is slow to import

    shown = {name: store.get(each.receipt.view) for name, each in outcomes.items() if each.receipt}
    if shown:
        show_results(
            shown, {name for each in outcomes.values() for name in each.task.needs.values()}
        )


@click.command()
@_workflow_options
@with_registry
def check(file: Path | None, params: dict[str, str]) -> None:
    """Validate FILE without running it."""
    workflow = read_workflow(_the_workflow(file), params)
    validate(workflow)
    click.echo(f"{workflow.path} is valid: {', '.join(workflow.tasks)}.")
