"""The scales on which a forest plot can show its effects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from mixloom.kit import Array, canvas

# A ratio axis labels as many minor ticks as its span, upper / lower, has room for.
_SPAN_FOR_ALL, _SPAN_FOR_2_AND_5 = 5, 300
_TICK_DECIMALS = 6  # removes rounding error from a tick's leading digit


class Scale(NamedTuple):
    name: str
    shown: Callable[[Array], Array]
    """From the scale of the model."""
    no_effect: float
    is_logarithmic: bool
    of_tau: str

    def apply_to(self, ax: Any) -> None:
        from matplotlib import ticker  # slow to import

        if self.is_logarithmic:
            ax.set_xscale("log")
            # This puts the minor labels level with the major ones.
            ax.tick_params(axis="x", which="minor", pad=5 * canvas.text_scale())
            ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            ax.xaxis.set_minor_formatter(ticker.FuncFormatter(lambda x, _: _minor_label(ax, x)))


SCALES = {
    "effect": Scale("effect", np.asarray, 0.0, False, ""),
    "ratio": Scale("ratio", np.exp, 1.0, True, " on the log scale"),
    "rate": Scale("rate", np.exp, np.nan, True, " on the log scale"),
    "proportion": Scale(
        "proportion", lambda x: scipy.special.expit(x), np.nan, False, " on the logit scale"
    ),
}


def _minor_label(ax: Any, x: float) -> str:
    lower, upper = ax.get_xlim()
    span = upper / lower
    leading = round(x / 10 ** np.floor(np.log10(x)), _TICK_DECIMALS)
    shown = span < _SPAN_FOR_ALL or (span < _SPAN_FOR_2_AND_5 and leading in (2, 5))
    return f"{x:g}" if shown else ""
