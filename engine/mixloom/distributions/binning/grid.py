"""From a mixing distribution and a divergence to weighted bins: Röver and Friede (2017).

If every conditional in a bin is within delta of that at its node, then by the chain rule the finite
mixture is within delta of the exact one (their section 4.1, equations 20 to 24). An unbounded range
is first cut at quantiles that leave out mass epsilon (section 4.2). That mass is reported as
`neglected`, and `coverage` bounds what it adds. Atoms and a density are binned separately.
"""

import numpy as np

from mixloom.distributions.binning.bins import Bins, Distance, Grid
from mixloom.distributions.binning.continuous import cover, cover_evenly
from mixloom.distributions.binning.coverage import mean_divergence
from mixloom.distributions.binning.discrete import cover_atoms
from mixloom.distributions.binning.weighted import FINER, merged
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.survey import survey
from mixloom.errors import LimitError, ModelError
from mixloom.numerics.arrays import Array
from mixloom.numerics.integrals.quadrature import NO_MARKS

_PROBES = 128  # enough for several hundred points in all, which a formula evaluates at once
_LISTING_MARGIN = 1e3  # atoms are listed to a tail this much below epsilon, to pass its quantiles
_LEAST_TAIL = 1e-300  # stands for epsilon = 0, at which a list of atoms might not end


def build_grid(
    distance: Distance,
    mixing: Distribution,
    delta: float,
    epsilon: float,
    *,
    start: float | None = None,
    shift_scale: float | None = None,
    probes: int = _PROBES,
    weighted: bool = False,
    order: float = 2.0,
    landmarks: Array = NO_MARKS,
    without_reverse_kl: Distance | None = None,
) -> Grid:
    """Bins that cover all but `epsilon` of the mixing law, from `start` if it is given.

    `distance(node, other)` is the divergence between the conditionals at two latents. It stays
    within `delta` in each bin or, if `weighted`, on average over the bins. `without_reverse_kl` is
    the same less KL(node || other), if it includes that; it serves the mass beyond the bins.

    `shift_scale` says that the latent only shifts the conditional, and over what rough length.
    `probes` is how densely to look for bends: fewer if the divergence is slow. The divergence
    grows as the change in the latent to the power `order`. `landmarks` are further probes.
    """
    allowed = delta / FINER ** (order / 2) if weighted else delta

    def squared_length(node: Array, other: Array) -> Array:
        """The power of the divergence that grows as a square, which `cover` assumes."""
        return np.asarray(distance(node, other) ** (2 / order))

    def cover_density(law: Distribution) -> Bins:
        first, stop = _range_to_cover(law, epsilon, start)
        limit = allowed ** (2 / order)
        if shift_scale is None:
            points = np.union1d(_probes(law, first, stop, probes), landmarks[landmarks > first])
            bins = cover(squared_length, points, stop, limit)
        else:
            bins = cover_evenly(squared_length, first, stop, shift_scale, limit)
        return bins._replace(divergence=bins.divergence ** (order / 2))

    parts = []
    for share, part in mixing.pure_parts():
        if part.has_density:
            atoms = np.empty(0)
            bins = cover_density(part)
        else:
            atoms = _atoms_to_cover(part, epsilon)
            bins = cover_atoms(distance, atoms, allowed)
        grid = Grid.weighted(bins, part)
        if weighted:
            grid = merged(grid, distance, delta, atoms, order)
        alike = shift_scale is not None and not weighted  # whether all bins are the same
        bound = mean_divergence(grid, part, distance, without_reverse_kl, alike=alike)
        parts.append((share, grid._replace(whole_bound=bound)))
    return Grid.joined(parts)


def _atoms_to_cover(mixing: Distribution, epsilon: float) -> Array:
    """All atoms if they are few; otherwise those between two quantiles."""
    atoms = mixing.list_atoms(epsilon / _LISTING_MARGIN or _LEAST_TAIL)
    atoms = atoms[mixing.pmf(atoms) > 0]
    lower, upper = mixing.support()
    if np.isinf(upper - lower) or mixing.sf(atoms[-1]) or atoms[0] > lower:
        if atoms[0] > lower:
            lower = mixing.ppf(epsilon / 2)
        upper = mixing.isf(epsilon - _mass_below(mixing, lower))
    if lower < atoms[0] or upper > atoms[-1]:
        raise LimitError(f"epsilon = {epsilon:g} leaves too many atoms of {mixing!r} to cover.")
    return np.asarray(atoms[(atoms >= lower) & (atoms <= upper)])


def _range_to_cover(
    mixing: Distribution, epsilon: float, start: float | None
) -> tuple[float, float]:
    """The first and the last latent of the bins, which leave out a mass of `epsilon` in all."""
    if start is None:
        first, stop = mixing.ppf(epsilon / 2), mixing.isf(epsilon / 2)
    else:
        first = max(start, mixing.support()[0])
        skipped = _mass_below(mixing, first)
        if skipped > epsilon:
            raise ModelError(f"start = {start:g} leaves out mass {skipped:.3g}, more than epsilon.")
        stop = mixing.isf(max(epsilon - skipped, 0.0))
    if not np.isfinite(stop - first):
        raise ModelError(f"{mixing!r} is unbounded, so epsilon must be above 0.")
    return first, stop


def _mass_below(mixing: Distribution, x: float) -> float:
    return float(mixing.cdf(x) - mixing.pmf(x))


def _probes(mixing: Distribution, first: float, stop: float, count: int) -> Array:
    """Where the survey starts: points that follow the mixing law, and evenly spaced ones."""
    points = np.append(survey(mixing, count), np.linspace(first, stop, count))
    points = np.union1d(points, mixing.support())
    return np.asarray(points[(points >= first) & np.isfinite(points)])
