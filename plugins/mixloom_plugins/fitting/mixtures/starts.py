"""Starts for a mixture. Each is a set of memberships: the share of each observation that each
component takes. So they suit any family, and have the shape (starts, components, observations).
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

import mixloom
from mixloom import Distribution, Family
from mixloom.kit import TINY, Array, Components, ModelError, as_numbers, law_or_batch
from mixloom_plugins.fitting.mixtures.em import Fits, expected, responsibilities_of
from mixloom_plugins.fitting.mixtures.kinds import Kind
from mixloom_plugins.fitting.parameters import parameters_of, refuse_unknown, usual_member
from mixloom_plugins.fitting.result import memberships_under
from mixloom_plugins.fitting.sample import Sample

_PARTITIONS = 12  # at an effort of 1
_INSERTIONS = 16  # likewise
_INSERTED_SHARE = 0.8  # of the observations around it, so that the old components keep a hold
_MILD_POWER = 0.25  # of the squared distances, for the partitions that mind outliers less


class Starts:
    """An `effort` multiplies the number of those that are drawn at random."""

    def __init__(self, kind: Kind, sample: Sample, generator: "np.random.Generator") -> None:
        self._kind, self._sample, self._generator = kind, sample, generator
        self._x = sample.x - sample.x.mean(axis=1, keepdims=True)
        self._x /= np.ptp(self._x, axis=1, keepdims=True)  # first, so that no square overflows
        self._x /= self._x.std(axis=1, keepdims=True)

    def partitions(self, count: int, effort: float) -> Array:
        """By the nearest of some centres, as in k-means++ (Arthur and Vassilvitskii, 2007).

        Each centre is drawn with a chance that grows with its distance from those before it.
        """
        counts = self._sample.counts
        draws = self._generator.random((int(_PARTITIONS * effort), count))
        powers = np.where(np.arange(len(draws)) % 3, 1, _MILD_POWER)[:, None]
        nearest, labels = np.full((len(draws), counts.size), np.inf), np.zeros(1, int)
        for k, draw in enumerate(draws.T):
            chances = np.cumsum(counts * nearest**powers + TINY if k else counts, axis=-1)
            centres = (chances < draw[:, None] * chances[..., -1:]).sum(axis=1)
            distances = self._squared_distances(centres)
            labels = np.where(distances < nearest, k, labels)
            nearest = np.minimum(distances, nearest)
        if len(self._x) == 1:  # by rank too, which suits data that span many decades
            ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
            labels = np.vstack([np.floor(ranks * count), labels])
        return np.asarray(labels[:, None] == np.arange(count)[:, None], float)

    def of_the_best(self, fits: Fits) -> Array:
        """The one start that the first of these fits is."""
        [found] = responsibilities_of(self._kind, fits.take([0]), self._sample)
        return np.asarray(found / self._sample.counts)

    def thinned(self, fits: Fits) -> Array:
        """The first of these fits, without each of its components in turn."""
        log_weights, parameters = fits.log_weights[0], fits.parameters[0]
        every = np.arange(log_weights.size)
        others = np.array([np.delete(every, k) for k in every])
        found, _ = expected(self._kind, log_weights[others], parameters[others], self._sample)
        return np.asarray(found / self._sample.counts)

    def grown(self, start: Array, effort: float) -> Array:
        """With one more component."""
        return np.concatenate([self._splits(start), self._insertions(start, effort)])

    def _splits(self, start: Array) -> list[Array]:
        """Each component in turn gives up one side of its longest axis; or both ends of that."""
        found = []
        for k, own in enumerate(start):
            weights = own * self._sample.counts + TINY
            gaps = self._x - (self._x @ weights / weights.sum())[:, None]
            _, axes = np.linalg.eigh((gaps * weights) @ gaps.T)
            along = axes[:, -1] @ gaps
            median = np.quantile(np.abs(along), 0.5, weights=weights, method="inverted_cdf")
            for is_taken in (along > 0, np.abs(along) > median):
                found.append(np.vstack([start, own * is_taken]))
                found[-1][k] *= ~is_taken
        return found

    def _insertions(self, start: Array, effort: float) -> Array:
        """The new one takes the neighbours of some observation: from a few, to a quarter of all."""
        size, fewest = self._sample.size, len(self._x) + 2
        draws = [
            (self._generator.integers(size), self._generator.random())
            for _ in range(math.ceil(_INSERTIONS * effort))
        ]
        centres, powers = map(np.array, zip(*draws, strict=True))
        neighbours = (fewest * max(size / (4 * fewest), 1) ** powers).astype(int).clip(max=size)
        distances = self._squared_distances(centres)
        radii = np.sort(distances)[np.arange(centres.size), neighbours - 1]
        taken = _INSERTED_SHARE * (distances <= radii[:, None])[:, None]
        return np.hstack([start * (1 - taken), taken])

    def _squared_distances(self, centres: Array) -> Array:
        """A row for each of these observations, with its distances to all."""
        return np.asarray(((self._x[:, None] - self._x[:, centres, None]) ** 2).sum(axis=0))


def users_start(start: Any, family: Family, fixed: dict[str, float], sample: Sample) -> Array:
    """One start, from a mixture, a list of laws, or a mapping with lists of parameters."""
    if isinstance(start, Mapping):
        start = _from_parameters(start, family, fixed, sample)
    law: Any = start if isinstance(start, list) else law_or_batch(start)
    is_several = isinstance(law, Components | list)
    law = mixloom.mixture(law) if is_several else law
    if law.dim != len(sample.x):
        raise ModelError(f"start has {law.dim} dimensions, and the data {len(sample.x)}.")
    components, weights = getattr(law, "components", [law]), getattr(law, "weights", np.ones(1))
    shares = memberships_under(components, weights, sample).T
    return np.where(np.isnan(shares), 1 / len(components), shares)


def _from_parameters(
    given: Mapping[str, Any], family: Family, fixed: dict[str, float], sample: Sample
) -> Distribution:
    values = {name: as_numbers(each, f"start: {name}") for name, each in given.items()}
    weights = values.pop("weights", values.pop("weight", None))
    refuse_unknown(values, family, "start", "weights")
    usual = parameters_of(usual_member(family, fixed))
    if "scale" in usual and "loc" in values and not family.circular:
        usual["scale"] = np.atleast_1d(sample.x.std() / values["loc"].size)
    return mixloom.mixture(family(**(usual | fixed | values)), weights)
