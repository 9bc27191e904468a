"""The log/square plot of Hamdan and Nolan (2004), section 5, for `check_scale_mixture`."""

from typing import Any

from mixloom.kit import canvas
from mixloom_plugins.unmix.diagnostics import ScaleMixtureCheck


@canvas.plot
def plot_log_square(ax: Any, of: ScaleMixtureCheck) -> None:
    """The log density against x**2, which is convex for a scale mixture and straight for a normal.

    Args:
        of: The result of `check_scale_mixture`.
    """
    x, y = of.curve["x_squared"], of.curve["log_density"]
    ax.plot(
        x[[0, -1]],
        y[[0, -1]],
        "--",
        color=canvas.GREY,
        label="chord: a scale mixture stays below it",
    )
    ax.plot(x, y, "o-", color=canvas.BLUE, markersize=3, label="data")
    ax.set(xlabel="squared distance from the centre", ylabel="log density")
    ax.legend()
