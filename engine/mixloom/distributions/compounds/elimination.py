"""Integrating out some latents first, which leaves a smaller hierarchy.

A latent with a conjugate law goes in closed form: `binom(20, p)` over a beta is a beta-binomial.
And in `compound(t(3, m), m=norm(u, 1), u=norm(0, 100))`, the conditional sees only m, whose law is
itself a compound. Two integrals over one latent each are far easier than one over both.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mixloom.distributions.basic.tabulated import fast_version
from mixloom.distributions.compounds.conditional import Conditional
from mixloom.distributions.compounds.latents import Latents, Law
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.lists.law_list import as_batch

Build = Callable[[Callable[..., Any], dict[str, Law]], Distribution]
"""From a conditional and its latents' laws to their compound."""


def by_conjugacy(conditional: Conditional, latents: Latents, build: Build) -> Distribution | None:
    """The same law with one latent fewer, if one goes in closed form."""
    for name in latents.names:
        if (averaged := _in_closed_form(conditional, latents, name)) is not None:
            return build(averaged, {n: law for n, law in latents.laws.items() if n != name})
    return None


def eliminated(
    source: Callable[..., Any], conditional: Conditional, latents: Latents, build: Build
) -> Distribution | None:
    """The same law with fewer latents, if some only feed another."""
    unused = [x for k, x in enumerate(latents.names) if not conditional.structure.depends_on(k)]
    for child in latents.order:
        ancestors = _ancestors(latents, child)
        others = [name for name in latents.names if name not in (child, *ancestors)]
        shared = any(set(latents.parents[name]) & set(ancestors) for name in others)
        if ancestors and set(ancestors) <= set(unused) and not shared:
            own = with_arguments(latents.laws[child], ancestors, latents.parents[child], {})
            marginal = fast_version(build(own, {name: latents.laws[name] for name in ancestors}))
            kept = {name: latents.laws[name] for name in others} | {child: marginal}
            typical = dict(zip(latents.names, latents.trial[1], strict=True))
            return build(with_arguments(source, list(kept), latents.names, typical), kept)
    return None


def _in_closed_form(
    conditional: Conditional, latents: Latents, name: str
) -> Callable[..., Any] | None:
    """The conditional given the other latents, if its family can average over this one."""
    law, others = latents.laws[name], [each for each in latents.names if each != name]
    if any(name in parents for parents in latents.parents.values()):
        return None

    place, structure = latents.names.index(name), conditional.structure

    def averaged(*given: Any) -> Any:
        known = dict(zip(others, map(np.atleast_1d, given), strict=True))
        by_place = {latents.names.index(each): value for each, value in known.items()}
        line = structure.dependence(place, latents.limits(name), by_place)
        prior = (
            law if isinstance(law, Distribution) else law(*map(known.get, latents.parents[name]))
        )
        if (prior := as_batch(prior)) is None or prior.has_atoms or line is None or line.power != 1:
            return None
        prior = prior.transformed(line.slope, line.fixed[line.parameter])
        found = line.family.averaged_over(line.parameter, prior, *line.fixed.values())
        return found if found is None or np.ndim(given[0]) else found.member(0)

    trial = latents.trial[:, [latents.names.index(each) for each in others]]
    is_rising = structure.raises_one_parameter(
        place, dict(enumerate(map(latents.limits, latents.names)))
    )
    return averaged if is_rising and averaged(*trial.T) is not None else None


def _ancestors(latents: Latents, name: str) -> list[str]:
    parents = latents.parents[name]
    return list(dict.fromkeys([*parents, *(a for p in parents for a in _ancestors(latents, p))]))


def with_arguments(
    function: Any, given: list[str], wanted: list[str], fixed: dict[str, float]
) -> Callable[..., Any]:
    """The function of the `wanted` names, as one of the `given`. The rest are `fixed`."""

    def called(*values: Any) -> Any:
        known = fixed | dict(zip(given, values, strict=True))
        return function(*(known[name] for name in wanted))

    return called
