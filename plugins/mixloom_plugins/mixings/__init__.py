"""Laws that exist mainly to be mixed over."""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.mixings.atoms import empirical, point
from mixloom_plugins.mixings.density import density, log_density
from mixloom_plugins.mixings.families import HalfT, InverseChi, Kolmogorov, positive_stable


@hookimpl
def mixloom_mixings() -> dict[str, Any]:
    return {
        "density": density,
        "empirical": empirical,
        "halft": HalfT,
        "invchi": InverseChi,
        "kolmogorov": Kolmogorov,
        "log_density": log_density,
        "point": point,
        "positive_stable": positive_stable,
    }


@hookimpl
def mixloom_needs() -> list[str]:
    return ["families"]
