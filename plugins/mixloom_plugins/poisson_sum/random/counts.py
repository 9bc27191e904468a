"""A count's probability generating function G, in logarithms, at z = exp(w) for complex w."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import cast

import numpy as np
import scipy

from mixloom import Distribution
from mixloom.kit import (
    EPS,
    TINY,
    Array,
    Atoms,
    Compound,
    LimitError,
    Member,
    Mixture,
    RandomSum,
    Truncated,
    blocks,
    charge,
    log_sum,
    look_up,
)
from mixloom_plugins.poisson_sum.terms.standard import Term

_LOG_LINEAR = -40.0  # a smaller change in log G is linear in its cause
_LOG_NEGLIGIBLE = -45.0  # 3e-20 of the largest term
_TERMS_AT_ONCE = 2**16
_MOST_LISTED, _MOST_LISTING_WORK = 1e6, 3e7  # a count that goes on beyond these has a heavy tail


class Count(ABC):
    law: Distribution
    limit = np.inf
    """The real w below which G is finite."""
    cost = 1.0
    neglected = 0.0
    """The probability of the counts that it leaves out."""

    @abstractmethod
    def log(self, w: Array) -> Array:
        """log G(z)."""

    @abstractmethod
    def log_fall(self, w: Array, log_step: Array) -> Array:
        """log(G(z) - G(z - step)), with all its digits however small the step is."""

    @abstractmethod
    def given(self, marked: int, log_rest: float) -> "tuple[float, Count]":
        """When each term is marked or not, the latter with probability p = exp(log_rest):

        the log of G's Taylor coefficient of order `marked` at p, and the count of the unmarked
        terms given so many marked ones.
        """


def _log_one_less(logs: Array) -> Array:
    """log(1 - exp(logs)), for complex logs of any size."""
    is_large = logs.real > -_LOG_LINEAR
    return np.where(is_large, logs + 1j * np.pi, np.log(-np.expm1(np.where(is_large, -1, logs))))


class Panjer(Count):
    """G = (1 - beta (z - 1))**(-mean / beta): binomial, Poisson or negative binomial, as beta is
    below, at or above 0 (Panjer, 1981)."""

    def __init__(self, mean: float, beta: float) -> None:
        self._mean, self._beta = mean, beta
        self.limit = math.log1p(1 / beta) if beta > 0 else np.inf

    @cached_property
    def law(self) -> Distribution:  # type: ignore[override]
        mean, beta = self._mean, self._beta
        if mean < TINY:
            return Atoms([0.0])
        if beta < 0:
            law: Distribution = look_up("binom")(round(-mean / beta), -beta)
        else:
            law = (
                look_up("nbinom")(mean / beta, 1 / (1 + beta))
                if beta > EPS
                else look_up("poisson")(mean)
            )
        return law

    def log(self, w: Array) -> Array:
        return np.where(w.real < self.limit, self._of_change(np.expm1(w + 0j)), np.inf)

    def _of_change(self, change: Array) -> Array:
        if not self._beta:
            return self._mean * change
        logs = scipy.special.log1p(-self._beta * change)
        return np.asarray(
            -self._mean / self._beta * (np.maximum(logs.real, -1 / EPS) + 1j * logs.imag)
        )

    def log_fall(self, w: Array, log_step: Array) -> Array:
        log_ratio = log_step - scipy.special.log1p(-self._beta * np.expm1(w + 0j))
        linear = log_ratio + math.log(self._mean)
        share = _log_one_less(self._of_change(-np.exp(log_ratio)))
        is_linear = np.maximum(linear.real, log_ratio.real) < _LOG_LINEAR
        return np.asarray(self.log(w) + np.where(is_linear, linear, share))

    def given(self, marked: int, log_rest: float) -> tuple[float, Count]:
        means = np.maximum(self._mean + self._beta * np.arange(marked + 1), 0.0)
        means[means < 4 * EPS * self._mean] = 0.0  # a binomial has run out of trials
        level = Panjer(means[-1], self._beta).log(np.array([log_rest]))[0].real
        level += np.log(means[:-1]).sum() - math.lgamma(marked + 1)
        shrinkage = math.exp(log_rest) / (1 - self._beta * math.expm1(log_rest))
        return float(level), Panjer(means[-1] * shrinkage, self._beta * shrinkage)

    def thinned(self, chance: float) -> "Panjer":
        """The count of the terms that are kept, each with this chance."""
        return Panjer(self._mean * chance, self._beta * chance)


class ZeroModified(Count):
    """0 with the probability `at_zero`, and otherwise `base` given that it is not 0."""

    def __init__(self, base: Panjer, at_zero: float) -> None:
        self._base, self._at_zero, self.limit = base, at_zero, base.limit
        self._log_scale = math.log1p(-at_zero) - base.log_fall(np.zeros(1), np.zeros(1))[0].real

    @cached_property
    def law(self) -> Distribution:  # type: ignore[override]
        positive = Truncated(self._base.law, 1, np.inf)
        return (
            Mixture([Atoms([0.0]), positive], [self._at_zero, 1 - self._at_zero])
            if self._at_zero
            else positive
        )

    def log(self, w: Array) -> Array:
        positive = self.log_fall(w, w)
        if self._at_zero:
            positive = log_sum(np.stack([positive, np.full(w.shape, math.log(self._at_zero))]), 0)
        return np.where(w.real < self.limit, positive, np.inf)

    def log_fall(self, w: Array, log_step: Array) -> Array:
        return np.asarray(self._log_scale + self._base.log_fall(w, log_step))

    def given(self, marked: int, log_rest: float) -> tuple[float, Count]:
        level, base = self._base.given(marked, log_rest)
        if marked:
            return level + self._log_scale, base
        level = float(self.log(np.array([log_rest]))[0].real)
        at_zero = math.exp(np.log(self._at_zero) - level) if level > -np.inf else 1.0
        assert isinstance(base, Panjer)
        return level, ZeroModified(base, at_zero) if at_zero < 1 else Panjer(0.0, 0.0)


class Listed(Count):
    """Any other count, as a polynomial. Listing it can be slow, and waits until that is needed."""

    def __init__(self, law: Distribution) -> None:
        self.law = law

    @cached_property
    def _listed(self) -> tuple[Array, Array, float]:
        """The counts, their log probabilities, and the probability of all the others."""
        law = self.law
        most = np.floor(min(_MOST_LISTED, _MOST_LISTING_WORK / law.point_cost))
        is_long = law.answer("sf", np.array([law.outline.centre + most]), log=False).value[0] > TINY
        counts = law.support()[0] + np.arange(most / 16) if is_long else law.list_atoms(TINY)
        logs = law.answer("pmf", counts).value
        neglected = float(law.sf(counts[-1]) + law.cdf(counts[0] - 1))
        return counts[logs > -np.inf], logs[logs > -np.inf], neglected

    @property
    def _counts(self) -> Array:
        return self._listed[0]

    @property
    def _logs(self) -> Array:
        return self._listed[1]

    @property
    def neglected(self) -> float:  # type: ignore[override]
        return self._listed[2]

    @property
    def limit(self) -> float:  # type: ignore[override]
        return 0.0 if self.neglected > 10 * TINY else np.inf

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return 2.0 * np.count_nonzero(self._logs > self._logs.max() + _LOG_NEGLIGIBLE) or 1.0

    def log(self, w: Array) -> Array:
        return self._sum(w, None)

    def log_fall(self, w: Array, log_step: Array) -> Array:
        return self._sum(w, log_step)

    def _sum(self, w: Array, log_step: Array | None) -> Array:
        w = np.maximum(w.real, np.log(TINY)) + 1j * np.imag(w)
        result, order = np.empty(w.size, complex), np.argsort(w.real)
        for block in blocks(w.size, _TERMS_AT_ONCE // int(self.cost)):
            rows = order[block]
            if log_step is None:
                counts, logs = self._relevant(w[rows].real, 0)
                result[rows] = log_sum(logs + counts * w[rows, None])
                continue
            log_ratio = log_step[rows, None] - w[rows, None]
            change = scipy.special.log1p(-np.exp(log_ratio + 0j))
            change = np.maximum(change.real, np.log(TINY)) + 1j * change.imag
            counts, logs = self._relevant(
                np.append(w[rows], w[rows] + change[:, 0].real.clip(0)).real, 1
            )
            is_linear = log_ratio.real + np.log(counts) < _LOG_LINEAR
            shares = np.where(is_linear, log_ratio + np.log(counts), _log_one_less(counts * change))
            result[rows] = log_sum(logs + counts * w[rows, None] + shares)
        return result

    def _relevant(self, levels: Array, least: int) -> tuple[Array, Array]:
        """The counts from `least` on whose terms matter somewhere between the real parts given."""
        counts, logs = (each[self._counts >= least] for each in (self._counts, self._logs))
        ends = logs + counts * np.array([[np.nanmin(levels)], [np.nanmax(levels)]])
        [_, places] = np.nonzero(~(ends < ends.max(axis=1, keepdims=True) + _LOG_NEGLIGIBLE))
        kept = slice(places.min(), places.max() + 1)
        charge(counts.size / 4 + 3 * levels.size * counts[kept].size)
        return counts[kept], logs[kept]

    def given(self, marked: int, log_rest: float) -> tuple[float, Count]:
        rest = self._counts[self._counts >= marked] - marked
        if (
            not self.limit
            and np.log(self.neglected) + log_rest * self._counts[-1] > _LOG_NEGLIGIBLE
        ):
            raise LimitError(
                f"iid_sum: {self.law.short_text()} has too long a tail "
                "for a term that is nearly always on an atom."
            )
        ways = (
            -np.log1p(rest + marked) - scipy.special.betaln(rest + 1, marked + 1) if marked else 0.0
        )
        logs = self._logs[self._counts >= marked] + ways + np.where(rest > 0, rest * log_rest, 0.0)
        if (level := float(log_sum(logs))) == -np.inf:
            return level, Panjer(0.0, 0.0)
        return level, Listed(Atoms(rest, np.exp(logs - level)))


def count_of(law: Distribution) -> Count:
    if (found := _in_panjers_class(law)) is not None:
        return found
    at_zero, positive = 0.0, law
    if isinstance(law, Mixture):
        others = [
            (w, part)
            for w, part in zip(law.weights, law.components, strict=True)
            if part.support()[1]
        ]
        if len(others) == 1:
            at_zero, positive = 1 - others[0][0], others[0][1]
    if isinstance(positive, Truncated) and 0 < positive.lower <= 1 and positive.upper == np.inf:
        base = _in_panjers_class(positive.of)
    elif _is_plain(positive, "geom"):
        base = _in_panjers_class(positive - 1)
    else:
        base = _in_panjers_class(positive)
        at_zero = law.pmf(0.0)
    return ZeroModified(base, at_zero) if base is not None and at_zero < 1 else Listed(law)


def _is_plain(law: Distribution, family: str, loc: float = 0.0) -> bool:
    return isinstance(law, Member) and (law.batch.family.name, law.batch.loc.item()) == (
        family,
        loc,
    )


def _in_panjers_class(law: Distribution) -> Panjer | None:
    if isinstance(law, Compound):
        law = _by_conjugacy(law)
    if not isinstance(law, Member):
        return None
    mean, last = law.mean(), law.batch.theta[-1].item() if law.batch.theta else 0.0
    if _is_plain(law, "poisson"):
        return Panjer(mean, 0.0)
    if _is_plain(law, "binom") or _is_plain(law, "bernoulli"):
        return Panjer(mean, -last)
    return (
        Panjer(mean, (1 - last) / last)
        if _is_plain(law, "nbinom") or _is_plain(law, "geom", -1)
        else None
    )


def _by_conjugacy(law: Compound) -> Distribution:
    """A Poisson law whose mean is a multiple of a gamma variable is negative binomial."""
    mixing = law.mixing
    line = law.conditional.structure.dependence(0, mixing.support())
    if line is None or not (isinstance(mixing, Member) and mixing.has_density):
        return law
    if (line.family.name, line.parameter, line.power) != ("poisson", "mu", 1):
        return law
    prior = mixing.batch.transformed(line.slope, line.fixed["mu"])
    found = line.family.averaged_over("mu", prior, *line.fixed.values())
    return law if found is None else cast(Distribution, found.member(0))


def with_poisson_sums_merged(terms: list[Term]) -> list[Term]:
    """Independent sums with Poisson counts are one such sum, of the mixture of their terms."""
    chosen, others = [], []
    for term in terms:
        if isinstance(law := term.law, RandomSum) and _is_plain(law.count, "poisson"):
            chosen.append((term.copies * law.count.mean(), term.factor * law.of))
        else:
            others.append(term)
    if sum(term.copies for term in terms) - sum(term.copies for term in others) < 2:
        return terms
    rates, laws = zip(*chosen, strict=True)
    merged = RandomSum(
        Mixture(laws, rates) if len(laws) > 1 else laws[0], look_up("poisson")(sum(rates))
    )
    return [*others, Term(merged, 1.0, 1)]
