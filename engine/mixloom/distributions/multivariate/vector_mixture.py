"""Mixtures and compounds whose components are vector-valued."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from mixloom.datatypes.storage import storable
from mixloom.distributions.basic.components import Components, Stack
from mixloom.distributions.basic.weights import choose, normalised
from mixloom.distributions.compounds.compound import Compound
from mixloom.distributions.compounds.conditional import Conditional
from mixloom.distributions.compounds.hierarchy import Hierarchy
from mixloom.distributions.compounds.latents import Latents
from mixloom.distributions.compounds.meshes import meshes_in_scores
from mixloom.distributions.compounds.rules import Ladder
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.expectation import expect
from mixloom.distributions.mixtures.approximation import Guarantee
from mixloom.distributions.mixtures.mixture import Mixture, as_uniforms
from mixloom.distributions.multivariate.vector import VectorDistribution
from mixloom.distributions.routes.answers import Answer, Query
from mixloom.distributions.routes.router import Route
from mixloom.errors import ModelError
from mixloom.numerics.arrays import Array, Floats, as_numbers, blocks, signed_log
from mixloom.numerics.estimates import EXACT, Estimate, as_estimate, total, total_along

_TERMS_AT_ONCE = 2**20  # components times points, which bounds the memory
_LOST = 1e-3  # a larger change between two meshes says nothing of the error
_QUICK_NODES = 200  # of a mesh over one latent; what that leaves goes to quadrature


@storable("vector_mixture")
class VectorMixture(VectorDistribution):
    _route_name = "weighted sum"

    def __init__(
        self, components: Sequence[Distribution], weights: ArrayLike | None = None
    ) -> None:
        if len(dimensions := sorted({law.dim for law in components})) > 1:
            raise ModelError(f"a mixture's components must have one dimension, not {dimensions}.")
        self.dim = dimensions[0]
        self.components = cast(list[VectorDistribution], list(components))
        self.weights = normalised(weights, len(components))
        self._parts = [(w, law) for w, law in zip(self.weights, self.components, strict=True) if w]

    def __repr__(self) -> str:
        return f"<mixture of {len(self.components)} components in {self.dim} dimensions>"

    def from_uniforms(self, u: ArrayLike, v: ArrayLike) -> Floats:
        """`u` selects the component, which maps the vector of uniforms `v` to an observation."""
        u, v = np.broadcast_arrays(
            as_uniforms(u, "u")[..., None], self._points(as_uniforms(v, "v"))
        )
        index = choose(self.weights, u[..., 0])
        x = np.full(v.shape, np.nan)
        for chosen in np.unique(index):
            rows = (index == chosen) & ~np.isnan(u[..., 0])
            with np.errstate(all="ignore"):
                x[rows] = self.components[chosen].from_unit_cube(v[rows])
        return x

    def linear_image(self, matrix: Array, offset: Array) -> Distribution | None:
        images = [law.linear_image(matrix, offset) for _, law in self._parts]
        laws = [image for image in images if image is not None]
        if len(laws) < len(images):
            return None
        return (VectorMixture if len(matrix) > 1 else Mixture)(laws, [w for w, _ in self._parts])

    def _map(self, v: Array) -> Array:
        raise ModelError("list the components of a nested vector mixture in one mixture instead.")

    def _log_density(self, x: Array) -> Estimate:
        weights, laws = zip(*self._parts, strict=True)
        density = Estimate(np.empty(len(x)), np.empty(len(x)))
        for rows in blocks(len(x), _TERMS_AT_ONCE // len(laws)):
            terms = laws[0].log_densities(laws, x[rows]).times(np.log(weights)[:, None])
            density.log_value[rows], density.error[rows] = total_along(terms, axis=0)
        return density

    def _log_box(self, lower: Array, upper: Array) -> Estimate:
        return self._average(lambda law: law.box_answer(lower, upper))

    def _average(self, query: Callable[[VectorDistribution], Answer]) -> Estimate:
        average = Estimate(np.array(-np.inf), EXACT)
        for weight, law in self._parts:
            average = total([average, query(law).estimate().times(np.log(weight))])
        return average

    def _cf(self, t: Array) -> Array:
        return np.asarray(sum(weight * law.cf(t) for weight, law in self._parts))

    def _marginal(self, chosen: list[int]) -> Distribution:
        laws = [law.marginal(chosen) for law in self.components]
        return (VectorMixture if len(chosen) > 1 else Mixture)(laws, self.weights)

    def _cov(self) -> Array:
        mean = self.mean()
        return np.asarray(sum(weight * _scatter(law, mean) for weight, law in self._parts))

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        draws = np.empty((count, self.dim))
        index = choose(self.weights, generator.random(count))
        for law, rows in Stack(self.components, index).groups():
            draws[rows] = law.rvs(rows.size, generator)
        return draws

    def _state(self) -> dict[str, Any]:
        return {"components": self.components, "weights": self.weights}


@storable("vector_approximation")
class VectorApproximation(VectorMixture):
    """An `Approximation` in several dimensions."""

    def __init__(
        self,
        components: Sequence[Distribution],
        weights: ArrayLike,
        nodes: ArrayLike,
        guarantee: Guarantee,
    ) -> None:
        super().__init__(components, weights)
        self.nodes, self.guarantee = as_numbers(nodes, "nodes"), guarantee

    def _state(self) -> dict[str, Any]:
        return {**super()._state(), "nodes": self.nodes, "guarantee": self.guarantee}


class AveragedVector(VectorDistribution):
    """A compound of vectors. A subclass says how to average over its latents."""

    conditional: Conditional
    latents: Latents

    def as_compound(self) -> Distribution:
        return self

    @cached_property
    def _meshes(self) -> Ladder:
        return meshes_in_scores(self.conditional, self.latents)

    def _on_meshes(self, x: Array, most_nodes: float = np.inf) -> Estimate:
        """The density by the trapezoidal rule in the latents' normal scores.

        All points share the conditional laws on one mesh. It is NaN where the mesh is in doubt.
        """

        def terms(laws: Components, rows: Array) -> Answer:
            members: Any = laws.members()
            return Answer(*members[0].log_densities(members, x[rows]))

        logs, errors = self._meshes.average(terms, len(x), most_nodes=most_nodes)
        # A mesh that fails its check may have stepped over a narrow conditional altogether.
        return Estimate(np.where(errors < _LOST, logs, np.nan), errors)

    def _log_density(self, x: Array) -> Estimate:
        return self._average(lambda law, rows: law.answer("pdf", x[rows]).estimate(), len(x))

    def _log_box(self, lower: Array, upper: Array) -> Estimate:
        return self._average(
            lambda law, rows: law.box_answer(lower[rows], upper[rows]).estimate(), len(lower)
        )

    def _cf(self, t: Array) -> Array:
        average = self._average(lambda law, rows: signed_log(law.cf(t[rows])), len(t))
        return np.exp(average.checked("A compound's cf"))

    def _cov(self) -> Array:
        mean = self.mean()

        def entries(law: VectorDistribution, rows: Array) -> Array:
            return signed_log(_scatter(law, mean).ravel()[rows])

        logs = self._average(entries, self.dim**2).checked("A compound's covariance")
        return np.exp(logs).real.reshape(self.dim, self.dim)

    def _average(self, query: Callable[[Any, Array], Array | Estimate], count: int) -> Estimate:
        """The mean over the latents of exp(query(law, rows)), for each of `count` rows."""
        raise NotImplementedError

    def _draws_given(self, latents: Array, generator: "np.random.Generator") -> Array:
        draws = np.empty((len(latents), self.dim))
        for law, rows in self.conditional.each(latents):
            draws[rows] = law.rvs(rows.size, generator)
        return draws


@storable("vector_compound")
class VectorCompound(AveragedVector):
    _route_name = "quadrature"

    def __init__(self, model: Hierarchy) -> None:
        self.model, self.dim = model, model.conditional.dim

    def __repr__(self) -> str:
        return repr(self.model)

    @property
    def conditional(self) -> Conditional:  # type: ignore[override]
        return self.model.conditional

    @cached_property
    def latents(self) -> Latents:  # type: ignore[override]
        return Latents({self.conditional.latent: self.model.mixing})

    def _density_routes(self, query: Query, count: int) -> Iterator[Route]:
        if not self.model.mixing.has_atoms:
            yield Route("trapezoidal rule", partial(self._on_meshes, most_nodes=_QUICK_NODES))
        yield from super()._density_routes(query, count)

    def _average(self, query: Callable[[Any, Array], Array | Estimate], count: int) -> Estimate:
        def log_f(rows: Array, latents: Array) -> Estimate:
            rows = np.repeat(rows, latents.shape[1])
            logs, errors = np.full(rows.size, np.nan), np.zeros(rows.size)
            for law, cells in self.model.conditional.each(latents.ravel()):
                part = as_estimate(query(law, rows[cells]))
                logs = logs.astype(np.result_type(logs, part.log_value), copy=False)
                logs[cells], errors[cells] = part
            return Estimate(logs, errors).reshape(latents.shape)

        return expect(self.model.mixing, log_f, count)

    def _marginal(self, chosen: list[int]) -> Distribution:
        whole = self.model.conditional

        def conditional(latent: Any) -> Distribution:
            return cast(VectorDistribution, whole.law(float(latent))).marginal(chosen)

        model = Hierarchy(conditional, whole.latent, self.model.mixing)
        return VectorCompound(model) if len(chosen) > 1 else Compound(model)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return self._draws_given(self.model.draw_latents(count, generator), generator)

    def _state(self) -> dict[str, Any]:
        return {"model": self.model}


def _scatter(law: VectorDistribution, about: Array) -> Array:
    """The mean of (X - about)(X - about)'."""
    offset = law.mean() - about
    return np.asarray(law.cov() + np.outer(offset, offset))
