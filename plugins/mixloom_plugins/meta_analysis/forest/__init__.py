"""The forest plot of a meta-analysis."""

from typing import Any, Literal

import numpy as np

from mixloom.kit import LimitError, ModelError, canvas
from mixloom_plugins.meta_analysis.forest import drawing
from mixloom_plugins.meta_analysis.forest.rows import data_columns, footnote, rows_of
from mixloom_plugins.meta_analysis.forest.scales import SCALES
from mixloom_plugins.meta_analysis.regression import MetaRegression
from mixloom_plugins.meta_analysis.result import MetaAnalysis

_MOST_STUDIES = 300  # the figure is then about 100 inches tall


@canvas.plot
def plot_forest(
    ax: Any,
    of: MetaAnalysis | MetaRegression,
    ratio: bool = False,
    *,
    scale: Literal["effect", "ratio", "proportion", "rate"] = "effect",
    header: str = "Study",
    columns: dict[str, Any] | None = None,
    favours: list[str] | None = None,
    subgroups: Any = None,
    prior: bool = False,
    shrinkage: bool = True,
) -> None:
    """Each study's own and shrinkage intervals, with the overall effect and the prediction.

    A meta-regression has its coefficients in place of those two.

    Args:
        of: A meta-analysis or a meta-regression.
        ratio: The same as `scale: ratio`.
        scale: `ratio` and `rate` undo a logarithm, and `proportion` a logit.
        header: Above the studies' names.
        columns: Data to show beside them, by heading. A pair of lists is shown as events/total.
            A fit of counts shows its own.
        favours: What an effect to the left and to the right favours, such as [vaccine, control].
        subgroups: A label for each study. Each subgroup is also pooled, under the fit's priors.
        prior: Whether to show the prior of the overall effect, and to name that of tau.
        shrinkage: Whether to show each study's shrinkage estimate.

    Example:
        >>> figure = ml.plot_forest(ml.meta_analysis([0.1, 0.3, 0.5], se=0.2), scale="ratio")
    """
    if (count := of.studies.y.size) > _MOST_STUDIES:
        raise LimitError(
            f"a forest plot shows at most {_MOST_STUDIES} studies, not {count}. Use plot_funnel."
        )
    if favours is not None and len(favours) != 2:
        raise ModelError("favours needs two labels: for the left side, and for the right.")
    if subgroups is not None and np.shape(subgroups) != (count,):
        raise ModelError(f"subgroups needs a label for each of the {count} studies.")
    if isinstance(of, MetaRegression) and (prior or subgroups is not None):
        raise ModelError("the forest plot of a meta-regression has no `prior` and no `subgroups`.")
    scale = "ratio" if ratio else scale
    for size, own in (("trials", "proportion"), ("exposure", "rate")):
        if size in of.studies and scale in ("proportion", "rate") and scale != own:
            raise ModelError(
                f"this fit is of counts with {size}, so its scale is {own}, not {scale}."
            )
    shown = SCALES[scale]
    data = data_columns(of, columns)
    rows = rows_of(of, data, subgroups, prior=prior, shrinkage=shrinkage)
    headings = [canvas.label(header, "header"), *map(canvas.literal, data)]
    sides = [canvas.label(side, "favours") for side in favours or []]
    drawing.draw(ax, rows, shown, headings, sides, footnote(of, shown, prior=prior))
