"""The size that each name can be expected to have, from its dimension and the data.

A search works in multiples of these, so it takes the same way whatever the units of the data.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.fitting.models.written.growth import Growth
from mixloom_plugins.fitting.models.written.model import Model
from mixloom_plugins.fitting.sample import Sample


class Size(NamedTuple):
    typical: float
    """A power of two, so that dividing by it rounds nothing."""
    safe_share: float
    """As a share of that: a safe move, also for the slope of a column that is far from 0."""
    powers: Array
    """Of the observation, and of each column."""
    factor: float = 1.0
    """By which constants in the formula multiply those."""

    @property
    def same_unit_as(self) -> int | None:
        """The coordinate of the sample that has the very same unit, if any has."""
        is_simple = np.count_nonzero(self.powers) == 1 and self.powers.sum() == 1
        return int(self.powers.argmax()) if is_simple else None


def sizes_for(model: Model, sample: Sample, growths: Mapping[int, Growth]) -> list[Size]:
    """Where the model's form is not known, each is 1, and may be the slope of any column."""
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
    least, lower, upper, most = np.sort(column)[[0, column.size // 4, -1 - column.size // 4, -1]]
    return float(upper - lower or most - least or abs(most) or 1.0)
