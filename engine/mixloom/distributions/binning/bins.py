"""Bins of a latent variable and their weights, after Röver and Friede (2017), section 3.2.

A bin is an interval between two margins. Its node, which they call its reference point, is the one
latent value whose conditional stands for the whole bin. Its weight is its mixing probability.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from mixloom.datatypes.table import Table
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.tails import log_mass
from mixloom.distributions.mixtures.mixture import MAX_COMPONENTS
from mixloom.errors import LimitError
from mixloom.numerics.arrays import Array

Distance: TypeAlias = Callable[[Array, Array], Array]
"""The divergence between the conditionals at a node and at another latent value, pair by pair."""


class Bins(NamedTuple):
    """Throughout (lower, upper], the conditional is within `divergence` of that at `node`."""

    lower: Array
    node: Array
    upper: Array
    divergence: Array

    @classmethod
    def joined(cls, parts: "list[Bins]") -> "Bins":
        """All the bins of the parts, in the order of their nodes."""
        unsorted = cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))
        order = np.argsort(unsorted.node, kind="stable")
        return cls(*(column[order] for column in unsorted))


class Grid(NamedTuple):
    """Bins with their weights, and the mixing mass that lies outside all of them."""

    bins: Bins
    weights: Array
    neglected: float
    whole_bound: float = np.inf
    """On the divergence between the mixtures, with that mass included (see `coverage`)."""

    @classmethod
    def weighted(cls, bins: Bins, mixing: Distribution) -> "Grid":
        """The mass outside the bins goes to the nearest bin."""
        margins = np.concatenate([[-np.inf], bins.upper[:-1], [np.inf]])
        weights = np.exp(log_mass(mixing, margins[:-1], margins[1:]))
        below = mixing.cdf(bins.lower[0]) - mixing.pmf(bins.lower[0])
        neglected = max(below, 0.0) + mixing.sf(bins.upper[-1])
        kept = weights > 0
        return cls(Bins(*(column[kept] for column in bins)), weights[kept], float(neglected))

    @classmethod
    def joined(cls, parts: "list[tuple[float, Grid]]") -> "Grid":
        """One grid from those of a mixing law's parts, each given with its share of the mass."""
        order = np.argsort(np.concatenate([grid.bins.node for _, grid in parts]), kind="stable")
        return cls(
            Bins.joined([grid.bins for _, grid in parts]),
            np.concatenate([share * grid.weights for share, grid in parts])[order],
            float(sum(share * grid.neglected for share, grid in parts)),
            float(sum(share * grid.whole_bound for share, grid in parts)),
        )

    def table(self) -> Table:
        lower, node, upper, divergence = self.bins
        columns = {"lower": lower, "node": node, "upper": upper}
        return Table(columns | {"weight": self.weights, "divergence": divergence})


def check_count(count: float) -> None:
    if not count <= MAX_COMPONENTS:
        raise LimitError(
            f"this tolerance needs about {count:.2g} components, and the limit is "
            f"{MAX_COMPONENTS:,}. Raise delta or epsilon."
        )
