"""Fits that are high only because some part of the model has shrunk onto a few observations."""

import numpy as np

from mixloom.kit import NORMAL_IQR, Array, Mixture, ignoring_warnings, leaves
from mixloom_plugins.fitting.kinds import usual_floor
from mixloom_plugins.fitting.models.model import NO_SUCH_LAW
from mixloom_plugins.fitting.models.surface import Problem
from mixloom_plugins.fitting.sample import Sample, distinct
from mixloom_plugins.fitting.search import CLEARLY_NARROW, fewest_points

_ABOUT_A_CURVE = 1e-3  # of the usual floor: noise about a curve may be far below the values' gaps
_ROUNDING = 1e-12  # of the largest value: no real law is narrower


def floor_for(sample: Sample) -> float:
    """The least width of a component."""
    values = distinct(sample._replace(x=sample.x[:1], groups=None))
    return float(usual_floor(values)[0]) * (_ABOUT_A_CURVE if len(sample.x) > 1 else 1.0)


def collapsed(problem: Problem, point: Array, floor: float) -> str | None:
    """The part that has, if any."""
    [values], structure = problem.values(point[None]), problem.model.template.structure
    try:
        with ignoring_warnings():
            is_mixed = "mixture" in structure.operations or not structure.is_known
            component = _narrow_component(problem, values, floor) if is_mixed else None
            return component or _spike(problem, point)
    except NO_SUCH_LAW:
        return None


def _narrow_component(problem: Problem, values: Array, floor: float) -> str | None:
    """One that is narrower than the floor, or narrow and on very few observations."""
    sample = problem.sample
    law = problem.model.law(values, sample)
    law = getattr(law, "of", law)  # a truncated or scaled mixture
    # A resample repeats its rows, and a curve can pass through a few however often they occur.
    size = sample.counts.sum() if len(sample.x) == 1 else min(sample.counts.sum(), sample.size)
    parts = [(w, x) for w, x in leaves(law) if x.has_density and w]
    if not (isinstance(law, Mixture) and len(parts) > 1):
        return None
    weights = np.array([weight for weight, _ in parts])
    widths = np.array([part.outline.spread for _, part in parts]) / NORMAL_IQR
    is_narrow = widths < CLEARLY_NARROW * np.exp(np.average(np.log(widths), weights=weights))
    is_few = weights * size < fewest_points(dimension=len(sample.x))
    has_collapsed = (widths < floor) | (is_narrow & is_few)
    if not has_collapsed.any() or _are_idle(problem, values, has_collapsed):
        return None
    return parts[int(has_collapsed.argmax())][1].short_text()


def _are_idle(problem: Problem, values: Array, components: Array) -> bool:
    """Whether these have no observation at all, as when one has run away from the data."""
    if len(problem.groups.components) != components.size:
        return False
    [logs] = problem.groups.by_component(values[None], problem.tolerance, insists=False).log_value
    return not components[logs.argmax(axis=1)].any()


def _spike(problem: Problem, point: Array) -> str | None:
    """The law of an observation, if it is no wider than rounding."""
    sample = problem.sample
    if sample.groups is not None or not problem.model.first_law.has_density:
        return None
    [logs], least = problem.logs(point[None]), _ROUNDING * np.abs(sample.x[0]).max()
    if not logs.max() > -np.log(least):
        return None
    law = problem.model.law(problem.values(point[None])[0], sample, int(logs.argmax()))
    return law.short_text() if law.outline.spread < least else None
