"""Latents so far out that the conditional's parameters overflow, or round onto a forbidden value.

`poisson(exp(z))` does not exist in floats beyond z = 709, but it has long since reached its limit.
So the last latent that works stands for all beyond it, and the conditional's change since a latent
further in is the error of that. A parameter that crosses into forbidden values at an ordinary size
is another matter: that is a mistake in the model.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixloom.distributions.compounds.conditional import Conditional
from mixloom.distributions.outline import Outline
from mixloom.numerics.arrays import HUGE, TINY, Array
from mixloom.numerics.roots import last_true

_EXTREME = 1e12  # times, or as a share of, its typical value: such a parameter has saturated
_JUST_INSIDE = 1e-3  # of the way back to the centre, on an unbounded side
_FURTHER_IN = 16  # times the distance from the end, on a bounded one


class Edge(NamedTuple):
    latent: float
    """The last at which the conditional exists."""
    inner: float
    """One well before it, to compare with."""


def outermost(outline: Outline, side: int, holds: Callable[[Array], Array], many: bool) -> float:
    """The last latent from the centre at which `holds`; infinite if it does all the way.

    `many` says that it is cheap to ask about many latents at once.
    """
    end = outline.upper if side > 0 else outline.lower
    just_inside = end - side * max(abs(np.spacing(end)), TINY) if np.isfinite(end) else end
    last = np.clip(just_inside, -HUGE, HUGE)
    if holds(np.array([last]))[0]:
        return side * np.inf
    return last_true(holds, outline.centre, float(last), at_once=63 if many else 1)


def saturated_edge(conditional: Conditional, outline: Outline, side: int) -> Edge | None:
    """On one side of the mixing law, if the conditional ends there by saturating."""
    edge = outermost(outline, side, lambda x: conditional.at(x).valid(), conditional.vectorised)
    if np.isinf(edge):
        return None
    end, centre = outline.upper if side > 0 else outline.lower, outline.centre
    if np.isfinite(end) and abs(edge - end) < abs(centre - end) / _FURTHER_IN**2:
        inside = inner = end + _FURTHER_IN * (edge - end)
    else:
        inside, inner = edge + _JUST_INSIDE * (centre - edge), (edge + centre) / 2
    laws = conditional.at(np.array([inside, centre]))
    there, typical = np.abs(laws.parameters()).T
    growth = np.abs(np.log(there / typical))[typical > 0]
    return Edge(edge, inner) if laws.valid().all() and (growth > np.log(_EXTREME)).any() else None
