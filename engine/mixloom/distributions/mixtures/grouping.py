"""A mixture's components, gathered into groups that are each evaluated at once."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from mixloom.distributions.basic.atoms import Atoms
from mixloom.distributions.basic.components import Components, Stack
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.parametric.broadcasting import Broadcasting
from mixloom.distributions.parametric.member import Member
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import CACHE_BLOCK, Array, blocks
from mixloom.numerics.estimates import with_inner_error

_STACKED_AT_ONCE = 2**22  # a stacked law may build a table, which pays only for many points


class Group(NamedTuple):
    """Components that are evaluated together. All weights are positive."""

    laws: Components
    weights: Array

    def blocks(self, count: int) -> Iterator[slice]:
        """Slices of `count` points, each as long as is best evaluated at once."""
        at_once = _STACKED_AT_ONCE if isinstance(self.laws, Stack) else CACHE_BLOCK
        return blocks(count, at_once // len(self.laws))

    def weighted_sum(self, kind: Kind, x: Array) -> tuple[Array, Array | None]:
        """The sum at one row of points, and its absolute error if it has any."""
        laws, weights = self
        if isinstance(laws, Batch) and kind == "pdf":  # a family may have a quicker way
            values, error = with_inner_error(lambda: laws.weighted_sum(kind, x, weights))
            return values, error * values if error else None
        found = laws.answer(kind, x, log=False)
        if not found.error.any():
            return weights @ found.value, None
        doubts = np.where(found.error < np.inf, found.value * found.error, np.inf)
        return weights @ found.value, weights @ doubts


def is_whole_list(laws: object) -> bool:
    """Whether it is a list of whole models, and not of one family's members."""
    return not isinstance(laws, Batch) and isinstance(laws, Broadcasting)


def grouped(components: Sequence[Distribution] | Broadcasting, weights: Array) -> list[Group]:
    """A group for each family and each list, and one for the rest, whose atoms make one law."""
    if isinstance(components, Batch) and np.count_nonzero(weights) == weights.size:
        return [Group(components, weights)]
    families: dict[Any, list[tuple[Batch, Array]]] = {}
    atoms: list[tuple[Array, Array]] = []
    others: list[tuple[Distribution, float]] = []
    lists: list[Group] = []
    given = components if isinstance(components, Broadcasting) else Stack(components)
    for leaf, weight in _flattened(given, weights):
        if isinstance(leaf, Batch):
            families.setdefault(leaf.family, []).append((leaf, np.atleast_1d(weight)))
        elif isinstance(leaf, Broadcasting):
            lists.append(Group(leaf if weight.all() else leaf[weight > 0], weight[weight > 0]))
        elif isinstance(leaf, Atoms) and leaf.nodes[-1] < np.inf:
            atoms.append((leaf.nodes, weight * leaf.weights))
        else:
            others.append((leaf, weight))
    if atoms:
        values, masses = map(np.concatenate, zip(*atoms, strict=True))
        others.append((Atoms(values, masses), masses.sum()))
    groups = [_joined(parts) for parts in families.values()] + lists
    if others:
        groups.append(Group(Stack([law for law, _ in others]), np.array([w for _, w in others])))
    return groups


def _flattened(
    laws: Components, weights: Array
) -> Iterator[tuple[Broadcasting | Distribution, Any]]:
    """What is left when every nested mixture is opened, each with its weight in the whole."""
    if isinstance(laws, Broadcasting):
        yield laws, weights
        return
    for law, weight in zip(laws.members(), weights, strict=True):
        if weight > 0 and hasattr(law, "leaf_count"):  # a mixture
            for inner in cast(Any, law).groups:
                yield from _flattened(inner.laws, weight * inner.weights)
        elif weight > 0:
            yield (law.batch if isinstance(law, Member) else law), weight


def _joined(parts: list[tuple[Batch, Array]]) -> Group:
    weights = np.concatenate([each for _, each in parts])
    kept = np.flatnonzero(weights)
    return Group(Batch.join([batch for batch, _ in parts]).take(kept), weights[kept])
