"""A posterior as a law: its density is fitted on panels when it is first asked for.

Values have a relative error of 1e-6 down to tails of about 1e-10. Further out they come with a
warning, and past the last panel they are only extrapolated.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from mixloom import Distribution, Guarantee, storable
from mixloom.kit import (
    Array,
    Atoms,
    Estimate,
    Kind,
    Outline,
    Query,
    Route,
    charge,
    log_panels,
    total,
)
from mixloom_plugins.meta_analysis.labelled import Labelled
from mixloom_plugins.meta_analysis.moments import missing_moment, tail_index
from mixloom_plugins.meta_analysis.numerical.effects import MU, PREDICTIVE, EffectDensity
from mixloom_plugins.meta_analysis.numerical.joint import TOLERANCE, Joint
from mixloom_plugins.meta_analysis.numerical.table import LEFT_OUT, DensityTable, quartiles
from mixloom_plugins.meta_analysis.numerical.tau import TauMarginal

GUARANTEE = Guarantee("relative_error", TOLERANCE, proven=False)
_STEPS = np.array([-12.0, -6.0, -3.0, -1.0, 1.0, 3.0, 6.0, 12.0])  # in typical widths
_LEAST_ERROR = 1e-9  # that of the studies' own integrals
_LIGHT_TAIL = 12  # powers beyond a moment's order: then the panels hold all of it


@storable("meta_numerical_posterior")
class NumericalPosterior(Distribution):
    guarantee, rtol, table_tolerance, point_cost = GUARANTEE, TOLERANCE, 1e-8, 8.0

    def __init__(self, joint: Joint, column: int) -> None:
        self._joint, self._column = joint, column
        prior, tau = joint.mu_prior, joint.tau_prior
        self._is_blurred = column != MU and (isinstance(tau, str) or tau.support()[1] > 0)
        may_be_sharp = column == MU or (not isinstance(tau, str) and tau.pmf(0.0) > 0)
        self.has_density = prior is None or prior.has_density or self._is_blurred
        self.has_atoms = prior is not None and prior.has_atoms and bool(may_be_sharp)

    def __repr__(self) -> str:
        return f"<posterior, from {self._joint.data.y.size} studies>"

    def support(self) -> tuple[float, float]:
        prior = self._joint.mu_prior
        return (-np.inf, np.inf) if prior is None or self._is_blurred else prior.support()

    def list_atoms(self, tail: float) -> Array:
        return self._joint.grid.atoms if self.has_atoms else np.empty(0)

    def nearest_atom(self, x: Array) -> Array:
        return Atoms(self.list_atoms(0.0)).nearest_atom(x)

    @cached_property
    @np.errstate(all="ignore")
    def _parts(self) -> tuple[DensityTable | None, float, Atoms | None]:
        """The density, and the atoms with their total."""
        density = EffectDensity(self._joint, self._column)
        table = (
            DensityTable(density, self._first_edges(), self.support()) if self.has_density else None
        )
        share = float(density.atom_masses.sum()) if self.has_atoms else 0.0
        return table, share, Atoms(self._joint.grid.atoms, density.atom_masses) if share else None

    @property
    def _corners(self) -> Array:
        if (prior := self._joint.mu_prior) is None:
            return np.empty(0)
        corners = np.concatenate([prior.outline.kinks, prior.support(), self._joint.grid.atoms])
        return np.unique(corners[np.isfinite(corners)])

    def _first_edges(self) -> Array:
        """Around the effect's bulk, as the normal approximation has it."""
        grid, data = self._joint.grid, self._joint.data
        mu = np.append(grid.over_mu.nodes, np.tile(grid.atoms, grid.tau.size))
        first, centre, third = quartiles(
            mu, np.exp(np.append(grid.over_mu.log_terms, grid.log_masses))
        )
        tau = quartiles(grid.tau, grid.weights)[1] * (self._column != MU)
        width = np.hypot(third - first, tau) or self._joint.rough.conditionals(np.zeros(1))[1][0, 0]
        prior, further = self._joint.mu_prior, np.empty(0)
        if self._column > PREDICTIVE:
            y, se = (each[self._column - PREDICTIVE - 1] for each in (data.y, data.se))
            further, kept = np.array([centre, y]), 1 / (1 + (se / width) ** 2)
            centre, width = centre + kept * (y - centre), se * np.sqrt(kept)
            further = further[np.abs(further - centre) > _STEPS[-2] * width]
        marks = np.empty(0) if prior is None else prior.outline.marks
        return np.concatenate([centre + width * _STEPS, further, self._corners, marks])

    def find_outline(self) -> Outline:
        table, _, atoms = self._parts
        if table is None:
            return (atoms or Atoms([0.0])).outline
        first, centre, third = quartiles(table.panels.nodes.ravel(), table.weights)
        lower, upper = self.support()
        kinks = self._corners[(self._corners > lower) & (self._corners < upper)]
        return Outline(lower, upper, centre, third - first, kinks)

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("quadrature", partial(self._estimate, query.kind), final=True)

    def _estimate(self, kind: Kind, x: Array) -> Estimate:
        charge(self.point_cost * x.size)
        table, share, atoms = self._parts
        parts = [Estimate(np.full(x.size, -np.inf), np.zeros(()))]
        if table and kind != "pmf":
            parts.append(table.density(x) if kind == "pdf" else table.tail(x, above=kind == "sf"))
        if atoms and kind != "pdf":
            parts.append(atoms.answer(kind, x).estimate().times(np.log(share)))
        logs, errors = total(parts[1:] or parts)
        errors = errors + self._joint.grid.evidence.error + _LEAST_ERROR
        return Estimate(logs if kind == "pdf" else np.minimum(logs, 0.0), errors)

    def _invert(self, p: Array, from_above: bool) -> Array:
        table, tail = self._parts[0], np.minimum(p, 1 - p)
        if self.has_atoms or table is None or tail.min() < LEFT_OUT / TOLERANCE:
            return super()._invert(p, from_above)
        x, upper = np.empty(p.size), (p < 0.5) == from_above
        sides: tuple[tuple[Kind, Array], ...] = ("cdf", ~upper), ("sf", upper)
        for kind, rows in sides:
            x[rows] = table.quantiles(np.log(tail[rows]), above=kind == "sf")
            self._estimate(kind, x[rows]).checked("A quantile of a posterior", self.rtol)
        return x

    def _moment_limit(self) -> float:
        """An effect that nothing bounds on both sides spreads with tau, and shares its tail."""
        joint, study = self._joint, self._column - PREDICTIVE - 1
        is_bounded = joint.data.is_informative[study] if study >= 0 else joint.mu_prior is not None
        with np.errstate(all="ignore"):
            return np.inf if is_bounded else tail_index(TauMarginal(joint).posterior()[0])

    def find_moment(self, order: int, about: float) -> float:
        if self._column != PREDICTIVE and order > self._moment_limit():
            return missing_moment(order)
        if self._column == PREDICTIVE:
            tau, mu = TauMarginal(self._joint).posterior()[0], NumericalPosterior(self._joint, MU)
            if not np.isfinite(power := tau.moment(order)):
                return missing_moment(order)
            if order <= 2:
                return mu.moment_about(order, about) + power * (order == 2)
        table, share, atoms = self._parts
        if table is None or min(table.powers) < order + _LIGHT_TAIL:
            return super().find_moment(order, about)
        terms = table.weights * (table.panels.nodes.ravel() - about) ** order
        error = np.average(np.repeat(table.errors, log_panels.ORDER), weights=np.abs(terms))
        Estimate(np.zeros(1), np.array(error)).checked("A moment of a posterior", self.rtol)
        return float(terms.sum() + (share * atoms.moment_about(order, about) if atoms else 0.0))

    def _state(self) -> dict[str, Any]:
        return {"joint": self._joint, "column": self._column}


@storable("meta_numerical_posteriors")
class NumericalPosteriors(Labelled):
    """Several of one fit. What they share is stored only once."""

    def __init__(self, joint: Joint, columns: Iterable[int]) -> None:
        self._joint, self._columns = joint, list(columns)
        super().__init__(NumericalPosterior(joint, column) for column in self._columns)

    def _state(self) -> dict[str, Any]:
        return {"joint": self._joint, "columns": self._columns}
