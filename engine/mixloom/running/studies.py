"""The step `replicate`. In a workflow, the runner divides it into cached blocks."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from annotated_types import Ge, Le

from mixloom.datatypes.table import Table
from mixloom.errors import MixloomError
from mixloom.expressions.evaluator import Evaluator
from mixloom.expressions.syntax import parse
from mixloom.steps.bounds import Count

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
    from mixloom.workflow.run.trials import study  # a program that runs no workflow never needs it

    values = {name: _value_of(given) for name, given in (params or {}).items()}
    numbers = range(times) if only is None else range(only, only + 1)
    return study(Path(of), values, keep, seed or 0, numbers, trust=trust)


def _value_of(given: Any) -> Any:
    """Text is an expression if it can be one, as in a workflow file."""
    if isinstance(given, str):
        with suppress(MixloomError):
            return Evaluator({})(parse(given))
    return given
