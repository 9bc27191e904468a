"""From a mixing distribution and a divergence to weighted bins."""

import numpy as np

from mixloom.distributions.binning.bins import Distance, Grid
from mixloom.distributions.binning.continuous import cover, cover_evenly
from mixloom.distributions.binning.discrete import cover_atoms
from mixloom.distributions.binning.weighted import FINER, merged
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.survey import survey
from mixloom.errors import LimitError, ModelError
from mixloom.numerics.arrays import Array


def build_grid(
    distance: Distance,
    mixing: Distribution,
    delta: float,
    epsilon: float,
    *,
    start: float | None = None,
    shift_scale: float | None = None,
    probes: int = 128,
    weighted: bool = False,
    order: float = 2.0,
) -> Grid:
    """Bins that cover all but `epsilon` of the mixing law, from `start` if it is given.

    `shift_scale` says that the latent only shifts the conditional, and over what rough length.
    `probes` is how densely to look for bends: fewer if the divergence is slow. The divergence
    grows as the change in the latent to the power `order`.
    """
    parts = []
    allowed = delta / FINER ** (order / 2) if weighted else delta

    def squared_length(node: Array, other: Array) -> Array:
        return np.asarray(distance(node, other) ** (2 / order))

    for share, part in mixing.pure_parts():
        if not part.has_density:
            bins = cover_atoms(distance, atoms := _atoms_to_cover(part, epsilon), allowed)
        else:
            atoms, (first, stop) = np.empty(0), _range_to_cover(part, epsilon, start)
            if shift_scale is None:
                bins = cover(
                    squared_length, _probes(part, first, stop, probes), stop, allowed ** (2 / order)
                )
            else:
                bins = cover_evenly(
                    squared_length, first, stop, shift_scale, allowed ** (2 / order)
                )
            bins = bins._replace(divergence=bins.divergence ** (order / 2))
        grid = Grid.weighted(bins, part)
        parts.append((share, merged(grid, distance, delta, atoms, order) if weighted else grid))
    return Grid.joined(parts)


def _atoms_to_cover(mixing: Distribution, epsilon: float) -> Array:
    """All atoms if they are few; otherwise those between two quantiles."""
    atoms = mixing.list_atoms(epsilon / 1e3 or 1e-300)
    atoms = atoms[mixing.pmf(atoms) > 0]
    lower, upper = mixing.support()
    if np.isinf(upper - lower) or mixing.sf(atoms[-1]) or atoms[0] > lower:
        lower = mixing.ppf(epsilon / 2) if atoms[0] > lower else lower
        upper = mixing.isf(epsilon - (mixing.cdf(lower) - mixing.pmf(lower)))
    if lower < atoms[0] or upper > atoms[-1]:
        raise LimitError(f"epsilon = {epsilon:g} leaves too many atoms of {mixing!r} to cover.")
    return np.asarray(atoms[(atoms >= lower) & (atoms <= upper)])


def _range_to_cover(
    mixing: Distribution, epsilon: float, start: float | None
) -> tuple[float, float]:
    first = mixing.ppf(epsilon / 2) if start is None else max(start, mixing.support()[0])
    skipped = mixing.cdf(first) - mixing.pmf(first)
    if start is not None and skipped > epsilon:
        raise ModelError(f"start = {start:g} leaves out mass {skipped:.3g}, more than epsilon.")
    stop = mixing.isf(max(epsilon - skipped, 0.0) if start is not None else epsilon / 2)
    if not np.isfinite(stop - first):
        raise ModelError(f"{mixing!r} is unbounded, so epsilon must be above 0.")
    return first, stop


def _probes(mixing: Distribution, first: float, stop: float, density: int) -> Array:
    points = np.append(survey(mixing, density), np.linspace(first, stop, density))
    points = np.union1d(points, mixing.support())
    return np.asarray(points[(points >= first) & np.isfinite(points)])
