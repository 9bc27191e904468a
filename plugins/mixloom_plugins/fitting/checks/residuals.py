"""Where each observation lies in its own fitted law, and how far those places are from uniform.

A count or a censored value has a stretch of places, and is spread evenly over that (Czado, Gneiting
and Held, 2009, Biometrics 65:1254).
"""

from typing import NamedTuple

import numpy as np
import scipy

from mixloom.kit import TINY, Array
from mixloom_plugins.fitting.checks.subjects import Subject

_POINTS_FOR_STRETCHES = 200_000  # in all: the statistics then have about four digits


class Places(NamedTuple):
    """Tails at the observations: a row for the start of each one's stretch, and one for its end."""

    below: Array
    above: Array
    """The cdf there, and the upper tail."""
    counts: Array

    def at(self, rows: Array, shares: Array) -> tuple[Array, Array]:
        """The cdf and the upper tail, `shares` of the way along the stretches of these rows."""
        below, above = (
            x[0, rows] * (1 - shares) + x[1, rows] * shares for x in (self.below, self.above)
        )
        return below, above


def places_of(subject: Subject) -> Places:
    sample, laws = subject.observations, subject.laws
    lower, upper = sample.ends[0], sample.ends[-1]
    masses = laws.pmf(lower) if laws.has_atoms else 0.0
    below, above = np.asarray(laws.cdf(lower)), np.asarray(laws.sf(lower))
    is_exact = sample.bounds is None
    ends = (below, above) if is_exact else (laws.cdf(upper), laws.sf(upper))
    return Places(
        np.array([np.maximum(below - masses, 0.0), ends[0]]),
        np.array([np.minimum(above + masses, 1.0), ends[1]]),
        sample.counts,
    )


def distances(places: Places) -> tuple[float, float, float]:
    """The statistics of Kolmogorov and Smirnov, Cramér and von Mises, and Anderson and Darling."""
    # Each stretch becomes evenly spaced points, and each point carries a part of its count.
    size, has_length = places.counts.sum(), places.below[1] > places.below[0]
    spread = np.ceil(_POINTS_FOR_STRETCHES * places.counts / size).astype(int)
    points = np.where(has_length, spread, 1) * (places.counts > 0)
    rows = np.arange(points.size).repeat(points)
    shares = (np.arange(rows.size) - (points.cumsum() - points)[rows] + 0.5) / points[rows]
    below, above = places.at(rows, shares)
    order = np.lexsort((-above, below))
    below, above, weights = below[order], above[order], (places.counts / points)[rows][order] / size
    middles = np.cumsum(weights) - weights / 2  # of the steps of the empirical cdf
    # The two integrals are summed over those steps. Across one, the square gains weights**2 / 12.
    logs = middles * np.log(below) + (1 - middles) * np.log(above)
    return (
        float(np.max(np.abs(below - middles) + weights / 2)),
        float(size * weights @ (np.square(below - middles) + weights**2 / 12)),
        float(-size * (1 + 2 * weights @ logs)),
    )


def quantile_residuals(places: Places, most: int) -> Array:
    """Normal scores, each at a seeded place in its stretch (Dunn and Smyth, 1996, JCGS 5:236)."""
    generator = np.random.default_rng(0)
    rows = evenly_by_count(places.counts, most)
    below, above = places.at(rows, generator.random(rows.size))
    return np.asarray(
        np.sign(above - below) * scipy.special.ndtri(np.minimum(below, above).clip(TINY))
    )


def evenly_by_count(counts: Array, most: int) -> Array:
    """Each row as often as it occurred; or in proportion to that, if they are more than `most`."""
    size = int(np.clip(round(counts.sum()), 1, most))
    return np.asarray(
        np.searchsorted(np.cumsum(counts), (np.arange(size) + 0.5) * counts.sum() / size)
    )
