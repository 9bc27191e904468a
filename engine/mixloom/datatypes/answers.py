"""What `evaluate` returns: a dict of answers, which remembers what was asked."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mixloom.datatypes.digits import MOST_DIGITS, USUAL_DIGITS, column_text, digits_for
from mixloom.datatypes.storage import storable

_MEANINGS = {
    "pdf": ("x", "density"),
    "logpdf": ("x", "log density"),
    "pmf": ("x", "P(X = x)"),
    "logpmf": ("x", "log P(X = x)"),
    "cdf": ("x", "P(X \u2264 x)"),
    "logcdf": ("x", "log P(X \u2264 x)"),
    "sf": ("x", "P(X > x)"),
    "logsf": ("x", "log P(X > x)"),
    "ppf": ("probability", "quantile"),
    "isf": ("probability", "upper quantile"),
    "cf": ("t", "characteristic function"),
    "interval": ("probability", "central interval"),
    "shortest_interval": ("probability", "shortest interval"),
    "highest_density": ("probability", "highest-density set"),
    "moment": ("order", "moment"),
    "expected_shortfall": ("probability", "expected shortfall"),
    "var": ("", "variance"),
    "std": ("", "standard deviation"),
    "rvs": ("", "draws"),
}
_PLACES = {"ppf", "isf", "mean", "median", "support", "rvs", "expected_shortfall"}
_PLACES |= {"interval", "shortest_interval", "highest_density"}
_FURTHEST = 1e11  # in spreads; a float has no more digits to show
_MOST_ROWS = 30  # for one query
_MOST_IN_A_CELL = 8


@storable("answers")
class Answers(dict[str, Any]):
    """A dict from each query of `evaluate` to its answer.

    Args:
        answers: By the query's name, such as "sf".
        at: The points of each query that has any.
        error: The law's relative error.
        spread: The law's. The error of a place, such as a quantile, is relative to this.

    Example:
        >>> ml.evaluate("norm()", sf=[0, 1]).at["sf"].tolist()
        [0.0, 1.0]
    """

    def __init__(
        self, answers: dict[str, Any], at: dict[str, Any], error: float, spread: float = np.inf
    ) -> None:
        super().__init__(answers)
        self.at, self.error, self.spread = at, error, spread

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self), self.at, self.error, self.spread)

    def argument_of(self, query: str) -> str:
        """What a query's points are: "x", "probability" and so on."""
        return _MEANINGS[query][0]

    def rows(self) -> Iterator[list[str]]:
        """For people: what each number is, where it was asked, and the number."""
        for query, answer in self.items():
            argument, meaning = _MEANINGS.get(query, ("", query))
            points, values = np.asarray(self.at.get(query, np.nan)), np.asarray(answer)
            if query not in self.at or not (points.ndim and values.shape[:1] == points.shape[:1]):
                points, values = points[None], values[None]
            shown = values[:_MOST_ROWS].reshape(min(len(values), _MOST_ROWS), -1)
            cells = column_text(shown[:, :_MOST_IN_A_CELL].ravel(), self._digits(query, shown))
            for row, point in enumerate(points[:_MOST_ROWS]):
                width = min(shown.shape[1], _MOST_IN_A_CELL)
                value = ", ".join(cells[row * width :][:width]) + ", ..." * (shown.shape[1] > width)
                place = f"{argument} = {_listed(point)}" if query in self.at else ""
                yield ["" if row else meaning, place, f"[{value}]" if width > 1 else value]
            if len(values) > _MOST_ROWS:
                yield ["", f"and {len(values) - _MOST_ROWS:,} more", ""]

    def _digits(self, query: str, values: Any) -> int:
        if query not in _PLACES:
            return digits_for(self.error)
        size = np.abs(values[np.isfinite(values)]).max(initial=0.0)
        leading = int(np.log10(np.clip(size / self.spread, 1, _FURTHEST)).round())
        return min(digits_for(self.error) + leading, max(MOST_DIGITS, USUAL_DIGITS + leading))

    def _state(self) -> dict[str, Any]:
        return {"answers": dict(self), "at": self.at, "error": self.error, "spread": self.spread}


def _listed(point: Any) -> str:
    texts = [f"{each:.10g}" for each in np.ravel(point)[:_MOST_IN_A_CELL]]
    return texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"
