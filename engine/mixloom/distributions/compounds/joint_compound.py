"""A compound over two or three latents.

1. If a latent can be integrated out first (see `elimination`), that leaves a smaller hierarchy.
2. Otherwise the route is the trapezoidal rule in the latents' normal scores.
3. A kink or a jump keeps that from converging. With two latents, adaptive quadrature in the scores
   then takes over, for a few points at a time.
4. Narrow peaks and far tails are left to one compound inside another.

A *mesh* is one such trapezoidal rule, with the conditional laws as its nodes.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import islice, product
from typing import Any, cast

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.basic.components import Components
from mixloom.distributions.basic.stand_in import StandIn
from mixloom.distributions.compounds.compound import Compound
from mixloom.distributions.compounds.conditional import Conditional
from mixloom.distributions.compounds.elimination import by_conjugacy, eliminated, with_arguments
from mixloom.distributions.compounds.hierarchy import Hierarchy, separated, text_of
from mixloom.distributions.compounds.latents import MAX_LATENTS, Latents, Law
from mixloom.distributions.compounds.meshes import RADII, meshes_in_scores
from mixloom.distributions.compounds.rules import Rule
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic import regions
from mixloom.distributions.generic.survey import survey
from mixloom.distributions.lists.building import applied
from mixloom.distributions.lists.open_compound import OpenCompound, check_storable
from mixloom.distributions.mixtures.mixture import Mixture
from mixloom.distributions.outline import Outline
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.routes.router import Route, by_formula
from mixloom.errors import ModelError
from mixloom.numerics.arrays import LOG_NEGLIGIBLE, Array, signed_log
from mixloom.numerics.estimates import TOLERANCE, Estimate
from mixloom.numerics.integrals.plane import normal_average
from mixloom.numerics.sampling import Scores

_MOST_NESTED = 40  # points, in one query, for which nested adaptive quadrature may take over
_LOG_ROUGH_WEIGHT = -25.0  # of the lightest node that a rough stand-in keeps
_QUICK_NODES = 10_000  # with a smaller hierarchy to fall back on, no mesh is refined past this
_MOST_COMPONENTS = 100_000  # a larger stand-in is no quicker than the law
_COMPARED_SCORES = RADII[0], 30.0  # the conditional's ends at these show whether they have a limit
_MOVING = 1e-3  # in spreads: an end that moves more between the two has none
_VANISHING = 1e-30  # in spreads: an end that is nearer to 0 is 0
_LOG_LEAST_IN_SCORES = -15.0  # quadrature in the scores covers the first radius only
_ROUGHEST_CHECK = 0.02  # a mesh checks it, and must have less error than this
_CHECK_FACTOR = 30  # times that error, which may be far too small at a kink, the two may differ
_CHECK_FLOOR = 1e-4  # and by this much besides
_DIVERGENT = 1e-3  # if the widest mesh still has this error, its rim counts: no moment exists


class OverLatents:
    """A conditional and its latents, as they were written, for laws on the line and of vectors."""

    def __init__(self, conditional: Callable[..., Any], latents: dict[str, Law]) -> None:
        self._source = conditional
        with np.errstate(all="ignore"):
            self.latents = Latents(latents)
            self.conditional = Conditional(conditional, ", ".join(latents), self.latents.trial)

    def __repr__(self) -> str:
        laws = (f"{name}={text_of(law)}" for name, law in self.latents.laws.items())
        return f"compound({text_of(self._source)}, {', '.join(laws)})"

    def _state(self) -> dict[str, Any]:
        check_storable(self._source, *self.latents.laws.values())
        return {"conditional": self._source, "latents": self.latents.laws}


@storable("joint_compound")
class JointCompound(OverLatents, Distribution):
    """The law of `conditional`, averaged over two or three `latents`.

    Example:
        >>> law = ml.compound("norm(m)", m="norm(u)", u="norm()")
        >>> law.latents.names, round(law.var(), 9)
        (['m', 'u'], 3.0)
    """

    point_cost, table_tolerance = 20_000.0, 1e-10
    _needs_meshes = True

    def __init__(self, conditional: Callable[..., Any], latents: dict[str, Law]) -> None:
        OverLatents.__init__(self, conditional, latents)
        with np.errstate(all="ignore"):
            laws = self.conditional.at(self.latents.trial)
            self.has_atoms, self.has_density = laws.has_atoms, laws.has_density
            if self.conditional.dim > 1 or (self.has_atoms and not isinstance(laws, Batch)):
                raise ModelError(
                    "with several latents, the conditional must be a continuous law, or one "
                    "discrete family."
                )
            if self.has_atoms and (np.diff(laws.outlines().centre) % 1).any():
                raise ModelError("compound: the atoms move with the latents. Write that as a sum.")
            self._meshes = meshes_in_scores(self.conditional, self.latents)
            if self._needs_meshes and self._meshes.rule(0) is None:
                raise ModelError("the latents have too many atoms between them.")

    def as_compound(self) -> Distribution:
        return self

    @cached_property
    def as_mixture(self) -> Mixture:
        """The coarsest mesh, less its lightest points: a rough stand-in for the law."""
        return _as_mixture(next(self._meshes.ever_finer()), _LOG_ROUGH_WEIGHT)

    def converged_mixture(self) -> Mixture | None:
        """A mesh whose density is within 1e-9 of its peak of the one before, if there is one."""
        kind: Kind = "pdf" if self.has_density else "cdf"
        x = survey(self.as_mixture, per_side=40)
        old = self.as_mixture.answer(kind, x, log=False).value
        for mesh in islice(self._meshes.ever_finer(), 1, None):
            if mesh.weights.size > _MOST_COMPONENTS:
                break
            fine = _as_mixture(mesh, LOG_NEGLIGIBLE)
            new = fine.answer(kind, x, log=False).value
            if np.abs(new - old).max() <= TOLERANCE * new.max():
                return fine
            old = new
        return None

    def find_outline(self) -> Outline:
        rough = self.as_mixture.outline
        near, far = (self._ends(radius) for radius in _COMPARED_SCORES)
        # An end that keeps moving with the latents has no limit, unless it is closing in on 0.
        moving = np.abs(far - near) > _MOVING * rough.spread
        settled = np.where(np.abs(far) < _VANISHING * rough.spread, 0.0, far)
        lower, upper = np.where(moving, [-np.inf, np.inf], settled)
        centres = self.conditional.at(self.latents.trial).outlines().centre
        kinks = centres[:1] if np.ptp(centres) == 0 else np.empty(0)
        return Outline(lower, upper, rough.centre, rough.spread, kinks)

    def _ends(self, radius: float) -> Array:
        """The conditional's furthest ends, with each score at -radius, 0 or radius."""
        corners = np.array(list(product((-1.0, 0.0, 1.0), repeat=len(self.latents.names))))
        outlines = self.conditional.at(self.latents.values(radius * corners)).outlines()
        return np.array([np.nanmin(outlines.lower), np.nanmax(outlines.upper)])

    def routes_for(self, query: Query) -> Iterator[Route]:
        if self._reduced is not None:
            if self._conjugate is None:
                quick = partial(self._on_meshes, query, nodes=_QUICK_NODES)
                yield Route("trapezoidal rule", quick)
            yield Route("fewer latents", partial(self._reduced.answer, query.kind, log=query.log))
            return
        yield Route("trapezoidal rule", partial(self._on_meshes, query))
        if len(self.latents.names) == 2:
            yield Route("quadrature in the scores", partial(self._in_scores, query))
            yield Route("nested quadrature", partial(self._by_nesting, query))

    def _on_meshes(self, query: Query, x: Array, nodes: float = np.inf) -> Estimate:
        def terms(laws: Components, rows: Array) -> Answer:
            logs, errors = laws.answer(query.kind, x[None, rows], log=not query.is_tail).estimate()
            return Answer(logs, errors)

        return self._meshes.average(terms, x.size, most_nodes=nodes)

    def _in_scores(self, query: Query, x: Array) -> Estimate | None:
        """Adaptive quadrature over two scores. A value counts only if the mesh roughly agrees."""
        continuous = not any(getattr(law, "has_atoms", 0) for law in self.latents.laws.values())
        if x.size > _MOST_NESTED or not (continuous and self.conditional.vectorised):
            return None

        def log_f(point: float, scores: Array) -> Estimate:
            laws = self.conditional.at(self.latents.values(scores))
            return laws.answer(query.kind, np.array([[point]])).estimate().reshape((len(scores),))

        rough, slack = self._on_meshes(query, x)
        logs, errors = np.full(x.size, np.nan), np.full(x.size, np.inf)
        for row in np.flatnonzero((slack < _ROUGHEST_CHECK) & (rough > _LOG_LEAST_IN_SCORES)):
            [value], [error] = normal_average(partial(log_f, x[row]))
            if abs(value - rough[row]) < _CHECK_FACTOR * slack[row] + _CHECK_FLOOR:
                logs[row], errors[row] = value, error
        return Estimate(logs, errors)

    def _by_nesting(self, query: Query, x: Array) -> Answer | None:
        if x.size > _MOST_NESTED:
            return None
        found = self._nested.answer(query.kind, x, log=query.log)
        return Answer(found.value, found.error, query.log)  # without the inner route's name

    def _average(self, logs: Callable[[Components, Array], Array], count: int) -> Estimate:
        return self._meshes.average(
            lambda laws, rows: by_formula(lambda: logs(laws, rows), log=True), count
        )

    def _shortest(self, confidence: float) -> tuple[float, float]:
        if self._reduced is not None:
            return self._reduced.shortest_interval(confidence)
        if self.has_atoms or len(self.latents.names) < MAX_LATENTS:
            return super()._shortest(confidence)
        return regions.polished_interval(self, self.as_mixture, confidence)

    def _cf(self, t: Array) -> Array:
        if self._reduced is not None:
            return self._reduced.cf(t)
        found = self._average(lambda laws, rows: signed_log(laws.cf(t[None, rows])), t.size)
        return np.exp(found.checked("A compound's cf"))

    def find_moment(self, order: int, about: float) -> float:
        if self._reduced is not None:
            return self._reduced.moment_about(order, about)
        # The moment exists if the size of the conditionals' moments has a finite average.
        even = order + order % 2

        def size(laws: Components, _: Array) -> Array:
            return np.asarray(np.log(np.abs(laws.moment(even, about)))[:, None] * order / even)

        whole = self._average(size, 1)
        if whole.error[0] > _DIVERGENT or not whole.log_value[0] < np.inf:
            lower, upper = self.support()
            if order == even or lower > -np.inf:
                return np.inf
            return -np.inf if upper < np.inf else np.nan
        signed = self._average(lambda laws, _: signed_log(laws.moment(order, about))[:, None], 1)
        return float(np.exp(signed.checked("A moment")[0]).real)

    def from_scores(self, scores: Scores) -> Array:
        of_latents = np.column_stack([scores.column() for _ in self.latents.names])
        return self.conditional.at(self.latents.values(of_latents)).from_scores(scores)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        scores = generator.standard_normal((count, len(self.latents.names)))
        return self.conditional.draw(self.latents.values(scores), generator)

    def nearest_atom(self, x: Array) -> Array:
        origin = self.outline.centre
        return np.asarray(np.clip(np.round(x - origin) + origin, *self.support()))

    @cached_property
    def _conjugate(self) -> Distribution | None:
        """The same law with a latent integrated out in closed form, if one can be."""
        if not self.conditional.vectorised:
            return None
        return by_conjugacy(self.conditional, self.latents, compound_over)

    @cached_property
    def _reduced(self) -> Distribution | None:
        """The same law with fewer latents, in closed form or not, if there is one."""
        if self._conjugate is not None or not self.conditional.vectorised:
            return self._conjugate
        return eliminated(self._source, self.conditional, self.latents, compound_over)

    @cached_property
    def _nested(self) -> Distribution:
        """One compound inside another. The inner ones are a list, and so have the zooming rule."""
        outer, inner = self.latents.order
        laws = self.latents.laws
        source = with_arguments(self._source, [inner, outer], self.latents.names, {})
        model = OpenCompound({inner: []}, [source], [1])

        def given(value: Any) -> Any:
            law = laws[inner]
            return applied("compound", model, value, law(value) if callable(law) else law)

        return Compound(Hierarchy(given, outer, cast(Distribution, laws[outer])))

    def __reduce__(self) -> tuple[Any, ...]:
        return joint_compound_of, (self._source, self.latents.laws)

    @classmethod
    def _restore(cls, conditional: Callable[..., Any], latents: dict[str, Law]) -> "JointCompound":
        return joint_compound_of(conditional, latents)


class _Separated(StandIn, JointCompound):
    """One that is computed as a model with smaller compounds inside it."""

    _stored_as, _needs_meshes = "joint_compound", False

    def __init__(
        self, source: Callable[..., Any], latents: dict[str, Law], law: Distribution
    ) -> None:
        JointCompound.__init__(self, source, latents)
        StandIn.__init__(self, law)

    def _shortest(self, confidence: float) -> tuple[float, float]:
        return self._law.shortest_interval(confidence)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return super(StandIn, self)._rvs(count, generator)  # as written, which fixes a seed's draws


def _as_mixture(mesh: Rule, least_log_weight: float) -> Mixture:
    kept = np.flatnonzero(mesh.weights > np.exp(least_log_weight))
    return Mixture(mesh.nodes.take(kept), mesh.weights[kept])


def joint_compound_of(conditional: Callable[..., Any], latents: dict[str, Law]) -> JointCompound:
    is_one_family = OverLatents(conditional, latents).conditional.vectorised
    return separated_if_possible(conditional, latents, is_one_family)


def separated_if_possible(
    conditional: Callable[..., Any], latents: dict[str, Law], is_one_family: bool
) -> JointCompound:
    """One family is quick as it stands. Other models are quicker as smaller compounds."""
    with np.errstate(all="ignore"):
        law = None if is_one_family else separated(conditional, latents)
    if law is None:
        return JointCompound(conditional, latents)
    return _Separated(conditional, latents, law)


def compound_over(
    conditional: Callable[..., Any], latents: dict[str, Law]
) -> Compound | JointCompound:
    """The compound over one latent or over several, as it stands."""
    [(name, mixing), *others] = latents.items()
    if others or not isinstance(mixing, Distribution):
        return JointCompound(conditional, latents)
    return Compound(Hierarchy(conditional, name, mixing))
