"""Whether a table's last row is a total or a summary, and no row of data."""

import re
import warnings

import numpy as np

from mixloom.kit import Array

_PLAIN_TOTAL = re.compile(r"(totals?|grand total|sum):?", re.IGNORECASE)
_LIKE_A_TOTAL = re.compile(
    r"((sub|grand )?total\w*|totaux|sum|summe|summary|gesamt\w*|ensemble|overall|pooled|combined"
    r"|all|(fixed|common|random)[ -]effects?)\b",
    re.IGNORECASE,
)


def ends_in_a_total(columns: list[Array], file: str) -> bool:
    """Judged by the row's label, and by whether it holds the sums of the rows above."""
    label = next((str(column[-1]) for column in columns if column.dtype.kind == "U"), "")
    sums = sum(_ends_in_its_sum(column) for column in columns if column.dtype.kind == "f")
    suspect = bool(_LIKE_A_TOTAL.match(label))
    if _PLAIN_TOTAL.fullmatch(label) or (suspect and sums) or sums >= 2:
        reason = f"is labelled {label!r}" if suspect else "holds the sums of the others"
        message = f"left out the last row of {file}, which {reason}. `total_row` overrules this."
        warnings.warn(message, stacklevel=1)
        return True
    if suspect:
        warnings.warn(
            f"the last row of {file}, labelled {label!r}, was read as data. Give the option "
            "`total_row`: true to leave it out, or false to keep it without this warning.",
            stacklevel=1,
        )
    return False


def _ends_in_its_sum(column: Array) -> bool:
    """Two numbers add up to the next too often for that to mean anything."""
    above = np.nan_to_num(column[:-1])
    agrees = abs(above.sum() - column[-1]) < 1e-9 * abs(column[-1])
    return bool(agrees and np.count_nonzero(above) > 2)
