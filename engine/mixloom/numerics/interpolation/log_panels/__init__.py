"""Many positive functions at once, each as polynomials in its logarithm on the panels that matter.

`lines` fits them to a tolerance, in coordinates from `axes`. That gives each one's integral, and a
`curve` reads one of them as a law. `gauss` gives a rule for averaging other functions over each.
"""

from mixloom.numerics.interpolation.log_panels.axes import Axis, Stretch, first_edges
from mixloom.numerics.interpolation.log_panels.curve import Curve
from mixloom.numerics.interpolation.log_panels.gauss import (
    LOG_LEFT_OUT,
    NODES,
    ORDER,
    TO_SERIES,
    WEIGHTS,
    Factor,
    LogPanels,
    fit_panels,
)
from mixloom.numerics.interpolation.log_panels.lines import LOOSEST, fit_lines

__all__ = [
    "LOG_LEFT_OUT",
    "LOOSEST",
    "NODES",
    "ORDER",
    "TO_SERIES",
    "WEIGHTS",
    "Axis",
    "Curve",
    "Factor",
    "LogPanels",
    "Stretch",
    "first_edges",
    "fit_lines",
    "fit_panels",
]
