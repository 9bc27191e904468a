"""A random sum of positive terms with a heavy tail, given that no term or count is large.

A sum that stays below x has no term above x, nor very many terms. Given that, its tail is light,
and a series can reach it. The rest of the probability lies above x, and counts in the upper tail.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

import mixloom
from mixloom import Distribution
from mixloom.kit import Array, Atoms, Estimate, Kind, log_complement, total
from mixloom_plugins.poisson_sum.random.counts import Listed
from mixloom_plugins.poisson_sum.random.transform import RandomProduct, Summing

_CUT_MARGIN = 3.0  # a cut lies about this many tilt lengths beyond x
_FEWEST_CUTS = 2  # of a term in an octave; nearby points share one
_COUNT_CUTS = 16  # of the count in an octave
_MOST_LISTED = 2e6  # atoms below a cut
_LOG_SURELY = math.log(1e-25)  # the chance that more terms than the cut allows stay below x
_TRIAL_TILTS = 2.0 ** np.arange(-30, 8, 0.5)  # in 1 / spread, for Chernoff's bound


class _Given(NamedTuple):
    log_within: float
    log_beyond: float
    """The probabilities that the cut holds, and that it does not."""
    law: Distribution
    """Of the sum, if it holds."""


class Cut(ABC):
    def __init__(self, whole: RandomProduct, summing: Summing) -> None:
        self._whole, self._summing = whole, summing
        self._known: dict[float, _Given] = {}

    @abstractmethod
    def _cuts_for(self, x: Array) -> Array:
        """For each x, a limit on the terms or on the count that a sum below x keeps; or NaN."""

    @abstractmethod
    def _given(self, cut: float) -> _Given: ...

    def estimate(self, kind: Kind, x: Array) -> Estimate:
        logs, errors, cuts = np.full(x.size, np.nan), np.full(x.size, np.inf), self._cuts_for(x)
        for cut in np.unique(cuts[np.isfinite(cuts)]).tolist():
            if cut not in self._known:
                self._known[cut] = self._given(cut)
            given, rows = self._known[cut], np.flatnonzero(cuts == cut)
            parts = [given.law.answer(kind, x[rows]).estimate().times(given.log_within)]
            if kind == "sf":
                parts.append(Estimate(np.full(rows.size, given.log_beyond), np.zeros(())))
            logs[rows], errors[rows] = total(parts)
        return Estimate(logs, errors)


class TermCut(Cut):
    """No term passes the cut."""

    def _cuts_for(self, x: Array) -> Array:
        term = self._whole.claim.law
        # A point a little above x on a geometric grid, which is finer further out in the tail.
        rarity = -term.answer("sf", x).value
        in_an_octave = 2.0 ** np.ceil(np.log2(np.maximum(rarity / _CUT_MARGIN, _FEWEST_CUTS)))
        cuts = 2.0 ** (np.ceil(np.log2(x) * in_an_octave + 1) / in_an_octave)
        return np.where(x > term.outline.centre, cuts, np.nan)

    def _given(self, cut: float) -> _Given:
        count = self._whole.count
        log_passes = self._whole.claim.law.answer("sf", np.array([cut])).value
        log_within, fewer = count.given(0, float(log_complement(log_passes)[0]))
        log_beyond = float(count.log_fall(np.zeros(1), log_passes)[0].real)
        return _Given(log_within, log_beyond, self._summing(self._term_below(cut), fewer))

    def _term_below(self, cut: float) -> Distribution:
        claim = self._whole.claim
        if self._whole.on_lattice and cut < _MOST_LISTED:
            atoms = np.arange(np.floor(cut) + 1)
            return Atoms(atoms, claim.law.pmf(atoms))
        parts = (claim.on_atoms, claim.discrete), (claim.elsewhere, claim.continuous)
        kept = [(weight * law.cdf(cut), law) for weight, law in parts if weight and law.cdf(cut)]
        laws = [mixloom.truncate(law, 0, cut) for _, law in kept]
        return laws[0] if len(laws) == 1 else mixloom.mixture(laws, [weight for weight, _ in kept])


class CountCut(Cut):
    """The count does not pass the cut."""

    def _cuts_for(self, x: Array) -> Array:
        """So many terms surely pass x, by Chernoff's bound."""
        whole = self._whole
        thetas = -_TRIAL_TILTS / whole.claim.law.outline.spread
        needed = (_LOG_SURELY + thetas * x[:, None]) / whole.of_term(thetas)
        least = np.where(needed > 0, needed, np.inf).min(axis=1)
        least = np.maximum(least, whole.count.law.support()[0] + 1)
        return np.asarray(np.ceil(2.0 ** (np.ceil(np.log2(least) * _COUNT_CUTS) / _COUNT_CUTS)))

    def _given(self, cut: float) -> _Given:
        count = self._whole.count.law
        fewer = Listed(mixloom.truncate(count, 0, cut))
        law = self._summing(self._whole.claim.law, fewer)
        return _Given(count.logcdf(cut), count.logsf(cut), law)
