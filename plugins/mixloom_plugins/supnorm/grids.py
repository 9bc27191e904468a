"""Two ways to place the scales of a finite scale mixture.

The recursion of Hamdan and Nolan (2004), equation 3, ignores the mixing weights. It keeps every
scale between the limits close to its bin's node, which bounds the error there (their theorem 2).

Spacing by weight puts the nodes where the mass is, and needs far fewer. A bin of mass p and width w
in 1 / scale adds about p w / 4 to the Wasserstein distance, and the sum is least when that product
is the same for all bins. This only suggests a count: it is raised until the upper bound that
`wasserstein` computes is small enough.
"""

from typing import NamedTuple

import numpy as np

from mixloom import Distribution
from mixloom.kit import MAX_COMPONENTS, Array, LimitError, look_up
from mixloom_plugins.supnorm.bound import wasserstein

_ATOM_TAIL = 1e-300  # in effect, list every atom
_ATOMS_PER_NODE = 4  # with no more atoms than this for each node, use the atoms, which are exact
_GREATEST_SHORTFALL = 2  # caps a round's growth in the count, since a coarse grid's bound is loose
_GROWTH_POWER = 0.8  # the error falls as 1 / count; a power below 1 avoids overshooting

# The table of the cdf from which the nodes are interpolated. It affects their number only.
_FIRST_EDGES = 1000
_JUST_BELOW = 1 - 1e-12  # so that an atom on the lower limit falls inside the table
_HEAVIEST_CELL = 5e-3  # a heavier cell is halved, so that a narrow peak is resolved
_MOST_HALVINGS = 20  # a cell that holds an atom never gets lighter


class Scales(NamedTuple):
    nodes: Array
    masses: Array
    margins: Array
    """The ends of the bins: one more than the nodes."""


def by_recursion(scale: Distribution, lower: float, upper: float, step: float) -> Scales:
    """Margins and nodes in turn, by a_j = a_(j-1) + step * a_(j-1)**2. `step` is epsilon / C."""
    _check_count((1 / lower - 1 / upper) / (2 * step))

    def following(a: float) -> float:
        return a + step * a * a

    nodes, margins = [], [lower]
    while len(margins) == 1 or margins[-1] < upper:
        nodes.append(following(margins[-1]))
        margins.append(following(nodes[-1]))
    capped = np.minimum(margins, upper)
    return Scales(np.minimum(nodes, upper), _masses(scale, capped), capped)


def by_weight(
    scale: Distribution, lower: float, upper: float, distance: float, *, whole: bool
) -> Scales:
    """The fewest scales, spaced for the least error, that are within a Wasserstein `distance`.

    If `whole`, the end bins take in the mass beyond the limits, and the distance counts it.
    """
    discrete = not scale.has_density
    atoms = scale.list_atoms(_ATOM_TAIL) if discrete else np.empty(0)
    if atoms.size == 1:
        return Scales(atoms, np.ones(1), np.repeat(atoms, 2))
    edges = _resolved(scale, lower, upper)
    cell_masses, cell_widths = np.diff(scale.cdf(edges)).clip(0), -np.diff(1 / edges)
    # Bins have equal products of mass and width if they have equal shares of this integral.
    integral = np.append(0.0, np.cumsum(np.sqrt(cell_masses * cell_widths)))
    count = integral[-1] ** 2 / (4 * distance)
    target = scale if whole else look_up("truncate")(scale, lower, upper)
    while True:
        count = max(np.ceil(count), 1)
        _check_count(count)
        if discrete and _ATOMS_PER_NODE * count >= atoms.size:
            nodes = atoms if whole else atoms[(atoms >= lower) & (atoms <= upper)]
        else:
            middles = (np.arange(count) + 0.5) / count * integral[-1]
            nodes = np.unique(1 / np.interp(middles, integral, 1 / edges))
        found = _bins_around(scale, nodes, lower, upper, whole=whole)
        reached = wasserstein(target, nodes, found.masses / found.masses.sum(), found.margins)
        if reached <= distance:
            return found
        shortfall = min(reached / distance, _GREATEST_SHORTFALL)
        count = max(count + 1, count * shortfall**_GROWTH_POWER)


def _bins_around(
    scale: Distribution, nodes: Array, lower: float, upper: float, *, whole: bool
) -> Scales:
    """Each scale goes to the node that is nearest in 1 / scale."""
    inner = 2 / (1 / nodes[:-1] + 1 / nodes[1:])
    margins = np.concatenate([[lower], inner, [upper]])
    unlimited = np.concatenate([[0.0], inner, [np.inf]])
    return Scales(nodes, _masses(scale, unlimited if whole else margins), margins)


def _resolved(scale: Distribution, lower: float, upper: float) -> Array:
    """Scales between the limits, with little of the mass between any two."""
    edges = np.geomspace(lower * _JUST_BELOW, upper, _FIRST_EDGES)
    for _ in range(_MOST_HALVINGS):
        heavy = np.flatnonzero(np.diff(scale.cdf(edges)) > _HEAVIEST_CELL)
        if not heavy.size:
            break
        edges = np.union1d(edges, np.sqrt(edges[heavy]) * np.sqrt(edges[heavy + 1]))
    return edges


def _masses(scale: Distribution, margins: Array) -> Array:
    """From whichever tail is nearer, to avoid cancellation. The first bin holds its lower end."""
    from_cdf, from_sf = np.diff(scale.cdf(margins)), -np.diff(scale.sf(margins))
    masses = np.where(margins[1:] < scale.outline.centre, from_cdf, from_sf).clip(0)
    masses[0] += scale.pmf(margins[0])
    return np.asarray(masses)


def _check_count(count: float) -> None:
    if not count <= MAX_COMPONENTS:
        raise LimitError(
            f"this needs about {count:.2g} components, and the limit is {MAX_COMPONENTS:,}. "
            "Raise epsilon or lower, or leave out the limits to space the scales by weight."
        )
