"""Grouping a table, and evaluating expressions in each group."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from mixloom import MixloomError, Table
from mixloom.kit import Array, EmptyListError, Formula, InColumns, ModelError, are_alike, names_in


def summarise(of: Table, by: list[str] | str | None = None, **columns: InColumns) -> Table:
    """A table with a row for each group of another, in the order of their first rows.

    Each other argument is an expression in the columns of one group, and gives a column of its own
    name: `bias: mean(estimate - truth)`. It may also name the columns made before it and, in a
    workflow, the params and the steps. A column of the table comes first.

    Args:
        of: The table.
        by: The columns whose values make the groups. Without any, there is one group.
        columns: The expressions, each under its column's name.

    Example:
        >>> table = ml.Table({"arm": ["a", "a", "b"], "y": [1, 3, 5]})
        >>> ml.summarise(table, by="arm", average="mean(y)").average.tolist()
        [2.0, 5.0]
    """
    if not columns:
        raise ModelError("summarise needs something to compute, such as `average: mean(x)`.")
    keys = [by] if isinstance(by, str) else by or []
    groups = _groups(of, keys)
    summary = {key: np.asarray(of[key])[[rows[0] for rows in groups]] for key in keys}
    for name, given in columns.items():
        text, params = (given, {}) if isinstance(given, str) else _pair(name, given)
        if name in summary:
            raise ModelError(f"{name} is a column of `by` already. Give the summary another name.")
        try:
            made = {key: column for key, column in summary.items() if key not in keys}
            summary[name] = np.array(list(_cells(name, text, params, of, groups, made)))
        except MixloomError as error:
            raise ModelError(f"{name}: {error}") from None
    return Table(summary)


def _pair(name: str, given: Any) -> tuple[str, dict[str, Any]]:
    if not (isinstance(given, list) and len(given) == 2 and isinstance(given[0], str)):
        raise ModelError(f'{name} must be an expression in text, such as "mean(x)".')
    return given[0], given[1]


def _groups(table: Table, keys: list[str]) -> list[Array]:
    count = len(next(iter(table.values()), ()))
    if not count:
        raise ModelError("the table has no rows to summarise.")
    group = np.zeros(count, int)
    for key in keys:
        codes = np.unique(np.asarray(table[key]), return_inverse=True)[1]
        group = np.unique(group * count + codes, return_inverse=True)[1]
    order = np.argsort(group, kind="stable")
    return sorted(np.split(order, np.flatnonzero(np.diff(group[order])) + 1), key=lambda x: x[0])


def _cells(
    name: str,
    text: str,
    params: dict[str, Any],
    table: Table,
    groups: list[Array],
    made: dict[str, Array],
) -> Iterator[Any]:
    names = names_in(text)
    others = params | made
    # Letter case is ignored only for a name that means nothing else.
    used = [x for x in names if x in list(table) or (x in table and x not in others)]
    _warn_of_clashes(name, [each for each in names if each in others], table, groups, made, params)
    minds_gaps = "isfinite" in text or "error" in used
    if not minds_gaps and (gaps := _rows_with_gaps(table, used)):
        warnings.warn(
            f"{name}: NaN stands in {gaps:,} of the rows. It spreads through sums, but makes every "
            "comparison false. To leave such rows out, summarise table[isfinite(table.x)].",
            stacklevel=1,
        )
    known = (
        dict.fromkeys(table) if any(each not in {*used, *made, *params} for each in names) else {}
    )
    for position, rows in enumerate(groups):
        own = {key: column[position] for key, column in made.items()}
        scope = known | params | own | {each: _part(table[each], rows) for each in used}
        try:
            with np.errstate(all="ignore"):
                value = np.asarray(Formula(text, [], scope)())
        except EmptyListError:
            warnings.warn(f"{name}: a group has nothing to summarise, and gets NaN.", stacklevel=1)
            value = np.array(np.nan)
        if value.dtype.kind not in "biufU" or np.unique(value).size != 1:
            raise ModelError("it must give one value for a group. Reduce it, as with mean(...).")
        yield value.flat[0]


def _warn_of_clashes(
    name: str,
    names: list[str],
    table: Table,
    groups: list[Array],
    made: dict[str, Array],
    params: dict[str, Any],
) -> None:
    """Of the `names` that have two meanings, with different values."""
    for each in names:
        meanings = {}
        if each in list(table):
            meanings["a column of the table"] = np.asarray(table[each])
        if each in made:
            by_row = np.empty(sum(map(len, groups)), made[each].dtype)
            by_row[np.concatenate(groups)] = made[each].repeat(list(map(len, groups)))
            meanings["a summary before it"] = by_row
        if each in params:
            meanings["a param"] = params[each]
        (first, value), *hidden = meanings.items()
        for other in (other for other, x in hidden if not are_alike(value, x)):
            warnings.warn(
                f"{name}: {each} is both {first} and {other}, and the first is used. Rename one.",
                stacklevel=1,
            )


def _part(column: Array, rows: Array) -> Array:
    """A cell that is missing in a file counts as NaN here, of which there is a warning."""
    return np.asarray(column)[rows]


def _rows_with_gaps(table: Table, names: list[str]) -> int:
    numeric = [np.asarray(table[name]) for name in names if table[name].dtype.kind == "f"]
    return int(np.isnan(numeric).any(axis=0).sum()) if numeric else 0
