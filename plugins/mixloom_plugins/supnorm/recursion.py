"""The recursion of Hamdan and Nolan (2004), equation 3, for a scale mixture.

It ignores the mixing weights. It keeps every scale between two limits close to its bin's node,
which bounds the error there (their theorem 2). The guarantee does not rest on that. It is computed
afterwards for the final weights, by `wasserstein`.
"""

import numpy as np

from mixloom import Distribution, Guarantee
from mixloom.kit import MAX_COMPONENTS, Array, LimitError, ModelError
from mixloom_plugins.supnorm.search import Finite, unbounded
from mixloom_plugins.supnorm.wasserstein import lemma_2, precision_above, wasserstein

_PARTS = 3  # of epsilon: two tails and the middle, as in their equation 4
_NO_MASS = 1e-14  # a smaller neglected mass is the rounding error of a sum of weights


def by_recursion(
    scale: Distribution,
    lipschitz: float,
    epsilon: float,
    lower: float | None,
    upper: float | None,
    prune: float,
) -> Finite:
    if not precision_above(scale, np.array([scale.outline.centre]))[0] < np.inf:
        raise unbounded()
    allowed = epsilon / lipschitz
    least, greatest = _limits(scale, lower, upper, allowed / _PARTS)
    both_given = lower is not None and upper is not None
    nodes, margins = _recursion(least, greatest, allowed if both_given else allowed / _PARTS)
    masses = _masses(scale, margins)
    is_limited = lower is not None or upper is not None
    weights = masses / masses.sum() if is_limited else _with_tails(scale, masses, margins)
    if not (kept := weights >= prune).any():
        raise ModelError(f"prune = {prune:g} would drop every component.")
    nodes, weights = nodes[kept], weights[kept] / weights[kept].sum()
    bound = lipschitz * wasserstein(scale, nodes, weights, margins)
    neglected = float(1 - masses[kept].sum())
    guarantee = Guarantee("sup_density", bound, neglected if neglected > _NO_MASS else 0.0)
    return Finite(nodes, weights, guarantee)


def _recursion(lower: float, upper: float, step: float) -> tuple[Array, Array]:
    """Nodes and margins in turn, by a_j = a_(j-1) + step * a_(j-1)**2. `step` is epsilon / C."""
    if not (count := (1 / lower - 1 / upper) / (2 * step)) <= MAX_COMPONENTS:
        raise LimitError(
            f"this needs about {count:.2g} components, and the limit is {MAX_COMPONENTS:,}. "
            "Raise epsilon or lower, or use the method weighted."
        )

    def following(a: float) -> float:
        return a + step * a * a

    nodes, margins = [], [lower]
    while len(margins) == 1 or margins[-1] < upper:
        nodes.append(following(margins[-1]))
        margins.append(following(nodes[-1]))
    return np.minimum(nodes, upper), np.minimum(margins, upper)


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


def _masses(scale: Distribution, margins: Array) -> Array:
    """From whichever tail is nearer, to avoid cancellation. The first bin holds its lower end."""
    from_cdf, from_sf = np.diff(scale.cdf(margins)), -np.diff(scale.sf(margins))
    masses = np.where(margins[1:] < scale.outline.centre, from_cdf, from_sf).clip(0)
    masses[0] += scale.pmf(margins[0])
    return np.asarray(masses)


def _with_tails(scale: Distribution, masses: Array, margins: Array) -> Array:
    """Weights in which each tail's mass joins its end bin. Renormalising would add more error."""
    weights = masses.copy()
    end_of_first = margins[1] if weights.size > 1 else np.inf
    weights[0] += max(scale.cdf(end_of_first) - weights[0], 0)
    weights[-1] += max(1 - weights.sum(), 0)
    return weights
