"""The range of each name: from `bounds`, or else from where the model ceases to be a law."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mixloom.kit import Array, Chart, ModelError, as_numbers
from mixloom_plugins.fitting.models.model import Model
from mixloom_plugins.fitting.models.names import by_place
from mixloom_plugins.fitting.models.sizes import Size, sizes_for
from mixloom_plugins.fitting.sample import Sample

_USUAL_ENDS = np.array([-1.0, 0.0, 1.0, 2.0])  # of parameters' domains
_BESIDE = 1e-3  # how far from an end it is tested, and how far inside a start on an end is moved


class Range(NamedTuple):
    """It maps a name to the whole line, in multiples of its typical size."""

    lower: float
    upper: float
    size: Size

    def to_line(self, value: Array) -> Array:
        return self._chart.to_line(value / self.size.typical)

    def from_line(self, place: Array) -> Array:
        return self._chart.from_line(place) * self.size.typical

    @property
    def _chart(self) -> Chart:
        return Chart(self.lower / self.size.typical, self.upper / self.size.typical)


def charts_for(
    model: Model, sample: Sample, bounds: Mapping[str, Any]
) -> tuple[list[Range], Array]:
    """A map to the line for each name; and the start, moved strictly inside the ranges."""
    names, start, sizes = model.names, model.start, sizes_for(model, sample)
    stated = by_place(bounds, names, "bounds")
    # Each name in turn is tried on either side of its start, and of each usual end.
    distances = np.column_stack([start, _USUAL_ENDS - start[:, None]])
    steps = _BESIDE * np.where(distances, np.minimum(np.abs(distances), 1.0), 1.0)
    places = np.column_stack([start, np.tile(_USUAL_ENDS, (start.size, 1))])
    # Beside 0, a step that is long for the name's size could overflow, and look like an end.
    safe = np.array([[_BESIDE * each.typical * each.least] for each in sizes])
    steps = np.where(places == 0, np.minimum(steps, safe), steps)
    moved = places[..., None] + steps[..., None] * [-1, 1]
    trials = np.where(np.eye(start.size, dtype=bool)[:, None, None], moved[..., None], start)
    rows = model.rows(sample)
    allowed = np.empty(moved.shape, bool)
    for row in np.unique(witnesses := model.rows_that_take_each_name(sample)):
        own = trials[witnesses == row].reshape(-1, start.size)
        allowed[witnesses == row] = rows.exists(own, row).reshape(-1, *moved.shape[1:])
    charts, inside = [], start.copy()
    for k, (name, value) in enumerate(zip(names, start.tolist(), strict=True)):
        if model.is_fixed[k]:
            charts.append(Range(-np.inf, np.inf, sizes[k]))
            continue
        if not allowed[k, 0].any():
            raise ModelError(
                f"{name} cannot move from {value:g}. A whole number cannot be fitted: give it in "
                "`fixed`, and compare the fits' `bic`."
            )
        least, most = _stated(name, stated.get(k), value)
        lower = max(_end(value, -1, allowed[k, 1:]), least)
        upper = min(_end(value, 1, allowed[k, 1:]), most)
        margin = _BESIDE * min(upper - lower, max(sizes[k].typical, abs(value)))
        inside[k] = value + margin * ((value == lower) - (value == upper))
        charts.append(Range(lower, upper, sizes[k]))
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


def _end(value: float, side: int, allowed: Array) -> float:
    """`allowed` says whether there is a law just below and just above each usual end.

    An end that depends on another name is none of these. The search just keeps within it.
    """
    for end, (inside, outside) in zip(_USUAL_ENDS[::side], allowed[::side, ::side], strict=True):
        if side * (end - value) >= 0 and not outside:
            return float(end) if inside else side * np.inf
    return side * np.inf
