"""A compound of vector-valued laws over two or three latents, by the trapezoidal rule in scores."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.compounds.conditional import Conditional
from mixloom.distributions.compounds.hierarchy import check_storable, text_of
from mixloom.distributions.compounds.joint_compound import JointCompound, joint_compound_of
from mixloom.distributions.compounds.latents import Latents, Law
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.core.components import Components
from mixloom.distributions.multivariate.vector import VectorDistribution
from mixloom.distributions.multivariate.vector_mixture import AveragedVector
from mixloom.distributions.routes.answers import Answer
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import Estimate, as_estimate


@storable("vector_joint_compound")
class VectorJointCompound(AveragedVector):
    _route_name = "trapezoidal rule"

    def __init__(self, conditional: Callable[..., Any], latents: dict[str, Law]) -> None:
        self._source = conditional
        with np.errstate(all="ignore"):
            self.latents = Latents(latents)
            self.conditional = Conditional(conditional, ", ".join(latents), self.latents.trial)
        self.dim = self.conditional.dim

    def __repr__(self) -> str:
        laws = (f"{name}={text_of(law)}" for name, law in self.latents.laws.items())
        return f"compound({text_of(self._source)}, {', '.join(laws)})"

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

    def _state(self) -> dict[str, Any]:
        for each in (self._source, *self.latents.laws.values()):
            check_storable(each)
        return {"conditional": self._source, "latents": self.latents.laws}


def over_several_latents(conditional: Callable[..., Any], latents: dict[str, Law]) -> Distribution:
    """Whether the conditional is a law on the line or of vectors."""
    with np.errstate(all="ignore"):
        dim = Conditional(conditional, ", ".join(latents), Latents(latents).trial).dim
    return (VectorJointCompound if dim > 1 else joint_compound_of)(conditional, latents)
