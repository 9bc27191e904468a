"""The language's functions of whole lists. A plugin's law of the same name takes precedence."""

import ast
import glob as patterns
import math
from collections.abc import Callable
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from mixloom.distributions.algebra.sums import combine
from mixloom.distributions.basic.components import Components
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.core.mentions import check_independent
from mixloom.errors import ExpressionError
from mixloom.expressions.functions import check_pairing, check_size, elementwise, is_traced
from mixloom.expressions.selection import alike, as_mask, is_text, length
from mixloom.numerics.arrays import Array, as_number, as_numbers

_MOST_FILES = 100_000


class EmptyListError(ExpressionError):
    """There is nothing to reduce."""


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    if any(map(is_traced, (condition, if_true, if_false))):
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
        check_independent(values, law := combine([1.0] * len(values), values))
        return law
    return _flat("sum", values).sum()


def mean(values: Any) -> Any:
    if isinstance(values, Distribution):
        return values.mean()
    if _are_traced(values):
        return sum(values) / len(values)
    return _some("mean", values).mean()


def minimum(values: Any, *others: Any) -> Any:
    return _extreme("min", np.minimum, [values, *others] if others else values)


def maximum(values: Any, *others: Any) -> Any:
    return _extreme("max", np.maximum, [values, *others] if others else values)


def is_pairwise(call: ast.Call) -> bool:
    """As min(a, b) is: it compares its arguments item by item, and keeps their cases apart."""
    return getattr(call.func, "id", "") in ("min", "max") and len(call.args) > 1


def _extreme(name: str, of_two: np.ufunc, values: Any) -> Any:
    values = values.members() if isinstance(values, Components) else values
    if (isinstance(values, list) and values) or _are_traced(values):
        return reduce(partial(elementwise, name, of_two), values)
    return of_two.reduce(_some(name, values))


def median(values: Any) -> Any:
    return quantile(values, 0.5)


def quantile(values: Any, p: Any) -> Any:
    """Of a list, by linear interpolation: the default of numpy and of R."""
    if not (np.abs((p := as_numbers(p, "quantile: p")) - 0.5) <= 0.5).all():
        raise ExpressionError("quantile takes probabilities, which lie between 0 and 1.")
    if isinstance(values, Distribution):
        return values.ppf(p)
    return np.quantile(_some("quantile", values), p)


def var(values: Any, ddof: Any = 1) -> Any:
    """Of a list, with the divisor n - ddof. One value alone has none, and gives NaN."""
    if isinstance(values, Distribution):
        return values.var()
    numbers, ddof = _some("variance", values), as_number(ddof, "ddof")
    return numbers.var(ddof=ddof) if numbers.size > ddof else np.nan


def std(values: Any, ddof: Any = 1) -> Any:
    return values.std() if isinstance(values, Distribution) else np.sqrt(var(values, ddof))


def sem(values: Any) -> Any:
    """The standard error of a list's mean."""
    return std(numbers := _some("sem", values)) / math.sqrt(numbers.size)


def isfinite(values: Any) -> Any:
    is_numeric = isinstance(values, np.ndarray) and values.dtype.kind == "f"  # it may have gaps
    numbers = np.asarray(values) if is_numeric else as_numbers(values, "the items in isfinite")
    return np.isfinite(numbers)[()]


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
    return is_list and any(map(is_traced, values))


def _some(name: str, values: Any) -> Array:
    if not (numbers := _flat(name, values)).size:
        raise EmptyListError(f"an empty list has no {name}.")
    return numbers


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
    "min": minimum,
    "max": maximum,
    "median": median,
    "quantile": quantile,
    "var": var,
    "std": std,
    "sem": sem,
    "glob": files_matching(Path()),
}
LIST_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **OF_WHOLE_LISTS,
    "where": where,
    "isfinite": isfinite,
}
