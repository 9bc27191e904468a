"""Columns of true and false, which can still be compared with the text that their file had."""

from typing import Any

import numpy as np

from mixloom.numerics.arrays import Array, FlawedColumn

_TRUTHS = ("true", "false")
_GAPS = ("", "na", "nan", "n/a", "null", "none")


def matches_text(column: Any, text: Any) -> Array | None:
    """Where a column of truths is what the text spells: TRUE, false or NA, say.

    A column with gaps has 1, 0 and NaN. None for any other column, or any other text.
    """
    if (
        not isinstance(text, str | list | np.ndarray)
        or (words := np.asarray(text)).dtype.kind != "U"
    ):
        return None
    if not isinstance(column, np.ndarray | np.generic | bool):
        return None
    values, words = np.asarray(column), np.strings.lower(words)
    if values.dtype.kind not in "bf" or not np.isin(words, [*_TRUTHS, *_GAPS]).all():
        return None
    is_gap = np.isnan(values)
    if not ((values == 0) | (values == 1) | is_gap).all():
        return None
    is_same = ((values == 1) & (words == "true")) | ((values == 0) & (words == "false"))
    return np.asarray(is_same | (is_gap & np.isin(words, _GAPS)))


class TruthColumn(np.ndarray[Any, Any]):
    """numpy finds that no truth equals any text, so `flag == "TRUE"` would pick no row."""

    def __eq__(self, other: object) -> Any:
        found = matches_text(self, other)
        return np.asarray(self) == other if found is None else found

    def __ne__(self, other: object) -> Any:
        return ~(self == other)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from it is a plain array, or a plain number."""
        plain = np.asarray(array)
        return plain[()] if return_scalar else plain

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class FlawedTruthColumn(TruthColumn, FlawedColumn):
    """With gaps."""


def holds_truths(column: Array) -> bool:
    return column.dtype.kind in "bf" and matches_text(column, "true") is not None
