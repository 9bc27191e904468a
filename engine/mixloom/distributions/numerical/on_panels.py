"""A law that integrals have given: a density fitted on panels, some atoms, or both.

Tails, quantiles and moments are read from the panels' polynomials, with no further integral.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from mixloom.distributions.basic.atoms import Atoms
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Kind, Query
from mixloom.distributions.routes.router import Route
from mixloom.numerics.arrays import EPS, TINY, Array, log_sum
from mixloom.numerics.estimates import Estimate, report, total
from mixloom.numerics.interpolation.log_panels import Curve
from mixloom.numerics.work import charge


class PanelLaw(Distribution):
    """A subclass gives `support`, `has_density`, `has_atoms` and the five members below."""

    _curve: Curve | None
    _atoms: Array
    """In order."""
    _masses: Array
    """A row of their logarithms, and one of their relative errors."""
    _error: float
    """A relative error of every value, such as that of the normalising constant."""
    _doubt: float
    """A mass that may be missing or misplaced."""

    point_cost = 8.0

    def list_atoms(self, tail: float) -> Array:
        return self._atoms

    def nearest_atom(self, x: Array) -> Array:
        return self._discrete.nearest_atom(x)

    @cached_property
    def _discrete(self) -> Atoms:
        return Atoms(self._atoms, np.exp(self._masses[0] - self._masses[0].max()))

    def find_outline(self) -> Outline:
        lower, upper = self.support()
        if self._curve is None:
            return self._discrete.outline._replace(lower=lower, upper=upper)
        first, centre, third = self._curve.quartiles()
        kinks, marks = (x[(x > lower) & (x < upper)] for x in self._curve.kinks_and_marks())
        return Outline(lower, upper, centre, third - first, kinks, marks)

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("quadrature", partial(self._estimate, query.kind), final=True)

    def _estimate(self, kind: Kind, x: Array) -> Estimate:
        charge(self.point_cost * x.size)
        parts = []
        if (curve := self._curve) and kind != "pmf":
            parts.append(curve.density(x) if kind == "pdf" else curve.tail(x, above=kind == "sf"))
        if self._atoms.size and kind != "pdf":
            parts.append(self._of_atoms(kind, x))
        logs, errors = total(parts or [Estimate(np.full(x.size, -np.inf), np.zeros(x.size))])
        errors = errors + self._error + (self._from_doubt(kind, x, logs) if self._doubt else 0.0)
        return Estimate(logs if kind == "pdf" else np.minimum(logs, 0.0), errors)

    def _from_doubt(self, kind: Kind, x: Array, logs: Array) -> Array:
        """The relative error that the doubtful mass adds. A density counts as a spread's mass."""
        log_masses = logs + np.log(self.outline.spread) if kind == "pdf" else logs
        errors = np.minimum(self._doubt * np.exp(-np.minimum(log_masses, 0)), 1 / TINY)
        if kind == "pmf" and self._atoms.size:  # between two atoms, there is surely none
            errors[(logs == -np.inf) & (x > self._atoms[0]) & (x < self._atoms[-1])] = 0.0
        return np.asarray(errors)

    def _of_atoms(self, kind: Kind, x: Array) -> Estimate:
        """The atoms' part of a value. Their absolute errors add up as a second law's masses."""
        logs, errors = self._masses
        log_values = self._discrete.answer(kind, x).value + log_sum(logs)
        doubts = logs + np.log(errors + EPS)
        doubt = Atoms(self._atoms, np.exp(doubts - doubts.max())).answer(kind, x).value
        return Estimate(log_values, np.nan_to_num(np.exp(doubt + log_sum(doubts) - log_values)))

    def _invert(self, p: Array, from_above: bool) -> Array:
        if self.has_atoms or self._curve is None:
            return super()._invert(p, from_above)
        x, is_upper = np.empty(p.size), (p < 0.5) == from_above
        sides: tuple[tuple[Kind, Array], ...] = ("cdf", ~is_upper), ("sf", is_upper)
        for kind, rows in sides:
            x[rows] = self._curve.quantiles(np.log(np.minimum(p, 1 - p)[rows]), above=kind == "sf")
            self._estimate(kind, x[rows]).checked(f"A quantile of {self!r}", self.rtol)
        return x

    def find_moment(self, order: int, about: float) -> float:
        value, error = self._moment_and_error(order, about)
        report(
            np.nan_to_num(error, nan=np.inf, posinf=np.inf),
            self.rtol,
            lambda: f"A moment of {self!r}",
        )
        return value

    def _moment_and_error(self, order: int, about: float) -> tuple[float, float]:
        terms = np.exp(self._masses[0]) * (self._atoms - about) ** order
        value, error = self._curve.moment(order, about) if self._curve else (0.0, 0.0)
        if (size := np.abs(terms).sum()) > 0:
            error += np.abs(terms) @ self._masses[1] / (size + np.nan_to_num(abs(value)))
        error += self._error + self._doubt
        is_guessed = not np.isfinite(value) and error > self.rtol
        return float(value + terms.sum()), np.inf if is_guessed else float(error)
