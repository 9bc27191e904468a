"""The `supnorm` step."""

from typing import Literal

import numpy as np

from mixloom import Guarantee
from mixloom.kit import Approximation, Model, ModelError, Positive, Share
from mixloom_plugins.supnorm.bound import check_bounded, lemma_2, wasserstein
from mixloom_plugins.supnorm.grids import by_recursion, by_weight
from mixloom_plugins.supnorm.scale_mixtures.catalogue import as_scale_mixture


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
        of: A compound whose latent moves only the scale, or a family such as `cauchy()`.
        epsilon: The largest gap allowed between the densities.
        lower: The least scale. By default, one that keeps the whole error within epsilon.
        upper: The greatest scale; likewise.
        method: The paper's recursion, which is the default if a limit is given; or spacing by
            weight, which needs far fewer components.
        prune: Drop the components lighter than this, and renormalise.
    """
    family, shapes, loc, scale = as_scale_mixture(of)
    constant = family.scale_lipschitz(*map(np.array, shapes))
    if constant is None:
        raise ModelError(
            f"the family {family.name} states no `scale_lipschitz`, which the bound needs."
        )
    if lower is not None and upper is not None and lower >= upper:
        raise ModelError(f"lower ({lower:g}) must be below upper ({upper:g}).")
    limited, allowed = (lower, upper) != (None, None), epsilon / float(constant)
    recursive = method == "recursion" or (method is None and limited)
    with np.errstate(all="ignore"):
        check_bounded(scale)
        least, greatest = lemma_2(scale, allowed / (3 if recursive else 20))
        least, greatest = lower or min(least, upper or np.inf), upper or max(greatest, lower or 0)
        if not scale.cdf(greatest) - scale.cdf(least) + scale.pmf(least) > 0:
            raise ModelError(f"the scale is never between {least:g} and {greatest:g}.")
        if recursive:
            found = by_recursion(scale, least, greatest, allowed / (1 if lower and upper else 3))
        else:
            found = by_weight(scale, least, greatest, allowed, whole=not limited)
        weights = found.masses / found.masses.sum()
        if not limited:  # renormalising would spend more of the budget than the end bins do
            weights = found.masses.copy()
            weights[0] += max(
                scale.cdf(found.margins[1] if weights.size > 1 else np.inf) - weights[0], 0
            )
            weights[-1] += max(1 - weights.sum(), 0)
        if not (kept := weights >= prune).any():
            raise ModelError(f"prune = {prune:g} would drop every component.")
        nodes, weights = found.nodes[kept], weights[kept] / weights[kept].sum()
        bound = float(constant) * wasserstein(scale, nodes, weights, found.margins)
    neglected = float(1 - found.masses[kept].sum())
    guarantee = Guarantee("sup_density", bound, neglected if neglected > 1e-14 else 0.0)
    return Approximation(family(*shapes, loc, nodes), weights, nodes, guarantee)
