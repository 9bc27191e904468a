"""The divergence between two of a model's conditionals."""

from typing import Literal, cast

import numpy as np

from mixloom import Distribution
from mixloom.kit import (
    Array,
    Conditional,
    ModelError,
    VectorDistribution,
    binning,
    kl,
    squared_hellinger,
    survey,
)

Metric = Literal["symmetric_kl", "kl", "reverse_kl", "squared_hellinger"]


def has_formula(conditional: Conditional, mixing: Distribution) -> bool:
    if not conditional.vectorised:
        return False
    latents = survey(mixing, 4) if mixing.has_density else mixing.ppf([0.25, 0.75])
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
            result = np.full(nodes.size, np.nan)
            for row in np.flatnonzero(ours.valid() & exact.valid()).tolist():
                result[row] = cast(VectorDistribution, ours.member(row)).symmetric_kl_to(
                    exact.member(row)
                )
            return result
        if metric == "squared_hellinger":
            return squared_hellinger(exact, ours)
        return (
            kl(ours, exact) if metric == "reverse_kl" else kl(exact, ours, symmetric=metric != "kl")
        )

    return distance


def order_of(distance: binning.Distance, mixing: Distribution) -> float:
    """Where the density jumps at a moving end, the divergence grows linearly, not as a square."""
    middle = np.full(2, mixing.median())
    near, further = distance(middle, middle + mixing.outline.spread * np.array([1e-4, 2e-4]))
    if not near < further:
        raise binning.no_finite_grid()
    return float(np.clip(np.round(np.log2(further / near), 2), 0.05, 2.0))
