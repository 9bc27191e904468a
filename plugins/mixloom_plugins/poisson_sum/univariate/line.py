"""A sum on the line, and the order of its routes.

1. The Poisson sum of the tilted law (`tilting`), wherever the mgf exists on that side. Where that
   is long and the terms allow it, a `contour` comes first.
2. For heavy tails, the inversion integral (`inversion`), and further out `big_jumps`.
3. On a lattice, `cut_convolution`. It comes first if it is quicker than the series.
4. A convolution of two parts of the sum, on a kink, in a deep valley and far out in a heavy tail.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from mixloom import Distribution
from mixloom.kit import (
    FLOORS,
    NESTED_LAW,
    Array,
    Atoms,
    DensityTable,
    Estimate,
    Kind,
    Mixture,
    Outline,
    Query,
    Route,
    Scaled,
    Sum,
    convolve,
    is_nested,
    is_slow,
    lattice_atoms,
    limit_of_density,
    log_complement,
    nearest_of,
    table_routes,
    total,
)
from mixloom_plugins.poisson_sum.settings import Settings
from mixloom_plugins.poisson_sum.terms import lattice
from mixloom_plugins.poisson_sum.terms.product import Product, has_continuation
from mixloom_plugins.poisson_sum.terms.standard import (
    Term,
    as_cases,
    as_model,
    discrete_parts,
    has_no_pole,
    simplified,
    standardised,
)
from mixloom_plugins.poisson_sum.univariate import by_tables, halving
from mixloom_plugins.poisson_sum.univariate.big_jumps import BigJumps
from mixloom_plugins.poisson_sum.univariate.cut_convolution import CutConvolution
from mixloom_plugins.poisson_sum.univariate.inversion import Inversion, characteristic_of
from mixloom_plugins.poisson_sum.univariate.tilting import Bent, Shifted, Tilted

_HEAVY_TAIL_FACTOR = 10  # without a transform on both sides, a series has one digit less to give
# The work that one series may take. Up to three terms, a convolution can take over, and costs about
# as much as these; otherwise it is about a second.
_SERIES_WORK = {1: 2e4, 2: 2e4, 3: 2e5}
MOST_SERIES_WORK = 2e7
_FEWEST_TERMS, _MOST_TERMS, _MOST_LATTICE_TERMS = 2048, 2**19, 2**22
_SHORT_SERIES = 1024  # terms; a contour has about as many nodes
_LONG_SUM = 100  # laws. Their series is interpolated, and so costs far less for each term
_SHORT_INTERPOLATED_SERIES = 2**14  # terms; these then take as long as a contour
_SLOW_TRANSFORM, _QUICK_WORK, _MOST_CUT_WORK = 1000, 5e6, 1e8  # a tenth of a second; two seconds
_FEW_ATOMS = 100
LOG_FAINT = -40.0  # atoms of less weight are lost in the inversion integral's rounding
_LOG_VANISHED = -1500.0  # as a plain number, what lies below such a bound is 0 in any units
_FEW_COPIES, _WORTH_NESTING = 4, 1e-7  # tables of tables take seconds, and reach little more
_BULK = 1.5  # in spreads: so far into a heavy side, the other tail loses a digit or two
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
        return Scaled(listed, 1.0, 0.0) if listed else LineSum(terms, settings, inner=inner)
    terms, step, origin = found
    law = (exact and lattice.convolved(terms)) or LineSum(terms, settings, on_lattice=True)
    return step * law + float(origin)


class LineSum(Distribution):
    def __init__(
        self,
        terms: list[Term],
        settings: Settings,
        *,
        on_lattice: bool = False,
        inner: bool = False,
    ) -> None:
        self._terms, self._settings = terms, settings
        self._on_lattice, self._inner = on_lattice, inner
        self.has_atoms = all(term.law.has_atoms for term in terms)
        self.has_density = any(term.law.has_density for term in terms)
        self._copies = sum(term.copies for term in terms)
        self.point_cost = NESTED_LAW if by_tables.is_best(terms) else Sum.point_cost
        self.table_tolerance = max(settings.target, Distribution.table_tolerance)
        self._tilted: dict[tuple[str, Kind], Tilted] = {}
        self._big_jumps: dict[int, BigJumps] = {}

    @cached_property
    def product(self) -> Product:
        with np.errstate(all="ignore"):
            return Product(self._terms, self._on_lattice)

    @cached_property
    def rtol(self) -> float:  # type: ignore[override]
        is_tight = is_nested(self) or self._has_light_tails
        own = self._settings.tol * (1 if is_tight else _HEAVY_TAIL_FACTOR)
        looser = (term.law.rtol for term in self._terms if term.law.rtol > Distribution.rtol)
        return max([own, *looser])

    @property
    def _has_light_tails(self) -> bool:
        lower, upper = self.product.interval
        return lower < 0 < upper

    @cached_property
    def _heavy_sides(self) -> list[bool]:
        return self.product.heavy_sides()

    @property
    def _has_no_atoms_to_speak_of(self) -> bool:
        return not self.has_atoms or (
            self.has_density and discrete_parts(self._terms)[0] < LOG_FAINT
        )

    @property
    def _piles_up_at_its_end(self) -> bool:
        """Then the tilted law is nearly one atom, beside which a series loses the others."""
        return self.outline.centre - self.outline.lower < 1

    @property
    def _is_sparse_lattice(self) -> bool:
        """A few atoms have made the lattice far finer than the other term's, and a series long."""
        if not self._on_lattice or self._copies != 2:
            return False
        few = any(isinstance(t.law, Atoms) and t.law.nodes.size < _FEW_ATOMS for t in self._terms)
        return few and max(abs(term.factor) for term in self._terms) > _FEW_ATOMS

    def find_outline(self) -> Outline:
        if is_nested(self) and (table := self.density_table(FLOORS[0])) is not None:
            return table.outline
        return self.product.outline

    def _tabulate(self, floor: float) -> DensityTable | None:
        if self._copies > 1 and by_tables.is_affordable(self._terms):
            return by_tables.table_of(self._terms, floor)
        return super()._tabulate(floor)

    def routes_for(self, query: Query) -> Iterator[Route]:
        kind = query.kind
        if kind == "pmf" and self.has_density:
            yield Route("atoms", partial(self._on_atoms, kind))
            return
        yield Route("support", partial(self._off_the_support, kind))
        if self._can_cut and self._is_quicker_to_cut:
            yield Route("short lattice convolution", partial(self._cut.estimate, _QUICK_WORK, kind))
        if self._is_sparse_lattice:
            yield Route("convolution over atoms", partial(convolve, *self._halves, kind))
        if self._has_series and not self._is_quicker_to_convolve:
            yield from self._routes_by_transform(query)
        if self._is_worth_a_table:
            yield from table_routes(self, kind)
        if self._can_cut:
            yield Route("lattice convolution", partial(self._cut.estimate, _MOST_CUT_WORK, kind))
        if (law := self._unfolded) is not None:
            yield Route("", partial(law.answer, kind, log=query.log))  # it names its own route
        elif self._can_convolve or not self._has_series:
            worth_from = _WORTH_NESTING if self._copies > _FEW_COPIES else 0.0
            yield Route(
                "convolution", partial(convolve, *self._halves, kind), worth_from=worth_from
            )

    def _routes_by_transform(self, query: Query) -> Iterator[Route]:
        heavy = self._heavy_sides
        if all(map(has_continuation, self._terms)):
            if self._has_a_short_series:
                yield Route("Poisson sum", partial(self._by_short_series, query))
            yield Route("bent contour", partial(self._by_contour, query))
        yield Route("Poisson sum", partial(self._by_series, query, heavy))
        if any(heavy) and self._has_no_atoms_to_speak_of:
            yield Route("inversion integral", partial(self._by_inversion, query.kind))
        if any(heavy) and self.has_density:
            yield Route("big jumps", partial(self._by_big_jumps, query.kind))
        if (without_mgf := [end == 0 for end in self.product.interval]) != heavy:
            yield Route("Poisson sum in a long tail", partial(self._by_series, query, without_mgf))

    @property
    def _has_series(self) -> bool:
        return self.product.cost < np.inf and (self.has_density or self._on_lattice)

    @property
    def _short_length(self) -> int:
        return _SHORT_SERIES if len(self._terms) < _LONG_SUM else _SHORT_INTERPOLATED_SERIES

    @cached_property
    def _has_a_short_series(self) -> bool:
        """Whether the cf has died by its last term. If not, a contour is quicker than a filter."""
        last = 2 * np.pi * self._short_length / (self._settings.period * self.outline.spread)
        return bool(np.exp(self.product.envelope(0.0, np.array([last]))[0]) < self._settings.target)

    @property
    def _can_cut(self) -> bool:
        """A lattice with a lower end can be convolved exactly up to any point."""
        return self._on_lattice and bool(np.isfinite(self.outline.lower))

    @property
    def _is_quicker_to_cut(self) -> bool:
        return self.product.cost > _SLOW_TRANSFORM or self._piles_up_at_its_end

    @property
    def _can_convolve(self) -> bool:
        return self._copies > 1 and halving.is_affordable(self._terms)

    @property
    def _is_quicker_to_convolve(self) -> bool:
        is_a_quick_pair = self._copies == 2 and not any(is_slow(t.law) for t in self._terms)
        return is_a_quick_pair and (self._inner or not self._has_light_tails)

    @property
    def _is_worth_a_table(self) -> bool:
        """A convolution of more than two parts nests its integrals, and a table does not."""
        has_mixed_term = any(term.law.has_atoms and term.law.has_density for term in self._terms)
        return self._copies + has_mixed_term > 2 and by_tables.is_affordable(self._terms)

    def joints(self) -> Array:
        """Each atom shifts a bounded density, whose copies may then lie end to end."""
        if self.has_density and any(term.law.has_atoms for term in self._terms):
            return self.outline.kinks
        return super().joints()

    def _off_the_support(self, kind: Kind, x: Array) -> Estimate | None:
        """Between the points of a lattice, below the first atom, and a density at its ends."""
        lower, upper = self.outline.lower, self.outline.upper
        logs = np.full(x.size, np.nan)
        if kind == "pdf":
            ends = (x == lower) | (x == upper)
            logs[ends] = self._limits_at(x[ends])
        elif kind != "pmf":
            logs[x < lower] = 0.0 if kind == "sf" else -np.inf
        elif self._on_lattice:
            logs[self.nearest_atom(x) != x] = -np.inf
        return None if np.isnan(logs).all() else Estimate(logs, np.zeros(x.size))

    def _by_series(self, query: Query, heavy: list[bool], x: Array) -> Estimate:
        return self._by_tilts(self._new_series, query, heavy, x)

    def _by_short_series(self, query: Query, x: Array) -> Estimate:
        """A value that is short of the target is left to the contour."""
        logs, errors = self._by_tilts(self._new_short_series, query, self._heavy_sides, x)
        return Estimate(logs, np.where(errors <= self._settings.target, errors, np.inf))

    def _by_contour(self, query: Query, x: Array) -> Estimate:
        return self._by_tilts(self._new_contours, query, [False, False], x)

    def _by_tilts(
        self, new: Callable[[Kind], Tilted], query: Query, heavy: list[bool], x: Array
    ) -> Estimate:
        """Except on a side that is `heavy`. The other side's series also serves the bulk."""
        kind, floor = query.kind, -np.inf if query.past_underflow else _LOG_VANISHED
        turn = self.outline.centre + (heavy[1] - heavy[0]) * _BULK * self.outline.spread

        def series(kind: Kind, x: Array) -> Estimate:
            if (key := (new.__name__, kind)) not in self._tilted:
                self._tilted[key] = new(kind)
            light = ~((x < turn) & heavy[0] | (x >= turn) & heavy[1])
            found = Estimate(np.full(x.size, -np.inf), np.full(x.size, np.inf))
            found.log_value[light], found.error[light] = self._tilted[key].estimate(x[light], floor)
            return found

        return self._from_smaller_tail(
            lambda kind, x: self._with_the_rest(kind, x, series(kind, x)), kind, x, turn
        )

    def _with_the_rest(self, kind: Kind, x: Array, found: Estimate) -> Estimate:
        """With the parts of the law that the series leaves out."""
        parts = self.left_out(kind, x) if self.has_density else []
        logs, errors = total([found, *parts])
        return Estimate(logs, np.where(found.error < np.inf, errors, np.inf))

    def left_out(self, kind: Kind, x: Array) -> list[Estimate]:
        return [self._on_atoms(kind, x)] if self.has_atoms and kind != "pdf" else []

    def _from_smaller_tail(
        self, estimate: Callable[[Kind, Array], Estimate], kind: Kind, x: Array, turn: float
    ) -> Estimate:
        if kind in ("pdf", "pmf"):
            return estimate(kind, x)
        x = np.floor(x) if self._on_lattice else x
        logs, errors = np.empty(x.size), np.empty(x.size)
        below = x < turn
        sides: list[tuple[Kind, Array]] = [("cdf", below), ("sf", ~below)]
        for side, rows in sides:
            tail, error = estimate(side, x[rows])
            logs[rows] = tail if side == kind else log_complement(tail)
            scale = 1.0 if side == kind else np.exp(tail - logs[rows])
            errors[rows] = np.where(tail > -np.inf, error * scale, np.inf)
        return Estimate(logs, np.nan_to_num(errors, nan=np.inf, posinf=np.inf))

    def _by_inversion(self, kind: Kind, x: Array) -> Estimate:
        logs, errors = self._inversion.estimate(kind, x)
        return Estimate(logs, errors + self.product.inherited_error())

    def _by_big_jumps(self, kind: Kind, x: Array) -> Estimate:
        logs, errors = np.full(x.size, np.nan), np.full(x.size, np.inf)
        for side, is_heavy in zip((-1, 1), self._heavy_sides, strict=True):
            rows = np.flatnonzero(side * (x - self.outline.centre) > 0)
            if is_heavy and rows.size:
                if side not in self._big_jumps:
                    self._big_jumps[side] = self._new_big_jumps(side)
                outer, error = self._big_jumps[side].estimate(kind, x[rows])
                if kind != "pdf" and (kind == "sf") != (side > 0):
                    outer, error = log_complement(outer), error / np.expm1(-outer)
                logs[rows], errors[rows] = outer, error
        return Estimate(logs, errors)

    def _new_big_jumps(self, side: int) -> BigJumps:
        return BigJumps(self.product, side)

    def _new_series(self, kind: Kind) -> Tilted:
        atoms = None
        if self.has_atoms and self.has_density:
            log_share, parts = discrete_parts(self._terms)
            atoms = Product(parts), log_share
        return self._series(kind, atoms, _SERIES_WORK.get(self._copies, MOST_SERIES_WORK))

    def _new_short_series(self, kind: Kind) -> Tilted:
        return Tilted(self.product, kind, self._settings, most_terms=self._short_length)

    def _new_contours(self, kind: Kind) -> Tilted:
        product = self.product if self.product.continues else Product(self._terms, centred=False)
        return Bent(product, kind, self._settings, most_terms=0)

    def _series(self, kind: Kind, atoms: tuple[Shifted, float] | None, work: float) -> Tilted:
        work, most = (
            (MOST_SERIES_WORK, _MOST_LATTICE_TERMS) if self._on_lattice else (work, _MOST_TERMS)
        )
        terms = int(np.clip(work / self.product.cost, _FEWEST_TERMS, most))
        return Tilted(
            self.product,
            kind,
            self._settings,
            lattice=self._on_lattice,
            atoms=atoms,
            most_terms=terms,
        )

    def _limits_at(self, ends: Array) -> Array:
        """The density at an end of the support: 0, infinite, or a limit if the powers cancel."""
        if not ends.size:
            return ends
        dense = [term for term in self._terms if not term.law.has_atoms]
        if sum(term.copies for term in dense) > 1 and any(has_no_pole(t.law) for t in dense):
            return np.full(ends.size, -np.inf)

        def log_f(x: Array) -> Estimate:
            return self.answer("pdf", x).estimate()

        return np.array([limit_of_density(log_f, self.outline.spread, end)[0] for end in ends])

    def _on_atoms(self, kind: Kind, x: Array) -> Estimate:
        """The share of a mass or a tail for which every term lands on an atom."""
        log_share, law = self._discrete_part
        return law.answer(kind, x).estimate().times(log_share)

    @cached_property
    def _inversion(self) -> Inversion:
        return Inversion(characteristic_of(self.product))

    @cached_property
    def _cut(self) -> CutConvolution:
        return CutConvolution(self._terms, self.outline.lower)

    @cached_property
    def _unfolded(self) -> Distribution | None:
        """One term as it is; or a mixture over which part each mixed term comes from."""
        if self._copies == 1:
            return self._terms[0].factor * self._terms[0].law
        if not (cases := as_cases(self._terms)):
            return None
        return Mixture([self._part(terms) for _, terms in cases], [weight for weight, _ in cases])

    def _part(self, terms: list[Term]) -> Distribution:
        standard, offset = standardised(as_model(terms))
        return law_of(standard, self._settings, inner=True) + float(offset)

    @cached_property
    def _halves(self) -> tuple[Distribution, Distribution]:
        first, second = halving.halves(self._terms)
        if isinstance(second[0].law, Atoms):  # a convolution sums over the first part's atoms
            first, second = second, first
        law = law_of(first, self._settings, inner=True)
        return law, law if first == second else law_of(second, self._settings, inner=True)

    @cached_property
    def _discrete_part(self) -> tuple[float, Distribution]:
        """The log probability of the atoms, and the law given one of them."""
        log_share, parts = discrete_parts(self._terms)
        return log_share, self._part(parts)

    @cached_property
    def _listed_atoms(self) -> Array:
        return lattice.enumerated(self._terms, _ATOM_TAIL)[0]

    def nearest_atom(self, x: Array) -> Array:
        if self.has_density:
            return self._discrete_part[1].nearest_atom(x)
        if self._on_lattice:
            return np.clip(np.round(x), self.outline.lower, self.outline.upper)
        return nearest_of(self._listed_atoms, x)

    def list_atoms(self, tail: float) -> Array:
        if not self.has_atoms:
            return np.empty(0)
        if self.has_density:
            return self._discrete_part[1].list_atoms(tail)
        return lattice_atoms(self, tail) if self._on_lattice else self._listed_atoms
