"""The commands that take a workflow file."""

import json
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import click

from mixloom.cache.store import Store
from mixloom.cli.common import (
    STEP_FAILED,
    cache_option,
    complain,
    print_statuses,
    with_registry,
)
from mixloom.cli.progress import Progress
from mixloom.errors import WorkflowError
from mixloom.running import Options, finished
from mixloom.workflow.results import lock, verification
from mixloom.workflow.results.formats import ResultFiles
from mixloom.workflow.run.planning import forecast
from mixloom.workflow.run.runner import Outcome
from mixloom.workflow.spec.definition import read_workflow
from mixloom.workflow.spec.descriptions import json_schema, mermaid
from mixloom.workflow.spec.validation import validate

_PATH = click.Path(path_type=Path)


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


def _workflow_and_steps(file: Path | None, steps: tuple[str, ...]) -> tuple[Path, tuple[str, ...]]:
    """A first word that is no file names a step of the folder's only workflow."""
    if file is None or file.is_file() or not str(file).partition("[")[0].isidentifier():
        return _the_workflow(file), steps
    return _the_workflow(None), (str(file), *steps)


@click.command()
@_workflow_options
@click.argument("steps", nargs=-1)
@cache_option
@click.option("--out", type=_PATH, help="Folder for the results.  [default: results/<file stem>]")
@click.option("--force", is_flag=True, help="Run even the steps that are cached.")
@click.option("--report", is_flag=True, help="Write report.html among the results.")
@click.option("--jobs", "-j", default=1, help="Steps to run at once; -1 for every core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run the steps on this Dask scheduler.")
@click.option("--json", "as_data", is_flag=True, help="Print the results as JSON.")
@with_registry
def run(
    file: Path | None,
    steps: tuple[str, ...],
    params: dict[str, str],
    cache: Path,
    out: Path | None,
    force: bool,
    report: bool,
    jobs: int,
    scheduler: str | None,
    as_data: bool,
) -> None:
    """Run what is stale in FILE, or only STEPS and what they need."""
    file, steps = _workflow_and_steps(file, steps)
    out = out or Path("results") / file.stem
    workflow = read_workflow(file, params)
    options = Options(cache, out, force, jobs, scheduler, report)
    with ExitStack() as stack:
        with _output_diverted(), Progress() as progress:
            outcomes, store = stack.enter_context(finished(workflow, steps, options, progress))
        (_print_json if as_data else _print_tables)(outcomes, store)
    counts = Counter(outcome.status for outcome in outcomes.values())
    tally = ", ".join(f"{count} {status}" for status, count in counts.items())
    click.echo(f"\n{tally}. Results are in {out}.", err=True)
    if counts["failed"]:
        sys.exit(STEP_FAILED)


@contextmanager
def _output_diverted() -> Iterator[None]:
    """What a step prints, here or in a worker process, must not spoil the results."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def _print_json(outcomes: dict[str, Outcome], store: Store) -> None:
    steps = {
        name: {
            "status": each.status,
            "result": each.receipt and ResultFiles(name, each.receipt, store).as_json(),
        }
        for name, each in outcomes.items()
    }
    click.echo(json.dumps({"steps": steps}, allow_nan=False))


def _print_tables(outcomes: dict[str, Outcome], store: Store) -> None:
    from mixloom.cli.display import show_results  # rich is slow to import

    used = {name for each in outcomes.values() for name in each.task.upstream}
    # A sweep's instances would bury the table that gathers them.
    shown = {
        name: store.get_view(each.receipt.view)
        for name, each in outcomes.items()
        if each.receipt and not (each.task.at and name in used)
    }
    if shown:
        show_results(shown, {name for name in used if not outcomes[name].task.step.gathers})


@click.command()
@_workflow_options
@with_registry
def check(file: Path | None, params: dict[str, str]) -> None:
    """Validate FILE without running it."""
    workflow = read_workflow(_the_workflow(file), params)
    validate(workflow)
    click.echo(f"{workflow.path} is valid: {len(workflow.tasks)} steps.")


@click.command()
@_workflow_options
@click.argument("steps", nargs=-1)
@cache_option
@click.option("--json", "as_data", is_flag=True, help="Print the plan as JSON.")
@with_registry
def plan(
    file: Path | None, steps: tuple[str, ...], params: dict[str, str], cache: Path, as_data: bool
) -> None:
    """Say which steps of FILE would run, and why. Nothing is run or written."""
    file, steps = _workflow_and_steps(file, steps)
    workflow = read_workflow(file, params)
    print_statuses(forecast(workflow, steps, cache), as_data)


@click.command()
@_workflow_options
@with_registry
def graph(file: Path | None, params: dict[str, str]) -> None:
    """Print the steps of FILE as a Mermaid flowchart."""
    click.echo(mermaid(read_workflow(_the_workflow(file), params)))


@click.command()
@with_registry
def schema() -> None:
    """Print a JSON Schema for workflow files, covering every loaded plugin."""
    click.echo(json.dumps(json_schema(), indent=1))


@click.command()
@click.argument("file", type=_PATH, required=False)
@click.option("--out", type=_PATH, help="Where the workflow's results are.")
@click.option("--rtol", default=1e-9, show_default=True, help="The relative tolerance.")
@click.option("--json", "as_data", is_flag=True, help="Print the verdicts as JSON.")
@with_registry
def verify(file: Path | None, out: Path | None, rtol: float, as_data: bool) -> None:
    """Recompute a run without the cache, and compare. FILE is its lock file or its workflow."""
    file = _the_workflow(file)
    with _output_diverted():
        if file.suffix in (".yaml", ".yml"):
            locked = lock.file_for(file, out or Path("results") / file.stem)
            verdicts, libraries = verification.verify(locked, rtol, file)
        else:
            verdicts, libraries = verification.verify(
                file / lock.NAME if file.is_dir() else file, rtol
            )
    for change in libraries:
        complain("note", change)
    print_statuses(verdicts, as_data)
    if any(verdict.status == "different" for verdict in verdicts.values()):
        sys.exit(STEP_FAILED)
