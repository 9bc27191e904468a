"""A compound of vector-valued laws over two or three latents.

Each latent is written as a function of a standard normal *score*, and the conditional law is
averaged over a mesh of scores by the trapezoidal rule.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.basic.components import Components
from mixloom.distributions.compounds.joint_compound import (
    JointCompound,
    OverLatents,
    separated_if_possible,
)
from mixloom.distributions.compounds.latents import Law
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.multivariate.vector import VectorDistribution
from mixloom.distributions.multivariate.vector_mixture import AveragedVector
from mixloom.distributions.routes.answers import Answer
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import Estimate, as_estimate


@storable("vector_joint_compound")
class VectorJointCompound(OverLatents, AveragedVector):
    _route_name = "trapezoidal rule"

    def __init__(self, conditional: Callable[..., Any], latents: dict[str, Law]) -> None:
        OverLatents.__init__(self, conditional, latents)
        self.dim = self.conditional.dim

    def _log_density(self, x: Array) -> Estimate:
        return self._on_meshes(x)

    def _average(self, query: Callable[[Any, Array], Array | Estimate], count: int) -> Estimate:
        def terms(laws: Components, rows: Array) -> Answer:
            parts = [as_estimate(query(law, rows)) for law in laws.members()]
            logs, errors = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
            return Answer(np.array(logs), np.array(errors))

        return self._meshes.average(terms, count)

    def _marginal(self, chosen: list[int]) -> Distribution:
        def conditional(*latents: Any) -> Distribution:
            whole = self.conditional.law(np.array(latents, float))
            return cast(VectorDistribution, whole).marginal(chosen)

        kind = VectorJointCompound if len(chosen) > 1 else JointCompound
        return kind(conditional, self.latents.laws)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        scores = generator.standard_normal((count, len(self.latents.names)))
        return self._draws_given(self.latents.values(scores), generator)

    def __reduce__(self) -> tuple[Any, ...]:
        return VectorJointCompound, (self._source, self.latents.laws)


def over_several_latents(conditional: Callable[..., Any], latents: dict[str, Law]) -> Distribution:
    """The compound over these latents, whether its conditional is on the line or of vectors."""
    tried = OverLatents(conditional, latents).conditional
    if tried.dim > 1:
        return VectorJointCompound(conditional, latents)
    return separated_if_possible(conditional, latents, tried.vectorised)
