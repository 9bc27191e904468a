"""A bound on the largest gap between the densities of two scale mixtures.

Hamdan and Nolan (2004), lemma 1, bound a normal density's derivative in its scale a by C / a**2,
with C = 1 / sqrt(2 pi); other families state their own C. So between the scales a and b, the
density at any x changes by at most C |1/a - 1/b|. Two scale mixtures therefore differ by at most
C times the Wasserstein distance between their laws of 1/A, where A is the random scale.

That distance is bounded from above using only that a cdf is monotone, so a coarse subdivision can
loosen the bound but not break it. Only the term for the smallest scales relies on quadrature.
"""

import numpy as np

from mixloom import Distribution
from mixloom.kit import Array, expect

# The limits of the scale are sought on geometric grids that start from its centre.
_GRID_STEP = 0.25  # in octaves, so a limit is at most 19% further out than it need be
_OCTAVES_AT_ONCE = 40  # downwards, where each point costs an integral
_MOST_DESCENTS = 24  # 960 octaves in all, which is nearly the range of floats
_OCTAVES_UPWARDS = 400  # a factor of 1e120, far past 1 / allowed in any ordinary units

# The cells on which the two cdfs are compared.
_TAIL_OCTAVES = 40  # past the last node; the rest adds at most 2e-12 / node, and is counted
_CELLS = 20_000  # the total aimed at: more tighten the bound, but each costs a cdf
_MOST_PIECES = 64  # of each gap between nodes and margins; the slack falls as one over this
_FEWEST_PIECES = 8  # fewer would leave so much slack as to cost components
_HUGE_GRID = 10**5  # with more gaps than this, memory matters more
_FEWEST_PIECES_IF_HUGE = 2
_ATOM_TAIL = 1e-17  # atoms further out are lost in the rounding of a cdf near 1


def precision_above(scale: Distribution, limits: Array, *, excess: bool = False) -> Array:
    """E[1/A; A <= limit], or with `excess`, the same of 1/A - 1/limit; with its error added."""

    def log_f(rows: Array, a: Array) -> Array:
        limit = limits[rows, None]
        precision = 1 / a - 1 / limit if excess else 1 / a
        return np.where(a <= limit, np.log(precision), -np.inf)

    found = expect(scale, log_f, limits.size, limits[:, None])
    return np.asarray(np.exp(found.log_value) * (1 + found.error))


def lemma_2(scale: Distribution, allowed: float) -> tuple[float, float]:
    """Limits beyond each of which the scales add at most `allowed` to E[1/A].

    Hamdan and Nolan (2004), lemma 2, state that such limits exist if the density is bounded.
    """
    return _lower_limit(scale, allowed), _upper_limit(scale, allowed)


def _lower_limit(scale: Distribution, allowed: float) -> float:
    least = scale.support()[0]
    grid = scale.outline.centre * 2.0 ** np.arange(0.0, -_OCTAVES_AT_ONCE, -_GRID_STEP)
    for _ in range(_MOST_DESCENTS):
        low_enough = precision_above(scale, grid) <= allowed
        if low_enough.any():
            return float(max(least, grid[low_enough][0]))
        grid *= 2.0**-_OCTAVES_AT_ONCE
    return float(least)


def _upper_limit(scale: Distribution, allowed: float) -> float:
    """The scales above b add at most P(A > b) / b, so any b from 1 / allowed on will do."""
    grid = scale.outline.centre * 2.0 ** np.arange(_GRID_STEP, _OCTAVES_UPWARDS, _GRID_STEP)
    grid = grid[: np.searchsorted(grid, 1 / allowed) + 1]
    high_enough = scale.sf(grid) / grid <= allowed
    return float(min(scale.support()[1], grid[high_enough][0]))


def wasserstein(scale: Distribution, nodes: Array, weights: Array, margins: Array) -> float:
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
    below_cells = precision_above(scale, edges[:1], excess=True)[0]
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
