"""Sums of a random number of copies, as an average over that number."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixloom.distributions.lists.bulk.averages import Average
from mixloom.distributions.lists.bulk.base import (
    NOTHING,
    Layout,
    ListedAtoms,
    Need,
    OneAtATime,
    either,
)
from mixloom.distributions.lists.bulk.leaves import Members, at_a_point
from mixloom.distributions.lists.bulk.pairs import ends_of_product
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import Estimate


@dataclass(eq=False)
class RandomSum(Average):
    """The outer law is the count. The term's family has a closed form for a sum of copies."""

    term: Members

    @cached_property
    def has_density(self) -> bool:
        return self.term.has_density

    @cached_property
    def valid(self) -> Array:
        return np.asarray(self._valid_parts() & (self.outer.layout.lower >= 0))

    def _estimate(self, kind: Kind, x: Array, need: Need) -> Estimate:
        if kind == "pmf" and self.has_density:  # only the empty sum is an atom
            return either(x == 0, self.outer.estimate(kind, np.zeros((1, 1)), need), NOTHING)
        return super()._estimate(kind, x, need)

    def _given(self, kind: Kind, rows: Array, x: Array, u: Array, need: Need) -> Estimate:
        terms = self.term.take(rows.repeat(u.shape[1])).batch
        sums = Members(sums_of_copies(terms, np.maximum(u, 1).ravel()))
        found = sums.estimate(kind, x.repeat(u.shape[1], axis=0), need).reshape(u.shape)
        return either(u == 0, at_a_point(kind, x, 0.0), found)

    def _log_highest_density(self, rows: Array) -> Array:
        return np.asarray(-np.log(self.term.layout.take(rows).widths[:, 0]))

    def _ends(self, rows: Array) -> tuple[Array, Array]:
        return ends_of_product(self.outer.layout.take(rows), self.term.layout.take(rows))

    @cached_property
    def layout(self) -> Layout:
        count, term = self.outer.layout, self.term.layout
        if self.has_density and (term.widths < np.abs(term.peaks) / 2).any():
            raise OneAtATime  # each count has a peak of its own
        typical = np.maximum(count.peaks, 1.0)
        widths = np.hypot(np.sqrt(typical) * term.widths, count.widths * term.peaks)
        return Layout(
            *self._ends(np.arange(self.size)), np.zeros((1, 1)), typical * term.peaks, widths
        )

    def _nearest_atom(self, x: Array) -> Array:
        return np.zeros(x.shape) if self.has_density else super()._nearest_atom(x)

    def _atoms(self, count: int, need: Need) -> ListedAtoms:
        if not self.has_density:
            raise OneAtATime
        return ListedAtoms(np.zeros((1, 1)), np.full((1, 1), -np.inf))


def sums_of_copies(terms: Batch, counts: Array) -> Batch:
    """Raises `OneAtATime` if their family has no closed form for that."""
    standard: Batch | None = terms.family.sum_of_copies(counts, *terms.theta)
    if standard is None:
        raise OneAtATime
    return standard.transformed(terms.scale, counts * terms.loc)
