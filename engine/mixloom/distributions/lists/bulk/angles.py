"""Angles: a value counts on whichever turn of the circle the law puts it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixloom.distributions.lists.bulk.base import Bulk, Layout, Need, in_full
from mixloom.distributions.lists.bulk.choices import mass_within
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import Estimate, total

_TURNS = range(-2, 3)  # around the law's main peak: another component may lie a turn or two away
_OFF_THE_SEAM = 1e-13  # in turns: where one turn ends and the next begins, only one may count


@dataclass(eq=False)
class Wrapped(Bulk):
    """It has densities and the masses of arcs, but no tails."""

    of: Bulk
    turn: float

    @cached_property
    def layout(self) -> Layout:
        return self.of.layout

    def _estimate(self, kind: Kind, x: Array, need: Need) -> Estimate:
        nudge = _OFF_THE_SEAM * self.turn * (kind == "pdf")
        return total([self.of.estimate(kind, x + nudge + each, need) for each in self._shifts(x)])

    def mass_within(self, lower: Array, upper: Array, need: Need) -> Estimate:
        shifts = self._shifts(lower)
        return total([mass_within(self.of, lower + each, upper + each, need) for each in shifts])

    def _shifts(self, x: Array) -> list[Array]:
        peaks = in_full(self.layout.peaks[:, :1], (max(self.size, len(x)), 1))
        nearest = np.round((peaks - x) / self.turn)
        return [self.turn * (nearest + k) for k in _TURNS]
