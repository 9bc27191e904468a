"""Updating a prior with data, and saying how much data a prior is worth."""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.bayes.sample_size import effective_sample_size
from mixloom_plugins.bayes.update import posterior

__all__ = ["effective_sample_size", "posterior"]


@hookimpl
def mixloom_mixings() -> dict[str, Any]:
    return {"posterior": posterior}


@hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {"effective_sample_size": effective_sample_size}


@hookimpl
def mixloom_needs() -> list[str]:
    return ["families"]
