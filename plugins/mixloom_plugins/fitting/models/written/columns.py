"""The given columns of a fit, as numbers or as labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mixloom.kit import Array, ModelError, as_numbers, suggest, without_pandas
from mixloom_plugins.fitting.sample import require

_MISSING = ("", "nan", "None", "<NA>", "NaT")
_TRUTHS = {"false": False, "true": True}


class Column:
    """`name` is for messages. One value may stand for all the rows."""

    def __init__(self, name: str, given: Any, size: int) -> None:
        self.name = name
        self._categories = getattr(getattr(given, "cat", given), "categories", [])
        cells = np.asanyarray(without_pandas(given))
        if cells.shape not in ((), (size,)):
            raise ModelError(f"{name} needs a value for each of the {size} rows.")
        if cells.dtype.kind in "OT":
            cells = np.array(cells.tolist())
            cells = cells.astype(str) if cells.dtype.kind == "O" else cells
        if cells.dtype.kind == "U":
            cells = self._as_truths(np.broadcast_to(cells, size))
        elif cells.dtype.kind not in "biu":
            cells = as_numbers(cells, name)
            shown = np.broadcast_to(cells, (1, size))
            require(np.isfinite(shown[0]), f"{name} must be finite", shown)
        self.cells: Array = np.array(np.broadcast_to(cells, size))
        self.is_text = self.cells.dtype.kind == "U"

    @property
    def is_categorical(self) -> bool:
        """With more than two labels, which no one slope can stand for."""
        return len(self._categories) > 2

    def levels(self) -> list[str]:
        """The labels that occur: in the order of its categories if it has any, or else sorted."""
        found = [label_of(each) for each in np.unique(self.cells).tolist()]
        order = {label_of(each): place for place, each in enumerate(self._categories)}
        return sorted(found, key=lambda label: order.get(label, len(order)))

    def codes(self, levels: list[str]) -> Array:
        """Each row's place among these labels."""
        distinct, back = np.unique(self.cells, return_inverse=True)
        places = {label: place for place, label in enumerate(levels)}
        labels = [label_of(each) for each in distinct.tolist()]
        if unknown := [label for label in labels if label not in places]:
            hint = suggest(unknown[0], levels)
            raise ModelError(f"{self.name} has {unknown[0]!r}, which the fit has not seen.{hint}")
        return np.array([places[label] for label in labels])[back]

    def by_first_appearance(self) -> tuple[Array, Array]:
        """The distinct cells in that order, and each row's place among them."""
        distinct, first, back = np.unique(self.cells, return_index=True, return_inverse=True)
        order = np.argsort(first)
        return distinct[order], np.argsort(order)[back]

    def _as_truths(self, texts: Array) -> Array:
        """Text stays text, unless all of it is true or false."""
        if (gaps := np.flatnonzero(np.isin(texts, _MISSING))).size:
            raise ModelError(f"{self.name} has no label in row {gaps[0] + 1}.")
        lowered = np.strings.lower(texts)
        return lowered == "true" if np.isin(lowered, list(_TRUTHS)).all() else texts


def label_of(cell: Any) -> str:
    """As it appears in a name such as a[2]. So 2 and 2.0 are one label."""
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def matching_label(cell: Any, levels: list[str]) -> str | None:
    """The one that a user means by this number or text."""
    label = label_of(cell)
    spellings = label, str(_TRUTHS.get(label.lower())), {"0": "False", "1": "True"}.get(label)
    return next((each for each in spellings if each in levels), None)


def names_offered(given: Any) -> list[str]:
    if given is not None and not (isinstance(given, Mapping) or hasattr(given, "columns")):
        raise ModelError("given must be a table, or a mapping from names to columns.")
    return [] if given is None else list(given if isinstance(given, Mapping) else given.columns)
