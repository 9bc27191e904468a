"""Fits that are high only because some part of the model has shrunk onto a few observations.

There are three ways: a narrow component of a mixture; a pole of a density that can move onto an
observation; and a law that is no wider than rounding, as when a curve passes through every point.
"""

import numpy as np

from mixloom.kit import NORMAL_IQR, Array, Mixture, ignoring_warnings, leaves
from mixloom_plugins.fitting.models.written.model import NO_SUCH_LAW
from mixloom_plugins.fitting.models.written.problem import Problem
from mixloom_plugins.fitting.narrowness import CLEARLY_NARROW, fewest_points

_ROUNDING = 1e-12  # of the largest value: no real law is narrower
_SLIGHT = 1e-3  # a move of a name, in its typical size
_BESIDE_A_POLE = np.outer([1e-10, 1e-7, 1e-4], [-1, 1])  # distances, in the law's width
_RISE_TO_A_POLE = 0.05  # in the log density from each to the next, where a smooth one rises by 1e-4


def collapsed(problem: Problem, point: Array) -> str | None:
    """How the fit at this point has collapsed, in words; None if it has not."""
    try:
        with ignoring_warnings():
            return _how_it_collapsed(problem, point)
    except NO_SUCH_LAW:
        return None


def _how_it_collapsed(problem: Problem, point: Array) -> str | None:
    [values], structure = problem.values(point[None]), problem.model.structure
    is_mixed = "mixture" in structure.operations or not structure.is_known
    part = _narrow_component(problem, values) if is_mixed else None
    if not part and problem.sample.groups is None and problem.model.first_law.has_density:
        [logs] = problem.logs(point[None])
        if pole := _pole(problem, point, values, int(logs.argmax())):
            return f"The density of {pole} is infinite at a point that can move onto a value"
        part = _spike(problem, values, logs)
    return f"The component {part} has collapsed onto tied or lone values" if part else None


def _narrow_component(problem: Problem, values: Array) -> str | None:
    """The text of a component that has collapsed, if any has.

    It is narrower than `problem.floor`, the least width that the data can show; or it is narrow
    beside the others, and rests on very few observations.
    """
    sample = problem.sample
    law = problem.model.law(values, sample)
    law = getattr(law, "of", law)  # a truncated or scaled mixture
    # A resample repeats its rows, and a curve can pass through a few however often they occur.
    size = min(sample.counts.sum(), sample.size) if problem.has_columns else sample.counts.sum()
    parts = [(w, x) for w, x in leaves(law) if x.has_density and w]
    if not (isinstance(law, Mixture) and len(parts) > 1):
        return None
    weights = np.array([weight for weight, _ in parts])
    widths = np.array([part.outline.spread for _, part in parts]) / NORMAL_IQR
    is_narrow = widths < CLEARLY_NARROW * np.exp(np.average(np.log(widths), weights=weights))
    is_few = weights * size < fewest_points(dimension=len(sample.x))
    has_collapsed = (widths < problem.floor) | (is_narrow & is_few)
    if not has_collapsed.any() or _are_idle(problem, values, has_collapsed):
        return None
    return parts[int(has_collapsed.argmax())][1].short_text()


def _are_idle(problem: Problem, values: Array, components: Array) -> bool:
    """Whether none of these components is the likeliest for any observation."""
    if len(problem.groups.components) != components.size:
        return False
    [logs] = problem.by_component(values[None])
    return not components[logs.argmax(axis=1)].any()


def _spike(problem: Problem, values: Array, logs: Array) -> str | None:
    """The law of an observation, if it is no wider than rounding."""
    least = _ROUNDING * np.abs(problem.sample.x[0]).max()
    if not logs.max() > -np.log(least):
        return None
    law = problem.model.law(values, problem.sample, int(logs.argmax()))
    return law.short_text() if law.outline.spread < least else None


def _pole(problem: Problem, point: Array, values: Array, row: int) -> str | None:
    """The law of this observation, if a slight move would put a pole of its density on it.

    That is so for a gamma or a Weibull law with a free location, if its shape is below 1.
    """
    sample = problem.sample
    is_a_range = sample.bounds is not None and np.ptp(sample.bounds[:, row]) > 0
    if is_a_range or problem.is_dear:
        return None
    moves = np.vstack([0 * point, _SLIGHT * np.eye(point.size)[problem.free]])
    gaps = problem.gaps_to_edges(point + moves, np.array([row]))[:, 0]
    is_within_reach = (np.abs(gaps - gaps[0]) > np.abs(gaps[0])).any(axis=0)
    for gap in gaps[0, is_within_reach]:
        law = problem.model.law(values, sample, row)
        near, middle, far = law.logpdf(sample.x[0, row] + gap + law.outline.spread * _BESIDE_A_POLE)
        keeps_rising = near - middle > np.maximum(_RISE_TO_A_POLE, (middle - far) / 2)  # no cusp
        if (keeps_rising | (near == np.inf)).any():
            return law.short_text()
    return None
