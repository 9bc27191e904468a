"""One view of every kind of compound, for a strategy that treats them alike."""

from mixloom.distributions.compounds.compound import Compound
from mixloom.distributions.compounds.conditional import Conditional
from mixloom.distributions.compounds.joint_compound import JointCompound
from mixloom.distributions.compounds.latents import Latents
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.multivariate.vector_mixture import VectorCompound
from mixloom.errors import ModelError


def latents_of(model: Distribution) -> tuple[Latents, Conditional]:
    """A compound's latents, whether one or several, and its conditional, which may be a vector."""
    if isinstance(model, JointCompound):
        return model.latents, model.conditional
    if not isinstance(model, Compound | VectorCompound):
        raise ModelError(f"this needs a compound, not {model.short_text()}.")
    conditional = model.model.conditional
    return Latents({conditional.latent: model.model.mixing}), conditional
