"""The range of each name: from `bounds`, or else from where the model ceases to be a law."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mixloom.kit import Array, Chart, ModelError, as_numbers, suggest

_USUAL_ENDS = np.array([-1.0, 0.0, 1.0, 2.0])  # of parameters' domains
_BESIDE = 1e-3  # how far from an end it is tested, and how far inside a start on an end is moved


def charts_for(
    names: list[str], start: Array, bounds: Mapping[str, Any], has_a_law: Callable[[Array], bool]
) -> tuple[list[Chart], Array]:
    """A map to the line for each name; and the start, moved strictly inside the ranges."""
    if unknown := [name for name in bounds if name not in names]:
        raise ModelError(f"bounds: {unknown[0]!r} is not in start.{suggest(unknown[0], names)}")
    charts, inside = [], start.copy()
    for k, (name, value) in enumerate(zip(names, start.tolist(), strict=True)):

        def allows(trial: float, k: int = k) -> bool:
            return has_a_law(np.where(np.arange(start.size) == k, trial, start))

        step = _BESIDE * (min(abs(value), 1.0) or 1.0)
        if not (allows(value + step) or allows(value - step)):
            raise ModelError(
                f"{name} cannot move from {value:g}. A whole number cannot be fitted: write its "
                "value into the model, and compare the fits' `bic`."
            )
        least, most = _stated(name, bounds.get(name), value)
        lower, upper = max(_end(value, -1, allows), least), min(_end(value, 1, allows), most)
        margin = _BESIDE * min(upper - lower, 1.0)
        inside[k] = value + margin * ((value == lower) - (value == upper))
        charts.append(Chart(lower, upper, centre=value))
    return charts, inside


def _stated(name: str, given: Any, value: float) -> tuple[float, float]:
    if given is None:
        return -np.inf, np.inf
    if np.shape(given) != (2,):
        raise ModelError(f"bounds: {name} needs a lower and an upper end, such as [0, inf].")
    ends = [end if x is None else x for x, end in zip(given, (-np.inf, np.inf), strict=True)]
    lower, upper = as_numbers(ends, f"bounds: {name}").tolist()
    if not (lower <= value <= upper and lower < upper):
        raise ModelError(f"{name} starts at {value:g}, outside its bounds [{lower:g}, {upper:g}].")
    return lower, upper


def _end(value: float, side: int, allows: Callable[[float], bool]) -> float:
    """An end that depends on another name is none of these. The search just keeps within it."""
    for end in _USUAL_ENDS[::side]:
        if side * (end - value) >= 0:
            step = side * _BESIDE * (min(abs(end - value), 1.0) or 1.0)
            if not allows(end + step):
                return float(end) if allows(end - step) else side * np.inf
    return side * np.inf
