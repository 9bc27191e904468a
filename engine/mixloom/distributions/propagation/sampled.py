"""Draws of a formula, which every law of one shares; and Sobol's indices by quasi-Monte Carlo."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy

from mixloom.datatypes.table import Table
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import Input, Node
from mixloom.errors import ModelError
from mixloom.numerics.arrays import LEAST_UNIFORM, Array
from mixloom.numerics.estimates import with_inner_error
from mixloom.numerics.sampling import Scores
from mixloom.numerics.work import unmetered

_POINTS = 2**17  # for Sobol's indices, which are then good to about 0.005
_MOST_VALUES = 2**23  # bounds the memory: with more inputs, there are fewer points


class OfFormula(Distribution):
    """The law of a formula. It draws each input once, and computes the formula."""

    table_tolerance = 1e-11
    advice = "Try a formula in which fewer inputs occur twice."

    def __init__(self, formula: Node) -> None:
        self._formula = formula

    def __repr__(self) -> str:
        return f"<a formula in {', '.join(each.name for each in self._formula.inputs)}>"

    @cached_property
    def rtol(self) -> float:  # type: ignore[override]
        return max(each.law.rtol for each in self._formula.inputs)

    def from_scores(self, scores: Scores) -> Array:
        return from_scores(self._formula, scores)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return draws(self._formula, count, generator)


def draws(node: Node, count: int, generator: "np.random.Generator") -> Array:
    """Independent draws of the formula."""
    given = {each: each.law.rvs(count, generator).T for each in node.inputs}
    return np.broadcast_to(graph.evaluated(node, given), count).copy()


def _inputs_from(inputs: list[Input], scores: Scores) -> dict[Input, Array]:
    """Draws of each input from normal scores. A vector has its coordinates along the first axis."""
    return {
        each: each.law.from_scores(scores)
        if each.law.dim == 1
        else each.law.rvs(scores.count, scores.generator).T
        for each in inputs
    }


def from_scores(node: Node, scores: Scores) -> Array:
    """The formula's draws from normal scores. It may be undefined only where they `may_stray`."""
    given = _inputs_from(list(node.inputs), scores)
    values = graph.evaluated(node, given) if scores.may_stray else _values(node, given)
    return np.broadcast_to(values, scores.count).copy()


def _values(node: Node, given: Mapping[Input, Array]) -> Array:
    values = graph.evaluated(node, given)
    if not (finite := np.isfinite(values)).all():
        at = (f"{each.name} = {x[np.argmin(finite)]:g}" for each, x in given.items() if x.ndim == 1)
        raise ModelError(f"propagate: the formula is undefined or infinite at {', '.join(at)}.")
    return values


def contributions(node: Node, groups: Mapping[str, list[Input]]) -> Table:
    """Sobol's first-order and total indices, by the estimators in Saltelli and others (2010).

    The formula is computed on two independent samples, and then on the first with each group of
    inputs in turn taken from the second.
    """
    inputs = list(node.inputs)
    count = min(_POINTS, 2 ** int(np.log2(_MOST_VALUES / 2 / len(inputs))))
    generator = np.random.default_rng(0)
    uniforms = scipy.stats.qmc.Sobol(2 * len(inputs), seed=generator).random(count)
    halves = np.hsplit(scipy.special.ndtri(uniforms.clip(LEAST_UNIFORM)), 2)
    with unmetered():
        (first, second), _ = with_inner_error(
            lambda: [_inputs_from(inputs, Scores(half, generator)) for half in halves]
        )
        at_first, at_second = _values(node, first), _values(node, second)
        swapped = [
            _values(node, first | {k: second[k] for k in group if k in second})
            for group in groups.values()
        ]
    both = np.append(at_first, at_second)
    changes, variance = np.array(swapped) - at_first, both.var() or np.nan
    total = np.minimum((changes**2).mean(axis=1) / 2 / variance, 1)
    alone = ((at_second - both.mean()) * changes).mean(axis=1) / variance
    return Table({"input": list(groups), "first_order": alone.clip(0, total), "total": total})
