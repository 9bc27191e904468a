"""The coordinate that a search gives each name: a map from its range to the whole line.

A *name* is a parameter of the written model. Its range comes from `bounds`, or else from where the
model ceases to be a law. Its typical size comes from its physical dimension and the data. A search
works in multiples of that, so it takes the same way whatever the units of the data.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mixloom.kit import Array, Chart, ModelError, as_numbers
from mixloom_plugins.fitting.models.written.growth import Growth, growth_in
from mixloom_plugins.fitting.models.written.model import Model
from mixloom_plugins.fitting.models.written.names import by_place
from mixloom_plugins.fitting.sample import Sample

_USUAL_ENDS = np.array([-1.0, 0.0, 1.0, 2.0])  # of parameters' domains
_BESIDE = 1e-3  # how far from an end it is tested, and how far inside a start on an end is moved
_NUDGE = 0.01  # of another name: enough to move an end that depends on it past such a test


class Size(NamedTuple):
    typical: float
    """A power of two, so that dividing by it rounds nothing."""
    safe_share: float
    """As a share of that: a safe move, also for the slope of a column that is far from 0."""
    powers: Array
    """The name's unit, as powers of the units of the observation and of each column."""
    factor: float = 1.0
    """What the constants in the formula multiply that unit by."""

    @property
    def same_unit_as(self) -> int | None:
        """The coordinate of the sample that has the very same unit, if any has."""
        is_simple = np.count_nonzero(self.powers) == 1 and self.powers.sum() == 1
        return int(self.powers.argmax()) if is_simple else None


class SizedChart(NamedTuple):
    """It maps a name to the whole line, in multiples of its typical size."""

    lower: float
    upper: float
    size: Size
    growth: Growth | None = None
    """For an amplitude, such as A in A * exp(r * t): the other factor. The product is charted."""

    def to_line(self, value: Array) -> Array:
        return self._chart.to_line(value / self.size.typical)

    def from_line(self, place: Array) -> Array:
        return self._chart.from_line(place) * self.size.typical

    @property
    def _chart(self) -> Chart:
        return Chart(self.lower / self.size.typical, self.upper / self.size.typical)


def charts_for(
    model: Model, sample: Sample, bounds: Mapping[str, Any]
) -> tuple[list[SizedChart], Array]:
    """A map to the line for each name; and the start, moved strictly inside the ranges."""
    stated = by_place(bounds, model.names, "bounds")
    growths = {
        k: growth
        for k, growth in growth_in(model, sample).items()
        if _suit_any_factor(_stated(model.names[k], stated.get(k), model.start[k]))
    }
    sizes = _sizes(model, sample, growths)
    can_move, allowed = _probed(model, sample, sizes)
    charts, inside = [], model.start.copy()
    for k, (name, value) in enumerate(zip(model.names, model.start.tolist(), strict=True)):
        if model.is_fixed[k]:
            charts.append(SizedChart(-np.inf, np.inf, sizes[k]))
            continue
        if not can_move[k]:
            raise ModelError(
                f"{name} cannot move from {value:g}. A whole number cannot be fitted: give it in "
                "`fixed`, and compare the fits' `bic`."
            )
        least, most = _stated(name, stated.get(k), value)
        lower = max(_end(value, -1, allowed[k]), least)
        upper = min(_end(value, 1, allowed[k]), most)
        margin = _BESIDE * min(upper - lower, max(sizes[k].typical, abs(value)))
        inside[k] = value + margin * ((value == lower) - (value == upper))
        growth = growths.get(k) if _suit_any_factor((lower, upper)) else None
        charts.append(SizedChart(lower, upper, sizes[k], growth))
    return charts, inside


def _sizes(model: Model, sample: Sample, growths: Mapping[int, Growth]) -> list[Size]:
    """Each name's size. If the model's form is unknown, it is 1, and may be any column's slope."""
    spreads = np.array([_spread(column) for column in sample.x])
    largest = np.maximum(np.abs(sample.x).max(axis=1), spreads)
    if model.turn:  # an angle has its own unit
        spreads[0] = largest[0] = 1.0
    if (dimensions := model.dimensions(sample)) is None:
        unknown = Size(1.0, 1 / largest[1:].max(initial=1.0), np.zeros(len(sample.x)))
        return [unknown] * len(model.names)
    powers, log_factors = dimensions[:, :-1], dimensions[:, -1]
    for name, growth in growths.items():  # it is measured together with its factor
        powers[name, growth.columns] = 0.0
    typical = 2.0 ** np.round((powers @ np.log(spreads) + log_factors) / np.log(2))
    safe = np.exp(np.minimum(powers, 0) @ np.log(largest / spreads))
    return list(map(Size, typical.tolist(), safe.tolist(), powers, np.exp(log_factors).tolist()))


def _spread(column: Array) -> float:
    """The distance between its quartiles, unless too many values are tied."""
    ordered, quarter = np.sort(column), column.size // 4
    return float(ordered[-1 - quarter] - ordered[quarter] or np.ptp(column) or abs(column[0]) or 1)


def _suit_any_factor(ends: tuple[float, float]) -> bool:
    """Whether a product with some growth has the same range."""
    return all(end == 0 or np.isinf(end) for end in ends)


def _probed(model: Model, sample: Sample, sizes: list[Size]) -> tuple[Array, Array]:
    """Whether there is a law beside each name's start; and just below and above each usual end."""
    # 1. The trials have axes for the name, the place, and the side of that place.
    start = model.start
    places = np.column_stack([start, np.tile(_USUAL_ENDS, (start.size, 1))])
    distances = np.abs(np.column_stack([start, _USUAL_ENDS - start[:, None]]))
    steps = _BESIDE * np.where(distances, np.minimum(distances, 1.0), 1.0)
    # Beside 0, a step that is long for the name's size could overflow, and look like an end.
    safe = np.array([[_BESIDE * each.typical * each.safe_share] for each in sizes])
    steps = np.where(places == 0, np.minimum(steps, safe), steps)
    moved = places[..., None] + steps[..., None] * [-1, 1]
    names = np.arange(start.size)[:, None, None] + np.zeros(moved.shape, np.intp)
    # 2. Each is tried. One that seems just beyond an end is tried with the others nudged too.
    allowed = _gives_a_law(model, sample, names.ravel(), moved.ravel(), start).reshape(moved.shape)
    is_beyond = ~allowed & (allowed[..., ::-1] | (places == start[:, None])[..., None])
    allowed[is_beyond] = _others_can_make_room(model, sample, names[is_beyond], moved[is_beyond])
    return np.any(allowed[:, 0], axis=1), allowed[:, 1:]


def _others_can_make_room(model: Model, sample: Sample, names: Array, values: Array) -> Array:
    """Whether each name can take its value once some other name is nudged.

    In uniform(a, b - a), a start of b = 1 makes 1 look like an end of a, until b moves.
    """
    nudges = np.diag(_NUDGE * np.maximum(np.abs(model.start), 1.0))[~model.is_fixed]
    others = model.start + np.vstack([nudges, -nudges])
    count, starts = len(others), np.tile(others, (names.size, 1))
    found = _gives_a_law(model, sample, names.repeat(count), values.repeat(count), starts)
    return np.asarray(found.reshape(names.size, count).any(axis=1))


def _gives_a_law(model: Model, sample: Sample, names: Array, values: Array, others: Array) -> Array:
    """Whether a law exists in each trial: one name has its value, and the rest are as `others`."""
    trials = np.where(np.arange(model.start.size) == names[:, None], values[:, None], others)
    rows, witnesses = model.rows(sample), model.rows_that_take_each_name(sample)[names]
    found = np.empty(names.size, bool)
    for row in np.unique(witnesses):
        found[witnesses == row] = rows.exists(trials[witnesses == row], row)
    return found


def _stated(name: str, given: Any, value: float) -> tuple[float, float]:
    """The range that the user has `given` for a name, checked against its starting value."""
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
    """The end of a name's range below (`side` -1) or above (1) its starting value.

    `allowed` says whether there is a law just below and just above each usual end. An end that
    depends on another name is none of these, and the search just keeps within it.
    """
    for end, (inside, outside) in zip(_USUAL_ENDS[::side], allowed[::side, ::side], strict=True):
        if side * (end - value) >= 0 and not outside:
            return float(end) if inside else side * np.inf
    return side * np.inf
