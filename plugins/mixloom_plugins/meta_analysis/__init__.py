"""Bayesian random-effects meta-analysis, through DIRECT."""

from typing import Any

import mixloom
from mixloom_plugins.meta_analysis.fit import meta_analysis

__all__ = ["meta_analysis"]


@mixloom.hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {"meta_analysis": meta_analysis}
