"""The transform of a random sum, G(M(s)), for a term whose mgf is M."""

import math
from functools import cache, cached_property

import numpy as np
import scipy

from mixloom import Distribution
from mixloom.kit import (
    EPS,
    TINY,
    Array,
    Atoms,
    FourierIntegral,
    Mixture,
    Outline,
    RandomSum,
    Transform,
    fast_version,
    first_crossing,
    log_sum,
    split,
)
from mixloom_plugins.poisson_sum.random.counts import Count
from mixloom_plugins.poisson_sum.terms.product import Copies, Product, sums_of
from mixloom_plugins.poisson_sum.terms.standard import Term

_FINEST, _FINEST_FROM_TABLES = 1e-14, 1e-12  # how smooth a density's values are
_NOISE = 5e-16  # in the cf of one term
_LEFT_OUT = 1e-17  # of the terms' mass, in all: below the rounding of a total of 1
_MOST_PANELS = 500  # for a term's density: more would make each frequency too slow
_PHASE_REACH = 8  # the cf has died where its phase is this many times the root of the count
_DYING = 1 / 8  # of its value at 0: a smaller cf is computed as it is, and not as a change from 1
_FEW_TERMS = 200  # with fewer on average, the sum is far from normal, and draws find its bulk
_SAMPLES, _MOST_DRAWN = 65, 2000  # so many sums are drawn, each of at most so many terms
_OFTEN_EMPTY = 0.25  # with such a chance of no term, the cf says little of the other sums
_SMOOTHING_TERMS = 6  # a sum of more continuous terms has no kink that matters
_FAINT = 1e-17  # a case of less probability is lost in rounding
_MOST_KINKS = 200  # more become marks, at which no integral is cut
_LARGE = 1e300  # stands for infinity where a sum or a product must stay a number
_TILT_OCTAVES = np.arange(-80, 40, 8)  # among which the end of the mgf's interval is bracketed


class Claim:
    """The term of a random sum: its atoms and its density, each with its probability."""

    def __init__(self, law: Distribution) -> None:
        self.law = law
        self.on_atoms, self.discrete = _merged([each for each in split(law) if each[1].has_atoms])
        self.elsewhere, self.continuous = _merged(
            [each for each in split(law) if each[1].has_density]
        )

    @cached_property
    def corners(self) -> Array:
        """The ends and the kinks of the density."""
        if self.continuous is None:
            return np.empty(0)
        points = np.append(self.continuous.support(), self.continuous.outline.kinks)
        return np.asarray(points[np.isfinite(points)])


def _merged(parts: list[tuple[float, Distribution]]) -> tuple[float, Distribution | None]:
    if len(parts) < 2:
        return parts[0] if parts else (0.0, None)
    weights, laws = zip(*parts, strict=True)
    return sum(weights), Mixture(laws, weights)


class Untilted:
    """The term's cf. Less 1, it keeps its digits near 0, where a large count magnifies them."""

    def __init__(self, claim: Claim, mean_count: float) -> None:
        assert claim.continuous is not None
        law, outline = fast_version(claim.continuous), claim.continuous.outline
        self._share = claim.elsewhere
        self._integral = FourierIntegral(
            lambda x: law.answer("pdf", x).estimate(),
            outline.points,
            outline.spread,
            outline.marks,
            noise=(_FINEST if law is claim.continuous else _FINEST_FROM_TABLES) + 4 * outline.grain,
            most_panels=_MOST_PANELS,
            least=_LEFT_OUT / max(mean_count, 1),
        )
        self._atoms = claim.law.list_atoms(TINY)
        self._masses = claim.law.pmf(self._atoms)
        copies = max(mean_count * claim.elsewhere, 1)
        self.noise = _NOISE * min(copies, _PHASE_REACH * math.sqrt(copies)) + outline.grain
        self.error_of_density = self._integral.error_of_density * copies
        self.cost = 7.0 * len(self._integral) + self._atoms.size

    def of_density(self, t: Array) -> Array:
        """The logarithm of the cf's part that comes from the density, to an absolute accuracy."""
        return np.asarray(np.log(self._share * self._integral(t)))

    def at(self, t: Array) -> tuple[Array, Array]:
        """The logarithms of the cf, and of its part that comes from the density."""
        change = self._share * self._integral.change(t)
        dense = self._share + change
        if (dying := np.abs(dense) < _DYING * self._share).any():
            dense[dying] = self._share * self._integral(t[dying])
        change += np.expm1(1j * np.outer(t, self._atoms)) @ self._masses
        plain = dense + np.exp(1j * np.outer(t, self._atoms)) @ self._masses
        return np.where(dying, np.log(plain), scipy.special.log1p(change)), np.log(dense)


class RandomProduct(Product):
    """The whole sum's transform: the count's generating function G, at the term's mgf M."""

    def __init__(self, model: RandomSum, claim: Claim, count: Count) -> None:
        self.terms, self.shift = [Term(model, 1.0, 1)], 0.0
        self.model, self.claim, self.count = model, claim, count
        self.mean_count = float(min(count.law.mean(), count.law.isf(1e-3) + 1))
        self._copies = math.ceil(self.mean_count)
        self.may_recur = True  # narrow terms give a peak for each count, like a lattice's atoms
        self.chance_of = cache(self._chance_of)

    @cached_property
    def _term(self) -> Copies:
        return Copies(Term(self.claim.law, 1.0, self._copies))

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return self._term.cost + self.count.cost

    @cached_property
    def noise(self) -> float:  # type: ignore[override]
        return self._term.noise + EPS * (1 + _PHASE_REACH * math.sqrt(self.mean_count))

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
        first = int(is_beyond.argmax())
        bracket = trials[[first - 1]] * (first > 0), trials[[first]]
        return float(first_crossing(excess, *bracket, ftol=1e-14 * self.count.limit)[0])

    def of_term(self, theta: Array) -> Array:
        """The log mgf of one term."""
        return np.asarray(self._term.real(theta) / self._copies + self._term.mean * theta)

    def along(self, theta: float, t: Array) -> Array:
        own = self._term.along(theta, t)
        w = own.real / self._copies + 1j * (own.imag / self._copies)
        return self.count.log(w + self._term.mean * (theta + 1j * t))

    def real(self, theta: Array) -> Array:
        return self.count.log(self.of_term(theta)).real

    def envelope(self, theta: float, t: Array) -> Array:
        return self.count.log(
            self._term.envelope(theta, t) / self._copies + self._term.mean * theta
        ).real

    def inherited_error(self) -> float:
        return self._term.inherited_error()

    @cached_property
    def untilted(self) -> Untilted:
        return Untilted(self.claim, self.mean_count)

    @cached_property
    def frequency_of_atoms(self) -> float:
        atoms = np.union1d(self.claim.law.list_atoms(0.01), 0.0)
        return 2 * np.pi / float(np.median(np.diff(atoms))) if atoms.size > 1 else 0.0

    def _chance_of(self, continuous_terms: int) -> tuple[float, Count]:
        """The log probability that so many terms miss the atoms, and the count of the others."""
        level, rest = self.count.given(continuous_terms, float(np.log(self.claim.on_atoms)))
        return level + float(scipy.special.xlogy(continuous_terms, self.claim.elsewhere)), rest

    @cached_property
    def outline(self) -> Outline:
        """Its bulk is that of the sums which are not empty."""
        lower, upper = self.model.support()
        law, term = self.count.law, self.claim.law
        counts = (
            law.isf(law.sf(0.0) * (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
            if self.mean_count < _FEW_TERMS
            else np.full(1, self.mean_count)
        )
        if self.mean_count < _FEW_TERMS or self.cost == np.inf or law.pmf(0.0) > _OFTEN_EMPTY:
            centre, spread = _bulk_from_draws(self.claim, np.resize(counts, _SAMPLES))
        else:
            centre, spread = self._bulk_from_cf(term.outline.spread * math.sqrt(self.mean_count))
        kinks = self._kinks()
        kinks = kinks[(kinks > lower) & (kinks < upper)]
        places = (kinks, np.empty(0)) if kinks.size <= _MOST_KINKS else (np.empty(0), kinks)
        return Outline(lower, upper, float(np.clip(centre, lower, upper)), spread, *places)

    def _kinks(self) -> Array:
        """Sums of a few corners of the density, and of any atoms."""
        found, most_on_atoms = [], 0.0
        atoms = np.union1d(self.claim.law.list_atoms(_FAINT), 0.0)
        for terms in range(1, _SMOOTHING_TERMS + 1) if self.claim.corners.size else ():
            level, rest = self.chance_of(terms)
            if level > math.log(_FAINT):
                found.append(sums_of([self.claim.corners] * terms))
                if atoms.any():
                    most_on_atoms = max(most_on_atoms, rest.law.isf(_FAINT / math.exp(level)))
        on_atoms = [atoms] * int(min(most_on_atoms, _MOST_KINKS))
        return np.union1d(sums_of([np.concatenate([[], *found]), *on_atoms]), 0.0)


def _bulk_from_draws(claim: Claim, counts: Array) -> tuple[float, float]:
    drawn = counts.clip(1, _MOST_DRAWN).astype(int)
    draws = claim.law.rvs(drawn.sum(), 0).clip(-_LARGE / _MOST_DRAWN, _LARGE / _MOST_DRAWN)
    totals = np.add.reduceat(draws, np.cumsum(drawn) - drawn) * counts.clip(1) / drawn
    own = (claim.continuous or claim.law).outline
    if np.count_nonzero(totals) < _SAMPLES / 8:  # nearly every term is 0
        return own.centre, own.spread
    first, centre, third = np.quantile(totals[totals != 0], [0.25, 0.5, 0.75], method="nearest")
    return float(centre), float(third - first) or own.spread


class Leading(Transform):
    """The part of the transform in which at most `most` terms miss the atoms."""

    shift = 0.0

    def __init__(self, whole: RandomProduct, most: int) -> None:
        claim = whole.claim
        assert claim.continuous is not None
        self._dense = claim.continuous.mgf_transform()
        self._atoms = (claim.discrete or Atoms([0.0])).mgf_transform()
        self._cases = [(k, *whole.chance_of(k)) for k in range(most + 1)]
        self._cases = [case for case in self._cases if case[1] > -np.inf]
        self._needs_density = most > 0

    def along(self, theta: float, t: Array) -> Array:
        return self._total(
            self._atoms.along(theta, t),
            self._dense.along(theta, t) if self._needs_density else 0 * t,
        )

    def real(self, theta: Array) -> Array:
        return self._total(
            self._atoms.real(theta), self._dense.real(theta) if self._needs_density else 0 * theta
        ).real

    def envelope(self, theta: float, t: Array) -> Array:
        return self._total(
            self._atoms.envelope(theta, t),
            self._dense.envelope(theta, t) if self._needs_density else 0 * t,
        ).real

    def _total(self, on_atoms: Array, dense: Array) -> Array:
        dense = np.maximum(dense.real, -_LARGE / 10) + 1j * np.imag(dense)
        terms = [level + rest.log(on_atoms) + k * dense for k, level, rest in self._cases]
        return log_sum(np.array([np.full(dense.size, -np.inf + 0j), *terms]), axis=0)
