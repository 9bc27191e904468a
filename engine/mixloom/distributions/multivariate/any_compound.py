"""Any law that has a latent, written as a compound over it. Strategies work on that form.

A compound is a draw from a *conditional* law whose parameters, the *latents*, are random.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mixloom.distributions.algebra.sums import Sum
from mixloom.distributions.basic.atoms import Atoms
from mixloom.distributions.compounds.compound import Compound
from mixloom.distributions.compounds.hierarchy import Hierarchy
from mixloom.distributions.compounds.joint_compound import JointCompound, compound_over
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.mixtures.mixture import Mixture
from mixloom.distributions.multivariate.vector_mixture import AveragedVector
from mixloom.distributions.parametric.batch import Batch
from mixloom.errors import ModelError

AnyCompound = Compound | JointCompound | AveragedVector


class _Suitability(NamedTuple):
    """Of a term to be the shifted one. These compare in order, and the greater suits better."""

    whole_line: bool
    """Only a density on the whole line is within a finite KL divergence of its shifts."""
    has_density: bool
    spread: float
    """A wide law needs few components."""


def as_compound(law: Distribution) -> AnyCompound:
    """An equal law that has `latents`, whether one or several, and a `conditional`.

    It takes a compound, any law or family that has `as_compound`, a sum, a finite mixture whose
    members differ in one parameter, and any of those shifted and scaled.
    """
    if (compound := _written_out(law)) is None:
        raise ModelError(
            "this needs a compound, a sum, or a family that is known as a compound, such as t(5). "
            f"{law.short_text()} is none of those; `compress` takes any law on the line."
        )
    return compound


def _written_out(law: Distribution) -> AnyCompound | None:
    if isinstance(compound := law.as_compound(), AnyCompound):
        return compound
    if isinstance(law, Sum):
        return _over_the_other_terms(law)
    if isinstance(law, Mixture):
        return _over_one_parameter(law)
    inner, factor, offset = law.standard_form()
    return None if inner is law else _rescaled(_written_out(inner), factor, offset)


def core_of(model: AnyCompound, *, only_sums: bool = False) -> Compound | JointCompound | None:
    """The compound of the one family that a model's latents reach (its core), or else None.

    The model is then a fixed random function of a draw from its core; with `only_sums`, it is that
    draw, or its negative, plus independent terms.
    """
    conditional, laws = model.conditional, model.latents.laws
    if conditional.vectorised or (part := conditional.structure.core(only_sums=only_sums)) is None:
        return None

    def build(*latents: Any) -> Any:
        return part.replayed(conditional.template.symbols, latents)

    try:
        core = compound_over(build, laws)
    except ModelError:  # as where the part's atoms move, but the whole has none
        return None
    return core if core.conditional.vectorised else None


def _over_the_other_terms(law: Sum) -> Compound:
    """X + Y is the mixture over X of the shifted laws Y + x (Röver and Friede, 2017, 5.2)."""
    terms = [factor * term for factor, term in zip(law.coefficients, law.terms, strict=True)]
    chosen = max(reversed(range(len(terms))), key=lambda place: _suitability(terms[place]))
    counts = list(law.counts)
    counts[chosen] -= 1
    kept = np.flatnonzero(counts).tolist()
    rest = terms[kept[0]]
    if sum(counts) > 1:
        others = [law.terms[place] for place in kept]
        rest = Sum(others, law.coefficients[kept], [counts[place] for place in kept], 0.0)
    shifted = terms[chosen] + law.offset
    return Compound(Hierarchy(lambda x: shifted + x, "x", rest))


def _suitability(law: Distribution) -> _Suitability:
    whole_line = not law.has_atoms and bool(np.isinf(law.support()).all())
    return _Suitability(whole_line, law.has_density, law.outline.spread)


def _over_one_parameter(law: Mixture) -> AnyCompound | None:
    """A mixture of one family in which one parameter varies, as a compound over that parameter."""
    [(laws, weights), *others] = law.groups
    if others:
        return None
    if len(laws) == 1:
        return _written_out(laws.member(0))
    if not isinstance(laws, Batch):
        return None
    columns = dict(zip(laws.family.parameters, laws.columns(), strict=True))
    varied = [name for name, values in columns.items() if np.ptp(values)]
    if len(varied) > 1:
        return None
    name = varied[0] if varied else list(columns)[-1]  # if the members are alike, any will do
    shared = {key: float(values[0]) for key, values in columns.items()}
    mixing = Atoms(columns[name], weights)
    return Compound(Hierarchy(lambda value: laws.family(**shared | {name: value}), name, mixing))


def _rescaled(law: AnyCompound | None, factor: float, offset: float) -> AnyCompound | None:
    if not isinstance(law, Compound | JointCompound):
        return None
    build: Callable[..., Any] = law.conditional.template.build

    def conditional(*latents: Any) -> Any:
        return factor * build(*latents) + offset

    return compound_over(conditional, law.latents.laws)
