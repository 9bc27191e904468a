"""Divergences between conditionals that are whole models, from a `ConditionalGrid` of them."""

from collections.abc import Callable

import numpy as np

from mixloom.kit import Array, ConditionalGrid

_SAFETY = 1.005  # far more than the interpolation's error, and too little to cost a bin
_NOTICEABLE = 1e-3  # a smaller difference between two totals may be the interpolation's


def interpolated_distance(grid: ConditionalGrid, metric: str, nodes: Array, others: Array) -> Array:
    """`nodes` are the latents of the result's conditionals, and `others` those of the model's."""
    if metric == "squared_hellinger":
        return _SAFETY * _directed(grid, _squared_hellinger, others, nodes)
    forward = _directed(grid, _kl, others, nodes) if metric != "reverse_kl" else 0.0
    backward = _directed(grid, _kl, nodes, others) if metric != "kl" else 0.0
    return np.asarray(_SAFETY * (forward + backward))


def _directed(
    grid: ConditionalGrid, measure: Callable[..., Array], first: Array, second: Array
) -> Array:
    """Each is integrated by the rule of the table next to the first."""
    places, result = grid.places(np.array([first, second])), np.empty(first.size)
    for cell in np.unique(cells := np.floor(places[0])):
        table = grid.table(cell)
        x, log_widths = table.rule
        dense, atoms = np.split(x, [x.size - table.atoms.size])
        logs = (
            np.hstack([grid.logs("pdf", own, dense), grid.logs("pmf", own, atoms)])
            for own in places[:, cells == cell]
        )
        result[cells == cell] = measure(*logs, log_widths)
    return result


def _kl(log_p: Array, log_q: Array, log_widths: Array) -> Array:
    """Of p log(p/q) - p + q, in which an error in either total hardly shows."""
    p, q, gap = np.exp(log_p + log_widths), np.exp(log_q + log_widths), log_p - log_q
    terms = np.where(gap > -1, p * (gap + np.expm1(-gap.clip(-1))), p * (gap - 1) + q)
    return np.asarray(terms.sum(axis=-1))


def _squared_hellinger(log_p: Array, log_q: Array, log_widths: Array) -> Array:
    """What the rule misses of q is added."""
    roots = [np.exp((logs + log_widths) / 2) for logs in (log_p, log_q)]
    missed = np.maximum((roots[0] ** 2 - roots[1] ** 2).sum(axis=-1), 0.0)
    return np.asarray(
        (((roots[0] - roots[1]) ** 2).sum(axis=-1) + missed * (missed > _NOTICEABLE)) / 2
    )
