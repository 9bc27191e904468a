"""The command line: a thin layer over the workflow and the registry."""

import atexit
import gc
import sys

import click

from mixloom.startup import collector_paused

with collector_paused():
    from mixloom.cli.evaluate import evaluate
    from mixloom.cli.examples import init
    from mixloom.cli.reference import help_, plugins
    from mixloom.cli.upkeep import cache
    from mixloom.cli.workflows import check, diff, graph, plan, run, schema, verify


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="mixloom")
@click.option("--debug", is_flag=True, help="Show tracebacks.")
def cli(debug: bool) -> None:
    """Mixture distributions with error bounds, and cached workflows to compute them."""


_FOR_WORKFLOWS = run, plan, graph, schema, verify, diff, cache, check
for command in (*_FOR_WORKFLOWS, evaluate, init, help_, plugins):
    cli.add_command(command)


def main() -> None:
    # Modules live as long as the process, so the collector need not keep visiting them.
    gc.freeze()
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        # A label must not crash a terminal that lacks its letters.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    cli(prog_name="mixloom", windows_expand_args=False)  # or [0.01, 0.99] would be a glob
