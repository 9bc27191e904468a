"""The steps `replicate` and `command`, as Python calls them.

In a workflow, the runner divides a study into cached blocks, and adds to a command what its key
must cover. The imports of those parts wait, since few programs need them.
"""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from annotated_types import Ge, Le, MinLen

from mixloom.datatypes.table import Table
from mixloom.errors import MixloomError
from mixloom.expressions.evaluator import Evaluator
from mixloom.expressions.syntax import parse
from mixloom.steps.bounds import USUAL_TIMEOUT, Count, Seconds
from mixloom.steps.step import uncounted

MAX_REPLICATES = 10**7


def replicate(
    of: Path | str,
    times: Annotated[int, Ge(1), Le(MAX_REPLICATES)],
    keep: dict[str, str],
    params: dict[str, Any] | None = None,
    seed: Count | None = None,
    only: Count | None = None,
    *,
    trust: bool = False,
) -> Table:
    """Run a workflow many times with independent seeds, and keep one table.

    The table has the columns `replicate`, which counts from 0; those of `keep`; and `error`, which
    is empty unless that replicate failed and left NaN.

    Args:
        of: The workflow file of one replicate.
        times: How many replicates.
        keep: For each column, an expression in that file's steps and params. A list gives several
            rows, and a table several columns.
        params: Values that replace that file's params.
        seed: By default 0; in a workflow, derived from the file's `seed`.
        only: One replicate to run alone. A workflow then keeps its steps' results.
        trust: From Python, whether the file may run outside programs.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("draw.yaml").write_text("steps: {x: {use: sample, of: norm(), size: 9}}")
        >>> list(ml.replicate("draw.yaml", times=20, keep={"average": "mean(x)"}))
        ['replicate', 'average', 'error']
    """
    from mixloom.workflow.replicates.in_memory import study

    values = {name: _value_of(given) for name, given in (params or {}).items()}
    numbers = range(times) if only is None else range(only, only + 1)
    return study(Path(of), values, keep, seed or 0, numbers, trust=trust)


def _value_of(given: Any) -> Any:
    """Text is an expression if it can be one, as in a workflow file."""
    if isinstance(given, str):
        with suppress(MixloomError):
            return Evaluator({})(parse(given))
    return given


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
    from mixloom.workflow.programs import program_named, run_program

    return run_program(run, program_named(run[0], Path.cwd()), [], Path.cwd(), input, timeout, seed)
