"""Numbers as people read them: no more digits than they deserve, and lined up in a column."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

USUAL_DIGITS, MOST_DIGITS, _FEWEST_DIGITS = 4, 6, 2
MISSING = "\u2013"
_PLAIN_RANGE, _MOST_DECIMALS = (1e-4, 1e9), 8  # beyond these, an exponent is easier to read
_SHOWN_AS_EQUAL = 1e-7  # values that differ by less, relatively, are shown as equal
_WIDTH_DIGITS = 3  # to which the width of a typical interval is shown


def digits_for(error: float) -> int:
    """The significant digits that a relative error leaves, with one that is in doubt."""
    digits = math.ceil(-math.log10(max(error, 1e-300))) + 1 if error < 1 else 0
    return min(max(digits, _FEWEST_DIGITS), MOST_DIGITS)


def number_text(value: Any, digits: int = USUAL_DIGITS) -> str:
    return column_text(np.array([value]), digits)[0]


def column_text(
    column: NDArray[Any], digits: int = USUAL_DIGITS, widths: NDArray[Any] | None = None
) -> list[str]:
    """With the `widths` of the intervals that the numbers belong to, those set the decimals."""
    if column.dtype.kind == "c":
        return [f"{cell:.{digits}g}" for cell in column.tolist()]
    if column.dtype.kind != "f":
        words = {True: "yes", False: "no"} if column.dtype.kind == "b" else {}
        return [str(words.get(cell, cell)) for cell in column.tolist()]
    form = _form(column[np.isfinite(column)], digits, widths)
    special = {math.inf: "\u221e", -math.inf: "-\u221e"}
    return [
        MISSING if math.isnan(cell) else special.get(cell) or format(cell, form)
        for cell in column.tolist()
    ]


def _form(values: NDArray[Any], digits: int, widths: NDArray[Any] | None) -> str:
    sizes = np.abs(values[values != 0])
    if not sizes.size or ((sizes % 1 == 0).all() and sizes.max() < _PLAIN_RANGE[1]):
        return "z.0f"
    if widths is not None and (widths := widths[(widths > 0) & (widths < np.inf)]).size:
        decimals = _decimals(float(np.median(widths)), min(_WIDTH_DIGITS, digits))
    else:
        # Among values of both signs, a small one is near 0 by chance, and sets no decimals.
        least = max(sizes.min(), sizes.max() / 100) if values.min() < 0 else sizes.min()
        decimals = max(_decimals(sizes.max(), digits), _decimals(least, min(digits, 3)))
        if (span := float(np.ptp(values))) > _SHOWN_AS_EQUAL * sizes.max():  # keep the rows apart
            decimals = max(decimals, _decimals(span, _FEWEST_DIGITS))
        if least < _PLAIN_RANGE[0]:
            decimals = _MOST_DECIMALS + 1
        while 0 < decimals <= _MOST_DECIMALS and (values.round(decimals - 1) == values).all():
            decimals -= 1  # such as the probabilities that a user typed
    if decimals > _MOST_DECIMALS or sizes.max() >= _PLAIN_RANGE[1]:
        return f"z.{(digits if digits > MOST_DIGITS else min(digits, USUAL_DIGITS)) - 1}e"
    return f"z.{decimals}f"


def _decimals(size: float, digits: int) -> int:
    return max(digits - 1 - math.floor(math.log10(size)), 0)
