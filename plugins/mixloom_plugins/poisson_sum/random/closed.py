"""A random sum as a finite mixture, where the sum of n terms is a member of a quick family."""

from typing import NamedTuple

import numpy as np

from mixloom import Distribution
from mixloom.kit import Array, Batch, Estimate, Kind, Member, Mixture, is_slow, total

_MOST_COUNTS = 400  # with more, a series is quicker
_SPREADS = 8  # so much of the count must lie within those


class ClosedForm(NamedTuple):
    sums: Mixture
    """Of one or more terms, up to the last count that is listed."""
    log_listed: float
    log_none: float
    log_unlisted: float
    """The probability of those counts, of no terms, and of more."""

    def estimate(self, kind: Kind, x: Array) -> Estimate:
        """Its error counts the unlisted sums, whose densities are flatter than the bulk's."""
        parts = [self.sums.answer(kind, x).estimate().times(self.log_listed)]
        if kind != "pdf":
            has_zero = (x >= 0) == (kind == "cdf")
            parts.append(Estimate(np.where(has_zero, self.log_none, -np.inf), np.zeros(())))
        logs, errors = total(parts)
        unit = np.log(np.minimum(self.sums.outline.spread, np.abs(x))) if kind == "pdf" else 0.0
        return Estimate(logs, errors + np.exp(self.log_unlisted - unit - logs))


def closed_form(term: Distribution, count: Distribution) -> ClosedForm | None:
    if not (isinstance(term, Member) and term.has_density) or is_slow(term) or is_slow(count):
        return None
    if count.outline.centre + _SPREADS * count.outline.spread > _MOST_COUNTS:
        return None
    counts = np.arange(min(count.support()[1], _MOST_COUNTS) + 1.0)
    if (sums := _sums_of(term, counts[1:])) is None:
        return None
    found = count.answer("pmf", counts, log=False)
    if found.error.any() or not (listed := found.value[1:].sum()):
        return None
    log_none, log_unlisted = np.log(found.value[0]), count.answer("sf", counts[-1:]).value[0]
    return ClosedForm(Mixture(sums, found.value[1:]), np.log(listed), log_none, log_unlisted)


def _sums_of(term: Member, counts: Array) -> Batch | None:
    batch = term.batch
    standard: Batch | None = batch.family.sum_of_copies(counts, *batch.theta)
    return standard and standard.transformed(batch.scale, counts * batch.loc)
