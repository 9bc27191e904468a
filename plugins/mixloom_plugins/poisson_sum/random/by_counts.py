"""A random sum as a mixture over its counts: of the sum of n terms, with the probability of n."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixloom import Distribution
from mixloom.kit import TINY, Array, Estimate, Kind, Member, Mixture, is_slow, total
from mixloom_plugins.poisson_sum.terms.standard import Term, simplified, standardised

MOST_COUNTS = 3000
"""The most counts that `one_by_one` adds up."""

_MOST_AT_ONCE = 400  # counts in a closed form; with more, a series is quicker
_SPREADS = 8  # the count's centre must lie so many of its spreads below that limit
_LOG_PAST = math.log(1e-3)  # with so little below x, a sum's density there falls with each term


def has_closed_sums(term: Distribution) -> bool:
    """Whether the sum of any fixed number of terms has a formula, as that of gammas has."""
    terms, _ = standardised(Term(term, copies=2))
    return [each.copies for each in simplified(terms)] == [1]


class ClosedForm(NamedTuple):
    """All the counts at once, where the sum of n terms is a member of a quick family."""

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
    if count.outline.centre + _SPREADS * count.outline.spread > _MOST_AT_ONCE:
        return None
    counts, batch = np.arange(min(count.support()[1], _MOST_AT_ONCE) + 1.0), term.batch
    if (standard := batch.family.sum_of_copies(counts[1:], *batch.theta)) is None:
        return None
    found = count.answer("pmf", counts, log=False)
    if found.error.any() or not (listed := found.value[1:].sum()):
        return None
    sums = Mixture(standard.transformed(batch.scale, counts[1:] * batch.loc), found.value[1:])
    log_none, log_unlisted = np.log(found.value[0]), count.answer("sf", counts[-1:]).value[0]
    return ClosedForm(sums, np.log(listed), log_none, log_unlisted)


def one_by_one(
    term: Distribution,
    count: Distribution,
    sum_of: Callable[[float], Distribution],
    target: float,
    kind: Kind,
    x: Array,
) -> Estimate:
    """The pdf or a tail at x, adding a count at a time until the rest cannot matter.

    `sum_of(n)` is the law of n terms, and `target` is the relative error that may be left.
    """
    found = Estimate(np.full(x.size, -np.inf), np.zeros(x.size))
    doubts, rows = np.zeros(x.size), np.arange(x.size)
    for n in count.list_atoms(TINY)[:MOST_COUNTS].tolist():
        own = sum_of(n).answer(kind, x[rows]).estimate()
        so_far = total([found.take(rows), own.times(count.logpmf(n))])
        found.log_value[rows], found.error[rows] = so_far
        # A bound on what any larger count gives. Beside a pole at 0, a density can reach 1 / x.
        width = np.minimum(term.outline.spread, np.abs(x[rows]).clip(TINY))
        bound = -np.log(width) if kind == "pdf" else np.zeros(rows.size)
        if term.support()[0] >= 0 and n and kind != "sf":  # more terms only move the law further up
            below = sum_of(n).answer("cdf", x[rows]).value
            if kind != "pdf":
                bound = below
            elif n > 1:
                bound = np.where(below < _LOG_PAST, own.log_value, bound)
        left = np.exp(count.logsf(n) + bound - so_far.log_value)
        doubts[rows] = np.nan_to_num(left, posinf=np.inf)
        if not (rows := rows[doubts[rows] > target]).size:
            break
    return Estimate(found.log_value, found.error + doubts)
