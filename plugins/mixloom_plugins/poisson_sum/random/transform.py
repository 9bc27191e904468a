"""The transform of a random sum, G(M(s)), for a term whose mgf is M."""

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import scipy

from mixloom import Distribution
from mixloom.kit import (
    EPS,
    Array,
    Atoms,
    Mixture,
    Outline,
    RandomSum,
    first_crossing,
    log_complement,
    split,
)
from mixloom_plugins.poisson_sum.random.counts import Count
from mixloom_plugins.poisson_sum.terms.factors import Copies
from mixloom_plugins.poisson_sum.terms.product import sums_of
from mixloom_plugins.poisson_sum.terms.standard import Term
from mixloom_plugins.poisson_sum.terms.transform import BULK_OF_ATOMS, FAINT, SumTransform

PHASE_REACH = 8
"""The cf has died where its phase is this many times the root of the count."""

_FEW_TERMS = 200  # with fewer on average, the sum is far from normal, and draws find its bulk
_SAMPLES = 65  # so many sums are drawn
_MOST_DRAWN = 2000  # terms of one such sum; the total of more is scaled up from these
_OFTEN_EMPTY = 0.25  # with such a chance of no term, the cf says little of the other sums
_SMOOTHING_TERMS = 6  # a sum of more continuous terms has no kink that matters
_MOST_KINKS = 200  # more become marks, at which no integral is cut
_LARGE = 1e300  # stands for infinity where a sum or a product must stay a number
_TILT_OCTAVES = np.arange(-80, 40, 8)  # among which the end of the mgf's interval is bracketed

Summing = Callable[[Distribution, Count], Distribution]
"""From a term and a count to the law of their random sum."""


class Claim:
    """The term of a random sum: its atoms and its density, each with its probability.

    A part that it does not have is an atom at 0, of probability 0.
    """

    def __init__(self, law: Distribution) -> None:
        self.law, parts = law, split(law)
        self.on_atoms, self.discrete = _merged([each for each in parts if each[1].has_atoms])
        self.elsewhere, self.continuous = _merged([each for each in parts if each[1].has_density])

    @cached_property
    def corners(self) -> Array:
        """The ends and the kinks of the density."""
        if not self.continuous.has_density:
            return np.empty(0)
        points = np.append(self.continuous.support(), self.continuous.outline.kinks)
        return np.asarray(points[np.isfinite(points)])


def _merged(parts: list[tuple[float, Distribution]]) -> tuple[float, Distribution]:
    if len(parts) < 2:
        return parts[0] if parts else (0.0, Atoms([0.0]))
    weights, laws = zip(*parts, strict=True)
    return sum(weights), Mixture(laws, weights)


class RandomProduct(SumTransform):
    """The whole sum's transform: the count's generating function G, at the term's mgf M.

    M comes from the transform of about as many copies as the mean count, since those are centred
    wherever so many would magnify its rounding.
    """

    may_recur = True  # narrow terms give a peak for each count, like a lattice's atoms

    def __init__(self, claim: Claim, count: Count) -> None:
        self.claim, self.count, self.model = claim, count, RandomSum(claim.law, count.law)
        self.has_atoms, self.on_lattice = self.model.has_atoms, not claim.law.has_density
        self.chance_of = cache(self._chance_of)

    @cached_property
    def mean_count(self) -> float:
        """The mean number of terms, or a high quantile if a heavy tail makes the mean larger."""
        return float(min(self.count.law.mean(), self.count.law.isf(1e-3) + 1))

    @property
    def _copies(self) -> int:
        return math.ceil(self.mean_count)

    @cached_property
    def _term(self) -> Copies:
        return Copies(Term(self.claim.law, copies=self._copies))

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return self._term.cost + self.count.cost

    @cached_property
    def noise(self) -> float:  # type: ignore[override]
        return self._term.noise + EPS * (1 + PHASE_REACH * math.sqrt(self.mean_count))

    @cached_property
    def interval(self) -> tuple[float, float]:  # type: ignore[override]
        """It ends with the term's, or where the term's mgf reaches the radius of G."""
        lower, upper = self._term.interval
        return -self._reach(-1.0, -lower), self._reach(1.0, upper)

    def _reach(self, side: float, end: float) -> float:
        """How far the tilt may go to one side, given the `end` of the term's own interval."""
        can_grow = side * self.claim.law.support()[side > 0] > 0
        if self.count.limit == np.inf or not (end and can_grow):
            return end
        if not self.count.limit and side * self.claim.law.mean() >= 0:
            return 0.0

        def excess(_: Array, theta: Array) -> Array:
            return np.nan_to_num(self.of_term(side * theta) - self.count.limit, nan=np.inf)

        if end < np.inf:  # ever nearer to it
            trials = min(end * (1 - 1e-12), _LARGE) / (1 + 2.0**-_TILT_OCTAVES)
        else:
            trials = 2.0**_TILT_OCTAVES / self.claim.law.outline.spread
        if not (is_beyond := excess(trials, trials) > 0).any():
            return end
        first = is_beyond.argmax(axis=0, keepdims=True)
        bracket = np.append(0.0, trials)[first], trials[first]
        return float(first_crossing(excess, *bracket, ftol=1e-14 * self.count.limit)[0])

    def of_term(self, theta: Array) -> Array:
        """The log mgf of one term."""
        return np.asarray(self._term.real(theta) / self._copies + self._term.mean * theta)

    def along(self, theta: float, t: Array) -> Array:
        """The sum's log mgf at theta + i t. The real part, theta, is called the tilt."""
        own = self._term.along(theta, t)
        w = own.real / self._copies + 1j * (own.imag / self._copies)
        return self.count.log(w + self._term.mean * (theta + 1j * t))

    def real(self, theta: Array) -> Array:
        return self.count.log(self.of_term(theta)).real

    def envelope(self, theta: float, t: Array) -> Array:
        w = self._term.envelope(theta, t) / self._copies + self._term.mean * theta
        return self.count.log(w).real

    def inherited_error(self) -> float:
        return self._term.inherited_error()

    @cached_property
    def log_share(self) -> float:
        """The log probability of the continuous part."""
        if not self.count.limit:
            return float(log_complement(np.array(self.chance_of(0)[0])))
        return float(self.count.log_fall(np.zeros(1), np.log([self.claim.elsewhere]))[0].real)

    @cached_property
    def frequency_of_atoms(self) -> float:  # type: ignore[override]
        atoms = np.union1d(self.claim.law.list_atoms(BULK_OF_ATOMS), 0.0)
        return 2 * np.pi / float(np.median(np.diff(atoms))) if atoms.size > 1 else 0.0

    def _chance_of(self, continuous_terms: int) -> tuple[float, Count]:
        """The log probability that so many terms miss the atoms, and the count of the others."""
        level, rest = self.count.given(continuous_terms, float(np.log(self.claim.on_atoms)))
        return level + float(scipy.special.xlogy(continuous_terms, self.claim.elsewhere)), rest

    @cached_property
    def outline(self) -> Outline:  # type: ignore[override]
        """Its bulk is that of the sums which are not empty."""
        lower, upper = self.model.support()
        law, term = self.count.law, self.claim.law
        if self.mean_count < _FEW_TERMS:
            counts = law.isf(law.sf(0.0) * (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
            centre, spread = _bulk_from_draws(self.claim, counts)
        elif self.cost == np.inf or law.pmf(0.0) > _OFTEN_EMPTY:
            centre, spread = _bulk_from_draws(self.claim, np.full(_SAMPLES, self.mean_count))
        else:
            centre, spread = self._bulk_from_cf(term.outline.spread * math.sqrt(self.mean_count))
        kinks = self._kinks()
        kinks = kinks[(kinks > lower) & (kinks < upper)]
        places = (kinks, np.empty(0)) if kinks.size <= _MOST_KINKS else (np.empty(0), kinks)
        return Outline(lower, upper, float(np.clip(centre, lower, upper)), spread, *places)

    def _kinks(self) -> Array:
        """Sums of a few corners of the density, and of any atoms."""
        found, most_on_atoms = [], 0.0
        atoms = np.union1d(self.claim.law.list_atoms(FAINT), 0.0)
        for terms in range(1, _SMOOTHING_TERMS + 1) if self.claim.corners.size else ():
            level, rest = self.chance_of(terms)
            if level > math.log(FAINT):
                found.append(sums_of([self.claim.corners] * terms))
                if atoms.any():
                    most_on_atoms = max(most_on_atoms, rest.law.isf(FAINT / math.exp(level)))
        on_atoms = [atoms] * int(min(most_on_atoms, _MOST_KINKS))
        return np.union1d(sums_of([np.concatenate([[], *found]), *on_atoms]), 0.0)


def _bulk_from_draws(claim: Claim, counts: Array) -> tuple[float, float]:
    drawn = counts.clip(1, _MOST_DRAWN).astype(int)
    draws = claim.law.rvs(drawn.sum(), 0).clip(-_LARGE / _MOST_DRAWN, _LARGE / _MOST_DRAWN)
    totals = np.add.reduceat(draws, np.cumsum(drawn) - drawn) * counts.clip(1) / drawn
    own = (claim.continuous if claim.law.has_density else claim.law).outline
    if np.count_nonzero(totals) < _SAMPLES / 8:  # nearly every term is 0
        return own.centre, own.spread
    first, centre, third = np.quantile(totals[totals != 0], [0.25, 0.5, 0.75], method="nearest")
    return float(centre), float(third - first) or own.spread
