"""The commands that take a workflow file."""

import functools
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
    names_a_step,
    print_statuses,
    printable,
    the_workflow,
    with_registry,
)
from mixloom.cli.display import show_findings
from mixloom.cli.progress import Progress
from mixloom.running.run import Options, finished
from mixloom.workflow.results import lock, verification
from mixloom.workflow.results.differences import differences
from mixloom.workflow.results.formats import ResultFiles
from mixloom.workflow.results.outputs import REPORT
from mixloom.workflow.run.planning import forecast
from mixloom.workflow.run.runner import Outcome
from mixloom.workflow.spec.commands import runs_programs
from mixloom.workflow.spec.definition import read_workflow
from mixloom.workflow.spec.descriptions import json_schema, mermaid
from mixloom.workflow.spec.graph import Workflow
from mixloom.workflow.spec.validation import validate
from mixloom.workflow.written.document import read_document

Reader = Callable[[Path | None], Workflow]
_MOST_NAMED = 6  # figures
_PATH = click.Path(path_type=Path)


def _settings(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    if bad := [each for each in given if "=" not in each]:
        raise click.BadParameter(f"write NAME=VALUE, not {bad[0]!r}.")
    return {name.strip(): value.strip() for name, value in (each.split("=", 1) for each in given)}


def _workflow_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets `file`, and a function `read` that reads a workflow with the options."""

    @click.argument("file", type=_PATH, required=False)
    @click.option(
        "--set",
        "settings",
        multiple=True,
        metavar="NAME=VALUE",
        callback=_settings,
        help="Replace a param. May be repeated.",
    )
    @click.option("--params", type=_PATH, help="Replace params by those in a YAML or JSON file.")
    @click.option("--seed", type=click.IntRange(min=0), help="Replace the file's seed.")
    @functools.wraps(command)
    def with_reader(
        settings: dict[str, str], params: Path | None, seed: int | None, **others: Any
    ) -> None:
        def read(file: Path | None) -> Workflow:
            listed = read_document(params).mapping("a file of params") if params else {}
            return read_workflow(the_workflow(file), listed | settings, seed)

        command(read=read, **others)

    return with_reader


def _workflow_and_steps(
    read: Reader, file: Path | None, steps: tuple[str, ...]
) -> tuple[Workflow, tuple[str, ...]]:
    return (read(None), (str(file), *steps)) if names_a_step(file) else (read(file), steps)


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
@click.option("--quiet", "-q", is_flag=True, help="Print only errors and warnings.")
@with_registry
def run(
    file: Path | None,
    steps: tuple[str, ...],
    read: Reader,
    cache: Path,
    out: Path | None,
    force: bool,
    report: bool,
    jobs: int,
    scheduler: str | None,
    as_data: bool,
    quiet: bool,
) -> None:
    """Run what is stale in FILE, or only STEPS and what they need."""
    workflow, steps = _workflow_and_steps(read, file, steps)
    out = out or Path("results") / workflow.path.stem
    options = Options(cache, out, force, jobs, scheduler, report)
    with ExitStack() as stack:
        with _output_diverted(), Progress(quiet=quiet) as progress:
            outcomes, store = stack.enter_context(finished(workflow, steps, options, progress))
        if as_data:
            _print_json(outcomes, store)
        elif not quiet:
            show_findings(workflow, _leading(workflow, steps, outcomes), outcomes, store)
    counts = Counter(outcome.status for outcome in outcomes.values())
    tally = ", ".join(f"{count} {status}" for status, count in counts.items())
    if not quiet:
        click.echo(printable(f"\n{tally}. {_where(out, report)}"), err=True)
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


def _leading(workflow: Workflow, named: tuple[str, ...], outcomes: dict[str, Outcome]) -> list[str]:
    """The findings; after a run of some steps only, those that were asked for."""
    titles = dict.fromkeys(each.task.title for each in outcomes.values() if each.receipt)
    asked = [outcomes[name].task.title if name in outcomes else name for name in named]
    return [title for title in dict.fromkeys(asked or workflow.findings) if title in titles]


def _where(out: Path, has_report: bool) -> str:
    figures = sorted(each.name for each in out.glob("*") if each.suffix in (".svg", ".png", ".pdf"))
    more = f" and {len(figures) - _MOST_NAMED:,} more" * (len(figures) > _MOST_NAMED)
    lines = [f"Results are in {out}."]
    lines += [f"Figures: {', '.join(figures[:_MOST_NAMED])}{more}"] * bool(figures)
    lines += [f"Report: {out / REPORT}" if has_report else "--report writes them all on one page."]
    return "\n".join(lines)


@click.command()
@_workflow_options
@with_registry
def check(file: Path | None, read: Reader) -> None:
    """Validate FILE without running it."""
    workflow = read(file)
    validate(workflow)
    click.echo(f"{workflow.path} is valid: {len(workflow.tasks)} steps.")
    if runs_programs(workflow):
        click.echo("It runs outside programs, so `run` needs --trust.")


@click.command()
@_workflow_options
@click.argument("steps", nargs=-1)
@cache_option
@click.option("--json", "as_data", is_flag=True, help="Print the plan as JSON.")
@click.option("--check", "must_be_current", is_flag=True, help="Exit with 1 if anything would run.")
@with_registry
def plan(
    file: Path | None,
    steps: tuple[str, ...],
    read: Reader,
    cache: Path,
    as_data: bool,
    must_be_current: bool,
) -> None:
    """Say which steps of FILE would run, and why. Nothing is run or written."""
    forecasts = forecast(*_workflow_and_steps(read, file, steps), cache)
    print_statuses(forecasts, as_data)
    if must_be_current and any(each.status != "cached" for each in forecasts.values()):
        sys.exit(STEP_FAILED)


@click.command()
@_workflow_options
@with_registry
def graph(file: Path | None, read: Reader) -> None:
    """Print the steps of FILE as a Mermaid flowchart."""
    click.echo(mermaid(read(file)))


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
    file = the_workflow(file)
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


@click.command()
@click.argument("first", type=_PATH)
@click.argument("second", type=_PATH)
@click.option("--rtol", default=0.0, help="Pass over numbers that moved by less, relatively.")
@click.option("--json", "as_data", is_flag=True, help="Print the differences as JSON.")
@with_registry
def diff(first: Path, second: Path, rtol: float, as_data: bool) -> None:
    """Say how two results folders differ: params, data, code, and the numbers that moved."""
    found = differences(first, second, rtol)
    if as_data:
        click.echo(json.dumps(found))
        return
    for section, lines in found.items():
        click.echo(click.style(section, bold=True))
        click.echo("\n".join(f"  {printable(line)}" for line in lines))
    if not found:
        click.echo("No differences.")
