"""Two ways to place the scales: the paper's recursion, and one that follows the weights."""

from typing import NamedTuple

import numpy as np

from mixloom import Distribution
from mixloom.kit import MAX_COMPONENTS, Array, LimitError, look_up
from mixloom_plugins.supnorm.bound import wasserstein


class Scales(NamedTuple):
    nodes: Array
    masses: Array
    margins: Array
    """The ends of the bins: one more than the nodes."""


def by_recursion(scale: Distribution, lower: float, upper: float, step: float) -> Scales:
    """Recursion (3): a_j = a_(j-1) + step * a_(j-1)**2, where step is epsilon / C."""
    _check_count((1 / lower - 1 / upper) / (2 * step))
    points = [lower]
    while len(points) % 2 == 0 or len(points) == 1 or points[-1] < upper:
        points.append(points[-1] + step * points[-1] * points[-1])
    chain = np.minimum(points, upper)
    return Scales(chain[1::2], _masses(scale, chain[::2]), chain[::2])


def by_weight(
    scale: Distribution, lower: float, upper: float, distance: float, *, whole: bool
) -> Scales:
    """The fewest scales, spaced for the least error, that are within a Wasserstein `distance`.

    If `whole`, the end bins take in the mass beyond the limits, and the distance counts it.
    """
    if not scale.has_density and (atoms := scale.list_atoms(1e-300)).size == 1:
        return Scales(atoms, np.ones(1), np.repeat(atoms, 2))
    edges = _resolved(scale, lower, upper)
    # The error is least when each bin has the same product of mass and width, in 1 / scale.
    length = np.append(
        0.0, np.cumsum(np.sqrt(np.diff(scale.cdf(edges)).clip(0) * -np.diff(1 / edges)))
    )
    count = length[-1] ** 2 / (4 * distance)
    target = scale if whole else look_up("truncate")(scale, lower, upper)
    while True:
        _check_count(count := max(np.ceil(count), 1))
        if not scale.has_density and 4 * count >= atoms.size:
            nodes = atoms if whole else atoms[(atoms >= lower) & (atoms <= upper)]
        else:
            nodes = np.unique(
                1 / np.interp((np.arange(count) + 0.5) / count * length[-1], length, 1 / edges)
            )
        margins = np.concatenate([[lower], 2 / (1 / nodes[:-1] + 1 / nodes[1:]), [upper]])
        masses = _masses(
            scale, np.concatenate([[0.0], margins[1:-1], [np.inf]]) if whole else margins
        )
        if (reached := wasserstein(target, nodes, masses / masses.sum(), margins)) <= distance:
            return Scales(nodes, masses, margins)
        count = max(count + 1, count * min(reached / distance, 2) ** 0.8)


def _resolved(scale: Distribution, lower: float, upper: float) -> Array:
    """Scales between the limits, with little of the mass between any two."""
    edges = np.geomspace(lower * (1 - 1e-12), upper, 1000)
    for _ in range(20):
        if not (heavy := np.flatnonzero(np.diff(scale.cdf(edges)) > 5e-3)).size:
            break
        edges = np.union1d(edges, np.sqrt(edges[heavy]) * np.sqrt(edges[heavy + 1]))
    return edges


def _masses(scale: Distribution, margins: Array) -> Array:
    below, above = np.diff(scale.cdf(margins)), -np.diff(scale.sf(margins))
    masses = np.where(margins[1:] < scale.outline.centre, below, above).clip(0)
    masses[0] += scale.pmf(margins[0])
    return np.asarray(masses)


def _check_count(count: float) -> None:
    if not count <= MAX_COMPONENTS:
        raise LimitError(
            f"this needs about {count:.2g} components, and the limit is {MAX_COMPONENTS:,}. "
            "Raise epsilon or lower, or leave out the limits to space the scales by weight."
        )
