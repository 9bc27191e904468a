"""The `supnorm` step: Hamdan and Nolan (2004), section 4.

The random scale is cut off at two limits, and the range between them is replaced by finitely many
scales. The guarantee does not rest on how they were chosen. It is computed afterwards, for the
final weights, as the family's Lipschitz constant in 1 / scale times an upper bound on the
Wasserstein distance between the exact and the discrete law of 1 / scale.

In d dimensions the density is Lipschitz in 1 / scale**d, so all the same holds for scale**d.
"""

from dataclasses import replace
from typing import Literal, cast

import numpy as np

import mixloom
from mixloom import Distribution, Guarantee
from mixloom.kit import (
    Approximation,
    Array,
    Model,
    ModelError,
    Positive,
    Share,
    VectorApproximation,
    monotone,
    tolerance_is,
)
from mixloom_plugins.supnorm.bound import check_bounded, lemma_2, wasserstein
from mixloom_plugins.supnorm.grids import Scales, by_recursion, by_weight
from mixloom_plugins.supnorm.scale_mixtures.catalogue import taken_apart
from mixloom_plugins.supnorm.scale_mixtures.vectors import of_vector

# Each tail beyond a limit may take one part in so many of epsilon.
_RECURSION_PARTS = 3  # two tails and the middle, as in Hamdan and Nolan (2004), equation 4
_WEIGHTED_PARTS = 20  # a light tail takes few nodes here, so most is left for the middle
_NO_MASS = 1e-14  # a smaller neglected mass is the rounding error of a sum of weights


@tolerance_is("epsilon")
def supnorm(
    of: Model,
    epsilon: Positive = 0.01,
    lower: Positive | None = None,
    upper: Positive | None = None,
    method: Literal["recursion", "weighted"] | None = None,
    prune: Share = 0.0,
) -> Approximation:
    """A finite scale mixture whose density is within epsilon of a scale mixture's, everywhere.

    `nodes` are the scales. `guarantee.bound` holds on the whole line for the result as it is: it
    counts the mass outside the limits and any that was pruned, which `guarantee.neglected` gives.

    Args:
        of: A compound whose latent moves only the scale, or a family such as `cauchy()`. In
            several dimensions, `multivariate_t` or any such compound of one multivariate normal.
        epsilon: The largest gap allowed between the densities.
        lower: The least scale. By default, one that keeps the whole error within epsilon.
        upper: The greatest scale; likewise.
        method: Hamdan and Nolan's recursion, which is the default if a limit is given; or spacing
            by weight, which needs far fewer components.
        prune: Drop the components lighter than this, and renormalise.
    """
    model = mixloom.distribution(of)
    if lower is not None and upper is not None and lower >= upper:
        raise ModelError(f"lower ({lower:g}) must be below upper ({upper:g}).")
    if model.dim > 1:
        vector, dim = of_vector(model), model.dim
        limits = (lower and lower**dim), (upper and upper**dim)
        volume = monotone.power(vector.scale, dim)
        volumes, weights, guarantee = _discretised(
            volume, vector.lipschitz, epsilon, *limits, method, prune
        )
        laws = list(map(vector.given, nodes := volumes ** (1 / dim)))
        guarantee = replace(guarantee, proven=vector.is_proven)
        return cast(Approximation, VectorApproximation(laws, weights, nodes, guarantee))
    family, shapes, loc, scale, is_proven = taken_apart(model)
    constant = family.scale_lipschitz(*map(np.array, shapes))
    if constant is None:
        raise ModelError(
            f"the family {family.name} states no `scale_lipschitz`, which the bound needs."
        )
    nodes, weights, guarantee = _discretised(
        scale, float(constant), epsilon, lower, upper, method, prune
    )
    laws = family(*shapes, loc, nodes)
    return Approximation(laws, weights, nodes, replace(guarantee, proven=is_proven))


def _discretised(
    scale: Distribution,
    lipschitz: float,
    epsilon: float,
    lower: float | None,
    upper: float | None,
    method: str | None,
    prune: float,
) -> tuple[Array, Array, Guarantee]:
    """The nodes, their weights and the bound."""
    allowed = epsilon / lipschitz
    limited = lower is not None or upper is not None
    recursive = method == "recursion" or (method is None and limited)
    with np.errstate(all="ignore"):
        check_bounded(scale)
        parts = _RECURSION_PARTS if recursive else _WEIGHTED_PARTS
        least, greatest = _limits(scale, lower, upper, allowed / parts)
        if recursive:
            both_given = lower is not None and upper is not None
            step = allowed if both_given else allowed / _RECURSION_PARTS
            found = by_recursion(scale, least, greatest, step)
        else:
            found = by_weight(scale, least, greatest, allowed, whole=not limited)
        weights = found.masses / found.masses.sum() if limited else _with_tails(scale, found)
        kept = weights >= prune
        if not kept.any():
            raise ModelError(f"prune = {prune:g} would drop every component.")
        nodes, weights = found.nodes[kept], weights[kept] / weights[kept].sum()
        bound = lipschitz * wasserstein(scale, nodes, weights, found.margins)
    neglected = float(1 - found.masses[kept].sum())
    return (
        nodes,
        weights,
        Guarantee("sup_density", bound, neglected if neglected > _NO_MASS else 0.0),
    )


def _limits(
    scale: Distribution, lower: float | None, upper: float | None, allowed: float
) -> tuple[float, float]:
    """The limits given. A missing one leaves out at most `allowed`, and never crosses the other."""
    least, greatest = lemma_2(scale, allowed)
    if lower is not None:
        least, greatest = lower, max(greatest, lower)
    if upper is not None:
        least, greatest = min(least, upper), upper
    if not scale.cdf(greatest) - scale.cdf(least) + scale.pmf(least) > 0:
        raise ModelError(f"the scale is never between {least:g} and {greatest:g}.")
    return least, greatest


def _with_tails(scale: Distribution, found: Scales) -> Array:
    """Weights in which each tail's mass joins its end bin. Renormalising would add more error."""
    weights = found.masses.copy()
    end_of_first = found.margins[1] if weights.size > 1 else np.inf
    weights[0] += max(scale.cdf(end_of_first) - weights[0], 0)
    weights[-1] += max(1 - weights.sum(), 0)
    return weights
