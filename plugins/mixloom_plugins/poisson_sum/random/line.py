"""A random sum on the line, and the order of its routes. Its atoms are a law of their own.

1. A finite mixture (`by_counts`), if each count's sum has a formula and they are not too many.
   Or the inversion integral (`heavy`), if the term's mgf has no formula and the sum is smooth.
2. The tilted Poisson sum. Near a kink it leaves out the sums with `few_terms` too.
3. Far in a heavy tail, big jumps; or else, for positive terms, `cuts`.
4. The counts one at a time. They come before a cut if each count's sum has a formula, which the
   cut would spoil.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

import mixloom
from mixloom import Distribution
from mixloom.kit import (
    TINY,
    Array,
    Atoms,
    DensityTable,
    Estimate,
    Kind,
    Mixture,
    Outline,
    Query,
    RandomSum,
    Route,
    Transform,
    table_from_values,
    table_of_random_sum,
    table_routes,
    total,
)
from mixloom_plugins.poisson_sum.random import by_counts, discrete
from mixloom_plugins.poisson_sum.random.counts import Count, Panjer
from mixloom_plugins.poisson_sum.random.cuts import CountCut, TermCut
from mixloom_plugins.poisson_sum.random.few_terms import FewTerms
from mixloom_plugins.poisson_sum.random.heavy import RandomTail, Untilted, rough_frequency
from mixloom_plugins.poisson_sum.random.transform import Claim, RandomProduct
from mixloom_plugins.poisson_sum.settings import Settings
from mixloom_plugins.poisson_sum.terms import lattice
from mixloom_plugins.poisson_sum.terms.standard import Term
from mixloom_plugins.poisson_sum.univariate.big_jumps import BigJumps
from mixloom_plugins.poisson_sum.univariate.cut_convolution import LONG_WORK, SHORT_WORK
from mixloom_plugins.poisson_sum.univariate.line import inner_law_of
from mixloom_plugins.poisson_sum.univariate.summed import LOG_FAINT, Summed
from mixloom_plugins.poisson_sum.univariate.tilting import Series, terms_within

_TOLERANCE_FACTOR = 10  # the count multiplies the term's rounding
_TARGET_FACTOR = 3  # beside a kink each digit is dear, so the series aim less far inside it
_NUMERICAL = 100  # a transform of this cost is an integral
_FIRST_WORK = 6e5  # of a series whose kinks can still be taken out
_LAST_WORK = 3e7  # of any other
_MOST_TABULATED = 5000.0  # counts
_MOST_CLOSED = 300  # counts, in a table that is made from their formulas
_SPARE_DEPTH = 4.0  # e-folds of the count's tail below a table's floor
_WORTH_NESTING = 1e-5  # with mixed terms, each count has many cases


def random_law(term: Distribution, count: Count, settings: Settings) -> Distribution:
    if not count.law.support()[1] or not np.any(term.support()):
        return Atoms([0.0])
    if term.has_density:
        return RandomLine(term, count, settings)
    if isinstance(term, Atoms) and isinstance(count, Panjer) and not term.nodes.all():
        kept = term.nodes != 0
        fewer = count.thinned(term.weights[kept].sum())
        return random_law(Atoms(term.nodes[kept], term.weights[kept]), fewer, settings)
    atoms = lattice.telling_atoms(term)
    sizes = np.abs(atoms[atoms != 0])
    # Claims less a deductible keep the rounding of the larger numbers that they came from.
    if (step := lattice.common_step(sizes) or lattice.common_step(sizes, sizes.max())) is None:
        return discrete.enumerated(term, count.law)
    if isinstance(term, Atoms):
        term = Atoms(np.round(term.nodes / step), term.weights)
    elif step != 1:
        term = term / step
    return step * (count.law if term.support() == (1, 1) else RandomLine(term, count, settings))


class RandomLine(Summed):
    """Its term has a density, or else lies on the integers."""

    table_tolerance = RandomSum.table_tolerance

    def __init__(self, term: Distribution, count: Count, settings: Settings) -> None:
        self._claim, self._count = Claim(term), count
        self.product: RandomProduct = RandomProduct(self._claim, count)
        self._model = model = self.product.model
        self._support = model.support()
        self.has_atoms, self.has_density = model.has_atoms, model.has_density
        self.on_lattice, self.point_cost = not model.has_density, model.point_cost
        self._settings = settings
        self._looser = replace(settings, tol=settings.tol * _TOLERANCE_FACTOR * _TARGET_FACTOR)
        # The routes' methods. They do no work until they are asked, and keep what they learn.
        summing = partial(random_law, settings=settings)
        self._few_terms = FewTerms(self.product, summing, settings)
        self._term_cut = TermCut(self.product, summing)
        self._count_cut = CountCut(self.product, summing)
        self._cut = discrete.RandomCut(term, count.law)
        self._big_jumps = BigJumps(self.product, self._tail_on)
        self._sum_of = cache(partial(mixloom.iid_sum, term))

    def routes_for(self, query: Query) -> Iterator[Route]:
        kind, term = query.kind, self._claim.law
        if kind == "pmf" and self.has_density:
            yield Route("atoms", partial(self._on_atoms, kind))
            return
        off_the_support = self._off_the_atoms if self.on_lattice else self._before_the_density
        yield Route("support", partial(off_the_support, kind))
        if self._closed_form is not None:
            yield Route("mixture over the counts", partial(self._closed_form.estimate, kind))
        is_positive = self.support()[0] >= 0
        if is_positive and self.on_lattice:
            yield Route("short lattice convolution", partial(self._cut.estimate, SHORT_WORK, kind))
        if has_light_count := bool(self._count.limit):
            if is_positive and self.has_density:
                beside_zero = partial(self._few_terms.beside_zero, self._looser.target, kind)
                yield Route("first counts", beside_zero)
            if is_smooth := self._is_worth_an_integral:
                yield Route("inversion integral", partial(self._by_inversion, kind))
            has_series, heavy = self.product.cost < np.inf, self.product.heavy_sides()
            if has_series and (is_smooth or not (self._is_numerical and self._has_kinks)):
                yield Route("Poisson sum", partial(self._series.estimate, query, heavy))
            if has_series and self._has_kinks:
                yield Route("Poisson sum", partial(self._smoothed_series.estimate, query, heavy))
            if self.has_density and 0 in term.mgf_interval() and not term.list_atoms(TINY).any():
                yield Route("big jumps", partial(self._big_jumps.estimate, kind))
        elif is_positive:
            yield Route("cut", partial(self._count_cut.estimate, kind))
        one_by_one = Route("sum over the counts", partial(self._one_by_one, kind))
        if self._has_closed_sums:
            yield one_by_one
        if is_positive and has_light_count and term.support()[1] == np.inf:
            yield Route("cut", partial(self._term_cut.estimate, kind))
        if is_positive and self.on_lattice:
            yield Route("lattice convolution", partial(self._cut.estimate, LONG_WORK, kind))
        if not self._has_closed_sums:
            if self.has_density:
                yield from table_routes(self, kind)
            is_mixed = self.has_density and self._claim.on_atoms
            yield one_by_one._replace(worth_from=_WORTH_NESTING if is_mixed else 0.0)

    def __repr__(self) -> str:
        return repr(self._model)

    @property
    def discrete_part(self) -> tuple[float, Distribution]:  # type: ignore[override]
        return self._few_terms.none

    @cached_property
    def rtol(self) -> float:  # type: ignore[override]
        return max(self._settings.tol * _TOLERANCE_FACTOR, self._claim.law.rtol)

    def support(self) -> tuple[float, float]:
        return self._support

    def find_outline(self) -> Outline:
        if self._closed_form is None:
            return super().find_outline()
        lower, upper = self.support()
        own = self._closed_form.sums.outline
        kinks = np.append(own.kinks, [0.0, own.lower])
        return Outline(lower, upper, own.centre, own.spread, np.unique(kinks[kinks > lower]))

    def joints(self) -> Array:
        return self.outline.kinks if self.has_density and self.has_atoms else super().joints()

    def find_moment(self, order: int, about: float) -> float:
        return self._model.moment_about(order, about)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return self._model.rvs(count, generator)

    def _cf(self, t: Array) -> Array:
        if self.has_density and self.product.cost >= _NUMERICAL:
            return np.exp(self._count.log(self._untilted.of_term(t)[0]))
        return np.exp(self._count.log(np.log(self._claim.law.cf(t))))

    def _transform(self) -> Transform:
        return self.product

    def _tabulate(self, floor: float) -> DensityTable | None:
        """From the term's table, or from each count's formula, unless the counts are too many."""
        term, count = self._claim.law, self._count.law
        if self.has_density and count.answer("sf", np.array([_MOST_TABULATED])).value[0] < floor:
            counts = np.arange(count.isf(max(np.exp(floor - _SPARE_DEPTH), TINY)) + 1)
            chances = count.answer("pmf", counts).value
            if self._has_closed_sums and counts.size < _MOST_CLOSED:
                fixed = ([Term(term, copies=n)] for n in range(1, counts.size))
                sums = [inner_law_of(terms, self._settings) for terms in fixed]
                return table_from_values(Mixture([Atoms([0.0]), *sums], np.exp(chances)), floor)
            if (own := term.density_table(floor)) is None:
                return None
            if table := table_of_random_sum(own, chances):
                return table
        return table_from_values(self, floor)

    # When each route applies.

    @cached_property
    def _has_closed_sums(self) -> bool:
        return by_counts.has_closed_sums(self._claim.law)

    @property
    def _has_kinks(self) -> bool:
        return self.has_density and self._few_terms.have_kinks

    @property
    def _is_numerical(self) -> bool:
        """Whether the term's transform is an integral."""
        return self.product.cost - self._count.cost >= _NUMERICAL

    @cached_property
    def _is_worth_an_integral(self) -> bool:
        """A series would be slow or impossible, and the cf dies before it oscillates for long."""
        if not (self.has_density and (self._is_numerical or any(self.product.heavy_sides()))):
            return False
        rough = rough_frequency(self.product)
        return rough == np.inf or self._untilted.dies_before(rough)

    # The routes' other methods.

    def _before_the_density(self, kind: Kind, x: Array) -> Estimate | None:
        """Up to the least sum that has a continuous term, there are only atoms."""
        if (least := self._claim.law.support()[0]) < 0:
            return None
        other_terms = max(self._count.law.support()[0] - 1, 0)
        start = self._claim.continuous.support()[0] + least * other_terms
        if not (rows := np.flatnonzero(x < start if kind == "pdf" else x <= start)).size:
            return None
        logs, errors = np.full(x.size, np.nan), np.zeros(x.size)
        dense = np.full(rows.size, self.product.log_share if kind == "sf" else -np.inf)
        atoms = self._few_terms.values(kind, x[rows])
        logs[rows], errors[rows] = total([Estimate(dense, np.zeros(())), *atoms])
        return Estimate(logs, errors)

    @cached_property
    def _closed_form(self) -> by_counts.ClosedForm | None:
        return by_counts.closed_form(self._claim.law, self._count.law)

    def _one_by_one(self, kind: Kind, x: Array) -> Estimate:
        term, count = self._claim.law, self._count.law
        return by_counts.one_by_one(term, count, self._sum_of, self._looser.target, kind, x)

    @cached_property
    def _series(self) -> Series:
        is_mixed = self.has_density and self.has_atoms
        left_out = self._few_terms.left_out(with_kinks=False) if is_mixed else None
        most_terms = terms_within(_FIRST_WORK if self._has_kinks else _LAST_WORK, self.product)
        return Series(self.product, self._looser, most_terms, left_out)

    @cached_property
    def _smoothed_series(self) -> Series:
        left_out = self._few_terms.left_out(with_kinks=True)
        return Series(self.product, self._looser, terms_within(_LAST_WORK, self.product), left_out)

    @cached_property
    def _untilted(self) -> Untilted:
        return Untilted(self.product)

    def _by_inversion(self, kind: Kind, x: Array) -> Estimate:
        has_atoms = self.product.chance_of(0)[0] >= LOG_FAINT
        atoms = self._few_terms.values(kind, x) if has_atoms else []
        return total([self._untilted.estimate(kind, x), *atoms])

    def _tail_on(self, side: int) -> RandomTail:
        if side > 0:
            return RandomTail(self._untilted)
        return RandomTail(Untilted(RandomProduct(Claim(-self._claim.law), self._count)))
