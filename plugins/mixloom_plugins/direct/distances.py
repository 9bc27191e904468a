"""The divergence between two of a model's conditionals.

Röver and Friede (2017) use the symmetric KL divergence (their equation 2), and suggest the directed
ones in section 6. The squared Hellinger distance serves too: like them it is jointly convex, so
between two mixtures it is at most its mean over their paired conditionals. Values come from the
family's formula if it has one, and otherwise from quadrature, whose error is not added to delta.
Conditionals that are slow whole models are interpolated between a few that are tabulated.
"""

from collections.abc import Callable
from typing import Literal, cast

import numpy as np

from mixloom import Distribution
from mixloom.kit import (
    Array,
    Components,
    Conditional,
    ConditionalGrid,
    ModelError,
    VectorDistribution,
    binning,
    kl,
    squared_hellinger,
    survey,
)

Metric = Literal["symmetric_kl", "kl", "reverse_kl", "squared_hellinger"]

_FORMULA_PROBES = 4  # on each side of the centre; one finite value shows that there is a formula
_ORDER_STEP = 1e-4  # in spreads: small enough for the leading power to dominate
_ORDER_DECIMALS = 2  # so that an order of 1 or 2 comes out as exactly that
_LEAST_ORDER = 0.05  # the divergence is raised to 2 / order, which must not underflow
_SAFETY = 1.005  # far more than the interpolation's error, and too little to cost a bin
_NOTICEABLE = 1e-3  # a smaller difference between two totals may be the interpolation's
SMOOTH_ORDER = 2.0
"""In a regular family, the divergence grows as the square of a small change."""


def has_formula(conditional: Conditional, mixing: Distribution) -> bool:
    """Whether the conditional's family has a closed form for the KL divergence."""
    if not conditional.vectorised:
        return False
    latents = survey(mixing, _FORMULA_PROBES) if mixing.has_density else mixing.ppf([0.25, 0.75])
    laws = conditional.at(latents)
    return bool(np.isfinite(laws.closed_form_kl(conditional.at(latents[::-1]))).any())


def distance_in(
    conditional: Conditional, metric: Metric, grid: ConditionalGrid | None = None
) -> binning.Distance:
    """The metric as a function of two arrays of latents: the result's, and then the model's."""
    if conditional.dim > 1 and metric != "symmetric_kl":
        raise ModelError("for a vector-valued conditional, the metric must be symmetric_kl.")

    def distance(nodes: Array, others: Array) -> Array:
        if not nodes.size:
            return np.empty(0)
        if grid is not None:
            return _SAFETY * _interpolated(grid, metric, nodes, others)
        ours, exact = conditional.at(nodes), conditional.at(others)
        if conditional.dim > 1:
            return _between_vectors(ours, exact, len(nodes))
        if metric == "squared_hellinger":
            return squared_hellinger(exact, ours)
        if metric == "reverse_kl":
            return kl(ours, exact)
        return kl(exact, ours, symmetric=metric == "symmetric_kl")

    return distance


def without_reverse_kl(
    conditional: Conditional, metric: Metric, grid: ConditionalGrid | None = None
) -> binning.Distance | None:
    """What is left of a metric that includes KL(result || model); None for any other."""
    if metric == "reverse_kl":
        return lambda nodes, others: np.zeros(len(nodes))
    if metric == "symmetric_kl" and conditional.dim == 1:
        return distance_in(conditional, "kl", grid)
    return None


def _between_vectors(ours: Components, exact: Components, count: int) -> Array:
    """The symmetric KL divergence of each pair, or NaN where either law is invalid."""
    result = np.full(count, np.nan)
    for row in np.flatnonzero(ours.valid() & exact.valid()).tolist():
        law = cast(VectorDistribution, ours.member(row))
        result[row] = law.symmetric_kl_to(exact.member(row))
    return result


def order_of(distance: binning.Distance, mixing: Distribution) -> float:
    """The power of a small change in the latent as which the divergence grows.

    Where the density jumps at a moving end, it is 1. It is estimated by doubling one change at the
    median. It only guides the spacing, since the bins are checked afterwards.
    """
    middle = np.full(2, mixing.median())
    changes = mixing.outline.spread * np.array([_ORDER_STEP, 2 * _ORDER_STEP])
    near, further = distance(middle, middle + changes)
    if not near < further:
        raise binning.no_finite_grid()
    order = np.round(np.log2(further / near), _ORDER_DECIMALS)
    return float(np.clip(order, _LEAST_ORDER, SMOOTH_ORDER))


def _interpolated(grid: ConditionalGrid, metric: Metric, nodes: Array, others: Array) -> Array:
    if metric == "squared_hellinger":
        return _directed(grid, _squared_hellinger, others, nodes)
    forward = _directed(grid, _kl, others, nodes) if metric != "reverse_kl" else 0.0
    backward = _directed(grid, _kl, nodes, others) if metric != "kl" else 0.0
    return np.asarray(forward + backward)


def _directed(
    grid: ConditionalGrid, measure: Callable[..., Array], first: Array, second: Array
) -> Array:
    """The `measure` between paired conditionals, by the rule of the table next to the first."""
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
    """The integral of p log(p/q) - p + q, in which an error in either total hardly shows."""
    p, q, gap = np.exp(log_p + log_widths), np.exp(log_q + log_widths), log_p - log_q
    terms = np.where(gap > -1, p * (gap + np.expm1(-gap.clip(-1))), p * (gap - 1) + q)
    return np.asarray(terms.sum(axis=-1))


def _squared_hellinger(log_p: Array, log_q: Array, log_widths: Array) -> Array:
    """Half the integral of (sqrt(p) - sqrt(q))**2, with any mass of q that the rule misses."""
    root_p, root_q = np.exp((log_p + log_widths) / 2), np.exp((log_q + log_widths) / 2)
    missed = (root_p**2 - root_q**2).sum(axis=-1)
    seen = ((root_p - root_q) ** 2).sum(axis=-1)
    return np.asarray((seen + np.where(missed > _NOTICEABLE, missed, 0.0)) / 2)
