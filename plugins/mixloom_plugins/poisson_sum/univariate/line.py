"""A sum of given terms on the line, and the order of its routes.

1. The Poisson sum of the tilted law (`tilting`), wherever the mgf exists on that side. Where that
   is long and the terms allow it, a `contour` comes first.
2. For heavy tails, the inversion integral (`inversion`), and further out `big_jumps`.
3. On a lattice, `cut_convolution`. It comes first if it is quicker than the series.
4. `convolutions`, on a kink, in a deep valley and far out in a heavy tail.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from mixloom import Distribution
from mixloom.kit import (
    NESTED_LAW,
    Array,
    Atoms,
    DensityTable,
    Estimate,
    Kind,
    Mixture,
    Query,
    Route,
    Scaled,
    Sum,
    convolve,
    is_nested,
    is_slow,
    limit_of_density,
    nearest_of,
    table_routes,
)
from mixloom_plugins.poisson_sum.settings import Settings
from mixloom_plugins.poisson_sum.terms import lattice
from mixloom_plugins.poisson_sum.terms.product import Product, has_continuation
from mixloom_plugins.poisson_sum.terms.standard import (
    Term,
    as_cases,
    discrete_parts,
    has_no_pole,
    simplified,
    standardised,
)
from mixloom_plugins.poisson_sum.univariate import convolutions
from mixloom_plugins.poisson_sum.univariate.big_jumps import BigJumps, FixedTail
from mixloom_plugins.poisson_sum.univariate.cut_convolution import (
    LONG_WORK,
    SHORT_WORK,
    CutConvolution,
)
from mixloom_plugins.poisson_sum.univariate.integrand import LeftOut
from mixloom_plugins.poisson_sum.univariate.inversion import Inversion, characteristic_of
from mixloom_plugins.poisson_sum.univariate.summed import LOG_FAINT, Summed
from mixloom_plugins.poisson_sum.univariate.tilting import (
    MOST_SERIES_WORK,
    Contours,
    Series,
    terms_within,
)

_HEAVY_TAIL_FACTOR = 10  # without a transform on both sides, a series has one digit less to give
_SERIES_WORK = {1: 2e4, 2: 2e4, 3: 2e5}  # by copies: a convolution can take over for about as much
_SHORT_SERIES = 1024  # terms; a contour has about as many nodes
_LONG_SUM = 100  # laws. Their series is interpolated, and so costs far less for each term
_SHORT_INTERPOLATED_SERIES = 2**14  # terms; these then take as long as a contour
_SLOW_TRANSFORM = 1000  # at this cost of one value, a short convolution is quicker than a series
_FEW_ATOMS = 100  # a sum over them is quicker than a series that is as many times too fine
_FEW_COPIES = 4  # for more, a convolution needs tables of tables, which take seconds
_WORTH_NESTING = 1e-7  # and those reach little more than this
_ATOM_TAIL = 1e-40  # of each term, when atoms on no lattice are listed


def law_of(terms: list[Term], settings: Settings, *, inner: bool = False) -> Distribution:
    """The law of the sum of `standardised` terms.

    An `inner` one is part of a convolution, and skips the series.
    """
    exact = settings.simplify or inner
    terms = simplified(terms) if exact else terms
    if not terms:
        return Atoms([0.0])
    if exact and [term.copies for term in terms] == [1]:
        return terms[0].factor * terms[0].law
    if any(term.law.has_density for term in terms):
        return LineSum(terms, settings, inner=inner)
    if (found := lattice.on_integers(terms)) is None:
        listed = lattice.convolved(terms)
        return Scaled(listed, 1.0, 0.0) if listed else _OffLattice(terms, settings, inner=inner)
    terms, step, origin = found
    law = (exact and lattice.convolved(terms)) or LineSum(terms, settings, on_lattice=True)
    return step * law + float(origin)


def inner_law_of(terms: list[Term], settings: Settings) -> Distribution:
    """The same for terms in any form."""
    standard, offset = standardised(*terms)
    return law_of(standard, settings, inner=True) + float(offset)


class LineSum(Summed):
    """`on_lattice`, its terms are on the integers. See `law_of` for an `inner` one."""

    def __init__(
        self,
        terms: list[Term],
        settings: Settings,
        *,
        on_lattice: bool = False,
        inner: bool = False,
    ) -> None:
        self._terms, self._settings = terms, settings
        self.on_lattice, self._inner = on_lattice, inner
        self.has_atoms = all(term.law.has_atoms for term in terms)
        self.has_density = any(term.law.has_density for term in terms)
        self._copies = sum(term.copies for term in terms)
        self.point_cost = NESTED_LAW if convolutions.tables_are_best(terms) else Sum.point_cost
        self.table_tolerance = max(settings.target, Distribution.table_tolerance)

    def routes_for(self, query: Query) -> Iterator[Route]:
        kind = query.kind
        if kind == "pmf" and self.has_density:
            yield Route("atoms", partial(self._on_atoms, kind))
            return
        yield Route(
            "support", self._at_the_ends if kind == "pdf" else partial(self._off_the_atoms, kind)
        )
        if self._can_cut and self._is_quicker_to_cut:
            yield Route("short lattice convolution", partial(self._cut.estimate, SHORT_WORK, kind))
        if self._is_sparse_lattice:
            yield Route("convolution over atoms", partial(convolve, *self._halves, kind))
        if self._has_series and not self._is_quicker_to_convolve:
            heavy = self.product.heavy_sides()
            if all(map(has_continuation, self._terms)):
                if self._short_series is not None:
                    yield Route("Poisson sum", partial(self._by_short_series, query, heavy))
                yield Route("bent contour", partial(self._contours.estimate, query, [False, False]))
            yield Route("Poisson sum", partial(self._series.estimate, query, heavy))
            if any(heavy) and self._has_no_atoms_to_speak_of:
                yield Route("inversion integral", partial(self._by_inversion, kind))
            if any(heavy) and self.has_density:
                yield Route("big jumps", partial(self._big_jumps.estimate, kind))
            if (without_mgf := [end == 0 for end in self.product.interval]) != heavy:
                in_a_long_tail = partial(self._series.estimate, query, without_mgf)
                yield Route("Poisson sum in a long tail", in_a_long_tail)
        if self._is_worth_a_table:
            yield from table_routes(self, kind)
        if self._can_cut:
            yield Route("lattice convolution", partial(self._cut.estimate, LONG_WORK, kind))
        if (cases := self._cases) is not None:
            yield Route("cases", lambda x: cases.answer(kind, x, log=query.log).estimate())
        elif convolutions.can_halve(self._terms) or not self._has_series:
            by_halves = partial(convolve, *self._halves, kind)
            worth_from = _WORTH_NESTING if self._copies > _FEW_COPIES else 0.0
            yield Route("convolution", by_halves, worth_from=worth_from)

    @cached_property
    def product(self) -> Product:  # type: ignore[override]
        with np.errstate(all="ignore"):
            return Product(self._terms, self.on_lattice)

    @cached_property
    def discrete_part(self) -> tuple[float, Distribution]:  # type: ignore[override]
        log_share, parts = discrete_parts(self._terms)
        return log_share, inner_law_of(parts, self._settings)

    @cached_property
    def rtol(self) -> float:  # type: ignore[override]
        is_tight = is_nested(self) or self._has_light_tails
        own = self._settings.tol * (1 if is_tight else _HEAVY_TAIL_FACTOR)
        looser = (term.law.rtol for term in self._terms if term.law.rtol > Distribution.rtol)
        return max([own, *looser])

    def joints(self) -> Array:
        """Each atom shifts a bounded density, whose copies may then lie end to end."""
        if self.has_density and any(term.law.has_atoms for term in self._terms):
            return self.outline.kinks
        return super().joints()

    def _tabulate(self, floor: float) -> DensityTable | None:
        if convolutions.can_tabulate(self._terms):
            return convolutions.table_of(self._terms, floor)
        return super()._tabulate(floor)

    # When each route applies.

    @property
    def _has_light_tails(self) -> bool:
        lower, upper = self.product.interval
        return lower < 0 < upper

    @property
    def _has_series(self) -> bool:
        return self.product.cost < np.inf and (self.has_density or self.on_lattice)

    @property
    def _has_no_atoms_to_speak_of(self) -> bool:
        if not self.has_atoms:
            return True
        return self.has_density and discrete_parts(self._terms)[0] < LOG_FAINT

    @property
    def _can_cut(self) -> bool:
        """A lattice with a lower end can be convolved exactly up to any point."""
        return self.on_lattice and bool(np.isfinite(self.outline.lower))

    @property
    def _is_quicker_to_cut(self) -> bool:
        """Piled up at its end, the tilted law is nearly one atom, and a series loses the others."""
        return self.product.cost > _SLOW_TRANSFORM or self.outline.centre - self.outline.lower < 1

    @property
    def _is_sparse_lattice(self) -> bool:
        """A few atoms have made the lattice far finer than the other term's, and a series long."""
        if not self.on_lattice or self._copies != 2:
            return False
        few = any(isinstance(t.law, Atoms) and t.law.nodes.size < _FEW_ATOMS for t in self._terms)
        return few and max(abs(term.factor) for term in self._terms) > _FEW_ATOMS

    @property
    def _is_quicker_to_convolve(self) -> bool:
        is_a_quick_pair = self._copies == 2 and not any(is_slow(t.law) for t in self._terms)
        return is_a_quick_pair and (self._inner or not self._has_light_tails)

    @property
    def _is_worth_a_table(self) -> bool:
        """A convolution of more than two parts nests its integrals, and a table does not."""
        has_mixed_term = any(term.law.has_atoms and term.law.has_density for term in self._terms)
        return self._copies + has_mixed_term > 2 and convolutions.can_tabulate(self._terms)

    # The routes' methods. Each is kept, since what it learns serves the next query.

    def _at_the_ends(self, x: Array) -> Estimate | None:
        """The density at an end of the support: 0, infinite, or a limit if the powers cancel."""
        if not (rows := np.flatnonzero(np.isin(x, self.outline[:2]))).size:
            return None

        def log_f(x: Array) -> Estimate:
            return self.answer("pdf", x).estimate()

        logs = np.full(x.size, np.nan)
        dense = [term for term in self._terms if not term.law.has_atoms]
        if sum(term.copies for term in dense) > 1 and any(has_no_pole(t.law) for t in dense):
            logs[rows] = -np.inf
        else:
            logs[rows] = [limit_of_density(log_f, self.outline.spread, end)[0] for end in x[rows]]
        return Estimate(logs, np.zeros(x.size))

    @cached_property
    def _series(self) -> Series:
        left_out = None
        if self.has_atoms and self.has_density:
            log_share, parts = discrete_parts(self._terms)
            atoms = Product(parts)
            left_out = LeftOut(
                lambda kind, x: [] if kind == "pdf" else [self._on_atoms(kind, x)],
                atoms,
                atoms.shift,
                log_share,
            )
        most_terms = terms_within(_SERIES_WORK.get(self._copies, MOST_SERIES_WORK), self.product)
        return Series(self.product, self._settings, most_terms, left_out)

    @cached_property
    def _short_series(self) -> Series | None:
        """None unless the cf has died by its last term: a contour is quicker than a filter."""
        length = _SHORT_SERIES if len(self._terms) < _LONG_SUM else _SHORT_INTERPOLATED_SERIES
        last = 2 * np.pi * length / (self._settings.period * self.outline.spread)
        has_died = np.exp(self.product.envelope(0.0, np.array([last]))[0]) < self._settings.target
        return Series(self.product, self._settings, length) if has_died else None

    def _by_short_series(self, query: Query, heavy: list[bool], x: Array) -> Estimate:
        """A value that is short of the target is left to the contour."""
        assert self._short_series is not None
        logs, errors = self._short_series.estimate(query, heavy, x)
        return Estimate(logs, np.where(errors <= self._settings.target, errors, np.inf))

    @cached_property
    def _contours(self) -> Contours:
        product = self.product if self.product.continues else Product(self._terms, centred=False)
        return Contours(product, self._settings)

    @cached_property
    def _inversion(self) -> Inversion:
        return Inversion(characteristic_of(self.product))

    def _by_inversion(self, kind: Kind, x: Array) -> Estimate:
        values, doubts = self._inversion.plain(kind, x)
        errors = np.where(values > 0, doubts / values + self.product.inherited_error(), np.inf)
        return Estimate(np.log(values.clip(0)), errors)

    @cached_property
    def _big_jumps(self) -> BigJumps:
        return BigJumps(self.product, partial(FixedTail, self.product))

    @cached_property
    def _cut(self) -> CutConvolution:
        return CutConvolution(self._terms, self.outline.lower)

    @cached_property
    def _cases(self) -> Distribution | None:
        """One term as it is; or a mixture over which part each mixed term comes from."""
        if self._copies == 1:
            return self._terms[0].factor * self._terms[0].law
        if not (cases := as_cases(self._terms)):
            return None
        weights, sums = zip(*cases, strict=True)
        return Mixture([inner_law_of(terms, self._settings) for terms in sums], weights)

    @cached_property
    def _halves(self) -> tuple[Distribution, Distribution]:
        first, second = convolutions.halves(self._terms)
        law = law_of(first, self._settings, inner=True)
        return law, law if first == second else law_of(second, self._settings, inner=True)


class _OffLattice(LineSum):
    """Discrete terms on no common lattice, whose atoms can only be listed."""

    @cached_property
    def _atoms(self) -> Array:
        return lattice.enumerated(self._terms, _ATOM_TAIL)[0]

    def nearest_atom(self, x: Array) -> Array:
        return nearest_of(self._atoms, x)

    def list_atoms(self, tail: float) -> Array:
        return self._atoms
