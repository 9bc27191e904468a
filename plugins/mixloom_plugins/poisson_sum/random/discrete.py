"""Random sums of discrete terms by direct convolution, in which every product is positive."""

import math

import numpy as np
import scipy

from mixloom import Distribution
from mixloom.kit import EPS, TINY, Array, Atoms, LimitError
from mixloom_plugins.poisson_sum.random.by_counts import MOST_COUNTS
from mixloom_plugins.poisson_sum.terms import lattice
from mixloom_plugins.poisson_sum.terms.standard import Term
from mixloom_plugins.poisson_sum.univariate.cut_convolution import (
    CutConvolution,
    Start,
    added,
    start_of,
)

_LEFT_OUT = 1e-40  # the probability of the counts that are not summed
_MOST_CUT_COUNTS = 10**6  # their convolutions are twice the root of that
_USUAL_REACH = 40  # in spreads of the count, for a guess at the work


def enumerated(term: Distribution, count: Distribution) -> Atoms:
    """For terms on no lattice."""
    atoms, last = term.list_atoms(TINY), count.list_atoms(_LEFT_OUT)[-1]
    if last > MOST_COUNTS:
        raise LimitError(
            "this discrete sum has too many atoms on no common lattice. Round its values to one."
        )
    one, total, found = (atoms, term.pmf(atoms)), (np.zeros(1), np.ones(1)), []
    for n, weight in enumerate(count.pmf(np.arange(last + 1)).tolist()):
        total = lattice.added(total, one) if n else total
        found.append((total[0], weight * total[1]))
    return Atoms(*lattice.merged(*map(np.concatenate, zip(*found, strict=True))))


class RandomCut(CutConvolution):
    """The polynomial G of the term's first masses, by Paterson and Stockmeyer's (1973) scheme."""

    def __init__(self, term: Distribution, count: Distribution) -> None:
        super().__init__([Term(term)], 0.0)
        self._term, self._count = term, count

    def _convolutions(self) -> float:
        return 4 * math.sqrt(self._count.outline.centre + _USUAL_REACH * self._count.outline.spread)

    def _most_terms(self, size: int) -> tuple[int, float]:
        """A count beyond which the sum all but surely passes `size`, and the chance against."""
        if (least := int(self._term.support()[0])) > 0:
            return int(min(size // least, self._count.support()[1])), 0.0
        last, not_zero = size, self._term.sf(0.0)
        while True:
            last = int(min(last, self._count.support()[1]))
            missed = self._count.sf(last) * scipy.special.bdtr(min(size, last), last, not_zero)
            if missed < _LEFT_OUT or last > _MOST_CUT_COUNTS:
                return last, float(missed)
            last += last // 2

    def _extend(self, size: int) -> None:
        least = int(self._term.support()[0])
        own, error = start_of(self._terms[0], size)
        one = Start(
            np.append(np.zeros(least), own.masses)[:size],
            np.append(np.ones(least), own.above)[:size],
        )
        last, self._missed = self._most_terms(size)
        found = self._count.answer("pmf", np.arange(last + 1.0), log=False)
        # Horner's rule in the power `stride` of the term, whose coefficients are the lower powers.
        powers = [Start(np.eye(1, size)[0], np.zeros(size))]
        for _ in range(stride := math.isqrt(last) + 1):
            powers.append(added(powers[-1], one))
        table: Array = np.array(powers[:-1])
        total = Start(np.zeros(size), np.zeros(size))
        for start in reversed(range(0, last + 1, stride)):
            weights = found.value[start : start + stride]
            masses, above = np.tensordot(weights, table[: weights.size], 1)
            total = added(total, powers[-1])
            total = Start(total.masses + masses, total.above + above)
        beyond = self._count.sf(last)
        self._start = Start(total.masses, total.above + beyond)
        self._error = last * (error + EPS) + found.worst_error()
