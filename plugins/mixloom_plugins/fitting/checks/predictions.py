"""The `predict_rows` step."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Table
from mixloom.kit import ModelError, Share, shorten, without_pandas
from mixloom_plugins.fitting.models.result import ModelFit
from mixloom_plugins.fitting.models.written.columns import names_offered


def predict_rows(
    of: Any,
    given: Any = None,
    observed: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    level: Share = 0.95,
) -> Table:
    """A table of what a fitted model says about some rows, at its estimates.

    It has the new columns, and each row's `mean`, `median`, and central range from `lower` to
    `upper`. In Python, `fit.rows(given)` gives the laws themselves.

    Args:
        of: A result of `fit_model`.
        given: New columns. By default, the rows are those of the data.
        observed: For a mixture, the rows' values. The table then also has their memberships, as
            `component_1` and so on.
        upper: If those values are censored, their upper ends.
        level: The probability of the central range.

    Example:
        >>> fit = ml.fit_model([2, 3, 7], "poisson(r*t)", {"r": 1}, given={"t": [1, 2, 3]})
        >>> ml.predict_rows(fit, {"t": [5, 10]}).upper.tolist()
        [17.0, 29.0]
    """
    if not isinstance(of, ModelFit):
        raise ModelError(f"of must be a result of fit_model, not {shorten(repr(of), 40)}.")
    laws: Any = of.rows(given)
    lower, median, higher = laws.ppf([[(1 - level) / 2], [0.5], [(1 + level) / 2]])
    found = {"mean": laws.mean(), "median": median, "lower": lower, "upper": higher}
    if observed is not None:
        shares = of.memberships(observed, upper, given)
        found |= {f"component_{k}": each for k, each in enumerate(np.transpose(shares), start=1)}
    if clashes := [name for name in names_offered(given) if name in found]:
        raise ModelError(f"given has a column {clashes[0]!r}, as the result has. Rename it.")
    shown = {
        name: np.broadcast_to(without_pandas(given[name]), len(laws))
        for name in names_offered(given)
    }
    return Table(shown | found)
