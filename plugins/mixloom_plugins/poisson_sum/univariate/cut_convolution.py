"""A lattice sum near its lower end, by direct convolution of the terms' first masses.

Up to x, a sum of terms that are bounded below does not depend on their masses further out, so heavy
tails do no harm. The upper tail follows from P(A + B > x) = P(A > x) + the sum over k of
P(A = k) P(B > x - k). Every term is positive, so the errors are those of the terms themselves.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from mixloom.kit import EPS, TINY, Array, Estimate, Kind, charge
from mixloom_plugins.poisson_sum.terms.standard import Term, repeated

SHORT_WORK = 5e6
"""Of a convolution that is tried before a series: a tenth of a second."""
LONG_WORK = 1e8
"""Of one that is tried after it: two seconds."""

_PRODUCT_WORK = 0.01  # a product inside a convolution, beside a formula
_LEAST_SIZE = 64  # masses; fewer would take no less time


class Start(NamedTuple):
    """The masses at the first steps from the lower end, and the tails above them."""

    masses: Array
    above: Array


class CutConvolution:
    """For terms on the integers whose sum is bounded below, at `lower`."""

    def __init__(self, terms: list[Term], lower: float) -> None:
        self._terms, self._lower = terms, lower
        self._start, self._error = Start(np.empty(0), np.empty(0)), 0.0
        self._missed = 0.0
        """A probability that may belong among the first masses, and is not in them."""

    def estimate(self, most_work: float, kind: Kind, x: Array) -> Estimate | None:
        """It has a value as far out as `most_work` reaches."""
        reach = min(
            np.sqrt(most_work / (_PRODUCT_WORK * self._convolutions())),
            most_work / sum(2 * term.law.point_cost for term in self._terms),
        )
        steps = np.floor(x - self._lower)
        if not (rows := np.flatnonzero(steps < max(reach, self._start.masses.size))).size:
            return None
        if (needed := steps[rows].max() + 1) > self._start.masses.size:
            self._extend(int(max(needed, min(2 * self._start.masses.size, reach), _LEAST_SIZE)))
        masses, above = self._start
        known = {"pmf": masses, "cdf": np.cumsum(masses), "sf": above}[kind]
        values = np.full(x.size, np.nan)
        values[rows] = known[steps[rows].astype(int)]
        # Products that have underflowed are lost. Between masses that are far from it, 0 is a gap.
        is_sound = values > TINY**0.9
        if kind == "pmf":
            around = np.minimum(np.cumsum(masses), above)[steps[rows].astype(int)]
            is_sound[rows] |= (values[rows] == 0) & (around > TINY**0.5)
        errors = self._error + np.where(values > 0, self._missed / values, 0.0)
        return Estimate(np.log(np.where(is_sound, values, np.nan)), errors)

    def _convolutions(self) -> float:
        return 4 * sum(term.copies.bit_length() for term in self._terms)

    def _extend(self, size: int) -> None:
        sums, total_error = [], 0.0
        for term in self._terms:
            one, error = start_of(term, size)
            sums.append(repeated(one, term.copies, added))
            total_error += term.copies * (error + EPS)
        self._start, self._error = reduce(added, sums), total_error


def start_of(term: Term, size: int) -> tuple[Start, float]:
    """Of one copy, with its relative error."""
    stride = abs(round(term.factor))
    law = term.law if term.factor > 0 else -term.law
    atoms = law.outline.lower + np.arange((size - 1) // stride + 1)
    found = law.answer("pmf", atoms, log=False)
    last = law.answer("sf", atoms[-1:], log=False)
    masses = np.zeros(size)
    masses[::stride] = found.value
    above = np.append(np.cumsum(masses[:0:-1])[::-1], 0.0) + last.value
    return Start(masses, above), max(found.worst_error(), last.worst_error())


def added(first: Start, second: Start) -> Start:
    size = first.masses.size
    charge(2 * _PRODUCT_WORK * size**2)
    masses = np.convolve(first.masses, second.masses)[:size]
    return Start(masses, first.above + np.convolve(first.masses, second.above)[:size])
