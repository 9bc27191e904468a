"""The step `command`. In a workflow, the runner adds what its key must cover."""

from pathlib import Path
from typing import Annotated, Any

from annotated_types import MinLen

from mixloom.steps.bounds import USUAL_TIMEOUT, Count, Seconds
from mixloom.steps.step import uncounted


@uncounted("timeout")
def command(
    run: Annotated[list[str], MinLen(1)],
    input: Any = None,
    reads: list[str] | str | None = None,
    timeout: Seconds = USUAL_TIMEOUT,
    seed: Count | None = None,
) -> Any:
    """Run an outside program, such as an R script, and read what it writes.

    In a workflow it needs `--trust`, and runs in that file's folder. No shell is involved. The
    result is what the program wrote, as JSON or as a table.

    Args:
        run: The program and its arguments. `{input}` and `{output}` stand for two files, and
            `{seed}` for the seed. Without those files, the standard input and output serve.
        input: It is written as CSV if it is a table, and else as JSON.
        reads: Patterns for the files that it reads, beyond those that `run` names.
        timeout: The seconds after which it is stopped.
        seed: By default 0; in a workflow, derived from the file's `seed`.

    Example:
        >>> import sys
        >>> ml.command([sys.executable, "-c", "print(2 * float(input()))"], input=21)
        42.0
    """
    from mixloom.workflow.programs import program_named, run_program  # few programs need these

    return run_program(run, program_named(run[0], Path.cwd()), [], Path.cwd(), input, timeout, seed)
