"""Rows that are totals or summaries, and no data: judged by their labels and by their sums."""

import re

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.tables.cells import warn_at

_PLAIN_TOTAL = re.compile(r"((sub-? ?|grand )?totals?|sum):?", re.IGNORECASE)
_WORDS = r"(sub-?|grand )?total\w*|totaux|sum|(zwischen)?summe|gesamt\w*"
_NAMES_A_TOTAL = re.compile(rf"\b({_WORDS})\b", re.IGNORECASE)
_STEMS = (b"tota", b"sum", b"gesamt")  # each of those words has one
_LIKE_A_SUMMARY = re.compile(
    rf"({_WORDS}|summary|ensemble|overall|pooled|combined|all|(fixed|common|random)[ -]effects?)\b",
    re.IGNORECASE,
)
_FEWEST_TERMS = 3  # two numbers add up to the next too often for that alone to mean anything
_MOST_LOOKED_AT = 1000
_OVERRULE = "Give the option `total_row: false` to keep it, without this warning."


def total_rows(columns: list[Array], lines: Array, file: str) -> list[int]:
    """Those to leave out. Each, and each that is only suspect, gets a warning."""
    texts = [column for column in columns if column.dtype.kind == "U"]
    labels = texts[0] if texts else np.full(lines.size, "")
    numbers = [column for column in columns if column.dtype.kind == "f"]
    found = _subtotals(texts, labels, numbers) if texts and numbers else {}
    for row in (lines.size - 1, 0) if lines.size > 2 else ():
        if row not in found and (
            verdict := _at_an_end(row, str(labels[row]), numbers, list(found))
        ):
            found[row] = verdict
    for kept in (False, True):
        if rows := sorted(row for row, (is_sure, _) in found.items() if is_sure != kept):
            which = {0: "the first row", lines.size - 1: "the last row"}.get(rows[0], "this row")
            others = ", ".join(str(lines[row]) for row in rows[1:20])
            told = f"{which}, which {found[rows[0]][1]}" + f" (and lines {others})" * bool(others)
            message = (
                f"{told}, was read as data. Remove it if it is a total."
                if kept
                else f"left out {told}."
            )
            warn_at(file, lines[rows[0]], f"{message} {_OVERRULE}")
    return [row for row, (is_sure, _) in found.items() if is_sure]


def _subtotals(
    texts: list[Array], labels: Array, numbers: list[Array]
) -> dict[int, tuple[bool, str]]:
    """Inside the table, a total has no label or says what it is, and follows the rows it sums."""
    found = {}
    named = {int(row): "" for row in np.flatnonzero(labels == "")[:_MOST_LOOKED_AT]}
    for column in filter(_may_name_a_total, texts[:2]):
        if _NAMES_A_TOTAL.search("\n".join(set(cells := column.tolist()))):
            named |= {row: cell for row, cell in enumerate(cells) if _NAMES_A_TOTAL.search(cell)}
    start = 0
    for row in sorted(named)[:_MOST_LOOKED_AT]:
        label, terms = named[row], slice(start, row)
        sums = sum(_is_sum(column[row], column[terms], 1 if label else 2) for column in numbers)
        is_plain = bool(_PLAIN_TOTAL.fullmatch(label))
        if not 0 < row < labels.size - 1:
            start += row == 0 and bool(label)
        elif sums >= (1 if label else min(len(numbers), 2)) or (
            is_plain and len(named) < labels.size / 2
        ):
            found[row], start = (bool(label and sums), _reason(label)), row + 1
    return found


def _may_name_a_total(column: Array) -> bool:
    """A quick look at a long column, which makes no string of each cell."""
    letters = np.ascontiguousarray(column).view(np.uint32).astype(np.uint8).tobytes().lower()
    return any(stem in letters for stem in _STEMS)


def _at_an_end(
    row: int, label: str, numbers: list[Array], totals: list[int]
) -> tuple[bool, str] | None:
    """Whether it is surely a total, and why it may be; None for a row of data."""
    is_term = np.ones(numbers[0].size if numbers else 0, bool)
    is_term[[row, *totals] if numbers else []] = False
    sums = sum(_is_sum(column[row], column, _FEWEST_TERMS, is_term) for column in numbers)
    is_suspect = bool(_LIKE_A_SUMMARY.match(label) or _PLAIN_TOTAL.fullmatch(label.split(" ")[-1]))
    if row == 0 and not (sums or _PLAIN_TOTAL.fullmatch(label)):
        return None
    if (is_suspect and sums) or (row and (_PLAIN_TOTAL.fullmatch(label) or sums >= 2)):
        return True, _reason(label * is_suspect)
    if is_suspect or sums >= 2 or (sums and (not label or len(numbers) == 1)):
        return False, _reason(label * is_suspect)
    return None


def _reason(label: str) -> str:
    return f"is labelled {label!r}" if label else "holds the sums of the others"


def _is_sum(total: float, terms: Array, fewest: int, counts: Array | bool = True) -> bool:
    """By a mask, since a copy of a long column would double the memory."""
    counts = counts & ~np.isnan(terms) & (terms != 0)
    with np.errstate(invalid="ignore", over="ignore"):  # infinite terms agree with no total
        agrees = abs(terms.sum(where=counts) - total) < 1e-9 * abs(total)
    return bool(agrees and np.count_nonzero(counts) >= fewest)
