"""A conditional law, averaged over the mixing distribution of one latent.

Each point takes the first of these routes that reaches the tolerance.

1. The sum of the masses, for the tails of a discrete family that has no formula for them.
2. The zooming rule, for a conditional that is a whole model whose laws can be computed as a list.
3. The `meshes`, which all points share: the trapezoidal rule for one family, and Gauss's otherwise.
4. Adaptive quadrature over the latent, with break points from the `geometry`. If the conditional
   is too `narrow` for floats, it is taken in the distance from the point.

A conditional is a *whole model*, and *dear*, if it is more than a member of one family, so that
each of its laws is built on its own. A *mesh* is a quadrature rule whose nodes are those laws. The
*zooming rule* is a trapezoidal rule that each point centres on its own mass.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.basic.components import Components
from mixloom.distributions.basic.stand_in import StandIn
from mixloom.distributions.basic.tabulated import at_floor
from mixloom.distributions.compounds.degenerate import WithPoints
from mixloom.distributions.compounds.geometry import Geometry, outline_from_a_few
from mixloom.distributions.compounds.hierarchy import Hierarchy, separated
from mixloom.distributions.compounds.latents import Latents
from mixloom.distributions.compounds.meshes import even_mesh, gauss_mesh
from mixloom.distributions.compounds.moments import compound_moment
from mixloom.distributions.compounds.narrow import by_distance
from mixloom.distributions.compounds.roughness import rough_latents
from mixloom.distributions.compounds.rules import LOG_LEAST_TERM, Ladder
from mixloom.distributions.compounds.summed_tails import SummedTails, lacks_tails
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.parts import NEGLIGIBLE, QUADRATURES_AT_ONCE
from mixloom.distributions.generic.ends import densities_beside_zero
from mixloom.distributions.generic.expectation import USUAL_TAIL, expect
from mixloom.distributions.generic.lattices import FUZZ, distinct_atoms, lattice_atoms, nearest_of
from mixloom.distributions.generic.score_maps import by_quantiles
from mixloom.distributions.lists.averaged import Averaged, Part
from mixloom.distributions.lists.bulk.averages import LOG_NEAR_UNDERFLOW
from mixloom.distributions.lists.bulk.base import Need, OneAtATime
from mixloom.distributions.lists.bulk.leaves import of_one_law
from mixloom.distributions.lists.law_list import LawList
from mixloom.distributions.outline import Outline
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.routes.router import Route, by_formula
from mixloom.distributions.tables.of_laws import table_from_values
from mixloom.distributions.tables.table import FLOORS, DensityTable
from mixloom.errors import ModelError
from mixloom.numerics.arrays import EPS, Array, blocks, signed_log
from mixloom.numerics.estimates import TOLERANCE, Estimate
from mixloom.numerics.sampling import Scores
from mixloom.numerics.simple_fractions import tidied
from mixloom.numerics.work import within

_MESH_TOLERANCE = 1e-10  # the trapezoidal rule's estimate of its error is generous
_GAUSS_TOLERANCE = 8e-10  # its error is that of the rule before, and so is generous too
_ZOOMING_TOLERANCE = 1e-12  # so that a table of the values finds them smooth
_CONDITIONALS = 4  # in the budget of work, its conditionals count as so many
_SCORE_STEP = 1 / 48  # rounding to it moves a tail of 1e-10 by less than 0.1%
_MOST_TABLES = 35  # no mesh with more conditionals is refined for a table
_MOST_COST_IN_BULK = 1e5  # of one point; for more, a few conditionals with tables are quicker
_LIMIT_WORK = 6e7  # for the density at 0: under half of a query's budget
_CHECKED_MODELS = 8  # whole models, whose atoms are compared
_LOG_NIL = -300.0  # a mesh raises a density of 0 to about this
_RESOLVED = 1024 * EPS  # relative to x: a density that is narrower falls between the floats
_OFF_THE_ATOMS = np.array([-1.3, -0.3, 0.3, 1.3])  # probes for the atoms beside a centre
_LATTICE_TAIL = 1e-9  # the atoms within it show whether a law is on a lattice
_SAME_ATOM = 1e-6  # an atom that is this near to a whole step is on it
_LARGEST_TESTED_ATOM = 1e9  # further out, floats are too coarse to tell that


@storable("compound")
class Compound(Distribution):
    """The law of Y, where Y given X = x follows `conditional(x)`, and X follows `mixing`.

    Example:
        >>> counts = ml.compound("poisson(rate)", rate=ml.expon())
        >>> counts.conditional(2.0), round(float(counts.pmf(1)), 9)
        (poisson(2), 0.25)
    """

    point_cost = 3000.0  # a few hundred nodes
    table_tolerance = 2e-12
    advice = "Try `direct`, or write the conditional as one family."

    def __init__(self, model: Hierarchy) -> None:
        self.model, self.conditional, self.mixing = model, model.conditional, model.mixing
        self.has_atoms = model.probe_laws.has_atoms
        self.has_density = model.probe_laws.has_density
        all_discrete = self.has_atoms and not isinstance(model.probe_laws, WithPoints)
        if all_discrete and self.mixing.has_density:
            with np.errstate(all="ignore"):
                self._check_atoms_stay()
        self._geometry = Geometry(model)
        self._made_of(self.mixing, *[model.typical_law] * _CONDITIONALS)
        self._is_dear = not model.conditional.vectorised
        """Whether the conditional is a whole model, of which each law is built on its own."""
        if self._is_dear:
            self._meshes = Ladder(partial(gauss_mesh, model), _GAUSS_TOLERANCE)
        else:
            self._meshes = Ladder(partial(even_mesh, model), _MESH_TOLERANCE)

    def __repr__(self) -> str:
        return repr(self.model)

    @cached_property
    def latents(self) -> Latents:
        return Latents({self.conditional.latent: self.mixing})

    def as_compound(self) -> Distribution:
        return self

    def _check_atoms_stay(self) -> None:
        """Refuse atoms that move with a continuous latent: they would smear into a density."""

        def atoms_move(laws: Components) -> bool:
            if self.has_density:  # whole models, whose outlines are dear
                centres = np.full((len(laws), 1), self.model.typical_law.outline.centre)
                stride = len(laws) // _CHECKED_MODELS + 1
                laws = laws.take(np.arange(0, len(laws), stride))
            else:
                centres = laws.outlines().centre[:, None]
            atoms = laws.nearest_atom(centres[: len(laws)])
            offsets = np.unique(np.round(atoms[np.isfinite(atoms)] % 1, 9))
            return offsets.size > max(len(laws) / 4, 2)  # atoms that stay have only a few

        if not atoms_move(self.model.probe_laws):  # which needs no slow mixing density
            return
        possible = self.model.quick_mixing.answer("pdf", self.model.probes).value > -np.inf
        if atoms_move(self.conditional.at(self.model.probes[possible])):
            raise ModelError(
                f"compound: the atoms move with the continuous latent {self.conditional.latent}. "
                "Write a shifted discrete law as a sum, such as `poisson(3) + norm()`."
            )

    def find_outline(self) -> Outline:
        mesh = self._meshes.rule(0)
        if mesh is not None and self._is_dear and self.has_density:
            return outline_from_a_few(self.model, mesh.nodes, mesh.weights)
        is_smooth = mesh is not None and mesh.is_even and mesh.doubtful_mass < NEGLIGIBLE
        return self._geometry.outline(is_smooth=is_smooth)

    @cached_property
    def rtol(self) -> float:  # type: ignore[override]
        return max(self.mixing.rtol, self.model.typical_law.rtol)

    def routes_for(self, query: Query) -> Iterator[Route]:
        if query.is_tail and self._summed_tails:
            yield from self._summed_tails.routes(query.kind)
        if self._in_bulk is not None:
            yield Route("zooming rule", partial(self._by_zooming, query))
        name = "Gauss rule" if self._is_dear else "trapezoidal rule"
        yield Route(name, partial(self._on_meshes, query))
        yield Route("quadrature", partial(by_distance, self.model, self.landmarks, query.kind))
        yield Route("quadrature", partial(self._by_quadrature, query))

    def _on_meshes(self, query: Query, x: Array) -> Estimate:
        def terms(laws: Components, rows: Array) -> Answer:
            found = laws.answer(query.kind, x[None, rows], log=not query.is_tail)
            if query.is_tail:
                return found
            values = np.maximum(found.value, LOG_LEAST_TERM)
            return Answer(np.exp(values, out=values), found.error, log=False)

        logs, errors = self._meshes.average(terms, x.size, density=query.kind == "pdf")
        if query.is_tail:  # the weights sum to 1 only to rounding
            logs[logs > -FUZZ] = 0.0
        # A mesh that fails its check may be off by any amount.
        is_sound = errors < (self.rtol if self._is_dear else _MESH_TOLERANCE)
        return Estimate(np.where(is_sound & ~_is_nil_at_zero(query, x, logs), logs, np.nan), errors)

    @cached_property
    def _summed_tails(self) -> SummedTails | None:
        is_needed = self.mixing.has_density and lacks_tails(self.model.probe_laws)
        return SummedTails(self) if is_needed else None

    @cached_property
    def _in_bulk(self) -> Averaged | None:
        """The law as the zooming rule averages it; None if that is needless, slow or inaccurate."""
        if not ((self._is_dear or self._summed_tails) and self.conditional.template.is_vectorised):
            return None
        try:
            laws = Averaged(of_one_law(self.mixing), [], [], Part(self.conditional.template, [0]))
            if laws.cost > _MOST_COST_IN_BULK:
                return None
            centre = np.array([[self.model.typical_law.outline.centre]])
            kind: Kind = "pmf" if self._summed_tails else "cdf"
            found = laws.estimate(kind, centre, Need(_MESH_TOLERANCE))
        except OneAtATime:
            return None
        return laws if found.shortfall().max() < TOLERANCE else None

    def _by_zooming(self, query: Query, x: Array) -> Estimate | None:
        assert self._in_bulk is not None
        try:
            need = Need(_ZOOMING_TOLERANCE, query.past_underflow)
            return self._in_bulk.estimate(query.kind, x[None], need).reshape(x.shape)
        except OneAtATime:
            return None

    def _tabulate(self, floor: float) -> DensityTable | None:
        if self._in_bulk is not None:  # the deepest table would take seconds more
            return self.density_table(FLOORS[1]) if floor < FLOORS[1] else super()._tabulate(floor)
        if self._is_dear and self.has_density and self._meshes.rule(0) is not None:
            # Every conditional needs a table, so one floor is all that it can afford.
            if floor < FLOORS[0]:
                return self.density_table(FLOORS[0])
            return table_from_values(_OnMeshesAlone(self), floor)
        if (mixing := at_floor(self.mixing, floor)) is not self.mixing:
            model = Hierarchy(self.model.source, self.conditional.latent, mixing)
            return table_from_values(Compound(model), floor)
        return super()._tabulate(floor)

    def _by_quadrature(self, query: Query, x: Array) -> Estimate:
        logs, errors = np.empty(x.size), np.empty(x.size)
        for block in blocks(x.size, QUADRATURES_AT_ONCE):
            # Far tails of the conditional are slow, and matter only if the whole is that small.
            logs[block], errors[block] = self._average(query.kind, x[block], not query.is_tail)
        tiny = np.flatnonzero(logs < LOG_NEAR_UNDERFLOW)
        for block in blocks(tiny.size if query.is_tail else 0, QUADRATURES_AT_ONCE):
            rows = tiny[block]
            logs[rows], errors[rows] = self._average(query.kind, x[rows], far_tails=True)
        if (nil := _is_nil_at_zero(query, x, logs)).any():
            logs[nil], errors[nil] = self._density_at_zero
        return Estimate(logs, errors)

    @cached_property
    def _density_at_zero(self) -> Estimate:
        """The limit at 0, which conditionals that shrink to 0 can give though each is 0 there."""
        sides = np.array([1.0, -1.0])
        found, ran_out = within(
            _LIMIT_WORK, partial(densities_beside_zero, self, sides, is_sharp=not self._is_dear)
        )
        if found is None or ran_out or np.isnan(found.log_value).all():
            return Estimate(np.array(-np.inf), np.array(np.inf))
        return found.take(np.asarray(np.nanargmax(found.log_value)))

    def _average(self, kind: Kind, x: Array, far_tails: bool) -> Estimate:
        """The conditional's pdf, pmf or tail at each x, integrated over the latent."""

        def log_f(rows: Array, latents: Array) -> Estimate:
            at = np.repeat(x[rows], latents.shape[1])[:, None]
            return self._given(kind, at, latents.ravel(), far_tails).reshape(latents.shape)

        breaks = self._geometry.breaks(x) if self.mixing.has_density else None
        found = expect(self.mixing, log_f, x.size, breaks, self.landmarks, bounded=kind != "pdf")
        if kind == "pdf" and breaks is not None and breaks.size:
            found.error[self._is_unresolved(x, breaks)] = np.inf
        return found

    def _given(self, kind: Kind, x: Array, latents: Array, log: bool) -> Estimate:
        """Each conditional at its own point. One that has saturated is taken at its limit."""
        laws = self.conditional.at(latents)
        found = laws.answer(kind, x, log=log).estimate()
        if (valid := laws.valid()).all():
            return found
        rows = np.flatnonzero(~valid)
        limit, before = (
            self.conditional.at(each).answer(kind, x[rows]).estimate()
            for each in self.model.within_edges(latents[rows])
        )
        change = np.abs(np.expm1(before.log_value - limit.log_value))
        change = np.where(limit.log_value == -np.inf, 0.0, np.fmin(change, 1.0))
        logs, errors = (np.array(each) for each in np.broadcast_arrays(*found))
        logs[rows], errors[rows] = limit.log_value, limit.error + change
        return Estimate(logs, errors)

    def _is_unresolved(self, x: Array, breaks: Array) -> Array:
        """Whether a conditional at x is so narrow that quadrature may not even have seen it."""
        row, column = np.nonzero(np.isfinite(breaks))
        latents, unresolved = breaks[row, column], np.zeros(x.size, bool)
        if row.size:
            _, _, centre, spread, _ = self.conditional.at(latents).outlines()
            beside = self.conditional.at(latents * (1 + _RESOLVED)).outlines().centre
            floats = np.fmax(_RESOLVED * np.abs(x[row]), np.abs(beside - centre))
            possible = self.mixing.answer("pdf", latents).value > -np.inf
            is_lost = (spread < floats) & (np.abs(centre - x[row]) < floats)
            unresolved[row[possible & is_lost]] = True
        return unresolved

    def _cf(self, t: Array) -> Array:
        def log_cf(rows: Array, latents: Array) -> Array:
            at = np.repeat(t[rows], latents.shape[1])[:, None]
            return signed_log(self.conditional.at(latents.ravel()).cf(at).reshape(latents.shape))

        found = expect(self.mixing, log_cf, t.size, marks=self.landmarks, bounded=True)
        return np.exp(found.checked("A compound's cf", self.rtol))

    def find_moment(self, order: int, about: float) -> float:
        if self._is_dear or isinstance(self.model.probe_laws, LawList):
            found = self._meshes.average(partial(_moment_terms, order, about), 1)
            if found.error[0] < self.rtol:
                return float(np.exp(found.checked("A moment")[0]).real)
        outlines = self._geometry.probe_outlines
        has_a_fixed_end = any(np.ptp(end) == 0 for end in (outlines.lower, outlines.upper))
        two_sided = order % 2 == 1 and not has_a_fixed_end and bool(np.isinf(self.support()).all())
        return compound_moment(self.model, order, about, self.landmarks, two_sided)

    def from_scores(self, scores: Scores) -> Array:
        if not self._is_dear:
            latents = self.model.usable(self.mixing.from_scores(scores))
            return self.conditional.at(latents).from_scores(scores)
        # Each conditional is dear to build, so the draws share those on a fine grid of scores.
        rounded = np.round(scores.column() / _SCORE_STEP) * _SCORE_STEP
        latents = by_quantiles(self.mixing, Scores(rounded[:, None], scores.generator))
        return self.conditional.at(self.model.usable(latents)).from_scores(scores)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return self.conditional.draw(self.model.draw_latents(count, generator), generator)

    def nearest_atom(self, x: Array) -> Array:
        if self._on_one_lattice:
            origin = self._geometry.probe_outlines.centre[0]
            atoms = tidied(np.round(x - origin) + origin, abs(origin))
            return np.asarray(np.clip(atoms, *self.support()))
        return nearest_of(self._all_atoms, x)

    def list_atoms(self, tail: float) -> Array:
        if not self.has_atoms:
            return np.empty(0)
        return lattice_atoms(self, tail) if self._on_one_lattice else self._all_atoms

    @cached_property
    def landmarks(self) -> Array:
        """Latent values around any bump or kink in the conditional's parameters."""
        return rough_latents(self.model)

    @cached_property
    def _on_one_lattice(self) -> bool:
        """Whether the law is discrete, and all its conditionals' atoms lie whole steps apart."""
        laws = self.model.probe_laws
        origin = self._geometry.probe_outlines.centre[0]
        atoms = laws.nearest_atom(self._geometry.probe_outlines.centre[:, None] + _OFF_THE_ATOMS)
        if not (self.has_density or isinstance(laws, Batch)):  # its own atoms may be uneven
            atoms = np.append(atoms, laws.member(len(laws) // 2).list_atoms(_LATTICE_TAIL))
        offsets = (atoms - origin)[np.abs(atoms) < _LARGEST_TESTED_ATOM]
        return not self.has_density and np.allclose(offsets, np.round(offsets), 0, _SAME_ATOM)

    @cached_property
    def _all_atoms(self) -> Array:
        laws = self.model.probe_laws.members()
        atoms = np.concatenate([law.list_atoms(USUAL_TAIL) for law in laws if law.has_atoms])
        return distinct_atoms(self, np.unique(atoms))

    def _state(self) -> dict[str, Any]:
        return {"model": self.model}

    @classmethod
    def _restore(cls, model: Hierarchy) -> "Compound":
        return compound_of(model)


class _OnMeshesAlone(Distribution):
    """A compound of whole models, through their tables. Far out, its errors just grow."""

    def __init__(self, law: Compound) -> None:
        self._law, self.has_atoms = law, law.has_atoms
        meshes = partial(gauss_mesh, law.model, through_tables=True)
        self._meshes = Ladder(meshes, _GAUSS_TOLERANCE / 10)

    def find_outline(self) -> Outline:
        return self._law.outline

    def list_atoms(self, tail: float) -> Array:
        return self._law.list_atoms(tail)

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("Gauss rule", partial(self._on_meshes, query.kind))

    def _on_meshes(self, kind: Kind, x: Array) -> Estimate:
        def terms(laws: Components, rows: Array) -> Answer:
            return laws.answer(kind, x[None, rows])

        found = self._meshes.average(terms, x.size, density=kind == "pdf", most_nodes=_MOST_TABLES)
        return Estimate(found.log_value, np.fmin(found.error, 1.0))


class _Separated(StandIn, Compound):
    """A compound that is computed as a model with a smaller compound inside it."""

    _stored_as = "compound"

    def __init__(self, model: Hierarchy, law: Distribution) -> None:
        Compound.__init__(self, model)
        StandIn.__init__(self, law)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return super(StandIn, self)._rvs(count, generator)  # as written, which fixes a seed's draws


def compound_of(model: Hierarchy) -> Compound:
    law = None
    if not model.conditional.vectorised:
        law = separated(model.source, {model.conditional.latent: model.mixing})
    return Compound(model) if law is None else _Separated(model, law)


def _is_nil_at_zero(query: Query, x: Array, logs: Array) -> Array:
    """Where the density may be a limit that no conditional shows."""
    return np.asarray((x == 0) & (logs < _LOG_NIL) & (query.kind == "pdf"))


def _moment_terms(order: int, about: float, laws: Components, _: Array) -> Answer:
    return by_formula(lambda: signed_log(laws.moment(order, about))[:, None], log=True)
