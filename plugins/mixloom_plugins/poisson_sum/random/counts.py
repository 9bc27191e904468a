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
_TERMS_AT_ONCE = 2**16  # bounds the memory
_MOST_LISTED = 1e6  # a count that goes on beyond so many values has a heavy tail
_MOST_LISTING_WORK = 3e7  # and so has a slow one that takes more to list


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
        """Condition on the number of marked terms, if each is unmarked with chance exp(log_rest).

        It returns the log of G's Taylor coefficient of order `marked` at that chance, and the
        count of the unmarked terms given so many marked ones.
        """


def _at_least(logs: Array, least: float) -> Array:
    """Complex logarithms without a real part of -inf, which any product would turn into NaN."""
    return np.asarray(np.maximum(logs.real, least) + 1j * np.imag(logs))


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
        elif beta > EPS:
            law = look_up("nbinom")(mean / beta, 1 / (1 + beta))
        else:
            law = look_up("poisson")(mean)
        return law

    def log(self, w: Array) -> Array:
        return np.where(w.real < self.limit, self._of_change(np.expm1(w + 0j)), np.inf)

    def _of_change(self, change: Array) -> Array:
        if not self._beta:
            return self._mean * change
        logs = _at_least(scipy.special.log1p(-self._beta * change), -1 / EPS)
        return np.asarray(-self._mean / self._beta * logs)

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
        if not self._at_zero:
            return positive
        return Mixture([Atoms([0.0]), positive], [self._at_zero, 1 - self._at_zero])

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
    def neglected(self) -> float:  # type: ignore[override]
        return self._listed[2]

    @property
    def limit(self) -> float:  # type: ignore[override]
        return 0.0 if self.neglected > 10 * TINY else np.inf

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        _, logs, _ = self._listed
        return 2.0 * np.count_nonzero(logs > logs.max() + _LOG_NEGLIGIBLE) or 1.0

    def log(self, w: Array) -> Array:
        w, result = _at_least(w, np.log(TINY)), np.empty(w.size, complex)
        for rows in self._blocks(w):
            counts, logs = self._relevant(w[rows].real, 0)
            result[rows] = log_sum(logs + counts * w[rows, None])
        return result

    def log_fall(self, w: Array, log_step: Array) -> Array:
        """Each power z**n falls by the share 1 - (1 - step / z)**n."""
        w, result = _at_least(w, np.log(TINY)), np.empty(w.size, complex)
        for rows in self._blocks(w):
            log_ratio = log_step[rows, None] - w[rows, None]
            change = _at_least(scipy.special.log1p(-np.exp(log_ratio + 0j)), np.log(TINY))
            levels = np.append(w[rows].real, w[rows].real + change[:, 0].real.clip(0))
            counts, logs = self._relevant(levels, 1)
            linear = log_ratio + np.log(counts)
            shares = np.where(linear.real < _LOG_LINEAR, linear, _log_one_less(counts * change))
            result[rows] = log_sum(logs + counts * w[rows, None] + shares)
        return result

    def _blocks(self, w: Array) -> list[Array]:
        """Rows of like real parts, for which the same counts matter."""
        order = np.argsort(w.real)
        return [order[block] for block in blocks(w.size, _TERMS_AT_ONCE // int(self.cost))]

    def _from(self, least: int) -> tuple[Array, Array]:
        counts, logs, _ = self._listed
        return counts[counts >= least], logs[counts >= least]

    def _relevant(self, levels: Array, least: int) -> tuple[Array, Array]:
        """The counts from `least` on whose terms matter somewhere between the real parts given."""
        counts, logs = self._from(least)
        ends = logs + counts * np.array([[np.nanmin(levels)], [np.nanmax(levels)]])
        [_, places] = np.nonzero(~(ends < ends.max(axis=1, keepdims=True) + _LOG_NEGLIGIBLE))
        kept = slice(places.min(), places.max() + 1)
        charge(counts.size / 4 + 3 * levels.size * counts[kept].size)
        return counts[kept], logs[kept]

    def given(self, marked: int, log_rest: float) -> tuple[float, Count]:
        last = self._listed[0][-1]
        if not self.limit and np.log(self.neglected) + log_rest * last > _LOG_NEGLIGIBLE:
            raise LimitError(
                f"iid_sum: {self.law.short_text()} has too long a tail "
                "for a term that is nearly always on an atom."
            )
        counts, logs = self._from(marked)
        rest = counts - marked
        if marked:  # the ways to choose them
            logs = logs - np.log1p(counts) - scipy.special.betaln(rest + 1, marked + 1)
        logs = logs + np.where(rest > 0, rest * log_rest, 0.0)
        if (level := float(log_sum(logs))) == -np.inf:
            return level, Panjer(0.0, 0.0)
        return level, Listed(Atoms(rest, np.exp(logs - level)))


def count_of(law: Distribution) -> Count:
    """With a formula if it is in Panjer's class, but perhaps for its mass at 0."""
    if (found := _in_panjers_class(law)) is not None:
        return found
    at_zero, positive = 0.0, law
    if isinstance(law, Mixture):
        not_zero = [row for row, part in enumerate(law.components) if part.support()[1]]
        if len(not_zero) == 1:
            at_zero, positive = 1 - law.weights[not_zero[0]], law.components[not_zero[0]]
    if isinstance(positive, Truncated) and 0 < positive.lower <= 1 and positive.upper == np.inf:
        base = _in_panjers_class(positive.of)
    elif _is_plain(positive, "geom"):
        base = _in_panjers_class(positive - 1)
    else:
        base = _in_panjers_class(positive)
        at_zero = law.pmf(0.0)
    return ZeroModified(base, at_zero) if base is not None and at_zero < 1 else Listed(law)


def _is_plain(law: Distribution, family: str, loc: float = 0.0) -> bool:
    if not isinstance(law, Member):
        return False
    return law.batch.family.name == family and law.batch.loc.item() == loc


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
    if _is_plain(law, "nbinom") or _is_plain(law, "geom", -1):
        return Panjer(mean, (1 - last) / last)
    return None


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
    mixed = Mixture(laws, rates) if len(laws) > 1 else laws[0]
    return [*others, Term(RandomSum(mixed, look_up("poisson")(sum(rates))))]
