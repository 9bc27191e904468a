"""Integrating out latents that only feed another latent, which leaves a smaller hierarchy.

In `compound(norm(m, 0.1), m=norm(u, 1), u=norm(0, 100))`, the conditional sees only m, and the law
of m is itself a compound. Two integrals over one latent each are far easier than one over both.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mixloom.distributions.compounds.conditional import Conditional
from mixloom.distributions.compounds.latents import Latents, Law
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.core.tabulated import fast_version

Build = Callable[[Callable[..., Any], dict[str, Law]], Distribution]
"""From a conditional and its latents' laws to their compound."""

_FAR_SCORES = np.array([-4.0, -1.3, 2.1, 5.0])  # at which a latent is tried for any effect


def eliminated(
    source: Callable[..., Any], conditional: Conditional, latents: Latents, build: Build
) -> Distribution | None:
    """The same law with fewer latents, if there is one."""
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
