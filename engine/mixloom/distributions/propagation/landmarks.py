"""The places that an average over a solved formula's other inputs must not overlook.

Given those inputs, the formula's density can be a very narrow peak in each. The peak lies where the
formula reaches the wanted value while the remaining inputs are in their bulk, or where it turns.

The *solved* input is the one that the formula is inverted for. An input's *levels* are fixed points
across its law. A *seat* puts each remaining input on its centre, a finite end or a kink.
"""

import itertools
from collections.abc import Iterator
from functools import cache, cached_property, partial

import numpy as np
import scipy

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.ends import limit_of_density
from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import Input, Node
from mixloom.distributions.memo import remembered
from mixloom.distributions.propagation.solving import (
    BULK_REACH,
    FULL_REACH,
    Given,
    level_scores,
    levels_of,
    usual_points,
)
from mixloom.distributions.propagation.turns import changes, with_turns
from mixloom.distributions.routes.answers import Query
from mixloom.distributions.routes.router import Route
from mixloom.numerics.arrays import Array, as_rows
from mixloom.numerics.crossings import crossings
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.simple_fractions import ROUNDING, tidied

FAR = 1e150
"""Stands for an infinite end, and its inverse for an end at 0. Their squares are still floats."""
_MOST_SEATS = 8  # for each input; a law with more kinks has no sharp ones
_NOT_FAR = 1e15  # times the usual values; beyond that, the other inputs are only lost in rounding
_ORDINARY_LEVEL = 39  # near the upper quartile; at the centre, a factor might be 0


def ends_and_kinks(variable: Input) -> Array:
    lower, upper = np.clip(variable.law.support(), -FAR, FAR)
    return np.array([lower or 1 / FAR, *variable.law.outline.kinks[:4], upper or -1 / FAR])


def hidden_mass(node: Node) -> float:
    """The mass around any poles and narrow bumps, which can lie unseen between a rule's nodes."""
    masses = np.diff(scipy.special.ndtr(-np.abs(level_scores(BULK_REACH))))
    dense = (each for each in node.inputs if each.law.has_density)
    return float(sum(np.abs(masses[_cells_with_spikes(node, each)]).sum() for each in dense))


def _cells_with_spikes(node: Node, variable: Input) -> Array:
    """Cells between levels, in which a part of the formula goes far beyond its values nearby."""
    others, levels = _ordinary(node), levels_of(variable.law, BULK_REACH)

    def parts_at(x: Array) -> Array:
        values = graph.values_of(node, others | {variable: x})
        return np.array([value for part, value in values.items() if variable in part.inputs])

    on_levels = parts_at(levels)
    steps = np.diff(on_levels)
    some_part_turns = ((steps > 0).any(axis=1) & (steps < 0).any(axis=1)).any()
    if not some_part_turns or (found := with_turns(node, variable, levels, others)) is None:
        return np.empty(0, int)
    turns = found[0][changes(found[1])]
    cells = np.searchsorted(levels, turns, side="right").clip(1, levels.size - 1) - 1
    nearby = on_levels.take(cells[:, None] + np.arange(-1, 3), axis=1, mode="clip")
    nearby = np.ma.masked_invalid(nearby)  # a level may be right on a pole
    excess = np.abs(parts_at(turns) - nearby.mean(axis=-1).filled(np.nan))
    return np.unique(cells[(excess > 2 * nearby.ptp(axis=-1).filled(np.nan)).any(axis=0)])


def _ordinary(node: Node) -> dict[Input, Array]:
    return {each: levels_of(each.law, BULK_REACH)[_ORDINARY_LEVEL] for each in node.inputs}


class Landmarks:
    def __init__(self, node: Node, solved: Input) -> None:
        self._node, self._solved = node, solved
        self._turns = cache(self._find_turns)

    def breaks(self, variable: Input, z: Array, known: Given) -> Array:
        """A row of points of `variable` for each z. The `known` inputs have a value for each."""
        seats = self._seats({variable, *known})
        count = len(next(iter(seats.values())))
        row, seat = np.divmod(np.arange(z.size * count), count)
        fixed = {each: values[row] for each, values in known.items()}
        fixed |= {each: values[seat] for each, values in seats.items()}

        def excess(cases: Array, x: Array) -> Array:
            given = {each: values[cases] for each, values in fixed.items()} | {variable: x}
            return np.asarray(graph.evaluated(self._node, given) - z[row[cases]])

        probes, turns = self._turns(variable)
        cases, places = crossings(excess, np.broadcast_to(probes, (row.size, probes.size)))
        in_every_row = np.tile(np.append(turns, 0.0), (z.size, 1))  # 0 is where ratios change
        return np.hstack([as_rows(row[cases], places, z.size), in_every_row])

    def routes(self, law: Distribution, query: Query) -> Iterator[Route]:
        """They come before any average over the other inputs."""
        if query.kind == "pdf":
            yield Route("limit", partial(self._densities_at_flat_values, law), final=True)

    def _densities_at_flat_values(self, law: Distribution, z: Array) -> Estimate | None:
        """As limits, there and at the ends of the formula's law. Any other z gets NaN."""
        found, spread = Estimate(np.full(z.size, np.nan), np.zeros(z.size)), law.outline.spread
        for value in filter(np.isfinite, {*self.flat_values, *law.support()}):
            if (near := np.abs(z - value) <= ROUNDING * max(abs(value), spread)).any():
                find = partial(limit_of_density, lambda x: law.answer("pdf", x).estimate(), spread)
                log, error = remembered(law, ("limit", value), partial(find, value))
                rows = near if np.isfinite(log) else z == value
                found.log_value[rows], found.error[rows] = log, error
        return None if np.isnan(found.log_value).all() else found

    @cached_property
    def flat_values(self) -> Array:
        """Values that the formula takes whatever the solved input is, as x*y does where y is 0.

        There no solution exists, or it is at an end. So an average misses some of the density.
        """
        usual = usual_points(self._node)
        size = np.nanmedian(np.abs(graph.evaluated(self._node, usual)))
        found = []
        for variable in self._node.inputs:
            given: dict[Input, Array] = {each: values[:, None] for each, values in usual.items()}
            places = ends_and_kinks(variable)
            if variable is not self._solved:
                given = _ordinary(self._node) | {self._solved: given[self._solved]}
                places = np.concatenate([places, self._turns(variable)[1], self._stalls(variable)])
            values = graph.evaluated(self._node, given | {variable: places})
            is_flat = np.ptp(values, axis=0) <= ROUNDING * np.maximum(np.abs(values[0]), size)
            found.append(values[0, is_flat & (np.abs(values[0]) < _NOT_FAR * size)])
        return np.unique(tidied(np.concatenate(found), size))

    def _stalls(self, variable: Input) -> Array:
        """Where the formula's slope in the solved input passes through 0."""
        ordinary, probes = _ordinary(self._node), self._turns(variable)[0]

        def slope(x: Array) -> Array:
            values = graph.values_of(self._node, ordinary | {variable: x})
            return np.asarray(graph.slopes_of(self._node, values, self._solved)[self._node] + 0 * x)

        return crossings(lambda _, x: slope(x), probes[None])[1]

    def _seats(self, without: set[Input]) -> dict[Input, Array]:
        """Every way to put the other inputs on their centres, finite ends and kinks."""
        inputs = [each for each in self._node.inputs if each not in without]
        points = (each.law.outline.points for each in inputs)
        grid = itertools.product(*(each[np.isfinite(each)][:_MOST_SEATS] for each in points))
        return dict(zip(inputs, np.array(list(grid)).T, strict=True))

    def _find_turns(self, variable: Input) -> tuple[Array, Array]:
        """Probes between which the formula is monotone, and the turns among them."""
        levels = levels_of(variable.law, FULL_REACH)
        seats = {each: values[:, None] for each, values in self._seats({variable}).items()}
        if (found := with_turns(self._node, variable, np.unique(levels), seats)) is None:
            return levels, np.empty(0)
        x, before = found[0], changes(found[1])
        probes = np.unique(np.concatenate([levels, x[before], x[before + 1]]))
        return probes, np.unique(tidied(x[before], variable.law.outline.spread))
