"""Gathering a sweep into one table."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from mixloom import Distribution, Table
from mixloom.kit import (
    Answers,
    Array,
    ModelError,
    are_alike,
    fields_of,
    gathers,
    side_by_side,
    without_pandas,
)


@gathers
def collect(**columns: Any) -> Table:
    """One tidy table from every instance of a sweep, with a column for each name of the matrix.

    Each argument is an expression, and gives a column of its own name: `bic: fit.bic`. A list
    gives several rows. A table or a result gives several columns, such as `fit_mean` for the
    argument `fit`; use the argument `of` for names without a prefix.

    A law gives its mean, sd and median, the `lower` and `upper` ends of its central 95% interval,
    and the `bound` of any guarantee. The result of `evaluate` also gives a column of what was
    asked, such as `x` or `probability`.

    A list of tables is stacked. If the matrix holds rows, their fields become columns. With
    `skip_failed: true`, the instances that failed are left out.

    Args:
        columns: The expressions, each under its column's name.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("sweep.yaml").write_text('''
        ... steps:
        ...   law: {use: distribution, matrix: {a: [1, 2]}, of: gamma(a)}
        ...   all: {use: collect, mean: law.mean()}
        ... ''')
        >>> ml.run("sweep.yaml")["all"]["mean"].tolist()
        [1.0, 2.0]
    """
    if not columns:
        raise ModelError("collect needs something to gather, such as `of: fit.summary`.")
    if not all(map(_is_a_sweep, columns.values())):
        raise ModelError("collect gathers a sweep, so it is a step of a workflow. See `run`.")
    blocks = []
    for pairs in zip(*columns.values(), strict=True):
        at, parts = _with_field_names(pairs[0][0]), list[tuple[str, Array]]()
        for name, (_, value) in zip(columns, pairs, strict=True):
            if isinstance(value, Answers):
                value = _with_points(value, taken={*columns, *at} if name == "of" else set())
            parts += _columns("" if name == "of" else name, value).items()
        typed = {key: _typed([label])[0] for key, label in at.items()}
        blocks.append((at, side_by_side(parts, typed, "from the matrix")))
    lengths = [_length(block) for _, block in blocks]
    labels = [at for at, _ in next(iter(columns.values()))]
    table = {}
    for key in dict.fromkeys(key for at, _ in blocks for key in at):
        cells = [at.get(key, np.nan) for at, _ in blocks]
        table[key] = np.repeat(_typed(cells) if key in labels[0] else np.array(cells), lengths)
    results = _stacked([block for _, block in blocks])
    return Table(table | side_by_side(results.items(), table, "from the matrix"))


def _is_a_sweep(column: Any) -> bool:
    """The runner gives a pair for each instance: its place in the matrix, and its value."""
    return isinstance(column, list) and all(isinstance(each, tuple | list) for each in column)


def _with_field_names(at: dict[str, Any]) -> dict[str, Any]:
    """A row's field `s.tau` is the column tau, or s_tau if that name is taken."""
    named = {key: value for key, value in at.items() if "." not in key}
    for key, value in at.items():
        row, dot, field = key.partition(".")
        if not dot:
            continue
        name = field
        while name in named:
            name = f"{row}_{name}"
        if name != field and not are_alike(*(_typed([x]) for x in (named[field], value))):
            message = f"the matrix has two values called {field}, so {key} is the column {name}."
            warnings.warn(f"{message} Rename one.", stacklevel=1)
        named[name] = value
    return named


def _length(block: dict[str, Array]) -> int:
    return max((column.size for column in block.values() if column.ndim), default=1)


def _stacked(blocks: list[dict[str, Array]]) -> dict[str, Array]:
    stacked = {}
    for name in dict.fromkeys(name for block in blocks for name in block):
        is_text = any(name in block and block[name].dtype.kind == "U" for block in blocks)
        absent = np.empty(0, str if is_text else float)
        stacked[name] = np.concatenate([_filled(x.get(name, absent), _length(x)) for x in blocks])
    return stacked


def _columns(name: str, value: Any) -> dict[str, Array]:
    value = without_pandas(value)
    if isinstance(value, list) and value and all(map(_has_columns, value)):
        return _stacked([_columns(name, each) for each in value])
    if isinstance(value, Distribution) and value.dim == 1:
        value = _summary(value)
    elif "summary" in (known := fields_of(value)):
        value = value.summary
    elif known and not isinstance(value, Distribution):
        value = {field: getattr(value, field) for field in known}
    if isinstance(value, Mapping):
        inner = (_columns(f"{name}_{key}" if name else key, item) for key, item in value.items())
        return side_by_side((pair for part in inner for pair in part.items()), {}, "")
    column = np.asarray(np.nan if value is None else value)
    if column.dtype.kind == "O" or column.ndim > 1:
        raise ModelError(
            f"{name or 'of'} must be numbers, text, a list, a table or a law on the line."
        )
    return {name or "value": column}


def _has_columns(value: Any) -> bool:
    return isinstance(without_pandas(value), Mapping) or bool(fields_of(value))


def _with_points(answers: Answers, taken: set[str]) -> dict[str, Any]:
    """Answers beside what was asked: one column, such as `probability`, if all share it."""
    at = {query: x for query, x in answers.at.items() if np.shape(x) == np.shape(answers[query])}
    names, points = {answers.argument_of(query) for query in at}, list(at.values())
    if len(names) == 1 and not names & taken and all(np.array_equal(x, points[0]) for x in points):
        return {names.pop(): points[0], **answers}
    return {f"{query}_{answers.argument_of(query)}": x for query, x in at.items()} | answers


def _summary(law: Distribution) -> dict[str, Any]:
    lower, median, upper = law.ppf([0.025, 0.5, 0.975])
    found = {"mean": law.mean(), "sd": law.std(), "median": median, "lower": lower, "upper": upper}
    if hasattr(law, "weights"):
        found["components"] = len(law.weights)
    if hasattr(law, "guarantee"):
        found["bound"] = law.guarantee.bound
    return found


def _typed(labels: list[Any]) -> Array:
    """As numbers, unless that would lose what is written: 007, or 1.1 beside 1.10."""
    try:
        numbers = np.array(labels, float)
    except ValueError:
        return np.array(labels)
    is_padded = any(re.match(r"0\d", str(label)) for label in labels)
    return np.array(labels) if is_padded or np.unique(numbers).size < len({*labels}) else numbers


def _filled(column: Array, length: int) -> Array:
    """One value is repeated; a list that is too short, or absent, is padded."""
    if column.ndim == 0 or column.size == length:
        return np.broadcast_to(column, length)
    return np.append(column, ["" if column.dtype.kind == "U" else np.nan] * (length - column.size))
