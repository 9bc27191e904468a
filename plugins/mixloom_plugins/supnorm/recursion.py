"""The recursion of Hamdan and Nolan (2004), equation 3, for a scale mixture.

It cuts the scales between two limits into bins, whose ends are *margins*, and moves each bin's mass
to one *node* inside it. The bins ignore the mixing weights: every scale is close to its node.

The guarantee is computed afterwards, for the final weights. Their lemma 1 bounds a normal density's
derivative in its scale a by C / a**2, with C = 1 / sqrt(2 pi); other families state their own C. So
between the scales a and b, the density at any x changes by at most C |1/a - 1/b|. Two scale
mixtures therefore differ by at most C times the Wasserstein distance between their laws of 1/A,
where A is the random scale.

That distance is bounded from above using only that a cdf is monotone, so a coarse subdivision can
loosen the bound but not break it. Only the term for the smallest scales relies on quadrature.
"""

from bisect import bisect_left

import numpy as np

from mixloom import Distribution, Guarantee
from mixloom.kit import MAX_COMPONENTS, Array, LimitError, ModelError, expect
from mixloom_plugins.supnorm.search import Finite, all_pruned, unbounded

_PARTS = 3  # of epsilon: two tails and the middle, as in their equation 4
_NO_MASS = 1e-14  # a smaller neglected mass is the rounding error of a sum of weights

# A missing limit is sought at these ratios to the scale's centre, which nearly span the floats. It
# is then at most 19% further out than it need be.
_RATIOS = 2.0 ** np.arange(0, 960, 0.25)

# The cells on which the two cdfs are compared.
_TAIL_OCTAVES = 40  # past the last node; the rest adds at most 2e-12 / node, and is counted
_CELLS = 20_000  # the total aimed at: more tighten the bound, but each costs a cdf
_MOST_PIECES = 64  # of each gap between nodes and margins; the slack falls as one over this
_FEWEST_PIECES = 8  # fewer would leave so much slack as to cost components
_HUGE_GRID = 10**5  # with more gaps than this, memory matters more
_FEWEST_PIECES_IF_HUGE = 2  # the fewest that cut a gap at all
_ATOM_TAIL = 1e-17  # atoms further out are lost in the rounding of a cdf near 1


def by_recursion(
    scale: Distribution,
    lipschitz: float,
    epsilon: float,
    lower: float | None,
    upper: float | None,
    prune: float,
) -> Finite:
    """A finite law of the scale for a density error of `epsilon`, and the bound that it achieves.

    `lipschitz` is the family's C. `lower` and `upper` are the limits, if the user gives them.
    Weights below `prune` are dropped.
    """
    if not precision_below(scale, scale.outline.centre) < np.inf:
        raise unbounded()
    allowed = epsilon / lipschitz
    least, greatest = _limits(scale, lower, upper, allowed / _PARTS)
    both_given = lower is not None and upper is not None
    nodes, margins = _recursion(least, greatest, allowed if both_given else allowed / _PARTS)
    masses = _masses(scale, margins)
    is_limited = lower is not None or upper is not None
    weights = masses / masses.sum() if is_limited else _with_tails(scale, masses, margins)
    if not (kept := weights >= prune).any():
        raise all_pruned(prune)
    nodes, weights = nodes[kept], weights[kept] / weights[kept].sum()
    bound = lipschitz * _wasserstein(scale, nodes, weights, margins)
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
    """The least and the greatest scale to cover. A missing limit is found, short of the other.

    Beyond it, the scales add at most `allowed` to E[1/A]. By the paper's lemma 2, there is such a
    limit if the density is bounded.
    """
    least = lower or min(_lower_limit(scale, allowed), upper or np.inf)
    greatest = upper or max(_upper_limit(scale, allowed), lower or 0.0)
    mass_within(scale, least, greatest)
    return least, greatest


def _lower_limit(scale: Distribution, allowed: float) -> float:
    grid = scale.outline.centre / _RATIOS
    first = bisect_left(grid, True, key=lambda a: precision_below(scale, a) <= allowed)
    return float(max([scale.support()[0], *grid[first : first + 1]]))


def _upper_limit(scale: Distribution, allowed: float) -> float:
    """The scales above b add at most P(A > b) / b, so any b from 1 / allowed on will do."""
    grid = scale.outline.centre * _RATIOS[1:]
    grid = grid[: np.searchsorted(grid, 1 / allowed) + 1]
    high_enough = scale.sf(grid) / grid <= allowed
    return float(min(scale.support()[1], grid[high_enough][0]))


def mass_within(scale: Distribution, lower: float, upper: float) -> float:
    """P(lower <= A <= upper). It raises an error if that is 0."""
    if not (mass := scale.cdf(upper) - scale.cdf(lower) + scale.pmf(lower)) > 0:
        raise ModelError(f"the scale is never between {lower:g} and {upper:g}.")
    return float(mass)


def precision_below(scale: Distribution, limit: float, *, less: float = 0.0) -> float:
    """E[1/A - less; A <= limit], with its error added."""

    def log_f(_: Array, a: Array) -> Array:
        return np.where(a <= limit, np.log(1 / a - less), -np.inf)

    found = expect(scale, log_f, 1, np.array([[limit]]))
    return float((np.exp(found.log_value) * (1 + found.error)).item())


def _masses(scale: Distribution, margins: Array) -> Array:
    """Each bin's mass, from the nearer tail, lest it cancel. The first holds its lower end."""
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


def _wasserstein(scale: Distribution, nodes: Array, weights: Array, margins: Array) -> float:
    """An upper bound on the distance between the laws of 1/A and of 1/nodes.

    It is the area between their cdfs. On each of many cells, one cdf is flat and the other
    monotone, so their gap is at most that at one of the cell's ends.
    """
    edges = _cell_edges(scale, nodes, margins)
    exact = scale.cdf(edges)
    at_start = exact[:-1]
    before_end = exact[1:] - scale.pmf(edges[1:])
    nodes_passed = np.searchsorted(nodes, edges[:-1], side="right")
    ours = np.append(0.0, np.cumsum(weights))[nodes_passed]
    gaps = np.maximum(np.abs(at_start - ours), np.abs(before_end - ours))
    widths = -np.diff(1 / edges)
    below_cells = precision_below(scale, edges[0], less=1 / edges[0])
    above_cells = scale.sf(edges[-1]) / edges[-1]
    return float(gaps @ widths + (below_cells + above_cells))


def _cell_edges(scale: Distribution, nodes: Array, margins: Array) -> Array:
    """Every node, margin and atom, and points between them that are evenly spaced in 1 / scale."""
    tail = nodes[-1] * 2.0 ** np.arange(_TAIL_OCTAVES)
    knots = np.unique(np.concatenate([nodes, margins, tail]))
    fewest = _FEWEST_PIECES_IF_HUGE if knots.size > _HUGE_GRID else _FEWEST_PIECES
    pieces = int(np.clip(_CELLS // knots.size, fewest, _MOST_PIECES))
    precisions = np.linspace(1 / knots[:-1], 1 / knots[1:], pieces, endpoint=False, axis=1)
    edges = np.append(1 / precisions, knots[-1])
    edges[::pieces] = knots  # exactly, which 1 / (1 / knot) need not be
    if scale.has_atoms:
        atoms = scale.list_atoms(_ATOM_TAIL)
        edges = np.union1d(edges, atoms[atoms > edges[0]])
    return edges
