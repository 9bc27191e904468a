"""The language's functions of whole lists. A plugin's law of the same name takes precedence."""

import glob as patterns
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mixloom.distributions.algebra.sums import combine
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.core.components import Components
from mixloom.errors import ExpressionError
from mixloom.expressions.functions import check_pairing, check_size
from mixloom.expressions.selection import alike, as_mask, is_text, length
from mixloom.numerics.arrays import Array, as_number, as_numbers

_MOST_FILES = 100_000


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    if any(hasattr(type(each), "is_traced") for each in (condition, if_true, if_false)):
        return np.where(condition, if_true, if_false)
    operands = [as_mask("where", condition), *alike("where", if_true, if_false)]
    check_pairing("where", operands)
    return np.where(operands[0], operands[1], operands[2])[()]


def unique(values: Any) -> Array:
    return np.unique(np.asarray(values, str) if is_text(values) else _flat("unique", values))


def arange(start: Any, stop: Any = None, step: Any = 1) -> Array:
    given = (0, start, step) if stop is None else (start, stop, step)
    start, stop, step = (as_number(each, "arange: each argument") for each in given)
    if not (step and math.isfinite(stop - start) and math.isfinite(step)):
        raise ExpressionError("arange needs finite ends, and a step other than 0.")
    check_size((stop - start) / step)
    return np.asarray(np.arange(start, stop, step))


def total(values: Any) -> Any:
    values = values.members() if isinstance(values, Components) else values
    if _are_traced(values):
        return sum(values)
    if isinstance(values, list) and any(isinstance(each, Distribution) for each in values):
        return combine([1.0] * len(values), values)
    return _flat("sum", values).sum()


def mean(values: Any) -> Any:
    if isinstance(values, Distribution):
        return values.mean()
    if _are_traced(values):
        return sum(values) / len(values)
    if not (numbers := _flat("mean", values)).size:
        raise ExpressionError("an empty list has no mean.")
    return numbers.mean()


def files_matching(
    folder: Path, is_own: Callable[[Path], bool] = lambda path: False
) -> Callable[[Any], list[str]]:
    """`is_own` tells the files that the run itself has written."""

    def glob(pattern: Any) -> list[str]:
        if not isinstance(pattern, str) or "\0" in pattern:
            raise ExpressionError('glob needs a pattern in quotes, as in glob("data/*.csv").')
        found = set()
        for name in patterns.iglob(pattern, root_dir=folder, recursive=True):  # noqa: PTH207
            # ~$ is Excel's mark that a workbook is open.
            if not (Path(name).name.startswith("~$") or is_own(folder / name)):
                found.add(Path(name).as_posix())
            if len(found) > _MOST_FILES:
                raise ExpressionError(f"{pattern!r} matches over {_MOST_FILES:,} files.")
        if not found:
            raise ExpressionError(f"no file in {folder} matches {pattern!r}.")
        return sorted(found)

    return glob


def _are_traced(values: Any) -> bool:
    is_list = isinstance(values, list) or (
        isinstance(values, np.ndarray) and values.dtype == object
    )
    return is_list and any(hasattr(type(each), "is_traced") for each in values)


def _flat(name: str, values: Any) -> Array:
    if (numbers := as_numbers(values, f"the items in {name}")).ndim != 1:
        raise ExpressionError(f"{name} needs a list of numbers.")
    return numbers


OF_WHOLE_LISTS: dict[str, Callable[..., Any]] = {
    "unique": unique,
    "arange": arange,
    "len": length,
    "sum": total,
    "mean": mean,
    "glob": files_matching(Path()),
}
LIST_FUNCTIONS = OF_WHOLE_LISTS | {"where": where}
