"""Integrating out some latents first, which leaves a smaller hierarchy.

A latent with a conjugate law goes in closed form: `binom(20, p)` over a beta is a beta-binomial.
And in `compound(t(3, m), m=norm(u, 1), u=norm(0, 100))`, the conditional sees only m, whose law is
itself a compound. Two integrals over one latent each are far easier than one over both.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mixloom.distributions.compounds.conditional import Conditional
from mixloom.distributions.compounds.latents import Latents, Law
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.core.tabulated import fast_version
from mixloom.distributions.parametric.batch import Batch
from mixloom.numerics.arrays import Array

Build = Callable[[Callable[..., Any], dict[str, Law]], Distribution]
"""From a conditional and its latents' laws to their compound."""

_STRAIGHT = 1e-13  # a parameter this near to a line, relatively, is off it only by rounding
_LINE_SCORES = np.linspace(-20, 20, 161)  # at which that is tested
_FAR_SCORES = np.array([-4.0, -1.3, 2.1, 5.0])  # at which a latent is tried for any effect


def by_conjugacy(source: Callable[..., Any], latents: Latents, build: Build) -> Distribution | None:
    """The same law with one latent fewer, if one goes in closed form."""
    for name in latents.names:
        if (averaged := _in_closed_form(source, latents, name)) is not None:
            return build(averaged, {n: law for n, law in latents.laws.items() if n != name})
    return None


def eliminated(
    source: Callable[..., Any], conditional: Conditional, latents: Latents, build: Build
) -> Distribution | None:
    """The same law with fewer latents, if some only feed another."""
    unused = [name for name in latents.names if not _matters(conditional, latents, name)]
    for child in latents.order:
        ancestors = _ancestors(latents, child)
        others = [name for name in latents.names if name not in (child, *ancestors)]
        shared = any(set(latents.parents[name]) & set(ancestors) for name in others)
        if ancestors and set(ancestors) <= set(unused) and not shared:
            own = _with_arguments(latents.laws[child], ancestors, latents.parents[child], {})
            marginal = fast_version(build(own, {name: latents.laws[name] for name in ancestors}))
            kept = {name: latents.laws[name] for name in others} | {child: marginal}
            typical = dict(zip(latents.names, latents.trial[1], strict=True))
            return build(_with_arguments(source, list(kept), latents.names, typical), kept)
    return None


def _in_closed_form(
    source: Callable[..., Any], latents: Latents, name: str
) -> Callable[..., Any] | None:
    """The conditional given the other latents, if its family can average over this one."""
    law, others = latents.laws[name], [each for each in latents.names if each != name]
    if any(name in parents for parents in latents.parents.values()):
        return None

    def at(known: dict[str, Array], value: Array | float) -> Any:
        own = {name: np.broadcast_to(value, known[others[0]].shape)}
        return source(*((known | own)[each] for each in latents.names))

    def line(known: dict[str, Array]) -> tuple[Array, Array]:
        """Each parameter's intercept and slope, if it is a straight line in the latent."""
        intercepts = at(known, 0.0).parameters()
        return intercepts, at(known, 1.0).parameters() - intercepts

    scores = np.tile(np.resize(_FAR_SCORES / 2, (_LINE_SCORES.size, 1)), len(latents.names))
    scores[:, latents.names.index(name)] = _LINE_SCORES
    values = latents.values(scores)
    trial = dict(zip(latents.names, values.T, strict=True))
    (intercepts, slopes), laws = line(trial), at(trial, trial[name])
    moving = np.flatnonzero((slopes != 0).any(axis=1))
    straight = np.allclose(intercepts + slopes * trial[name], laws.parameters(), _STRAIGHT, 0)
    if not (isinstance(laws, Batch) and straight and moving.size == 1 and slopes[moving].min() > 0):
        return None
    [moved] = moving

    def averaged(*given: Any) -> Any:
        known = dict(zip(others, map(np.atleast_1d, given), strict=True))
        prior = (
            law if isinstance(law, Distribution) else law(*map(known.get, latents.parents[name]))
        )
        if not isinstance(prior := getattr(prior, "batch", prior), Batch) or prior.has_atoms:
            return None
        intercepts, slopes = line(known)
        prior = prior.transformed(slopes[moved], intercepts[moved])
        found = laws.family.averaged_over([*laws.family.parameters][moved], prior, *intercepts)
        return found if found is None or np.ndim(given[0]) else found.member(0)

    return averaged if averaged(*(trial[each] for each in others)) is not None else None


def _matters(conditional: Conditional, latents: Latents, name: str) -> bool:
    column, size = latents.names.index(name), len(latents.names)
    values = latents.values(np.outer(_FAR_SCORES, np.ones(size)))
    changed = values.copy()
    changed[:, column] = np.roll(values[:, column], 1)
    before, after = (conditional.at(each).parameters() for each in (values, changed))
    return not np.array_equal(before, after, equal_nan=True)


def _ancestors(latents: Latents, name: str) -> list[str]:
    parents = latents.parents[name]
    return list(dict.fromkeys([*parents, *(a for p in parents for a in _ancestors(latents, p))]))


def _with_arguments(
    function: Any, given: list[str], wanted: list[str], fixed: dict[str, float]
) -> Callable[..., Any]:
    """The function of the `wanted` names, as one of the `given`. The rest are `fixed`."""

    def called(*values: Any) -> Any:
        known = fixed | dict(zip(given, values, strict=True))
        return function(*(known[name] for name in wanted))

    return called
