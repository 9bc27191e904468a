"""Numbers as people read them: no more digits than they deserve, and lined up in a column."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

USUAL_DIGITS = 4  # significant ones, where the error is not known
MOST_DIGITS = 6  # however small the error is
_FEWEST_DIGITS = 2  # however large it is
MISSING = "\u2013"
_PLAIN_RANGE = 1e-4, 1e9  # beyond these, an exponent is easier to read
_MOST_DECIMALS = 8  # likewise
_SHOWN_AS_EQUAL = 1e-7  # values that differ by less, relatively, are shown as equal
_WIDTH_DIGITS = 3  # to which the width of a typical interval is shown
_LONGEST = 9  # significant digits; a number with more was computed, and nobody reads them all
_DIGITS_OF_A_FLOAT = 17
_ROUNDING = 1e-13  # of a column's largest value: less is what rounding leaves of a true 0
_WITHIN_WIDTH = 0.05  # of the narrowest interval: an estimate that is less cannot be told from 0
_DECIMAL = re.compile(r"(?<![\w.])(\d+)\.(\d+)(e[+-]?\d+)?(?![\w.])")


def digits_for(error: float) -> int:
    """The significant digits that a relative error leaves, with one that is in doubt."""
    digits = math.ceil(-math.log10(max(error, 1e-300))) + 1 if error < 1 else 0
    return min(max(digits, _FEWEST_DIGITS), MOST_DIGITS)


def with_short_numbers(text: str, digits: int = MOST_DIGITS) -> str:
    """Text that holds computed numbers in full, such as a law's. A large one keeps its units."""

    def shortened(number: re.Match[str]) -> str:
        whole, decimals = number[1].lstrip("0"), number[2]
        if len((whole + decimals).lstrip("0")) <= max(_LONGEST, digits):
            return number[0]
        return f"{float(number[0]):.{max(digits, len(whole) + 1)}g}"

    return _DECIMAL.sub(shortened, text)


def all_with_short_numbers(texts: list[str]) -> list[str]:
    """With as many digits as it takes to keep different texts apart."""
    for digits in range(MOST_DIGITS, _DIGITS_OF_A_FLOAT):
        short = [with_short_numbers(text, digits) for text in texts]
        if len(set(short)) == len(set(texts)):
            return short
    return texts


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
    negligible = _negligible(column, widths).tolist()

    def text(cell: float, is_negligible: bool) -> str:
        if not math.isfinite(cell):
            return special.get(cell, MISSING)
        is_lost = float(format(cell, form)) == 0 and not is_negligible
        return f"{cell:.{_FEWEST_DIGITS}g}" if is_lost else format(cell, form)

    return list(map(text, column.tolist(), negligible))


def _negligible(column: NDArray[Any], widths: NDArray[Any] | None) -> NDArray[Any]:
    """Which values may be shown as 0. Unless the column has both signs, only 0 itself may."""
    finite = column[np.isfinite(column)]
    if not ((finite < 0).any() and (finite > 0).any()):
        return np.asarray(column == 0)
    least = _ROUNDING * np.abs(finite).max()
    if widths is not None and (widths := _usable(widths)).size:
        least = max(least, _WITHIN_WIDTH * widths.min())
    return np.asarray(np.abs(column) <= least)


def _form(values: NDArray[Any], digits: int, widths: NDArray[Any] | None) -> str:
    """One format for a column's finite values: whole, with fixed decimals, or with an exponent."""
    sizes = np.abs(values[values != 0])
    if not sizes.size or ((sizes % 1 == 0).all() and sizes.max() < _PLAIN_RANGE[1]):
        return "z.0f"
    if widths is not None and (widths := _usable(widths)).size:
        decimals: int | None = _decimals(float(np.median(widths)), min(_WIDTH_DIGITS, digits))
    else:
        decimals = _shared_decimals(values, sizes, digits)
    if decimals is None or decimals > _MOST_DECIMALS or sizes.max() >= _PLAIN_RANGE[1]:
        return f"z.{(digits if digits > MOST_DIGITS else min(digits, USUAL_DIGITS)) - 1}e"
    return f"z.{decimals}f"


def _shared_decimals(values: NDArray[Any], sizes: NDArray[Any], digits: int) -> int | None:
    """None if no number of decimals suits them all. `sizes` are of those that are not 0."""
    # 1. The largest gets all its digits, and the least up to three. Among values of both signs, a
    #    small one is near 0 by chance, and sets no decimals.
    largest = sizes.max()
    least = max(sizes.min(), largest / 100) if values.min() < 0 else sizes.min()
    decimals = max(_decimals(largest, digits), _decimals(least, min(digits, 3)))
    # 2. That must not make the largest too long to read.
    if least < _PLAIN_RANGE[0] or decimals > _decimals(largest, max(_LONGEST, digits)):
        return None
    # 3. Rows that differ are kept apart.
    if (span := float(np.ptp(values))) > _SHOWN_AS_EQUAL * largest:
        decimals = max(decimals, _decimals(span, _FEWEST_DIGITS))
    # 4. Zeros at the end of every value go, as with the probabilities that a user typed.
    while 0 < decimals <= _MOST_DECIMALS and (values.round(decimals - 1) == values).all():
        decimals -= 1
    return decimals


def _usable(widths: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(widths[(widths > 0) & (widths < np.inf)])


def _decimals(size: float, digits: int) -> int:
    return max(digits - 1 - math.floor(math.log10(size)), 0)
