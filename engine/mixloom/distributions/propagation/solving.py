"""The law of a formula given all its inputs but one, in which it is monotone.

That is a change of variables: a `Solver` finds the value of that input at which the formula is z.
It is bracketed among the input's levels, which are points across its law.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mixloom.distributions.basic.tabulated import fast_version
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.parts import ORDINARY_ERROR
from mixloom.distributions.generic.expectation import weighted
from mixloom.distributions.generic.quantiles import at_scores
from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import Input, Node
from mixloom.distributions.routes.answers import Kind, other_tail
from mixloom.distributions.tables.table import is_slow
from mixloom.numerics.arrays import EPS, HUGE, Array
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.roots import preimages

BULK_REACH = 9.0  # a normal score, with a mass of 1e-19 beyond it
FAR_REACH = 20.0  # with 1e-89
FULL_REACH = 37.0  # with 1e-300
_LEVELS = 65  # points across a law, between which a root or a turn is bracketed
_MIDDLE_LEVELS = np.arange(20, 45)  # those with normal scores within 1.3

Given = Mapping[Input, Array]
"""Values of some inputs."""


def level_scores(reach: float) -> Array:
    """The normal scores of the levels: out to `reach`, and densest near 0."""
    return np.asarray(np.sinh(np.linspace(-1, 1, _LEVELS) * np.arcsinh(reach)))


def levels_of(law: Distribution, reach: float) -> Array:
    """Points across a law, densest in its bulk. A slow law's come from its outline."""
    steps = level_scores(reach)
    if not is_slow(law):
        return at_scores(law, steps)
    lower, upper, centre, spread, *_ = law.outline
    room = np.where(steps < 0, centre - lower, upper - centre)
    distance = spread * np.sinh(np.abs(steps))
    short_of_the_end = np.where(np.isinf(room), distance, -room * np.expm1(-distance / room))
    return np.asarray(centre + np.sign(steps) * short_of_the_end)


def usual_points(node: Node) -> dict[Input, Array]:
    """A few joint values of the inputs, spread over their bulk."""
    in_order = np.tile(_MIDDLE_LEVELS, (len(node.inputs), 1))
    pairs = zip(node.inputs, np.random.default_rng(0).permuted(in_order, axis=1), strict=True)
    return {each: levels_of(each.law, BULK_REACH)[shuffled] for each, shuffled in pairs}


def influence(node: Node, variable: Input) -> float:
    """How far one spread of it typically moves the formula."""
    slopes = graph.slopes_of(node, graph.values_of(node, usual_points(node)), variable)[node]
    return float(np.nan_to_num(np.median(np.abs(slopes))) * variable.law.outline.spread)


class Solver:
    """Solves the formula `node` for `variable`, in which it is monotone to the score `reach`."""

    def __init__(self, node: Node, variable: Input, reach: float) -> None:
        self.node, self.variable, self.reach = node, variable, reach
        self.others = [each for each in node.inputs if each is not variable]
        self.is_affine = graph.degree(node, [variable]) == 1

    def given(self, kind: Kind, z: Array, others: Given) -> Estimate:
        """The formula's pdf, cdf or sf at z, when the other inputs have these values."""
        law = fast_version(self.variable.law)
        x, slope = self._affine_root(z, others) if self.is_affine else self._root(z, others)
        if kind == "pdf":
            noise = 0.0 if self.is_affine else self._noise_in_slope(x, others)
            size = np.fmax(np.abs(slope), noise)
            doubt = np.where(noise > ORDINARY_ERROR * size, noise / size, 0.0)
            return weighted(law.answer(kind, x).estimate(), Estimate(-np.log(size), doubt))
        logs, errors, rising = np.empty(x.shape), np.empty(x.shape), slope >= 0
        for rows, tail in ((rising, kind), (~rising, other_tail(kind))):
            if rows.any():
                logs[rows], errors[rows] = law.answer(tail, x[rows]).estimate()
        return Estimate(logs, errors)

    def _with_slope(self, x: Any, others: Given) -> tuple[Array, Array]:
        values = graph.values_of(self.node, {**others, self.variable: x})
        return values[self.node], graph.slopes_of(self.node, values, self.variable)[self.node]

    def _noise_in_slope(self, x: Array, others: Given) -> Array:
        values = graph.values_of(self.node, {**others, self.variable: x})
        return graph.noise_in_slope(self.node, values, self.variable)

    def _affine_root(self, z: Array, others: Given) -> list[Array]:
        intercept, slope = self._with_slope(np.float64(0), others)
        return list(np.broadcast_arrays((z - intercept) / (slope + 0.0), slope))

    def _root(self, z: Array, others: Given) -> list[Array]:
        """The input at which the formula is z, infinite if there is none; and the slope there."""
        whole, *columns = np.broadcast_arrays(z, *others.values())
        z, flat = whole.ravel(), dict(zip(others, map(np.ravel, columns), strict=True))

        def excess(rows: Array, x: Array) -> Array:
            given = {each: values[rows] for each, values in flat.items()}
            return np.asarray(graph.evaluated(self.node, given | {self.variable: x}) - z[rows])

        levels, every = levels_of(self.variable.law, self.reach), np.arange(z.size)
        first, last = (excess(every, levels[[end]]) for end in (0, -1))
        sign = np.where(last >= first, 1.0, -1.0)
        span = np.zeros(z.size, int), np.full(z.size, levels.size - 1)
        x = preimages(
            lambda rows, x: sign[rows] * excess(rows, x), levels, span, ftol=2 * EPS * np.abs(z)
        )
        x[np.isnan(first + last)] = np.nan
        inside = np.flatnonzero(np.isfinite(x))
        slope = np.abs(self._with_slope(x[inside], {k: v[inside] for k, v in flat.items()})[1])
        sign[inside] *= np.maximum(slope, 1 / HUGE)
        return [x.reshape(whole.shape), sign.reshape(whole.shape)]
