"""The divergence between two of a model's conditionals.

Röver and Friede (2017) use the symmetric KL divergence (their equation 2), and suggest the directed
ones in section 6. The squared Hellinger distance serves too: like them it is jointly convex, so
between two mixtures it is at most its mean over their paired conditionals. Values come from the
family's formula if it has one, and otherwise from quadrature, whose error is not added to delta.
"""

from typing import Literal, cast

import numpy as np

from mixloom import Distribution
from mixloom.kit import (
    Array,
    Components,
    Conditional,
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
SMOOTH_ORDER = 2.0
"""In a regular family, the divergence grows as the square of a small change."""


def has_formula(conditional: Conditional, mixing: Distribution) -> bool:
    if not conditional.vectorised:
        return False
    latents = survey(mixing, _FORMULA_PROBES) if mixing.has_density else mixing.ppf([0.25, 0.75])
    laws = conditional.at(latents)
    return bool(np.isfinite(laws.closed_form_kl(conditional.at(latents[::-1]))).any())


def distance_in(conditional: Conditional, metric: Metric) -> binning.Distance:
    if conditional.dim > 1 and metric != "symmetric_kl":
        raise ModelError("for a vector-valued conditional, the metric must be symmetric_kl.")

    def distance(nodes: Array, others: Array) -> Array:
        if not nodes.size:
            return np.empty(0)
        ours, exact = conditional.at(nodes), conditional.at(others)
        if conditional.dim > 1:
            return _between_vectors(ours, exact, len(nodes))
        if metric == "squared_hellinger":
            return squared_hellinger(exact, ours)
        if metric == "reverse_kl":
            return kl(ours, exact)
        return kl(exact, ours, symmetric=metric == "symmetric_kl")

    return distance


def without_reverse_kl(conditional: Conditional, metric: Metric) -> binning.Distance | None:
    """What is left of a metric that includes KL(result || model); None for any other."""
    if metric == "reverse_kl":
        return lambda nodes, others: np.zeros(len(nodes))
    return (
        distance_in(conditional, "kl") if (metric, conditional.dim) == ("symmetric_kl", 1) else None
    )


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
