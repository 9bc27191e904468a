"""Starts for a mixture, taken from the data.

First every component is fitted to all the data, which gives each the right place and scale. Then
each start shares out the data in its own way, and fits each component to its share.

The *memberships* say how much of each observation each component gets. The `origin` is the point,
in the model's coordinates, at which every component fits all the data.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixloom.kit import TINY, Array
from mixloom_plugins.fitting.models.search.climbing import climbed
from mixloom_plugins.fitting.models.search.placing import by_least_squares, rescaled
from mixloom_plugins.fitting.models.written.problem import Problem

_SOFTNESS = 0.03  # observations: so much of all the others keeps a small share from collapsing
_MOST_ORDERS = 6  # of the components: all those of three
_NARROWINGS = (2, 4)  # a narrowed component keeps one part in so many


@dataclass(frozen=True, eq=False, kw_only=True)
class _Assigned(Problem):
    """The likelihood if each observation's component were known. A term is one such pair."""

    memberships: Array
    """With axes for the starts, the observations and the components."""

    def terms(self, values: Array, starts: Array) -> Array:
        logs = self.by_component(values).reshape(len(values), -1)
        return np.where(self.shares(starts) > 0, logs, 0.0)

    def shares(self, starts: Array) -> Array:
        return np.asarray(self._shares if len(self._shares) == 1 else self._shares[starts])

    @cached_property
    def _shares(self) -> Array:
        weights = (self.memberships * self.counts[:, None]).reshape(len(self.memberships), -1)
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _assigned(problem: Problem, memberships: Array, point: Array) -> Problem:
    """The problem with these memberships, less any that are impossible, as under `point(0)`."""
    is_possible = _by_component(problem, point) > -np.inf
    is_possible |= ~is_possible.any(axis=0)  # such a component is only far off
    return problem.as_kind(_Assigned, memberships=memberships * is_possible)


def pooled(problem: Problem, point: Array) -> Problem:
    """The problem in which every component takes every observation."""
    shape = 1, problem.counts.size, len(problem.groups.components)
    return _assigned(problem, np.ones(shape), point)


def fitted_to(problem: Problem, memberships: Array, origin: Array, rounds: int) -> Array:
    """For each start's memberships, the point at which each component fits its share."""
    soft = memberships + _SOFTNESS / problem.counts.sum()
    # A component that starts on a few observations is yet meant to have its part of the weight.
    soft /= np.sqrt(problem.counts @ soft)[:, None]
    groups = problem.sample.groups
    by_row = soft if groups is None else soft[:, groups]
    points = by_least_squares(problem, np.tile(origin, (len(soft), 1)), by_row, steps=1)
    shared_out = _assigned(problem, soft, origin)
    points = rescaled(shared_out, points)
    return climbed(shared_out, points, None, rounds).points if rounds else points


def partitions(
    problem: Problem, origin: Array, count: int, generator: "np.random.Generator"
) -> Array:
    """Memberships for `count` starts: by value, by how well `origin` fits, and then at random."""
    size, components = problem.counts.size, len(problem.groups.components)
    x, one_hot = _places(problem), np.eye(components)
    fits = np.nan_to_num(_by_component(problem, origin), neginf=-1e300).max(axis=1)
    by_rank = [one_hot[_blocks_by(key, problem.counts, components)] for key in (x[0], -fits)]
    found = [each[:, ::way] for way in (1, -1) for each in by_rank]
    few = max(2, math.ceil(problem.free.size / components) - 1)
    for start in range(count - len(found)):
        picks = generator.permutation(size)
        # Three kinds of random start take turns. In the first, each component gets a centre.
        if start % 3 == 0:
            distances = np.square(x[..., None] - x[:, None, np.resize(picks, components)])
            found.append(one_hot[distances.sum(axis=0).argmin(axis=1)])
            continue
        # Just enough observations to fix a component: for one of them, or for each.
        memberships = np.ones((size, components))
        for k in range(components) if start % 3 == 1 else [start // 3 % components]:
            memberships[:, k] = np.isin(np.arange(size), picks[k * few :][:few])
        found.append(memberships)
    return np.array(found[:count])


def rearrangements(problem: Problem, point: Array) -> Array:
    """The memberships at this point with the components in other orders, or with one narrowed.

    A narrowed one keeps only the observations that it fits best, in case they have a tight core.
    """
    logs = _by_component(problem, point)
    memberships = np.nan_to_num(np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True)))
    orders = itertools.permutations(range(logs.shape[1]))
    found = [memberships[:, each] for each in itertools.islice(orders, 1, _MOST_ORDERS)]
    for k, parts in itertools.product(range(logs.shape[1]), _NARROWINGS):
        weights = problem.counts * memberships[:, k] + TINY
        is_core = (_blocks_by(-logs[:, k], weights, parts) == 0) & (memberships[:, k] > 0.5)
        found.append(np.where(np.arange(logs.shape[1]) == k, is_core[:, None], ~is_core[:, None]))
    return np.array(found, float)


def _by_component(problem: Problem, point: Array) -> Array:
    """The log terms of the mixture at this point, by observation and component."""
    return np.asarray(problem.by_component(problem.values(point[None]))[0])


def _places(problem: Problem) -> Array:
    """The standardised coordinates of each observation, or their means in each group."""
    x, groups = problem.sample.x, problem.sample.groups
    if groups is not None:
        x = np.array([np.bincount(groups, each) for each in x]) / np.bincount(groups)
    return np.asarray((x - x.mean(axis=1, keepdims=True)) / (x.std(axis=1, keepdims=True) + TINY))


def _blocks_by(key: Array, counts: Array, count: int) -> Array:
    """For each observation, which of so many equally frequent blocks its key lies in."""
    order, ranks = np.argsort(key, kind="stable"), np.empty(key.size)
    ranks[order] = (np.cumsum(counts[order]) - counts[order] / 2) / counts.sum()
    return (ranks * count).astype(np.intp)
