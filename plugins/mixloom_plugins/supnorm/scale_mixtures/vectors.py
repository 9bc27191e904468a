"""Scale mixtures of one multivariate normal: centre + A * root @ Z."""

import ast
import math
from typing import Any, NamedTuple

import numpy as np

import mixloom
from mixloom import Distribution
from mixloom.kit import (
    TINY,
    Array,
    Atoms,
    Formula,
    Member,
    ModelError,
    VectorCompound,
    VectorDistribution,
    VectorMixture,
    look_up,
    monotone,
)

_ALIKE = 1e-10  # relatively: the rounding of a Cholesky factor
_KEEP_A_POWER = {"multivariate_normal", "sqrt", "exp"}  # none of these can hide a bump


class VectorScaleMixture(NamedTuple):
    centre: Array
    root: Array
    scale: Distribution
    is_proven: bool = True
    """False if the scale's law rests on probes of the latent, between which a bump could hide."""

    @property
    def peak(self) -> float:
        """The density at the centre, for A = 1."""
        return float(1 / (abs(np.linalg.det(self.root)) * (2 * math.pi) ** (self.centre.size / 2)))

    def given(self, scale: float) -> Distribution:
        law: Distribution = look_up("multivariate_normal")(self.centre, scale**2 * self._covariance)
        return law

    def as_compound(self) -> Distribution:
        scope = {"centre": self.centre, "shape": self._covariance}
        conditional = Formula("multivariate_normal(centre, a**2 * shape)", ["a"], scope)
        return mixloom.compound(conditional, a=self.scale)

    @property
    def _covariance(self) -> Array:
        return np.asarray(self.root @ self.root.T)


def of_vector(law: Distribution) -> VectorScaleMixture:
    if isinstance(law, VectorMixture):
        centre, root, scales = _common_normal(law, list(law.components))
        return VectorScaleMixture(centre, root, Atoms(scales, law.weights))
    if isinstance(law, VectorCompound):
        return _of_compound(law)
    form = law.independent_form() if isinstance(law, VectorDistribution) else None
    if form is None or not _is_normal(form):
        raise _not_one(law)
    return VectorScaleMixture(form.offset, form.matrix, form.scale or Atoms([1.0]))


def _of_compound(law: VectorCompound) -> VectorScaleMixture:
    """The scale must be a power of the latent, or an exponential; or the latent discrete."""
    model, mixing = law.model, law.model.mixing
    latents = model.probes if mixing.has_density else mixing.list_atoms(TINY)
    centre, root, scales = _common_normal(law, [model.conditional.law(each) for each in latents])
    if not mixing.has_density:
        return VectorScaleMixture(centre, root, Atoms(scales, mixing.pmf(latents)))
    is_proven = _mentions_its_latent_once(model.source)
    if latents.min() > 0 and (line := _line_through(np.log(latents), np.log(scales))):
        scale = math.exp(line[1]) * monotone.power(mixing, float(f"{line[0]:.10g}"))
    elif line := _line_through(latents, np.log(scales)):
        scale = look_up("exp")(line[0] * mixing + line[1])
    else:
        raise ModelError(
            "the scale must be a power of the latent. Give the scale's own law instead, as in "
            "compound(multivariate_normal(mean, a**2 * cov), a=halfnorm())."
        )
    return VectorScaleMixture(centre, root, scale, is_proven)


def _line_through(x: Array, y: Array) -> tuple[float, float] | None:
    """Its slope and its intercept, if the points lie on a line that is not level."""
    slope, intercept = np.polyfit(x, y, 1)
    is_straight = np.abs(slope * x + intercept - y).max() < _ALIKE * (1 + np.abs(y).max())
    return (float(slope), float(intercept)) if is_straight and np.ptp(y) else None


def _mentions_its_latent_once(source: Any) -> bool:
    if not isinstance(source, Formula) or source.functions.keys() - _KEEP_A_POWER:
        return False
    nodes = list(ast.walk(source.tree))
    mentions = sum(isinstance(x, ast.Name) and x.id in source.variables for x in nodes)
    return mentions == 1 and not any(isinstance(x, ast.Compare | ast.Attribute) for x in nodes)


def _common_normal(whole: Distribution, laws: list[Any]) -> tuple[Array, Array, Array]:
    """The centre and the root that these normals share, and the scale of each."""
    forms = [law.independent_form() for law in laws]
    if not all(form is not None and form.scale is None and _is_normal(form) for form in forms):
        raise _not_one(whole)
    centres, roots = (
        np.array(each) for each in zip(*((x.offset, x.matrix) for x in forms), strict=True)
    )
    scales = np.abs(roots).max(axis=(1, 2))
    shapes = roots / scales[:, None, None]
    if np.ptp(centres, axis=0).any() or np.ptp(shapes, axis=0).max() > _ALIKE:
        raise _not_one(whole)
    return centres[0], shapes[0], scales


def _is_normal(form: Any) -> bool:
    """A square matrix times standard normals."""
    batches = [term.batch for term in form.terms if isinstance(term, Member)]
    standard = [x for x in batches if x.family.is_normal and x.loc[0] == 0 and x.scale[0] == 1]
    return len(standard) == len(form.terms) == len(form.offset)


def _not_one(law: Distribution) -> ModelError:
    return ModelError(
        f"{law!r} is not written as a scale mixture of one normal. Use multivariate_t, or "
        "compound(multivariate_normal(mean, a**2 * cov), a=...)."
    )
