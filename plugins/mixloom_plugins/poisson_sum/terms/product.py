"""The transform of a sum of given terms, which is the product of theirs; and the sum's outline."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from mixloom.kit import EPS, Array, Batch, Member, Outline, Transform
from mixloom_plugins.poisson_sum.terms.factors import MANY_COPIES, Copies, OneFamily
from mixloom_plugins.poisson_sum.terms.standard import Term, has_no_pole
from mixloom_plugins.poisson_sum.terms.transform import BULK_OF_ATOMS, FAINT, SumTransform

_FEW_COPIES = 8  # a sum of more is smooth, and its bulk is not where its terms' bulks add up to
_SMOOTHING_COPIES = 4  # so many bounded densities give two continuous derivatives
_MOST_KINKS = 64  # more become marks, at which no integral is cut
_MOST_SUMS = 2560  # more marks are thinned out
_APART = 2  # in spreads: a peak so far from every corner needs a mark of its own


class Product(SumTransform):
    """The transform of the sum less its `shift`.

    The shift is the mean of the terms with very many copies, which would otherwise cost digits.
    It is 0 unless the product is `centred`.
    """

    def __init__(
        self, terms: list[Term], on_lattice: bool = False, *, centred: bool = True
    ) -> None:
        self.terms, self.on_lattice = terms, on_lattice
        self.has_atoms = all(term.law.has_atoms for term in terms)
        if on_lattice:
            self.strides = {round(abs(term.factor)) for term in terms}
        is_batched = [
            has_formula(term) and not (centred and term.copies > MANY_COPIES) for term in terms
        ]
        self._families = [
            OneFamily(batch, [terms[row] for row in rows])
            for batch, rows in _by_family(terms, is_batched)
        ]
        self._parts: list[Transform] = [*self._families]
        means = []
        for term, batched in zip(terms, is_batched, strict=True):
            if not batched:
                self._parts.append(single := Copies(term))
                means.append(single.mean * term.factor * term.copies)
                if not on_lattice and float(np.float32(single.mean)) != single.mean:  # 0.5 is exact
                    self.shift_error += 2 * EPS * abs(means[-1])
        self.continues = all(is_batched) and all(map(has_continuation, terms))
        """Whether it has a formula that holds beyond its interval, away from the real axis."""
        total = math.fsum(means)
        self.shift = float(round(total)) if on_lattice else total
        self._drift = total - self.shift
        lowers, uppers = zip(*(part.interval for part in self._parts), strict=True)
        self.interval = max(lowers), min(uppers)
        self.cost = sum(part.cost for part in self._parts)
        self.may_recur = any(part.may_recur for part in self._parts)
        self.noise = sum(part.noise for part in self._parts) + EPS * math.sqrt(len(terms))

    def along(self, theta: float, t: Array) -> Array:
        drift = self._drift * (theta + 1j * t)
        return sum((part.along(theta, t) for part in self._parts), drift)

    def real(self, theta: Array) -> Array:
        return sum((part.real(theta) for part in self._parts), self._drift * theta)

    def envelope(self, theta: float, t: Array) -> Array:
        drift = np.full(t.size, self._drift * theta)
        return sum((part.envelope(theta, t) for part in self._parts), drift)

    def continued(self, s: Array) -> Array:
        """The log transform at any complex points, if it `continues`."""
        return sum((family.total(s) for family in self._families), np.zeros_like(s))

    def cancelled(self, theta: float) -> float:
        """How much of the terms' log transforms at theta cancels in their sum."""
        if not self.continues or len({term.factor > 0 for term in self.terms}) == 1:
            return 0.0
        logs = np.concatenate([family.each(theta) for family in self._families])
        return float(np.abs(logs).sum() - abs(logs.sum()))

    def inherited_error(self) -> float:
        return sum(part.inherited_error() for part in self._parts)

    @cached_property
    def frequency_of_atoms(self) -> float:  # type: ignore[override]
        laws = [(law, abs(factor)) for law, factor, _ in self.terms if law.has_atoms]
        gaps = [np.diff(law.list_atoms(BULK_OF_ATOMS)) * factor for law, factor in laws]
        return max((2 * np.pi / float(np.median(each)) for each in gaps if each.size), default=0.0)

    @cached_property
    def outline(self) -> Outline:  # type: ignore[override]
        factors = np.array([term.factor for term in self.terms])
        copies = np.array([float(term.copies) for term in self.terms])
        outlines = _outlines(self.terms)
        ends = np.sort(outlines[:, :2] * (factors * copies)[:, None], axis=1)
        lower, upper = (math.fsum(side) for side in ends.T)
        centre = float(factors * copies @ outlines[:, 2])
        spread = math.hypot(*(factors * np.sqrt(copies) * outlines[:, 3]))
        kinks = marks = np.empty(0)
        if copies.sum() <= _FEW_COPIES:
            kinks, marks = (each[(each > lower) & (each < upper)] for each in self._features())
        elif self.cost < np.inf:
            centre, spread = self._bulk_from_cf(spread)
        return Outline(lower, upper, float(np.clip(centre, lower, upper)), spread, kinks, marks)

    def _features(self) -> tuple[Array, Array]:
        """The sum's kinks and marks. A kink needs one in every term; else it is a place to look."""
        corners, places = [], []
        for law, factor, copies in self.terms:
            outline = law.outline
            points = np.append(
                outline.kinks, [end for end in (outline.lower, outline.upper) if math.isfinite(end)]
            )
            if law.has_atoms:
                points = np.union1d(points, law.list_atoms(FAINT))
            corners += [factor * points] * copies
            if (
                law.has_density
                and (np.abs(points - outline.centre) > _APART * outline.spread).all()
            ):
                points = np.append(points, outline.centre)
            places += [factor * np.append(points, outline.marks)] * copies
        kinks, marks = sums_of(corners), sums_of(places)
        if not 0 < kinks.size <= _MOST_KINKS or self._has_faint_kinks():
            return np.empty(0), marks
        return kinks, np.setdiff1d(marks, kinks)

    def _has_faint_kinks(self) -> bool:
        """Whether the sum is so smooth, and free of gaps, that marks suffice for its kinks."""
        is_few = sum(term.copies for term in self.terms) < _SMOOTHING_COPIES
        if is_few or any(law.has_atoms or law.outline.kinks.size > 1 for law, _, _ in self.terms):
            return False
        return sum(term.copies for term in self.terms if has_no_pole(term.law)) >= _SMOOTHING_COPIES


def has_formula(term: Term) -> bool:
    """Whether the term's mgf has a formula."""
    return isinstance(term.law, Member) and term.law.batch.has_mgf


def has_continuation(term: Term) -> bool:
    return isinstance(term.law, Member) and term.law.batch.family.mgf_continues


def _by_family(terms: list[Term], is_chosen: list[bool]) -> Iterator[tuple[Batch, list[int]]]:
    """The chosen members of each family as one batch, with their places among the terms."""
    families: dict[Any, dict[int, Batch]] = {}
    for row, (law, _, _) in enumerate(terms):
        if is_chosen[row] and isinstance(law, Member):
            families.setdefault(law.batch.family, {})[row] = law.batch
    return ((Batch.join(list(own.values())), list(own)) for own in families.values())


def _outlines(terms: list[Term]) -> Array:
    """A row of the ends, the centre and the spread of each law. Many are found by family."""
    found = np.empty((len(terms), 4))
    is_batched = [len(terms) > _FEW_COPIES and isinstance(term.law, Member) for term in terms]
    for batch, rows in _by_family(terms, is_batched):
        found[rows] = np.column_stack(batch.outlines()[:4])
    for row in np.flatnonzero(np.logical_not(is_batched)):
        found[row] = terms[row].law.outline[:4]
    return found


def sums_of(choices: list[Array]) -> Array:
    """The distinct sums of one number from each array, thinned out if they are very many."""
    sums = np.zeros(1)
    for each in choices:
        sums = np.add.outer(sums, each[:: each.size // _MOST_SUMS + 1]).ravel()
        if sums.size > 1:
            sums.sort()
            is_new = sums[1:] - sums[:-1] > 8 * EPS * max(-sums[0], sums[-1])
            sums = np.concatenate([sums[:1], sums[1:][is_new]])
            sums = sums[:: sums.size // _MOST_SUMS + 1]
    return sums
