"""Updating a prior with data, and saying how much data a prior is worth."""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.bayes.joint.plots import plot_joint
from mixloom_plugins.bayes.joint.result import derived, predictive
from mixloom_plugins.bayes.sample_size import effective_sample_size
from mixloom_plugins.bayes.update import joint_posterior, posterior

__all__ = ["effective_sample_size", "joint_posterior", "plot_joint", "posterior"]


@hookimpl
def mixloom_mixings() -> dict[str, Any]:
    return {"posterior": posterior, "derived": derived, "predictive": predictive}


@hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {step.__name__: step for step in (effective_sample_size, joint_posterior, plot_joint)}


@hookimpl
def mixloom_needs() -> list[str]:
    return ["families"]
