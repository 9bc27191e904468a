"""Which space suits a law, and a pool of components in it to start from."""

import numpy as np
import scipy

from mixloom import Distribution, Family
from mixloom.kit import (
    Array,
    Batch,
    Compound,
    Member,
    Mixture,
    ModelError,
    look_up,
)
from mixloom_plugins.compress.spaces import Space, ends_of, of_latents, of_parameters

_SCORES = np.linspace(-4, 4, 33)


def space_for(law: Distribution, family: str | None) -> Space:
    if family is None and isinstance(law, Compound) and _can_move(law):
        return of_latents(law)
    law = getattr(law, "as_mixture", law)
    if isinstance(law, Mixture) and len(law.groups) == 1:
        batch, weights = law.groups[0]
        if isinstance(batch, Batch) and family in (None, batch.family.name):
            return of_parameters(batch, weights, [bool(np.ptp(v)) for v in batch.values])
    if isinstance(law, Member) and family in (None, law.batch.family.name):
        return of_parameters(law.batch, np.ones(1), [False] * len(law.batch.values))
    if family is None and law.has_atoms:
        raise ModelError(f"name the family to approximate {law!r} by, such as family: poisson.")
    return _across(law, family or "norm")


def _can_move(model: Compound) -> bool:
    """Whether the conditional exists between a discrete latent's atoms too."""
    probes = model.model.probes
    if model.mixing.has_density:
        return True
    return bool(model.conditional.at(probes[1:] - 0.3712 * np.diff(probes)).valid().all())


def _across(law: Distribution, name: str) -> Space:
    """A pool of the family's members, at many places across the law and of several widths."""
    family, mixed = look_up(name), law.has_atoms and law.has_density
    if not isinstance(family, Family) or family.discrete == law.has_density or mixed:
        kind = "continuous" if law.has_density else "discrete"
        raise ModelError(f"{name} is not a {kind} family, as {law!r} needs.")
    places, masses = law.ppf(scipy.special.ndtr(_SCORES)), np.exp(-(_SCORES**2) / 2)
    local = np.maximum(np.gradient(places, _SCORES), law.outline.spread / 10)
    centres, widths = np.tile(places, 3), np.outer([1.0, 0.5, 2.0], local).ravel()
    weights = np.outer([0.9, 0.05, 0.05], masses / masses.sum()).ravel()
    if family.discrete:
        upper = law.support()[1]
        batch = family(*_discrete_members(name, np.clip(centres, 0.05, upper - 0.05), upper))
        return of_parameters(batch, weights, [bool(np.ptp(v)) for v in batch.values])
    batch, varies = _continuous_members(family, law.support(), centres, widths)
    space = of_parameters(batch.take(np.arange(weights.size)), weights, varies)

    def tiling(count: int) -> Array:
        at = scipy.special.ndtri((np.arange(count) + 0.5) / count)
        rows = np.column_stack([np.interp(at, _SCORES, c) for c in space.pool[: _SCORES.size].T])
        rows[:, -1] += np.log(0.6 * np.gradient(at))  # the last coordinate is the log scale
        return rows

    return space._replace(tiling=tiling) if all(varies) else space


def _continuous_members(
    family: Family, support: tuple[float, float], centres: Array, widths: Array
) -> tuple[Batch, list[bool]]:
    """And which of their parameters may vary: any end that they share with the law stays put."""
    # Each shape starts where the family looks ordinary, and is then free to move.
    ordinary = [3.0 if ends_of(domain)[1] > 1 else 0.5 for domain in family.shapes.values()]
    standard, (lower, upper) = family(*ordinary).outline, support
    shapes, free = [np.full(centres.size, each) for each in ordinary], [True] * len(ordinary)
    if np.isfinite([standard.lower, standard.upper, lower, upper]).all():
        share = np.clip((centres - lower) / (upper - lower), 0.02, 0.98)
        shapes = [6 * share, 6 * (1 - share)] if family.name == "beta" else shapes
        scale = np.array((upper - lower) / (standard.upper - standard.lower))
        return Batch(family, [*shapes, np.array(lower), scale]), [*free, False, False]
    if np.isfinite([standard.lower, lower]).all():
        scale = np.maximum(centres - lower, 1e-300) / (standard.centre - standard.lower)
        return Batch(family, [*shapes, np.array(lower), scale]), [*free, False, True]
    scale = 1.349 * widths / standard.spread
    return Batch(family, [*shapes, centres - scale * standard.centre, scale]), [*free, True, True]


def _discrete_members(name: str, means: Array, upper: float) -> list[Array | float]:
    members: dict[str, list[Array | float]] = {
        "poisson": [means],
        "binom": [upper, means / upper],
        "nbinom": [5 + means / 9, 1 / (1 + means / (5 + means / 9))],
        "geom": [1 / np.maximum(means, 1.05)],
    }
    if name not in members or (name == "binom" and upper == np.inf):
        raise ModelError(
            "a discrete law can be approximated by poisson, nbinom, geom or, if it is "
            f"bounded, binom; not by {name}."
        )
    return members[name]
