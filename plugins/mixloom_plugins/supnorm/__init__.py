"""Scale mixtures of normals, and finite ones that are uniformly close (Hamdan and Nolan, 2004)."""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.supnorm.scale_mixtures import scale_mixture_models
from mixloom_plugins.supnorm.strategy import supnorm

__all__ = ["supnorm"]


@hookimpl
def mixloom_families() -> dict[str, Any]:
    return scale_mixture_models()


@hookimpl
def mixloom_strategies() -> dict[str, Any]:
    return {"supnorm": supnorm}


@hookimpl
def mixloom_needs() -> list[str]:
    return ["families", "mixings", "poisson_sum"]
