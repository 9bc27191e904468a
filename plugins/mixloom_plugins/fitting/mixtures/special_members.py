"""Components that need more than `Members`: angles, and shapes that must be whole.

`Members` tells a mixture's search how to fit components of one family. Its `parameters` are their
coordinates on the whole line, `natural` gives the family's own values, and a `unit` is the size of
a step in each coordinate.
"""

import copy
from collections.abc import Iterator, Mapping

import numpy as np

from mixloom import Distribution, Family
from mixloom.kit import Array, ModelError
from mixloom_plugins.fitting.angles import TURN, covering, middle_of, wrapped
from mixloom_plugins.fitting.ascent import CONVERGED
from mixloom_plugins.fitting.mixtures.climbing import finished
from mixloom_plugins.fitting.mixtures.em import Fits
from mixloom_plugins.fitting.mixtures.members import Members, log_probabilities
from mixloom_plugins.fitting.sample import Sample

_MOST_TURNS = 3  # data that span more are hardly angles in radians
_MOST_STEPS = 50  # from one whole shape to the next; the rounded ones are mostly a step or two away


class Angles(Members):
    """Each observation counts on the turn of the circle that a component lies on."""

    can_be_written = False

    def __init__(
        self, family: Family, fixed: Mapping[str, float], sample: Sample, floor: Array
    ) -> None:
        if sample.bounds is not None or sample.window is not None:
            raise ModelError(f"{family.name} can be fitted only to exact, untruncated angles.")
        if np.ptp(sample.x) > _MOST_TURNS * TURN:
            raise ModelError(
                f"{family.name} needs angles in radians. For degrees, use x * pi / 180."
            )
        super().__init__(family, fixed, sample, floor, held={"scale": 1.0})
        self.is_smooth, self.range = True, np.array([-np.inf, np.inf])
        self._extent = np.array([sample.x.min(), sample.x.max()])
        self._middle = middle_of(self._extent)

    def log_terms(self, parameters: Array, sample: Sample) -> Array:
        laws = self.batch(parameters)
        x = laws.loc[:, None] + wrapped(sample.x - laws.loc[:, None])
        logs = log_probabilities(laws, sample._replace(x=x)).reshape(*parameters.shape[:-1], -1)
        return np.where(logs < np.inf, logs, -np.inf)

    def settled(self, parameters: Array) -> Array:
        """The same components, with each mean direction moved onto the data's own turn."""
        if "loc" not in self.names:
            return parameters
        column, parameters = self.names.index("loc"), parameters.copy()
        loc = self._middle + wrapped(self.natural(parameters)[..., column] - self._middle)
        parameters[..., column] = self.charts[column].to_line(loc)
        return parameters

    def laws(self, parameters: Array) -> list[Distribution]:
        return [covering(law, self._extent) for law in self.batch(parameters).members()]

    def _placed(
        self, shapes: Array, centre: Array, spread: Array, sample: Sample, responsibilities: Array
    ) -> Array:
        """Starting components with these shapes, each at the circular mean of its observations."""
        trial = np.tile(shapes, (*centre.shape, 1))
        if "loc" in self.names:
            column = self.names.index("loc")
            trial[..., column] = self.charts[column].to_line(
                np.angle(responsibilities @ np.exp(1j * sample.x[0]))
            )
        return trial


class WholeShapes(Members):
    """The search lets them vary freely. Then they are rounded, and moved in whole steps."""

    can_be_written = False
    is_holding = False

    @property
    def _columns(self) -> list[int]:
        return [k for k, name in enumerate(self.names) if name in self.family.whole_shapes]

    def units(self, parameters: Array) -> Array:
        units = super().units(parameters)
        units[..., self._columns] *= not self.is_holding  # a unit of 0 keeps a climb off them
        return units

    def natural(self, parameters: Array) -> Array:
        values = super().natural(parameters)
        if self.is_holding:
            values[..., self._columns] = values[..., self._columns].round()
        return values

    def holding(self) -> "WholeShapes":
        """The same kind, but with its shapes rounded, and out of reach of a climb."""
        held = copy.copy(self)
        held.is_holding = True
        held.forget_widths()
        return held

    def made_whole(self, fit: Fits, sample: Sample, small: Sample) -> tuple[Fits, float]:
        """For a kind that is `holding`: the best fit near this one, and what it may yet gain."""
        rounded = self._with_shapes(fit.parameters, self._shapes(fit.parameters))
        best = finished(self, fit._replace(parameters=rounded), sample, small)
        for _ in range(_MOST_STEPS):
            to_beat = best[0].levels[0] + 100 * CONVERGED
            others = (finished(self, each, sample, small) for each in self._neighbours(best[0]))
            better = next((other for other in others if other[0].levels[0] > to_beat), None)
            if better is None:
                break
            best = better
        return best

    def _shapes(self, parameters: Array) -> Array:
        return self.natural(parameters)[..., self._columns]

    def _with_shapes(self, parameters: Array, shapes: Array) -> Array:
        parameters = parameters.copy()
        for column, values in zip(self._columns, np.moveaxis(shapes, -1, 0), strict=True):
            parameters[..., column] = self.charts[column].to_line(np.maximum(values, 1.0))
        return parameters

    def _neighbours(self, fit: Fits) -> Iterator[Fits]:
        """The fits that differ from this one by 1 in a single whole shape."""
        shapes = self._shapes(fit.parameters)
        for step in np.vstack([np.eye(shapes.size), -np.eye(shapes.size)]):
            if ((moved := shapes + step.reshape(shapes.shape)) >= 1).all():
                yield fit._replace(parameters=self._with_shapes(fit.parameters, moved))
