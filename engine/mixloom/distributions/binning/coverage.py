"""A bound for the whole law, the mixing mass beyond the bins included.

By the chain rule, two mixtures differ by at most the mean divergence between their conditionals
(Röver and Friede, 2017, equation 22). The mass beyond the bins goes to the outermost nodes, and its
part of that mean can be large. Within the bins the mean is well below delta, which leaves room.

Each part is an upper sum: a stretch of the latent counts with the divergence at its far end. That
is a bound wherever the divergence grows steadily away from each node.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from mixloom.distributions.binning.bins import Distance, Grid
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.survey import survey
from mixloom.distributions.generic.tails import mass_between
from mixloom.errors import MixloomError
from mixloom.numerics.arrays import TINY, Array

_PROBES = 128  # on each side: far out, each is then 1.7 times as far as the one before
_STILL_GROWING = 1.1  # a divergence that rises more between the last two probes may have no limit
_STILL_COUNTS = 0.01  # of the whole sum; a last stretch that adds less is taken to end it
_PROGRESS = 0.8  # if a tenth of the mass adds more than this share, no finite grid will do
_MOST_EXTENDED = 50_000  # components; a larger grid is not built again
_LEAST_EPSILON = 1e-16  # less mass is lost in the rounding of the weights


class _Bounded(Protocol):
    @property
    def weights(self) -> Array: ...
    @property
    def whole_bound(self) -> float: ...


_Cover = TypeVar("_Cover", bound=_Bounded)


def extended(build: Callable[[float], _Cover], epsilon: float, delta: float) -> _Cover:
    """build(epsilon), with epsilon lowered until the whole bound is within delta, if that helps."""
    best = build(epsilon)
    while delta < best.whole_bound < np.inf and best.weights.size < _MOST_EXTENDED:
        try:
            wider = build(epsilon := epsilon / 10)
        except MixloomError:
            break
        gains = wider.whole_bound - delta < _PROGRESS * (best.whole_bound - delta)
        if not gains or epsilon < _LEAST_EPSILON:
            break
        best = wider
    return best


def mean_divergence(
    grid: Grid, mixing: Distribution, distance: Distance, forward: Distance | None, *, alike: bool
) -> float:
    """The bound, for a mixing law that has either a density or atoms.

    `alike` says that all bins are the same. If `distance` includes KL(node || other), `forward` is
    what is left of it without that.
    """
    beyond = sum(_beyond(grid, mixing, distance, forward, side) for side in (-1, 1))
    if not mixing.has_density:
        return float(grid.weights @ grid.bins.divergence + beyond)
    lower, node, upper, largest = grid.bins
    # Within each bin's inner half, the divergence is below the bin's largest, which saves some.
    inner = (lower + node) / 2, (node + upper) / 2
    rows = slice(-1, None) if alike else slice(None)
    near = np.maximum(*(distance(node[rows], each[rows]) for each in inner))
    saved = np.exp(mass_between(mixing, *inner).log_value) @ np.fmax(largest - near, 0.0)
    return float(grid.weights @ largest - saved + beyond)


def _beyond(
    grid: Grid, mixing: Distribution, whole: Distance, forward: Distance | None, side: int
) -> float:
    """What the mass past the bins adds on one side."""
    end = 0 if side < 0 else -1
    edge, node = (grid.bins.lower if side < 0 else grid.bins.upper)[end], grid.bins.node[end]
    far, masses = _stretches(mixing, edge, side)
    if not masses.size:
        return 0.0

    def upper_sum(distance: Distance) -> float:
        found = distance(np.full(far.size, node), far)
        total = float(np.fmin(masses @ found, np.inf))
        # If the last stretch still counts, and the divergence still grows there, it may diverge.
        unsettled = far.size > 1 and found[-1] > _STILL_GROWING * found[-2]
        return np.inf if unsettled and masses[-1] * found[-1] > _STILL_COUNTS * total else total

    bound = upper_sum(whole)
    if forward is not None:
        # The reverse KL needs no partner out there: by the log sum inequality, it is enough that
        # the outermost bin's own mass is most of its node's weight.
        weight, own = grid.weights[end], max(grid.weights[end] - masses.sum(), TINY)
        bound = min(bound, upper_sum(forward) + weight * np.log(weight / own))
    return bound


def _stretches(mixing: Distribution, edge: float, side: int) -> tuple[Array, Array]:
    """Points that lead away from the edge, and the mass up to each. The last has the rest."""
    points = survey(mixing, _PROBES)
    points = mixing.nearest_atom(points) if mixing.has_atoms else points
    far = np.unique(points[side * (points - edge) > 0])[::side]
    starts = np.append(edge, far[:-1])[: far.size]
    tails = mixing.answer("cdf" if side < 0 else "sf", starts, log=False).value
    if side < 0:
        tails = tails - mixing.answer("pmf", starts, log=False).value
    masses = -np.diff(tails, append=0.0)
    return far[masses > TINY], masses[masses > TINY]
