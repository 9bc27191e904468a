"""The proof behind every variant.

By Lemma 1, the density at any x changes by at most C |1/a - 1/b| between the scales a and b. So two
scale mixtures differ by at most C times the Wasserstein distance between their laws of 1 / scale.
"""

import numpy as np

from mixloom import Distribution
from mixloom.kit import Array, ModelError, expect


def precision_above(scale: Distribution, limits: Array, *, excess: bool = False) -> Array:
    """E[1/A; A <= limit], or with `excess`, the same of 1/A - 1/limit."""

    def log_f(rows: Array, a: Array) -> Array:
        limit = limits[rows, None]
        return np.where(a <= limit, np.log(1 / a - excess / limit), -np.inf)

    return np.exp(expect(scale, log_f, limits.size, limits[:, None]).log_value)


def check_bounded(scale: Distribution) -> None:
    if not precision_above(scale, np.array([scale.outline.centre]))[0] < np.inf:
        raise ModelError(
            "the density is unbounded at its centre, because the mean of 1 / scale is infinite. "
            "Every finite mixture is bounded, so none is uniformly close. Use `direct` instead."
        )


def lemma_2(scale: Distribution, allowed: float) -> tuple[float, float]:
    """Limits beyond each of which the scales add at most `allowed` to E[1/A]."""
    lower, upper = scale.support()
    ladder = scale.outline.centre * 2.0 ** np.arange(0.0, -40, -0.25)
    for _ in range(24):
        if (enough := precision_above(scale, ladder) <= allowed).any():
            lower = max(lower, ladder[enough][0])
            break
        ladder *= 2.0**-40
    # Beyond b, 1/A is below 1/b.
    ladder = scale.outline.centre * 2.0 ** np.arange(0.25, 400, 0.25)
    ladder = ladder[: np.searchsorted(ladder, 1 / allowed) + 1]
    return float(lower), float(min(upper, ladder[scale.sf(ladder) / ladder <= allowed][0]))


def wasserstein(scale: Distribution, nodes: Array, weights: Array, margins: Array) -> float:
    """An upper bound on the distance between the laws of 1/A and of 1/nodes.

    It is the area between their cdfs. On each of many cells, one cdf is flat and the other
    monotone, so their gap is at most that at one of the cell's ends.
    """
    corners = np.unique(np.concatenate([nodes, margins, nodes[-1] * 2.0 ** np.arange(40)]))
    pieces = int(np.clip(20_000 // corners.size, 2 if corners.size > 10**5 else 8, 64))
    edges = np.append(
        1 / np.linspace(1 / corners[:-1], 1 / corners[1:], pieces, endpoint=False).T, corners[-1]
    )
    edges[::pieces] = corners
    if scale.has_atoms:
        atoms = scale.list_atoms(1e-17)
        edges = np.union1d(edges, atoms[atoms > edges[0]])
    exact = scale.cdf(edges)
    ours = np.append(0.0, np.cumsum(weights))[np.searchsorted(nodes, edges[:-1], side="right")]
    gaps = np.maximum(np.abs(exact[:-1] - ours), np.abs(exact[1:] - scale.pmf(edges[1:]) - ours))
    outside = precision_above(scale, edges[:1], excess=True)[0] + scale.sf(edges[-1]) / edges[-1]
    return float(gaps @ -np.diff(1 / edges) + outside)
