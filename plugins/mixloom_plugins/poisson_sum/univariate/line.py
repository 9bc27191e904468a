"""A sum on the line. Each point goes to the cheapest method that meets the tolerance there."""

import warnings
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from mixloom import Distribution
from mixloom.kit import (
    Array,
    Atoms,
    Integral,
    Kind,
    Mixture,
    Outline,
    Scaled,
    convolve,
    lattice_atoms,
    log_complement,
    nearest_of,
)
from mixloom_plugins.poisson_sum.settings import Settings
from mixloom_plugins.poisson_sum.terms import lattice
from mixloom_plugins.poisson_sum.terms.product import Product
from mixloom_plugins.poisson_sum.terms.standard import (
    Term,
    as_model,
    discrete_parts,
    has_no_pole,
    simplified,
    split_by_atoms,
    standardised,
)
from mixloom_plugins.poisson_sum.univariate import halving
from mixloom_plugins.poisson_sum.univariate.inversion import Inversion
from mixloom_plugins.poisson_sum.univariate.tilting import Tilted

Method = Callable[[Kind, Array], Integral]


def law_of(terms: list[Term], settings: Settings, *, inner: bool = False) -> Distribution:
    """The law of the terms' sum. An `inner` one is part of a convolution, and skips the series."""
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
        self.point_cost, self.table_tolerance = 2000.0, max(settings.target, 1e-13)
        self._tilted: dict[Kind, Tilted] = {}

    @cached_property
    def product(self) -> Product:
        with np.errstate(all="ignore"):
            return Product(self._terms, self._on_lattice)

    @property
    def bound(self) -> float:
        """Without a transform on both sides, the series has one digit less to give."""
        lower, upper = self.product.interval
        return self._settings.tol * (1 if lower < 0 < upper else 10)

    def _describe(self) -> Outline:
        return self.product.outline

    def _log_of_value(self, kind: Kind, x: Array) -> Array:
        return self._log(kind, x, as_log=False)

    def _log(self, kind: Kind, x: Array, *, as_log: bool = True) -> Array:
        if kind == "pmf" and self.has_density:
            return self._on_atoms[0] + self._on_atoms[1]._at(kind, x)
        outline = self.outline
        x = np.floor(x) if self._on_lattice and kind != "pmf" else x
        best = Integral(np.full(x.size, -np.inf), np.zeros(x.size))
        if kind == "pmf":
            wanted = self.nearest_atom(x) == x if self._on_lattice else np.ones(x.size, bool)
        else:
            wanted = (
                x >= outline.lower if self.has_atoms else (x > outline.lower) & (x < outline.upper)
            )
            best.log_value[~wanted] = 0.0 if kind == "sf" else -np.inf
        if kind == "pdf":  # at an end, the limit from inside
            ends = (x == outline.lower) | (x == outline.upper)
            best.log_value[ends], wanted = self._limits_at(x[ends]), wanted & ~ends
        best.error[wanted] = np.inf
        for method in self._methods(kind):
            rows = np.flatnonzero(best.missed(self.bound, log=as_log) | (best.error == np.inf))
            if not rows.size:
                break
            found = method(kind, x[rows])
            better = (found.error <= best.error[rows]) & ~np.isnan(found.log_value)
            best.log_value[rows[better]], best.error[rows[better]] = (
                each[better] for each in found
            )
        return best.checked(f"The {kind} of a sum", self.bound, log=as_log)

    def _methods(self, kind: Kind) -> Iterator[Method]:
        can_convolve = self._copies > 1 and halving.is_affordable(self._terms)
        quick = self._copies == 2 and all(term.law.point_cost < 100 for term in self._terms)
        light = self.bound == self._settings.tol
        usable = self.product.cost < np.inf and (self.has_density or self._on_lattice)
        if usable and not (quick and (self._inner or not light)):
            yield self._by_series
            if not (light or self.has_atoms):
                yield self._inversion.logs
        if (law := self._unfolded) is not None:
            yield lambda kind, x: Integral(law._at(kind, x), np.zeros(x.size))
        elif can_convolve or not usable:
            yield lambda kind, x: convolve(*self._halves, kind, x)

    def _by_series(self, kind: Kind, x: Array) -> Integral:
        if kind in ("pdf", "pmf"):
            return self._series(kind, x)
        logs, errors = np.empty(x.size), np.empty(x.size)
        below = x < self.outline.centre
        sides: list[tuple[Kind, Array]] = [("cdf", below), ("sf", ~below)]
        for side, rows in sides:
            tail, error = self._series(side, x[rows])
            if self.has_atoms and self.has_density:
                atoms = self._on_atoms[0] + self._on_atoms[1]._at(side, x[rows])
                tail, error = np.logaddexp(tail, atoms), error / (1 + np.exp(atoms - tail))
            logs[rows] = tail if side == kind else log_complement(tail)
            scale = 1.0 if side == kind else np.exp(tail - logs[rows])
            errors[rows] = np.where(tail > -np.inf, error * scale, np.inf)
        return Integral(logs, np.nan_to_num(errors, nan=np.inf, posinf=np.inf))

    def _series(self, kind: Kind, x: Array) -> Integral:
        if kind not in self._tilted:
            atoms = None
            if self.has_atoms and self.has_density:
                log_share, parts = discrete_parts(self._terms)
                atoms = Product(parts), log_share
            # With a convolution to fall back on, there is no need to go as far.
            budget = 2e7 if self._on_lattice else {1: 2e4, 2: 2e4, 3: 2e5}.get(self._copies, 2e7)
            most = np.clip(budget / self.product.cost, 2048, 2**22 if self._on_lattice else 2**19)
            self._tilted[kind] = Tilted(
                self.product,
                kind,
                self._settings,
                lattice=self._on_lattice,
                atoms=atoms,
                most_terms=int(most),
            )
        lower, upper = self.product.interval
        rows = ~(
            (x > self.outline.centre) & (upper == 0) | (x < self.outline.centre) & (lower == 0)
        )
        found = Integral(np.full(x.size, -np.inf), np.full(x.size, np.inf))
        found.log_value[rows], found.error[rows] = self._tilted[kind].logs(x[rows])
        return found

    def _limits_at(self, ends: Array) -> Array:
        """The density at an end of the support: 0, infinite, or a limit if the powers cancel."""
        if not ends.size:
            return ends
        dense = [term for term in self._terms if not term.law.has_atoms]
        if sum(term.copies for term in dense) > 1 and any(has_no_pole(t.law) for t in dense):
            return np.full(ends.size, -np.inf)
        direction = np.where(ends == self.outline.lower, 1.0, -1.0)
        inward = direction * np.maximum(1e-13 * self.outline.spread, 1e-7 * np.abs(ends))
        with warnings.catch_warnings(action="ignore"):
            near, further = self._log("pdf", ends + inward), self._log("pdf", ends + 2 * inward)
        slope = np.nan_to_num(further - near, nan=1.0)
        return np.asarray(np.where(np.abs(slope) < 1e-4, near - slope, -np.sign(slope) * np.inf))

    @cached_property
    def _inversion(self) -> Inversion:
        return Inversion(self.product)

    @cached_property
    def _unfolded(self) -> Distribution | None:
        """One term as it is; or a mixture over which of the terms with both land on an atom."""
        if self._copies == 1:
            return self._terms[0].factor * self._terms[0].law
        if not (cases := split_by_atoms(self._terms)):
            return None
        return Mixture([self._part(terms) for _, terms in cases], [weight for weight, _ in cases])

    def _part(self, terms: list[Term]) -> Distribution:
        standard, offset = standardised(as_model(terms))
        return law_of(standard, self._settings, inner=True) + float(offset)

    @cached_property
    def _halves(self) -> tuple[Distribution, Distribution]:
        first, second = halving.halves(self._terms)
        law = law_of(first, self._settings, inner=True)
        return law, law if first == second else law_of(second, self._settings, inner=True)

    @cached_property
    def _on_atoms(self) -> tuple[float, Distribution]:
        """The log probability of the atoms, and the law given one of them."""
        log_share, parts = discrete_parts(self._terms)
        return log_share, self._part(parts)

    @cached_property
    def _listed_atoms(self) -> Array:
        return lattice.enumerated(self._terms, 1e-40)[0]

    def nearest_atom(self, x: Array) -> Array:
        if self.has_density:
            return self._on_atoms[1].nearest_atom(x)
        if self._on_lattice:
            return np.clip(np.round(x), *self.outline[:2])
        return nearest_of(self._listed_atoms, x)

    def list_atoms(self, tail: float) -> Array:
        if self.has_density:
            return self._on_atoms[1].list_atoms(tail)
        return lattice_atoms(self, tail) if self._on_lattice else self._listed_atoms
