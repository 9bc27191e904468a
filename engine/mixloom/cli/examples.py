"""`mixloom init`: a shipped workflow to start from."""

from pathlib import Path

import click

from mixloom.cli.common import with_registry
from mixloom.errors import WorkflowError, suggest
from mixloom.files.access import write_atomically
from mixloom.workflow.spec.calls import files_of
from mixloom.workflow.spec.commands import runs_programs
from mixloom.workflow.spec.definition import read_workflow


def _examples_folder() -> Path:
    package = Path(__file__).absolute().parent.parent
    installed = package / "examples"
    return installed if installed.is_dir() else package.parent.parent / "workflows"


@click.command()
@click.argument("example", default="meta-analysis")
@click.option("--list", "only_list", is_flag=True, help="List the examples.")
@with_registry
def init(example: str, only_list: bool) -> None:
    """Copy a shipped workflow and its data here. The default is the meta-analysis."""
    folder = _examples_folder()
    examples = {file.stem: file for file in sorted(folder.glob("*.yaml"))}
    if only_list:
        for name, file in examples.items():
            click.echo(f"{name:<26} {read_workflow(file).heading.title}")
        return
    if (example := example.removesuffix(".yaml")) not in examples:
        raise WorkflowError(f"no example {example!r}.{suggest(example, examples)}")
    workflow = read_workflow(examples[example])
    parts = folder.glob(f"parts/{example}.*")  # which ones it runs may depend on a result
    sources = [path.resolve() for path in (*files_of(workflow), *parts)]
    copies = {source.relative_to(folder.resolve()): source.read_bytes() for source in sources}
    try:
        for target, data in copies.items():
            if target.exists() and target.read_bytes() != data:
                raise WorkflowError(f"{target} exists and differs. Move it, or use another folder.")
        for target, data in copies.items():
            write_atomically(target, data)
            click.echo(f"wrote {target}")
    except OSError as error:
        raise WorkflowError(f"{error.filename}: cannot be written: {error.strerror}.") from error
    click.echo(f"Next: mixloom run {example}.yaml" + " --trust" * runs_programs(workflow))
