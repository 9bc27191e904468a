"""A random sum on the line, and the order of its routes. Its atoms are a law of their own.

1. A finite mixture over the counts, if each count's sum has a formula and they are not too many.
   Or the inversion integral, if the term has no formula for its mgf and the sum is smooth.
2. The tilted Poisson sum. Near a kink it leaves out the sums with one or two continuous terms too,
   which are convolved instead.
3. Far in a heavy tail, big jumps. Or else a cut: a sum of positive terms that stays below x has no
   term above x, nor very many terms, and given that, its tail is light.
4. The mixture over the counts, one at a time. It comes before a cut if each count's sum has a
   formula, which the cut would spoil.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

import mixloom
from mixloom import Distribution
from mixloom.kit import (
    TINY,
    Answer,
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
    complement,
    convolve,
    fast_version,
    log_complement,
    table_from_values,
    table_of_random_sum,
    table_routes,
    total,
)
from mixloom_plugins.poisson_sum.random import discrete, heavy
from mixloom_plugins.poisson_sum.random.closed import ClosedForm, closed_form
from mixloom_plugins.poisson_sum.random.counts import Count, Listed, Panjer
from mixloom_plugins.poisson_sum.random.transform import Claim, Leading, RandomProduct
from mixloom_plugins.poisson_sum.settings import Settings
from mixloom_plugins.poisson_sum.terms import lattice
from mixloom_plugins.poisson_sum.terms.standard import Term, simplified, standardised
from mixloom_plugins.poisson_sum.univariate.big_jumps import BigJumps
from mixloom_plugins.poisson_sum.univariate.cut_convolution import CutConvolution
from mixloom_plugins.poisson_sum.univariate.inversion import Inversion
from mixloom_plugins.poisson_sum.univariate.line import LOG_FAINT, LineSum, law_of
from mixloom_plugins.poisson_sum.univariate.tilting import Tilted

_TOLERANCE_FACTOR = 10  # the count multiplies the term's rounding
_TARGET_FACTOR = 3  # beside a kink each digit is dear, so the series aim less far inside it
_MOST_LISTED = 2e6
_NUMERICAL = 100  # a transform of this cost is an integral
_SMOOTH_WORK, _KINKED_WORK = 6e5, 3e7  # of the series before and after its kinks are taken out
_QUICK_WORK, _MOST_CUT_WORK = 5e6, 1e8
_CONVOLVED_TERMS = 2
_WORTH_A_TABLE = 2000  # values of their convolution; a table of it takes about as many
_LOG_UNSEEN = -700.0  # atoms this light show in no value, and need not be found
_CUT_MARGIN, _CUTS_PER_OCTAVE = 3.0, 4  # a cut lies this many tilt lengths beyond x
_MOST_TABULATED, _SPARE_DEPTH = 5000.0, 4.0  # counts; and e-folds of their tail below a floor
_SURELY_BEYOND = 1e-25
_MOST_COUNTS, _WORTH_NESTING = 3000, 1e-5  # with mixed terms, each count has many cases


def random_law(term: Distribution, count: Count, settings: Settings) -> Distribution:
    if not count.law.support()[1] or not np.any(term.support()):
        return Atoms([0.0])
    if term.has_density:
        return RandomLine(term, count, settings)
    if isinstance(term, Atoms) and isinstance(count, Panjer) and not term.nodes.all():
        kept = term.nodes != 0
        fewer = count.thinned(term.weights[kept].sum())
        return random_law(Atoms(term.nodes[kept], term.weights[kept]), fewer, settings)
    atoms = term.list_atoms(TINY if np.isfinite(term.support()).all() else 1e-12)
    sizes = np.abs(atoms[atoms != 0])
    # Claims less a deductible keep the rounding of the larger numbers that they came from.
    if (step := lattice.common_step(sizes) or lattice.common_step(sizes, sizes.max())) is None:
        return discrete.enumerated(term, count.law)
    if isinstance(term, Atoms):
        term = Atoms(np.round(term.nodes / step), term.weights)
    elif step != 1:
        term = term / step
    if term.support() == (1, 1):
        return step * count.law
    return step * RandomLine(term, count, settings, on_lattice=True)


class RandomLine(LineSum):
    """Its series leaves out the sums in which at most `convolved` terms are continuous."""

    def __init__(
        self,
        term: Distribution,
        count: Count,
        settings: Settings,
        *,
        on_lattice: bool = False,
        convolved: int = 0,
    ) -> None:
        self._model = RandomSum(term, count.law)
        looser = replace(settings, tol=settings.tol * _TOLERANCE_FACTOR * _TARGET_FACTOR)
        super().__init__([Term(self._model, 1.0, 1)], looser, on_lattice=on_lattice)
        self._asked, self._support = settings, self._model.support()
        self._count, self._convolved = count, convolved
        self._claim, self.table_tolerance = Claim(term), RandomSum.table_tolerance
        self.point_cost = self._model.point_cost
        self._given_cut, self._given_count = cache(self._below_cut), cache(self._few_enough)
        self._fixed = cache(partial(mixloom.iid_sum, term))

    def __repr__(self) -> str:
        return repr(self._model)

    @cached_property
    def product(self) -> RandomProduct:
        with np.errstate(all="ignore"):
            return RandomProduct(self._model, self._claim, self._count)

    @cached_property
    def rtol(self) -> float:  # type: ignore[override]
        return max(self._asked.tol * _TOLERANCE_FACTOR, self._claim.law.rtol)

    def support(self) -> tuple[float, float]:
        return self._support

    def _tabulate(self, floor: float) -> DensityTable | None:
        """From the term's table, or from each count's formula, unless the counts are too many."""
        count = self._count.law
        if self.has_density and count.answer("sf", np.array([_MOST_TABULATED])).value[0] < floor:
            counts = np.arange(count.isf(max(np.exp(floor - _SPARE_DEPTH), TINY)) + 1)
            chances = count.answer("pmf", counts).value
            if self._has_closed_sums and counts.size < _MOST_COUNTS / 10:
                sums = [self._part([Term(self._claim.law, 1.0, n)]) for n in range(1, counts.size)]
                return table_from_values(Mixture([Atoms([0.0]), *sums], np.exp(chances)), floor)
            if (term := self._claim.law.density_table(floor)) is None:
                return None
            if table := table_of_random_sum(term, chances):
                return table
        return table_from_values(self, floor)

    def routes_for(self, query: Query) -> Iterator[Route]:
        kind = query.kind
        if kind == "pmf" and self.has_density:
            yield Route("atoms", partial(self._on_atoms, kind))
            return
        yield Route(
            "support",
            partial(self._before_the_density if self.has_density else self._off_the_support, kind),
        )
        if self._closed_form is not None:
            yield Route("mixture over the counts", partial(self._closed_form.estimate, kind))
        is_positive = self.support()[0] >= 0
        if self._on_lattice and is_positive:
            yield Route("short lattice convolution", partial(self._cut.estimate, _QUICK_WORK, kind))
        if is_positive and self.has_density and self._count.limit:
            yield Route("first counts", partial(self._beside_zero, kind))
        if is_positive and not self._count.limit:
            yield Route("cut", partial(self._by_cut, self._most_terms, self._given_count, kind))
        elif self._count.limit:
            yield from self._by_transform(query)
        by_counts = Route("sum over the counts", partial(self._by_counts, kind))
        if self._has_closed_sums:
            yield by_counts
        if is_positive and self._claim.law.support()[1] == np.inf and self._count.limit:
            yield Route("cut", partial(self._by_cut, self._largest_term, self._given_cut, kind))
        if self._on_lattice and is_positive:
            yield Route("lattice convolution", partial(self._cut.estimate, _MOST_CUT_WORK, kind))
        if not self._has_closed_sums:
            if self.has_density:
                yield from table_routes(self, kind)
            is_mixed = self.has_density and self._claim.on_atoms
            yield by_counts._replace(worth_from=_WORTH_NESTING if is_mixed else 0.0)

    def _by_transform(self, query: Query) -> Iterator[Route]:
        is_numerical = self.product.cost - self._count.cost >= _NUMERICAL
        is_smooth = (
            self.has_density and (is_numerical or any(self._heavy_sides)) and self._is_smooth
        )
        if is_smooth:
            yield Route("inversion integral", partial(self._by_inversion, query.kind))
        if self.product.cost < np.inf and (is_smooth or not (is_numerical and self._has_kinks)):
            yield self.series_route(query)
        if self.product.cost < np.inf and self._has_kinks:
            yield self._without_kinks.series_route(query)
        term = self._claim.law
        if self.has_density and 0 in term.mgf_interval() and not term.list_atoms(TINY).any():
            yield Route("big jumps", partial(self._by_big_jumps, query.kind))

    def series_route(self, query: Query) -> Route:
        return Route("Poisson sum", partial(self._by_series, query, self._heavy_sides))

    def _before_the_density(self, kind: Kind, x: Array) -> Estimate | None:
        """Up to the least sum that has a continuous term, there are only atoms."""
        assert self._claim.continuous is not None
        if (least := self._claim.law.support()[0]) < 0:
            return None
        start = self._claim.continuous.support()[0] + least * max(
            self._count.law.support()[0] - 1, 0
        )
        if not (rows := np.flatnonzero(x < start if kind == "pdf" else x <= start)).size:
            return None
        logs, errors = np.full(x.size, np.nan), np.zeros(x.size)
        rest = np.full(rows.size, heavy.log_share(self.product) if kind == "sf" else -np.inf)
        atoms = [self._on_atoms(kind, x[rows])] if self.has_atoms and kind != "pdf" else []
        logs[rows], errors[rows] = total([Estimate(rest, np.zeros(())), *atoms])
        return Estimate(logs, errors)

    def _beside_zero(self, kind: Kind, x: Array) -> Estimate | None:
        """Where a continuous term is all but never so small, three of them cannot matter."""
        assert self._claim.continuous is not None
        if (
            self._claim.corners.min(initial=np.inf) > 0
            or x.min() > self._claim.continuous.outline.centre
            or (log_one := self.product.chance_of(1)[0]) < _LOG_UNSEEN
        ):
            return None
        # Beside the sums with one such term, which have at least that probability.
        odds = min(max(self.product.mean_count, 1) ** 2, math.exp(-log_one))
        doubt = odds * self._claim.continuous.answer("cdf", x, log=False).value ** 2
        if not (rows := np.flatnonzero(doubt < self._settings.target)).size:
            return None
        logs, errors = np.full(x.size, np.nan), np.full(x.size, np.inf)
        found = total(self._without_kinks.left_out("cdf" if kind == "sf" else kind, x[rows]))
        found = Estimate(found.log_value, found.error + doubt[rows])
        logs[rows], errors[rows] = complement(found) if kind == "sf" else found
        return Estimate(logs, errors)

    @cached_property
    def _is_smooth(self) -> bool:
        return heavy.is_smooth(self.product)

    @cached_property
    def _has_closed_sums(self) -> bool:
        """Whether the sum of any fixed number of terms has a formula, as that of gammas has."""
        terms, _ = standardised(mixloom.iid_sum(self._claim.law, 2))
        return [term.copies for term in simplified(terms)] == [1]

    @cached_property
    def _closed_form(self) -> ClosedForm | None:
        return closed_form(self._claim.law, self._count.law)

    def find_outline(self) -> Outline:
        if self._closed_form is None:
            return super().find_outline()
        lower, upper = self.support()
        own = self._closed_form.sums.outline
        kinks = np.append(own.kinks, [0.0, own.lower])
        return Outline(lower, upper, own.centre, own.spread, np.unique(kinks[kinks > lower]))

    @cached_property
    def _has_kinks(self) -> bool:
        return self.has_density and max(self.product.chance_of(k)[0] for k in (1, 2)) > _LOG_UNSEEN

    @cached_property
    def _without_kinks(self) -> "RandomLine":
        return RandomLine(self._claim.law, self._count, self._asked, convolved=_CONVOLVED_TERMS)

    @cached_property
    def _inversion(self) -> Inversion:
        return heavy.inversion_of(self.product)

    def _by_inversion(self, kind: Kind, x: Array) -> Estimate:
        values, doubts = self._inversion.plain(kind, x)
        values = np.maximum(values, doubts)
        dense = Estimate(
            np.log(values) + heavy.log_share(self.product),
            doubts / values + self.product.untilted.error_of_density,
        )
        if self.product.chance_of(0)[0] < LOG_FAINT:
            return dense
        return total([dense, *super().left_out(kind, x)])

    def _new_big_jumps(self, side: int) -> BigJumps:
        if side > 0:
            return heavy.RandomJumps(self.product, side)
        reflected = RandomLine(-self._claim.law, self._count, self._asked)
        return heavy.RandomJumps(reflected.product, side)

    def _new_series(self, kind: Kind) -> Tilted:
        leaves_out = self.has_density and (self.has_atoms or self._convolved)
        atoms = (Leading(self.product, self._convolved), 0.0) if leaves_out else None
        return self._series(
            kind, atoms, _KINKED_WORK if self._convolved or not self._has_kinks else _SMOOTH_WORK
        )

    def left_out(self, kind: Kind, x: Array) -> list[Estimate]:
        few = [law.answer(kind, x).estimate().times(level) for level, law in self._first_cases]
        return [*super().left_out(kind, x), *few]

    @cached_property
    def _first_cases(self) -> list[tuple[float, Distribution]]:
        cases = (self._case(terms) for terms in range(1, self._convolved + 1))
        return [(level, law) for level, law in cases if level > -np.inf]

    def _case(self, continuous_terms: int) -> tuple[float, Distribution]:
        """The log probability that so many terms miss the atoms, and the sum given that."""
        level, rest = self.product.chance_of(continuous_terms)
        claim = self._claim
        on_atoms = claim.discrete is not None and level > -np.inf
        law = (
            random_law(claim.discrete, rest, self._asked)
            if claim.discrete and on_atoms
            else Atoms([0.0])
        )
        if not continuous_terms:
            return level, law
        assert claim.continuous is not None
        terms, offset = standardised(mixloom.iid_sum(claim.continuous, continuous_terms))
        dense = law_of(terms, self._asked, inner=True) + float(offset)
        if not np.any(law.support()):
            return level, dense
        atoms = law.list_atoms(_SURELY_BEYOND**4)
        masses = np.nan_to_num(law.pmf(atoms))  # one that is not found is reported as an error
        return level, _Convolved(Atoms(atoms, masses), dense)

    @cached_property
    def _discrete_part(self) -> tuple[float, Distribution]:
        with np.errstate(all="ignore"):
            return self._case(0)

    def _on_atoms(self, kind: Kind, x: Array) -> Estimate:
        level = self.product.chance_of(0)[0]
        if level < _LOG_UNSEEN and kind != "pmf" and self._claim.law.list_atoms(TINY).any():
            return Estimate(np.full(x.size, level), np.ones(()))
        return super()._on_atoms(kind, x)

    @cached_property
    def _cut(self) -> CutConvolution:
        return discrete.RandomCut(self._claim.law, self._count.law)

    def _by_cut(
        self,
        cuts_for: Callable[[Array], Array],
        given: Callable[[float], tuple[float, float, Distribution]],
        kind: Kind,
        x: Array,
    ) -> Estimate:
        logs, errors, cuts = np.full(x.size, np.nan), np.full(x.size, np.inf), cuts_for(x)
        for cut in np.unique(cuts[np.isfinite(cuts)]).tolist():
            (within, beyond, law), rows = given(cut), np.flatnonzero(cuts == cut)
            found = law.answer(kind, x[rows]).estimate().times(within)
            rare = [Estimate(np.full(rows.size, beyond), np.zeros(()))] * (kind == "sf")
            logs[rows], errors[rows] = total([found, *rare])
        return Estimate(logs, errors)

    def _largest_term(self, x: Array) -> Array:
        """On a grid, so that nearby points share their cut."""
        rarity = -self._claim.law.answer("sf", x).value
        steps = 2.0 ** np.ceil(np.log2(np.maximum(rarity / _CUT_MARGIN, _CUTS_PER_OCTAVE / 2)))
        cuts = 2.0 ** (np.ceil(np.log2(x) * steps + 1) / steps)
        return np.where(x > self._claim.law.outline.centre, cuts, np.nan)

    def _below_cut(self, cut: float) -> tuple[float, float, Distribution]:
        """The log probabilities that no term and that some term passes it; the law if none does."""
        term = self._claim.law
        log_passes = term.answer("sf", np.array([cut])).value
        within, count = self._count.given(0, float(log_complement(log_passes)[0]))
        beyond = float(self._count.log_fall(np.zeros(1), log_passes)[0].real)
        if self._on_lattice and cut < _MOST_LISTED:
            atoms = np.arange(np.floor(cut) + 1)
            return within, beyond, random_law(Atoms(atoms, term.pmf(atoms)), count, self._asked)
        parts = [
            (self._claim.on_atoms, self._claim.discrete),
            (self._claim.elsewhere, self._claim.continuous),
        ]
        kept = [
            (w * law.cdf(cut), mixloom.truncate(law, 0, cut))
            for w, law in parts
            if law and law.cdf(cut)
        ]
        weights, laws = zip(*kept, strict=True)
        bounded = laws[0] if len(laws) == 1 else mixloom.mixture(laws, weights)
        return within, beyond, random_law(bounded, count, self._asked)

    def _most_terms(self, x: Array) -> Array:
        """So many surely pass x, by Chernoff's bound."""
        thetas = -(2.0 ** np.arange(-30, 8, 0.5)) / self._claim.law.outline.spread
        needed = (math.log(_SURELY_BEYOND) + thetas * x[:, None]) / self.product.of_term(thetas)
        least = np.maximum(
            np.where(needed > 0, needed, np.inf).min(axis=1), self._count.law.support()[0] + 1
        )
        return np.asarray(np.ceil(2.0 ** (np.ceil(np.log2(least) * 16) / 16)))

    def _few_enough(self, most: float) -> tuple[float, float, Distribution]:
        law = self._count.law
        count = Listed(mixloom.truncate(law, 0, most))
        return law.logcdf(most), law.logsf(most), random_law(self._claim.law, count, self._asked)

    def _by_counts(self, kind: Kind, x: Array) -> Estimate:
        """Until the counts that are left cannot matter."""
        law, is_positive = self._count.law, self.support()[0] >= 0
        found = Estimate(np.full(x.size, -np.inf), np.zeros(x.size))
        doubts, rows = np.zeros(x.size), np.arange(x.size)
        for n in law.list_atoms(TINY)[:_MOST_COUNTS].tolist():
            fixed = self._fixed(n)
            own = fixed.answer(kind, x[rows]).estimate()
            found.log_value[rows], found.error[rows] = total(
                [found.take(rows), own.times(law.logpmf(n))]
            )
            # Beside a pole at 0, a density can be as high as 1 / x.
            width = np.minimum(self._claim.law.outline.spread, np.abs(x[rows]).clip(TINY))
            bound = -np.log(width) * (kind == "pdf")
            if is_positive and n and kind != "sf":  # more terms only move the law further up
                below = fixed.answer("cdf", x[rows]).value
                is_past = (below < math.log(1e-3)) & (kind == "pdf") & (n > 1)
                bound = np.where(is_past, own.log_value, bound + below * (kind != "pdf"))
            doubts[rows] = np.nan_to_num(
                np.exp(law.logsf(n) + bound - found.log_value[rows]), posinf=np.inf
            )
            if not (rows := rows[doubts[rows] > self._settings.target]).size:
                break
        return Estimate(found.log_value, found.error + doubts)

    def _cf(self, t: Array) -> Array:
        if self.has_density and self.product.cost >= _NUMERICAL:
            return np.exp(self._count.log(self.product.untilted.at(t)[0]))
        return np.exp(self._count.log(np.log(self._claim.law.cf(t))))

    def _transform(self) -> Transform:
        return self.product

    def find_moment(self, order: int, about: float) -> float:
        return self._model.moment_about(order, about)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return self._model.rvs(count, generator)


class _Convolved(Distribution):
    """Atoms plus a continuous law, summed directly: a series would meet the very same kinks."""

    def __init__(self, atoms: Atoms, dense: Distribution) -> None:
        self._atoms, self._dense, self._asked = atoms, dense, 0

    def answer(self, kind: Kind, x: Array, *, log: bool = True) -> Answer:
        self._asked += x.size * self._atoms.nodes.size
        dense = fast_version(self._dense) if self._asked > _WORTH_A_TABLE else self._dense
        return Query(kind, log, log).answer(convolve(self._atoms, dense, kind, x))
