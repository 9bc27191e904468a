"""Scale mixtures of normals, and finite ones that are uniformly close (Hamdan and Nolan, 2004)."""

from typing import Any

import mixloom
from mixloom_plugins.supnorm.scale_mixtures import scale_mixture_models
from mixloom_plugins.supnorm.strategy import supnorm

__all__ = ["supnorm"]


@mixloom.hookimpl
def mixloom_families() -> dict[str, Any]:
    return scale_mixture_models()


@mixloom.hookimpl
def mixloom_strategies() -> dict[str, Any]:
    return {"supnorm": supnorm}
