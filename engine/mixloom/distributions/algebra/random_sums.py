"""The sum of a random number of independent draws."""

from functools import cached_property
from typing import Any

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.algebra.scaled import scaled
from mixloom.distributions.algebra.sums import (
    MOST_SCORED,
    Sum,
    cumulants_of,
    evaluated,
    moment_from,
)
from mixloom.distributions.basic.stand_in import StandIn
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.expectation import USUAL_TAIL
from mixloom.distributions.tables.table import NESTED_LAW, is_slow
from mixloom.errors import ModelError, shorten
from mixloom.numerics.arrays import LEAST_UNIFORM, Array, blocks
from mixloom.numerics.sampling import Scores
from mixloom.numerics.simple_fractions import tidied
from mixloom.numerics.work import charge

_MOST_SEPARATE_DRAWS = 3e7  # in all; for more, inverting the sum's cdf is quicker
_DRAWS_AT_ONCE = 2**21  # bounds the memory
_AS_MANY_NODES = 4  # in the budget of work
_FEW_TERMS = 80  # with more, the terms' tables would take too many convolutions
_TERM_WORK = 3  # of adding one up, beside drawing it
_RARE_COUNT = 1e-8  # the chance that a term without a score is needed
_PROBES = np.array([0.3, 1.4, 2.2, 7.6])  # none is whole, so the atoms nearest to them tell


def random_sum(of: Distribution, count: Distribution) -> Distribution:
    if of.dim > 1 or count.dim > 1:
        raise ModelError("iid_sum takes laws on the line.")
    if not _is_a_count(count):
        raise ModelError(
            f"iid_sum: the count must be a law on 0, 1, 2, ..., not {count.short_text()}."
        )
    lower, upper = of.support()
    return scaled(count, lower, 0.0) if lower == upper else RandomSum(of, count)


@np.errstate(all="ignore")
def _is_a_count(law: Distribution) -> bool:
    """A member's atoms are whole steps apart, and an unbounded law's may be too many to list."""
    if law.has_density or not law.support()[0] >= 0:
        return False
    atoms = law.nearest_atom(np.append(_PROBES, law.outline.centre + _PROBES))
    if np.isfinite(law.support()[1]) and not hasattr(law, "batch"):
        atoms = np.append(atoms, law.list_atoms(USUAL_TAIL))
    return not (atoms % 1).any()


@storable("random_sum")
class RandomSum(StandIn):
    """Moments and draws come from the two laws, and the rest from the strategy for sums."""

    point_cost, advice = Sum.point_cost, Sum.advice
    table_tolerance = 1e-10  # the count multiplies the term's rounding

    def __init__(self, of: Distribution, count: Distribution) -> None:
        self.of, self.count = of, count
        self.has_density, self.has_atoms = of.has_density, of.has_atoms or count.support()[0] == 0
        self._made_of(of, count, own_nodes=_AS_MANY_NODES)
        if of.has_density and (is_slow(of) or is_slow(count)) and count.outline.centre < _FEW_TERMS:
            self.point_cost = NESTED_LAW

    def __repr__(self) -> str:
        return shorten(f"iid_sum({self.of!r}, {self.count!r})", 400)

    @cached_property
    def _law(self) -> Distribution:  # type: ignore[override]
        return evaluated(self)

    def support(self) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            corners = np.outer(self.of.support(), self.count.support())
        corners[np.isnan(corners)] = 0.0
        return float(corners.min()) + 0.0, float(corners.max()) + 0.0

    def standard_form(self) -> tuple[Distribution, float, float]:
        return self, 1.0, 0.0

    def find_moment(self, order: int, about: float) -> float:
        """Its cumulant generating function is the count's, taken at the term's."""
        if not np.isfinite(highest := self.of.moment(order)):
            return highest
        factorials = np.cumprod(np.arange(order + 1.0).clip(1))
        inner = cumulants_of(self.of, order) / factorials
        series, power = np.zeros(order + 1), np.ones(1)  # power series: the result, and inner**k
        for outer in (cumulants_of(self.count, order) / factorials)[1:]:
            power = np.convolve(power, inner)[: order + 1]
            series += np.where(power == 0, 0.0, outer * power)
        cumulants = series * factorials
        cumulants[1] -= about
        return moment_from(cumulants)

    def from_scores(self, scores: Scores) -> Array:
        counts, totals = self.count.from_scores(scores), np.zeros(scores.count)
        for k in range(self._scored_terms):
            rows = np.union1d(np.flatnonzero(counts > k), 0)  # never none: each term has its scores
            for own in scores.for_each([rows]):
                totals[rows] += np.where(counts[rows] > k, self.of.from_scores(own), 0.0)
        return totals + self._totals(np.maximum(counts - self._scored_terms, 0), scores.generator)

    @cached_property
    def _scored_terms(self) -> int:
        return int(min(self.count.isf(_RARE_COUNT), MOST_SCORED))

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        counts = self.count.rvs(count, generator)
        if counts.sum() > _MOST_SEPARATE_DRAWS * max(count / 1e4, 1):
            return np.asarray(self.ppf(np.maximum(generator.random(count), LEAST_UNIFORM)))
        return self._totals(counts, generator)

    def _totals(self, counts: Array, generator: "np.random.Generator") -> Array:
        count = counts.size
        charge(_TERM_WORK * counts.sum())
        ends, totals = np.cumsum(counts), np.zeros(count)
        for block in blocks(int(counts.sum()), _DRAWS_AT_ONCE):
            owners = ends.searchsorted(np.arange(block.start, min(block.stop, ends[-1])), "right")
            totals += np.bincount(owners, self.of.rvs(owners.size, generator), count)
        return tidied(totals) if self.of.has_atoms else totals

    def _state(self) -> dict[str, Any]:
        return {"of": self.of, "count": self.count}
